"""The adaptive model: a normal hierarchy behind a transform that the pooled sample teaches, under urns.

1. The responses become latent scores, by their pooled ranks.
2. The scores follow a normal hierarchy with a variance for each leaf (`kernels.adaptive`).
3. In each draw the sampled units are scored afresh from that hierarchy. T takes the j-th smallest of those
   scores to the j-th smallest response, which carries T's uncertainty. Its tails reach beyond the sample.
4. One concentration α is learned from how far the leaves' residuals depart from the normal shape.
5. A leaf's urn holds its sampled values, α, and the law of T(μ + σε) as its baseline.

It is a sequence of steps, not one joint posterior: measured coverage is its warrant.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Floats, group_sums
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.adaptive import Chain, Heaped, Scores, run_adaptive_chain
from pysurvdp.kernels.baseline import TABLE
from pysurvdp.kernels.gaussian import new_tree
from pysurvdp.kernels.replicates import Units, complete_scores, replicate_quantiles
from pysurvdp.models.chains import Advance, run_chains
from pysurvdp.models.posterior import BaselineDraws, Posterior, UrnDraws
from pysurvdp.models.specification import Specification
from pysurvdp.models.transform import TAIL_STEPS, Ranking, draw_tail, find_lattice, limits
from pysurvdp.models.tree import SampledTree, add_unsampled
from pysurvdp.runtime import chunks, run_tasks

OPT = dict(pilots=2, size=0, alpha=1.0, power=0.5)


@dataclass(frozen=True)
class _Latent:
    """Draws of the hierarchy, for sampled areas and leaves."""

    hyper: Floats
    area_means: Floats
    means: Floats
    variances: Floats

    def at(self, draws: slice) -> tuple[Floats, Floats, Floats]:
        """The leaves' means and variances, and the slopes."""
        return self.means[draws], self.variances[draws], np.array(self.hyper[draws, 4:-1], order="C")


def sample(survey: Survey, specification: Specification, sampling: Sampling, rng: Generator) -> Posterior:
    tree, count = SampledTree.of(survey), sampling.draws
    if np.ptp(survey.values) == 0 or (survey.sampled.max() < 2 and survey.levels == 2):
        raise SurveyError("x")
    size = np.log(np.maximum(survey.sizes, 1))
    size = np.clip(size, size[tree.leaves].min(), size[tree.leaves].max())
    size = (size - size[tree.leaves].mean()) / (size[tree.leaves].std() or 1) * OPT["size"]
    x = np.column_stack([survey.covariates, size[survey.leaf]]) if OPT["size"] else survey.covariates
    units = Units(np.searchsorted(tree.leaves, survey.leaf), np.array(survey.weights), np.array(x, order="C"))
    ranking = Ranking.of(survey.values, units.weight, rng)
    scores, low, high = _score(tree, units, ranking, survey.levels == 3, rng)
    latent = _run(tree, units, low, high, survey.levels == 3, sampling, rng, warmup=100, thin=2)

    chosen = ranking.knot_units()
    knots = _replicate(units, latent, ranking.middles[chosen], rng)
    lower, upper = limits(ranking.values, specification.bounds)
    below = ranking.values[0] - draw_tail(-ranking.values[::-1], -scores[::-1], count, rng)
    above = ranking.values[-1] + draw_tail(ranking.values, scores, count, rng)
    alpha, completed = _draw_concentration(units, low, high, latent, rng)

    low_variance, top_variance, typical, freedom = latent.hyper[:, :4].T
    theta = latent.hyper[:, -1]
    fresh = rng.normal(
        theta[:, None], np.sqrt(top_variance)[:, None], (count, len(survey.outer[0]) - len(tree.areas))
    )
    area_means = add_unsampled(latent.area_means, tree.areas, fresh, None, rng)
    empty = np.flatnonzero(survey.sampled == 0)
    fresh = rng.normal(area_means[:, survey.parent[empty]], np.sqrt(low_variance)[:, None])
    means = add_unsampled(latent.means, tree.leaves, fresh, None, rng)
    if OPT["size"]:
        means = means + latent.hyper[:, [-2]] * size
    fresh = (freedom * typical)[:, None] / rng.chisquare(freedom[:, None], fresh.shape)
    variances = add_unsampled(latent.variances, tree.leaves, fresh, None, rng)
    rho = np.column_stack([low_variance, top_variance]) / (
        np.column_stack([low_variance, top_variance]) + typical[:, None]
    )
    parameters = {
        "theta": theta,
        "sigma2": typical,
        "rho": rho if survey.levels == 3 else rho[:, 1],
        "nu": freedom,
    }
    if survey.coefficients:
        parameters["beta"] = latent.hyper[:, 4 : 4 + len(survey.coefficients)] / survey.covariate_scales
    parameters |= {"mu": means, "area_sigma2": variances, "alpha": alpha}
    extras = {
        "knots": np.hstack([knots[:, :1] - TAIL_STEPS[::-1], knots, knots[:, -1:] + TAIL_STEPS]),
        "levels": np.clip(
            np.hstack([below[:, ::-1], np.tile(ranking.values[chosen], (count, 1)), above]), lower, upper
        ),
        "lattice": find_lattice(
            ranking.values[ranking.run_start[:-1]], len(ranking.run_start) <= len(scores)
        ),
        "scores": completed,
    }
    return Posterior(parameters, extras)


def urns(survey: Survey, specification: Specification, posterior: Posterior) -> UrnDraws:
    parameters, extras = posterior.parameters, posterior.extras
    origin, step, divisor = map(float, extras["lattice"])
    return UrnDraws(
        parameters["mu"],
        np.sqrt(parameters["area_sigma2"]),
        parameters["alpha"][:, None],
        BaselineDraws(
            link=TABLE, knots=extras["knots"], levels=extras["levels"], lattice=(origin, step, divisor)
        ),
        slopes=parameters["beta"] * survey.covariate_scales if survey.coefficients else None,
        scores=extras["scores"],
    )


def _score(
    tree: SampledTree, units: Units, ranking: Ranking, three_levels: bool, rng: Generator
) -> tuple[Floats, Floats, Floats]:
    """The ranked units' scores; then, in the survey's order, the ends of the interval that each is known to lie in."""
    grid = np.linspace(-6, 6, 121)
    shape, spread = grid, 1.0
    for pilot in range(int(OPT["pilots"]) + 1):
        scores = np.interp(special.ndtri(ranking.middles), grid, shape)
        edges = np.interp(special.ndtri(ranking.edges[ranking.run_start]), grid, shape)
        edges[[0, -1]] = -1e3, 1e3
        lengths = np.diff(ranking.run_start)
        wide = np.repeat(
            scores[ranking.run_start[1:] - 1] - scores[ranking.run_start[:-1]] > 0.3 * spread, lengths
        )
        low, high = np.empty((2, len(scores)))
        low[ranking.order] = np.where(wide, np.repeat(edges[:-1], lengths), scores)
        high[ranking.order] = np.where(wide, np.repeat(edges[1:], lengths), scores)
        if pilot < OPT["pilots"]:
            latent = _run(
                tree, units, low, high, three_levels, Sampling(1, 10, False), rng, warmup=30, thin=2
            )
            shape, sd = _pooled_quantiles(units, latent, grid, rng)
            spread = float(np.sqrt(latent.hyper[:, 2].mean())) / sd
    return scores, low, high


def _pooled_quantiles(units: Units, latent: _Latent, grid: Floats, rng: Generator) -> tuple[Floats, float]:
    """The standardised quantiles of the sampled units' fitted mixture, at the normal scores `grid`, and its sd."""
    means, variances, slopes = latent.at(slice(None))
    reach = np.cumsum(units.weight)
    picks = np.searchsorted(reach, (np.arange(1000) + 0.5) / 1000 * reach[-1])
    draws, leaf = np.arange(len(picks)) % len(means), units.leaf[picks]
    centres = means[draws, leaf] + (units.covariates[picks] * slopes[draws]).sum(axis=1)
    sds = np.sqrt(variances[draws, leaf])
    sd = float(np.sqrt(centres.var() + np.mean(sds**2)))
    points = np.linspace((centres - 6 * sds).min(), (centres + 6 * sds).max(), 200)
    reached = special.ndtri(
        np.clip(special.ndtr((points[:, None] - centres) / sds).mean(axis=1), 1e-15, 1 - 1e-15)
    )
    return (np.interp(grid, reached, points) - centres.mean()) / sd, sd


def _run(
    tree: SampledTree,
    units: Units,
    low: Floats,
    high: Floats,
    three_levels: bool,
    sampling: Sampling,
    rng: Generator,
    *,
    warmup: int,
    thin: int,
) -> _Latent:
    leaves, areas, heaped = len(tree.leaves), len(tree.areas), high > low
    size, means, deviations = tree.summarise(
        tree.leaves[units.leaf], units.weight, np.column_stack([units.covariates, low])
    )
    deviations[:, -1] = np.where(heaped, 0.0, low)
    columns = deviations.shape[1]
    products = np.empty((leaves, columns, columns))
    for a, b in zip(*np.triu_indices(columns), strict=True):
        products[:, a, b] = group_sums(units.leaf, units.weight * deviations[:, a] * deviations[:, b], leaves)
    unknown = Heaped(
        units.leaf[heaped],
        units.weight[heaped],
        np.array(deviations[heaped, :-1], order="C"),
        low[heaped],
        high[heaped],
    )
    scores = Scores(
        three_levels,
        size,
        group_sums(units.leaf, units.weight * deviations[:, -1], leaves),
        products,
        unknown,
    )
    out = _Latent(*(np.empty((sampling.draws, width)) for width in (4 + columns, areas, leaves, leaves)))

    def start_chain(stream: Generator) -> Advance:
        weight, labels = np.empty(leaves), (np.arange(leaves), tree.parent, np.arange(areas))
        scalars = np.array([0.3 * three_levels, 0.3, 0.5, 50.0]) * np.exp(stream.uniform(-1.5, 1.5, 4))
        trees = new_tree(weight, means.copy(), *labels), new_tree(weight, np.zeros((leaves, 1)), *labels)
        chain = Chain(
            *trees,
            scalars,
            0.2 * stream.standard_normal(columns),
            np.zeros(areas),
            np.zeros(leaves),
            np.ones(leaves),
        )
        return lambda a, b, thin: run_adaptive_chain(
            scores,
            chain,
            thin,
            out.hyper[a:b],
            out.area_means[a:b],
            out.means[a:b],
            out.variances[a:b],
            stream,
        )

    run_chains(
        start_chain, sampling, rng, warmup=warmup, thin=thin, cost=3000 + 800 * leaves + 100 * heaped.sum()
    )
    return out


def _replicate(units: Units, latent: _Latent, shares: Floats, rng: Generator) -> Floats:
    out = np.empty((len(latent.hyper), len(shares)))
    weights = shares * units.weight.sum()

    def run(draws: slice, stream: Generator) -> Iterator[int]:
        replicate_quantiles(units, *latent.at(draws), weights, out[draws], stream)
        yield 0

    tasks = [partial(run, slice(*ends)) for ends in chunks(len(out), 100.0 * len(units.leaf) + 50_000)]
    run_tasks(tasks, rng, steps=0, label="", progress=False)
    return out


def _draw_concentration(
    units: Units, low: Floats, high: Floats, latent: _Latent, rng: Generator
) -> tuple[Floats, Floats]:
    grid = np.linspace(-3, 14, 69)
    alpha = np.exp(grid)[:, None]
    count = len(latent.hyper)
    chances = np.zeros(len(grid))
    for draw in np.linspace(0, count - 1, 12).astype(int):
        scores, counts = complete_scores(units, low, high, *latent.at(slice(draw, draw + 1)), rng)
        heights = np.minimum(grid, -OPT["power"] * grid)
        for found, mass, sign in ((counts, alpha / 6, 1), (counts.sum(axis=1), alpha, -1)):
            values, repeats = np.unique(np.round(found, 2), return_counts=True)
            heights += sign * (special.gammaln(mass + values) - special.gammaln(mass)) @ repeats
        chances += special.softmax(heights)
    return OPT["alpha"] * np.exp(
        rng.choice(grid, count, p=chances / chances.sum()) + rng.uniform(-0.125, 0.125, count)
    ), scores
