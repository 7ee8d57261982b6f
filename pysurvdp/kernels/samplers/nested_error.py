"""The one sampler of the papers' models with a normal baseline: the nested-error model, with any level a DP.

    y ~ N(μ_leaf + x'β, σ²),  μ_leaf ~ N(θ_area, r₁σ²) or a DP about it,  θ_area ~ N(θ, r₂σ²) or a DP about it

In Yin (2016) that is equations 3.3 to 3.13 at two levels, 4.1 to 4.6 at three, and 5.3 with covariates. ρ = r/(1 + r)
is uniform, the coefficients are Cauchy, and σ²/s² ~ 1/(1 + σ²/s²)². That last prior is σ² | ξ ~ InverseGamma(1, ξ)
with ξ exponential of mean s². An absent level has r = 0.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, kernel
from pysurvdp.kernels.numerics.message_passing import (
    Messages,
    draw_cauchy_variances,
    draw_coefficients,
    draw_effect,
    merge,
    residual_squares,
    root_terms,
    take_residuals,
    upward_pass,
)
from pysurvdp.kernels.numerics.slice_sampling import slice_step
from pysurvdp.kernels.numerics.special import log1p_exp
from pysurvdp.kernels.partitions.collapsed_gibbs import Scratch, new_scratch, update_partition
from pysurvdp.kernels.partitions.conjugate import normal_measure

ABSENT, NORMAL_LEVEL, DP_LEVEL = 0, 1, 2
VARIANCES = np.dtype([("leaf_ratio", "f8"), ("area_ratio", "f8"), ("sigma2", "f8")])
"""r₁, r₂ and σ²."""


class NestedErrorModel(NamedTuple):
    leaf_level: int
    area_level: int
    prior_location: float
    prior_scale: float
    within: Floats
    """Cross-products of the covariates and the response within leaves."""
    area_start: Ints
    """Where each area's leaves begin."""
    leaf_log_v: Floats
    """Each area's log partition weights, at its leaves' places."""
    area_log_v: Floats


class NestedErrorState(NamedTuple):
    full: Messages
    residual: Messages
    """It shares its weights and labels with `full`."""
    variances: np.ndarray
    """One record of VARIANCES."""
    coefficients: Floats
    """The slopes, then θ."""


class NestedErrorDraws(NamedTuple):
    variances: np.ndarray
    theta: Floats
    slopes: Floats
    leaf_means: Floats
    area_means: Floats
    leaf_counts: Ints
    """The number of components among each area's leaves."""
    area_counts: Ints
    """The number of components among the areas, as one column."""


@kernel
def run_chain(
    model: NestedErrorModel,
    chain: NestedErrorState,
    start: int,
    stop: int,
    thin: int,
    draws: NestedErrorDraws,
    merged: int | None,
    rng: Generator,
) -> None:
    """Fill rows start to stop of the draws, `thin` sweeps apart.

    `merged` counts the items of a partition's work space. With None, the partitions' code is not compiled.
    """
    size, leaves = len(chain.coefficients), len(chain.full.parent)
    work, prior_variance = np.zeros((size, size + 1)), np.empty(size)
    totals, scratch = np.empty(leaves), None if merged is None else new_scratch(merged)
    for draw in range(start, stop):
        for _ in range(thin):
            _update_hyperparameters(model, chain, work, prior_variance, rng)
            _update_areas(model, chain, draws, draw, totals, scratch, rng)
        _draw_leaves(chain, draws.area_means[draw], draws.leaf_means[draw], totals, rng)
        draws.variances[draw], draws.theta[draw] = chain.variances[0], chain.coefficients[-1]
        for at in range(size - 1):
            draws.slopes[draw, at] = chain.coefficients[at]


@hot
def _update_hyperparameters(
    model: NestedErrorModel, chain: NestedErrorState, work: Floats, prior_variance: Floats, rng: Generator
) -> None:
    """The coefficients, then r₁ and r₂ with σ² integrated out, then σ². All effects are integrated out.

        ξ | σ²    ~ Gamma(2, rate 1/s² + 1/σ²)
        r | rest  ∝ (1 + r)⁻² Π(1 + wr)^(−1/2) (ξ + S/2)^(−1 − n/2)
        σ² | rest ~ InverseGamma(1 + n/2, ξ + S/2)

    S is the generalised sum of squares, the product is over the nodes that pass an effect, and n is the total weight.
    """
    variances, coefficients, messages = chain.variances[0], chain.coefficients, chain.residual
    draw_cauchy_variances(coefficients, model.prior_location, model.prior_scale, prior_variance, rng)
    upward_pass(chain.full, variances.leaf_ratio)
    draw_coefficients(
        chain.full,
        model.within,
        variances.area_ratio,
        variances.sigma2,
        model.prior_location,
        prior_variance,
        coefficients,
        work,
        rng,
    )
    take_residuals(chain.full.leaves.mean, coefficients, messages.leaves.mean)
    xi = rng.standard_gamma(2.0) / (1.0 / model.prior_scale**2 + 1.0 / variances.sigma2)
    shape = 1.0
    for weight in messages.leaves.weight:
        shape += 0.5 * weight
    rate = xi + 0.5 * residual_squares(model.within, coefficients)
    messages.squares[0, 0] = 0.0
    merge(
        messages.leaves, np.float64(0.0), messages.leaf_component, messages.leaf_components, messages.squares
    )
    rate += 0.5 * messages.squares[0, 0]
    if model.leaf_level == ABSENT:
        _pass_above_leaves(messages, variances.leaf_ratio)
    for of_leaves in (True, False):
        if (model.leaf_level if of_leaves else model.area_level) != ABSENT:
            context = (messages, variances, of_leaves, coefficients[-1], shape, rate)
            ratio = variances.leaf_ratio if of_leaves else variances.area_ratio
            slice_step(_log_ratio_density, math.log(ratio), 1.5, context, rng)
    rate += 0.5 * (
        messages.squares[0, 0]
        + root_terms(messages.area_components, variances.area_ratio, coefficients[-1])[1]
    )
    variances.sigma2 = rate / rng.standard_gamma(shape)
    if model.area_level != ABSENT and abs(model.prior_location) > model.prior_scale:
        _jump(model, chain, rng)


@hot
def _jump(model: NestedErrorModel, chain: NestedErrorState, rng: Generator) -> None:
    """Propose θ and r₂ afresh, near the data or near the prior's location.

    A prior far from the data can make a second mode, where θ obeys it and r₂ is large enough to reach the
    data. With few areas or components that mode has weight, and the other updates would seldom cross to it.
    """
    variances, location, scale = chain.variances[0], model.prior_location, model.prior_scale
    far, near = math.log1p(location * location / variances.sigma2), 0.5
    theta, x = (
        math.tan(math.pi * rng.random()),
        math.log(rng.standard_exponential() / rng.standard_exponential()),
    )
    theta, x = (location + scale * theta, far + x) if rng.random() < 0.5 else (near * theta, x)
    log_odds = 0.0
    for sign, at, log_ratio in (
        (1.0, theta, x),
        (-1.0, chain.coefficients[-1], math.log(variances.area_ratio)),
    ):
        log_determinant, squares = root_terms(chain.residual.area_components, math.exp(log_ratio), at)
        prior, ratio = scale / (scale**2 + (at - location) ** 2), _logistic(log_ratio)
        proposal = prior * _logistic(log_ratio - far) + near / (near**2 + at**2) * ratio
        log_odds += sign * (
            math.log(prior * ratio / proposal) - 0.5 * (log_determinant + squares / variances.sigma2)
        )
    if log_odds > -rng.standard_exponential():
        chain.coefficients[-1], variances.area_ratio = theta, math.exp(x)


@hot
def _logistic(x: float) -> float:
    """The density of log r when r/(1 + r) is uniform."""
    return 0.25 / math.cosh(0.5 * x) ** 2


@hot
def _pass_above_leaves(messages: Messages, ratio: float) -> float:
    """The part of `upward_pass` that depends on r₁. `squares` omits what lies within the leaves' components."""
    messages.squares[0, 0] = 0.0
    log_determinant = merge(
        messages.leaf_components, ratio, messages.parent, messages.areas, messages.squares
    )
    merge(
        messages.areas, np.float64(0.0), messages.area_component, messages.area_components, messages.squares
    )
    return log_determinant


@hot
def _log_ratio_density(x: float, context: tuple[Messages, Any, bool, float, float, float]) -> float:
    messages, variances, of_leaves, centre, shape, rate = context
    if of_leaves:
        variances.leaf_ratio = math.exp(x)
    else:
        variances.area_ratio = math.exp(x)
    below = _pass_above_leaves(messages, variances.leaf_ratio) if of_leaves else 0.0
    above, squares = root_terms(messages.area_components, variances.area_ratio, centre)
    log_prior = x - 2.0 * log1p_exp(x)
    return (
        log_prior - 0.5 * (below + above) - shape * math.log(rate + 0.5 * (messages.squares[0, 0] + squares))
    )


@hot
def _update_areas(
    model: NestedErrorModel,
    chain: NestedErrorState,
    draws: NestedErrorDraws,
    draw: int,
    totals: Floats,
    scratch: Scratch | None,
    rng: Generator,
) -> None:
    """The areas' partition, then their means, then given those each area's partition of its leaves."""
    messages, variances, centre = chain.residual, chain.variances[0], chain.coefficients[-1]
    areas, means = len(messages.area_component), draws.area_means[draw]
    if scratch is not None and model.area_level == DP_LEVEL:
        for area in range(areas):
            totals[area] = messages.areas.weight[area] * messages.areas.mean[area, 0]
        prior = normal_measure(centre, variances.area_ratio, variances.sigma2)
        count = update_partition(
            prior, messages.areas.weight, totals, messages.area_component, model.area_log_v, scratch, rng
        )
        draws.area_counts[draw, 0] = count
        merge(
            messages.areas,
            np.float64(0.0),
            messages.area_component,
            messages.area_components,
            messages.squares,
        )
    for node in range(areas):
        if messages.area_components.weight[node] > 0.0:
            weight, mean = messages.area_components.weight[node], messages.area_components.mean[node, 0]
            totals[node] = draw_effect(weight, mean, centre, variances.area_ratio, variances.sigma2, rng)
    for area in range(areas):
        means[area] = totals[messages.area_component[area]]
    if scratch is not None and model.leaf_level == DP_LEVEL:
        for area in range(areas):
            first, last = model.area_start[area], model.area_start[area + 1]
            label, weight = messages.leaf_component[first:last], messages.leaves.weight[first:last]
            for leaf in range(last - first):
                totals[leaf], label[leaf] = (
                    weight[leaf] * messages.leaves.mean[first + leaf, 0],
                    label[leaf] - first,
                )
            prior = normal_measure(means[area], variances.leaf_ratio, variances.sigma2)
            log_v = model.leaf_log_v[first:last]
            draws.leaf_counts[draw, area] = update_partition(
                prior, weight, totals, label, log_v, scratch, rng
            )
            for leaf in range(last - first):
                label[leaf] += first


@hot
def _draw_leaves(
    chain: NestedErrorState, area_means: Floats, out: Floats, values: Floats, rng: Generator
) -> None:
    messages, ratio, variance = chain.residual, chain.variances[0].leaf_ratio, chain.variances[0].sigma2
    upward_pass(messages, ratio)
    for node in range(len(out)):
        if messages.leaf_components.weight[node] > 0.0:
            centre = area_means[messages.parent[node]]
            values[node] = draw_effect(
                messages.leaf_components.weight[node],
                messages.leaf_components.mean[node, 0],
                centre,
                ratio,
                variance,
                rng,
            )
    for leaf in range(len(out)):
        out[leaf] = values[messages.leaf_component[leaf]]
