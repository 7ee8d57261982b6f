"""Finds a table's header, and the columns that a job asks for among its names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from pysurvdp.errors import SurveyError, listing, warn

HEAD_ROWS = 200
"""The rows among which a header is looked for."""

RENAMED = "pysurvdp renamed columns"
"""The key in `DataFrame.attrs` of the columns found in another letter case: {new name: name as given}."""

_NUMBER = re.compile(r"[-+]?[\d.,]+")


@dataclass(frozen=True)
class Wanted:
    """The columns that a job uses, and those among them that hold labels."""

    used: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    answers: tuple[str, ...] = ()
    """The label columns in which NA is a missing value."""
    covariates: tuple[str, ...] = ()
    """The columns in which 01 may be a code or a number. It stays text, for the formula to settle."""


class Header(NamedTuple):
    """How much a row looks like the header: the greater tuple is the better guess."""

    hits: int
    spans_table: bool
    several_columns: bool
    earliness: int
    extent: int

    @property
    def row(self) -> int:
        return -self.earliness


def folded(name: str) -> str:
    """A name without its letter case and stray spaces."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def spelled(column: str, names: Iterable[str]) -> str:
    """A table's own name for a column asked for in another letter case."""
    alike = [name for name in names if folded(name) == folded(column)]
    return alike[0] if len(alike) == 1 else column


def extent(cells: Sequence[str]) -> int:
    """The number of cells up to the last that is not blank."""
    return next((index for index in range(len(cells), 0, -1) if cells[index - 1].strip()), 0)


def find_header(rows: Sequence[Sequence[str]], wanted: Wanted) -> Header | None:
    """The row that names the most wanted columns; failing that, the first as wide as the table."""
    names = {folded(name) for name in wanted.used}
    extents = {index: width for index, row in enumerate(rows) if (width := extent(row))}
    if not extents:
        return None
    counts = Counter(extents.values())
    usual = max(counts, key=lambda width: (counts[width], width))
    return max(
        Header(
            len(names.intersection(map(folded, rows[index]))),
            width >= usual and not all(_NUMBER.fullmatch(cell.strip()) for cell in rows[index][:width]),
            width > 1,
            -index,
            width,
        )
        for index, width in extents.items()
    )


def check_title(rows: Sequence[Sequence[str]], header: Header, where: str) -> None:
    """Warn if what lies above the header could be data rather than a title."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows[: header.row + 1]]
    full = [row for row, count in zip(rows, filled[:-1], strict=False) if count >= filled[-1]]
    if full:
        warn(
            f"Left out {len(full):,} row(s) above the header of {where}, starting with "
            f"{listing(full[0], 4)}. If they are data, move the header to the top."
        )


def renamings(header: Iterable[object], names: Sequence[str]) -> dict[str, dict[str, str]]:
    """The `attrs` of a table whose columns were given these names."""
    given = (str(name).strip() for name in header)
    changed = {
        new: old for old, new in zip(given, names, strict=True) if old != new and folded(old) == folded(new)
    }
    return {RENAMED: changed} if changed else {}


def column_names(header: Iterable[object], wanted: Wanted, where: str) -> list[str]:
    """Distinct names for a table's columns, with the wanted ones spelled as the job spells them."""
    given = [str(name) for name in header]
    names = [name.strip() for name in given]
    for name in wanted.used:
        found = [index for index, other in enumerate(given) if other.strip() == name.strip()] or [
            index
            for index, other in enumerate(given)
            if folded(other) == folded(name) and other.strip() not in wanted.used
        ]
        if len(found) > 1:
            raise SurveyError(
                f"{name!r} could be any of columns {listing(index + 1 for index in found)} of {where} "
                f"({listing(given[index] for index in found)}). Rename or remove all but one."
            )
        if found:
            names[found[0]] = name
    counts = Counter(names)
    taken = set(names)
    for index, name in enumerate(names):
        if not name or counts[name] > 1:
            name = f"{name} (column {index + 1})".strip()
            while name in taken:
                name += "'"
            names[index] = name
    return names
