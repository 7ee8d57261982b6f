"""A known population's statistics, straight from their definitions. None of the predictor's code is used."""

from collections.abc import Sequence

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.prediction.statistics import Statistic


def true_values(
    values: Floats, group: Ints, statistics: Sequence[Statistic], weights: Floats | None = None
) -> Floats:
    """Every statistic of the first group, then of the second, and so on. A unit counts `weights` times."""
    weights = np.ones(len(values)) if weights is None else weights
    order = np.argsort(values)
    order = order[weights[order] > 0]
    fixed = [statistic.at(values[order], weights[order]) for statistic in statistics]
    order = order[np.argsort(group[order], kind="stable")]
    groups = np.split(order, np.cumsum(np.bincount(group[order], minlength=group.max() + 1))[:-1])
    found = np.tile([0.0 if each.definition.extensive else np.nan for each in fixed], (len(groups), 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        for row, own in enumerate(groups):
            if len(own):
                found[row] = [each.definition.direct(values[own], weights[own], each) for each in fixed]
    return found.ravel()
