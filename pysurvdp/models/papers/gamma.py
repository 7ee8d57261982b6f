"""The two-level models with a gamma baseline (Yin 2016, equation 5.1).

`kernels.samplers.gamma_hierarchy` has the sampler.
"""

import numpy as np
from numpy.random import Generator

from pysurvdp.errors import SurveyError
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.prediction.baseline import GAMMA
from pysurvdp.kernels.samplers.gamma_hierarchy import HYPERPARAMETERS, GammaAreas, run_gamma_chain
from pysurvdp.models.chains import Advance, concentrations, run_chains
from pysurvdp.models.hierarchy import (
    AreaHierarchy,
    add_unsampled,
    check_prior_size,
    check_variation,
    partition_weights,
    starting_partition,
    sweeps_per_draw,
)
from pysurvdp.models.posterior import BaselineDraws, Posterior, UrnDraws
from pysurvdp.models.prior import Prior
from pysurvdp.models.specification import Specification

LEAST_VARIATION = 1e-4


def prior_unit(survey: Survey, specification: Specification) -> float:
    """The prior median of θ."""
    prior = specification.prior or Prior(survey.values.mean(), survey.values.std(ddof=1))
    return float(np.hypot(prior.location, prior.scale))


def sample(survey: Survey, specification: Specification, sampling: Sampling, rng: Generator) -> Posterior:
    dp_responses, dp_areas = specification.stack
    hierarchy, data = AreaHierarchy.of(survey), survey.observations(distinct=dp_responses)
    check_variation(survey, data, merges=dp_areas)
    unit, size, count = prior_unit(survey, specification), len(hierarchy.areas), sampling.draws
    values = data.values / unit
    check_prior_size(values.mean(), values.mean(), survey)
    weight, area_means, deviations = hierarchy.summarise(data.leaf, data.weights, values[:, None])
    if np.abs(deviations[:, 0] / values).max() < LEAST_VARIATION:
        raise SurveyError(
            f"Within areas {survey.response!r} varies by under {LEAST_VARIATION:.2%} of its size, which is too little "
            "for the gamma baseline's arithmetic. Baselines 'normal' and 'lognormal' are all but the same there."
        )
    log_v = partition_weights(np.array([size])) if dp_areas else np.zeros(0)
    areas = GammaAreas(weight, weight * area_means[:, 0], float(data.weights @ np.log(values)), log_v)
    hyper = np.empty(count, HYPERPARAMETERS)
    means = np.empty((count, size))
    components = np.zeros((count, 1), dtype=np.int64)

    def start_chain(stream: Generator) -> Advance:
        logs = np.array([0.0, 0.0, np.log(values.mean())]) + stream.normal(size=3)
        label = starting_partition(area_means[:, 0], stream) if dp_areas else np.arange(size)
        return lambda a, b, thin, stream: run_gamma_chain(
            areas, logs, label, thin, hyper[a:b], means[a:b], components[a:b], stream
        )

    thin = sweeps_per_draw(size * dp_areas, dp_areas)
    run_chains(start_chain, sampling, rng, warmup=100 * thin, thin=thin, cost=3000.0 * size)
    b, theta = hyper["b"][:, None], hyper["theta"][:, None] * unit
    parameters = {"theta": theta[:, 0], "shape": hyper["a"], "area_shape": 2 + b[:, 0]}
    if dp_areas:
        parameters["gamma"] = concentrations(np.array([size]), components, count, rng)[:, 0]
    fresh = (1 + b) * theta / rng.standard_gamma(2 + b, (count, len(survey.leaves) - size))
    parameters["mu"] = add_unsampled(means * unit, hierarchy.areas, fresh, parameters.get("gamma"), rng)
    if dp_responses:
        parameters["alpha"] = concentrations(survey.sampled, survey.distinct, count, rng)
    return Posterior(parameters)


def urns(survey: Survey, specification: Specification, posterior: Posterior) -> UrnDraws:
    parameters = posterior.parameters
    shape = parameters["shape"][:, None]
    alpha = parameters.get("alpha", np.full((1, 1), np.inf))
    return UrnDraws(
        np.zeros((1, 1)), parameters["mu"] / shape, alpha, BaselineDraws(GAMMA, shape.__getitem__)
    )
