import csv
import json
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from pysurvdp import SurveyError
from pysurvdp.inputs.tables import load_table
from pysurvdp.results.tables.writing import check_table_path, format_table, write_table

RISKY = ["=1+1", "+1", "-a", "@x", " =1"]


@pytest.mark.parametrize("extension", ["csv", "TSV", "xlsx", "parquet", "json"])
def test_every_digit_and_label_survives(extension, tmp_path):
    pytest.importorskip({"xlsx": "openpyxl", "parquet": "pyarrow"}.get(extension, "json"))
    table = pd.DataFrame(
        {"area": ["01001", "NA", 'Tomé, "Sul"'], "N": [1, 2, 10**13], "sd": [0.1 + 0.2, -1e-300, np.nan]}
    )
    write_table(table, path := tmp_path / f"out.{extension}")
    if extension == "json":
        back = pd.DataFrame(json.loads(path.read_bytes(), parse_constant=pytest.fail))
    else:
        back = load_table(path, role="sample", labels=["area"]).reset_index(drop=True)
    pd.testing.assert_frame_equal(back, table, check_exact=True)


@pytest.mark.parametrize("dtype", [object, "string", "category"])
def test_csv_labels_are_not_formulas(dtype, tmp_path):
    table = pd.DataFrame({"=a": pd.Series([*RISKY, "-5", "x\r=1"], dtype=dtype), "y": -1.5})
    write_table(table, tmp_path / "out.csv")
    with open(tmp_path / "out.csv", newline="") as file:
        assert list(csv.reader(file)) == [
            ["'=a", "y"],
            *([label, "-1.5"] for label in [*(f"'{text}" for text in RISKY), "-5", "x\r=1"]),
        ]


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.lists(st.text("'=+-@a6", max_size=4).map("{}a".format), min_size=1, max_size=4))
@example(["+65", "'+65", "-5", "-05 to 4", "'s-Hertogenbosch"])
def test_csv_labels_read_back_unchanged(tmp_path_factory, labels):
    table = pd.DataFrame({"+age": labels, "y": -1.5})
    write_table(table, path := tmp_path_factory.getbasetemp() / "labels.csv")
    assert load_table(path, role="sample", labels=["+age"]).to_dict("list") == table.to_dict("list")


def test_a_stata_file_keeps_labels_and_digits(tmp_path):
    table = pd.DataFrame(
        {
            "age band": ["+65", "東京", None],
            "code": [1, 2, 2**53 + 1],
            "n": pd.array([1, None, 3]),
            "sd": [0.1 + 0.2, np.inf, -1e-300],
        }
    )
    write_table(table, tmp_path / "out.dta")
    with pd.read_stata(tmp_path / "out.dta", iterator=True) as reader:
        back, labels = reader.read(), reader.variable_labels()
    assert labels["age_band"] == "age band" and back["age_band"].tolist() == ["+65", "東京", ""]
    assert list(map(int, back["code"])) == table["code"].tolist()
    np.testing.assert_array_equal(back[["n", "sd"]].T, [[1, np.nan, 3], [0.1 + 0.2, np.nan, -1e-300]])


def test_excel_labels_are_not_formulas(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    write_table(pd.DataFrame({"=a": [*RISKY, "#N/A"], "y": -1.5}), tmp_path / "out.xlsx")
    labels, numbers = openpyxl.load_workbook(tmp_path / "out.xlsx").active.columns
    assert [(cell.value, cell.data_type) for cell in labels] == [
        (text, "s") for text in ["=a", *RISKY, "#N/A"]
    ]
    assert {(cell.value, cell.data_type) for cell in numbers[1:]} == {(-1.5, "n")}


@pytest.mark.parametrize("extension", ["csv", "xlsx", "parquet"])
def test_named_index_mixed_labels_and_infinity(extension, tmp_path):
    pytest.importorskip({"xlsx": "openpyxl", "parquet": "pyarrow"}.get(extension, "json"))
    table = pd.DataFrame({"cv": [np.inf, 1.0]}, pd.Index([7, "a"], name="method"))
    write_table(table, path := tmp_path / f"out.{extension}")
    assert load_table(path, role="sample").to_dict("list") == {"method": ["7", "a"], "cv": [np.inf, 1.0]}


def test_the_path_is_checked_before_the_work(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    for name, message in [("out.xls", "End the name with"), ("out.xlsx", r"pysurvdp\[io\]")]:
        with pytest.raises(SurveyError, match=message):
            check_table_path(tmp_path / name, [])
    assert not list(tmp_path.iterdir())


def test_printed_table():
    table = pd.DataFrame(
        {"area": ["a\nb", "Long name"], "N": [5, 1000], "estimate": [654.32109, np.nan], "p": [0.5, 1e-9]}
    )
    assert format_table(table).splitlines() == [
        "area          N  estimate          p",
        "a\\nb          5     654.3   0.500000",
        "Long name  1000        NA  1.000e-09",
    ]
