import click
import pandas as pd
import pytest
from click.testing import CliRunner

from pysurvdp import File, SurveyError
from pysurvdp.cli.common import check_outputs, deliver, survey_options, table_options


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a command made of the shared options, and gives the data and population that it received."""
    monkeypatch.chdir(tmp_path)
    for name in ("s.csv", "p.csv"):
        (tmp_path / name).write_text("input")

    @click.command()
    @survey_options
    @table_options
    @click.option("--report")
    def command(data, population, out, report, **others):
        check_outputs(out, report)
        deliver(pd.DataFrame({"area": ["=a"], "estimate": [-1 / 3]}), out)
        return data, population

    return lambda *words: CliRunner().invoke(command, words, standalone_mode=False, catch_exceptions=False)


@pytest.mark.parametrize(
    "size", ["1000000", "1e6", "1.0E+06", "1,000,000", "1.000.000", "1_000_000", "1000000.0"]
)
def test_population_size(size, run):
    assert run("s.csv", "--population", size).return_value == (File("s.csv"), 10**6)


@pytest.mark.parametrize("size", ["-5", "2.5", "1.000", "1,00", "1e-3", "1e999"])
def test_what_is_not_a_size(size, run):
    with pytest.raises(click.BadParameter, match="neither a file nor a whole number"):
        run("s.csv", "--population", size)


def test_file_settings_reach_the_files(run):
    settings = ["--decimal", ",", "--sheet", "A", "--delimiter", "tab", "--population-delimiter", ";"]
    assert run("s.csv", "--population", "p.csv", *settings).return_value == (
        File("s.csv", decimal=",", sheet="A", delimiter="\t"),
        File("p.csv", decimal=",", delimiter=";"),
    )


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--out s.csv", "it is the input"),
        ("--out ./p.csv", "it is the input"),
        ("--report s.csv", "it is the input"),
        ("--out o.csv --report o.csv", "Two outputs"),
        ("--out absent/o.csv", "does not exist"),
    ],
)
def test_outputs_are_checked(words, message, run, tmp_path):
    with pytest.raises(SurveyError, match=message):
        run(*words.split(), "s.csv", "--population", "p.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["input", "input"]


def test_delivery(run, tmp_path):
    assert run("s.csv", "--population", "9").output == "area  estimate\n=a     -0.3333\n"
    assert run("s.csv", "--population", "9", "--out", "o.csv").output == ""
    assert (tmp_path / "o.csv").read_text() == f"area,estimate\n'=a,{-1 / 3}\n"
