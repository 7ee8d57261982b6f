"""Moments of T(μ + σε), for a standard normal ε and a table T of knots joined by straight lines."""

import math

import numpy as np

from pysurvdp.arrays import Floats
from pysurvdp.kernels.jit import hot, kernel

NORMAL_REACH = 6.5
"""In sds. A normal has under 1e-10 of its mass beyond."""
MOST_CELLS = 8192


@kernel
def table_moments(knots: Floats, levels: Floats, location: Floats, scale: Floats, out: Floats) -> None:
    """Fill out[draw, urn] with the mean, sd, skewness and kurtosis.

    Each draw's powers of T are integrated exactly over the cells of an even grid, which all its urns
    then weigh by their own normal density, with Sheppard's correction.
    """
    powers = np.empty((MOST_CELLS, 4))
    for draw in range(len(out)):
        low, high, step = math.inf, -math.inf, math.inf
        for urn in range(location.shape[1]):
            low = min(low, location[draw, urn] - NORMAL_REACH * scale[draw, urn])
            high = max(high, location[draw, urn] + NORMAL_REACH * scale[draw, urn])
            step = min(step, scale[draw, urn] / 8.0)
        step = max(step, (high - low) / (MOST_CELLS - 1))
        cells = int((high - low) / step) + 1
        origin = levels[draw, levels.shape[1] // 2]
        unit = max(levels[draw, -1] - levels[draw, 0], 1e-300)
        _cell_powers(knots[draw], levels[draw], origin, unit, low, step, powers[:cells])
        for urn in range(location.shape[1]):
            m1, m2, m3, m4 = _weigh(
                powers[:cells], (location[draw, urn] - low) / step, scale[draw, urn] / step
            )
            variance = max(m2 - m1 * m1, 1e-60)
            out[draw, urn, 0], out[draw, urn, 1] = origin + unit * m1, unit * math.sqrt(variance)
            out[draw, urn, 2] = (m3 - m1 * (3.0 * m2 - 2.0 * m1 * m1)) / (variance * math.sqrt(variance))
            fourth = m4 - m1 * (4.0 * m3 - m1 * (6.0 * m2 - 3.0 * m1 * m1))
            out[draw, urn, 3] = fourth / (variance * variance)
            if not variance > 1e-7 * m2:  # too few digits are left to trust the shape
                out[draw, urn, 2], out[draw, urn, 3] = 0.0, math.inf


@hot
def _cell_powers(
    knots: Floats, levels: Floats, origin: float, unit: float, low: float, step: float, powers: Floats
) -> None:
    """Each cell's averages of the first four powers of (T − origin) / unit."""
    right, x = 0, low
    for cell in range(len(powers)):
        end = low + (cell + 1) * step
        p1, p2, p3, p4 = 0.0, 0.0, 0.0, 0.0
        while x < end:
            while right < len(knots) and knots[right] <= x:
                right += 1
            stop = min(end, knots[right]) if right < len(knots) else end
            middle, rise = levels[max(right - 1, 0)], 0.0
            if 0 < right < len(knots):
                slope = (levels[right] - levels[right - 1]) / (knots[right] - knots[right - 1])
                middle, rise = middle + slope * (0.5 * (x + stop) - knots[right - 1]), slope * (stop - x)
            m, v, share = (middle - origin) / unit, (rise / unit) ** 2 / 12.0, (stop - x) / step
            p1, p2 = p1 + share * m, p2 + share * (m * m + v)
            p3 += share * m * (m * m + 3.0 * v)
            p4 += share * (m * m * (m * m + 6.0 * v) + 1.8 * v * v)
            x = stop
        powers[cell, 0], powers[cell, 1], powers[cell, 2], powers[cell, 3] = p1, p2, p3, p4


@hot
def _weigh(powers: Floats, centre: float, sd: float) -> tuple[float, float, float, float]:
    """Normal-weighted averages of the cells, with centre and sd in cells. Each weight follows from the last."""
    variance = max(sd * sd - 1.0 / 12.0, 0.25)
    first = max(int(centre - NORMAL_REACH * sd), 0)
    gap = first + 0.5 - centre
    weight = math.exp(-0.5 * gap * gap / variance)
    ratio, decay = math.exp(-(gap + 0.5) / variance), math.exp(-1.0 / variance)
    total, m1, m2, m3, m4 = 0.0, 0.0, 0.0, 0.0, 0.0
    for cell in range(first, min(int(centre + NORMAL_REACH * sd) + 1, len(powers))):
        total, m1, m2 = total + weight, m1 + weight * powers[cell, 0], m2 + weight * powers[cell, 1]
        m3, m4 = m3 + weight * powers[cell, 2], m4 + weight * powers[cell, 3]
        weight, ratio = weight * ratio, ratio * decay
    return m1 / total, m2 / total, m3 / total, m4 / total
