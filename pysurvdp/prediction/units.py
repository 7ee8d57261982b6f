"""One drawn population, group by group, as values with counts: what every statistic can be computed from."""

from collections.abc import Callable
from fractions import Fraction
from functools import cached_property
from itertools import pairwise
from typing import Literal

import numpy as np

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_counts, group_starts

Side = Literal["below", "above"]


def rank(probability: Fraction, size: int) -> int:
    """A quantile's position ⌈pN⌉ among `size` ordered units, counted from 1."""
    return max(1, -(-probability.numerator * int(size) // probability.denominator))


def cut_point(side: Side, line: float, rounding: float | None) -> float:
    """The value such that the units strictly below `line`, or all but those strictly above, are at or under it.

    A residual added back to its own covariates, or a lattice point, may miss a response by a rounding error.
    Where that can happen, `rounding` is the size of the responses.
    """
    margin = 0.0 if rounding is None else 1e-13 * max(abs(line), rounding)
    return float(np.nextafter(line - margin, -np.inf)) if side == "below" else line + margin


class Units:
    """Each method gives one figure for each group. A group's entries are in no order, and may repeat."""

    def __init__(
        self, values: Floats, counts: Ints, starts: Ints, size: Ints, rounding: float | None
    ) -> None:
        self.values, self.counts, self.starts = values[: starts[-1]], counts[: starts[-1]], starts
        self.size, self._rounding = size, rounding

    @cached_property
    def total(self) -> Floats:
        return self.sum(self.values)

    def sum(self, terms: np.ndarray) -> Floats:
        """The sum over each group's units of `terms`, which has a number for each of `values`."""
        out, filled = np.zeros(len(self.size)), self.starts[:-1] < self.starts[1:]
        out[filled] = np.add.reduceat(terms * self.counts, self.starts[:-1][filled])
        return out

    def mean(self, terms: np.ndarray) -> Floats:
        return self.sum(terms) / self.size

    def each(self, figures: Floats) -> Floats:
        """A figure of each group, repeated for each of its `values`."""
        return np.repeat(figures, np.diff(self.starts))

    def share(self, side: Side, line: float) -> Floats:
        under = self.values <= cut_point(side, line, self._rounding)
        return self.mean(under if side == "below" else ~under)

    def quantile(self, probability: Fraction) -> Floats:
        from pysurvdp.kernels.prediction.population import values_at_ranks

        ranks = np.array([rank(probability, size) for size in self.size], dtype=np.int64)
        return values_at_ranks(self.values, self.counts, self.starts, ranks)

    def pairwise_gaps(self) -> Floats:
        """Σᵢ Σⱼ |yᵢ − yⱼ| / 2."""
        from pysurvdp.kernels.prediction.population import pairwise_gaps

        return pairwise_gaps(self.values, self.counts, self.starts)

    def apply(self, function: Callable[[Floats, Ints], float]) -> Floats:
        """A function of each group's distinct values, ascending, and their counts."""
        values, counts, starts = self._distinct
        groups = [slice(start, stop) for start, stop in pairwise(starts)]
        return np.array([function(values[own].copy(), counts[own].copy()) for own in groups])

    @cached_property
    def _distinct(self) -> tuple[Floats, Ints, Ints]:
        group = np.repeat(np.arange(len(self.size)), np.diff(self.starts))
        first, place = distinct_rows(group, self.values)
        counts = group_counts(place, self.counts, len(first))
        return self.values[first], counts, group_starts(group[first], len(self.size))
