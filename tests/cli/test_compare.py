import pandas as pd
import pytest
from click.testing import CliRunner

import pysurvdp as sdp
from pysurvdp.cli import main
from tests.assessment.samples import census, sample_of


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    census().to_csv("census.csv", index=False)
    sample_of(census()).to_csv("sample.csv", index=False)


def run(options, response="y"):
    shared = "compare sample.csv --population census.csv --area area --seed 1 --draws 1000 --response"
    return CliRunner().invoke(main, [*shared.split(), response, *options.split()])


def test_the_files_hold_the_tables_that_python_gives():
    result = run(
        "--model bootstrap --model normal --model dpm:gamma --prior 20 5 --folds 2 --out t.csv --cpo u.csv"
    )
    assert result.exit_code == 0, result.output
    shared = {"area": "area", "population": "census.csv", "rng": 1, "draws": 1000}
    fits = {
        "bootstrap": sdp.fit("y", "sample.csv", model="bootstrap", **shared),
        "normal": sdp.fit("y", "sample.csv", model="normal", prior=sdp.Prior(20, 5), **shared),
        "dpm:gamma": sdp.fit(
            "y", "sample.csv", model="dpm", baseline="gamma", prior=sdp.Prior(20, 5), **shared
        ),
    }
    table = pd.read_csv("t.csv", index_col="model").fillna({"note": ""})
    pd.testing.assert_frame_equal(table, sdp.compare(fits, folds=2), rtol=1e-9)
    sums = pd.read_csv("u.csv").groupby("model")["log_cpo"].sum()
    assert sums.to_dict() == pytest.approx(table["lpml"].dropna().to_dict())


def test_the_default_is_every_model_that_applies_and_reasons_go_to_standard_error():
    result = run("--measure dic", "y ~ x")
    assert result.exit_code == 0, result.output
    labels = [line.split()[0] for line in result.stdout.splitlines()]
    assert labels == ["model", "adaptive", "normal", "dpm", "dpnormal", "dpdp"]
    assert "leaves out model 'bootstrap'" in result.stderr
    assert "dpnormal, dpdp: No Bayes factor" in result.stderr


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--model nnn", "not offered"),
        ("--model dpm --model dpm", "twice"),
        ("--model bootstrap --baseline gamma", "takes no baseline"),
        ("--model dpm --reference normal", "no model 'normal'"),
        ("--measure aic", "Unknown measure"),
        ("--weights nope", "no column 'nope'"),
        ("--cpo sample.csv", "sample.csv"),
        ("--out sample.csv", "sample.csv"),
        ("--out t.csv --cpo t.csv", "Two outputs"),
        ("--model bootstrap --measure dic --cpo u.csv", "no CPO"),
    ],
)
def test_bad_input_exits_with_the_reason(options, message):
    result = run(options)
    assert result.exit_code == 2
    assert message in result.stderr
