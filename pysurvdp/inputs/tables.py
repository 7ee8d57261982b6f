"""Any table that a user passes, as a DataFrame of our own with the columns that a job needs."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.file import Codes, File, check_codes, local_file, quoted, setting
from pysurvdp.files.formats import read_file
from pysurvdp.files.frames import read_frame
from pysurvdp.files.headers import Wanted
from pysurvdp.files.text_cells import rows
from pysurvdp.inputs.numeric import numeric_column
from pysurvdp.inputs.published import TableReader
from pysurvdp.inputs.responses.missing import blank_codes, doubt_covariate, doubt_response

__all__ = ["load_table", "numeric_column", "rows"]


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
    figures: Sequence[str] = (),
    errors: Sequence[str] = (),
    missing: Codes = None,
    doubt: bool = True,
    guess: bool = True,
) -> pd.DataFrame:
    """A DataFrame, anything pandas converts or a file, as a new DataFrame with all its columns.

    `role` ("sample", "population") names the table in messages. Each of `columns` must exist, and each
    of `optional` may; they are found in any letter case, and renamed as asked. Columns in `labels` are read
    from a file as text, and so are those in `answers`, except that there NA means missing. Those in
    `covariates` stay text if they hold codes such as 01. Faults in other columns are not reported, so name
    every column that the job uses. Those in `counts` are expected to be whole numbers. `figures` and
    `errors` are as in `Wanted`.
    `responses` are made missing where they are blank or hold one of the codes in `missing`, or in the File's
    `missing`. Values that look like other such codes get a warning, if `doubt` and no list is empty.
    Without `responses`, the File's codes apply to every used column but the labels.
    The index is what messages call each row: the caller's index for a DataFrame, if it is unique, and the
    line or row number for a file. A file's last row is left out if it is a total, provided that we may `guess`.
    """
    text, reader = (*labels, *answers), TableReader(guess)
    used = tuple(dict.fromkeys([*columns, *optional, *text]))
    given = [check_codes(missing), check_codes(source.missing) if isinstance(source, File) else None]
    codes = [code for found in given for code in found or ()]
    coded = responses or [name for name in used if codes and name not in labels]
    blanks = dict.fromkeys(coded, tuple(code for code in codes if isinstance(code, str)))
    wanted = Wanted(
        used, text, tuple(answers), tuple(covariates), tuple(counts), blanks, tuple(figures), tuple(errors)
    )
    if isinstance(source, str | os.PathLike):
        file = local_file(source)
        table = read_file(file, wanted)
        _check_present(table, columns, f"The {role} {quoted(file)}", from_file=True)
        _check_one_header(table)
        table = reader.units(table)
    else:
        table = read_frame(source, wanted, role)
        _check_present(table, columns, f"The {role}")
    for name in table.columns.intersection(coded):
        blank_codes(table, name, codes)
    if doubt and (codes or () not in given):
        for name in table.columns.intersection(responses).difference(labels if figures else ()):
            doubt_response(table, name)
        for name in table.columns.intersection(covariates).difference(text) if responses else ():
            doubt_covariate(table, name, role)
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
