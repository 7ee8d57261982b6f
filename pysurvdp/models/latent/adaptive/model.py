"""The adaptive model: a normal hierarchy behind a transform that the pooled sample teaches, under urns.

1. The responses become latent scores, by their pooled ranks (`models.latent.adaptive.scores`).
2. The scores follow a normal hierarchy with a variance for each leaf (`kernels.samplers.latent_hierarchy`),
   plus any further terms (`models.latent.adaptive.crossed`).
3. In each draw the sampled units are scored afresh from that hierarchy. T takes the j-th smallest of those
   scores to the j-th smallest response, which carries T's uncertainty. Its tails reach beyond the sample.
4. One concentration α is learned from how far the leaves' residuals depart from the normal shape
   (`models.latent.adaptive.concentration`).
5. Each leaf's baseline gets its μ and σ, given the leaf's own (`draw_baselines`).
6. A leaf's urn holds its sampled values, α, and the law of T(μ + σε) as its baseline.

It is a sequence of steps, not one joint posterior, so studies on real populations test its intervals.
"""

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, group_counts, group_sums
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.prediction.baseline import TABLE
from pysurvdp.kernels.samplers.replicate_scores import UNCLUSTERED, Clustering, ScoredUnits
from pysurvdp.models.hierarchy import AreaHierarchy, add_unsampled, check_variation
from pysurvdp.models.latent.adaptive.concentration import draw_concentration
from pysurvdp.models.latent.adaptive.crossed import FurtherTerms, has_further_terms
from pysurvdp.models.latent.adaptive.level_trends import draw_trend
from pysurvdp.models.latent.adaptive.sampler import Latent, LatentSample, sample_latent, unpivot
from pysurvdp.models.latent.adaptive.scores import find_scores, replicate_ranks
from pysurvdp.models.latent.adaptive.shapes import ShapeGroups
from pysurvdp.models.latent.adaptive.transform import Ranking, draw_table, full_table, grain
from pysurvdp.models.latent.priors import SIZE_SCALE
from pysurvdp.models.latent.terms import size_covariate
from pysurvdp.models.posterior import BaselineDraws, Posterior, UrnDraws, WarpDraws
from pysurvdp.models.specification import Specification

_WARMUP_DRAWS = 40
"""Kept draws are nearly independent, so this many forget any start."""


def sample(survey: Survey, specification: Specification, sampling: Sampling, rng: Generator) -> Posterior:
    hierarchy, three_levels = AreaHierarchy.of(survey), survey.nested
    check_variation(survey, survey.observations(distinct=False), merges=False)
    leaf = np.searchsorted(hierarchy.leaves, survey.leaf)
    size_term, size_pivot = _size_term(survey, specification)
    covariates = np.column_stack([survey.covariates, size_term[survey.leaf]])
    ranking = Ranking.of(survey.values, survey.weights, rng)
    units = ScoredUnits(leaf, survey.weights, np.array(covariates, order="C"))
    pivots = np.column_stack([_pivots(survey), size_pivot])
    design = LatentSample(
        hierarchy,
        three_levels,
        units,
        pivots[hierarchy.areas],
        with_random_slopes=bool(survey.coefficients),
        clustering=_clustering(survey),
        further=FurtherTerms(survey, hierarchy, covariates.shape[1]) if has_further_terms(survey) else None,
        shapes=ShapeGroups.of(survey),
    )
    scores, low, high = find_scores(design, ranking, rng)
    thin = _thinning(design, float(np.mean(high > low)))
    latent = sample_latent(design, low, high, sampling, rng, warmup=_WARMUP_DRAWS * thin, thin=thin)
    chosen = ranking.knot_units()
    knots, warps = replicate_ranks(latent, ranking, scores, ranking.middles[chosen], rng)
    table = draw_table(ranking, scores, chosen, knots, specification.bounds, rng)
    table |= {f"warp_{name}": array for name, array in (vars(warps) if warps else {}).items()}
    alpha, completed = draw_concentration(latent, low, high, rng)
    return Posterior(
        _parameters(survey, specification, latent, pivots[:, :-1], alpha, rng), table | {"scores": completed}
    )


def _thinning(design: LatentSample, heaped: float) -> int:
    """The sweeps to a draw: 2, and more for each thing that slows the chains. They aim at R-hat under 1.01.

    Sub-areas and slope factors do, unless all effects are drawn together as a field; then only leaves of under five
    units do, or a term drawn apart. So does the share of `heaped` scores, which are redrawn in each sweep.
    """
    slow = 2 * design.three_levels + design.with_random_slopes
    if design.further is not None:
        slow = 3 * (len(design.units.leaf) < 5 * len(design.hierarchy.leaves) or design.further.split)
    return 2 + slow + round(6 * heaped**2)


def urns(survey: Survey, specification: Specification, posterior: Posterior) -> UrnDraws:
    parameters, extras = posterior.parameters, posterior.extras
    origin, step, divisor = map(float, extras["lattice"])
    knots, levels = full_table(extras)
    baseline = BaselineDraws(
        link=TABLE,
        knots=knots,
        levels=levels,
        lattice=(origin, step, divisor),
        grain=grain(survey.values, step / divisor),
    )
    warps = {name.removeprefix("warp_"): array for name, array in extras.items() if name.startswith("warp_")}
    location, slopes, factors = parameters["mu"], None, None
    if survey.groups:
        slopes = np.empty((len(location), 0))
    if survey.coefficients:
        slopes = parameters["beta"] * survey.covariate_scales
        location, factors = unpivot(location, parameters["area_gain"], slopes, _pivots(survey), survey.parent)
    return UrnDraws(
        location,
        np.sqrt(parameters["area_sigma2"]),
        parameters["alpha"][:, None],
        baseline,
        slopes=slopes,
        slope_factors=factors,
        effects=parameters.get("group_effect"),
        effect_covariates=survey.group_covariates,
        scores=extras["scores"],
        warps=WarpDraws(**warps) if warps else None,
    )


def _clustering(survey: Survey) -> Clustering:
    if not survey.cluster.size:
        return UNCLUSTERED
    return Clustering(survey.normalised.parts[1], np.array(survey.design_effects.correlations))


def _pivots(survey: Survey) -> Floats:
    """Each outermost area's mean covariates in the population, or in its sample if the population lacks it."""
    areas, area = len(survey.outer[0]), survey.parent[survey.cell_leaf]
    if survey.coding is not None:
        counts = np.where(survey.covered, survey.sizes, survey.sampled)
        sums = [group_sums(survey.parent, counts * column, areas) for column in survey.coding.leaf_means.T]
        return np.column_stack(sums) / np.maximum(group_counts(survey.parent, counts, areas), 1)[:, None]
    sizes, x = group_counts(survey.row_cell, survey.row_size, len(area)), survey.cell_covariates
    if (alone := ~np.isin(survey.parent[survey.leaf], area)).any():
        area, x = np.append(area, survey.parent[survey.leaf[alone]]), np.vstack([x, survey.covariates[alone]])
        sizes = np.append(sizes, np.ones(alone.sum(), dtype=np.int64))
    totals = np.array([group_sums(area, sizes * column, areas) for column in x.T]).reshape(-1, areas)
    return totals.T / np.maximum(group_counts(area, sizes, areas), 1)[:, None]


def _size_term(survey: Survey, specification: Specification) -> tuple[Floats, Floats]:
    """The covariate of each leaf's size, and its mean over each outermost area's units."""
    term, sizes = size_covariate(survey, specification.log_size), survey.sizes.astype(float)
    areas = len(survey.outer[0])
    totals = group_sums(survey.parent, sizes, areas)
    return term, group_sums(survey.parent, sizes * term, areas) / np.maximum(totals, 1)


def _parameters(
    survey: Survey,
    specification: Specification,
    latent: Latent,
    pivots: Floats,
    alpha: Floats,
    rng: Generator,
) -> dict[str, Floats]:
    """The hierarchy's draws by name, with the unsampled areas and leaves drawn from the levels above them."""
    hierarchy, draws = latent.design.hierarchy, latent.draws
    theta, given = draws.theta[:, None], draws.variances[:, None]
    between_leaves, between_areas, typical, freedom = (
        given["between_leaves"],
        given["between_areas"],
        given["within"],
        given["freedom"],
    )
    shape = (len(theta), len(survey.outer[0]) - len(hierarchy.areas))
    levels, seen = (
        pivots @ draws.slopes[:, :-1].mean(axis=0),
        np.isin(np.arange(len(pivots)), hierarchy.areas),
    )
    fresh = rng.normal(theta, np.sqrt(between_areas), shape) + draw_trend(draws.area_means, levels, seen, rng)
    area_means = add_unsampled(draws.area_means, hierarchy.areas, fresh, None, rng)
    fresh = rng.normal(area_means[:, survey.parent[survey.sampled == 0]], np.sqrt(between_leaves))
    means = add_unsampled(draws.leaf_means, hierarchy.leaves, fresh, None, rng)
    fresh = freedom * typical / rng.chisquare(freedom, fresh.shape)
    fresh *= np.exp(draw_trend(np.log(draws.leaf_variances), levels[survey.parent], survey.sampled > 0, rng))
    variances = add_unsampled(draws.leaf_variances, hierarchy.leaves, fresh, None, rng)
    parent, between = (
        (area_means[:, survey.parent], between_leaves) if survey.nested else (theta, between_areas)
    )
    means, variances = draw_baselines(means, variances, parent, between, alpha[:, None], rng)

    rho = np.hstack([between_leaves / (between_leaves + typical), between_areas / (between_areas + typical)])
    parameters = {
        "theta": draws.theta,
        "sigma2": typical[:, 0],
        "rho": rho if survey.nested else rho[:, 1],
        "nu": freedom[:, 0],
    }
    if survey.coefficients:
        tau = np.sqrt(given["slopes"])
        parameters |= {"beta": draws.slopes[:, :-1] / survey.covariate_scales, "tau": tau[:, 0]}
        fresh = rng.normal(1, tau, shape) + draw_trend(draws.slope_factors, levels, seen, rng)
        parameters["area_gain"] = add_unsampled(draws.slope_factors, hierarchy.areas, fresh, None, rng)
    (term, pivot), slope = _size_term(survey, specification), draws.slopes[:, -1:]
    if specification.log_size:
        parameters["size_slope"] = SIZE_SCALE * slope[:, 0]
    if (further := latent.design.further) is not None and latent.field is not None:
        parameters |= further.parameters(latent.field)
        means += further.leaf_sums(latent.field.values)
        if survey.neighbour_depth == 1:
            area_means = area_means + latent.field.values[:, further.joint.places["neighbours"]]
    if survey.nested:
        parameters["area_mu"] = area_means + slope * pivot
    factors = parameters["area_gain"][:, survey.parent] if survey.coefficients else 1.0
    size_part = slope * (pivot[survey.parent] + factors * (term - pivot[survey.parent]))
    return parameters | {"mu": means + size_part, "area_sigma2": variances, "alpha": alpha}


def draw_baselines(
    means: Floats, variances: Floats, parent: Floats, between: Floats, alpha: Floats, rng: Generator
) -> tuple[Floats, Floats]:
    """The mean and variance of each leaf's baseline, given those of its own distribution, which the hierarchy fits.

    A distribution from a Dirichlet process has a mean that strays from its baseline's with the variance σ²/α. That
    is a share f of the variance δ² `between` leaves about their `parent`. So, given the leaf's mean m, the baseline's
    is N(m − f(m − parent), f(1 − f)δ²). Taking m for it would leave a large sample's mean the variance
    σ²/n × (1 − nα/(n + α)²), which is a quarter too little at α = n, and would count f twice in small samples.
    """
    share = np.minimum(variances / (alpha * between), 1)
    centre, sd = means - share * (means - parent), np.sqrt(share * (1 - share) * between)
    return rng.normal(centre, sd), variances + share * between
