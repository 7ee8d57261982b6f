"""The adaptive model's hierarchy when it has further terms: groups, neighbours or time.

    z ~ N(θ + the area's and the leaf's effects + one effect of each further term + X'β + g(x − X)'β, σ²_leaf)

A sweep draws the heaped scores; the terms' hyperparameters with all effects and coefficients integrated out; all of
those together, as one field (`kernels.samplers.whitened_field`); and then the leaves' variances and the slope
factors, as `kernels.samplers.latent_hierarchy` does, from the scores less the further terms. A row is the units of a
leaf that share all their effects, and the covariates of any slopes that vary.

Two crossed terms with many levels each would fill the field's factor. One of them is then drawn apart, as a second
field, given the first. The coefficients belong to both, which keeps that Gibbs sampler quick however many the levels
(Papaspiliopoulos, Roberts and Zanella 2020).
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
    Factor,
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


class FieldDraws(NamedTuple):
    normal_scores: Floats
    values: Floats


class FieldChain(NamedTuple):
    field: Field
    rows: Rows
    normal_scores: Floats
    """h."""
    further: Floats
    """Each row's sum of the further terms' effects. The first field's includes the second's."""
    proposal: Proposal
    draws: FieldDraws


class SweepWork(NamedTuple):
    """Each leaf's raw cross-products of the scores, and each row's sum of them; then scratch for the rows."""

    products: Floats
    sums: Floats
    weights: Floats
    linear_terms: Floats


@kernel
def run_crossed_chain(
    scores: Scores,
    crossing: Crossing,
    chain: HierarchyState,
    state: FieldChain,
    apart: FieldChain,
    split: bool,
    start: int,
    stop: int,
    thin: int,
    draws: HierarchyDraws,
    rng: Generator,
) -> None:
    """Fill rows start to stop of all the draws, `thin` sweeps apart. The field `apart` counts only if `split`."""
    count, size, rows = len(scores.size), len(chain.coefficients), len(crossing.leaf)
    work = SweepWork(np.empty((count, size, size)), np.empty(rows), np.empty(rows), np.empty(rows))
    squares, scratch = np.empty(count), np.empty(size)
    factors = (new_factor(state.field), new_factor(state.field))
    others = (new_factor(apart.field), new_factor(apart.field))
    for draw in range(start, stop):
        for _ in range(thin):
            _redraw_heaps(scores, crossing, chain, state.further, work.products, work.sums, rng)
            draw_prior(chain.prior, chain.coefficients, rng)
            if split:
                _take_out(crossing, apart.further, work)
            _draw_field(scores, crossing, chain, state, work, factors, draw, rng)
            _read_field(crossing, chain, state, state.draws.values[draw])
            if split:
                _exchange(crossing, chain, state, apart, np.float64(1.0), work)
                _draw_field(scores, crossing, chain, apart, work, others, draw, rng)
                _read_apart(chain, apart, apart.draws.values[draw])
                _exchange(crossing, chain, state, apart, np.float64(-1.0), work)
            _take_out(crossing, state.further, work)
            if split:
                add_multiple(np.float64(1.0), apart.further, state.further)
            _centre(scores, crossing, chain, work)
            update_variances(scores, chain, work.products, squares, scratch, rng)
            if scores.with_random_slopes:
                update_random_slopes(scores, chain, work.products, rng)
        keep_draw(chain, draws, draw)


@hot
def _draw_field(
    scores: Scores,
    crossing: Crossing,
    chain: HierarchyState,
    state: FieldChain,
    work: SweepWork,
    factors: tuple[Factor, Factor],
    draw: int,
    rng: Generator,
) -> None:
    """Its hyperparameters by Metropolis moves, and then its values."""
    field, (factor, other), size = state.field, factors, len(chain.coefficients)
    for a in range(size):
        field.links.weight[a - size] = 1.0 / chain.prior.variances[a]
    _observe(scores, crossing, chain, state, work)
    copy(state.normal_scores, factor.normal_scores)
    marginal = refactorise(field, factor)
    for _ in range(moves_per_sweep(state.normal_scores)):
        ratio = propose_hyperparameters(state.proposal, factor.normal_scores, other.normal_scores, rng)
        new_marginal = refactorise(field, other)
        if ratio + new_marginal - marginal > -rng.standard_exponential():
            factor, other, marginal = other, factor, new_marginal
    copy(factor.normal_scores, state.normal_scores)
    copy(factor.normal_scores, state.draws.normal_scores[draw])
    values = state.draws.values[draw]
    for at in range(len(values)):
        values[at] = rng.standard_normal()
    colour(field, factor, values, values)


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
    scores: Scores, crossing: Crossing, chain: HierarchyState, state: FieldChain, work: SweepWork
) -> None:
    """Give the field the scores' likelihood."""
    products, sums, weights, linear_terms = work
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
def _read_apart(chain: HierarchyState, apart: FieldChain, values: Floats) -> None:
    moved = values[-1] - chain.coefficients[-1]
    copy(values[len(values) - len(chain.coefficients) :], chain.coefficients)
    for means in (chain.area_means, chain.leaf_means):
        for at in range(len(means)):
            means[at] += moved
    for row in range(len(apart.further)):
        apart.further[row] = values[apart.rows.effects[row, 0]]


@hot
def _exchange(
    crossing: Crossing,
    chain: HierarchyState,
    state: FieldChain,
    apart: FieldChain,
    sign: float,
    work: SweepWork,
) -> None:
    """Take all the first field's effects out of the scores, and put back the second's; or with −1 the reverse."""
    for row in range(len(state.further)):
        own = chain.leaf_means[crossing.leaf[row]] - chain.coefficients[-1]
        work.weights[row] = sign * (own + state.further[row] - apart.further[row])
    _take_out(crossing, work.weights, work)


@hot
def _take_out(crossing: Crossing, amounts: Floats, work: SweepWork) -> None:
    """Subtract each row's amount from its units' scores."""
    products, sums, last = work.products, work.sums, crossing.deviations.shape[1]
    for row in range(len(sums)):
        leaf, part = crossing.leaf[row], crossing.size[row] * amounts[row]
        products[leaf, last, last] += amounts[row] * (part - 2.0 * sums[row])
        sums[row] -= part
        for a in range(last):
            products[leaf, a, last] -= part * crossing.deviations[row, a]


@hot
def _centre(scores: Scores, crossing: Crossing, chain: HierarchyState, work: SweepWork) -> None:
    """Each leaf's mean score, mean residual and centred cross-products."""
    last, means, residuals = len(chain.coefficients) - 1, chain.full.leaves.mean, chain.residual.leaves.mean
    for leaf in range(len(means)):
        means[leaf, last] = 0.0
    for row in range(len(work.sums)):
        means[crossing.leaf[row], last] += work.sums[row] / scores.size[crossing.leaf[row]]
    for leaf in range(len(means)):
        work.products[leaf, last, last] -= scores.size[leaf] * means[leaf, last] ** 2
    take_residuals(means, chain.coefficients, residuals)
