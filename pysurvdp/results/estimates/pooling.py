"""`pool`: one set of estimates from those of several plausible values, imputations or estimated populations."""

import dataclasses
from collections.abc import Iterable, Mapping

import numpy as np

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.arguments import one_or_several
from pysurvdp.inputs.labels.matching import find_labels, label_names
from pysurvdp.limits import check_draws
from pysurvdp.results.estimates.estimates import Estimates, estimates_of
from pysurvdp.results.estimates.predicted import Predicted, predicted_of


def pool(estimates: Iterable[Estimates]) -> Estimates:
    """Combine the `estimates` of M plausible values, imputations, or draws of an estimated population.

    They must have the same groups and statistics. Each gives as many draws, and its estimate is set further from
    the mean of the M estimates, so that the variance is Rubin's: that within, plus (1 + 1/M) times that between.
    """
    need = "pool takes a list of the Estimates that predict returns"
    parts = [
        predicted_of(each, need)
        for each in one_or_several(list(estimates.values()) if isinstance(estimates, Mapping) else estimates)
    ]
    if len(parts) < 2:
        raise SurveyError(
            "pool needs a list of at least two Estimates, one for each plausible value or imputation."
        )
    first, count = parts[0], min(len(each.draws) for each in parts)
    parts = [_aligned(each, first, number) for number, each in enumerate(parts, 1)]
    check_draws(count * len(parts), len(first.rows), "pooled estimates")
    grids = np.array([each.grid[np.arange(count) * len(each.draws) // count] for each in parts], dtype=float)
    heavy = np.any([each.heavy_tailed for each in parts], axis=0).reshape(grids.shape[2:])
    grids += _spread(grids, heavy, first)[:, None]
    rows, notes = first.rows.copy(), [note for each in parts for note in (*each.fitted.notes, *each.notes)]
    for name in ("n", "N"):
        if not all(each.rows[name].equals(rows[name]) for each in parts):
            rows[name] = np.mean([each.rows[name] for each in parts], axis=0)
            notes.append(f"{name} differs between the pooled estimates, and is their mean.")
    subjects = listing(dict.fromkeys(each.fitted.subject for each in parts))
    notes.append(
        f"These pool {len(parts)} sets of estimates of {subjects}. The fit that is described is the first."
    )
    groups = rows.iloc[:: len(first.estimands)]
    pooled = first.rebuilt(groups, grids.reshape(-1, *heavy.shape), heavy).altered("")
    return estimates_of(dataclasses.replace(pooled, notes=tuple(dict.fromkeys(notes)), jointly=None))


def _aligned(other: Predicted, first: Predicted, number: int) -> Predicted:
    """With its groups and statistics in the order of the first."""

    def refuse(what: str, own: object, theirs: object) -> SurveyError:
        return SurveyError(
            f"Estimates 1 and {number} cannot be pooled, since their {what} differ: {own or 'none'} against "
            f"{theirs or 'none'}. Predict the same from each fit."
        )

    formulas = [[each.expression for each in own.estimands if each.expression] for own in (first, other)]
    for what, own, theirs in (
        ("grouping columns", first.by, other.by),
        ("statistics", first.names, other.names),
        ("weights", [first.weights] * bool(first.weights), [other.weights] * bool(other.weights)),
        ("formulas", formulas[0], formulas[1]),
        ("adjustments", _adjustments(first), _adjustments(other)),
    ):
        if set(own) != set(theirs):
            raise refuse(what, listing(own), listing(theirs))
    place = find_labels(first.groups, other.groups, first.by, "estimates")
    if (place < 0).any() or len(place) != len(other.groups):
        lacking, extra = first.groups[place < 0], other.groups.drop(index=place[place >= 0])
        raise refuse("groups", listing(label_names(lacking), 5), listing(label_names(extra), 5))
    return other.take(place, [other.names.index(name) for name in first.names])


def _adjustments(estimates: Predicted) -> set[str]:
    """What their titles have gained, such as "standardised by age"."""
    own = (each for each in estimates.estimands if not (each.adds_up or each.expression))
    return {each.title.removeprefix(estimates.fitted.estimand(each.name).title).strip(", ") for each in own}


def _spread(grids: Floats, heavy: np.ndarray, first: Predicted) -> Floats:
    """What to add to each set's draws (set, draw, group, statistic).

    The mixture's variance has (M − 1)/M of that between the sets, and Rubin's has (M + 1)/M. A group's shifts stop
    short where they would take a draw of any statistic below 0, or one of a share above 1.
    """
    count = len(grids)
    with np.errstate(invalid="ignore", divide="ignore"):
        centres, lowest, highest = grids.mean(axis=1), grids.min(axis=1), grids.max(axis=1)
        shifts = (centres - centres.mean(axis=0)) * (np.sqrt((count + 1) / (count - 1)) - 1)
        shifts = np.where(np.isfinite(shifts) & ~heavy, shifts, 0.0)
        below = np.where(lowest.min(axis=0) >= 0, lowest, np.inf)
        above = np.where([each.is_share for each in first.estimands], np.maximum(1 - highest, 0), np.inf)
        allowed = np.where(
            shifts == 0, 1.0, np.where(shifts < 0, below, above) / np.abs(shifts) * (1 - 1e-12)
        )
    return shifts * np.minimum(allowed.min(axis=(0, 2)), 1.0)[:, None]
