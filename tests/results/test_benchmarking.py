import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import pysurvdp as sdp
from pysurvdp.errors import recording
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.results.estimates.predicted import estimate_rows
from tests.results.small_fits import estimates_of, fit_towns, sample, small_fit

pytestmark = pytest.mark.filterwarnings("error::pysurvdp.SurveyWarning")
SIZES = np.array([100, 300, 50, 200, 150, 400])
GROUPS = pd.DataFrame({"region": [*"aaabbb"], "area": range(6)})


def in_regions(draws, names, **options):
    rows = estimate_rows(GROUPS, names, np.full(6, 5), SIZES)
    return sdp.Estimates(rows, draws.reshape(len(draws), -1), small_fit("one_level"), **options)


def targets(estimate, **more):
    return pd.DataFrame({"region": ["a", "b"], "estimate": estimate, **more})


def shares(seed=1, draws=2000):
    return special.expit(np.random.default_rng(seed).normal([-3, -1, 2, -2, 0, -4], 0.5, (draws, 6)))


def test_an_exact_target_conditions_correlated_normals():
    sds, rng = np.array([1, 2, 3, 1.5, 1, 0.5]), np.random.default_rng(2)
    covariance = np.outer(sds, sds) * (0.4 + 0.6 * np.eye(6))
    found = estimates_of(rng.multivariate_normal(np.full(6, -1), covariance, 20_000)[:, :, None], ["total"])
    draws, pull = found.benchmark(total=4).draws, covariance.sum(axis=1)
    np.testing.assert_allclose(draws.mean(axis=0), -1 + 10 * pull / pull.sum(), atol=0.05)
    np.testing.assert_allclose(np.cov(draws.T), covariance - np.outer(pull, pull) / pull.sum(), atol=0.12)


@pytest.mark.parametrize(
    ("name", "draws"), [("below:1", shares()), ("mean", np.exp(9 * shares())), ("mean", shares() - 0.4)]
)
def test_the_sums_take_the_targets_law(name, draws):
    table = targets([0.2, 0.1], sd=[0.05, 0.04])
    with recording(silent=True):  # One case is far from its targets.
        regions = in_regions(draws, [name]).benchmark(to=table[::-1]).aggregate("region")
    np.testing.assert_allclose(regions.summary()["estimate"], table["estimate"], rtol=1e-10)
    np.testing.assert_allclose(regions.summary()["sd"], table["sd"], rtol=0.005)
    assert abs(np.corrcoef(regions.draws.T)[0, 1]) < 0.08


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.floats(1e-6, 1 - 1e-6), st.sampled_from(["variance", "ratio"]), st.sampled_from([4, 10**6]))
def test_shares_reach_any_target_and_stay_shares(target, method, units):
    # With few units, some draws are 0 in every area of a region.
    draws = np.random.default_rng(3).binomial(units, shares(draws=60).clip(0.1, 0.9)) / units
    found = in_regions(
        np.dstack([draws, draws * SIZES, 1 - draws]), ["below:1", "count_below:1", "at_least:1"]
    )
    found = found.benchmark(targets([target, 1 - target], statistic="below:1"), method=method)
    share, count, rest = np.moveaxis(found.draws.reshape(60, 6, 3), 2, 0)
    assert 0 <= share.min() <= share.max() <= 1
    np.testing.assert_allclose([count / SIZES, 1 - rest], [share, share], atol=1e-12)
    np.testing.assert_allclose(count[:, :3].sum(axis=1), 450 * target, rtol=1e-9)
    np.testing.assert_allclose(count[:, 3:].sum(axis=1), 750 * (1 - target), rtol=1e-9)


def test_the_ratio_method_gives_shares_one_odds_ratio():
    draws = shares(draws=20)
    moves = special.logit(
        in_regions(draws, ["below:1"]).benchmark(mean=0.6, method="ratio").draws
    ) - special.logit(draws)
    np.testing.assert_allclose(moves, moves[:, [0] * 6])


@pytest.mark.parametrize("sd", [0, 0.02])
@pytest.mark.parametrize("given", ["abc", "b"])
def test_several_answers_still_add_up_to_one(sd, given):
    estimands = [Estimand(name, name, True, event={0: (code,)}) for code, name in enumerate("abc")]
    found = in_regions(np.random.default_rng(4).dirichlet([9, 5, 1], (500, 6)), [*"abc"], estimands=estimands)
    table = pd.DataFrame(
        {
            "region": [*"aaabbb"],
            "statistic": [*"abcabc"],
            "estimate": [0.3, 0.6, 0.1, 0.8, 0.15, 0.05],
            "sd": sd,
        }
    )
    table = table[table["statistic"].isin([*given])]
    moved = found.derive(lead="a - b").benchmark(table)
    a, b, c, lead = np.moveaxis(moved.draws.reshape(500, 6, 4), 2, 0)
    np.testing.assert_allclose([a + b + c, a - b + 1], [np.ones_like(a), lead + 1])
    assert min(a.min(), b.min(), c.min()) >= 0
    both = moved.aggregate("region").summary().merge(table, on=["region", "statistic"])
    np.testing.assert_allclose(both["estimate_x"], both["estimate_y"])
    if given == "abc":
        with pytest.raises(
            sdp.SurveyError, match=r"'a' for 'a' is 0\.285, but the other targets make it 0\.335"
        ):
            found.benchmark(table.assign(estimate=0.95 * table["estimate"]))


def test_a_result_of_direct_serves():
    direct = sdp.direct("votes", sample(), by="region", weights="w")
    found = fit_towns("votes").predict(by=["region", "town"]).benchmark(direct).aggregate("region").summary()
    np.testing.assert_allclose(found[["estimate", "sd"]], direct[["estimate", "sd"]], rtol=0.01)


def test_one_target_for_several_periods():
    totals = small_fit("areas").predict("total")
    with pytest.warns(sdp.DataWarning, match="no 'ward', so it is taken for all periods together"):
        together = totals.benchmark(total=2600)
    assert together.draws.min() >= 0 and together.draws.sum(axis=1) == pytest.approx(2600)
    each = totals.benchmark(pd.Series([2600, 2500, 2700], pd.Index([1, 2, 3], name="ward"))).aggregate([])
    np.testing.assert_allclose(each.draws, [[2600, 2500, 2700]] * 40)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (targets([0.2, 0.1])[:1], "'b' has no target for 'below:1'"),
        (targets([0.2, 0.1])[:0], "has no rows"),
        (0.2, "by name, as total or mean"),
        ({"a": 0.2, "b": 0.1}, "a table with the column 'estimate' and some of 'region'"),
        (targets([0.2, np.nan]), "'b' has no target"),
        (targets([20, 10]), "'a' is 20, which is out of reach.*below 1. Give a share as a fraction"),
        (
            targets([0.2, 0.05]),
            r"'b' is 0\.05, which is out of reach. It must lie above the part already known, 0\.1",
        ),
        (targets([0.2, 0.3], sd=[0.1, -1]), "'b' has a missing or negative sd"),
        (targets([0.2, 0.3], sd=[2, 3]), "cannot have an sd as large as 2"),
        (targets([0.2, 0.3], statistic="gini"), "'gini' does not add up"),
        (targets([0.2, 0.3], statistic="mean"), "have no 'mean'"),
        (targets([0.2, 0.3]).rename(columns={"region": "zone"}), "several targets .* add any other column"),
        (targets([0.2, 0.3]).rename(columns={"estimate": "rate"}), "no column 'estimate'"),
    ],
)
def test_bad_targets(table, message):
    draws = shares(draws=20)
    draws[:, 4] = 0.5
    with pytest.raises(sdp.SurveyError, match=message):
        in_regions(np.dstack([draws, draws**2]), ["below:1", "gini"]).benchmark(table)


def test_targets_that_are_not_used_as_meant():
    found, table = in_regions(shares(draws=20), ["below:1"]), targets([0.2, 0.3])
    with pytest.warns(sdp.DataWarning, match="no 'c' in 'region'"):
        found.benchmark(pd.concat([table, table[:1].assign(region="c")]))
    with pytest.warns(sdp.DataWarning, match="call it 'sd'"):
        found.benchmark(table.assign(se=0.01))
    with pytest.warns(sdp.DataWarning, match="benchmarked before"):
        found.benchmark(table).benchmark(mean=0.1)
    with pytest.warns(sdp.DataWarning, match="for 'a' it is 2,000, against .* one unit"):
        in_regions(1 + shares(draws=20), ["mean"]).benchmark(targets([2000, 3000]))


def test_one_groups_target_is_not_taken_for_everyones():
    fit, table = fit_towns("votes"), sdp.direct("votes", sample(), by="region", weights="w")
    with pytest.raises(sdp.SurveyError, match=r"Predict with by=\['region', 'town'\]"):
        fit.predict(by="town").benchmark(table[table["region"] == table["region"][0]])


def test_the_workbook_and_the_report_tell_the_targets_and_the_moves(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    before = small_fit("bootstrap").predict("mean", by=["region", "town"])
    after = before.benchmark(pd.DataFrame({"region": ["north", "south"], "estimate": [23, 19]}))
    after = after.derive(twice="2 * mean")
    after.workbook(tmp_path / "a.xlsx", subtotals=True, labels={"town": "Town"})
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    rows = list(book["twice"].iter_rows(min_row=4, max_row=7, max_col=4, values_only=True))
    assert rows == [
        ("Level", "region", "Town", "Estimate"),
        ("overall", None, None, pytest.approx(42)),
        ("region", "north", None, pytest.approx(46)),
        ("region", "south", None, pytest.approx(38)),
    ]
    old, new = (each.summary().query("statistic == 'mean' and region == 'north'") for each in (before, after))
    moves = np.abs(new["estimate"].to_numpy() - old["estimate"].to_numpy())
    figures = map(pytest.approx, (23, 0, old["estimate"].mean(), moves.mean(), moves.max()))
    assert [cell.value for cell in book["Benchmarks"][5]] == [
        "mean",
        "north",
        *figures,
        f"north / {old['town'].iloc[moves.argmax()]}",
    ]
    after.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert (
        "<th>north<td>23.0" in page.partition("<h2>Benchmarking")[2] and "is benchmarked to 2 targets" in page
    )
    assert "times as large" not in page
