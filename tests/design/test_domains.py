"""Conditions, comparisons and plausible values, without R. `test_against_survey.py` has survey's figures for them."""

import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pysurvdp as sdp
from tests.design.samples import THREE_STAGES, three_stage_sample

PEOPLE = pd.DataFrame(
    {
        "y": [1.0, 2, 4, 8, 16, 32],
        "age": [10, 20, 30, 40, None, 60],
        "sex": ["f", "m", "f", None, "m", "f"],
        "fips": ["01", "01", "02", "10", "10", "02"],
        "code": 10**17 + np.arange(6),
        "in work": [True, False, True, True, False, False],
    }
)


@pytest.mark.parametrize("from_file", [False, True])
@pytest.mark.parametrize(
    ("where", "total"),
    [
        ("age >= 30", 44),
        ("!(age >= 30)", 3),
        ("sex != 'f'", 18),
        ("age > 35 | sex == 'm'", 58),
        ('fips == "01" | fips == 10', 27),
        ("fips > 1 & !`in work`", 48),
        ("`in work` == TRUE & log(age, 10) > 1", 12),
        ("age == '20'", 2),
        ("sex %in% c('m') & age %in% 15:25", 2),
        ("code == 100000000000000001", 2),
        ("code %in% c(100000000000000002, 100000000000000003)", 12),
    ],
)
def test_conditions(where, total, from_file, tmp_path):
    PEOPLE.to_csv(tmp_path / "people.csv", index=False)
    found = sdp.direct(
        "y", tmp_path / "people.csv" if from_file else PEOPLE, where=where, fpc=12, statistics="total"
    )
    assert found.estimate[0] == 2 * total


@pytest.mark.parametrize("where", ["sex == 'female'", "sex == 2", "sex > 1", "sex == '2'"])
def test_a_condition_takes_value_labels_or_their_codes(where, tmp_path):
    table = pd.DataFrame({"y": [1.0, 2, 4, 8], "sex": [1, 2, 2, 1]})
    table.to_stata(tmp_path / "people.dta", value_labels={"sex": {1: "male", 2: "female"}})
    assert sdp.direct("y", tmp_path / "people.dta", where=where).estimate[0] == 3


@pytest.mark.filterwarnings("ignore::pysurvdp.DataWarning")
@settings(derandomize=True, max_examples=4, deadline=None, database=None)
@given(seed=st.integers(0, 999), lonely_psu=st.sampled_from(["adjust", "average"]))
def test_a_condition_and_a_missing_label_leave_a_domain_as_it_is(seed, lonely_psu):
    table = three_stage_sample(seed, psus=(3, 1, 4))
    options = THREE_STAGES | {"by": "area", "lonely_psu": lonely_psu, "df": "domain"}
    options |= {"statistics": ["mean", "total", "median", "gini", "below:90%median"]}
    whole = sdp.direct("y", table, **options).query("area != 'c'")
    pd.testing.assert_frame_equal(sdp.direct("y", table, where="area != 'c'", **options), whole)
    pd.testing.assert_frame_equal(sdp.direct("y", table.replace({"area": {"c": " "}}), **options), whole)


def test_rows_outside_draw_no_warning_and_no_error():
    table = pd.DataFrame({"y": [*range(40), None, -9999, -9999], "h": [1] * 42 + [2], "w": [*[3] * 42, 0]})
    options = {"strata": "h", "weights": "w"}
    with warnings.catch_warnings(action="error"):
        assert sdp.direct("y", table, where="y >= 0", **options).estimate[0] == 19.5
    with pytest.warns(sdp.DataWarning, match="-9999"):
        sdp.direct("y", table, where="h == 1 & y < 99", **options)


def test_missing_labels_and_unknown_text_are_reported():
    with pytest.warns(sdp.DataWarning, match="'sex' is empty in row 3.*in no domain"):
        assert list(sdp.direct("y", PEOPLE, by="sex").n) == [3, 2]
    with pytest.warns(sdp.DataWarning, match="'F', which column 'sex' does not hold. It has 'f', 'm'"):
        sdp.direct("y", PEOPLE, where="sex != 'F'")


def test_independent_domains_give_the_textbook_comparisons():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"y": rng.lognormal(size=400), "g": [1, 2] * 200})
    options = {"by": "g", "strata": "g", "statistics": ["mean", "median", "gini", "below:1"]}
    apart = sdp.direct("y", table, **options)
    (b, a), (sd_b, sd_a) = (apart[column].to_numpy().reshape(2, -1) for column in ("estimate", "sd"))
    found = sdp.direct("y", table, reference=1, **options)
    assert list(found.columns) == ["g", "statistic", "n", "estimate", "sd", "lower", "upper", "p_value"]
    assert_allclose(found[["estimate", "sd"]].T, [a - b, np.hypot(sd_a, sd_b)])
    assert_allclose(found.p_value, 2 * stats.norm.sf(abs(a - b) / np.hypot(sd_a, sd_b)))
    found = sdp.direct("y", table, reference=1, ratio=True, interval="log", **options)
    spread = np.hypot(sd_a / a, sd_b / b)
    assert_allclose(found.upper, a / b * np.exp(stats.norm.ppf(0.975) * spread))
    assert_allclose(found.p_value, 2 * stats.norm.sf(abs(np.log(a / b)) / spread))


def test_comparisons_with_domains_that_have_no_variance():
    table = {"y": [0, 0, 0, 1, 0, 1, 1], "g": list("aaabbbc")}
    options = {"by": "g", "strata": "g", "lonely_psu": "remove", "reference": "a"}
    with pytest.warns(sdp.DataWarning, match="NaN bounds, for some statistic of 'c':"):
        assert_allclose(sdp.direct("y", table, **options).sd, [1 / 3, np.nan])
    with pytest.warns(sdp.DataWarning, match="NaN bounds"):
        assert sdp.direct("y", table, ratio=True, **options).estimate.isna().all()
    assert_allclose(sdp.direct("y", table, fpc=1, **options)[["sd", "lower"]], [[0, 2 / 3], [0, 1]])


def test_plausible_values_of_a_census_vary_only_between_themselves():
    found = sdp.direct(["a", "b", "c"], {"a": [1, 3], "b": [3, 3], "c": [0, 2]}, fpc=2)
    assert_allclose(found[["estimate", "sd", "df"]], [[2, np.sqrt(4 / 3), 2]])


def test_a_category_that_one_plausible_value_lacks_has_a_share_of_0_in_it():
    found = sdp.direct(["a", "b"], {"a": list("yyzz"), "b": list("xyyz")})
    assert list(found.statistic) == ["a=x", "a=y", "a=z"]
    assert_allclose(found.estimate, [1 / 8, 1 / 2, 3 / 8])
    assert found.sd[0] ** 2 == pytest.approx((0 + 1 / 16) / 2 + 1.5 / 32)


def test_two_variables_do_not_pass_for_plausible_values():
    with pytest.warns(sdp.DataWarning, match="'api00' and 'api99' are pooled.*one at a time"):
        sdp.direct(["api00", "api99"], sdp.datasets.load("apisrs"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": "age > 99"}, "No row"),
        ({"where": "age"}, "not true or false"),
        ({"where": "age > 1 and y > 1"}, "& is and"),
        ({"where": "sex = 'f'"}, "Cannot read the condition"),
        ({"where": "age > 1) + I(y > 1"}, "Cannot read the condition"),
        ({"where": "open('x')"}, "Cannot read the condition"),
        ({"where": "scale(age) > 1"}, "Cannot work out"),
        ({"where": "sex == f"}, "no column 'f'"),
        ({"where": "sex > 1"}, "'sex'.*text values"),
        ({"where": PEOPLE.age > 1}, "as text"),
        ({"by": "sex", "where": "age == 40"}, "empty in every row"),
        ({"reference": "f"}, "Give by"),
        ({"by": "fips", "ratio": True}, "needs a reference"),
        ({"by": "fips", "reference": "03"}, "no group '03'"),
        ({"by": "fips", "reference": "01", "where": "fips == 1"}, "no other domain"),
        ({"by": "fips", "reference": "01", "interval": "logit"}, "for a comparison"),
        ({"calibration": "fips"}, "Give those weights"),
        ({"calibration": ["fips"], "weights": "y"}, "right side"),
        ({"calibration": "age", "weights": "y"}, "'age' is missing"),
        ({"response": ["y", "age"]}, "Only one of 'y' and 'age' is empty in row 4"),
        ({"response": ["y", "in work"]}, "only one holds numbers"),
        ({"response": []}, "must name a column"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(sdp.SurveyError, match=message):
        sdp.direct(**{"response": "y", "data": PEOPLE} | options)


@pytest.mark.long
def test_pooled_intervals_cover_where_those_of_one_plausible_value_do_not():
    """Abilities are N(0, 1), a test adds N(0, 2), and each plausible value comes from the exact posterior."""
    rng, n, covered = np.random.default_rng(1), 200, []
    for _ in range(1000):
        scores = rng.normal(0, np.sqrt(3), n)
        means = rng.normal(scores.mean(), np.sqrt(3 / n), 5)
        table = {
            f"pv{i}": rng.normal(mean + (scores - mean) / 3, np.sqrt(2 / 3)) for i, mean in enumerate(means)
        }
        found = [sdp.direct(response, table) for response in (list(table), "pv0")]
        covered.append([one.lower[0] < 0 < one.upper[0] for one in found])
    pooled, single = np.mean(covered, axis=0)
    print(f"Pooled intervals cover {pooled}, and those of one value {single}.")
    assert pooled >= 0.93 and single < 0.8
