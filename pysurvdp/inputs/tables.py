"""Any table that a user passes, as a DataFrame of our own with the columns that a job needs."""

import numbers
import os
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.file import Codes, File, check_codes, local_file, quoted, setting
from pysurvdp.files.formats import read_file
from pysurvdp.files.frames import read_frame
from pysurvdp.files.headers import Wanted, column_names
from pysurvdp.files.metadata import VALUE_CODES
from pysurvdp.files.text_cells import MISSING_NUMBER, decimal_marks, number_remedy, rows
from pysurvdp.inputs.published.totals import without_last_total
from pysurvdp.inputs.responses.missing import blank_codes, doubt_covariate, doubt_response

__all__ = ["find_columns", "load_table", "numeric_column", "rows"]


def load_table(
    source: Any,
    *,
    role: str,
    columns: Sequence[str] = (),
    optional: Sequence[str] = (),
    labels: Sequence[str] = (),
    answers: Sequence[str] = (),
    covariates: Sequence[str] = (),
    counts: Sequence[str] = (),
    responses: Sequence[str] = (),
    missing: Codes = None,
    doubt: bool = True,
    keep_totals: bool = False,
) -> pd.DataFrame:
    """A DataFrame, anything pandas converts or a file, as a new DataFrame with all its columns.

    `role` ("sample", "population") names the table in messages. Each of `columns` must exist, and each
    of `optional` may; they are found in any letter case, and renamed as asked. Columns in `labels` are read
    from a file as text, and so are those in `answers`, except that there NA means missing. Those in
    `covariates` stay text if they hold codes such as 01. Faults in other columns are not reported, so name
    every column that the job uses. Those in `counts` are expected to be whole numbers.
    `responses` are made missing where they are blank or hold one of the codes in `missing`, or in the File's
    `missing`. Values that look like other such codes get a warning, if `doubt` and no list is empty.
    Without `responses`, the File's codes apply to every used column but the labels.
    The index is what messages call each row: the caller's index for a DataFrame, if it is unique, and the
    line or row number for a file. A file's last row is left out if it is a total, unless `keep_totals`.
    """
    text = (*labels, *answers)
    used = tuple(dict.fromkeys([*columns, *optional, *text]))
    given = [check_codes(missing), check_codes(source.missing) if isinstance(source, File) else None]
    codes = [code for found in given for code in found or ()]
    coded = responses or [name for name in used if codes and name not in labels]
    blanks = dict.fromkeys(coded, tuple(code for code in codes if isinstance(code, str)))
    wanted = Wanted(used, text, tuple(answers), tuple(covariates), tuple(counts), blanks)
    if isinstance(source, str | os.PathLike):
        file = local_file(source)
        table = read_file(file, wanted)
        _check_present(table, columns, f"The {role} {quoted(file)}", from_file=True)
        _check_one_header(table)
        table = table if keep_totals else without_last_total(table)
    else:
        table = read_frame(source, wanted, role)
        _check_present(table, columns, f"The {role}")
    for name in table.columns.intersection(coded):
        blank_codes(table, name, codes)
    if doubt and (codes or () not in given):
        for name in table.columns.intersection(responses):
            doubt_response(table, name)
        for name in table.columns.intersection(covariates).difference(text) if responses else ():
            doubt_covariate(table, name, role)
    return table


def find_columns(table: pd.DataFrame, columns: Sequence[str], *, role: str) -> pd.DataFrame:
    """A loaded table with these columns, found in any letter case, renamed as asked."""
    table = table.set_axis(column_names(table.columns, Wanted(tuple(columns)), f"the {role}"), axis=1)
    _check_present(table, columns, f"The {role}")
    return table


def _check_present(
    table: pd.DataFrame, columns: Sequence[str], name: str, *, from_file: bool = False
) -> None:
    absent = [column for column in dict.fromkeys(columns) if column not in table.columns]
    if absent:
        joined = from_file and len(table.columns) == 1 and any(word in table.columns[0] for word in absent)
        hint = f" If that is several, give the delimiter, as in {setting('delimiter', 'space')}." * joined
        found = listing((column[:80] for column in table.columns), 40) or "none"
        raise SurveyError(f"{name} has no column {listing(absent)}. Its columns are {found}.{hint}")


def _check_one_header(table: pd.DataFrame) -> None:
    """Refuse a header that recurs among the data, as when files have been joined."""
    if len(table.columns) < 2 or any(dtype.kind != "O" for dtype in table.dtypes):
        return
    suspects = table
    for name in table.columns:
        suspects = suspects[suspects[name].astype(str).str.lower() == name.lower()]
    if len(suspects):
        raise SurveyError(
            f"The header is repeated in {rows(suspects, np.ones(len(suspects), bool))}. Remove it."
        )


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
