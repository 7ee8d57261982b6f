"""A table's column as numbers."""

import numbers
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.metadata import VALUE_CODES
from pysurvdp.files.text_cells import MISSING_NUMBER, decimal_marks, number_remedy, rows


def numeric_column(table: pd.DataFrame, column: str, *, role: str) -> Floats:
    """A column as floats, with NaN where it is missing. Text, dates and infinite values are refused.

    True counts as 1, and a column with value labels gives its codes.
    """
    given = table[column]
    if given.dtype.kind in "iufb":
        values = given.to_numpy(dtype=float, na_value=np.nan, copy=True)
    elif given.dtype.kind in "mMc":
        what = "complex numbers" if given.dtype.kind == "c" else "dates or times"
        raise SurveyError(f"Column {column!r} of the {role} holds {what}. Convert it to plain numbers.")
    else:
        values = _parse_numbers(table, column, role)
    if (infinite := np.isinf(values)).any():
        raise _fault(table, column, role, infinite, "infinite")
    return values


def _parse_numbers(table: pd.DataFrame, column: str, role: str) -> Floats:
    try:
        codes, distinct = pd.factorize(table[column])
    except TypeError:
        raise SurveyError(f"Column {column!r} of the {role} holds lists. Give one number a row.") from None
    declared = table.attrs.get(VALUE_CODES, {}).get(column, {})
    parsed = [_number(declared.get(value, value)) for value in distinct]
    words = np.array([value is None for value in parsed] + [False])
    if words.any():
        texts = [str(value).strip() for value in distinct[words[:-1]]]
        unclear = all(decimal_marks([text]) for text in texts)
        remedy = f"Write plain numbers. For a file: {number_remedy()}" if unclear else None
        raise _fault(table, column, role, words[codes], "text", remedy)
    return np.array([*parsed, np.nan], dtype=float)[codes]


def _number(value: Any) -> float | None:
    if isinstance(value, str):
        if value.strip() in MISSING_NUMBER:
            return np.nan
        if "_" in value:
            return None
    elif not isinstance(value, numbers.Real | Decimal | np.bool_) or isinstance(value, np.timedelta64):
        return None
    try:
        return float(value)
    except ValueError:
        return None
    except OverflowError:
        return np.inf


def _fault(
    table: pd.DataFrame, column: str, role: str, bad: Any, what: str, remedy: str | None = None
) -> SurveyError:
    return SurveyError(
        f"Column {column!r} of the {role} has {what} values ({listing(table[column][bad].unique(), 3)}) "
        f"in {rows(table, bad)}. {remedy or 'Correct them, or leave them empty.'}"
    )
