"""Fits of answers and of further terms, through every door: predict, saving, studies, comparisons, the command line."""

import numba
import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import special, stats

import pysurvdp as sdp
from pysurvdp.cli import main
from pysurvdp.kernels.numerics.normal_tables import tabled_cdf, tabled_log_cdf
from pysurvdp.kernels.prediction.answer_counts import LEAST_VARIANCE, draw_answer_counts

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.SurveyWarning")
HEALTH = ["poor", "fair", "good"]
PAIRS = pd.DataFrame({"from": [0, 1, 2], "to": [1, 2, 3]})


def _people():
    rng, size = np.random.default_rng(5), 2400
    table = pd.DataFrame({"area": np.arange(size) // 600, "year": np.resize([2019, 2020, 2022], size)})
    table = table.assign(
        job=rng.choice(list("abcd"), size), x=rng.normal(size=size), members=rng.integers(1, 4, size)
    )
    latent = rng.normal(0.3 * table["area"] + 0.8 * table["x"] + (table["job"] == "a"))
    return table.assign(
        votes=np.where(latent > 1, "yes", "no"), health=np.array(HEALTH)[np.digitize(latent, [0, 1.2])]
    )


PEOPLE = _people()
SAMPLE, CENSUS = PEOPLE.sample(300, random_state=1), PEOPLE.drop(columns=["votes", "health"])


def fit(formula="votes ~ (1 | job)", data=SAMPLE, **options):
    return sdp.fit(formula, data, **{"area": "area", "population": CENSUS, "draws": 200, "rng": 1} | options)


def test_the_tables_of_the_normal_are_exact_enough():
    x = np.linspace(-40, 12, 20_001)
    found = np.array(numba.njit(lambda x: [(tabled_cdf(each), *tabled_log_cdf(each)) for each in x])(x))
    np.testing.assert_allclose(found[:, 0], special.ndtr(x), atol=1e-9)
    np.testing.assert_allclose(found[:, 1], special.log_ndtr(x), atol=1e-9)
    np.testing.assert_allclose(
        found[:, 2], np.exp(stats.norm.logpdf(x) - special.log_ndtr(x)), rtol=1e-5, atol=1e-7
    )


@pytest.mark.parametrize("chances", [[0.002, 0.004, 0.01, 0.02], [0.1, 0.4, 0.6, 0.95]])
def test_a_matched_count_is_near_the_exact_law_at_the_least_variance(chances):
    chances, draws = np.array(chances), 1_000_000
    units = np.full(4, np.ceil(LEAST_VARIANCE / (chances @ (1 - chances))), dtype=np.int64)
    exact = np.ones(1)
    for count, chance in zip(units, chances, strict=True):
        exact = np.convolve(exact, stats.binom.pmf(np.arange(count + 1), count, chance))
    zeros, out = np.zeros((draws, 1)), np.zeros((draws, 1, 2))
    centres = zeros, special.ndtri(chances)[None], np.array([[0] * 4, range(4)], dtype=np.uint32)
    rng = np.random.default_rng(1)
    draw_answer_counts(*centres, np.ones((1, 4)), zeros, np.array([0, 4]), units, True, out, rng)
    found = np.bincount(out[:, 0, 1].astype(int), minlength=len(exact)) / draws
    assert np.abs(np.cumsum(found - exact)).max() < 0.002 + 1.5 / np.sqrt(draws)


def test_by_default_every_answer_has_its_share():
    ordered = fit("health ~ x + (1 | job)", order=HEALTH)
    estimates = ordered.predict()
    assert ordered.model == "threshold" and ordered.answers == tuple(HEALTH)
    assert estimates.summary()["statistic"][:3].tolist() == [f"share:{answer}" for answer in HEALTH]
    np.testing.assert_allclose(estimates.draws.reshape(200, 4, 3).sum(axis=2), 1)
    truth = pd.crosstab(PEOPLE["area"], PEOPLE["health"], normalize="index")[HEALTH].to_numpy().ravel()
    assert (np.abs(estimates.summary()["estimate"] - truth) < 3.5 * estimates.summary()["sd"]).all()


def test_the_forms_of_a_yes_no_column_give_one_answer():
    yes = SAMPLE["votes"] == "yes"
    expected = fit().predict(["share:YES", "count:yes", "mean"]).draws.reshape(200, 4, 3)
    np.testing.assert_allclose(expected[..., 1:], expected[..., :1] * [600, 1])
    for column, statistic in ((yes, "share:true"), (yes.astype(int), None), (yes.astype(int), "share:yes")):
        np.testing.assert_array_equal(
            fit(data=SAMPLE.assign(votes=column)).predict(statistic).draws, expected[..., 0]
        )


def test_bins_and_weighted_units_agree_with_exact_draws():
    fitted = fit("votes ~ x", population=CENSUS.assign(twice=2), draws=1000)
    exact = fitted.predict("share:yes", method="exact").draws
    for options in ({}, {"weights": "twice"}):
        gaps = fitted.predict("share:yes", rng=2, **options).draws - exact
        assert (np.abs(gaps.mean(axis=0)) < 4 * gaps.std(axis=0) / np.sqrt(1000)).all()
        np.testing.assert_allclose((gaps + exact).std(axis=0), exact.std(axis=0), rtol=0.08)


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: fit(data=SAMPLE.assign(votes="no")), "Every response to 'votes' is 'no'"),
        (lambda: fit(data=SAMPLE.assign(votes=1)), "Every response to 'votes' is '1'"),
        (lambda: fit("votes", model="dpm"), "needs numbers"),
        (lambda: fit("x ~ (1 | job)", model="dpm"), r"cannot take '\(1 \| job\)'"),
        (lambda: fit("x", area=None, time="year"), "name an area"),
        (lambda: fit(area=None, neighbours=PAIRS), "needs area"),
        (lambda: fit(time="area"), "both the time"),
        (lambda: fit(log_size="no"), "True or False"),
        (lambda: fit().predict("share:maybe"), "no answer 'maybe'"),
        (lambda: fit("health", order=HEALTH).predict("mean"), "not numbers"),
        (lambda: fit("members", model="normal").predict("share:2"), "continuous"),
        (
            lambda: sdp.fit_probit(["votes ~ (1 | job)"], SAMPLE, area="area", population=CENSUS),
            "Only fit and fit_areas take",
        ),
    ],
)
def test_what_cannot_work_is_refused(action, words):
    with pytest.raises(sdp.SurveyError, match=words):
        action()


def test_a_saved_fit_and_the_command_line_repeat_the_estimates(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, table in (("s", SAMPLE), ("p", CENSUS), ("n", PAIRS)):
        table.to_csv(f"{name}.csv", index=False)
    words = "estimate s.csv --population p.csv --area area --formula health~(1|job) --order poor,fair,good "
    words += "--neighbours n.csv --time year --log-size --draws 200 --seed 1 --out o.csv --save f.sdp --report r.html"
    result = CliRunner().invoke(main, words.split(), catch_exceptions=False)
    assert result.exit_code == 0, result.output
    expected = (
        fit("health ~ (1 | job)", order=HEALTH, neighbours=PAIRS, time="year", log_size=True)
        .predict()
        .summary()
    )
    assert len(expected) == 4 * 3 * 3
    for found in (pd.read_csv("o.csv"), sdp.load("f.sdp").predict().summary()):
        np.testing.assert_allclose(found[["estimate", "sd"]], expected[["estimate", "sd"]])
    page = (tmp_path / "r.html").read_text()
    assert all(
        text in page for text in ("levels of job are pooled", "Neighbouring", "random walk", "health = good")
    )


def test_direct_estimates_stand_beside_the_shares():
    fitted, expected = (
        fit(time="year"),
        (SAMPLE["votes"] == "yes").groupby([SAMPLE["area"], SAMPLE["year"]]).mean(),
    )
    own = sdp.compare_direct(fitted, ["share:yes", "count:yes"])["direct_estimate"]
    np.testing.assert_allclose(own, np.outer(expected, [1, 200]).ravel())
    np.testing.assert_allclose(sdp.compare_direct(fitted, data=SAMPLE)["direct_estimate"][1::2], expected)
    np.testing.assert_allclose(
        sdp.direct("votes", SAMPLE, by=["area", "year"], statistics="share:yes")["estimate"], expected
    )


def test_cross_validation_prefers_the_model_with_the_true_terms():
    fits = [fit("votes"), fit("votes ~ x + (1 | job)")]
    scores = sdp.compare(fits, folds=3, draws=100, n_jobs=1)["crps"]
    assert scores.iloc[0] == pytest.approx(
        SAMPLE["votes"].eq("yes").var(), rel=0.1
    )  # For yes/no it is Brier's score.
    assert scores.iloc[1] < 0.85 * scores.iloc[0]


def test_a_study_scores_shares_against_the_population():
    options = {"area": "area", "n": 40, "replicates": 2, "draws": 100, "n_jobs": 1, "rng": 1}
    rows = sdp.study("health ~ (1 | job)", PEOPLE, order=HEALTH, **options).rows
    assert set(rows["model"]) == {"threshold"} and rows["covered"].mean() > 0.8
    np.testing.assert_allclose(
        rows["truth"][:3], [(PEOPLE["health"][:600] == answer).mean() for answer in HEALTH]
    )
    rows = sdp.study("votes", PEOPLE, models={"both": {"neighbours": PAIRS, "time": "year"}}, **options).rows
    assert len(rows) == 2 * 12 * 2 and set(rows["N"]) == {200}


def test_one_answers_share_can_be_benchmarked():
    adjusted = fit().predict(["share:yes", "count:yes"]).benchmark(mean=0.4).draws.reshape(200, 4, 2)
    np.testing.assert_allclose(adjusted.sum(axis=1), [[4 * 0.4, 2400 * 0.4]] * 200)
    with pytest.raises(sdp.SurveyError, match="one answer's share"):
        fit().predict().benchmark(mean=0.4)


def test_a_simulated_population_has_the_answers():
    table = sdp.simulate(fit(), rng=1)
    assert (table["votes"] == "yes").mean() == pytest.approx((PEOPLE["votes"] == "yes").mean(), abs=0.12)
