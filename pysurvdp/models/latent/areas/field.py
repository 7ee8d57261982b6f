"""Covariates and any list of effect terms, observed with normal errors of given precisions."""

import copy
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.kernels.samplers.known_variances import (
    FieldLayout,
    Workspace,
    draw_field,
    gather_information,
    integrate_field,
)
from pysurvdp.models.latent.elimination import Elimination
from pysurvdp.models.latent.structures import Structure
from pysurvdp.models.latent.terms import Term


class GaussianField:
    """η = Xβ + Σ effects, where each term gives every row one of its effects, and β has a flat prior.

    Call `observe` and `set_prior` as things change, then `integrate`, then `draw`.
    """

    def __init__(self, covariates: Floats, terms: Sequence[Term]) -> None:
        rows, width = covariates.shape
        self._nodes, self._pairs = [], []
        nodes, pairs, groups = (
            np.empty((rows, len(terms)), np.int64),
            np.empty((0, 2), np.int64),
            np.empty(0, np.int64),
        )
        for number, term in enumerate(terms):
            assert term.of_leaf is not None
            structure, nodes[:, number] = term.structure, term.of_leaf + len(groups)
            self._nodes.append(slice(len(groups), len(groups) + structure.size))
            self._pairs.append(slice(len(pairs), len(pairs) + len(structure.pairs)))
            pairs = np.concatenate([pairs, structure.pairs + len(groups)])
            renumbered = np.where(structure.groups < 0, -1, structure.groups + groups.max(initial=-1) + 1)
            groups = np.concatenate([groups, renumbered])
        together = np.stack(np.broadcast_arrays(nodes[:, :, None], nodes[:, None, :]), axis=-1)
        shared = together[:, *np.tril_indices(len(terms), -1)].reshape(-1, 2)
        order = Elimination(np.concatenate([pairs, shared]), groups, width)
        self._pattern, self._size = order.pattern, order.size
        self._design = FieldLayout(
            np.array(covariates, dtype=float, order="C"),
            order.place[nodes],
            np.ascontiguousarray(order.entries(order.place[together])),
            order.place,
            order.place[pairs],
            order.entries(order.place[pairs]),
            order.constraint_entries,
        )
        self._space = self._new_workspace()

    def _new_workspace(self) -> Workspace:
        rows, entries = len(self._design.nodes), len(self._pattern.rows)
        lengths = (
            rows,
            rows,
            len(self._design.pairs),
            len(self._design.place),
            entries,
            entries,
            self._size,
            rows,
        )
        return Workspace(*map(np.zeros, lengths))

    def twin(self) -> Self:
        """A field with the same layout and a state of its own, for another chain."""
        other = copy.copy(self)
        other._space = self._new_workspace()
        return other

    @property
    def cost(self) -> float:
        """Roughly the nanoseconds that `integrate` takes."""
        counts = np.diff(self._pattern.starts).astype(float)
        return 2e4 + float(counts @ (0.15 * counts + 8)) + 30.0 * len(self._design.nodes)

    def observe(self, values: Floats, weights: Floats | None = None) -> None:
        """Each row's value and, if it has changed, its precision, which is 0 for a row without data."""
        self._space.values[:] = values
        if weights is not None:
            self._space.weights[:] = weights
            gather_information(self._pattern, self._design, self._space)

    def set_prior(self, term: int, structure: Structure, variance: float) -> None:
        """The structure must have the pairs and the groups that the term began with."""
        np.divide(structure.own_weights, variance, out=self._space.own_weights[self._nodes[term]])
        if len(structure.pairs):
            np.divide(structure.pair_weights, variance, out=self._space.pair_weights[self._pairs[term]])

    def integrate(self) -> float:
        """The log marginal likelihood, less half the log determinants of the priors' and the errors' precisions."""
        return integrate_field(self._pattern, self._design, self._space)

    def draw(self, rng: Generator) -> Floats:
        """Draw β and all effects, as things stood at the last `integrate`. Returns η, until the next call."""
        draw_field(self._pattern, self._design, self._space, rng)
        return self._space.fitted

    @property
    def coefficients(self) -> Floats:
        return self._space.unknowns[self._size - self._design.covariates.shape[1] :]

    def effects(self, term: int) -> Floats:
        return self._space.unknowns[self._design.place[self._nodes[term]]]
