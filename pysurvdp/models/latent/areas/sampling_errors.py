"""Direct estimates on the model's scale, and the law of their errors."""

import copy
import math
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy.special import gammaln

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.inputs.direct_estimates import DirectEstimates
from pysurvdp.models.latent.areas.few_answers import ENOUGH_ANSWERS, logit_approximations
from pysurvdp.models.latent.areas.hyperparameters import Hyperparameters, Values
from pysurvdp.models.latent.areas.scales import SCALES
from pysurvdp.models.latent.priors import half_normal, normal

_LEAST_VARIANCE = 1e-12
"""Of a standardised estimate. The factorisation would lose all its digits below that."""
_MOST_DF = 1e7
"""As good as infinite."""
_LARGEST_CLUSTER, _AMPLE_SAMPLE = 30, 150
"""`df_share` is at least 1/30. That floor rises with the smallest sample, to 1 at 150, where df hardly matter."""


@dataclass(frozen=True)
class ScaledEstimates:
    """The rows that have an estimate, transformed, less `centre` and over `unit`."""

    rows: Ints
    values: Floats
    unit_variances: Floats
    """See `Scale`. Those that the data do not give are smoothed."""
    inflation: Floats
    centre: float
    unit: float
    exact: Bools
    """The rows that are held exact, but for rates of 0 and 1 under the logit, which has no place for them."""

    def precisions(self, unit_variances: Floats) -> Floats:
        return 1 / np.maximum(unit_variances * self.inflation * ~self.exact, _LEAST_VARIANCE)

    def with_errors(self) -> Self:
        """Without the exact rows, which say nothing of the others' errors."""
        names = ("rows", "values", "unit_variances", "inflation", "exact")
        return replace(self, **{name: getattr(self, name)[~self.exact] for name in names})


def observations(data: DirectEstimates) -> ScaledEstimates:
    scale, rows = SCALES[data.transform], np.flatnonzero(~np.isnan(data.estimates))
    estimates, stated = data.estimates[rows], data.sds[rows] > 0
    variances = np.where(stated, data.sds[rows], np.nan) ** 2 / scale.spread(estimates)
    sizes = sample_sizes(data, rows)
    if not stated.any():
        variances = 1 / data.sampled[rows]
    elif sizes is None:
        variances[~stated] = np.quantile(variances[stated], 0.9)
    else:
        variances[~stated] = np.mean((variances * sizes)[stated]) / sizes[~stated]
    if (
        data.transform == "logit"
        and (np.minimum(estimates, 1 - estimates) < ENOUGH_ANSWERS * variances).any()
    ):
        values, approximate = logit_approximations(estimates, 1 / variances, data.covariates[rows])
        inflation = approximate / variances
    else:
        values, inflation = scale.forward(estimates), scale.inflation(estimates)
    exact = (data.sds[rows] == 0) & ((data.transform != "logit") | (scale.spread(estimates) > 0))
    values[exact] = scale.forward(estimates[exact])
    centre, unit = np.median(values), np.sqrt(values.var() + np.median(variances * inflation))
    return ScaledEstimates(
        rows, (values - centre) / unit, variances, inflation / unit**2, centre, unit, exact
    )


def sample_sizes(data: DirectEstimates, rows: Ints) -> Floats | None:
    """What the variances fall with: n, or df + 1, or the geometric mean of the two."""
    known = [sizes for sizes in (data.sampled[rows], data.df[rows] + 1) if np.isfinite(sizes).all()]
    return np.exp(np.log(known).mean(axis=0)) if known else None


class EstimatedVariances:
    """Standard errors that are themselves estimates, pooled through a variance function.

    A row has the stated unit variance s² on d degrees of freedom (0 if none is stated), the true one v, the
    sample size n, and an error e whose variance is v:

        (d + b) s²/v ~ χ²(d),   1/v ~ Gamma(a, rate a g),   log g = `variance_level` + `variance_slope` × centred log n

    Here a = 1/`variance_cv`², and b = `variance_bias` allows for linearised variances from few clusters, which are
    too small. Given n alone, d = 1 + `df_share` × (n − 2), since clusters and heavy tails leave fewer than n − 1.

    A sweep draws the hyperparameters with v integrated out, and then
    1/v ~ Gamma(a + (d + 1)/2, rate a g + ((d + b) s² + e²)/2).
    """

    def __init__(self, data: DirectEstimates, observed: ScaledEstimates) -> None:
        rows, self._observed = observed.rows, observed
        stated, sizes = data.sds[rows] > 0, sample_sizes(data, rows)
        self._log_sizes = np.zeros(len(rows)) if sizes is None else np.log(sizes) - np.log(sizes).mean()
        level = np.log(np.median((observed.unit_variances * np.exp(self._log_sizes))[stated]))
        priors = {
            "variance_level": normal(level, 1.5),
            "variance_cv": half_normal(1.0),
            "variance_bias": half_normal(1.5),
        }
        if np.ptp(self._log_sizes) > 0:
            priors["variance_slope"] = normal(-1.0, 0.3)
        df, least = data.df[rows], 1.0
        if np.isnan(df).all():
            df = np.maximum(data.sampled[rows] - 1, 1)
            least = float(np.clip((df[stated].min() / _AMPLE_SAMPLE) ** 2, 1 / _LARGEST_CLUSTER, 1))
        if least < 1:
            priors["df_share"] = lambda quantile: least ** (quantile**2)
        df = np.where(stated, np.clip(df, 1, _MOST_DF), 0.0)
        self.doubt = min(1.0, float(np.mean(4 / (stated * (1 + least * (df - 1)) + 2))))
        """From 0 if the variances are as good as known, to 1 if they may rest on 2 degrees of freedom or fewer."""
        self._distinct_df, self._df_index, self._df_counts = np.unique(
            df, return_inverse=True, return_counts=True
        )
        self._log_stated = np.bincount(self._df_index, np.log(observed.unit_variances))
        self.hyperparameters = Hyperparameters(priors)

    def dispersed(self, rng: Generator) -> Self:
        other = copy.copy(self)
        other.hyperparameters = self.hyperparameters.dispersed(rng)
        return other

    def draw(self, errors: Floats, rng: Generator) -> Floats:
        """The rows' precisions, given their errors on the model's scale."""
        squares, found = errors**2, list[Floats]()

        def log_likelihood(at: Values) -> float:
            height, found[:] = self._given(at, squares)
            return height

        self.hyperparameters.move(log_likelihood, rng, changed=True)
        return self._observed.precisions(found[1] / rng.standard_gamma(found[0]))

    def expected(self, at: Values, squares: Floats) -> Floats:
        """The rows' mean unit variances, given the hyperparameters and their squared errors."""
        shapes, rates = self._given(at, squares)[1]
        return rates / np.maximum(shapes - 1, 0.5)

    def _given(self, at: Values, squares: Floats) -> tuple[float, list[Floats]]:
        """The hyperparameters' log likelihood, and the shapes and rates of the rows' 1/v."""
        some, index, counts = self._distinct_df > 0, self._df_index, self._df_counts
        a = 1 / (at["variance_cv"] ** 2 + 1e-4)
        half = (1 + at.get("df_share", 1.0) * (self._distinct_df - 1)) / 2
        scaled, shape = half + at["variance_bias"] / 2, some * half + (a + 0.5)
        own = some * (half * (counts * np.log(scaled) + self._log_stated) - counts * gammaln(half + ~some))
        pooled = a * np.exp(at["variance_level"] + at.get("variance_slope", 0.0) * self._log_sizes)
        rates = (
            pooled
            + (some * scaled)[index] * self._observed.unit_variances
            + squares / (2 * self._observed.inflation)
        )
        total = len(squares) * (a * (math.log(a) + at["variance_level"]) - math.lgamma(a))
        return total + own.sum() + counts @ gammaln(shape) - shape[index] @ np.log(rates), [
            shape[index],
            rates,
        ]
