"""The strings that name statistics, which Python, R and the command line share."""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from fractions import Fraction

from pysurvdp.arrays import Floats, Ints
from pysurvdp.errors import SurveyError, listing, warn

Custom = Callable[[Floats, Ints], float]
Statistics = str | Custom | Iterable[str | Custom]

_CHOICES = (
    "mean, total, median, a percentile such as q85 or q2.5, below:500, above:30, poverty_gap:500, gini, "
    "or in Python a function f(values, counts)"
)


@dataclass(frozen=True)
class Statistic:
    name: str
    kind: str
    """mean, total, quantile, below, above, poverty_gap, gini or custom."""
    value: float = math.nan
    """A quantile's probability, or a threshold."""
    function: Custom | None = None
    probability: Fraction = Fraction(0)
    """A quantile's probability without rounding, so that 0.07 × 100 is 7."""

    def rank(self, size: int) -> int:
        """A quantile's position ⌈pN⌉ among `size` ordered units, counted from 1."""
        return max(1, -(-self.probability.numerator * int(size) // self.probability.denominator))


def parse_statistics(statistics: Statistics, *, quiet: bool = False) -> list[Statistic]:
    several = isinstance(statistics, Iterable) and not isinstance(statistics, str)
    parsed = [_parse(item) for item in (statistics if several else [statistics])]  # type: ignore[union-attr]
    if not parsed:
        raise SurveyError(f"Ask for at least one statistic: {_CHOICES}.")
    names = [statistic.name for statistic in parsed]
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise SurveyError(f"Statistic {listing(repeated)} is asked for twice. Each needs a name of its own.")
    for statistic in parsed:
        if not quiet and statistic.kind == "quantile" and 0 < statistic.value < 0.01:
            share = statistic.name[1:]
            warn(
                f"{statistic.name} has {share}% of the units at or below it. For the quantile at "
                f"probability {share}, write q{float(statistic.probability * 10_000):g}."
            )
    return parsed


def _parse(item: object) -> Statistic:
    if callable(item):
        return Statistic(getattr(item, "__name__", type(item).__name__), "custom", function=item)
    name = item.strip().lower() if isinstance(item, str) else ""
    if name in ("mean", "total", "gini"):
        return Statistic(name, name)
    if name == "median" or re.fullmatch(r"q[0-9]+(\.[0-9]+)?", name):
        probability = Fraction("50" if name == "median" else name[1:]) / 100
        if probability > 1:
            raise SurveyError(f"Statistic {item!r} is not a percentile: they run from q0 to q100.")
        return Statistic(name, "quantile", float(probability), probability=probability)
    kind, _, number = name.partition(":")
    if kind in ("below", "above", "poverty_gap"):
        try:
            threshold = float(number)
        except ValueError:
            threshold = math.nan
        if not math.isfinite(threshold) or (kind == "poverty_gap" and threshold <= 0):
            needed = "a positive number" if kind == "poverty_gap" else "a number"
            raise SurveyError(f"Statistic {item!r} needs {needed} after the colon, as in {kind}:500.")
        return Statistic(name, kind, threshold)
    raise SurveyError(f"Unknown statistic {item!r}. Choose from {_CHOICES}.")
