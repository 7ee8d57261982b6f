"""The nested-error model's likelihood given its hyperparameters, with the effects and the partitions integrated out.

Effects integrate out exactly. The sum over a Dirichlet process's partitions is estimated without bias by a
particle filter that seats the items in turn (MacEachern, Clyde and Liu 1999).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, kernel
from pysurvdp.kernels.partitions.conjugate import BaseMeasure, gamma_measure, log_marginal, normal_measure

SIZE, WEIGHT, TOTAL, MARGINAL = range(4)
"""A component's columns. Row 0 of a particle sums up its components, and its size is their number."""

SETTINGS = np.dtype(
    [(name, "f8") for name in ("leaf_ratio", "area_ratio", "sigma2", "shape", "scale", "gamma")]
)
"""r₁, r₂ and σ² of a normal baseline; the areas' inverse gamma law under a gamma baseline; their concentration."""


class StackLevels(NamedTuple):
    gamma: bool
    leaf_dp: bool
    area_dp: bool
    area_start: Ints
    leaf_odds: Floats
    """With m leaves in k components, the next one starts its own with odds leaf_odds[m, k] to m."""


class Particles(NamedTuple):
    components: Floats
    """(2, particle, 1 + component, column): resampling copies one half to the other."""
    weights: Floats
    log_weights: Floats
    options: Floats
    work: Floats
    """One number: the components tried so far."""


@kernel
def log_integrated_likelihoods(
    levels: StackLevels,
    weight: Floats,
    total: Floats,
    settings: np.ndarray,
    count: int,
    out: Floats,
    rng: Generator,
) -> float:
    """For each row, the log likelihood up to the terms that `log_marginal` leaves out. Returns the work done."""
    areas, most = len(levels.area_start) - 1, len(levels.leaf_odds)
    most = max(most, areas) if levels.area_dp else most
    particles = Particles(
        np.zeros((2, count, most + 2, 4)), np.zeros(count), np.zeros(count), np.zeros(most + 2), np.zeros(1)
    )
    # What an area passes upwards depends on its leaves' partition, so each particle leaves a version of it.
    versions, top_odds = count if levels.leaf_dp else 1, np.zeros((1, 1))
    items, passed = np.zeros((1, weight.shape[1], 2)), np.zeros((versions, areas, 2))
    for row in range(len(out)):
        given = settings[row]
        top = normal_measure(0.0, given.area_ratio, given.sigma2)
        if levels.gamma:
            top = gamma_measure(given.shape, given.scale)
        low = normal_measure(0.0, given.leaf_ratio, given.sigma2)
        log_p = 0.0
        for area in range(areas):
            start, size = levels.area_start[area], levels.area_start[area + 1] - levels.area_start[area]
            area_weight = area_total = 0.0
            for leaf in range(size):
                own_weight, own_total = weight[row, start + leaf], total[row, start + leaf]
                items[0, leaf, 0], items[0, leaf, 1] = own_weight, own_total
                log_p += log_marginal(low, own_weight, own_total)
                area_weight += own_weight / (1.0 + own_weight * low.ratio)
                area_total += own_total / (1.0 + own_weight * low.ratio)
            if levels.leaf_dp and size > 1:
                merging, side = _seat(low, top, items, size, levels.leaf_odds, particles, rng)
                log_p += merging
                for at in range(versions):
                    whole = particles.components[side, at, 0]
                    passed[at, area, 0], passed[at, area, 1] = whole[WEIGHT], whole[TOTAL]
            else:
                log_p += log_marginal(top, area_weight, area_total)
                for at in range(versions):
                    passed[at, area, 0], passed[at, area, 1] = area_weight, area_total
        if levels.area_dp:
            top_odds[0, 0], nothing = given.gamma, normal_measure(0.0, 0.0, 1.0)
            log_p += _seat(top, nothing, passed, areas, top_odds, particles, rng)[0]
        out[row] = log_p
    return particles.work[0] + weight.size


@hot
def _seat(
    prior: BaseMeasure,
    above: BaseMeasure,
    items: Floats,
    size: int,
    odds: Floats,
    particles: Particles,
    rng: Generator,
) -> tuple[float, int]:
    """Seat `size` items, whose components share an effect `above`; `items` is (version, item, weight and total).

    Returns the log of an unbiased estimate of their likelihood over that of each item alone, and the half of
    `components` that holds the particles, which end with equal weights.
    """
    count, side, estimate = len(particles.weights), 0, 0.0
    for at in range(count):
        particles.log_weights[at] = 0.0
        for column in range(4):
            particles.components[0, at, 0, column] = 0.0
    for item in range(size):
        largest = -math.inf
        for at in range(count):
            components = particles.components[side, at]
            fresh = odds[min(item, len(odds) - 1), min(int(components[0, SIZE]), len(odds) - 1)]
            own = items[int(len(items) * rng.random()) if len(items) > 1 else 0, item]
            log_p = _seat_one(prior, above, own[0], own[1], fresh, components, particles.options, rng)
            particles.log_weights[at] += log_p - log_marginal(prior, own[0], own[1]) - math.log(item + fresh)
            largest = max(largest, particles.log_weights[at])
            particles.work[0] += components[0, SIZE] + 2.0
        reach, squares = 0.0, 0.0
        for at in range(count):
            share = math.exp(particles.log_weights[at] - largest)
            reach, squares = reach + share, squares + share * share
            particles.weights[at] = reach
        if reach * reach < 0.5 * count * squares or item == size - 1:
            estimate += largest + math.log(reach / count)
            _resample(particles, side, rng)
            side = 1 - side
    return estimate, side


@hot
def _seat_one(
    prior: BaseMeasure,
    above: BaseMeasure,
    weight: float,
    total: float,
    fresh: float,
    components: Floats,
    options: Floats,
    rng: Generator,
) -> float:
    """Seat an item by its posterior odds, and return the log of their sum."""
    whole, new = components[0], int(components[0, SIZE]) + 1
    for column in range(4):
        components[new, column] = 0.0
    largest = -math.inf
    for at in range(1, new + 1):
        own = components[at]
        options[at] = log_marginal(prior, own[WEIGHT] + weight, own[TOTAL] + total) - own[MARGINAL]
        if above.ratio > 0.0:
            more_weight, more_total = _passed(prior, own, weight, total)
            options[at] += log_marginal(above, whole[WEIGHT] + more_weight, whole[TOTAL] + more_total)
        largest = max(largest, options[at])
    reach = 0.0
    for at in range(1, new + 1):
        reach += (fresh if at == new else components[at, SIZE]) * math.exp(options[at] - largest)
        options[at] = reach
    log_p, chosen, u = largest + math.log(reach) - whole[MARGINAL], 1, reach * rng.random()
    while chosen < new and options[chosen] <= u:
        chosen += 1
    own = components[chosen]
    more_weight, more_total = _passed(prior, own, weight, total)
    whole[WEIGHT], whole[TOTAL] = whole[WEIGHT] + more_weight, whole[TOTAL] + more_total
    whole[SIZE], whole[MARGINAL] = max(new - 1, chosen), log_marginal(above, whole[WEIGHT], whole[TOTAL])
    own[SIZE], own[WEIGHT], own[TOTAL] = own[SIZE] + 1.0, own[WEIGHT] + weight, own[TOTAL] + total
    own[MARGINAL] = log_marginal(prior, own[WEIGHT], own[TOTAL])
    return log_p


@hot
def _passed(prior: BaseMeasure, component: Floats, weight: float, total: float) -> tuple[float, float]:
    """How much more weight and total a normal component passes upwards once it has an item."""
    before = 1.0 / (1.0 + component[WEIGHT] * prior.ratio)
    after = 1.0 / (1.0 + (component[WEIGHT] + weight) * prior.ratio)
    return weight * before * after, (component[TOTAL] + total) * after - component[TOTAL] * before


@hot
def _resample(particles: Particles, side: int, rng: Generator) -> None:
    """Systematic resampling by the running sums in `weights`."""
    count, source, start = len(particles.weights), 0, rng.random()
    for at in range(count):
        while (
            source < count - 1 and particles.weights[source] <= (start + at) / count * particles.weights[-1]
        ):
            source += 1
        particles.log_weights[at] = 0.0
        for component in range(int(particles.components[side, source, 0, SIZE]) + 1):
            for column in range(4):
                particles.components[1 - side, at, component, column] = particles.components[
                    side, source, component, column
                ]
