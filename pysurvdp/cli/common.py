"""The options and the output that the commands share."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

if TYPE_CHECKING:
    import pandas as pd

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]


def options(*decorators: Decorator) -> Decorator:
    """Several options as one decorator, listed in the help in this order."""

    def apply(function: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            function = decorator(function)
        return function

    return apply


def _file_or_size(_context: click.Context, _option: click.Parameter, value: str) -> str | int:
    return int(value) if value.isdecimal() else value


survey_options = options(
    click.argument("data"),
    click.option(
        "--population",
        required=True,
        callback=_file_or_size,
        help="A file of sizes or a census; without areas, the population's size.",
    ),
    click.option("--area", multiple=True, help="The area column; twice, outermost first, for three levels."),
    click.option("--size", help="The population's size column.  [default: N]"),
)
sampling_options = options(
    click.option("--draws", type=int, default=4000, show_default=True, help="Kept draws over all chains."),
    click.option("--chains", type=int, default=4, show_default=True),
    click.option("--seed", "--rng", "rng", type=int, help="Makes the run repeatable."),
    click.option("--progress/--no-progress", default=None, help="[default: on a terminal]"),
)
grouping_options = options(
    click.option("--by", multiple=True, help="A population column to group by.  [default: outermost area]"),
    click.option("--overall", is_flag=True, help="Estimate for the whole population."),
)
table_options = options(
    click.option("--level", type=float, default=0.95, show_default=True, help="The intervals' probability."),
    click.option("--out", help="Write the table to this file instead of printing it."),
)


def grouping(by: tuple[str, ...], overall: bool) -> list[str] | None:
    """The `by` argument that --by and --overall stand for."""
    if by and overall:
        raise click.UsageError("Give --by or --overall, not both.")
    return [] if overall else list(by) or None


def deliver(table: "pd.DataFrame", out: str | None) -> None:
    """Print a table, or write it to a file."""
    if out is None:
        click.echo(table.to_string(index=False))
    else:
        table.to_csv(out, index=False)
