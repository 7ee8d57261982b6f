"""Where periods lie in time, from labels such as 2019, "2019Q3", a date or "wave 2"."""

import datetime
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.labels.matching import has_own_order
from pysurvdp.inputs.labels.spelling import label_text

_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = rf"(?P<part>{'|'.join(_MONTHS)})[a-z]*\.?"
_GAP = r"[-/_ ]?"
_PARTS_OF_YEARS = (
    (12, rf"{_YEAR}(?:[-/_ ]|{_GAP}m|(?=\d\d$))(?P<part>0?[1-9]|1[0-2])"),
    (12, rf"(?P<part>0?[1-9]|1[0-2])[-/]{_YEAR}"),
    (12, rf"{_MONTH_NAME}{_GAP}{_YEAR}"),
    (12, rf"{_YEAR}{_GAP}{_MONTH_NAME}"),
    (4, rf"{_YEAR}{_GAP}q(?P<part>[1-4])"),
    (4, rf"q(?P<part>[1-4]){_GAP}{_YEAR}"),
    (4, rf"{_YEAR}(?P<part>[1-4])"),
    (2, rf"{_YEAR}{_GAP}[hs](?P<part>[12])"),
)
"""The parts in a year, and one way to write them."""


def period_positions(labels: pd.Series) -> Floats:
    """Each distinct label's place in time: the earliest is at 0, and the median gap is 1."""
    if len(labels) < 2:
        return np.zeros(len(labels))
    texts = [label_text(label).casefold() for label in labels]
    readers: tuple[Callable[[list[str]], list[float] | None], ...] = (
        _spans_of_years,
        _parts_of_years,
        _dates,
        _numbers,
    )
    times = next((np.array(found, float) for read in readers if (found := read(texts)) is not None), None)
    if has_own_order(labels.dtype):
        declared = labels.cat.codes.to_numpy(dtype=float)
        if times is None or (labels.cat.ordered and (np.diff(times[np.argsort(declared)]) <= 0).any()):
            times = declared
    if times is None:
        raise SurveyError(
            f"The order of the periods in column {labels.name!r} is unclear: {listing(labels, 5)}. Write them "
            "all alike, as numbers, dates such as 2019-03-31, months such as 2019-03 or quarters such as "
            "2019Q1, or make the column an ordered categorical (in R, an ordered factor)."
        )
    if (twins := pd.Series(times).duplicated(keep=False).to_numpy()).any():
        raise SurveyError(
            f"In column {labels.name!r}, {listing(labels[twins])} name the same period. Spell them alike."
        )
    return (times - times.min()) / np.median(np.diff(np.sort(times)))


def _match_all(pattern: str, texts: list[str]) -> list[re.Match[str]]:
    """Every text's match, or none at all."""
    found = [match for text in texts if (match := re.fullmatch(pattern, text))]
    return found if len(found) == len(texts) else []


def _spans_of_years(texts: list[str]) -> list[float] | None:
    """The midpoints of 2019/20 or 2015-2019. A short end must be the same distance on, or it is a month."""
    found = _match_all(rf"(?:fy ?)?{_YEAR} ?[-/–] ?(?P<end>\d\d|\d{{4}})", texts)
    lengths = [(int(match["end"]) - int(match["year"])) % 100 for match in found]
    may_be_months = all(int(match["end"]) <= 12 for match in found)
    if not found or (may_be_months and (len(set(lengths)) > 1 or lengths[0] > 10)):
        return None
    return [int(match["year"]) + length / 2 for match, length in zip(found, lengths, strict=True)]


def _parts_of_years(texts: list[str]) -> list[float] | None:
    for count, pattern in _PARTS_OF_YEARS:
        if found := _match_all(pattern, texts):
            parts = [match["part"] for match in found]
            numbers = [int(part) if part.isdigit() else _MONTHS.index(part) + 1 for part in parts]
            return [count * int(match["year"]) + part for match, part in zip(found, numbers, strict=True)]
    return None


def _dates(texts: list[str]) -> list[float] | None:
    """In months if they all fall on one day of the month, or on its last; otherwise in days."""
    texts = [re.sub(r"/\d{4}-\d\d-\d\d$", "", text) for text in texts]  # A week goes by its first day.
    if not _match_all(r"\d{4}([-/]?)\d\d\1\d\d([ t].*)?", texts):
        return None
    try:
        dates = [datetime.datetime.fromisoformat(text.upper().replace("/", "-")) for text in texts]
    except ValueError:
        return None
    dates = [date.replace(tzinfo=None) for date in dates]
    months = [12.0 * date.year + date.month for date in dates]
    days = {date.day for date in dates}, {(date + datetime.timedelta(1)).day for date in dates}
    if len(set(months)) == len(dates) and 1 in map(len, days):
        return months
    return [(date - dates[0]) / datetime.timedelta(1) for date in dates]


def _numbers(texts: list[str]) -> list[float] | None:
    """Plain numbers, or whole ones within the same words, as in "wave 2"."""
    if _match_all(r"[-+]?\d{1,18}(\.\d*)?", texts):
        return [float(text) for text in texts]
    found = _match_all(r"(\D*)(\d{1,18})(\D*)", texts)
    return [float(match[2]) for match in found] if len({(m[1], m[3]) for m in found}) == 1 else None
