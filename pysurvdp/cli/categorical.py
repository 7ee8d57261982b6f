"""`pysurvdp categorical`: shares of categorical answers."""

from typing import Any

import click

import pysurvdp
from pysurvdp.cli import common
from pysurvdp.cli.answers import answer_options, fit_answers
from pysurvdp.cli.figures import fitting_options


@click.command("categorical")
@click.option(
    "--question", "--questions", "questions", multiple=True, required=True, help="A column of answers."
)
@common.survey_options
@answer_options
@click.option("--clusters", multiple=True, help="The sample's column of clusters, if they are not the areas.")
@click.option("--strata", multiple=True, help="The sample's column of strata; repeat for several.")
@click.option("--method", default="auto", show_default=True, help="exact draws every cluster by itself.")
@click.option("--prior-p", type=float, multiple=True, help="Once, or once for each cell.  [default: 1]")
@click.option("--prior-kappa", type=(float, float), metavar="SHAPE RATE", help="A gamma prior.")
@click.option("--prior-eta-mean", type=(float, float), metavar="SHAPE SCALE", help="[default: 3 200]")
@click.option("--prior-eta-shape", type=(float, float), metavar="SHAPE RATE", help="[default: 0.1 0.01]")
@fitting_options
def command(*, method: str, **arguments: Any) -> None:
    """Shares of categorical answers, from the simple or clustered sample in DATA.

    --population may also be an equal-size design, such as 1000x16x100 with two --area options.
    """
    fit_answers(pysurvdp.fit_categorical, pysurvdp.CategoricalPrior, arguments, method=method)
