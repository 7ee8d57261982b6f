"""Pooling unsampled clusters must leave the predictive law within a Kolmogorov distance of 0.01."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysurvdp as sdp
from pysurvdp.prediction.categorical import predict_shares
from pysurvdp.results.fits.fitted import fitted_of
from tests.models.answer_worlds import dirichlet

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.SurveyWarning")


def simulated_fit(psus, ssus, sampled, share, kappa, eta, spread):
    rng = np.random.default_rng(1)
    population = sdp.equal_clusters({"psu": psus, "ssu": ssus}, 1)
    population["N"] = 10 + np.round(90 * rng.lognormal(0, spread, len(population)))
    sample = population[(population.psu <= sampled) & (population.ssu <= 3)].drop(columns="N")
    gamma = dirichlet(np.tile([kappa * share, kappa * (1 - share)], (psus + 1, 1)), rng)
    yes = rng.binomial(10, dirichlet(eta * gamma[sample.psu], rng)[:, 0])
    sample = pd.concat([sample.assign(a="yes", count=yes), sample.assign(a="no", count=10 - yes)])
    prior = sdp.CategoricalPrior(kappa=(5, 5 / kappa), eta_mean=(5, 4 * eta), eta_shape=(4, 2))
    area = ["psu", "ssu"] if ssus > 1 else ["psu"]
    return sdp.fit_categorical(
        "a", sample, area=area, population=population, count="count", prior=prior, draws=1000, rng=1
    )


def distance(fit, by, quantity, repeats):
    """The largest over the first and last group, and the noise that two samples of one law stay under."""
    draws = fitted_of(fit)._pooled(fit.posterior | fitted_of(fit).latent)
    draws = {name: np.repeat(values, repeats, axis=0) for name, values in draws.items()}
    arguments = (
        fitted_of(fit).sample,
        draws,
        np.array([1, 0]),
        2,
        fitted_of(fit).sample.grouping(by),
        quantity,
    )
    pooled, exact = (
        predict_shares(*arguments, exact=exact, progress=False, rng=np.random.default_rng(exact))[
            :, [0, -1], 0
        ]
        for exact in (0, 1)
    )
    found = stats.ks_2samp(pooled.round(12), exact.round(12), method="asymp").statistic.max()
    return found, 1.95 * np.sqrt(2 / len(exact))


@pytest.mark.parametrize(
    ("case", "pools"),
    [
        ((40, 1, 8, 0.3, 20, 1e6, 0.3), True),
        ((12, 1, 8, 0.2, 0.3, 1e6, 0), False),
        ((16, 6, 5, 0.3, 20, 30, 0.3), True),
    ],
)
def test_pooling_keeps_the_law(case, pools):
    """A few nearly unanimous clusters are not pooled."""
    fit = simulated_fit(*case)
    auto, exact = (fit.predict({"a": "yes"}, by=[], method=method).draws for method in ("auto", "exact"))
    assert (auto != exact).any() == pools
    for by, quantity in (([], "population"), ([], "probability"), ("psu", "population")):
        found, noise = distance(fit, by, quantity, 8)
        assert found < noise


@pytest.mark.long
@pytest.mark.parametrize(
    "case",
    [
        (80, 1, 10, 0.005, 6, 1e6, 0),
        (10, 6, 6, 0.005, 100, 15, 0),
        (80, 1, 10, 0.05, 1, 1e6, 0),
        (60, 1, 30, 0.005, 50, 1e6, 1),
        (8, 8, 5, 0.1, 3, 30, 1),
        (20, 4, 4, 0.01, 30, 4, 0.5),
    ],
)
def test_pooling_is_within_the_stated_distance(case):
    """Rare answers, nearly unanimous clusters and uneven sizes, near where pooling is given up."""
    fit, ssus = simulated_fit(*case), case[1]
    cases = [([], "population"), ([], "probability")]
    cases += [("psu", "population"), ("psu", "probability"), ([], "expected")] * (ssus > 1)
    found = [distance(fit, by, quantity, 150)[0] for by, quantity in cases]
    print(case, np.round(found, 4))
    assert max(found) < 0.01
