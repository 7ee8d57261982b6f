"""The check passes true models and fails false ones, on simulated samples."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import pysurvdp as sdp
from pysurvdp.assessment.check import reference as check_reference
from pysurvdp.assessment.check import trials as check_trials
from pysurvdp.assessment.check.halving import Halves, read_halves
from pysurvdp.cli import main
from pysurvdp.errors import recording
from pysurvdp.results.fits.fitted import fitted_of
from tests.output.pages import Page
from tests.results.small_fits import small_fit

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning", "error::pysurvdp.DataWarning")


def simulated(areas=30, clusters=4, size=8, icc=0.0, seed=1):
    rng, count = np.random.default_rng(seed), areas * clusters
    psu = np.repeat(np.arange(count), size)
    errors = np.sqrt(icc) * rng.normal(size=count)[psu] + np.sqrt(1 - icc) * rng.normal(size=len(psu))
    return pd.DataFrame(
        {"area": psu // clusters, "psu": psu, "y": rng.normal(0, 0.4, areas)[psu // clusters] + errors}
    )


def fit(data, formula="y", size=2000, **options):
    options = {"area": "area", "population": dict.fromkeys(data["area"], size), "model": "normal"} | options
    return sdp.fit(formula, data, draws=400, chains=1, rng=1, **options)


def check(*arguments, **options):
    return sdp.check(*arguments, **{"trials": 8, "n_jobs": 1} | options).set_index("statistic")


@pytest.mark.parametrize("size", [40, 10**9])
def test_a_true_model_has_its_level_however_much_was_sampled(size):
    """At the level 0.5, flattery by ties, discrete shares or the sampled units themselves would show."""
    statistics = ["mean", "total", "q95", "below:-1", "above:100%median", "sd"]
    table = check(fit(simulated(areas=150, size=2), size=size), statistics, level=0.5)
    assert table["coverage_se"].between(0.01, 0.05).all()
    assert (abs(table["coverage"] - 0.5) < 3 * table["coverage_se"]).all()
    assert (abs(table["unsampled_coverage"] - 0.5) < 3 * table["unsampled_coverage_se"]).all()
    # With 4 units in each half, the best predictor's squared error is 1/4 + 1/(4 + 1/0.16), and the direct one's 1/2.
    assert table.loc["mean", "relative_error"] == pytest.approx(0.834, abs=0.05)


def test_the_normal_model_fails_for_percentiles_of_skewed_data_and_the_default_passes():
    data, statistics = simulated().assign(y=lambda data: np.exp(data["y"])), ["q10", "q85"]
    assert list(check(fit(data), statistics)["verdict"]) == ["fails", "fails"]
    assert list(check(fit(data, model=None), statistics)["verdict"]) == ["passes", "passes"]


def test_a_false_models_coverage_is_that_of_its_real_intervals():
    """The areas' spreads differ, so the normal model's q95 is too high in some and too low in others."""
    rng, area = np.random.default_rng(1), np.repeat(np.arange(120), 20)
    means, sds = rng.normal(0, 0.4, 120), rng.lognormal(0, 0.4, 120)
    fitted = fit(pd.DataFrame({"area": area, "y": rng.normal(means[area], sds[area])}), size=10**7)
    table, truth = fitted.predict("q95").summary(), means + 1.645 * sds
    held = (table["lower"].le(truth) & table["upper"].ge(truth)).mean()
    found = check(fitted, "q95").loc["q95"]
    assert found["verdict"] == "fails"
    assert found["coverage"] == pytest.approx(held, abs=2.5 * np.sqrt(held * (1 - held) / 120))


def test_a_reference_that_refuses_leaves_the_halves_and_a_warning(monkeypatch):
    def refuse(*_):
        raise sdp.SurveyError("No.")

    monkeypatch.setattr(check_reference, "specify", refuse)
    with pytest.warns(sdp.DataWarning, match="halves of the sample alone.*No"):
        table = check(fit(simulated().assign(y=lambda data: np.exp(data["y"]))), "q10")
    assert table.loc["q10", "verdict"] == "fails"


def test_ignoring_clusters_fails_and_the_default_with_them_passes():
    data, statistics = simulated(areas=40, icc=0.4), ["mean", "q85"]
    ignoring = fit(data, model=None)
    table = check(ignoring, statistics, clusters="psu", data=data.sample(frac=1, random_state=1))
    assert list(table["verdict"]) == ["fails", "fails"]
    # The design effect is 1 + 7 × 0.4, so about 2Φ(1.96/√3.8) − 1 of the means are covered.
    assert table.loc["mean", "coverage"] == pytest.approx(0.69, abs=0.12)
    assert list(check(fit(data, model=None, clusters="psu"), statistics)["verdict"]) == ["passes", "passes"]


def test_rows_that_look_clustered_get_a_warning_unless_they_are_shuffled_sorted_or_explained():
    data = simulated(icc=0.4)

    def halves(data, doubt_rows=True):
        return read_halves(fitted_of(fit(data.reset_index(drop=True))).survey, doubt_rows=doubt_rows)

    with pytest.warns(sdp.DataWarning, match="Neighbouring rows"):
        halves(data)
    halves(data, doubt_rows=False)
    halves(data.sample(frac=1, random_state=1))
    halves(data.sort_values("y"))


def test_the_truth_is_the_weighted_samples():
    """High values are sampled five times as often, so the unweighted half is far from the population."""
    rng = np.random.default_rng(1)
    data = simulated(clusters=20)
    data = data.assign(w=np.where(data["y"] > 0, 1, 5))[lambda data: rng.random(len(data)) < 1 / data["w"]]
    assert check(fit(data, model=None, weights="w")).loc["mean", "coverage"] > 0.88


def test_a_large_sample_is_scored_on_a_part(monkeypatch):
    monkeypatch.setattr(check_trials, "_MOST_HELD_OUT", 200)
    monkeypatch.setattr(check_trials, "_HELD_OUT_OF_A_GROUP", 10)
    table = check(fit(simulated()), ["mean", "q85"], level=0.8)
    assert (abs(table["coverage"] - 0.8) < 3 * table["coverage_se"]).all()


@settings(max_examples=30, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(-1, 2), st.integers(0, 2)), min_size=2, max_size=30), st.integers(0, 99)
)
def test_halves_take_whole_clusters_evenly_from_each_area_and_stratum(homes, seed):
    area, layer = np.array(homes).T
    first, second = (
        Halves(np.repeat(np.arange(len(area)), 2), area, layer)
        .draw(np.random.default_rng(seed))
        .reshape(-1, 2)
        .T
    )
    assert (first == second).all()
    for groups in ([area], [area, layer], [area * 0]):
        assert pd.Series(2 * first - 1).groupby(groups).sum().abs().max() <= 1


def test_direct_estimates_pass_unless_their_effects_are_far_from_normal():
    rng = np.random.default_rng(1)
    sds = rng.uniform(0.5, 1.5, 300)

    def checked(effects):
        data = pd.DataFrame({"area": range(300), "y": rng.normal(effects, sds), "se": sds})
        return check(sdp.fit_areas("y", data, area="area", sd="se", draws=400, rng=1), level=0.5).loc["mean"]

    true, false = checked(rng.normal(size=300)), checked(rng.choice([-9, 9], 300))
    assert abs(true["coverage"] - 0.5) < 3 * true["coverage_se"] and true["relative_error"] < 0.9
    assert abs(true["unsampled_coverage"] - 0.5) < 3 * true["unsampled_coverage_se"]
    assert false["unsampled_coverage"] < 0.1


@pytest.mark.parametrize("kind", ["adaptive", "three_levels", "bootstrap", "one_level"])
def test_every_model_of_units_can_be_checked_and_one_seed_gives_one_answer(kind):
    with recording(silent=True):
        table = check(small_fit(kind), ["median", lambda values, counts: counts @ values], trials=4)
        assert table["coverage"].between(0.25, 1).all()
        assert table.equals(
            check(small_fit(kind), ["median", lambda values, counts: counts @ values], trials=4, n_jobs=2)
        )


def test_refusals():
    data = simulated(areas=5)
    fitted = fit(data)
    for given_, options, cause in [
        (small_fit("categorical"), {}, "fit or fit_areas"),
        (data, {}, "fitted model"),
        (fitted, {"trials": 1}, "trials"),
        (fitted, {"clusters": "psu"}, "Pass the sample"),
        (fitted, {"data": data}, "Name them too"),
        (fitted, {"clusters": "psu", "data": data.assign(y=data["y"][::-1].to_numpy())}, "not the sample"),
        (fitted, {"clusters": "psu", "data": data.iloc[1:]}, "not the sample"),
        (fit(data.iloc[[0, 1, 40, 41]]), {}, "too small"),
    ]:
        with pytest.raises(sdp.SurveyError, match=cause):
            check(given_, **options)


def test_the_command_line_and_the_report_give_the_verdict(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    simulated(icc=0.5).to_csv("sample.csv", index=False)
    fitted = sdp.fit(
        "y",
        "sample.csv",
        area="area",
        population=dict.fromkeys(range(30), 2000),
        model="normal",
        draws=400,
        rng=1,
    )
    fitted.save("fit.sdp")
    words = "check fit.sdp --clusters psu --data sample.csv --trials 4 --out check.csv"
    assert CliRunner().invoke(main, words.split(), catch_exceptions=False).exit_code == 0
    page = Page(fitted.predict(), tmp_path, check=pd.read_csv("check.csv"))
    assert "Do not rely on these intervals" in page.findings and "failed for 1" in page.findings
    with pytest.warns(sdp.DataWarning, match="Neighbouring rows"):
        page = Page(fitted.predict(), tmp_path, check=True)
    assert "Do not rely" not in page.text and "Neighbouring rows" in page.findings


def test_a_census_of_unsampled_areas_is_judged_by_leaving_areas_out():
    data = simulated(areas=120, size=2)
    with pytest.warns(sdp.DataWarning, match="none of the sample's"):
        true, skewed = (
            fit(data.assign(y=y), population={500: 900, 501: 700}, partial=True)
            for y in (data["y"], np.exp(1.5 * data["y"]))
        )
    found = check(true, ["mean", "total"], level=0.8)
    assert (abs(found["unsampled_coverage"] - 0.8) < 3 * found["unsampled_coverage_se"]).all()
    passed = (found["unsampled_coverage"] >= 0.75) & (found["unsampled_coverage_se"] <= 0.05)
    assert list(found["verdict"]) == list(np.where(passed, "passes", "unclear"))
    assert check(skewed, "q10")["verdict"].item() == "fails"
