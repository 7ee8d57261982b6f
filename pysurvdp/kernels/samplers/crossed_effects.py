"""The adaptive model's hierarchy when it has further terms: groups, neighbours or time.

    z ~ N(θ + the area's and the leaf's effects + one effect of each further term + X'β + g(x − X)'β, σ²_leaf)

A sweep draws the heaped scores; the terms' hyperparameters with all effects and coefficients integrated out; all of
those together, as one field (`kernels.samplers.whitened_field`); and then the leaves' variances and the slope
factors, as `kernels.samplers.latent_hierarchy` does, from the scores less the further terms. A row is the units of a
leaf that share all their effects, and the covariates of any slopes that vary.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, kernel
from pysurvdp.kernels.numerics.matrices import add_multiple, copy
from pysurvdp.kernels.numerics.message_passing import take_residuals
from pysurvdp.kernels.samplers.coefficient_prior import draw_prior
from pysurvdp.kernels.samplers.latent_hierarchy import (
    HierarchyDraws,
    HierarchyState,
    Scores,
    draw_heaped,
    keep_draw,
    update_random_slopes,
    update_variances,
)
from pysurvdp.kernels.samplers.whitened_field import (
    Field,
    Proposal,
    Rows,
    assemble,
    colour,
    log_variance,
    moves_per_sweep,
    new_factor,
    propose_hyperparameters,
    refactorise,
)


class Crossing(NamedTuple):
    """How the rows divide the leaves."""

    leaf: Ints
    size: Floats
    sums: Floats
    """Each row's weighted sum of the scores that are fixed."""
    deviations: Floats
    """Each row's mean covariates less its leaf's."""
    heaped_row: Ints
    area_places: Ints
    """Where the field keeps the independent effect of each sampled area."""
    leaf_places: Ints
    """The same for each sampled leaf; empty if the leaves are the areas."""
    leaf_term: int
    """The number of the term with those effects. The areas' is 0."""


class FieldChain(NamedTuple):
    field: Field
    rows: Rows
    normal_scores: Floats
    """h."""
    further: Floats
    """Each row's sum of the further terms' effects."""


class FieldDraws(NamedTuple):
    normal_scores: Floats
    values: Floats


@kernel
def run_crossed_chain(
    scores: Scores,
    crossing: Crossing,
    proposal: Proposal,
    chain: HierarchyState,
    state: FieldChain,
    start: int,
    stop: int,
    thin: int,
    draws: HierarchyDraws,
    field_draws: FieldDraws,
    rng: Generator,
) -> None:
    """Fill rows start to stop of both kinds of draws, `thin` sweeps apart."""
    count, size, field = len(scores.size), len(chain.coefficients), state.field
    products, sums = np.empty((count, size, size)), np.empty(len(crossing.leaf))
    weights, linear_terms = np.empty(len(sums)), np.empty(len(sums))
    squares, scratch, noise = np.empty(count), np.empty(size), np.empty(len(field.linear))
    factor, other = new_factor(field), new_factor(field)
    for draw in range(start, stop):
        values = field_draws.values[draw]
        for _ in range(thin):
            _redraw_heaps(scores, crossing, chain, state.further, products, sums, rng)
            draw_prior(chain.prior, chain.coefficients, rng)
            for a in range(size):
                field.links.weight[a - size] = 1.0 / chain.prior.variances[a]
            _observe(scores, crossing, chain, state, products, sums, weights, linear_terms)
            copy(state.normal_scores, factor.normal_scores)
            marginal = refactorise(field, factor)
            for _move in range(moves_per_sweep(state.normal_scores)):
                ratio = propose_hyperparameters(proposal, factor.normal_scores, other.normal_scores, rng)
                new_marginal = refactorise(field, other)
                if ratio + new_marginal - marginal > -rng.standard_exponential():
                    factor, other, marginal = other, factor, new_marginal
            copy(factor.normal_scores, state.normal_scores)
            for at in range(len(noise)):
                noise[at] = rng.standard_normal()
            colour(field, factor, noise, values)
            _read_field(crossing, chain, state, values)
            _take_out_further(scores, crossing, chain, state.further, products, sums)
            update_variances(scores, chain, products, squares, scratch, rng)
            if scores.with_random_slopes:
                update_random_slopes(scores, chain, products, rng)
        keep_draw(chain, draws, draw)
        copy(state.normal_scores, field_draws.normal_scores[draw])


@hot
def _redraw_heaps(
    scores: Scores,
    crossing: Crossing,
    chain: HierarchyState,
    further: Floats,
    products: Floats,
    sums: Floats,
    rng: Generator,
) -> None:
    """New scores for the heaped units; then the rows' sums, and the leaves' X + g(x̄ − X) and raw cross-products."""
    last, means, heaped = len(chain.coefficients) - 1, chain.full.leaves.mean, scores.heaped
    varying, parent = chain.random_slopes, chain.full.parent
    copy(crossing.sums, sums)
    for leaf in range(len(means)):
        for a in range(last + 1):
            copy(scores.products[leaf, a], products[leaf, a])
        for a in range(last):
            means[leaf, a] = (
                varying.pivots[parent[leaf], a] + varying.factors[parent[leaf]] * varying.offsets[leaf, a]
            )
    for unit in range(len(heaped.leaf)):
        leaf, row, weight = heaped.leaf[unit], crossing.heaped_row[unit], heaped.weight[unit]
        z = draw_heaped(heaped, unit, chain, further[row], rng)
        sums[row] += weight * z
        products[leaf, last, last] += weight * z * z
        for a in range(last):
            products[leaf, a, last] += weight * z * heaped.deviations[unit, a]


@hot
def _observe(
    scores: Scores,
    crossing: Crossing,
    chain: HierarchyState,
    state: FieldChain,
    products: Floats,
    sums: Floats,
    weights: Floats,
    linear_terms: Floats,
) -> None:
    """Give the field the scores' likelihood."""
    last, means, field = len(chain.coefficients) - 1, chain.full.leaves.mean, state.field
    factors, parent, first = chain.random_slopes.factors, chain.full.parent, len(field.linear) - last - 1
    for row in range(len(sums)):
        leaf = crossing.leaf[row]
        weights[row] = crossing.size[row] / chain.leaf_variances[leaf]
        linear_terms[row] = sums[row] / chain.leaf_variances[leaf]
        for a in range(last):
            state.rows.covariates[row, a] = (
                means[leaf, a] + factors[parent[leaf]] * crossing.deviations[row, a]
            )
    assemble(field, state.rows, weights, linear_terms, last)
    # The rows' means miss what the covariates vary within rows, so the slopes' part comes from the leaves.
    for row in range(len(sums)):
        add_multiple(linear_terms[row], means[crossing.leaf[row], :last], field.linear[first:])
    for leaf in range(len(means)):
        factor, precision = factors[parent[leaf]], 1.0 / chain.leaf_variances[leaf]
        for a in range(last):
            column = field.precision[field.pattern.starts[first + a] :]
            field.linear[first + a] += precision * factor * products[leaf, a, last]
            add_multiple(precision * scores.size[leaf] * means[leaf, a], means[leaf, a:last], column)
            add_multiple(precision * factor * factor, products[leaf, a, a:last], column)


@hot
def _read_field(crossing: Crossing, chain: HierarchyState, state: FieldChain, values: Floats) -> None:
    """Put the field's coefficients, effects and variances where the hierarchy keeps them."""
    variances, nested = chain.variances[0], len(crossing.leaf_places) > 0
    copy(values[len(values) - len(chain.coefficients) :], chain.coefficients)
    variances.between_areas = math.exp(log_variance(state.field, 0, state.normal_scores))
    if nested:
        variances.between_leaves = math.exp(
            log_variance(state.field, crossing.leaf_term, state.normal_scores)
        )
    for area in range(len(chain.area_means)):
        chain.area_means[area] = values[-1] + values[crossing.area_places[area]]
    for leaf in range(len(chain.leaf_means)):
        own = values[crossing.leaf_places[leaf]] if nested else 0.0
        chain.leaf_means[leaf] = chain.area_means[chain.full.parent[leaf]] + own
    for row in range(len(state.further)):
        state.further[row] = 0.0
        for term in range(1, state.rows.effects.shape[1]):
            if term != crossing.leaf_term:
                state.further[row] += values[state.rows.effects[row, term]] * state.rows.loadings[row, term]


@hot
def _take_out_further(
    scores: Scores, crossing: Crossing, chain: HierarchyState, further: Floats, products: Floats, sums: Floats
) -> None:
    """Each leaf's mean, mean residual and centred cross-products, for the scores less the further terms."""
    last, means, residuals = len(chain.coefficients) - 1, chain.full.leaves.mean, chain.residual.leaves.mean
    for leaf in range(len(means)):
        means[leaf, last] = 0.0
    for row in range(len(sums)):
        leaf, part = crossing.leaf[row], crossing.size[row] * further[row]
        means[leaf, last] += (sums[row] - part) / scores.size[leaf]
        products[leaf, last, last] += further[row] * (part - 2.0 * sums[row])
        for a in range(last):
            products[leaf, a, last] -= part * crossing.deviations[row, a]
    for leaf in range(len(means)):
        products[leaf, last, last] -= scores.size[leaf] * means[leaf, last] ** 2
    take_residuals(means, chain.coefficients, residuals)
