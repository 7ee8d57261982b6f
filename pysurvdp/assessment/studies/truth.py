"""A known population's statistics, straight from their definitions. None of the predictor's code is used."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.prediction.statistics import Statistic


def true_values(
    values: Floats,
    group: Ints,
    statistics: Sequence[Statistic],
    weights: Floats | None = None,
    lines: Mapping[str, Floats] | None = None,
) -> Floats:
    """Every statistic of the first group, then of the second, and so on. A unit counts `weights` times.

    `lines` are the units', from `read_lines`.
    """
    weights = np.ones(len(values)) if weights is None else weights
    order = np.argsort(values)
    order = order[weights[order] > 0]
    own_lines = [_lines(each, values, weights, order, lines or {}) for each in statistics]
    order = order[np.argsort(group[order], kind="stable")]
    groups = np.split(order, np.cumsum(np.bincount(group[order], minlength=group.max() + 1))[:-1])
    found = np.tile([0.0 if each.definition.extensive else np.nan for each in statistics], (len(groups), 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        for row, own in enumerate(groups):
            if len(own):
                found[row] = [
                    each.definition.direct(
                        values[own], weights[own], each if line is None else replace(each, value=line[own])
                    )
                    for each, line in zip(statistics, own_lines, strict=True)
                ]
    return found.ravel()


def _lines(
    statistic: Statistic, values: Floats, weights: Floats, order: Ints, lines: Mapping[str, Floats]
) -> Floats | None:
    """Each unit's line, unless the statistic has it as a number. `order` puts the values in ascending order."""
    column = None if statistic.column is None else lines[statistic.column]
    if (reference := statistic.reference) is None:
        return column
    period, found = np.zeros(len(values)) if column is None else column, np.empty(len(values))
    for own in (order[period[order] == each] for each in np.unique(period[order])):
        figure = reference.definition.direct(values[own], weights[own], reference)
        found[own] = figure * statistic.factor.numerator / statistic.factor.denominator
    return found
