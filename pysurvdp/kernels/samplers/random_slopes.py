"""The adaptive model's gains: covariates may tell units apart more in one area than in another.

Within an area whose population has the mean covariates X, the covariates' part of a score is X'β + g(x − X)'β,
with g ~ N(1, τ²) and the prior 1/(1 + τ²/0.09)² on τ².
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.kernels.jit import hot
from pysurvdp.kernels.numerics.message_passing import Nodes, draw_effect, summit
from pysurvdp.kernels.numerics.slice_sampling import slice_step
from pysurvdp.kernels.numerics.special import log1p_exp


class Gains(NamedTuple):
    pivots: Floats
    """Each area's X."""
    offsets: Floats
    """Each leaf's sampled mean covariates less its area's X."""
    evidence: Nodes
    """Scratch: each area's precision for its gain, and its estimate."""
    values: Floats


@hot
def weigh_leaf(
    gains: Gains,
    leaf: int,
    area: int,
    products: Floats,
    size: float,
    rest: float,
    variance: float,
    slopes: Floats,
) -> None:
    """Add a leaf to its area's evidence. `rest` is its mean score less its mean effect and X'β."""
    last, offset, squares, cross = len(slopes), 0.0, 0.0, 0.0
    for a in range(last):
        offset += gains.offsets[leaf, a] * slopes[a]
        cross += products[a, last] * slopes[a]
        for b in range(a, last):
            squares += products[a, b] * slopes[a] * slopes[b] * (1.0 if a == b else 2.0)
    gains.evidence.weight[area] += (max(squares, 0.0) + size * offset * offset) / variance
    gains.evidence.mean[area, 0] += (cross + size * offset * rest) / variance


@hot
def draw_gains(gains: Gains, spread: float, rng: Generator) -> float:
    """Draw τ² with the gains integrated out, then the gains, and clear the evidence. Returns τ²."""
    evidence = gains.evidence
    for area in range(len(gains.values)):
        evidence.mean[area, 0] /= max(evidence.weight[area], 1e-100)
    spread = math.exp(slice_step(_log_spread_density, math.log(spread), 2.0, evidence, rng))
    for area in range(len(gains.values)):
        gains.values[area] = draw_effect(evidence.weight[area], evidence.mean[area, 0], 1.0, spread, 1.0, rng)
        evidence.weight[area] = evidence.mean[area, 0] = 0.0
    return spread


@hot
def _log_spread_density(x: float, evidence: Nodes) -> float:
    log_determinant, squares = summit(evidence, math.exp(x), 1.0)
    return x - 2.0 * log1p_exp(x - math.log(0.09)) - 0.5 * (log_determinant + squares)


@hot
def pivot_part(gains: Gains, area: int, slopes: Floats) -> float:
    total = 0.0
    for a in range(len(slopes)):
        total += gains.pivots[area, a] * slopes[a]
    return total


@hot
def propose_stretch(
    gains: Gains, spread: float, slopes: Floats, means: Floats, centre: float, variance: float, rng: Generator
) -> float:
    """A factor c by which to multiply β and divide the gains, adding (1 − c)X'β to the areas' means; or 1.

    That leaves the likelihood alone. Without the move, large samples pin β to the gains and both mix slowly.
    """
    step = 1.5 * math.sqrt(spread / len(means)) * rng.standard_normal()
    factor, ratio = math.exp(step), (len(slopes) - len(means)) * step
    for slope in slopes:
        ratio += math.log((1.0 + slope * slope) / (1.0 + (factor * slope) ** 2))
    for area in range(len(means)):
        gain, gap = gains.values[area], means[area] - centre
        moved = gap + (1.0 - factor) * pivot_part(gains, area, slopes)
        ratio += 0.5 * (
            ((gain - 1.0) ** 2 - (gain / factor - 1.0) ** 2) / spread + (gap * gap - moved * moved) / variance
        )
    return factor if ratio > -rng.standard_exponential() else 1.0
