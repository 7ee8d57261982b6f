"""A shifted gamma with the first three moments of the sum of an urn's units.

M units from an urn of total mass A, whose mean measure has variance v and third central moment t, sum to
a variance of vM(A + M)/(A + 1) and a third central moment of tM(A + M)(A + 2M)/((A + 1)(A + 2)).
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pysurvdp.kernels.jit import hot

_NEGLIGIBLE, _MODERATE_KURTOSIS = 0.02, 200.0
"""Judgements. That share of a sum's variance is 1% of its sd."""


class Moments(NamedTuple):
    mean: float
    sd: float
    skewness: float
    kurtosis: float
    """3 for a normal."""


@hot
def negligible_units(units: float, alpha: float, fresh: Moments) -> float:
    """The units that hold a negligible share of the sum's variance, where the baseline's tails are moderate."""
    if not fresh.kurtosis < _MODERATE_KURTOSIS:
        return 0.0
    if alpha > 1e6 * units:
        return _NEGLIGIBLE * units
    return math.sqrt(0.25 * alpha * alpha + _NEGLIGIBLE * units * (alpha + units)) - 0.5 * alpha


@hot
def sum_shape(moments: Moments, units: int, mass: float) -> tuple[float, float]:
    """The sum's variance in units of one value's, and its skewness."""
    pair, triple = 1.0 / (mass + 1.0), 1.0 / (mass + 2.0)
    variance = units * (1.0 + (units - 1.0) * pair)
    return variance, moments.skewness * (1.0 + 2.0 * (units - 1.0) * triple) / math.sqrt(variance)


@hot
def draw_matched(moments: Moments, units: int, mass: float, rng: Generator) -> float:
    variance, skewness = sum_shape(moments, units, mass)
    if abs(skewness) < 1e-4:
        z = rng.standard_normal()
    else:
        shape = 4.0 / (skewness * skewness)
        z = 0.5 * skewness * (rng.standard_gamma(shape) - shape)
    return units * moments.mean + math.sqrt(variance) * moments.sd * z
