import pandas as pd
import pytest
from click.testing import CliRunner

import pysurvdp as sdp
from pysurvdp.cli import main
from tests.design.samples import CALIFORNIA
from tests.r_support import require_rpy2

TWO_STAGES = "--clusters dnum --clusters snum --fpc fpc1 --fpc fpc2"


def run(name, options, *more):
    return CliRunner().invoke(main, ["direct", str(sdp.datasets.path(name)), *options.split(), *more])


def test_the_file_holds_the_table_that_python_gives(tmp_path):
    out = tmp_path / "direct.csv"
    options = (
        f"--response api00 --by stype {TWO_STAGES} --stat total --stat below:600 --df domain --level 0.9"
    )
    result = run("apiclus2", options, "--out", str(out))
    assert result.exit_code == 0, result.output
    arguments = {"by": "stype", "statistics": ["total", "below:600"], "df": "domain", "level": 0.9}
    expected = sdp.direct("api00", sdp.datasets.load("apiclus2"), **CALIFORNIA["apiclus2"], **arguments)
    pd.testing.assert_frame_equal(pd.read_csv(out), expected, rtol=1e-10)


def test_numbers_as_fpc_and_df():
    result = run("apisrs", "--response api00 --fpc 6194 --df 199")
    assert result.exit_code == 0, result.output
    assert "9.2" in result.stdout and "638.3" in result.stdout


def test_codes_as_categories():
    result = run("apiclus1", "--response dnum --categorical")
    assert "dnum=637" in result.stdout


def test_percentiles_from_r():
    require_rpy2()
    result = run("apiclus2", f"--response api00 {TWO_STAGES} --stat median --engine r")
    assert result.exit_code == 0, result.output
    assert "653" in result.stdout


def test_replicate_weights_indicators_and_intervals(tmp_path):
    table = sdp.datasets.load("apiclus1")
    for index, district in enumerate(table.dnum.unique()):
        table[f"rw{index + 1:02}"] = table.pw * (table.dnum != district) * 15 / 14
    table.to_csv(tmp_path / "schools.csv", index=False)
    options = (
        "--response api00 --weights pw --replicate-weights RW01-RW15 --replicate-method JK1 --mse "
        "--stat q85 --stat gini --stat below:500 --interval beta"
    )
    out = tmp_path / "direct.csv"
    result = CliRunner().invoke(
        main, ["direct", str(tmp_path / "schools.csv"), *options.split(), "--out", str(out)]
    )
    assert result.exit_code == 0, result.output
    arguments = {"weights": "pw", "replicate_weights": list(table.columns[-15:]), "replicate_scale": 14 / 15}
    arguments |= {"statistics": ["q85", "gini", "below:500"], "interval": "beta", "mse": True}
    pd.testing.assert_frame_equal(pd.read_csv(out), sdp.direct("api00", table, **arguments), rtol=1e-10)


@pytest.mark.filterwarnings("always::pysurvdp.DataWarning")
def test_lonely_psus_are_an_error_until_a_rule_is_chosen():
    options = "--response api00 --strata county --by county --weights pw"
    refused = run("apisrs", options)
    assert refused.exit_code == 2 and "--lonely-psu" in refused.stderr and not refused.stdout
    result = run("apisrs", f"{options} --lonely-psu adjust")
    assert result.exit_code == 0 and "NaN bounds" in result.stderr and "Alameda" in result.stdout


@pytest.mark.filterwarnings("ignore::pysurvdp.DataWarning")
@pytest.mark.parametrize("reference", ["stype=E", "E"])
def test_conditions_calibration_comparisons_and_plausible_values(reference, tmp_path):
    options = (
        "--response api00 --response api99 --weights pw --calibration stype --by awards --by stype --ratio"
    )
    more = ["--where", "meals > 5", "--reference", reference, "--out", str(tmp_path / "direct.csv")]
    result = run("apistrat", options, *more)
    assert result.exit_code == 0, result.output
    arguments = {"weights": "pw", "calibration": "stype", "by": ["awards", "stype"], "where": "meals > 5"}
    expected = sdp.direct(
        ["api00", "api99"], sdp.datasets.load("apistrat"), reference="E", ratio=True, **arguments
    )
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "direct.csv"), expected, rtol=1e-10)
