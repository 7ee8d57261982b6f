"""Percentiles, indicators and intervals for proportions, against stored figures and first principles."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import binomtest

import pysurvdp as sdp
from pysurvdp.prediction.statistics import parse_statistics
from tests.design.samples import CALIFORNIA, THREE_STAGES, three_stage_sample
from tests.r_support import require_rpy2

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.DataWarning")

SMOOTH = [
    "sd",
    "gini",
    "theil",
    "mld",
    "poverty_gap:90%mean",
    "poverty_severity:90%mean",
    "poverty_severity:50",
]
ROUGH = ["quintile_share", "below:60%median", "above:150%mean", "poverty_gap:60%median"]


@pytest.fixture(params=["native", "r"])
def engine(request):
    if request.param == "r":
        require_rpy2()
    return request.param


def test_percentiles_are_those_of_svyquantile(engine):
    # The expected figures are from svyquantile of survey 4.1.1.
    design = {"data": sdp.datasets.load("apiclus2"), "engine": engine, **CALIFORNIA["apiclus2"]}
    columns = ["estimate", "lower", "upper", "sd"]
    whole = sdp.direct("api00", statistics=["median", "q85"], **design)
    assert_allclose(whole[columns], [[653, 580, 756, 44.89878420937], [840, 807, 927, 30.61280741548]])
    assert whole.deff.isna().all()
    types = sdp.direct("enroll", by="stype", statistics="median", level=0.9, df="domain", **design)
    assert_allclose(types.loc[0, columns].astype(float), [298, 175, 455, 82.65005605214])


@pytest.mark.parametrize("df", [np.inf, "domain"])
def test_percentiles_of_lone_empty_and_enumerated_areas(df, engine):
    table = {"y": [9, None, None, 3, 5, 8], "area": list("abbccc"), "N": [10, 7, 7, 3, 3, 3]}
    design = {"by": "area", "strata": "area", "fpc": "N", "lonely_psu": "remove", "df": df}
    found = sdp.direct("y", table, statistics="median", engine=engine, **design)
    expected = [[9, np.nan, np.nan, np.nan], [np.nan] * 4, [5, 0, 5, 5]]
    assert_allclose(found[["estimate", "sd", "lower", "upper"]], expected)


def test_a_low_percentile_is_the_smallest_value_where_that_holds_enough_weight(engine):
    schools = sdp.datasets.load("api_sample")
    found = sdp.direct("api00", schools, by="county", statistics=["q0", "q10", "q100"], engine=engine)
    expected = schools.groupby("county").api00.apply(np.quantile, [0, 0.1, 1], method="inverted_cdf")
    assert_allclose(found.estimate, np.concatenate(expected[found.county[::3]].to_list()))


@settings(derandomize=True, max_examples=15, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(1, 9), st.integers(1, 4)), min_size=2, max_size=12))
def test_a_weight_counts_as_copies_and_a_census_gives_the_models_statistic(pairs):
    names = ["q20", "median", "gini", "theil", "mld", "poverty_severity:5"]
    y, copies = np.transpose(pairs)
    units = np.sort(np.repeat(y, copies)).astype(float)
    truth = [
        statistic.definition.direct(units, np.ones(len(units)), statistic)
        for statistic in parse_statistics([*names, "sd"])
    ]
    weighted = sdp.direct("y", {"y": y, "w": copies / 7}, weights="w", statistics=names)
    assert_allclose(weighted.estimate, truth[:-1], atol=1e-12)
    census = sdp.direct("y", {"y": units}, fpc=1, statistics=[*names, "sd"])
    assert_allclose(census[["estimate", "lower", "upper"]].T, [truth] * 3, atol=1e-12)


@pytest.mark.parametrize("rule", ["remove", "adjust", "average"])
def test_smooth_indicators_have_the_variance_of_their_numerical_derivatives(rule):
    """z = w ∂θ/∂w, row by row. The total of z over the whole sample has θ's linearised variance."""
    table = three_stage_sample(4, psus=(2, 1, 2)).dropna().reset_index(drop=True)
    table["area"] = np.where(table.index % 3, "a", "b")
    design = THREE_STAGES | {"weights": "w", "lonely_psu": rule if rule != "average" else "remove"}
    if rule == "average":
        design = {"strata": "stratum", "clusters": "psu", "weights": "w", "lonely_psu": rule}

    def estimates(weights):
        return sdp.direct("y", table.assign(w=weights), by="area", weights="w", statistics=SMOOTH).estimate

    found = sdp.direct("y", table, by="area", statistics=SMOOTH, **design)
    scores = [(estimates(table.w * (1 + 1e-6 * row)) - found.estimate) / 1e-6 for row in np.eye(len(table))]
    expected = [
        sdp.direct("z", table.assign(z=z / table.w), statistics="total", **design).sd[0]
        for z in np.transpose(scores)
    ]
    assert_allclose(found.sd, expected, rtol=1e-4)


def test_standard_errors_match_the_spread_over_simulated_samples():
    rng, replicates, n = np.random.default_rng(1), 300, 1200
    psu, rich = np.arange(n) // 3, np.arange(n) % 2
    found = [
        sdp.direct(
            "y",
            {"y": np.exp(rng.normal(0, 0.3, n)[psu] + rng.normal(0.3 * rich, 0.5)), "psu": psu, "rich": rich},
            by="rich",
            clusters="psu",
            statistics=ROUGH,
        )[["estimate", "sd"]]
        for _ in range(replicates)
    ]
    estimates, sds = np.transpose(found, (2, 0, 1))
    assert_allclose(np.sqrt(np.mean(sds**2, axis=0)), estimates.std(axis=0), rtol=3 / np.sqrt(2 * replicates))


def test_the_share_below_the_median_itself_has_no_error():
    y = np.random.default_rng(2).lognormal(size=2000)
    relative, fixed = sdp.direct("y", {"y": y}, statistics=["below:100%median", f"below:{np.median(y)}"]).sd
    assert not relative > 0.05 * fixed


def test_undefined_indicators_are_nan_with_a_reason():
    table = {"y": [0, 2, 5, 9, 1, 3, 4, -9, 4, 4], "area": list("aaaabbbbcc")}
    with pytest.warns(sdp.DataWarning) as caught:
        found = sdp.direct("y", table, by="area", statistics=["gini", "theil", "mld"])
    assert list(found.estimate.isna()) == [False, False, True] + [True] * 3 + [False] * 3
    assert list(found.sd.notna()) == [True, True] + [False] * 7
    assert "'mld' is NaN for 'a', 'b': it needs only positive values" in str([w.message for w in caught])


@pytest.mark.parametrize("interval", ["logit", "beta", "wilson"])
def test_only_proportions_get_bounded_intervals(interval):
    table = pd.DataFrame({"y": [1] + [0] * 19}).assign(word=lambda t: t.y == 1)
    options = {"fpc": 1e9, "statistics": ["mean", "total", "above:0.5"]}
    wald, found = sdp.direct("y", table, **options), sdp.direct("y", table, interval=interval, **options)
    assert wald.lower[0] < 0 < found.lower[0] < 0.05 < found.upper[0] < 1
    pd.testing.assert_frame_equal(
        found.drop(columns=["lower", "upper"]), wald.drop(columns=["lower", "upper"])
    )
    assert_allclose(found.lower[1:], [wald.lower[1], found.lower[0]])
    assert_allclose(sdp.direct("word", table, interval=interval).lower, [1 - found.upper[0], found.lower[0]])


def test_wilsons_bounds_solve_the_score_equation():
    found = sdp.direct("awards", sdp.datasets.load("apiclus1"), clusters="dnum", interval="wilson", df=14)
    p, sd = found.estimate[1], found.sd[1]
    bounds = found.loc[1, ["lower", "upper"]].to_numpy(dtype=float)
    assert_allclose(
        (bounds - p) / sd / np.sqrt(bounds * (1 - bounds) / (p * (1 - p))), [-2.1447867, 2.1447867]
    )


@pytest.mark.parametrize(("interval", "method"), [("beta", "exact"), ("wilson", "wilson")])
def test_a_share_of_zero_has_the_interval_of_as_many_answers_as_psus(interval, method):
    table = {"y": np.zeros(24), "psu": np.arange(24) // 3}
    found = sdp.direct("y", table, interval=interval)
    assert_allclose(found[["lower", "upper"]], [binomtest(0, 24).proportion_ci(method=method)], atol=1e-12)
    assert found.sd.isna().all()
    clustered = sdp.direct("y", table, clusters="psu", interval=interval)
    assert clustered.upper[0] >= binomtest(0, 8).proportion_ci(method=method).high - 1e-12


def test_a_value_on_a_relative_line_is_not_below_it():
    assert sdp.direct("y", {"y": [7, 99, 100, 101, 200]}, statistics="below:7%median").estimate[0] == 0


def test_every_line_is_the_mean_or_total_of_its_indicator(engine):
    schools, design = (
        sdp.datasets.load("apiclus2"),
        CALIFORNIA["apiclus2"] | {"by": "stype", "engine": engine},
    )
    y, line = schools.api00, schools.api99.where(schools.index > 0)
    schools = schools.assign(api00=y.where(line.notna()), Line=line)
    on = y.iloc[5]
    for statistic, variable, kind in (
        (f"at_least:{on}", y >= on, "mean"),
        (f"at_most:{on}", y <= on, "mean"),
        (f"count_below:{on}", y < on, "total"),
        ("below:line", y < line, "mean"),
        ("count_below:line", y < line, "total"),
        ("poverty_gap:line", (1 - y / line).clip(0), "mean"),
    ):
        found = sdp.direct("api00", schools, statistics=statistic, **design)
        expected = sdp.direct(
            "z", schools.assign(z=(1.0 * variable).where(line.notna())), statistics=kind, **design
        )
        assert_allclose(found[["estimate", "sd"]], expected[["estimate", "sd"]], err_msg=statistic)
    with pytest.raises(sdp.SurveyError, match="no column 'threshold'"):
        sdp.direct("api00", schools, statistics="below:threshold")
    with pytest.raises(sdp.SurveyError, match="leave out 'period_'"):
        sdp.direct("api00", schools, statistics="below:60%period_median")


def test_a_relative_lines_count_and_complement_follow_from_its_share(engine):
    """Strata of known sizes make the population's size a constant."""
    schools, design = sdp.datasets.load("apistrat"), {"strata": "stype", "fpc": "fpc", "engine": engine}
    names = ["below:90%median", "at_least:90%median", "count_below:90%median"]
    below, rest, count = sdp.direct("api00", schools, statistics=names, **design)[
        ["estimate", "sd"]
    ].to_numpy()
    assert_allclose(rest, [1 - below[0], below[1]])
    assert_allclose(count, 6194 * below)
