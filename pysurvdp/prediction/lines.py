"""Lines that differ between units: those in a column of the population, and each period's relative line.

Such a line may vary within a group. The population is then drawn in parts that each have one line, and the parts of
a group are joined before any statistic is computed.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from numpy.random import Generator

from pysurvdp.arrays import Bools, Floats, Ints, group_starts
from pysurvdp.errors import SurveyError, recording
from pysurvdp.files.headers import named_columns, spelled
from pysurvdp.inputs.labels.matching import code_labels
from pysurvdp.inputs.survey import Survey
from pysurvdp.inputs.tables import numeric_column
from pysurvdp.kernels.prediction.urns import Urns
from pysurvdp.prediction.groups.census_groups import group_units
from pysurvdp.prediction.groups.grouping import Grouping
from pysurvdp.prediction.layout import UrnLayout
from pysurvdp.prediction.populations import PopulationRoute
from pysurvdp.prediction.statistics import Statistic
from pysurvdp.prediction.units import PERIOD, Sizes, Units
from pysurvdp.prediction.wanted import line_columns


@dataclass(frozen=True)
class LineParts:
    grouping: Grouping
    """Its groups are the parts, and a whole group's parts lie together."""
    group: Ints
    lines: dict[str, Floats]
    """Each part's, as `read_lines` gives them."""


def read_lines(
    table: pd.DataFrame, statistics: Sequence[Statistic], time: str | None, role: str = "population"
) -> dict[str, Floats]:
    """Each row's line, or the number of its period, by the statistics' `column`."""
    lines = {}
    for key, name in line_columns(statistics, time).items():
        column = spelled(name, table.columns)
        if key == PERIOD:
            lines[key] = code_labels(table, [column], role=role, quiet=True)[1].astype(float)
            continue
        lines[key] = numeric_column(table, column, role=role)
        if missing := int(np.isnan(lines[key]).sum()):
            raise SurveyError(f"The line {name!r} is missing in {missing:,} rows of the {role}. Fill it in.")
    return lines


def split_by_lines(
    divide: Callable[[Sequence[str]], Grouping],
    by: Sequence[str],
    statistics: Sequence[Statistic],
    survey: Survey,
) -> LineParts | None:
    """`divide` groups the survey's population. None if every statistic has one line for all."""
    if not (names := list(line_columns(statistics, survey.time).values())):
        return None
    known = survey.frame.columns if survey.census is None else survey.census.columns
    columns = named_columns(known, names, "to take a line from")
    if survey.census is not None and not set(columns) <= set(survey.units.columns):
        columns = [*survey.options.domains, *columns]  # A sampled unit's domain may settle its line.
    with recording(silent=True):  # A line with decimals is no code that was misread.
        parts = divide(list(dict.fromkeys([*by, *columns])))
    group = code_labels(parts.labels, by, role="population", quiet=True)[1]
    return LineParts(parts, group, read_lines(parts.labels, statistics, survey.time))


def sampled_lines(survey: Survey, statistics: Sequence[Statistic]) -> dict[str, Floats]:
    """The sampled units' lines."""
    if (parts := split_by_lines(partial(group_units, survey), survey.area, statistics, survey)) is None:
        return {}
    return {key: values[parts.grouping.unit_group] for key, values in parts.lines.items()}


class LineRoute(PopulationRoute):
    """Its layout is that of the parts, and its results are those of the whole groups."""

    def __init__(
        self, layout: UrnLayout, statistics: list[Statistic], parts: LineParts, *, exact: bool
    ) -> None:
        super().__init__(layout, statistics, exact=exact)
        filled, group = np.unique(parts.group[layout.filled], return_inverse=True)
        self.first = group_starts(group, len(filled))[:-1]
        self.group_sizes = Sizes(np.add.reduceat(layout.counted, self.first), whole=self.sizes.whole)
        self.lines = {key: values[layout.filled] for key, values in parts.lines.items()}

    def draw(self, urns: Urns, draws: slice, rng: Generator, only: Bools | None) -> Units:
        return super().draw(urns, draws, rng, only).joined(self.first, self.group_sizes, self.lines)
