"""The adaptive model's latent scores: the ranks' expected places under the fitted mixture of areas."""

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_sums
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.kernels.numerics.warps import Warps
from pysurvdp.kernels.samplers.replicate_scores import ScoredUnits
from pysurvdp.models.latent.adaptive.sampler import Latent, LatentSample, sample_latent
from pysurvdp.models.latent.adaptive.transform import Ranking
from pysurvdp.models.latent.index.regression import Regression
from pysurvdp.models.latent.index.scale import Scales
from pysurvdp.models.posterior import WarpDraws

_PILOTS = 2
"""More change the scores by less than their Monte Carlo error."""


def find_scores(design: LatentSample, ranking: Ranking, rng: Generator) -> tuple[Floats, Floats, Floats]:
    """The ranked units' scores; then, in the survey's order, the ends of the interval that each lies in.

    Each pilot fits the hierarchy, scores the sample afresh from it many times, and averages the sorted scores.
    """
    if design.with_random_slopes:
        scores, spread = _likeliest_scores(design.units, ranking)
    else:
        scores, spread = _first_scores(ranking, design.units.leaf[ranking.order])
    sampling = Sampling(2, int(np.clip(1e6 / len(scores), 2, 20)), progress=False)
    low, high = _intervals(ranking, scores, spread)
    for _ in range(_PILOTS):
        latent = sample_latent(design, low, high, sampling, rng, warmup=25, thin=1)
        scores = replicate_ranks(latent, ranking, scores, ranking.middles, rng)[0].mean(axis=0)
        scores, spread = (
            _standardised(scores),
            np.sqrt(latent.draws.variances["within"].mean()) / scores.std(),
        )
        low, high = _intervals(ranking, scores, spread)
        if design.shapes is not None:
            warps = replicate_ranks(latent, ranking, scores, ranking.middles[:1], rng)[1]
            assert warps is not None
            low, high = (warps.undo(ends, design.shapes.rows) for ends in (low, high))
    return scores, low, high


def replicate_ranks(
    latent: Latent, ranking: Ranking, scores: Floats, shares: Floats, rng: Generator
) -> tuple[Floats, WarpDraws | None]:
    """The pooled quantiles of a replicate of the sample in each draw, after any groups' warps; and those."""
    if (shapes := latent.design.shapes) is None:
        return latent.replicate(shares, rng), None
    seed = int(rng.integers(2**63))
    warps = shapes.draw(latent.replicate_groups, scores[np.argsort(ranking.order)], seed)
    own = Warps(warps.sources.astype(float), warps.targets, np.array(shapes.rows, order="C"))
    return latent.replicate(shares, np.random.default_rng(seed), own), warps


def _likeliest_scores(units: ScoredUnits, ranking: Ranking) -> tuple[Floats, float]:
    """The scale on which the covariates act most nearly linearly, with an even spread; and its residuals' sd."""
    count = units.covariates.shape[1]
    regression = Regression(
        units.covariates, np.arange(count), np.zeros(count, int), units.weight, units.leaf
    )
    scales, ratio = Scales(ranking, units.weight), 1.0
    for _ in range(2):
        scores = scales.likeliest(regression, ratio, np.ones(count))
        products = regression.integrate(*regression.gather(scores), ratio)
        slopes = np.linalg.solve(products[:-1, :-1] + np.eye(count), products[:-1, -1])
        ratio = regression.area_ratio(scores - units.covariates @ slopes)[0]
    return scores[ranking.order], np.sqrt(
        max(products[-1, -1] - slopes @ products[:-1, -1], 0) / units.weight.sum()
    )


def _first_scores(ranking: Ranking, leaf: Ints) -> tuple[Floats, float]:
    """Normal scores, and their sd within leaves.

    Ranks say nothing of the gaps between leaves that hardly overlap. So if most of the variance lies between
    leaves, start instead from the likeliest shifted logarithm, or mirrored one, of the responses themselves.
    """
    scores = _standardised(ranking.normal_scores)
    if not 0 < _within_variance(scores, leaf) < 0.5:
        return scores, 1.0
    values = (ranking.values - ranking.values[0]) / (ranking.values[-1] - ranking.values[0])
    first = distinct_rows(leaf, values)[0]  # Ties would pull the shift to 0.

    def log_likelihood(sign: int, shift: float) -> float:
        logs = np.log((values[first] if sign > 0 else 1 - values[first]) + shift)
        return -0.5 * len(first) * np.log(max(_within_variance(logs, leaf[first]), 1e-300)) - logs.sum()

    choices = [(sign, shift) for sign in (1, -1) for shift in np.logspace(-8, 1.5, 20)]
    sign, shift = max(choices, key=lambda choice: log_likelihood(*choice))
    scores = _standardised(sign * np.log((values if sign > 0 else 1 - values) + shift))
    return scores, np.sqrt(_within_variance(scores, leaf))


def _intervals(ranking: Ranking, scores: Floats, spread: float) -> tuple[Floats, Floats]:
    """A heap whose scores span much of a leaf's sd is known only as an interval; any other score is known."""
    first, last = ranking.run_start[:-1], ranking.run_start[1:] - 1
    edges = np.concatenate([[-1e3], (scores[last[:-1]] + scores[first[1:]]) / 2, [1e3]])
    wide = np.repeat(scores[last] - scores[first] > 0.3 * spread, last - first + 1)
    low, high = np.empty((2, len(scores)))
    low[ranking.order] = np.where(wide, np.repeat(edges[:-1], last - first + 1), scores)
    high[ranking.order] = np.where(wide, np.repeat(edges[1:], last - first + 1), scores)
    return low, high


def _within_variance(scores: Floats, leaf: Ints) -> float:
    counts = np.bincount(leaf)
    deviations = scores - (group_sums(leaf, scores, len(counts)) / counts)[leaf]
    return float(np.sum(deviations**2)) / max(len(scores) - len(counts), 1)


def _standardised(scores: Floats) -> Floats:
    return (scores - scores.mean()) / scores.std()
