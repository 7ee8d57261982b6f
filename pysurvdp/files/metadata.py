"""What a file says of its columns, kept in `DataFrame.attrs`: their descriptions and their value labels."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from pysurvdp.files.headers import Wanted

VARIABLE_LABELS = "pysurvdp variable labels"
"""The key of the columns' descriptions: {column: text}."""
VALUE_CODES = "pysurvdp value codes"
"""The key of the codes of the columns that show their value labels: {column: {label: code}}."""
VALUE_LABELS = "pysurvdp value labels"
"""The key of the labels of the columns that show their codes: {column: {label: code}}."""

# pandas copies `attrs` in every operation, so a wide table keeps only what its wanted columns have.
_NARROW = 100


def describe_columns(table: pd.DataFrame, descriptions: Iterable[object], wanted: Wanted) -> None:
    """Keep the columns' descriptions, which are given in the columns' order."""
    found = {
        name: text.strip()
        for name, text in zip(table.columns, descriptions, strict=False)
        if isinstance(text, str) and text.strip() not in ("", name) and _is_kept(table, name, wanted)
    }
    if found:
        table.attrs[VARIABLE_LABELS] = found


def _is_kept(table: pd.DataFrame, name: str, wanted: Wanted) -> bool:
    return name in wanted.used or len(table.columns) <= _NARROW


def label_values(
    table: pd.DataFrame, labels: Iterable[Mapping[Any, str] | None], wanted: Wanted, *, show: bool
) -> None:
    """Keep the columns' value labels, {code: label}, which are given in the columns' order.

    With `show`, a column becomes its labels, unless it is a quantity with labels on only some values.
    """
    found: dict[str, dict[str, Any]] = {VALUE_CODES: {}, VALUE_LABELS: {}}
    for name, given in zip(list(table.columns), labels, strict=False):
        if not given or not (show or _is_kept(table, name, wanted)):
            continue
        codes, present = pd.factorize(table[name], sort=True)
        values = [int(v) if isinstance(v, float) and v.is_integer() else v for v in present.tolist()]
        named = [value for value in values if value in given]
        quantity = len(named) < len(values) and name not in wanted.labels and present.dtype.kind in "iuf"
        if named and show and not quantity:
            found[VALUE_CODES][name] = _distinct_labels(values, given)
            table[name] = pd.Categorical.from_codes(codes, list(found[VALUE_CODES][name]))
        elif named and _is_kept(table, name, wanted):
            found[VALUE_LABELS][name] = _distinct_labels(named, given)
    table.attrs.update({key: table.attrs.get(key, {}) | columns for key, columns in found.items() if columns})


def _distinct_labels(codes: list[Any], labels: Mapping[Any, str]) -> dict[str, Any]:
    texts = [str(labels.get(code, "")).strip() or str(code) for code in codes]
    counts = Counter(texts)
    return {
        f"{text} ({code})" if counts[text] > 1 else text: code
        for text, code in zip(texts, codes, strict=True)
    }


def value_labels(table: pd.DataFrame, column: str) -> dict[str, Any]:
    """A column's {label: code}, whichever of the two it shows."""
    shown = table.attrs.get(VALUE_CODES, {}).get(column)
    return shown or table.attrs.get(VALUE_LABELS, {}).get(column, {})


def rename_column(table: pd.DataFrame, old: str, new: str) -> pd.DataFrame:
    """The table with a column under another name, and what is known of it."""
    renamed = table.rename(columns={old: new})
    for key in (VARIABLE_LABELS, VALUE_CODES, VALUE_LABELS):
        if old in table.attrs.get(key, {}):
            renamed.attrs[key] = {new if name == old else name: v for name, v in table.attrs[key].items()}
    return renamed
