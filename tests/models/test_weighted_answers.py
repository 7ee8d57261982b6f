"""Survey weights in `fit_categorical` and `fit_probit`, against closed forms, quadrature and design-based estimates."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pysurvdp as sdp
from pysurvdp.errors import recording
from pysurvdp.models.answers.weighting import few_heavy, scale_within
from tests.results.small_fits import sample, sizes
from vignettes.switches import WITHOUT

YES, HUGE = {"y": True}, 10**9
MODELS = {
    "one": (sdp.fit_categorical, ["votes", "owns"], [], []),
    "two": (sdp.fit_categorical, ["votes", "owns"], ["town"], []),
    "three": (sdp.fit_categorical, ["votes", "owns"], ["town", "ward"], []),
    "probit": (sdp.fit_probit, ["votes ~ x", "owns"], ["town"], ["x"]),
}


def quietly(function, *arguments, **options):
    with recording(silent=True):
        return function(*arguments, **{"chains": 1, "rng": 1} | options)


def small(model, data, **options):
    function, questions, area, covariates = MODELS[model]
    population = sizes(*area, *covariates) if area else 360
    return quietly(function, questions, data, area=area, population=population, **{"draws": 20} | options)


@pytest.mark.parametrize("model", MODELS)
def test_equal_weights_give_the_unweighted_posterior(model):
    weighted, plain = small(model, sample().assign(w=7.3), weights="w"), small(model, sample())
    np.testing.assert_array_equal(weighted.predict().draws, plain.predict().draws)


@pytest.mark.parametrize("model", ["three", "probit"])
def test_nearly_equal_weights_give_nearly_that_posterior(model):
    """In clusters of one size, the weighted steps come close to the exact ones."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"psu": np.repeat(np.arange(25), 12), "ssu": np.tile(np.repeat([0, 1, 2], 4), 25)})
    data["y"] = rng.normal(0, 0.6, 25)[data["psu"]] + rng.normal(0.4, 1, 300) > 0
    data["w"] = rng.uniform(1, 1.001, 300)
    levels = {"psu": 400, "ssu": 10} if model == "three" else {"psu": 400}
    options = {
        "area": list(levels),
        "population": sdp.equal_clusters(levels, 200, sample=data),
        "draws": 1200,
    }
    weighted, plain = (
        quietly(MODELS[model][0], "y", data, weights=w, **options).predict(YES, by=[]).draws
        for w in ("w", None)
    )
    assert abs(weighted.mean() - plain.mean()) < 0.25 * plain.std()
    assert weighted.std() == pytest.approx(plain.std(), rel=0.15)


@settings(max_examples=6, derandomize=True, deadline=None)
@given(st.sampled_from(["one", "two"]), st.integers(0, 99), st.sampled_from([2.0**-30, 1.0, 2.0**40]))
def test_counts_the_rows_order_and_the_weights_scale_change_nothing(model, seed, scale):
    rows = sample().assign(people=np.random.default_rng(seed).integers(0, 3, len(sample())))
    people = rows.loc[rows.index.repeat(rows["people"])].sample(frac=1, random_state=seed)
    counted = small(model, rows.assign(w=rows["w"].where(rows["people"] > 0)), weights="w", count="people")
    listed = small(model, people.assign(w=people["w"] * scale), weights="w")
    np.testing.assert_array_equal(counted.predict().draws, listed.predict().draws)


def test_one_stage_is_a_beta_law_with_the_design_based_variance():
    """The 60 who say yes were a quarter as likely to be drawn, which Kish's size does not allow for."""
    data = pd.DataFrame({"y": [False, True], "people": [140, 60], "w": [1.0, 4.0]})
    fit = quietly(sdp.fit_categorical, "y", data, count="people", weights="w", population=HUGE, draws=3000)
    p = 240 / 380
    size = p * (1 - p) / ((60 * 16 * (1 - p) ** 2 + 140 * p**2) / 380**2)
    assert (
        stats.kstest(fit.posterior["p"][0, :, 1], stats.beta(1 + size * p, 1 + size * (1 - p)).cdf).pvalue
        > 0.01
    )


@pytest.mark.parametrize("area", [[], ["a"]])
def test_people_taken_with_certainty_stand_for_nobody_else(area):
    """All 300 who say yes were sampled, and the other 700 people are like the 100 who say no."""
    data = pd.DataFrame({"a": 0, "y": [False, True], "people": [100, 300], "w": [7.0, 1.0]})
    options = {
        "area": area,
        "population": {0: 1000} if area else 1000,
        "prior": sdp.CategoricalPrior(kappa=(2, 1)),
    }
    fit = quietly(sdp.fit_categorical, "y", data, count="people", weights="w", draws=400, **options)
    draws = fit.predict(YES).draws
    assert draws.min() >= 0.3 and draws.mean() < 0.315


def test_two_stages_against_the_stationary_law_of_the_documented_steps():
    """Weights that are unrelated to the answers within each of the clusters, which are 6 of very many."""
    yes, no = np.array([1, 1, 14, 1, 18, 3]), np.array([4, 3, 3, 2, 4, 6])
    between = np.array([1.0, 3.0, 1.0, 2.0, 2.0, 1.0])
    data = pd.DataFrame(
        [
            (cluster, answer, counts[cluster], between[cluster] * within)
            for cluster in range(6)
            for answer, counts in ((True, yes), (False, no))
            for within in (1.0, 3.0)
        ],
        columns=["a", "y", "people", "w"],
    )
    population = pd.Series([100] * 6 + [HUGE], name="N").rename_axis("a")
    options = {
        "count": "people",
        "weights": "w",
        "prior": sdp.CategoricalPrior(kappa=(2, 0.2)),
        "draws": 4000,
    }
    fit = quietly(sdp.fit_categorical, "y", data, area="a", population=population, **options)

    p, kappa = np.linspace(0.002, 0.998, 300), np.exp(np.linspace(-2, 5, 200))
    ones, zeros = 1.6 * yes, 1.6 * no  # Two people of weights 1 and 3 have an effective size of 1.6.
    n, k, share = ones + zeros, kappa[:, None, None], p[None, :, None]
    likelihood = special.betaln(k * share + ones, k * (1 - share) + zeros) - special.betaln(
        k * share, k * (1 - share)
    )
    to_kappa = special.softmax(likelihood.sum(axis=2) + (2 * np.log(kappa) - 0.2 * kappa)[:, None], axis=0)
    omega = between * n
    centre = omega @ (ones / n) / omega.sum()
    heavy = between**2 @ (yes * (1 - centre) ** 2 + no * centre**2) / (between**2 @ (yes + no))
    m = (
        omega.sum() ** 2
        * (1 + kappa)
        / ((1 + kappa[:, None] / n) @ omega**2)
        / max(heavy / centre / (1 - centre), 1)
    )
    to_p = special.softmax(stats.beta.logpdf(p[:, None], 1 + m * centre, 1 + m * (1 - centre)), axis=0)
    law = np.linalg.matrix_power(to_p @ to_kappa, 64)[:, 0]
    found = fit.posterior["p"][0, :, 1], np.log(fit.posterior["kappa"][0])
    for draws, grid, mass in zip(found, (p, np.log(kappa)), (law, to_kappa @ law), strict=True):
        sd = np.sqrt(mass @ (grid - mass @ grid) ** 2)
        assert abs(draws.mean() - mass @ grid) < 0.08 * sd
        assert draws.std() == pytest.approx(sd, rel=0.06)


def test_the_probit_against_quadrature_of_its_weighted_likelihood():
    """One cluster, whose 20 who say yes were a sixth as likely to be drawn."""
    data = pd.DataFrame({"a": 0, "y": [False, True], "people": [400, 20], "w": [1.0, 6.0]})
    prior = sdp.ProbitPrior(omega_df=1000, omega_scale=100)
    options = {"count": "people", "weights": "w", "prior": prior, "draws": 3000}
    fit = quietly(sdp.fit_probit, "y", data, area="a", population={0: HUGE}, **options)
    p, beta = 120 / 520, np.linspace(-2, 1, 600)
    size = p * (1 - p) / ((20 * 36 * (1 - p) ** 2 + 400 * p**2) / 520**2)
    heights = size * (p * special.log_ndtr(beta) + (1 - p) * special.log_ndtr(-beta)) - beta**2 / (2 * 6.35)
    mass, draws = special.softmax(heights), fit.posterior["beta"].ravel()
    sd = np.sqrt(mass @ (beta - mass @ beta) ** 2)
    assert abs(draws.mean() - mass @ beta) < 0.12 * sd
    assert draws.std() == pytest.approx(sd, rel=0.06)


def informative_sample():
    """A simulated population of 1,500 PSUs, sampled by their shares and then by the answers, with "don't know"."""
    rng = np.random.default_rng(7)
    psu, ssu = np.repeat(np.arange(1500), 200), np.tile(np.repeat(np.arange(4), 50), 1500)
    level = rng.normal(-0.3, 0.6, 1500)
    latent = level[psu] + rng.normal(size=len(psu))
    people = pd.DataFrame(
        {"psu": psu, "ssu": ssu, "y": latent > 0, "z": latent + rng.normal(size=len(psu)) > 0}
    )
    first, second = np.where(level > -0.3, 0.2, 0.06), np.where(people["y"], 0.1, 0.05)
    drawn = (rng.random(1500) < first)[psu] & (rng.random(len(psu)) < second)
    data = people.assign(w=1 / (first[psu] * second))[drawn]
    silent = ~data["z"] & (rng.random(len(data)) < 0.4)
    return people, data, data.assign(y=data["y"].astype(object).mask(silent))


@pytest.mark.parametrize("model", MODELS)
def test_estimates_follow_the_design_based_ones(model):
    """The design-based figures see the answers that the model has to fill in."""
    people, complete, data = informative_sample()
    area = {"one": [], "three": ["psu", "ssu"]}.get(model, ["psu"])
    population = people.groupby(area).size().reset_index(name="N") if area else len(people)
    fit = quietly(
        MODELS[model][0], ["y", "z"], data, area=area, population=population, weights="w", draws=150
    )
    complete["both"] = complete["y"] & complete["z"]
    for column, event in (("y", YES), ("both", YES | {"z": True})):
        found = fit.predict(event, by=[]).summary().iloc[0]
        direct = sdp.direct(column, complete, weights="w", clusters=area[:1]).iloc[1]
        assert complete[column].mean() - direct["estimate"] > 8 * direct["sd"]
        assert abs(found["estimate"] - direct["estimate"]) < 0.7 * direct["sd"]
        assert 0.8 < found["sd"] / direct["sd"] < 1.4


@pytest.mark.parametrize("model", ["two", "probit"])
def test_heavy_clusters_that_are_also_the_outlying_ones_widen_the_interval(model):
    yes = np.array([20] * 60 + [4, 36] * 6)
    clusters = pd.DataFrame({"a": range(72), "w": np.where(yes == 20, 1.0, 10.0)})
    data = pd.concat([clusters.assign(y=True, people=yes), clusters.assign(y=False, people=40 - yes)])
    options = {"population": sdp.equal_clusters({"a": 3000}, 400, sample=data), "draws": 300}
    fit = quietly(MODELS[model][0], "y", data, area="a", count="people", weights="w", **options)
    assert fit.predict(YES, by=[]).draws.std() == pytest.approx(np.sqrt(12) * 10 * 0.4 / 180, rel=0.25)


def test_many_small_areas_neither_add_up_their_ratio_biases_nor_seem_to_differ_more():
    """Each area's weighted share of about 5 people is too low, and every area is in the sample's reach."""
    rng = np.random.default_rng(4)
    area = np.repeat(np.arange(1500), 100)
    people = pd.DataFrame({"a": area, "y": rng.random(len(area)) < rng.beta(6, 6, 1500)[area]})
    chance = np.where(people["y"], 0.025, 0.075)
    data = people.assign(w=1 / chance)[rng.random(len(area)) < chance]
    fit = quietly(sdp.fit_categorical, "y", data, area="a", population=people[["a"]], weights="w", draws=100)
    draws = fit.predict(YES, by=[]).draws
    assert abs(draws.mean() - np.average(data["y"], weights=data["w"])) < draws.std()
    assert np.median(fit.posterior["kappa"]) == pytest.approx(12, rel=0.4)


def test_weights_that_the_covariates_explain_leave_each_cell_its_own_precision():
    data = pd.DataFrame({"a": 0, "x": [0, 0, 1, 1], "y": [False, True] * 2, "people": [200, 200, 25, 25]})
    cells = pd.DataFrame({"a": 0, "x": [0, 1], "N": [400_000, 400_000]})
    options = {"count": "people", "weights": "w", "population": cells, "draws": 1500}
    fit = quietly(sdp.fit_probit, "y ~ x", data.assign(w=1 + 7 * data["x"]), area="a", **options)
    np.testing.assert_allclose(fit.predict(YES, by="x").summary()["sd"], 0.5 / np.sqrt([400, 50]), rtol=0.1)


@pytest.mark.parametrize("model", ["two", "probit"])
def test_compare_direct_and_the_description_have_the_weights(model):
    fit = small(model, sample(), weights="w")
    with recording(silent=True):
        table = sdp.compare_direct(fit, event={"votes": "yes"})
    assert table["direct_estimate"][0] == pytest.approx(
        np.average(sample()["votes"] == "yes", weights=sample()["w"])
    )
    assert "w (Kish's effective size" in repr(fit) and "without regard" not in fit._repr_html_()


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (np.nan, {}, "'w' is missing in row"),
        (0, {}, "'w' is zero in row"),
        (-1, {}, "'w' is negative in row"),
        (np.inf, {}, "'w'"),
        (1, {"weights": "votes"}, "'votes' is used twice"),
        (1, {"weights": [1, 2]}, "must be a column's name"),
        (1, {"weights": "pw"}, "'pw'"),
    ],
)
def test_bad_weights(value, options, message):
    data = sample()
    data.loc[3, "w"] = value
    with pytest.raises(sdp.SurveyError, match=message):
        small("two", data, **{"weights": "w"} | options)


@pytest.mark.parametrize("model", MODELS)
def test_weights_of_very_different_sizes(model):
    data = sample().assign(w=10 ** np.random.default_rng(2).uniform(-150, 150, len(sample())))
    draws = small(model, data, weights="w").predict(by=[]).draws
    assert draws.min() >= 0 and np.allclose(draws.sum(axis=1), 1)


def test_a_variance_that_few_clusters_make_gets_students_interval():
    assert few_heavy(np.ones(50)) == 1
    # Each of five equal terms among thousands is there or not by chance, so their sum has 10 degrees of freedom.
    terms = np.append(np.ones(5), np.zeros(100_000))
    assert few_heavy(terms) == pytest.approx((stats.t.ppf(0.975, 10) / stats.norm.ppf(0.975)) ** 2, rel=1e-3)


def test_that_allowance_reaches_the_overall_shares():
    """Five of 100 clusters are heavy, and say no where the others mostly say yes."""
    cluster = np.repeat(np.arange(100), 10)
    answers, weights = 1 * ((cluster >= 5) & (np.arange(1000) % 10 > 1)), np.where(cluster < 5, 5.0, 1.0)

    def excess():
        return scale_within(
            cluster, answers[:, None], np.ones(1000, int), weights, weighted_spread=False
        ).excess

    kept = excess()
    with WITHOUT["allowance for a few heavy clusters"]():
        assert kept > 1.15 * excess()
