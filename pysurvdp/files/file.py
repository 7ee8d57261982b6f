"""A local file of data, with the settings that the file itself may leave open."""

import codecs
import contextlib
import numbers
import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import KW_ONLY, dataclass
from importlib import import_module
from types import ModuleType

from pysurvdp.errors import SurveyError, listing

_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}

_SAVE_AGAIN = "It may be damaged, cut short or locked by a password. Save it again."

Code = str | float
Codes = Code | Iterable[Code] | None


def check_codes(codes: object) -> tuple[Code, ...] | None:
    """The argument `missing`, which is None, one code or several, as None or a tuple."""
    if codes is None:
        return None
    several = isinstance(codes, Iterable) and not isinstance(codes, str | bytes | Mapping)
    found: list[Code] = []
    for code in codes if several else [codes]:  # type: ignore[attr-defined]
        if isinstance(code, str):
            found.append(code.strip())
        elif isinstance(code, numbers.Real) and not isinstance(code, bool):
            found.append(float(code))
        elif code is not None:
            raise SurveyError(
                f"missing (--missing) takes numbers or texts, such as [-9, 'Refused'], not {code!r}."
            )
    return tuple(code for code in found if code == code and code != "")


@dataclass(frozen=True)
class File:
    """A path with settings for reading it, accepted wherever a path is. What is not set is detected.

    Parameters
    ----------
    path
        A local CSV, TSV, Excel, SPSS, Stata, SAS, Parquet or RDS file.
    encoding
        The text's encoding, such as "cp1251". A byte-order mark overrides it.
    delimiter
        The character between fields, or "tab".
    decimal
        The decimal mark: "." or ",".
    thousands
        The mark between groups of digits: ",", ".", " " or "'".
    sheet
        An Excel sheet's name, or its position counted from 1.
    missing
        The numbers or texts that stand for a missing value, such as [-9, "Refused"], in the columns whose
        values the job analyses.
    """

    path: str | os.PathLike[str]
    _: KW_ONLY
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    sheet: str | int | None = None
    missing: Codes = None

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise SurveyError(f"File needs a path, not {type(self.path).__name__}.")
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError, ValueError):
                raise SurveyError(
                    f"Unknown encoding {self.encoding!r}. Give one such as {setting('encoding', 'cp1252')}."
                ) from None
        if self.delimiter is not None:
            delimiter = _DELIMITER_NAMES.get(str(self.delimiter).lower(), str(self.delimiter))
            mark = len(delimiter) == 1 and delimiter.isascii() and not delimiter.isalnum()
            if not mark or delimiter in '"\r\n\0':
                raise SurveyError(
                    f"delimiter (--delimiter) must be one punctuation mark or 'tab', not {self.delimiter!r}."
                )
            object.__setattr__(self, "delimiter", delimiter)
        for name, marks in (("decimal", (".", ",")), ("thousands", (",", ".", " ", "'"))):
            if getattr(self, name) not in (None, *marks):
                raise SurveyError(
                    f"{name} (--{name}) must be one of {listing(marks)}, not {getattr(self, name)!r}."
                )
        if self.decimal is not None and self.decimal == self.thousands:
            raise SurveyError("decimal (--decimal) and thousands (--thousands) must differ.")
        if isinstance(self.sheet, bool) or not isinstance(self.sheet, str | int | None):
            raise SurveyError(f"sheet (--sheet) must be a name or a position from 1, not {self.sheet!r}.")
        object.__setattr__(self, "missing", check_codes(self.missing))

    def __fspath__(self) -> str:
        return os.path.expanduser(os.fsdecode(self.path))

    def __str__(self) -> str:
        return os.fsdecode(self.path)


def local_file(source: str | os.PathLike[str]) -> File:
    """The source as a File that exists on this machine."""
    file = source if isinstance(source, File) else File(source)
    if re.match(r"[A-Za-z][\w+.-]+://", str(file)):
        raise SurveyError(f"{quoted(file)} is a URL. Download the file, and give its local path.")
    if os.path.isdir(file):
        raise SurveyError(f"{quoted(file)} is a folder. Give the path of a file.")
    if not os.path.exists(file):
        raise SurveyError(f"There is no file {quoted(file)}. Check the path.")
    return file


def quoted(path: str | os.PathLike[str]) -> str:
    """A path for a message."""
    return f"'{path if isinstance(path, File) else os.fspath(path)}'"


def setting(name: str, value: str) -> str:
    """A setting as Python and the command line spell it, for a message."""
    return f'File(path, {name}="{value}") or --{name} "{value}"'


@contextlib.contextmanager
def reading(path: str | os.PathLike[str], kind: str, remedy: str = _SAVE_AGAIN) -> Iterator[None]:
    """Gives plain words to each library's own errors for a damaged file. `kind` is such as "a Parquet file"."""
    try:
        yield
    except (SurveyError, MemoryError, Warning):
        raise
    except PermissionError as error:
        raise SurveyError(f"Cannot read {quoted(path)}: permission is denied, or it is in use.") from error
    except Exception as error:
        if isinstance(error, UnicodeError) or "encoding" in str(error):
            remedy = f"Give its encoding, as in {setting('encoding', 'cp1252')}."
        cause = str(error).strip().rstrip(".")[:200] or type(error).__name__
        raise SurveyError(f"Cannot read {quoted(path)} as {kind} ({cause}). {remedy}") from error


def optional_module(name: str, purpose: str, extra: str = "io") -> ModuleType:
    """A library of an extra. `purpose` starts the message if it is not installed."""
    try:
        return import_module(name)
    except ImportError as error:
        raise SurveyError(
            f'{purpose} needs {name.partition(".")[0]}. Install it with: pip install "pysurvdp[{extra}]"'
        ) from error
