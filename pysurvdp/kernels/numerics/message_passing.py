"""Gaussian message passing in a hierarchy of areas: sub-areas (leaves) within areas.

A Dirichlet process may merge the nodes of either level into components that share one effect. With the effects
integrated out, a node's message to its parent is a precision w, in units of 1/σ², and a mean m:

    merging nodes:                   w = Σwᵢ,  m = Σwᵢmᵢ/w
    an effect of variance rσ²:       w becomes w/(1 + wr), and the likelihood gains (1 + wr)^(−1/2)

Means have a column for each covariate and then the response, or just one for the residual.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot
from pysurvdp.kernels.numerics.matrices import dot


class Nodes(NamedTuple):
    weight: Floats
    """Each node's precision w."""
    mean: Floats


class Messages(NamedTuple):
    """The nodes from the sampled leaves upwards, and where each one's message goes."""

    leaves: Nodes
    leaf_component: Ints
    """A leaf's component has the number of some leaf of the same area."""
    leaf_components: Nodes
    parent: Ints
    areas: Nodes
    area_component: Ints
    area_components: Nodes
    squares: Floats
    """Cross-products about the nodes' means, gathered on the way up."""


def new_messages(
    weight: Floats, mean: Floats, leaf_component: Ints, parent: Ints, area_component: Ints
) -> Messages:
    def nodes(count: int) -> Nodes:
        return Nodes(np.zeros(count), np.zeros((count, mean.shape[1])))

    return Messages(
        leaves=Nodes(weight, mean),
        leaf_component=leaf_component,
        leaf_components=nodes(len(parent)),
        parent=parent,
        areas=nodes(len(area_component)),
        area_component=area_component,
        area_components=nodes(len(area_component)),
        squares=np.zeros((mean.shape[1], mean.shape[1])),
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
def upward_pass(messages: Messages, leaf_ratio: float) -> float:
    """Merge from the leaves to the areas' components. Returns the log determinant so far, and sets `squares`."""
    for a in range(len(messages.squares)):
        for b in range(len(messages.squares)):
            messages.squares[a, b] = 0.0
    none = np.float64(0.0)
    merge(messages.leaves, none, messages.leaf_component, messages.leaf_components, messages.squares)
    log_determinant = merge(
        messages.leaf_components, leaf_ratio, messages.parent, messages.areas, messages.squares
    )
    merge(messages.areas, none, messages.area_component, messages.area_components, messages.squares)
    return log_determinant


@hot
def root_terms(root: Nodes, ratio: float, centre: float) -> tuple[float, float]:
    """Σ log(1 + wr) and Σ w(m − centre)²/(1 + wr), over the nodes under the root."""
    log_determinant, product, squares = 0.0, 1.0, 0.0
    for node in range(len(root.weight)):
        spread = 1.0 + root.weight[node] * ratio
        squares += root.weight[node] * (root.mean[node, 0] - centre) ** 2 / spread
        product *= spread
        if product > 1e100:
            log_determinant, product = log_determinant + math.log(product), 1.0
    return log_determinant + math.log(product), squares


@hot
def draw_coefficients(
    messages: Messages,
    within: Floats,
    ratio: float,
    variance: float,
    centre: float,
    prior_variance: Floats,
    coefficients: Floats,
    work: Floats,
    rng: Generator,
) -> None:
    """Draw the slopes and, last, the intercept, with every effect integrated out. Call `upward_pass` first.

    They are N(P⁻¹h, P⁻¹), with P = X'V⁻¹X + D⁻¹ and h = X'V⁻¹y + D⁻¹b for the data's covariance V and the prior
    N(b, D). b is 0 for the slopes and `centre` for the intercept. `within` is the cross-products within leaves, and
    `work` has a row per coefficient and one column more.
    """
    size, root = len(coefficients), messages.area_components
    for a in range(size):
        for b in range(a, size + 1):
            # Column `size` of the work is the response; column size − 1, the intercept, varies within nothing.
            source = min(b, size - 1)
            total = 0.0 if size - 1 in (a, b) else within[a, source] + messages.squares[a, source]
            for node in range(len(root.weight)):
                left = 1.0 if a == size - 1 else root.mean[node, a]
                right = 1.0 if b == size - 1 else root.mean[node, source]
                total += left * right * root.weight[node] / (1.0 + root.weight[node] * ratio)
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
    slopes, total = len(within) - 1, within[-1, -1]
    for a in range(slopes):
        others = dot(within[a, a + 1 : slopes], coefficients[a + 1 :]) - within[a, slopes]
        total += coefficients[a] * (coefficients[a] * within[a, a] + 2.0 * others)
    return max(total, 0.0)


@hot
def draw_effect(
    weight: float, mean: float, centre: float, ratio: float, variance: float, rng: Generator
) -> float:
    """An effect with prior N(centre, ratio × variance), given its node's precision w and mean m.

    It is N(centre + wλ(m − centre), λ × variance), with λ = ratio/(1 + w × ratio).
    """
    left = ratio / (1.0 + weight * ratio)
    return centre + weight * left * (mean - centre) + math.sqrt(variance * left) * rng.standard_normal()


@hot
def draw_cauchy_variances(
    coefficients: Floats, centre: float, scale: float, out: Floats, rng: Generator
) -> None:
    """A Cauchy prior is normal given a variance. Draw each from InverseGamma(1, (scale² + gap²)/2)."""
    for a in range(len(coefficients)):
        gap = coefficients[a] - (centre if a == len(coefficients) - 1 else 0.0)
        out[a] = 0.5 * (scale * scale + gap * gap) / rng.standard_exponential()
