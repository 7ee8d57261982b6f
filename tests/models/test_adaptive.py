"""The adaptive model: its sampler against calibration and quadrature, and its predictions against known truths."""

import functools

import numba
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import pysurvdp as sdp
from pysurvdp.arrays import kish_weights
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.weights import NormalisedWeights
from pysurvdp.kernels.numerics.message_passing import Nodes
from pysurvdp.kernels.numerics.warps import UNWARPED
from pysurvdp.kernels.samplers.random_slopes import RandomSlopes, propose_rescaling
from pysurvdp.kernels.samplers.replicate_scores import (
    UNCLUSTERED,
    Clustering,
    Leaves,
    ScoredUnits,
    replicate_quantiles,
)
from pysurvdp.models.design_effects.estimation import normal_scores, weighting_effect
from pysurvdp.models.hierarchy import AreaHierarchy
from pysurvdp.models.latent.adaptive.concentration import LOG_ALPHA, concentration_chances
from pysurvdp.models.latent.adaptive.model import draw_baselines
from pysurvdp.models.latent.adaptive.sampler import LatentSample, sample_latent
from pysurvdp.models.latent.adaptive.transform import TAIL_STEPS, draw_tail, find_lattice
from pysurvdp.models.latent.priors import adaptive_coefficients

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")

EXTREMES = ["q0", "q100", "median", "mean"]


def calibration_ranks(three_levels, replicates):
    """Where each true value ranks among the draws, for data from the latent model, censored below 0."""
    rng = np.random.default_rng(1)
    parent = np.repeat(np.arange(4), 2) if three_levels else np.arange(6)
    tree = AreaHierarchy(
        np.arange(len(parent)), np.unique(parent), parent, np.searchsorted(parent, range(parent[-1] + 2))
    )
    leaf = np.repeat(np.arange(len(parent)), np.resize([1, 4, 7], len(parent)))
    units, ranks = ScoredUnits(leaf, np.ones(len(leaf)), rng.normal(size=(len(leaf), 1))), []
    design = LatentSample(
        tree, three_levels, units, rng.normal(size=(len(tree.areas), 1)), with_random_slopes=True
    )
    pivots = design.pivots[parent[leaf], 0]
    while len(ranks) < replicates:
        (low, typical), top = 1 / rng.random(2) - 1, 4 / rng.random() - 4
        freedom, (slope, theta) = 2 * 1000 ** rng.random(), rng.standard_cauchy(2)
        areas = rng.normal(theta, np.sqrt(top), len(tree.areas))
        means = rng.normal(areas[parent], np.sqrt(low * three_levels))
        variances = freedom * typical / rng.chisquare(freedom, len(parent))
        spread = 0.09 / rng.random() - 0.09
        gains = rng.normal(1, np.sqrt(spread), len(tree.areas))
        x = pivots + gains[parent[leaf]] * (units.covariates[:, 0] - pivots)
        z = rng.normal(means[leaf] + slope * x, np.sqrt(variances[leaf]))
        # Choosing data sets by the data alone keeps the ranks uniform.
        if np.mean(z < 0) > 0.6 or np.abs(z).max() > 30:
            continue
        ends = np.where(z < 0, -1e6, z), np.maximum(z, 0)
        found = sample_latent(design, *ends, Sampling(1, 39, False), rng, warmup=150, thin=8).draws
        effects = (
            found.area_means[:, 0],
            found.leaf_means[:, 1],
            found.leaf_variances[:, 2],
            found.slope_factors[:, 2],
        )
        draws = np.column_stack([found.variances.tolist(), found.slopes, found.theta, *effects])
        truth = [low, top, typical, freedom, spread, slope, theta, areas[0], means[1], variances[2], gains[2]]
        ranks.append((draws < truth).sum(axis=0)[not three_levels :])
    return np.array(ranks)


@pytest.mark.parametrize("three_levels", [False, True])
@pytest.mark.parametrize("replicates", [400, pytest.param(5000, marks=pytest.mark.long)])
def test_the_latent_sampler_is_calibrated(three_levels, replicates):
    ranks = calibration_ranks(three_levels, replicates)
    p = [stats.chisquare(np.bincount(column // 5, minlength=8)).pvalue for column in ranks.T]
    print("smallest p", min(p))
    assert min(p) > 0.001 / len(p)


@numba.njit
def stretch_often(gains, prior, slopes, means, rng):
    for _ in range(20):
        factor = propose_rescaling(gains, prior, 0.2, slopes, means, 0.5, 2.0, rng)
        means += (1 - factor) * gains.pivots[:, 0] * slopes[0]
        gains.factors[:] /= factor
        slopes *= factor


def test_the_stretch_keeps_the_prior():
    # The move leaves the likelihood alone, so it is right if it keeps the prior.
    rng, pivots, unused = np.random.default_rng(1), np.array([[0.3], [-1.0], [0.0], [0.6]]), np.zeros((4, 1))
    laws = stats.norm(1, np.sqrt(0.2)), stats.cauchy(), stats.norm(0.5, np.sqrt(2))
    states = [law.rvs((20_000, width), random_state=rng) for law, width in zip(laws, (4, 1, 4), strict=True)]
    first = states[1].copy()
    for values, slopes, means in zip(*states, strict=True):
        stretch_often(
            RandomSlopes(pivots, unused, Nodes(np.zeros(4), unused), values),
            adaptive_coefficients(2),
            slopes,
            means,
            rng,
        )
    assert np.mean(states[1] != first) > 0.9
    for law, found in zip(laws, states, strict=True):
        assert stats.kstest(found[:, -1], law.cdf).pvalue > 1e-3


def test_the_concentration_has_the_dirichlet_multinomial_posterior():
    rng, alpha = np.random.default_rng(1), np.exp(LOG_ALPHA)
    counts = rng.multinomial(rng.integers(1, 40, 15), rng.dirichlet(np.full(6, 3.0), 15))
    likelihood = [
        stats.dirichlet_multinomial.logpmf(counts, [a / 6] * 6, counts.sum(axis=1)).sum() for a in alpha
    ]
    expected = np.where(alpha < 1, alpha, alpha**-0.5) * special.softmax(likelihood)
    np.testing.assert_allclose(
        concentration_chances(counts.astype(float)), expected / expected.sum(), rtol=1e-5
    )


def pooled_quantiles(starts, columns, model, clustering, shares, out, rng):
    weights, group = np.ones(starts[-1]), np.zeros(starts[-1], dtype=np.int64)
    replicate_quantiles(
        starts, weights, columns, model, clustering, UNWARPED, group, shares[None], out[:, None], rng
    )


def test_replicate_knots_are_order_statistics():
    n, draws, ranks = 25, 20_000, np.array([1, 7, 13, 25])
    # Two leaves that come to N(3, 4) by different means, gains and covariates.
    starts, columns, out = (
        np.array([0, 10, n]),
        np.repeat([[1.0, -2.0]], [10, 15], axis=1),
        np.empty((draws, 4)),
    )
    model = Leaves(*(np.tile(row, (draws, 1)) for row in ([2.5, 5.0], [4.0, 4.0], [1.0, 2.0], [0.5])))
    pooled_quantiles(starts, columns, model, UNCLUSTERED, ranks - 0.5, out, np.random.default_rng(1))
    for rank, knots in zip(ranks, out.T, strict=True):
        assert stats.kstest(special.ndtr((knots - 3) / 2), stats.beta(rank, n + 1 - rank).cdf).pvalue > 1e-3


def test_replicate_scores_of_one_cluster_share_its_effect():
    n, draws, out = 3, 20_000, np.empty((20_000, 3))
    model = Leaves(*(np.full((draws, 1), value) for value in (0.0, 4.0, 1.0)), np.zeros((draws, 0)))
    clustering, rng = Clustering(np.array([0, 1, 0]), np.array([0.2, 0.8])), np.random.default_rng(1)
    pooled_quantiles(np.array([0, n]), np.zeros((0, n)), model, clustering, np.arange(n) + 0.5, out, rng)
    assert out.sum(axis=1).var() == pytest.approx(4 * (3 + 2 * 0.5), rel=4 * np.sqrt(2 / draws))


def test_replicate_scores_reach_as_far_as_normal_ones():
    n, draws, out = 50_000, 1000, np.empty((1000, 2))
    model = Leaves(*(np.full((draws, 1), value) for value in (0.0, 1.0, 1.0)), np.zeros((draws, 0)))
    shares, rng = np.array([0.5, n - 0.5]), np.random.default_rng(1)
    pooled_quantiles(np.array([0, n]), np.zeros((0, n)), model, UNCLUSTERED, shares, out, rng)
    for extremes in (-out[:, 0], out[:, 1]):
        assert stats.kstest(special.ndtr(extremes) ** n, "uniform").pvalue > 1e-3


def test_baselines_have_their_law_given_the_distributions_that_came_from_them():
    rng, count, alpha, shape = np.random.default_rng(1), 40_000, 9.0, (40_000, 200)
    centres, sticks = rng.normal(2, 0.5, count), rng.beta(1, alpha, shape)
    weights = sticks * np.cumprod(1 - sticks, axis=1) / (1 - sticks)
    atoms = rng.normal(centres[:, None], 1.5, shape)
    means = (weights * atoms).sum(axis=1)
    within = np.full(count, (weights * (atoms - means[:, None]) ** 2).sum(axis=1).mean())
    found, variances = draw_baselines(means, within, 2.0, means.var(), alpha, rng)
    np.testing.assert_allclose(np.cov(found, means), np.cov(centres, means), atol=0.01)
    np.testing.assert_allclose(variances, 1.5**2, rtol=0.01)


@pytest.mark.parametrize("bend", [0.001, 0.8])
def test_the_tail_follows_a_known_transform(bend):
    scores = special.ndtri((np.arange(100_000) + 0.5) / 100_000)[-633:]
    values = np.expm1(bend * scores) / bend
    low, high = np.quantile(draw_tail(values, scores, 4000, np.random.default_rng(1)), [0.25, 0.75], axis=0)
    expected = np.expm1(bend * (scores[-1] + TAIL_STEPS)) / bend - values[-1]
    assert ((low < expected) & (expected < high) & (high < 1.5 * low))[:4].all()


@given(st.sets(st.integers(-500, 5000), min_size=1), st.sampled_from([1, 5, 250]), st.integers(0, 4))
def test_a_decimal_lattice_gives_back_the_very_values(steps, step, digits):
    points = np.array(sorted({*steps, min(steps) + 1}))
    values = np.array([float(f"{point * step}e-{digits}") for point in points])
    origin, found, divisor = find_lattice(values, repeats=True)
    assert found / divisor == pytest.approx(step / 10**digits)
    assert list((origin + (points - points[0]) * found) / divisor) == list(values)


def survey(draw, areas=12, n=25, size=10**5, **options):
    """A fit to draw(area effect, rng), with one more area unsampled."""
    rng = np.random.default_rng(2)
    area = np.repeat(np.arange(areas), n)
    data = pd.DataFrame({"area": area, "y": draw(rng.normal(size=areas)[area], rng)})
    population = dict.fromkeys(range(areas + 1), size)
    return data["y"], sdp.fit("y", data, area="area", population=population, draws=400, rng=1, **options)


def test_tails_reach_beyond_the_sample_but_not_below_zero():
    y, fit = survey(lambda effect, rng: rng.lognormal(0.3 * effect, 1.0))
    draws = fit.predict(EXTREMES, by=[]).draws
    assert np.mean(draws[:, 0] < y.min()) > 0.95 and np.mean(draws[:, 1] > y.max()) > 0.95
    assert fit.predict(EXTREMES).draws.min() >= 0


@pytest.mark.parametrize(
    ("draw", "options", "ends"),
    [
        (lambda effect, rng: special.expit(rng.normal(effect, 1.5)), {}, (0, 1)),
        (lambda effect, rng: np.round(100 * special.expit(rng.normal(effect, 2.0))), {}, (0, 100)),
        (lambda effect, rng: np.clip(np.round(rng.normal(3 + effect / 2)), 1, 5), {}, (1, 5)),
        (lambda effect, rng: 20 * special.expit(rng.normal(effect)) - 10, {"bounds": (-10, 10)}, (-10, 10)),
    ],
)
def test_bounded_responses_stay_in_range(draw, options, ends):
    draws = survey(draw, **options)[1].predict(EXTREMES).draws
    assert ends[0] <= draws.min() and draws.max() <= ends[1]


def test_counts_stay_counts():
    draws = (
        survey(lambda effect, rng: rng.poisson(np.exp(1 + effect / 2)))[1]
        .predict(["q0", "q30", "q99", "q100"])
        .draws
    )
    assert (draws == np.round(draws)).all() and draws.min() == 0


def test_the_concentration_falls_when_areas_differ_in_shape():
    alike = survey(lambda effect, rng: rng.normal(effect), n=150)[1]
    unlike = survey(lambda effect, rng: np.sign(effect) * (rng.exponential(size=len(effect)) - 1), n=150)[1]
    assert np.median(unlike.posterior["alpha"]) < 60 < 300 < np.median(alike.posterior["alpha"])


@pytest.mark.parametrize("tilt", [0.0, 0.6])
def test_the_weighting_effect_is_the_excess_variance_of_weighted_means(tilt):
    rng, leaves, n = np.random.default_rng(1), 4000, 60
    leaf, y = np.repeat(np.arange(leaves), n), rng.normal(tilt, 1, leaves * n)
    weights = kish_weights(leaf, np.exp(-tilt * y if tilt else rng.normal(0, 0.6, len(y))), leaves)
    sizes = np.bincount(leaf, weights)
    excess = np.mean(sizes * (np.bincount(leaf, weights * y) / sizes) ** 2)
    assert excess > 1.25 if tilt else excess < 1.07
    shares = NormalisedWeights(leaf, leaf[-1] + 1, weights, leaf[:0])
    assert weighting_effect(normal_scores(y, weights), shares, 0.0) == pytest.approx(excess, rel=0.08)


def test_light_units_at_the_top_do_not_blow_the_tail_up():
    rng = np.random.default_rng(4)
    data = pd.DataFrame({"area": np.arange(600) % 20, "y": rng.normal(1.2, 1, 600)})
    data["w"] = np.exp(-1.2 * data["y"])  # which makes the population a standard normal
    fit = sdp.fit(
        "y", data, area="area", population=dict.fromkeys(range(20), 200), weights="w", draws=400, rng=1
    )
    mean, largest = fit.predict(["mean", "q100"], by=[]).summary()["estimate"]
    assert abs(mean) < 0.5 and largest < 8


def test_an_unsampled_area_is_like_those_of_its_size():
    rng, sizes = np.random.default_rng(3), np.geomspace(100, 100_000, 30).round()
    area = np.repeat(np.arange(30), 20)
    data = pd.DataFrame({"area": area, "y": rng.normal(np.log(sizes)[area] / 4)})
    population = dict(enumerate([*sizes, 200, 50_000, 10**9]))
    table = sdp.fit("y", data, area="area", population=population, draws=1000, rng=1).predict().summary()[30:]
    # The trend is not carried beyond the sampled sizes.
    np.testing.assert_allclose(table["estimate"], np.log([200, 50_000, 100_000]) / 4, atol=0.3)


def test_on_normal_data_it_agrees_with_the_normal_model():
    names = ["mean", "q85"]
    found, expected = (
        survey(lambda effect, rng: rng.normal(effect), areas=20, n=40, model=model)[1]
        .predict(names)
        .summary()
        for model in ("adaptive", "normal")
    )
    assert np.sqrt(np.mean(((found["estimate"] - expected["estimate"]) / expected["sd"]) ** 2)) < 0.5
    assert 0.95 < np.mean(found["sd"] / expected["sd"]) < 1.2


WORLDS = {
    "three areas": (3, 12, lambda effect, rng: rng.lognormal(effect / 2, 0.7)),
    "three areas far apart": (3, 30, lambda effect, rng: rng.normal(6 * effect)),
    "half zeros": (12, 15, lambda effect, rng: (rng.normal(effect / 2) > 0) * rng.lognormal(effect / 4, 0.8)),
    "counts": (12, 15, lambda effect, rng: rng.poisson(np.exp(effect / 2 + 0.5))),
}


@functools.cache
def awkward_study(world, replicates):
    areas, n, draw = WORLDS[world]

    def population(rng):
        area = np.repeat(np.arange(areas + 1), 400)
        return pd.DataFrame({"area": area, "y": draw(rng.normal(size=areas + 1)[area], rng)})

    names = ["mean", "q10", "median", "q90", "above:0"]
    options = {"replicates": replicates, "draws": 400, "rng": 1, "n_jobs": 1, "by": [["area"], []]}
    return sdp.study("y", population, area="area", n=[n] * areas + [0], statistics=names, **options)


@pytest.mark.parametrize("world", WORLDS)
def test_awkward_worlds_get_finite_intervals(world):
    study = awkward_study(world, 4)
    assert study.refusals.empty and np.isfinite(study.rows[["lower", "upper"]]).all(axis=None)


FLOORS = {("three areas far apart", "unsampled"): 0.84, ("three areas far apart", "whole"): 0.88}
"""The shortfalls that docs/evidence.md states, less about two standard errors."""


@pytest.mark.long
@pytest.mark.parametrize("group", ["unsampled", "sampled", "whole"])
@pytest.mark.parametrize("world", WORLDS)
def test_intervals_cover_in_awkward_worlds(world, group):
    found = awkward_study(world, 200).summary("n").set_axis(["unsampled", "sampled", "whole"]).loc[group]
    print(f"\n{world}, {group}: {found['coverage']:.3f} ± {found['coverage_se']:.3f}")
    assert found["coverage"] >= FLOORS.get((world, group), 0.93)
