"""The latent model's random slopes: covariates may tell units apart more in one area than in another.

Within an area whose population has the mean covariates X, the covariates' part of a score is X'β + g(x − X)'β. The
slope factor g is N(1, τ²), and τ² has the prior 1/(1 + τ²/TYPICAL_SD²)². Regressing the area's residuals on
(x − X)'β gives an estimate ĝ with the precision w. Then

    τ² | rest ∝ prior × Π N(ĝ; 1, τ² + 1/w),    g | τ², rest ~ N((1/τ² + wĝ)/(1/τ² + w), 1/(1/τ² + w)).
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.kernels.jit import hot
from pysurvdp.kernels.numerics.message_passing import Nodes, draw_effect, root_terms
from pysurvdp.kernels.numerics.slice_sampling import slice_step
from pysurvdp.kernels.numerics.special import log1p_exp
from pysurvdp.kernels.samplers.coefficient_prior import CoefficientPrior, log_rescaled

TYPICAL_SD = 0.3
"""The prior median of τ. A judgement: an area's covariates seldom act in reverse, or twice as strongly."""


class RandomSlopes(NamedTuple):
    pivots: Floats
    """Each area's X."""
    offsets: Floats
    """Each leaf's sampled mean covariates less its area's X."""
    evidence: Nodes
    """Scratch: each area's precision for its factor, and its estimate."""
    factors: Floats
    """Each area's g."""


@hot
def weigh_leaf(
    varying: RandomSlopes,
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
        offset += varying.offsets[leaf, a] * slopes[a]
        cross += products[a, last] * slopes[a]
        for b in range(a, last):
            squares += products[a, b] * slopes[a] * slopes[b] * (1.0 if a == b else 2.0)
    varying.evidence.weight[area] += (max(squares, 0.0) + size * offset * offset) / variance
    varying.evidence.mean[area, 0] += (cross + size * offset * rest) / variance


@hot
def draw_slope_factors(varying: RandomSlopes, spread: float, rng: Generator) -> float:
    """Draw τ² with the factors integrated out, then the factors, and clear the evidence. Returns τ²."""
    evidence = varying.evidence
    for area in range(len(varying.factors)):
        evidence.mean[area, 0] /= max(evidence.weight[area], 1e-100)
    spread = math.exp(slice_step(_log_spread_density, math.log(spread), 2.0, evidence, rng))
    for area in range(len(varying.factors)):
        varying.factors[area] = draw_effect(
            evidence.weight[area], evidence.mean[area, 0], 1.0, spread, 1.0, rng
        )
        evidence.weight[area] = evidence.mean[area, 0] = 0.0
    return spread


@hot
def _log_spread_density(x: float, evidence: Nodes) -> float:
    log_determinant, squares = root_terms(evidence, math.exp(x), 1.0)
    return x - 2.0 * log1p_exp(x - 2.0 * math.log(TYPICAL_SD)) - 0.5 * (log_determinant + squares)


@hot
def pivot_part(varying: RandomSlopes, area: int, slopes: Floats) -> float:
    total = 0.0
    for a in range(len(slopes)):
        total += varying.pivots[area, a] * slopes[a]
    return total


@hot
def propose_rescaling(
    varying: RandomSlopes,
    prior: CoefficientPrior,
    spread: float,
    slopes: Floats,
    means: Floats,
    centre: float,
    variance: float,
    rng: Generator,
) -> float:
    """A factor c by which to multiply β and divide each g, adding (1 − c)X'β to the areas' means; or 1.

    That leaves the likelihood alone. Without the move, large samples pin β to the g and both mix slowly.
    """
    step = 1.5 * math.sqrt(spread / len(means)) * rng.standard_normal()
    factor, ratio = math.exp(step), (len(slopes) - len(means)) * step
    ratio += log_rescaled(prior, slopes, factor)
    for area in range(len(means)):
        own, gap = varying.factors[area], means[area] - centre
        moved = gap + (1.0 - factor) * pivot_part(varying, area, slopes)
        ratio += 0.5 * (
            ((own - 1.0) ** 2 - (own / factor - 1.0) ** 2) / spread + (gap * gap - moved * moved) / variance
        )
    return factor if ratio > -rng.standard_exponential() else 1.0
