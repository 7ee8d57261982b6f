import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysurvdp as sdp
from tests.assessment.samples import census, sample_of

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")


def two_normals(y):
    return 0.7 * stats.norm.cdf(y, 0, 2) + 0.3 * stats.norm.cdf(y, 9, 2)


@pytest.mark.parametrize(
    ("baseline", "parameters", "cdf"),
    [
        ("normal", {"mu": 3, "sigma2": 4}, stats.norm(3, 2).cdf),
        ("lognormal", {"mu": 1, "sigma2": 0.25}, stats.lognorm(0.5, scale=np.e).cdf),
        ("gamma", {"mu": 6, "shape": 2}, stats.gamma(2, scale=3).cdf),
        ("inverse_gaussian", {"mu": 6, "shape": 2}, stats.invgauss(0.5, scale=12).cdf),
        ("skew_normal", {"mu": 1, "sigma2": 4, "skew": 0.8}, stats.skewnorm(4 / 3, 1, 2).cdf),
        ("mixture", {"mu_lower": 0, "mu_upper": 9, "sigma2": 4, "upper_share": 0.3}, two_normals),
    ],
)
def test_each_baseline_has_its_law(baseline, parameters, cdf):
    population = sdp.simulate("normal", 20_000, baseline=baseline, parameters=parameters, rng=1)
    assert list(population) == ["y", "simulated"]
    assert population["simulated"].all()
    assert stats.kstest(population["y"], cdf).pvalue > 0.001


def close(values, expected):
    return abs(np.mean(values) - expected) < 4 * np.std(values) / np.sqrt(len(values)) + 1e-12


@pytest.mark.parametrize("model", ["nnn", "ndpn", "dpnn", "dpdpn"])
def test_the_lower_levels_have_their_covariances_and_ties(model):
    """Two draws from a Dirichlet process are equal with probability 1/(1 + concentration)."""
    parameters = {"theta": 5, "sigma2": 4, "rho": (0.6, 0.2)}
    parameters |= {"alpha": 3} if model.startswith("dp") else {}
    parameters |= {"area_gamma": 1} if model.endswith("dpn") else {}
    sizes = pd.DataFrame({"a": np.repeat(np.arange(6000), 2), "b": [0, 1] * 6000, "N": 2})
    y = sdp.simulate(model, sizes, area=["a", "b"], parameters=parameters, rng=2)["y"].to_numpy()
    y = y.reshape(-1, 2, 2) - 5
    tie, merge = 0.25 * ("alpha" in parameters), 0.5 * ("area_gamma" in parameters)
    assert close(y[:, 0, 0] ** 2, 4 + 6 + 1)
    assert close(y[:, 0, 0] == y[:, 0, 1], tie)
    assert close(y[:, 0, 0] * y[:, 0, 1], 4 * tie + 6 + 1)
    assert close(y[:, 0, 0] * y[:, 1, 0], 6 * merge + 1)


@pytest.mark.parametrize(
    ("baseline", "parameters"),
    [("normal", {"sigma2": 1e-20, "rho": 1 - 1e-14}), ("gamma", {"shape": 1e20, "area_shape": 3})],
)
def test_areas_merge_by_the_chinese_restaurant_rule(baseline, parameters):
    parameters = parameters | {"theta": 1, "gamma": 20}
    sizes = dict.fromkeys(range(3000), 1)
    y = sdp.simulate("dpm", sizes, area="a", baseline=baseline, parameters=parameters, rng=3)["y"]
    clusters = 1 + (np.diff(np.sort(y)) > 1e-8).sum()
    chances = 20 / (20 + np.arange(3000))
    assert abs(clusters - chances.sum()) < 4 * np.sqrt(chances @ (1 - chances))


def test_gamma_areas_are_inverse_gamma_with_mean_theta():
    parameters = {"theta": 2, "shape": 1e12, "area_shape": 4}
    sizes = dict.fromkeys(range(3000), 1)
    y = sdp.simulate("normal", sizes, area="a", baseline="gamma", parameters=parameters, rng=4)["y"]
    assert stats.kstest(y, stats.invgamma(4, scale=6).cdf).pvalue > 0.001


def test_covariates_shift_each_unit_and_the_rows_order_changes_nothing():
    frame, parameters = census().drop(columns="y"), {"theta": 0, "sigma2": 1, "rho": 0.5}
    plain = sdp.simulate("normal", frame, area="area", parameters=parameters, rng=5)
    parameters["beta"] = {"x": 2, "w": -1}
    shifted = sdp.simulate("normal", frame[::-1], area="area", parameters=parameters, rng=5)
    np.testing.assert_allclose(shifted["y"][::-1], plain["y"] + 2 * frame["x"] - frame["w"], atol=1e-12)
    assert "y" not in frame


def test_a_fit_gives_a_population_like_its_sample():
    population = census(size=300).assign(y=lambda table: table["y"] + 10 * table["x"])
    fit = sdp.fit("y ~ x", sample_of(population, 150), area="area", population=population, draws=40, rng=1)
    simulated = sdp.simulate(fit, rng=1)
    pd.testing.assert_frame_equal(simulated[["area", "x", "w"]], population[["area", "x", "w"]])
    gaps = (simulated["y"] - population["y"]).groupby([population["area"], population["x"]])
    assert gaps.mean().abs().max() < 1.5
    assert gaps.std().min() > 2


def test_the_bootstrap_copies_each_areas_values():
    sample = pd.DataFrame({"area": ["a", "a", "b"], "income": [1.0, 2.0, 7.0]})
    fit = sdp.fit("income", sample, area="area", population={"a": 500, "b": 9}, model="bootstrap", rng=1)
    found = sdp.simulate(fit, rng=1).groupby("area")["income"].agg(set)
    assert found.to_dict() == {"a": {1.0, 2.0}, "b": {7.0}}
    with pytest.raises(sdp.SurveyError, match="Leave out 'population'"):
        sdp.simulate(fit, 100)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"model": "bootstrap"}, "pass the fit"),
        ({"baseline": "kernel"}, "pass the fit"),
        ({"model": "dp"}, "'mu', 'sigma2', 'alpha'"),
        ({"parameters": {"mu": 0, "sigma2": 0}}, "above 0"),
        ({"parameters": {"mu": np.nan, "sigma2": 1}}, "finite number"),
        ({"parameters": {"mu": 1e4, "sigma2": 1}, "baseline": "lognormal"}, "overflow"),
        ({"population": 10**9}, "above the limit"),
        ({"population": None}, "Give the population"),
        ({"response": "simulated"}, "different names"),
        (
            {
                "population": census(),
                "area": ["area", "block"],
                "parameters": {"theta": 0, "sigma2": 1, "rho": 0.5},
            },
            "pair",
        ),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sdp.SurveyError, match=message):
        sdp.simulate(
            **{"model": "normal", "population": 10, "parameters": {"mu": 0, "sigma2": 1}} | arguments
        )
