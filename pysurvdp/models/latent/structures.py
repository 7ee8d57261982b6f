"""The prior structures of effects: independent, over neighbours, and over time.

Each is a weighted graph. Effects x with standard deviation σ have the log density
−[Σ pair_weights (xᵢ − xⱼ)² + Σ own_weights xᵢ²] / 2σ², and add up to 0 within each group.
Each is scaled so that the geometric mean of the effects' variances is σ² (Sørbye and Rue 2014).
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from pysurvdp.arrays import Floats, Ints, group_sums
from pysurvdp.models.latent.elimination import solve_and_invert


@dataclass(frozen=True)
class Structure:
    pairs: Ints
    """Shaped (pair, 2)."""
    pair_weights: Floats
    own_weights: Floats
    groups: Ints
    """The group within which each effect adds up to 0, numbered from 0, or −1 for none."""

    @property
    def size(self) -> int:
        return len(self.own_weights)

    @property
    def rank(self) -> int:
        """The number of effects that are free to vary."""
        return self.size - int(self.groups.max(initial=-1)) - 1

    def precision(self) -> Any:
        """The sparse matrix of the quadratic form."""
        from scipy import sparse

        links = sparse.coo_array((self.pair_weights, tuple(self.pairs.T)), shape=(self.size, self.size))
        links = links + links.T
        return (sparse.diags_array(self.own_weights + links.sum(axis=0)) - links).tocsc()


def independent(count: int) -> Structure:
    return Structure(np.empty((0, 2), dtype=np.int64), np.empty(0), np.ones(count), np.full(count, -1))


def besag(count: int, pairs: Ints, weights: Floats | None = None) -> Structure:
    """The intrinsic autoregression over neighbours, centred and scaled in each connected component.

    An island's effect is independent, with the same variance as the others' (Freni-Sterrantino et al. 2018).
    """
    from scipy.sparse.csgraph import connected_components

    weights = np.ones(len(pairs)) if weights is None else weights
    laplacian = Structure(pairs, weights, np.zeros(count), np.full(count, -1)).precision()
    component = connected_components(laplacian, directed=False)[1].astype(np.int64)
    sizes = np.bincount(component)
    island = sizes[component] == 1
    variances = np.where(island, 1.0, _centred_variances(pairs, weights, component))
    scales = np.exp(group_sums(component, np.log(variances), len(sizes)) / sizes)
    groups = np.where(island, -1, (np.cumsum(sizes > 1) - 1)[component])
    return Structure(pairs, weights * scales[component[pairs[:, 0]]], island.astype(float), groups)


def random_walk(positions: Floats) -> Structure:
    """A centred walk over ascending times, whose steps have variances in proportion to their gaps."""
    steps = np.arange(len(positions) - 1)
    return besag(len(positions), np.column_stack([steps, steps + 1]), 1 / np.diff(positions))


@dataclass(frozen=True)
class Autoregression(Structure):
    """Stationary series in which effects a time d apart have the correlation r = ρᵈ, for 0 ≤ ρ < 1.

    The first of a series has its own weight. Each pair's later effect is r times the earlier one plus an innovation,
    which adds (x_later − r x_earlier)²/(1 − r²) to the quadratic form in place of the pair's squared difference.
    """

    lags: Floats
    """Each pair's d."""

    @classmethod
    def of(cls, series: Ints, positions: Floats) -> Self:
        order = np.lexsort([positions, series])
        pairs = np.column_stack([order[:-1], order[1:]])[series[order[:-1]] == series[order[1:]]]
        first = np.isin(np.arange(len(series)), pairs[:, 1], invert=True).astype(float)
        return cls(
            pairs, np.ones(len(pairs)), first, np.full(len(series), -1), np.diff(positions[pairs])[:, 0]
        )

    def at(self, rho: float) -> tuple[Structure, float]:
        """The same form in squared differences, and the log determinant of its precision."""
        lags, lag, counts, (after, before) = self._distinct
        r = rho**lags
        halves = np.append((1 - r) / (1 + r), 1.0) / 2
        structure = Structure(self.pairs, (r / (1 - r**2))[lag], halves[before] + halves[after], self.groups)
        return structure, -float(counts @ np.log1p(-(r**2)))

    @cached_property
    def _distinct(self) -> tuple[Floats, Ints, Ints, Ints]:
        """The distinct lags, each pair's, their counts, and each effect's to the next and from the last."""
        lags, lag, counts = np.unique(self.lags, return_inverse=True, return_counts=True)
        sides = np.full((2, self.size), len(lags))
        sides[[0, 1], self.pairs] = lag[:, None]
        return lags, lag, counts, sides


def _centred_variances(pairs: Ints, weights: Floats, component: Ints) -> Floats:
    """The diagonal of the pseudo-inverse of the graph's Laplacian.

    Tying one node of each component down makes it invertible, and centring the result removes the tie.
    """
    sizes = np.bincount(component)
    diagonal = group_sums(pairs.ravel(), weights.repeat(2), len(component))
    diagonal[np.unique(component, return_index=True)[1]] += 1.0
    means, variances = solve_and_invert(diagonal, pairs, -weights, 1.0 / sizes[component])
    return variances - 2 * means + (group_sums(component, means, len(sizes)) / sizes)[component]
