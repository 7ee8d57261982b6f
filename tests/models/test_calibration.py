"""Simulation-based calibration of every two- and three-level model, predictions included."""

import pytest

from tests.models.calibration import CASES, calibrate, least_p, summary


@pytest.mark.parametrize("worlds", [25, pytest.param(150, marks=pytest.mark.long)])
@pytest.mark.parametrize(("model", "covariate"), CASES)
def test_the_truth_ranks_uniformly(model, covariate, worlds):
    table = calibrate(model, covariate, worlds)
    print(summary(model, covariate, table))
    assert len(table) > 0.8 * worlds
    if least_p(table)[0] < 0.02 / len(CASES):
        # A fault shows more strongly in more worlds; chance does not.
        table = calibrate(model, covariate, 3 * worlds)
        print(summary(model, covariate, table))
        p, quantity = least_p(table)
        assert p > 0.05, quantity
