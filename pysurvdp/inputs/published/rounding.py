"""Sizes as they are published: rounded, in thousands or fractional."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, group_sums
from pysurvdp.errors import SurveyError, warn
from pysurvdp.files.metadata import VARIABLE_LABELS

_UNITS = (1000, 100, 50, 10, 5, 1, 0.1, 0.01)
_THOUSANDS = re.compile(
    r"\bthousands?\b|\bmilliers\b|\btausend\b|\bths(_per)?\b|(^|['’(])000s?\b|"
    r"(^|\(|\bin |\bx ?|×)1[ ,.]?000s?(\)|$| pers)",
    re.IGNORECASE,
)
_UNIT_COLUMNS = ("unit", "unit_measure", "scalar_factor", "unit_mult")


@dataclass(frozen=True)
class Rounding:
    """How far a published total may lie from the sum of its published parts."""

    unit: float
    """The largest round number of which every size is a multiple; 0 if totals must be exact."""

    @classmethod
    def of(cls, sizes: Floats) -> "Rounding":
        known = sizes[np.isfinite(sizes)]
        fits = (u for u in _UNITS if all(_are_multiples(part, u) for part in (known[:50], known)))
        return cls(next(fits, 0.001))

    def slack(self, total: Any, parts: Any) -> Any:
        """The most that rounding explains: half a unit for each figure, or four standard deviations."""
        figures = parts + 1.0
        units = np.minimum(figures / 2, 1.2 * np.sqrt(figures))
        return np.minimum(self.unit * units, 0.03 * total) + 1e-11 * total

    def agrees(self, total: Any, summed: Any, parts: Any) -> Any:
        return np.abs(total - summed) <= self.slack(total, parts)

    def chance(self, total: float, parts: Sequence[float]) -> float:
        """Roughly the chance that a run of such parts adds up to an unrelated total, as closely as these do."""
        grain = math.gcd(*(round(100 * size) for size in (total, *parts))) / 100
        return min(1.0, (2 * abs(total - sum(parts)) + grain) * len(parts) / total) if total > 0 else 1.0


def _are_multiples(sizes: Floats, unit: float) -> bool:
    return bool((np.abs(sizes / unit - np.round(sizes / unit)) < 1e-6).all())


def in_units(table: pd.DataFrame, column: str, given_name: str, sizes: Floats) -> Floats:
    """Sizes that the table gives in thousands, by their heading or a column of units, as numbers of units."""
    description = table.attrs.get(VARIABLE_LABELS, {}).get(column, "")
    statements = {"its heading": given_name, "its description": description}
    for name in table.columns:
        if name.lower().partition(":")[0] in _UNIT_COLUMNS and table[name].nunique(dropna=False) == 1:
            statements[f"column {name!r}"] = str(table[name].iloc[0])
    for source, text in statements.items():
        power = re.match(r"[1-6]\b", text) if source.lower().startswith("column 'unit_mult") else None
        if power or _THOUSANDS.search(text):
            factor = 10 ** int(power[0]) if power else 1000
            warn(f"The population's sizes are multiplied by {factor:,}, since {source} says {text[:60]!r}.")
            return np.round(sizes * float(factor), 6)
    return sizes


def check_not_shares(column: str, sizes: Floats, area: Ints) -> None:
    """Refuse fractional sizes that add up to 1 or 100, over the table or in every area."""
    rounding, totals, cells = Rounding.of(sizes), np.bincount(area, sizes), np.bincount(area)
    for whole, what in ((1, "shares"), (100, "percentages")):
        overall = rounding.agrees(whole, sizes.sum(), len(sizes))
        if overall or (cells.max() > 1 and rounding.agrees(whole, totals, cells).all()):
            raise SurveyError(
                f"The population's sizes {column!r} add up to {whole}{'' if overall else ' in every area'}, so "
                f"they are {what}, not numbers of units. Multiply them by the size of the population"
                f"{'' if overall else ' of each area'}{' over 100' * (whole > 1)}."
            )


def share_out_totals(sizes: Floats, area: Ints) -> bool:
    """Whether fractional sizes were computed from the areas' whole totals, as raked cells are."""
    totals = np.bincount(area, sizes)
    return bool(np.abs(totals - np.round(totals)).max() < 1e-6) and not _are_multiples(sizes, 0.001)


def may_be_grouped(sizes: Floats, area: Ints) -> bool:
    """Whether fractional sizes are rather thousands with a point: tiny areas, or 12.345 beside 850."""
    whole = sizes == np.floor(sizes)
    beside = whole.mean() > 0.1 and np.median(sizes[whole]) > np.median(sizes[~whole])
    return bool(
        np.median(np.bincount(area, sizes)) < 20
        or (beside and sizes.max() < 1000 and _are_multiples(sizes, 0.001))
    )


def round_within_areas(sizes: Floats, area: Ints, cell: Ints) -> Floats:
    """Whole sizes, each less than 1 from its own, that add up to each area's rounded total.

    The running total within an area is rounded, in the order of the cells, so a cell of several rows is
    also less than 1 from its own size.
    """
    order = np.lexsort([sizes, cell, area])
    areas, fraction = area[order], sizes[order] % 1
    before = np.concatenate([[0], np.cumsum(group_sums(areas, fraction, areas[-1] + 1))])[areas]
    running = np.floor(np.round(np.cumsum(fraction) - before, 7) + 0.5)
    extra = np.where(np.diff(areas, prepend=-1) > 0, running, np.diff(running, prepend=0))
    whole = np.floor(sizes)
    whole[order] += extra
    return whole
