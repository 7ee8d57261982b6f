"""Any table that a user passes, as a DataFrame of our own with the columns that a job needs."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing


def load_table(
    source: Any,
    *,
    role: str,
    columns: Sequence[str] = (),
    optional: Sequence[str] = (),
    labels: Sequence[str] = (),
) -> pd.DataFrame:
    """A DataFrame, anything pandas converts or a file, as a new DataFrame with all its columns.

    `role` ("sample", "population") names the table in messages. Each of `columns` must exist, and each
    of `optional` may. Columns in `labels` are read from a file as text. The index is what messages call
    each row: the caller's index for a DataFrame.
    """
    if isinstance(source, str | os.PathLike):
        table = pd.read_csv(source, dtype=dict.fromkeys(labels, str))
    else:
        table = pd.DataFrame(source).copy()
    absent = [column for column in columns if column not in table.columns]
    if absent:
        raise SurveyError(
            f"The {role} has no column {listing(absent)}. Its columns are {listing(table.columns, 40)}."
        )
    return table


def numeric_column(table: pd.DataFrame, column: str, *, role: str) -> Floats:
    """A column as floats, with NaN where it is missing. Text and infinite values are refused."""
    values = pd.to_numeric(table[column], errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    for bad, what in ((np.isnan(values) & table[column].notna(), "text"), (np.isinf(values), "infinite")):
        if bad.any():
            raise SurveyError(
                f"Column {column!r} of the {role} has {what} values ({listing(table[column][bad], 3)}) "
                f"in {rows(table, bad)}. Correct them, or leave them empty."
            )
    return values


def rows(table: pd.DataFrame, chosen: Any) -> str:
    """The rows that a mask picks, for a message."""
    index = table.index[np.asarray(chosen)]
    return f"row{'s' * (len(index) > 1)} {listing(index, 5)}"
