"""`pysurvdp areas`: models of direct estimates."""

from typing import Any

import click

import pysurvdp
from pysurvdp.cli import common
from pysurvdp.cli.direct import number_or_word
from pysurvdp.cli.estimate import fit_and_publish, guess_option, prediction_options
from pysurvdp.cli.figures import fitting_options


@click.command("areas")
@common.data_argument
@click.option(
    "--response",
    "--formula",
    "formula",
    default="estimate",
    show_default=True,
    help="The column of direct estimates, or a formula such as 'estimate ~ x1 + x2'.",
)
@click.option("--area", multiple=True, required=True, help="The area column; repeat if several name an area.")
@click.option("--sd", help="The column of standard errors.  [default: sd]")
@click.option("--margin", help="In place of --sd, the column of margins of error.")
@click.option(
    "--limits", multiple=True, help="Or one column with both confidence limits; or twice, the lower first."
)
@click.option("--margin-level", type=float, default=0.95, show_default=True, help="Of --margin or --limits.")
@click.option("--exact", is_flag=True, help="Hold the rows whose error is 0 or ***** at their own figures.")
@click.option("--size", help="The column of population sizes, for totals and groups of areas.")
@click.option(
    "--n", help="Sample sizes, as a column or a number. The standard errors then count as estimates."
)
@click.option("--df", help="The standard errors' degrees of freedom, as a column or a number; likewise.")
@click.option("--transform", help="log, or for rates logit or arcsine.")
@click.option("--model", help="normal (Fay-Herriot), t or dpm.  [default: normal]")
@common.neighbours_option
@click.option("--partial", is_flag=True, help="Leave out the neighbours that DATA lacks.")
@click.option("--time", help="The column of periods. --differences PERIOD then gives each area's change.")
@common.missing_option
@guess_option
@prediction_options
@fitting_options
def command(**arguments: Any) -> None:
    """Improve the direct estimates in DATA, which has a row for each area, or each area and period."""
    if not (arguments["sd"] or arguments["margin"] or arguments["limits"]):
        arguments["sd"] = "sd"
    for name in ("n", "df"):
        arguments[name] = arguments[name] and number_or_word(arguments[name])
    fit_and_publish(pysurvdp.fit_areas, arguments)
