"""The likelihood of the two- and three-level models, and the deviance information criterion.

With a Dirichlet process on the responses it is the probability of their ties, α integrated out, times the
baseline's density at the distinct values.
"""

import dataclasses
from functools import cached_property

import numpy as np
from scipy import special

from pysurvdp.arrays import Floats, Ints
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.partitions.concentration import log_partition_weights
from pysurvdp.models.hierarchy import AreaHierarchy
from pysurvdp.models.prior import Prior
from pysurvdp.results.fits.unit_model import UnitModel

LEAST_DRAWS = 1000
"""A fit with fewer is refitted for its likelihood. A judgement."""


def obstacle(fit: UnitModel) -> str:
    """Why a fit has no likelihood to compare; empty if it has one."""
    if reason := fit.specification.entry.no_likelihood:
        return reason
    if fit.survey.cluster.size:
        return "the likelihood takes the units for independent, and the sample is clustered"
    if not np.allclose(fit.survey.weights, 1.0, rtol=0, atol=1e-9):
        return "a weighted likelihood is not the probability of the sample"
    return ""


def log_v(n: Ints, k: Ints) -> Floats:
    """log V(n, k) of `kernels.partitions.concentration`; 0 where n is 0."""
    pairs, place = np.unique(np.maximum([n, k], 1).astype(np.int64), axis=1, return_inverse=True)
    return log_partition_weights(pairs[0].copy(), pairs[1].copy())[place.ravel()]


class Likelihood:
    """A fit's data as its baseline sees them, and its posterior draws in the same units.

    Those are (y − centre)/unit, with log y for y under the lognormal baseline.
    """

    def __init__(self, fit: UnitModel, seed: int) -> None:
        self.survey, specification = fit.survey, fit.specification
        self.baseline, self.tied = specification.baseline, specification.stack[0]
        self.gamma, self.hierarchy = self.baseline == "gamma", AreaHierarchy.of(self.survey)
        values = np.log(self.survey.values) if self.baseline == "lognormal" else self.survey.values
        self.prior = specification.prior or Prior(float(values.mean()), float(values.std(ddof=1)))
        self._specification = dataclasses.replace(specification, prior=self.prior)
        self.centre, self.unit = float(values.mean()), float(values.std(ddof=1))
        if self.gamma:
            self.centre, self.unit = 0.0, float(np.hypot(self.prior.location, self.prior.scale))
        self.values: Floats = (values - self.centre) / self.unit
        """Every unit's."""
        self.first, self.place = self.survey.ties if self.tied else (np.arange(len(values)),) * 2
        """One unit for each observation, and each unit's observation."""
        self.columns = np.column_stack([self.survey.covariates, self.values])[self.first]
        leaf, ones = self.survey.leaf[self.first], np.ones(len(self.first))
        self.leaf = np.searchsorted(self.hierarchy.leaves, leaf)
        self.weight, self.means, deviations = self.hierarchy.summarise(leaf, ones, self.columns)
        self.within = deviations.T @ deviations
        self.log_jacobian = -np.log(self.unit) - (
            values[self.first] if self.baseline == "lognormal" else 0 * ones
        )
        enough = fit.sampling.draws >= LEAST_DRAWS
        self.draws = self.standardised(fit if enough else self.refit(self.survey, seed))

    def refit(self, survey: Survey, seed: int) -> UnitModel:
        """The model of another sample, under this fit's prior."""
        return UnitModel.fit(survey, self._specification, Sampling(2, LEAST_DRAWS, False), seed)

    def standardised(self, fit: UnitModel) -> dict[str, Floats]:
        """The posterior for the sampled areas and leaves, with `ratios` r₁ and r₂ in place of ρ."""
        draws, count = dict(fit.posterior.parameters), fit.sampling.draws
        draws["area_mu"] = draws.get("area_mu", draws["mu"])[:, self.hierarchy.areas]
        draws["mu"] = draws["mu"][:, self.hierarchy.leaves]
        draws |= {name: (draws[name] - self.centre) / self.unit for name in ("theta", "mu", "area_mu")}
        draws["beta"] = draws.get("beta", np.zeros((count, 0))) * self.survey.covariate_scales / self.unit
        if "area_gamma" in draws:
            draws["area_gamma"] = draws["area_gamma"][:, self.hierarchy.areas]
        if not self.gamma:
            rho = np.column_stack([np.zeros(count), draws.pop("rho")])[:, -2:]
            draws |= {"sigma2": draws["sigma2"] / self.unit**2, "ratios": rho / np.maximum(1 - rho, 1e-16)}
        draws.pop("alpha", None)
        return draws

    @cached_property
    def log_ties(self) -> float:
        """The log probability of the responses' pattern of ties."""
        if not self.tied:
            return 0.0
        orders = special.gammaln(np.bincount(self.place)).sum()
        return float(log_v(self.survey.sampled, self.survey.distinct).sum() + orders)

    @property
    def constant(self) -> float:
        """The log likelihood's terms that no parameter enters: the change of units, and the ties."""
        return float(self.log_jacobian.sum() + self.log_ties)

    def residuals(self, beta: Floats) -> Floats:
        """Each leaf's mean less its covariates' part, a row per draw."""
        return self.means[:, -1] - beta @ self.means[:, :-1].T

    def normal_terms(self, beta: Floats, mu: Floats, sigma2: Floats) -> Floats:
        """The normal baseline's log likelihood in each draw."""
        signed = np.column_stack([-beta, np.ones(len(beta))])
        between = (self.residuals(beta) - mu) ** 2 @ self.weight
        squares = ((signed @ self.within) * signed).sum(axis=1) + between
        return -0.5 * (len(self.first) * np.log(2 * np.pi * sigma2) + squares / sigma2)

    def gamma_terms(self, shape: Floats) -> Floats:
        """The terms of the gamma baseline's log likelihood that the areas' means do not enter."""
        logs = np.log(self.columns[:, -1]).sum()
        return len(self.first) * (shape * np.log(shape) - special.gammaln(shape)) + (shape - 1) * logs

    def dic(self) -> float:
        """Twice the mean deviance given the leaves' effects, less the deviance at the posterior means."""
        names = ("mu", "shape") if self.gamma else ("beta", "mu", "sigma2")
        at = {name: np.concatenate([self.draws[name], self.draws[name].mean(axis=0)[None]]) for name in names}
        if self.gamma:
            rest = (np.log(at["mu"]) + self.means[:, -1] / at["mu"]) @ self.weight
            log_p = self.gamma_terms(at["shape"]) - at["shape"] * rest
        else:
            log_p = self.normal_terms(**at)
        return float(-2 * (self.constant + 2 * log_p[:-1].mean() - log_p[-1]))
