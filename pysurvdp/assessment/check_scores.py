"""From the trials of `check` to one statistic's coverage, its standard error and a verdict."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Bools, Floats
from pysurvdp.assessment.check_trials import Outcome

TOLERANCE = 0.05
"""How far coverage may fall short of the level, and how large its standard error may be, for a pass."""
_RESAMPLES = 100
_MOST_MAGNIFIED = 5.0


def score(trials: Outcome, real_sds: Floats, level: float, rng: Generator) -> dict[str, float | str]:
    """The arrays of `trials` are shaped (trial, group), and `real_sds` are the groups' in the user's own fit."""
    limit, scored = special.ndtri((1 + level) / 2), ~np.isnan(trials.score) & (real_sds != 0)
    sampled, left_out = scored & (trials.left_out == 0), scored & (trials.left_out == 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        narrower = np.clip(np.nan_to_num(trials.spread / real_sds, nan=1.0), 1, _MOST_MAGNIFIED)
    coverage, error = _coverage(trials.score, sampled, limit, np.sqrt(trials.size), narrower, rng)
    unsampled = _coverage(trials.score, left_out, limit, np.sqrt(trials.size), np.ones_like(narrower), rng)
    compared = sampled & np.isfinite(trials.error + trials.direct_error)
    squares = [float(np.sum(errors[compared] ** 2)) for errors in (trials.error, trials.direct_error)]
    return {
        "verdict": _verdict(coverage, error, level),
        "level": level,
        "coverage": coverage,
        "coverage_se": error,
        "relative_error": (squares[0] / squares[1]) ** 0.5 if squares[1] else np.nan,
        "unsampled_coverage": unsampled[0],
        "unsampled_coverage_se": unsampled[1],
    }


def _coverage(
    scores: Floats, used: Bools, limit: float, loads: Floats, narrower: Floats, rng: Generator
) -> tuple[float, float]:
    """The share of scores within the limit, once their common bias is magnified; and its standard error.

    A trial's interval is `narrower` times as wide as the real one, so the same bias moves a real score that many
    times as far. The bias is taken as a constant times `loads`, and shrunk by its own noise. The standard error is
    from random weights on the groups and on the pairs of trials, since the sample's groups recur in every trial.
    """
    if not used.any():
        return np.nan, np.nan
    trial, group = np.nonzero(used)
    scores, loads, narrower = scores[used], loads[used], narrower[used]
    ways = [np.unique(group, return_inverse=True)[1], trial // 2, np.arange(len(scores))]

    def variance(figure: Callable[[Floats], float]) -> float:
        """Clustered both ways: by groups, plus by pairs of trials, less what both count."""
        groups, pairs, alone = (
            float(np.var([figure(rng.exponential(size=way.max() + 1)[way]) for _ in range(_RESAMPLES)]))
            for way in ways
        )
        return max(groups + pairs - alone, groups, pairs)

    def bias(weights: Floats) -> float:
        return float((weights * loads) @ scores / (weights @ loads**2))

    def covered(weights: Floats) -> float:
        found = bias(weights)
        shrunk = found * max(1 - noise / found**2, 0) if found else 0.0
        return float(weights @ (np.abs(scores + shrunk * loads * (narrower - 1)) <= limit) / weights.sum())

    noise = variance(bias)
    coverage = covered(np.ones(len(scores)))
    # Resampling cannot see what so few intervals happened not to show.
    smoothed = (coverage * len(scores) + 2) / (len(scores) + 4)
    least = np.sqrt(smoothed * (1 - smoothed) / len(scores))
    return coverage, float(max(np.sqrt(variance(covered)), least))


def _verdict(coverage: float, error: float, level: float) -> str:
    if coverage < level - max(TOLERANCE, 2 * error):
        return "fails"
    return "passes" if coverage >= level - TOLERANCE and error <= TOLERANCE else "unclear"
