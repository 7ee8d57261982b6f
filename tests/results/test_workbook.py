import gc
import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.results.tables.workbook import _sheet_names
from tests.results.small_fits import estimates_of, predict, small_fit


def test_a_sheet_for_each_statistic_keeps_every_digit(tmp_path):
    estimates = predict(small_fit("three_levels"))
    estimates.workbook(tmp_path / "a.xlsx", 0.9, labels={"y": "rent"}, unit="€", least_n=1)
    book, table = openpyxl.load_workbook(tmp_path / "a.xlsx"), estimates.summary(0.9)
    assert book.sheetnames == ["mean", "median", "below 21", "Notes"]
    for sheet, (_, part) in zip(book, table.groupby("statistic", sort=False), strict=False):
        head, *rows = list(sheet.values)[3:]
        found = pd.DataFrame(rows, columns=head)
        wanted = part[["estimate", "lower", "upper", "sd", "cv"]].mask(part["n"] == 0, axis=0)
        np.testing.assert_array_equal(found.iloc[:, 1:6].astype(float), wanted)
        assert list(found["town"]) == list(part["town"])
        assert list(found["Remark"] == "withheld") == list(part["town"] == "Esk")
    assert (
        book["mean"]["A1"].value == "Mean of rent (€)" and "Whole population: €2" in book["mean"]["A2"].value
    )
    assert book["below 21"]["B5"].number_format == "#,##0.0%"
    assert "fewer than 1 sampled" in str(list(book["Notes"].values))
    for cell in book["Notes"]["B"][2:]:
        assert book["Notes"].row_dimensions[cell.row].height >= 15 * len(cell.value) / 100
    assert {cell.font.name for sheet in book for row in sheet for cell in row} == {"Calibri"}


def test_users_text_is_never_a_formula(tmp_path):
    estimates = estimates_of(np.random.default_rng(1).random((9, 2, 1)), labels=["=1+1", "#N/A"])
    estimates.workbook(tmp_path / "a.xlsx", title="=A1", labels={"area": "=B1", "mean": "=C1\x01\ud800"})
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert {cell.data_type for sheet in book for row in sheet for cell in row} == {"s", "n"}
    assert [cell.value for cell in book["mean"]["A"][3:]] == ["=B1", "=1+1", "#N/A"]


def test_sheets_have_names_that_excel_accepts():
    names = _sheet_names(["notes", "History", "a:b", "A/B", "x" * 40, "x" * 41, "[?]"])
    assert names == ["notes (2)", "History (2)", "a b", "A B (2)", "x" * 31, "x" * 27 + " (2)", "Statistic"]


def test_a_table_withholds_too_and_a_wrong_name_is_refused(tmp_path):
    estimates = predict(small_fit("three_levels"))
    with pytest.raises(sdp.SurveyError, match="xlsx"):
        estimates.workbook(tmp_path / "a.csv")
    assert not list(tmp_path.iterdir())
    estimates.write(tmp_path / "a.csv", least_n=9)
    table = pd.read_csv(tmp_path / "a.csv")
    assert table.loc[:, "estimate":].isna().eq(table["town"].isin(["Ashby", "Esk"]), axis=0).all(axis=None)


@pytest.mark.parametrize(("method", "areas"), [("workbook", 3), ("write", 300)])
def test_a_full_disk_gives_one_error_and_no_later_one(method, areas, tmp_path, monkeypatch):
    resource, later = pytest.importorskip("resource"), []
    estimates = estimates_of(np.random.default_rng(1).random((9, areas, 1)))
    monkeypatch.setattr(sys, "unraisablehook", later.append)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (3000, before[1]))
    try:
        with pytest.raises(sdp.SurveyError, match="Cannot write"):
            getattr(estimates, method)(tmp_path / "a.xlsx")
        gc.collect()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert not later and not list(tmp_path.iterdir())
