"""Where periods lie in time, from labels such as 2019, "2019Q3", a date or "wave 2"."""

import datetime
import re
from collections.abc import Callable

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.inputs.labels.matching import has_own_order
from pysurvdp.inputs.labels.spelling import label_text

_YEAR = r"(?P<year>(?:1[89]|2[01])\d\d)"
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = rf"(?P<part>{'|'.join(_MONTHS)})[a-z]*\.?"
_GAP = r"[-/_ ]?"
_WEEK, _WEEKS = r"(?P<part>0?[1-9]|[1-4]\d|5[0-3])", 52
_PARTS_OF_YEARS = (
    (12, rf"{_YEAR}(?:[-/_ ]|{_GAP}m|(?=\d\d$))(?P<part>0?[1-9]|1[0-2])"),
    (12, rf"(?P<part>0?[1-9]|1[0-2])[-/]{_YEAR}"),
    (12, rf"{_MONTH_NAME}{_GAP}{_YEAR}"),
    (12, rf"{_YEAR}{_GAP}{_MONTH_NAME}"),
    (4, rf"{_YEAR}{_GAP}q(?P<part>[1-4])"),
    (4, rf"q(?P<part>[1-4]){_GAP}{_YEAR}"),
    (4, rf"{_YEAR}(?P<part>[1-4])"),
    (4, rf"(?P<part>[1-4]){_YEAR}"),
    (12, rf"(?P<part>0?[1-9]|1[0-2])[. ]?{_YEAR}"),
    (2, rf"{_YEAR}{_GAP}[hs](?P<part>[12])"),
    (_WEEKS, rf"{_YEAR}(?:[-/_ ]|{_GAP}w(?:k|eek)? ?|(?=\d\d$)){_WEEK}"),
    (_WEEKS, rf"(?:w(?:k|eek)? ?)?{_WEEK}{_GAP}{_YEAR}"),
)
"""The parts in a year, and one way to write them."""
_UNCLEAR = (r"[0-3]?\d[0-3]\d(19|20)\d\d", r"\d\d?\.(19\d\d?|20[0-3]\d?)")
"""Numbers that end in a year: 31122019, whose day or month may be first, and 1.202, which has lost a zero."""


def period_positions(labels: pd.Series) -> Floats:
    """Each distinct label's place in time: the earliest is at 0, and the median gap is 1."""
    if len(labels) < 2:
        return np.zeros(len(labels))
    texts = _without_points([label_text(label).casefold() for label in labels])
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


def _without_points(texts: list[str]) -> list[str]:
    """2019.9 and 2019.10 as months, and likewise quarters and weeks. Fractions of years stay, as in 2019.5."""
    found = _match_all(rf"{_YEAR}\.{_WEEK}", texts)
    parts, lengths = {int(match["part"]) for match in found}, {len(match["part"]) for match in found}
    if not found:
        return texts
    padded = any(match["part"][0] == "0" for match in found)
    for year in (text[:4] for text in texts if text[4:] == ".1" and f"{text}0" not in texts):
        # Held as a number, 2019.10 is 2019.1.
        own = {int(match["part"]) for match in found if match["year"] == year}
        if not padded and (own & {11, 12, 52} or (9 in own and 2 not in own)):
            raise SurveyError(
                f"The period {year}.1 could be the year's first part or its tenth, since numbers drop a last 0. "
                f"Write the periods as text, as in {year}-01 and {year}-10."
            )
    if not (max(parts) <= (12 if 2 in lengths else 4) or 52 in parts or (10 in parts and 1 in lengths)):
        return texts
    mark = "w" if max(parts) > 12 else "m" if 2 in lengths else "q"
    return [f"{m['year']}{mark}{m['part'].ljust(2 if padded else 1, '0')}" for m in found]


def _spans_of_years(texts: list[str]) -> list[float] | None:
    """The midpoints of 2019/20 or 2015-2019. A short end may be a month or a week instead."""
    found = _match_all(rf"(?:fy ?)?{_YEAR}(?P<mark> ?[-/–] ?)?(?P<end>\d\d|\d{{4}})", texts)
    lengths = [(int(match["end"]) - int(match["year"])) % 100 for match in found]
    may_be_months = all(int(match["end"]) <= 12 for match in found)
    may_be_weeks = all(int(match["end"]) <= 53 for match in found)
    if not found or (may_be_months and len(set(lengths)) > 1):
        return None
    if may_be_weeks and (max(lengths) > 10 or len({match["year"] for match in found}) < len(found)):
        return None
    if not all(match["mark"] for match in found) and set(lengths) != {1}:
        return None
    return [int(match["year"]) + length / 2 for match, length in zip(found, lengths, strict=True)]


def _parts_of_years(texts: list[str]) -> list[float] | None:
    if set(map(len, texts)) == {5, 6} and _match_all(rf"{_YEAR}\d+", texts):  # As in 20199 and 201910.
        texts = [f"{text[:4]}-{text[4:]}" for text in texts]
    for count, pattern in _PARTS_OF_YEARS:
        if found := _match_all(pattern, texts):
            parts = [match["part"] for match in found]
            numbers = [int(part) if part.isdigit() else _MONTHS.index(part) + 1 for part in parts]
            years = [int(match["year"]) for match in found]
            starts = _first_weeks(years, numbers) if count == _WEEKS else {y: count * y for y in years}
            return [starts[year] + part for year, part in zip(years, numbers, strict=True)]
    return None


def _first_weeks(years: list[int], weeks: list[int]) -> dict[int, int]:
    """The weeks before each year. Those with a 53rd are ISO's, unless the labels show another calendar."""
    span = range(min(years), max(years) + 1)
    seen = {year for year, week in zip(years, weeks, strict=True) if week > _WEEKS}
    iso = {year for year in span if datetime.date(year, 12, 28).isocalendar().week > _WEEKS}
    long = iso if seen <= iso else seen
    return {year: _WEEKS * year + sum(other < year for other in long) for year in span}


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
    if any(_match_all(pattern, texts) for pattern in _UNCLEAR):
        return None
    found = _match_all(r"(\D*)(\d{1,18})(\D*)", texts)
    if len({(match[1], match[3]) for match in found}) == 1 and not texts[0].startswith("-"):
        return _unwrapped([match[2] for match in found])
    tails = [text.partition(".")[2] for text in texts]
    if "10" in tails and any(len(tail) == 1 for tail in tails):  # As in 1.9 and 1.10, which are no decimals.
        return None
    return [float(text) for text in texts] if _match_all(r"[-+]?\d{1,18}(\.\d*)?", texts) else None


def _unwrapped(digits: list[str]) -> list[float] | None:
    """Whole numbers, among which 00 follows 99 where they are years."""
    numbers = np.array(digits, dtype=float)
    ordered = np.sort(numbers)
    gaps, last = np.diff(ordered), ordered[-1]
    padded, early = any(re.match(r"0\d", text) for text in digits), numbers <= ordered[gaps.argmax()]
    if padded and last > 99 and gaps.max() > 0.7 * 10 ** len(digits[0]):  # As in 9912 and 0001.
        return None
    if padded and _match_all(r"(0[1-9]|1[0-2])\d\d", digits) and np.ptp(numbers % 100):  # 1219 and 0120.
        return None
    # The numbers lie at the two ends of a century, and without zeros to tell, closely or evenly about its turn.
    even = ordered[0] + 100 - last in (1, 2, 3, 4, 5, *np.sort(gaps)[:-1])
    if last <= 99 and gaps.max() > 50 and (padded or even):
        if not padded:
            warn(f"The periods {listing(ordered.astype(int), 6)} are read as years on both sides of 2000.")
        return list(numbers + 100 * early)
    if last in (12, 52, 53) and ordered[0] == 1 and gaps.max() > last / 2 and np.sort([1, *gaps])[-2] == 1:
        warn(
            f"The periods {listing(ordered.astype(int), 6)} are taken in that order. If they are months or weeks "
            "about the turn of a year, write the year too."
        )
    elif turn := _turn_of_year(set(map(int, digits))):
        warn(
            f"The periods are taken as plain numbers, so {turn[1]} does not follow {turn[0]}. If it does, write them "
            "as dates, months or quarters with the whole year, as in 2019-12-31, 2019-12 or 2019Q4."
        )
    return list(numbers)


def _turn_of_year(numbers: set[int]) -> tuple[int, int] | None:
    """The last period of a year and the first of the next, if all the numbers fit one such way of writing them."""
    for scale, last in ((10, 4), (100, 12), (100, 52), (100, 53), (1000, 365), (1000, 366), (10_000, 1231)):
        first = 101 if last > 1000 else 1
        if min(numbers) > 10 * scale and all(first <= number % scale <= last for number in numbers):
            turns = ((end, end - last + scale + first) for end in sorted(numbers) if end % scale == last)
            if turn := next((each for each in turns if each[1] in numbers and each[0] - 1 in numbers), None):
                return turn
    months = all(100 <= number < 1300 for number in numbers)  # As in 1219 and 120, which has lost its 0.
    return next(
        ((n, n - 1099) for n in sorted(numbers) if months and {n - 100, n - 1099} <= numbers and n >= 1200),
        None,
    )
