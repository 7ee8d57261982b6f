import warnings

import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.errors import recording
from tests.r_support import require_rpy2
from tests.results.small_fits import TOWNS, fit_towns, sample, sizes, small_fit

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")
DIRECT = ["direct_estimate", "direct_sd", "direct_lower", "direct_upper", "deff"]


def assert_direct(table, expected):
    found = table.loc[table["direct_n"] > 0, DIRECT]
    np.testing.assert_allclose(found, expected[["estimate", "sd", "lower", "upper", "deff"]], rtol=1e-9)


def test_areas_are_strata_and_unsampled_ones_stay():
    fit = small_fit("bootstrap")
    table = sdp.compare_direct(fit, ["mean", "total"], level=0.9)
    pd.testing.assert_frame_equal(table.loc[:, :"upper"], fit.predict(["mean", "total"]).summary(0.9))
    y = sample().groupby("town")["y"].agg(["mean", "var", "size"]).reindex(TOWNS)
    variance = (1 - y["size"] / 60) * y["var"] / y["size"]
    for rows, scale in ((table.iloc[::2], 1), (table.iloc[1::2], 60)):
        np.testing.assert_allclose(rows["direct_estimate"], scale * y["mean"])
        np.testing.assert_allclose(rows["direct_upper"], scale * (y["mean"] + 1.6448536 * np.sqrt(variance)))
        np.testing.assert_allclose(rows["gain"], scale**2 * variance.to_numpy() / rows["sd"] ** 2)
    assert table.loc[8, ["town", "direct_n"]].tolist() == ["Esk", 0]


def test_indicators_intervals_and_replicates_pass_through():
    fit, options = (
        small_fit("bootstrap"),
        {"statistics": ["median", "gini", "sd", "below:50"], "interval": "wilson"},
    )
    with warnings.catch_warnings(action="ignore", category=sdp.DataWarning):
        expected = sdp.direct("y", sample(), by="town", strata="town", fpc=60, **options)
        assert_direct(sdp.compare_direct(fit, **options), expected)
        data = sample().assign(
            w=6.0, **{f"w{k}": 9.0 * (np.arange(len(sample())) % 3 != k) for k in range(3)}
        )
        options |= {"data": data, "weights": "w", "replicate_weights": "w0-w2", "replicate_method": "jk1"}
        assert_direct(sdp.compare_direct(fit, **options), sdp.direct("y", by="town", **options))


def test_a_group_with_an_unsampled_stratum_is_reported():
    with pytest.warns(sdp.DataWarning, match="strata without a sample hold 60 units"):
        table = sdp.compare_direct(small_fit("bootstrap"), by="region")
    assert_direct(table, sdp.direct("y", sample(), by="region", strata="town", fpc=60))


def test_a_group_is_not_exact_when_only_its_sampled_areas_are_enumerated():
    data = pd.DataFrame({"town": list("aaaccc"), "y": [1, 2, 4, 3, 5, 9]})
    population = pd.DataFrame({"town": list("abc"), "region": list("nns"), "N": [3, 50, 3]})
    fit = fit_towns(data=data, population=population, model="bootstrap")
    with pytest.warns(sdp.DataWarning) as caught:
        table = sdp.compare_direct(fit, by="region")
    assert any("for some statistic of 'n':" in str(warning.message) for warning in caught)
    np.testing.assert_allclose(table[DIRECT[:4]], [[7 / 3, *[np.nan] * 3], [17 / 3, 0, 17 / 3, 17 / 3]])
    assert table["gain"].isna().all()


def test_one_unit_has_no_gain_and_a_whole_area_no_error():
    data = pd.DataFrame({"town": list("abbccc"), "y": [1, 2, 4, 3, 5, 9]})
    fit = fit_towns(data=data, population={"a": 9, "b": 2, "c": 9, "d": 0}, model="bootstrap")
    with pytest.warns(sdp.DataWarning) as caught:
        table = sdp.compare_direct(fit, "total")
    assert any("for some statistic of 'a':" in str(warning.message) for warning in caught)
    np.testing.assert_allclose(table["direct_estimate"], [9, 6, 51, np.nan])
    assert table["direct_sd"][1] == 0 and list(table["gain"].notna()) == [False, False, True, False]


@pytest.mark.parametrize("scale", [1, 1e-3])
def test_the_fits_weights_are_used(scale):
    data = sample().assign(w=lambda table: table["w"] * 360 / table["w"].sum())
    fit = fit_towns(data=data.assign(w=data["w"] * scale), weights="w", model="bootstrap")
    expected = sdp.direct("y", data, by="town", strata="town", fpc=60, weights="w", statistics="below:22")
    assert_direct(sdp.compare_direct(fit, "below:22"), expected)


def test_weights_that_served_as_a_covariate():
    table = sdp.compare_direct(fit_towns(weights="w", weighting="covariate", model="normal"))
    expected = sdp.direct("y", sample(), by="town", strata="town", fpc=60, weights="w")
    np.testing.assert_allclose(table[DIRECT[:2]].dropna(), expected[["estimate", "sd"]])


def test_sub_areas_as_clusters_or_as_domains():
    fit, data = small_fit("three_levels"), sample()
    with pytest.warns(sdp.DataWarning, match="Confirm this with clusters='ward'"):
        table = sdp.compare_direct(fit)
    assert_direct(table, sdp.direct("y", data, by="town", strata="town", clusters="ward", fpc=[3, 20]))
    pd.testing.assert_frame_equal(sdp.compare_direct(fit, clusters="ward"), table)
    assert_direct(
        sdp.compare_direct(fit, strata="town"), sdp.direct("y", data, by="town", strata="town", fpc=60)
    )
    wards = ["town", "ward"]
    assert_direct(sdp.compare_direct(fit, by=wards), sdp.direct("y", data, by=wards, strata=wards, fpc=20))
    assert_direct(
        sdp.compare_direct(fit, by=[], clusters=wards), sdp.direct("y", data, clusters=wards, fpc=[6, 3, 20])
    )


def test_another_design_from_the_samples_table():
    schools, design = sdp.datasets.load("apistrat"), {"strata": "stype", "fpc": "fpc", "lonely_psu": "fail"}
    counties = sdp.datasets.load("api_counties")
    fit = fit_towns(
        "api00", data=schools, area="county", population=counties, weights="pw", model="bootstrap"
    )
    with pytest.warns(sdp.DataWarning, match="cannot be estimated"):
        table = sdp.compare_direct(fit, ["mean", "total"], data=schools[::-1], **design)
        expected = sdp.direct(
            "api00", schools, by="county", weights="pw", statistics=["mean", "total"], **design
        )
    assert len(table) == 2 * 57
    assert_direct(table, expected)


def test_percentiles_come_from_r():
    require_rpy2()
    table = sdp.compare_direct(small_fit("one_level"), "q75", engine="r")
    assert table["direct_estimate"].item() == np.quantile(sample()["y"], 0.75, method="inverted_cdf")


def test_the_posterior_design_effect_beside_cochrans():
    fit, data = small_fit("categorical"), sample()
    data["both"] = (data["votes"] == "yes").mul(data["owns"].map({"yes": 1.0, "no": 0.0}))
    with pytest.warns(sdp.DataWarning, match="is empty"):
        expected = sdp.direct("both", data, clusters=["town", "ward"], fpc=[6, 3, 20])
    table = sdp.compare_direct(fit)
    assert_direct(table[table["statistic"] == "votes=yes, owns=yes"], expected)
    assert (table["posterior_deff"] == fit.posterior["design_effect"].mean()).all()
    assert (table["direct_n"] == data["owns"].count()).all()


def test_an_event_counts_all_who_answered_its_questions():
    table = sdp.compare_direct(small_fit("probit"), event={"votes": "yes"})
    expected = sdp.direct("votes", sample(), clusters="town", fpc=[6, 60])
    assert_direct(table, expected.iloc[1:])
    assert table["direct_n"].item() == len(sample()) and "posterior_deff" not in table


def test_counts_in_a_simple_sample():
    data = pd.DataFrame({"q": ["no", "yes"], "people": [30, 70]})
    table = sdp.compare_direct(sdp.fit_categorical("q", data, count="people", population=400, rng=1))
    np.testing.assert_allclose(table["direct_sd"], np.sqrt(0.75 * 0.21 / 99))
    np.testing.assert_allclose(table[["deff", "posterior_deff"]], 1)


def test_events_whose_names_are_alike():
    """The answer "a|b" has the name of the event "a or b"."""
    data = pd.DataFrame({"q": ["a", "b", "a|b"], "people": [10, 20, 70]})
    fit = sdp.fit_categorical("q", data, count="people", population=400, rng=1)
    tables = [sdp.compare_direct(fit, event={"q": answers}) for answers in (["a", "b"], "a|b")]
    assert [table["statistic"][0] for table in tables] == ["q=a|b"] * 2
    assert [table["direct_estimate"][0] for table in tables] == pytest.approx([0.3, 0.7])


@pytest.mark.parametrize(
    ("kind", "settings", "message"),
    [
        ("bootstrap", {"statistics": max}, "no direct estimator"),
        ("bootstrap", {"interval": "beta"}, "is for proportions"),
        ("bootstrap", {"replicate_weights": "w1-w9"}, "Pass that table"),
        ("bootstrap", {"strata": "region"}, "Pass the sample as data"),
        ("bootstrap", {"weights": "w"}, "Pass that table as data"),
        ("bootstrap", {"event": {"votes": "yes"}}, "needs a fit of categorical answers"),
        ("categorical", {"statistics": "total"}, "Give an event"),
        (None, {}, "takes a fitted model, not DataFrame"),
    ],
)
def test_refusals(kind, settings, message):
    with pytest.raises(sdp.SurveyError, match=message):
        sdp.compare_direct(small_fit(kind) if kind else sizes("town"), **settings)


def test_na_in_a_file_is_not_a_category(tmp_path):
    (tmp_path / "s.csv").write_text("id,answer\n1,01\n2,NA\n3,02\n4,01\n")
    with pytest.warns(sdp.DataWarning, match="'answer' is empty in line 3"):
        table = sdp.direct("answer", tmp_path / "s.csv", categorical=True)
    assert list(table["statistic"]) == ["answer=01", "answer=02"] and list(table["n"]) == [3, 3]


def test_a_unit_without_a_twin_in_the_census_stays_in_its_own_group():
    rng = np.random.default_rng(1)
    census = pd.DataFrame(
        {"area": rng.integers(4, size=800), "sex": rng.choice(["f", "m"], 800), "x": rng.normal(size=800)}
    )
    sample = census[:80].assign(x=rng.normal(size=80), y=rng.normal(size=80))
    with recording(silent=True):
        fit = sdp.fit(
            "y ~ x",
            sample.assign(w=10),
            area="area",
            population=census,
            weights="w",
            model="normal",
            draws=20,
        )
        found = sdp.compare_direct(fit, by="sex")
    np.testing.assert_allclose(
        found[["n", "direct_estimate"]], sample.groupby("sex")["y"].agg(["size", "mean"])
    )
