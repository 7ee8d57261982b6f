"""The papers' models with a normal or lognormal baseline: a stack of normal or Dirichlet-process levels.

Nandram and Yin (2019) and Yin (2016), chapters 3 and 4. `kernels.samplers.nested_error` has the sampler.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, group_starts
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.numerics.message_passing import new_messages
from pysurvdp.kernels.prediction.baseline import EXP, IDENTITY
from pysurvdp.kernels.samplers.nested_error import (
    ABSENT,
    DP_LEVEL,
    NORMAL_LEVEL,
    VARIANCES,
    NestedErrorDraws,
    NestedErrorModel,
    NestedErrorState,
    run_chain,
)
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

LOGNORMAL_TAILS = "the lognormal baseline's tail is too heavy"


@dataclass(frozen=True)
class Problem:
    """A survey as the sampler sees it. The response (or its log) is standardised by `centre` and `unit`."""

    hierarchy: AreaHierarchy
    model: NestedErrorModel
    weight: Floats
    means: Floats
    centre: float
    unit: float


def pose(survey: Survey, specification: Specification) -> Problem:
    stack, hierarchy = specification.stack, AreaHierarchy.of(survey)
    data = survey.observations(distinct=stack[0])
    check_variation(survey, data, merges=any(stack[1:]))
    transform = np.log if specification.baseline == "lognormal" else np.asarray
    centre, unit = float(transform(survey.values).mean()), float(transform(survey.values).std(ddof=1))
    prior = specification.prior or Prior(centre, unit)
    check_prior_size(max(abs(prior.location - centre), prior.scale) / unit, prior.scale / unit, survey)
    columns = np.column_stack([data.covariates, (transform(data.values) - centre) / unit])
    weight, means, deviations = hierarchy.summarise(data.leaf, data.weights, columns)
    within = np.einsum("ij,ik->jk", deviations * data.weights[:, None], deviations)
    if survey.coefficients:
        _check_residuals(survey, within, len(columns) - len(weight))
    kinds = [DP_LEVEL if dp else NORMAL_LEVEL for dp in stack[1:]]
    low, top = [ABSENT] * (2 - len(kinds)) + kinds
    model = NestedErrorModel(
        low,
        top,
        (prior.location - centre) / unit,
        prior.scale / unit,
        np.ascontiguousarray(within),
        hierarchy.area_start,
        partition_weights(np.diff(hierarchy.area_start)) if low == DP_LEVEL else np.zeros(0),
        partition_weights(np.array([len(hierarchy.areas)])) if top == DP_LEVEL else np.zeros(0),
    )
    return Problem(hierarchy, model, weight, means, centre, unit)


def sample(survey: Survey, specification: Specification, sampling: Sampling, rng: Generator) -> Posterior:
    problem = pose(survey, specification)
    draws = run(problem, sampling, rng)
    model, hierarchy, count = problem.model, problem.hierarchy, sampling.draws
    ratios = np.column_stack([draws.variances["leaf_ratio"], draws.variances["area_ratio"]])
    variance = draws.variances["sigma2"] * problem.unit**2
    theta = problem.centre + problem.unit * draws.theta
    leaf_sd, area_sd = np.sqrt(ratios * variance[:, None]).T
    parameters = {"theta": theta, "sigma2": variance}
    if survey.levels > 1:
        parameters["rho"] = (ratios / (1 + ratios))[:, slice(None) if survey.levels == 3 else 1]
    if survey.coefficients:
        parameters["beta"] = draws.slopes * problem.unit / survey.covariate_scales
    if model.area_level == DP_LEVEL:
        sampled = np.array([len(hierarchy.areas)])
        parameters["gamma"] = concentrations(sampled, draws.area_counts, count, rng)[:, 0]
    areas = len(survey.outer[0])
    fresh = rng.normal(theta[:, None], area_sd[:, None], (count, areas - len(hierarchy.areas)))
    known = problem.centre + problem.unit * draws.area_means
    mu = add_unsampled(known, hierarchy.areas, fresh, parameters.get("gamma"), rng)
    if survey.levels == 3:
        parameters["area_mu"] = mu
        if model.leaf_level == DP_LEVEL:
            n, k = np.zeros(areas, dtype=np.int64), np.zeros((count, areas), dtype=np.int64)
            n[hierarchy.areas], k[:, hierarchy.areas] = np.diff(hierarchy.area_start), draws.leaf_counts
            parameters["area_gamma"] = concentrations(n, k, count, rng)
        known = problem.centre + problem.unit * draws.leaf_means
        mu = _all_leaves(survey, hierarchy, known, mu, leaf_sd, parameters.get("area_gamma"), rng)
    parameters["mu"] = mu
    if specification.stack[0]:
        parameters["alpha"] = concentrations(survey.sampled, survey.distinct, count, rng)
    return Posterior(parameters)


def run(problem: Problem, sampling: Sampling, rng: Generator) -> NestedErrorDraws:
    """The chains' draws, in standardised units and for sampled areas only."""
    model, hierarchy, count = problem.model, problem.hierarchy, sampling.draws
    leaves, areas, size = len(hierarchy.leaves), len(hierarchy.areas), problem.means.shape[1]
    draws = NestedErrorDraws(
        variances=np.empty(count, VARIANCES),
        theta=np.empty(count),
        slopes=np.empty((count, size - 1)),
        leaf_means=np.empty((count, leaves)),
        area_means=np.empty((count, areas)),
        leaf_counts=np.zeros((count, areas), dtype=np.int64),
        area_counts=np.zeros((count, 1), dtype=np.int64),
    )

    def start_chain(stream: Generator) -> Advance:
        low, top = np.arange(leaves), np.arange(areas)
        if model.leaf_level == DP_LEVEL:
            ends = zip(hierarchy.area_start[:-1], hierarchy.area_start[1:], strict=True)
            low = np.concatenate([a + starting_partition(problem.means[a:b, -1], stream) for a, b in ends])
        if model.area_level == DP_LEVEL:
            sums = np.add.reduceat(problem.means[:, -1], hierarchy.area_start[:-1])
            top = starting_partition(sums / np.diff(hierarchy.area_start), stream)
        present = np.array([model.leaf_level != ABSENT, model.area_level != ABSENT, True])
        chain = NestedErrorState(
            new_messages(problem.weight, problem.means, low, hierarchy.parent, top),
            new_messages(problem.weight, np.zeros((leaves, 1)), low, hierarchy.parent, top),
            (present * stream.lognormal(-0.5, 1.0, 3)).view(VARIANCES),
            stream.normal(np.zeros(size), 0.5),
        )
        return lambda start, stop, thin, stream: run_chain(
            model, chain, start, stop, thin, draws, merged, stream
        )

    partitions = DP_LEVEL in (model.leaf_level, model.area_level)
    merged = leaves if partitions else None
    thin = sweeps_per_draw(areas if model.area_level == DP_LEVEL else 0, partitions)
    cost = 2000 + 150 * leaves * size + partitions * 900 * leaves
    run_chains(start_chain, sampling, rng, warmup=75 * thin if partitions else 100, thin=thin, cost=cost)
    return draws


def urns(survey: Survey, specification: Specification, posterior: Posterior) -> UrnDraws:
    parameters, lognormal = posterior.parameters, specification.baseline == "lognormal"
    return UrnDraws(
        parameters["mu"],
        np.sqrt(parameters["sigma2"])[:, None],
        parameters.get("alpha", np.full((1, 1), np.inf)),
        BaselineDraws(link=EXP if lognormal else IDENTITY),
        slopes=parameters["beta"] * survey.covariate_scales if survey.coefficients else None,
        heavy_tails=LOGNORMAL_TAILS if lognormal else "",
    )


def _all_leaves(
    survey: Survey,
    hierarchy: AreaHierarchy,
    known: Floats,
    area_mu: Floats,
    sd: Floats,
    gamma: Floats | None,
    rng: Generator,
) -> Floats:
    mu = np.empty((len(known), len(survey.leaves)))
    starts = group_starts(survey.parent, area_mu.shape[1])
    for area in range(area_mu.shape[1]):
        own = slice(*np.searchsorted(hierarchy.leaves, starts[area : area + 2]))
        shape = (len(known), starts[area + 1] - starts[area] - (own.stop - own.start))
        fresh = rng.normal(area_mu[:, [area]], sd[:, None], shape)
        mu[:, starts[area] : starts[area + 1]] = add_unsampled(
            known[:, own],
            hierarchy.leaves[own] - starts[area],
            fresh,
            None if gamma is None else gamma[:, area],
            rng,
        )
    return mu


def _check_residuals(survey: Survey, within: Floats, degrees: int) -> None:
    slopes, _, rank, _ = np.linalg.lstsq(within[:-1, :-1], within[:-1, -1], rcond=1e-12)
    if degrees > rank and within[-1, -1] - slopes @ within[:-1, -1] <= 1e-13 * within[-1, -1]:
        raise SurveyError(
            f"The covariates {listing(survey.coefficients)} give {survey.response!r} exactly within areas, so the "
            "posterior is not proper. Drop the covariate that restates the response."
        )
