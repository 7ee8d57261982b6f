"""Posterior draws of population statistics, and their summary."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.atomic import Path
from pysurvdp.errors import SurveyError, listing, recording
from pysurvdp.inputs.arguments import check_choice, check_level
from pysurvdp.results.contrasts import benchmark_draws, check_number, find_groups, rank_columns, share_above
from pysurvdp.runtime import run_blocks

if TYPE_CHECKING:
    from pysurvdp.results.fit import Fit

_OWN_COLUMNS = ("statistic", "n", "N", "estimate", "sd", "cv", "lower", "upper")


class Estimates:
    """What `Fit.predict` returns: `draws`, shaped (draw, row of the summary), and `summary()`."""

    def __init__(
        self,
        rows: pd.DataFrame,
        draws: Floats,
        fit: "Fit",
        *,
        heavy_tailed: Bools | None = None,
        notes: Sequence[str] = (),
    ) -> None:
        self._rows = rows
        self._fit = fit
        self._heavy_tailed = np.zeros(len(rows), dtype=bool) if heavy_tailed is None else heavy_tailed
        self._notes = tuple(notes)
        self.draws = draws
        self.draws.flags.writeable = False

    @property
    def by(self) -> tuple[str, ...]:
        """The columns that name the groups."""
        return tuple(column for column in self._rows.columns if column not in _OWN_COLUMNS)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per group and statistic: the posterior mean and sd, and the equal-tailed interval.

        Where the posterior has no mean (`predict` warns), `estimate` is the median and `sd` is half the
        width of the central 68.3% interval.
        """
        tail = (1 - check_level(level)) / 2
        columns = np.empty((4, len(self._rows)))

        def work(part: slice, _: np.random.Generator) -> None:
            columns[:, part] = _summarise(self.draws[:, part], tail, self._heavy_tailed[part])

        # The cost is overstated, which keeps each block's copies of the draws small.
        run_blocks(work, len(self._rows), 400.0 * len(self.draws), np.random.default_rng(0))
        estimate, sd, lower, upper = columns
        with np.errstate(divide="ignore", invalid="ignore"):
            cv = np.where(sd == 0, 0.0, sd / np.abs(estimate))
        return self._rows.assign(estimate=estimate, sd=sd, cv=cv, lower=lower, upper=upper)

    def differences(self, reference: object, level: float = 0.95) -> pd.DataFrame:
        """Each other group less the group labelled `reference`; `probability` is that of a positive difference."""
        grid = self._grid()
        (index,) = find_groups(self._groups, [reference])
        draws = (grid - grid[:, [index]]).reshape(self.draws.shape)
        table = Estimates(self._rows, draws, self._fit, heavy_tailed=self._heavy_tailed).summary(level)
        table = _with_columns(table.drop(columns="cv"), {"probability": share_above(draws, 0.0)})
        return table[table.index // grid.shape[2] != index].reset_index(drop=True)

    def ranks(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's mean `rank` (1 is the largest), its interval, and the chances of being highest and lowest."""
        return _with_columns(self._rows, rank_columns(self._grid(), check_level(level)))

    def exceedance(self, threshold: float) -> pd.DataFrame:
        """The `probability` that each row's true value is strictly above `threshold`."""
        probability = share_above(self.draws, check_number(threshold, "threshold"))
        return _with_columns(self._rows, {"probability": probability})

    def benchmark(
        self, *, total: float | None = None, mean: float | None = None, method: str = "variance"
    ) -> "Estimates":
        """New estimates whose groups add up, in every draw, to the whole population's known `total` or `mean`.

        "variance" moves the least certain groups most; "ratio" scales all alike and keeps them positive.
        Fully sampled groups do not move.
        """
        if (total is None) == (mean is None):
            raise SurveyError("Give the population's known total or its known mean, and not both.")
        grid, method = self._grid(), check_choice(method, ("variance", "ratio"), "method")
        sizes = self._rows["N"].to_numpy(dtype=float)[:: grid.shape[2]]
        known = check_number(total, "total") if mean is None else check_number(mean, "mean") * sizes.sum()
        with recording() as notes:
            draws = benchmark_draws(grid, self._statistics, sizes, known, method)
        notes = [
            *self._notes,
            *notes,
            f"The means and totals are benchmarked to a known total of {known:,.10g}.",
        ]
        flat = draws.reshape(self.draws.shape)
        return Estimates(self._rows, flat, self._fit, heavy_tailed=self._heavy_tailed, notes=notes)

    def write(self, path: Path, level: float = 0.95) -> None:
        """Write the summary to a .csv, .tsv, .xlsx, .parquet or .json file, whole or not at all."""
        from pysurvdp.results.writing import check_table_path, write_table

        check_table_path(path, self._fit._inputs)
        write_table(self.summary(level), path)

    def report(
        self, path: Path, level: float = 0.95, *, title: str | None = None, largest_cv: float = 0.3
    ) -> None:
        """Write one self-contained HTML page: the data, the model, the estimates, plots, checks and warnings.

        An estimate whose `cv` is above `largest_cv` is marked unreliable.
        """
        from pysurvdp.output.report import write_report

        write_report(self, path, level=level, title=title, largest_cv=largest_cv)

    def __repr__(self) -> str:
        from pysurvdp.results.printing import estimates_text

        return estimates_text(self)

    def _repr_html_(self) -> str:
        from pysurvdp.results.printing import estimates_html

        return estimates_html(self)

    @property
    def _statistics(self) -> list[str]:
        return list(self._rows["statistic"].unique())

    @property
    def _groups(self) -> pd.DataFrame:
        """Each group's labels."""
        return self._rows[list(self.by)].iloc[:: len(self._statistics)].reset_index(drop=True)

    def _grid(self) -> Floats:
        """The draws shaped (draw, group, statistic)."""
        return self.draws.reshape(len(self.draws), -1, self._rows["statistic"].nunique())


def estimate_rows(
    groups: pd.DataFrame, statistics: Sequence[str], sampled: Ints, sizes: Ints
) -> pd.DataFrame:
    """The summary's leading columns: every statistic of the first group, then of the second, and so on."""
    check_group_columns(list(groups.columns))
    each = np.repeat(np.arange(len(groups)), len(statistics))
    table = groups.iloc[each].reset_index(drop=True)
    return table.assign(statistic=list(statistics) * len(groups), n=sampled[each], N=sizes[each])


def check_group_columns(columns: Sequence[str]) -> None:
    clashes = [column for column in columns if column in _OWN_COLUMNS]
    if clashes:
        raise SurveyError(f"The summary has its own column {listing(clashes)}. Rename yours to group by it.")


def _with_columns(table: pd.DataFrame, columns: dict[str, Floats]) -> pd.DataFrame:
    """More columns, beside any group column of the same name."""
    return pd.concat([table, pd.DataFrame(columns)], axis=1)


def _summarise(draws: Floats, tail: float, heavy_tailed: Bools) -> Floats:
    ordered = np.sort(draws.T, axis=1)
    position = np.array([tail, 0.158655, 0.5, 0.841345, 1 - tail]) * (len(draws) - 1)
    below, above = ordered[:, np.floor(position).astype(int)], ordered[:, np.ceil(position).astype(int)]
    with np.errstate(invalid="ignore", over="ignore"):
        between = np.where(below == above, below, below + (above - below) * (position % 1))
        lower, left, median, right, upper = between.T
        # Working from the median makes the sd of constant draws exactly 0.
        deviations = ordered - median[:, None]
        estimate = np.where(heavy_tailed, median, median + deviations.mean(axis=1))
        sd = np.where(heavy_tailed, (right - left) / 2, deviations.std(axis=1, ddof=1))
    return np.where(np.isnan(ordered[:, -1]), np.nan, np.array([estimate, sd, lower, upper]))
