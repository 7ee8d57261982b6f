"""The likelihood of a stack given its hyperparameters, with the effects and the partitions integrated out.

Effects integrate out exactly. The sum over a Dirichlet process's partitions is estimated without bias by a
particle filter that seats the items in turn (MacEachern, Clyde and Liu 1999).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import boolean, hot, kernel
from pysurvdp.kernels.partitions.collapsed_gibbs import Prior, log_marginal

SIZE, WEIGHT, TOTAL, MARGINAL = range(4)
"""A cluster's columns. Row 0 of a particle sums up its clusters, and its size is their number."""


class Stack(NamedTuple):
    gamma: bool
    low_dp: bool
    top_dp: bool
    area_start: Ints
    low_odds: Floats
    """With m leaves in k clusters, the next one starts its own with odds low_odds[m, k] to m."""


class Particles(NamedTuple):
    clusters: Floats
    """(2, particle, 1 + cluster, column): resampling copies one half to the other."""
    weights: Floats
    log_weights: Floats
    options: Floats
    work: Floats
    """One number: the clusters tried so far."""


@kernel
def log_gains(
    stack: Stack, weight: Floats, total: Floats, settings: Floats, count: int, out: Floats, rng: Generator
) -> float:
    """For each row, the log likelihood up to the terms that `log_marginal` leaves out. Returns the work done.

    A row of `settings` is r₁, the two parameters of the areas' `Prior` about 0, and the areas' concentration.
    """
    areas, most = len(stack.area_start) - 1, len(stack.low_odds)
    most = max(most, areas) if stack.top_dp else most
    particles = Particles(
        np.zeros((2, count, most + 2, 4)), np.zeros(count), np.zeros(count), np.zeros(most + 2), np.zeros(1)
    )
    # What an area passes upwards depends on its leaves' partition, so each particle leaves a version of it.
    versions, top_odds = count if stack.low_dp else 1, np.zeros((1, 1))
    items, passed = np.zeros((1, weight.shape[1], 2)), np.zeros((versions, areas, 2))
    for row in range(len(out)):
        top = Prior(stack.gamma, settings[row, 1], settings[row, 2], 0.0)
        low = Prior(boolean(False), settings[row, 0], settings[row, 2], 0.0)
        gain = 0.0
        for area in range(areas):
            start, size = stack.area_start[area], stack.area_start[area + 1] - stack.area_start[area]
            area_weight = area_total = 0.0
            for leaf in range(size):
                own_weight, own_total = weight[row, start + leaf], total[row, start + leaf]
                items[0, leaf, 0], items[0, leaf, 1] = own_weight, own_total
                gain += log_marginal(low, own_weight, own_total)
                area_weight += own_weight / (1.0 + own_weight * low.first)
                area_total += own_total / (1.0 + own_weight * low.first)
            if stack.low_dp and size > 1:
                merging, side = _seat(low, top, items, size, stack.low_odds, particles, rng)
                gain += merging
                for at in range(versions):
                    whole = particles.clusters[side, at, 0]
                    passed[at, area, 0], passed[at, area, 1] = whole[WEIGHT], whole[TOTAL]
            else:
                gain += log_marginal(top, area_weight, area_total)
                for at in range(versions):
                    passed[at, area, 0], passed[at, area, 1] = area_weight, area_total
        if stack.top_dp:
            top_odds[0, 0], nothing = settings[row, 3], Prior(boolean(False), 0.0, 1.0, 0.0)
            gain += _seat(top, nothing, passed, areas, top_odds, particles, rng)[0]
        out[row] = gain
    return particles.work[0] + weight.size


@hot
def _seat(
    prior: Prior, above: Prior, items: Floats, size: int, odds: Floats, particles: Particles, rng: Generator
) -> tuple[float, int]:
    """Seat `size` items, whose clusters share an effect `above`; `items` is (version, item, weight and total).

    Returns the log of an unbiased estimate of their likelihood over that of each item alone, and the half of
    `clusters` that holds the particles, which end with equal weights.
    """
    count, side, estimate = len(particles.weights), 0, 0.0
    for at in range(count):
        particles.log_weights[at] = 0.0
        for column in range(4):
            particles.clusters[0, at, 0, column] = 0.0
    for item in range(size):
        largest = -math.inf
        for at in range(count):
            clusters = particles.clusters[side, at]
            fresh = odds[min(item, len(odds) - 1), min(int(clusters[0, SIZE]), len(odds) - 1)]
            own = items[int(len(items) * rng.random()) if len(items) > 1 else 0, item]
            gain = _seat_one(prior, above, own[0], own[1], fresh, clusters, particles.options, rng)
            particles.log_weights[at] += gain - log_marginal(prior, own[0], own[1]) - math.log(item + fresh)
            largest = max(largest, particles.log_weights[at])
            particles.work[0] += clusters[0, SIZE] + 2.0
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
    prior: Prior,
    above: Prior,
    weight: float,
    total: float,
    fresh: float,
    clusters: Floats,
    options: Floats,
    rng: Generator,
) -> float:
    """Seat an item by its posterior odds, and return the log of their sum."""
    whole, new = clusters[0], int(clusters[0, SIZE]) + 1
    for column in range(4):
        clusters[new, column] = 0.0
    largest = -math.inf
    for at in range(1, new + 1):
        own = clusters[at]
        options[at] = log_marginal(prior, own[WEIGHT] + weight, own[TOTAL] + total) - own[MARGINAL]
        if above.first > 0.0:
            more_weight, more_total = _passed(prior, own, weight, total)
            options[at] += log_marginal(above, whole[WEIGHT] + more_weight, whole[TOTAL] + more_total)
        largest = max(largest, options[at])
    reach = 0.0
    for at in range(1, new + 1):
        reach += (fresh if at == new else clusters[at, SIZE]) * math.exp(options[at] - largest)
        options[at] = reach
    gain, chosen, u = largest + math.log(reach) - whole[MARGINAL], 1, reach * rng.random()
    while chosen < new and options[chosen] <= u:
        chosen += 1
    own = clusters[chosen]
    more_weight, more_total = _passed(prior, own, weight, total)
    whole[WEIGHT], whole[TOTAL] = whole[WEIGHT] + more_weight, whole[TOTAL] + more_total
    whole[SIZE], whole[MARGINAL] = max(new - 1, chosen), log_marginal(above, whole[WEIGHT], whole[TOTAL])
    own[SIZE], own[WEIGHT], own[TOTAL] = own[SIZE] + 1.0, own[WEIGHT] + weight, own[TOTAL] + total
    own[MARGINAL] = log_marginal(prior, own[WEIGHT], own[TOTAL])
    return gain


@hot
def _passed(prior: Prior, cluster: Floats, weight: float, total: float) -> tuple[float, float]:
    """How much more weight and total a normal cluster passes upwards once it has an item."""
    before = 1.0 / (1.0 + cluster[WEIGHT] * prior.first)
    after = 1.0 / (1.0 + (cluster[WEIGHT] + weight) * prior.first)
    return weight * before * after, (cluster[TOTAL] + total) * after - cluster[TOTAL] * before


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
        for cluster in range(int(particles.clusters[side, source, 0, SIZE]) + 1):
            for column in range(4):
                particles.clusters[1 - side, at, cluster, column] = particles.clusters[
                    side, source, cluster, column
                ]
