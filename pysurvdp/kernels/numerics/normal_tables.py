"""Φ and log Φ from tables of cubics, for loops over cells: within 10⁻⁹ of the functions, and much faster."""

import numpy as np
from scipy import special

from pysurvdp.arrays import Floats
from pysurvdp.kernels.jit import hottest
from pysurvdp.kernels.numerics.special import log_normal_cdf, normal_cdf

_END, _PER_UNIT = 8.0, 48.0
_POINTS = np.arange(-_END * _PER_UNIT, _END * _PER_UNIT + 2) / _PER_UNIT
_DENSITY = np.exp(-(_POINTS**2) / 2) / np.sqrt(2 * np.pi)


def _cubics(values: Floats, slopes: Floats) -> Floats:
    """The coefficients of Hermite's cubic between each two points, in the share of the way."""
    rise, left, right = np.diff(values), slopes[:-1] / _PER_UNIT, slopes[1:] / _PER_UNIT
    return np.column_stack([values[:-1], left, 3 * rise - 2 * left - right, left + right - 2 * rise])


_CDF = _cubics(special.ndtr(_POINTS), _DENSITY)
_LOG_CDF = _cubics(special.log_ndtr(_POINTS), _DENSITY / special.ndtr(_POINTS))


@hottest
def tabled_cdf(x: float) -> float:
    if not abs(x) < _END:
        return normal_cdf(x)
    place = (x + _END) * _PER_UNIT
    at = np.uint32(place)
    t = place - at
    return _CDF[at, 0] + t * (_CDF[at, 1] + t * (_CDF[at, 2] + t * _CDF[at, 3]))


@hottest
def tabled_log_cdf(x: float) -> tuple[float, float]:
    """log Φ(x) and its derivative."""
    if x >= _END:
        return 0.0, 0.0
    if not x > -_END:
        return log_normal_cdf(x), -x - 1.0 / (x + 2.0 / (x + 3.0 / x))
    place = (x + _END) * _PER_UNIT
    at = np.uint32(place)
    t, b, c, d = place - at, _LOG_CDF[at, 1], _LOG_CDF[at, 2], _LOG_CDF[at, 3]
    return _LOG_CDF[at, 0] + t * (b + t * (c + t * d)), _PER_UNIT * (b + t * (2.0 * c + 3.0 * t * d))
