"""Reads a table from an Excel workbook."""

import contextlib
import datetime
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import pandas as pd

from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.file import File, optional_module, quoted, setting
from pysurvdp.files.headers import (
    HEAD_ROWS,
    Header,
    Wanted,
    check_title,
    column_names,
    find_header,
    folded,
    renamings,
)
from pysurvdp.files.text_cells import row_index, type_cells
from pysurvdp.limits import check_rows

Sheets = dict[str, Callable[[], Iterable[list[Any]]]]
"""For each sheet, a function that gives its rows from the first."""


def read_excel(file: File, wanted: Wanted) -> pd.DataFrame:
    """The sheet that `file` names, or the only one with the wanted columns, indexed by row number."""
    with open(file, "rb") as stream:
        old = stream.peek(4).startswith(b"\xd0\xcf\x11\xe0")
        with (_old_sheets if old else _sheets)(stream, file) as sheets:
            name, head, header = _choose(sheets, file, wanted)
            where = quoted(file) if len(sheets) == 1 else f"sheet {name!r} of {quoted(file)}"
            check_title(head, header, where)
            numbers, cells, width = [], [], header.extent
            for number, row in itertools.islice(enumerate(sheets[name](), 1), header.row + 1, None):
                while row and not str(row[-1]).strip():
                    row.pop()
                if row:
                    numbers.append(number)
                    cells.append(row)
                    width = max(width, len(row))
                    check_rows(len(cells), width, quoted(file))
    given = (head[header.row] + [""] * width)[:width]
    names = column_names(given, wanted, where)
    table = pd.DataFrame(
        [row + [""] * (width - len(row)) for row in cells],
        columns=names,
        index=row_index(numbers, "row", where),
        dtype=object,
    )
    typed = type_cells(table, wanted, file, None)
    assert typed is not None
    typed.attrs = renamings(given, names)
    unnamed = [name for name, text in zip(names, given, strict=True) if not text.strip()]
    return typed.drop(columns=[name for name in unnamed if typed[name].isna().all()])


def _choose(sheets: Sheets, file: File, wanted: Wanted) -> tuple[str, list[list[str]], Header]:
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
        head = [list(map(str, row)) for row in itertools.islice(sheets[name](), HEAD_ROWS)]
        if header := find_header(head, wanted):
            found.append((name, head, header))
    if not found:
        raise SurveyError(f"{quoted(file)} is empty in sheet {listing(names)}. It needs a header and data.")
    most = max(header.hits for _, _, header in found)
    found = [sheet for sheet in found if sheet[2].hits == most]
    if len(found) > 1:
        raise SurveyError(
            f"The table could be in any of the sheets {listing(name for name, _, _ in found)} of "
            f"{quoted(file)}. Choose one, as in {setting('sheet', found[0][0])} "
            "(--population-sheet for the population)."
        )
    return found[0]


@contextlib.contextmanager
def _sheets(stream: Any, file: File) -> Iterator[Sheets]:
    openpyxl = optional_module("openpyxl", f"Reading {quoted(file)}")

    def reader(sheet: Any) -> Callable[[], Iterable[list[Any]]]:
        sheet.reset_dimensions()  # Some programs record a smaller range than they fill.
        return lambda: ([_cell(cell.value, cell.number_format) for cell in row] for row in sheet.iter_rows())

    with contextlib.closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book:
        yield {sheet.title: reader(sheet) for sheet in book.worksheets}


@contextlib.contextmanager
def _old_sheets(stream: Any, file: File) -> Iterator[Sheets]:
    xlrd = optional_module("xlrd", f"Reading {quoted(file)}")

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_DATE:
            return _cell(xlrd.xldate_as_datetime(cell.value, book.datemode), None)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        return _cell(
            bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value, style and style.format_str
        )

    def reader(sheet: Any) -> Callable[[], Iterable[list[Any]]]:
        return lambda: ([value(cell) for cell in row] for row in sheet.get_rows())

    with xlrd.open_workbook(file_contents=stream.read(), formatting_info=True) as book:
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
