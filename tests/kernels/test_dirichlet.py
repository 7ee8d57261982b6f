import math

import numba
import numpy as np
import pytest

from pysurvdp.kernels.numerics.dirichlet import draw_tables, log_repeats


@numba.njit
def repeats(mass, count, weight):
    return log_repeats(mass, np.ones(30), np.full(30, count * weight), np.full(30, count * weight**2), 0, 30)


@numba.njit
def tables(customers, mass, rng):
    return [draw_tables(customers, mass, rng) for _ in range(10_000)]


@pytest.mark.parametrize("mass", [1e-200, 0.3, 999.0, 1001.0, 1e14, 1e43])
@pytest.mark.parametrize("count", [1, 2, 24, 25, 5000])
def test_log_repeats_keeps_its_digits(mass, count):
    exact = 30 * math.fsum(math.log(mass + r) for r in range(1, count))
    assert repeats(mass, count, 1.0) == pytest.approx(exact, rel=1e-11, abs=1e-11)
    assert repeats(0.3 * mass, count, 0.3) == pytest.approx(0.3 * exact, rel=1e-11, abs=1e-11)


@pytest.mark.parametrize(("customers", "mass"), [(7, 2.0), (5000, 0.2), (5000, 5.0)])
def test_table_counts_are_sums_of_independent_trials(customers, mass):
    chances = mass / (mass + np.arange(customers))
    draws, variance = np.array(tables(customers, mass, np.random.default_rng(1))), chances @ (1 - chances)
    assert abs(draws.mean() - chances.sum()) < 4 * np.sqrt(variance / len(draws))
    assert draws.var() == pytest.approx(variance, rel=0.07)
