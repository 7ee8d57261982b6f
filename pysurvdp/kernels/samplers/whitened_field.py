"""The latent Gaussian field u: every term's effects, then the coefficients, as one sparse normal vector.

The prior's precision Q(h) is a sum of squared links, w (uᵢ − r uⱼ)²: r is 0 for an independent effect, 1 between
neighbours and steps of a random walk, and ρ^lag in an autoregression. Each hyperparameter is held as its normal
score h, whose prior is N(0, 1). Under a Gaussian likelihood exp(b'u − u'Hu/2), and with LL' = Q + H,

    u | h, data = L'⁻¹ Π (L⁻¹b + ε),  ε ~ N(0, I)
    log p(h | data) = (log |Q| + |Π L⁻¹b|² − log |V'V| − |h|²)/2 − log |L| + constant

where Cu = 0 are the constraints, V = L⁻¹C', and Π removes a vector's part in the span of V.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import helper, hot, integer, kernel
from pysurvdp.kernels.numerics.matrices import add_multiple, copy, dot
from pysurvdp.kernels.numerics.sparse_ldl import Pattern, factorise_in_place
from pysurvdp.kernels.numerics.special import log1p_exp

Indices = NDArray[np.uint32]
"""Unsigned, which spares numba its test for a negative index in the inner loops."""

NORMAL_SCORES = np.linspace(-6.0, 6.0, 241)
"""The normal scores at which hyperparameters are tabulated. None may lie beyond them."""
OWN, DIFFERENCE = -1.0, 0.0
"""The lags that mark a link with r = 0, and one with r = 1."""


class Links(NamedTuple):
    first: Indices
    second: Indices
    entry: Indices
    """Where L keeps the pair."""
    weight: Floats
    lag: Floats


class Blocks(NamedTuple):
    """The runs of links that share a variance, and the numbers of their hyperparameters: −1 for none."""

    link_start: Indices
    rank: Floats
    sd: Ints
    share: Ints
    share_sign: Floats
    """1 if the variance is sd² × share, and −1 if it is sd² × (1 − share)."""
    persistence: Ints


class Field(NamedTuple):
    pattern: Pattern
    links: Links
    blocks: Blocks
    tables: Floats
    """Each hyperparameter at NORMAL_SCORES: the log of an sd, or the logit of a share or of ρ."""
    constraints: Floats
    precision: Floats
    """H, in L's pattern."""
    linear: Floats
    """b."""


class Rows(NamedTuple):
    """The linear predictors: each adds one effect of every term to its covariates times the coefficients."""

    effects: Indices
    entries: Indices
    """Where L keeps each pair of a row's effects."""
    covariates: Floats
    loadings: Floats
    """What multiplies each effect: 1, or the covariate of a slope that varies."""


class Factor(NamedTuple):
    """What follows from one value of h."""

    normal_scores: Floats
    lower: Floats
    """L with each column divided by its diagonal."""
    scale: Floats
    """The reciprocals of L's diagonal."""
    shift: Floats
    """Π L⁻¹b."""
    basis: Floats
    """V's columns, made orthonormal."""
    link_precision: Floats
    link_factor: Floats


class Proposal(NamedTuple):
    """A guess at the posterior of h: its mean, a square root of its covariance, and that root's inverse."""

    centre: Floats
    root: Floats
    inverse: Floats


@kernel
def log_marginals(field: Field, normal_scores: Floats, out: Floats, mean: Floats) -> None:
    """Fill `out` with log p(h | data) at each row of `normal_scores`, and `mean` with u's mean at the last."""
    factor = new_factor(field)
    for row in range(len(normal_scores)):
        copy(normal_scores[row], factor.normal_scores)
        out[row] = refactorise(field, factor)
    copy(factor.shift, mean)
    _solve_upper(field.pattern, factor, mean)


@kernel
def set_likelihood(field: Field, rows: Rows, weights: Floats, linear_terms: Floats) -> None:
    assemble(field, rows, weights, linear_terms, integer(0))


@hot
def assemble(field: Field, rows: Rows, weights: Floats, linear_terms: Floats, skipped: int) -> None:
    """Set H and b, if a row with the predictor η has the log likelihood linear_term × η − weight × η²/2.

    What the first `skipped` coefficients have among themselves is left at 0.
    """
    start, precision, linear = field.pattern.starts, field.precision, field.linear
    terms, count = rows.effects.shape[1], rows.covariates.shape[1]
    for at in range(len(precision)):
        precision[at] = 0.0
    for at in range(len(linear)):
        linear[at] = 0.0
    for row in range(len(weights)):
        weight, pair, x = weights[row], 0, rows.covariates[row]
        for term in range(terms):
            effect, loading = rows.effects[row, term], rows.loadings[row, term]
            precision[start[effect]] += weight * loading * loading
            linear[effect] += linear_terms[row] * loading
            for other in range(term):
                precision[rows.entries[row, pair]] += weight * loading * rows.loadings[row, other]
                pair += 1
            add_multiple(weight * loading, x, precision[start[effect + 1] - count :])
        for a in range(count):
            column, weighted = len(linear) - count + a, weight * x[a]
            linear[column] += linear_terms[row] * x[a] * (a >= skipped)
            for b in range(max(a, skipped), count):
                precision[np.uint64(start[column] + b - a)] += weighted * x[b]


@helper
def new_factor(field: Field) -> Factor:
    size, links = len(field.linear), len(field.links.lag)
    return Factor(
        np.empty(len(field.tables)),
        np.empty(len(field.precision)),
        np.empty(size),
        np.empty(size),
        np.empty((len(field.constraints), size)),
        np.empty(links),
        np.empty(links),
    )


@hot
def refactorise(field: Field, factor: Factor) -> float:
    """Work out the factor from its normal_scores. Returns log p(h | data)."""
    for score in factor.normal_scores:
        if not abs(score) < NORMAL_SCORES[-1]:
            return -math.inf
    copy(field.precision, factor.lower)
    height = _add_prior(field, factor) - 0.5 * dot(factor.normal_scores, factor.normal_scores)
    factorise_in_place(field.pattern, factor.lower, factor.shift, factor.scale)
    product = 1.0
    for column in range(len(factor.scale)):
        factor.scale[column] = 1.0 / math.sqrt(factor.lower[field.pattern.starts[column]])
        product *= factor.scale[column]
        if column & 7 == 7:  # One logarithm serves eight columns.
            height, product = height + math.log(product), 1.0
    height += math.log(product)
    for index in range(len(factor.basis)):
        vector = factor.basis[index]
        copy(field.constraints[index], vector)
        solve_lower(field.pattern, factor, vector)
        project(factor.basis[:index], vector)
        length = math.sqrt(dot(vector, vector))
        height -= math.log(length)
        for at in range(len(vector)):
            vector[at] /= length
    copy(field.linear, factor.shift)
    solve_lower(field.pattern, factor, factor.shift)
    project(factor.basis, factor.shift)
    height += 0.5 * dot(factor.shift, factor.shift)
    return height if math.isfinite(height) else -math.inf


@hot
def log_variance(field: Field, block: int, normal_scores: Floats) -> float:
    blocks, total = field.blocks, 0.0
    if blocks.sd[block] >= 0:
        total += 2.0 * _look_up(field.tables, blocks.sd[block], normal_scores)
    if blocks.share[block] >= 0:
        total -= log1p_exp(
            -blocks.share_sign[block] * _look_up(field.tables, blocks.share[block], normal_scores)
        )
    return total


@hot
def _add_prior(field: Field, factor: Factor) -> float:
    """Add Q to the factor's matrix, and return log |Q| / 2 up to a constant."""
    links, blocks, start, total = field.links, field.blocks, field.pattern.starts, 0.0
    for block in range(len(blocks.rank)):
        log_precision, log_rho = -log_variance(field, block, factor.normal_scores), 0.0
        if blocks.persistence[block] >= 0:
            log_rho = -log1p_exp(-_look_up(field.tables, blocks.persistence[block], factor.normal_scores))
        precision = math.exp(log_precision)
        total += blocks.rank[block] * log_precision
        lag, r, innovation, log_innovation = OWN, 0.0, 1.0, 0.0
        for link in range(blocks.link_start[block], blocks.link_start[block + 1]):
            if links.lag[link] != lag:
                lag = links.lag[link]
                r = 0.0 if lag == OWN else math.exp(lag * log_rho)
                innovation = -math.expm1(2.0 * lag * log_rho) if lag > 0.0 else 1.0
                log_innovation = math.log(innovation)
            weight = precision * links.weight[link] / innovation
            total -= log_innovation
            factor.link_precision[link], factor.link_factor[link] = weight, r
            factor.lower[start[links.first[link]]] += weight
            factor.lower[start[links.second[link]]] += weight * r * r
            factor.lower[links.entry[link]] -= weight * r
    return 0.5 * total


@hot
def _look_up(tables: Floats, which: int, normal_scores: Floats) -> float:
    place = (normal_scores[which] - NORMAL_SCORES[0]) / (NORMAL_SCORES[1] - NORMAL_SCORES[0])
    left = min(int(place), len(NORMAL_SCORES) - 2)
    return tables[which, left] + (place - left) * (tables[which, left + 1] - tables[which, left])


@hot
def log_prior(field: Field, factor: Factor, values: Floats, gradient: Floats) -> float:
    """Returns −u'Qu/2, and adds its gradient to `gradient`."""
    links, total = field.links, 0.0
    for link in range(len(links.lag)):
        first, second, r = links.first[link], links.second[link], factor.link_factor[link]
        gap = values[first] - r * values[second]
        force = factor.link_precision[link] * gap
        total -= 0.5 * force * gap
        gradient[first] -= force
        gradient[second] += r * force
    return total


@hot
def colour(field: Field, factor: Factor, noise: Floats, values: Floats) -> None:
    """Fill `values` with the u that belongs to this ε."""
    for at in range(len(values)):
        values[at] = factor.shift[at] + noise[at]
    project(factor.basis, values)
    _solve_upper(field.pattern, factor, values)


@hot
def whiten(field: Field, factor: Factor, values: Floats, noise: Floats, rng: Generator) -> None:
    """Fill `noise` with the ε of this u. Its part in the span of V does not reach u, and is drawn afresh."""
    starts, rows = field.pattern.starts, field.pattern.rows
    for column in range(len(values)):
        total = values[column]
        for at in range(starts[column] + 1, starts[column + 1]):
            total += factor.lower[at] * values[rows[at]]
        noise[column] = total / factor.scale[column] - factor.shift[column]
    project(factor.basis, noise)
    for index in range(len(factor.basis)):
        part = rng.standard_normal()
        for at in range(len(noise)):
            noise[at] += part * factor.basis[index, at]


@hot
def solve_lower(pattern: Pattern, factor: Factor, vector: Floats) -> None:
    """Replace x by L⁻¹x."""
    for column in range(len(vector)):
        known = vector[column]
        vector[column] = known * factor.scale[column]
        for at in range(np.uint64(pattern.starts[column] + 1), np.uint64(pattern.starts[column + 1])):
            vector[pattern.rows[at]] -= known * factor.lower[at]


@hot
def _solve_upper(pattern: Pattern, factor: Factor, vector: Floats) -> None:
    """Replace x by L'⁻¹x."""
    for column in range(len(vector) - 1, -1, -1):
        total = vector[column] * factor.scale[column]
        for at in range(np.uint64(pattern.starts[column] + 1), np.uint64(pattern.starts[column + 1])):
            total -= factor.lower[at] * vector[pattern.rows[at]]
        vector[column] = total


@hot
def propose_hyperparameters(proposal: Proposal, normal_scores: Floats, out: Floats, rng: Generator) -> float:
    """Fill `out` with a new h, and return log q(old | new) − log q(new | old).

    In coordinates in which the guessed posterior is standard, it either redraws up to three of them from Student's
    t with 4 degrees of freedom, or takes a random step.
    """
    count, ratio = len(normal_scores), 0.0
    step = math.exp(1.0 - 2.5 * rng.random()) / math.sqrt(count) if rng.random() < 0.25 else 0.0
    first = int(count * rng.random())
    copy(normal_scores, out)
    for turn in range(count if step > 0.0 else min(count, 3)):
        axis, move = (first + turn) % count, rng.standard_normal()
        if step > 0.0:
            move *= step
        else:
            old = 0.0
            for a in range(count):
                old += proposal.inverse[axis, a] * (normal_scores[a] - proposal.centre[a])
            new = move / math.sqrt(0.5 * (rng.standard_exponential() + rng.standard_exponential()))
            ratio += 2.5 * math.log((4.0 + new * new) / (4.0 + old * old))
            move = new - old
        for a in range(count):
            out[a] += proposal.root[a, axis] * move
    return ratio


@hot
def moves_per_sweep(normal_scores: Floats) -> int:
    return (2 * len(normal_scores) + 2) // 3


@hot
def project(basis: Floats, vector: Floats) -> None:
    for index in range(len(basis)):
        part = dot(basis[index], vector)
        for at in range(len(vector)):
            vector[at] -= part * basis[index, at]
