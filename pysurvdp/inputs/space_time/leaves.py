"""The `neighbours` and `time` of a unit-level fit, in terms of its leaves."""

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints
from pysurvdp.errors import SurveyError, unrecorded
from pysurvdp.inputs.labels.matching import code_labels
from pysurvdp.inputs.options import FitOptions


def join_areas(options: FitOptions, leaves: pd.DataFrame, row_leaf: Ints) -> tuple[Ints, int]:
    """The pairs of neighbours, and how many area columns name what they join: 0 without neighbours.

    With two area columns they join the sub-areas, unless their labels suit the outer areas better.
    """
    neighbours, area = options.neighbours, options.area
    if neighbours is None:
        return np.empty((0, 2), dtype=np.int64), 0
    if not area:
        raise SurveyError("neighbours joins areas, so it needs area. Name the column that its labels are in.")
    from pysurvdp.inputs.space_time.neighbours import read_neighbours

    def read(depth: int) -> Ints:
        labels, leaf_area = code_labels(leaves, area[:depth], role="population", quiet=True)
        labels.attrs = leaves.attrs
        return read_neighbours(neighbours, labels, leaf_area[row_leaf], partial=options.partial)

    def faults(depth: int) -> float:
        try:
            return len(unrecorded(lambda: read(depth))[1])
        except SurveyError:
            return np.inf

    depth = min((2, 1), key=faults) if len(area) == 2 else 1
    return read(depth), depth


def in_order_of_time(table: pd.DataFrame, time: str | None) -> pd.DataFrame:
    """The table, with its periods as ordered categories if labels such as "Nov 2019" would sort otherwise."""
    if time is None or isinstance(table[time].dtype, pd.CategoricalDtype):
        return table
    from pysurvdp.inputs.space_time.periods import period_positions

    periods, period = code_labels(table, [time], role="population", quiet=True)
    order = np.argsort(unrecorded(lambda: period_positions(periods[time]))[0])
    if (np.diff(order) > 0).all():
        return table
    labels = pd.Index(periods[time].iloc[order])
    return table.assign(**{time: pd.Categorical.from_codes(np.argsort(order)[period], labels, ordered=True)})


def place_in_time(leaves: pd.DataFrame, time: str | None) -> Floats:
    """Each leaf's place in time, with the median gap between periods as the unit; empty without `time`."""
    if time is None:
        return np.empty(0)
    from pysurvdp.inputs.space_time.periods import period_positions

    periods, period = code_labels(leaves, [time], role="population", quiet=True)
    if len(periods) < 2:
        raise SurveyError(f"Column {time!r} of the population has only one period. Leave time out.")
    return period_positions(periods[time])[period]
