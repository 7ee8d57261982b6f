"""`pysurvdp estimate`."""

from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any, TypeVar

import click
from click.core import ParameterSource

import pysurvdp
from pysurvdp.cli import common

if TYPE_CHECKING:
    import pandas as pd

    from pysurvdp.results.estimates.estimates import Estimates
    from pysurvdp.results.fits.fit import Fit

Options = TypeVar("Options", "Prediction", "TableChoice")

guess_option = click.option(
    "--guess/--no-guess", default=True, help="Whether to leave out rows that are totals."
)
model_options = common.options(
    click.option(
        "--response",
        "--formula",
        "formula",
        required=True,
        help="A column, or a formula such as 'y ~ x1 + x2 + (1 | group)'.",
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
        callback=lambda _context, _option, given: (given[0].split(",") if len(given) == 1 else given) or None,
        help="Ordered answers from the lowest, as in poor,fair,good; or repeat it for each.",
    ),
    common.neighbours_option,
    click.option("--time", help="A column of both files. Estimates are then by area and period."),
    click.option(
        "--log-size/--no-log-size", default=None, help="Use log N as a covariate.  [default: if adaptive]"
    ),
    click.option("--weights", help="The sample's column of survey weights."),
    click.option("--clusters", multiple=True, help="The sample's column of clusters (PSUs)."),
    click.option("--strata", multiple=True, help="The sample's column of strata; repeat for several."),
    click.option("--weighting", default="likelihood", show_default=True, help="Or 'covariate'."),
    click.option("--id", help="A column of both files that links the sample to a census."),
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
        help="mean, total, median, q85, below:500, above:30, below:60%median, poverty_gap:500, gini, share:yes and "
        "others; repeat for several.  [default: mean, or each answer's share]",
    ),
    click.option(
        "--population-weights",
        help="The population's column of how many times each unit counts, such as household size.",
    ),
    click.option("--method", default="auto", show_default=True, help="'exact' forbids approximation."),
    click.option("--benchmark-total", type=float, help="A known total that the groups must add up to."),
    click.option("--benchmark-mean", type=float, help="A known mean of the whole population, likewise."),
    click.option(
        "--benchmark-method", type=click.Choice(["variance", "ratio"]), default="variance", show_default=True
    ),
)
contrast_options = common.options(
    click.option(
        "--differences", metavar="GROUP", help="Give each group's difference from this one instead."
    ),
    click.option("--ranks", is_flag=True, help="Give the groups' ranks instead."),
    click.option(
        "--exceedance", type=float, help="Give the probabilities of lying above this value instead."
    ),
)


@dataclass(frozen=True)
class Prediction:
    """The values of `prediction_options`, checked before the fit."""

    statistics: tuple[str, ...]
    population_weights: str | None
    method: str
    benchmark_total: float | None
    benchmark_mean: float | None
    benchmark_method: str

    def __post_init__(self) -> None:
        from pysurvdp.inputs.arguments import check_choice
        from pysurvdp.prediction.statistics import parse_statistics

        parse_statistics(self.statistics, quiet=True)
        check_choice(self.method, ("auto", "exact"), "method")
        if self.benchmark_total is not None and self.benchmark_mean is not None:
            raise click.UsageError("Give --benchmark-total or --benchmark-mean, not both.")
        if self.benchmark_method != "variance" and self.benchmark_total is self.benchmark_mean is None:
            raise click.UsageError("--benchmark-method needs --benchmark-total or --benchmark-mean.")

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
        estimates: Estimates = fit.predict(**{name: options[name] for name in taken if name in options})
        if self.benchmark_total is None and self.benchmark_mean is None:
            return estimates
        return estimates.benchmark(
            total=self.benchmark_total, mean=self.benchmark_mean, method=self.benchmark_method
        )


@dataclass(frozen=True)
class TableChoice:
    """The values of `contrast_options` and --level: which table to make of the estimates."""

    level: float
    differences: str | None
    ranks: bool
    exceedance: float | None

    def __post_init__(self) -> None:
        if (self.differences is not None) + self.ranks + (self.exceedance is not None) > 1:
            raise click.UsageError("Give only one of --differences, --ranks and --exceedance.")

    def of(self, estimates: "Estimates") -> "pd.DataFrame":
        if self.differences is not None:
            return estimates.differences(self.differences, self.level)
        if self.exceedance is not None:
            return estimates.exceedance(self.exceedance)
        return estimates.ranks(self.level) if self.ranks else estimates.summary(self.level)


def _take(kind: type[Options], arguments: dict[str, Any]) -> Options:
    """Move a dataclass's fields out of a command's arguments."""
    return kind(**{field.name: arguments.pop(field.name) for field in fields(kind)})


def fit_and_publish(fit: Callable[..., "Fit"], arguments: dict[str, Any], **more: Any) -> None:
    """Call `fit` with the arguments that are not about predictions or tables. `more` go to its `predict`."""
    prediction, table = _take(Prediction, arguments), _take(TableChoice, arguments)
    by, out = arguments.pop("by"), arguments.pop("out")
    fitted = fit(**arguments)
    common.save(fitted)
    estimates = prediction.of(fitted, by, **more)
    common.deliver(table.of(estimates), out)
    common.report(estimates, table.level)


@click.command("estimate")
@common.survey_options
@click.option("--model", help="[default: threshold for answers; else adaptive with areas, dp without]")
@model_options
@prediction_options
@common.grouping_options
@contrast_options
@common.sampling_options
@common.result_options
def command(*, prior: tuple[float, float] | None, **arguments: Any) -> None:
    """Estimate each area's mean, percentiles and shares from the sample in DATA."""
    fit_and_publish(pysurvdp.fit, arguments | {"prior": prior and pysurvdp.Prior(*prior)})
