"""What follows from the joint draws of several groups: differences, ratios, ranks and exceedance."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats
from pysurvdp.errors import MomentWarning, SurveyError, listing, warn
from pysurvdp.inputs.arguments import one_or_several, real_number
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.inputs.labels.references import find_references
from pysurvdp.inputs.labels.spelling import label_text
from pysurvdp.results.estimates.predicted import Predicted
from pysurvdp.results.fits.cautions import BY_MEDIAN, ruled_by_outliers
from pysurvdp.runtime import chunks


def check_number(value: object, name: str) -> float:
    if np.isfinite(real_number(value)):
        return real_number(value)
    raise SurveyError(f"{name} must be a finite number, not {value!r}.")


def relative_to(estimates: Predicted, reference: object, *, ratio: bool) -> Predicted:
    """Each other group's difference from its reference, or its ratio to that."""
    references = find_references(estimates.groups, reference, estimates.fitted.time)
    others = np.flatnonzero(references != np.arange(len(references)))
    groups = estimates.rows.iloc[others * len(estimates.estimands)]
    heavy = estimates.heavy_tailed.reshape(len(references), -1)
    grid, heavy = estimates.grid.take(others, axis=1), heavy[others] | heavy[references[others]]
    with np.errstate(divide="ignore", invalid="ignore"):
        (np.divide if ratio else np.subtract)(grid, estimates.grid.take(references[others], axis=1), out=grid)
    grid[:, references[others] < 0] = np.nan
    for at, name in enumerate(estimates.names * ratio):
        heavy[:, at] |= without_mean(grid[:, :, at], name, groups[list(estimates.by)], divided=True)
    labels = reference.values() if isinstance(reference, Mapping) else one_or_several(reference)
    how = f", {'relative to' if ratio else 'less that of'} {' / '.join(map(label_text, labels))}"
    changes = {"adds_up": False, "expression": None, "is_share": False, "statistic": None, "event": None}
    return dataclasses.replace(estimates.rebuilt(groups, grid, heavy), jointly=None).altered(how, **changes)


def without_mean(draws: Floats, name: str, groups: pd.DataFrame, *, divided: bool) -> Bools:
    """The groups whose draws (draw, group) of a computed figure are summarised by their median, with a warning."""
    finite = np.isfinite(draws)
    marked = np.asarray(finite.any(axis=0) & ~finite.all(axis=0))
    if divided:
        with np.errstate(invalid="ignore", over="ignore"):
            marked |= ruled_by_outliers(draws)
    if marked.any():
        warn(
            f"{name!r} is undefined, or has a divisor near 0, in some draws for "
            f"{listing(label_names(groups[marked]), 5)}. {BY_MEDIAN}",
            MomentWarning,
        )
    return marked


def rank_columns(draws: Floats, level: float, top: int | None) -> dict[str, Floats]:
    """Summaries, each (group, statistic), of the ranks in draws (draw, group, statistic). 1 is the largest."""
    ends = {("p_highest", "p_lowest"): 1} | ({} if top is None else {("p_top", "p_bottom"): top})
    values = np.negative(draws.transpose(2, 0, 1), order="C")
    ranks, count = np.empty(values.shape, np.float32), values.shape[2]
    chances = {name: np.zeros(values.shape[::2]) for pair in ends for name in pair}
    for statistic, own in enumerate(values):
        for start, stop in chunks(len(own), 1000.0 * count):  # Parts that fit the cache.
            order = np.argsort(own[start:stop], axis=1)
            ordered = np.take_along_axis(own[start:stop], order, axis=1)
            place = np.arange(count, dtype=np.float32)
            known, new = ~np.isnan(ordered), np.ones((stop - start, count + 1), dtype=bool)
            np.not_equal(ordered[:, 1:], ordered[:, :-1], out=new[:, 1:-1])
            # Tied groups fill the places from `first` up to `after`, and share them.
            first = np.maximum.accumulate(new[:, :-1] * place, axis=1)
            after = count - np.maximum.accumulate(new[:, :0:-1] * place, axis=1)[:, ::-1]
            middle = np.where(known, (first + after + 1) / 2, np.nan)
            np.put_along_axis(ranks[statistic, start:stop], order, middle, axis=1)
            behind = known.sum(axis=1, keepdims=True, dtype=np.float32) - after
            for names, places in ends.items():
                for name, ahead in zip(names, (first, behind), strict=True):
                    among = np.nonzero(ahead < places)
                    tied = after[among] - first[among]
                    shares = np.minimum((places - ahead[among].astype(float)) / tied, 1)
                    chances[name][statistic] += np.bincount(order[among], shares / len(own), count)
    mean, tails = ranks.mean(axis=1, dtype=float), np.array([1 - level, 1 + level]) / 2
    positions = np.round(tails * (len(draws) - 1)).astype(int)
    lower, upper = np.moveaxis(np.sort(ranks.transpose(0, 2, 1).copy())[:, :, positions].astype(float), 2, 0)
    columns = {"rank": mean, "lower": lower, "upper": upper} | chances
    return {name: np.where(np.isnan(mean), np.nan, found).T for name, found in columns.items()}


def share_above(draws: Floats, threshold: float) -> Floats:
    return np.where(np.isnan(draws).any(axis=0), np.nan, (draws > threshold).mean(axis=0))
