"""The options that benchmark, combine and compare estimates, and choose the table to make of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import click
from click import UsageError

import pysurvdp
from pysurvdp.cli import common

if TYPE_CHECKING:
    import pandas as pd

    from pysurvdp.results.estimates.estimates import Estimates

figure_options = common.options(
    click.option("--derive", multiple=True, metavar="NAME=TEXT", help="Add a statistic: 'skew=mean-median'."),
    click.option(
        "--benchmark-to",
        callback=common.table_of_figures,
        help="A file of targets: grouping columns, estimate, and perhaps statistic and sd.",
    ),
    click.option("--benchmark-total", type=float, help="A known total that the groups must add up to."),
    click.option("--benchmark-mean", type=float, help="A known mean of the whole population, likewise."),
    click.option(
        "--benchmark-method", type=click.Choice(["variance", "ratio"]), default="variance", show_default=True
    ),
    click.option(
        "--aggregate", multiple=True, help="Then keep only this grouping column; repeat, or give '' for none."
    ),
    click.option(
        "--standardise", "--standardize", metavar="COLUMN", help="Then average over this grouping column."
    ),
    click.option("--standard", callback=common.table_of_figures, help="The file of the standard population."),
    click.option("--relative-to", metavar="GROUP", help="Then take differences from it, in every output."),
    click.option("--subtotals", is_flag=True, help="Add the coarser groups to the table and the workbook."),
    click.option(
        "--differences", metavar="GROUP", help="Give each group's difference from this one instead."
    ),
    click.option("--ratio", is_flag=True, help="Ratios in place of differences."),
    click.option("--ranks", is_flag=True, help="Give the groups' ranks instead."),
    click.option("--within", multiple=True, help="Rank within each group of this column, such as the year."),
    click.option(
        "--top", type=click.IntRange(1), help="Add the chances of being among so many highest and lowest."
    ),
    click.option(
        "--exceedance", type=float, help="Give the probabilities of lying above this value instead."
    ),
)
fitting_options = common.options(
    common.grouping_options, figure_options, common.sampling_options, common.result_options
)
"""The last options of every command that fits a model."""


@dataclass(frozen=True)
class FigureChoice:
    """The values of `figure_options`, --level and --out, checked before the fit."""

    derive: tuple[str, ...]
    benchmark_to: Any
    benchmark_total: float | None
    benchmark_mean: float | None
    benchmark_method: str
    aggregate: tuple[str, ...]
    standardise: str | None
    standard: Any
    relative_to: str | None
    subtotals: bool
    differences: str | None
    ratio: bool
    ranks: bool
    within: tuple[str, ...]
    top: int | None
    exceedance: float | None
    level: float
    out: str | None

    def __post_init__(self) -> None:
        tables = (self.differences is not None) + self.ranks + (self.exceedance is not None)
        names = [text.partition("=")[0].strip() for text in self.derive if "=" in text]
        if len(self.targets) > 1:
            raise UsageError("Give --benchmark-to, or else --benchmark-total or --benchmark-mean, not both.")
        if self.benchmark_method != "variance" and not self.targets:
            raise UsageError(
                "--benchmark-method needs --benchmark-total, --benchmark-mean or --benchmark-to."
            )
        if tables + self.subtotals > 1:
            raise UsageError("Give only one of --differences, --ranks and --exceedance, or else --subtotals.")
        if (self.standardise is None) != (self.standard is None):
            raise UsageError("--standardise and --standard need each other.")
        if self.ratio and self.differences is self.relative_to is None:
            raise UsageError("--ratio needs --differences or --relative-to.")
        if (self.within or self.top) and not self.ranks:
            raise UsageError("--within and --top need --ranks.")
        if len(set(names) - {""}) < len(self.derive):
            raise UsageError("Each --derive takes a name of its own and an expression, joined by '='.")

    @property
    def targets(self) -> dict[str, Any]:
        given = {"to": self.benchmark_to, "total": self.benchmark_total, "mean": self.benchmark_mean}
        return {name: value for name, value in given.items() if value is not None}

    def publish(self, predictions: Sequence["Estimates"]) -> None:
        """Several predictions are pooled."""
        pairs = (each.partition("=") for each in self.derive)
        if expressions := {name.strip(): text for name, _, text in pairs}:
            predictions = [each.derive(**expressions) for each in predictions]
        estimates = pysurvdp.pool(predictions) if len(predictions) > 1 else predictions[0]
        if self.targets:
            estimates = estimates.benchmark(**self.targets, method=self.benchmark_method)
        if self.aggregate:
            estimates = estimates.aggregate(list(filter(None, self.aggregate)))
        if self.standardise is not None:
            estimates = estimates.standardise(self.standardise, self.standard)
        if self.relative_to is not None:
            estimates = estimates.relative_to(self.relative_to, ratio=self.ratio)
        common.deliver(self._table(estimates), self.out)
        common.report(estimates, self.level, subtotals=self.subtotals)

    def _table(self, estimates: "Estimates") -> "pd.DataFrame":
        if self.differences is not None:
            return estimates.differences(self.differences, self.level, ratio=self.ratio)
        if self.exceedance is not None:
            return estimates.exceedance(self.exceedance)
        if self.ranks:
            return estimates.ranks(self.level, within=self.within, top=self.top)
        return estimates.summary(self.level, subtotals=self.subtotals)
