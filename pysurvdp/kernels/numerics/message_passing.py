"""The algebra of a Gaussian tree: sub-areas within areas, either of which may be merged into clusters.

With the effects integrated out, a node tells its parent a precision (in units of 1/σ²) and a mean.
Merging nodes adds their precisions; passing an effect of variance rσ² turns a precision w into w/(1 + wr).
Means have a column for each covariate and then the response, or just one for the residual.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot


class Nodes(NamedTuple):
    weight: Floats
    mean: Floats


class Tree(NamedTuple):
    """The sampled sub-areas (leaves) from the bottom up, and where each node goes next."""

    leaves: Nodes
    leaf_cluster: Ints
    """A leaf's cluster has the number of some leaf of the same area."""
    low: Nodes
    parent: Ints
    areas: Nodes
    area_cluster: Ints
    top: Nodes
    squares: Floats
    """Cross-products about the nodes' means, gathered on the way up."""


def new_tree(weight: Floats, mean: Floats, leaf_cluster: Ints, parent: Ints, area_cluster: Ints) -> Tree:
    def nodes(count: int) -> Nodes:
        return Nodes(np.zeros(count), np.zeros((count, mean.shape[1])))

    areas, squares = len(area_cluster), np.zeros((mean.shape[1], mean.shape[1]))
    return Tree(
        Nodes(weight, mean),
        leaf_cluster,
        nodes(len(parent)),
        parent,
        nodes(areas),
        area_cluster,
        nodes(areas),
        squares,
    )


@hot
def merge(items: Nodes, ratio: float, label: Ints, merged: Nodes, squares: Floats) -> float:
    """Pass each item through an effect of variance ratio × σ², and merge them by label. Returns Σ log(1 + wr)."""
    columns, log_determinant, product = items.mean.shape[1], 0.0, 1.0
    for node in range(len(merged.weight)):
        merged.weight[node] = 0.0
        for a in range(columns):
            merged.mean[node, a] = 0.0
    for item in range(len(label)):
        if items.weight[item] > 0.0:
            spread, node = 1.0 + items.weight[item] * ratio, label[item]
            product *= spread
            if product > 1e100:
                log_determinant, product = log_determinant + math.log(product), 1.0
            weight, before = items.weight[item] / spread, merged.weight[node]
            share = weight / (before + weight)
            merged.weight[node] = before + weight
            for a in range(columns):
                gap = items.mean[item, a] - merged.mean[node, a]
                for b in range(a, columns):
                    squares[a, b] += before * share * gap * (items.mean[item, b] - merged.mean[node, b])
                merged.mean[node, a] += share * gap
    return log_determinant + math.log(product)


@hot
def climb(tree: Tree, low_ratio: float) -> float:
    """Merge from the leaves to the top clusters. Returns the log determinant so far, and sets `squares`."""
    for a in range(len(tree.squares)):
        for b in range(len(tree.squares)):
            tree.squares[a, b] = 0.0
    none = np.float64(0.0)
    merge(tree.leaves, none, tree.leaf_cluster, tree.low, tree.squares)
    log_determinant = merge(tree.low, low_ratio, tree.parent, tree.areas, tree.squares)
    merge(tree.areas, none, tree.area_cluster, tree.top, tree.squares)
    return log_determinant


@hot
def summit(top: Nodes, ratio: float, centre: float) -> tuple[float, float]:
    """The top clusters' log determinant and sum of squares about `centre`."""
    log_determinant, product, squares = 0.0, 1.0, 0.0
    for node in range(len(top.weight)):
        spread = 1.0 + top.weight[node] * ratio
        squares += top.weight[node] * (top.mean[node, 0] - centre) ** 2 / spread
        product *= spread
        if product > 1e100:
            log_determinant, product = log_determinant + math.log(product), 1.0
    return log_determinant + math.log(product), squares


@hot
def draw_coefficients(
    tree: Tree,
    within: Floats,
    ratio: float,
    variance: float,
    centre: float,
    prior_variance: Floats,
    coefficients: Floats,
    work: Floats,
    rng: Generator,
) -> None:
    """Draw the slopes and, last, the intercept, with every effect integrated out. Call `climb` first.

    Their priors are normal, about 0 for the slopes and `centre` for the intercept. `within` is the
    cross-products within leaves, and `work` has a row per coefficient and one column more.
    """
    size, top = len(coefficients), tree.top
    for a in range(size):
        for b in range(a, size + 1):
            # Column `size` of the work is the response; column size − 1, the intercept, varies within nothing.
            source = min(b, size - 1)
            total = 0.0 if size - 1 in (a, b) else within[a, source] + tree.squares[a, source]
            for node in range(len(top.weight)):
                left = 1.0 if a == size - 1 else top.mean[node, a]
                right = 1.0 if b == size - 1 else top.mean[node, source]
                total += left * right * top.weight[node] / (1.0 + top.weight[node] * ratio)
            work[a, b] = total / variance
        work[a, a] += 1.0 / prior_variance[a]
    work[size - 1, size] += centre / prior_variance[size - 1]
    draw_from_precision(work, coefficients, rng)


@hot
def draw_from_precision(work: Floats, out: Floats, rng: Generator) -> None:
    """Draw from N(P⁻¹h, P⁻¹), where `work` is the upper triangle of P with h as a last column. It is overwritten."""
    size = len(out)
    for a in range(size):
        for b in range(a, size + 1):
            for k in range(a):
                work[a, b] -= work[k, a] * work[k, b]
            work[a, b] = math.sqrt(work[a, a]) if a == b else work[a, b] / work[a, a]
    for a in range(size - 1, -1, -1):
        total = work[a, size] + rng.standard_normal()
        for b in range(a + 1, size):
            total -= work[a, b] * out[b]
        out[a] = total / work[a, a]


@hot
def take_residuals(means: Floats, coefficients: Floats, residuals: Floats) -> None:
    """Each leaf's mean response less its covariates' part."""
    slopes = means.shape[1] - 1
    for leaf in range(len(means)):
        residuals[leaf, 0] = means[leaf, slopes]
        for a in range(slopes):
            residuals[leaf, 0] -= means[leaf, a] * coefficients[a]


@hot
def residual_squares(within: Floats, coefficients: Floats) -> float:
    """The residuals' sum of squares, from the upper triangle of the cross-products."""
    slopes, total = len(within) - 1, 0.0
    for a in range(slopes + 1):
        for b in range(a, slopes + 1):
            product = (1.0 if a == slopes else -coefficients[a]) * (1.0 if b == slopes else -coefficients[b])
            total += product * within[a, b] * (1.0 if a == b else 2.0)
    return max(total, 0.0)


@hot
def draw_effect(
    weight: float, mean: float, centre: float, ratio: float, variance: float, rng: Generator
) -> float:
    """An effect with prior N(centre, ratio × variance), given its node's precision and mean."""
    left = ratio / (1.0 + weight * ratio)
    return centre + weight * left * (mean - centre) + math.sqrt(variance * left) * rng.standard_normal()


@hot
def draw_cauchy_variances(
    coefficients: Floats, centre: float, scale: float, out: Floats, rng: Generator
) -> None:
    """A Cauchy prior is a normal one whose variance is inverse gamma; draw those variances."""
    for a in range(len(coefficients)):
        gap = coefficients[a] - (centre if a == len(coefficients) - 1 else 0.0)
        out[a] = 0.5 * (scale * scale + gap * gap) / rng.standard_exponential()
