"""Slopes that vary, and groups with their own spread and shape. All data here are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pysurvdp as sdp
from pysurvdp.inputs.formula.formulas import parse_formula
from pysurvdp.inputs.options import FitOptions
from pysurvdp.inputs.reading import read_survey
from pysurvdp.kernels.samplers.whitened_field import set_likelihood
from pysurvdp.models.latent import priors
from pysurvdp.models.latent.field import JointField, field_mean
from pysurvdp.models.latent.terms import survey_terms
from tests.models.answer_worlds import assert_calibrated, rank

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")
QUICK = {"area": "area", "draws": 400, "chains": 1, "rng": 1}


def census_of(rng, size, areas):
    columns = {
        "area": np.arange(size) % areas,
        "x": rng.normal(size=size),
        "g": rng.choice(list("abc"), size),
    }
    return pd.DataFrame({"id": range(size), "z": rng.normal(size=size), **columns})


@pytest.mark.parametrize(
    ("text", "terms", "groups", "slopes"),
    [
        ("y ~ (x | g)", "x", [("g",)], [("x", ("g",))]),
        ("y ~ x + (0 + x | g)", "x", [], [("x", ("g",))]),
        ("y ~ z + (1 + log(x) || `a b`:g)", "z + log(x)", [("a b", "g")], [("log(x)", ("a b", "g"))]),
    ],
)
def test_slopes_are_read_as_in_lme4(text, terms, groups, slopes):
    found = parse_formula(text, with_groups=True)
    assert (" ".join(found.terms.split()), list(found.groups), list(found.slopes)) == (terms, groups, slopes)
    assert parse_formula(f"y ~ {found.right_side}", with_groups=True) == found


def test_the_field_agrees_with_dense_algebra():
    rng = np.random.default_rng(1)
    sample = census_of(rng, 40, 4).assign(y=rng.normal(size=40))
    survey = read_survey(
        "y ~ (x | g) + (x | area)", sample, sample.drop(columns="y"), FitOptions(area="area")
    )
    terms, x = survey_terms(survey, priors.THRESHOLD), np.column_stack([survey.covariates, np.ones(40)])
    joint = JointField(terms, terms.effects_of(survey.leaf, survey.unit_levels), x, np.full(2, 3.0))
    set_likelihood(joint.field, joint.rows, np.ones(40), survey.values.copy())
    values, sds = field_mean(joint.field, np.zeros(4)), joint.hyperparameters(np.zeros((1, 4)))
    areas, groups = np.eye(4)[survey.leaf], np.eye(3)[survey.unit_levels[:, 0]]
    design = np.hstack([areas, groups, groups * x[:, :1], areas * x[:, :1], x])
    prior = np.repeat([*sds["sigma"], *sds["sigma_group"][0], 3.0], [4, 3, 3, 4, 2])
    expected = np.linalg.solve(design.T @ design + np.diag(prior**-2), design.T @ survey.values)
    np.testing.assert_allclose(values[np.concatenate([*joint.places.values(), joint.coefficients])], expected)


@pytest.mark.parametrize("replicates", [120, pytest.param(1000, marks=pytest.mark.long)])
def test_a_varying_slope_passes_simulation_based_calibration(replicates):
    rng, ranks = np.random.default_rng(1), []
    table = census_of(rng, 60, 1).assign(g=np.arange(60) % 4)
    x = (table["x"] - table["x"].mean()) / table["x"].std(ddof=0)
    while len(ranks) < replicates:
        sd, (theta, slope) = priors.THRESHOLD.group(rng.random()), rng.normal(0, priors.THRESHOLD_SD, 2)
        effects = rng.normal(0, sd, 4)
        y = rng.random(60) < special.ndtr(theta + (slope + effects[table["g"]]) * x)
        if y.std():  # A choice by the data alone leaves the ranks uniform.
            found = sdp.fit(
                "y ~ (0 + x | g)",
                table.assign(x=x, y=y),
                population=table.assign(x=x),
                id="id",
                draws=200,
                chains=1,
                rng=rng,
            ).posterior
            drawn = np.column_stack([found[name][0, ::5] for name in ("sigma_group", "beta", "group_effect")])
            ranks.append(
                [rank(true, own, rng) for true, own in zip([sd, slope, *effects], drawn.T, strict=True)]
            )
    assert_calibrated(ranks)


@pytest.mark.parametrize("answers", [False, True])
def test_slopes_that_vary_are_found_and_predicted(answers):
    rng = np.random.default_rng(2)
    census, slopes = census_of(rng, 40_000, 10), rng.normal(0, 0.7, 10)
    y = slopes[census["area"]] * census["z"] + census["x"] + rng.normal(size=len(census))
    census, y = census.assign(high=census["z"] > 0), y > 0 if answers else y
    sample = census.assign(y=y).sample(2000, random_state=1)
    fit = sdp.fit("y ~ x + (z | area)", sample, population=census, id="id", **QUICK)
    assert np.corrcoef(fit.posterior["group_effect"][0].mean(axis=0)[:10], slopes)[0, 1] > 0.97
    truth = y.groupby([census["area"], census["high"]]).mean().to_numpy()
    found, exact = (
        fit.predict("mean", by=["area", "high"], method=method).draws for method in ("auto", "exact")
    )
    assert np.sqrt(np.mean(((found.mean(axis=0) - truth) / found.std(axis=0)) ** 2)) < 1.5
    assert np.abs((found - exact).mean(axis=0) / exact.std(axis=0)).max() < 0.25


def test_bad_slopes_are_named():
    table = census_of(np.random.default_rng(1), 40, 4).assign(y=np.arange(40.0), sd=1.0)
    for formula, message in (
        ("y ~ (0 | g)", "Cannot read"),
        ("y ~ (x * z | g)", "none of the model's terms"),
    ):
        with pytest.raises(sdp.SurveyError, match=message):
            sdp.fit(formula, table, population=table.drop(columns="y"), **QUICK)
    with pytest.raises(sdp.SurveyError, match="Only fit takes a slope"):
        sdp.fit_areas("y ~ (x | g)", table, area="id", sd="sd")


@pytest.mark.parametrize("formula", ["y", "y ~ x"])
def test_large_groups_get_their_own_spread_and_shape(formula):
    rng = np.random.default_rng(3)
    census = census_of(rng, 90_000, 15)
    laws = [rng.normal(5, 0.5, 90_000), rng.exponential(3, 90_000), 8 - rng.exponential(1, 90_000)]
    y = np.select([census["g"] == name for name in "abc"], laws) + 0.1 * census["x"]
    fit = sdp.fit(
        formula,
        census.assign(y=y).sample(6000, random_state=1),
        population=census,
        id="id",
        domains="g",
        **QUICK,
    )
    found, groups = fit.predict(["mean", "q10", "median", "q90"], by="g").draws, y.groupby(census["g"])
    truth = np.column_stack([groups.mean(), *(groups.quantile(p) for p in (0.1, 0.5, 0.9))]).ravel()
    assert np.abs((found.mean(axis=0) - truth) / found.std(axis=0)).max() < 3.5
    assert (found.std(axis=0)[::4] < 2 * groups.std() / np.sqrt(2000)).all()
    # The route of cuts, and that of whole populations.
    whole = fit.predict(["q10", "median", "q90", "sd"], by="g", method="exact").draws.reshape(400, 3, 4)[
        ..., :3
    ]
    cuts = found.reshape(400, 3, 4)[..., 1:]
    assert np.abs((whole - cuts).mean(axis=0) / cuts.std(axis=0)).max() < 0.3
