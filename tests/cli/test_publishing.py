import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner

from pysurvdp.cli import main
from tests.output.pages import squares
from tests.results.small_fits import small_fit


@pytest.fixture
def predict(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    small_fit("three_levels").save("fit.sdp")
    squares().set_crs(3857).to_file("towns.gpkg")
    return lambda *options: CliRunner().invoke(main, ["predict", "fit.sdp", *options])


def test_every_output_takes_the_labels_and_withholds(predict, tmp_path):
    outputs = "--out a.csv --report a.html --workbook a.xlsx --map a.svg --shapes towns.gpkg --least-n 9"
    result = predict(*outputs.split(), "--label", "y=rent = cost", "--unit", "kg", "--title", "Rents")
    assert result.exit_code == 0, result.output
    table = pd.read_csv("a.csv")
    assert list(table.loc[table["estimate"].isna(), "town"]) == ["Ashby", "Esk"]
    sheet = openpyxl.load_workbook("a.xlsx")["mean"]
    assert (sheet["A1"].value, sheet["B5"].value) == ("Mean of rent = cost (kg)", None)
    for name in ("a.html", "a.svg"):
        text = (tmp_path / name).read_text("utf-8")
        assert "Mean of rent = cost (kg)" in text and "Withheld" in text


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--shapes towns.gpkg", "needs --report or --map"),
        ("--map a.png", "needs --shapes"),
        ("--map a.doc --shapes towns.gpkg", ".png"),
        ("--workbook a.csv", ".xlsx"),
        ("--report a.html --shapes absent.gpkg", "no file"),
        ("--report a.html --label rent", "joined by"),
        ("--report towns.gpkg --shapes towns.gpkg", "is the input"),
        ("--report a.xlsx --workbook a.xlsx", "Two outputs"),
    ],
)
def test_a_mistake_is_refused_before_the_work(predict, options, cause, tmp_path):
    result = predict(*options.split(), "--out", "table.csv")
    assert result.exit_code == 2 and cause in result.output
    assert sorted(path.name for path in tmp_path.iterdir()) == ["fit.sdp", "towns.gpkg"]
