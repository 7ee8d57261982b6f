import numpy as np
import pytest
from scipy import stats

import pysurvdp as sdp

INCOME = sdp.datasets.load("family_income")["income"]


def test_the_five_intervals_on_the_family_incomes():
    """Nandram and Yin's (2016) example, with their misprints corrected (see docs/departures.md)."""
    table = sdp.mean_intervals(INCOME, 648, draws=200_000, rng=1)
    assert list(table.index) == ["dbi", "ebi", "emi", "abi", "fbi"]
    assert list(table.columns) == ["estimate", "sd", "lower", "upper"]
    expected = [[67.075, 3.4713], [67.842, 2.483], [67.848, 3.517]]
    np.testing.assert_allclose(table.iloc[:3, :2], expected, atol=5e-4)
    error = 3.517 / np.sqrt(200_000)
    np.testing.assert_allclose(table.iloc[3:, :2], [[67.848, 3.517]] * 2, atol=4 * error)
    # A 2.5% point has 2.7 times the mean's error, and the reference is rounded to 0.1.
    np.testing.assert_allclose(table.iloc[3:, 2:], [[61.0, 74.8]] * 2, atol=0.05 + 11 * error)


def test_the_level_sets_the_normal_intervals():
    table = sdp.mean_intervals(list(INCOME), 648, level=0.8, draws=100, rng=1).iloc[:3]
    np.testing.assert_allclose(table["upper"] - table["estimate"], stats.norm.ppf(0.9) * table["sd"])


def test_without_ties_the_moments_match_the_draws():
    y = np.random.default_rng(1).normal(size=60)
    table = sdp.mean_intervals(y, 10**9, draws=50_000, rng=1)
    error = table.loc["emi", "sd"] / np.sqrt(50_000)
    np.testing.assert_allclose(table.iloc[3:, :2], [table.iloc[2, :2]] * 2, atol=4 * error)


def test_a_census_leaves_no_doubt():
    table = sdp.mean_intervals(INCOME, 40, draws=10, rng=1)
    assert (table["sd"] == 0).all()
    np.testing.assert_allclose(table[["estimate", "lower", "upper"]], 67.075)


@pytest.mark.parametrize(
    ("y", "size", "words"),
    [
        ([1, 2, 3, 3], 10, "4 or more distinct"),
        (INCOME, 39, "n = 40, N = 39"),
        (INCOME, 648.5, "N must be a whole number"),
        ([1, 2, 3, np.inf, 5], 10, "infinite"),
        ([[1, 2], [3, 4]], 10, "one list"),
    ],
)
def test_bad_input(y, size, words):
    with pytest.raises(sdp.SurveyError, match=words):
        sdp.mean_intervals(y, size)
