"""The concentration's draws and the partitions' prior weights, against quadrature."""

import numpy as np
import pytest
from scipy import special, stats

from pysurvdp.kernels.partitions.concentration import concentration_grid, log_partition_weights
from pysurvdp.models.chains import concentrations
from tests.models import oracles

CASES = [(1, 1), (2, 1), (2, 2), (5, 3), (40, 1), (40, 40), (556, 33), (3000, 2999)]
CASES += [(10**6, k) for k in (1, 500, 600_000, 10**6 - 1, 10**6)]


def log_density(psi, n, k):
    """Σ log(1 + j/α) term by term. Past j = 2,000 an integral with Euler and Maclaurin's correction adds the rest."""
    alpha, head = np.exp(psi), min(n, 2000)
    total = np.log1p(np.arange(head) / alpha[:, None]).sum(axis=1)
    if n > head:
        for sign, end in ((1, n - 0.5), (-1, head - 0.5)):
            x = end / alpha
            area = np.where(x < 1e-3, x**2 / 2 - x**3 / 6 + x**4 / 12 - x**5 / 20, (1 + x) * np.log1p(x) - x)
            total += sign * (alpha * area - 1 / (24 * (alpha + end)))
    return (k - n) * psi - total + stats.logistic.logpdf(psi)


def quadrature(n, k):
    low, high = -40.0, 70.0
    for _ in range(3):
        psi = np.linspace(low, high, 3001)
        heights = log_density(psi, n, k)
        low, high = psi[np.clip(np.flatnonzero(heights > heights.max() - 30)[[0, -1]] + [-1, 1], 0, 3000)]
    return psi, heights


@pytest.mark.parametrize(("n", "k"), CASES)
def test_draws_and_weights(n, k):
    psi, heights = quadrature(n, k)
    mass, count = special.softmax(heights), 400_000
    draws = np.log(concentrations(np.array([n]), np.array([k]), count, np.random.default_rng(1))[:, 0])
    ranks = np.interp(draws, psi, np.cumsum(mass) - mass / 2)
    edges = np.array([0, 5e-5, 1e-3, *np.linspace(0.02, 0.98, 25), 1 - 1e-3, 1 - 5e-5, 1])
    observed, expected = np.histogram(ranks, edges)[0], count * np.diff(edges)
    assert stats.chisquare(observed, expected).pvalue > 1e-4
    assert np.all(np.abs(observed - expected) < 4.5 * np.sqrt(expected))

    exact = special.logsumexp(heights) + np.log(psi[1] - psi[0])
    assert log_partition_weights(np.array([n]), np.array([k]))[0] == pytest.approx(exact, abs=1e-6)
    _, nodes, weights = concentration_grid(n, k)
    assert weights @ np.log(nodes) == pytest.approx(mass @ psi, abs=1e-6)


def test_all_partitions_have_probability_one():
    log_v, labels = log_partition_weights(np.full(7, 7), np.arange(1, 8)), oracles.partitions(7)
    logs = [log_v[max(one)] + special.gammaln(np.bincount(one)).sum() for one in labels]
    assert len(labels) == 877
    assert np.exp(logs).sum() == pytest.approx(1, abs=1e-9)


def test_each_draw_follows_its_own_count_and_no_sample_gives_the_prior():
    k = np.tile([[1, 0], [9, 0]], (20_000, 1))
    draws, rng = (
        np.log(concentrations(np.array([10, 0]), k, len(k), np.random.default_rng(1))),
        np.random.default_rng(2),
    )
    oracles.assert_same_law(
        {"few": draws[::2, 0], "many": draws[1::2, 0], "prior": draws[:, 1]},
        {
            "few": oracles.log_concentrations(10, 1, 40_000, rng),
            "many": oracles.log_concentrations(10, 9, 40_000, rng),
            "prior": rng.logistic(size=40_000),
        },
    )
