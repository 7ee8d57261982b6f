"""`pysurvdp check`: a saved fit, tried on its own sample."""

from typing import Any

import click

import pysurvdp
from pysurvdp.cli import common


@click.command("check")
@common.saved_fit_argument
@click.option(
    "--stat", "--statistics", "statistics", multiple=True, help="As in predict; repeat for several."
)
@common.grouping_options
@click.option("--population-weights", help="As in predict.")
@click.option("--data", help="The sample's file, for clusters or strata that the fit was not given.")
@click.option("--clusters", multiple=True, help="Their column in --data.")
@click.option("--no-clusters", is_flag=True, help="Say that the units were sampled one by one.")
@click.option("--strata", multiple=True, help="Their column in --data.")
@click.option("--trials", type=int, default=16, show_default=True, help="The number of refits.")
@click.option("--seed", "--rng", "rng", type=int, help="[default: the trials follow from the fit's seed]")
@common.progress_option
@common.table_options
def command(
    *,
    saved: Any,
    statistics: tuple[str, ...],
    data: str | None,
    clusters: tuple[str, ...],
    no_clusters: bool,
    strata: tuple[str, ...],
    out: str | None,
    **arguments: Any,
) -> None:
    """See how often the intervals of the fit in SAVED would hold, by refitting it to halves of its sample."""
    if clusters and no_clusters:
        raise click.UsageError("Give --clusters or --no-clusters, not both.")
    table = pysurvdp.check(
        pysurvdp.load(saved),
        statistics or None,
        data=None if data is None else common.input_file(data),
        clusters=clusters if clusters or no_clusters else None,
        strata=strata or None,
        **arguments,
    )
    common.deliver(table, out)
