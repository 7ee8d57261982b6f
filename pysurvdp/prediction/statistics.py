"""The registry of statistics, whose names Python, R and the command line share.

A statistic is one `Definition` in `DEFINITIONS`. Nothing else in prediction, studies or output knows one from
another.
"""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Literal

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.prediction.units import Side, Units, rank

Custom = Callable[[Floats, Ints], float]
Statistics = str | Custom | Iterable[str | Custom]


@dataclass(frozen=True)
class Statistic:
    name: str
    kind: str
    """Its key in `DEFINITIONS`."""
    value: float = math.nan
    """A quantile's probability, or a line."""
    function: Custom | None = None
    probability: Fraction = Fraction(0)
    """A quantile's probability without rounding, so that 0.07 × 100 is 7."""

    @property
    def definition(self) -> "Definition":
        return DEFINITIONS[self.kind]

    def title(self, response: str) -> str:
        """Such as "Share with api00 below 500" for below:500."""
        title = self.definition.title
        return (title(self) if callable(title) else title).format(
            response=response, name=self.name, line=self.name.partition(":")[2]
        )


def _plain(kind: str, text: str) -> Statistic | None:
    return Statistic(kind, kind) if text.lower() == kind else None


@dataclass(frozen=True, kw_only=True)
class Definition:
    usage: str
    """How it is asked for, as error messages show it."""
    title: str | Callable[[Statistic], str]
    """With {response}, {line} and {name} to be filled in."""
    compute: Callable[[Units, Statistic], Floats]
    """Its value in each group of a drawn population."""
    direct: Callable[[Floats, Statistic], float | np.floating]
    """Its value for known units, ascending. Studies take their truth from this, so it shares no code with `compute`."""
    parse: Callable[[str, str], Statistic | None] = _plain
    """From its kind and the user's text; None if the text names another statistic."""
    route: Literal["sums", "cuts", "populations"] = "populations"
    """The cheapest that can draw it (see `prediction.predictor`). Whole populations give any statistic."""
    side: Side | None = None
    """On the route of cuts: which side of its line a share counts, or None for a quantile."""
    extensive: bool = False
    """Whether it adds up over groups. On the route of sums the others are divided by N."""
    share: bool = False
    """Whether it is a share of the units."""
    heavy_tails: bool = False
    """Whether its posterior lacks a mean where a new unit's does."""
    needs: str = ""
    """What a group must have for it to be defined, beyond units."""


def _with_line(*, positive: bool) -> Callable[[str, str], Statistic | None]:
    def parse(kind: str, text: str) -> Statistic | None:
        head, _, number = text.lower().partition(":")
        if head != kind:
            return None
        try:
            line = float(number)
        except ValueError:
            line = math.nan
        if not math.isfinite(line) or (positive and line <= 0):
            needed = "a positive number" if positive else "a number"
            raise SurveyError(f"Statistic {text!r} needs {needed} after the colon, as in {kind}:500.")
        return Statistic(text.lower(), kind, line)

    return parse


def _percentile(kind: str, text: str) -> Statistic | None:
    name = text.lower()
    if name != "median" and not re.fullmatch(r"q[0-9]+(\.[0-9]+)?", name):
        return None
    probability = Fraction("50" if name == "median" else name[1:]) / 100
    if probability > 1:
        raise SurveyError(f"Statistic {text!r} is not a percentile: they run from q0 to q100.")
    return Statistic(name, kind, float(probability), probability=probability)


def _percentile_title(statistic: Statistic) -> str:
    if statistic.name == "median":
        return "Median of {response}"
    digits = statistic.name[1:]
    suffix = "th" if digits[-2:-1] in ("1", ".") else {"1": "st", "2": "nd", "3": "rd"}.get(digits[-1], "th")
    return f"{digits}{suffix} percentile of {{response}}"


def _gini(units: Units, _: Statistic) -> Floats:
    """Σᵢ Σⱼ |yᵢ − yⱼ| / (2N Σy): 0 if all values are equal, or else NaN unless their total is positive."""
    gaps = units.pairwise_gaps()
    return np.where(gaps == 0, 0.0, gaps / (units.size * np.where(units.total > 0, units.total, np.nan)))


def _direct_gini(y: Floats, _: Statistic) -> float:
    if y[0] == y[-1]:
        return 0.0
    gaps = (2 * np.arange(1, len(y) + 1) - len(y) - 1) @ y
    return gaps / (len(y) * y.sum()) if y.sum() > 0 else math.nan


def _call(statistic: Statistic, values: Floats, counts: Ints) -> float:
    assert statistic.function is not None
    result = statistic.function(values, counts)
    if np.ndim(result) or np.asarray(result).dtype.kind not in "biuf":
        raise SurveyError(f"The statistic {statistic.name!r} must return one number, not {result!r}.")
    return float(result)


_MEAN = Definition(
    usage="mean",
    title="Mean of {response}",
    compute=lambda units, _: units.total / units.size,
    direct=lambda y, _: y.mean(),
    route="sums",
    heavy_tails=True,
)
_BELOW = Definition(
    usage="below:500",
    title="Share with {response} below {line}",
    compute=lambda units, s: units.share("below", s.value),
    direct=lambda y, s: np.mean(y < s.value),
    parse=_with_line(positive=False),
    route="cuts",
    side="below",
    share=True,
)

DEFINITIONS: dict[str, Definition] = {
    "mean": _MEAN,
    "total": replace(
        _MEAN,
        usage="total",
        title="Total of {response}",
        compute=lambda units, _: units.total,
        direct=lambda y, _: y.sum(),
        extensive=True,
    ),
    "quantile": Definition(
        usage="median, a percentile such as q85 or q2.5",
        title=_percentile_title,
        compute=lambda units, s: units.quantile(s.probability),
        direct=lambda y, s: y[rank(s.probability, len(y)) - 1],
        parse=_percentile,
        route="cuts",
        heavy_tails=True,
    ),
    "below": _BELOW,
    "above": replace(
        _BELOW,
        usage="above:30",
        title="Share with {response} above {line}",
        compute=lambda units, s: units.share("above", s.value),
        direct=lambda y, s: np.mean(y > s.value),
        side="above",
    ),
    "poverty_gap": Definition(
        usage="poverty_gap:500",
        title="Poverty gap of {response} at {line}",
        compute=lambda units, s: units.mean(np.maximum(1 - units.values / s.value, 0)),
        direct=lambda y, s: np.maximum(1 - y / s.value, 0).mean(),
        parse=_with_line(positive=True),
    ),
    "gini": Definition(
        usage="gini",
        title="Gini coefficient of {response}",
        compute=_gini,
        direct=_direct_gini,
        needs="the Gini coefficient needs a positive total",
    ),
    "sd": Definition(
        usage="sd",
        title="Standard deviation of {response}",
        compute=lambda units, _: np.sqrt(
            units.mean((units.values - units.each(units.total / units.size)) ** 2)
        ),
        direct=lambda y, _: y.std(),
        heavy_tails=True,
    ),
    "custom": Definition(
        usage="or in Python a function f(values, counts)",
        title="{name} of {response}",
        compute=lambda units, s: units.apply(lambda values, counts: _call(s, values, counts)),
        direct=lambda y, s: _call(s, *np.unique(y, return_counts=True)),
        parse=lambda kind, text: None,
    ),
}


def parse_statistics(statistics: Statistics, *, quiet: bool = False) -> list[Statistic]:
    several = isinstance(statistics, Iterable) and not isinstance(statistics, str)
    parsed = [_parse(item) for item in (statistics if several else [statistics])]  # type: ignore[union-attr]
    if not parsed:
        raise SurveyError(f"Ask for at least one statistic: {_choices()}.")
    names = [statistic.name for statistic in parsed]
    repeated = sorted({name for name in names if names.count(name) > 1})
    if repeated:
        raise SurveyError(f"Statistic {listing(repeated)} is asked for twice. Each needs a name of its own.")
    for statistic in parsed:
        if not quiet and 0 < statistic.probability < Fraction(1, 100):
            share = statistic.name[1:]
            warn(
                f"{statistic.name} has {share}% of the units at or below it. For the quantile at "
                f"probability {share}, write q{float(statistic.probability * 10_000):g}."
            )
    return parsed


def _parse(item: object) -> Statistic:
    if callable(item):
        return Statistic(getattr(item, "__name__", type(item).__name__), "custom", function=item)
    for kind, definition in DEFINITIONS.items():
        if isinstance(item, str) and (statistic := definition.parse(kind, item.strip())):
            return statistic
    raise SurveyError(f"Unknown statistic {item!r}. Choose from {_choices()}.")


def _choices() -> str:
    return ", ".join(definition.usage for definition in DEFINITIONS.values())
