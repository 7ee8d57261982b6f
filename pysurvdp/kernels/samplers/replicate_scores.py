"""What the adaptive model computes from every sampled unit in a draw: replicate scores and residuals."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, kernel
from pysurvdp.kernels.numerics.special import normal_quantile
from pysurvdp.kernels.numerics.warps import Warps, warp
from pysurvdp.kernels.samplers.latent_hierarchy import draw_between

_SEXTILES = (-0.9674215661017010, -0.4307272992954575, 0.0, 0.4307272992954575, 0.9674215661017010)
_BITS, _TAIL_CELLS = 13, 32
_CELLS = 1 << _BITS
_NORMALS = special.ndtri((np.arange(_CELLS) + 0.5) / _CELLS)


class ScoredUnits(NamedTuple):
    """The sampled units, in the order of their leaves."""

    leaf: Ints
    weight: Floats
    covariates: Floats


class Leaves(NamedTuple):
    """In each draw, a unit's score is normal about its leaf's mean plus its leaf's slope factor times x'β."""

    means: Floats
    variances: Floats
    slope_factors: Floats
    slopes: Floats


class Clustering(NamedTuple):
    """A unit's standardised residual is √ρ c + √(1 − ρ) e, with one c for each part: a cluster's units in one leaf."""

    part: Ints
    """Of each unit; empty without clusters."""
    correlations: Floats
    """Equally likely values of ρ."""


UNCLUSTERED = Clustering(np.zeros(0, dtype=np.int64), np.zeros(0))


@kernel
def replicate_quantiles(
    starts: Ints,
    weights: Floats,
    columns: Floats,
    leaves: Leaves,
    clustering: Clustering,
    warps: Warps,
    group: Ints,
    shares: Floats,
    out: Floats,
    rng: Generator,
) -> None:
    """In each draw, score the sampled units afresh from the model, warp them, and find each `group`'s quantiles.

    Each leaf's units begin at its entry of `starts`, and `columns` has a row per covariate. `shares` (group, share)
    ascend, and are in units of weight. A fine histogram stands in for sorting.
    """
    scores, cells = np.empty(len(weights)), np.empty((len(shares), 2048 if len(shares) == 1 else 512))
    parts = 0
    for part in clustering.part:
        parts = max(parts, part + 1)
    effects = np.empty(parts)
    for draw in range(len(out)):
        _fill_normals(scores, rng)
        if parts:
            _fill_normals(effects, rng)
            rho = clustering.correlations[int(len(clustering.correlations) * rng.random())]
            between, within = math.sqrt(rho), math.sqrt(1.0 - rho)
            for unit in range(len(scores)):
                scores[unit] = between * effects[clustering.part[unit]] + within * scores[unit]
        for leaf in range(len(starts) - 1):
            own, mean = scores[starts[leaf] : starts[leaf + 1]], leaves.means[draw, leaf]
            sd = math.sqrt(leaves.variances[draw, leaf])
            for unit in range(len(own)):
                own[unit] = mean + sd * own[unit]
            for a in range(len(columns)):
                slope = leaves.slope_factors[draw, leaf] * leaves.slopes[draw, a]
                x = columns[a, starts[leaf] : starts[leaf + 1]]
                for unit in range(len(own)):
                    own[unit] += slope * x[unit]
        for unit in range(len(warps.rows)):
            scores[unit] = warp(warps, draw, unit, scores[unit])
        _find_quantiles(scores, weights, group, shares, cells, out[draw])


@hot
def _find_quantiles(
    scores: Floats, weights: Floats, group: Ints, shares: Floats, cells: Floats, out: Floats
) -> None:
    low, high, count = math.inf, -math.inf, cells.shape[1]
    for z in scores:
        low, high = z if z < low else low, z if z > high else high
    per_cell = (count - 1e-6) / (high - low)
    for row in range(len(cells)):
        for cell in range(count):
            cells[row, cell] = 0.0
    for unit in range(len(scores)):
        cells[group[unit], int((scores[unit] - low) * per_cell)] += weights[unit]
    for row in range(len(cells)):
        cell, before = 0, 0.0
        for at in range(shares.shape[1]):
            while cell < count - 1 and before + cells[row, cell] < shares[row, at]:
                before, cell = before + cells[row, cell], cell + 1
            out[row, at] = low + (cell + min((shares[row, at] - before) / cells[row, cell], 1.0)) / per_cell


@kernel
def complete_scores(
    units: ScoredUnits, low: Floats, high: Floats, leaves: Leaves, rng: Generator
) -> tuple[Floats, Floats]:
    """One draw's scores, each within its interval; and each leaf's weight in six equally likely bins of residuals."""
    scores, counts = np.empty(len(low)), np.zeros((leaves.means.shape[1], 6))
    for unit in range(len(low)):
        leaf = units.leaf[unit]
        centre, sd = leaves.means[0, leaf], math.sqrt(leaves.variances[0, leaf])
        for a in range(leaves.slopes.shape[1]):
            centre += leaves.slope_factors[0, leaf] * units.covariates[unit, a] * leaves.slopes[0, a]
        residual = (low[unit] - centre) / sd
        if high[unit] > low[unit]:
            residual = draw_between(residual, (high[unit] - centre) / sd, rng)
        scores[unit], place = centre + sd * residual, 0
        for edge in _SEXTILES:
            place += residual > edge
        counts[leaf, place] += units.weight[unit]
    return scores, counts


@hot
def _fill_normals(out: Floats, rng: Generator) -> None:
    """Standard normals, four from each uniform: exact in the tails, elsewhere the middles of equally likely cells."""
    bits = 0
    for at in range(len(out)):
        bits = bits >> _BITS if at & 3 else int(rng.random() * 2.0 ** (4 * _BITS))
        cell = bits & (_CELLS - 1)
        out[at] = _NORMALS[cell]
        if not _TAIL_CELLS <= cell < _CELLS - _TAIL_CELLS:
            z = normal_quantile((min(cell, _CELLS - 1 - cell) + 1.0 - rng.random()) / _CELLS)
            out[at] = z if cell < _TAIL_CELLS else -z
