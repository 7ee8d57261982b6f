"""Both kernels for percentiles against the closed form: the count below any point is beta-binomial."""

import math

import numpy as np
import pytest
from scipy import stats

from pysurvdp.prediction.layout import UrnLayout
from tests.prediction.cases import SAMPLE, one_urn
from tests.urn_oracle import chance_distance

DRAWS = 40_000
PERCENTS = [0, 2.5, 50, 50.2, 85, 100]


@pytest.fixture(params=["area quantiles", "bisection"], autouse=True)
def kernel(request, monkeypatch):
    if request.param == "bisection":
        monkeypatch.setattr(UrnLayout, "single_areas", False)


def count_law(units, left, right, alpha):
    if math.isinf(alpha):
        return stats.binom(units, left / (left + right))
    return stats.betabinom(units, max(left, 1e-300), max(right, 1e-300))


def mass_below(x, alpha):
    p = stats.norm.cdf(x, 26, 5)
    return p if math.isinf(alpha) else alpha * p + (x >= SAMPLE).sum()


@pytest.mark.parametrize("alpha", [0.3, 8, 300, 1e6, np.inf])
@pytest.mark.parametrize(
    ("size", "shares"), [(30, []), (1500, []), (1500, ["below:23", "above:27"]), (20_000, [])]
)
def test_each_percentile_has_its_exact_law(alpha, size, shares):
    found = one_urn("normal", alpha, size, [f"q{p}" for p in PERCENTS] + shares, draws=DRAWS)
    units, whole = size - len(SAMPLE), mass_below(np.inf, alpha)
    for percent, draws in zip(PERCENTS, found.T, strict=False):
        rank = max(math.ceil(round(percent * size / 100, 6)), 1)
        for x in np.unique(np.quantile(draws, np.linspace(0.05, 0.95, 7), method="lower")):
            left = mass_below(x, alpha)
            needed = np.arange(rank - (x >= SAMPLE).sum())
            expected = 1 - count_law(units, left, whole - left, alpha).pmf(needed).sum()
            assert np.mean(draws <= x) == pytest.approx(expected, abs=chance_distance(DRAWS, np.inf, 1e-5))


@pytest.mark.parametrize("alpha", [8, 300, np.inf])
def test_two_percentiles_have_their_exact_joint_law(alpha):
    size, units, whole = 200, 200 - len(SAMPLE), mass_below(np.inf, alpha)
    found = one_urn("normal", alpha, size, ["q55", "q58"], draws=DRAWS)
    for low, high in [(25.6, 26.4), (26.5, 26.8), (26.2, 27.0), (27.0, 27.5)]:
        first, second = mass_below(low, alpha), mass_below(high, alpha)
        counts = np.arange(110 - (low >= SAMPLE).sum(), units + 1)
        between = [
            count_law(units - count, second - first, whole - second, alpha).sf(
                115 - (high >= SAMPLE).sum() - count
            )
            for count in counts
        ]
        expected = count_law(units, first, whole - first, alpha).pmf(counts) @ between
        share = np.mean((found[:, 0] <= low) & (found[:, 1] <= high))
        assert share == pytest.approx(expected, abs=4.5 * math.sqrt(expected * (1 - expected) / DRAWS))
