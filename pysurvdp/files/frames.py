"""Tables that come with their own types, as DataFrames of plain columns."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError
from pysurvdp.files.file import File
from pysurvdp.files.headers import Wanted, column_names, folded, renamings
from pysurvdp.files.margins import (
    TAIL_ROWS,
    column_descriptions,
    count_descriptions,
    first_note,
    warn_of_descriptions,
    warn_of_note,
)
from pysurvdp.files.metadata import VALUE_CODES, VALUE_LABELS, VARIABLE_LABELS, describe_columns, label_values
from pysurvdp.files.text_cells import rows, type_cells
from pysurvdp.limits import check_rows

_FIRST_ROWS = 40
_CHUNK = 2**15
_POWERS = np.array([float(10**power) for power in range(23)])
"""Those that a double holds exactly."""
_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


class Stored(NamedTuple):
    """A table from a format that stores its columns' types, and what it says of each column in turn."""

    table: pd.DataFrame
    descriptions: Sequence[str | None] = ()
    value_labels: Sequence[Mapping[Any, str] | None] = ()


def read_frame(source: Any, wanted: Wanted, role: str) -> pd.DataFrame:
    """A copy of a table in memory, with an index that tells its rows apart."""
    try:
        table = _as_frame(source)
    except (TypeError, ValueError) as error:
        raise SurveyError(
            f"The {role} must be a table, with named columns of one length, or a file's path."
        ) from error
    check_rows(len(table), len(table.columns), f"The {role}")
    table = tidy_frame(table, wanted, f"the {role}")
    if table.index.is_unique:
        table.index = table.index.to_flat_index().rename(None)
    else:
        table.index = pd.RangeIndex(len(table), name="position from 0")
    return without_margins(table, wanted, f"the {role}")


def without_margins(table: pd.DataFrame, wanted: Wanted, where: str) -> pd.DataFrame:
    """A table that another program has read with its descriptions, notes and flags, as its file would be read."""
    texts = [name for name in wanted.used if name in table.columns and name not in wanted.labels]
    texts = [name for name in texts if _holds_text(table[name])]
    head = _cells(table.iloc[:_FIRST_ROWS]) if texts else []
    if start := count_descriptions(head, wanted):
        warn_of_descriptions(head[:start], where)
        table = table.iloc[start:].copy()
        describe_columns(table, column_descriptions(head[:start]), wanted)
    counts = [name for name in wanted.counts if name in table.columns]
    texts = [name for name in texts if name in counts or name in wanted.figures]
    if not texts and not any(table[name].iloc[-1:].isna().any() for name in counts):
        return table
    tail = table.iloc[-TAIL_ROWS:]
    cells = _cells(tail)
    note = first_note(cells, len(table.columns))
    if note < len(tail):
        warn_of_note(cells[note], f"{rows(tail.iloc[[note]], [True])} of {where}")
    table = table.iloc[: len(table) - len(tail) + note].copy()
    typed = type_cells(table[texts].astype(object), wanted, File(""), None)
    assert typed is not None
    return table.assign(**{name: typed[name] for name in texts})


def _holds_text(values: pd.Series) -> bool:
    kinds = ("string", "mixed", "mixed-integer")
    return values.dtype.kind == "O" and pd.api.types.infer_dtype(values) in kinds


def _cells(table: pd.DataFrame) -> list[list[str]]:
    return [["" if pd.isna(v) is True else str(v) for v in row] for row in table.itertuples(index=False)]


def arrow_frame(table: Any, **options: Any) -> pd.DataFrame:
    """An Arrow table in pandas, which would make floats of long codes that have gaps."""
    frame = table.to_pandas(**options)
    for name, column in zip(table.schema.names, table.columns, strict=True):
        gaps = column.null_count and str(column.type).endswith("int64") and list(frame).count(name) == 1
        if gaps and frame[name].abs().max() >= 2**53:
            frame[name] = np.array(column.to_pylist(), dtype=object)
    return frame


def _as_frame(source: Any) -> pd.DataFrame:
    if source is None or isinstance(source, bytes | os.PathLike) or hasattr(type(source), "read"):
        raise TypeError
    if isinstance(source, list | tuple) and source and all(map(pd.api.types.is_scalar, source)):
        raise TypeError
    if isinstance(source, pd.DataFrame):
        return source
    if type(source).__module__.startswith("polars") and hasattr(source, "collect"):
        source = source.collect()
    if callable(getattr(source, "to_pandas", None)) and not isinstance(source, Mapping):
        try:
            source = source.to_pandas()
        except ImportError:  # polars without pyarrow
            source = source.to_dict(as_series=False)
    return pd.DataFrame(source)


def tidy_frame(table: pd.DataFrame, wanted: Wanted, where: str) -> pd.DataFrame:
    """A copy with distinct text names, and NumPy's types for numbers. Wanted index levels become columns."""
    given = [" ".join(map(str, name)).strip() if isinstance(name, tuple) else str(name) for name in table]
    columns = [values for _, values in table.items()]
    absent = set(map(folded, wanted.used)) - set(map(folded, given))
    for level, name in enumerate(table.index.names):
        if name is not None and folded(str(name)) in absent:
            given.append(str(name))
            columns.append(pd.Series(table.index.get_level_values(level)))
    names = column_names(given, wanted, where)
    plain = {
        name: (values if name in wanted.labels else _plain(values)).reset_index(drop=True)
        for name, values in zip(names, columns, strict=True)
    }
    tidy = pd.DataFrame(plain, index=pd.RangeIndex(len(table)), copy=True)
    tidy.index = table.index
    tidy.attrs = renamings(given, names)
    for key in (VALUE_CODES, VALUE_LABELS, VARIABLE_LABELS):
        known = table.attrs.get(key, {})
        if kept := {name: known[old] for name, old in zip(names, given, strict=True) if old in known}:
            tidy.attrs[key] = kept
    # pandas.read_spss and R's data frames bring their labels under pyreadstat's names for them.
    if isinstance(described := table.attrs.get("column_names_to_labels"), Mapping):
        describe_columns(tidy, map(described.get, given), wanted)
    if isinstance(labelled := table.attrs.get("variable_value_labels"), Mapping):
        label_values(tidy, map(labelled.get, given), wanted, show=False)
    return tidy


def _plain(values: pd.Series) -> pd.Series:
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values
    if isinstance(values.dtype, pd.SparseDtype):
        values = values.sparse.to_dense()
    kind = values.dtype.kind
    if kind == "f" and getattr(values.dtype, "itemsize", 8) == 4:
        return widened(values)
    if isinstance(values.dtype, np.dtype) and kind != "O":
        return values
    found = pd.api.types.infer_dtype(values, skipna=True)
    complete = not values.isna().any()
    if found == "boolean":
        return values.astype(bool) if complete else values.astype(object).where(values.notna(), np.nan)
    if found == "integer" and complete and values.between(-(2**63), 2**63 - 1).all():
        return values.astype(np.int64)
    if found not in _NUMBERS:
        return values
    exact = values.astype(object).where(values.notna(), np.nan)
    numbers = exact.astype(float)
    largest = numbers.abs().max()
    long = found in ("integer", "decimal") and 2**53 <= largest < np.inf
    if not (long and all(value == int(value) for value in exact.dropna())):
        return numbers
    # As floats, long codes would merge. Beside a gap, or beyond 64 bits, they become text.
    whole = exact.map(lambda value: str(int(value)), na_action="ignore")
    return whole.astype(np.int64) if complete and largest < 2**63 else whole


def widened(values: pd.Series) -> pd.Series:
    """Single-precision numbers as the doubles that they print as, so that Stata's 0.1 equals a CSV's."""
    single = values.to_numpy(dtype=np.float32, na_value=np.nan)
    doubles = single.astype(float)
    for start in range(0, len(single), _CHUNK):
        own, given = doubles[start : start + _CHUNK], single[start : start + _CHUNK]
        left = np.flatnonzero(np.isfinite(own) & ((own != np.floor(own)) | (np.abs(own) >= 2.0**53)))
        places = 5 - np.floor(np.log10(np.abs(own[left]))).astype(np.int64)
        usual = (places >= 0) & (places < len(_POWERS) - 3)
        own[left[~usual]] = given[left[~usual]].astype(str).astype(float)
        left, places = left[usual], places[usual]
        for more in range(4):  # The fewest digits, from six to nine, that give the number back.
            rounded = np.rint(own[left] * _POWERS[places + more]) / _POWERS[places + more]
            found = rounded.astype(np.float32) == given[left]
            own[left[found]] = rounded[found]
            left, places = left[~found], places[~found]
    return pd.Series(doubles, index=values.index)
