"""Indicators, relative lines and weights, on populations that are known."""

import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.assessment.studies.truth import true_values
from pysurvdp.prediction.statistics import parse_statistics

NAMES = ["mean", "total", "median", "q10", "below:40", "above:40", "below:60%median", "above:150%mean"]
NAMES += ["poverty_gap:50%mean", "poverty_severity:40", "gini", "quintile_share", "theil", "mld", "sd"]


@pytest.fixture(scope="module")
def households():
    rng = np.random.default_rng(3)
    table = pd.DataFrame({"area": rng.integers(3, size=200), "y": rng.lognormal(4, 0.7, 200).round()})
    return table.assign(people=rng.integers(0, 7, 200), adults=rng.uniform(0.5, 3, 200), id=range(200))


def fitted(sample, households, **options):
    census = households.drop(columns="y")
    return sdp.fit("y", sample, area="area", population=census, model="bootstrap", draws=40, rng=1, **options)


def by_definition(y, everyone):
    y, size = np.sort(y), len(y)
    q20, q80, median = (np.quantile(y, p, method="inverted_cdf") for p in (0.2, 0.8, 0.5))
    return [
        *(y.mean(), y.sum(), median, y[-(-size // 10) - 1], (y < 40).mean(), (y > 40).mean()),
        (5 * y < 3 * np.quantile(everyone, 0.5, method="inverted_cdf")).mean(),
        (y > 1.5 * everyone.mean()).mean(),
        np.maximum(1 - 2 * y / everyone.mean(), 0).mean(),
        (np.maximum(1 - y / 40, 0) ** 2).mean(),
        np.abs(y[:, None] - y).mean() / (2 * y.mean()),
        y[y > q80].sum() / y[y <= q20].sum(),
        *((y / y.mean() * np.log(y / y.mean())).mean(), np.log(y.mean() / y).mean(), y.std()),
    ]


@pytest.mark.parametrize(("weights", "id"), [(None, None), ("people", None), ("people", "id")])
def test_an_enumerated_population_gives_each_definition(households, weights, id):
    people = households if weights is None else households.loc[households.index.repeat(households[weights])]
    expected = np.ravel(
        [by_definition(y.to_numpy(), people["y"].to_numpy()) for _, y in people.groupby("area")["y"]]
    )
    table = fitted(households, households, id=id).predict(NAMES, weights=weights).summary()
    np.testing.assert_allclose(table["estimate"], expected, rtol=1e-12)
    assert not table["sd"].any() and list(table["N"][:: len(NAMES)]) == list(people.groupby("area").size())
    counts = None if weights is None else households[weights].to_numpy(dtype=float)
    truth = true_values(
        households["y"].to_numpy(), households["area"].to_numpy(), parse_statistics(NAMES), counts
    )
    np.testing.assert_allclose(truth, expected, rtol=1e-12)


@pytest.mark.skipif(not shutil.which("Rscript"), reason="needs R")
def test_weighted_indicators_are_laekens(households, tmp_path):
    households.to_csv(tmp_path / "households.csv")
    code = """if (requireNamespace("laeken")) with(read.csv("households.csv"), cat(sprintf("%.15g", c(
        laeken::arpr(y, adults)$value / 100, laeken::gini(y, adults)$value / 100, laeken::qsr(y, adults)$value))))"""
    printed = subprocess.run(
        ["Rscript", "-e", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    if not printed.stdout:
        pytest.skip("needs R's laeken")
    names = ["below:60%median", "gini", "quintile_share"]
    found = fitted(households, households).predict(names, by=[], weights="adults").summary()
    np.testing.assert_allclose(found["estimate"], np.array(printed.stdout.split(), dtype=float), rtol=1e-12)


def test_a_relative_line_follows_each_draws_whole_population(households):
    fit = fitted(households.iloc[:30], households, id="id")
    draws = fit.predict(["below:100%median", "above:100%median"], weights="people")
    sizes = draws.summary()["N"].to_numpy()[::2]
    below, above = (draws.draws[:, side::2] @ sizes / sizes.sum() for side in (0, 1))
    assert below.max() < 0.5 and above.max() <= 0.5 + 1e-12
    assert np.ptp(fit.predict("median", by=[], weights="people").draws) > 10


def test_infinite_and_undefined_draws_get_a_median():
    sample = pd.DataFrame({"y": [3.0, 4, 5, 7, 8, 9, 6, 5.5]})
    fit = sdp.fit("y", sample, population=16, model="normal", draws=400, rng=1)
    with pytest.warns(sdp.MomentWarning, match=r"'mld' is infinite or undefined in up to \d"):
        estimates = fit.predict("mld")
    assert 0 < np.isnan(estimates.draws).mean() < 0.5
    assert estimates.summary()["estimate"][0] == pytest.approx(np.nanmedian(estimates.draws))
    zeros = sdp.fit("y", pd.DataFrame({"y": [0.0, *range(1, 12)]}), population=60, model="bootstrap", rng=1)
    with pytest.warns(sdp.SurveyWarning) as caught:
        table = zeros.predict(["quintile_share", "mld"]).summary()
    assert "needs positive values" in str(caught[-1].message) and not np.isinf(table.iloc[:, 3:]).any(
        axis=None
    )
    assert table["estimate"][0] > 1 and np.isnan(table["estimate"][1])


@pytest.mark.parametrize(
    ("change", "weights", "message"),
    [
        ({}, "size", "no column 'size' to weight by"),
        ({}, [1, 2], "must be a column's name"),
        ({"people": -1}, "people", "is negative"),
        ({"people": np.nan}, "people", "is missing"),
        ({"people": "two"}, "people", "text values"),
        ({}, "people", "Add the column to the sample"),
    ],
)
def test_bad_weights(households, change, weights, message):
    with pytest.raises(sdp.SurveyError, match=message):
        fitted(households[["area", "y"]][:30], households.assign(**change)).predict(weights=weights)


@pytest.mark.parametrize(
    "name", ["below:60%", "below:%median", "below:0%mean", "poverty_gap:-5%mean", "below:6%gini"]
)
def test_bad_relative_lines(name):
    with pytest.raises(sdp.SurveyError, match="60%median"):
        parse_statistics(name)


def test_a_study_scores_weighted_relative_poverty(households):
    options = {"area": "area", "models": "bootstrap", "replicates": 2, "draws": 40, "n_jobs": 1, "rng": 1}
    found = sdp.study("y", households, fraction=1.0, statistics=NAMES, population_weights="people", **options)
    weighted = fitted(households, households).predict(NAMES, weights="people").summary()["estimate"]
    for column in ("truth", "estimate"):
        np.testing.assert_allclose(found.rows[column][: len(weighted)], weighted, rtol=1e-12)


def test_a_ratio_that_a_few_draws_blow_up_gets_a_median():
    sample = pd.DataFrame({"y": [0.001, *range(20, 32)]})
    fit = sdp.fit("y", sample, population=90, model="bootstrap", draws=2000, rng=1)
    with pytest.warns(sdp.MomentWarning, match="divisor of 'quintile_share' is near 0"):
        estimates = fit.predict("quintile_share")
    assert estimates.summary()["estimate"][0] == pytest.approx(np.median(estimates.draws))
    assert estimates.draws.mean() > 2 * np.median(estimates.draws)
