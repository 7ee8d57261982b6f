"""The clusters and strata of `fit`: their columns, each unit's labels, and what they do to the survey."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pysurvdp.arrays import Ints
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.arguments import Columns, check_columns
from pysurvdp.inputs.design_effects import estimate_effects
from pysurvdp.inputs.labels import code_labels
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
        if (
            first_area > 0
        ):  # Clusters that hold the areas come first, and hold all the variance of the later stages.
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


def with_design_effects(survey: Survey) -> Survey:
    """The survey with the effects of its weights, clusters and strata, as its own sample shows them."""
    if not (survey.design_weights.size or survey.cluster.size or survey.stratum.size):
        return survey
    name = "".join(survey.cluster_columns)
    effects = estimate_effects(
        survey.values, survey.covariates, survey.shares, survey.stratum, survey.expansion, name
    )
    return dataclasses.replace(survey, design_effects=effects)
