"""Simulation-based calibration of every two- and three-level model, predictions included."""

import pytest

from tests.models.calibration import CASES, calibrate, least_p, summary


@pytest.mark.parametrize("worlds", [25, pytest.param(200, marks=pytest.mark.long)])
@pytest.mark.parametrize(("model", "covariate"), CASES)
def test_the_truth_ranks_uniformly(model, covariate, worlds):
    table = calibrate(model, covariate, worlds)
    print(summary(model, covariate, table))
    assert len(table) > 0.8 * worlds
    p, quantity = least_p(table)
    assert p > 0.01 / len(CASES), quantity
