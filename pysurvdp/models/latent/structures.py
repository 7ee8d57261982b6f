"""The prior structures of effects: independent, over neighbours, and over time.

Each is a weighted graph. Effects x with standard deviation σ have the log density
−[Σ pair_weights (xᵢ − xⱼ)² + Σ own_weights xᵢ²] / 2σ², and add up to 0 within each group.
Each is scaled so that the geometric mean of the effects' variances is σ² (Sørbye and Rue 2014).
"""

from dataclasses import dataclass
from typing import Any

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


class Autoregression:
    """Stationary series in which effects a time d apart have the correlation ρᵈ, for 0 ≤ ρ < 1.

    The effects are sorted by `series`, and within each by `positions`.
    """

    def __init__(self, series: Ints, positions: Floats) -> None:
        earlier = np.flatnonzero(series[1:] == series[:-1])
        self._pairs = np.column_stack([earlier, earlier + 1])
        self._gaps, self._gap, self._counts = np.unique(
            np.diff(positions)[earlier], return_inverse=True, return_counts=True
        )
        self._before, self._after = np.full((2, len(series)), len(self._gaps))
        self._after[earlier] = self._before[earlier + 1] = self._gap
        self._groups = np.full(len(series), -1)

    def at(self, rho: float) -> Structure:
        linked = rho**self._gaps
        halves = np.append((1 - linked) / (1 + linked), 1.0) / 2
        pair_weights = (linked / (1 - linked**2))[self._gap]
        return Structure(self._pairs, pair_weights, halves[self._before] + halves[self._after], self._groups)

    def log_determinant(self, rho: float) -> float:
        """Of the precision."""
        return -float(self._counts @ np.log1p(-(rho ** (2 * self._gaps))))


def _centred_variances(pairs: Ints, weights: Floats, component: Ints) -> Floats:
    """The diagonal of the pseudo-inverse of the graph's Laplacian.

    Tying one node of each component down makes it invertible, and centring the result removes the tie.
    """
    sizes = np.bincount(component)
    diagonal = group_sums(pairs.ravel(), weights.repeat(2), len(component))
    diagonal[np.unique(component, return_index=True)[1]] += 1.0
    means, variances = solve_and_invert(diagonal, pairs, -weights, 1.0 / sizes[component])
    return variances - 2 * means + (group_sums(component, means, len(sizes)) / sizes)[component]
