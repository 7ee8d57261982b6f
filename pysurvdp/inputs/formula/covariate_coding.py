"""One covariate, coded alike in the sample and the population."""

from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.text_cells import are_codes, are_padded_codes, in_role, na_remark
from pysurvdp.inputs.tables import numeric_column

_MOST_CODES = 10
"""Numbers written as text are categories if there are no more than these."""


def code_covariate(
    tables: dict[str, pd.DataFrame], column: str, *, factor: bool, computed: bool
) -> list[Any]:
    """A column of the sample and of the population, as floats or as categories with the same levels."""
    for role, table in tables.items():
        if column not in table.columns:
            raise SurveyError(
                f"The {role} has no column {column!r}, which the formula uses. "
                f"Its columns are {listing(table.columns, 40)}."
            )
        if table[column].isna().any():
            raise SurveyError(
                f"Covariate {column!r} is missing in {in_role(table, table[column].isna(), role)}. "
                f"Fill it in, or leave it out of the formula.{na_remark(table)}"
            )
    sample = tables["sample"][column]
    declared = isinstance(sample.dtype, pd.CategoricalDtype)
    plain = {role: pd.Series(np.asarray(table[column])).infer_objects() for role, table in tables.items()}
    plain = _read_codes(column, plain, categories=factor or declared, computed=computed)
    numeric = {role: pd.api.types.is_numeric_dtype(values) for role, values in plain.items()}
    if numeric["sample"] != numeric["population"]:
        holds, other = sorted(numeric, key=lambda role: not numeric[role])
        raise SurveyError(
            f"Covariate {column!r} holds numbers in the {holds} but text in the {other} "
            f"({listing(plain[other].unique(), 3)}). Code it in the same way in both."
        )
    if sample.nunique() < 2:
        raise SurveyError(f"Covariate {column!r} is constant in the sample. Leave it out of the formula.")
    if numeric["sample"] and not declared:
        values = [
            numeric_column(plain[role].set_axis(table.index).to_frame(column), column, role=role)
            for role, table in tables.items()
        ]
        if factor:
            _check_levels(column, *values)
        return values
    words = [_as_text(values) for values in plain.values()]
    _check_levels(column, *words)
    levels = sorted(set(words[0]))
    if declared:
        spelling = dict(zip(sample.cat.codes, words[0], strict=True))
        levels = list(dict.fromkeys(spelling[code] for code in sorted(spelling)))
    elif not factor:
        _check_not_numbers(column, levels)
    return [pd.Categorical(values, categories=levels) for values in words]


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


def _check_levels(column: str, sample: Any, population: Any) -> None:
    unseen = sorted(set(pd.unique(population)) - set(pd.unique(sample)))
    if unseen:
        raise SurveyError(
            f"Covariate {column!r} has levels in the population but not in the sample: {listing(unseen)}. "
            f"Merge each with a sampled level, or in fit write (1 | {column}), which predicts such levels."
        )


def _check_not_numbers(column: str, levels: list[str]) -> None:
    """One stray word would turn a numeric covariate into a factor with a level for each number."""
    words = pd.to_numeric(pd.Series(levels), errors="coerce").isna().to_numpy()
    if (~words).sum() > max(_MOST_CODES, words.sum()):
        stray = f" beside {listing(np.array(levels)[words], 3)}" if words.any() else ""
        raise SurveyError(
            f"Covariate {column!r} holds numbers as text{stray}. Make it numeric, or write C({column}) "
            "if its values are categories."
        )
