"""A shrunken regression with an effect for each area, and its predictions for units that it has not seen."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Bools, Floats, Ints, group_starts, group_sums
from pysurvdp.kernels.samplers.shrinkage import RATIOS, Blocked, run_shrinkage
from pysurvdp.models.latent.index.basis import Basis
from pysurvdp.runtime import run_tasks

_FOLDS = 10
"""The customary number: each fit loses a tenth of the sample."""
_WARMUP, _SWEEPS = 100, 200
"""Of each chain. Monte Carlo error then adds about 1% to the variance of the fitted values' errors."""
_KEPT = 20
"""Draws from each fold's chain."""
_LEAST_LEFT = 0.1
"""σ²'s prior is worth one unit that leaves this share of the variance. It keeps an exact fit proper."""


class CrossFit(NamedTuple):
    coefficients: Floats
    """The average of the folds' posterior means."""
    errors: Floats
    """(draw, feature): posterior draws less their mean."""
    by_fold: Floats
    """(fold, feature): the posterior mean without each fold."""
    fold: Ints

    def held_out(self, features: Floats, chosen: Any = True) -> Floats:
        """Each row's fitted value from the `chosen` features, under the coefficients of the other folds."""
        return (features @ (self.by_fold * chosen).T)[np.arange(len(features)), self.fold]


@dataclass(frozen=True)
class Regression:
    """z = an intercept + features × β + the row's area's effect + an error whose variance is σ² over its weight."""

    features: Floats
    block: Ints
    """Each feature's, ascending from 0 without a gap."""
    kind: Ints
    weights: Floats
    area: Ints

    @classmethod
    def on_blocks(cls, basis: Basis, features: Floats, blocks: Bools, weights: Floats, area: Ints) -> Self:
        """The regression on some of the blocks."""
        chosen = blocks[basis.block]
        block = (np.cumsum(blocks) - 1)[basis.block[chosen]]
        return cls(features[:, chosen], block, basis.kind[blocks], weights, area)

    @cached_property
    def _sums(self) -> Any:
        """The sparse (area, row) that gives weighted sums."""
        from scipy import sparse

        return sparse.csc_array((self.weights, (self.area, np.arange(len(self.area)))))

    def gather(self, responses: Floats, rows: Any = slice(None)) -> tuple[Floats, Floats]:
        """The cross-products of (1, features, responses) in these rows, and their sums in each area."""
        columns = np.column_stack([np.ones(len(responses[rows])), self.features[rows], responses[rows]])
        rooted = columns * np.sqrt(self.weights[rows])[:, None]
        return rooted.T @ rooted, self._sums[:, rows] @ columns

    @staticmethod
    def integrate(products: Floats, sums: Floats, ratio: float) -> Floats:
        """Those of (features, responses) without the intercept, and effects whose variance is `ratio` × σ²."""
        rooted = sums * np.sqrt(ratio / (1 + ratio * np.maximum(sums[:, :1], 0)))
        products = products - rooted.T @ rooted
        return products[1:, 1:] - np.outer(products[0, 1:], products[0, 1:] / products[0, 0])

    def sample(self, products: Floats, count: float, rng: Generator) -> tuple[Floats, Floats, Floats]:
        """The posterior mean of β, draws of it, and the mean of each block's λ."""
        from scipy import sparse

        starts = group_starts(self.block, len(self.kind))
        axes = sparse.block_diag([np.linalg.eigh(products[a:b, a:b])[1] for a, b in pairwise(starts)], "csr")
        turned = np.array(axes.T @ (axes.T @ products[:-1, :-1]).T, order="C")
        np.fill_diagonal(turned, np.maximum(turned.diagonal(), 0))
        # Beforehand, all the blocks of a kind together explain about as much as they leave.
        prior = 1 / (1 + np.bincount(self.kind)[:, None] * RATIOS)
        squares = max(products[-1, -1], 1e-12) * (1 + _LEAST_LEFT / count)
        data = Blocked(
            turned, axes.T @ products[:-1, -1], squares, float(count), starts, self.kind.copy(), prior
        )
        draws, means, ratios = (
            np.empty((_SWEEPS, len(turned))),
            np.zeros(len(turned)),
            np.zeros(len(prior[self.kind])),
        )
        run_shrinkage(data, _WARMUP, draws, means, ratios, rng)
        return axes @ means, draws[:: _SWEEPS // _KEPT] @ axes.T, ratios

    def cross_fit(self, z: Floats, ratio: float, group: Ints, rng: Generator) -> CrossFit:
        """A `group`'s rows are left out together. Ten groups in a row are alike, and are dealt out at random."""
        distinct, place = np.unique(group, return_inverse=True)
        turn = np.arange(len(distinct))
        fold = np.argsort(np.argsort(turn // _FOLDS + rng.random(len(turn))))[place] % _FOLDS
        whole, folds = self.gather(z), int(fold.max()) + 1
        means, errors = np.empty((folds, len(self.block))), np.empty((folds, _KEPT, len(self.block)))

        def leave_out(number: int, stream: Generator) -> Iterator[int]:
            rows = np.flatnonzero(fold == number)
            products, sums = (all - own for all, own in zip(whole, self.gather(z, rows), strict=True))
            means[number], draws, _ = self.sample(
                self.integrate(products, sums, ratio), products[0, 0], stream
            )
            errors[number] = draws - means[number]
            yield 1

        run_tasks(
            [partial(leave_out, number) for number in range(folds)],
            rng,
            steps=folds,
            label="",
            progress=False,
        )
        return CrossFit(means.mean(axis=0), errors.reshape(folds * _KEPT, -1), means, fold)

    def area_ratio(self, residuals: Floats) -> tuple[float, Floats, Floats]:
        """The likeliest variance of the areas' effects over σ²; and each area's weight and mean residual."""
        sizes = group_sums(self.area, self.weights, self._sums.shape[0])
        means = self._sums @ residuals / sizes
        within, ratios = self.weights @ (residuals - means[self.area]) ** 2, np.logspace(-3, 2, 51)[:, None]
        trust = sizes / (1 + ratios * sizes)
        between = (trust * (means - (trust @ means / trust.sum(axis=1))[:, None]) ** 2).sum(axis=1)
        deviance = sizes.sum() * np.log(within + between + 1e-300) + np.log1p(ratios * sizes).sum(axis=1)
        return float(ratios[deviance.argmin(), 0]), sizes, means
