"""Chooses a file's reader, and reads the formats that store their columns' types."""

import codecs
import contextlib
import csv
import os
import warnings
from typing import Any

import pandas as pd

from pysurvdp.errors import SurveyError
from pysurvdp.files.delimited import read_delimited, read_rows
from pysurvdp.files.excel import read_excel
from pysurvdp.files.file import File, optional_module, quoted, reading
from pysurvdp.files.frames import Stored, arrow_frame, tidy_frame, widened, without_margins
from pysurvdp.files.headers import Wanted
from pysurvdp.files.metadata import describe_columns, label_values
from pysurvdp.files.rds import read_rds
from pysurvdp.files.text_cells import row_index
from pysurvdp.limits import check_rows

_SIGNATURES = {
    b"PK\x03\x04": "xlsx",
    b"\xd0\xcf\x11\xe0": "xlsx",
    b"PAR1\x15": "parquet",
    b"$FL2": "sav",
    b"$FL3": "sav",
    b"<stata_dta>": "dta",
    b"HEADER RECORD*******LIB": "xport",
    bytes(12) + b"\xc2\xea\x81\x60": "sas7bdat",
}
_SYNONYMS = {"xlsm": "xlsx", "pq": "parquet", "zsav": "sav", "xpt": "xport"}
_NAMES = {
    "xlsx": "an Excel",
    "parquet": "a Parquet",
    "rds": "an RDS",
    "dta": "a Stata",
    "sav": "an SPSS",
    "por": "an SPSS",
    "sas7bdat": "a SAS",
    "xport": "a SAS",
}
_UNREAD = frozenset(
    ["json", "jsonl", "ods", "xlsb", "zip", "bz2", "xz", "7z", "rda", "rdata", "feather", "pkl"]
)
_ICONV_NAMES = {"utf-8-sig": "UTF-8", "mac-roman": "MACINTOSH", "shift_jis": "SHIFT_JIS", "ascii": "US-ASCII"}


def read_file(file: File, wanted: Wanted) -> pd.DataFrame:
    """A file's table. Its first bytes decide the format, or else its extension; anything else is text."""
    with reading(file, "a text file"):
        kind = _kind(file)
        if kind == "text":
            return read_delimited(file, wanted)
    with reading(file, f"{_NAMES[kind]} file"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl|rdata")
        if kind == "xlsx":
            return read_excel(file, wanted)
        readers = {"parquet": _read_parquet, "rds": read_rds}
        stored = readers[kind](file) if kind in readers else _read_package(file, kind)
    check_rows(len(stored.table), len(stored.table.columns), quoted(file))
    table = tidy_frame(stored.table, wanted, quoted(file))
    table.index = row_index(range(1, len(table) + 1), "row", quoted(file))
    label_values(table, stored.value_labels, wanted, show=True)
    describe_columns(table, stored.descriptions, wanted)
    return without_margins(table, wanted, quoted(file))


def read_text_rows(file: File) -> list[list[str]]:
    """A text file's rows as they stand. Other files give none, as do those that `read_file` will refuse."""
    with contextlib.suppress(OSError, csv.Error):
        return read_rows(file) if _kind(file) == "text" else []
    return []


def _kind(file: File) -> str:
    extension = os.path.splitext(file)[1][1:].lower()
    if extension in _UNREAD:
        raise SurveyError(
            f"Cannot read {quoted(file)}: .{extension} files are not supported. Save the table as CSV, TSV, "
            "Excel (.xlsx), SPSS, Stata, SAS, Parquet or RDS."
        )
    if os.path.isfile(file):
        with open(file, "rb") as stream:
            start = stream.read(32)
        for signature, kind in _SIGNATURES.items():
            if start.startswith(signature):
                return kind
    return extension if extension in _NAMES else _SYNONYMS.get(extension, "text")


def _read_parquet(file: File) -> Stored:
    parquet = optional_module("pyarrow.parquet", f"Reading {quoted(file)}")
    with open(file, "rb") as stream:
        source = parquet.ParquetFile(stream)
        check_rows(source.metadata.num_rows, source.metadata.num_columns, quoted(file))
        return Stored(arrow_frame(source.read()))


def _read_package(file: File, kind: str) -> Stored:
    """An SPSS, Stata or SAS file, with its declared missing values as NaN, and its labels."""
    pyreadstat = optional_module("pyreadstat", f"Reading {quoted(file)}")
    read, path = getattr(pyreadstat, f"read_{kind}"), os.path.abspath(file)
    options = {} if file.encoding is None or kind == "por" else {"encoding": _iconv_name(file.encoding)}
    table = None
    if not options and kind != "por":
        # Old formats name no encoding or a wrong one, and text in a code page is all but never valid UTF-8.
        with contextlib.suppress(UnicodeError, pyreadstat.ReadstatError):
            table, meta = _read_whole(read, file, {"encoding": "UTF-8"})
    if table is None:
        table, meta = _read_whole(read, file, options)
    if kind == "xport" and os.path.getsize(path) % 80:
        raise EOFError("it ends too early")
    for name, stored in meta.readstat_variable_types.items():
        if stored == "float" and table[name].dtype.kind == "f":
            table[name] = widened(table[name])
    labels = dict(meta.variable_value_labels)
    catalogues = [os.path.splitext(path)[0], os.path.join(os.path.dirname(path), "formats")]
    for catalogue in (f"{stem}.sas7bcat" for stem in catalogues if kind in ("sas7bdat", "xport")):
        if os.path.isfile(catalogue):
            formats = pyreadstat.read_sas7bcat(catalogue, **options)[1].value_labels
            labels = {name: formats.get(style) for name, style in meta.variable_to_label.items()}
            break
    return Stored(table, meta.column_labels, [labels.get(name) for name in table.columns])


def _read_whole(read: Any, file: File, options: dict[str, str]) -> tuple[pd.DataFrame, Any]:
    path = os.path.abspath(file)
    _, meta = read(path, metadataonly=True, **options)
    promised = meta.number_rows or 0
    check_rows(promised, meta.number_columns, quoted(file))
    table, meta = read(path, **options)
    if len(table) < promised:
        raise EOFError("it ends too early")
    return table, meta


def _iconv_name(encoding: str) -> str:
    """A Python codec's name as the C library spells it."""
    name = codecs.lookup(encoding).name
    return _ICONV_NAMES.get(name, name.upper().replace("_", "-").replace("ISO8859", "ISO-8859"))
