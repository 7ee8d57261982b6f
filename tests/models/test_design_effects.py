"""The intra-cluster correlation and the effective sizes, against dense algebra, calibration and simulation."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pysurvdp as sdp
from pysurvdp.inputs.weights import DesignEffects, NormalisedWeights
from pysurvdp.models.design_effects.correlation import POINTS, ClusteredScores
from pysurvdp.models.design_effects.estimation import normal_scores
from tests.surveys import read_survey


def survey(data, formula="y", **design):
    area = "area" if "area" in data else None
    population = dict.fromkeys(data["area"], 10**6) if area else 10**6
    return read_survey(formula, data, population=population, area=area, **design)


def simulated(rng, rho, areas=20, clusters=4, units=10):
    """Simulated: normal units in clusters that nest in areas."""
    cluster = np.repeat(np.arange(areas * clusters), units)
    y = rng.normal(rng.normal(0, rho**0.5, areas * clusters)[cluster], (1 - rho) ** 0.5)
    return pd.DataFrame({"area": cluster // clusters, "psu": cluster, "y": y})


def test_the_restricted_likelihood_is_that_of_the_dense_matrices():
    rng = np.random.default_rng(1)
    cluster = np.sort(rng.integers(0, 12, 60))
    group = cluster // 4
    x = np.column_stack([rng.normal(size=60), rng.normal(size=12)[cluster]])
    z, design = rng.normal(size=60) + cluster % 3, np.column_stack([np.eye(3)[group], x])
    # A covariate of the groups adds nothing to their intercepts.
    scores = ClusteredScores(z, np.column_stack([x, group**2]), group, cluster)

    def dense(ratio):
        inverse = np.linalg.inv(np.eye(60) + ratio * (cluster[:, None] == cluster))
        information, score = design.T @ inverse @ design, design.T @ inverse @ z
        squares = z @ inverse @ z - score @ np.linalg.solve(information, score)
        return (np.linalg.slogdet(inverse)[1] - np.linalg.slogdet(information)[1] - 55 * np.log(squares)) / 2

    gaps = [scores.restricted_likelihood(ratio)[0] - dense(ratio) for ratio in (0, 0.01, 0.5, 30)]
    assert np.ptp(gaps) < 1e-8 and scores.between_df == 12 - 3 - 1


def test_the_correlation_is_calibrated():
    rng, ranks = np.random.default_rng(1), []
    cluster = np.repeat(np.arange(9), [1, 2, 9, 3, 3, 5, 2, 7, 4])
    for rho in rng.random(300):
        z = rng.normal(rng.normal(0, rho**0.5, 9)[cluster], (1 - rho) ** 0.5) * 7 + cluster // 3
        found = ClusteredScores(z, np.zeros((len(z), 0)), cluster // 3, cluster).posterior()
        ranks.append((found.total < rho).sum())
    assert stats.chisquare(np.bincount(np.array(ranks) * 6 // (POINTS + 1), minlength=6)).pvalue > 1e-3


def test_the_effective_size_gives_the_variance_of_a_weighted_mean():
    rng, cluster, rho = np.random.default_rng(1), np.repeat(np.arange(4), [1, 3, 6, 10]), 0.3
    weights = rng.lognormal(size=20) * (1 + cluster)
    errors = rng.normal(rng.normal(0, rho**0.5, (40_000, 4))[:, cluster], (1 - rho) ** 0.5)
    (found,) = NormalisedWeights(0 * cluster, 1, weights, cluster).variances(DesignEffects(correlation=rho))
    assert found == pytest.approx(np.var(errors @ weights / weights.sum()), rel=4 * np.sqrt(2 / 40_000))


def test_few_clusters_give_the_interval_of_students_t():
    # With ρ near 0.05 and large clusters, the mean's variance is the clusters', known to 4 degrees of freedom.
    found = survey(simulated(np.random.default_rng(3), 0.05, 1, 5, 400), clusters="psu").design_effects
    assert found.correlation > 1.2 * np.median(found.correlations)
    rho = np.array(found.correlations)
    outside = stats.norm.sf(1.96 * np.sqrt((1 + 399 * found.correlation) / (1 + 399 * rho))).mean()
    assert outside == pytest.approx(0.025, abs=1e-4)


def test_clusters_across_areas_are_told_from_labels_that_restart_in_each():
    rng = np.random.default_rng(1)
    nested = simulated(rng, 0.3, clusters=8)
    unique = survey(nested, clusters="psu").design_effects
    restarted = survey(nested.assign(psu=nested["psu"] % 8), clusters="psu").design_effects
    assert np.mean(restarted.shared) < 0.005 and not any(unique.shared)
    assert restarted.correlation == pytest.approx(unique.correlation, abs=0.02)
    across = simulated(rng, 0.3, clusters=20).assign(area=lambda data: rng.integers(0, 5, len(data)))
    shared = survey(across, clusters="psu").design_effects.shared
    assert abs(np.mean(shared) - 0.3) < 3 * np.std(shared) < 0.1


def test_the_strata_take_their_variance_from_the_clusters():
    rng = np.random.default_rng(1)
    data = simulated(rng, 0.1, areas=100, clusters=2).rename(columns={"area": "stratum"})
    data["y"] += rng.normal(size=100)[data["stratum"]]
    assert survey(data, clusters="psu").design_effects.correlation > 0.45
    # Labels need only be distinct within a stratum.
    found = survey(data.assign(psu=data["psu"] % 2), clusters="psu", strata="stratum").design_effects
    assert abs(np.mean(found.correlations) - 0.05) < 3 * np.std(found.correlations) < 0.06
    # Strata of one cluster each say nothing of that.
    assert (
        survey(data.assign(stratum=data["psu"]), clusters="psu", strata="stratum").design_effects.correlation
        > 0.45
    )


def test_strata_gain_what_they_gain_for_the_top_twentieth():
    rng, stratum = np.random.default_rng(1), np.repeat(np.arange(2000), 20)
    y = rng.normal(rng.normal(size=2000)[stratum])
    top = pd.Series(y > np.quantile(y, 0.95), dtype=float)
    found = survey(pd.DataFrame({"y": y, "stratum": stratum}), strata="stratum")
    assert len(y) / found.weights.sum() == pytest.approx(
        top.groupby(stratum).var().mean() / top.var(), abs=0.03
    )


def test_the_size_covariance_is_the_bias_of_weighted_means():
    rng, areas, log_size = np.random.default_rng(1), 3000, np.random.default_rng(2).normal(0, 0.8, 9000)
    data = simulated(rng, 0.2, areas, 3, 4)
    data = data.assign(y=data["y"] + 0.5 * log_size[data["psu"]], w=np.exp(log_size)[data["psu"]])
    found = survey(data, clusters="psu", weights="w")
    means, truth = np.bincount(found.leaf, found.normalised.unit * found.values), 0.5 * 0.8**2
    shifted = means + found.design_effects.size_covariance * found.normalised.part_squares * data["y"].std()
    error = 4 * means.std() / areas**0.5
    assert abs(shifted.mean() - truth) < error < truth - means.mean()


def test_tied_values_share_the_mean_of_their_scores():
    expected = np.array([-1 / 0.75, -1 / 0.75, 1 / 0.25]) * stats.norm.pdf(stats.norm.ppf(0.75))
    np.testing.assert_allclose(normal_scores(np.array([0.0, 0.0, 5.0]), np.array([1.0, 2.0, 1.0])), expected)


@settings(max_examples=8)
@given(st.integers(0, 1000))
def test_the_rows_order_and_the_units_change_nothing(seed):
    rng = np.random.default_rng(seed)
    data = (
        simulated(rng, 0.3, 3, 4, 3).round().assign(w=rng.integers(1, 3, 36), s=lambda data: data["psu"] % 2)
    )
    design = {"clusters": "psu", "strata": "s", "weights": "w"}
    first = survey(data, **design)
    second = survey(data.sample(frac=1, random_state=seed).eval("y = 3 * y + 1\nw = 8 * w"), **design)
    assert list(first.cluster) == list(second.cluster)
    np.testing.assert_allclose(first.weights, second.weights)


@pytest.mark.parametrize(
    ("change", "design", "message"),
    [
        (
            {"psu": lambda data: data["psu"].mask(data.index == 3)},
            {},
            "'psu' of the sample is empty in row 3",
        ),
        (
            {"s": lambda data: np.where(data.index == 5, " ", "a")},
            {"strata": "s"},
            "'s' of the sample is empty",
        ),
        ({"psu": lambda data: data["area"]}, {}, "no area has responses from two of them. Use larger areas"),
        ({"psu": lambda data: data.index}, {}, "each has one response.*leave clusters out"),
        ({}, {"clusters": "village"}, "no column 'village'"),
        ({}, {"strata": "y"}, "both the response and part of the design"),
        ({}, {"clusters": 3}, "clusters must be a column's name"),
    ],
)
def test_a_bad_design_is_named(change, design, message):
    data = simulated(np.random.default_rng(1), 0.3, 3, 2, 3).assign(**change)
    with pytest.raises(sdp.SurveyError, match=message):
        survey(data, **{"clusters": "psu"} | design)


def test_a_stage_that_is_an_area_passes_to_the_next():
    data = simulated(np.random.default_rng(1), 0.3, 3, 2, 3)
    assert survey(data, clusters="area").design_effects == DesignEffects()
    restarted = survey(data.assign(psu=data["psu"] % 2), clusters=["area", "psu"])
    assert restarted.design_effects == survey(data, clusters="psu").design_effects
