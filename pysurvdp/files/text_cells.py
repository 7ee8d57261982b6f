"""Turns the text cells of a CSV file or a spreadsheet into labels, numbers and missing values."""

import functools
import re
import statistics
import unicodedata
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Ints
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.file import File, setting
from pysurvdp.files.headers import Wanted, folded
from pysurvdp.files.marks import CONTROLLED, NIL, SYMBOLS, WITHHELD, without_flag, without_unit

MISSING_TEXT = frozenset(["", "NA", "NaN", "nan", "<NA>", "#N/A"])
MISSING_NUMBER = MISSING_TEXT | {".", "N/A", "n/a", "na", "NAN", "NULL", "null", "#NULL!"}
LEADING_ZERO = re.compile(r"0[0-9]+")
CODE = re.compile(r"0[0-9]+|[0-9]{16,}")
"""Digits that a float would not give back."""

_GROUP_MARKS = " '’\xa0\u202f\u2009"
_TRUTH = {"true": True, "false": False}


def rows(table: pd.DataFrame | pd.Series, chosen: Any) -> str:
    """The rows that a mask picks, for a message."""
    index = table.index[np.asarray(chosen)]
    place = re.fullmatch(r"(line|row|position)( of .*| from 0)", str(index.name), re.DOTALL)
    noun, source = place.groups() if place else ("row", "")
    return f"{noun}{'s' * (len(index) > 1)} {listing(index, 5)}{source}"


def check_values(table: pd.DataFrame, subject: str, faults: Mapping[str, Bools], remedy: str = "") -> None:
    """Refuse the first kind of fault that any row has, as in "The weight 'w' is negative in row 7"."""
    for fault, bad in faults.items():
        if bad.any():
            raise SurveyError(f"{subject} is {fault} in {rows(table, bad)}. {remedy}".rstrip())


def row_index(numbers: Any, noun: str, where: str) -> pd.Index:
    """An index that makes `rows` say, for instance, "line 7 of 'sample.csv'"."""
    return pd.Index(numbers, name=f"{noun} of {where}")


@functools.cache
def number_pattern(decimal: str, thousands: str | None = None) -> re.Pattern[str]:
    """Numbers with this decimal mark, whose digits may be grouped in threes or in the Indian way."""
    marks = re.escape(_GROUP_MARKS + (".," if thousands is None else thousands).replace(decimal, ""))
    point = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}([{marks}])(?:\d{{3}}\1)*\d{{3}}|[1-9]\d?,(?:\d\d,)+\d{{3}}"
    if decimal == ",":
        grouped = grouped.partition("|")[0]
    return re.compile(
        rf"[-+−]?(?:(?:\d+(?:{point}\d*)?|{point}\d+)(?:e[-+]?\d+)?|(?:{grouped})(?:{point}\d*)?|inf|infinity)",
        re.IGNORECASE | re.ASCII,
    )


def decimal_marks(texts: Sequence[str], file: File | None = None) -> str:
    """The decimal marks with which every text is a number: ".", ",", both or none."""
    decimal, thousands = (file.decimal, file.thousands) if file else (None, None)
    allowed = decimal or ".,".replace(thousands or "", "")
    return "".join(mark for mark in allowed if all(map(number_pattern(mark, thousands).fullmatch, texts)))


def points_may_group(texts: Collection[str]) -> bool:
    """Whether numbers are written like 850 and 12.500, which neither fixed nor shortest decimals give."""
    return (
        any(text.isdigit() and text != "0" for text in texts)
        and any("." in text and text.endswith("0") for text in texts)
        and all(map(number_pattern(",").fullmatch, texts))
    )


def are_codes(cells: Collection[Any]) -> bool:
    """Whether every cell is written in digits alone."""
    return all(re.fullmatch("[0-9]+", str(cell)) for cell in cells)


def are_padded_codes(cells: Collection[Any]) -> bool:
    """Whether the cells are written like 01, 02 and 10."""
    return are_codes(cells) and any(LEADING_ZERO.fullmatch(str(cell)) for cell in cells)


def _from_file(table: pd.DataFrame) -> bool:
    return str(table.index.name).startswith(("line of ", "row of "))


def in_role(table: pd.DataFrame, chosen: Any, role: str) -> str:
    """The rows that a mask picks and their table, which a file's name already tells."""
    place = rows(table, chosen)
    return place if _from_file(table) else f"{place} of the {role}"


def na_remark(table: pd.DataFrame) -> str:
    """For a message about missing cells: in a file they may not look empty."""
    return " In a file, NA counts as missing." if _from_file(table) else ""


def number_remedy() -> str:
    return f'Say which mark is decimal: {setting("decimal", ",")}, or the same with ".".'


@dataclass(frozen=True)
class _Column:
    """A column's distinct cells, the last of them empty, and the one that each row has."""

    cells: list[Any]
    codes: Ints

    @classmethod
    def of(cls, values: pd.Series) -> "_Column":
        codes, distinct = pd.factorize(values.to_numpy(dtype=object))
        return cls([_trim(cell) if isinstance(cell, str) else cell for cell in distinct] + [""], codes)

    @functools.cached_property
    def texts(self) -> list[str]:
        """The cells that are neither missing nor already numbers."""
        return [cell for cell in self.cells if isinstance(cell, str) and cell not in MISSING_NUMBER]

    def having(self, cells: Sequence[str]) -> Bools:
        chosen = set(cells)
        return np.array([cell in chosen for cell in self.cells])[self.codes]

    def as_text(self, missing: frozenset[str]) -> Any:
        texts = [np.nan if cell in missing else _text(cell) for cell in self.cells]
        return pd.Series(texts).array.take(self.codes)

    def as_numbers(self, decimal: str) -> np.ndarray:
        plain = str.maketrans({**dict.fromkeys(_GROUP_MARKS + ".,"), decimal: ".", "−": "-"})
        cells = [
            "nan"
            if cell in MISSING_NUMBER
            else cell.translate(plain)
            if isinstance(cell, str)
            else repr(cell)
            for cell in self.cells
        ]
        if self.codes.min(initial=0) >= 0 and all(
            len(cell) < 19 and cell.lstrip("+-").isdigit() for cell in cells[:-1]
        ):
            return np.array([int(cell) for cell in cells[:-1]], dtype=np.int64)[self.codes]
        return np.array([float(cell) for cell in cells])[self.codes]


def _trim(cell: str) -> str:
    return cell.strip() if cell.isascii() else unicodedata.normalize("NFC", cell).strip()


def _text(cell: Any) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def type_cells(
    table: pd.DataFrame, wanted: Wanted, file: File, delimiter: str | None, proven: str = ""
) -> pd.DataFrame | None:
    """The table with a type for each column of objects.

    `proven` is the decimal mark of the columns that come as floats, if it is beyond doubt. If it is not,
    and another column may have a decimal comma, the result is None: all columns must then be seen as text.
    """
    columns = {name: _Column.of(table[name]) for name in table.columns if table[name].dtype == object}
    remarks = []
    for name in wanted.used:
        if name in columns and name not in wanted.labels:
            columns[name], said = _unmarked(table, name, columns[name], wanted)
            remarks += said
    marks = {
        name: decimal_marks(column.texts, file)
        for name, column in columns.items()
        if name not in wanted.labels
    }
    if (
        not proven
        and any(dtype.kind == "f" for dtype in table.dtypes)
        and any("," in marks[name] and any("," in text for text in columns[name].texts) for name in marks)
    ):
        return None
    certain = {mark for mark in marks.values() if len(mark) == 1} | set(proven)
    for remark in remarks:
        warn(remark)
    typed = {}
    for name, column in columns.items():
        if name in wanted.labels:
            # NA may be Namibia, but not among numbers.
            numbered = column.texts and all(text.isdigit() for text in column.texts)
            missing = MISSING_TEXT if name in wanted.categories else frozenset([""])
            typed[name] = column.as_text(MISSING_NUMBER if numbered else missing)
            continue
        used = name in wanted.used
        decimal = _settle(column, marks[name], certain, delimiter)
        if name in wanted.counts and len(marks[name]) == 2:
            decimal = _settle_counts(name, column, certain, delimiter) or decimal
        if name in wanted.codes and are_padded_codes([c for c in column.cells if c not in MISSING_NUMBER]):
            typed[name] = column.as_text(MISSING_NUMBER)
            continue
        if decimal and (used or not any(map(CODE.fullmatch, column.texts))):
            typed[name] = column.as_numbers(decimal)
            continue
        if used:
            _check_text(table, name, column, marks[name], file, name in wanted.counts)
        typed[name] = _as_words(column, used)
    return pd.DataFrame(
        {name: typed.get(name, table[name]) for name in table.columns}, table.index, copy=False
    )


def _unmarked(table: pd.DataFrame, name: str, column: _Column, wanted: Wanted) -> tuple[_Column, list[str]]:
    """A column of numbers without its flags, symbols and missing codes, and what to say of that.

    Any other column stays as it is.
    """
    count, figure, given = name in wanted.counts, name in wanted.figures, column
    if figure:
        column = _Column([without_unit(c) if isinstance(c, str) else c for c in column.cells], column.codes)
    odd = [text for text in column.texts if not number_pattern(".").fullmatch(text)]
    odd = [text for text in odd if not number_pattern(",").fullmatch(text)]
    codes = set(map(folded, wanted.missing.get(name, ())))
    changes = dict.fromkeys((text for text in (column.texts if codes else ()) if folded(text) in codes), "")
    symbols, flagged = [], []
    for text in (text for text in odd if text not in changes):
        if SYMBOLS.fullmatch(text) or (figure and WITHHELD.fullmatch(text)):
            symbols.append(text)
            zero = (count and text in NIL) or (text == CONTROLLED and name in wanted.errors)
            changes[text] = "0" if zero else ""
        elif (bare := without_flag(text, count=count)) != text:
            flagged.append(text)
            changes[text] = bare
        else:
            return given, []
    plain = {str(cell) for cell in column.cells if cell not in MISSING_NUMBER and cell not in changes}
    # Categories too may be written like "2 b" or "x".
    categories = not plain or (name in wanted.codes and len(plain) <= 10)
    if not changes or (categories and not count and name not in wanted.errors):
        return column, []
    remarks = []
    if flagged:
        remarks.append(
            f"Column {name!r} is read without the flags or footnote marks of {listing(flagged, 3)} in "
            f"{rows(table, column.having(flagged))}."
        )
    for value, meaning in (("0", "0"), ("", "missing")):
        if found := [text for text in symbols if changes[text] == value and (value or not count)]:
            place = rows(table, column.having(found))
            remarks.append(f"In column {name!r}, {listing(found, 3)} is read as {meaning}, in {place}.")
    return _Column([changes.get(cell, cell) for cell in column.cells], column.codes), remarks


def _settle_counts(name: str, column: _Column, certain: set[str], delimiter: str | None) -> str:
    """The decimal mark under which counts such as 1,300 or 1.300 are whole, unless the file speaks against it."""
    used = [mark for mark in ".," if any(mark in text for text in column.texts)]
    if len(used) != 1 or used[0] in certain:
        return ""
    mark, decimal = used[0], ".,".replace(used[0], "")
    if certain or mark == ("." if delimiter == ";" else ","):
        return decimal
    # Here the mark is the one that such a file would use for decimals.
    marked = [text for text in column.texts if mark in text]
    small = statistics.median(abs(int(text.partition(mark)[0].replace("−", "-"))) for text in marked) < 20
    all_small = small and len(marked) == len(column.texts)
    if not (all_small or points_may_group([text.replace(",", ".") for text in column.texts])):
        return ""
    warn(
        f"Column {name!r} holds counts, so {marked[0]!r} is read as {marked[0].replace(mark, '')}. If its mark "
        f"is decimal, say so: {setting('decimal', mark)}."
    )
    return decimal


def _settle(column: _Column, marks: str, certain: set[str], delimiter: str | None) -> str:
    """A column's decimal mark, or nothing. `certain` holds the marks that other columns must have."""
    if len(marks) < 2:
        return marks
    points, commas = (any(mark in text for text in column.texts) for mark in ".,")
    if not points and not commas:
        return "."
    if delimiter == ";":
        return "," if certain == {","} else "." if certain == {"."} and not commas else ""
    if commas:
        return "." if certain == {"."} else ""
    return "" if "," in certain or points_may_group(column.texts) else "."


def _check_text(
    table: pd.DataFrame, name: str, column: _Column, marks: str, file: File, counts: bool
) -> None:
    """Refuse a used column of numbers whose marks are unclear; warn of numbers spoilt by a little text."""
    if marks:
        unclear = [text for text in column.texts if "." in text or "," in text]
        raise SurveyError(
            f"Column {name!r} is ambiguous: the mark in {listing(unclear, 3)} may be decimal or separate "
            f"thousands ({rows(table, column.having(unclear))}). {number_remedy()}"
        )
    misfits = {
        mark: [text for text in column.texts if not number_pattern(mark, file.thousands).fullmatch(text)]
        for mark in ".,"
    }
    words = [text for text in misfits["."] if not number_pattern(",").fullmatch(text)]
    if not words:
        odd = misfits[file.decimal] if file.decimal else min(misfits.values(), key=len)
        odd = odd or max(misfits.values(), key=len)
        raise SurveyError(
            f"Column {name!r} has numbers with another decimal mark than expected: {listing(odd, 3)} in "
            f"{rows(table, column.having(odd))}. Write all its numbers alike. {number_remedy()}"
        )
    if len(column.cells) - len(words) > max(10, 4 * len(words)) and not counts:
        warn(
            f"Column {name!r} is read as text, not numbers, because of {listing(words, 3)} in "
            f"{rows(table, column.having(words))}."
        )


def _as_words(column: _Column, used: bool) -> Any:
    truths = [_TRUTH.get(str(cell).lower(), np.nan) for cell in column.cells]
    if all(cell in MISSING_TEXT or str(cell).lower() in _TRUTH for cell in column.cells):
        values = np.array(truths, dtype=object)[column.codes]
        return values if pd.isna(values).any() else values.astype(bool)
    # Among two-letter codes, NA is Namibia.
    codes = not used and all(len(text) == 2 and text.isupper() for text in column.texts)
    return column.as_text(MISSING_TEXT - {"NA"} if codes else MISSING_TEXT)
