import numpy as np
import pytest

import pysurvdp as sdp
from tests.results.small_fits import KINDS, TOWNS, fit_towns, sample, sizes, small_fit


@pytest.mark.parametrize("kind", ["three_levels", "probit"])
def test_parameters_agree_with_arviz(kind):
    # The chains are of even length: for odd ones, ArviZ's versions differ in how they fold the draws.
    arviz = pytest.importorskip("arviz")
    fit = small_fit(kind)
    ours, theirs = fit.parameters(), arviz.summary(fit.to_arviz().posterior.to_dataset(), round_to="none")
    assert sorted(ours.index) == sorted(theirs.index)
    columns = ["mean", "sd", "r_hat", "ess_bulk"]
    varying = ours.index[ours["r_hat"].notna()]
    np.testing.assert_allclose(
        ours.loc[varying, columns], theirs.loc[varying, columns].astype(float), rtol=1e-6
    )
    # ArviZ 0.23 and arviz-stats themselves differ on the odd tail size, given the same short chains.
    assert np.isclose(ours.loc[varying, "ess_tail"], theirs.loc[varying, "ess_tail"]).mean() > 0.9


def test_parameters_are_labelled_by_area():
    fit = fit_towns(model="normal")
    table = fit.parameters("mu", geweke=True)
    assert list(table.index) == [f"mu[{town}]" for town in TOWNS]
    draws = fit.posterior["mu"][:, :, 2]
    np.testing.assert_allclose(
        table.loc["mu[Côte]", ["mean", "q2.5", "q50", "q97.5"]],
        [draws.mean(), *np.percentile(draws, [2.5, 50, 97.5])],
    )
    assert list(table.columns[-2:]) == ["geweke_z", "geweke_p"]
    with pytest.raises(sdp.SurveyError, match=r"no parameter 'tau'. It has .*'theta'"):
        fit.parameters(["theta", "tau"])
    with pytest.raises(ValueError, match="read-only"):
        draws[0, 0] = 0


@pytest.mark.parametrize("kind", KINDS)
def test_printed_forms(kind):
    fit = small_fit(kind)
    for view in (repr(fit), fit._repr_html_()):
        assert "Sampled units" in view and f"{len(sample())}" in view and "Seed" in view
    assert "Assumptions" in fit._repr_html_()


def test_a_short_run_warns_and_the_fit_remembers():
    with pytest.warns(sdp.ConvergenceWarning, match="ask for more draws"):
        fit = sdp.fit("y", sample(), area="town", population=sizes("town"), model="normal", draws=40, rng=1)
    assert "Note: The chains may not have converged" in repr(fit)
