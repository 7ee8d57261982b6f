"""An Excel workbook to send on: a formatted sheet for each statistic, and one of notes."""

import os
import re
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.atomic import Path, atomic_write, check_writable
from pysurvdp.errors import SurveyError
from pysurvdp.files.file import optional_module, quoted
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.results.estimates.aggregation import stack
from pysurvdp.results.estimates.predicted import Predicted
from pysurvdp.results.estimates.withholding import SAMPLE_COLUMNS, sample_columns
from pysurvdp.results.tables.presentation import BENCHMARK_NOTE, Presentation
from pysurvdp.results.tables.printing import percent
from pysurvdp.results.tables.scales import Numerals
from pysurvdp.results.tables.writing import EXCEL_ROWS, fill_cell, save_book

_NOTES, _BENCHMARKS = "Notes", "Benchmarks"
_HEAD_ROW = 4
_LONGEST_NAME = 31
_NOTE_WIDTHS = {"A": 28, "B": 100}
_LINE_POINTS, _MOST_POINTS = 15, 409


def check_workbook_path(path: Path, inputs: Sequence[object] = ()) -> None:
    check_writable(path, inputs=inputs)
    if os.path.splitext(path)[1].lower() != ".xlsx":
        raise SurveyError(f"Cannot write a workbook as {quoted(path)}. End the name with '.xlsx'.")
    optional_module("openpyxl", f"Writing {quoted(path)}")


def write_workbook(levels: Sequence[Predicted], path: Path, *, title: str | None, **settings: Any) -> None:
    """The finest of the `levels` is last. `settings` are those of `Presentation`. Only the cells' format is rounded."""
    estimates = levels[-1]
    check_workbook_path(path, estimates.fitted.inputs)
    from openpyxl import Workbook

    if (count := sum(len(each.groups) for each in levels)) + _HEAD_ROW > EXCEL_ROWS:
        raise SurveyError(f"An Excel sheet cannot hold {count:,} rows. Write .csv instead.")
    presentation, book = Presentation(estimates, **settings), Workbook()
    title, names = presentation.heading(title), _sheet_names(estimates.names)
    settings["labels"] = None
    shown = [*(Presentation(each, **settings) for each in levels[:-1]), presentation]
    book.remove(book.active)
    for name, estimand in zip(names, estimates.estimands, strict=True):
        _write_statistic(book.create_sheet(name), shown, estimand)
    if estimates.benchmarks is not None:
        _write_benchmarks(book.create_sheet(_BENCHMARKS), presentation)
    _write_notes(book.create_sheet(_NOTES), title, _notes(presentation, names))
    with atomic_write(path) as file:
        save_book(book, file)


def _sheet_names(statistics: Sequence[str]) -> list[str]:
    """Names that Excel accepts, distinct in any letter case. It keeps "History" for itself."""
    names, taken = [], {_NOTES.casefold(), _BENCHMARKS.casefold(), "history"}
    for statistic in statistics:
        stem = "".join(
            mark if mark.isprintable() else " " for mark in re.sub(r"[\\/?*\[\]:']", " ", statistic)
        )
        stem, copy = " ".join(stem.split()) or "Statistic", 1
        name = stem[:_LONGEST_NAME].strip()
        while name.casefold() in taken:
            copy += 1
            name = f"{stem[: _LONGEST_NAME - len(str(copy)) - 3]} ({copy})"
        taken.add(name.casefold())
        names.append(name)
    return names


def _number_format(numerals: Numerals) -> str:
    if numerals.decimals is None:
        return "General"
    return "#,##0" + ("." + "0" * numerals.decimals).rstrip(".") + "%" * numerals.percent


def _write_statistic(sheet: Any, levels: Sequence[Presentation], estimand: Estimand) -> None:
    presentation = levels[-1]
    rows, level = presentation.rows(estimand), percent(presentation.level)
    table = stack([each.estimates for each in levels], [each.table.iloc[rows] for each in levels])
    figure = _number_format(presentation.numerals(estimand))
    columns: list[tuple[str, Any, str | None]] = [
        *[("Level", table.iloc[:, 0], None)] * (len(levels) > 1),
        *((presentation.label(name), table[name], None) for name in presentation.estimates.by),
        ("Estimate", table["estimate"], figure),
        (f"Lower end, {level}", table["lower"], figure),
        (f"Upper end, {level}", table["upper"], figure),
        ("SD", table["sd"], figure),
        ("CV", table["cv"], "0.0%"),
        *((SAMPLE_COLUMNS[name], table[name], "#,##0") for name in sample_columns(table)),
        ("Remark", [remark or None for each in levels for remark in each.remarks[rows].tolist()], None),
    ]
    fill_cell(sheet["A1"], presentation.title(estimand, unit=True)).font = _bold(size=13)
    figure, interval = presentation.headline(estimand)
    if figure:
        setting = f" ({presentation.setting})" * bool(presentation.where)
        fill_cell(sheet["A2"], f"Whole population{setting}: {figure}, with {interval}")
    unreliable = np.concatenate([each.unreliable[rows] for each in levels])
    _write_columns(sheet, columns, unreliable, len(presentation.estimates.by) + (len(levels) > 1))


def _write_benchmarks(sheet: Any, presentation: Presentation) -> None:
    table = presentation.estimates.benchmarks
    assert table is not None
    fill_cell(sheet["A1"], "Benchmarks").font = _bold(size=13)
    fill_cell(sheet["A2"], BENCHMARK_NOTE)
    columns = [
        (name, values, "General" if values.dtype.kind == "f" else None) for name, values in table.items()
    ]
    _write_columns(sheet, columns, np.zeros(len(table), dtype=bool), 2)


def _write_columns(
    sheet: Any, columns: Sequence[tuple[str, Any, str | None]], unreliable: Any, labels: int
) -> None:
    """Each column has a heading, values and a number format. The first `labels` stay in view."""
    from openpyxl.styles import Alignment, PatternFill
    from openpyxl.utils import get_column_letter

    shade = PatternFill("solid", fgColor="FDF5E9")
    for column, (name, values, style) in enumerate(columns, 1):
        head = fill_cell(sheet.cell(_HEAD_ROW, column), name)
        head.font, head.fill = _bold(color="FFFFFF"), PatternFill("solid", fgColor="1F5F9E")
        indent = int(column > 1 and not style)
        head.alignment = side = Alignment(
            horizontal="right" if style else "left", vertical="top", indent=indent
        )
        longest = 10 if style else max(len(str(value)) for value in values)
        sheet.column_dimensions[get_column_letter(column)].width = min(max(longest, len(name)) + 5, 50)
        for row, (value, marked) in enumerate(zip(values, unreliable, strict=True), _HEAD_ROW + 1):
            cell = fill_cell(sheet.cell(row, column), value)
            cell.alignment = side
            if style and pd.notna(value):
                cell.number_format = style
            if marked:
                cell.fill = shade
    sheet.row_dimensions[_HEAD_ROW].height = 2 * _LINE_POINTS  # The filter's buttons sit below the words.
    sheet.freeze_panes = sheet.cell(_HEAD_ROW + 1, labels + 1)
    sheet.auto_filter.ref = f"A{_HEAD_ROW}:{get_column_letter(len(columns))}{_HEAD_ROW + len(unreliable)}"
    sheet.print_title_rows = f"{_HEAD_ROW}:{_HEAD_ROW}"
    _fit_to_page(sheet)


def _notes(presentation: Presentation, sheets: Sequence[str]) -> Iterator[tuple[str, str]]:
    for sheet, estimand in zip(sheets, presentation.estimates.estimands, strict=True):
        yield f"Sheet {sheet}", presentation.title(estimand, unit=True)
    yield from (("Reading the sheets", note) for note in presentation.reading_notes())
    yield from (("Warning or note", note) for note in presentation.warnings())
    yield from presentation.facts().items()
    yield from (("Assumption", note) for note in presentation.fit.describe().assumptions)
    yield "Source", presentation.credit()


def _write_notes(sheet: Any, title: str, notes: Iterator[tuple[str, str]]) -> None:
    from openpyxl.styles import Alignment

    fill_cell(sheet["A1"], title).font = _bold(size=13)
    for column, width in _NOTE_WIDTHS.items():
        sheet.column_dimensions[column].width = width
    for row, (name, text) in enumerate(notes, 3):
        left, right = fill_cell(sheet.cell(row, 1), name), fill_cell(sheet.cell(row, 2), text)
        left.font = _bold()
        left.alignment = right.alignment = Alignment(wrap_text=True, vertical="top")
        # Not every spreadsheet fits a row to its wrapped text.
        widths = zip((name, text), _NOTE_WIDTHS.values(), strict=True)
        lines = max(len(textwrap.wrap(words, int(0.9 * width))) for words, width in widths)
        sheet.row_dimensions[row].height = min(_LINE_POINTS * max(lines, 1), _MOST_POINTS)
    _fit_to_page(sheet)


def _bold(size: int = 11, color: str | None = None) -> Any:
    """In the other cells' typeface, which a new font does not inherit."""
    from openpyxl.styles import DEFAULT_FONT, Font

    return Font(name=DEFAULT_FONT.name, family=DEFAULT_FONT.family, bold=True, size=size, color=color)


def _fit_to_page(sheet: Any) -> None:
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    sheet.page_setup.fitToHeight = 0
