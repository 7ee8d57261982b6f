"""How many of a group's unsampled units give each answer: a sum of one multinomial for each cell."""

import math

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, kernel
from pysurvdp.kernels.numerics.normal_tables import tabled_cdf
from pysurvdp.kernels.numerics.variates import draw_count

LEAST_VARIANCE = 15.0
"""From this variance on, a matched count is within 0.002 of the exact distribution function."""
_LEAST_CELLS = 4


@kernel
def draw_answer_counts(
    locations: Floats,
    offsets: Floats,
    places: np.ndarray,
    sharpness: Floats,
    thresholds: Floats,
    cell_start: Ints,
    units: Ints,
    approximate: bool,
    out: Floats,
    rng: Generator,
) -> None:
    """Add to out[draw, group, answer]. A unit's answer is at most k with the chance Φ(sharpness × (κₖ − centre)).

    A cell's centre is its urn's location plus an offset, whose columns are the two rows of `places`. `offsets` and
    `sharpness` have a row for each draw, or one for all.
    If `approximate`, a long count of yes or no over several cells is one draw with the sum's first three moments.
    """
    centres, chances, top = np.empty(len(units)), np.empty(len(units)), thresholds.shape[1]
    for draw in range(len(out)):
        sharp = sharpness[min(draw, len(sharpness) - 1)]
        location, offset, lowest = locations[draw], offsets[min(draw, len(offsets) - 1)], thresholds[draw, 0]
        for cell in range(len(units)):
            centres[cell] = location[places[0, cell]] + offset[places[1, cell]]
            chances[cell] = tabled_cdf(sharp[cell] * (lowest - centres[cell]))
        for group in range(len(cell_start) - 1):
            start, stop, counts = cell_start[group], cell_start[group + 1], out[draw, group]
            several = approximate and top == 1 and stop - start >= _LEAST_CELLS
            if several and _add_matched(chances[start:stop], units[start:stop], counts, rng):
                continue
            for cell in range(start, stop):
                left, below, reached = units[cell], 0.0, chances[cell]
                for answer in range(top):
                    if answer:
                        reached = tabled_cdf(sharp[cell] * (thresholds[draw, answer] - centres[cell]))
                    count = draw_count(left, (reached - below) / (1.0 - below), rng)
                    counts[answer] += count
                    left, below = left - count, reached
                    if left == 0:
                        break
                counts[top] += left


@kernel
def draw_choice_counts(
    centres: Floats,
    sharpness: Floats,
    order: Ints,
    cell_start: Ints,
    units: Ints,
    weights: Floats,
    out: Floats,
    rng: Generator,
) -> None:
    """Add weighted counts to out[draw, group, answer]. `centres` are shaped (question, draw, cell).

    A unit that has given no earlier answer gives order[k] with the chance Φ(centre), and else the last. The first
    question's centre is multiplied by its cell's `sharpness`.
    """
    for draw in range(len(out)):
        for group in range(len(cell_start) - 1):
            for cell in range(cell_start[group], cell_start[group + 1]):
                left = units[cell]
                for question in range(len(centres)):
                    if left > 0:
                        chance = tabled_cdf(
                            centres[question, draw, cell] * (1.0 if question else sharpness[cell])
                        )
                        count = draw_count(left, chance, rng)
                        out[draw, group, order[question]] += count * weights[cell]
                        left -= count
                out[draw, group, order[-1]] += left * weights[cell]


@hot
def _add_matched(chances: Floats, units: Ints, counts: Floats, rng: Generator) -> bool:
    """A normal with the Cornish-Fisher term for skewness, rounded; False, and nothing added, if the sum is short."""
    size, mean, variance, third = 0.0, 0.0, 0.0, 0.0
    for cell in range(len(units)):
        p = chances[cell]
        spread = units[cell] * p * (1.0 - p)
        size, mean, variance, third = (
            size + units[cell],
            mean + units[cell] * p,
            variance + spread,
            third + spread * (1.0 - 2.0 * p),
        )
    if not variance >= LEAST_VARIANCE:
        return False
    z = rng.standard_normal()
    # Rounding adds 1/12 to the variance.
    count = mean + math.sqrt(variance - 1.0 / 12.0) * z + third / (6.0 * variance) * (z * z - 1.0)
    count = min(max(np.floor(count + 0.5), 0.0), size)
    counts[0] += count
    counts[1] += size - count
    return True
