import shlex

import pandas as pd
import pytest
from click.testing import CliRunner

import pysurvdp as sdp
from pysurvdp.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")
SHORT = {"draws": 50, "chains": 1, "rng": 1}


def run(command, data, options, *more):
    short = ["--draws", "50", "--chains", "1", "--seed", "1"]
    return CliRunner().invoke(
        main, [command, str(sdp.datasets.path(data)), *shlex.split(options), *short, *more]
    )


def test_categorical_with_an_equal_size_design(tmp_path):
    options = """--question attendance --question secession --area psu --population 200x1600 --missing dk
        --event attendance=yes --event secession=no --overall --prior-p 0.5 --prior-kappa 1 0.01 --level 0.8"""
    result = run("categorical", "slovenia_simulated", options, "--out", str(tmp_path / "out.csv"))
    assert result.exit_code == 0, result.output
    sample, event = sdp.datasets.load("slovenia_simulated"), {"attendance": "yes", "secession": "no"}
    population, prior = (
        sdp.equal_clusters({"psu": 200}, 1600, sample=sample),
        sdp.CategoricalPrior(p=0.5, kappa=(1, 0.01)),
    )
    fit = sdp.fit_categorical(
        list(event), sample, area="psu", population=population, missing="dk", prior=prior, **SHORT
    )
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out.csv"), fit.predict(event, by=[]).summary(0.8))


@pytest.mark.parametrize(("command", "question"), [("categorical", "--question"), ("probit", "--formula")])
def test_weights(command, question, tmp_path):
    files = ["--population", str(sdp.datasets.path("api_counties")), "--out", str(tmp_path / "out.csv")]
    result = run(command, "apistrat", f"{question} awards --area county --weights pw --overall", *files)
    assert result.exit_code == 0, result.output
    sample, counties = sdp.datasets.load("apistrat"), sdp.datasets.load("api_counties")
    fit = getattr(sdp, f"fit_{command}")(
        "awards", sample, area="county", population=counties, weights="pw", **SHORT
    )
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out.csv"), fit.predict(by=[]).summary())


def test_probit_with_a_census(tmp_path):
    options = "--formula 'awards ~ stype' --area county --by stype --prior-b-sd 1 --quantity probability"
    files = ["--population", str(sdp.datasets.path("api_population")), "--out", str(tmp_path / "out.csv")]
    result = run("probit", "api_sample", options, *files)
    assert result.exit_code == 0, result.output
    sample, schools = sdp.datasets.load("api_sample"), sdp.datasets.load("api_population")
    fit = sdp.fit_probit(
        "awards ~ stype", sample, area="county", population=schools, prior=sdp.ProbitPrior(b_sd=1), **SHORT
    )
    expected = fit.predict(by="stype", quantity="probability").summary()
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out.csv"), expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--population 9000 --event attendance", "QUESTION=ANSWER"),
        ("--population 9000 --event attendance=maybe", "unknown answer 'maybe'"),
        ("--population 9000 --category attendance=yes --category attendance=no", "outside its declared"),
        ("--population 10x10", "needs 1 --area"),
    ],
)
def test_bad_input_exits_with_status_2(options, message):
    result = run("categorical", "slovenia_totals", f"--question attendance --count count {options}")
    assert result.exit_code == 2 and message in result.stderr
