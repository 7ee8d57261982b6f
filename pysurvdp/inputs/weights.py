"""A sample's weights: their column, and the effective sample size n* that they give with the design's effects.

With p the units' normalised weights in an area, and P the clusters', the area's weighted mean has the variance σ²/n*:

    1/n* = h [(1 − ρ − g) Σp² + ρ ΣP²]

ρ is the intra-cluster correlation, g the gain from strata, and h the effect of weights that follow the response.
`models.design_effects` estimates them. Every model takes the units' weights, scaled to n*, as the powers of its
likelihood and the masses of its urns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_sums
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.tables import numeric_column, rows


def read_weights(table: pd.DataFrame, column: str) -> Floats:
    weights = numeric_column(table, column, role="sample")
    for fault, bad in (("missing", np.isnan(weights)), ("zero", weights == 0), ("negative", weights < 0)):
        if bad.any():
            raise SurveyError(
                f"The weight {column!r} is {fault} in {rows(table, bad)}. Every response needs a positive weight."
            )
    return weights


@dataclass(frozen=True)
class DesignEffects:
    """The defaults are those of a simple random sample in each area. Variances are shares of that within areas."""

    weighting: float = 1.0
    """h."""
    strata_gain: float = 0.0
    """g."""
    between_strata: float = 0.0
    correlation: float = 0.0
    """The one ρ that gives 95% intervals the length that they have when averaged over ρ's posterior."""
    correlations: tuple[float, ...] = ()
    """Equally likely values of ρ."""
    shared: tuple[float, ...] = ()
    """Beside each of those, the correlation of two units of one cluster in different areas."""
    size_covariance: float = 0.0
    """The covariance of a cluster's log weight with its mean, which makes weighted means of few clusters biased."""
    size_covariance_sd: float = 0.0
    between_areas: float = 0.0
    """The variance of the areas' means."""


@dataclass(frozen=True, eq=False)
class NormalisedWeights:
    """How each group's weight is spread over its units, and over its parts: the units that it has in one cluster."""

    group: Ints
    groups: int
    weights: Floats
    cluster: Ints
    """Empty without clusters."""

    @cached_property
    def unit(self) -> Floats:
        """p."""
        relative = self.weights / self.weights.max()
        return relative / group_sums(self.group, relative, self.groups)[self.group]

    @cached_property
    def parts(self) -> tuple[Ints, Ints]:
        """One unit of each part, and each unit's part."""
        if not self.cluster.size:
            return np.arange(len(self.group)), np.arange(len(self.group))
        return distinct_rows(self.group, self.cluster)

    @cached_property
    def part(self) -> Floats:
        """P."""
        return group_sums(self.parts[1], self.unit, len(self.parts[0]))

    @property
    def part_group(self) -> Ints:
        return self.group[self.parts[0]]

    @property
    def part_cluster(self) -> Ints:
        return self.cluster[self.parts[0]]

    @cached_property
    def unit_squares(self) -> Floats:
        """Σp²."""
        return group_sums(self.group, self.unit**2, self.groups)

    @cached_property
    def part_squares(self) -> Floats:
        """ΣP²."""
        return group_sums(self.part_group, self.part**2, self.groups)

    @cached_property
    def crossing(self) -> Floats:
        """For each part, the chance that two units of its cluster, drawn by weight, lie in different groups."""
        totals, cluster = np.bincount(self.parts[1], self.weights / self.weights.max()), self.part_cluster
        squares, sums = np.bincount(cluster, totals**2)[cluster], np.bincount(cluster, totals)[cluster]
        return np.maximum(1 - squares / sums**2, 0)

    def variances(self, effects: DesignEffects, *, shared: bool = True) -> Floats:
        """1/n* of each group, 0 if it is empty. Unless `shared`, less the errors that it shares with others."""
        rho = effects.correlation
        found = (1 - rho - effects.strata_gain) * self.unit_squares + rho * self.part_squares
        if not shared and any(effects.shared):
            crossed = group_sums(self.part_group, self.crossing * self.part**2, self.groups)
            found -= min(float(np.mean(effects.shared)), rho) * crossed
        return effects.weighting * found

    def covariances(self, rho: float) -> tuple[Floats, Floats]:
        """Each unit's covariance with its group's weighted mean, and that mean's variance, in units of σ²."""
        covariance = (1 - rho) * self.unit + rho * self.part[self.parts[1]]
        return covariance, group_sums(self.group, self.unit * covariance, self.groups)
