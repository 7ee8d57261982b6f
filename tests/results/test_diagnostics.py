import numpy as np
import pytest
from scipy import signal

from pysurvdp import ConvergenceWarning
from pysurvdp.errors import recording
from pysurvdp.results.fits.diagnostics import convergence, parameter_table, warn_unless_converged


def chains(correlation, parameters=1, length=1000):
    noise = np.random.default_rng(1).normal(size=(4, length + 200, parameters))
    return signal.lfilter([1], [1, -correlation], noise, axis=1)[:, 200:]


def geweke(draws):
    return parameter_table(list(map(str, range(draws.shape[2]))), draws, geweke=True)


@pytest.mark.parametrize("unit", [1, 1e-20])
def test_the_effective_size_of_an_autoregression_in_any_units(unit):
    found = convergence(chains(0.6, 20) * unit)
    assert found["ess_bulk"].mean() == pytest.approx(4000 * 0.4 / 1.6, rel=0.08)
    assert found["r_hat"].max() < 1.02


def test_one_chain_is_split_and_a_constant_has_no_diagnostics():
    drifting = chains(0)[:1] + np.linspace(0, 2, 1000)[:, None]
    found = convergence(np.concatenate([drifting, np.ones_like(drifting)], axis=2))
    assert found["r_hat"][0] > 1.1
    assert all(np.isnan(values[1]) for values in found.values())


def test_gewekes_statistic_is_standard_normal_for_stationary_chains():
    table = geweke(chains(0.5, 200, 500))
    assert table["geweke_z"].std() == pytest.approx(1, abs=0.15)
    assert 0.01 < (table["geweke_p"] < 0.05).mean() < 0.1


def test_gewekes_test_finds_a_high_start():
    draws = chains(0.5)
    draws[:, :100] += 1
    assert geweke(draws)["geweke_z"].item() > 4
    assert geweke(draws[:, :20])["geweke_z"].isna().all()


def test_the_warning_names_the_doubtful_parameters_only():
    good, slow = chains(0)[:, :, 0], chains(0.97)[:, :, 0]
    with recording() as notes:
        warn_unless_converged({"good": good, "fixed": np.ones_like(good)})
    assert not notes
    with pytest.warns(ConvergenceWarning, match=r"converged for slow \(.*, apart \(R-hat 1\.[1-9]"):
        warn_unless_converged({"good": good, "slow": slow, "apart": good + np.arange(4)[:, None]})
