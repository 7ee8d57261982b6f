"""`pysurvdp predict`: estimates from a saved fit."""

from typing import Any

import click
from click.core import ParameterSource

from pysurvdp.cli import categorical, common
from pysurvdp.cli.estimate import contrast_options, fit_and_publish, prediction_options

_NEEDS = dict.fromkeys(("benchmark_total", "benchmark_mean", "benchmark_method"), "statistics") | {
    name: name for name in ("statistics", "event", "quantity", "method")
}
"""The argument of a fit's `predict` without which an option does not apply."""


@click.command("predict", params=[p for p in categorical.command.params if p.name in ("event", "quantity")])
@common.saved_fit_argument
@prediction_options
@common.grouping_options
@contrast_options
@click.option("--seed", "--rng", "rng", type=int, help="[default: the draws follow from the fit's seed]")
@common.progress_option
@common.table_options
@common.report_option
def command(*, saved: Any, **arguments: Any) -> None:
    """Estimate from the fit in SAVED, which --save or Fit.save wrote.

    --stat and --benchmark-... are for a continuous response, --event and --quantity for categorical answers.
    """
    from pysurvdp.results.fits.fitted import fitted_of
    from pysurvdp.results.storage.saving import load

    def loaded() -> Any:
        fit, context = load(saved), click.get_current_context()
        fitted = fitted_of(fit)
        for option in context.command.params:
            given = context.get_parameter_source(str(option.name)) is not ParameterSource.DEFAULT
            if given and option.name in _NEEDS and _NEEDS[option.name] not in fitted.predict_options:
                raise click.UsageError(f"{option.opts[0]} does not apply to a {fitted.kind} fit.")
        return fit

    more = {name: arguments.pop(name) for name in ("event", "quantity", "rng", "progress")}
    fit_and_publish(loaded, arguments, **more)
