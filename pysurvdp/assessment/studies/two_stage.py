"""Two-stage samples of a known population: clusters within each area, and then units within each cluster."""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints, group_starts

SELECTIONS = ("equal", "size")


def inclusion_probabilities(measures: Floats, count: int) -> Floats:
    """Chances proportional to `measures` that add up to `count`. Those that would exceed 1 are certain."""
    certain = np.full(len(measures), count >= len(measures))
    while not certain.all():
        chances = np.where(certain, 1.0, (count - certain.sum()) * measures / measures[~certain].sum())
        if not (over := ~certain & (chances >= 1 - 1e-12)).any():
            return chances
        certain |= over
    return np.ones(len(measures))


def systematic_sample(chances: Floats, rng: Generator) -> Ints:
    """The certain items, and those hit by evenly spaced points along the others in a random order."""
    order = rng.permutation(np.flatnonzero(chances < 1))
    ends = np.cumsum(chances[order])
    points = rng.random() + np.arange(round(chances[order].sum()))
    hit = order[np.searchsorted(ends[:-1], points, side="right")]
    return np.sort(np.concatenate([np.flatnonzero(chances >= 1), hit]))


@dataclass(frozen=True)
class TwoStages:
    """Draws the rows of `table`, which are sorted by area and cluster, with their weights in `weight_column`."""

    table: pd.DataFrame
    weight_column: str
    cluster_area: Ints
    sizes: Ints
    """Of each cluster."""
    chances: Floats
    takes: Ints
    """The units to sample in each cluster, if it is drawn."""

    def __call__(self, rng: Generator) -> pd.DataFrame:
        starts = group_starts(self.cluster_area, self.cluster_area[-1] + 1)
        drawn = np.concatenate(
            [
                first + systematic_sample(self.chances[first:last], rng)
                for first, last in itertools.pairwise(starts)
            ]
        )
        drawn = drawn[self.takes[drawn] > 0]
        sizes = self.sizes[drawn]
        takes = self.takes[drawn]
        firsts = (np.cumsum(self.sizes) - self.sizes)[drawn]
        rows = [
            first + rng.choice(size, take, replace=False)
            for first, size, take in zip(firsts, sizes, takes, strict=True)
        ]
        weights = np.repeat(sizes / takes / self.chances[drawn], takes)
        return self.table.iloc[np.concatenate(rows)].assign(**{self.weight_column: weights})
