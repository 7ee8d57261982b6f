"""The one sampler of the two- and three-level models with a normal baseline (Yin 2016, chapters 3 and 4).

    y ~ N(μ_leaf + x'β, σ²),  μ_leaf ~ N(θ_area, r₁σ²) or a DP about it,  θ_area ~ N(θ, r₂σ²) or a DP about it

with ρ = r/(1 + r) uniform, Cauchy coefficients, and σ²/s² ~ 1/(1 + σ²/s²)². That last prior is
σ² | ξ ~ InverseGamma(1, ξ) with ξ exponential of mean s². An absent level has r = 0.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import boolean, hot, kernel
from pysurvdp.kernels.numerics.message_passing import (
    Tree,
    climb,
    draw_cauchy_variances,
    draw_coefficients,
    draw_effect,
    merge,
    residual_squares,
    summit,
    take_residuals,
)
from pysurvdp.kernels.numerics.slice_sampling import slice_step
from pysurvdp.kernels.numerics.special import log1p_exp
from pysurvdp.kernels.partitions.collapsed_gibbs import Scratch, new_scratch, update_partition
from pysurvdp.kernels.partitions.conjugate import Prior

ABSENT, NORMAL_LEVEL, DP_LEVEL = 0, 1, 2
LOW_RATIO, TOP_RATIO, VARIANCE = 0, 1, 2


class Model(NamedTuple):
    low: int
    top: int
    prior_location: float
    prior_scale: float
    within: Floats
    """Cross-products of the covariates and the response within leaves."""
    area_start: Ints
    """Where each area's leaves begin."""
    low_log_v: Floats
    """Each area's log partition weights, at its leaves' places."""
    top_log_v: Floats


class Chain(NamedTuple):
    full: Tree
    residual: Tree
    """It shares its weights and labels with `full`."""
    scalars: Floats
    """r₁, r₂ and σ²."""
    coefficients: Floats
    """The slopes, then θ."""


class Draws(NamedTuple):
    scalars: Floats
    coefficients: Floats
    leaf_means: Floats
    area_means: Floats
    low_clusters: Ints
    top_clusters: Ints


@kernel
def run_chain(
    model: Model, chain: Chain, start: int, stop: int, thin: int, draws: Draws, rng: Generator
) -> None:
    """Fill rows start to stop of the draws, `thin` sweeps apart."""
    size, leaves = len(chain.coefficients), len(chain.full.parent)
    work, prior_variance = np.zeros((size, size + 1)), np.empty(size)
    totals, scratch = np.empty(leaves), new_scratch(leaves)
    for draw in range(start, stop):
        for _ in range(thin):
            _update_hyperparameters(model, chain, work, prior_variance, rng)
            _update_areas(model, chain, draws, draw, totals, scratch, rng)
        _draw_leaves(chain, draws.area_means[draw], draws.leaf_means[draw], totals, rng)
        for at in range(3):
            draws.scalars[draw, at] = chain.scalars[at]
        for at in range(size):
            draws.coefficients[draw, at] = chain.coefficients[at]


@hot
def _update_hyperparameters(
    model: Model, chain: Chain, work: Floats, prior_variance: Floats, rng: Generator
) -> None:
    """The coefficients, then r₁ and r₂ with σ² integrated out, then σ². All effects are integrated out."""
    scalars, coefficients, tree = chain.scalars, chain.coefficients, chain.residual
    draw_cauchy_variances(coefficients, model.prior_location, model.prior_scale, prior_variance, rng)
    climb(chain.full, scalars[LOW_RATIO])
    draw_coefficients(
        chain.full,
        model.within,
        scalars[TOP_RATIO],
        scalars[VARIANCE],
        model.prior_location,
        prior_variance,
        coefficients,
        work,
        rng,
    )
    take_residuals(chain.full.leaves.mean, coefficients, tree.leaves.mean)
    xi = rng.standard_gamma(2.0) / (1.0 / model.prior_scale**2 + 1.0 / scalars[VARIANCE])
    shape = 1.0
    for weight in tree.leaves.weight:
        shape += 0.5 * weight
    rate = xi + 0.5 * residual_squares(model.within, coefficients)
    tree.squares[0, 0] = 0.0
    merge(tree.leaves, np.float64(0.0), tree.leaf_cluster, tree.low, tree.squares)
    rate += 0.5 * tree.squares[0, 0]
    if model.low == ABSENT:
        _climb_from_low(tree, scalars[LOW_RATIO])
    for level in (LOW_RATIO, TOP_RATIO):
        if (model.low if level == LOW_RATIO else model.top) != ABSENT:
            context = (tree, scalars, level, coefficients[-1], shape, rate)
            slice_step(_log_ratio_density, math.log(scalars[level]), 1.5, context, rng)
    rate += 0.5 * (tree.squares[0, 0] + summit(tree.top, scalars[TOP_RATIO], coefficients[-1])[1])
    scalars[VARIANCE] = rate / rng.standard_gamma(shape)
    if model.top != ABSENT and abs(model.prior_location) > model.prior_scale:
        _jump(model, chain, rng)


@hot
def _jump(model: Model, chain: Chain, rng: Generator) -> None:
    """Propose θ and r₂ afresh, near the data or near the prior's location.

    A prior far from the data can make a second mode, where θ obeys it and r₂ is large enough to reach the
    data. With few areas or clusters that mode has weight, and the other updates would seldom cross to it.
    """
    scalars, location, scale = chain.scalars, model.prior_location, model.prior_scale
    far, near = math.log1p(location * location / scalars[VARIANCE]), 0.5
    theta, x = (
        math.tan(math.pi * rng.random()),
        math.log(rng.standard_exponential() / rng.standard_exponential()),
    )
    theta, x = (location + scale * theta, far + x) if rng.random() < 0.5 else (near * theta, x)
    gain = 0.0
    for sign, at, log_ratio in (
        (1.0, theta, x),
        (-1.0, chain.coefficients[-1], math.log(scalars[TOP_RATIO])),
    ):
        log_determinant, squares = summit(chain.residual.top, math.exp(log_ratio), at)
        prior, ratio = scale / (scale**2 + (at - location) ** 2), _logistic(log_ratio)
        proposal = prior * _logistic(log_ratio - far) + near / (near**2 + at**2) * ratio
        gain += sign * (
            math.log(prior * ratio / proposal) - 0.5 * (log_determinant + squares / scalars[VARIANCE])
        )
    if gain > -rng.standard_exponential():
        chain.coefficients[-1], scalars[TOP_RATIO] = theta, math.exp(x)


@hot
def _logistic(x: float) -> float:
    """The density of log r when r/(1 + r) is uniform."""
    return 0.25 / math.cosh(0.5 * x) ** 2


@hot
def _climb_from_low(tree: Tree, ratio: float) -> float:
    """The part of `climb` that depends on r₁. It leaves out of `squares` what lies within the low clusters."""
    tree.squares[0, 0] = 0.0
    log_determinant = merge(tree.low, ratio, tree.parent, tree.areas, tree.squares)
    merge(tree.areas, np.float64(0.0), tree.area_cluster, tree.top, tree.squares)
    return log_determinant


@hot
def _log_ratio_density(x: float, context: tuple[Tree, Floats, int, float, float, float]) -> float:
    tree, scalars, level, centre, shape, rate = context
    scalars[level] = math.exp(x)
    below = _climb_from_low(tree, scalars[LOW_RATIO]) if level == LOW_RATIO else 0.0
    above, squares = summit(tree.top, scalars[TOP_RATIO], centre)
    log_prior = x - 2.0 * log1p_exp(x)
    return log_prior - 0.5 * (below + above) - shape * math.log(rate + 0.5 * (tree.squares[0, 0] + squares))


@hot
def _update_areas(
    model: Model, chain: Chain, draws: Draws, draw: int, totals: Floats, scratch: Scratch, rng: Generator
) -> None:
    """The areas' partition, then their means, then given those each area's partition of its leaves."""
    tree, scalars, centre = chain.residual, chain.scalars, chain.coefficients[-1]
    areas, means = len(tree.area_cluster), draws.area_means[draw]
    if model.top == DP_LEVEL:
        for area in range(areas):
            totals[area] = tree.areas.weight[area] * tree.areas.mean[area, 0]
        prior = Prior(boolean(False), scalars[TOP_RATIO], scalars[VARIANCE], centre)
        count = update_partition(
            prior, tree.areas.weight, totals, tree.area_cluster, model.top_log_v, scratch, rng
        )
        draws.top_clusters[draw, 0] = count
        merge(tree.areas, np.float64(0.0), tree.area_cluster, tree.top, tree.squares)
    for node in range(areas):
        if tree.top.weight[node] > 0.0:
            weight, mean = tree.top.weight[node], tree.top.mean[node, 0]
            totals[node] = draw_effect(weight, mean, centre, scalars[TOP_RATIO], scalars[VARIANCE], rng)
    for area in range(areas):
        means[area] = totals[tree.area_cluster[area]]
    if model.low == DP_LEVEL:
        for area in range(areas):
            first, last = model.area_start[area], model.area_start[area + 1]
            label, weight = tree.leaf_cluster[first:last], tree.leaves.weight[first:last]
            for leaf in range(last - first):
                totals[leaf], label[leaf] = (
                    weight[leaf] * tree.leaves.mean[first + leaf, 0],
                    label[leaf] - first,
                )
            prior = Prior(boolean(False), scalars[LOW_RATIO], scalars[VARIANCE], means[area])
            log_v = model.low_log_v[first:last]
            draws.low_clusters[draw, area] = update_partition(
                prior, weight, totals, label, log_v, scratch, rng
            )
            for leaf in range(last - first):
                label[leaf] += first


@hot
def _draw_leaves(chain: Chain, area_means: Floats, out: Floats, values: Floats, rng: Generator) -> None:
    tree, ratio, variance = chain.residual, chain.scalars[LOW_RATIO], chain.scalars[VARIANCE]
    climb(tree, ratio)
    for node in range(len(out)):
        if tree.low.weight[node] > 0.0:
            centre = area_means[tree.parent[node]]
            values[node] = draw_effect(
                tree.low.weight[node], tree.low.mean[node, 0], centre, ratio, variance, rng
            )
    for leaf in range(len(out)):
        out[leaf] = values[tree.leaf_cluster[leaf]]
