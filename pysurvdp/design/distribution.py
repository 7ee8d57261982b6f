"""A variable's weighted distribution in each domain."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, group_starts, group_sums


@dataclass(frozen=True)
class Distribution:
    """Arrays run over the rows, and each method gives one figure a domain unless it says otherwise."""

    values: Floats
    weights: Floats
    domain: Ints
    count: int
    order: Ints
    """The rows, sorted by domain and then by value."""
    n: Ints
    """Each domain's rows that have a weight in the full sample."""

    @classmethod
    def of(cls, values: Floats, weights: Floats, domain: Ints, count: int) -> Self:
        n = np.bincount(domain[weights != 0], minlength=count)
        return cls(values, weights, domain, count, np.lexsort((values, domain)), n)

    def reweighted(self, weights: Floats) -> Self:
        return replace(self, weights=weights)

    @cached_property
    def size(self) -> Floats:
        return group_sums(self.domain, self.weights, self.count)

    def mean(self, values: Floats) -> Floats:
        return group_sums(self.domain, self.weights * values, self.count) / self.size

    def partial_means(self, values: Floats) -> Floats:
        """For each row, Σ w × value / Σ w, where the upper sum stops at that row in its domain's order."""
        terms = pd.Series((self.weights * values)[self.order])
        running = np.empty(len(terms))
        running[self.order] = terms.groupby(self.domain[self.order]).cumsum()
        return running / self.size[self.domain]

    @cached_property
    def cumulative(self) -> Floats:
        """For each row, the share of its domain's weight up to and including it."""
        return self.partial_means(np.ones(len(self.values)))

    def quantile(self, probability: float | Floats) -> Floats:
        """The smallest value at which the distribution function reaches the probability; NaN outside [0, 1]."""
        wanted = np.broadcast_to(probability, self.count)
        # With equal weights the function hits round probabilities exactly, but for rounding error.
        reached = self.cumulative >= wanted[self.domain] - 1e-12
        places = np.append(np.flatnonzero(reached[self.order]), len(self.order))
        starts = group_starts(self.domain, self.count)
        first = places[np.searchsorted(places, starts[:-1])]
        found = np.append(self.values[self.order], np.nan)[first]
        return np.where((first < starts[1:]) & (wanted >= 0) & (wanted <= 1), found, np.nan)

    def spread(self) -> Floats:
        """The smaller of the standard deviation and the interquartile range over 1.34, if that is not 0."""
        sd = np.sqrt(self.mean((self.values - self.mean(self.values)[self.domain]) ** 2))
        robust = (self.quantile(0.75) - self.quantile(0.25)) / 1.34
        return np.where(robust > 0, np.minimum(sd, robust), sd)

    def density(self, point: float, spread: float) -> Floats:
        """A normal kernel's estimate, with Silverman's bandwidth at Kish's effective sample size."""
        bandwidth = 0.9 * spread * (self.size / self.mean(self.weights)) ** -0.2
        distances = (self.values - point) / bandwidth[self.domain]
        return self.mean(np.exp(-(distances**2) / 2)) / (bandwidth * np.sqrt(2 * np.pi))
