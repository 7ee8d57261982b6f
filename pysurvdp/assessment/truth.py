"""A known population's statistics, straight from their definitions. None of the predictor's code is used."""

from collections.abc import Sequence

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.prediction.statistics import Statistic


def true_values(values: Floats, group: Ints, statistics: Sequence[Statistic]) -> Floats:
    """Every statistic of the first group, then of the second, and so on."""
    groups = np.split(values[np.lexsort([values, group])], np.cumsum(np.bincount(group))[:-1])
    return np.array(
        [each.definition.direct(ordered, each) for ordered in groups for each in statistics], dtype=float
    )
