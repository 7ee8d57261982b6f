"""`fit_areas`: models of direct estimates, and what follows from them."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_sums
from pysurvdp.errors import SurveyError, listing, recording, warn
from pysurvdp.files.file import Codes
from pysurvdp.files.headers import named_columns, spelled
from pysurvdp.inputs.arguments import (
    Columns,
    Sampling,
    Seed,
    check_choice,
    check_columns,
    check_sampling,
    check_seed,
    stream,
)
from pysurvdp.inputs.direct_estimates import DirectEstimates, read_direct_estimates
from pysurvdp.inputs.labels.matching import code_labels, label_names
from pysurvdp.inputs.responses.answers import Allowed
from pysurvdp.limits import check_draws
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.prediction.statistics import definition_named, parse_statistics
from pysurvdp.results.estimates.aggregation import weighted_sums
from pysurvdp.results.estimates.estimates import Estimates
from pysurvdp.results.estimates.predicted import check_group_columns, estimate_rows
from pysurvdp.results.fits.area_wording import describe_areas
from pysurvdp.results.fits.fit import Fit
from pysurvdp.results.fits.fitted import Axes, Description, Fitted
from pysurvdp.results.fits.inspection import covariate_table, row_residuals
from pysurvdp.results.storage.schema import DIRECT_ESTIMATES, State

MODELS = ("normal", "t", "dpm")
_OF_THE_SAMPLER = ("model", "draws", "chains", "rng", "progress")


def fit_areas(
    formula: str,
    data: Any,
    *,
    area: Columns,
    sd: str | None = None,
    size: str | None = None,
    n: str | float | None = None,
    df: str | float | None = None,
    transform: str | None = None,
    model: str | None = None,
    neighbours: Any = None,
    time: str | None = None,
    draws: int = 4000,
    chains: int = 4,
    rng: Seed = None,
    progress: bool | None = None,
    missing: Codes = None,
    guess: bool = True,
    partial: bool = False,
    margin: str | None = None,
    margin_level: float = 0.95,
    limits: Columns = None,
    exact: bool = False,
) -> Fit:
    """Fit an area-level model to direct estimates and their standard errors.

    Parameters
    ----------
    formula
        The column of estimates, or "estimate ~ x1 + x2" with covariates of the areas. "estimate ~ ." takes every other
        column.
    data
        A table or file with one row for each area, or each area and period, such as `direct` returns. A row
        without an estimate is predicted.
    area
        The column of the areas' labels, or several that name an area together.
    sd
        The column of standard errors, on the estimates' own scale. One that is zero or missing is smoothed.
    margin, limits
        In place of `sd`: the column of margins of error; or those of the lower and the upper confidence limits, or
        one column that holds both, as in "(10.5, 13.4)".
    margin_level
        The confidence level of `margin` or `limits`. The American Community Survey's is 0.9.
    exact
        Whether a row whose error is 0, or the Census Bureau's mark for that, is known exactly. Its draws are then
        its own figure.
    size
        The column of population sizes, which totals and groups of areas need.
    n, df
        Each estimate's sample size, and its standard error's degrees of freedom: columns or numbers. With either,
        the standard errors are treated as estimates; with neither, as known.
    transform
        "log" for positive estimates; "logit" or "arcsine" for rates. Results are on the original scale.
    model
        The law of the areas' effects: "normal" (Fay-Herriot, the default), "t" or "dpm".
    neighbours
        A table of pairs, a dict, a labelled square matrix, a GAL file, a libpysal graph, or shapes.
    partial
        Whether the neighbours are meant to cover more areas than the data, as a national list does.
    time
        The column of periods: numbers, dates, labels such as "2019Q1", or an ordered categorical.
    draws, chains, rng, progress, missing, guess
        As in `fit`.
    """
    reading = {name: value for name, value in locals().items() if name not in _OF_THE_SAMPLER}
    sampling, seed = check_sampling(draws, chains, progress), check_seed(rng)
    model = "normal" if model is None else check_choice(model, MODELS, "model")
    with recording() as notes:
        given = read_direct_estimates(**reading)
        check_group_columns(given.keys)
        fitted = FittedAreas.sample(given, model, sampling, seed)
        fitted.check_convergence()
    fitted.remember(notes, data, neighbours)
    return Fit(fitted)


class FittedAreas(Fitted):
    kind = "areas"
    public = ("area", "areas", "response", "time")

    def __init__(
        self,
        data: DirectEstimates,
        model: str,
        posterior: dict[str, Floats],
        seed: int,
        notes: Sequence[str] = (),
    ) -> None:
        super().__init__(model, posterior, seed, notes)
        self.data, self.area, self.time = data, data.area, data.time
        self.direct_estimates = data
        self.response = self.subject = data.response

    @classmethod
    def sample(cls, data: DirectEstimates, model: str, sampling: Sampling, seed: int) -> Self:
        """Fit checked estimates, with no check of convergence."""
        from pysurvdp.models.latent.areas.sampler import sample_areas

        return cls(data, model, sample_areas(data, model, sampling, stream(seed, "fit")), seed)

    @property
    def areas(self) -> pd.DataFrame:
        """The rows in the order of `posterior["mu"]`, with their `n` and `N`."""
        return self.data.table[self.data.keys].assign(n=_whole(self.data.sampled), N=_whole(self.data.sizes))

    def predict(self, statistics: Columns = None, *, by: Columns = None, rng: Seed = None) -> Estimates:
        """Posterior draws of each row's true value, or of each group's.

        Parameters
        ----------
        statistics
            By default, what the direct estimates are of. With `size`, means also give "total", and totals "mean".
        by
            Columns of the data; [] is all areas together. Means and rates are weighted by `size`, and totals are
            added. Periods are always kept apart.
        rng
            Not needed, since the draws are the fit's own.
        """
        asked = check_columns(statistics, "statistics")
        if by is None and statistics is not None and self._are_columns(asked):
            by, asked = asked, ()
        names = self._check_statistics(asked)
        labels, group = self._group(by)
        data, count = self.data, len(labels)
        rows = self.posterior["mu"].reshape(-1, len(group))
        if names == [data.statistic] and np.array_equal(group, np.arange(len(group))):
            draws = rows  # Shared with the fit, which halves the memory of a large job.
        else:
            check_draws(len(rows), count * len(names), "estimates")
            draws = weighted_sums(rows, group, [self._shares(name, group, count) for name in names], count)
        sampled, sizes = (_whole(group_sums(group, column, count)) for column in (data.sampled, data.sizes))
        if np.isnan(data.sampled).all():
            sampled = np.where(np.bincount(group, data.observed) > 0, np.nan, 0)
        with recording() as notes:
            if (empty := np.isnan(draws[0].reshape(count, -1)).any(axis=1)).any():
                warn(f"The size of {listing(label_names(labels[empty]), 5)} is 0, so the mean is left empty.")
        return Estimates(estimate_rows(labels, names, sampled, sizes), draws, self, notes=notes)

    def _are_columns(self, names: Sequence[str]) -> bool:
        """Whether the first argument of `predict` is meant as `by`."""
        columns = self.data.table.columns
        return all(spelled(name, columns) in columns and name not in self._statistics for name in names)

    @property
    def _statistics(self) -> dict[str, str]:
        """The names that `predict` takes, and what each stands for. A share is a mean."""
        own = self.data.statistic
        if self._is_total:
            return {own: own, "total": own, "mean": "mean"}
        return {own: own, "mean": own, "total": "total"} if self._adds_up else {own: own}

    @property
    def _is_total(self) -> bool:
        definition = definition_named(self.data.statistic.lower())
        return definition is not None and definition.extensive

    @property
    def _adds_up(self) -> bool:
        """Whether a group's figure follows from its areas' figures, as a percentile does not."""
        return self.estimand(self.data.statistic).linear

    def _check_statistics(self, names: Sequence[str]) -> list[str]:
        known = self._statistics
        found = [known.get(name) or known.get(name.strip().lower()) for name in names]
        if unknown := [name for name, match in zip(names, found, strict=True) if match is None]:
            raise SurveyError(
                f"A model of direct estimates cannot give {listing(unknown)}. This one gives "
                f"{listing(dict.fromkeys(known.values()))}. Fit direct estimates of what you need, or fit the "
                "sample itself with fit."
            )
        return list(dict.fromkeys(filter(None, found))) or [self.data.statistic]

    def _group(self, by: Columns) -> tuple[pd.DataFrame, Ints]:
        """The groups' labels, with the period last and in order of time, and each row's group."""
        data, table = self.data, self.data.table
        asked = data.area if by is None else check_columns(by, "by")
        columns = named_columns(table.columns, asked, "to group by", "table")
        columns = [column for column in dict.fromkeys(columns) if column != data.time]
        labels, codes = code_labels(table, columns, role="data", quiet=by is None)
        first, group = distinct_rows(codes, data.row_period)
        labels = labels.iloc[codes[first]].reset_index(drop=True)
        if data.time is not None:
            periods, period = code_labels(table, [data.time], role="data", quiet=True)
            labels[data.time] = periods[data.time].iloc[period[first]].reset_index(drop=True)
        return labels, group

    def _shares(self, name: str, group: Ints, count: int) -> Floats:
        """What each row's value is multiplied by in its group's."""
        data, merged = self.data, count < len(group)
        if merged and not self._adds_up:
            raise SurveyError(f"The {data.statistic!r} of a group does not follow from those of its areas.")
        if name == data.statistic and (self._is_total or not merged):
            return np.ones(len(group))
        if np.isnan(data.sizes).any():
            what = "Groups of areas need" if name == data.statistic else f"The {name} needs"
            raise SurveyError(f"{what} each area's population size. Name its column in size (--size).")
        if name == "total":
            return data.sizes
        sizes = group_sums(group, data.sizes, count)[group]
        return (1.0 if self._is_total else data.sizes) / np.where(sizes > 0, sizes, np.nan)

    def given_estimates(self, name: str, by: Sequence[str]) -> Floats:
        data = self.data
        labels, group = self._group(by)
        shares = self._shares(name, group, len(labels))
        parts = data.sampled, shares * data.estimates, (shares * data.sds) ** 2
        n, estimate, variance = (group_sums(group, part, len(labels)) for part in parts)
        return np.array([n, estimate, np.sqrt(variance)])

    def estimand(self, name: str, event: Allowed | None = None) -> Estimand:
        try:
            statistic = parse_statistics(name, quiet=True)[0]
        except SurveyError:
            statistic = None
        is_rate = self.data.transform in ("logit", "arcsine") and name == self.data.statistic
        title = self.response if name == "mean" and not self._is_total else f"{self.response} ({name})"
        return Estimand(name, title, is_rate or bool(statistic and statistic.definition.share), statistic)

    def covariates(self) -> pd.DataFrame:
        from pysurvdp.models.latent.areas.sampling_errors import observations
        from pysurvdp.models.latent.index.between import estimates_index

        data = self.data
        if data.columns:  # The fit's own index, from the same seed.
            explained = estimates_index(data, stream(self.seed, "fit"))[1]
        else:
            seen = observations(data)
            x = data.covariates[seen.rows] - data.covariates[seen.rows].mean(axis=0)
            slopes = self.posterior["beta"].mean(axis=(0, 1))[1:] / seen.unit
            explained = slopes * (x.T @ (x @ slopes)) / len(x) / seen.values.var()
        return covariate_table(data.agreement, data.sources, explained, data.left_out)

    def residuals(self) -> pd.DataFrame:
        return row_residuals(self.data, self.posterior)

    def axes(self) -> Mapping[str, Axes]:
        rows = label_names(self.data.table[self.data.keys])
        names = ["Intercept", *self.data.coefficients][: self.posterior["beta"].shape[2]]
        return {"mu": {"area": rows}, "beta": {"coefficient": names}}

    def hyperparameters(self) -> Sequence[str]:
        return [name for name in self.posterior if name != "mu"]

    def describe(self) -> Description:
        return describe_areas(self.data, self.model, *self.posterior["mu"].shape[:2])

    def state(self) -> State:
        state = State({"model": self.model, "seed": self.seed, "notes": list(self.notes)})
        state.put(self.data, DIRECT_ESTIMATES)
        state.put_arrays(self.posterior, "posterior/")
        return state

    @classmethod
    def from_state(cls, state: State) -> Self:
        data, settings = DirectEstimates(**state.get(DIRECT_ESTIMATES)), state.settings
        return cls(
            data, settings["model"], state.get_arrays("posterior/"), settings["seed"], settings["notes"]
        )


def _whole(counts: Floats) -> Any:
    """Counts as integers, if they all are."""
    exact = (np.abs(counts) < 2**53).all() and not (counts % 1).any()
    return counts.astype(np.int64) if exact else counts
