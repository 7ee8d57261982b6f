"""`pysurvdp predict`: estimates from a saved fit."""

import dataclasses
from typing import Any

import click
from click.core import ParameterSource

from pysurvdp.cli import categorical, common
from pysurvdp.cli.estimate import Prediction, Table, contrast_options, prediction_options, take

_CONTINUOUS_ONLY = ("statistics", "benchmark_total", "benchmark_mean", "benchmark_method")
_FOREIGN_OPTIONS = {
    "continuous": ("event", "quantity"),
    "categorical": _CONTINUOUS_ONLY,
    "probit": (*_CONTINUOUS_ONLY, "method"),
}


@click.command("predict", params=[p for p in categorical.command.params if p.name in ("event", "quantity")])
@common.saved_fit_argument
@prediction_options
@common.grouping_options
@contrast_options
@click.option("--seed", "--rng", "rng", type=int, help="[default: the draws follow from the fit's seed]")
@common.progress_option
@common.table_options
@common.report_option
def command(
    *,
    saved: Any,
    event: dict[str, list[str]] | None,
    quantity: str,
    by: tuple[str, ...],
    overall: bool,
    rng: int | None,
    progress: bool | None,
    out: str | None,
    **arguments: Any,
) -> None:
    """Estimate from the fit in SAVED, which --save or Fit.save wrote.

    --stat and --benchmark-... are for a continuous response, --event and --quantity for categorical answers.
    """
    from pysurvdp.results.continuous import ContinuousFit
    from pysurvdp.results.saving import load

    groups, prediction, table = (
        common.grouping(by, overall),
        take(Prediction, arguments),
        take(Table, arguments),
    )
    fit, context = load(saved), click.get_current_context()
    for option in context.command.params:
        given = context.get_parameter_source(str(option.name)) is not ParameterSource.DEFAULT
        if given and option.name in _FOREIGN_OPTIONS[fit._kind]:
            raise click.UsageError(f"{option.opts[0]} does not apply to a {fit._kind} fit.")
    if isinstance(fit, ContinuousFit):
        fit._sampling = dataclasses.replace(fit._sampling, progress=progress)
        estimates = prediction.of(fit, groups, rng)
    else:
        method = {"method": prediction.method} if fit._kind == "categorical" else {}
        estimates = fit.predict(event, by=groups, quantity=quantity, rng=rng, progress=progress, **method)
    common.deliver(table.of(estimates), out)
    common.report(estimates, table.level)
