"""Reads CSV and TSV files. pandas parses the fields, once every row is known to be as wide as the header."""

import array
import csv
import io
import itertools
import re
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.decoding import UNREADABLE, encoding_remedy, read_text
from pysurvdp.files.file import File, quoted, setting
from pysurvdp.files.headers import HEAD_ROWS, Wanted, column_names, extent, find_header, renamings
from pysurvdp.files.margins import TAIL_ROWS, Heading, first_note, read_heading, warn_of_note
from pysurvdp.files.marks import without_guard
from pysurvdp.files.metadata import describe_columns
from pysurvdp.files.text_cells import (
    CODE,
    MISSING_NUMBER,
    decimal_marks,
    number_pattern,
    points_may_group,
    row_index,
    rows,
    type_cells,
)
from pysurvdp.limits import check_rows

_DELIMITERS = ",;\t|"
_NO_DELIMITER = "\x1f"
_TAIL_BYTES = 1 << 17
_PLAIN_NUMBER = re.compile(r"[-+]?[0-9]*[.,]?[0-9]+([eE][-+]?[0-9]+)?")
# Before 3.1, pandas may misread a float's last digit unless it is told not to.
_EXACT = {"float_precision": "round_trip"} if re.match(r"2\.|3\.0\.", pd.__version__) else {}

Record = tuple[int, int, list[str]]
"""A row's first line, its last line and its fields."""


def read_delimited(file: File, wanted: Wanted) -> pd.DataFrame:
    """A text file's table, indexed by line number."""
    data, unreadable = read_text(file)
    data = _split_dimensions(data)
    delimiter, heading, header_end, first_rows = _layout(data, file, wanted)
    header = list(map(without_guard, heading.names))
    data = data[_line_start(data, 0, header_end) :]
    data, notes = _without_notes(data, delimiter, extent(header), header_end, file)
    first_rows = first_rows[: data.count(b"\n")] if notes else first_rows
    count = data.count(b"\n")
    check_rows(count, extent(header), quoted(file))
    lines: Any = range(header_end + 1, header_end + 1 + count)
    if not _is_regular(data, delimiter, len(header)):
        data, lines = _regularise(data, delimiter, header, header_end, file)
    names = column_names(header, wanted, quoted(file))
    if unreadable and any(UNREADABLE in name for name in names) and not set(wanted.labels) <= set(names):
        raise SurveyError(f"The header of {quoted(file)} is not UTF-8 text. {encoding_remedy()}")
    index = row_index(lines, "line", quoted(file))
    plan = _plan(first_rows, names, wanted, file, delimiter)
    table = type_cells(_parse(data, delimiter, names, plan, index), wanted, file, delimiter, plan.certain)
    if table is None:
        table = type_cells(_parse(data, delimiter, names, _ParsingPlan({}), index), wanted, file, delimiter)
    assert table is not None
    for name in table.columns if re.search(rb"' *[=+\-@]", data) else ():
        if table[name].dtype.kind == "O":
            table[name] = table[name].map(without_guard)
    table.attrs = renamings(header, names)
    describe_columns(table, heading.descriptions, wanted)
    unnamed = [name for name, given in zip(names, header, strict=True) if not given.strip()]
    table = table.drop(columns=[name for name in unnamed if table[name].isna().all()])
    return _without_unreadable(table, wanted, file) if unreadable else table


def read_rows(file: File) -> list[list[str]]:
    """The fields of each line that is not blank, for a file that may have no header, and rows of any length."""
    data, _ = read_text(file)
    start = data[:_TAIL_BYTES]

    def lines_split(delimiter: str) -> int:
        return sum(len(fields) > 1 for _, _, fields in _head(start, delimiter))

    delimiter = file.delimiter or max(reversed(_DELIMITERS), key=lines_split)
    delimiter = delimiter if file.delimiter or lines_split(delimiter) else " "
    lines = ([field.strip() for field in fields] for fields in _records(data, delimiter, strict=False))
    return [fields for fields in lines if any(fields)]


def _split_dimensions(data: bytes) -> bytes:
    """Eurostat's TSV files join their first columns with commas, under a name such as sex,geo\\TIME_PERIOD."""
    found = re.match(rb"(\w+(?:,\w+)*)\\\w+(?=\t)", data)
    return (found[1] + data[found.end() :]).replace(b",", b"\t") if found else data


def _line_start(data: bytes, start: int, lines: int) -> int:
    for _ in range(lines):
        start = data.index(b"\n", start) + 1
    return start


def _without_notes(data: bytes, delimiter: str, width: int, offset: int, file: File) -> tuple[bytes, bool]:
    """The lines above the notes, and whether there were any."""
    start = data.find(b"\n", len(data) - _TAIL_BYTES) + 1 if len(data) > _TAIL_BYTES else 0
    tail = list(_head(data[start:], delimiter))[-TAIL_ROWS:]
    note = first_note([fields for _, _, fields in tail], width)
    if note == len(tail):
        return data, False
    end = _line_start(data, start, tail[note][0] - 1)
    line = offset + data.count(b"\n", 0, end) + 1
    warn_of_note(tail[note][2], f"line {line:,} of {quoted(file)}")
    return data[:end], True


def _records(data: bytes, delimiter: str, *, strict: bool) -> Any:
    text = io.TextIOWrapper(io.BytesIO(data), encoding="utf-8", errors="replace", newline="\n")
    return csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _head(data: bytes, delimiter: str) -> Iterator[Record]:
    reader, last = _records(data, delimiter, strict=False), 0
    try:
        for fields in reader:
            yield last + 1, reader.line_num, fields
            last = reader.line_num
    except csv.Error:
        return


def _layout(data: bytes, file: File, wanted: Wanted) -> tuple[str, Heading, int, list[list[str]]]:
    """The delimiter, the heading, its last line, and the first rows below it."""
    declared = re.match(rb'"?sep=([ -~\t])"?[,;\t]*\n', data, re.IGNORECASE)
    delimiters = file.delimiter or (declared[1].decode() if declared else _DELIMITERS)
    guesses = []
    for delimiter in delimiters:
        head = list(itertools.islice(_head(data, delimiter), bool(declared), HEAD_ROWS))
        if header := find_header([fields for _, _, fields in head], wanted):
            guesses.append((header, delimiter, head))
    if not guesses:
        raise SurveyError(f"{quoted(file)} is empty. It needs a header and rows of data.")
    header, delimiter, head = max(guesses, key=lambda guess: guess[0])
    if len(head[header.row][2]) == 1 and len(delimiters) > 1:
        delimiter = _NO_DELIMITER
    records = list(itertools.islice(_head(data, delimiter), bool(declared), 5 * HEAD_ROWS))
    cells = [fields for _, _, fields in records]
    heading = read_heading(cells[: header.row + HEAD_ROWS], header.row, wanted, quoted(file))
    return delimiter, heading, records[heading.end - 1][1], cells[heading.end :]


class _ParsingPlan(NamedTuple):
    """The columns that pandas may parse, which is much faster than treating their cells as text."""

    kinds: dict[str, str]
    """For each column, the kinds of dtype to accept. It is read again as text if it gets another."""
    decimal: str = "."
    certain: str = ""
    """The decimal mark, if the first rows prove it."""


def _plan(
    first_rows: list[list[str]], names: list[str], wanted: Wanted, file: File, delimiter: str
) -> _ParsingPlan:
    columns = {}
    for position, name in enumerate(names):
        cells = {fields[position].strip() for fields in first_rows if position < len(fields)} - MISSING_NUMBER
        if name not in wanted.labels and not any(map(CODE.fullmatch, cells)):
            columns[name] = list(cells)
    plain = {
        name: cells
        for name, cells in columns.items()
        if all(_PLAIN_NUMBER.fullmatch(cell) for cell in cells) and not points_may_group(cells)
    }
    # Whether the point of a count such as 1.300 is decimal depends on all of them.
    whole = {name for name in wanted.counts if all(map(number_pattern(",").fullmatch, plain.get(name, ())))}
    marks = {name: decimal_marks(cells, file) for name, cells in plain.items()}
    if delimiter != ";" and not file.decimal and not file.thousands:
        names = [name for name, cells in plain.items() if "," not in "".join(cells)]
        return _ParsingPlan({name: "i" if name in whole else "if" for name in names})
    decimal = "," if "," in marks.values() else "."
    other = ".,".replace(decimal, "")
    kinds = {
        name: "if" if marks[name] == decimal != delimiter else "i"
        for name, cells in plain.items()
        if other not in "".join(cells)
    }
    return _ParsingPlan(kinds, decimal, decimal) if "if" in kinds.values() else _ParsingPlan(kinds)


def _is_regular(data: bytes, delimiter: str, width: int) -> bool:
    """Whether each line is one row of `width` fields, not all blank. A quick test, which may err to no."""
    if delimiter == " " or not data:
        return not data
    mark = re.escape(delimiter).encode()
    blank = re.compile(b'\n[ \t"' + mark + b"]*\n")
    # A quoted field: it starts after a delimiter, ends before one, and stays on its line.
    field = re.compile(b'"(?<![^\n' + mark + b']")[^"\n]*(?:""[^"\n]*)*"(?=[\n' + mark + b"])")
    others = bytes(set(range(256)) - set(b'\n"' + delimiter.encode()))
    row = delimiter.encode() * (width - 1) + b"\n"
    start = 0
    while start < len(data):
        end = data.find(b"\n", start + (1 << 20)) + 1 or len(data)
        block, start = data[start:end], end
        if blank.search(b"\n" + block):
            return False
        expected = row * block.count(b"\n")
        if (
            block.translate(None, others).replace(b'""', b"") != expected
            and field.sub(b"", block).translate(None, others) != expected
        ):
            return False
    return True


def _regularise(
    data: bytes, delimiter: str, header: list[str], offset: int, file: File
) -> tuple[bytes, np.ndarray]:
    """The rows written again, without blank ones and each as wide as the header, and their line numbers."""
    mark = re.escape(delimiter).encode()
    if delimiter == " ":
        data = re.sub(b" +\n", b"\n", data)
    else:
        data = re.sub(b"(?<![\n " + mark + b'])" +(?=[\n' + mark + b"])", b'"', data)
    reader, out = _records(data, delimiter, strict=True), io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, lineterminator="\n")
    width, named = len(header), extent(header)
    lines, last, usual = array.array("q"), 0, 0
    try:
        for fields in reader:
            line, last = offset + last + 1, reader.line_num
            if not "".join(fields).strip():
                continue
            usual = usual or len(fields)
            # Empty fields beyond the header are harmless only if all rows have them.
            fits = named <= len(fields) <= width if usual <= width else len(fields) == usual
            if not fits or (usual > width and extent(fields) > width):
                raise _ragged(line, fields, width, delimiter, file)
            writer.writerow(fields if len(fields) == width else (fields + [""] * width)[:width])
            lines.append(line)
    except csv.Error as error:
        raise SurveyError(
            f"Line {offset + last + 1:,} of {quoted(file)} has a quotation mark that is not closed at the "
            "end of its field, or a field of enormous length. The file may be cut short. Correct the line."
        ) from error
    return out.getvalue().encode(), np.array(lines, dtype=np.int64)


def _ragged(line: int, fields: list[str], width: int, delimiter: str, file: File) -> SurveyError:
    cause = (
        f"Put quotes around values that contain {delimiter!r}, and give every column a name"
        if len(fields) > width
        else "The file may be cut short, or the line may be a note. Complete or remove it"
    )
    return SurveyError(
        f"Line {line:,} of {quoted(file)} has {len(fields):,} field(s) where the header has {width:,}: "
        f"{listing((field[:40] for field in fields), 6)}. {cause}. If the delimiter is another, give it, "
        f"as in {setting('delimiter', ';')}."
    )


def _parse(
    data: bytes, delimiter: str, names: list[str], plan: _ParsingPlan, index: pd.Index
) -> pd.DataFrame:
    """The planned columns as numbers where they prove to be so, and all others as text."""
    if not data:
        return pd.DataFrame(columns=names, index=index, dtype=object)

    def read(numbers: list[str], **options: Any) -> pd.DataFrame:
        return pd.read_csv(
            io.BytesIO(data),
            sep=delimiter,
            header=None,
            names=names,
            dtype={name: object for name in names if name not in numbers},
            keep_default_na=False,
            na_values={name: list(MISSING_NUMBER) for name in numbers},
            skipinitialspace=delimiter != " ",
            skip_blank_lines=False,
            engine="c",
            **_EXACT,
            **options,
        ).set_axis(index)

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        table = read(list(plan.kinds), decimal=plan.decimal)
    if spoilt := [name for name, kinds in plan.kinds.items() if table[name].dtype.kind not in kinds]:
        for name, values in read([], usecols=spoilt).items():
            table[name] = values
    return table


def _without_unreadable(table: pd.DataFrame, wanted: Wanted, file: File) -> pd.DataFrame:
    """Refuse used columns in an unknown encoding, and leave out the others."""
    broken = []
    for name, values in table.items():
        bad = values.astype(str).str.contains(UNREADABLE, regex=False) if values.dtype.kind == "O" else None
        if bad is not None and bad.any() and name in wanted.used:
            raise SurveyError(f"Column {name!r} is not UTF-8 text in {rows(table, bad)}. {encoding_remedy()}")
        if UNREADABLE in name or (bad is not None and bad.any()):
            broken.append(name)
    if broken:
        warn(f"Left out column {listing(broken)} of {quoted(file)}, which is not UTF-8. {encoding_remedy()}")
    return table.drop(columns=broken)
