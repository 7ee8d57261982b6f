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
from pysurvdp.kernels.partitions import Prior, log_marginal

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
    result: Floats
    """The weight and total that one particle, drawn at the end, passes upwards; then a count of the work."""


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
        np.zeros((2, count, most + 2, 4)), np.zeros(count), np.zeros(count), np.zeros(most + 2), np.zeros(3)
    )
    area_weight, area_total, top_odds = np.zeros(areas), np.zeros(areas), np.zeros((1, 1))
    for row in range(len(out)):
        top = Prior(stack.gamma, settings[row, 1], settings[row, 2], 0.0)
        low = Prior(boolean(False), settings[row, 0], settings[row, 2], 0.0)
        gain = 0.0
        for area in range(areas):
            own = slice(stack.area_start[area], stack.area_start[area + 1])
            weights, totals = weight[row, own], total[row, own]
            if stack.low_dp and len(weights) > 1:
                gain += _seat(low, top, weights, totals, stack.low_odds, particles, rng)
                area_weight[area], area_total[area] = particles.result[0], particles.result[1]
                gain -= log_marginal(top, area_weight[area], area_total[area])
            else:
                area_weight[area] = area_total[area] = 0.0
                for leaf in range(len(weights)):
                    gain += log_marginal(low, weights[leaf], totals[leaf])
                    area_weight[area] += weights[leaf] / (1.0 + weights[leaf] * low.first)
                    area_total[area] += totals[leaf] / (1.0 + weights[leaf] * low.first)
            if not stack.top_dp:
                gain += log_marginal(top, area_weight[area], area_total[area])
        if stack.top_dp:
            top_odds[0, 0], nothing = settings[row, 3], Prior(boolean(False), 0.0, 1.0, 0.0)
            gain += _seat(top, nothing, area_weight, area_total, top_odds, particles, rng)
        out[row] = gain
    return particles.result[2] + weight.size


@hot
def _seat(
    prior: Prior,
    above: Prior,
    weight: Floats,
    total: Floats,
    odds: Floats,
    particles: Particles,
    rng: Generator,
) -> float:
    """The log of an unbiased estimate of the items' likelihood, when their clusters share an effect `above`."""
    count, side, estimate = len(particles.weights), 0, 0.0
    for at in range(count):
        particles.log_weights[at] = 0.0
        for column in range(4):
            particles.clusters[0, at, 0, column] = 0.0
    for item in range(len(weight)):
        largest = -math.inf
        for at in range(count):
            clusters = particles.clusters[side, at]
            fresh = odds[min(item, len(odds) - 1), min(int(clusters[0, SIZE]), len(odds) - 1)]
            gain = _seat_one(prior, above, weight[item], total[item], fresh, clusters, particles.options, rng)
            particles.log_weights[at] += gain - math.log(item + fresh)
            largest = max(largest, particles.log_weights[at])
            particles.result[2] += clusters[0, SIZE] + 2.0
        reach, squares = 0.0, 0.0
        for at in range(count):
            share = math.exp(particles.log_weights[at] - largest)
            reach, squares = reach + share, squares + share * share
            particles.weights[at] = reach
        if reach * reach < 0.5 * count * squares or item == len(weight) - 1:
            estimate += largest + math.log(reach / count)
            _resample(particles, side, rng)
            side = 1 - side
    chosen = particles.clusters[side, int(count * rng.random()), 0]
    particles.result[0], particles.result[1] = chosen[WEIGHT], chosen[TOTAL]
    return estimate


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
