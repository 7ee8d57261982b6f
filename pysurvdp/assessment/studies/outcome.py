"""The outcome of a study, and its summary."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.arguments import Columns, check_columns

_KEYS = ("model", "grouping", "group", "statistic", "n", "N", "replicate")
_AVERAGED = (
    "error",
    "absolute_error",
    "squared_error",
    "posterior_rmse",
    "covered",
    "width",
    "interval_score",
)


def score_rows(rows: pd.DataFrame, level: float) -> pd.DataFrame:
    """Add each interval's `covered` and `interval_score` (Gneiting and Raftery 2007); NaN where undefined."""
    miss = np.maximum(np.maximum(rows["lower"] - rows["truth"], rows["truth"] - rows["upper"]), 0)
    # A sum taken in another order, as for a fully sampled area, may differ in its last digits.
    rounding = 1e-12 * rows["truth"].abs().groupby(rows["statistic"], observed=True).transform("max")
    miss = miss.mask(miss <= rounding, 0.0)
    return rows.assign(
        covered=(miss == 0).astype(float).where(miss.notna()),
        interval_score=rows["upper"] - rows["lower"] + 2 / (1 - level) * miss,
    )


@dataclass(frozen=True, repr=False, eq=False)
class Study:
    """What `study` returns."""

    rows: pd.DataFrame
    """One row per replicate, model, group and statistic: the `truth`, the estimate and its interval."""
    refusals: pd.DataFrame
    """The `reason` for each `replicate` that a `model` refused."""
    warnings: pd.DataFrame
    """Each `message` that a `model` gave in a `replicate`."""
    level: float
    seed: int
    """The whole number that repeats this study when passed as `rng`."""

    def summary(self, by: Columns = None) -> pd.DataFrame:
        """Each model's errors and intervals, averaged over the rows that share the columns `by`.

        The default is by grouping (if there are several), statistic and sample size; [] pools all of a model's
        rows. Standard errors take replicates as the units, since the intervals of one replicate are dependent.
        """
        if by is None:
            by = ["grouping"] * (self.rows["grouping"].nunique() > 1) + ["statistic", "n"]
        keys = list(dict.fromkeys(["model", *check_columns(by, "by")]))
        if unknown := [key for key in keys if key not in _KEYS]:
            raise SurveyError(
                f"A study cannot be summarised by {listing(unknown)}. Choose from {listing(_KEYS)}."
            )
        rows = self.rows[self.rows["covered"].notna()]
        error = rows["estimate"] - rows["truth"]
        rows = rows.assign(
            error=error,
            absolute_error=error.abs(),
            squared_error=error**2,
            posterior_rmse=np.hypot(error, rows["sd"]),
            width=rows["upper"] - rows["lower"],
            intervals=1,
        )
        samples = rows.groupby(list(dict.fromkeys([*keys, "replicate"])), observed=True)
        sums = samples[[*_AVERAGED, "intervals"]].sum()
        cells = sums.groupby(keys, observed=True)
        totals, replicates, beside = cells.sum(), cells.size(), cells.transform("sum")
        means = totals.div(totals["intervals"], axis=0)
        residuals = sums - beside.mul(sums["intervals"] / beside["intervals"], axis=0)
        squares = (residuals**2).groupby(keys, observed=True).sum()
        factor = (replicates / (replicates - 1)).where(replicates > 1) / totals["intervals"] ** 2
        table = pd.DataFrame(
            {
                "replicates": replicates,
                "intervals": totals["intervals"],
                "bias": means["error"],
                "absolute_error": means["absolute_error"],
                "rmse": np.sqrt(means["squared_error"]),
                "posterior_rmse": means["posterior_rmse"],
                "coverage": means["covered"],
                "coverage_se": np.sqrt(squares["covered"] * factor),
                "width": means["width"],
                "interval_score": means["interval_score"],
                "interval_score_se": np.sqrt(squares["interval_score"] * factor),
            }
        ).reset_index()
        return self._with_refusals(table, len(keys))

    def _with_refusals(self, table: pd.DataFrame, keys: int) -> pd.DataFrame:
        """Count each model's refusals, and give a model without any interval a row of its own."""
        models = self.rows["model"].cat.categories
        if len(absent := models.difference(table["model"], sort=False)):
            empty = pd.DataFrame({"model": pd.Categorical(absent, models), "replicates": 0, "intervals": 0})
            table = pd.concat([table, empty], ignore_index=True)
        refused = self.refusals["model"].value_counts().reindex(table["model"], fill_value=0)
        table.insert(keys + 1, "refused", refused.to_numpy())
        return table.astype(dict.fromkeys(table.select_dtypes("category"), "str"))

    def __repr__(self) -> str:
        by = ["grouping"] * (self.rows["grouping"].nunique() > 1) + ["statistic"]
        table = self.summary(by).drop(columns=["intervals", "absolute_error", "interval_score_se"])
        text = table.to_string(index=False, float_format="{:.4g}".format)
        return f"A study of {100 * self.level:g}% intervals (seed {self.seed})\n{text}"
