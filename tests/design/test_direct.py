"""The native engine, without R."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pysurvdp as sdp
from tests.design.samples import CALIFORNIA, THREE_STAGES, three_stage_sample

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.DataWarning")

FIGURES = ["estimate", "sd", "lower", "upper", "deff", "deff_kish"]

# Estimate, SE and deff from svymean and svytotal of R's survey 4.1.1, on subsets by stype.
# The figures of survey elsewhere in this file come from the same version.
SURVEY = {
    ("apisrs", "api00", None, "mean"): (656.585, 9.24972203928, 1),
    ("apisrs", "enroll", "E", "total"): (1849900.04, 99738.6152807, 3.15093340018),
    ("apisrs", "awards", "M", "awards=yes"): (0.424242424242, 0.0848459539459, 0.974569818791),
    ("apistrat", "api00", None, "mean"): (662.287363159, 9.40894080278, 1.20445726854),
    ("apistrat", "enroll", "E", "total"): (1842584.34184, 72581.3345758, 1.00000000048),
    ("apistrat", "awards", "M", "awards=yes"): (0.48, 0.0695966026582, 0.999999998452),
    ("apiclus1", "api00", None, "mean"): (644.169398907, 23.5422406938, 9.34586945059),
    ("apiclus1", "enroll", "E", "total"): (2109717.12683, 631349.386275, 125.03907531),
    ("apiclus1", "awards", "M", "awards=yes"): (0.52, 0.116635529593, 1.34788507478),
    ("apiclus2", "api00", None, "mean"): (670.811808118, 30.0990273768, 6.25051375571),
    ("apiclus2", "enroll", "E", "total"): (1161343.98, 334451.848376, 30.3072894784),
    ("apiclus2", "awards", "M", "awards=yes"): (0.448, 0.170781987488, 2.65935485571),
}


def california(name, response="api00", **options):
    return sdp.direct(response, sdp.datasets.load(name), **CALIFORNIA[name], **options)


@pytest.fixture
def small():
    return pd.DataFrame(
        {"y": [1.0, 2, 6, 4, 4, 9, 3, 5], "area": list("aaabbcdd"), "N": [30, 30, 30, 20, 20, 10, 2, 2]}
    )


@pytest.mark.parametrize(("name", "response", "stype", "statistic"), SURVEY)
def test_figures_of_survey(name, response, stype, statistic):
    table = california(name, response, by=stype and "stype", statistics=["mean", "total"])
    row = table[(table.statistic == statistic) & (table.stype == stype if stype else True)]
    assert_allclose(row[["estimate", "sd", "deff"]], [SURVEY[name, response, stype, statistic]], rtol=1e-10)


def test_degrees_of_freedom_as_in_survey():
    for df in ("design", 39):
        whole = california("apiclus2", df=df, level=0.9)
        assert_allclose(whole[["lower", "upper"]], [[620.0987057031, 721.524910533]], rtol=1e-10)
    high = california("apiclus2", by="stype", df="domain").query("stype == 'H'")
    assert_allclose(high[["lower", "upper"]], [[560.1147352792, 636.5665834021]], rtol=1e-10)


def test_without_a_population_size_the_design_effect_is_against_sampling_with_replacement():
    table = sdp.datasets.load("apiclus1").assign(scaled=1 / 183)
    for weights in (None, "scaled"):
        found = sdp.direct("api00", table, clusters="dnum", weights=weights)
        assert_allclose(found[["sd", "deff"]], [[23.7790107209, 9.25309907059]], rtol=1e-10)
    with pytest.warns(sdp.DataWarning, match="look rescaled"):
        sdp.direct("api00", table, weights="scaled", statistics="total")


def test_the_variance_of_a_domain_total_is_unbiased_over_all_two_stage_samples():
    population = np.array([[1.0, 5, 2], [7, 3, 9], [4, 4, 12]])
    inside = np.array([[1, 1, 0], [1, 0, 1], [1, 1, 1]], dtype=bool)
    pairs = list(itertools.combinations(range(3), 2))
    found = []
    for psus, first, second in itertools.product(pairs, repeat=3):
        i, j = np.repeat(psus, 2), np.r_[first, second]
        sample = {"y": population[i, j], "inside": inside[i, j], "psu": i}
        table = sdp.direct("y", sample, by="inside", clusters="psu", fpc=[3, 3], statistics="total")
        found.append(table[["estimate", "sd"]].to_numpy()[-1])
    estimates, sds = np.transpose(found)
    assert estimates.mean() == pytest.approx(population[inside].sum())
    assert np.mean(sds**2) == pytest.approx(estimates.var())


def test_columns_and_order_of_rows(small):
    table = sdp.direct("y", small, by="area", fpc=80, statistics=["total", "mean"])
    assert list(table.columns) == ["area", "statistic", "n", *FIGURES]
    assert list(table.area + table.statistic) == [a + s for a in "abcd" for s in ("total", "mean")]
    assert list(table.n) == [3, 3, 2, 2, 1, 1, 2, 2]
    assert_allclose(table.estimate[:2], [90, 3])


def test_kish():
    table = sdp.direct("y", {"y": [1, 2, 4, None], "w": [2, 2, 8, 50]}, weights="w")
    assert table.deff_kish[0] == pytest.approx(3 * 72 / 12**2)


def test_thresholds_are_strict(small):
    table = sdp.direct("y", small, statistics=["below:4", "above:4", "poverty_gap:4"])
    assert_allclose(table.estimate, [3 / 8, 3 / 8, (3 + 2 + 1) / 4 / 8])


@pytest.mark.parametrize(
    ("answers", "categorical", "names"),
    [
        (["no", "yes", "yes", None, "yes"], None, ["no", "yes"]),
        ([False, True, True, None, True], None, ["False", "True"]),
        (pd.array([False, True, True, None, True], dtype="boolean"), None, ["False", "True"]),
        (pd.Categorical(["z", "a", "a", None, "a"], categories=["z", "a"]), None, ["z", "a"]),
        (pd.array([1, 2, 2, None, 2], dtype="Int64"), True, ["1", "2"]),
        (["18-24", "65+", "65+", None, "65+"], None, ["18-24", "65+"]),
    ],
)
def test_categories(answers, categorical, names):
    table = sdp.direct("q", {"q": answers}, fpc=50, statistics=["mean", "total"], categorical=categorical)
    assert list(table.statistic) == [f"{kind}q={name}" for kind in ("", "total:") for name in names]
    assert_allclose(table.estimate, [0.25, 0.75, 10, 30])


def test_missing_responses_leave_the_design_whole():
    table = pd.DataFrame({"y": [1, 2, 6, None, None], "area": list("aaabb")})
    with pytest.warns(sdp.DataWarning, match="empty in rows 3, 4.*totals cover only"):
        found = sdp.direct("y", table, by="area", fpc=50, statistics="total")
    assert found.sd[0] == pytest.approx(50 * np.sqrt(0.9 * np.var([1, 2, 6, 0, 0], ddof=1) / 5))
    assert found.n[1] == 0 and found.loc[1, FIGURES].isna().all()


def test_only_an_enumerated_area_has_an_interval_of_no_width(small):
    with pytest.warns(sdp.DataWarning, match="NaN bounds.*'b', 'c':"):
        table = sdp.direct("y", small, by="area", strata="area", fpc="N", lonely_psu="remove")
    assert_allclose(table.estimate, [3, 4, 9, 4])
    assert_allclose(table.sd, [np.sqrt(0.9 * 7 / 3), np.nan, np.nan, 0])
    assert table.loc[1:2, ["lower", "upper", "deff"]].isna().all(axis=None)
    assert table.lower[3] == table.upper[3] == 4


def test_a_census_with_a_missing_response_is_not_exact(small):
    small.loc[7, "y"] = np.nan
    table = sdp.direct("y", small, by="area", strata="area", fpc="N", lonely_psu="remove")
    assert table.loc[3, ["sd", "lower", "upper"]].isna().all()


def test_a_domain_that_happens_to_show_only_take_all_units_is_not_exact():
    firms = {"y": [90, 80, 70, 1, 2, 4], "class": [1, 1, 1, 2, 2, 2], "N": [3, 3, 3, 99, 99, 99]}
    table = sdp.direct("y", firms | {"town": list("aabbcc")}, by="town", strata="class", fpc="N")
    assert list(table.lower.isna()) == [True, False, False]


def test_rounding_error_does_not_pass_for_variance():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"psu": np.arange(20_000) % 4, "w": rng.uniform(1, 9, 20_000), "same": 0.1})
    assert sdp.direct("same", table, clusters="psu", weights="w").sd.isna().all()
    table["y"] = 1e9 + rng.normal(size=len(table))
    assert sdp.direct("y", table, by="psu", clusters="psu", weights="w").sd.isna().all()
    assert sdp.direct("y", table).sd[0] == pytest.approx(table.y.sem())


def test_lonely_psus(small):
    design = {"strata": "area", "fpc": "N", "statistics": "total"}
    with pytest.raises(sdp.SurveyError, match=r"one PSU in area 'c',.*remove.*certainty.*adjust.*average"):
        sdp.direct("y", small, **design)
    others = 30**2 * 0.9 * 7 / 3
    expected = {
        "remove": others,
        "certainty": others,
        "adjust": others + 0.9 * (90 - (90 + 80 + 90 + 8) / 8) ** 2,  # from the mean of the 8 PSUs' totals
        "average": others * 4 / 3,
    }
    for rule, variance in expected.items():
        assert sdp.direct("y", small, lonely_psu=rule, **design).sd[0] ** 2 == pytest.approx(variance)
    with pytest.raises(sdp.SurveyError, match=r"one unit at stage 2 in area 'c',"):
        sdp.direct("y", small, clusters="area", fpc=[9, "N"])


@settings(derandomize=True, max_examples=8, deadline=None, database=None)
@given(seed=st.integers(0, 999), scale=st.floats(1e-6, 1e6), shift=st.floats(-100, 100))
def test_row_order_labels_and_units_do_not_matter(seed, scale, shift):
    table = three_stage_sample(seed)
    before = table.copy()
    found = sdp.direct("y", table, by="area", weights="w", **THREE_STAGES)
    pd.testing.assert_frame_equal(table, before)
    distinct = "é" + (table.psu - 10 * table.stratum).astype(str)
    other = table.assign(y=(table.y + shift) * scale, psu=distinct).sort_values("w")
    again = sdp.direct("y", other, by="area", weights="w", **THREE_STAGES)
    assert_allclose(again.estimate / scale - shift, found.estimate)
    assert_allclose(again.sd / scale, found.sd)
    assert_allclose(again.deff, found.deff)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"by": "region"}, "no column 'region'"),
        ({"n": 1}, {"by": "n"}, "its own column 'n'"),
        ({}, {"weights": np.ones(8)}, "weights must be a column's name"),
        ({"w": [1] * 7 + [None]}, {"weights": "w"}, "'w'.*empty in row 7"),
        ({"w": [-1] + [1] * 7}, {"weights": "w"}, "'w'.*negative in row 0"),
        ({"w": 0}, {"weights": "w"}, "all 0"),
        ({"psu": [1, 2] * 3 + [None, 1]}, {"clusters": "psu"}, "'psu'.*row 6"),
        ({"psu": 1}, {"clusters": "psu"}, "only one PSU"),
        ({}, {"fpc": "N"}, "'N' varies within the sample"),
        ({}, {"fpc": 5}, r"below the number of sampled units.*5 against 8"),
        ({}, {"fpc": -5}, "fpc must be"),
        ({}, {"fpc": [80, 80]}, "one fpc for each stage"),
        ({"id": range(8)}, {"clusters": ["area", "id"], "fpc": 9, "lonely_psu": "remove"}, "Give weights"),
        ({}, {"statistics": "total"}, "Give weights or fpc"),
        ({}, {"statistics": max}, "no direct estimator"),
        ({}, {"interval": "logit"}, "is for proportions"),
        ({}, {"interval": "exact"}, "'wilson'"),
        ({"y": list("abababab")}, {"statistics": "below:3"}, "holds categories"),
        ({"y": [*"1234567", "refused"]}, {}, "refused"),
        ({"y": [f"${k}" for k in range(8)]}, {}, r"\$0"),
        ({"y": np.nan}, {}, "no responses"),
        ({}, {"df": 0}, "df must be"),
        ({}, {"level": 95}, "level must"),
        ({}, {"engine": "stata"}, "'native', 'r'"),
        ({}, {"lonely_psu": "skip"}, "'adjust'"),
    ],
)
def test_bad_input(small, changes, options, message):
    with pytest.raises(sdp.SurveyError, match=message):
        sdp.direct("y", small.assign(**changes), **options)
