"""The package's own view of estimates. `Estimates` is its public face, and `predicted_of` leads from there to here."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.arguments import check_level, check_not_reserved
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.results.fits.fitted import Fitted
from pysurvdp.runtime import run_blocks

_OWN_COLUMNS = ("statistic", "n", "N", "estimate", "sd", "cv", "lower", "upper")


_SOME_GROUPS = "These are only some of the groups that were predicted."


@dataclass(frozen=True, eq=False)
class Predicted:
    rows: pd.DataFrame
    """From `estimate_rows`. `n` and `N` are NaN where they are unknown."""
    draws: Floats
    """Shaped (draw, row)."""
    fitted: Fitted
    estimands: tuple[Estimand, ...]
    """In the order of each group's rows."""
    heavy_tailed: Bools
    """The rows whose posterior has no mean."""
    notes: tuple[str, ...]
    weights: str | None = None
    """The population's column that says how many times each unit counts."""
    benchmarks: pd.DataFrame | None = None
    """A row for each target that they were benchmarked to, as the report shows it."""
    jointly: Callable[[], object] | None = None
    """Predicts them again from one set of populations, as long as they are as the fit gave them."""

    @property
    def by(self) -> tuple[str, ...]:
        return tuple(self.rows.columns[: list(self.rows.columns).index("statistic")])

    @property
    def names(self) -> list[str]:
        return [estimand.name for estimand in self.estimands]

    @property
    def of_events(self) -> bool:
        """Whether all are shares of answers, which can stand on one axis."""
        return all(estimand.event is not None for estimand in self.estimands)

    @cached_property
    def groups(self) -> pd.DataFrame:
        """Each group's labels."""
        return self.rows[list(self.by)].iloc[:: len(self.estimands)].reset_index(drop=True)

    @property
    def sizes(self) -> Floats:
        """Each group's N."""
        return self.rows["N"].to_numpy(dtype=float)[:: len(self.estimands)]

    @property
    def grid(self) -> Floats:
        """The draws shaped (draw, group, estimand)."""
        return self.draws.reshape(len(self.draws), -1, len(self.estimands))

    def choose(self, name: str | None) -> Estimand:
        """The estimand that a user names; by default the first."""
        return self.estimands[self.names.index(choose_name(self.names, name))]

    def rebuilt(
        self, groups: pd.DataFrame, grid: Floats, heavy: Bools, estimands: Sequence[Estimand] | None = None
    ) -> Self:
        """With other draws. `groups` has the columns of `rows`, once for each group; `heavy` is (group, estimand)."""
        estimands = tuple(estimands or self.estimands)
        rows = groups.iloc[np.arange(len(groups)).repeat(len(estimands))].reset_index(drop=True)
        rows = rows.assign(statistic=[each.name for each in estimands] * len(groups))
        draws = np.ascontiguousarray(grid).reshape(len(grid), -1)
        return dataclasses.replace(
            self, rows=rows, draws=draws, heavy_tailed=heavy.ravel(), estimands=estimands
        )

    def take(self, groups: Ints | None = None, statistics: Sequence[int] | None = None) -> Self:
        """Some of the groups and statistics, by position."""
        count = len(self.estimands)
        groups = np.arange(len(self.groups)) if groups is None else groups
        statistics = range(count) if statistics is None else statistics
        rows = np.add.outer(groups * count, statistics)
        if np.array_equal(rows, np.arange(len(self.rows)).reshape(-1, count)):
            return self
        chosen = [self.estimands[at] for at in statistics]
        return self.rebuilt(
            self.rows.iloc[groups * count], self.draws.take(rows, axis=1), self.heavy_tailed[rows], chosen
        )

    def some(self, groups: Ints, statistics: Sequence[int]) -> Self:
        """The same for users, who must not take some of the groups for the whole population."""
        taken = self.take(groups, statistics)
        return taken if len(groups) == len(self.groups) else taken.altered("").noting(_SOME_GROUPS)

    @property
    def partial(self) -> bool:
        return _SOME_GROUPS in self.notes

    def check_whole(self) -> None:
        if self.partial:
            raise SurveyError(
                "Some groups have been left out, so the rest do not add up. Take the subset afterwards."
            )

    def altered(self, how: str, **changes: Any) -> Self:
        """Marked as no longer what the fit predicts. `how` is added to the titles."""
        estimands = (
            dataclasses.replace(each, title=each.title + how, of_fit=False, **changes)
            for each in self.estimands
        )
        return dataclasses.replace(self, estimands=tuple(estimands))

    def noting(self, *notes: str) -> Self:
        return dataclasses.replace(self, notes=tuple(dict.fromkeys([*self.notes, *notes])))

    def summary(self, level: float, rows: slice | list[int] = slice(None)) -> pd.DataFrame:
        """The table of `Estimates.summary`, or some of its rows."""
        tail = (1 - check_level(level)) / 2
        draws, heavy_tailed = self.draws[:, rows], self.heavy_tailed[rows]
        columns = np.empty((4, len(heavy_tailed)))

        def work(part: slice, _: np.random.Generator) -> None:
            columns[:, part] = _summarise(draws[:, part], tail, heavy_tailed[part])

        # The cost is overstated, which keeps each block's copies of the draws small.
        run_blocks(work, len(heavy_tailed), 400.0 * len(draws), np.random.default_rng(0))
        estimate, sd, lower, upper = columns
        with np.errstate(divide="ignore", invalid="ignore"):
            cv = np.where(sd == 0, 0.0, sd / np.abs(estimate))
        return self.rows.iloc[rows].assign(estimate=estimate, sd=sd, cv=cv, lower=lower, upper=upper)


def predicted_of(estimates: object, need: str = "This takes the Estimates that predict returns") -> Predicted:
    """What lies behind a user's `Estimates`. `need` begins the error for anything else."""
    predicted = getattr(estimates, "_predicted", estimates)
    if not isinstance(predicted, Predicted):
        raise SurveyError(f"{need}, not {type(estimates).__name__}.")
    return predicted


def choose_name(names: list[str], name: str | None) -> str:
    """The statistic that a user names; by default the first."""
    if name is None:
        return names[0]
    for spelling in (name, str(name).strip().lower()):
        if spelling in names:
            return spelling
    raise SurveyError(f"These estimates have no statistic {name!r}. They have {listing(names)}.")


def estimate_rows(
    groups: pd.DataFrame,
    statistics: Sequence[str],
    sampled: Ints | None,
    sizes: Ints | Floats | None,
    **more: np.ndarray,
) -> pd.DataFrame:
    """The summary's leading columns: every statistic of the first group, then of the second, and so on.

    The groups' sample sizes and population sizes may be unknown. `more` are further columns, by group.
    """
    check_group_columns(list(groups.columns), list(more))
    each = np.repeat(np.arange(len(groups)), len(statistics))
    n, size = (np.nan if counts is None else counts[each] for counts in (sampled, sizes))
    table = groups.iloc[each].reset_index(drop=True)
    added = {name: values[each] for name, values in more.items()}
    return table.assign(statistic=list(statistics) * len(groups), n=n, N=size, **added)


def check_group_columns(columns: Sequence[str], more: Sequence[str] = ()) -> None:
    check_not_reserved(columns, (*_OWN_COLUMNS, *more), "summary")


def _summarise(draws: Floats, tail: float, heavy_tailed: Bools) -> Floats:
    """Undefined draws are left out. A row with any such, or any infinite one, is summarised by its median."""
    ordered = np.sort(draws.T, axis=1)
    last = np.maximum(len(draws) - 1 - np.isnan(ordered).sum(axis=1, keepdims=True), 0)
    position = np.array([tail, 0.158655, 0.5, 0.841345, 1 - tail]) * last
    below, above = (np.take_along_axis(ordered, f(position).astype(int), axis=1) for f in (np.floor, np.ceil))
    heavy_tailed = heavy_tailed | ~np.isfinite(ordered[:, [0, -1]]).all(axis=1)
    with np.errstate(invalid="ignore", over="ignore"):
        between = np.where(
            (below == above) | np.isinf(below), below, below + (above - below) * (position % 1)
        )
        lower, left, median, right, upper = between.T
        # Working from the median makes the sd of constant draws exactly 0.
        deviations = ordered - median[:, None]
        estimate = np.where(heavy_tailed, median, median + deviations.mean(axis=1))
        sd = np.where(heavy_tailed, (right - left) / 2, deviations.std(axis=1, ddof=1))
    columns = np.array([estimate, sd, lower, upper])
    return np.where(np.isfinite(columns), columns, np.nan)
