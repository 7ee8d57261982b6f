"""The warnings that go with predictions."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats
from pysurvdp.errors import MomentWarning, listing, warn
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.prediction.groups.grouping import Grouping
from pysurvdp.prediction.statistics import Statistic

BY_MEDIAN = "The estimate is its median, and sd is half the width of its central 68% interval."


def ruled_by_outliers(draws: Floats) -> Bools:
    """The columns whose sd is over twice what their central 68% suggests, as when a divisor comes near 0."""
    ordered = draws.T.copy()
    ordered.sort()
    left, right = ordered[:, np.round(np.array([0.158655, 0.841345]) * (len(draws) - 1)).astype(int)].T
    return (ordered.std(axis=1) > right - left) & (right > left)


def warn_of_moments(
    statistics: Sequence[Statistic], draws: Floats, grouping: Grouping, heavy_tails: str
) -> Bools:
    """Say which posteriors have no mean, and mark those, (group, statistic), that finite `draws` do not give away."""

    def groups(chosen: Bools) -> str:
        return listing(label_names(grouping.labels[chosen]), 5)

    if heavy := [each.name for each in statistics if heavy_tails and each.definition.heavy_tails]:
        warn(
            f"The posterior of {listing(heavy)} has no mean or sd, since {heavy_tails}. {BY_MEDIAN}",
            MomentWarning,
        )
    empty = grouping.counted == 0
    if empty.any() and not all(statistic.definition.extensive for statistic in statistics):
        warn(f"Some statistics are undefined for {groups(empty)}, and are left empty. A group needs units.")
    marked = np.tile([each.name in heavy for each in statistics], (len(empty), 1))
    for index, statistic in enumerate(statistics):
        shares = 1 - np.isfinite(draws[:, :, index]).mean(axis=0)
        needs = f" It needs {statistic.definition.needs}." if statistic.definition.needs else ""
        if (always := (shares == 1) & ~empty).any():
            warn(
                f"{statistic.name!r} is infinite or undefined for {groups(always)}, and is left empty.{needs}"
            )
        if (sometimes := (shares > 0) & (shares < 1)).any():
            warn(
                f"{statistic.name!r} is infinite or undefined in up to {100 * shares[sometimes].max():.3g}% of the "
                f"draws for {groups(sometimes)}.{needs} {BY_MEDIAN} Undefined draws are left out, and a figure "
                "that would be infinite is empty.",
                MomentWarning,
            )
        if statistic.definition.ratio:
            marked[shares == 0, index] = ruled_by_outliers(draws[:, shares == 0, index])
            if marked[:, index].any():
                warn(
                    f"The divisor of {statistic.name!r} is near 0 in some draws for {groups(marked[:, index])}, "
                    f"which would decide its mean. {BY_MEDIAN}",
                    MomentWarning,
                )
    return marked


def warn_of_zero_widths(names: Sequence[str], draws: Floats, labels: pd.DataFrame, incomplete: Bools) -> None:
    """Say where a 95% interval is one point, though the group has unsampled units. `draws` are as above."""
    # Most neighbouring draws are then equal, which spares sorting the other columns.
    points = ((draws[1:] == draws[:-1]).mean(axis=0) > 0.85) & incomplete[:, None]
    if points.any():
        lower, upper = np.quantile(draws[:, points], [0.025, 0.975], axis=0, method="nearest")
        points[points] = (lower == upper) & np.isfinite(lower)
    if points.any():
        groups = listing(label_names(labels[points.any(axis=1)]), 5) if labels.shape[1] else "the population"
        warn(
            f"The 95% interval of {listing(np.array(names)[points.any(axis=0)].tolist(), 5)} has no width for "
            f"{groups}, though not every unit was sampled. That may be right for a heaped response or a rare "
            "event. If the model is the bootstrap, its samples are too small: use one that borrows from other areas."
        )
