"""What publishers write beside or in place of a value: footnote marks, flags and symbols."""

import re
from typing import Any

SYMBOLS = re.compile(
    r"(?::|\.{2,3}|…)(?: ?[a-z]{1,3})?|[-–—./·•xXF]|\*+|\((?:[xXDS:-]|NA)\)|\[(?:[cuwxz]|low)\]|n\.[ad]\.|nd|s"
)
"""A cell that says that there is no value, such as ":", ".." or "[x]"."""
NIL = frozenset("-–—")
"""The symbols that stand for 0 in a column of counts."""
LIKE_FORMULA = re.compile(r"'*(?!-[0-9]+(\.[0-9]+)?\Z)\s*[=+\-@]")
"""Text that a spreadsheet would run, or that would be taken for such text behind an apostrophe."""
WITHHELD = re.compile(r"\D{1,40}|[<>≤≥]=?\s?[-−$€£]?[\d.,\s]+%?|[$€£]?\d[\d.,\s]*[-+]")
"""What stands in place of a published figure: a mark, some words, or a bound such as "<5" or "250,000+"."""
CONTROLLED = "*****"

_RAISED = "⁰¹²³⁴⁵⁶⁷⁸⁹ᵃᵇᶜᵈᵉᵖʳ⁽⁾⁺"
_NOTE = (
    rf"[{_RAISED}]+(?:[,˒ ][{_RAISED}]+)*\)?|[*†‡§#]+|\[(?i:notes? ?)?\w{{1,3}}(?:, ?\w{{1,3}})*\]|"
    r"\((?i:notes? ?)?(?:\d{1,2}|[A-Za-z*])(?:, ?\d{1,2})*\)"
)
_NOTED = re.compile(rf"(.*?\S)(?:\s*(?:{_NOTE})|\s\d{{1,2}}[)/]|(?<=[^\W\d])\d{{1,2}}\))+")
# Left out are k, m, g, h and l, which may scale a number or give its unit.
_FLAG = r"[bcdefinprstuz]{1,3}|[A-EPR]"
_FIGURE = r"[-+−]?\d(?:[\d.,'’\s]*\d)?"
_FLAGGED = re.compile(
    rf"({_FIGURE})(?:\s*(?:{_NOTE})|\s\d\)|\s(?:{_FLAG})|\s*\((?:{_FLAG})\))+|(?:[pr]\s|\*\s?)({_FIGURE})"
)
_FLAGGED_COUNT = re.compile(rf"({_FIGURE})(?:{_FLAG})|\(\s?({_FIGURE})\s?\)")
_NUMERAL = re.compile(r"[-+−]?[.,]?\d[\d.,'’\s/:TZ+-]*(?:[eE][-+]?\d+)?%?")


def without_note(text: str) -> str:
    """A name or label without the footnote marks at its end: "Leeds [note 2]", "Leeds¹" and "Leeds 1)"."""
    found = _NOTED.fullmatch(text)
    return found[1] if found else text


def without_flag(text: str, *, count: bool) -> str:
    """A number without its flags: "1300 p", "1,300 [e]", "1300*". A count may also be "1300p" or "(1300)"."""
    found = _FLAGGED.fullmatch(text) or (_FLAGGED_COUNT.fullmatch(text) if count else None)
    return (found[1] or found[2]) if found else text


def without_unit(text: str) -> str:
    """A published figure without its sign of currency, of percent or of a margin: "$1,300", "4.5%", "±1.2"."""
    return re.sub(r"^(±|\+/[-−])?\s?[$€£]?\s?(?=[-−.]?\d)|(?<=\d)\s?[%€]$", "", text)


def is_numeral(text: str) -> bool:
    """Whether a cell is a number, with or without flags, or a date."""
    text = text.strip()
    return bool(_NUMERAL.fullmatch(text) or _FLAGGED.fullmatch(text))


def without_guard(cell: Any) -> Any:
    """A cell without the apostrophe that was put before it so that a spreadsheet would not run it."""
    guarded = isinstance(cell, str) and cell[:1] == "'" and LIKE_FORMULA.match(cell, 1)
    return cell[1:].strip() if guarded else cell
