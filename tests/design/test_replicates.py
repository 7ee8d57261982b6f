"""Replicate weights, percentiles, indicators and proportions' intervals, against survey and laeken."""

import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysurvdp as sdp
from tests.design.samples import CALIFORNIA
from tests.r_support import require_r

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.DataWarning")

METHODS = {name: {} for name in ("jk1", "jkn", "jk2", "brr", "bootstrap", "successive-difference", "acs")}
METHODS["fay"] = {"fay": 0.3, "mse": True}
INTERVALS = ["logit", "beta", "wilson"]
JACKKNIFE = {"weights": "pw", "replicate_weights": "r1-r15", "replicate_method": "jk1"}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    require_r("survey", "laeken")
    folder = tmp_path_factory.mktemp("replicates")
    script = Path(__file__).with_name("survey_figures.R")
    done = subprocess.run(["Rscript", script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture
def schools():
    table = sdp.datasets.load("apiclus1")
    for index, district in enumerate(table.dnum.unique()):
        table[f"r{index + 1}"] = table.pw * (table.dnum != district) * 15 / 14
    return table


@pytest.mark.parametrize("name", ["apistrat", "apiclus2", *METHODS])
def test_figures_equal_surveys_and_laekens(name, folder):
    theirs = pd.read_csv(folder / f"{name}.out").set_index(["awards", "statistic"])
    if name in METHODS:
        table = pd.read_csv(folder / f"{name}.csv")
        design = {"weights": "w", "replicate_weights": list(table.columns[3:]), "replicate_method": name}
        design |= METHODS[name]
    else:
        table, design = sdp.datasets.load(name), CALIFORNIA[name]
    table["awards"] = table.awards.str.title()
    design = design | {"by": "awards", "df": "domain"}
    names = [statistic for statistic in theirs.loc["No"].index if statistic not in INTERVALS]
    parts = [sdp.direct("enroll", table, statistics=names, **design)] + [
        sdp.direct("enroll", table, statistics="below:400", interval=kind, **design).assign(statistic=kind)
        for kind in INTERVALS
    ]
    ours = pd.concat(parts).set_index(["awards", "statistic"]).loc[theirs.index, theirs.columns]
    if name.startswith("jk"):  # These are linearised, since the jackknife fails for them.
        theirs.loc[(slice(None), ["quintile_share", "below:60%median"]), "sd"] = np.nan
    assert theirs.estimate.notna().all() and theirs.sd.notna().mean() > 0.5
    pd.testing.assert_frame_equal(ours.where(theirs.notna()), theirs, rtol=1e-8)
    percentiles = theirs.index.get_level_values("statistic").str.fullmatch(r"q\d+")
    assert ours[percentiles].isna().equals(theirs[percentiles].isna())


def test_the_jackknife_agrees_with_linearisation_for_rough_statistics():
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"y": rng.lognormal(size=3000), "pw": 9.0, "psu": np.arange(3000) % 15})
    table = table.assign(
        half=table.index % 2, **{f"r{k + 1}": 9 * (table.psu != k) * 15 / 14 for k in range(15)}
    )
    options = {"by": "half", "statistics": ["quintile_share", "below:60%median", "below:50%mean"]}
    linearised = sdp.direct("y", table, weights="pw", clusters="psu", **options)
    assert_allclose(sdp.direct("y", table, **JACKKNIFE, **options).sd, linearised.sd, rtol=1e-6)


def test_factors_are_multiplied_by_the_weights_with_a_warning(schools):
    options = JACKKNIFE | {"statistics": "total"}
    factors = schools.assign(**{name: schools[name] / schools.pw for name in schools.columns[-15:]})
    with pytest.warns(sdp.DataWarning, match="taken to be factors"):
        pd.testing.assert_frame_equal(
            sdp.direct("api00", factors, **options), sdp.direct("api00", schools, **options)
        )
    with pytest.warns(sdp.DataWarning, match="0.01 times the weights"):
        sdp.direct("api00", schools.assign(pw=100 * schools.pw), **options)


@pytest.mark.parametrize("equal", [False, True])
def test_a_flag_an_identifier_or_the_weight_among_the_replicates_is_named(equal):
    rng = np.random.default_rng(1)
    table = pd.DataFrame({"inc": rng.lognormal(10, size=60), "w": 50 if equal else rng.integers(20, 200, 60)})
    names = [f"REPWTP{r}" for r in range(1, 17)]
    table[names] = table[["w"]].to_numpy() * rng.choice([-0.1, 1, 2.1], (60, 16))
    options = {"weights": "w", "replicate_method": "acs", "statistics": "total"}
    expected = np.sqrt(4 / 16 * np.sum((table.inc @ table[names] - table.inc @ table.w) ** 2))
    assert sdp.direct("inc", table, replicate_weights=names, **options).sd[0] == pytest.approx(expected)
    options["replicate_weights"] = ["REPWTP", *names]
    for stray in (1, table.index % 2, 100_000 + table.index):
        with pytest.raises(sdp.SurveyError, match="'REPWTP' is unlike the others"):
            sdp.direct("inc", table.assign(REPWTP=stray), **options)
    with pytest.warns(sdp.DataWarning, match="'REPWTP' equals the full sample's weight"):
        sdp.direct("inc", table.assign(REPWTP=table.w), **options)


def test_a_domain_in_one_psu_has_no_interval(schools):
    with pytest.warns(sdp.DataWarning, match="Some replicates give no estimate"):
        found = sdp.direct(
            "api00", schools, by="dnum", statistics=["mean", "median", "gini", "sd"], **JACKKNIFE
        )
    assert found[["sd", "lower", "upper"]].isna().all(axis=None)


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({}, {"replicate_method": None}, "how the replicate weights were made"),
        ({}, {"replicate_method": "jackknife"}, "'jk1', 'jk2', 'jkn'"),
        ({}, {"replicate_method": "fay"}, "needs Fay's factor"),
        ({}, {"replicate_method": "other"}, "needs replicate_scale"),
        ({}, {"replicate_method": "brr", "fay": 1}, "below 1"),
        ({}, {"fay": 0.5}, "fay belongs to"),
        ({}, {"replicate_scale": [1, 2]}, "each of the 15"),
        ({}, {"replicate_scale": "1"}, "one positive number"),
        ({}, {"replicate_weights": "r1-r16"}, "no column 'r16'"),
        ({}, {"replicate_weights": "r1"}, "only 'r1'"),
        ({}, {"replicate_weights": ["r1-r15", "r2"]}, "twice"),
        ({}, {"replicate_weights": None}, "need replicate_weights"),
        ({}, {"weights": None}, "full sample's weights"),
        ({}, {"weights": "r1"}, "column of their own"),
        ({}, {"clusters": "dnum"}, "whole design"),
        ({}, {"engine": "r"}, "native engine"),
        ({"r3": np.nan}, {}, "'r3' is empty"),
        ({"r3": lambda t: t.r3 * t.api00 / 650}, {"replicate_method": "jkn"}, "'r3'.*replicate_scale"),
    ],
)
def test_bad_input(schools, changes, options, message):
    with pytest.raises(sdp.SurveyError, match=message):
        sdp.direct("api00", schools.assign(**changes), **JACKKNIFE | options)
