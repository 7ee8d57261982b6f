"""From a user's files to the written table, through the real commands."""

import os
import subprocess
import sys

import pandas as pd
import pytest
from click.testing import CliRunner

import pysurvdp as sdp
from pysurvdp.cli import main
from pysurvdp.errors import recording
from tests.files.saved_forms import marks, text, write


def test_untidy_files_give_the_dataframes_estimates(tmp_path):
    sample = sdp.datasets.load("api_sample")[["dnum", "api00"]].assign(api00=lambda t: t["api00"] * 2.5)
    sizes = sdp.datasets.load("api_districts").groupby("dnum", as_index=False)["N"].sum()
    with recording(silent=True):
        fit = sdp.fit("api00", sample, area="dnum", population=sizes, model="normal", draws=40, rng=1)
        expected = fit.predict().summary()
    data = write(tmp_path / "s.txt", text(sample[::-1], "\t", marks(".", ","), str.upper).encode("utf-16"))
    padded = sizes.assign(dnum=sizes["dnum"].map("{:04d}".format))[::-1]
    population = write(tmp_path / "p.csv", f"Schools\n\n{text(padded, ';')}Total;{sizes['N'].sum()}\n")
    words = ["--response=api00", "--area=dnum", "--model=normal", "--draws=40", "--seed=1"]
    paths = [data, "--population", population, "--out", tmp_path / "out.csv"]
    result = CliRunner().invoke(main, ["estimate", *words, *map(str, paths)])
    assert result.exit_code == 0, result.output
    written = pd.read_csv(tmp_path / "out.csv", dtype={"dnum": str})
    assert written["dnum"].tolist() == padded["dnum"].tolist()[::-1]
    pd.testing.assert_frame_equal(written.drop(columns="dnum"), expected.drop(columns="dnum"), rtol=1e-12)


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
def test_a_command_killed_while_writing_leaves_the_previous_output(tmp_path):
    out = write(tmp_path / "out.csv", "previous")
    script = "import os; os.fsync = lambda _: os.kill(os.getpid(), 9)\nfrom pysurvdp.cli import main; main()"
    words = ["direct", sdp.datasets.path("apisrs"), "--response", "api00", "--out", out]
    assert subprocess.run([sys.executable, "-c", script, *words]).returncode == -9
    assert out.read_text() == "previous"


def test_codes_for_no_answer_and_another_area_column(tmp_path):
    data = write(tmp_path / "s.csv", "area,y\nA,1\nA,3\nA,-9\nB,refused\nB,4\nB,6\n")
    population = write(tmp_path / "p.csv", "GEO,N\nA,2\nB,2\n")
    common = [
        str(data),
        "--response=y",
        "--missing",
        "-9",
        "--missing=refused",
        f"--out={tmp_path / 'out.csv'}",
    ]
    sizes = [f"--population={population}", "--population-area=geo", "--area=area"]
    for words in (["direct", "--by=area"], ["estimate", *sizes, "--model=bootstrap", "--draws=8"]):
        result = CliRunner().invoke(main, [*words, *common])
        assert result.exit_code == 0, result.output
        assert pd.read_csv(tmp_path / "out.csv")["estimate"].tolist() == [2, 5]


def test_an_empty_code_silences_the_warning(tmp_path):
    words = ["direct", str(write(tmp_path / "s.csv", "y\n1\n2\n3\n2\n999\n")), "--response=y"]
    assert "--missing 999" in CliRunner().invoke(main, words).output
    assert "Warning" not in CliRunner().invoke(main, [*words, "--missing", ""]).output


def test_a_stream_that_lacks_a_letter_gets_its_escape(tmp_path):
    data = write(tmp_path / "s.csv", "area,y\nŁódź,1\nŁódź,3\n")
    result = CliRunner(charset="cp1252").invoke(main, ["direct", str(data), "--response=y", "--by=area"])
    assert result.exit_code == 0 and r"\u0141ód\u017a" in result.output
