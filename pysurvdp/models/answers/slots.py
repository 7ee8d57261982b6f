"""A sample of answers, laid out for the Dirichlet-multinomial sampler and predictor. Saved fits rely on this order."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_counts, group_starts, group_sums
from pysurvdp.inputs.cluster_sample import ClusterSample
from pysurvdp.inputs.responses.answers import DONT_KNOW
from pysurvdp.models.answers.weighting import outside, represented, scale_within

if TYPE_CHECKING:
    from pysurvdp.kernels.samplers.dirichlet_multinomial import MultinomialSample
    from pysurvdp.kernels.samplers.weighted_shares import Weights


@dataclass(frozen=True)
class Slots:
    """A row is the people of a leaf who gave the same answers, and answered something. It is made of lumps.

    A lump is a person, except that a weighted partial row has only as many lumps as its effective size. A complete
    row has one slot. A partial row has one for each lump or each outcome that it allows, whichever are fewer.
    """

    layout: "MultinomialSample"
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
    from pysurvdp.kernels.samplers.dirichlet_multinomial import MultinomialSample
    from pysurvdp.kernels.samplers.weighted_shares import Weights

    cell, answers, counts = (
        each[sample.informative] for each in (sample.cell, sample.answers, sample.counts)
    )
    first, row = distinct_rows(cell, *answers.T)
    people = group_counts(row, counts, len(first))
    leaf_cell, leaf = np.unique(cell[first], return_inverse=True)
    psus, psu = np.unique(sample.clusters[leaf_cell], return_inverse=True)
    leaf_people = group_counts(leaf, people, len(leaf_cell))
    patterns, pattern = np.unique(answers[first], axis=0, return_inverse=True)
    pattern = pattern.ravel()
    grid = np.arange(math.prod(sample.questions.shape)).reshape(sample.questions.shape)
    allowed = [np.ravel(grid[tuple(slice(None) if a == DONT_KNOW else a for a in each)]) for each in patterns]
    choices = np.array([len(outcomes) for outcomes in allowed])

    lumps, totals, squares = people, people.astype(float), people.astype(float)
    effective, leaf_totals, excess = leaf_people.astype(float), leaf_people.astype(float), 1.0
    factors = sample.design.factors[leaf_cell] if sample.design.factors.size else np.ones(len(leaf_cell))
    if sample.weighted:
        stood_for = represented(sample)
        leaf_totals = group_sums(leaf[row], counts * stood_for, len(leaf_cell))
        scaled, effective, excess = scale_within(
            leaf[row], answers, counts, stood_for, weighted_spread=False, factors=factors
        )
        totals, squares = (group_sums(row, counts * scaled**power, len(first)) for power in (1, 2))
    elif sample.design.factors.size:
        effective = leaf_totals = effective / factors
    if used := sample.weighted or bool(sample.design.factors.size):
        # The design leaves fewer draws of the same weight, and a row with less than one is one lighter draw.
        totals = totals / factors[leaf]
        squares = np.minimum(squares / factors[leaf], totals**2)
        partial = choices[pattern] > 1
        lumps = np.where(partial, np.minimum(np.rint(totals**2 / squares), people), people).astype(np.int64)
        squares = np.where(partial, totals**2 / lumps, squares)

    row_slots = np.concatenate([[0], np.cumsum(np.minimum(lumps, choices[pattern]))])
    leaf_rows = group_starts(leaf, len(leaf_cell))
    layout = MultinomialSample(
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
    psu_sizes = group_counts(sample.clusters, sample.sizes, sample.clusters[-1] + 1)
    psu_totals = group_sums(psu, leaf_totals, len(psus))
    leaf_outside, leaf_surplus = outside(leaf_totals, leaf_cell, sample.sizes, leaf_people)
    psu_outside, psu_surplus = outside(psu_totals, psus, psu_sizes, np.bincount(psu, leaf_people))
    if not sample.weighted:  # Each leaf stands for its sample alone.
        leaf_outside, leaf_surplus = np.zeros((2, len(leaf_cell)))
        psu_outside, psu_surplus = np.zeros((2, len(psus)))
    weights = Weights(
        used=used,
        slot_weight=(totals / lumps)[slot_row],
        slot_square=(squares / lumps)[slot_row],
        leaf_count=group_sums(leaf, totals, len(leaf_cell)),
        leaf_squares=group_sums(leaf, squares, len(leaf_cell)),
        leaf_effective=effective,
        leaf_represented=leaf_totals,
        leaf_outside=leaf_outside,
        leaf_surplus=leaf_surplus,
        psu_outside=psu_outside,
        psu_surplus=psu_surplus,
        within=float(min(effective.sum() / totals.sum(), 1.0)),
        excess=excess,
    )
    count = np.zeros(len(slot_row), dtype=np.int64)
    count[row_slots[:-1]] = lumps
    outcome = layout.allowed[layout.pattern_outcomes[pattern[slot_row]]]
    partial_slots = np.flatnonzero(choices[pattern[slot_row]] > 1)
    return Slots(
        layout, weights, leaf_cell, leaf_people, outcome, count, (people / lumps)[slot_row], partial_slots
    )
