"""The clusters and strata of `fit`: their columns, and the labels of the sample's and the population's rows."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pysurvdp.arrays import Ints, distinct_rows, group_counts
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.headers import spelled
from pysurvdp.inputs.arguments import Columns, check_columns
from pysurvdp.inputs.labels.matching import code_labels, match_labels
from pysurvdp.inputs.population.table import check_sample_fits
from pysurvdp.inputs.survey import Survey


@dataclass(frozen=True)
class DesignLabels:
    clusters: tuple[str, ...]
    """Outermost first, without those that are areas."""
    strata: tuple[str, ...]
    outer: tuple[str, ...]
    """The columns within which the clusters' labels are distinct."""

    @classmethod
    def check(cls, clusters: Columns, strata: Columns, areas: Sequence[str], response: str) -> Self:
        """A stage whose clusters are areas is a level of the model already, so the next stage counts."""
        stages, layers = check_columns(clusters, "clusters"), check_columns(strata, "strata")
        if response in stages + layers:
            raise SurveyError(
                f"{response!r} is both the response and part of the design. Name another column."
            )
        passed = max((at + 1 for at, column in enumerate(stages) if column in areas), default=0)
        first_area = min((at for at, column in enumerate(stages) if column in areas), default=0)
        # Clusters that hold the areas come first, and hold all the variance of the later stages.
        if first_area > 0:
            passed = 0
        return cls(stages[passed:], layers, (*layers, *stages[:passed]))

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys([*self.outer, *self.clusters]))

    def code(self, table: pd.DataFrame) -> tuple[Ints, Ints]:
        """Each row's cluster and stratum; either is empty if the design has none."""
        none = np.empty(0, dtype=np.int64)
        stratum = code_labels(table, self.strata, role="sample")[1] if self.strata else none
        if not self.clusters:
            return none, stratum
        nested = list(dict.fromkeys([*self.outer, self.clusters[0]]))
        return code_labels(table, nested, role="sample")[1], stratum


def find_frame_clusters(survey: Survey) -> Survey:
    """The survey with each population row's cluster, if that table has the column and no formula's term models it."""
    frame, shared = survey.frame, survey.units.columns
    own = [spelled(column, shared) for column in survey.cluster_columns]
    pooled = any(column in group.split(":") for column in survey.cluster_columns for group in survey.groups)
    if not own or own[0] not in shared or survey.means_only or pooled:
        return survey
    outer = [name for column in survey.strata_columns if (name := spelled(column, shared)) in shared]
    try:
        matched = match_labels(
            survey.units, frame, list(dict.fromkeys([*survey.leaves.columns, *outer, *own]))
        )
        sizes = group_counts(matched.population, survey.row_size, len(matched.labels))
        check_sample_fits(matched.labels, np.bincount(matched.sample, minlength=len(sizes)), sizes)
    except SurveyError as error:
        raise SurveyError(
            f"{error} If the population's {own[0]!r} does not hold the sample's clusters, drop that column."
        ) from error
    if len(distinct_rows(matched.sample, survey.cluster)[0]) > len(np.unique(matched.sample)):
        warn(
            f"The labels of {own[0]!r} repeat between strata, and the population lacks "
            f"{listing(survey.strata_columns)}. So the sampled clusters' own effects are not used."
        )
        return survey
    codes = survey.cluster.max() + 1 + np.arange(len(sizes))
    codes[matched.sample] = survey.cluster
    return dataclasses.replace(survey, row_cluster=codes[matched.population])
