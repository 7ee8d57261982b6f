"""One covariate, coded alike in the sample and the population."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.text_cells import are_codes, are_padded_codes, na_remark
from pysurvdp.inputs.formula.columns import find_labels
from pysurvdp.inputs.tables import numeric_column

_MOST_CODES = 10
"""Numbers written as text are categories if there are no more than these."""


class CodedCovariate(NamedTuple):
    """Each field but the last has an entry for the sample, and one for the population."""

    values: list[Any]
    """Floats, or categories with the same levels. A value of the sample stands in where one is unknown."""
    missing: list[Bools]
    unknown: list[Bools]
    """Missing, or of a level that the sample lacks."""
    is_factor: bool


def code_covariate(
    tables: dict[str, pd.DataFrame], column: str, *, factor: bool, computed: bool
) -> CodedCovariate:
    filled: dict[str, pd.Series] = {}
    for role, table in tables.items():
        if column not in table.columns:
            raise SurveyError(
                f"The {role} has no column {column!r}, which the formula uses. "
                f"Its columns are {listing(table.columns, 40)}."
            )
        filled[role] = _filled(table[column], filled.get("sample"))
    if filled["sample"].isna().all():
        raise SurveyError(
            f"Covariate {column!r} is empty in the sample. Leave it out of the formula.{na_remark(tables['sample'])}"
        )
    missing = [table[column].isna().to_numpy() for table in tables.values()]
    values, levels = _code(filled, column, factor=factor, computed=computed)
    unknown = list(missing)
    if levels or factor:
        unknown[1] = missing[1] | (values[1] < 0 if levels else ~np.isin(values[1], values[0]))
    if any(lost.any() for lost in unknown):
        usual = np.quantile(values[0][~missing[0]], 0.5, method="lower")
        values = [np.where(lost, usual, own) for own, lost in zip(values, unknown, strict=True)]
    coded = [pd.Categorical.from_codes(own, pd.Index(levels)) for own in values] if levels else values
    return CodedCovariate(coded, missing, unknown, bool(levels) or factor)


def _filled(values: pd.Series, otherwise: pd.Series | None) -> pd.Series:
    """With one of its own values, which keeps its type, in place of the missing ones."""
    if not (missing := values.isna().to_numpy()).any():
        return values
    if missing.all() and otherwise is not None:
        return otherwise.iloc[np.zeros(len(values), dtype=np.int64)].set_axis(values.index)
    return values.iloc[np.where(missing, missing.argmin(), np.arange(len(values)))].set_axis(values.index)


def _code(
    tables: dict[str, pd.Series], column: str, *, factor: bool, computed: bool
) -> tuple[list[Any], list[str]]:
    """Both tables' numbers; or their places among the sample's levels, or −1, and those levels."""
    sample = tables["sample"]
    declared = isinstance(sample.dtype, pd.CategoricalDtype)
    plain = {role: pd.Series(np.asarray(table), copy=False).infer_objects() for role, table in tables.items()}
    plain = _read_codes(column, plain, categories=factor or declared, computed=computed)
    numeric = {role: pd.api.types.is_numeric_dtype(values) for role, values in plain.items()}
    if numeric["sample"] != numeric["population"]:
        holds, other = sorted(numeric, key=lambda role: not numeric[role])
        raise SurveyError(
            f"Covariate {column!r} holds numbers in the {holds} but text in the {other} "
            f"({listing(plain[other].unique(), 3)}). Code it in the same way in both."
        )
    if numeric["sample"] and not declared:
        values = [
            numeric_column(plain[role].set_axis(table.index).to_frame(column), column, role=role)
            for role, table in tables.items()
        ]
        return values, []
    words = [_as_text(values) for values in plain.values()]
    levels = sorted(set(words[0]))
    if declared:
        spelling = dict(zip(sample.cat.codes, words[0], strict=True))
        levels = list(dict.fromkeys(spelling[code] for code in sorted(spelling)))
    elif not factor:
        _check_not_numbers(column, levels)
    codes = [pd.Index(levels, dtype=object).get_indexer(pd.Index(values, dtype=object)) for values in words]
    if (other := codes[1] < 0).any():
        codes[1][other] = find_labels(pd.Series(words[1][other]), levels, -1, -1)
    return codes, levels


def _read_codes(
    column: str, plain: dict[str, pd.Series], *, categories: bool, computed: bool
) -> dict[str, pd.Series]:
    """Both tables' digits, such as "01" in one and 1 in the other, as numbers or as text spelled alike."""
    texts = {role: values.unique() for role, values in plain.items() if values.dtype.kind == "O"}
    codes = sorted({str(code) for distinct in texts.values() for code in distinct})
    if not codes or not (are_codes(codes) if categories else are_padded_codes(codes)):
        return plain
    if not categories and (computed or len(codes) > _MOST_CODES):
        if not computed:
            warn(
                f"Covariate {column!r} is used as a number, although it has leading zeros "
                f"({listing(codes, 3)}). Write C({column}) if its values are categories."
            )
        return {role: values.astype(float) for role, values in plain.items()}
    spelling = {str(int(code)): code for code in codes}
    if len(spelling) < len(codes):
        return plain
    return {
        role: values if role in texts else pd.Series(_as_text(values)).map(lambda x: spelling.get(x, x))
        for role, values in plain.items()
    }


def _as_text(values: pd.Series) -> Any:
    if pd.api.types.is_float_dtype(values):
        return values.astype(str).str.removesuffix(".0").to_numpy(dtype=object)
    return values.astype(str).to_numpy(dtype=object)


def _check_not_numbers(column: str, levels: list[str]) -> None:
    """One stray word would turn a numeric covariate into a factor with a level for each number."""
    words = pd.to_numeric(pd.Series(levels), errors="coerce").isna().to_numpy()
    if (~words).sum() > max(_MOST_CODES, words.sum()):
        stray = f" beside {listing(np.array(levels)[words], 3)}" if words.any() else ""
        raise SurveyError(
            f"Covariate {column!r} holds numbers as text{stray}. Make it numeric, or write C({column}) "
            "if its values are categories."
        )
