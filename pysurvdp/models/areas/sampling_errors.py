"""Direct estimates on the model's scale, and the law of their errors."""

import copy
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.inputs.direct_estimates import DirectEstimates
from pysurvdp.models.areas.hyperparameters import Hyperparameters, Values, half_normal, normal
from pysurvdp.models.areas.scales import SCALES

_LEAST_VARIANCE = 1e-12
"""Of a standardised estimate. The factorisation would lose all its digits below that."""
_MOST_DF = 1e7


@dataclass(frozen=True)
class Observations:
    """The rows that have an estimate, transformed, less `centre` and over `unit`."""

    rows: Ints
    values: Floats
    unit_variances: Floats
    """See `Scale`. Those that the data do not give are smoothed."""
    inflation: Floats
    centre: float
    unit: float

    def precisions(self, unit_variances: Floats) -> Floats:
        return 1 / np.maximum(unit_variances * self.inflation, _LEAST_VARIANCE)


def observations(data: DirectEstimates) -> Observations:
    scale, rows = SCALES[data.transform], np.flatnonzero(~np.isnan(data.estimates))
    estimates, stated = data.estimates[rows], ~np.isnan(data.sds[rows])
    variances = data.sds[rows] ** 2 / scale.spread(estimates)
    sizes = _sample_sizes(data, rows)
    if not stated.any():
        variances = 1 / data.sampled[rows]
    elif sizes is None:
        variances[~stated] = np.quantile(variances[stated], 0.9)
    else:
        variances[~stated] = np.mean((variances * sizes)[stated]) / sizes[~stated]
    if data.transform == "logit":
        # A rate of 0 or 1 gets half an answer of each kind.
        corrected = (estimates + variances / 2) / (1 + variances)
        estimates = np.where(scale.spread(estimates) == 0, corrected, estimates)
    values, inflation = scale.forward(estimates), scale.inflation(estimates)
    centre, unit = np.median(values), np.sqrt(values.var() + np.median(variances * inflation))
    return Observations(rows, (values - centre) / unit, variances, inflation / unit**2, centre, unit)


def _sample_sizes(data: DirectEstimates, rows: Ints) -> Floats | None:
    """What the variances fall with: n, or df + 1, or the geometric mean of the two."""
    known = [sizes for sizes in (data.sampled[rows], data.df[rows] + 1) if np.isfinite(sizes).all()]
    return np.exp(np.log(known).mean(axis=0)) if known else None


class EstimatedVariances:
    """Standard errors that are themselves estimates, pooled through a variance function.

    A row has the stated unit variance s² on d degrees of freedom (0 if none is stated), the true one v, the
    sample size n, and an error e whose variance is v:

        d s²/v ~ χ²(d),   1/v ~ Gamma(a, rate a g),   log g = `variance_level` + `variance_slope` × centred log n

    where a = 1/`variance_cv`². A sweep draws the hyperparameters with v integrated out, and then
    1/v ~ Gamma(a + (d + 1)/2, rate a g + (d s² + e²)/2). Given n alone, d = 1 + `df_share` × (n − 2), since
    clusters and heavy tails leave fewer than n − 1.
    """

    def __init__(self, data: DirectEstimates, observed: Observations) -> None:
        rows, self._observed = observed.rows, observed
        stated, sizes = ~np.isnan(data.sds[rows]), _sample_sizes(data, rows)
        self._log_sizes = np.zeros(len(rows)) if sizes is None else np.log(sizes) - np.log(sizes).mean()
        level = np.log(np.median((observed.unit_variances * np.exp(self._log_sizes))[stated]))
        priors = {"variance_level": normal(level, 1.5), "variance_cv": half_normal(1.0)}
        if np.ptp(self._log_sizes) > 0:
            priors["variance_slope"] = normal(-1.0, 0.3)
        if np.isnan(df := data.df[rows]).all():
            df = np.maximum(data.sampled[rows] - 1, 1)
            priors["df_share"] = lambda level: 30.0 ** -(level**2)
        self._distinct_df, self._df_index, self._df_counts = np.unique(
            np.where(stated, np.minimum(df, _MOST_DF), 0.0), return_inverse=True, return_counts=True
        )
        self._log_stated = np.bincount(self._df_index, np.log(observed.unit_variances))
        self.hyperparameters = Hyperparameters(priors)

    def dispersed(self, rng: Generator) -> Self:
        other = copy.copy(self)
        other.hyperparameters = self.hyperparameters.dispersed(rng)
        return other

    def draw(self, errors: Floats, rng: Generator) -> Floats:
        """The rows' precisions, given their errors on the model's scale."""
        from scipy.special import gammaln

        squares, stated = errors**2 / (2 * self._observed.inflation), self._observed.unit_variances
        some, shapes, rates = self._distinct_df > 0, squares, squares

        def log_likelihood(at: Values) -> float:
            nonlocal shapes, rates
            a, half = 1 / (at["variance_cv"] ** 2 + 1e-4), self._distinct_df / 2
            total = len(errors) * (a * (np.log(a) + at["variance_level"]) - gammaln(a))
            if "df_share" in at:
                half = some * (0.5 + at["df_share"] * (half - 0.5))
                own = half[some] * np.log(half[some]) - gammaln(half[some])
                total += self._df_counts[some] @ own + half @ self._log_stated
            row_half = half[self._df_index]
            pooled = a * np.exp(at["variance_level"] + at.get("variance_slope", 0.0) * self._log_sizes)
            shapes, rates = row_half + (a + 0.5), pooled + row_half * stated + squares
            return total + self._df_counts @ gammaln(half + (a + 0.5)) - shapes @ np.log(rates)

        self.hyperparameters.step(log_likelihood, rng, changed=True)
        return self._observed.precisions(rates / rng.standard_gamma(shapes))
