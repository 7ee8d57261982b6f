"""A DataFrame as JSON values and plain arrays, and back. Part of the saved fits' format (docs/output.md)."""

import contextlib
import datetime
import json
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.errors import listing, warn

Store = Callable[[np.ndarray], str]
"""Keeps an array and gives its name."""
Fetch = Callable[[str], np.ndarray]

_MASKED = (pd.arrays.IntegerArray, pd.arrays.FloatingArray, pd.arrays.BooleanArray)

# Subclasses come before their bases: the first type that fits is taken.
_CELLS: dict[str, tuple[Any, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "na": (type(pd.NA), lambda _: None, lambda _: pd.NA),
    "nat": (type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "float": (float | np.floating, str, float),
    "decimal": (Decimal, str, Decimal),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "timestamp": (pd.Timestamp | np.datetime64, lambda v: pd.Timestamp(v).isoformat(), pd.Timestamp),
    "datetime": (datetime.datetime, datetime.datetime.isoformat, datetime.datetime.fromisoformat),
    "date": (datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": (datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": (pd.Timedelta | np.timedelta64, lambda v: str(pd.Timedelta(v)), pd.Timedelta),
    "timedelta": (
        datetime.timedelta,
        lambda v: [v.days, v.seconds, v.microseconds],
        lambda parts: datetime.timedelta(*parts),
    ),
    "period": (pd.Period, lambda v: [v.ordinal, v.freqstr], lambda p: pd.Period(ordinal=p[0], freq=p[1])),
    "interval": (
        pd.Interval,
        lambda v: [_pack_cell(v.left), _pack_cell(v.right), v.closed],
        lambda parts: pd.Interval(*map(_unpack_cell, parts)),
    ),
    "tuple": (tuple, lambda v: list(map(_pack_cell, v)), lambda parts: tuple(map(_unpack_cell, parts))),
    "list": (list, lambda v: list(map(_pack_cell, v)), lambda parts: list(map(_unpack_cell, parts))),
    "dict": (dict, lambda v: list(map(_pack_cell, v.items())), lambda parts: dict(map(_unpack_cell, parts))),
}


class _ForeignError(TypeError):
    """A cell of a type that the format does not hold."""


def pack_table(table: pd.DataFrame, store: Store) -> dict[str, Any]:
    index = table.index
    return {
        "index": [index.start, index.stop, index.step]
        if isinstance(index, pd.RangeIndex)
        else _pack_column(pd.Series(index.to_flat_index()), store),
        "index_name": _pack_cell(index.name),
        "names": list(map(_pack_cell, table.columns)),
        "columns": [_pack_column(values, store) for _, values in table.items()],
        "attrs": _pack_cell(table.attrs),
    }


def unpack_table(packed: dict[str, Any], fetch: Fetch) -> pd.DataFrame:
    index = packed["index"]
    index = pd.RangeIndex(*index) if isinstance(index, list) else _as_index(_unpack_column(index, fetch))
    columns = {place: _unpack_column(column, fetch) for place, column in enumerate(packed["columns"])}
    table = pd.DataFrame(columns, index=pd.RangeIndex(len(index)))
    table.columns = list(map(_unpack_cell, packed["names"]))
    table.index = index.rename(_unpack_cell(packed["index_name"]))
    table.attrs = _unpack_cell(packed["attrs"])
    return table


def _as_index(values: pd.Series) -> pd.Index:
    return pd.Index(values, dtype=values.dtype, tupleize_cols=False)


def _pack_column(values: pd.Series, store: Store) -> dict[str, Any]:
    dtype = values.dtype
    if isinstance(dtype, np.dtype) and dtype.kind in "biufcmM":
        return {"type": "plain", "values": store(values.to_numpy())}
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "type": "categorical",
            "codes": store(values.cat.codes.to_numpy()),
            "categories": _pack_column(pd.Series(dtype.categories, name=values.name), store),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(values.array, _MASKED):
        filled = values.to_numpy(dtype=dtype.numpy_dtype, na_value=0)
        return {"type": "nullable", "values": store(filled), "missing": store(values.isna().to_numpy())}
    if isinstance(dtype, pd.DatetimeTZDtype) and _zone_has_name(dtype):
        return {"type": "zoned", "utc": store(values.dt.tz_convert(None).to_numpy()), "zone": str(dtype.tz)}
    codes, cells = _distinct_cells(values)
    codes = codes.astype(np.min_scalar_type(len(cells)))
    return {"type": "cells", "dtype": str(dtype), "codes": store(codes), "cells": cells}


def _zone_has_name(dtype: pd.DatetimeTZDtype) -> bool:
    try:
        return bool(pd.DatetimeTZDtype(dtype.unit, str(dtype.tz)) == dtype)
    except (KeyError, TypeError, ValueError):
        return False


def _distinct_cells(values: pd.Series) -> tuple[np.ndarray, list[Any]]:
    try:
        if values.dtype != object or pd.api.types.infer_dtype(values, skipna=False) == "string":
            codes, distinct = pd.factorize(values, use_na_sentinel=False)
            return codes, list(map(_pack_cell, distinct))
    except (NotImplementedError, TypeError):  # Arrow's lists cannot be factorised.
        pass
    # pandas would merge 1, 1.0 and True, and every kind of missing value.
    places: dict[Any, int] = {}
    cells: list[Any] = []
    codes, foreign = [], set()
    for value in values:
        try:
            cell = _pack_cell(value)
        except _ForeignError:
            cell = str(value)
            foreign.add(type(value).__name__)
        codes.append(places.setdefault(cell if isinstance(cell, str) else (json.dumps(cell),), len(places)))
        if len(places) > len(cells):
            cells.append(cell)
    if foreign:
        warn(
            f"Column {values.name!r} holds values of type {listing(sorted(foreign))}, which are saved as text."
        )
    return np.array(codes, dtype=np.int64), cells


def _unpack_column(packed: dict[str, Any], fetch: Fetch) -> pd.Series:
    match packed["type"]:
        case "plain":
            return pd.Series(fetch(packed["values"]))
        case "categorical":
            categories = _as_index(_unpack_column(packed["categories"], fetch))
            return pd.Series(pd.Categorical.from_codes(fetch(packed["codes"]), categories, packed["ordered"]))
        case "nullable":
            return pd.Series(pd.array(fetch(packed["values"]))).mask(fetch(packed["missing"]))
        case "zoned":
            return pd.Series(fetch(packed["utc"])).dt.tz_localize("UTC").dt.tz_convert(packed["zone"])
    cells = np.fromiter(map(_unpack_cell, packed["cells"]), dtype=object, count=len(packed["cells"]))
    distinct = pd.Series(cells, dtype=object)
    # The cells stay Python objects where this pandas lacks the type: "str" before pandas 3, or Arrow's.
    with contextlib.suppress(ImportError, NotImplementedError, TypeError, ValueError):
        dtype = pd.api.types.pandas_dtype(packed["dtype"])
        distinct = distinct if isinstance(dtype, np.dtype) else distinct.astype(dtype)
    return distinct.iloc[fetch(packed["codes"])].reset_index(drop=True)


def _pack_cell(value: Any) -> Any:
    """Text, whole numbers, booleans and None as themselves; anything else as {type: content}."""
    if value is None or isinstance(value, str | int):
        return value
    for name, (kind, pack, _) in _CELLS.items():
        if isinstance(value, kind):
            return {name: pack(value)}
    if isinstance(value, np.integer | np.bool_):
        return value.item()
    raise _ForeignError(type(value).__name__)


def _unpack_cell(cell: Any) -> Any:
    if not isinstance(cell, dict):
        return cell
    ((name, content),) = cell.items()
    return _CELLS[name][2](content)
