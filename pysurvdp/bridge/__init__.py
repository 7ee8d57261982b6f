"""The entry points that the R package survdp calls.

`call` runs any public function or method by name, so a new argument needs no change on either side.
"""

import contextlib
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

import pysurvdp
from pysurvdp import datasets
from pysurvdp.bridge.columns import Node
from pysurvdp.bridge.maps import interval_axis, map_tables
from pysurvdp.bridge.messages import in_r_words
from pysurvdp.bridge.values import Handle, call_checked, from_r, to_r
from pysurvdp.errors import SurveyError, SurveyWarning
from pysurvdp.inputs.arguments import check_level
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.results.estimates.estimates import estimates_of
from pysurvdp.results.estimates.predicted import predicted_of
from pysurvdp.results.fits.fit import Fit
from pysurvdp.results.fits.fitted import fitted_of, unit_model_of

PROTOCOL = 2
"""Raised with any change that the R package must follow. `rpkg/R/core.R` holds the same number."""


def call(request: Node) -> Node:
    """Run the function `name`, or that method of `on`, with `arguments`.

    The reply holds the `warnings`, and a `value` or an `error`. Nothing is raised, since reticulate would
    wrap the message in a traceback.
    """
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", SurveyWarning)
        try:
            reply = _run(**from_r(request))
        except (Exception, KeyboardInterrupt) as error:
            reply = {"error": to_r(_condition(error) | {"traceback": traceback.format_exc()})}
    return reply | {"warnings": [to_r(_condition(found.message)) for found in caught]}


def stop_workers() -> None:
    """End joblib's worker processes. R quits without running Python's exit handlers, which would."""
    executors = sys.modules.get("joblib.externals.loky.reusable_executor")
    if (executor := getattr(executors, "_executor", None)) is not None:
        # joblib's subclass of the executor also removes its temporary folders.
        getattr(executor, "terminate", executor.shutdown)()


def _run(name: str, arguments: dict[str, Any], on: Any, forked: bool, notes: Sequence[str] = ()) -> Node:
    """`notes` are R's own warnings about the arguments, which a fit keeps with the others."""
    if str(arguments.get("engine")).strip().lower() == "r":
        # rpy2 would call back into the R that is waiting for this reply, which ends the process.
        raise SurveyError(
            "engine='r' is for Python. Leave it out: the default engine gives the same figures."
        )
    if name in _FOR_R:
        function, arguments = _FOR_R[name], arguments if on is None else {"on": on} | arguments
    elif on is not None and not name.startswith("_"):
        function = getattr(on, name)
    elif name in pysurvdp.__all__:
        function = getattr(pysurvdp, name)
    else:
        raise AttributeError(f"{name!r} is not public.")
    with _in_this_process() if forked else contextlib.nullcontext():
        value = call_checked(function, arguments)
        if isinstance(value, Fit):
            fitted_of(value).notes = (*notes, *fitted_of(value).notes)
        return {"value": to_r(value)}


def _in_this_process() -> Any:
    """A child of mclapply must not use the workers that it inherits, which answer to its parent."""
    from joblib import parallel_config

    return parallel_config(backend="sequential")


def _condition(problem: object) -> dict[str, Any]:
    ours = isinstance(problem, SurveyError | SurveyWarning)
    return {
        "message": in_r_words(str(problem)) if ours else str(problem),
        "classes": [kind.__name__ for kind in type(problem).__mro__],
    }


def _revive(saved: Any) -> Handle:
    """A fit from its saved bytes, or another result from its fields."""
    from pysurvdp.results.storage.saving import loads

    return Handle(loads(saved) if isinstance(saved, bytes) else saved)


def _posterior(on: Fit) -> dict[str, Any]:
    """Each parameter's draws, shaped (draw, chain, ...) as is usual in R, and the labels of its other axes."""
    axes = fitted_of(on).axes()
    return {
        name: {"draws": draws.swapaxes(0, 1), "axes": axes.get(name, {})}
        for name, draws in on.posterior.items()
    }


def _scalar_draws(on: Fit) -> dict[str, Any]:
    """All parameters element by element, shaped (draw, chain, variable)."""
    scalars = fitted_of(on).scalars(on.posterior)
    if not scalars:
        raise SurveyError(f"The {on.model} model has no parameters. Take the draws of its predictions.")
    return {"draws": np.stack(list(scalars.values())).T, "variables": list(scalars)}


def _hyperparameters(on: Fit) -> list[str]:
    return list(fitted_of(on).hyperparameters() or on.posterior)


def _parameter_intervals(on: Fit, level: float) -> pd.DataFrame:
    tail, scalars = (1 - check_level(level)) / 2, fitted_of(on).scalars(on.posterior)
    bounds = np.reshape([np.quantile(draws, [tail, 1 - tail]) for draws in scalars.values()], (-1, 2))
    return pd.DataFrame({"parameter": list(scalars), "lower": bounds[:, 0], "upper": bounds[:, 1]})


def _with_rows(table: pd.DataFrame) -> pd.DataFrame:
    """With the sample's row names, which are in an index that may have no name, as a column."""
    table.insert(0, "row", table.index, allow_duplicates=True)
    return table.reset_index(drop=True)


def _by_row(on: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """A row of direct estimates goes by its area."""
    data = fitted_of(on).direct_estimates
    return _with_rows(table if data is None else table.set_axis(label_names(table[data.keys])))


def _model_frame(on: Fit) -> pd.DataFrame:
    """The response and the columns of the model, with the rows of `residuals`."""
    fitted = fitted_of(on)
    if (data := fitted.direct_estimates) is not None:
        return _by_row(
            on, data.table.assign(**{data.response: data.estimates}).iloc[np.argsort(data.given_row)]
        )
    survey = unit_model_of(on, "model.frame takes the result of survdp or fit_areas").survey
    formula, scale, values = survey.formula, survey.scale, pd.Series(survey.values).array
    if scale.kind == "yes/no" or scale.worded:
        values = pd.Categorical.from_codes(survey.values.astype(int), pd.Index(scale.labels))
    used = [*formula.columns, *(column.name for column in survey.columns), *formula.group_columns]
    columns = {name: survey.units[name].array for name in used if name in survey.units}
    columns |= {name: survey.leaves[name].iloc[survey.leaf].array for name in survey.leaves}
    return _with_rows(
        survey.in_given_order(pd.DataFrame({survey.response: values, **columns}, survey.units.index))
    )


def _observations(on: Fit) -> int:
    fitted = fitted_of(on)
    if fitted.direct_estimates is not None:
        return int(fitted.direct_estimates.observed.sum())
    if fitted.unit_model is not None:
        return len(fitted.unit_model.survey.values)
    units = fitted.sampled_units()
    return 0 if units is None else int(units.counts.sum())


def _sides(on: Fit) -> list[str]:
    """Those of its formula."""
    data = (
        fitted_of(on).direct_estimates
        or unit_model_of(on, "formula takes the result of survdp or fit_areas").survey
    )
    return [data.response, data.terms]


def _some(on: Any, groups: Any, statistics: Any) -> Any:
    """The estimates of these groups and statistics, counted from 1."""
    return estimates_of(
        predicted_of(on).some(np.atleast_1d(groups) - 1, (np.atleast_1d(statistics) - 1).tolist())
    )


_FOR_R: dict[str, Callable[..., Any]] = {
    "axis_limits": interval_axis,
    "cpo": lambda on, **options: _with_rows(call_checked(pysurvdp.cpo, {"fit": on} | options)),
    "datasets.load": datasets.load,
    "datasets.names": datasets.names,
    "hyperparameters": _hyperparameters,
    "map": map_tables,
    "model_frame": _model_frame,
    "nobs": _observations,
    "parameter_intervals": _parameter_intervals,
    "posterior": _posterior,
    "residuals": lambda on: _by_row(on, on.residuals()),
    "revive": _revive,
    "scalar_draws": _scalar_draws,
    "sides": _sides,
    "some": _some,
    "show": lambda on: repr(on),
}
