"""How a statistic's figures are printed, coloured and laid along an axis."""

import itertools
import math
import unicodedata
from dataclasses import dataclass
from typing import Self

import numpy as np

from pysurvdp.arrays import Floats, Ints

_MOST_DECIMALS = 10
_CLASSES = 6
_UNDECIDED = "#ebe6da"
"""The middle of the chances' scale, which must not pass for the white of no estimate."""
_CHANCES = (0.0, 0.05, 0.25, 0.75, 0.95, 1.0)


@dataclass(frozen=True)
class Numerals:
    """Prints figures with shared decimals."""

    decimals: int | None
    """None gives each figure eight significant digits."""
    percent: bool = False
    unit: str = ""

    @classmethod
    def for_spread(cls, sds: Floats, *, percent: bool = False, unit: str = "") -> Self:
        """Decimals that reach the second digit of the smaller standard deviations, and a tenth of a percent."""
        sds = sds[np.isfinite(sds) & (sds > 0)] * (100 if percent else 1)
        decimals = 1 - math.floor(math.log10(np.quantile(sds, 0.25))) if len(sds) else None
        if decimals is None or decimals > _MOST_DECIMALS:
            return cls(1 if percent else None, percent, unit)
        return cls(max(decimals, int(percent)), percent, unit)

    def __call__(self, value: float) -> str:
        if math.isnan(value):
            return "NA"
        value *= 100 if self.percent else 1
        plain = self.decimals is not None and abs(value) < 1e15
        return (f"{value:z,.{self.decimals}f}" if plain else f"{value:z,.8g}") + "%" * self.percent

    def with_unit(self, value: float) -> str:
        text = self(value)
        if len(self.unit) == 1 and unicodedata.category(self.unit) == "Sc":
            return f"-{self.unit}{text[1:]}" if text[0] == "-" else self.unit + text
        return f"{text}{' ' * (self.unit not in ('', '%'))}{self.unit}"

    def between(self, lower: float, upper: float) -> str:
        return "NA" if math.isnan(lower) else f"{self(lower)} to {self(upper)}"


def chance_text(probability: float) -> str:
    """A probability that never reads as certain, since it comes from a limited number of draws."""
    if math.isnan(probability):
        return "NA"
    return "over 99%" if probability > 0.99 else "under 1%" if probability < 0.01 else f"{probability:.0%}"


def axis_limits(estimate: Floats, lower: Floats, upper: Floats) -> tuple[float, float]:
    """The range of the intervals, less those that would leave the rest under a third of the axis.

    An end is far out if it lies more than twice the bulk's span beyond the bulk, which runs from the 10th
    percentile of the lower ends to the 90th of the upper ones.
    """
    usable = np.isfinite(estimate) & np.isfinite(lower) & np.isfinite(upper)
    if not usable.any():
        return 0.0, 1.0
    ends = np.concatenate([lower[usable], estimate[usable], upper[usable]])
    left = np.quantile(lower[usable], 0.1, method="higher")
    right = np.quantile(upper[usable], 0.9, method="lower")
    if usable.sum() >= 4 and right > left:
        ends = ends[(ends >= left - 2 * (right - left)) & (ends <= right + 2 * (right - left))]
    margin = 0.04 * float(np.ptp(ends)) or 0.04 * abs(float(ends[0])) or 1.0
    return float(ends.min()) - margin, float(ends.max()) + margin


@dataclass(frozen=True)
class Classes:
    """A map's colours. Each scale changes steadily in lightness, so it survives colour blindness and grey print."""

    breaks: Floats
    colours: list[str]
    labels: list[str]

    @classmethod
    def of_values(cls, values: Floats, percent: bool, palette: str) -> Self:
        """Classes with about equally many areas and round limits, so that an extreme area takes only one."""
        values = np.sort(values[np.isfinite(values)])
        cuts = np.unique(np.quantile(values, np.linspace(0, 1, _CLASSES + 1), method="nearest"))
        gaps = np.diff(cuts)
        typical = float(np.median(gaps)) if len(gaps) else abs(float(cuts[0])) / 100 or 1.0
        rounded = [_round(cut, min(pair)) for cut, *pair in zip(cuts[1:-1], gaps[:-1], gaps[1:], strict=True)]
        inner = np.unique([cut for cut in rounded if cuts[0] < cut <= cuts[-1]])
        if len(cuts) == 2:
            inner = np.array([_round(cuts.mean(), typical / 2)])
        finest = min([typical, *gaps]) * (100 if percent else 1)
        decimals = max(0, -math.floor(math.log10(finest / 2)))
        numerals = Numerals(decimals if decimals <= _MOST_DECIMALS else None, percent)
        texts = [numerals(cut) for cut in inner]
        labels = [f"{low} to {high}" for low, high in itertools.pairwise(texts)]
        labels = [f"Under {texts[0]}", *labels, f"{texts[-1]} or more"] if texts else [numerals(cuts[0])]
        return cls(inner, _colours(palette, len(labels), 0.08, 0.92), labels)

    @classmethod
    def of_chances(cls) -> Self:
        labels = [f"{low:.0%} to {high:.0%}" for low, high in itertools.pairwise(_CHANCES)]
        colours = _colours("PuOr", len(labels), 0.12, 0.88)
        colours[len(labels) // 2] = _UNDECIDED
        return cls(np.array(_CHANCES[1:-1]), colours, labels)

    def place(self, values: Floats) -> Ints:
        return np.searchsorted(self.breaks, values, "right")


def _round(value: float, gap: float) -> float:
    """The nearest multiple of 1, 2 or 5 times a power of ten, in steps of at most half the gap."""
    power = 10.0 ** math.floor(math.log10(gap / 2))
    step = power * max(factor for factor in (1, 2, 5) if factor == 1 or factor * power <= gap / 2)
    return float(f"{round(value / step) * step:.14g}")


def _colours(palette: str, count: int, first: float, last: float) -> list[str]:
    from matplotlib import colormaps, colors

    return [colors.to_hex(colormaps[palette](at)) for at in np.linspace(first, last, count)]
