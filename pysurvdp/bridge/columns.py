"""R's vectors as bytes, in the layouts of `writeBin` and `readBin`. `rpkg/R/columns.R` is the other end.

reticulate changes missing values, strings and arrays in ways that depend on its version. Bytes it leaves alone.
"""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

Node = dict[str, Any]
"""What crosses: a "type", and fields that hold bytes, ASCII keywords, other nodes or lists of nodes."""

_NA_INTEGER = -(2**31)
_EXACT_IN_A_DOUBLE = 2**53


def read_texts(data: bytes) -> list[str]:
    return bytes(data).decode(errors="backslashreplace").split("\0")[:-1]


def write_texts(texts: Iterable[object]) -> bytearray:
    """R's strings cannot hold a NUL, so it is spelled out."""
    return bytearray(
        "".join(str(text).replace("\0", "\\0") + "\0" for text in texts), errors="replace", encoding="utf-8"
    )


def read_column(node: Node) -> pd.Series:
    """An R vector, with the type that pandas gives the same column of a CSV file."""
    kind = node["type"]
    if kind in ("double", "date"):
        # R's NA is a signalling NaN, at which NumPy would warn.
        doubles = np.frombuffer(node["data"], "<f8")
        values = pd.Series(np.where(np.isnan(doubles), np.nan, doubles))
        return pd.to_datetime(values, unit="D") if kind == "date" else values
    integers = np.frombuffer(node["data"], "<i4").astype(np.int64)
    missing = integers == _NA_INTEGER
    if kind == "integer":
        return pd.Series(np.where(missing, np.nan, integers) if missing.any() else integers)
    if kind == "logical":
        flags = pd.Series(integers != 0)
        return flags.astype(object).mask(missing, np.nan) if missing.any() else flags
    if kind == "nested":
        return pd.Series([[]] * len(integers), dtype=object)
    codes, levels = np.where(missing, -1, integers - 1), read_texts(node["levels"])
    if kind in ("factor", "ordered"):
        return pd.Series(pd.Categorical.from_codes(codes, levels, ordered=kind == "ordered"))
    labels = [int(level) for level in levels] if kind == "long" else levels
    column = pd.Series(np.array([*labels, np.nan], dtype=object)[codes], dtype=object)
    return column if kind == "long" and missing.any() else column.infer_objects()


def read_labels(names: Iterable[str], columns: Iterable[Node]) -> dict[str, Any]:
    """The variable and value labels that haven gives a data frame's columns, as the `attrs` of a table."""
    descriptions, values = {}, {}
    for name, node in zip(names, columns, strict=True):
        if "label" in node:
            descriptions[name] = read_texts(node["label"])[0]
        if "codes" in node:
            values[name] = dict(zip(read_column(node["codes"]), read_texts(node["meanings"]), strict=True))
    found = {"column_names_to_labels": descriptions, "variable_value_labels": values}
    return {key: labels for key, labels in found.items() if labels}


def write_column(values: pd.Series) -> Node:
    """A column for R. Whole numbers beyond its integers become doubles, and text where those would round."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        kind = "ordered" if values.cat.ordered else "factor"
        return _coded(kind, values.cat.codes.to_numpy(), values.cat.categories)
    missing = values.isna().to_numpy()
    present = values[~missing]
    found = pd.api.types.infer_dtype(present)
    largest = max(abs(int(present.min())), int(present.max())) if found == "integer" and len(present) else 0
    if found == "boolean" or (found == "integer" and largest < 2**31):
        integers = np.full(len(values), _NA_INTEGER)
        integers[~missing] = present.to_numpy(dtype=np.int64)
        return {"type": "logical" if found == "boolean" else "integer", "data": _bytes(integers, "<i4")}
    if found in ("integer", "floating", "mixed-integer-float") and largest <= _EXACT_IN_A_DOUBLE:
        return {"type": "double", "data": _bytes(values.to_numpy(dtype=float, na_value=np.nan), "<f8")}
    if values.dtype.kind == "M" and values.dt.tz is None and (present == present.dt.normalize()).all():
        return {"type": "date", "data": _bytes((values - pd.Timestamp(0)) / pd.Timedelta(days=1), "<f8")}
    return _coded("text", *pd.factorize(values))


def write_array(values: np.ndarray) -> Node:
    """An array of doubles, with the first axis changing fastest."""
    return {"type": "array", "data": _bytes(values.T, "<f8"), "shape": _bytes(values.shape, "<i4")}


def read_array(node: Node) -> np.ndarray:
    doubles = np.frombuffer(node["data"], "<f8").reshape(np.frombuffer(node["shape"], "<i4"), order="F")
    return np.ascontiguousarray(np.where(np.isnan(doubles), np.nan, doubles))


def _coded(kind: str, codes: np.ndarray, levels: Iterable[object]) -> Node:
    positions = np.where(codes < 0, _NA_INTEGER, codes.astype(np.int64) + 1)
    return {"type": kind, "data": _bytes(positions, "<i4"), "levels": write_texts(levels)}


def _bytes(values: Any, layout: str) -> bytearray:
    return bytearray(np.ascontiguousarray(values, dtype=layout).reshape(-1).data)
