"""Tables laid out as statistical offices and survey tools publish them. All their values are simulated."""

import io
import itertools
import re
import sys
import zipfile

import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.errors import recording
from pysurvdp.files.metadata import VARIABLE_LABELS
from pysurvdp.inputs.tables import load_table
from tests.files.saved_forms import write
from tests.inputs.five_areas import SIZES, lines, read, sample_of, sizes, sizes_by

PLAIN = lines("{a},{n}", "area,N")


def check(found, *patterns):
    """The right sizes, and one warning for each pattern."""
    values, notes = found
    assert values == SIZES
    assert len(notes) == len(patterns) and all(map(re.search, patterns, notes)), notes


@pytest.mark.parametrize(
    ("content", "warnings"),
    [
        (PLAIN, []),
        (lines('{a},"{n:,}"', "area,N"), []),
        (lines("{a}\t{n:,}", "area\tN"), []),
        (lines("{a};{n:,}", "area;N").replace(",", "."), []),
        (lines("{a};{n:,}", "area;N"), ["'1,300' is read as 1300"]),
        (lines("{a}|{n:,}", "area|N").replace(",", ".").replace("|", ","), ["'1.300' is read as 1300"]),
    ],
)
def test_counts_are_whole(content, warnings, tmp_path):
    check(sizes(write(tmp_path / "p.csv", content)), *warnings)


@pytest.mark.parametrize(
    "cell",
    [
        *["2400 p", "2400 bep", "2400p", "2400E", "2 400 e", "2,400 [p]", "2,400 [note 12]", "2400 (e)"],
        *[
            "2400(1)",
            "2400 1)",
            "2400*",
            "2400 **",
            "2400†",
            "2400¹",
            "2400⁽²⁾",
            "r 2400",
            "(2400)",
            "2400 e¹",
        ],
    ],
)
@pytest.mark.parametrize("frame", [False, True])
def test_flags_and_footnote_marks(cell, frame, tmp_path):
    path = write(tmp_path / "p.tsv", PLAIN.replace(",", "\t").replace("2400", cell))
    check(sizes(pd.read_csv(path, sep="\t") if frame else path), "without the flags")


@pytest.mark.parametrize("cell", ["2.4 k", "2400 km", "24-26", "<2400", "about 2400", "2400 12"])
def test_other_text_in_a_size_is_refused(cell, tmp_path):
    with pytest.raises(sdp.SurveyError, match="line 3"):
        sizes(write(tmp_path / "p.csv", PLAIN.replace("2400", cell)))


@pytest.mark.parametrize("symbol", [":", ": c", "..", "...", "x", "[c]", "(X)", "/", "", "unknown"])
@pytest.mark.parametrize("size", ["1300", "5600"])
def test_a_withheld_size_is_refused_by_name(symbol, size, tmp_path):
    with pytest.raises(sdp.SurveyError, match=r"missing for '[AE]'|'unknown'"):
        sizes(write(tmp_path / "p.csv", PLAIN.replace(size, symbol)))


def test_a_dash_is_no_units(tmp_path):
    found, notes = sizes(write(tmp_path / "p.csv", PLAIN + "F,-\n"))
    assert found == SIZES | {"F": 0} and "'-' is read as 0" in notes[0]


def test_symbols_and_flags_in_a_response(tmp_path):
    path = write(tmp_path / "s.csv", "a,y,kind\nx,1.5,1\nx,:,2 b\nx,2.5 u,2 c\nx,5,x\n")
    with recording(silent=True) as notes:
        table = load_table(path, role="sample", columns=["y", "kind"], covariates=["kind"])
    assert table["y"].sum() == 9 and len(notes) == 2
    assert table["kind"].tolist() == ["1", "2 b", "2 c", "x"]


@pytest.mark.parametrize(
    "rows",
    [
        "Geography,Estimate!!Total",
        ",persons",
        ",-",
        "Name of the area,Usual residents on 30 June\n,Number",
        "#adm2+name,#population",
        "area,N2022",
    ],
)
@pytest.mark.parametrize("frame", [False, True])
def test_rows_of_descriptions(rows, frame, tmp_path):
    path = write(tmp_path / "p.csv", lines("{a},{n}", f"area,T001E\n{rows}"))
    check(sizes(pd.read_csv(path) if frame else path, size="T001E"), "descriptions below the header")


def test_a_download_from_the_census_bureau(tmp_path):
    header = (
        '\ufeff"GEO_ID","NAME","B01003_001E","B01003_001M",\n'
        '"Geography","Geographic Area Name","Estimate!!Total","Margin of Error!!Total",\n'
        '"0400000US01","State","16900","*****",'
    )
    path = write(tmp_path / "p.csv", lines('"0500000US01{h:04}","{a}","{n}","*****",', header))
    check(sizes(path, size="B01003_001E", population_area="NAME"), "descriptions", "totals.*'State'")


QUALTRICS = (
    "StartDate,Finished,Q1,Q2\nStart Date,Finished,How old are you?,Do you vote?\n"
    '"{""ImportId"":""startDate""}","{""ImportId"":""finished""}","{""ImportId"":""QID1""}","{""ImportId"":""QID2""}"\n'
)


@pytest.mark.parametrize(
    "header",
    [
        QUALTRICS,
        "".join(QUALTRICS.splitlines(keepends=True)[:2]),
        "Start Date,Finished,Q1,Q2\n,,Open-Ended Response,Response\n",
    ],
    ids=["Qualtrics", "Qualtrics, legacy", "SurveyMonkey"],
)
def test_question_texts(header, tmp_path):
    rows = (f"2024-01-0{day} 10:00:00,True,{10 * day},{'yes' if day > 1 else 'no'}\n" for day in (1, 2, 3, 6))
    path = write(tmp_path / "s.csv", header + "".join(rows))
    with pytest.warns(sdp.DataWarning, match="descriptions"):
        for data in (path, pd.read_csv(path)):
            assert sdp.direct("Q1", data)["estimate"].tolist() == [30]
            assert sdp.direct("Q2", data)["estimate"].tolist() == [0.25, 0.75]
        labels = load_table(path, role="sample", columns=["Q1"]).attrs[VARIABLE_LABELS]
    assert labels["Q1"] in ("How old are you?", "Open-Ended Response")


def test_questions_above_text_alone(tmp_path):
    path = write(tmp_path / "s.csv", "Q1,Q2\nWhere do you live?,Do you vote?\nx,yes\nx,no\nz,yes\nz,yes\n")
    with pytest.warns(sdp.DataWarning, match="descriptions"):
        assert sdp.direct("Q2", path)["n"].tolist() == [4, 4]


@pytest.mark.parametrize(
    "content",
    [
        "a,y\nLeeds,refused\nYork,1\nBath,2\n",
        "a,y\nLeeds,lots\nLeeds,1\nBath,2\n",
        "a,y\nLeeds,\nYork,1\nBath,2\n",
        "a,y\nLeeds,yes\nYork,no\nBath,no\n",
        "a,y\nYork,1\nBath,2\nNewcastle upon Tyne,\n",
        "a,y\nYork,1\nBath,2\n\nLeeds,\n",
        "a,y\nYork,1\nBath,2\nNote: late,5\n",
        "y,a\n1,York\n2,Bath\n3,\n",
    ],
)
def test_rows_of_data_at_either_end_stay(content, tmp_path):
    with recording(silent=True) as notes:
        assert len(load_table(write(tmp_path / "s.csv", content), role="sample", columns=["y"])) == 3
    assert not notes


@pytest.mark.parametrize(
    "note",
    [
        "Source: simulated,",
        "Source: simulated",
        "Source: a simulated office, census, 2021",
        "Source: ONS, 2022",
        ",\nNote: figures are rounded.,\nCrown copyright,",
        "1) Provisional,",
        "* revised,\n** estimated,",
        '\n"Figures have been adjusted, to protect privacy."',
        "\nFigures may not add up, because of rounding.",
        '__________\n"From 2011: results\nof the census"\n(C)opyright Simulated Office, 2024\nStand: 01.01.2024',
        '\n\n"Symbol legend:"\n"..","not available"\n\n"Footnotes:"\n"1","Estimates are final."\n"How to cite: x"',
        "\nSpecial value,\n:,not available",
    ],
)
def test_notes_below(note, tmp_path):
    check(sizes(write(tmp_path / "p.csv", f"{PLAIN}{note}\n")), r"note from line \d+ of")


def test_a_note_below_a_long_file_and_in_a_frame(tmp_path):
    path = write(tmp_path / "s.csv", "a,y\n" + "x,1\n" * 50_000 + "Source: simulated,\n")
    with pytest.warns(sdp.DataWarning, match="note from line 50,002"):
        assert len(load_table(path, role="sample", columns=["y"])) == 50_000
    check(sizes(pd.read_csv(io.StringIO(PLAIN + "Source: simulated,\n"))), "note from row 5")


@pytest.mark.parametrize(
    ("header", "size"),
    [
        ("area,Estimate,\n,2021,2022", "2022"),
        ("area,Estimate,\n,2021,2022", "Estimate 2022"),
        (",Estimate,\narea,2021,2022", "2022"),
        ("area,2022,\n,Men,All", "2022 All"),
        (",2021,2022\narea,Persons,Persons", "2022"),
        (",2021,2022\narea,Persons,Persons", "2022 Persons"),
        ("Residents by area\n\narea [note 1],Men,Persons [note 2]", "persons"),
        ("area¹,2021,2022 (p)", "2022"),
        ("AREA: Reference area,Men,OBS_VALUE: Observation value", "OBS_VALUE"),
    ],
)
def test_headers_of_several_rows_or_with_marks(header, size, tmp_path):
    check(sizes(write(tmp_path / "p.csv", lines("{a},{h},{n}", header)), size=size))


def test_a_name_that_spans_columns_is_not_its_first(tmp_path):
    path = write(tmp_path / "p.csv", lines("{a},{h},{n}", "area,2022,\n,Men,All"))
    with pytest.raises(sdp.SurveyError, match="'2022 Men', '2022 All'"):
        sizes(path, size="2022")


@pytest.mark.parametrize(
    "label", ["B¹", "B [note 3]", "B (1)", "B*", "B 1)", ".B", "B: Borough", "Borough [B]"]
)
def test_marks_on_an_areas_label(label, tmp_path):
    check(sizes(write(tmp_path / "p.csv", PLAIN.replace("B", label))), "without their marks")


def test_marks_that_belong_to_a_label_stay():
    population = {"A": 30, "A*": 40, "B (1)": 50, "50 m²": 60}
    assert sizes(population, sample=sample_of(["A", "A*"])) == (population, [])


def test_eurostats_tsv(tmp_path):
    rows = [
        f"A,NR,{sex},{geo}\t: \t{size // (1 if sex == 'T' else 2)} {'p' * (geo == 'AT11')}"
        for sex in "FMT"
        for geo, size in {
            "AT": 7200,
            "AT1": 3700,
            "AT11": 1300,
            "AT12": 2400,
            "AT2": 3500,
            "AT21": 3500,
        }.items()
    ]
    path = write(tmp_path / "p.tsv", "\n".join(["freq,unit,sex,geo\\TIME_PERIOD\t2021 \t2022 ", *rows]))
    found, notes = sizes(path, sample=sample_of(["AT11", "AT21"]), size="2022", population_area="geo")
    assert found == {"AT11": 1300, "AT12": 2400, "AT21": 3500} and len(notes) == 2


def test_a_table_from_destatis(tmp_path):
    content = (
        "GENESIS-Tabelle: 12411-0015\nBevölkerung: Kreise, Stichtag;;\nBevölkerungsstand (Anzahl);;\n;;Stichtag\n"
        ";;31.12.2022\nDG;Deutschland;16901\n01;  Nordland;7201\n01001;      A;1301\n01002;      B;2400\n"
        "01003;      C;3500\n01004;      F (bis 2011);-\n02;  Südland;9700\n02001;      D;4100\n02002;      E;5600\n"
        "__________\n(C)opyright Simuliertes Amt, 2024\nStand: 01.01.2024 / 12:00:00\n"
    )
    path = write(tmp_path / "p.csv", content)
    found, _ = sizes(path, size="31.12.2022", population_area="(column 2)")
    assert found == SIZES | {"A": 1301, "F (bis 2011)": 0}


def test_labels_given_once_above_blank_cells(tmp_path):
    content = "region,area,N\nNorth,A,1300\n,B,2400\n,C,3500\nSouth,D,4100\n,E,5600\n"
    survey, notes = read(write(tmp_path / "p.csv", content))
    assert sizes_by(survey, "region") == {"North": 7200, "South": 9700} and "repeat the label" in notes[0]
    path = write(tmp_path / "p.csv", lines("{a},1,{h}\n,2,{h}", "area,sex,N"))
    check(sizes(path, "y ~ sex"), "repeat the label")


class Raised(str):
    """A cell whose text after the caret is a superscript."""


def write_xlsx(path, rows, merged):
    openpyxl = pytest.importorskip("openpyxl")
    from openpyxl.cell.rich_text import CellRichText, TextBlock
    from openpyxl.cell.text import InlineFont

    def cell(value):
        if not isinstance(value, Raised):
            return value
        text, mark = value.split("^")
        return CellRichText(text, TextBlock(InlineFont(vertAlign="superscript"), mark))

    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(list(map(cell, row)))
    for top, bottom, left, right in merged:
        book.active.merge_cells(None, top + 1, left + 1, bottom + 1, right + 1)
    book.save(path)


def write_xls(path, rows, merged):
    xlwt = pytest.importorskip("xlwt")
    book, raised = xlwt.Workbook(), xlwt.easyfont("escapement superscript")
    sheet = book.add_sheet("Data", cell_overwrite_ok=True)
    for corners in merged:
        sheet.merge(*corners)
    for row, values in enumerate(rows):
        for column, value in enumerate(values):
            if isinstance(value, Raised):
                sheet.write_rich_text(row, column, [value.split("^")[0], (value.split("^")[1], raised)])
            elif value is not None:
                sheet.write(row, column, value)
    book.save(path)


@pytest.fixture(params=["xlsx", "xls"])
def workbook(request, tmp_path):
    def save(rows, merged=()):
        path = tmp_path / f"p.{request.param}"
        (write_xlsx if request.param == "xlsx" else write_xls)(path, rows, merged)
        return path

    return save


@pytest.mark.parametrize("mark", ["1", "a", "e", "1)", "2,3"])
def test_superscripts_are_footnote_marks(mark, workbook):
    rows = [["area", Raised(f"N^{mark}")], *map(list, SIZES.items())]
    rows[2] = [Raised(f"B^{mark}"), Raised(f"2400^{mark}")]
    check(sizes(workbook(rows)))


def test_a_superscript_among_shared_texts(tmp_path):
    """Excel itself keeps all text in one part of the workbook, apart from the sheets."""
    write_xlsx(tmp_path / "inline.xlsx", [["area", "N"], *(SIZES | {"B": Raised("2400^1")}).items()], [])
    with zipfile.ZipFile(tmp_path / "inline.xlsx") as book:
        parts = {name: book.read(name).decode() for name in book.namelist()}
    sheet, inline = "xl/worksheets/sheet1.xml", r't="inlineStr"><is>(.*?)</is>'
    texts, numbers = re.findall(inline, parts[sheet]), itertools.count()
    parts[sheet] = re.sub(inline, lambda _: f't="s"><v>{next(numbers)}</v>', parts[sheet])
    space = re.search('xmlns="[^"]+"', parts[sheet])[0]
    parts["xl/sharedStrings.xml"] = f"<sst {space}>{''.join(f'<si>{text}</si>' for text in texts)}</sst>"
    kind = "application/vnd.openxmlformats-officedocument.spreadsheetml.sharedStrings+xml"
    entry = f'<Override PartName="/xl/sharedStrings.xml" ContentType="{kind}"/></Types>'
    parts["[Content_Types].xml"] = parts["[Content_Types].xml"].replace("</Types>", entry)
    with zipfile.ZipFile(tmp_path / "p.xlsx", "w") as book:
        for name, content in parts.items():
            book.writestr(name, content)
    assert len(texts) == 8
    check(sizes(tmp_path / "p.xlsx"))


def test_superscripts_that_are_no_footnote_marks(workbook):
    path = workbook([["a", Raised("km^2")], [Raised("1^er"), 5], [Raised("20^e"), 6]])
    assert load_table(path, role="sample", labels=["a"]).to_dict("list") == {
        "a": ["1er", "20e"],
        "km2": [5, 6],
    }


def test_merged_labels(workbook):
    regions = ["North", None, None, "South", None]
    rows = [
        ["region", "area", "N"],
        *([region, *row] for region, row in zip(regions, SIZES.items(), strict=True)),
    ]
    survey, notes = read(workbook(rows, [(1, 3, 0, 0), (4, 5, 0, 0)]))
    assert sizes_by(survey, "region") == {"North": 7200, "South": 9700} and not notes


def test_a_size_that_two_rows_share_is_not_doubled(workbook):
    rows = [["area", "N"], ["A", 3700], ["B", None], *map(list, list(SIZES.items())[2:])]
    with pytest.raises(sdp.SurveyError, match="missing for 'B'"):
        read(workbook(rows, [(1, 2, 1, 1)]))


@pytest.mark.parametrize("size", ["2022", "Estimate 2022"])
@pytest.mark.parametrize("title", [0, 1])
def test_a_merged_header(size, title, workbook):
    rows = [["area", "Estimate"], [None, 2021, 2022], *([area, n - 50, n] for area, n in SIZES.items())]
    merged = [(title, title + 1, 0, 0), (title, title, 1, 2), *[(0, 0, 0, 2)] * title]
    check(sizes(workbook([["Residents"]] * title + rows, merged), size=size))


def test_titles_descriptions_and_notes_in_a_workbook(workbook):
    body = list(map(list, SIZES.items()))
    rows = [
        ["area", "N"],
        ["Name", "Persons"],
        *body[:3],
        ["The south"],
        *body[3:],
        [],
        ["Source: simulated"],
    ]
    found = sizes(workbook(rows, [(5, 5, 0, 1), (9, 9, 0, 1)]))
    check(found, "descriptions", "note from row 10", "titles.*The south")


def test_a_failed_job_gives_each_warning_once(tmp_path):
    path = write(tmp_path / "p.csv", PLAIN.replace("2400", "2400 p") + "F,\nSource: simulated\n")
    with recording(silent=True) as notes, pytest.raises(sdp.SurveyError, match="missing for 'F'"):
        read(path)
    assert len(notes) == len(set(notes)) == 2


def test_an_old_workbook_prints_nothing(tmp_path, capfd, monkeypatch):
    xlrd = pytest.importorskip("xlrd")
    monkeypatch.setattr(xlrd.open_workbook, "__defaults__", _with_stdout(xlrd.open_workbook.__defaults__))
    write_xls(path := tmp_path / "p.xls", [["area", "N"], *SIZES.items()], [])
    write(path, path.read_bytes() + bytes(3))
    xlrd.open_workbook(path)
    assert "WARNING" in capfd.readouterr().out
    check(sizes(path))
    assert capfd.readouterr().out == ""


def _with_stdout(defaults):
    """xlrd keeps the standard output that it found at import, which pytest has since replaced."""
    return tuple(sys.stdout if hasattr(value, "write") else value for value in defaults)
