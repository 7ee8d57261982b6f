"""From the trials of `check` to one statistic's coverage, its standard error and a verdict."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Bools, Floats
from pysurvdp.assessment.check.trials import Outcome

TOLERANCE = 0.05
"""How far coverage may fall short of the level, and how large its standard error may be, for a pass."""
_RESAMPLES = 100
_MOST_MAGNIFIED = 5.0
"""A cap on the ratio of a trial's sd to the real one, by which a bias is magnified. A judgement."""
_REFUTING_Z = 3.0
"""The customary three standard errors."""


def judge(
    trials: Outcome,
    real_sds: Floats,
    hits: Floats | None,
    level: float,
    rng: Generator,
    *,
    by_unsampled: bool = False,
) -> dict[str, float | str]:
    """The arrays of `trials` are shaped (trial, group), and `real_sds` are the groups' in the user's own fit.

    The reference's `hits`, shaped (draw, group), settle the coverage unless the trials find it clearly lower.
    """
    limit, scored = special.ndtri((1 + level) / 2), ~np.isnan(trials.normal_score) & (real_sds != 0)
    sampled, left_out = scored & (trials.left_out == 0), scored & (trials.left_out == 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        narrower = np.clip(np.nan_to_num(trials.spread / real_sds, nan=1.0), 1, _MOST_MAGNIFIED)
    coverage, error = _coverage(trials.normal_score, sampled, limit, np.sqrt(trials.size), narrower, rng)
    if hits is not None and not np.isnan(hits).all():
        judged, doubt = _judged(hits)
        if not coverage < judged - 2 * error:
            coverage, error = judged, float(np.fmax(doubt, error))
    unsampled = _coverage(
        trials.normal_score, left_out, limit, np.sqrt(trials.size), np.ones_like(narrower), rng
    )
    compared = sampled & np.isfinite(trials.error + trials.direct_error)
    squares = [float(np.sum(errors[compared] ** 2)) for errors in (trials.error, trials.direct_error)]
    return {
        "verdict": _verdict(*(unsampled if by_unsampled else (coverage, error)), level),
        "level": level,
        "coverage": coverage,
        "coverage_se": error,
        "relative_error": (squares[0] / squares[1]) ** 0.5 if squares[1] else np.nan,
        "unsampled_coverage": unsampled[0],
        "unsampled_coverage_se": unsampled[1],
    }


def refutes(trials: Outcome, rng: Generator) -> bool:
    """Whether the sampled groups' scores are off centre, or too spread out, by three standard errors."""
    used = ~np.isnan(trials.normal_score) & (trials.left_out == 0)
    if not used.any():
        return False
    scores, loads = trials.normal_score[used], np.sqrt(trials.size[used])

    def z(terms: Floats) -> float:
        noise = _variance(lambda weights: np.average(terms, weights=weights * loads), used, rng)
        return np.average(terms, weights=loads) / np.sqrt(max(noise, 1e-12))

    return bool(max(abs(z(scores)), z(np.abs(scores) - np.sqrt(2 / np.pi))) > _REFUTING_Z)


def _variance(figure: Callable[[Floats], float], used: Bools, rng: Generator) -> float:
    """Of a figure of the `used` scores' weights, from random ones.

    The sample's groups recur in every trial, so it is clustered both ways: by groups, plus by pairs of trials, less
    what both count.
    """
    trial, group = np.nonzero(used)
    groups, pairs, alone = (
        float(np.var([figure(rng.exponential(size=way.max() + 1)[way]) for _ in range(_RESAMPLES)]))
        for way in (np.unique(group, return_inverse=True)[1], trial // 2, np.arange(len(trial)))
    )
    return max(groups + pairs - alone, groups, pairs)


def _coverage(
    scores: Floats, used: Bools, limit: float, loads: Floats, narrower: Floats, rng: Generator
) -> tuple[float, float]:
    """The share of scores within the limit, once their common bias is magnified; and its standard error.

    A trial's interval is `narrower` times as wide as the real one, so the same bias moves a real score that many
    times as far. The bias is taken as a constant times `loads`, and shrunk by its own noise.
    """
    if not used.any():
        return np.nan, np.nan
    scores, loads, narrower = scores[used], loads[used], narrower[used]

    def bias(weights: Floats) -> float:
        return float((weights * loads) @ scores / (weights @ loads**2))

    def covered(weights: Floats) -> float:
        found = bias(weights)
        shrunk = found * max(1 - noise / found**2, 0) if found else 0.0
        return float(weights @ (np.abs(scores + shrunk * loads * (narrower - 1)) <= limit) / weights.sum())

    noise = _variance(bias, used, rng)
    coverage = covered(np.ones(len(scores)))
    # Resampling cannot see what so few intervals happened not to show.
    smoothed = (coverage * len(scores) + 2) / (len(scores) + 4)
    least = np.sqrt(smoothed * (1 - smoothed) / len(scores))
    return coverage, float(max(np.sqrt(_variance(covered, used, rng)), least))


def _judged(hits: Floats) -> tuple[float, float]:
    """The groups' mean chance of being covered. Its error has their differences, and the doubt that they share."""
    hits = hits[:, ~np.isnan(hits).all(axis=0)]
    chances, groups = np.nanmean(hits, axis=0), hits.shape[1]
    gaps = np.nan_to_num(hits - chances)
    shared = gaps.mean(axis=1).var() - gaps.var(axis=0).sum() / groups**2
    return float(chances.mean()), float(np.sqrt(chances.var() / max(groups - 1, 1) + max(shared, 0)))


def _verdict(coverage: float, error: float, level: float) -> str:
    if coverage < level - max(TOLERANCE, 2 * error):
        return "fails"
    return "passes" if coverage >= level - TOLERANCE and error <= TOLERANCE else "unclear"
