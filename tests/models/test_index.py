"""The index of covariates: its prior, its terms, and what it promises. All data here are simulated."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pysurvdp as sdp
from pysurvdp.kernels.samplers.shrinkage import RATIOS, Blocked, run_shrinkage
from pysurvdp.models.latent.index.regression import Regression
from pysurvdp.results.fits.fitted import fitted_of
from tests.models.answer_worlds import assert_calibrated, rank

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.SurveyWarning")
QUICK = {"area": "area", "id": "id", "draws": 200, "chains": 1, "rng": 1}


def test_the_learned_prior_passes_simulation_based_calibration():
    rng, ranks, units = np.random.default_rng(1), [], 12
    starts, kind = np.array([0, 2, 3, 5, 6, 9]), np.array([0, 0, 0, 1, 1])
    counts = np.tile(1 / (1 + 30 * RATIOS), (2, 1))
    x = rng.normal(size=(units, 9)) + 0.5 * rng.normal(size=(units, 1))
    for start, stop in itertools.pairwise(starts):
        x[:, start:stop] = 2 * np.linalg.qr(x[:, start:stop])[0]
    for _ in range(3000):
        chances, variance = [rng.dirichlet(row) for row in counts], 1 / rng.chisquare(1)
        ratios = np.repeat([rng.choice(RATIOS, p=chances[each]) for each in kind], np.diff(starts))
        beta = rng.normal(0, np.sqrt(variance * ratios))
        z = rng.normal(x @ beta, np.sqrt(variance))
        draws, data = (
            np.empty((600, 9)),
            Blocked(x.T @ x, x.T @ z, z @ z + 1, units + 1.0, starts, kind, counts),
        )
        run_shrinkage(data, 50, draws, np.zeros(9), np.zeros(5), rng)
        traits = np.vstack([beta, draws[::15]])
        found = [*traits.T[[0, 2, 5, 8]], np.abs(traits).sum(axis=1), ((z - traits @ x.T) ** 2).sum(axis=1)]
        ranks.append([rank(each[0], each[1:], rng) for each in found])
    assert_calibrated(ranks)


def test_integrating_the_effects_out_agrees_with_dense_algebra():
    rng = np.random.default_rng(2)
    x, z, weights, area = (
        rng.normal(size=(30, 3)),
        rng.normal(size=30),
        rng.uniform(0.5, 2, 30),
        np.arange(30) % 4,
    )
    regression = Regression(x, np.arange(3), np.zeros(3, int), weights, area)
    covariance = np.diag(1 / weights) + 0.7 * (area[:, None] == area) + 1e7
    both = np.column_stack([x, z])
    expected = both.T @ np.linalg.solve(covariance, both)
    np.testing.assert_allclose(regression.integrate(*regression.gather(z), 0.7), expected, atol=1e-5)


def world(rng, noise=0, areas=20, size=150):
    """Lognormal responses, with a curve in `a` and an effect of each `kind`."""
    area = np.repeat(np.arange(areas), size)
    table = pd.DataFrame(rng.normal(size=(len(area), noise))).add_prefix("noise")
    a, kind = rng.normal(rng.normal(0, 0.5, areas)[area]), rng.integers(12, size=len(area))
    latent = np.abs(a) + rng.normal(0, 0.5, 12)[kind] + rng.normal(0, 0.15, areas)[area]
    y = np.exp(rng.normal(latent, 0.4) / 2)
    return table.assign(area=area, id=np.arange(len(area)), a=a, kind=[f"k{k}" for k in kind], y=y)


def errors(formula, table, n=10, **options):
    sample = table.groupby("area").head(n)
    fit = sdp.fit(formula, sample, population=table.drop(columns="y"), **QUICK | options)
    found = fit.predict("mean").summary()
    return fit, found["estimate"] - table.groupby("area")["y"].mean().to_numpy(), found["sd"]


def test_more_columns_than_units_still_gain_and_the_real_ones_are_found():
    table = world(np.random.default_rng(3), noise=250)
    fit, found, sds = errors("y ~ .", table)
    assert (found**2).mean() < 0.6 * (errors("y", table[["area", "id", "y"]])[1] ** 2).mean()
    assert stats.chi2.ppf(0.001, 10) / 10 < ((found / sds) ** 2).mean() < stats.chi2.ppf(0.999, 10) / 10
    model = fitted_of(fit).unit_model
    explained = pd.Series(model.explained(), model.survey.coefficients)
    assert set(explained.nlargest(2).index) == {"a", "kind"}
    assert explained.drop(["a", "kind"]).sum() < 0.1


def test_a_sampled_units_index_has_not_seen_its_response():
    table = world(np.random.default_rng(4), noise=150).drop(columns=["a", "kind"])
    model = fitted_of(errors("y ~ .", table)[0]).unit_model
    own = model.posterior.extras["index_held_out"][:, 0]
    # Cross-fitting doubles the variance of this correlation.
    assert stats.spearmanr(own, model.survey.values).statistic < 3 * np.sqrt(2 / len(own))


@pytest.mark.parametrize("terms", [1, 60])
def test_far_out_values_and_many_terms_do_not_run_away(terms):
    table = world(np.random.default_rng(5), noise=terms - 1)
    table["a"] = table["a"].abs().mask(table["id"] % 150 == 149, 500.0)
    _, found, _ = errors("y ~ " + " + ".join(table.columns.drop(["area", "id", "kind", "y"])), table, n=5)
    assert found.abs().max() < 0.5 * table["y"].mean()


def test_a_census_on_disk_gives_the_figures_of_one_in_memory(tmp_path, monkeypatch):
    table = world(np.random.default_rng(6), noise=2, areas=6, size=1500)
    table.drop(columns="y").to_parquet(path := tmp_path / "census.parquet", row_group_size=2000)
    sample, statistics = table.groupby("area").head(40), ["mean", "q90"]
    held = sdp.fit("y ~ .", sample, population=table.drop(columns="y"), **QUICK).predict(statistics).summary()
    monkeypatch.setattr("pysurvdp.inputs.population.census.MOST_HELD_ROWS", 10)
    fit = sdp.fit("y ~ .", sample, population=path, **QUICK)
    assert fitted_of(fit).survey.census is not None
    found = fit.predict(statistics).summary()
    assert ((found["estimate"] - held["estimate"]).abs() < 4 * np.sqrt(2 / 100) * held["sd"]).all()
    fit.save(tmp_path / "fit.sdp")
    pd.testing.assert_frame_equal(sdp.load(tmp_path / "fit.sdp").predict(statistics).summary(), found)


@pytest.mark.parametrize("cuts", [[1.5], [1.2, 1.7]])
def test_answers_gain_from_the_dot(cuts):
    table = world(np.random.default_rng(7), noise=10, areas=40)
    table["y"] = np.digitize(table["y"], cuts)
    options = {"n": 12, "model": "threshold"}
    _, found, sds = errors("y ~ .", table, **options)
    assert (found**2).mean() < (errors("y", table[["area", "id", "y"]], **options)[1] ** 2).mean()
    assert stats.chi2.ppf(0.001, 20) / 20 < ((found / sds) ** 2).mean() < stats.chi2.ppf(0.999, 20) / 20


def test_an_area_model_takes_more_columns_than_areas():
    rng = np.random.default_rng(8)
    table = pd.DataFrame(rng.normal(size=(80, 100))).add_prefix("x")
    truth = 3 * table["x0"] + 4 * special.expit(3 * table["x1"]) + rng.normal(0, 0.5, 80)
    table = table.assign(area=np.arange(80), se=1.5, y=rng.normal(truth, 1.5))
    table.loc[:9, ["y", "se"]] = np.nan
    found = {
        formula: sdp.fit_areas(formula, table, area="area", sd="se", draws=400, rng=1).predict().summary()
        for formula in ("y ~ .", "y ~ 1")
    }
    squares = {formula: ((each["estimate"] - truth) ** 2).mean() for formula, each in found.items()}
    assert squares["y ~ ."] < 0.6 * squares["y ~ 1"]
    assert truth.between(found["y ~ ."]["lower"], found["y ~ ."]["upper"]).sum() >= stats.binom.ppf(
        0.001, 80, 0.95
    )
