"""Posterior draws of population statistics, and their summary."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats
from pysurvdp.atomic import Path
from pysurvdp.errors import SurveyError, recording, warn
from pysurvdp.inputs.arguments import check_choice, check_level
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.results.estimates.contrasts import (
    benchmark_draws,
    check_number,
    find_references,
    rank_columns,
    share_above,
)
from pysurvdp.results.estimates.predicted import Predicted
from pysurvdp.results.estimates.withholding import withhold
from pysurvdp.results.fits.fitted import fitted_of
from pysurvdp.results.tables.printing import estimates_html, estimates_text
from pysurvdp.results.tables.writing import check_table_path, write_table


class Estimates:
    """What `Fit.predict` returns: `draws`, shaped (draw, row of the summary), and `summary()`."""

    def __init__(
        self,
        rows: pd.DataFrame,
        draws: Floats,
        fit: object,
        *,
        heavy_tailed: Bools | None = None,
        notes: Sequence[str] = (),
        estimands: Sequence[Estimand] | None = None,
        weights: str | None = None,
    ) -> None:
        fitted = fitted_of(fit)
        if estimands is None:
            estimands = [fitted.estimand(name) for name in rows["statistic"].unique()]
        heavy = np.zeros(len(rows), dtype=bool) if heavy_tailed is None else heavy_tailed
        self._predicted = Predicted(rows, draws, fitted, tuple(estimands), heavy, tuple(notes), weights)
        self.draws = draws
        """A read-only array shaped (draw, row of the summary)."""
        self.draws.flags.writeable = False

    @property
    def by(self) -> tuple[str, ...]:
        """The columns that name the groups."""
        return self._predicted.by

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """One row per group and statistic: the posterior mean and sd, and the equal-tailed interval at `level`.

        Where the posterior has no mean (`predict` warns), `estimate` is the median and `sd` is half the
        width of the central 68.3% interval.
        """
        return self._predicted.summary(level)

    def differences(self, reference: object, level: float = 0.95) -> pd.DataFrame:
        """Each other group less the group labelled `reference`; `probability` is that of a positive difference.

        With several `by` columns, `reference` may be a label of one of them, such as 2019 or {"year": 2019}. Each
        group is then compared with the one that differs only there, which gives each area's change since 2019.
        `level` is the intervals' probability.
        """
        own = self._predicted
        references = find_references(own.groups, reference, own.fitted.time)
        grid, others = own.grid, references != np.arange(len(references))
        gaps = np.take(grid, references, axis=1)
        np.subtract(grid, gaps, out=gaps)
        gaps[:, references < 0] = np.nan
        table = replace(own, draws=gaps.reshape(self.draws.shape)).summary(level).drop(columns="cv")
        table = _with_columns(table, {"probability": share_above(gaps.reshape(self.draws.shape), 0.0)})
        return table[others.repeat(grid.shape[2])].reset_index(drop=True)

    def ranks(self, level: float = 0.95) -> pd.DataFrame:
        """Each group's mean `rank` (1 is the largest), and its chances of being highest and lowest.

        `level` is the probability of the rank's interval.
        """
        return _with_columns(self._predicted.rows, rank_columns(self._predicted.grid, check_level(level)))

    def exceedance(self, threshold: float) -> pd.DataFrame:
        """The `probability` that each row's true value is strictly above `threshold`."""
        probability = share_above(self.draws, check_number(threshold, "threshold"))
        return _with_columns(self._predicted.rows, {"probability": probability})

    def benchmark(
        self, *, total: float | None = None, mean: float | None = None, method: str = "variance"
    ) -> "Estimates":
        """New estimates whose groups add up, in every draw, to the whole population's known `total` or `mean`.

        The `method` "variance" moves the least certain groups most; "ratio" scales all alike and keeps them positive.
        Fully sampled groups do not move. The share and the count of one answer are a mean and a total.
        """
        if (total is None) == (mean is None):
            raise SurveyError("Give the population's known total or its known mean, and not both.")
        own, method = self._predicted, check_choice(method, ("variance", "ratio"), "method")
        sizes = own.sizes
        if np.isnan(sizes).any():
            raise SurveyError("Benchmarking needs each group's population size, and this fit was given none.")
        known = check_number(total, "total") if mean is None else check_number(mean, "mean") * sizes.sum()
        with recording() as notes:
            draws = benchmark_draws(own.grid, own.names, sizes, known, method)
            shares = draws[:, :, [name.startswith("share:") for name in own.names]]
            if ((shares < 0) | (shares > 1)).any():
                warn(
                    "Benchmarking takes some draws of the shares below 0 or above 1. For a rare answer, use 'ratio'."
                )
        notes = [
            *own.notes,
            *notes,
            f"The means and totals are benchmarked to a known total of {known:,.10g}.",
        ]
        flat = draws.reshape(self.draws.shape)
        return Estimates(
            own.rows,
            flat,
            own.fitted,
            heavy_tailed=own.heavy_tailed,
            notes=notes,
            estimands=own.estimands,
            weights=own.weights,
        )

    def write(self, path: Path, level: float = 0.95, *, least_n: int | None = None) -> None:
        """Write the summary at `level` to a file, whole or not at all.

        `path` ends in .csv, .tsv, .xlsx, .parquet or .json. The figures of groups with fewer than `least_n` sampled
        units are left empty.
        """
        check_table_path(path, self._predicted.fitted.inputs)
        write_table(withhold(self.summary(level), least_n)[0], path)

    def report(
        self,
        path: Path,
        level: float = 0.95,
        *,
        title: str | None = None,
        largest_cv: float = 0.3,
        shapes: Any = None,
        labels: Mapping[str, str] | None = None,
        unit: str | None = None,
        least_n: int | None = None,
        where: Mapping[str, Any] | None = None,
        check: bool | pd.DataFrame = False,
    ) -> None:
        """Write one self-contained HTML page: the findings, then the methods, the checks and every estimate.

        Parameters
        ----------
        path, level, title
            The file to write, the intervals' probability, and the page's heading.
        largest_cv
            An estimate whose `cv` is above this is marked unreliable. A share must have a wide interval too.
        shapes
            The areas' outlines, for maps, as in `plots.map`.
        labels
            Words for the response, the grouping columns or whole statistics, as in {"income": "household income",
            "below:500": "Poverty rate"}. The default is the variable labels of the files that the fit read.
        unit
            The response's, such as "€" or "kg".
        least_n
            Groups with fewer sampled units are withheld from the tables, the maps and the findings.
        where
            One label for each grouping column that the maps and findings hold fixed, such as {"sex": "female"}.
            The period is by default the latest.
        check
            True runs `check` and reports what it finds; or give the table that it returned.
        """
        from pysurvdp.output.report import write_report

        settings = {"largest_cv": largest_cv, "labels": labels, "unit": unit, "least_n": least_n}
        write_report(
            self._predicted,
            path,
            level=level,
            title=title,
            shapes=shapes,
            check=check,
            where=where,
            **settings,
        )

    def workbook(
        self,
        path: Path,
        level: float = 0.95,
        *,
        title: str | None = None,
        largest_cv: float = 0.3,
        labels: Mapping[str, str] | None = None,
        unit: str | None = None,
        least_n: int | None = None,
    ) -> None:
        """Write an Excel workbook with a formatted sheet for each statistic, and one of notes.

        `path`, `level`, `title`, `largest_cv`, `labels`, `unit` and `least_n` are as in `report`. It needs the
        `io` extra.
        """
        from pysurvdp.results.tables.workbook import write_workbook

        settings = {"largest_cv": largest_cv, "labels": labels, "unit": unit, "least_n": least_n}
        write_workbook(self._predicted, path, level=level, title=title, **settings)

    def __repr__(self) -> str:
        return estimates_text(self._predicted)

    def _repr_html_(self) -> str:
        return estimates_html(self._predicted)


def _with_columns(table: pd.DataFrame, columns: dict[str, Floats]) -> pd.DataFrame:
    """More columns, beside any group column of the same name."""
    return pd.concat([table, pd.DataFrame(columns)], axis=1)
