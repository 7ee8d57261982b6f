"""Areas' effects from a Dirichlet process, as in the mixture model of Yin and Nandram (2020).

The effects are draws from G ~ DP(γ, N(0, σ²)), with the prior 1/(1 + γ)² on γ. Areas without data are left out of
the partition, and join it afterwards by the Chinese restaurant rule.
"""

import copy
from typing import Self

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints, group_sums
from pysurvdp.kernels.partitions.collapsed_gibbs import seat_newcomers
from pysurvdp.kernels.partitions.concentration import draw_concentrations, log_partition_weights
from pysurvdp.kernels.samplers.area_mixture import draw_partition
from pysurvdp.models.latent.areas.hyperparameters import Hyperparameters, Values
from pysurvdp.models.latent.priors import ESTIMATES_SD


class MixtureEffects:
    def __init__(self, area: Ints, areas: int, covariates: Floats) -> None:
        """`area` and `covariates` are those of the rows that have an estimate."""
        seen, self._item = np.unique(area, return_inverse=True)
        self._place = np.argsort(np.concatenate([seen, np.setdiff1d(np.arange(areas), seen)]))
        self._covariates, self._label = covariates, np.arange(len(seen))
        self._log_v = log_partition_weights(np.full(len(seen), len(seen)), self._label + 1)
        self.hyperparameters = Hyperparameters({"sigma": ESTIMATES_SD})
        self.components, self.concentration = len(seen), 1.0
        self.effects = np.zeros(areas)

    def dispersed(self, rng: Generator) -> Self:
        other = copy.copy(self)
        other.hyperparameters, other._label = self.hyperparameters.dispersed(rng), self._label.copy()
        return other

    def draw(self, values: Floats, weights: Floats, beta: Floats, rng: Generator) -> Floats:
        """Draw the partition, σ and β in turn with the effects integrated out, and then the effects. Returns β.

        `values` are the estimates less all other effects, and `weights` their precisions.
        """
        x, items = self._covariates, len(self._label)
        weighted = weights * (values - x @ beta)
        self.components = draw_partition(
            self.hyperparameters.values["sigma"] ** 2,
            group_sums(self._item, weights, items),
            group_sums(self._item, weighted, items),
            self._label,
            self._log_v,
            rng,
        )
        component = (np.cumsum(np.bincount(self._label) > 0) - 1)[self._label]
        own = component[self._item]
        weight = np.bincount(own, weights)
        squares = (np.bincount(own, weighted) / weight) ** 2

        def log_likelihood(at: Values) -> float:
            variances = at["sigma"] ** 2 + 1 / weight
            return -0.5 * float((np.log(variances) + squares / variances).sum())

        self.hyperparameters.move(log_likelihood, rng, changed=True)
        sigma = self.hyperparameters.values["sigma"]
        # The regression within components and that between them are independent.
        both = np.column_stack([x, values])
        means = np.column_stack([np.bincount(own, weights * column) for column in both.T]) / weight[:, None]
        within, between = both - means[own], means / np.sqrt(sigma**2 + 1 / weight)[:, None]
        products = (within.T * weights) @ within + between.T @ between
        root = np.linalg.cholesky(products[:-1, :-1])
        beta = np.linalg.solve(products[:-1, :-1], products[:-1, -1] + root @ rng.standard_normal(len(beta)))
        precision = weight + 1 / sigma**2
        atoms = weight * (means[:, -1] - means[:, :-1] @ beta) / precision
        atoms += rng.standard_normal(len(atoms)) / np.sqrt(precision)
        self._seat(atoms[component], sigma, rng)
        return beta

    def _seat(self, known: Floats, sigma: float, rng: Generator) -> None:
        gamma = np.empty((1, 1))
        draw_concentrations(np.array([len(known)]), np.array([[self.components]]), gamma, rng)
        effects = np.concatenate([known, rng.normal(0, sigma, len(self._place) - len(known))])
        if len(effects) > len(known):
            seat_newcomers(effects[None], len(known), gamma[0], rng)
        self.effects, self.concentration = effects[self._place], float(gamma[0, 0])
