"""`fit_areas` as users meet it: its input, its estimates, and everything that takes a fit."""

import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st

import pysurvdp as sdp
from pysurvdp.cli import main
from pysurvdp.inputs.direct_estimates import read_direct_estimates
from pysurvdp.models.latent.areas import sampler
from pysurvdp.models.latent.areas.sampling_errors import observations

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")

TOWNS = list("abcdef")
CHAIN = {"a": "b", "b": "c", "c": "d", "e": "f"}


@pytest.fixture(autouse=True)
def short_pilot(monkeypatch):
    monkeypatch.setattr(sampler, "_PILOT_STAGES", (15, 15))


def towns(**changes):
    table = {
        "town": TOWNS,
        "region": ["north"] * 3 + ["south"] * 3,
        "y": [0.2, 0.35, 0.3, np.nan, 0.5, 0.45],
        "se": [0.02, 0.05, 0.04, np.nan, 0.03, 0.06],
        "k": [400, 90, 130, 0, 280, 70],
        "people": [4000, 1000, 2000, 500, 3000, 800],
    }
    return pd.DataFrame(table | changes)


def panel():
    """Each town gains 0.02 a year. 2021 has no data, and f has no row in 2018."""
    years = [towns(year=year, y=towns()["y"] + 0.02 * (year - 2018)) for year in (2023, 2018, 2019)]
    table = pd.concat([*years, towns(year=2021, y=np.nan)], ignore_index=True).assign(se=0.005)
    return table[(table["town"] != "f") | (table["year"] != 2018)]


def fit(table=None, formula="y", **options):
    options = {"area": "town", "sd": "se", "draws": 200, "chains": 1, "rng": 1} | options
    return sdp.fit_areas(formula, towns() if table is None else table, **options)


@functools.cache
def panel_fit():
    return fit(panel(), time="year", neighbours=CHAIN, size="people", transform="logit")


def test_the_table_of_direct_goes_in_as_it_is():
    schools = sdp.datasets.load("api_sample")
    with warnings.catch_warnings(action="ignore"):
        table = sdp.direct("api00", schools, by="county", statistics="below:600", df="domain")
    assert table["df"].equals(table["n"] - 1)
    with pytest.warns(sdp.DataWarning, match="zero or missing for .* 'Amador'"):
        found = fit(table, "estimate", area="county", sd="sd", df="df", transform="arcsine")
    summary = found.predict().summary()
    pd.testing.assert_frame_equal(summary.iloc[:, :3], table.iloc[:, :3])
    assert (summary["sd"][table["estimate"] == 0] > 0.03).all()


@pytest.mark.parametrize("transform", [None, "log", "logit", "arcsine"])
def test_precise_estimates_come_back_on_their_own_scale(transform):
    table = towns(se=towns()["se"] / 20)
    summary = fit(table, transform=transform, draws=600).predict().summary()
    seen = table["y"].notna()
    assert ((summary["estimate"] - table["y"]) / table["se"])[seen].abs().max() < 0.2
    np.testing.assert_allclose(summary["sd"][seen], table["se"][seen], rtol=0.12)
    assert summary["sd"][3] > 0.1 and summary["n"].isna().equals(seen)


@pytest.mark.parametrize("transform", ["logit", "arcsine"])
@pytest.mark.parametrize("rates", [[0, 0.1, 1, np.nan, 0, 0.5], [0, 0, 0, np.nan, 0, 0]], ids=["some", "all"])
def test_rates_of_0_and_1_stay_in_bounds_and_uncertain(transform, rates):
    rates, n = np.array(rates), np.array([4, 10, 3, 0, 6, 8])
    table = towns(y=rates, se=np.sqrt(rates * (1 - rates) / n.clip(1)), k=n)
    with pytest.warns(sdp.DataWarning, match="zero or missing"):
        estimates = fit(table, transform=transform, n="k").predict()
    assert estimates.draws.min() >= 0 and estimates.draws.max() <= 1
    assert (estimates.summary()["upper"] - estimates.summary()["lower"]).min() > 0.03


@pytest.mark.parametrize("unusable", [0, np.nan, 1e-18])
def test_an_unusable_standard_error_is_smoothed_by_sample_size(unusable):
    table = towns(se=[0.05, 0.1, unusable, np.nan, 0.025, 0.2], n=[16, 4, 25, 0, 64, 1])
    with pytest.warns(sdp.DataWarning, match="1 of the estimates: 'c'"):
        data = read_direct_estimates("y", table, area="town", sd="se")
    assert observations(data).unit_variances[2] == pytest.approx(0.04**2)


@given(st.floats(-1e6, 1e6), st.sampled_from([1e-3, 1.0, 1e9]), st.permutations(range(6)))
@settings(max_examples=5)
def test_units_and_the_order_of_rows_change_nothing(shift, scale, order):
    moved = towns(y=(towns()["y"] + shift) * scale, se=towns()["se"] * scale).iloc[list(order)]
    draws = [fit(table, draws=20, missing=[]).posterior["mu"] for table in (towns(), moved)]
    np.testing.assert_allclose(draws[1] / scale - shift, draws[0], atol=1e-6)


def test_coefficients_are_in_the_covariates_units():
    x = np.array([1e9, 1e9 + 10, 1e9 + 30, 1e9 + 40, 1e9 + 50, 1e9 + 90])
    found = fit(towns(x=x, y=5 + 2 * (x - 1e9), se=0.01), "y ~ x", missing=[]).parameters("beta")["q50"]
    assert found.to_dict() == pytest.approx({"beta[Intercept]": 5 - 2e9, "beta[x]": 2}, rel=1e-3)


def test_a_group_term_carries_an_area_without_data_towards_its_group():
    rng, region = np.random.default_rng(0), np.arange(40) % 5
    y = np.append(np.nan, rng.normal(10 * region[1:], 1))
    table = pd.DataFrame({"town": range(40), "region": region, "y": y, "se": 0.7})
    found = fit(table, "y ~ (1 | region) + (1 | town)")
    assert list(found.posterior) == ["beta", "sigma", "sigma_of_region", "mu"]
    first = found.predict().summary().iloc[0]
    assert first["lower"] < 0 < first["upper"] and first["sd"] < 1.5


def test_groups_are_weighted_by_size_and_totals_are_added():
    means, sizes = fit(size="people", n="k"), towns()["people"].to_numpy()
    totals = (means.predict().draws * sizes).reshape(-1, 2, 3).sum(axis=2)
    regions = means.predict(["mean", "total"], by="region")
    np.testing.assert_allclose(regions.draws[:, 1::2], totals)
    np.testing.assert_allclose(regions.draws[:, ::2], totals / [7000, 4300])
    assert regions.summary()[["n", "N"]].to_numpy()[::2].tolist() == [[620, 7000], [350, 4300]]
    assert means.predict("region").by == ("region",) and means.predict([]).by == ()
    np.testing.assert_allclose(means.predict().benchmark(mean=0.4).draws @ sizes, 0.4 * sizes.sum())
    counts = fit(towns(statistic="total"))
    np.testing.assert_allclose(counts.predict(by=[]).draws[:, 0], counts.predict().draws.sum(axis=1))


def test_what_cannot_be_predicted_is_refused():
    with pytest.raises(sdp.SurveyError, match="need each area's population size"):
        fit(draws=8).predict(by="region")
    medians = fit(towns(statistic="median"), size="people", draws=8)
    for arguments, message in [
        ({"by": "region"}, "'median' of a group does not follow"),
        ({"by": "state"}, "no column 'state'"),
        ({"statistics": "gini"}, "cannot give 'gini'. This one gives 'median'"),
    ]:
        with pytest.raises(sdp.SurveyError, match=message):
            medians.predict(**arguments)


def test_differences_give_each_areas_change():
    estimates = panel_fit().predict()
    assert estimates.by == ("town", "year") and panel_fit().predict(by=[]).by == ("year",)
    changes = estimates.differences(2019)
    assert changes.equals(estimates.differences({"year": "2019"})) and 2019 not in set(changes["year"])
    own = changes[changes["town"] == "b"].set_index("year")
    assert own["estimate"][2023] == pytest.approx((estimates.draws[:, 7] - estimates.draws[:, 5]).mean())
    assert own["estimate"][2023] == pytest.approx(0.08, abs=0.01)
    assert own["probability"][[2018, 2023]].round(1).tolist() == [0, 1]
    assert own["lower"][2021] < 0.04 < own["upper"][2021]
    assert len(estimates.differences(("a", 2018))) == len(estimates.summary()) - 1
    with pytest.warns(sdp.DataWarning, match="no estimate at 2018 for 'f'"):
        assert estimates.differences(2018).dropna(subset="estimate")["town"].nunique() == 5
    for reference in (1999, {"year": 1999}, {"month": 1}):
        with pytest.raises(sdp.SurveyError, match=r"no group|must name"):
            estimates.differences(reference)


def test_periods_come_in_order_of_time():
    table = (
        panel()
        .assign(year=lambda t: t["year"].map({2018: "Nov 2018", 2019: "Dec 2018"}))
        .dropna(subset="year")
    )
    found = fit(table, time="year", size="people", draws=8)
    assert found.predict(by=[]).summary()["year"].tolist() == ["Nov 2018", "Dec 2018"]


def test_a_saved_fit_prints_and_predicts_the_same(tmp_path):
    panel_fit().save(tmp_path / "fit.sdp")
    loaded = sdp.load(tmp_path / "fit.sdp")
    assert repr(loaded) == repr(panel_fit()) and "4, from 2018 to 2023" in repr(loaded)
    assert loaded.predict(by="region").summary().equals(panel_fit().predict(by="region").summary())
    assert (loaded.time, loaded.areas.shape) == ("year", (23, 4))


def test_a_large_fit_is_kept_once_and_in_single_precision(monkeypatch):
    expected = fit().predict().summary()
    monkeypatch.setattr(sampler, "_MOST_DOUBLES", 100)
    large = fit()
    assert large.posterior["mu"].dtype == np.float32
    assert np.shares_memory(large.predict().draws, large.posterior["mu"])
    pd.testing.assert_frame_equal(large.predict().summary(), expected, rtol=1e-5)
    assert fit(towns(y=towns()["y"] + 1e6), draws=20).posterior["mu"].dtype == np.float64


def test_the_report_and_plots_set_the_model_beside_the_given_estimates(tmp_path):
    table = sdp.compare_direct(fit(size="people"))
    np.testing.assert_allclose(table[["direct_estimate", "direct_sd"]], towns()[["y", "se"]])
    north = sdp.compare_direct(fit(size="people"), by="region").iloc[0]
    assert (north["direct_estimate"], north["direct_sd"]) == pytest.approx((0.25, 15300**0.5 / 7000))
    estimates = panel_fit().predict()
    assert len(sdp.plots.direct(estimates).collections[0].get_offsets()) == 14
    estimates.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text()
    assert "Comparison with direct estimates" in page and "share one trend over time" in page
    for refused in (sdp.cpo, sdp.plots.sample, sdp.plots.predictive):
        with pytest.raises(sdp.SurveyError):
            refused(panel_fit())


def test_compare_prefers_the_covariate_that_matters():
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"town": range(30), "x": rng.normal(size=30), "se": 0.3})
    table["y"] = rng.normal(2 * table["x"], 0.4)
    fits = [fit(table, formula, draws=8) for formula in ("y", "y ~ x")]
    found = sdp.compare(fits, folds=3, draws=100, n_jobs=1)
    assert found.index.tolist() == ["normal", "normal (~ x)"]
    assert found["crps"].iloc[1] == pytest.approx(0.4 / np.sqrt(np.pi), rel=0.35)
    assert found["crps_difference"].iloc[0] > 3 * found["crps_difference_se"].iloc[0]
    with pytest.raises(sdp.SurveyError, match="different direct estimates"):
        sdp.compare([fits[0], fit(draws=8)])


@pytest.mark.filterwarnings("ignore::pysurvdp.DataWarning")
def test_a_study_runs_direct_and_then_the_model():
    schools = sdp.datasets.load("api_population")
    options = {"area": "county", "n": [0, 5, 20], "statistics": ["mean", "total"], "replicates": 1, "rng": 1}
    models = {"plain": "areas", "with": {"model": "areas", "formula": "api00 ~ api99"}}
    found = sdp.study("api00", schools, models=models, by=[["county"], []], draws=100, chains=1, **options)
    rows = found.rows[found.rows["statistic"] == "mean"]
    errors = (rows["estimate"] - rows["truth"]).abs().groupby(rows["model"], observed=True).mean()
    assert errors["with"] < 0.6 * errors["plain"] and found.rows["covered"].mean() > 0.85


def test_a_study_takes_a_yes_no_response_as_its_indicator():
    people = pd.DataFrame({"town": np.arange(600) % 6, "y": np.random.default_rng(1).integers(2, size=600)})
    options = {"area": "town", "models": ["areas"], "replicates": 1, "draws": 50, "chains": 1, "rng": 1}
    options["design"] = lambda population, _: population[:120]
    expected = sdp.study("y", people, statistics=["mean", "total"], **options).rows
    words = people.assign(y=np.where(people["y"], "yes", "no"))
    found = sdp.study("y", words, statistics=["share:yes", "count:yes"], **options).rows
    np.testing.assert_allclose(found[["truth", "estimate", "sd"]], expected[["truth", "estimate", "sd"]])
    assert set(sdp.study("y", people.astype({"y": bool}), **options).rows["statistic"]) == {
        "share:False",
        "share:True",
    }


def test_neighbours_outside_the_table_are_left_out_on_request(tmp_path):
    towns().to_csv(table := tmp_path / "towns.csv", index=False)
    (pairs := tmp_path / "pairs.csv").write_text("town,other\na,b\nb,c\nc,d\nd,e\ne,f\nf,far\n")
    words = f"areas {table} --response y --area town --sd se --neighbours {pairs} --draws 40 --chains 1"
    assert "--partial" in CliRunner().invoke(main, words.split()).output
    assert CliRunner().invoke(main, [*words.split(), "--partial"]).exit_code == 0


def test_the_command_gives_pythons_table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    panel().to_csv("panel.csv", index=False)
    pd.Series(CHAIN).rename_axis("town").to_frame("other").to_csv("pairs.csv")
    words = (
        "areas panel.csv --response y --area town --sd se --time year --neighbours pairs.csv --size people"
    )
    words += " --transform logit --draws 200 --chains 1 --seed 1 --differences 2019 --save fit.sdp --out"
    for command in (f"{words} fitted.csv", "predict fit.sdp --differences 2019 --out saved.csv"):
        result = CliRunner().invoke(main, command.split())
        assert result.exit_code == 0, result.output
        expected = panel_fit().predict().differences(2019)["estimate"]
        np.testing.assert_allclose(pd.read_csv(command.split()[-1])["estimate"], expected, atol=1e-9)
    assert CliRunner().invoke(main, f"{words} pairs.csv".split()).exit_code == 2


BAD = {
    "repeated rows for 'town' 'a' .rows 0, 1.": (towns(town=list("aacdef")), {}),
    "repeated rows.*name the column of periods": (panel(), {}),
    "statistics 'mean', 'total'": (pd.concat([towns(statistic="mean"), towns(statistic="total")]), {}),
    "negative standard errors .-0.1. in row 1": (towns(se=[1, -0.1, 1, 1, 1, 1]), {}),
    "outside 0 to 1 .20.0": (towns(y=100 * towns()["y"]), {"transform": "arcsine"}),
    "'se' is above 1": (towns(se=100 * towns()["se"]), {"transform": "logit"}),
    "is 0 or negative": (towns(y=[0, 1, 2, 3, 4, 5]), {"transform": "log"}),
    "no positive standard error": (towns(se=0), {}),
    "estimates for 2 of the areas": (towns()[:2], {}),
    "match no area in 'town': 'z'": (towns(), {"neighbours": {"a": "z"}}),
    "'k' is empty in row 0": (towns(k=[None, 2, 2, 2, 2, 2]), {"n": "k"}),
    "'k' is below 0": (towns(k=-1), {"df": "k"}),
    "df must be a column's name or a finite number": (towns(), {"df": 0}),
    "'people' is negative": (towns(people=-1), {"size": "people"}),
    "no column 'error'": (towns(), {"sd": "error"}),
    "sd must be a column's name": (towns(), {"sd": [1, 2]}),
    "'town' can be only one of": (towns(), {"time": "town"}),
    "Unknown model 'dpdp'": (towns(), {"model": "dpdp"}),
    "Unknown transform 'sqrt'": (towns(), {"transform": "sqrt"}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named(message):
    table, options = BAD[message]
    with pytest.raises(sdp.SurveyError, match=message):
        fit(table, **options)
