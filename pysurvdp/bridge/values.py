"""Arguments and results as the nodes that cross to and from R. `rpkg/R/values.R` is the other end."""

import dataclasses
import inspect
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

import pysurvdp
from pysurvdp.assessment.studies.outcome import Study
from pysurvdp.bridge.columns import (
    Node,
    read_array,
    read_column,
    read_labels,
    read_texts,
    write_array,
    write_column,
    write_texts,
)
from pysurvdp.bridge.events import read_estimands, write_details, write_events
from pysurvdp.bridge.messages import in_r_words
from pysurvdp.design.calibration import Calibration
from pysurvdp.errors import SurveyError, listing
from pysurvdp.results.estimates.estimates import Estimates
from pysurvdp.results.estimates.predicted import predicted_of
from pysurvdp.results.fits.fit import Fit
from pysurvdp.results.fits.fitted import fitted_of

_SETTINGS = ("CategoricalPrior", "File", "Prior", "ProbitPrior")


class Handle:
    """Keeps a result alive for R. It has no feature that would tempt reticulate to convert it."""

    def __init__(self, value: object) -> None:
        self.value = value


def from_r(node: Node) -> Any:
    """The Python value of an argument. A vector of one element is a scalar, and NA is None."""
    match node["type"]:
        case "null":
            return None
        case "bytes":
            return bytes(node["data"])
        case "handle":
            return node["handle"].value
        case "array":
            return read_array(node)
        case "table":
            columns = dict(enumerate(map(read_column, node["columns"])))
            index = pd.Index(read_column(node["rows"]))
            table = pd.DataFrame(columns, index=pd.RangeIndex(len(index)))
            table = table.set_axis(read_texts(node["names"]), axis=1).set_axis(index)
            table.attrs = read_labels(table.columns, node["columns"])
            return table
        case "list":
            items = [from_r(item) for item in node["items"]]
            return dict(zip(read_texts(node["names"]), items, strict=True)) if "names" in node else items
        case "record":
            return _build(node["class"], from_r(node["fields"]))
    items = [_scalar(item) for item in read_column(node).tolist()]
    if "names" in node:
        return dict(zip(read_texts(node["names"]), items, strict=True))
    return items[0] if len(items) == 1 else items


def _scalar(value: Any) -> Any:
    """R writes whole numbers, such as seeds and sizes, as doubles."""
    if isinstance(value, float) and value.is_integer() and abs(value) < 2**63:
        return int(value)
    return None if pd.isna(value) else value


def _build(name: str, fields: dict[str, Any]) -> Any:
    if name == "Study":
        return Study(**fields)
    if name == "Calibration":
        return Calibration.of_survey(fields["steps"], np.atleast_1d(fields["order"]).tolist())
    if name == "Estimates":
        rows, notes = fields["rows"].reset_index(drop=True), fields["notes"]
        heavy_tailed = np.atleast_1d(fields["heavy_tailed"])
        fitted = fitted_of(fields["fit"])
        estimands = read_estimands(
            fitted, rows["statistic"].unique(), fields.get("events"), fields.get("details")
        )
        return Estimates(
            rows,
            fields["draws"],
            fitted,
            heavy_tailed=heavy_tailed,
            notes=notes,
            estimands=estimands,
            weights=fields.get("weights"),
            benchmarks=fields.get("benchmarks"),
        )
    if name not in _SETTINGS:
        raise TypeError(f"R cannot pass a {name}.")
    return call_checked(getattr(pysurvdp, name), fields)


def call_checked(function: Any, arguments: dict[str, Any]) -> Any:
    """Call a function, with a plain error for an argument that is unknown or absent."""
    parameters = inspect.signature(function).parameters
    open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if not open_ended and (unknown := [name for name in arguments if name not in parameters]):
        raise SurveyError(f"Unknown argument {listing(unknown)}. Choose from {listing(parameters, 30)}.")
    try:
        inspect.signature(function).bind(**arguments)
    except TypeError as error:
        raise SurveyError(f"The call is {error}.") from None
    return function(**arguments)


def to_r(value: Any) -> Node:
    """The node of a result."""
    if value is None:
        return {"type": "null"}
    if isinstance(value, bytes):
        return {"type": "bytes", "data": bytearray(value)}
    if isinstance(value, Handle):
        return {"type": "handle", "handle": value}
    if isinstance(value, pd.DataFrame):
        labelled = any(name is not None and name not in value.columns for name in value.index.names)
        table = value.reset_index() if labelled else value
        columns = [write_column(column) for _, column in table.items()]
        return {"type": "table", "names": write_texts(table.columns), "columns": columns}
    if isinstance(value, np.ndarray) and value.ndim > 1:
        return write_array(value)
    if isinstance(value, Mapping):
        return {"type": "list", "names": write_texts(value), "items": [to_r(item) for item in value.values()]}
    if isinstance(value, Fit):
        return _record("Fit", _fit_fields(value))
    if isinstance(value, Estimates):
        return _record("Estimates", _estimates_fields(value))
    if dataclasses.is_dataclass(value):
        return _record(
            type(value).__name__, {f.name: getattr(value, f.name) for f in dataclasses.fields(value)}
        )
    if isinstance(value, os.PathLike):
        value = os.fspath(value)
    several = isinstance(value, list | tuple | np.ndarray | pd.Series)
    return write_column(pd.Series(value if several else [value]))


def _record(name: str, fields: Mapping[str, Any]) -> Node:
    return {"type": "record", "class": name, "fields": to_r(fields)}


def _fit_fields(fit: Fit) -> dict[str, Any]:
    from pysurvdp.results.storage.saving import dumps

    fitted = fitted_of(fit)
    public = {name: getattr(fit, name) for name in dir(fit) if name[0] != "_" and name != "posterior"}
    return {name: value for name, value in public.items() if not callable(value)} | {
        "description": dataclasses.asdict(fitted.describe()) | {"notes": list(map(in_r_words, fitted.notes))},
        "chains": next(map(len, fit.posterior.values()), 1),
        "bytes": dumps(fit),
        "live": Handle(fit),
    }


def _estimates_fields(estimates: Estimates) -> dict[str, Any]:
    predicted = predicted_of(estimates)
    return {
        "summary": estimates.summary(),
        "by": estimates.by,
        "rows": predicted.rows,
        "draws": estimates.draws,
        "heavy_tailed": predicted.heavy_tailed,
        "notes": predicted.notes,
        "weights": predicted.weights,
        "events": write_events(predicted.estimands),
        "details": write_details(predicted.estimands),
        "benchmarks": predicted.benchmarks,
        "live": Handle(estimates),
    }
