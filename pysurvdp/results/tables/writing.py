"""Tables of results: as text for a terminal, and as files with every digit."""

import errno
import gc
import io
import json
import math
import os
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Iterable
from typing import Any, BinaryIO

import numpy as np
import pandas as pd

from pysurvdp.atomic import Path, atomic_write, check_writable
from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.file import optional_module, quoted
from pysurvdp.files.marks import LIKE_FORMULA

EXCEL_ROWS = 1_048_575
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")


def write_table(table: pd.DataFrame, path: Path) -> None:
    """Write a table atomically, in the format that the extension names. A named index is written too."""
    writer = _writer(path)
    with atomic_write(path) as file:
        writer(_flat(table), file)


def check_table_path(path: Path, inputs: Iterable[object] = ()) -> None:
    """Refuse, before the work, a path that `write_table` could not write or that is one of the inputs."""
    check_writable(path, inputs=inputs)
    _writer(path)


def format_table(table: pd.DataFrame) -> str:
    """A table for reading: text to the left, and each column of numbers rounded and aligned."""
    columns = []
    for cells, numeric in format_cells(table):
        width = max(map(len, cells))
        columns.append([cell.rjust(width) if numeric else cell.ljust(width) for cell in cells])
    return "\n".join("  ".join(row).rstrip() for row in zip(*columns, strict=True))


def format_cells(table: pd.DataFrame) -> list[tuple[list[str], bool]]:
    """Each column's name and cells as text, and whether it holds numbers."""
    columns = []
    for name, values in _flat(table).items():
        if values.dtype.kind == "f":
            cells = _rounded(values.to_numpy(dtype=float, na_value=np.nan))
        else:
            cells = ["NA" if pd.isna(value) else printable(str(value)) for value in values]
        columns.append(([printable(str(name)), *cells], values.dtype.kind in "iuf"))
    return columns


def printable(text: str) -> str:
    """Text with its control characters spelled out, so that they cannot act on a terminal or break a picture."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff\ufffe\uffff]", lambda found: repr(found[0])[1:-1], text)


def _rounded(values: np.ndarray) -> list[str]:
    """Four significant digits for a typical value and at least two for small ones, in shared decimals."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    decimals = 0
    if sizes.size and (sizes % 1).any():
        typical, smallest = (math.floor(math.log10(size)) for size in (np.median(sizes), sizes.min()))
        decimals = min(max(3 - typical, 1 - smallest, 0), 6)

    def text(value: float) -> str:
        if math.isnan(value):
            return "NA"
        fits = value == 0 or 10.0**-decimals <= abs(value) < 1e15
        return f"{value:.{decimals}f}" if fits else f"{value:.3e}"

    return [text(value) for value in values]


def _flat(table: pd.DataFrame) -> pd.DataFrame:
    named = [name for name in table.index.names if name is not None and name not in table.columns]
    return (table.reset_index(named) if named else table).reset_index(drop=True).rename(columns=str)


def _writer(path: Path) -> Callable[[pd.DataFrame, BinaryIO], None]:
    writers: dict[str, Callable[[pd.DataFrame, BinaryIO], None]] = {
        ".csv": _write_delimited,
        ".tsv": lambda table, file: _write_delimited(table, file, "\t"),
        ".xlsx": _write_excel,
        ".parquet": _write_parquet,
        ".dta": _write_stata,
        ".json": _write_json,
    }
    extension = os.path.splitext(path)[1].lower() or ".csv"
    if extension not in writers:
        raise SurveyError(f"Cannot write a table as {quoted(path)}. End the name with {listing(writers)}.")
    if library := {".xlsx": "openpyxl", ".parquet": "pyarrow"}.get(extension):
        optional_module(library, f"Writing {quoted(path)}")
    return writers[extension]


def _write_delimited(table: pd.DataFrame, file: BinaryIO, delimiter: str = ",") -> None:
    def guard(value: Any) -> Any:
        return f"'{value}" if isinstance(value, str) and LIKE_FORMULA.match(value) else value

    table = table.copy()
    for name in table.columns:
        if table[name].dtype.kind not in "iufbmM":
            table[name] = pd.Series([guard(value) for value in table[name]], dtype=object)
    # Both characters of this line end make a field quoted, so a label cannot start a row of its own.
    end = "\r\n" if any("\r" in str(value) for value in _texts(table)) else "\n"
    file.write(table.rename(columns=guard).to_csv(sep=delimiter, index=False, lineterminator=end).encode())


def _texts(table: pd.DataFrame) -> Iterable[Any]:
    for name, values in table.items():
        yield name
        if values.dtype == object:
            yield from values


def _plain(value: Any) -> str | int | float | None:
    """A cell as one of the types that JSON and Excel hold."""
    if pd.isna(value):
        return None
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if isinstance(value, float) and math.isinf(value):
        return "Infinity" if value > 0 else "-Infinity"
    return value if isinstance(value, str | int | float) else str(value)


def _write_json(table: pd.DataFrame, file: BinaryIO) -> None:
    records = (
        json.dumps(dict(zip(table.columns, map(_plain, row), strict=True)), ensure_ascii=False)
        for row in table.itertuples(index=False, name=None)
    )
    file.write(("[\n" + ",\n".join(records) + "\n]\n").encode())


def _write_parquet(table: pd.DataFrame, file: BinaryIO) -> None:
    table = table.copy()
    table.attrs = {}
    for name in table.columns:
        if table[name].dtype.kind == "O":
            kind = pd.api.types.infer_dtype(table[name].astype(object), skipna=True)
            if kind.startswith("mixed"):
                table[name] = table[name].astype(object).map(str, na_action="ignore")
    file.write(table.to_parquet(index=False))


def _write_stata(table: pd.DataFrame, file: BinaryIO) -> None:
    """Stata 14's format. A name that it forbids is changed, and kept as the label. Infinity becomes missing."""
    columns, labels = {}, dict[Any, str]()
    for given, values in table.items():
        name = re.sub(r"\W", "_", str(given))
        while name in labels:
            name += "_"
        labels[name] = str(given)[:80]
        if values.dtype.kind in "iufb" and not (values.dtype.kind in "iu" and (values.abs() > 2**53).any()):
            numbers = pd.Series(values.to_numpy(dtype=float, na_value=np.nan))
            columns[name] = numbers.where(np.isfinite(numbers))
        elif isinstance(values.dtype, np.dtype) and values.dtype.kind == "M":
            columns[name] = values
        else:
            columns[name] = pd.Series(["" if pd.isna(each) else str(each) for each in values], dtype=object)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.InvalidColumnName)
        pd.DataFrame(columns).to_stata(file, write_index=False, version=118, variable_labels=labels)


def _write_excel(table: pd.DataFrame, file: BinaryIO) -> None:
    from openpyxl import Workbook
    from openpyxl.utils import get_column_letter

    if len(table) > EXCEL_ROWS:
        raise SurveyError(f"An Excel sheet cannot hold {len(table):,} rows. Write .csv or .parquet instead.")
    book = Workbook()
    sheet = book.active
    sheet.title, sheet.freeze_panes = "results", "A2"
    for column, (name, values) in enumerate(table.items(), 1):
        sheet.column_dimensions[get_column_letter(column)].width = 14 if values.dtype.kind in "iuf" else 22
        for row, value in enumerate([name, *values], 1):
            fill_cell(sheet.cell(row, column), value)
    save_book(book, file)


def save_book(book: Any, file: BinaryIO) -> None:
    """If a disk fills, openpyxl leaves its archive and sheets open, and each would fail again when collected."""
    packed = io.BytesIO()
    try:
        book.save(packed)
    except Exception as error:
        report, sys.unraisablehook = sys.unraisablehook, lambda _: None
        try:
            traceback.clear_frames(error.__traceback__)
            gc.collect()
        finally:
            sys.unraisablehook = report
        if str(error).startswith("IO_E"):  # openpyxl writes through lxml if it can, whose errors read so.
            raise OSError(getattr(errno, str(error)[3:], errno.EIO), str(error)) from error
        raise
    file.write(packed.getvalue())


def fill_cell(cell: Any, content: Any) -> Any:
    """Give an Excel cell a number with every digit, or text that is never a formula; and return the cell."""
    value = _plain(content)
    if isinstance(value, float):
        # openpyxl would round a float to 16 digits, and a double needs 17.
        cell.value = repr(value)
        cell.data_type = "n"
    elif isinstance(value, str) or (value is not None and abs(value) >= 10**15):
        cell.value = _CONTROL.sub(lambda found: f"_x{ord(found[0]):04X}_", str(value))
        cell.data_type = "s"
        cell.number_format = "@"
    else:
        cell.value = value
    return cell
