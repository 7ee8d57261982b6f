"""A survey with its posterior: the predictive law of the population's single units."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from pysurvdp.arrays import Floats
from pysurvdp.inputs.arguments import Sampling, stream
from pysurvdp.inputs.options import FitOptions
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.design_effects.estimation import with_design_effects
from pysurvdp.models.posterior import Posterior, UrnDraws
from pysurvdp.models.specification import Specification, posterior_urns, sample_posterior, specify


@dataclass(frozen=True, eq=False)
class UnitModel:
    survey: Survey
    specification: Specification
    posterior: Posterior
    sampling: Sampling
    seed: int

    @classmethod
    def of(cls, survey: Survey, options: FitOptions, sampling: Sampling, seed: int) -> Self:
        """Estimate the design's effects in a survey that has just been read, and fit the model that `options` name."""
        specification = specify(survey, options)
        return cls.fit(with_design_effects(survey), specification, sampling, seed)

    @classmethod
    def fit(cls, survey: Survey, specification: Specification, sampling: Sampling, seed: int) -> Self:
        """Fit a survey with the design's effects that it has, and no check of convergence."""
        if survey.row_cluster.size and not specification.entry.cluster_effects:
            survey = with_design_effects(replace(survey, row_cluster=survey.row_cluster[:0]))
        posterior = sample_posterior(survey, specification, sampling, stream(seed, "fit"))
        return cls(survey, specification, posterior, sampling, seed)

    @property
    def model(self) -> str:
        return self.specification.model

    @property
    def coded(self) -> Survey:
        """The survey as the urns see it."""
        return self._predictive[0]

    @property
    def urns(self) -> UrnDraws:
        return self._predictive[1]

    def explained(self) -> Floats:
        """Each covariate's share of the variance of the sample's responses, on the model's scale."""
        if self.survey.scale.kind == "unordered":
            from pysurvdp.models.latent.choices import questions_of

            asked = [
                replace(self, survey=own, posterior=draws)
                for own, draws in questions_of(self.survey, self.posterior)
            ]
            return np.average(
                [each.explained() for each in asked],
                axis=0,
                weights=[len(each.survey.leaf) for each in asked],
            )
        if "explained" in self.posterior.extras:
            return self.posterior.extras["explained"]
        survey, urns = self.survey, self.urns
        if urns.slopes is None or not survey.coefficients:
            return np.zeros(0)
        slopes, x = urns.slopes.mean(axis=0), survey.covariates
        scores = survey.values if urns.scores is None else urns.scores
        variance = scores.var()
        if urns.baseline.stepped:  # The scores are not known, but their residuals have the variance 1.
            means = urns.location.mean(axis=0) * np.ones(len(survey.leaves))
            offsets = urns.offsets(slice(0, 50), survey.leaf, x, survey.unit_levels).mean(axis=0)
            variance = 1 + np.var(means[survey.leaf] + offsets)
        return slopes * ((x - x.mean(axis=0)).T @ (x @ slopes)) / len(x) / variance

    @cached_property
    def _predictive(self) -> tuple[Survey, UrnDraws]:
        return posterior_urns(self.survey, self.specification, self.posterior)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_predictive"}
