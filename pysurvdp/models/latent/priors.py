"""The latent model's priors: on the terms' hyperparameters, and on the coefficients, for each likelihood.

A hyperparameter's prior is given by its quantile function. All scales are on the latent scale: there the adaptive
model's scores have the sd 1, as have the threshold model's residuals, and direct estimates have at most that.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from scipy import special

from pysurvdp.arrays import Floats
from pysurvdp.kernels.samplers.coefficient_prior import CoefficientPrior

Quantile = Callable[[float], float]


def normal(centre: float, sd: float) -> Quantile:
    return NormalDist(centre, sd).inv_cdf


def half_normal(scale: float) -> Quantile:
    whole = normal(0.0, scale)
    return lambda level: whole((1 + level) / 2)


def chi(degrees: float, scale: float) -> Quantile:
    """The half-normal's density times x^(degrees − 1)."""
    if degrees == 1:
        return half_normal(scale)
    return lambda level: scale * math.sqrt(2 * special.gammaincinv(degrees / 2, level))


def gamma(shape: float, scale: float) -> Quantile:
    """With a shape above 1 it vanishes at 0, where an sd would make intervals too short."""
    return lambda level: scale * special.gammaincinv(shape, level)


def odds_sd(scale: float) -> Quantile:
    """The density 1/(1 + σ²/scale²)² on σ², under which σ²/(σ² + scale²) is uniform."""
    return lambda level: scale * math.sqrt(level / (1 - level))


def uniform(level: float) -> float:
    return level


def uniform_root(level: float) -> float:
    """A share whose square root is uniform, which favours the simpler model at 0."""
    return level**2


@dataclass(frozen=True)
class TermPriors:
    """The priors of the terms' sds, and the two ways in which the likelihoods' terms differ."""

    areas: tuple[Quantile, ...]
    """For areas and sub-areas. Empty if the likelihood draws the areas' own effects itself."""
    trend: Quantile
    change: Quantile
    group: Quantile
    size_power: float = 0.0
    """An area's own effect has a variance in proportion to its N to minus this power."""
    own_periods: bool = False
    """Whether an independent effect of each area in each period takes a share of the change."""


_GAMMA_SD = gamma(2, 0.25)
ADAPTIVE = TermPriors((odds_sd(2.0), odds_sd(1.0)), half_normal(1), odds_sd(0.5), _GAMMA_SD, own_periods=True)
THRESHOLD = TermPriors((gamma(2.5, 0.25),) * 2, half_normal(1), _GAMMA_SD, _GAMMA_SD, size_power=0.3)
"""A mean of N units has the size power 1 if they are independent, and 0 if all are alike. 0.3 is a judgement."""
_ESTIMATES_SCALE = 2.0
"""Twice the estimates' own sd, so that the prior is all but flat over what is possible."""
ESTIMATES_SD = half_normal(_ESTIMATES_SCALE)


def of_estimates(doubt: float, *, own_effects: bool) -> TermPriors:
    """The estimates' spread tells σ² + v. If the errors' variance v is in doubt, the likelihood is flat near σ = 0,
    where every interval is too short. So the priors of `sigma` and `sigma_change` are multiplied by sd^(2 × `doubt`).
    On d degrees of freedom v's relative mean squared error is at least 2/(d + 2); the doubt is twice that, up to 1.
    """
    guarded = chi(1 + 2 * doubt, _ESTIMATES_SCALE)
    return TermPriors((guarded,) * own_effects, ESTIMATES_SD, guarded, ESTIMATES_SD)


SIZE_SCALE = 0.15
"""The scale of the prior on the slope of log N. A judgement: ten times the size is worth a third of an sd."""
GAP_SD = 1.5
"""The prior sd of the log of a gap between thresholds, which allows gaps from 0.05 to 20."""
THRESHOLD_SD = 2.5
"""Of θ; and of a slope times its covariate's sd, or times the gap between its values if it has only two. This is the
customary weakly informative scale of a binary regression."""


def adaptive_coefficients(count: int) -> CoefficientPrior:
    """Standard Cauchy priors on standardised covariates' slopes, and on θ."""
    return CoefficientPrior(np.ones(count), np.ones(count))


def threshold_coefficients(covariates: Floats, *, with_size: bool) -> Floats:
    """The sds of the normal priors on these covariates' slopes, on that of log N, and on θ."""
    spreads = [np.ptp(x) if np.isin(x, [x.min(), x.max()]).all() else 1.0 for x in covariates.T]
    return np.array([*(THRESHOLD_SD / np.array(spreads)), *[1.0] * with_size, THRESHOLD_SD])
