"""Tables that come with their own types, as DataFrames of plain columns."""

import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError
from pysurvdp.files.headers import Wanted, column_names, folded, renamings
from pysurvdp.limits import check_rows

VALUE_CODES = "pysurvdp value codes"
"""The key in `DataFrame.attrs` of each labelled column's codes: {column: {label: code}}."""

_NUMBERS = ("integer", "floating", "mixed-integer-float", "decimal")


def read_frame(source: Any, wanted: Wanted, role: str) -> pd.DataFrame:
    """A copy of a table in memory, with an index that tells its rows apart."""
    try:
        table = _as_frame(source)
    except (TypeError, ValueError) as error:
        raise SurveyError(
            f"The {role} must be a table or a file's path; this {type(source).__name__} is not ({error})."
        ) from error
    check_rows(len(table), len(table.columns), f"The {role}")
    table = tidy_frame(table, wanted, f"the {role}")
    if table.index.is_unique:
        table.index = table.index.to_flat_index().rename(None)
    else:
        table.index = pd.RangeIndex(len(table), name="position from 0")
    return table


def _as_frame(source: Any) -> pd.DataFrame:
    if source is None or isinstance(source, bytes | os.PathLike) or hasattr(source, "read"):
        raise TypeError("it has no columns")
    if isinstance(source, pd.DataFrame):
        return source
    if type(source).__module__.startswith("polars") and hasattr(source, "collect"):
        source = source.collect()
    if hasattr(source, "to_pandas") and not isinstance(source, Mapping):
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
    codes = table.attrs.get(VALUE_CODES)
    tidy.attrs = renamings(given, names) | ({VALUE_CODES: dict(codes)} if codes else {})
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
    if found in _NUMBERS:
        return values.astype(object).where(values.notna(), np.nan).astype(float)
    return values


def widened(values: pd.Series) -> pd.Series:
    """Single-precision numbers as the doubles that they print as, so that Stata's 0.1 equals a CSV's."""
    codes, distinct = pd.factorize(values.to_numpy(dtype=np.float32, na_value=np.nan))
    whole = (distinct == np.floor(distinct)) & (np.abs(distinct) < 2.0**53)
    doubles = np.where(whole, distinct, distinct.astype(str).astype(float))
    return pd.Series(np.append(doubles, np.nan)[codes], index=values.index)
