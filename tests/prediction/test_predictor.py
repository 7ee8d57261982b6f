"""Every route of the predictor against the unit-by-unit urn."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from pysurvdp.models.posterior import UrnDraws
from pysurvdp.prediction.layout import UrnLayout
from tests import urn_oracle
from tests.prediction.cases import BASELINES, KNOTS, LEVELS, SAMPLE, one_urn, one_urn_oracle, predict
from tests.surveys import read_survey
from tests.urn_oracle import assert_same_law

FAST = ["mean", "q0", "q2.5", "median", "q85", "q100", "below:24", "above:24", "above:35.5"]
WHOLE = ["gini", "poverty_gap:25", "sd"]
NAMES = FAST + WHOLE


def check_one_urn(baseline, alpha, size, oracle_draws):
    expected = one_urn_oracle(baseline, alpha, size, NAMES, draws=oracle_draws)
    assert_same_law(one_urn(baseline, alpha, size, FAST, draws=5000), expected, FAST)
    with mock.patch.object(UrnLayout, "single_areas", False):
        assert_same_law(one_urn(baseline, alpha, size, FAST[1:], draws=5000), expected[:, 1:], FAST[1:])
    draws = oracle_draws // 2 if min(alpha, size) > 1000 else oracle_draws
    assert_same_law(one_urn(baseline, alpha, size, WHOLE, draws=draws), expected[:, len(FAST) :], WHOLE)
    assert_same_law(one_urn(baseline, alpha, size, NAMES, exact=True, draws=draws), expected, NAMES)
    assert_same_law(one_urn(baseline, alpha, size, ["mean"], exact=True, draws=draws), expected, ["mean"])


@pytest.mark.parametrize("alpha", [0, 0.3, 8, 300, 1e6, np.inf])
@pytest.mark.parametrize(("size", "oracle_draws"), [(14, 2000), (60, 2000), (1500, 1500), (100_000, 200)])
def test_a_normal_baseline_at_every_concentration_and_size(alpha, size, oracle_draws):
    check_one_urn("normal", alpha, size, oracle_draws)


@pytest.mark.parametrize("baseline", [name for name in BASELINES if name != "normal"])
@pytest.mark.parametrize(("alpha", "size"), [(20, 800), (np.inf, 4000)])
def test_every_other_baseline(baseline, alpha, size):
    check_one_urn(baseline, alpha, size, 1000)


@pytest.mark.long
@pytest.mark.parametrize("alpha", [0, 0.3, 8, 300, 1e6, np.inf])
def test_a_population_of_100_000_with_many_draws(alpha):
    check_one_urn("normal", alpha, 100_000, 5000)


@pytest.mark.parametrize("alpha", [1e-12, 1e-3, 0.15])
def test_a_tiny_concentration_splits_an_unsampled_area_by_a_beta(alpha):
    survey = read_survey(
        "y", pd.DataFrame({"y": [1.0], "a": "seen"}), population={"seen": 1, "new": 10**9}, area="a"
    )
    model = UrnDraws(np.zeros((1, 1)), np.ones((1, 1)), np.full((1, 1), alpha))
    shares = predict(survey, model, ["below:-0.6"], by=["a"], draws=40_000)[:, 0]
    law = stats.beta(alpha * stats.norm.cdf(-0.6), alpha * stats.norm.sf(-0.6))
    for point in (1e-6, 0.5, 1 - 1e-6):
        assert np.mean(shares < point) == pytest.approx(law.cdf(point), abs=4 * np.sqrt(0.21 / 40_000))


@pytest.mark.parametrize("alpha", [0, 8, np.inf])
@pytest.mark.parametrize("exact", [False, True])
def test_a_fully_sampled_population_is_known(alpha, exact):
    found = one_urn("normal", alpha, len(SAMPLE), NAMES, exact=exact, draws=5)
    assert (found == found[0]).all()
    np.testing.assert_allclose(found[0], urn_oracle.statistics(NAMES, SAMPLE), rtol=1e-13)


def test_the_comparison_sees_a_wrong_concentration():
    expected = one_urn_oracle("normal", 16, 1500, ["q85"])
    with pytest.raises(AssertionError):
        assert_same_law(one_urn("normal", 8, 1500, ["q85"]), expected, ["q85"])


@pytest.mark.parametrize("baseline", ["normal", "gamma", "rounded table"])
@pytest.mark.parametrize("alpha", [0, 2, 1e4, np.inf])
@pytest.mark.parametrize("single_areas", [True, False])
def test_one_draw_is_one_population_at_a_trillion_units(baseline, alpha, single_areas, monkeypatch):
    monkeypatch.setattr(UrnLayout, "single_areas", single_areas)
    percents = [1, 10, 49.9, 50, 50.1, 99.9]
    found = one_urn(
        baseline, alpha, 10**12, [*(f"q{p}" for p in percents), "below:24", "above:24"], draws=300
    )
    quantiles, below, above = found[:, :-2], found[:, [-2]], found[:, [-1]]
    assert (np.diff(quantiles, axis=1) >= 0).all()
    assert ((quantiles < 24) == (100 * below >= percents)).all()
    assert ((quantiles > 24) == (100 * (1 - above) < np.array(percents) - 1e-12)).all()


def test_a_huge_parametric_population_has_its_baselines_quantiles():
    found = one_urn("normal", np.inf, 10**12, ["q85", "below:20"])
    # The sample quantile's sd is √(p(1 − p)/N) over the density there.
    np.testing.assert_allclose(found.std(axis=0), [7.657e-6, 3.191e-7], rtol=0.05)
    np.testing.assert_allclose(found.mean(axis=0), [31.1821669, 0.11506967], rtol=2e-7)


def cells_and_oracle(link, alphas, scale, names, draws):
    """Three areas, the last unsampled, whose cells x = 0, 1, 2 share their area's urn."""
    population = pd.DataFrame({"area": np.repeat(list("abc"), 3), "x": [0.0, 1, 2] * 3})
    population["N"] = np.array([5, 9, 4, 6, 3, 8, 2, 4, 3]) * scale
    x = np.array([0.0, 0, 1, 1, 2, 0, 1, 2, 2])
    residuals = np.array([-0.5, -0.5, 0.25, 1.0, 0.0, 0.75, 0.5, -0.25, 1.5])
    area, slope, means, sds = np.array(list("aaaaabbbb")), 0.5, [0.0, 0.6, -0.4], [0.9, 0.5, 1.2]
    apply = (lambda z: np.interp(z, KNOTS, LEVELS)) if link == "table" else (lambda z: z)
    sample = pd.DataFrame(
        {"area": area, "x": x, "y": apply(residuals + slope * x), "z": residuals + slope * x}
    )
    survey = read_survey("y ~ x", sample, population=population, area="area")
    centre, unit = survey.covariate_centres[0], survey.covariate_scales[0]
    model = UrnDraws(
        np.array([means]) + slope * centre,
        np.array([sds]),
        np.array([alphas], dtype=float),
        BASELINES[link][2],
        slopes=np.full((20_000, 1), slope * unit),
        scores=sample["z"][survey.units.index].to_numpy() if link == "table" else None,
    )
    rng, rows = np.random.default_rng(3), {"area": [], "x": [], "all": []}
    unsampled = population["N"] - [
        ((area == a) & (x == v)).sum() for a, v in population[["area", "x"]].to_numpy()
    ]
    unit_area, unit_x = (np.repeat(population[column].to_numpy(), unsampled) for column in ("area", "x"))
    labels = {"area": np.concatenate([area, unit_area]).astype("U1"), "x": np.concatenate([x, unit_x])}
    masks = {by: [values == value for value in np.unique(values)] for by, values in labels.items()}
    masks["all"], counts = [slice(None)], [(unit_area == name).sum() for name in "abc"]
    for _ in range(draws):
        parts = [
            urn_oracle.urn(
                residuals[area == name], np.ones((area == name).sum()), alphas[i],
                lambda n, rng, i=i: rng.normal(means[i], sds[i], n), counts[i], rng,
            )
            for i, name in enumerate("abc")
        ]  # fmt: skip
        values = np.concatenate([sample["y"], apply(np.concatenate(parts) + slope * unit_x)])
        for by in rows:
            rows[by].append(
                [value for mask in masks[by] for value in urn_oracle.statistics(names, values[mask])]
            )
    return survey, model, {by: np.array(found) for by, found in rows.items()}


@pytest.mark.parametrize(
    ("link", "alphas", "scale"),
    [
        ("normal", [3, 40, 0.7], 2),
        ("normal", [3, 40, 0.7], 150),
        ("normal", [np.inf] * 3, 150),
        ("normal", [5, 500, 30], 300),
        ("table", [3, 40, 10], 2),
        ("table", [5, 500, 30], 300),
    ],
)
def test_cells_that_share_an_urn_in_any_grouping(link, alphas, scale):
    names = ["mean", "q20", "q90", "below:24" if link == "table" else "below:0.75"]
    survey, model, expected = cells_and_oracle(link, alphas, scale, names, 2500)
    for by, oracle in expected.items():
        found = predict(survey, model, names, by=[] if by == "all" else [by], draws=2500)
        assert_same_law(found, oracle, range(oracle.shape[1]))
        if by == "x":  # The groups depend on each other through their urns, so their differences are tight.
            assert_same_law(found[:, :4] - found[:, 4:8], oracle[:, :4] - oracle[:, 4:8], names)


@pytest.mark.parametrize("alphas", [[0, 0, 2], [4, 0.5, 1e5], [np.inf] * 3])
def test_several_urns_pooled_with_weights(alphas):
    area, weights = np.repeat(list("ab"), [6, 7]), np.array([1.0, 1, 5, 2, 2, 9, 3, 3, 1, 8, 1, 1, 2])
    sample, sizes = pd.DataFrame({"area": area, "y": SAMPLE, "w": weights}), {"a": 700, "b": 300, "c": 200}
    survey = read_survey("y", sample, population=sizes, area="area", weights="w")
    means, sds, names = [22.0, 30, 26], [3.0, 6, 4], ["mean", "q10", "median", "q95", "below:24", "gini"]
    model = UrnDraws(np.array([means]), np.array([sds]), np.array([alphas], dtype=float))
    found = predict(survey, model, names)
    rng, expected, by_area = np.random.default_rng(4), [], []
    for _ in range(2000):
        parts = [SAMPLE]
        for i, name in enumerate(sizes):
            own = area == name
            others = weights[own] * sizes[name] / max(weights[own].sum(), 1) - 1
            masses = others * others.sum() / max(others @ others, 1)
            draw = lambda n, rng, i=i: rng.normal(means[i], sds[i], n)  # noqa: E731
            parts.append(urn_oracle.urn(SAMPLE[own], masses, alphas[i], draw, sizes[name] - own.sum(), rng))
        expected.append(urn_oracle.statistics(names, np.concatenate(parts)))
        areas = [np.append(SAMPLE[area == name], part) for name, part in zip(sizes, parts[1:], strict=True)]
        by_area.append(np.ravel([urn_oracle.statistics(names[1:5], units) for units in areas]))
    assert_same_law(found, np.array(expected), names)
    assert_same_law(predict(survey, model, names[1:5], by=["area"]), np.array(by_area), range(12))
