"""A column that `y ~ .` takes, and each value's position among that column's slots.

A column of numbers has a slot for each knot, and a value between two knots lies between their slots. A column of text
has a slot for each level. Both end with a slot for missing values; text has one before it for all other levels. A
model gives each slot an effect, and a value the effect at its position, so that no value reaches beyond the knots.
"""

import datetime
import numbers
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import special

from pysurvdp.arrays import Floats, Ints
from pysurvdp.inputs.labels.spelling import label_key, label_text

_KNOT_SHARES = special.ndtr(np.linspace(-2.5, 2.5, 13))
"""Evenly spaced normal scores, from the 0.6th percentile to the 99.4th."""
MOST_LEVELS = 150
"""The commonest levels keep their own slots. This bounds the time of a fit."""
_GRAIN = 2.0**-20
"""Positions are multiples of this, so that their sums are exact and do not depend on the order of rows."""
_CHUNK = 2**14
_TRUTH = {"true": 1.0, "yes": 1.0, "false": 0.0, "no": 0.0}
_DATE = re.compile(r"\d{4}-\d\d-\d\d([ T]\d\d:\d\d[\d:.+Z-]*)?")
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Column:
    name: str
    knots: tuple[float, ...] = ()
    """At least two, or none for text."""
    levels: tuple[str, ...] = ()
    ranked: tuple[str, ...] = ()
    """The labels of an ordered categorical, which count as the numbers 0, 1, 2 and so on."""

    @classmethod
    def of_numbers(cls, name: str, values: Floats, ranked: Sequence[str] = ()) -> Self:
        """`values` are the sample's, of which two must differ."""
        values = values[np.isfinite(values)]
        knots = np.unique(values)
        if len(knots) > len(_KNOT_SHARES):
            inner = np.unique(np.quantile(values, _KNOT_SHARES, method="inverted_cdf"))
            knots = inner if len(inner) > 1 else np.unique([knots[0], inner[0], knots[-1]])
        return cls(name, knots=tuple(knots.tolist()), ranked=tuple(ranked))

    @classmethod
    def of_labels(cls, name: str, counts: Counter[str]) -> Self:
        """`counts` are the sample's."""
        commonest = sorted(counts, key=lambda text: (-counts[text], text))[:MOST_LEVELS]
        return cls(name, levels=tuple(sorted(commonest, key=lambda text: (label_key(text), text))))

    @property
    def slots(self) -> int:
        return len(self.knots) + 1 if self.knots else len(self.levels) + 2

    def numbers(self, values: pd.Series) -> Floats:
        """Of a column with knots: its numbers, or NaN."""
        return find_labels(values, self.ranked, np.nan, np.nan) if self.ranked else as_numbers(values)

    def positions(self, values: pd.Series) -> Floats:
        if not self.knots:
            return find_labels(values, self.levels, self.slots - 2, self.slots - 1)
        given, knots = self.numbers(values), np.array(self.knots)
        found, slopes = np.empty(len(given)), 1 / np.diff(knots)
        for start in range(0, len(given), _CHUNK):
            x = given[start : start + _CHUNK].clip(knots[0], knots[-1])
            # Counting so few knots is several times quicker than np.interp's search.
            left = (x >= knots[1:-1, None]).sum(axis=0, dtype=np.int8).astype(np.intp)
            found[start : start + _CHUNK] = (
                left + ((x - knots[left]) * slopes[left] / _GRAIN).round() * _GRAIN
            )
        found[np.isnan(found)] = len(knots)
        return found


def distinct_texts(values: pd.Series) -> tuple[Ints, list[str]]:
    """Each row's place among some texts, of which the last is empty and stands for a missing value."""
    codes, distinct = pd.factorize(values)
    return codes, [*map(label_text, distinct.tolist()), ""]


def label_counts(values: pd.Series) -> Counter[str]:
    codes, texts = distinct_texts(values)
    counts = Counter[str]()
    for text, count in zip(texts, np.bincount(codes[codes >= 0]).tolist(), strict=False):
        counts[text] += count * bool(text)
    return +counts


def find_labels(values: pd.Series, labels: Sequence[str], other: float, missing: float) -> Floats:
    """Each value's place among the labels: that with its spelling, or else one that differs by case or spaces."""
    codes, texts = distinct_texts(values)
    exact: dict[str, float] = {text: place for place, text in enumerate(labels)} | {"": missing}
    alike = {} if exact.keys() >= set(texts) else {label_key(text): exact[text] for text in labels[::-1]}
    found = [exact[text] if text in exact else alike.get(label_key(text), other) for text in texts]
    return np.array(found, dtype=float)[codes]


def as_numbers(values: pd.Series) -> Floats:
    """NaN for what is missing or no number. A date counts its days from 1970, and true or yes is 1."""
    kind = values.dtype.kind
    if kind in "iufb":
        return values.to_numpy(dtype=float, na_value=np.nan)
    if kind in "mM":
        spans = values if kind == "m" else pd.to_datetime(values, utc=True) - pd.Timestamp(0, tz="UTC")
        return (spans / _DAY).to_numpy(dtype=float, na_value=np.nan)
    codes, distinct = pd.factorize(values)
    return np.array([*map(_number, distinct.tolist()), np.nan])[codes]


def _number(value: Any) -> float:
    try:
        if isinstance(value, str):
            value = value.strip()
            if not _DATE.fullmatch(value):
                return _TRUTH[value.lower()] if value.isalpha() else float(value.replace("_", "?"))
        if isinstance(value, str | datetime.date | pd.Period):
            moment = pd.Timestamp(value.start_time if isinstance(value, pd.Period) else value)
            return moment.timestamp() / _DAY.total_seconds()
        if isinstance(value, datetime.timedelta):
            return float(value / _DAY)
        return float(value) if isinstance(value, numbers.Real | Decimal | np.bool_) else np.nan
    except (KeyError, ValueError, OverflowError):
        return np.nan


def with_positions(terms: Floats, columns: Sequence[Column], table: pd.DataFrame) -> Floats:
    """The written-out terms of a table's rows, and after them its positions in these columns."""
    if not columns:
        return terms
    found = np.empty((terms.shape[1] + len(columns), len(table)))
    found[: terms.shape[1]] = terms.T
    for row, column in zip(found[terms.shape[1] :], columns, strict=True):
        row[:] = column.positions(table[column.name])
    return np.ascontiguousarray(found.T)


def slot_shares(columns: tuple[Column, ...], positions: Floats) -> Any:
    """A sparse (row, slot), with all columns' slots end to end: how much of each slot's effect a row gets."""
    from scipy import sparse

    starts = np.cumsum([0, *(column.slots for column in columns)])
    left = np.minimum(positions.astype(np.int32), (np.diff(starts) - 2).astype(np.int32))
    right, slot = positions - left, left + starts[:-1].astype(np.int32)
    shares, slots = np.stack([1 - right, right], axis=2).ravel(), np.stack([slot, slot + 1], axis=2).ravel()
    ends = np.arange(len(positions) + 1) * 2 * len(columns)
    return sparse.csr_array((shares, slots, ends), shape=(len(positions), starts[-1]))


def slot_sums(
    column: Column, positions: Floats, group: Ints, groups: int, sizes: Ints | None = None
) -> Floats:
    """(group, slot): the sums of one column's `slot_shares` over rows that each stand for `sizes` units."""
    left = positions.astype(np.int64)
    cell, shape = group * column.slots + left, (groups, column.slots)
    sums = np.bincount(cell, sizes, groups * column.slots).reshape(shape).astype(float)
    if column.knots:
        beyond = positions - left if sizes is None else (positions - left) * sizes
        passed = np.bincount(cell, beyond, sums.size).reshape(shape)
        sums -= passed
        sums[:, 1:] += passed[:, :-1]
    return sums
