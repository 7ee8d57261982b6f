"""Reads a table from an Excel workbook."""

import contextlib
import datetime
import io
import itertools
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, NamedTuple

import pandas as pd

from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.file import File, optional_module, quoted, setting
from pysurvdp.files.headers import HEAD_ROWS, Header, Wanted, column_names, find_header, folded, renamings
from pysurvdp.files.margins import TAIL_ROWS, first_note, read_heading, warn_of_note
from pysurvdp.files.metadata import describe_columns
from pysurvdp.files.text_cells import row_index, type_cells
from pysurvdp.limits import check_rows

_ORDINAL_ENDINGS = ("st", "nd", "rd", "th", "er", "re", "e", "ème")


class _Merged(NamedTuple):
    """The first and last rows and columns of a merged cell, from 0."""

    top: int
    bottom: int
    left: int
    right: int


class _Sheet(NamedTuple):
    rows: Callable[[], Iterable[list[Any]]]
    merged: Callable[[], list[_Merged]]


Sheets = dict[str, _Sheet]


def read_excel(file: File, wanted: Wanted) -> pd.DataFrame:
    """The sheet that `file` names, or the only one with the wanted columns, indexed by row number."""
    with open(file, "rb") as stream:
        old = stream.peek(4).startswith(b"\xd0\xcf\x11\xe0")
        with (_old_sheets if old else _sheets)(stream, file) as sheets:
            name, header = _choose(sheets, file, wanted)
            where = quoted(file) if len(sheets) == 1 else f"sheet {name!r} of {quoted(file)}"
            merged, cells = sheets[name].merged(), _filled_rows(sheets[name], header, file)
    width = max(len(row) for index, row in cells.items() if index >= header.row)
    cells = {index: row + [""] * (width - len(row)) for index, row in cells.items()}

    def texts(start: int, stop: int) -> list[list[str]]:
        return [list(map(str, cells.get(index, ()))) for index in range(start, stop)]

    end = max(cells) + 1
    in_header = [cell for cell in merged if cell.top <= header.row <= cell.bottom]
    _fill_down(cells, in_header)
    linked = {index for cell in in_header for index in range(cell.top, cell.bottom)}
    heading = read_heading(texts(0, min(header.row + HEAD_ROWS, end)), header.row, wanted, where, linked)
    given = (heading.names + [""] * width)[:width]
    names = column_names(given, wanted, where)
    start = max(heading.end, end - TAIL_ROWS)
    tail = texts(start, end)
    if (note := first_note(tail, width)) < len(tail):
        end = start + note
        warn_of_note(tail[note], f"row {end + 1:,} of {where}")
    merged = [cell for cell in merged if heading.end <= cell.top < end and cell.left < width]
    # A count that several rows share is their sum, not that of each.
    _fill_down(cells, [cell for cell in merged if names[cell.left] not in wanted.counts])
    titles = _section_titles(cells, merged, width, where)
    kept = [index for index in cells if heading.end <= index < end and index not in titles]
    table = pd.DataFrame(
        [cells[index] for index in kept],
        columns=names,
        index=row_index([index + 1 for index in kept], "row", where),
        dtype=object,
    )
    typed = type_cells(table, wanted, file, None)
    assert typed is not None
    typed.attrs = renamings(given, names)
    describe_columns(typed, heading.descriptions, wanted)
    unnamed = [name for name, text in zip(names, given, strict=True) if not text.strip()]
    return typed.drop(columns=[name for name in unnamed if typed[name].isna().all()])


def _filled_rows(sheet: _Sheet, header: Header, file: File) -> dict[int, list[Any]]:
    """The rows that are not blank, by position, each up to its last value."""
    cells, width, count = {}, 0, 0
    for index, row in enumerate(sheet.rows()):
        while row and not str(row[-1]).strip():
            row.pop()
        if row:
            cells[index] = row
            width, count = max(width, len(row)), count + (index > header.row)
            check_rows(count, width, quoted(file))
    return cells


def _fill_down(cells: dict[int, list[Any]], merged: Iterable[_Merged]) -> None:
    """Give a merged cell's value to each of its rows."""
    for cell in merged:
        for index in range(cell.top + 1, cell.bottom + 1):
            if index in cells and cell.left < min(len(cells.get(cell.top, ())), len(cells[index])):
                cells[index][cell.left] = cells[cell.top][cell.left]


def _section_titles(cells: dict[int, list[Any]], merged: list[_Merged], width: int, where: str) -> set[int]:
    """The rows that are one cell across the whole table, reported in a warning."""
    across = [
        cell
        for cell in merged
        if cell.left < width - 1 <= cell.right and cell.top in cells and not any(cells[cell.top][: cell.left])
    ]
    if across:
        found = listing((str(cells[cell.top][cell.left])[:40] for cell in sorted(across)), 4)
        warn(f"Left out the titles within the table of {where}: {found}.")
    return {cell.top for cell in across}


def _choose(sheets: Sheets, file: File, wanted: Wanted) -> tuple[str, Header]:
    names = list(sheets)
    if file.sheet is not None:
        asked = str(file.sheet)
        named = [name for name in names if isinstance(file.sheet, str) and folded(name) == folded(asked)]
        names = named or [name for position, name in enumerate(names, 1) if str(position) == asked]
        if not names:
            raise SurveyError(
                f"{quoted(file)} has no sheet {file.sheet!r}. Its sheets, from 1, are {listing(sheets)}."
            )
    found = []
    for name in names:
        head = [list(map(str, row)) for row in itertools.islice(sheets[name].rows(), HEAD_ROWS)]
        if header := find_header(head, wanted):
            found.append((name, header))
    if not found:
        raise SurveyError(f"{quoted(file)} is empty in sheet {listing(names)}. It needs a header and data.")
    most = max(header.hits for _, header in found)
    found = [sheet for sheet in found if sheet[1].hits == most]
    if len(found) > 1:
        raise SurveyError(
            f"The table could be in any of the sheets {listing(name for name, _ in found)} of "
            f"{quoted(file)}. Choose one, as in {setting('sheet', found[0][0])}."
        )
    return found[0]


@contextlib.contextmanager
def _sheets(stream: Any, file: File) -> Iterator[Sheets]:
    openpyxl = optional_module("openpyxl", f"Reading {quoted(file)}")

    rich_text = optional_module("openpyxl.cell.rich_text", f"Reading {quoted(file)}")

    def value(cell: Any) -> Any:
        if not isinstance(cell.value, rich_text.CellRichText):
            return _cell(cell.value, cell.number_format)
        raised = (
            getattr(getattr(run, "font", None), "vertAlign", None) == "superscript" for run in cell.value
        )
        return _without_raised(zip(map(str, cell.value), raised, strict=True))

    def merged(sheet: Any) -> list[_Merged]:
        if streamed:
            with sheet._get_source() as source:  # openpyxl skips merged cells when it streams.
                ranges = [name.decode() for name in _find(source, rb'mergeCell ref="([A-Z\d]+:[A-Z\d]+)"')]
        else:
            ranges = list(map(str, sheet.merged_cells.ranges))
        corners = map(openpyxl.utils.range_boundaries, ranges)
        return [_Merged(top - 1, bottom - 1, left - 1, right - 1) for left, top, right, bottom in corners]

    def reader(sheet: Any) -> _Sheet:
        if streamed:
            sheet.reset_dimensions()  # Some programs record a smaller range than they fill.
        return _Sheet(lambda: (list(map(value, row)) for row in sheet.iter_rows()), lambda: merged(sheet))

    with zipfile.ZipFile(stream) as archive:
        parts = [name for name in archive.namelist() if re.search("worksheets/[^/]*$|sharedStrings", name)]
        marked = [name for name in parts if _find(archive.open(name), b'val="superscript"')]
    # While it streams, openpyxl keeps the fonts of shared texts only.
    streamed = not any("worksheets/" in name for name in marked)
    book = openpyxl.load_workbook(stream, read_only=streamed, data_only=True, rich_text=bool(marked))
    with contextlib.closing(book):
        yield {sheet.title: reader(sheet) for sheet in book.worksheets}


def _find(source: IO[bytes], pattern: bytes) -> set[bytes]:
    """The matches of a short pattern in a stream that may be long."""
    found, before = set(), b""
    while block := source.read(1 << 22):
        found.update(re.findall(pattern, before + block))
        before = block[-100:]
    return found


def _without_raised(runs: Iterable[tuple[str, bool]]) -> str:
    """A text without its superscripts, which are footnote marks unless they are as in "m2" or "1st"."""
    text = ""
    for run, raised in runs:
        power = run in ("2", "3") and re.search(r"(\b|\d)[ck]?m$|\bft$", text)
        ordinal = run.strip() in _ORDINAL_ENDINGS and re.search(r"(?<![\d.,])\b\d\d?$", text)
        if not raised or power or ordinal:
            text += run
    return text


@contextlib.contextmanager
def _old_sheets(stream: Any, file: File) -> Iterator[Sheets]:
    xlrd = optional_module("xlrd", f"Reading {quoted(file)}")

    def value(cell: Any, runs: list[tuple[int, int]] | None) -> Any:
        if runs:
            starts = [0, *(start for start, _ in runs), None]
            raised = [False, *(book.font_list[font].escapement == 1 for _, font in runs)]
            texts = (cell.value[start:stop] for start, stop in itertools.pairwise(starts))
            return _without_raised(zip(texts, raised, strict=True))
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _cell(xlrd.xldate_as_datetime(cell.value, book.datemode), None)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _cell(
            bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value, style and style.format_str
        )

    def reader(sheet: Any) -> _Sheet:
        def rows() -> Iterator[list[Any]]:
            for index, row in enumerate(sheet.get_rows()):
                yield [
                    value(cell, sheet.rich_text_runlist_map.get((index, at))) for at, cell in enumerate(row)
                ]

        merged = [
            _Merged(top, bottom - 1, left, right - 1) for top, bottom, left, right in sheet.merged_cells
        ]
        return _Sheet(rows, lambda: merged)

    # xlrd would print its remarks on standard output, among the results.
    with xlrd.open_workbook(file_contents=stream.read(), formatting_info=True, logfile=io.StringIO()) as book:
        yield {sheet.name: reader(sheet) for sheet in book.sheets()}


def _cell(value: Any, style: str | None) -> str | int | float:
    """A cell as a number or as text. A code shown as 01001 keeps its zero, and a date is never a number."""
    if value is None or isinstance(value, str):
        return value or ""
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return str(value.date())
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if abs(value) < 2**53 and value == int(value):
        return str(int(value)).zfill(len(style)) if style and re.fullmatch("00+", style) else int(value)
    return value
