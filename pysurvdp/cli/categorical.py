"""`pysurvdp categorical`: shares of categorical answers."""

from typing import Any

import click

import pysurvdp
from pysurvdp.cli import common
from pysurvdp.cli.answers import answer_options, design_or_population, prior_settings


@click.command("categorical")
@click.option(
    "--question", "--questions", "questions", multiple=True, required=True, help="A column of answers."
)
@common.survey_options
@answer_options
@click.option("--method", default="auto", show_default=True, help="exact draws every cluster by itself.")
@click.option("--prior-p", type=float, multiple=True, help="Once, or once for each cell.  [default: 1]")
@click.option("--prior-kappa", type=(float, float), metavar="SHAPE RATE", help="A gamma prior.")
@click.option("--prior-eta-mean", type=(float, float), metavar="SHAPE SCALE", help="[default: 3 200]")
@click.option("--prior-eta-shape", type=(float, float), metavar="SHAPE RATE", help="[default: 0.1 0.01]")
@common.grouping_options
@common.sampling_options
@common.result_options
def command(
    event: dict[str, list[str]] | None,
    quantity: str,
    method: str,
    by: tuple[str, ...],
    overall: bool,
    level: float,
    out: str | None,
    **arguments: Any,
) -> None:
    """Shares of categorical answers, from the simple or clustered sample in DATA.

    --population may also be an equal-size design, such as 1000x16x100 with two --area options.
    """
    groups = common.grouping(by, overall)
    prior = pysurvdp.CategoricalPrior(**prior_settings(arguments))
    population = design_or_population(arguments.pop("population"), arguments["area"], arguments["data"])
    fit = pysurvdp.fit_categorical(population=population, prior=prior, **arguments)
    common.save(fit)
    estimates = fit.predict(
        event, by=groups, quantity=quantity, method=method, progress=arguments["progress"]
    )
    common.deliver(estimates.summary(level), out)
    common.report(estimates, level)
