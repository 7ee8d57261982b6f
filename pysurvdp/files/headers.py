"""Finds a table's header, and the columns that a job asks for among its names."""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.marks import without_note

HEAD_ROWS = 200
"""The rows among which a header is looked for."""

RENAMED = "pysurvdp renamed columns"
"""The key in `DataFrame.attrs` of the columns found under another spelling: {new name: name as given}."""

_NUMBER = re.compile(r"[-+]?[\d.,]+")


@dataclass(frozen=True)
class Wanted:
    """The columns that a job uses, and those among them that hold labels."""

    used: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    categories: tuple[str, ...] = ()
    """The label columns in which NA is a missing value."""
    codes: tuple[str, ...] = ()
    """The columns in which 01 may be a code or a number. It stays text, for the caller to settle."""
    counts: tuple[str, ...] = ()
    """The columns that are expected to hold whole numbers, so that 1,300 is above a thousand."""
    missing: Mapping[str, Sequence[str]] = field(default_factory=dict)
    """For some columns, more texts that stand for a missing value among numbers."""
    figures: tuple[str, ...] = ()
    """The columns of published estimates or errors, in which any mark or word stands for a withheld figure."""
    errors: tuple[str, ...] = ()
    """Those of them in which ***** is 0, as the US Census Bureau writes it."""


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


def name_forms(cell: str) -> set[str]:
    """The folded names that a header's cell answers to: also without a footnote mark, or SDMX's ": label"."""
    cell = cell.strip()
    if cell.isalnum() and cell.isascii():
        return {cell.lower()}
    concept = re.fullmatch(r"(\w+): ?\w.*", cell)
    return {folded(cell), folded(without_note(cell)), folded(concept[1] if concept else cell)}


def spelled(column: str, names: Iterable[str]) -> str:
    """A table's own name for a column asked for in another letter case."""
    alike = [name for name in names if folded(name) == folded(column)]
    return alike[0] if len(alike) == 1 else column


def named_columns(
    names: Collection[str], wanted: Iterable[str], use: str, role: str = "population"
) -> list[str]:
    """Some columns as a table spells them. `use` says what they are for, as in "to group by"."""
    found = [spelled(column, names) for column in wanted]
    if absent := [column for column in found if column not in names]:
        known = (
            f"Its columns are {listing(names, 40)}." if len(names) else "Use by=[] (--overall) for everyone."
        )
        raise SurveyError(f"The {role} has no column {listing(absent)} {use}. {known}")
    return found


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
            len(names & _forms(rows[index])),
            width >= usual and not all(_NUMBER.fullmatch(cell.strip()) for cell in rows[index][:width]),
            width > 1,
            -index,
            width,
        )
        for index, width in extents.items()
    )


def _forms(cells: Sequence[str]) -> set[str]:
    """The names that a row would give as a header. A title such as "Area: all" gives none by its first word."""
    if extent(cells) < 2:
        return set(map(folded, cells))
    return set().union(*(name_forms(cell) for cell in set(cells)))


def renamings(header: Iterable[object], names: Sequence[str]) -> dict[str, dict[str, str]]:
    """The `attrs` of a table whose columns were given these names."""
    given = (str(name).strip() for name in header)
    changed = {
        new: old
        for old, new in zip(given, names, strict=True)
        if old != new and folded(new) in name_forms(old)
    }
    return {RENAMED: changed} if changed else {}


def column_names(header: Iterable[object], wanted: Wanted, where: str) -> list[str]:
    """Distinct names for a table's columns, with the wanted ones spelled as the job spells them."""
    given = [str(name) for name in header]
    names = [name.strip() for name in given]
    for name in wanted.used:
        free = [(index, other) for index, other in enumerate(given) if other.strip() not in wanted.used]
        found = (
            [index for index, other in enumerate(given) if other.strip() == name.strip()]
            or [index for index, other in free if folded(other) == folded(name)]
            or [index for index, other in free if folded(name) in name_forms(other)]
        )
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
