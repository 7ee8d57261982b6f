"""Posterior draws of population statistics, and their summary."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats
from pysurvdp.atomic import Path
from pysurvdp.errors import SurveyError, recording
from pysurvdp.inputs.arguments import Columns, check_choice, check_count, check_level
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.results.estimates import aggregation, benchmarking, contrasts, derived, targets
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
        **more: Any,
    ) -> None:
        fitted = fitted_of(fit)
        if estimands is None:
            estimands = [fitted.estimand(name) for name in rows["statistic"].unique()]
        heavy = np.zeros(len(rows), dtype=bool) if heavy_tailed is None else heavy_tailed
        self._predicted = Predicted(
            rows, draws, fitted, tuple(estimands), heavy, tuple(notes), weights, **more
        )
        self.draws = draws
        """A read-only array shaped (draw, row of the summary)."""
        self.draws.flags.writeable = False

    @property
    def by(self) -> tuple[str, ...]:
        """The columns that name the groups."""
        return self._predicted.by

    def summary(self, level: float = 0.95, *, subtotals: Any = False) -> pd.DataFrame:
        """One row per group and statistic: the posterior mean and sd, and the equal-tailed interval at `level`.

        Where the posterior has no mean (`predict` warns), `estimate` is the median and `sd` is half the
        width of the central 68.3% interval.

        If True, `subtotals` adds coarser groups, leaving out one `by` column after another from the last; or give
        a list of groupings. A first column, `grouping`, then tells the levels apart.
        """
        levels = aggregation.all_levels(self._predicted, subtotals)
        return aggregation.stack(levels, [each.summary(level) for each in levels])

    def differences(self, reference: object, level: float = 0.95, *, ratio: bool = False) -> pd.DataFrame:
        """Each other group less the group labelled `reference`; `probability` is that of a positive difference.

        With several `by` columns, `reference` may be a label of one of them, such as 2019 or {"year": 2019}. Each
        group is then compared with the one that differs only there, which gives each area's change since 2019.
        `level` is the intervals' probability. With `ratio`, each is divided by its reference, and `probability` is
        that of a ratio above 1.
        """
        found = contrasts.relative_to(self._predicted, reference, ratio=ratio)
        above = contrasts.share_above(found.draws, 1.0 if ratio else 0.0)
        return _with_columns(found.summary(level).drop(columns="cv"), {"probability": above})

    def relative_to(self, reference: object, *, ratio: bool = False) -> "Estimates":
        """What `differences` gives for this `reference` and `ratio`, as estimates to map, rank or report."""
        return self._changed(lambda own: contrasts.relative_to(own, reference, ratio=ratio))

    def ranks(self, level: float = 0.95, *, within: Columns = None, top: int | None = None) -> pd.DataFrame:
        """Each group's mean `rank` (1 is the largest), and its chances of being highest and lowest.

        `level` is the probability of the rank's interval. `within` names `by` columns, such as the period, in each of
        whose groups the ranks start again. With `top`, `p_top` and `p_bottom` are the chances of being among so many
        highest and lowest.
        """
        own, level = self._predicted, check_level(level)
        top = None if top is None else check_count(top, "top")
        group = aggregation.regroup(own, aggregation.own_columns(own, within, "within"))[1]
        members = np.split(order := np.argsort(group, kind="stable"), np.cumsum(np.bincount(group))[:-1])
        parts = [
            contrasts.rank_columns(own.grid.take(each, axis=1) if group.any() else own.grid, level, top)
            for each in members
        ]
        columns = {
            name: np.vstack([part[name] for part in parts])[order.argsort()].ravel() for name in parts[0]
        }
        return _with_columns(own.rows, columns)

    def exceedance(self, threshold: float) -> pd.DataFrame:
        """The `probability` that each row's true value is strictly above `threshold`."""
        probability = contrasts.share_above(self.draws, contrasts.check_number(threshold, "threshold"))
        return _with_columns(self._predicted.rows, {"probability": probability})

    def benchmark(
        self,
        to: Any = None,
        *,
        total: float | None = None,
        mean: float | None = None,
        method: str = "variance",
    ) -> "Estimates":
        """New estimates that add up to given figures. Shares stay between 0 and 1, and positive figures positive.

        Parameters
        ----------
        to
            A table or file of targets, such as `direct` returns: some of the `by` columns, `estimate`, and perhaps
            `statistic` and `sd`. Without `sd`, every draw adds up to the target. With it, the estimates do, and the
            sum has that standard error.
        total, mean
            In place of `to`, the whole population's known figure. A count is a total, and a share a mean.
        method
            "variance" moves the least certain groups most. "ratio" scales all alike, or for shares their odds. Fully
            sampled groups do not move.
        """
        if sum(each is not None for each in (to, total, mean)) != 1:
            raise SurveyError("Give a table of targets as to, or else the known total or mean, and not both.")
        method = check_choice(method, ("variance", "ratio"), "method")
        table = to.summary() if isinstance(to, Estimates) else to

        def change(own: Predicted) -> Predicted:
            found = targets.one_target(own, total, mean) if to is None else targets.read_targets(own, table)
            return benchmarking.benchmark(own, found, method)

        return self._changed(lambda own: derived.keeping_derived(own, change))

    def aggregate(self, by: Columns) -> "Estimates":
        """The means, totals and shares of coarser groups, from the same draws.

        `by` names some of the grouping columns, and [] is everyone. Periods stay apart.
        """
        return self._changed(lambda own: aggregation.aggregate(own, by))

    def standardise(self, column: Columns, standard: Any) -> "Estimates":
        """Means and shares averaged over the `by` column `column`, such as age, with a standard population's shares.

        `standard` gives each label's share or number of people: a dict, a Series, or a table with that column and one
        of numbers.
        """
        return self._changed(lambda own: aggregation.standardise(own, column, standard))

    def derive(self, /, **expressions: str) -> "Estimates":
        """The same estimates with further statistics, computed draw by draw from `expressions`.

        They are in the language of formulas, as in ``lead="`share:a` - `share:b`"``, and may use the group's size N.
        Statistics that were drawn apart, such as a mean and a median, are first drawn again together.
        """
        return self._changed(lambda own: derived.derive(own, expressions))

    def _changed(self, change: Callable[[Predicted], Predicted]) -> "Estimates":
        """The warnings of the change become notes."""
        with recording() as notes:
            return estimates_of(change(self._predicted).noting(*notes))

    def write(
        self, path: Path, level: float = 0.95, *, least_n: int | None = None, subtotals: Any = False
    ) -> None:
        """Write the summary at `level`, with any `subtotals`, to a file, whole or not at all.

        `path` ends in .csv, .tsv, .xlsx, .parquet, .dta or .json. The figures of groups with fewer than `least_n`
        sampled units are left empty.
        """
        check_table_path(path, self._predicted.fitted.inputs)
        write_table(withhold(self.summary(level, subtotals=subtotals), least_n)[0], path)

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

        settings = {
            "level": level,
            "largest_cv": largest_cv,
            "labels": labels,
            "unit": unit,
            "least_n": least_n,
        }
        write_report(self._predicted, path, title=title, shapes=shapes, check=check, where=where, **settings)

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
        subtotals: Any = False,
    ) -> None:
        """Write an Excel workbook with a formatted sheet for each statistic, and one of notes.

        `path`, `level`, `title`, `largest_cv`, `labels`, `unit` and `least_n` are as in `report`, and
        `subtotals` as in `summary`. It needs the `io` extra.
        """
        from pysurvdp.results.tables.workbook import write_workbook

        settings = {"largest_cv": largest_cv, "labels": labels, "unit": unit, "least_n": least_n}
        write_workbook(
            aggregation.all_levels(self._predicted, subtotals), path, level=level, title=title, **settings
        )

    def __repr__(self) -> str:
        return estimates_text(self._predicted)

    def _repr_html_(self) -> str:
        return estimates_html(self._predicted)


def estimates_of(predicted: Predicted) -> Estimates:
    fields = {field.name: getattr(predicted, field.name) for field in dataclasses.fields(predicted)}
    return Estimates(fit=fields.pop("fitted"), **fields)


def _with_columns(table: pd.DataFrame, columns: dict[str, Floats]) -> pd.DataFrame:
    """A column of ours gives way to a grouping column of the same name: `rank` becomes `posterior_rank`."""
    for name, values in columns.items():
        while name in table.columns:
            name = f"posterior_{name}"
        table = table.assign(**{name: values})
    return table
