"""Drawn populations, group by group, as values with counts: what every statistic can be computed from."""

from collections.abc import Callable, Mapping
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_starts, group_sums

Side = Literal["below", "above"]

PERIOD = "(period)"
"""The key of the units' periods among their `lines`."""

_MOST_SELECTED = 3
"""A sort costs about as much as selecting so many percentiles."""


def rank(probability: Fraction, size: int) -> int:
    """A quantile's position ⌈pN⌉ among `size` ordered units, counted from 1."""
    return max(1, -(-probability.numerator * int(size) // probability.denominator))


def cut_point(side: Side, line: Floats | float, rounding: float | None) -> Floats:
    """The value such that the units strictly below `line`, or all but those strictly above, are at or under it.

    A residual added back to its own covariates, or a lattice point, may miss a response by a rounding error.
    Where that can happen, `rounding` is the size of the responses.
    """
    margin = 0.0 if rounding is None else 1e-13 * np.maximum(np.abs(line), rounding)
    return np.asarray(np.nextafter(line - margin, -np.inf) if side == "below" else line + margin)


class Sizes:
    """The groups' total weights, which are the same in every draw."""

    def __init__(self, totals: Floats, *, whole: bool) -> None:
        self.totals, self.whole = totals, whole
        self._ranks: dict[Fraction, Floats] = {}

    def ranks(self, probability: Fraction) -> Floats:
        """The weight at or below each group's quantile, at least."""
        if not self.whole:
            return self.totals * max(float(probability) * (1 - 1e-11), 1e-300)
        if probability not in self._ranks:
            self._ranks[probability] = np.array(
                [rank(probability, size) for size in self.totals], dtype=float
            )
        return self._ranks[probability]

    @cached_property
    def overall(self) -> "Sizes":
        return Sizes(self.totals.sum(keepdims=True), whole=self.whole)


class _Ordered(NamedTuple):
    values: Floats
    running: Floats
    pairwise_gaps: Floats


class Units:
    """Each method gives one figure for each group of each draw. A group's entries are in no order, and may repeat.

    `counts` are weighted. `tied` is the chance that two of an entry's units have the very same value: less than 1
    where the entry is a point of a grid. `hidden` is the part of `pairwise_gaps` that lies within such points.
    `lines` holds each entry's own line by its column's name, and the number of its period.
    """

    def __init__(
        self,
        values: Floats,
        counts: Floats,
        tied: Floats,
        starts: Ints,
        sizes: Sizes,
        rounding: float | None,
        hidden: Floats | float = 0.0,
        lines: Mapping[str, Floats] | None = None,
    ) -> None:
        self.values, self.counts, self.tied, self.starts = values, counts, tied, starts
        self.lines = lines or {}
        self._sizes, self._rounding, self._hidden = sizes, rounding, hidden
        self._draws = (len(starts) - 1) // len(sizes.totals)
        self.size = np.tile(sizes.totals, self._draws)
        self._quantiles: dict[Fraction, Floats] = {}

    @cached_property
    def overall(self) -> "Units":
        """Each draw's whole population, as one group."""
        starts = np.array(self.starts[:: len(self._sizes.totals)])
        return Units(self.values, self.counts, self.tied, starts, self._sizes.overall, self._rounding)

    @cached_property
    def periods(self) -> tuple["Units", Ints]:
        """Each draw's periods as groups, and the one that each of `values` is in."""
        period, present = pd.factorize(self.lines[PERIOD])
        place = np.arange(self._draws).repeat(np.diff(self.overall.starts)) * len(present) + period
        order, totals = np.argsort(place, kind="stable"), group_sums(place, self.counts, 0)[: len(present)]
        sizes = Sizes(totals.round() if self._sizes.whole else totals, whole=self._sizes.whole)
        starts = group_starts(place, self._draws * len(present))
        values, counts, tied = self.values[order], self.counts[order], self.tied[order]
        return Units(values, counts, tied, starts, sizes, self._rounding), place

    def joined(self, first: Ints, sizes: Sizes, lines: Mapping[str, Floats]) -> "Units":
        """With the groups from each of `first` to the next as one. `lines` has a number for each present group."""
        first = (first + len(self._sizes.totals) * np.arange(self._draws)[:, None]).ravel()
        starts = np.append(self.starts[first], self.starts[-1])
        hidden = np.add.reduceat(np.broadcast_to(self._hidden, self.size.shape), first)
        own = {key: self.each(np.tile(values, self._draws)) for key, values in lines.items()}
        return Units(self.values, self.counts, self.tied, starts, sizes, self._rounding, hidden, own)

    @cached_property
    def total(self) -> Floats:
        return self.sum(self.values)

    @cached_property
    def relative(self) -> Floats:
        """Each of `values` over its group's mean; NaN unless that is positive."""
        return self.values / self.each(np.where(self.total > 0, self.total, np.nan) / self.size)

    def sum(self, terms: np.ndarray) -> Floats:
        """The sum over each group's units of `terms`, which has a number for each of `values`."""
        return self._add(terms * self.counts)

    def mean(self, terms: np.ndarray) -> Floats:
        return self.sum(terms) / self.size

    def each(self, figures: Floats) -> Floats:
        """A figure of each group, repeated for each of its `values`."""
        return np.repeat(figures, np.diff(self.starts))

    def count(self, side: Side, line: Floats | float, *, complement: bool = False) -> Floats:
        """The units strictly on one side of a line, or all the others. There may be a line for each of `values`."""
        under = self.values <= cut_point(side, line, self._rounding)
        return np.minimum(self.sum(under if (side == "below") != complement else ~under), self.size)

    def quantile(self, probability: Fraction) -> Floats:
        """The smallest value with at least this share of the weight at or below it."""
        from pysurvdp.kernels.prediction.order_statistics import values_at_ranks

        if probability not in self._quantiles:
            ranks = np.tile(self._sizes.ranks(probability), self._draws)
            if "_ordered" in vars(self) or len(self._quantiles) >= _MOST_SELECTED:
                before = self._add(self._ordered.running < self.each(ranks), dtype=np.int64)
                found = self._ordered.values[np.minimum(self.starts[:-1] + before, self.starts[1:] - 1)]
            else:
                found = values_at_ranks(self.values, self.counts, self.starts, ranks)
            self._quantiles[probability] = found
        return self._quantiles[probability]

    def total_up_to(self, probability: Fraction) -> Floats:
        """The total of the values at or below a quantile. Of a grid's point, only the tied part counts."""
        quantile = self.quantile(probability)
        under = self.values <= self.each(cut_point("below", quantile, self._rounding))
        equal = (self.values <= self.each(cut_point("above", quantile, self._rounding))) & ~under
        needed = np.tile(self._sizes.ranks(probability), self._draws) - self.sum(under)
        there = self.sum(equal)
        points = equal & (self.tied < 1)
        loose = self.sum(points) / there * np.maximum(1 - self._add(points * self.tied), 0.0)
        loose[self._add(points, dtype=np.int64) > 1] = 0.0  # Several points with one value lie in a heap.
        return self.sum(under * self.values) + quantile * (there - loose * (there - needed))

    def pairwise_gaps(self) -> Floats:
        """Σᵢ Σⱼ |yᵢ − yⱼ| / 2."""
        return self._ordered.pairwise_gaps + self._hidden

    def apply(self, function: Callable[[Floats, np.ndarray], float]) -> Floats:
        """A function of each group's distinct values, ascending, and their counts."""
        values, counts, starts = self._distinct
        groups = [slice(start, stop) for start, stop in pairwise(starts)]
        return np.array([function(values[own].copy(), counts[own].copy()) for own in groups])

    def _add(self, terms: np.ndarray, dtype: type = np.float64) -> np.ndarray:
        out: np.ndarray = np.zeros(len(self.size), dtype)
        filled = self.starts[:-1] < self.starts[1:]
        out[filled] = np.add.reduceat(terms, self.starts[:-1][filled], dtype=dtype)
        return out

    @cached_property
    def _ordered(self) -> _Ordered:
        from pysurvdp.kernels.prediction.order_statistics import sort_groups

        return _Ordered(*sort_groups(self.values, self.counts, self.starts))

    @cached_property
    def _distinct(self) -> tuple[Floats, np.ndarray, Ints]:
        group = np.repeat(np.arange(len(self.size)), np.diff(self.starts))
        first, place = distinct_rows(group, self.values)
        counts = group_sums(place, self.counts, len(first))
        starts = group_starts(group[first], len(self.size))
        return self.values[first], counts.round().astype(np.int64) if self._sizes.whole else counts, starts
