"""The `neighbours` and `time` of a unit-level fit, in terms of its leaves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints
from pysurvdp.errors import SurveyError, recording
from pysurvdp.inputs.labels.matching import code_labels


def join_areas(neighbours: Any, leaves: pd.DataFrame, area: Sequence[str]) -> tuple[Ints, int]:
    """The pairs of neighbours, and how many area columns name what they join: 0 without neighbours.

    With two area columns they join the sub-areas, unless their labels suit the outer areas better.
    """
    if neighbours is None:
        return np.empty((0, 2), dtype=np.int64), 0
    if not area:
        raise SurveyError("neighbours joins areas, so it needs area. Name the column that its labels are in.")
    from pysurvdp.inputs.space_time.neighbours import read_neighbours

    def read(depth: int) -> Ints:
        labels = code_labels(leaves, area[:depth], role="population", quiet=True)[0]
        labels.attrs = leaves.attrs
        return read_neighbours(neighbours, labels)

    def faults(depth: int) -> float:
        try:
            with recording(silent=True) as notes:
                read(depth)
        except SurveyError:
            return np.inf
        return len(notes)

    depth = min((2, 1), key=faults) if len(area) == 2 else 1
    return read(depth), depth


def place_in_time(leaves: pd.DataFrame, time: str | None) -> Floats:
    """Each leaf's place in time, with the median gap between periods as the unit; empty without `time`."""
    if time is None:
        return np.empty(0)
    from pysurvdp.inputs.space_time.periods import period_positions

    periods, period = code_labels(leaves, [time], role="population", quiet=True)
    if len(periods) < 2:
        raise SurveyError(f"Column {time!r} of the population has only one period. Leave time out.")
    return period_positions(periods[time])[period]
