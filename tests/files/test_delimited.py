import gzip
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from pysurvdp import DataWarning, File, SurveyError, datasets
from pysurvdp.errors import recording
from pysurvdp.inputs.tables import load_table, numeric_column
from tests.files.saved_forms import RESULT, TABLES, TEXT_FORMS, survey, text, write

pytestmark = pytest.mark.filterwarnings("error")
quick = settings(
    max_examples=120,
    derandomize=True,
    deadline=None,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


@pytest.fixture
def read(tmp_path):
    def load(content, columns=("y",), labels=(), **options):
        file = File(write(tmp_path / "s.csv", content), **options)
        return load_table(file, role="sample", columns=columns, labels=labels)

    return load


@pytest.mark.parametrize("role", TABLES)
@pytest.mark.parametrize("form", TEXT_FORMS)
def test_each_form_gives_the_clean_result(form, role, tmp_path):
    assert survey(**{role: write(tmp_path / "table.csv", TEXT_FORMS[form](TABLES[role]))}) == RESULT


@pytest.mark.parametrize("role", TABLES)
def test_windows_code_page(role, tmp_path):
    path = write(tmp_path / "table.csv", text(TABLES[role]).encode("cp1252"))
    with pytest.warns(DataWarning, match="Windows-1252.*São Tomé.*--encoding"):
        assert survey(**{role: path}) == RESULT
    assert survey(**{role: File(path, encoding="cp1252")}) == RESULT


@pytest.mark.parametrize(
    ("name", "encoding"), [("Москва", "cp1251"), ("Łódź", "cp1250"), ("東京都", "cp932")]
)
def test_other_code_pages_are_not_guessed(name, encoding, read):
    content = f"a,y\nx,1\n{name},2\n".encode(encoding)
    with pytest.raises(SurveyError, match=r"line 3 of .*encoding=.*--encoding"):
        read(content, labels=["a"])
    assert read(content, labels=["a"], encoding=encoding)["a"].tolist() == ["x", name]
    with pytest.warns(DataWarning, match="Left out column 'a'"):
        assert read(content).to_dict("list") == {"y": [1, 2]}


def test_one_encoding_setting_suits_a_utf8_file_too(read):
    assert read("a,y\nTomé,1\n", encoding="cp1252")["a"].tolist() == ["Tomé"]


@pytest.mark.parametrize(
    ("content", "point", "comma"),
    [
        ('a,y\nx,"1,234"\nz,5\n', 1234, 1.234),
        ("a;y\nx;1,234\nz;5\n", 1234, 1.234),
        ("a;y\nx;1.234\nz;5\n", 1.234, 1234),
        ("a\ty\nx\t1.200\nz\t5\n", 1.2, 1200),
        ("y\n1,234\n5\n", 1234, 1.234),
        ('a,y\n"0,5",1.234\n"1,5",5\n', 1.234, 1234),
    ],
)
def test_ambiguous_numbers_need_a_setting(content, point, comma, read):
    with pytest.raises(SurveyError, match=r"ambiguous.*1.2\d\d.*line 2 of .*decimal=.*--decimal"):
        read(content)
    assert (
        read(content, decimal=".")["y"].tolist() == read(content, thousands=",")["y"].tolist() == [point, 5]
    )
    assert (
        read(content, decimal=",")["y"].tolist() == read(content, thousands=".")["y"].tolist() == [comma, 5]
    )


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("a,y\nx,1.234\n", [1.234]),
        ('a,y\n0.5,"1,234"\n', [1234]),
        ("a;y\n0,5;1,234\n", [1.234]),
        ("a;y\n0,5;1.234\n", [1234]),
        ("y\n12,5\n3\n", [12.5, 3]),
        ("y\n0,123\n", [0.123]),
        ('a,y\nx,"12,34,567"\n', [1234567]),
        ("a,y\nx,−3\nz,007\n", [-3, 7]),
        ("a,y\nx,0.30000000000000004\n", [0.1 + 0.2]),
        ("a,y\nx,.\nx,NA\nx, n/a \nx,2\n", [np.nan, np.nan, np.nan, 2]),
        ("a,y\nx,TRUE\nx,false\n", [True, False]),
        ('a,y\n5" pipe,1\n6" pipe,2\n', [1, 2]),
    ],
)
def test_numbers_that_the_file_settles(content, values, read):
    np.testing.assert_array_equal(read(content)["y"].to_numpy(), values)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,y\nx,1\n\nx,1,234\n", "Line 4 .* 3 field"),
        ("a,y\nx,1,234\nx,2,345\n", "Line 2 .* 3 field"),
        ("a,y,z\nx,1,\nx, DC,2,\n", "Line 3 .* 4 field"),
        ("a,y,z\nx,1,2\nx,1", "Line 3 .* cut short"),
        ('a,y,z\n"x,x",1,2\n"x,x",1\n', "Line 3 .* 2 field"),
        ("a,y\nx,1\n\nx\nx,2\n", "Line 4 .* 1 field"),
        ('a,y\nx,1\n"x,2\nx,3\n', "Line 3 .* quotation mark"),
        ('a,y\n"x,1\n"x,2\nx,3\n', "Line 2 .* quotation mark"),
        ("a,y\nx,1\nx,2\0\0\0", "Line 3 .* damaged"),
        ("y,a,y\n1,2,3\n", "columns 1, 3"),
        ("a,y\nx,1\na,y\nx,2\n", "header is repeated in line 3"),
        ("a;y\nx;1.5\nx;2.5\nx;1,5\n", "'1,5' in line 4"),
        ("a y\nx 1\n", "--delimiter"),
        ("a;income\nx;1,5\n", "no column 'y'. Its columns are 'a', 'income'"),
        ("", "is empty"),
        (" \n\n", "is empty"),
        (gzip.compress(b"a,y\n" + b"x,1\n" * 99, mtime=0)[:-9], "cut short"),
        ("a,y\nx,1\n".encode("utf-16")[:-1], "Line 2 .* cut short"),
    ],
)
def test_broken_files_are_refused(content, message, read):
    with pytest.raises(SurveyError, match=message):
        read(content)


def test_messages_name_the_line(read):
    table = read('Title\n\na,y\n"two\nlines",1\n\nx,oops\n')
    with pytest.raises(SurveyError, match=r"'oops'\) in line 7 of '.*s\.csv'"):
        numeric_column(table, "y", role="sample")


def test_text_far_down_a_column_of_numbers(read):
    content = "a,y\n" + "".join(f"x,{i % 50}.50\n" for i in range(300_000)) + "x,#DIV/0!\n"
    with pytest.warns(DataWarning, match="read as text.*line 300002"):
        assert read(content)["y"].iloc[[0, -1]].tolist() == ["0.50", "#DIV/0!"]


def test_marks_far_down_a_column_of_whole_numbers(read):
    assert read("a;y\n" + "0,5;1\n" * 2000 + "1;1.234\n")["y"].iloc[-1] == 1234
    for last in ("1.234", "1,234"):
        with pytest.raises(SurveyError, match=r"ambiguous.*line 2002"):
            read("a;y\n" + "x;1\n" * 2000 + f"x;{last}\n")


def test_unused_columns_keep_their_codes(read):
    table = read("y,fips,country,answer,big\n1,01001,NA,NA,1\n2,12001,ZA,None,2\n")
    assert table.fillna("missing").to_dict("list") == {
        "y": [1, 2],
        "fips": ["01001", "12001"],
        "country": ["NA", "ZA"],
        "answer": ["missing", "None"],
        "big": [1, 2],
    }


def test_na_among_numbered_labels_is_missing(read):
    assert read("a,y\n1,1\nNA,2\n", labels=["a"])["a"].isna().tolist() == [False, True]


def test_na_is_an_area_but_not_an_answer(tmp_path):
    path = write(tmp_path / "s.csv", "a,q\nNA,NA\nZA,01\nZA,no\n")
    table = load_table(path, role="sample", labels=["a"], answers=["q"]).fillna("missing")
    assert table.to_dict("list") == {"a": ["NA", "ZA", "ZA"], "q": ["missing", "01", "no"]}


def test_explicit_delimiter(read):
    assert read('a  y\n"x z"   1 \n', delimiter="space").to_dict("list") == {"a": ["x z"], "y": [1]}


@pytest.mark.parametrize(
    ("content", "message", "values"),
    [
        ("a,y\nx,1\nx,2\n\nSource: simulated\n", "note from line 5", [1, 2]),
        ("a,y\nx,1\nx,2\nTotal,3\n", "Left out line 4", [1, 2]),
        ("a,y\nx,1\nx,2\nTotal,9\n", "line 4 .* used as data", [1, 2, 9]),
        ("a,y\n" + "x,2\n" * 5 + ",10\n", "line 7 .* holds the sum", [2] * 5 + [10]),
        ("x,5\na,y\nx,1\n", "above the header", [1]),
    ],
)
def test_doubtful_rows_are_reported(content, message, values, read):
    with pytest.warns(DataWarning, match=message):
        assert read(content)["y"].tolist() == values


@quick
@given(
    st.lists(
        st.tuples(st.text(',;\t"\n|a1 é', max_size=5).map("x{}x".format), st.floats(-1e300, 1e300)),
        min_size=1,
        max_size=5,
    ),
    st.sampled_from(",;\t|"),
)
def test_any_written_table_reads_back(read, records, delimiter):
    table = pd.DataFrame(records, columns=["a", "y"])
    loaded = read(text(table, delimiter, repr), columns=["a", "y"], labels=["a"], decimal=".")
    assert loaded.to_dict("list") == table.to_dict("list")


@quick
@given(st.text(',;"\n\r 1.a\t', max_size=25), st.sampled_from(["a,y\n", "a;y\n", "y\n", "a\ty\n", ""]))
def test_any_text_gives_a_table_or_a_plain_error(read, body, header):
    with recording(silent=True):
        try:
            assert "y" in read(header + body)
        except SurveyError as error:
            assert "Cannot read" not in str(error)


def test_a_csv_file_needs_no_other_reader():
    script = (
        "import sys, pandas; before = set(sys.modules)\n"
        "from pysurvdp.inputs.population.table import load_population\n"
        "load_population(sys.argv[1], area=['county'], size=None)\n"
        "new = {name.partition('.')[0] for name in set(sys.modules) - before}\n"
        "print(sorted(new - sys.stdlib_module_names - {'pandas', 'numpy', 'pyarrow'}))"
    )
    command = [sys.executable, "-c", script, datasets.path("api_population")]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "['pysurvdp']\n"
