"""The samplers of shares and counts against SciPy's distribution functions."""

import numba
import numpy as np
import pytest
from scipy import special, stats

from pysurvdp.kernels.numerics.variates import _log_chance_ratio, draw_count, draw_share, draw_split

DRAWS = 1_000_000


@numba.njit
def shares(left, right, rng):
    return [draw_share(left, right, rng) for _ in range(DRAWS // 10)]


@numba.njit
def counts(units, left, right, rng):
    """Binomial with the chance `left` if `right` is negative, and beta-binomial otherwise."""
    out = np.empty(DRAWS, np.int64)
    for at in range(DRAWS):
        out[at] = draw_count(units, left, rng) if right < 0 else draw_split(units, left, right, rng)
    return out


@numba.njit
def log_chance_ratio(n, k, mode, odds):
    return _log_chance_ratio(n, k, mode, odds)


def assert_counts_follow(found, cdf):
    edges = np.unique(np.quantile(found, special.ndtr(np.linspace(-3.8, 3.8, 60)), method="lower"))
    edges = edges[edges < found.max()]
    seen = np.bincount(np.searchsorted(edges, found))
    assert stats.chisquare(seen, len(found) * np.diff(cdf(edges), prepend=0, append=1)).pvalue > 1e-4


@pytest.mark.parametrize(
    ("left", "right"), [(1, 1), (1.2, 40), (0.3, 0.6), (0.05, 7), (900, 0.5), (3e4, 2e3), (4e11, 1e12)]
)
def test_shares_are_beta(left, right):
    found = shares(float(left), float(right), np.random.default_rng(1))
    assert stats.kstest(found, stats.beta(left, right).cdf).pvalue > 1e-4


@pytest.mark.parametrize("scale", [1e-300, 1e-12, 1e-4])
def test_a_share_of_tiny_masses_is_all_or_nothing(scale):
    found = np.array(shares(scale, 3 * scale, np.random.default_rng(1)))
    assert np.mean(found > 0.5) == pytest.approx(0.25, abs=4 * np.sqrt(0.1875 / len(found)))
    assert np.mean((found < 1e-3) | (found > 0.999)) > 0.99


@pytest.mark.parametrize(
    ("units", "p"),
    [
        (7, 0.3),
        (19, 0.5),
        (20, 0.5),
        (60, 0.83),
        (99, 0.9),
        (1000, 0.0101),
        (5000, 0.4),
        (10**12, 3e-12),
        (10**9, 0.85),
    ],
)
def test_counts_are_binomial(units, p):
    assert_counts_follow(counts(units, p, -1.0, np.random.default_rng(1)), stats.binom(units, p).cdf)


def test_a_count_among_a_quadrillion_is_normal():
    found = counts(10**15, 0.3, -1.0, np.random.default_rng(1))
    assert_counts_follow(found, stats.norm(3e14 - 0.5, np.sqrt(2.1e14)).cdf)


@pytest.mark.parametrize("n", [20, 3000])
def test_the_rejection_step_has_the_binomial_chances(n):
    law, mode = stats.binom(n, 0.45), int(0.45 * (n + 1))
    found = [log_chance_ratio(float(n), float(k), float(mode), 0.45 / 0.55) for k in range(n + 1)]
    np.testing.assert_allclose(found, law.logpmf(np.arange(n + 1)) - law.logpmf(mode), atol=2e-6)


@pytest.mark.parametrize(
    ("units", "left", "right"),
    [(24, 0.4, 2), (25, 0.4, 2), (30, 1, 9), (400, 1, 3), (400, 1, 0.2), (900, 35, 12)],
)
def test_splits_are_beta_binomial(units, left, right):
    found = counts(units, float(left), float(right), np.random.default_rng(1))
    assert_counts_follow(found, stats.betabinom(units, left, right).cdf)
