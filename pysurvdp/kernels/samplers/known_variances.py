"""A linear model whose effects have sparse Gaussian priors: its marginal likelihood, and joint draws.

Row r has the mean ηᵣ = covariatesᵣ′β + Σₖ x[nodes[r, k]], and is observed as yᵣ with precision wᵣ. The prior of β is
flat, and that of x is a weighted graph (`models.latent.structures`). With A for the map from (x, β) to η and Q for
the prior precision, the posterior precision is Q + A′WA.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, kernel
from pysurvdp.kernels.numerics.sparse_ldl import Pattern, factorise_in_place, solve_in_place


class FieldLayout(NamedTuple):
    """Nodes are given as columns of the factor, whose last columns are β's."""

    covariates: Floats
    nodes: Ints
    node_entries: Ints
    """Where the factor holds each pair of a row's nodes, shaped (row, term, term)."""
    place: Ints
    """The column of each node, in the order of `own_weights`."""
    pairs: Ints
    pair_entries: Ints
    constraint_entries: Ints


class Workspace(NamedTuple):
    values: Floats
    weights: Floats
    pair_weights: Floats
    own_weights: Floats
    information: Floats
    """A′WA and the constraints, laid out as a factor."""
    factor: Floats
    unknowns: Floats
    fitted: Floats
    """η at `unknowns`."""


@kernel
def gather_information(pattern: Pattern, design: FieldLayout, space: Workspace) -> None:
    """Fill in `information` from the `weights`."""
    information, starts = space.information, pattern.starts
    width, size = design.covariates.shape[1], len(space.unknowns)
    for entry in range(len(information)):
        information[entry] = 0.0
    for entry in design.constraint_entries:
        information[entry] = 1.0
    for row in range(len(space.weights)):
        weight = space.weights[row]
        for term in range(design.nodes.shape[1]):
            for other in range(term + 1):
                information[design.node_entries[row, term, other]] += weight
            tail = starts[design.nodes[row, term] + 1] - width
            for at in range(width):
                information[tail + at] += weight * design.covariates[row, at]
        for column in range(width):
            tail, scale = starts[size - width + column + 1] - width, weight * design.covariates[row, column]
            for at in range(column, width):
                information[tail + at] += scale * design.covariates[row, at]


@kernel
def integrate_field(pattern: Pattern, design: FieldLayout, space: Workspace) -> float:
    """Factorise the posterior precision. Returns log p(y) less ½ log |Q| and ½ log |W|, up to a constant."""
    factor, x, starts = space.factor, space.unknowns, pattern.starts
    for entry in range(len(factor)):
        factor[entry] = space.information[entry]
    for node in range(len(design.place)):
        factor[starts[design.place[node]]] += space.own_weights[node]
    for pair in range(len(design.pairs)):
        factor[design.pair_entries[pair]] -= space.pair_weights[pair]
        factor[starts[design.pairs[pair, 0]]] += space.pair_weights[pair]
        factor[starts[design.pairs[pair, 1]]] += space.pair_weights[pair]
    factorise_in_place(pattern, factor, x, np.empty(len(x)))
    total, product = 0.0, 1.0
    for column in range(len(x)):
        product *= abs(factor[starts[column]])
        if not 1e-150 < product < 1e150:
            total, product = total + math.log(product), 1.0
        x[column] = 0.0
    for row in range(len(space.values)):
        space.fitted[row] = space.weights[row] * space.values[row]
    _solve(pattern, design, space)
    # Squares at the mode add up without the cancellation that y′Wy − b′Q⁻¹b suffers.
    for row in range(len(space.values)):
        total += space.weights[row] * (space.values[row] - space.fitted[row]) ** 2
    for node in range(len(design.place)):
        total += space.own_weights[node] * x[design.place[node]] ** 2
    for pair in range(len(design.pairs)):
        total += space.pair_weights[pair] * (x[design.pairs[pair, 0]] - x[design.pairs[pair, 1]]) ** 2
    return -0.5 * (total + math.log(product))


@kernel
def draw_field(pattern: Pattern, design: FieldLayout, space: Workspace, rng: Generator) -> None:
    """Draw (x, β) from N((Q + A′WA)⁻¹A′Wy, (Q + A′WA)⁻¹) under the constraints, with the last factor.

    The draw is the mode of a problem in which each observation and each term of the prior has fresh noise.
    """
    x = space.unknowns
    for column in range(len(x)):
        x[column] = 0.0
    for node in range(len(design.place)):
        if space.own_weights[node] > 0.0:
            x[design.place[node]] = math.sqrt(space.own_weights[node]) * rng.standard_normal()
    for pair in range(len(design.pairs)):
        noise = math.sqrt(space.pair_weights[pair]) * rng.standard_normal()
        x[design.pairs[pair, 0]] += noise
        x[design.pairs[pair, 1]] -= noise
    for row in range(len(space.values)):
        weight = space.weights[row]
        space.fitted[row] = weight * space.values[row] + math.sqrt(weight) * rng.standard_normal()
    _solve(pattern, design, space)


@hot
def _solve(pattern: Pattern, design: FieldLayout, space: Workspace) -> None:
    """Add A′`fitted` to the right side in `unknowns`, solve, and fill in `fitted` from the solution."""
    x, fitted, width = space.unknowns, space.fitted, design.covariates.shape[1]
    beta = x[len(x) - width :]
    for row in range(len(fitted)):
        for term in range(design.nodes.shape[1]):
            x[design.nodes[row, term]] += fitted[row]
        for at in range(width):
            beta[at] += fitted[row] * design.covariates[row, at]
    solve_in_place(pattern, space.factor, x)
    for row in range(len(fitted)):
        total = 0.0
        for term in range(design.nodes.shape[1]):
            total += x[design.nodes[row, term]]
        for at in range(width):
            total += beta[at] * design.covariates[row, at]
        fitted[row] = total
