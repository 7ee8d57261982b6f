"""`pysurvdp direct`: design-based estimates."""

from typing import Any

import click

import pysurvdp
from pysurvdp.cli.common import data_argument, deliver, table_options


def _number_or_word(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


@click.command("direct")
@data_argument
@click.option("--response", required=True, help="A column of numbers or of categories.")
@click.option("--by", multiple=True, help="A column that names the domains.  [default: the whole population]")
@click.option(
    "--stat",
    "--statistics",
    "statistics",
    multiple=True,
    default=["mean"],
    show_default=True,
    help="mean, total, below:X, above:X or poverty_gap:X; with --engine r, also median or q85.",
)
@click.option(
    "--categorical/--numeric", default=None, help="How to read the response.  [default: by its type]"
)
@click.option("--strata", multiple=True, help="A column that names the strata.")
@click.option("--clusters", multiple=True, help="A stage's sampling units; once per stage, outermost first.")
@click.option("--weights", help="The column of sampling weights.  [default: from --fpc, or equal]")
@click.option(
    "--fpc",
    multiple=True,
    help="A stage's population size or sampling fraction, as a column or a number; once per stage.",
)
@click.option(
    "--lonely-psu",
    default="fail",
    show_default=True,
    help="For a stratum with one PSU: fail, remove, certainty, adjust or average.",
)
@click.option(
    "--df",
    default="inf",
    show_default=True,
    help="The intervals' degrees of freedom: a number, design or domain.",
)
@click.option("--engine", default="native", show_default=True, help="native, or r for R's survey package.")
@table_options
def command(fpc: tuple[str, ...], df: str, out: str | None, **arguments: Any) -> None:
    """Design-based estimates and design effects from the sample in DATA."""
    corrections = [_number_or_word(value) for value in fpc]
    deliver(pysurvdp.direct(fpc=corrections, df=_number_or_word(df), **arguments), out)
