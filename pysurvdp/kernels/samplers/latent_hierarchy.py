"""The adaptive model's latent normal hierarchy, in which every leaf has its own variance.

    z ~ N(μ_leaf + x'β, σ²_leaf),  σ²_leaf ~ scaled inverse χ²(ν, s²)
    μ_leaf ~ N(θ_area, δ₁²) at three levels,  θ_area ~ N(θ, δ₂²)

δ₁² and s² have the prior 1/(1 + x)², log ν is uniform, and the coefficients are Cauchy. δ₂² has the wider prior
1/(1 + x/4)², since the scores' sd of 1 says little of how far apart a few areas could have been. A unit
in a heap of equal responses has no score of its own, only the heap's interval, and is redrawn within it.
Each area has its own gain on x'β (`kernels.samplers.random_slopes`).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, kernel
from pysurvdp.kernels.numerics.message_passing import (
    Tree,
    climb,
    draw_cauchy_variances,
    draw_coefficients,
    draw_effect,
    residual_squares,
    summit,
    take_residuals,
)
from pysurvdp.kernels.numerics.slice_sampling import slice_step
from pysurvdp.kernels.numerics.special import log1p_exp, normal_cdf, normal_quantile
from pysurvdp.kernels.samplers.random_slopes import Gains, draw_gains, pivot_part, propose_stretch, weigh_leaf

LOW_VARIANCE, TOP_VARIANCE, TYPICAL_VARIANCE, FREEDOM, GAIN_VARIANCE = range(5)
LEAST_FREEDOM, MOST_FREEDOM = 2.0, 2000.0


class Heaped(NamedTuple):
    """The units that are known only to lie in an interval."""

    leaf: Ints
    weight: Floats
    deviations: Floats
    """Their covariates less their leaf's means."""
    low: Floats
    high: Floats


class Scores(NamedTuple):
    three_levels: bool
    with_gains: bool
    size: Floats
    """Each leaf's total weight."""
    sums: Floats
    """Each leaf's weighted sum of the scores that are fixed."""
    products: Floats
    """(leaf, a, b): cross-products of the covariates' deviations and, last, the fixed scores."""
    heaped: Heaped


class Chain(NamedTuple):
    full: Tree
    residual: Tree
    scalars: Floats
    """δ₁², δ₂², s², ν and τ²."""
    coefficients: Floats
    """The slopes, then θ."""
    area_means: Floats
    leaf_means: Floats
    leaf_variances: Floats
    gains: Gains


@kernel
def run_adaptive_chain(
    scores: Scores,
    chain: Chain,
    thin: int,
    hyper: Floats,
    areas: Floats,
    leaves: Floats,
    variances: Floats,
    gains: Floats,
    rng: Generator,
) -> None:
    """Fill the rows of the outputs, `thin` sweeps apart. `hyper` takes the scalars, then the coefficients."""
    size, count = len(chain.coefficients), len(scores.size)
    products, within = np.empty((count, size, size)), np.empty((size, size))
    work, prior_variance, squares = np.zeros((size, size + 1)), np.empty(size), np.empty(count)
    for draw in range(len(hyper)):
        for _ in range(thin):
            _redraw_heaps(scores, chain, products, within, rng)
            _update_means(scores, chain, within, work, prior_variance, rng)
            _update_variances(scores, chain, products, squares, work[0], rng)
            if scores.with_gains:
                _update_gains(scores, chain, products, rng)
        for at in range(5 + size):
            hyper[draw, at] = chain.scalars[at] if at < 5 else chain.coefficients[at - 5]
        for area in range(len(chain.area_means)):
            areas[draw, area], gains[draw, area] = chain.area_means[area], chain.gains.values[area]
        for leaf in range(count):
            leaves[draw, leaf], variances[draw, leaf] = chain.leaf_means[leaf], chain.leaf_variances[leaf]


@hot
def draw_between(low: float, high: float, rng: Generator) -> float:
    """A standard normal between two ends."""
    sign = -1.0 if low + high > 0.0 else 1.0
    start, end = (low, high) if sign > 0.0 else (-high, -low)
    if end < -30.0:
        return sign * max(end + rng.standard_exponential() / end, start)
    p = normal_cdf(end)
    p -= (p - normal_cdf(start)) * rng.random()
    return sign * min(max(normal_quantile(min(p, 1.0 - 1.2e-16)), start), end)


@hot
def _redraw_heaps(scores: Scores, chain: Chain, products: Floats, within: Floats, rng: Generator) -> None:
    """New scores for the heaped units; then each leaf's precision, mean score and cross-products."""
    last, means, heaped = len(within) - 1, chain.full.leaves.mean, scores.heaped
    gains, parent = chain.gains, chain.full.parent
    for leaf in range(len(means)):
        means[leaf, last] = scores.sums[leaf]
        for a in range(last):
            means[leaf, a] = (
                gains.pivots[parent[leaf], a] + gains.values[parent[leaf]] * gains.offsets[leaf, a]
            )
        for a in range(last + 1):
            for b in range(a, last + 1):
                products[leaf, a, b] = scores.products[leaf, a, b]
    for unit in range(len(heaped.leaf)):
        leaf, weight = heaped.leaf[unit], heaped.weight[unit]
        centre, sd = chain.leaf_means[leaf], math.sqrt(chain.leaf_variances[leaf])
        for a in range(last):
            centre += (
                means[leaf, a] + gains.values[parent[leaf]] * heaped.deviations[unit, a]
            ) * chain.coefficients[a]
        z = centre + sd * draw_between(
            (heaped.low[unit] - centre) / sd, (heaped.high[unit] - centre) / sd, rng
        )
        means[leaf, last] += weight * z
        products[leaf, last, last] += weight * z * z
        for a in range(last):
            products[leaf, a, last] += weight * z * heaped.deviations[unit, a]
    for a in range(last + 1):
        for b in range(last + 1):
            within[a, b] = 0.0
    for leaf in range(len(means)):
        means[leaf, last] /= scores.size[leaf]
        products[leaf, last, last] -= scores.size[leaf] * means[leaf, last] ** 2
        chain.full.leaves.weight[leaf] = scores.size[leaf] / chain.leaf_variances[leaf]
        for a in range(last + 1):
            for b in range(a, last + 1):
                gain = gains.values[parent[leaf]] ** ((a < last) + (b < last))
                within[a, b] += gain * products[leaf, a, b] / chain.leaf_variances[leaf]


@hot
def _update_means(
    scores: Scores, chain: Chain, within: Floats, work: Floats, prior_variance: Floats, rng: Generator
) -> None:
    """The coefficients, δ₁² and δ₂² with the effects integrated out; then the effects."""
    tree, scalars, coefficients = chain.residual, chain.scalars, chain.coefficients
    zero, one = np.float64(0.0), np.float64(1.0)
    draw_cauchy_variances(coefficients, zero, one, prior_variance, rng)
    climb(chain.full, scalars[LOW_VARIANCE])
    draw_coefficients(
        chain.full, within, scalars[TOP_VARIANCE], one, zero, prior_variance, coefficients, work, rng
    )
    take_residuals(chain.full.leaves.mean, coefficients, tree.leaves.mean)
    climb(tree, scalars[LOW_VARIANCE])
    for level in range(LOW_VARIANCE if scores.three_levels else TOP_VARIANCE, TOP_VARIANCE + 1):
        slice_step(
            _log_level_density, math.log(scalars[level]), 1.5, (tree, scalars, level, coefficients[-1]), rng
        )
    for area in range(len(chain.area_means)):
        weight, mean = tree.areas.weight[area], tree.areas.mean[area, 0]
        chain.area_means[area] = draw_effect(weight, mean, coefficients[-1], scalars[TOP_VARIANCE], one, rng)
    for leaf in range(len(chain.leaf_means)):
        weight, mean, centre = (
            tree.leaves.weight[leaf],
            tree.leaves.mean[leaf, 0],
            chain.area_means[tree.parent[leaf]],
        )
        chain.leaf_means[leaf] = draw_effect(weight, mean, centre, scalars[LOW_VARIANCE], one, rng)


@hot
def _log_level_density(x: float, context: tuple[Tree, Floats, int, float]) -> float:
    tree, scalars, level, centre = context
    scalars[level] = math.exp(x)
    below = climb(tree, scalars[LOW_VARIANCE]) if level == LOW_VARIANCE else 0.0
    above, squares = summit(tree.top, scalars[TOP_VARIANCE], centre)
    log_prior = x - 2.0 * log1p_exp(x if level == LOW_VARIANCE else x - math.log(4.0))
    return log_prior - 0.5 * (below + above + tree.squares[0, 0] + squares)


@hot
def _update_variances(
    scores: Scores, chain: Chain, products: Floats, squares: Floats, slopes: Floats, rng: Generator
) -> None:
    """s² and ν with the leaves' variances integrated out; then those."""
    scalars = chain.scalars
    for leaf in range(len(squares)):
        miss = chain.residual.leaves.mean[leaf, 0] - chain.leaf_means[leaf]
        for a in range(len(chain.coefficients)):
            slopes[a] = chain.coefficients[a] * chain.gains.values[chain.full.parent[leaf]]
        squares[leaf] = residual_squares(products[leaf], slopes) + scores.size[leaf] * miss * miss
    for which in range(TYPICAL_VARIANCE, FREEDOM + 1):
        width = 2.0 if which == FREEDOM else 2.0 / math.sqrt(len(squares))
        slice_step(
            _log_spread_density, math.log(scalars[which]), width, (scalars, which, scores.size, squares), rng
        )
    for leaf in range(len(squares)):
        rate = 0.5 * (scalars[FREEDOM] * scalars[TYPICAL_VARIANCE] + squares[leaf])
        chain.leaf_variances[leaf] = rate / rng.standard_gamma(0.5 * (scalars[FREEDOM] + scores.size[leaf]))


@hot
def _update_gains(scores: Scores, chain: Chain, products: Floats, rng: Generator) -> None:
    gains, scalars, parent, slopes = chain.gains, chain.scalars, chain.full.parent, chain.coefficients[:-1]
    for leaf in range(len(parent)):
        rest = (
            chain.full.leaves.mean[leaf, -1]
            - chain.leaf_means[leaf]
            - pivot_part(gains, parent[leaf], slopes)
        )
        weigh_leaf(
            gains,
            leaf,
            parent[leaf],
            products[leaf],
            scores.size[leaf],
            rest,
            chain.leaf_variances[leaf],
            slopes,
        )
    scalars[GAIN_VARIANCE] = draw_gains(gains, scalars[GAIN_VARIANCE], rng)
    centre = chain.coefficients[-1]
    factor = propose_stretch(
        gains, scalars[GAIN_VARIANCE], slopes, chain.area_means, centre, scalars[TOP_VARIANCE], rng
    )
    for leaf in range(len(parent)):
        chain.leaf_means[leaf] += (1.0 - factor) * pivot_part(gains, parent[leaf], slopes)
    for area in range(len(gains.values)):
        chain.area_means[area] += (1.0 - factor) * pivot_part(gains, area, slopes)
        gains.values[area] /= factor
    for a in range(len(slopes)):
        slopes[a] *= factor


@hot
def _log_spread_density(x: float, context: tuple[Floats, int, Floats, Floats]) -> float:
    scalars, which, size, squares = context
    scalars[which] = math.exp(x)
    freedom = scalars[FREEDOM]
    if not LEAST_FREEDOM <= freedom <= MOST_FREEDOM:
        return -math.inf
    total = freedom * scalars[TYPICAL_VARIANCE]
    log_total = math.log(total)
    height = -len(size) * math.lgamma(0.5 * freedom) if which == FREEDOM else x - 2.0 * log1p_exp(x)
    for leaf in range(len(size)):
        height += 0.5 * (freedom * log_total - (freedom + size[leaf]) * math.log(total + squares[leaf]))
        if which == FREEDOM:
            height += math.lgamma(0.5 * (freedom + size[leaf]))
    return height
