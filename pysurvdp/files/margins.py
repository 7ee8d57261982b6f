"""The rows around a table's data: more rows of heading above it, and notes below it."""

import itertools
import re
from collections import Counter
from collections.abc import Collection, Sequence
from typing import NamedTuple

from pysurvdp.errors import listing, warn
from pysurvdp.files.headers import Wanted, extent, folded, name_forms
from pysurvdp.files.marks import SYMBOLS, is_numeral
from pysurvdp.files.text_cells import MISSING_NUMBER

Rows = Sequence[Sequence[str]]

TAIL_ROWS = 500
"""The last rows, among which notes are looked for."""

_MOST_HEADING_ROWS = 4
_NO_VALUE = re.compile(
    r"unknown|missing|refused|suppressed|withheld|confidential|none|other|tb[acd]|dk|don.?t know|"
    r"not? .*|inf(inity)?|true|false|\?+|#\S+[!?]|[<>~≤≥$€£≈]?\s?[-+]?\d[\d.,\s-]*\S{0,3}",
    re.IGNORECASE,
)
"""Text that a row of data may hold in place of a number."""
_QUESTION = re.compile(r'.*\w\s?\?(\s.*)?|(Open-Ended )?Response|\{"ImportId":.*', re.DOTALL)
_YEAR_OR_DATE = re.compile(r"(19|20)\d\d\.?|\d+[-./]\d+[-./]\d+.*")
_NOTE_WORDS = (
    r"(data ?)?(sources?|quellen?)|(foot)?notes?|n\.?b\.?|fuentes?|font[ei]s?|notas?|bron|källa|źródło|champ|"
    r"lecture|stand|hinweise?|anmerkung(en)?|fu(ß|ss)noten?|zeichenerklärung|(symbol )?legend|"
    r"special values?|(available|observation) flags|how to cite|suggested citation|release date|"
    r"last updated?|(data )?extracted on|contact"
)
_NOTE_START = re.compile(rf"({_NOTE_WORDS})(\(s\))?\s*:|©|\(c\)\s?\w|copyright|[_=-]{{4}}", re.IGNORECASE)
_NOTE_TITLE = re.compile(_NOTE_WORDS, re.IGNORECASE)
_FOOTNOTE = re.compile(r"([*†‡¹²³]+\s?|(\(\S{1,2}\)|\[[\w ]{1,7}\]|\w{1,2}[)/]|[a-z:.] ?[=:]|[:a-z])\s)\s*\w")


class Heading(NamedTuple):
    names: list[str]
    """Each column's name, as written."""
    end: int
    """The position of the first row of data."""
    descriptions: list[str]
    """What the other rows of the heading say of each column."""


def read_heading(rows: Rows, row: int, wanted: Wanted, where: str, merged: Collection[int] = ()) -> Heading:
    """The columns' names, from the header in `row` and the rows of heading next to it.

    A column is named by its cell of the header. If that is blank or spans several columns, its name joins
    all its cells, as in "2022 Women". A wanted name may be in any row. `merged` holds the rows that share
    a cell with the next.
    """
    top, end = row, row + 1
    while top - 1 in merged:
        top -= 1
    while end - 1 in merged and end < len(rows):
        end += 1
    first, last = top, end
    while first > max(row - _MOST_HEADING_ROWS, 0) and _may_head(rows[first - 1], wanted):
        first -= 1
    if end < len(rows) and _names_years(rows[row], rows[end]):
        end = last = end + 1
    end += count_descriptions(rows[end:], wanted)
    width = max(len(rows[row]), *map(extent, rows[row:end]))
    block = _spanned([[*cells[:width], *[""] * (width - len(cells))] for cells in rows[first:end]])
    columns = [[cell.strip() for cell in cells] for cells in zip(*block, strict=True)]
    joined = [" ".join(dict.fromkeys(filter(None, cells))) for cells in columns]
    own = block[row - first]
    counts = Counter(own)
    names = [
        cell if cell.strip() and counts[cell] == 1 else whole for cell, whole in zip(own, joined, strict=True)
    ]
    asked = {folded(name) for name in wanted.used}
    for name in asked.difference(*map(name_forms, names)):
        found = [
            (index, cell)
            for index, cells in enumerate(columns)
            for cell in dict.fromkeys([*cells, joined[index]])
            if name in name_forms(cell) and not asked & name_forms(names[index])
        ]
        if len(found) == 1:
            names[found[0][0]] = found[0][1]
    changed = [name * (name != cell) for name, cell in itertools.zip_longest(names, rows[row])]
    _check_title(rows[:top], rows[row], changed, where)
    _report_descriptions(rows[last:end], changed, where)
    return Heading(names, end, column_descriptions(rows[last:end] or rows[row + 1 : end]))


def column_descriptions(rows: Rows) -> list[str]:
    """What some rows of a heading say of each column. Qualtrics' internal names are no description."""
    columns = itertools.zip_longest(*rows, fillvalue="")
    return [" ".join(cell for cell in _filled(cells) if not cell.startswith('{"')) for cells in columns]


def _filled(cells: Sequence[str]) -> list[str]:
    return [cell.strip() for cell in cells if cell.strip()]


def _may_head(cells: Sequence[str], wanted: Wanted) -> bool:
    """Whether a row just above the header is more than a title."""
    filled = _filled(cells)
    return bool(filled) and (extent(cells) > 1 or folded(filled[0]) in map(folded, wanted.used))


def _names_years(header: Sequence[str], cells: Sequence[str]) -> bool:
    """Whether a row has only years or dates, under a cell of the header that spans them."""
    filled = _filled(cells)
    spans = any(cell.strip() and not "".join(header[at : at + 1]).strip() for at, cell in enumerate(cells))
    return spans and len(filled) > 1 and not cells[0].strip() and all(map(_YEAR_OR_DATE.fullmatch, filled))


def _spanned(block: list[list[str]]) -> list[list[str]]:
    """A heading in which a blank cell repeats its left neighbour if both have cells below them."""
    for index, cells in enumerate(block[:-1]):
        has_below = [any(lower[at].strip() for lower in block[index + 1 :]) for at in range(len(cells))]
        for at in range(1, len(cells)):
            same_above = all(upper[at] == upper[at - 1] for upper in block[:index])
            if not cells[at].strip() and has_below[at - 1] and has_below[at] and same_above:
                cells[at] = cells[at - 1]
    return block


def _in_names(cells: Sequence[str], names: Sequence[str]) -> bool:
    """Whether a row of the heading has given a column its name, or a part of it."""
    return any(
        cell.strip() and f" {cell.strip()} " in f" {name} " and not is_numeral(cell)
        for cell, name in zip(cells, names, strict=False)
    )


def _check_title(above: Rows, header: Sequence[str], names: Sequence[str], where: str) -> None:
    """Warn if what lies above the header could be data rather than a title."""
    full = [
        cells
        for cells in above
        if len(_filled(cells)) >= len(_filled(header)) and not _in_names(cells, names)
    ]
    if full:
        warn(
            f"Left out {len(full):,} row(s) above the header of {where}, starting with "
            f"{listing(full[0], 4)}. If they are data, move the header to the top."
        )


def _report_descriptions(rows: Rows, names: Sequence[str], where: str) -> None:
    if skipped := [cells for cells in rows if _filled(cells) and not _in_names(cells, names)]:
        warn_of_descriptions(skipped, where)


def warn_of_descriptions(rows: Rows, where: str) -> None:
    warn(
        f"Left out {len(rows):,} row(s) of descriptions below the header of {where}, starting with "
        f"{listing((cell[:40] for cell in _filled(rows[0])), 4)}. If they are data, correct their text."
    )


def count_descriptions(rows: Rows, wanted: Wanted) -> int:
    """How many of the rows below a header describe its columns: their meanings, units or questions.

    Such a row has words above a column of numbers, or a question, and none of its cells recurs below.
    """
    for index, cells in enumerate(rows[:_MOST_HEADING_ROWS]):
        if cells and cells[0].startswith('{"ImportId"'):
            return index + 1
    wordy = 0
    while wordy < min(_MOST_HEADING_ROWS, len(rows) - 1) and not any(map(_is_figure, rows[wordy])):
        wordy += 1
    codes = {folded(text) for texts in wanted.missing.values() for text in texts}
    count = 0
    for index in range(wordy):
        if _filled(rows[index]):
            if not _describes(rows[index], rows[index + 1 :], rows[wordy:], codes):
                break
            count = index + 1
    return count


def _is_figure(cell: str) -> bool:
    return is_numeral(cell) and not re.fullmatch(r"'?000", cell.strip())


def _describes(cells: Sequence[str], below: Rows, body: Rows, codes: set[str]) -> bool:
    filled = {at: cell.strip() for at, cell in enumerate(cells) if cell.strip()}
    recurs = {
        at: [cell == other[at].strip() for other in below if at < len(other)] for at, cell in filled.items()
    }
    fresh = {at: cell for at, cell in filled.items() if not any(recurs[at])}
    # A column that was added with one value in every row says nothing.
    if len(fresh) < len(filled) and (
        len(fresh) < 2 or any(any(same) != all(same) for same in recurs.values())
    ):
        return False
    evidence = False
    for at, cell in fresh.items():
        others = {other[at].strip() for other in body if at < len(other)} - MISSING_NUMBER
        others = {other for other in others if not SYMBOLS.fullmatch(other)}
        if others and sum(map(is_numeral, others)) >= 0.8 * len(others):
            no_value = cell in MISSING_NUMBER or SYMBOLS.fullmatch(cell) or folded(cell) in codes
            no_unit = set(filled.values()) == {"-"} and 0 not in filled
            evidence |= no_unit or cell == "000" or not (no_value or _NO_VALUE.fullmatch(cell))
        elif _QUESTION.fullmatch(cell) and not any(map(_QUESTION.fullmatch, others)):
            evidence = True
        elif set(map(_shape, others)) == {_shape(cell)}:
            return False
    return evidence


def _shape(text: str) -> str:
    """What codes of one kind share: E0601 and W0612 are both A9999."""
    return re.sub(r"\d", "9", re.sub(r"[^\W\d]", "A", text))


def first_note(rows: Rows, width: int) -> int:
    """The position at which the notes start among a table's last rows; their number if there are none.

    Notes start with a row such as "Source: ...", a footnote or a sentence, and no row of numbers follows.
    """
    start = len(rows)
    while start > 1 and not _has_figures(rows[start - 1]):
        start -= 1
    if start == len(rows):
        return start
    numbers = _has_figures(rows[start - 1])
    labels = Counter(filled[0] for cells in rows if (filled := _filled(cells)))
    found = len(rows)
    for index in range(len(rows) - 1, start - 1, -1):
        filled = _filled(rows[index])
        if len(filled) > 1 and not numbers and not _NOTE_START.match(filled[0]):
            break
        gap = not _filled(rows[index - 1])
        if filled and labels[filled[0]] == 1 and _starts_note(rows[index], width, gap=gap):
            found = index
    return found


def _has_figures(cells: Sequence[str]) -> bool:
    filled = _filled(cells)
    figures = [cell for cell in filled[1:] if is_numeral(cell)]
    if figures and _NOTE_START.match(filled[0]):
        return not all(map(_YEAR_OR_DATE.fullmatch, figures))
    return bool(figures)


def _is_sentence(text: str) -> bool:
    words = len(text.split())
    return words >= 8 or (words >= 3 and text.endswith(".")) or (words >= 4 and text[0].isdigit())


def _starts_note(cells: Sequence[str], width: int, *, gap: bool) -> bool:
    filled = _filled(cells)
    text = filled[0]
    if _NOTE_START.match(text):
        return True
    if width < 2 or is_numeral(text):
        return gap and len(cells) == 1 < width
    if len(filled) > 1:
        return bool(_NOTE_TITLE.fullmatch(text)) or (
            (gap or len(cells) > width) and _is_sentence(", ".join(filled)) and len(text.split()) > 2
        )
    if gap and (len(cells) == 1 or len(text.split()) > 2):
        return True
    return bool(_NOTE_TITLE.fullmatch(text) or _FOOTNOTE.match(text)) or _is_sentence(text)


def warn_of_note(cells: Sequence[str], place: str) -> None:
    warn(f"Left out the note from {place} on: {_filled(cells)[0][:60]!r}.")
