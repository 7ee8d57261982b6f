import itertools
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import pysurvdp as sdp
from pysurvdp.models.answers.categorical import ssu_correlation
from pysurvdp.results.fits.diagnostics import convergence
from tests.models import answer_worlds as worlds

REFERENCE = Path(__file__).with_name("schuckers")
QUESTIONS = ["attendance", "independence", "secession"]
BINARY = {"a": [0, 1], "b": [0, 1]}
BOTH = {"a": 1, "b": 1}
NAN = np.nan


def assert_percentiles(draws, row, rounding=0.0):
    """Within four standard errors of ours and the reference's, and the rounding of its last digit."""
    for level, column in ((0.025, "q2.5"), (0.5, "q50"), (0.975, "q97.5")):
        effective = convergence(1.0 * (draws < row[column])[:, :, None], tail=False)["ess_bulk"][0]
        error = 4 * np.sqrt(level * (1 - level) * (1 / effective + 1 / 32_000))
        low, high = (draws < row[column] - rounding).mean(), (draws < row[column] + rounding).mean()
        assert low - error < level < high + error, (row.to_dict(), column, low)


def named(fit, parameter):
    if parameter[-1].isdigit():
        return fit.posterior["p"][:, :, int(parameter[-1]) - 1]
    return fit.posterior[
        {"mu": "eta_mean", "m": "eta_shape", "pde": "design_effect"}.get(parameter, parameter)
    ]


@pytest.mark.parametrize("case", range(4))
def test_slovenian_totals_match_the_reference(case):
    row = pd.read_csv(REFERENCE / "slovenia_posterior.csv").iloc[case]
    settings = {"complete_cases": row.cases == "complete", "prior": sdp.CategoricalPrior(p=row.prior)}
    totals = sdp.datasets.load("slovenia_totals")
    fit = sdp.fit_categorical(
        QUESTIONS, totals, population=10**6, count="count", missing="dk", draws=6000, rng=case, **settings
    )
    event = fit.predict({"attendance": "yes", "independence": "yes"}, quantity="superpopulation")
    assert_percentiles(event.draws.reshape(4, -1), row, rounding=5e-5)


@pytest.mark.parametrize(("stages", "simulation"), [("two", 1), ("three", 1), ("three", 2), ("three", 4)])
def test_the_thesis_simulations_match_the_reference(stages, simulation):
    data = pd.read_csv(REFERENCE / "three_stage_simulations.csv").query(f"simulation == {simulation}")
    data["cluster"] = 3 * (data.psu - 1) + data.ssu
    design = {"cluster": 12} if stages == "two" else {"psu": 4, "ssu": 3}
    population = sdp.equal_clusters(design, 1000)
    fit = sdp.fit_categorical(
        "category", data, area=list(design), population=population, count="count", draws=6000, rng=1
    )
    reference = pd.read_csv(REFERENCE / f"{stages}_stage_posterior.csv").query(f"simulation == {simulation}")
    assert len(reference) == len(fit.parameters()) - (stages == "three")
    for _, row in reference.iterrows():
        assert_percentiles(named(fit, row.parameter), row, rounding=5e-5)


def enumerate_cluster(observed, size, weights):
    """For each number of people in the cell (1, 1), the chance of that and of the observed answers.

    It sums the Pólya urn's probability over every way to complete the cluster.
    """
    choices = [[2 * a + b for a in (0, 1) for b in (0, 1) if x != 1 - a and y != 1 - b] for x, y in observed]
    chances = np.zeros((size + 1, *weights.shape[1:]))
    for cells in itertools.product(*choices, *[range(4)] * (size - len(observed))):
        chance = 1.0
        for seen, cell in enumerate(cells):
            chance = chance * (weights[cell] + cells[:seen].count(cell)) / (weights.sum(axis=0) + seen)
        chances[cells.count(3)] += chance
    return chances


def assert_chances(counts, exact):
    for value, chance in enumerate(exact):
        hit = 1.0 * (np.round(counts) == value).reshape(4, -1, 1)
        effective = np.nan_to_num(convergence(hit, tail=False)["ess_bulk"][0], nan=np.inf)
        assert abs(hit.mean() - chance) <= 4 * np.sqrt(chance * (1 - chance) / effective) + 1e-4


FIRST = [(1, 1), (1, NAN), (1, NAN), (1, NAN), (NAN, 0), (NAN, NAN)]
SECOND = [(0, 0), (NAN, 1), (NAN, 1)]


def test_one_multinomial_with_partial_answers_matches_enumeration():
    prior, data = [0.3, 1.0, 2.0, 0.5], pd.DataFrame(FIRST + SECOND, columns=["a", "b"])
    exact = enumerate_cluster(FIRST + SECOND, 10, np.array(prior))
    fit = sdp.fit_categorical(
        ["a", "b"], data, population=10, prior=sdp.CategoricalPrior(p=prior), draws=10_000, rng=1
    )
    assert_chances(10 * fit.predict(BOTH).draws, exact / exact.sum())


def test_two_stages_with_partial_answers_match_enumeration():
    # The likelihood is a polynomial in p, so Gauss-Legendre on the sticks of the simplex is exact.
    nodes, weights = np.polynomial.legendre.leggauss(9)
    log_kappa = np.arange(-16.0, 30.0, 0.5)
    u, v, w, x = np.meshgrid(*[(nodes + 1) / 2] * 3, log_kappa, indexing="ij")
    p = np.array([u, (1 - u) * v, (1 - u) * (1 - v) * w, (1 - u) * (1 - v) * (1 - w)])
    mass = (
        np.einsum("i,j,k->ijk", weights, weights, weights)[..., None]
        * (1 - u) ** 2
        * (1 - v)
        * np.exp(-x / 2)
    )
    clusters = [
        enumerate_cluster(seen, size, np.exp(x) * p) for seen, size in ((FIRST, 6), (SECOND, 4), ([], 2))
    ]
    likelihoods = [cluster.sum(axis=0) for cluster in clusters]
    mass = mass * np.prod(likelihoods, axis=0)
    mass /= mass.sum()

    data = pd.DataFrame(FIRST + SECOND, columns=["a", "b"]).assign(psu=[1] * 6 + [2] * 3)
    fit = sdp.fit_categorical(
        ["a", "b"], data, area="psu", population={1: 6, 2: 4, 3: 2}, draws=10_000, rng=1
    )
    for shares, cluster, likelihood in zip(fit.predict(BOTH).draws.T, clusters, likelihoods, strict=True):
        assert_chances(shares * (len(cluster) - 1), (cluster / likelihood * mass).sum(axis=(1, 2, 3, 4)))
    table = fit.parameters()
    errors = (table.sd / np.sqrt(table.ess_bulk)).to_numpy()[:4]
    assert (abs(table["mean"].to_numpy()[:4] - (p * mass).sum(axis=(1, 2, 3, 4))) < 4 * errors).all()
    below = mass[x < -0.75].sum()
    assert_chances(np.log(fit.posterior["kappa"]) < -0.75, [1 - below, below])


def test_three_stages_match_rejection_sampling():
    places = [(0, 0)] * 3 + [(0, 1)] * 2 + [(1, 0)] + [(0, 0), (0, 2), (0, 2), (1, 0), (1, 1), (2, 0), (2, 1)]
    people = pd.DataFrame(places, columns=["psu", "ssu"])
    observed = np.array([(1, NAN), (1, NAN), (1, NAN), (0, 1), (NAN, 1), (NAN, 0)])
    prior = sdp.CategoricalPrior(p=[0.5, 1, 1, 2], kappa=(2, 0.5), eta_mean=(3, 4), eta_shape=(1.5, 1))
    rng = np.random.default_rng(1)
    oracle = worlds.rejection_sample(
        lambda: worlds.three_stage_worlds(people, prior, 50_000, rng), observed, 6
    )
    settings = {"area": ["psu", "ssu"], "categories": BINARY, "prior": prior, "draws": 6000, "rng": 1}
    fit = sdp.fit_categorical(
        ["a", "b"], worlds.as_sample(people[:6], observed), population=people, **settings
    )
    for name in ("kappa", "eta_mean", "eta_shape"):
        worlds.assert_same_law(fit.posterior[name], oracle[name], name)
    for cell in range(4):
        worlds.assert_same_law(fit.posterior["p"][:, :, cell], oracle["p"][:, cell], cell)

    both = oracle["answers"].all(axis=2)
    same_ssu = (people.to_numpy()[:6, None] == people.to_numpy()).all(axis=2)
    eta, gamma = oracle["eta"][:, people.psu], oracle["gamma"][:, people.psu, 3]
    with_sample = (1.0 * both[:, :6] @ same_ssu + eta * gamma) / (same_ssu.sum(axis=0) + eta)
    truths = {"population": both, "probability": oracle["chances"][:, :, 3], "expected": with_sample}
    for quantity, truth in truths.items():
        # The last grouping cuts across the PSUs.
        for by in ("psu", "ssu"):
            shares = fit.predict(BOTH, by=by, quantity=quantity).draws
            for group in range(3):
                worlds.assert_same_law(shares[:, group], truth[:, people[by] == group].mean(axis=1), quantity)
    worlds.assert_same_law(fit.predict(by=[]).draws[:, 3], both.mean(axis=1), "every cell")


@pytest.mark.parametrize(("mean", "shape"), [(50, 0.05), (0.01, 2), (3, 1), (1e4, 200)])
def test_ssu_correlation(mean, shape):
    law = stats.gamma(shape, scale=mean / shape)
    exact = integrate.quad(lambda u: 1 / (1 + law.ppf(u)), 0, 1, limit=200)[0]
    assert ssu_correlation(np.array([1.0 * mean]), np.array([1.0 * shape])) == pytest.approx(exact, rel=1e-5)


def test_the_design_effect_is_a_ratio_of_variances():
    people = pd.DataFrame([(0, 0)] * 6 + [(0, 1)] * 2 + [(1, 0)] * 3 + [(2, 0)], columns=["psu", "ssu"])
    prior = sdp.CategoricalPrior(p=1e9, kappa=(5e8, 1e8), eta_mean=(1e8, 3e8), eta_shape=(1e8, 1e8))
    answers = worlds.three_stage_worlds(people, prior, 60_000, np.random.default_rng(1))["answers"]
    sample = worlds.as_sample(people, np.tile([[0], [1]], (6, 1)))
    fit = sdp.fit_categorical("a", sample, area=["psu", "ssu"], population=people, prior=prior, rng=1)
    ratio = answers[:, :, 0].mean(axis=1).var() / (0.25 / len(people))
    assert fit.posterior["design_effect"].mean() == pytest.approx(ratio, rel=0.02)


@pytest.mark.long
@pytest.mark.filterwarnings("error::pysurvdp.SurveyWarning")
@pytest.mark.parametrize("seed", range(3))
def test_the_defaults_converge_at_the_slovenian_size(seed):
    sample, design = sdp.datasets.load("slovenia_simulated"), {"psu": 1000, "ssu": 16}
    population = sdp.equal_clusters(design, 100, sample=sample)
    fit = sdp.fit_categorical(
        QUESTIONS, sample, area=list(design), population=population, missing="dk", rng=seed
    )
    table = fit.parameters()
    print(table.r_hat.max(), table.ess_bulk.min(), table.ess_tail.min())
    assert table.r_hat.max() < 1.01 and table[["ess_bulk", "ess_tail"]].min().min() > 400


@pytest.mark.filterwarnings("ignore::pysurvdp.SurveyWarning")
@pytest.mark.parametrize("area", [[], ["psu"], ["psu", "ssu"]])
def test_a_thousand_empty_cells_cause_no_underflow(area):
    rows = [(1, 1, 0, 0, 500), (1, 2, 1, 0, 1), (1, 2, 31, NAN, 40), (2, 1, NAN, 5, 40), (2, 1, 0, 0, 900)]
    data = pd.DataFrame(rows, columns=["psu", "ssu", "a", "b", "count"])
    population = sdp.equal_clusters(dict.fromkeys(area, 3), 5000) if area else 5000
    settings = {
        "categories": dict.fromkeys("ab", range(32)),
        "prior": sdp.CategoricalPrior(p=1e-4),
        "draws": 40,
    }
    fit = sdp.fit_categorical(
        ["a", "b"], data, area=area, population=population, count="count", rng=1, **settings
    )
    assert all(np.isfinite(draws).all() for draws in fit.posterior.values())
    for quantity in ("population", "probability", "expected"):
        np.testing.assert_allclose(fit.predict(by=[], quantity=quantity).draws.sum(axis=1), 1)
    assert (fit.predict({"a": 31}, by=[]).draws * (5000 * 3 ** len(area)) >= 40 - 1e-6).all()


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pysurvdp.SurveyWarning")
@pytest.mark.parametrize(
    "prior",
    [
        sdp.CategoricalPrior(kappa=(0.1, 0.01)),
        sdp.CategoricalPrior(kappa=(2, 0.2), eta_mean=(3, 15), eta_shape=(2, 0.7)),
    ],
    ids=["default", "clustered"],
)
def test_three_stage_calibration(prior):
    people = pd.DataFrame(itertools.product(range(10), range(4), range(8)), columns=["psu", "ssu", "person"])
    sampled = ((people.psu < 8) & (people.ssu < 3) & (people.person < 5)).to_numpy()
    rng, ranks = np.random.default_rng(1999), []
    settings = {"area": ["psu", "ssu"], "categories": BINARY, "prior": prior, "draws": 300, "chains": 1}
    for _ in range(500):
        world = {name: value[0] for name, value in worlds.three_stage_worlds(people, prior, 1, rng).items()}
        sample = worlds.as_sample(people[sampled], worlds.hide_at_random(world["answers"][sampled], rng))
        fit = sdp.fit_categorical(["a", "b"], sample, population=people, rng=rng, **settings)
        pairs = {name: (world[name], fit.posterior[name][0]) for name in ("kappa", "eta_mean", "eta_shape")}
        pairs |= {f"p{cell}": (world["p"][cell], fit.posterior["p"][0, :, cell]) for cell in range(4)}
        both, by_psu = world["answers"].all(axis=1), fit.predict(BOTH).draws
        pairs |= {f"psu {psu}": (both[people.psu == psu].mean(), by_psu[:, psu]) for psu in (0, 9)}
        pairs["overall"] = both.mean(), fit.predict(BOTH, by=[]).draws[:, 0]
        ranks.append({name: worlds.rank(truth, draws[::6], rng) for name, (truth, draws) in pairs.items()})
    worlds.assert_calibrated(ranks)
