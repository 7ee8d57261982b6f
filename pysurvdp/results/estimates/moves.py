"""Moves the draws of some groups' totals so that each draw adds up to a draw of a target.

In a draw, group i moves by λvᵢ on the scale of a link: the logit of total/ceiling, the log, or none. One λ makes the
sum right. The vᵢ make small moves proportional to each total's covariance with the sum, which for normal totals and
an exact target is conditioning on the sum. Positive totals take the log only if some draw would otherwise be halved.

A target with a standard error is no new evidence if it comes from the same survey. So the sum is not conditioned on
it, but takes its law: draws whose mean is the target and whose sd is its standard error.
"""

import numpy as np
from scipy import special

from pysurvdp.arrays import Floats, Ints
from pysurvdp.runtime import chunks

_TOLERANCE = 1e-13
_MOST_STEPS = 200
_MOST_EXPONENT = 200.0
"""Keeps exp() and its products finite."""
_WIDEST = 3.0
"""The largest sd of a target on the scale of a link. A wider one would rest on a few draws."""
_INSIDE = 1 - 1e-9


def move(
    totals: Floats, ceilings: Floats | None, goal: float, sd: float, order: Ints, *, alike: bool, heavy: bool
) -> Floats:
    """`totals` are (group, draw). They stay between 0 and their `ceilings`, which may be infinite, if there are any.

    `alike` gives every group the same vᵢ. The target's draws rise and fall with the sum's draws in this `order`, so
    that those of several statistics go together as the model says.
    """
    count = totals.shape[1]
    scores = np.zeros(count)
    if ceilings is not None:
        totals = np.clip(totals, 0.0, ceilings)
    if sd:
        scores[np.argsort(totals.sum(axis=0))] = special.ndtri((np.arange(count) + 0.5) / count)
        scores = scores[order] / scores.std()
    goals = goal + sd * scores
    ends = np.quantile(totals, [0.005, 0.995], axis=1, keepdims=True) if heavy else None
    weights = _covariances(totals if ends is None else np.clip(totals, *ends))
    room = np.broadcast_to(np.inf if ceilings is None else ceilings.sum(axis=0), count)
    if ceilings is not None and (sd or (goals >= room).any()):
        goals = _bounded_goals(goal, sd, scores, room)
    if np.isinf(room[0]) and not alike:
        added = totals + np.outer(weights / weights.sum(), goals - totals.sum(axis=0))
        if ceilings is None or (2 * added >= totals).all():
            return added
    assert ceilings is not None
    used = totals / np.maximum(ceilings, np.finfo(float).tiny)
    slopes = np.maximum((totals * (1 - used)).mean(axis=1), np.finfo(float).tiny)
    rates = np.clip(weights / slopes * slopes.sum() / weights.sum(), 1e-3, 1e3)
    rates = np.ones(len(totals)) if alike else rates
    # Totals at 0 or at their ceiling cannot move. If the goal needs them to, the draw goes halfway to the mean.
    least = totals.sum(axis=0, where=used == 1)
    most = np.broadcast_to(ceilings, used.shape).sum(axis=0, where=totals > 0)
    if (stuck := (goals * _INSIDE <= least) | (goals >= most * _INSIDE)).any():
        if np.isinf(room[0]):
            totals[:, stuck] = totals.mean(axis=1, keepdims=True)
        else:
            used[:, stuck] = (used[:, stuck] + used.mean(axis=1, keepdims=True)) / 2
            totals = used * ceilings
    for part in (slice(*ends) for ends in chunks(count, 2000.0 * len(totals))):  # Parts that fit the cache.
        totals[:, part] = _tilted(totals[:, part].copy(), used[:, part].copy(), rates[:, None], goals[part])
    return totals


def _covariances(totals: Floats) -> Floats:
    """Each total's with the sum, if all pairs have one correlation. The draws' own covariances would be noisy."""
    sds = np.maximum(totals.std(axis=1), 1e-150)
    apart, together = sds @ sds, sds.sum() ** 2
    correlation = np.clip((totals.sum(axis=0).var() - apart) / max(together - apart, 1e-300), 0, 1)
    return sds * (sds + correlation * (sds.sum() - sds))


def _bounded_goals(goal: float, sd: float, scores: Floats, room: Floats) -> Floats:
    """Logit-normal or lognormal draws below each `room`, whose mean is `goal` and whose sd is near `sd`."""
    used = goal / room.mean()
    width = sd / (goal * (1 - used))
    for _ in range(5):
        odds = np.exp((width := min(width, _WIDEST)) * scores)
        goals = np.minimum(goal * odds / (1 - used + used * odds), room * (1 - 1e-6))[:, None]
        shares = goals / np.maximum(room, 1e-300)[:, None]
        goals = _tilted(goals, shares, np.ones((1, 1)), np.array([goal * len(room)]))
        width *= sd / goals.std() if sd else 1
    return goals[:, 0]


def _tilted(totals: Floats, used: Floats, rates: Floats, goals: Floats) -> Floats:
    """With the odds of the shares `used` times exp(λ × rates). Newton's method finds each column's λ, in a bracket."""
    shift, low, high = np.zeros(len(goals)), np.full(len(goals), -np.inf), np.full(len(goals), np.inf)
    unused, moved, slack = 1 - used, totals, 1 - used
    with np.errstate(divide="ignore", invalid="ignore"):
        for _ in range(_MOST_STEPS):
            sums = moved.sum(axis=0)
            gap = np.log(sums / goals)
            if not (far := np.abs(gap) > _TOLERANCE).any():
                break
            low, high = np.where(gap < 0, shift, low), np.where(gap > 0, shift, high)
            reach = 2 + np.abs(shift)
            step = shift - np.clip(gap * sums / (rates * moved * slack).sum(axis=0), -reach, reach)
            shift = np.where(far, np.where((low < step) & (step < high), step, (low + high) / 2), shift)
            odds = np.exp(np.clip(rates * shift, -_MOST_EXPONENT, _MOST_EXPONENT))
            scale = 1 / (unused + used * odds)
            moved, slack = totals * odds * scale, unused * scale
    return moved
