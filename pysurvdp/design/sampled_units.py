"""A fit's sample in the one form that direct estimates and plots take, whatever the model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints
from pysurvdp.inputs.replicates import Replicates
from pysurvdp.inputs.responses.answers import Questions
from pysurvdp.prediction.statistics import Statistic


class Parts(NamedTuple):
    """The population, cut into parts that each lie in one place and one group. Every place has a part."""

    place: Ints
    size: Ints
    group: Ints
    row_group: Ints
    """The group of each row of the sample."""


class DesignCodes(NamedTuple):
    """The strata or the clusters that a fit was given."""

    columns: tuple[str, ...]
    codes: Ints
    """Of each row of the sample."""


@dataclass(frozen=True)
class SampledUnits:
    """Rows of the sample, each of which stands for `counts` alike units."""

    area: tuple[str, ...]
    places: pd.DataFrame
    """The area columns of each place: an innermost area, or a covariate cell of one."""
    place: Ints
    values: np.ndarray
    """Each row's response or, with `questions`, its answers' codes."""
    counts: Ints
    divide: Callable[[Sequence[str]], Parts]
    """The population's parts under a grouping."""
    weights: Floats | None = None
    """The survey weight of each unit of a row."""
    weights_column: str | None = None
    strata: DesignCodes | None = None
    clusters: DesignCodes | None = None
    replicates: Replicates | None = None
    """In place of strata and clusters, as factors of the weights. Each row is then one unit."""
    questions: Questions | None = None
    areas_are_clusters: bool = False
    """Whether the model says that the areas were themselves sampled."""
    lines: Callable[[Sequence[Statistic]], dict[str, Floats]] = lambda _: {}
    """Each row's lines, as `read_lines` gives them."""
