"""Direct estimates and cross-validation of fits that were given clusters and strata."""

import functools

import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.assessment.comparison import compare as comparison
from pysurvdp.errors import recording

RNG = np.random.default_rng(5)
PSU = np.repeat(np.arange(12), 8)
SAMPLE = pd.DataFrame(
    {
        "stratum": PSU // 4,
        "psu": PSU % 4,
        "age": np.tile(["old", "young"], 48),
        "w": RNG.uniform(20, 60, 96),
        "y": 2 * RNG.normal(size=12)[PSU] + RNG.normal(size=96),
    }
)
SIZES = {"old": 1500, "young": 2500}
DESIGN = {"strata": "stratum", "clusters": "psu", "weights": "w"}


@functools.cache
def fit(**design):
    with recording(silent=True):
        return sdp.fit("y", SAMPLE, area="age", population=SIZES, model="normal", draws=100, rng=1, **design)


def assert_direct(table, data=SAMPLE, **design):
    expected = sdp.direct("y", data, statistics=["mean", "below:0"], **design)
    np.testing.assert_allclose(table[["direct_estimate", "direct_sd"]], expected[["estimate", "sd"]])


@pytest.mark.parametrize("by", [["age"], []])
@pytest.mark.parametrize("data", [None, SAMPLE], ids=["own", "table"])
def test_the_default_design_is_the_fits(by, data):
    assert_direct(sdp.compare_direct(fit(**DESIGN), ["mean", "below:0"], by=by, data=data), by=by, **DESIGN)


def test_the_fits_clusters_can_be_left_out():
    table = sdp.compare_direct(fit(**DESIGN), ["mean", "below:0"], by=[], clusters=[])
    assert_direct(table, strata="stratum", weights="w")
    with pytest.raises(sdp.SurveyError, match="Pass the sample as data"):
        sdp.compare_direct(fit(**DESIGN), clusters="household")


def test_without_weights_a_unit_stands_for_its_share_of_its_area():
    table = sdp.compare_direct(fit(strata="stratum", clusters="psu"), ["mean", "below:0"], by=[])
    assert_direct(table, SAMPLE.assign(w=SAMPLE["age"].map(SIZES) / 48), **DESIGN)


def test_strata_that_are_the_areas_keep_their_finite_population_correction():
    found, expected = (sdp.compare_direct(each)["direct_sd"] for each in (fit(strata="age"), fit()))
    np.testing.assert_allclose(found, expected)


def test_cross_validation_leaves_out_whole_clusters(monkeypatch):
    """With each unit's response for its score, the standard error is that of the design."""
    cluster_of, seen = dict(zip(SAMPLE["y"], PSU, strict=True)), {}

    def scores(fits, orders, fold, **_):
        values = {label: each.survey.values[orders[label]] for label, each in fits.items()}
        seen.update(
            {label: pd.crosstab([cluster_of[y] for y in each], fold) for label, each in values.items()}
        )
        return values

    monkeypatch.setattr(comparison, "cross_validate", scores)
    table = sdp.compare([fit(), fit(**DESIGN)], measures="crps", folds=4)
    assert len(seen) == 2
    for counts in seen.values():
        assert (counts.max(axis=1) == 8).all() and counts.sum().tolist() == [24] * 4
    expected = sdp.direct("y", SAMPLE.assign(psu=PSU), clusters="psu", weights="w")
    np.testing.assert_allclose(table["crps_se"], expected["sd"][0])


def test_measures_that_need_independent_units_are_left_out_or_marked():
    fits = {"plain": fit(), "clustered": fit(**DESIGN)}
    table = sdp.compare(fits, measures=["crps", "dic"], folds=2, draws=50, n_jobs=1)
    assert table["crps"].notna().all() and table["dic"].isna().tolist() == [False, True]
    assert table["note"].str.contains("for independent").all()
    with pytest.raises(sdp.SurveyError, match="the sample is clustered"):
        sdp.cpo(fits["clustered"])
