"""`pysurvdp predict`: estimates from a saved fit."""

from typing import Any

import click
from click.core import ParameterSource

from pysurvdp.cli import categorical, common
from pysurvdp.cli.estimate import fit_and_publish, prediction_options
from pysurvdp.cli.figures import figure_options

_OF_SOME_FITS = ("statistics", "event", "quantity", "method", "population")
"""The options that apply only if the fit's `predict` takes them."""


@click.command("predict", params=[p for p in categorical.command.params if p.name in ("event", "quantity")])
@common.saved_fit_argument
@click.option(
    "--pool", multiple=True, help="A saved fit of another plausible value or imputation; repeat for each."
)
@click.option(
    "--population", callback=common.file_or_size, help="Another population, all of which is predicted."
)
@prediction_options
@common.grouping_options
@figure_options
@click.option("--seed", "--rng", "rng", type=int, help="[default: the draws follow from the fit's seed]")
@common.progress_option
@common.table_options
@common.report_option
def command(*, saved: Any, pool: tuple[str, ...], **arguments: Any) -> None:
    """Estimate from the fit in SAVED, which --save or Fit.save wrote.

    --stat is for a continuous response, --event and --quantity for categorical answers.
    """
    from pysurvdp.results.fits.fitted import fitted_of
    from pysurvdp.results.storage.saving import load

    def loaded() -> Any:
        fit, context = load(saved), click.get_current_context()
        fitted = fitted_of(fit)
        for option in context.command.params:
            given = context.get_parameter_source(str(option.name)) is not ParameterSource.DEFAULT
            if given and option.name in _OF_SOME_FITS and option.name not in fitted.predict_options:
                raise click.UsageError(f"{option.opts[0]} does not apply to a {fitted.kind} fit.")
        return fit

    more = {name: arguments.pop(name) for name in ("event", "quantity", "rng", "progress", "population")}
    fit_and_publish(loaded, arguments, [load(common.input_file(path)) for path in pool], **more)
