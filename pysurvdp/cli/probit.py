"""`pysurvdp probit`: shares of yes/no answers, with covariates."""

from typing import Any

import click

import pysurvdp
from pysurvdp.cli import common
from pysurvdp.cli.answers import answer_options, fit_answers
from pysurvdp.cli.figures import fitting_options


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
@fitting_options
def command(**arguments: Any) -> None:
    """Shares of yes/no answers with covariates, from the two-stage sample in DATA.

    Give --formula once for each question, and --area once.
    """
    fit_answers(pysurvdp.fit_probit, pysurvdp.ProbitPrior, arguments)
