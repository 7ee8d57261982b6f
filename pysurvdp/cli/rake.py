"""`pysurvdp rake`: a table of cells from margins."""

import click

import pysurvdp
from pysurvdp.cli.common import deliver, file_options, input_file, out_option


@click.command("rake")
@click.argument("margins", nargs=-1, required=True)
@click.option("--like", required=True, help="The sample, whose associations the cells keep.")
@click.option("--weights", help="The sample's column of weights.")
@file_options
@out_option
def command(margins: tuple[str, ...], like: str, weights: str | None, out: str | None) -> None:
    """A population's cells from the files in MARGINS, each with its labels and a column N."""
    tables = [input_file(path, population=True) for path in margins]
    deliver(pysurvdp.rake(tables, input_file(like), weights), out)
