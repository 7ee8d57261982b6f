"""An observation's predictive law given all the others, one posterior draw at a time.

Its own leaf's effect and its own area's are integrated out. Given the hyperparameters and the other effects, the
leaf's effect then has a mixture as its prior: point masses from a Dirichlet process, and conjugate components.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.kernels.jit import hot, integer, kernel
from pysurvdp.kernels.numerics.matrices import dot
from pysurvdp.kernels.numerics.special import gamma_cdf, normal_cdf

LOG_WEIGHT, MEAN, VARIANCE = range(3)
"""A component's columns. A point mass has variance 0."""

HYPERPARAMETERS = np.dtype(
    [
        (name, "f8")
        for name in ("theta", "sigma2", "between_leaves", "between_areas", "unit_shape", "area_shape")
    ]
)
"""θ; σ², r₁σ² and r₂σ² of a normal baseline; a and 2 + b of a gamma baseline."""


class OrdinateData(NamedTuple):
    """Sampled leaves, and some of their observations in order. Columns are the covariates, then the response."""

    gamma: bool
    area_start: Ints
    parent: Ints
    weight: Floats
    means: Floats
    leaf: Ints
    columns: Floats
    left_out: Bools
    """False for a value that the sample still holds without its unit, because it is tied."""


class OrdinateDraws(NamedTuple):
    hyper: np.ndarray
    """Records of HYPERPARAMETERS."""
    slopes: Floats
    leaf_means: Floats
    area_means: Floats
    sorted_leaf_means: Floats
    """Sorted within each area."""
    sorted_area_means: Floats
    low_concentration: Floats
    top_concentration: Floats
    """Infinite at a normal level."""


@kernel
def predict_left_out(data: OrdinateData, draws: OrdinateDraws, out: Floats, rng: Generator) -> None:
    """Fill out[0], out[1] and out[2], each (draw, observation), with the log density, the CDF and the mean."""
    leaves, areas, last = len(data.weight), len(data.area_start) - 1, data.means.shape[1] - 1
    prior, work = np.zeros((leaves + areas + 1, 3)), np.zeros((leaves + areas + 1, 4))
    residuals, count = np.zeros(leaves), 0
    for draw in range(len(draws.hyper)):
        first_leaf, last_leaf = data.area_start[data.parent[data.leaf[0]]], data.parent[data.leaf[-1]] + 1
        for leaf in range(first_leaf, data.area_start[last_leaf]):
            residuals[leaf] = data.means[leaf, last] - dot(draws.slopes[draw], data.means[leaf])
        for at in range(len(data.leaf)):
            leaf, offset = data.leaf[at], dot(draws.slopes[draw], data.columns[at])
            if at == 0 or leaf != data.leaf[at - 1]:
                count = _leaf_prior(data, draws, draw, leaf, residuals, prior)
            value, own = data.columns[at, last] - offset, 1.0 * data.left_out[at]
            weight, total = data.weight[leaf] - own, data.weight[leaf] * residuals[leaf] - own * value
            for part in range(count):
                if data.gamma:
                    _gamma_part(prior[part], draws.hyper[draw], weight, total, value, work[part], rng)
                else:
                    _normal_part(prior[part], draws.hyper[draw].sigma2, weight, total, value, work[part])
            out[0, draw, at], out[1, draw, at], mean = _mix(
                work, count, data.gamma, draws.hyper[draw].unit_shape
            )
            out[2, draw, at] = mean + offset


@hot
def _add_atoms(ordered: Floats, own: float, prior: Floats, count: int) -> int:
    """Append a point mass for each value of the others, weighted by how many hold it."""
    holders = 0
    for at in range(len(ordered)):
        holders += 1
        if at == len(ordered) - 1 or ordered[at + 1] != ordered[at]:
            holders -= ordered[at] == own
            if holders > 0:
                prior[count, LOG_WEIGHT], prior[count, MEAN] = math.log(holders), ordered[at]
                prior[count, VARIANCE], count = 0.0, count + 1
            holders = 0
    return count


@hot
def _leaf_prior(
    data: OrdinateData, draws: OrdinateDraws, draw: int, leaf: int, residuals: Floats, prior: Floats
) -> int:
    """Write the mixture for a leaf's effect given all but its own data, and return the number of components."""
    area, hyper = data.parent[leaf], draws.hyper[draw]
    start, stop, count = data.area_start[area], data.area_start[area + 1], integer(1)
    prior[0, LOG_WEIGHT], prior[0, MEAN], prior[0, VARIANCE] = 0.0, hyper.theta, hyper.between_areas
    if not math.isinf(draws.top_concentration[draw]):
        prior[0, LOG_WEIGHT] = math.log(draws.top_concentration[draw])
        count = _add_atoms(draws.sorted_area_means[draw], draws.area_means[draw, area], prior, count)
    # What the area's other leaves say of its mean: their distinct effects under a DP, or else their data.
    concentration, end, precision, total = draws.low_concentration[draw, area], count, 0.0, 0.0
    if math.isinf(concentration):
        concentration = 1.0
        for other in range(start, stop):
            if other != leaf:
                own = 1.0 / (hyper.between_leaves + hyper.sigma2 / data.weight[other])
                precision, total = precision + own, total + own * residuals[other]
    else:
        end = _add_atoms(
            draws.sorted_leaf_means[draw, start:stop], draws.leaf_means[draw, leaf], prior, count
        )
        for part in range(count, end):
            precision, total = (
                precision + 1.0 / hyper.between_leaves,
                total + prior[part, MEAN] / hyper.between_leaves,
            )
    largest, reach = -math.inf, 0.0
    for part in range(count):
        row = prior[part]
        row[LOG_WEIGHT], row[MEAN], row[VARIANCE] = _update(row, precision, total)
        row[VARIANCE] += hyper.between_leaves
        largest = max(largest, row[LOG_WEIGHT])
    for part in range(count):
        reach += math.exp(prior[part, LOG_WEIGHT] - largest)
    for part in range(count):
        prior[part, LOG_WEIGHT] += math.log(concentration / reach) - largest
    return end


@hot
def _update(part: Floats, precision: float, total: float) -> tuple[float, float, float]:
    """A normal component after data with this precision and precision-weighted total."""
    if precision == 0.0:
        return part[LOG_WEIGHT], part[MEAN], part[VARIANCE]
    spread, gap = 1.0 + precision * part[VARIANCE], total / precision - part[MEAN]
    if spread == 1.0:
        return part[LOG_WEIGHT] - 0.5 * precision * gap * gap, part[MEAN], part[VARIANCE]
    log_weight = part[LOG_WEIGHT] - 0.5 * (precision * gap * gap / spread + math.log(spread))
    return log_weight, part[MEAN] + gap * (1.0 - 1.0 / spread), part[VARIANCE] / spread


@hot
def _normal_part(
    part: Floats, variance: float, weight: float, total: float, value: float, out: Floats
) -> None:
    """One component's log weight given the leaf's other values, then its log density, the scaled value and its mean."""
    out[0], out[3], spread = _update(part, weight / variance, total / variance)
    z = (value - out[3]) / math.sqrt(spread + variance)
    out[1], out[2] = -0.5 * (z * z + math.log(2.0 * math.pi * (spread + variance))), z


@hot
def _gamma_part(
    part: Floats, hyper: Any, weight: float, total: float, value: float, out: Floats, rng: Generator
) -> None:
    """Like `_normal_part`. The inverse gamma component's CDF is averaged over a random mean."""
    a, mean = hyper.unit_shape, part[MEAN]
    total = max(total, 0.0) if weight > 0.0 else 0.0
    out[1] = a * math.log(a * value) - math.log(value) - math.lgamma(a)
    if part[VARIANCE] == 0.0:
        out[0], out[3] = part[LOG_WEIGHT] - a * (weight * math.log(mean) + total / mean), mean
        out[1] -= a * (math.log(mean) + value / mean)
    else:
        before, base = hyper.area_shape, (hyper.area_shape - 1.0) * hyper.theta
        shape, scale = before + a * weight, base + a * total
        out[0] = part[LOG_WEIGHT] + math.lgamma(shape) - math.lgamma(before)
        out[0] -= before * math.log1p(a * total / base) + a * weight * math.log(scale)
        out[1] += math.lgamma(shape + a) - math.lgamma(shape)
        out[1] -= shape * math.log1p(a * value / scale) + a * math.log(scale + a * value)
        out[3], mean = scale / (shape - 1.0), scale / rng.standard_gamma(shape)
    out[2] = a * value / mean


@hot
def _mix(parts: Floats, count: int, gamma: bool, shape: float) -> tuple[float, float, float]:
    """The mixture's log density, CDF and mean, passing over components too slight to change them."""
    before, after = -math.inf, -math.inf
    for at in range(count):
        before, after = max(before, parts[at, 0]), max(after, parts[at, 0] + parts[at, 1])
    reach, density, below, mean = 0.0, 0.0, 0.0, 0.0
    for at in range(count):
        if parts[at, 0] > before - 20.0:
            share = math.exp(parts[at, 0] - before)
            reach, mean = reach + share, mean + share * parts[at, 3]
            below += share * (gamma_cdf(shape, parts[at, 2]) if gamma else normal_cdf(parts[at, 2]))
        if parts[at, 0] + parts[at, 1] > after - 20.0:
            density += math.exp(parts[at, 0] + parts[at, 1] - after)
    return after - before + math.log(density / reach), below / reach, mean / reach
