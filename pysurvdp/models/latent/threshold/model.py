"""The threshold model of yes/no and ordered answers: the latent model with a residual sd of 1, cut at thresholds.

    P(answer ≤ k) = Φ(κₖ − θ − x'β − one effect of each of `models.latent.terms`)

The likelihood has a term for each answer in each cell, raised to the weight of the units that gave it. So its cost
follows the number of cells, not of units. A leaf's urn is parametric, and its link is a step at each threshold.
"""

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Floats, distinct_rows, group_sums
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.prediction.baseline import TABLE
from pysurvdp.kernels.samplers.ordered_probit import AnswerCounts
from pysurvdp.limits import check_draws
from pysurvdp.models.hierarchy import AreaHierarchy
from pysurvdp.models.latent import priors
from pysurvdp.models.latent.field import JointField
from pysurvdp.models.latent.terms import size_covariate, survey_terms
from pysurvdp.models.latent.threshold.sampler import sample_field
from pysurvdp.models.posterior import BaselineDraws, Posterior, UrnDraws
from pysurvdp.models.specification import Specification


def sample(survey: Survey, specification: Specification, sampling: Sampling, rng: Generator) -> Posterior:
    answer = np.searchsorted(survey.scale.values, survey.values)
    if np.ptp(answer) == 0:
        raise SurveyError(
            f"Every response to {survey.response!r} is {survey.scale.labels[answer[0]]!r}, so the sample cannot tell "
            "where any other answer is likelier. The model needs at least two different answers."
        )
    AreaHierarchy.of(survey)  # It refuses a sample from a single area.
    first, row = distinct_rows(survey.leaf, *survey.unit_levels.T, *survey.covariates.T)
    size_term = size_covariate(survey, specification.log_size)
    leaf, slopes, gaps = survey.leaf[first], len(survey.coefficients), len(survey.scale.labels) - 2
    with_size = bool(size_term.any())
    covariates = np.column_stack(
        [survey.covariates[first], *[size_term[leaf]] * with_size, np.ones(len(first))]
    )
    prior_sd = priors.threshold_coefficients(covariates[:, :slopes], with_size=with_size)
    prior_sd = np.append([priors.GAP_SD] * gaps, prior_sd)
    terms = survey_terms(survey, priors.THRESHOLD)
    joint = JointField(terms, terms.effects_of(leaf, survey.unit_levels[first]), covariates, prior_sd, gaps)
    check_draws(sampling.draws, len(joint.field.linear), "effects")

    one, place = distinct_rows(row, answer)
    centring = threshold_weights(group_sums(answer, survey.weights, gaps + 2))
    weight = group_sums(place, survey.weights, len(one))
    counts = AnswerCounts(
        joint.rows,
        joint.rows.effects.T[: len(terms.terms) - len(survey.varying)].copy(),
        covariates.T.copy(),
        row[one].astype(np.uint32),
        answer[one],
        weight,
        joint.extra.astype(np.uint32),
        centring,
    )
    normal_scores, values = sample_field(joint, counts, sampling, rng)

    coefficients = values[:, joint.coefficients]
    parameters = {"theta": coefficients[:, -1]}
    if slopes:
        parameters["beta"] = coefficients[:, :slopes] / survey.covariate_scales
    if gaps:
        thresholds = np.cumsum(np.pad(np.exp(values[:, joint.extra]), [(0, 0), (1, 0)]), axis=1)
        parameters["thresholds"] = thresholds - thresholds @ centring[:, None]
    parameters |= joint.hyperparameters(normal_scores)
    means = joint.leaf_sums(values, len(survey.leaves)) + coefficients[:, -1:]
    if with_size:
        parameters["size_slope"] = priors.SIZE_SCALE * coefficients[:, -2]
        means += coefficients[:, -2:-1] * size_term
    if survey.leaves.shape[1]:
        parameters["mu"] = means
    return Posterior(parameters | joint.group_effects(values))


def threshold_weights(totals: Floats) -> Floats:
    """The weights of the thresholds' average that is held at 0, given each answer's weight in the sample.

    They follow the information that each threshold has, which leaves θ nearly independent of the gaps.
    """
    below = np.cumsum(totals + 0.5)[:-1] / np.sum(totals + 0.5)
    point = special.ndtri(below)
    density = np.exp(-(point**2) / 2)
    means = -np.diff(np.pad(density, 1)) / np.diff(np.pad(below, 1, constant_values=(0, 1)))
    information = density * np.diff(means)
    return information / information.sum()


def urns(survey: Survey, specification: Specification, posterior: Posterior) -> UrnDraws:
    parameters = posterior.parameters
    draws, values = len(parameters["theta"]), np.array(survey.scale.values)
    knots = np.repeat(parameters.get("thresholds", np.zeros((draws, 1))), 2, axis=1)
    levels = np.broadcast_to(np.repeat(values, 2)[1:-1], knots.shape)
    slopes = parameters.get("beta", np.empty((draws, 0))) * survey.covariate_scales
    return UrnDraws(
        parameters.get("mu", parameters["theta"][:, None]),
        np.ones((1, 1)),
        np.full((1, 1), np.inf),
        BaselineDraws(link=TABLE, knots=knots, levels=levels, grain=np.inf, stepped=True),
        slopes=slopes if survey.coefficients or survey.groups else None,
        effects=parameters.get("group_effect"),
        effect_covariates=survey.group_covariates,
    )
