"""`pysurvdp estimate`."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

import pysurvdp
from pysurvdp.cli import common
from pysurvdp.cli.direct import replicate_options
from pysurvdp.cli.figures import FigureChoice, fitting_options

if TYPE_CHECKING:
    from pysurvdp.results.estimates.estimates import Estimates
    from pysurvdp.results.fits.fit import Fit


def _order(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> Sequence[str] | None:
    return "none" if given == ("none",) else (given[0].split(",") if len(given) == 1 else given) or None


guess_option = click.option(
    "--guess/--no-guess", default=True, help="Whether to leave out rows that are totals."
)
model_options = common.options(
    click.option(
        "--response",
        "--formula",
        "formula",
        required=True,
        help="A column, or a formula such as 'y ~ .' or 'y ~ x1 + x2 + (1 | group)'.",
    ),
    click.option(
        "--baseline",
        help="normal, lognormal or gamma; without areas also inverse_gaussian, mixture, skew_normal, kernel.",
    ),
    common.missing_option,
    guess_option,
    click.option(
        "--order",
        multiple=True,
        callback=_order,
        help="Ordered answers from the lowest, as in poor,fair,good; or repeat it for each; or none.",
    ),
    common.neighbours_option,
    click.option("--domains", multiple=True, help="A column by which you will publish; repeat for several."),
    click.option("--time", help="A column of both files. Estimates are then by area and period."),
    click.option(
        "--log-size/--no-log-size", default=None, help="Use log N as a covariate.  [default: if adaptive]"
    ),
    click.option("--weights", help="The sample's column of survey weights."),
    click.option("--clusters", multiple=True, help="The sample's column of clusters (PSUs)."),
    click.option("--strata", multiple=True, help="The sample's column of strata; repeat for several."),
    replicate_options,
    click.option("--weighting", default="likelihood", show_default=True, help="Or 'covariate'."),
    click.option("--id", help="A column of both files that links the sample to a census."),
    click.option(
        "--linked/--no-linked", default=True, help="Whether the sampled units are part of the population."
    ),
    click.option("--partial", is_flag=True, help="The population covers only some of the sampled areas."),
    click.option(
        "--prior", nargs=2, type=float, metavar="LOCATION SCALE", help="[default: the sample's mean and sd]"
    ),
    click.option(
        "--bounds",
        nargs=2,
        type=float,
        metavar="LOWER UPPER",
        help="The response's limits, for the adaptive model; inf for none.",
    ),
)
prediction_options = common.options(
    click.option(
        "--stat",
        "--statistics",
        "statistics",
        multiple=True,
        default=["mean"],
        help="mean, total, median, q85, below:500, at_least:30, below:60%median, below:COLUMN, poverty_gap:500, gini, "
        "share:yes and others; repeat for several.  [default: mean, or each answer's share]",
    ),
    click.option(
        "--population-weights",
        help="The population's column of how many times each unit counts, such as household size.",
    ),
    click.option("--method", default="auto", show_default=True, help="'exact' forbids approximation."),
)


@dataclass(frozen=True)
class Prediction:
    """The values of `prediction_options`, checked before the fit."""

    statistics: tuple[str, ...]
    population_weights: str | None
    method: str

    def __post_init__(self) -> None:
        from pysurvdp.inputs.arguments import check_choice
        from pysurvdp.prediction.statistics import parse_statistics

        parse_statistics(self.statistics, quiet=True)
        check_choice(self.method, ("auto", "exact"), "method")

    def of(self, fit: "Fit", by: list[str] | None, **more: Any) -> "Estimates":
        """The fit is given those of the options, and of `more`, that it takes."""
        from pysurvdp.results.fits.fitted import fitted_of

        options = {"statistics": self.statistics, "method": self.method, "by": by} | more
        options["weights"] = self.population_weights
        if click.get_current_context().get_parameter_source("statistics") is ParameterSource.DEFAULT:
            del options["statistics"]  # Each kind of fit has its own default.
        taken = fitted_of(fit).predict_options
        if self.population_weights is not None and "weights" not in taken:
            raise click.UsageError(f"--population-weights does not apply to a {fitted_of(fit).kind} fit.")
        return fit.predict(**{name: options[name] for name in taken if name in options})


def fit_and_publish(
    fit: Callable[..., "Fit"], arguments: dict[str, Any], others: Sequence["Fit"] = (), **more: Any
) -> None:
    """Call `fit` with the arguments that are not about predictions or tables. `more` go to its `predict`.

    The estimates of any `others` are pooled with its own.
    """
    prediction, figures = common.take(Prediction, arguments), common.take(FigureChoice, arguments)
    by = arguments.pop("by")
    fitted = fit(**arguments)
    common.save(fitted)
    figures.publish([prediction.of(each, by, **more) for each in (fitted, *others)])


@click.command("estimate")
@common.survey_options
@click.option("--model", help="[default: threshold for answers; else adaptive with areas, dp without]")
@model_options
@prediction_options
@fitting_options
def command(*, prior: tuple[float, float] | None, **arguments: Any) -> None:
    """Estimate each area's mean, percentiles and shares from the sample in DATA."""
    fit_and_publish(pysurvdp.fit, arguments | {"prior": prior and pysurvdp.Prior(*prior)})
