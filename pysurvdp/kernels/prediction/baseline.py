"""The baseline of an urn: a new value is link(location + scale × error).

The error follows one of five continuous families. The link is the identity, exp, or a table of knots
joined by straight lines; a flat stretch of the table is an atom of the baseline.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, hottest
from pysurvdp.kernels.numerics.ordering import all_first_above, first_above
from pysurvdp.kernels.numerics.special import gamma_cdf, log_normal_cdf, normal_cdf, normal_quantile, owens_t

NORMAL = 0
GAMMA = 1
"""shape = [a]: gamma with shape a and rate 1."""
INVERSE_GAUSSIAN = 2
"""shape = [φ]: inverse Gaussian with mean 1 and variance 1/φ."""
SKEW_NORMAL = 3
"""shape = [λ]: density 2φ(e)Φ(λe)."""
MIXTURE = 4
"""shape = [centres..., weights...]: normals with sd 1."""

IDENTITY = 0
EXP = 1
TABLE = 2


class Baseline(NamedTuple):
    """In `Urns` each array has a row per draw; everywhere else it is one draw's."""

    family: int
    shape: Floats
    link: int
    knots: Floats
    """The table's latent points, ascending."""
    levels: Floats
    """The table's values at its knots, ascending. It is flat beyond its ends."""
    lattice: tuple[float, float, float]
    """(origin, step, divisor): if step > 0, the table's values are rounded to (origin + j × step) / divisor."""


@hot
def error_cdf(baseline: Baseline, e: float) -> float:
    if baseline.family == NORMAL or math.isinf(e):
        return normal_cdf(e)
    shape = baseline.shape
    if baseline.family == SKEW_NORMAL:
        return max(normal_cdf(e) - 2.0 * owens_t(e, shape[0]), 0.0)
    if baseline.family == MIXTURE:
        total, parts = 0.0, shape.size // 2
        for part in range(parts):
            gap = e - shape[part]
            if gap > -9.0:
                total += shape[parts + part] * (normal_cdf(gap) if gap < 9.0 else 1.0)
        return total
    if e <= 0.0:
        return 0.0
    if baseline.family == GAMMA:
        return gamma_cdf(shape[0], e)
    root = math.sqrt(shape[0] / e)
    return normal_cdf(root * (e - 1.0)) + math.exp(2.0 * shape[0] + log_normal_cdf(-root * (e + 1.0)))


@hot
def error_quantile(baseline: Baseline, p: float, low: float, high: float) -> float:
    """The error whose distribution function is p, known to lie between low and high."""
    p = min(max(p, 1e-300), 1.0 - 1.2e-16)
    if baseline.family == NORMAL:
        return normal_quantile(p)
    if baseline.family in (GAMMA, INVERSE_GAUSSIAN):
        low = max(low, 0.0)
    # Step outwards until both ends are finite, then use false position with the Illinois rule.
    under = error_cdf(baseline, low) - p
    over = error_cdf(baseline, high) - p
    reach, last, e = 1.0, 0, 0.0
    for _ in range(300):
        if math.isinf(low) or math.isinf(high):
            e = (
                0.0
                if math.isinf(low) and math.isinf(high)
                else high - reach
                if math.isinf(low)
                else low + reach
            )
            reach = min(2.0 * reach, 1e15)
        else:
            e = low + (high - low) * under / (under - over)
            if not low < e < high:
                e = 0.5 * (low + high)
        miss = error_cdf(baseline, e) - p
        if abs(miss) <= 1e-12 * min(p, 1.0 - p) + 2e-15 * p or not low < e < high:
            break
        if miss < 0.0:
            low, under, over, last = e, miss, over * (0.5 if last < 0 else 1.0), -1
        else:
            high, over, under, last = e, miss, under * (0.5 if last > 0 else 1.0), 1
    return e


@hot
def draw_error(baseline: Baseline, rng: Generator) -> float:
    shape = baseline.shape
    if baseline.family == GAMMA:
        return rng.standard_gamma(shape[0])
    z = rng.standard_normal()
    if baseline.family == NORMAL:
        return z
    if baseline.family == SKEW_NORMAL:
        return (shape[0] * abs(z) + rng.standard_normal()) / math.sqrt(1.0 + shape[0] * shape[0])
    u = rng.random()
    if baseline.family == INVERSE_GAUSSIAN:
        # Michael, Schucany and Haas (1976), from the larger root, which loses no digits.
        half = 0.5 * z * z / shape[0]
        larger = 1.0 + half + math.sqrt(half * (2.0 + half))
        return larger if u * (1.0 + larger) < 1.0 else 1.0 / larger
    part, parts = 0, shape.size // 2
    while part < parts - 1 and u >= shape[parts + part]:
        u -= shape[parts + part]
        part += 1
    return shape[part] + z


@hottest
def apply_link(baseline: Baseline, x: float) -> float:
    if baseline.link == IDENTITY:
        return x
    if baseline.link == EXP:
        return math.exp(x)
    return _look_up(baseline, first_above(baseline.knots, 0, baseline.knots.size, x), x)


@hot
def link_all(baseline: Baseline, values: Floats, places: Ints) -> None:
    """`apply_link` to each value. `places` is scratch, with room for each."""
    table = baseline.link == TABLE
    if table:
        all_first_above(baseline.knots, values, places)
    for at in range(len(values)):
        values[at] = _look_up(baseline, places[at], values[at]) if table else apply_link(baseline, values[at])


@hottest
def _look_up(baseline: Baseline, right: int, x: float) -> float:
    value = _interpolate(baseline.knots, baseline.levels, right, x)
    origin, step, divisor = baseline.lattice
    if step > 0.0:
        value = (origin + np.floor((value * divisor - origin) / step + 0.5) * step) / divisor
        return min(max(value, baseline.levels[0]), baseline.levels[-1])
    return value


@hot
def invert_link(baseline: Baseline, y: float) -> float:
    """The largest latent point whose value is at most y."""
    if baseline.link == IDENTITY:
        return y
    if baseline.link == EXP:
        return math.log(y) if y > 0.0 else -math.inf
    origin, step, divisor = baseline.lattice
    if step > 0.0 and abs(y) < 1e15 * step / divisor:
        nearest = np.floor((y * divisor - origin) / step + 0.5)
        half = -0.5 if (origin + nearest * step) / divisor > y else 0.5
        y = (origin + (nearest + half) * step) / divisor
    if y < baseline.levels[0]:
        return -math.inf
    if y >= baseline.levels[-1]:
        return math.inf
    return _interpolate(
        baseline.levels, baseline.knots, first_above(baseline.levels, 0, baseline.levels.size, y), y
    )


@hottest
def _interpolate(xs: Floats, ys: Floats, right: int, x: float) -> float:
    """`right` is the first knot above x."""
    if right == 0 or right == xs.size:
        return ys[max(right - 1, 0)]
    low, high = np.uint64(right - 1), np.uint64(right)
    return min(ys[low] + (x - xs[low]) / (xs[high] - xs[low]) * (ys[high] - ys[low]), ys[high])
