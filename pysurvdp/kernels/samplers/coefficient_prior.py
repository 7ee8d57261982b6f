"""The prior of the adaptive model's coefficients. It is normal given variances, and a sampler sees only those."""

import math
from typing import NamedTuple

from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.kernels.jit import hot


class CoefficientPrior(NamedTuple):
    scales: Floats
    """Of each coefficient's Cauchy prior: the slopes', then θ's."""
    variances: Floats


@hot
def draw_prior(prior: CoefficientPrior, coefficients: Floats, rng: Generator) -> None:
    """Each variance is InverseGamma(1, (scale² + β²)/2) given its coefficient."""
    for a in range(len(coefficients)):
        prior.variances[a] = 0.5 * (prior.scales[a] ** 2 + coefficients[a] ** 2) / rng.standard_exponential()


@hot
def log_rescaled(prior: CoefficientPrior, slopes: Floats, factor: float) -> float:
    """log p(factor × slopes) − log p(slopes), with the variances integrated out."""
    total = 0.0
    for a in range(len(slopes)):
        square = (slopes[a] / prior.scales[a]) ** 2
        total += math.log((1.0 + square) / (1.0 + factor * factor * square))
    return total
