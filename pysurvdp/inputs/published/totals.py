"""Finds the rows of a table that sum other rows, so that they are not taken for areas or units."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.text_cells import rows
from pysurvdp.inputs.labels.spelling import label_texts
from pysurvdp.inputs.published.rounding import Rounding

TOTAL_WORDS = (
    r"(?:grand |sub[- ]?)?totals?|total g[eé]n[eé]ral|totale|totaal|totalt|gesamt(?:ergebnis|summe)?|"
    r"insgesamt|summe|ogółem|итого|всего|合计|总计|合計|総数|합계"
)
_TOTAL = re.compile(rf"\W*(?:{TOTAL_WORDS})\W*", re.IGNORECASE)
"""A label that can only be a total."""
_NAMED_TOTAL = re.compile(
    rf"\W*(?:{TOTAL_WORDS})\b(?: for| of)?\W*(.+)|(.+?)\W*\b(?:{TOTAL_WORDS})\W*", re.IGNORECASE
)
"""A label such as "Alameda Total"."""
_PERHAPS = re.compile(r"\W*(?:all\b.*|sum|overall|national|ensemble|whole .*)\W*", re.IGNORECASE)
_AVERAGE = re.compile(r"\W*(?:average|avg|mean|mittelwert|moyenne|promedio)\W*", re.IGNORECASE)
_HINT = re.compile("tota|gesamt|sum|ogółem|итого|всего|计|計|総|합|all|national|ensemble|whole")
"""A quick test of a label in lower case, which every total passes."""


def without_last_total(table: pd.DataFrame) -> pd.DataFrame:
    """A table of units without a last row that says "Total" and holds the sum of a column.

    A row that says "Average" and holds a column's mean goes too, whether it is above or below the total.
    """
    for position in (len(table) - 1, len(table) - 2):
        if position >= 2 and _is_average(table, position):
            table = table.iloc[np.arange(len(table)) != position].copy()
            break
    return _without_last_sum(table)


def _is_average(table: pd.DataFrame, position: int) -> bool:
    """Whether one of the last two rows is an average, reported in a warning. A total may be beside it."""
    if not any(_ends_in_word(values.iloc[: position + 1], _AVERAGE) for _, values in table.items()):
        return False
    part = table.iloc[: position + 1]
    if any(_ends_in_word(values.iloc[:position], _TOTAL) for _, values in table.items()):
        part = part.iloc[np.arange(len(part)) != position - 1]
    means = [name for name, values in part.items() if _ends_in_mean(values)]
    if means:
        place = rows(part.iloc[-1:], [True])
        warn(f"Left out {place}: it is an average, with the mean of column {listing(means)}.")
    return bool(means)


def _ends_in_word(values: pd.Series, word: re.Pattern[str]) -> bool:
    last = values.iloc[-1]
    return bool(isinstance(last, str) and word.fullmatch(last) and (values == last).sum() == 1)


def _ends_in_mean(values: pd.Series) -> bool:
    """Whether the last number is the mean of the others, rounded as it is written, and they vary."""
    if values.dtype.kind not in "iuf":
        return False
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    above, last = numbers[:-1][np.isfinite(numbers[:-1])], numbers[-1]
    if not above.size or not np.ptp(above) or not np.isfinite(last):
        return False
    rounding = 0.5 * 10.0 ** -len(np.format_float_positional(last).partition(".")[2])
    return bool(np.isclose(above.mean(), last, rtol=1e-6, atol=min(rounding, 0.05 * above.std())))


def _without_last_sum(table: pd.DataFrame) -> pd.DataFrame:
    if len(table) < 3:
        return table
    last = {name: values.iloc[-1] for name, values in table.items()}
    named = any(_ends_in_word(values, _TOTAL) for _, values in table.items())
    if not named and not any(pd.isna(value) is True for value in last.values()):
        return table
    place = rows(table.iloc[-1:], [True])
    sums = [name for name, values in table.items() if _ends_in_sum(values, 1 if named else 5)]
    if named and sums:
        warn(f"Left out {place}: it is a total, with the sum of column {listing(sums)}.")
        return table.iloc[:-1].copy()
    if named:
        warn(f"The last row, {place}, is called a total, but is used as data. If it is a total, remove it.")
    elif sums:
        warn(f"The last row, {place}, holds the sum of column {listing(sums)}. If it is a total, remove it.")
    return table


def _ends_in_sum(values: pd.Series, least: int) -> bool:
    if values.dtype.kind not in "iuf":
        return False
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    above = numbers[:-1][np.isfinite(numbers[:-1])]
    return bool(np.count_nonzero(above) >= least and np.isclose(above.sum(), numbers[-1], rtol=1e-6, atol=0))


def certain_totals(table: pd.DataFrame, area: Sequence[str]) -> Bools:
    """The rows of an area that is called "Total"."""
    found = np.zeros(len(table), dtype=bool)
    for column in (column for column in area if table[column].dtype.kind == "O"):
        words = [label for label in table[column].unique() if _TOTAL.fullmatch(str(label))]
        if words:
            found |= table[column].isin(words).to_numpy()
    return found


def check_no_totals(table: pd.DataFrame, area: Sequence[str]) -> None:
    """Refuse an area called "Total" in a census."""
    for column in area:
        if (found := certain_totals(table, [column])).any():
            raise SurveyError(
                f"The population has an area called {listing(table[column][found].unique())}, in "
                f"{rows(table, found)}. Remove the total, or rename the area."
            )


def may_be_total(label: Any) -> bool:
    """Whether a label is like "All areas", which makes its row a total if its size is the others' sum."""
    return bool(_PERHAPS.fullmatch(str(label)))


def named_totals(table: pd.DataFrame, keys: Sequence[str]) -> Bools:
    """The rows with a label that is blank or has a word for a total."""
    named = np.zeros(len(table), dtype=bool)
    for column in keys:
        marked = _marked(table[column], is_area=True)
        texts = label_texts(table[column][marked])
        named[marked] |= np.array([not may_be_total(text) for text in texts], dtype=bool)
    return named


def total_rows(table: pd.DataFrame, area: Sequence[str], covariates: Sequence[str], sizes: Floats) -> Bools:
    """The rows of a table of sizes that are totals or subtotals by their labels.

    A total has a label such as "Total" or none, and, up to rounding, the summed size of the rows that share its
    other labels, or of those between it and the last or next total. A row called "Total" with any other size
    is refused.
    """
    keys = [*area, *covariates]
    suspect = np.zeros(len(table), dtype=bool)
    for column in keys:
        suspect |= _marked(table[column], is_area=column in area)
    totals = np.zeros(len(table), dtype=bool)
    if suspect.any() and not suspect.all():
        texts = pd.DataFrame({column: label_texts(table[column]) for column in keys})
        parts, rounding = _Parts(texts[~suspect], sizes[~suspect]), Rounding.of(sizes)
        beside = _sum_neighbours(texts[list(covariates)], sizes, suspect, rounding)
        for position in np.flatnonzero(suspect):
            labels = texts.iloc[position]
            count, size = parts.covered_by(labels)
            certain = any(_TOTAL.fullmatch(labels[column]) for column in area)
            clear = certain or any(not text or re.search(TOTAL_WORDS, text, re.IGNORECASE) for text in labels)
            adds = rounding.agrees(sizes[position], size, count)
            adds = adds or (all(labels) and _is_rounded(sizes[position], size))
            totals[position] = (
                (adds and count > (0 if clear else 1))
                or (clear and beside[position])
                or (certain and np.isnan(sizes[position]))
            )
            place = f"{' / '.join(labels)!r} in {rows(table.iloc[[position]], [True])}"
            if certain and not totals[position]:
                raise SurveyError(
                    f"The population's {place} looks like a total, but its size is {sizes[position]:,.0f} "
                    f"and the rows that it covers sum to {size:,.0f}. Remove it, or rename the area."
                )
            if not totals[position] and all(labels) and count and clear:
                warn(f"The population's {place} is taken as an area. If it is a total, remove it.")
    return totals


def _sum_neighbours(cells: pd.DataFrame, sizes: Floats, suspect: Bools, rounding: Rounding) -> Bools:
    """The suspect rows that are the sum of their cell's rows up to the last or the next suspect one."""
    cell = cells.groupby(list(cells.columns)).ngroup().to_numpy() if cells.shape[1] else np.zeros(len(sizes))
    order = np.argsort(cell, kind="stable")
    first = np.diff(cell[order], prepend=-1) != 0
    # A suspect row starts a run, and so does a cell's first row. Run 0 is empty.
    run = np.cumsum(suspect[order] | first)
    sums, counts = (
        np.bincount(run, np.where(suspect, 0, values)[order]) for values in (sizes, np.ones(len(sizes)))
    )
    found = np.zeros(len(sizes), dtype=bool)
    for other in (run, np.where(first, 0, run - 1)):
        found[order] |= (counts[other] > 0) & rounding.agrees(sizes[order], sums[other], counts[other])
    return found & suspect


def _is_rounded(total: float, summed: float) -> bool:
    """Whether a total is its parts' sum with fewer digits, or with the little noise that protects privacy."""
    if not total > 0 or not np.isfinite(summed):
        return False
    return abs(total - summed) <= max(
        min(Rounding.of(np.array([total])).unit / 2, 0.01 * total), 0.0005 * total
    )


def _marked(values: pd.Series, *, is_area: bool) -> Bools:
    if values.dtype.kind != "O":
        return values.isna().to_numpy()

    def marked(label: Any) -> bool:
        text = str(label).strip()
        if not _HINT.search(text.lower()):
            return not text
        return bool(
            _TOTAL.fullmatch(text) or (is_area and (_NAMED_TOTAL.fullmatch(text) or _PERHAPS.fullmatch(text)))
        )

    codes, distinct = pd.factorize(values)
    return np.array([*map(marked, distinct.tolist()), True])[codes]


class _Parts:
    """The ordinary rows of a table of sizes, summed over whichever columns a total leaves open."""

    def __init__(self, texts: pd.DataFrame, sizes: Floats) -> None:
        self._texts, self._sizes = texts, sizes
        self._known = {column: set(texts[column]) for column in texts.columns}
        self._sums: dict[tuple[str, ...], dict[tuple[str, ...], tuple[int, float]]] = {}

    def covered_by(self, labels: pd.Series) -> tuple[int, float]:
        """The number of rows that a total with these labels stands for, and their size."""
        fixed = {}
        for column, text in labels.items():
            named = _NAMED_TOTAL.fullmatch(text)
            if named and (named[1] or named[2]) in self._known[column]:
                fixed[column] = named[1] or named[2]
            elif text in self._known[column] or (
                text and not (named or _TOTAL.fullmatch(text) or _PERHAPS.fullmatch(text))
            ):
                fixed[column] = text
        columns = tuple(fixed)
        if columns not in self._sums:
            sums = self._sums[columns] = {}
            for key, size in zip(self._texts[list(columns)].to_numpy().tolist(), self._sizes, strict=True):
                count, total = sums.get(tuple(key), (0, 0.0))
                sums[tuple(key)] = count + 1, total + size
        return self._sums[columns].get(tuple(fixed.values()), (0, 0.0))
