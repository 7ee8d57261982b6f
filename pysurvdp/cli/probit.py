"""`pysurvdp probit`: shares of yes/no answers, with covariates."""

from typing import Any

import click

import pysurvdp
from pysurvdp.cli import common
from pysurvdp.cli.answers import answer_options, design_or_population, prior_settings


@click.command("probit")
@click.option(
    "--formula", "--formulas", "formulas", multiple=True, required=True, help="Such as 'attendance ~ age'."
)
@common.survey_options
@answer_options
@click.option(
    "--correlation", default="shared", show_default=True, help="shared, or cluster for one in each."
)
@click.option("--prior-b-sd", type=float, help="[default: 2.5]")
@click.option("--prior-omega-df", type=float, help="[default: the coefficients + 2]")
@click.option("--prior-omega-scale", type=float, help="[default: 0.1]")
@common.grouping_options
@common.sampling_options
@common.result_options
def command(
    event: dict[str, list[str]] | None,
    quantity: str,
    by: tuple[str, ...],
    overall: bool,
    level: float,
    out: str | None,
    **arguments: Any,
) -> None:
    """Shares of yes/no answers with covariates, from the two-stage sample in DATA.

    Give --formula once for each question, and --area once.
    """
    groups = common.grouping(by, overall)
    prior = pysurvdp.ProbitPrior(**prior_settings(arguments))
    population = design_or_population(arguments.pop("population"), arguments["area"], arguments["data"])
    fit = pysurvdp.fit_probit(population=population, prior=prior, **arguments)
    common.save(fit)
    estimates = fit.predict(event, by=groups, quantity=quantity, progress=arguments["progress"])
    common.deliver(estimates.summary(level), out)
    common.report(estimates, level)
