"""Fits of clustered samples, against the closed forms of balanced designs and against direct estimates."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysurvdp as sdp

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")

DRAWS = 1000
SD_ERROR = 4 / np.sqrt(2 * DRAWS)


def simulated(clusters, units, rho, seed=1):
    rng, psu = np.random.default_rng(seed), np.repeat(np.arange(clusters), units)
    effects = rng.normal(0, rho**0.5, clusters)
    return pd.DataFrame({"psu": psu, "y": 20 + rng.normal(effects[psu], (1 - rho) ** 0.5)})


def fit(data, **options):
    return sdp.fit("y", data, clusters="psu", draws=DRAWS, chains=2, rng=1, **options)


def error_of_cluster_means(data):
    return data.groupby("psu")["y"].mean().sem()


@pytest.mark.parametrize("model", ["normal", "dp", "bootstrap"])
def test_one_populations_mean_is_as_uncertain_as_its_clusters_means(model):
    data = simulated(80, 10, 0.3)
    result = fit(data, population=10**7, model=model)
    (row,) = result.predict().summary().itertuples()
    assert row.sd == pytest.approx(error_of_cluster_means(data), rel=SD_ERROR)
    assert row.clusters == 80 and row.effective_n == pytest.approx(
        data["y"].var() / row.sd**2, rel=2 * SD_ERROR
    )
    assert result.parameters("icc").loc["icc", "q2.5"] < 0.3 < result.parameters("icc").loc["icc", "q97.5"]


def test_half_the_clusters_of_a_population_halve_the_variance():
    data = simulated(80, 10, 0.5)
    found = fit(data, population=1600, model="normal").predict().summary()["sd"][0]
    assert found == pytest.approx(error_of_cluster_means(data) * np.sqrt(1 - 0.5), rel=SD_ERROR)


@pytest.mark.parametrize("model", ["adaptive", "normal", "dpnormal", "bootstrap"])
@pytest.mark.parametrize("across", [False, True])
def test_the_sum_over_areas_has_the_clusters_variance(model, across):
    data = simulated(120, 20, 0.3)
    # Rounding puts the sampled values' masses, not the baseline, in charge under a Dirichlet process.
    data = data.assign(area=(data.index if across else data["psu"]) % 5, y=(5 * data["y"]).round())
    result = fit(data, area="area", population=dict.fromkeys(range(5), 10**6), model=model)
    whole = result.predict(by=[]).summary()
    assert whole["sd"][0] == pytest.approx(error_of_cluster_means(data), rel=SD_ERROR + 0.05)
    assert whole["effective_n"][0] == pytest.approx(
        data["y"].var() / error_of_cluster_means(data) ** 2, rel=0.15
    )
    if across:
        correlation = np.corrcoef(result.predict().draws.T)[0, 1]
        # The model errs towards independent errors, which lengthens the intervals of differences.
        seen = data.pivot_table("y", "psu", "area").corr().to_numpy()[np.triu_indices(5, 1)].mean()
        assert 0.7 * seen < correlation < seen + 4 / DRAWS**0.5


@pytest.mark.parametrize("across", [False, True])
def test_a_rare_answers_share_has_the_clusters_variance(across):
    data = simulated(150, 60, 0.25)
    data = data.assign(area=(data.index if across else data["psu"]) % 5, y=(data["y"] > 21.4).astype(int))
    whole = (
        fit(data, area="area", population=dict.fromkeys(range(5), 10**6)).predict("share:1", by=[]).summary()
    )
    assert whole["sd"][0] == pytest.approx(error_of_cluster_means(data), rel=SD_ERROR + 0.05)


def test_a_response_that_is_constant_in_clusters_counts_once_in_each():
    data = simulated(90, 8, 1.0).assign(area=lambda table: np.maximum(table["psu"] // 10, table["psu"] - 72))
    settings = {"area": "area", "population": dict.fromkeys(range(18), 10**6), "draws": DRAWS, "rng": 1}
    whole, once = sdp.fit("y", data, clusters="psu", **settings), sdp.fit("y", data[::8], **settings)
    sds = [result.predict("q85").summary()["sd"].mean() for result in (whole, once)]
    assert sds[0] == pytest.approx(sds[1], rel=0.2)


@pytest.mark.parametrize("formula", ["y", "y ~ x"])
def test_a_census_gives_sampled_clusters_their_own_effects(formula):
    census = simulated(400, 30, 0.5).assign(
        area=lambda table: table["psu"] % 4, x=lambda table: table.index % 3
    )
    census["y"] += census["x"] * (formula != "y")
    sample = census[(census["psu"] < 200) & (census.index % 30 < 6)]
    settings = {"area": "area", "clusters": "psu", "model": "normal", "draws": 400, "rng": 1}
    result = sdp.fit(formula, sample, population=census.drop(columns="y"), **settings)
    table, truth = result.predict(by="psu").summary(), census.groupby("psu")["y"].mean()
    # Given the parameters: six units leave 1/7 of a cluster's variance, and 24 of its 30 units are unknown.
    expected = np.sqrt([0.8**2 * (0.5 / 7 + 0.5 / 24), 0.5 + 0.5 / 30])
    np.testing.assert_allclose(table.groupby(table["psu"] >= 200)["sd"].mean(), expected, rtol=0.1)
    assert stats.kstest((table["estimate"] - truth) / table["sd"], "norm").pvalue > 1e-3
    # An area's 50 unsampled clusters have a mean of their own, about one that is known from 50 others.
    areas = result.predict().summary()
    assert areas["sd"].mean() == pytest.approx(0.5 * np.sqrt(0.5 / 50 + 0.58 / 50 * 0.7), rel=0.2)


def test_a_cluster_taken_with_certainty_stands_for_itself_alone():
    census = simulated(300, 20, 0.2)
    census.loc[:2999, ["psu", "y"]] = np.column_stack(
        [np.zeros(3000), np.random.default_rng(2).normal(18.5, 0.9, 3000)]
    )
    sample = pd.concat(
        [census[:200].assign(w=15.0), census[3000:][census.index[3000:] % 60 < 10].assign(w=6.0)]
    )
    known, unknown = (
        fit(sample, population=population, weights="w", model="normal").predict().summary().iloc[0]
        for population in (census[["psu"]], len(census))
    )
    assert abs(known["estimate"] - census["y"].mean()) < 3 * known["sd"] < unknown["sd"]


def test_a_census_whose_clusters_are_not_the_samples_is_refused():
    data = simulated(4, 3, 0.3)
    with pytest.raises(sdp.SurveyError, match="does not hold the sample's clusters, drop that column"):
        fit(data, population=pd.DataFrame({"psu": [0, 1, 2, 9] * 5}))


def test_an_interval_without_width_is_reported_unless_its_group_is_fully_sampled():
    data = pd.DataFrame({"area": list("abbbc"), "y": [1.0, 2, 3, 4, 5]})
    result = sdp.fit(
        "y", data, area="area", population={"a": 1000, "b": 1000, "c": 1}, model="bootstrap", rng=1
    )
    with pytest.warns(sdp.DataWarning, match="'mean' has no width for 'a', though"):
        result.predict()
