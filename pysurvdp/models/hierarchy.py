"""The sampled part of a survey as a hierarchy of areas, and the way back to all its areas."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints, group_starts, group_sums
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.inputs.survey import Observations, Survey
from pysurvdp.kernels.partitions.collapsed_gibbs import seat_newcomers
from pysurvdp.kernels.partitions.concentration import log_partition_weights


@dataclass(frozen=True)
class AreaHierarchy:
    """The leaves and areas that have a sample, numbered among themselves."""

    leaves: Ints
    """Each one's number among the survey's leaves."""
    areas: Ints
    parent: Ints
    area_start: Ints

    @classmethod
    def of(cls, survey: Survey) -> "AreaHierarchy":
        leaves = np.flatnonzero(survey.sampled)
        areas, parent = np.unique(survey.parent[leaves], return_inverse=True)
        if survey.levels > 1 and len(areas) < 2:
            raise SurveyError(
                f"Only one area has responses ({listing(label_names(survey.outer[0].iloc[areas]))}), and a model "
                f"of areas needs at least two. Leave {survey.area[0]!r} out of area."
            )
        return cls(leaves, areas, parent.astype(np.int64), group_starts(parent, len(areas)))

    def summarise(self, leaf: Ints, weights: Floats, columns: Floats) -> tuple[Floats, Floats, Floats]:
        """Each sampled leaf's weight and column means, and every observation's deviations from those."""
        place, count = np.searchsorted(self.leaves, leaf), len(self.leaves)
        weight = group_sums(place, weights, count)
        means = (
            np.column_stack([group_sums(place, weights * column, count) for column in columns.T])
            / weight[:, None]
        )
        return weight, means, columns - means[place]


def check_variation(survey: Survey, observations: Observations, merges: bool) -> None:
    """Refuse data that leave the variance within areas improper or wholly unknown.

    Three-level data with one value in every sub-area will do, unless a DP that `merges` them could put
    equal values together and leave no variance at all.
    """
    same_leaf = np.diff(observations.leaf) == 0
    if (same_leaf & (np.diff(observations.values) != 0)).any():
        return
    tied = len(np.unique(observations.values)) < len(observations.values)
    varies = (np.diff(survey.parent[observations.leaf]) == 0) & (np.diff(observations.values) != 0)
    if survey.levels < 3 or same_leaf.any() or not varies.any() or (merges and tied):
        raise SurveyError(
            f"No {'area' if survey.levels > 1 else 'sample'} has two distinct values of {survey.response!r}, so their "
            "spread cannot be learned and the posterior is not proper. Use larger areas, or model 'bootstrap'."
        )


def check_prior_size(largest: float, smallest: float, survey: Survey) -> None:
    """Refuse a prior whose sizes, relative to the response's, would overflow the samplers' arithmetic."""
    if largest > 1e30 or smallest < 1e-30:
        raise SurveyError(
            f"The prior's location or scale differs from the size of {survey.response!r} by a factor above 1e30. "
            "Give it in the response's units, or leave it out."
        )


def sweeps_per_draw(merged_areas: int, partitions: bool) -> int:
    """The thinning, a judgement. A DP over many areas leaves its concentration the widest range to cover."""
    return 6 if merged_areas >= 100 else 4 if partitions else 2


def partition_weights(sizes: Ints) -> Floats:
    """log V(n, 1), ..., log V(n, n) for each n in turn."""
    tables = {
        n: log_partition_weights(np.full(n, n), np.arange(1, n + 1)) for n in map(int, np.unique(sizes))
    }
    return np.concatenate([tables[n] for n in sizes])


def starting_partition(means: Floats, rng: Generator) -> Ints:
    """Runs of neighbouring items, as many as chance has it, so that chains start apart."""
    count = round(len(means) ** rng.uniform(0.3, 1.0))
    return (np.argsort(np.argsort(means, kind="stable")) * count // len(means)).astype(np.int64)


def add_unsampled(
    known: Floats, sampled: Ints, fresh: Floats, concentration: Floats | None, rng: Generator
) -> Floats:
    """Effects (draw, item) of all items, from the sampled ones' and a fresh draw for each of the others.

    Under a DP the others are seated by the Chinese restaurant rule, jointly.
    """
    if not fresh.shape[1]:
        return known
    values = np.concatenate([known, fresh], axis=1)
    if concentration is not None:
        values = np.ascontiguousarray(values)
        seat_newcomers(values, known.shape[1], np.array(concentration), rng)
    is_new = np.ones(values.shape[1], dtype=bool)
    is_new[sampled] = False
    return values[:, np.argsort(np.argsort(is_new, kind="stable"))]
