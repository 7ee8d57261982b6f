"""Reads a data frame that R saved, column by column, so that an odd column matters only if it is used."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError
from pysurvdp.files.file import File, optional_module, quoted
from pysurvdp.files.frames import Stored

_ATOMIC = ("LGL", "INT", "REAL", "CPLX", "STR")
_NA_INTEGER64 = -(2**63)
_CLOCK = {"year": "year", "mon": "month", "mday": "day", "hour": "hour", "min": "minute", "sec": "second"}

Convert = Callable[[Any], Any]
"""Gives the values of one of rdata's parsed objects, without regard to its attributes."""


def read_rds(file: File) -> Stored:
    rdata = optional_module("rdata", f"Reading {quoted(file)}")
    with open(file, "rb") as stream:
        parsed = rdata.parser.parse_data(stream.read(), extension=".rds")

    def convert(item: Any) -> Any:
        if item is None or item.info.type.name not in _ATOMIC:
            return np.empty(0)
        bare = dataclasses.replace(item, attributes=None)
        return rdata.conversion.convert(
            dataclasses.replace(parsed, object=bare), default_encoding=file.encoding
        )

    own = _attributes(parsed.object)
    if "data.frame" not in convert(own.get("class")).tolist():
        raise SurveyError(f"{quoted(file)} does not hold a data frame. Save one with saveRDS().")
    row_names = convert(own.get("row.names"))
    # R abbreviates the row names 1 to n as NA, -n.
    count = abs(int(row_names[1])) if np.ma.is_masked(row_names) else len(row_names)
    columns = {index: _column(item, count, convert) for index, item in enumerate(parsed.object.value)}
    table = pd.DataFrame(columns, index=pd.RangeIndex(count))
    attributes = list(map(_attributes, parsed.object.value))
    return Stored(
        table.set_axis(list(map(str, convert(own.get("names")))), axis=1),
        [next(iter(convert(found.get("label")).tolist()), None) for found in attributes],
        [_named(found.get("labels"), convert) for found in attributes],
    )


def _attributes(item: Any) -> dict[str, Any]:
    found, pair = {}, item.attributes
    while pair is not None and pair.tag is not None:
        name = (pair.tag.referenced_object or pair.tag).value.value.decode(errors="replace")
        found[name] = pair.value[0].referenced_object or pair.value[0]
        pair = pair.value[1]
    return found


def _named(item: Any, convert: Convert) -> dict[Any, str]:
    """A named vector as {value: name}."""
    names = [] if item is None else convert(_attributes(item).get("names")).tolist()
    return dict(zip(convert(item).tolist(), names, strict=False))


def _column(item: Any, count: int, convert: Convert) -> pd.Series:
    """A column of `count` rows. One that has no single value for each row becomes a column of lists."""
    attributes = _attributes(item)
    classes = convert(attributes.get("class")).tolist()
    if "POSIXlt" in classes:
        parts = dict(zip(convert(attributes["names"]).tolist(), item.value, strict=True))
        clock = pd.DataFrame({unit: _series(convert(parts[part])) for part, unit in _CLOCK.items()})
        return pd.to_datetime(
            clock.assign(year=clock["year"] + 1900, month=clock["month"] + 1), errors="coerce"
        )
    if item.info.type.name not in _ATOMIC or len(item.value) != count:
        return pd.Series([[]] * count, dtype=object)
    if "integer64" in classes:
        # bit64 keeps its integers in the bits of doubles.
        integers = np.ascontiguousarray(np.ma.getdata(item.value), dtype=np.float64).view(np.int64)
        return pd.Series(pd.arrays.IntegerArray(integers, integers == _NA_INTEGER64))
    values = _series(convert(item))
    if "factor" in classes:
        # addNA() makes NA a level.
        position, levels = pd.factorize(pd.Series(convert(attributes["levels"]).tolist(), dtype=object))
        codes = np.append(-1, position)[values.fillna(0).to_numpy(dtype=np.int64)]
        return pd.Series(pd.Categorical.from_codes(codes, levels.tolist(), ordered="ordered" in classes))
    if "Date" in classes or "POSIXct" in classes:
        finite = values.where(np.isfinite(values))
        return pd.to_datetime(finite, unit="D" if "Date" in classes else "s", errors="coerce")
    # haven keeps the codes that SPSS declares missing in attributes.
    if "na_values" in attributes:
        values = values.mask(values.isin(convert(attributes["na_values"]).tolist()))
    if "na_range" in attributes:
        values = values.mask(values.between(*convert(attributes["na_range"]).tolist()))
    return values


def _series(values: Any) -> pd.Series:
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "ib":
        plain = values.data.astype(float if values.dtype.kind == "i" else object)
        return pd.Series(plain).mask(np.ma.getmaskarray(values))
    if values.dtype.kind == "f":
        # R's NA is a signalling NaN, at which NumPy would warn.
        return pd.Series(np.where(np.isnan(values), np.nan, values))
    return pd.Series(values)
