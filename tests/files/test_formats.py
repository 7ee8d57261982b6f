import datetime
import gzip
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from pysurvdp import DataWarning, File, SurveyError, limits
from pysurvdp.files.metadata import VARIABLE_LABELS
from pysurvdp.inputs.labels.matching import match_labels
from pysurvdp.inputs.tables import load_table, numeric_column
from tests.files.saved_forms import BINARY_FORMS, RESULT, SAMPLE, TABLES, survey, text, write

pytestmark = pytest.mark.filterwarnings("error::pysurvdp.SurveyWarning")


def saved(extension, folder, table=SAMPLE):
    path = folder / f"table.{extension}"
    BINARY_FORMS.get(extension, lambda table, path: write(path, text(table)))(table, path)
    return path


@pytest.mark.parametrize("role", TABLES)
@pytest.mark.parametrize("extension", BINARY_FORMS)
def test_each_format_gives_the_clean_result(extension, role, tmp_path):
    assert survey(**{role: saved(extension, tmp_path, TABLES[role])}) == RESULT


@pytest.mark.parametrize("extension", ["xlsx", "parquet", "sav", "dta", "xpt"])
def test_the_content_outranks_the_extension(extension, tmp_path):
    assert survey(saved(extension, tmp_path).rename(tmp_path / "table.CSV")) == RESULT


@pytest.mark.parametrize("extension", BINARY_FORMS)
def test_truncated_files_are_refused(extension, tmp_path):
    path = saved(extension, tmp_path, pd.concat([SAMPLE] * 40, ignore_index=True))
    content = path.read_bytes()
    with pytest.raises(SurveyError, match=r"Cannot read .*table.* cut short"):
        survey(write(path, content[: len(content) * 9 // 10 | 1]))


@pytest.mark.parametrize(
    ("extension", "module"),
    [("xlsx", "openpyxl"), ("sav", "pyreadstat"), ("parquet", "pyarrow.parquet"), ("rds", "rdata")],
)
def test_a_missing_reader_names_the_extra(extension, module, tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(SurveyError, match=r"pysurvdp\[io\]"):
        survey(write(tmp_path / f"table.{extension}", "?"))


@pytest.mark.parametrize("extension", ["csv", *BINARY_FORMS])
def test_row_limit(extension, tmp_path, monkeypatch):
    path = saved(extension, tmp_path)
    monkeypatch.setattr(limits, "MOST_ROWS", 5)
    with pytest.raises(SurveyError, match="more than 5 rows"):
        survey(path)
    monkeypatch.setattr(limits, "MOST_ROWS", 6)
    assert survey(path) == RESULT


def test_draw_limits():
    limits.check_draws(4000, 3000 * 10, "estimates")
    for draws, width, message in [
        (10**7, 1, "10,000,000 draws"),
        (2, 10**7, "10,000,000 areas"),
        (10**6, 3000, r"--draws\) to 83,333"),
    ]:
        with pytest.raises(SurveyError, match=message):
            limits.check_draws(draws, width, "areas")


def test_only_local_files_are_read(tmp_path):
    for path, message in [
        (saved("csv", tmp_path).as_uri(), "is a URL"),
        (tmp_path, "is a folder"),
        (tmp_path / "absent.csv", "no file"),
        (write(tmp_path / "table.ods", "?"), "not supported"),
    ]:
        with pytest.raises(SurveyError, match=message):
            survey(path)


@pytest.mark.parametrize(
    "options",
    [
        {"encoding": "klingon"},
        {"encoding": "hex"},
        {"delimiter": ";;"},
        {"decimal": "x"},
        {"decimal": ",", "thousands": ","},
        {"sheet": 1.5},
    ],
)
def test_bad_settings(options):
    with pytest.raises(SurveyError, match=f"--{next(iter(options))}"):
        File("table.csv", **options)


def test_excel_cells_and_sheets(tmp_path):
    book = pytest.importorskip("openpyxl").Workbook()
    day = datetime.date(2024, 1, 2)
    for row in [["Area", "y", "day", "z"], [1001, 1.5, day, 1], [], [7.0, "2,5", day, "#DIV/0!"]]:
        book.active.append(row)
    book.active["A2"].number_format = "00000"
    book.create_sheet("Other").append(["area", "y"])
    book.save(path := tmp_path / "book.xlsx")

    def load(sheet):
        return load_table(File(path, sheet=sheet), role="sample", columns=["area", "y"], labels=["area"])

    assert load(1)[["area", "y"]].to_dict("list") == {"area": ["01001", "7"], "y": [1.5, 2.5]}
    assert load("other").empty and load("2").empty
    for sheet, message in [(None, "'Sheet', 'Other'.*--sheet"), (0, "no sheet 0")]:
        with pytest.raises(SurveyError, match=message):
            load(sheet)
    for column, message in [("day", "2024-01-02"), ("z", "row 4 of sheet 'Sheet'")]:
        with pytest.raises(SurveyError, match=message):
            numeric_column(load(1), column, role="sample")


@pytest.mark.parametrize("role", TABLES)
def test_excel_97(role, tmp_path):
    pytest.importorskip("xlrd")
    book = pytest.importorskip("xlwt").Workbook()
    sheet = book.add_sheet("Data")
    for row, values in enumerate(
        [list(TABLES[role]), *TABLES[role].astype(object).fillna("").itertuples(index=False)]
    ):
        for column, value in enumerate(values):
            sheet.write(row, column, value)
    book.save(path := tmp_path / "table.xls")
    assert survey(**{role: path}) == RESULT


VALUE_LABELS = {
    "area": {1: "North", 2: "East"},
    "answer": {1: "yes", 2: "no", 9: "refused"},
    "y": {500: "500 or more"},
}


def labelled_spss(path):
    table = pd.DataFrame({"area": [2, 1, 2], "answer": [2, 9, 1], "y": [3.5, -1, 500]})
    missing = {"answer": [9], "y": [{"lo": -9, "hi": -1}]}
    writer = pytest.importorskip("pyreadstat").write_sav
    writer(table, str(path), variable_value_labels=VALUE_LABELS, missing_ranges=missing)


def labelled_stata(path):
    table = pd.DataFrame({"area": [2, 1, 2], "answer": [2.0, "a", 1.0], "y": [3.5, "b", 500.0]})
    missing = {"answer": ["a"], "y": ["b"]}
    writer = pytest.importorskip("pyreadstat").write_dta
    writer(table, str(path), variable_value_labels=VALUE_LABELS, missing_user_values=missing)


def from_r(expression, path):
    pytest.importorskip("rdata")
    if not shutil.which("Rscript"):
        pytest.skip("needs R")
    subprocess.run(["Rscript", "-e", f"saveRDS({expression}, commandArgs(TRUE))", path], check=True)
    return path


def labelled_haven(path):
    from_r(
        """{ kind <- c("haven_labelled_spss", "haven_labelled", "vctrs_vctr", "double")
        structure(list(area = structure(c(2, 1, 2), labels = c(North = 1, East = 2), class = kind),
        answer = structure(c(2, 9, 1), labels = c(yes = 1, no = 2, refused = 9), na_values = 9, class = kind),
        y = structure(c(3.5, -1, 500), labels = c("500 or more" = 500), na_range = c(-9, -1), class = kind)),
        row.names = c(NA, -3L), class = c("tbl_df", "tbl", "data.frame")) }""",
        path,
    )


@pytest.mark.parametrize(
    ("name", "save"), [("s.sav", labelled_spss), ("s.dta", labelled_stata), ("s.rds", labelled_haven)]
)
def test_value_labels_and_declared_missing_values(name, save, tmp_path):
    save(tmp_path / name)
    with pytest.warns(DataWarning, match="500 = 500 or more"):
        table = load_table(
            tmp_path / name, role="sample", columns=["area", "answer", "y"], labels=["area"], responses=["y"]
        )
    assert table["area"].tolist() == ["East", "North", "East"]
    assert table["answer"].cat.categories.tolist() == ["yes", "no"]
    np.testing.assert_array_equal(table["y"], [3.5, np.nan, 500])
    np.testing.assert_array_equal(numeric_column(table, "answer", role="sample"), [2, np.nan, 1])
    for areas in (["North", "East"], [1, 2], ["01", "02"]):
        matched = match_labels(table, pd.DataFrame({"area": areas}), ["area"])
        assert matched.labels["area"][matched.sample].tolist() == [areas[1], areas[0], areas[1]]


@pytest.mark.parametrize("writer", ["write_dta", "write_sav", "write_xport"])
def test_variable_labels(writer, tmp_path):
    path = tmp_path / "table"
    getattr(pytest.importorskip("pyreadstat"), writer)(SAMPLE, str(path), column_labels={"income": "Net pay"})
    assert load_table(path, role="sample", columns=["INCOME"]).attrs[VARIABLE_LABELS] == {"INCOME": "Net pay"}


@pytest.mark.parametrize("version", [114, 117])
@pytest.mark.parametrize(
    ("names", "encoding"),
    [(["Peñasco", "São Félix", "Łódź"], "utf-8"), (["Peñasco", "São Félix"], "latin-1")],
)
def test_text_in_old_stata_files(version, names, encoding, tmp_path):
    pytest.importorskip("pyreadstat")
    written = [name.encode(encoding).decode("latin-1") for name in names]
    table = pd.DataFrame({"area": written, "kind": pd.Categorical(written)})
    table.to_stata(tmp_path / "s.dta", write_index=False, version=version)
    found = load_table(tmp_path / "s.dta", role="sample")
    assert found["area"].tolist() == found["kind"].tolist() == names


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        *[
            (codec, "Tomé")
            for codec in ("latin-1", "latin_1", "L1", "iso8859_15", "windows_1252", "mac_roman", "cp850")
        ],
        *[
            ("iso-8859-2", "Łódź"),
            ("koi8_r", "Омск"),
            ("shift_jis", "東京"),
            ("euc_kr", "서울"),
            ("utf_8", "Tés"),
        ],
    ],
)
def test_pythons_codec_names_for_spss(encoding, name, tmp_path):
    path = tmp_path / "s.sav"
    pytest.importorskip("pyreadstat").write_sav(pd.DataFrame({"area": ["QQQQ"]}), str(path))
    write(path, path.read_bytes().replace(b"QQQQ", name.encode(encoding)))
    assert load_table(File(path, encoding=encoding), role="sample")["area"].tolist() == [name]


def test_single_precision_in_stata(tmp_path):
    pytest.importorskip("pyreadstat")
    SAMPLE.astype({"income": "float32"}).to_stata(tmp_path / "s.dta", write_index=False, version=118)
    assert survey(tmp_path / "s.dta") == RESULT


def test_a_file_written_by_sas(tmp_path):
    """Anderson's iris data, from the examples of R's haven 2.5.1 (MIT licence)."""
    pytest.importorskip("pyreadstat")
    content = gzip.decompress((Path(__file__).parent / "files" / "iris.sas7bdat.gz").read_bytes())
    table = load_table(write(tmp_path / "iris.sas7bdat", content), role="sample", columns=["sepal_length"])
    assert len(table) == 150 and table["sepal_length"].sum() == pytest.approx(876.5)
    with pytest.raises(SurveyError, match="cut short"):
        load_table(write(tmp_path / "iris.sas7bdat", content[:-60_000]), role="sample")


def test_odd_columns_from_r(tmp_path):
    frame = """{ long <- function(...) structure(readBin(as.raw(c(...)), "double", 3, endian = "little"),
            class = "integer64")
        x <- data.frame(y = structure(1:3, label = "Rooms"), f = addNA(factor(c("b", NA, "a"))))
        x$area <- long(36, 25, 182, 101, 1, 0, 0, 0, rep(0, 7), 128, rep(255, 8))
        x$when <- as.POSIXlt(c("2024-02-29 10:30:00", NA, "1999-12-31 00:00:00"), "UTC")
        x$series <- ts(c(1.5, 2.5, NA), start = 2000, frequency = 12)
        x$lists <- list(1, "a", sum); x$inner <- data.frame(p = 1:3, q = 4:6); x$square <- diag(3)
        x$scaled <- scale(1:3); x$wait <- as.difftime(1:3, units = "days")
        x$day <- as.Date("2024-01-01") + c(0, NA, Inf)
        x }"""
    table = load_table(from_r(frame, tmp_path / "t.rds"), role="sample", columns=["y"], labels=["area"])
    assert table[["y", "f", "area", "when", "series", "scaled"]].astype(object).fillna("-").to_dict(
        "list"
    ) == {
        "y": [1, 2, 3],
        "f": ["b", "-", "a"],
        "area": [6001400100, "-", -1],
        "when": [pd.Timestamp("2024-02-29 10:30"), "-", pd.Timestamp("1999-12-31")],
        "series": [1.5, 2.5, "-"],
        "scaled": [-1, 0, 1],
    }
    assert table.attrs[VARIABLE_LABELS] == {"y": "Rooms"}
    for column in ("lists", "inner", "square"):
        with pytest.raises(SurveyError, match="lists"):
            numeric_column(table, column, role="sample")


def test_r_types(tmp_path):
    frame = """data.frame(i = c(1L, NA), b = c(TRUE, NA), s = c("NA", NA), day = Sys.Date(),
        f = factor(c("b", NA), c("b", "a")), x = c(NA, 0.1), row.names = c("p", "q"))"""
    table = load_table(from_r(frame, tmp_path / "t.rds"), role="sample")
    assert table.drop(columns="day").astype(object).fillna("missing").to_dict("list") == {
        "i": [1, "missing"],
        "b": [True, "missing"],
        "s": ["NA", "missing"],
        "f": ["b", "missing"],
        "x": ["missing", 0.1],
    }
    with pytest.raises(SurveyError, match="dates"):
        numeric_column(table, "day", role="sample")


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        ("1:3", "does not hold a data frame"),
        ("data.frame(y = 1, y = 2, check.names = FALSE)", "columns 1, 2"),
    ],
)
def test_other_r_objects_are_refused(expression, message, tmp_path):
    with pytest.raises(SurveyError, match=message):
        load_table(from_r(expression, tmp_path / "t.rds"), role="sample", columns=["y"])
