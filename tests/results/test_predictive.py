import numpy as np
import pytest

import pysurvdp as sdp
from pysurvdp.results.fits.fitted import fitted_of
from pysurvdp.results.fits.predictive import new_units, replicate_units
from tests.assessment.samples import census, sample_of

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.SurveyWarning")

CASES = [
    ("y", None, {"model": "dp", "baseline": name})
    for name in ("normal", "lognormal", "gamma", "inverse_gaussian", "mixture", "skew_normal", "kernel")
] + [
    ("y", "area", {"model": "bootstrap", "weights": "w"}),
    ("y", "area", {"model": "dpdp", "baseline": "gamma"}),
    ("y", "area", {"model": "adaptive"}),
    ("y ~ x", "area", {"model": "adaptive", "weights": "w"}),
    ("y ~ x", "area", {"model": "dpnormal"}),
    ("y ~ x", ["area", "block"], {"model": "ndpn"}),
]


@pytest.mark.parametrize(("formula", "area", "settings"), CASES)
def test_new_units_have_the_law_that_predict_gives(formula, area, settings):
    """The unsampled units, one area of them without any sample, against the predictor's compressed routes."""
    population = census(digits=0)
    sample = sample_of(population[population.area != "a5"])
    fit = sdp.fit(formula, sample, area=area, population=population, draws=2000, rng=1, **settings)
    survey = fitted_of(fit).survey
    left = np.bincount(survey.row_cell, survey.row_size) - np.bincount(
        survey.unit_cell, minlength=len(survey.cell_leaf)
    )
    cells = np.repeat(np.arange(len(left)), left.astype(int))
    cells = cells[np.argsort(survey.cell_leaf[cells], kind="stable")]
    rng = np.random.default_rng(2)
    units = new_units(
        fitted_of(fit).unit_model,
        survey.cell_leaf[cells],
        survey.cell_covariates[cells],
        survey.cell_levels[cells],
        range(2000),
        rng,
    )
    shares = ((units < 21.5).sum(axis=1) + (survey.values < 21.5).sum()) / len(population)
    expected = fit.predict("below:21.5", by=[]).draws[:, 0]
    for power in (1, 2):
        gaps = (shares - expected.mean()) ** power - (expected - expected.mean()) ** power
        assert abs(gaps.mean()) < 4 * gaps.std() / np.sqrt(len(gaps))


def test_replicates_follow_the_surveys_order_and_never_outnumber_the_draws():
    population = census()
    sample = sample_of(population, 20).assign(y=lambda table: table.y + 100 * table.x)
    fit = sdp.fit("y ~ x", sample, area="area", population=population, model="normal", draws=200, rng=1)
    replicates = replicate_units(fitted_of(fit).unit_model, 50, np.random.default_rng(0))
    assert replicates.shape == (50, 120)
    assert np.abs(replicates.mean(axis=0) - fitted_of(fit).survey.values).max() < 10
    assert len(replicate_units(fitted_of(fit).unit_model, 999, np.random.default_rng(0))) == 200
