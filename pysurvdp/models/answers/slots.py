"""A sample of answers, laid out for the Dirichlet-multinomial sampler and predictor. Saved fits rely on this order."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_counts, group_starts, group_sums
from pysurvdp.inputs.answers import DONT_KNOW
from pysurvdp.inputs.cluster_sample import ClusterSample
from pysurvdp.models.answers.weighting import effective_sizes, kish_scale, outside, represented

if TYPE_CHECKING:
    from pysurvdp.kernels.samplers.dirichlet_multinomial import Layout
    from pysurvdp.kernels.samplers.weighted_shares import Weights


@dataclass(frozen=True)
class Slots:
    """A row is the people of a leaf who gave the same answers, and answered something. It is made of lumps.

    A lump is a person, except that a weighted partial row has only as many lumps as its effective size. A complete
    row has one slot. A partial row has one for each lump or each outcome that it allows, whichever are fewer.
    """

    layout: "Layout"
    weights: "Weights"
    leaf_cell: Ints
    leaf_people: Ints
    outcome: Ints
    """Of each slot; for a partial row, the first that it allows."""
    count: Ints
    """Each slot's lumps."""
    people: Floats
    """In each of the slot's lumps."""
    partial: Ints
    """The slots of the partial rows."""

    @property
    def effective(self) -> Floats:
        """What each of a slot's lumps adds to its leaf's effective size."""
        scale = self.weights.leaf_effective / self.weights.leaf_count
        return self.weights.slot_weight * np.repeat(scale, np.diff(self.layout.leaf_slots))


def arrange_slots(sample: ClusterSample) -> Slots:
    from pysurvdp.kernels.samplers.dirichlet_multinomial import Layout
    from pysurvdp.kernels.samplers.weighted_shares import Weights

    cell, answers, counts = (
        each[sample.informative] for each in (sample.cell, sample.answers, sample.counts)
    )
    first, row = distinct_rows(cell, *answers.T)
    answers, people = answers[first], group_counts(row, counts, len(first))
    leaf_cell, leaf = np.unique(cell[first], return_inverse=True)
    psus, psu = np.unique(sample.clusters[leaf_cell], return_inverse=True)
    leaf_people = group_counts(leaf, people, len(leaf_cell))
    patterns, pattern = np.unique(answers, axis=0, return_inverse=True)
    pattern = pattern.ravel()
    grid = np.arange(math.prod(sample.questions.shape)).reshape(sample.questions.shape)
    allowed = [np.ravel(grid[tuple(slice(None) if a == DONT_KNOW else a for a in each)]) for each in patterns]
    choices = np.array([len(outcomes) for outcomes in allowed])

    lumps, totals, squares = people, people.astype(float), people.astype(float)
    effective, excess = leaf_people.astype(float), 1.0
    if sample.weighted:
        totals, squares = (group_sums(row, counts * represented(sample) ** k, len(first)) for k in (1, 2))
        effective, excess = effective_sizes(leaf, answers, people, totals, squares)
        partial = choices[pattern] > 1
        lumps = np.where(partial, np.rint(totals**2 / squares), people).astype(np.int64)
        squares = np.where(partial, totals**2 / lumps, squares)

    row_slots = np.concatenate([[0], np.cumsum(np.minimum(lumps, choices[pattern]))])
    leaf_rows = group_starts(leaf, len(leaf_cell))
    layout = Layout(
        psu_leaves=group_starts(psu, len(psus)),
        leaf_rows=leaf_rows,
        leaf_slots=row_slots[leaf_rows],
        row_slots=row_slots,
        row_size=lumps,
        row_pattern=pattern,
        pattern_outcomes=np.concatenate([[0], np.cumsum(choices)]),
        allowed=np.concatenate(allowed),
        ones=np.ones(len(leaf_cell)),
    )
    slot_row = np.repeat(np.arange(len(lumps)), np.diff(row_slots))
    scale, leaf_totals = kish_scale(leaf, totals, squares), group_sums(leaf, totals, len(leaf_cell))
    psu_sizes = group_counts(sample.clusters, sample.sizes, sample.clusters[-1] + 1)
    weights = Weights(
        used=sample.weighted,
        slot_weight=(totals * scale[leaf] / lumps)[slot_row],
        slot_square=(squares * scale[leaf] ** 2 / lumps)[slot_row],
        leaf_count=leaf_totals * scale,
        leaf_effective=effective,
        leaf_represented=leaf_totals,
        leaf_outside=outside(leaf_totals, leaf_cell, sample.sizes, leaf_people),
        psu_outside=outside(
            group_sums(psu, leaf_totals, len(psus)), psus, psu_sizes, np.bincount(psu, leaf_people)
        ),
        within=float(min(effective.sum() / (leaf_totals @ scale), 1.0)),
        excess=excess,
    )
    count = np.zeros(len(slot_row), dtype=np.int64)
    count[row_slots[:-1]] = lumps
    outcome = layout.allowed[layout.pattern_outcomes[pattern[slot_row]]]
    partial_slots = np.flatnonzero(choices[pattern[slot_row]] > 1)
    return Slots(
        layout, weights, leaf_cell, leaf_people, outcome, count, (people / lumps)[slot_row], partial_slots
    )
