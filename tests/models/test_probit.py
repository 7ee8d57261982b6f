import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysurvdp as sdp
from tests.models import answer_worlds as worlds

FORMULAS = ["a ~ x", "b", "c"]
PRIOR = sdp.ProbitPrior(b_sd=0.7, omega_df=7, omega_scale=0.8)
SETTINGS = {"area": "psu", "categories": {question: [0, 1] for question in "abc"}, "prior": PRIOR}
NAN = np.nan


def compared(fit, world, people):
    """Pairs of a simulated quantity and its draws; a world's leading axes are kept."""
    pairs = {}
    for name, draws in fit.posterior.items():
        shape = draws.shape[2:]
        for index in np.ndindex(shape):
            by_cluster = len(shape) == 2 and name != "omega"
            if not (index[0] > 0 if by_cluster else name == "omega" and index[0] > index[1]):
                pairs[f"{name}{index}"] = world[name][..., *index], draws[:, :, *index].ravel()
    yes = world["answers"] == 1
    event, by_psu = yes[..., 0] & ~yes[..., 2], fit.predict({"a": 1, "c": 0}).draws
    for psu in (0, people.psu.max()):
        pairs[f"psu {psu}"] = event[..., people.psu == psu].mean(axis=-1), by_psu[:, psu]
    pairs["all yes"] = yes.all(axis=-1).mean(axis=-1), fit.predict(by=[]).draws[:, 7]
    return pairs


@pytest.mark.parametrize("correlation", ["shared", "cluster"])
def test_a_tiny_case_matches_rejection_sampling(correlation):
    places = [(0, -1), (0, 1), (0, 1), (1, -1), (0, -1), (1, 1), (2, 1), (2, -1)]
    people = pd.DataFrame(places, columns=["psu", "x"])
    observed = np.array([(0, 0, NAN), (1, 1, 0), (NAN, 1, 0), (0, NAN, 1)])
    rng = np.random.default_rng(1)
    oracle = worlds.rejection_sample(
        lambda: worlds.probit_worlds(people, PRIOR, 50_000, rng, shared=correlation == "shared"), observed, 8
    )
    sample = worlds.as_sample(people[:4], observed)
    fit = sdp.fit_probit(FORMULAS, sample, population=people, correlation=correlation, rng=1, **SETTINGS)
    for name, (truth, draws) in compared(fit, oracle, people).items():
        worlds.assert_same_law(draws, truth, name)


def test_one_question_matches_quadrature():
    yes, sizes = np.array([0, 3, 11, 5, 18]), np.array([6, 12, 20, 5, 40])
    prior = sdp.ProbitPrior(b_sd=1, omega_df=3, omega_scale=0.5)
    b, log_variance, beta = np.linspace(-4, 4, 161), np.linspace(-6, 5, 111), np.linspace(-15, 15, 1201)
    likelihood = stats.binom.pmf(yes[:, None], sizes[:, None], stats.norm.cdf(beta))
    effects = stats.norm.pdf(beta, b[:, None, None], np.exp(log_variance / 2)[:, None])
    mass = (effects @ likelihood.T).prod(axis=2) * stats.norm.pdf(b)[:, None]
    mass *= stats.invgamma.pdf(np.exp(log_variance), 1.5, scale=0.25) * np.exp(log_variance)
    mass /= mass.sum()

    data = pd.DataFrame(
        {"psu": np.tile(range(5), 2), "a": np.repeat([1, 0], 5), "count": [*yes, *(sizes - yes)]}
    )
    population = dict.fromkeys(range(5), 99)
    fit = sdp.fit_probit(
        "a", data, area="psu", population=population, count="count", prior=prior, draws=6000, rng=1
    )
    found = fit.posterior["b"], np.log(fit.posterior["omega"])
    for draws, grid, marginal in zip(
        found, (b, log_variance), (mass.sum(axis=1), mass.sum(axis=0)), strict=True
    ):
        levels = (np.arange(50_000) + 0.5) / 50_000
        exact = np.interp(levels, marginal.cumsum(), grid + (grid[1] - grid[0]) / 2)
        worlds.assert_same_law(draws, exact, "quadrature")


@pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")
def test_a_covariates_units_change_only_its_coefficients():
    people = pd.DataFrame(
        itertools.product(range(4), [1.0, 2.0, 4.0], range(6)), columns=["psu", "x", "copy"]
    )
    sample = people[(people.psu < 3) & (people["copy"] < 2)].assign(a=lambda table: table.x > 1)
    fits = [
        sdp.fit_probit(f"a ~ {term}", sample, area="psu", population=people, draws=2000, rng=1)
        for term in ("x", "I(1024 * x + 1048576)")
    ]
    plain, moved = (fit.parameters("b") for fit in fits)
    # The answers are separated, so it is the prior that keeps the slope finite.
    assert plain["q2.5"].iloc[1] > 0 and plain["q97.5"].iloc[1] < 10
    assert 1024 * moved["mean"].iloc[1] == pytest.approx(plain["mean"].iloc[1], rel=0.1)
    first, second = (
        fit.predict({"a": True}, by=["psu", "x"], quantity="probability").summary() for fit in fits
    )
    np.testing.assert_allclose(first[["estimate", "sd"]], second[["estimate", "sd"]], atol=0.025)


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pysurvdp.SurveyWarning")
@pytest.mark.parametrize("correlation", ["shared", "cluster"])
def test_calibration(correlation):
    people = pd.DataFrame(itertools.product(range(7), [-1, 1], range(250)), columns=["psu", "x", "person"])
    sampled = ((people.psu < 6) & (people.person < 5)).to_numpy()
    rng, ranks = np.random.default_rng(1999), []
    for _ in range(500):
        world = worlds.probit_worlds(people, PRIOR, 1, rng, shared=correlation == "shared")
        world = {name: value[0] for name, value in world.items()}
        answers = worlds.hide_at_random(world["answers"][sampled], rng)
        # The prior is for x standardised among the people who answer, so nobody may stay silent.
        silent = np.isnan(answers).all(axis=1)
        answers[silent, 2] = world["answers"][sampled][silent, 2]
        settings = {"correlation": correlation, "draws": 300, "chains": 1, "rng": rng, **SETTINGS}
        fit = sdp.fit_probit(
            FORMULAS, worlds.as_sample(people[sampled], answers), population=people, **settings
        )
        pairs = compared(fit, world, people)
        ranks.append({name: worlds.rank(truth, draws[::6], rng) for name, (truth, draws) in pairs.items()})
    worlds.assert_calibrated(ranks)
