"""The adaptive model's latent normal hierarchy, in which every leaf has its own variance.

    z ~ N(μ_leaf + x'β, σ²_leaf),  σ²_leaf ~ scaled inverse χ²(ν, s²)
    μ_leaf ~ N(θ_area, δ₁²) at three levels,  θ_area ~ N(θ, δ₂²)

δ₁² and s² have the prior 1/(1 + x)², log ν is uniform, and β and θ have a `CoefficientPrior`. δ₂² has the wider prior
1/(1 + x/4)², since the scores' sd of 1 says little of how far apart a few areas could have been. A unit
in a heap of equal responses has no score of its own, only the heap's interval, and is redrawn within it.
Each area has its own factor on x'β (`kernels.samplers.random_slopes`).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, hottest, kernel
from pysurvdp.kernels.numerics.message_passing import (
    Messages,
    draw_coefficients,
    draw_effect,
    residual_squares,
    root_terms,
    take_residuals,
    upward_pass,
)
from pysurvdp.kernels.numerics.slice_sampling import slice_step
from pysurvdp.kernels.numerics.special import log1p_exp, normal_cdf, normal_quantile
from pysurvdp.kernels.samplers.coefficient_prior import CoefficientPrior, draw_prior
from pysurvdp.kernels.samplers.random_slopes import (
    RandomSlopes,
    draw_slope_factors,
    pivot_part,
    propose_rescaling,
    weigh_leaf,
)

VARIANCES = np.dtype(
    [(name, "f8") for name in ("between_leaves", "between_areas", "within", "freedom", "slopes")]
)
"""δ₁², δ₂², s², ν and τ²."""
LEAST_FREEDOM, MOST_FREEDOM = 2.0, 2000.0
"""From variances that differ so much that they have no mean, to ones that are all but equal."""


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
    with_random_slopes: bool
    size: Floats
    """Each leaf's total weight."""
    sums: Floats
    """Each leaf's weighted sum of the scores that are fixed."""
    products: Floats
    """(leaf, a, b): cross-products of the covariates' deviations and, last, the fixed scores."""
    heaped: Heaped


class HierarchyState(NamedTuple):
    full: Messages
    residual: Messages
    variances: np.ndarray
    """One record of VARIANCES."""
    coefficients: Floats
    """The slopes, then θ."""
    area_means: Floats
    leaf_means: Floats
    leaf_variances: Floats
    random_slopes: RandomSlopes
    prior: CoefficientPrior


class HierarchyDraws(NamedTuple):
    """A row per draw, for the sampled areas and leaves."""

    variances: np.ndarray
    theta: Floats
    slopes: Floats
    area_means: Floats
    leaf_means: Floats
    leaf_variances: Floats
    slope_factors: Floats


@kernel
def run_latent_chain(
    scores: Scores,
    chain: HierarchyState,
    start: int,
    stop: int,
    thin: int,
    draws: HierarchyDraws,
    rng: Generator,
) -> None:
    """Fill rows start to stop of the draws, `thin` sweeps apart."""
    size, count = len(chain.coefficients), len(scores.size)
    products, within = np.empty((count, size, size)), np.empty((size, size))
    work, squares = np.zeros((size, size + 1)), np.empty(count)
    for draw in range(start, stop):
        for _ in range(thin):
            _redraw_heaps(scores, chain, products, within, rng)
            _update_means(scores, chain, within, work, rng)
            update_variances(scores, chain, products, squares, work[0], rng)
            if scores.with_random_slopes:
                update_random_slopes(scores, chain, products, rng)
        keep_draw(chain, draws, draw)


@hot
def keep_draw(chain: HierarchyState, draws: HierarchyDraws, draw: int) -> None:
    draws.variances[draw], draws.theta[draw] = chain.variances[0], chain.coefficients[-1]
    for at in range(len(chain.coefficients) - 1):
        draws.slopes[draw, at] = chain.coefficients[at]
    for area in range(len(chain.area_means)):
        draws.area_means[draw, area] = chain.area_means[area]
        draws.slope_factors[draw, area] = chain.random_slopes.factors[area]
    for leaf in range(len(chain.leaf_means)):
        draws.leaf_means[draw, leaf] = chain.leaf_means[leaf]
        draws.leaf_variances[draw, leaf] = chain.leaf_variances[leaf]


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


@hottest
def draw_heaped(heaped: Heaped, unit: int, chain: HierarchyState, further: float, rng: Generator) -> float:
    """A unit's score within its heap. `further` is the sum of any effects beyond its leaf's."""
    leaf, means = heaped.leaf[unit], chain.full.leaves.mean
    centre, sd = chain.leaf_means[leaf] + further, math.sqrt(chain.leaf_variances[leaf])
    factor = chain.random_slopes.factors[chain.full.parent[leaf]]
    for a in range(len(chain.coefficients) - 1):
        centre += (means[leaf, a] + factor * heaped.deviations[unit, a]) * chain.coefficients[a]
    return centre + sd * draw_between(
        (heaped.low[unit] - centre) / sd, (heaped.high[unit] - centre) / sd, rng
    )


@hot
def _redraw_heaps(
    scores: Scores, chain: HierarchyState, products: Floats, within: Floats, rng: Generator
) -> None:
    """New scores for the heaped units; then each leaf's precision, mean score and cross-products.

    A heaped unit's z is N(μ_leaf + x'β, σ²_leaf), truncated to the heap's interval.
    """
    last, means, heaped = len(within) - 1, chain.full.leaves.mean, scores.heaped
    varying, parent = chain.random_slopes, chain.full.parent
    for leaf in range(len(means)):
        means[leaf, last] = scores.sums[leaf]
        for a in range(last):
            means[leaf, a] = (
                varying.pivots[parent[leaf], a] + varying.factors[parent[leaf]] * varying.offsets[leaf, a]
            )
        for a in range(last + 1):
            for b in range(a, last + 1):
                products[leaf, a, b] = scores.products[leaf, a, b]
    for unit in range(len(heaped.leaf)):
        leaf, weight = heaped.leaf[unit], heaped.weight[unit]
        z = draw_heaped(heaped, unit, chain, np.float64(0.0), rng)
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
                factor = varying.factors[parent[leaf]] ** ((a < last) + (b < last))
                within[a, b] += factor * products[leaf, a, b] / chain.leaf_variances[leaf]


@hot
def _update_means(
    scores: Scores, chain: HierarchyState, within: Floats, work: Floats, rng: Generator
) -> None:
    """The coefficients, δ₁² and δ₂² with the effects integrated out; then the effects.

    δ² | rest ∝ prior × Π N(m; parent's mean, δ² + 1/w), over the messages (w, m) of that level's nodes.
    """
    messages, variances, coefficients = chain.residual, chain.variances[0], chain.coefficients
    zero, one = np.float64(0.0), np.float64(1.0)
    draw_prior(chain.prior, coefficients, rng)
    upward_pass(chain.full, variances.between_leaves)
    draw_coefficients(
        chain.full, within, variances.between_areas, one, zero, chain.prior.variances, coefficients, work, rng
    )
    take_residuals(chain.full.leaves.mean, coefficients, messages.leaves.mean)
    upward_pass(messages, variances.between_leaves)
    for of_leaves in (True, False):
        if scores.three_levels or not of_leaves:
            x = math.log(variances.between_leaves if of_leaves else variances.between_areas)
            slice_step(_log_level_density, x, 1.5, (messages, variances, of_leaves, coefficients[-1]), rng)
    for area in range(len(chain.area_means)):
        weight, mean = messages.areas.weight[area], messages.areas.mean[area, 0]
        chain.area_means[area] = draw_effect(
            weight, mean, coefficients[-1], variances.between_areas, one, rng
        )
    for leaf in range(len(chain.leaf_means)):
        weight, mean, centre = (
            messages.leaves.weight[leaf],
            messages.leaves.mean[leaf, 0],
            chain.area_means[messages.parent[leaf]],
        )
        chain.leaf_means[leaf] = draw_effect(weight, mean, centre, variances.between_leaves, one, rng)


@hot
def _log_level_density(x: float, context: tuple[Messages, Any, bool, float]) -> float:
    messages, variances, of_leaves, centre = context
    if of_leaves:
        variances.between_leaves = math.exp(x)
    else:
        variances.between_areas = math.exp(x)
    below = upward_pass(messages, variances.between_leaves) if of_leaves else 0.0
    above, squares = root_terms(messages.area_components, variances.between_areas, centre)
    log_prior = x - 2.0 * log1p_exp(x if of_leaves else x - math.log(4.0))
    return log_prior - 0.5 * (below + above + messages.squares[0, 0] + squares)


@hot
def update_variances(
    scores: Scores, chain: HierarchyState, products: Floats, squares: Floats, slopes: Floats, rng: Generator
) -> None:
    """s² and ν with the leaves' variances integrated out; then those.

    With a leaf's `size` n and sum of squares S:

        s², ν | rest    ∝ prior × Π Γ((ν + n)/2) (νs²)^(ν/2) / (Γ(ν/2) (νs² + S)^((ν + n)/2))
        σ²_leaf | rest  ~ InverseGamma((ν + n)/2, (νs² + S)/2)
    """
    variances = chain.variances[0]
    for leaf in range(len(squares)):
        miss = chain.residual.leaves.mean[leaf, 0] - chain.leaf_means[leaf]
        for a in range(len(chain.coefficients)):
            slopes[a] = chain.coefficients[a] * chain.random_slopes.factors[chain.full.parent[leaf]]
        squares[leaf] = residual_squares(products[leaf], slopes) + scores.size[leaf] * miss * miss
    for of_freedom in (False, True):
        width = 2.0 if of_freedom else 2.0 / math.sqrt(len(squares))
        x = math.log(variances.freedom if of_freedom else variances.within)
        slice_step(_log_spread_density, x, width, (variances, of_freedom, scores.size, squares), rng)
    for leaf in range(len(squares)):
        rate = 0.5 * (variances.freedom * variances.within + squares[leaf])
        chain.leaf_variances[leaf] = rate / rng.standard_gamma(0.5 * (variances.freedom + scores.size[leaf]))


@hot
def update_random_slopes(scores: Scores, chain: HierarchyState, products: Floats, rng: Generator) -> None:
    varying, variances, parent, slopes = (
        chain.random_slopes,
        chain.variances[0],
        chain.full.parent,
        chain.coefficients[:-1],
    )
    for leaf in range(len(parent)):
        rest = (
            chain.full.leaves.mean[leaf, -1]
            - chain.leaf_means[leaf]
            - pivot_part(varying, parent[leaf], slopes)
        )
        weigh_leaf(
            varying,
            leaf,
            parent[leaf],
            products[leaf],
            scores.size[leaf],
            rest,
            chain.leaf_variances[leaf],
            slopes,
        )
    variances.slopes = draw_slope_factors(varying, variances.slopes, rng)
    centre = chain.coefficients[-1]
    factor = propose_rescaling(
        varying, chain.prior, variances.slopes, slopes, chain.area_means, centre, variances.between_areas, rng
    )
    for leaf in range(len(parent)):
        chain.leaf_means[leaf] += (1.0 - factor) * pivot_part(varying, parent[leaf], slopes)
    for area in range(len(varying.factors)):
        chain.area_means[area] += (1.0 - factor) * pivot_part(varying, area, slopes)
        varying.factors[area] /= factor
    for a in range(len(slopes)):
        slopes[a] *= factor


@hot
def _log_spread_density(x: float, context: tuple[Any, bool, Floats, Floats]) -> float:
    variances, of_freedom, size, squares = context
    if of_freedom:
        variances.freedom = math.exp(x)
    else:
        variances.within = math.exp(x)
    freedom = variances.freedom
    if not LEAST_FREEDOM <= freedom <= MOST_FREEDOM:
        return -math.inf
    total = freedom * variances.within
    log_total = math.log(total)
    log_p = -len(size) * math.lgamma(0.5 * freedom) if of_freedom else x - 2.0 * log1p_exp(x)
    for leaf in range(len(size)):
        log_p += 0.5 * (freedom * log_total - (freedom + size[leaf]) * math.log(total + squares[leaf]))
        if of_freedom:
            log_p += math.lgamma(0.5 * (freedom + size[leaf]))
    return log_p
