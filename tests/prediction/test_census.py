"""The grid for large areas and censuses, against unit-by-unit draws."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import pysurvdp as sdp
from pysurvdp.models.posterior import UrnDraws
from pysurvdp.prediction.groups.cells import Binning, Cells, bin_cells, fold
from pysurvdp.prediction.groups.grouping import group_population
from pysurvdp.prediction.populations import binning_of
from tests.prediction.cases import BASELINES, KNOTS, LEVELS, one_urn, predict
from tests.surveys import read_survey
from tests.urn_oracle import assert_same_law, distance


def known_census(sizes, link, alpha, draws, *, signal=1.0, wobble=0.0, formula="y ~ x + z"):
    """Skewed covariates and household sizes. With no `wobble` in the parameters, all variance is the units' own."""
    rng = np.random.default_rng(5)
    area = np.repeat(np.arange(len(sizes)), sizes)
    census = pd.DataFrame({"area": area, "id": np.arange(len(area)), "half": rng.integers(2, size=len(area))})
    census["x"], census["z"] = rng.lognormal(0, 0.7, len(area)), rng.normal(size=len(area))
    census["people"] = 1 + rng.poisson(2.5 / (0.5 + census["x"]))
    latent = 0.6 * signal * (census["x"] - 1.3) + rng.normal(0, 0.5, len(area))
    response = np.interp(latent, KNOTS, LEVELS).round() if "table" in link else 26 + 5 * latent
    sample = census.assign(y=response, latent=latent).groupby("area").head(12)
    survey = read_survey(formula, sample, population=census, area="area", id="id")
    unit = 1.0 if "table" in link else 5.0
    slopes = (np.array([0.6 * signal, 0.0]) + wobble * rng.normal(size=(draws, 2))) * unit
    model = UrnDraws(
        np.full((1, len(sizes)), 0.0 if "table" in link else 26.0 + 3 * (signal != 1)),
        np.full((1, len(sizes)), 0.5 * unit),
        np.full((1, len(sizes)), float(alpha)),
        BASELINES[link][2],
        slopes=slopes * survey.covariate_scales if survey.coefficients else None,
        scores=sample["latent"][survey.units.index].to_numpy() if "table" in link else None,
    )
    return survey, model


def assert_close(found, expected, names, *, means=0.05, sds=0.03):
    """Means within so many sds, and sds within such a share, beyond 3.5 Monte Carlo errors."""
    assert np.isfinite(found).all() and np.isfinite(expected).all()
    sd, draws = expected.std(axis=0), len(expected)
    varying = sd > 1e-9 * np.abs(expected.mean(axis=0))
    found, expected, sd = found[:, varying], expected[:, varying], sd[varying]
    names = np.tile(names, len(varying) // len(names))[varying]
    kurtosis = [stats.kurtosis(each, fisher=False) for each in (found, expected)]
    errors = np.sqrt((np.nansum(kurtosis, axis=0) - 2) / (4 * draws))
    shifts, ratios = (found.mean(axis=0) - expected.mean(axis=0)) / sd, found.std(axis=0) / sd - 1
    sharp = errors < 0.01
    print(
        f"largest shift {np.abs(shifts).max():.3f} sd; largest change of sd {np.abs(ratios[sharp]).max(initial=0):.3f} "
        f"in the {sharp.sum()} of {len(sharp)} with errors under 0.01, "
        f"and {np.abs(ratios / errors)[~sharp].max(initial=0):.1f} errors in the rest"
    )
    bad = np.abs(shifts) > means + 3.5 * np.sqrt(2 / draws)
    bad |= np.abs(ratios) > sds + 3.5 * errors
    assert not bad.any(), list(zip(np.flatnonzero(bad), names[bad], shifts[bad], ratios[bad], strict=True))


NAMES = ["mean", "median", "q95", "below:22", "below:80%median", "poverty_gap:23", "gini", "theil", "sd"]


@pytest.mark.parametrize(
    ("link", "alpha", "weights", "by", "options"),
    [
        ("normal", np.inf, None, ["area"], {"signal": 3.0}),
        ("normal", np.inf, "people", ["area"], {"signal": 0.0, "wobble": 0.2}),
        ("rounded table", 3, "people", ["half"], {}),
        ("normal", 200, "people", ["area"], {"formula": "y"}),
    ],
)
def test_the_grid_has_the_units_own_means_and_sds(link, alpha, weights, by, options):
    survey, model = known_census([30, 1200], link, alpha, 2000, **options)
    names = [*NAMES, "quintile_share"]
    found, expected = (
        predict(survey, model, names, by=by, weights=weights, draws=2000, exact=exact, seed=exact)
        for exact in (False, True)
    )
    assert_close(found, expected, names)


def test_a_rare_count_is_zero_as_often_as_it_should_be():
    survey, model = known_census([1500], "normal", np.inf, 3000)
    names = ["below:15.5", "q0", "q100"]
    found, expected = (predict(survey, model, names, draws=3000, exact=exact, seed=exact) for exact in (0, 1))
    assert 0.2 < (expected[:, 0] == expected[:, 0].min()).mean() < 0.9
    assert_same_law(found, expected, names, slack=0.03)


def test_a_function_gets_whole_counts_of_every_unit():
    def units(values, counts):
        assert counts.dtype.kind == "i" and (counts > 0).all() and (np.diff(values) > 0).all()
        return counts.sum()

    survey, model = known_census([9000], "rounded table", 20, 5)
    assert (predict(survey, model, [units], draws=5) == 9000).all()
    assert (predict(survey, model, [units], weights="people", draws=5) == survey.frame["people"].sum()).all()


def test_the_bins_hardly_grow_with_the_rows():
    counts = []
    for rows in (5000, 50_000):
        survey, model = known_census([rows], "normal", np.inf, 4)
        counts.append(len(group_population(survey, []).binned(binning_of(survey, model)).cells))
    assert counts[1] < 1.5 * counts[0] < 500


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.integers(1, 9), st.sampled_from([1, 5, 40, 10**6]))
def test_bins_of_parts_are_the_bins_of_the_whole(seed, parts, values):
    rng, rows = np.random.default_rng(seed), 1500
    x = rng.normal(size=(min(values, rows), 2))[rng.integers(min(values, rows), size=rows)]
    leaf, levels = rng.choice(3, rows, p=[0.1, 0.3, 0.6]), rng.integers(2, size=(rows, 1))
    cells = Cells.of(leaf * 0, leaf, levels, np.ones(rows, dtype=np.int64), x, rng.integers(1, 5, rows) * 1.0)
    binning = Binning(np.array([1.0, 0.3]), np.zeros(3), 0.2)
    whole = bin_cells(cells, binning).in_order()
    chunks = np.array_split(rng.permutation(rows), parts)
    joined = fold((bin_cells(cells[chunk], binning) for chunk in chunks), binning).in_order()
    for name in ("leaf", "levels", "units", "covariates", "weight", "weight_square", "spread"):
        np.testing.assert_allclose(getattr(joined, name), getattr(whole, name), atol=1e-9)
    weights = whole.units * whole.weight
    products = (whole.covariates.T * weights) @ whole.covariates + sum(joined.scatter.values())
    np.testing.assert_allclose(products, (x.T * cells.weight) @ x)


GAPS = ["poverty_gap:24.5", "poverty_severity:24.5", "poverty_gap:19"]
GAP_CASES = [("normal", np.inf, 900), ("lognormal", 12, 3000), ("rounded table", 60, 900), ("table", 0, 5000)]


@pytest.mark.parametrize("case", GAP_CASES)
def test_sums_of_shortfalls(case):
    assert_same_law(one_urn(*case, GAPS), one_urn(*case, GAPS, exact=True, seed=2), GAPS, slack=0.01)


@pytest.mark.parametrize(("baseline", "line"), [("normal", 20), ("lognormal", 12), ("rounded table", 26)])
def test_a_huge_populations_gap_is_its_baselines(baseline, line):
    values = BASELINES[baseline][3](2_000_000, np.random.default_rng(1))
    gaps = np.maximum(1 - values / line, 0)
    found = one_urn(baseline, np.inf, 10**12, [f"poverty_gap:{line}", f"poverty_severity:{line}"], draws=50)
    for power, each in enumerate(found.mean(axis=0), 1):
        assert each == pytest.approx((gaps**power).mean(), abs=4 * (gaps**power).std() / np.sqrt(len(gaps)))


@pytest.mark.long
@pytest.mark.parametrize("case", GAP_CASES)
def test_sums_of_shortfalls_closely(case):
    found, expected = (
        one_urn(*case, GAPS, draws=60_000),
        one_urn(*case, GAPS, draws=60_000, exact=True, seed=2),
    )
    distances = [distance(found[:, i], expected[:, i]) for i in range(len(GAPS))]
    print("distance", *(f"{value:.4f}" for value in distances))
    assert max(distances) < 0.015


@pytest.mark.long
@pytest.mark.filterwarnings("ignore::pysurvdp.SurveyWarning")
@pytest.mark.parametrize(
    ("model", "weights", "sizes"),
    [
        ("adaptive", None, [20, 100, 300, 300, 1000, 3000]),
        ("adaptive", "people", [20, 100, 300, 300, 1000, 3000]),
        ("dpnormal", "people", [20, 100, 300, 300, 1000, 3000]),
        ("adaptive", "people", [20, 300, 1000, 100_000]),
    ],
)
def test_fitted_models_against_exact_draws(model, weights, sizes):
    """Skewed covariates, a heap at the least income, rounding, and areas whose shapes differ, so that α is small."""
    rng = np.random.default_rng(8)
    area = np.repeat(np.arange(len(sizes)), sizes)
    census = pd.DataFrame({"area": area, "id": np.arange(len(area)), "x": rng.lognormal(0, 0.7, len(area))})
    census["z"], census["people"] = rng.normal(size=len(area)), 1 + rng.poisson(2, len(area))
    errors = np.where(area % 2, rng.choice([-0.5, 0.5], len(area)), rng.exponential(0.4, len(area)) - 0.4)
    income = np.exp(
        6 + 0.25 * census["x"] + rng.normal(0, 0.2, len(sizes))[area] + errors + 0.05 * census["z"]
    )
    sample = census.assign(y=np.maximum(income.round(-1), 300) + 2000 * (model == "dpnormal"))
    sample = sample[sample.groupby("area").cumcount() < np.minimum(np.array(sizes) // 3, 80)[area]]
    fit = sdp.fit(
        "y ~ x + z", sample, area="area", population=census, id="id", model=model, draws=20_000, rng=1
    )
    line = sample["y"].quantile(0.3) + 1
    names = ["mean", "median", "q90", f"below:{line}", "below:90%median", f"poverty_gap:{line}", "gini"]
    names += ["quintile_share"]
    print("median α", np.median(fit.posterior["alpha"]))
    found, expected = (fit.predict(names, weights=weights, method=each).draws for each in ("auto", "exact"))
    assert_close(found, expected, names)
