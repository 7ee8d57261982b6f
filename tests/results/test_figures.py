"""Lines, aggregation, standardisation, ratios, derived statistics and pooling, against direct calculations."""

import functools
import subprocess

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats

import pysurvdp as sdp
from pysurvdp.assessment.studies.truth import true_values
from pysurvdp.errors import recording
from pysurvdp.inputs.population import census
from pysurvdp.prediction.lines import read_lines
from pysurvdp.prediction.statistics import parse_statistics
from tests.results.small_fits import estimates_of, fit_towns, small_fit

pytestmark = pytest.mark.filterwarnings("error::pysurvdp.SurveyWarning")
STANDARD = {"young": 5, "middle": 3, "old": 2}


def simulated_people():
    """Incomes are whole numbers, so some lie on the lines, and rise by 15% a year."""
    rng = np.random.default_rng(5)
    people = pd.MultiIndex.from_product(
        [[2020, 2021], range(4), STANDARD, range(12)], names=["year", "district", "age", "copy"]
    ).to_frame(index=False)
    people = people.drop(index=rng.choice(len(people), 40, replace=False)).reset_index(names="id")
    return people.assign(
        region=np.where(people["district"] < 2, "north", "south"),
        Line=np.where(people["age"] == "old", 18.0, 20.5) + people["district"],
        size=rng.integers(1, 5, len(people)),
        y=np.round(rng.lognormal(3 + people["district"] / 10, 0.4) * 1.15 ** (people["year"] - 2020)),
    )


PEOPLE = simulated_people()


@functools.cache
def fitted(*, whole):
    sample = PEOPLE if whole else PEOPLE[PEOPLE["copy"] < 2]
    options = {"area": "district", "time": "year", "id": "id", "draws": 20 if whole else 600, "chains": 1}
    with recording(silent=True):
        return sdp.fit("y", sample, population=PEOPLE.drop(columns="y"), rng=1, **options)


def by_hand(values, by, weights=1):
    table = PEOPLE.assign(total=values * weights, weight=weights).groupby(by)[["total", "weight"]].sum()
    return (table["total"] / table["weight"]).to_numpy()


def column(estimates, name):
    return estimates.draws[:, estimates.summary()["statistic"] == name]


def test_direct_estimates_beside_a_fit_use_each_units_own_line():
    sample = PEOPLE[PEOPLE["copy"] < 2]
    with recording(silent=True):
        found = sdp.compare_direct(fitted(whole=False), "below:line", by=["year", "district"])
    expected = (sample["y"] < sample["Line"]).groupby([sample["year"], sample["district"]]).mean()
    np.testing.assert_allclose(found["direct_estimate"], expected)
    with pytest.raises(sdp.SurveyError, match="no direct estimator"):
        sdp.compare_direct(fitted(whole=False), "below:60%period_median")


def test_a_domain_settles_the_line_of_a_sample_beside_a_census_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(census, "MOST_HELD_ROWS", 10)
    PEOPLE.drop(columns="y").to_parquet(path := tmp_path / "census.parquet")
    with recording(silent=True):
        fit = sdp.fit(
            "y", PEOPLE.drop(columns="Line"), area="district", population=path, domains="age", draws=20
        )
    found = fit.predict("below:line").summary()["estimate"]
    np.testing.assert_allclose(found, by_hand(PEOPLE["y"] < PEOPLE["Line"], "district"))


def test_every_line_of_an_enumerated_population():
    y, size, line = PEOPLE["y"], PEOPLE["size"], PEOPLE["Line"]
    medians = PEOPLE.groupby("year")["y"].transform(
        lambda own: np.quantile(own.repeat(size[own.index]), 0.5, method="inverted_cdf")
    )
    expected = {
        "at_least:20": y >= 20,
        "at_most:20": y <= 20,
        "below:Line": y < line,
        "at_most:line": y <= line,
        "poverty_gap:Line": np.maximum(1 - y / line, 0),
        "poverty_severity:Line": np.maximum(1 - y / line, 0) ** 2,
        "below:80%period_median": y < 0.8 * medians,
        "mean": y,
    }
    names = [*expected, "count_below:Line", "median"]
    found = fitted(whole=True).predict(names, by="region", weights="size")
    for name, values in expected.items():
        np.testing.assert_allclose(column(found, name)[3], by_hand(values, "region", size), err_msg=name)
    assert (
        column(found, "count_below:Line")[0].tolist()
        == (size * (y < line)).groupby(PEOPLE["region"]).sum().tolist()
    )
    # A study's truth shares no code with the predictor.
    wanted, group = parse_statistics(names), (PEOPLE["region"] == "south").to_numpy(int)
    truth = true_values(y.to_numpy(), group, wanted, size.to_numpy(float), read_lines(PEOPLE, wanted, "year"))
    np.testing.assert_allclose(found.draws[0], truth)


def test_counts_and_shares_on_a_line_follow_from_the_strict_ones():
    found = fit_towns(model="dpnormal").predict(
        ["below:21", "at_least:21", "above:21", "at_most:21", "count_below:21"]
    )
    below, least, above, most, count = np.moveaxis(found.draws.reshape(120, -1, 5), 2, 0)
    np.testing.assert_allclose([below + least, above + most], 1)
    np.testing.assert_allclose(count, 60 * below)
    assert (most - below).mean() > 0.03


def test_a_line_that_varies_in_a_group_is_each_parts_own():
    fit = fitted(whole=False)
    found = fit.predict(["below:Line", "gini"], by=[])
    lines = PEOPLE.groupby(["district", "age"])["Line"].agg(["first", "size"])
    fixed = fit.predict(
        [f"below:{line}" for line in lines["first"].unique()], by=["district", "age"]
    ).summary()
    own = fixed["statistic"] == [
        f"below:{lines.loc[key, 'first']}" for key in zip(fixed["district"], fixed["age"], strict=True)
    ]
    expected = [
        np.average(fixed["estimate"][own], weights=fixed["N"][own]),
        fit.predict("gini", by=[]).draws.mean(),
    ]
    assert (np.abs(found.draws.mean(axis=0) - expected) < 5 * found.draws.std(axis=0) / np.sqrt(600)).all()


def test_one_relative_line_for_all_periods_names_the_other():
    with pytest.warns(sdp.DataWarning, match="ask for 'below:80%period_median'"):
        fitted(whole=True).predict("below:80%median")
    with pytest.raises(sdp.SurveyError, match="needs a fit with time"):
        small_fit("bootstrap").predict("below:80%period_median")
    with pytest.raises(sdp.SurveyError, match="no column 'lime' to take a line from"):
        fitted(whole=True).predict("below:lime")


def test_aggregates_and_subtotals_of_an_enumerated_population():
    fit, by = fitted(whole=True), ["region", "district", "year"]
    districts = fit.predict(["mean", "count_below:20"], by=by, weights="size")
    regions = districts.aggregate("Region")
    np.testing.assert_allclose(
        column(regions, "mean")[0], by_hand(PEOPLE["y"], ["region", "year"], PEOPLE["size"])
    )
    again = fit.predict(["mean", "count_below:20"], by=["region", "year"], weights="size")
    pd.testing.assert_frame_equal(regions.summary(), again.summary())
    medians = fit.predict("median", by=by)
    with pytest.raises(sdp.SurveyError, match="'median' does not add up"):
        medians.aggregate("region")
    with pytest.raises(sdp.SurveyError, match=r"not by 'age'\. Predict with by=\['age', 'region'"):
        districts.aggregate("age")
    table = medians.summary(subtotals=True)
    assert table["grouping"].unique().tolist() == ["year", "region / year", "region / district / year"]
    assert table["district"].tolist()[5:7] == [pd.NA, 0]
    lower = [
        PEOPLE.groupby(level)["y"].quantile(0.5, interpolation="lower")
        for level in ("year", ["region", "year"], by)
    ]
    assert table["estimate"].tolist() == pd.concat(lower).tolist()


def standardised():
    rates = fitted(whole=True).predict("at_least:20", by=["region", "age"])
    return rates, rates.standardise("age", STANDARD)


def test_standardised_rates_and_their_ratio():
    (rates, found), high = standardised(), PEOPLE["y"] >= 20
    cells = high.groupby([PEOPLE["region"], PEOPLE["age"]]).mean().unstack()
    expected = (cells @ pd.Series(STANDARD) / 10).to_numpy()
    np.testing.assert_allclose(found.summary()["estimate"], expected)
    for standard in (
        pd.Series(STANDARD) / 10,
        pd.DataFrame({"Age": [*STANDARD], "people": STANDARD.values()})[::-1],
    ):
        np.testing.assert_allclose(rates.standardise("age", standard).draws, found.draws)
    ratio = found.differences("north", ratio=True)
    assert ratio[["region", "estimate", "probability"]].to_numpy().tolist() == [
        ["south", pytest.approx(expected[1] / expected[0]), 1.0]
    ]
    with pytest.raises(sdp.SurveyError, match="The standard lacks 'old'"):
        rates.standardise("age", {"young": 1, "middle": 1})
    with pytest.raises(sdp.SurveyError, match="negative or missing for 'old'"):
        rates.standardise("age", STANDARD | {"old": -1})
    two = pd.DataFrame({"age": [*STANDARD] * 2, "N": [5, 3, 2, 1, 1, 8], "name": [*"aaabbb"]})
    with pytest.raises(sdp.SurveyError, match="several rows for 'young'"):
        rates.standardise("age", two)
    with pytest.warns(sdp.DataWarning, match="have no 'child'"):
        np.testing.assert_allclose(rates.standardise("age", STANDARD | {"child": 4}).draws, found.draws)
    with pytest.raises(sdp.SurveyError, match="Aggregate first"):
        found.aggregate([])
    with pytest.raises(sdp.SurveyError, match="Only means and shares"):
        fitted(whole=True).predict("total", by="age").standardise("age", STANDARD)


@pytest.mark.long
def test_standardised_rates_are_those_of_svystandardize():
    script = """suppressMessages(library(survey))
    design <- svydesign(~1, weights = ~1, data = read.csv(file("stdin"), stringsAsFactors = TRUE))
    standard <- svystandardize(design, ~age, ~region, c(middle = 3, old = 2, young = 5))
    cat(sprintf("%.15g", coef(svyby(~as.numeric(y >= 20), ~region, standard, svymean))))"""
    run = subprocess.run(
        ["Rscript", "-e", script], input=PEOPLE.to_csv(), capture_output=True, text=True, check=True
    )
    np.testing.assert_allclose(standardised()[1].draws[0], np.array(run.stdout.split(), float), rtol=1e-12)


def test_a_ratio_is_taken_in_each_draw():
    logs = np.random.default_rng(1).normal([0, 0.2], 0.1, (20_000, 2))
    row = estimates_of(np.exp(logs)[:, :, None]).differences(0, ratio=True).iloc[0]
    law = stats.lognorm(0.1 * 2**0.5, scale=np.exp(0.2))
    expected = [law.mean(), *law.interval(0.95), law.sf(1)]
    np.testing.assert_allclose(
        row[["estimate", "lower", "upper", "probability"]].to_numpy(float), expected, rtol=0.01
    )
    with pytest.warns(sdp.MomentWarning, match="divisor near 0"):
        estimates_of(logs[:, :, None]).relative_to(0, ratio=True)


def test_derived_statistics_follow_their_parts_to_a_coarser_level():
    found = fitted(whole=True).predict(["below:20", "poverty_gap:20"], by=["region", "age"])
    found = found.derive(depth="`poverty_gap:20` / `below:20`", rest="N * (1 - depth)").aggregate("region")
    depth = (1 - PEOPLE["y"] / 20)[PEOPLE["y"] < 20].groupby(PEOPLE["region"]).mean()
    np.testing.assert_allclose(column(found, "depth")[0], depth)
    np.testing.assert_allclose(column(found, "rest")[0], (1 - depth) * PEOPLE.groupby("region").size())
    for expressions, message in (
        ({"a": "`below:21` + 1"}, "no statistic 'below:21'"),
        ({"a": "below:20"}, "Cannot read the expression"),
        ({"a": "__import__('os')"}, "Cannot read the expression"),
        ({"a": "N"}, "uses none of"),
        ({"depth": "rest"}, "is taken"),
    ):
        with pytest.raises(sdp.SurveyError, match=message):
            found.derive(**expressions)


def test_combined_statistics_come_from_one_population():
    # No population has a gap above its head count, or a severity above its gap.
    apart = fitted(whole=False).predict(["below:12", "poverty_gap:12", "poverty_severity:12"])
    assert (np.diff(apart.draws.reshape(600, -1, 3)) > 0).any()
    together = apart.derive(slack="`below:12` - `poverty_gap:12`")
    assert (np.diff(together.draws.reshape(600, -1, 4)[:, :, :3]) <= 0).all()
    gaps = column(together, "poverty_gap:12") - column(apart, "poverty_gap:12")
    assert (np.abs(gaps.mean(axis=0)) < 4.5 * gaps.std(axis=0) / np.sqrt(600)).all()
    with pytest.raises(sdp.SurveyError, match="derive straight after predict"):
        apart.aggregate([]).derive(slack="`poverty_gap:12` - `poverty_severity:12`")


@settings(max_examples=25, deadline=None, derandomize=True)
@given(arrays(np.int8, (5, 6, 1), elements=st.integers(0, 3)), st.integers(1, 7))
def test_ranks_share_their_places_among_ties(draws, top):
    table, values = estimates_of(draws).ranks(top=top), draws[:, :, 0]
    np.testing.assert_allclose(table["rank"], stats.rankdata(-values, axis=1).mean(axis=0))
    for name, signed in (("p_top", -values), ("p_bottom", values)):
        first, last = (stats.rankdata(signed, method, axis=1) for method in ("min", "max"))
        inside = sum((first <= place) & (place <= last) for place in range(1, top + 1))
        np.testing.assert_allclose(table[name], (inside / (last - first + 1)).mean(axis=0))


def test_ranks_within_periods():
    table = fitted(whole=True).predict("mean").ranks(within="year", top=2)
    expected = PEOPLE.groupby(["district", "year"])["y"].mean().groupby("year").rank(ascending=False)
    assert table["rank"].tolist() == expected.tolist()
    np.testing.assert_allclose(table["p_top"], expected <= 2)


def test_a_grouping_column_keeps_its_name():
    rows = pd.DataFrame(
        {"rank": ["major", "private"], "probability": "x", "statistic": "mean", "n": 1, "N": 2}
    )
    estimates = sdp.Estimates(rows, np.array([[1.0, 2.0]] * 2), small_fit("one_level"))
    assert estimates.ranks()[["rank", "posterior_rank"]].to_numpy().tolist() == [["major", 2], ["private", 1]]
    assert estimates.exceedance(1)["posterior_probability"].tolist() == [0, 1]
    assert estimates.differences("major").columns.is_unique


def test_pooling_gives_rubins_mean_and_variance():
    rng = np.random.default_rng(2)
    sets = rng.normal(rng.normal(0, 2, (5, 1, 3, 2)), 1, (5, 4000, 3, 2))
    each = [estimates_of(draws, ["mean", "q10"]) for draws in sets[:4]]
    each.append(estimates_of(sets[4, :, ::-1, ::-1], ["q10", "mean"], labels=[2, 1, 0]))
    table = sdp.pool(each).summary()
    np.testing.assert_allclose(table["estimate"], sets.mean(axis=(0, 1)).ravel())
    rubin = sets.var(axis=1).mean(axis=0) + (1 + 1 / 5) * sets.mean(axis=1).var(axis=0, ddof=1)
    np.testing.assert_allclose(table["sd"] ** 2, rubin.ravel(), rtol=1e-4)
    for other, message in (
        (estimates_of(sets[0], ["mean", "q90"]), "statistics differ"),
        (estimates_of(sets[0], ["mean", "q10"], labels=[0, 1, 7]), "groups differ: '2' against '7'"),
        (table, "not DataFrame"),
    ):
        with pytest.raises(sdp.SurveyError, match=message):
            sdp.pool([each[0], other])
    with (
        pytest.raises(sdp.SurveyError, match="'less that of 0' against 'relative to 0'"),
        recording(silent=True),
    ):
        sdp.pool([each[0].relative_to(0), each[1].relative_to(0, ratio=True)])
    with pytest.raises(sdp.SurveyError, match="at least two"):
        sdp.pool(each[0])


def test_pooled_shares_stay_shares():
    shares = np.random.default_rng(3).beta([[[0.3]], [[9]]], 3, (2, 500, 1))
    pooled = sdp.pool([estimates_of(np.dstack([own, 1 - own]), ["below:1", "at_least:1"]) for own in shares])
    assert pooled.draws.min() >= 0 and pooled.draws[:, 0].mean() == pytest.approx(shares.mean())
    np.testing.assert_allclose(pooled.draws.sum(axis=1), 1)
