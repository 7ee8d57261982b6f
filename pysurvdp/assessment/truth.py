"""A known population's statistics, straight from their definitions. None of the predictor's code is used."""

import math
from collections.abc import Sequence

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.errors import SurveyError
from pysurvdp.prediction.statistics import Statistic


def true_values(values: Floats, group: Ints, statistics: Sequence[Statistic]) -> Floats:
    """Every statistic of the first group, then of the second, and so on."""
    groups = np.split(values[np.lexsort([values, group])], np.cumsum(np.bincount(group))[:-1])
    return np.array([_value(ordered, statistic) for ordered in groups for statistic in statistics])


def _value(ordered: Floats, statistic: Statistic) -> float:
    size, threshold = len(ordered), statistic.value
    match statistic.kind:
        case "mean":
            return ordered.mean()
        case "total":
            return ordered.sum()
        case "quantile":
            return ordered[max(math.ceil(statistic.probability * size), 1) - 1]
        case "below":
            return float(np.mean(ordered < threshold))
        case "above":
            return float(np.mean(ordered > threshold))
        case "poverty_gap":
            return np.maximum(1 - ordered / threshold, 0).mean()
        case "gini":
            if ordered[0] == ordered[-1]:
                return 0.0
            gaps = (2 * np.arange(1, size + 1) - size - 1) @ ordered
            return gaps / (size * ordered.sum()) if ordered.sum() > 0 else math.nan
    assert statistic.function is not None
    result = statistic.function(*np.unique(ordered, return_counts=True))
    if np.ndim(result) or np.asarray(result).dtype.kind not in "biuf":
        raise SurveyError(f"The statistic {statistic.name!r} must return one number, not {result!r}.")
    return float(result)
