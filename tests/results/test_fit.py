import numpy as np
import pytest

import pysurvdp as sdp
from tests.results.small_fits import KINDS, TOWNS, fit_towns, sample, sizes, small_fit


def test_parameters_agree_with_arvizs_summary():
    # The chains are of even length: for odd ones, ArviZ's versions differ in how they fold the draws.
    arviz = pytest.importorskip("arviz")
    fit = small_fit("three_levels")
    posterior = fit.to_arviz()
    ours, theirs = fit.parameters(), arviz.summary(posterior, round_to="none")
    assert sorted(ours.index) == sorted(theirs.index)
    columns = ["mean", "sd", "r_hat", "ess_bulk"]
    np.testing.assert_allclose(ours[columns], theirs.loc[ours.index, columns].astype(float), rtol=1e-6)
    # The summary's tails differ between ArviZ's versions; ours are those of Vehtari et al. (2021).
    tails = arviz.ess(posterior, method="tail", prob=(0.05, 0.95))
    for name in ("theta", "sigma2"):
        assert ours.loc[name, "ess_tail"] == pytest.approx(float(tails[name]))


def test_the_installed_arviz_plots_a_fit():
    arviz, pyplot = pytest.importorskip("arviz"), pytest.importorskip("matplotlib.pyplot")
    pyplot.close("all")
    arviz.plot_forest(small_fit("three_levels").to_arviz(), var_names=["theta"])
    assert pyplot.get_fignums()
    pyplot.close("all")


def test_a_parameter_with_two_axes_keeps_its_labels():
    # ArviZ 1.3's summary mislabels such a parameter, so its arrays are compared instead.
    arviz = pytest.importorskip("arviz")
    fit = small_fit("probit")
    ours, beta = fit.parameters("beta"), fit.to_arviz().posterior.to_dataset()[["beta"]]
    for column, theirs in (("mean", beta.mean(["chain", "draw"])), ("r_hat", arviz.rhat(beta))):
        expected = {f"beta[{a}, {b}]": value for (a, b), value in theirs["beta"].to_series().items()}
        assert ours[column].to_dict() == pytest.approx(expected)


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
        facts = ("Direct estimates", "14") if kind == "areas" else ("Sampled units", f"{len(sample())}")
        assert all(fact in view for fact in (*facts, "Seed"))
    assert "Assumptions" in fit._repr_html_()


@pytest.mark.parametrize("model", ["adaptive", "normal"])
def test_slopes_are_called_the_same_in_every_area_only_if_they_are(model):
    fit = fit_towns("y ~ x", population=sizes("town", "x"), model=model)
    assert ("same linear effect" in fit._repr_html_()) == ("area_gain" not in fit.posterior)


def test_a_short_run_warns_and_the_fit_remembers():
    with pytest.warns(sdp.ConvergenceWarning, match="ask for more draws"):
        fit = sdp.fit("y", sample(), area="town", population=sizes("town"), model="normal", draws=40, rng=1)
    assert "Note: The chains may not have converged" in repr(fit)
