"""`fit_categorical` and `fit_probit` as their users meet them."""

import dataclasses
import itertools
import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysurvdp as sdp
from pysurvdp.results.fits.fitted import fitted_of

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")

CENSUS = pd.DataFrame(
    itertools.product("pqr", [1, 2], [0.5, 2.0], range(3)), columns=["psu", "ssu", "x", "id"]
)
CENSUS["region"] = np.where(CENSUS.psu == "p", "north", "south")
SAMPLE = CENSUS[(CENSUS.psu == "p") | (CENSUS.psu == "q") & (CENSUS.id == 0)].assign(
    a=["yes", "no", "yes", "yes"] * 4, b=["yes", "yes", "no", "no"] * 3 + [None, "no", None, "yes"]
)
MODELS = {
    "multinomial": (sdp.fit_categorical, ["a", "b"], {"population": 36}),
    "two-stage": (sdp.fit_categorical, ["a", "b"], {"area": "psu"}),
    "three-stage": (sdp.fit_categorical, ["a", "b"], {"area": ["psu", "ssu"]}),
    "probit": (sdp.fit_probit, ["a ~ x", "b"], {"area": "psu"}),
    "probit by cluster": (sdp.fit_probit, ["a ~ x", "b"], {"area": "psu", "correlation": "cluster"}),
}
each_model = pytest.mark.parametrize("model", MODELS)


def fitted(model, data=SAMPLE, questions=None, **changes):
    function, default, arguments = MODELS[model]
    arguments = {"population": CENSUS, "draws": 300, "chains": 2, "rng": 1} | arguments | changes
    return function(default if questions is None else questions, data, **arguments)


@each_model
def test_a_restored_fit_is_the_same(model):
    fit = fitted_of(fitted(model))
    state = fit.state()
    restored = type(fit).from_state(
        dataclasses.replace(state, settings=json.loads(json.dumps(state.settings)))
    )
    np.testing.assert_array_equal(restored.predict().draws, fit.predict().draws)
    pd.testing.assert_frame_equal(sdp.Fit(restored).parameters(), sdp.Fit(fit).parameters())
    assert restored.describe() == fit.describe() and restored.notes == fit.notes
    assert "converged" in fit.notes[0] and fit.describe().facts["With partial answers"] == "2"
    assert set(sdp.Fit(fit).to_arviz()["posterior"].data_vars) == set(fit.posterior)


@settings(max_examples=8)
@given(st.sampled_from(list(MODELS)), st.permutations(range(16)), st.booleans())
def test_row_order_and_counts_change_nothing(model, order, counted):
    data = SAMPLE.iloc[order]
    changes = {} if model == "multinomial" else {"population": CENSUS[::-1]}
    if counted:
        data = data.value_counts(["psu", "ssu", "x", "a", "b"], dropna=False).reset_index()
        changes["count"] = "count"
    before = data.copy()
    np.testing.assert_array_equal(
        fitted(model, data, **changes).predict().draws, fitted(model).predict().draws
    )
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("model", ["three-stage", "probit"])
def test_threads_change_nothing(model, monkeypatch):
    results = []
    for threads in "13":
        monkeypatch.setenv("PYSURVDP_THREADS", threads)
        results.append(fitted(model).predict().draws)
    np.testing.assert_array_equal(*results)


@pytest.mark.parametrize("model", list(MODELS)[1:])
def test_a_fully_observed_cluster_is_known(model):
    fit = fitted(model)
    table = fit.predict({"b": "no", "a": "YES"}).summary()
    assert table.iloc[0, :6].tolist() == ["p", "a=yes, b=no", 12, 12, 0.5, 0.0]
    assert table["n"].tolist() == [12, 4, 0] and (table["sd"][1:] > 0).all()
    assert fit.predict(by="region").summary()["estimate"][:4].tolist() == [0, 0.25, 0.5, 0.25]
    with pytest.raises(sdp.SurveyError, match="Cannot group by 'id'"):
        fit.predict(by="id")


def test_complete_cases_leave_out_the_partial_answers():
    for complete_cases, n in ((False, 16), (True, 14)):
        fit = fitted("two-stage", complete_cases=complete_cases)
        assert (fit.predict(by=[]).summary()["n"] == n).all()
        assert fit.questions == ("a", "b")


def test_declared_categories_stay_and_events_may_list_answers():
    fit = fitted("two-stage", questions="a", categories={"a": ["yes", "maybe", "no"]})
    cells = fit.predict(by=[], quantity="superpopulation")
    assert cells.summary()["statistic"].tolist() == ["a=yes", "a=maybe", "a=no"]
    either = fit.predict({"a": ["no", "maybe"]}, by=[], quantity="superpopulation")
    np.testing.assert_allclose(either.draws[:, 0], 1 - cells.draws[:, 0])
    assert np.isnan(fit.parameters().loc["kappa", "mean"])
    kappa = fit.posterior["kappa"]
    np.testing.assert_allclose(fit.posterior["design_effect"], (kappa + (12**2 + 4**2) / 16) / (kappa + 1))


def test_two_stage_expectations():
    fit = fitted("two-stage", questions="a")
    p, kappa = fit.posterior["p"][:, :, 1].ravel(), fit.posterior["kappa"].ravel()
    expected = [(9 + kappa * p) / (12 + kappa), (3 + kappa * p) / (4 + kappa), p]
    np.testing.assert_allclose(fit.predict({"a": "yes"}, quantity="expected").draws.T, expected)


def test_huge_counts_and_populations():
    data = pd.DataFrame(
        {"a": ["no", "yes", "yes"], "b": ["no", "yes", None], "count": [10**9, 10**9, 2 * 10**9]}
    )
    table = fitted("multinomial", data, count="count", population=10**13).predict({"b": "yes"}).summary()
    assert table["estimate"][0] == pytest.approx(0.75, abs=1e-4)


def test_unanimous_clusters():
    data = SAMPLE.assign(
        a=np.where(SAMPLE.psu == "p", "yes", "no"), b=np.where(SAMPLE.psu == "p", "yes", None)
    )
    categories = {"b": ["no", "yes"]}
    with pytest.raises(sdp.SurveyError, match=r"No cluster of 'psu' has two different answers.*improper"):
        fitted("two-stage", data, categories=categories)
    for model in ("two-stage", "three-stage"):
        with pytest.warns(sdp.DataWarning, match="depend heavily on the prior"):
            fit = fitted(model, data, categories=categories, prior=sdp.CategoricalPrior(kappa=(0.1, 0.01)))
        np.testing.assert_allclose(fit.predict(by=[]).draws.sum(axis=1), 1)


@pytest.mark.parametrize(
    ("model", "changes", "message"),
    [
        ("two-stage", {"data": SAMPLE.assign(k=-1), "count": "k"}, "'k' is negative in rows 0"),
        ("two-stage", {"data": SAMPLE.assign(k=0.5), "count": "k"}, "fractional"),
        ("two-stage", {"data": SAMPLE.assign(k=2), "count": "k"}, "larger than the population in p"),
        ("two-stage", {"data": SAMPLE.assign(b=None)}, "Nobody in the sample answered 'b'"),
        ("two-stage", {"data": SAMPLE.assign(a="yes")}, "Every answer to 'a' is 'yes'"),
        ("two-stage", {"data": SAMPLE.assign(psu="z")}, "population lacks"),
        ("two-stage", {"categories": {"a": ["yes", "maybe"]}}, "outside its declared categories.*'no'"),
        ("two-stage", {"categories": {"z": ["yes"]}}, "categories must map"),
        (
            "two-stage",
            {"categories": {q: [*range(9999), "yes", "no"] for q in "ab"}},
            "100,020,001 cells.*4,096",
        ),
        ("two-stage", {"questions": ["a", "psu"]}, "'psu' is used twice"),
        ("two-stage", {"questions": []}, "at least one question"),
        ("two-stage", {"area": ["region", "psu", "ssu"]}, "at most two"),
        ("two-stage", {"prior": sdp.CategoricalPrior(p=[1, 2])}, "2 values.*4 cells"),
        ("two-stage", {"prior": sdp.ProbitPrior()}, "must be a CategoricalPrior"),
        ("probit", {"data": SAMPLE.assign(a=["yes", "no", "dk", "no"] * 4)}, "needs two answers to 'a'"),
        ("probit", {"data": SAMPLE.assign(x=SAMPLE.x + 1)}, "population lacks"),
        ("probit", {"questions": ["a ~ b", "b"]}, "'b' is used twice"),
        ("probit", {"area": ["psu", "ssu"]}, "one area column"),
        ("probit", {"prior": sdp.ProbitPrior(omega_df=2)}, "above 2"),
        ("probit", {"correlation": "none"}, "Unknown correlation"),
    ],
)
def test_bad_input_is_named(model, changes, message):
    with pytest.raises(sdp.SurveyError, match=message):
        fitted(model, **changes)


@pytest.mark.parametrize("model", ["two-stage", "probit"])
def test_an_area_cannot_have_the_name_of_a_summary_column(model):
    data, population = (table.rename(columns={"psu": "sd"}) for table in (SAMPLE, CENSUS))
    with pytest.raises(sdp.SurveyError, match="its own column 'sd'"):
        fitted(model, data, population=population, area="sd")


@pytest.mark.parametrize("model", ["two-stage", "probit by cluster"])
def test_bad_requests_are_named(model):
    fit = fitted(model)
    cases = [
        ({"event": {"z": "yes"}}, "unknown question 'z'"),
        ({"event": {"a": "maybe"}}, "unknown answer 'maybe' to 'a'"),
        ({"event": {"a": []}}, "no answer to 'a'"),
        ({"event": "mean"}, "maps questions to answers"),
        ({"by": "county"}, "no column 'county'"),
        ({"quantity": "phi"}, "Unknown quantity"),
    ]
    for arguments, message in cases + [({"quantity": "expected"}, "one question at a time")] * (
        "probit" in model
    ):
        with pytest.raises(sdp.SurveyError, match=message):
            fit.predict(**arguments)


@pytest.mark.parametrize(
    ("prior", "arguments"),
    [
        (sdp.CategoricalPrior, {"p": 0}),
        (sdp.CategoricalPrior, {"p": "flat"}),
        (sdp.CategoricalPrior, {"kappa": 1}),
        (sdp.CategoricalPrior, {"eta_mean": (3, np.nan)}),
        (sdp.ProbitPrior, {"b_sd": np.inf}),
    ],
)
def test_bad_priors_are_named(prior, arguments):
    with pytest.raises(sdp.SurveyError, match=f"prior's {next(iter(arguments))} must"):
        prior(**arguments)


@pytest.mark.long
def test_intervals_cover_the_california_counties():
    schools, event = sdp.datasets.load("api_population"), {"sch_wide": "yes", "comp_imp": "yes"}
    truth = (schools[list(event)] == "yes").all(axis=1).groupby(schools["county"]).mean().to_numpy()
    rng, covered = np.random.default_rng(2000), {"two-stage": [], "probit": []}
    for _ in range(20):
        arguments = {"area": "county", "population": schools, "draws": 1000, "chains": 1, "rng": rng}
        sample, formulas = schools.sample(600, random_state=rng), [f"{q} ~ stype" for q in event]
        for fit in (
            sdp.fit_categorical(list(event), sample, **arguments),
            sdp.fit_probit(formulas, sample, **arguments),
        ):
            table = fit.predict(event).summary()
            covered[fit.model].extend((table["lower"] <= truth + 1e-12) & (truth - 1e-12 <= table["upper"]))
    print({model: np.mean(hits) for model, hits in covered.items()})
    assert all(0.92 < np.mean(hits) < 0.99 for hits in covered.values())
