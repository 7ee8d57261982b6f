"""What the adaptive model computes from every sampled unit in a draw: replicate scores and residuals."""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.adaptive import draw_between
from pysurvdp.kernels.jit import hot, integer, kernel

_SEXTILES = (-0.9674215661017010, -0.4307272992954575, 0.0, 0.4307272992954575, 0.9674215661017010)


class Units(NamedTuple):
    leaf: Ints
    weight: Floats
    covariates: Floats


class Leaves(NamedTuple):
    """In each draw, a unit's score is normal about its leaf's mean plus its leaf's gain times x'β."""

    means: Floats
    variances: Floats
    gains: Floats
    slopes: Floats


@kernel
def replicate_quantiles(
    units: Units,
    leaves: Leaves,
    shares: Floats,
    out: Floats,
    rng: Generator,
) -> None:
    """In each draw, score the sampled units afresh from the model, and find the scores' quantiles.

    `shares` ascend, and are in units of weight. A fine histogram stands in for sorting.
    """
    scores, sds = np.empty(len(units.leaf)), np.empty(leaves.means.shape[1])
    cells = np.empty(2048)
    for draw in range(len(out)):
        for leaf in range(len(sds)):
            sds[leaf] = math.sqrt(leaves.variances[draw, leaf])
        low, high = math.inf, -math.inf
        for unit in range(len(scores)):
            z = _centre(units, unit, leaves, draw) + sds[units.leaf[unit]] * rng.standard_normal()
            scores[unit], low, high = z, min(low, z), max(high, z)
        per_cell = (len(cells) - 1e-6) / (high - low)
        for cell in range(len(cells)):
            cells[cell] = 0.0
        for unit in range(len(scores)):
            cells[int((scores[unit] - low) * per_cell)] += units.weight[unit]
        cell, before = 0, 0.0
        for at in range(len(shares)):
            while cell < len(cells) - 1 and before + cells[cell] < shares[at]:
                before, cell = before + cells[cell], cell + 1
            out[draw, at] = low + (cell + min((shares[at] - before) / cells[cell], 1.0)) / per_cell


@kernel
def complete_scores(
    units: Units, low: Floats, high: Floats, leaves: Leaves, rng: Generator
) -> tuple[Floats, Floats]:
    """One draw's scores, each within its interval; and each leaf's weight in six equally likely bins of residuals."""
    scores, counts = np.empty(len(low)), np.zeros((leaves.means.shape[1], 6))
    for unit in range(len(low)):
        centre = _centre(units, unit, leaves, integer(0))
        sd = math.sqrt(leaves.variances[0, units.leaf[unit]])
        residual = (low[unit] - centre) / sd
        if high[unit] > low[unit]:
            residual = draw_between(residual, (high[unit] - centre) / sd, rng)
        scores[unit], place = centre + sd * residual, 0
        for edge in _SEXTILES:
            place += residual > edge
        counts[units.leaf[unit], place] += units.weight[unit]
    return scores, counts


@hot
def _centre(units: Units, unit: int, leaves: Leaves, draw: int) -> float:
    leaf = units.leaf[unit]
    centre = leaves.means[draw, leaf]
    for a in range(leaves.slopes.shape[1]):
        centre += leaves.gains[draw, leaf] * units.covariates[unit, a] * leaves.slopes[draw, a]
    return centre
