"""Chooses a file's reader, and reads the formats that store their columns' types."""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.delimited import read_delimited
from pysurvdp.files.excel import read_excel
from pysurvdp.files.file import File, optional_module, quoted, setting
from pysurvdp.files.frames import VALUE_CODES, tidy_frame, widened
from pysurvdp.files.headers import Wanted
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
    "text": "a text",
}
_UNREAD = frozenset(
    ["json", "jsonl", "ods", "xlsb", "zip", "bz2", "xz", "7z", "rda", "rdata", "feather", "pkl"]
)


def read_file(file: File, wanted: Wanted) -> pd.DataFrame:
    """A file's table. Its first bytes decide the format, or else its extension; anything else is text."""
    kind = "text"
    try:
        kind = _kind(file)
        if kind == "text":
            return read_delimited(file, wanted)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl|rdata")
            if kind == "xlsx":
                return read_excel(file, wanted)
            readers: dict[str, Callable[[File], Any]] = {"parquet": _read_parquet, "rds": _read_rds}
            table, value_labels = readers[kind](file) if kind in readers else _read_package(file, kind)
    except (SurveyError, MemoryError, Warning):
        raise
    except PermissionError as error:
        raise SurveyError(f"Cannot read {quoted(file)}: permission is denied, or it is in use.") from error
    except Exception as error:  # Each library has its own errors for a damaged file.
        remedy = "It may be damaged, cut short or locked by a password. Save it again."
        if isinstance(error, UnicodeError) or "encoding" in str(error):
            remedy = f"Give its encoding, as in {setting('encoding', 'cp1252')}."
        cause = str(error).strip().rstrip(".")[:200] or type(error).__name__
        raise SurveyError(f"Cannot read {quoted(file)} as {_NAMES[kind]} file ({cause}). {remedy}") from error
    check_rows(len(table), len(table.columns), quoted(file))
    declared = [value_labels.get(name) for name in table.columns]
    tidy = tidy_frame(table, wanted, quoted(file))
    tidy.index = row_index(range(1, len(tidy) + 1), "row", quoted(file))
    for name, labels in zip(tidy.columns, declared, strict=False):
        if labels:
            _apply_labels(tidy, name, labels, wanted)
    return tidy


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


def _read_parquet(file: File) -> tuple[pd.DataFrame, dict[str, Any]]:
    parquet = optional_module("pyarrow.parquet", f"Reading {quoted(file)}")
    with open(file, "rb") as stream:
        source = parquet.ParquetFile(stream)
        check_rows(source.metadata.num_rows, source.metadata.num_columns, quoted(file))
        return source.read().to_pandas(), {}


def _read_package(file: File, kind: str) -> tuple[pd.DataFrame, dict[str, Any]]:
    """An SPSS, Stata or SAS file, with its declared missing values as NaN, and its value labels."""
    pyreadstat = optional_module("pyreadstat", f"Reading {quoted(file)}")
    read, path = getattr(pyreadstat, f"read_{kind}"), os.path.abspath(file)
    options = {} if file.encoding is None or kind == "por" else {"encoding": file.encoding}
    _, meta = read(path, metadataonly=True, **options)
    promised = meta.number_rows or 0
    check_rows(promised, meta.number_columns, quoted(file))
    table, meta = read(path, **options)
    if len(table) < promised or (kind == "xport" and os.path.getsize(path) % 80):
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
    return table, labels


def _read_rds(file: File) -> tuple[pd.DataFrame, dict[str, Any]]:
    rdata = optional_module("rdata", f"Reading {quoted(file)}")
    declared: dict[int, dict[Any, str]] = {}
    labels: dict[str, Any] = {}

    def labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
        """A column of R's haven package, which carries SPSS's and Stata's declarations."""
        column = _r_series(values)
        missing = column.isin(np.asarray(attributes.get("na_values", [])).tolist())
        if "na_range" in attributes:
            missing |= column.between(*np.asarray(attributes["na_range"]))
        column = column.mask(missing)
        codes: Any = attributes.get("labels")
        if hasattr(codes, "coords"):
            names = codes.coords[codes.dims[0]].values.tolist()
            declared[id(column)] = dict(zip(codes.values.tolist(), names, strict=True))
        return column

    def moments(unit: str) -> Callable[..., Any]:
        return lambda values, _: pd.to_datetime(_r_series(values), unit=unit)

    def frame(columns: Mapping[str, Any], _: Any) -> pd.DataFrame:
        labels.update({str(name): declared.get(id(values)) for name, values in columns.items()})
        return pd.DataFrame({str(name): _r_series(values) for name, values in columns.items()})

    constructors = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "data.frame": frame,
        "haven_labelled": labelled,
        "Date": moments("D"),
        "POSIXct": moments("s"),
    }
    with open(file, "rb") as stream:
        parsed = rdata.parser.parse_data(stream.read(), extension=".rds")
    _check_r_names(parsed.object)
    table = rdata.conversion.convert(parsed, constructor_dict=constructors, default_encoding=file.encoding)
    if not isinstance(table, pd.DataFrame):
        raise SurveyError(f"{quoted(file)} does not hold a data frame. Save one with saveRDS().")
    return table, labels


def _check_r_names(frame: Any) -> None:
    """Refuse repeated column names, of which the reader would silently keep the last."""
    attribute = frame.attributes
    while attribute is not None and attribute.tag is not None:
        tag = attribute.tag.referenced_object or attribute.tag
        if tag.value.value == b"names":
            names = Counter(name.value for name in attribute.value[0].value)
            if repeated := [name.decode(errors="replace") for name, count in names.items() if count > 1]:
                raise SurveyError(f"The RDS file repeats the column name {listing(repeated)}. Rename one.")
        attribute = attribute.value[1]


def _r_series(values: Any) -> pd.Series:
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "ib":
        return pd.Series(values.data.astype(float if values.dtype.kind == "i" else object)).mask(
            np.ma.getmaskarray(values)
        )
    if isinstance(values, np.ndarray) and values.ndim > 1:
        return pd.Series(values[:, 0] if values.shape[1:] == (1,) else list(values))
    return pd.Series(values)


def _apply_labels(table: pd.DataFrame, name: str, labels: Mapping[Any, str], wanted: Wanted) -> None:
    """Show a column's codes as their labels, unless it is a quantity with labels on a few values."""
    codes, present = pd.factorize(table[name], sort=True)
    named = [code for code in present.tolist() if code in labels]
    if not named:
        return
    if len(named) < len(present) and name not in wanted.labels and present.dtype.kind in "iuf":
        if name in wanted.used:
            warn(
                f"Column {name!r} is used as numbers, including the labelled codes "
                f"{listing(f'{code:g} = {labels[code]}' for code in named)}. Declare as missing any that "
                "are not amounts."
            )
        return
    values = [
        int(code) if isinstance(code, float) and code.is_integer() else code for code in present.tolist()
    ]
    texts = [str(labels.get(code, "")).strip() or str(code) for code in values]
    counts = Counter(texts)
    texts = [
        f"{text} ({code})" if counts[text] > 1 else text for text, code in zip(texts, values, strict=True)
    ]
    table[name] = pd.Categorical.from_codes(codes, texts)
    table.attrs.setdefault(VALUE_CODES, {})[name] = dict(zip(texts, values, strict=True))
