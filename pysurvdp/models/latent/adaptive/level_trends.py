"""How an area's effects go with its level, the mean of x'β̄ over its population: for the areas without a sample.

The hierarchy takes the areas' effects, slope factors and variances to be alike beforehand. Yet they often rise or
fall with the level, and an area that is richer than any in the sample should be like the richest, not like the average.
So in each draw an effect v is regressed on s, the normal score of the level among the sampled areas:

    vᵢ ~ N(m + b sᵢ, ω²),   b ~ N(0, ω²/4),   so   b | v ~ N(Σ sᵢvᵢ / (Σ sᵢ² + 4), ω² / (Σ sᵢ² + 4)),

with ω² taken from the residuals. An unsampled area gets b s more; its s is held within the sampled range.
"""

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Bools, Floats

_PRIOR_PRECISION = 4.0


def draw_trend(effects: Floats, levels: Floats, sampled: Bools, rng: Generator) -> Floats | float:
    """b s of each unsampled item, (draw, item), from the sampled ones' `effects` and all items' `levels`."""
    distinct, place, counts = np.unique(levels[sampled], return_inverse=True, return_counts=True)
    if sampled.all() or len(distinct) < 2:
        return 0.0
    scores = special.ndtri((np.cumsum(counts) - counts / 2) / counts.sum())
    scores -= scores[place].mean()
    known, gaps = scores[place], effects - effects.mean(axis=1, keepdims=True)
    precision = known @ known + _PRIOR_PRECISION
    slope = np.einsum("da,a->d", gaps, known) / precision
    variance = ((gaps - slope[:, None] * known) ** 2).sum(axis=1) / (len(known) - 1)
    return rng.normal(slope, np.sqrt(variance / precision))[:, None] * np.interp(
        levels[~sampled], distinct, scores
    )
