"""The registry of statistics, whose names Python, R and the command line share.

A statistic is one `Definition` in `DEFINITIONS`. Prediction, results, studies and output ask for its
properties, not its name. Only its direct estimator, in `design/`, is written apart.
"""

import math
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, Literal

import numpy as np

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.inputs.arguments import one_or_several
from pysurvdp.prediction.units import PERIOD, Side, Units

Custom = Callable[[Floats, Any], float]
Statistics = str | Custom | Iterable[str | Custom]


@dataclass(frozen=True)
class Statistic:
    name: str
    kind: str
    """Its key in `DEFINITIONS`."""
    value: Any = math.nan
    """A quantile's probability, or a line. In a study's truth and in a direct estimate, each unit's line."""
    function: Custom | None = None
    probability: Fraction = Fraction(0)
    """A quantile's probability without rounding, so that 0.07 × 100 is 7."""
    reference: "Statistic | None" = None
    """For a relative line, the whole population's figure that `value` multiplies."""
    factor: Fraction = Fraction(1)
    """That `value` without rounding, so that 60% of 25 is 15."""
    column: str | None = None
    """The column that holds the line, or `PERIOD` if each period has its own `reference`."""

    @property
    def definition(self) -> "Definition":
        return DEFINITIONS[self.kind]

    @property
    def route(self) -> str:
        """A relative line, or one that varies, needs the whole population of each draw."""
        return "populations" if self.reference or self.column else self.definition.route

    @property
    def is_quantile(self) -> bool:
        return self.definition.route == "cuts" and self.definition.side is None

    @property
    def smooth(self) -> bool:
        return self.definition.smooth and (self.reference is None or self.reference.smooth)

    def line(self, units: Units) -> Floats | float:
        """The line that each of the units' values is set against."""
        if self.reference is None:
            return self.value if self.column is None else units.lines[self.column]
        whole, place = units.periods if self.column else (units.overall, None)
        figures = self.reference.definition.compute(whole, self.reference)
        lines = figures * self.factor.numerator / self.factor.denominator
        return whole.each(lines) if place is None else lines[place]

    def title(self, response: str) -> str:
        """Such as "Share with api00 below 500" for below:500."""
        title, line = self.definition.title, self.name.partition(":")[2]
        if self.reference is not None:
            whose = "period's" if self.column else "overall"
            line = f"{line.partition('%')[0]}% of the {whose} {self.reference.name}"
        pattern = title(self) if callable(title) else title
        return pattern.format(response=response, name=self.name, line=line)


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
    direct: Callable[[Floats, Floats, Statistic], float | np.floating]
    """Its value for known units, ascending, with weights. A study's truth: it shares no code with `compute`."""
    parse: Callable[[str, str], Statistic | None] = _plain
    """From its kind and the user's text; None if the text names another statistic."""
    route: Literal["sums", "cuts", "shortfalls", "populations"] = "populations"
    """The cheapest that can draw it (see `prediction.predictor`). Whole populations give any statistic."""
    side: Side | None = None
    """On the route of cuts: which side of its line a share counts, or None for a quantile."""
    complement: bool = False
    """Whether it counts all the other units instead, and so those on the line."""
    power: int = 0
    """On the route of shortfalls: the power of 1 − y/line."""
    smooth: bool = False
    """Whether a small change in one value changes it little, so that a coarse grid will do."""
    ties: bool = False
    """Whether it depends on how many units are tied with a quantile."""
    extensive: bool = False
    """Whether it adds up over groups. On the route of sums the others are divided by N."""
    averaged: bool = False
    """Whether it is a mean over units, so that groups' figures average to the whole's."""
    share: bool = False
    """Whether it is a share of the units."""
    scale: Literal["response", "percent"] | None = None
    """Whether it is shown in the response's unit, or as a percentage, as any share is."""
    of_answer: bool = False
    """Whether it names an answer, whose number `prediction.wanted` makes its `value`."""
    heavy_tails: bool = False
    """Whether its posterior lacks a mean where a new unit's does."""
    ratio: bool = False
    """Whether its divisor may come near 0. If that doubles its sd, the median is taken for the mean."""
    needs: str = ""
    """What a group must have for it to be defined, beyond units."""

    @property
    def linear(self) -> bool:
        """Whether the whole's figure follows from its groups' figures and sizes."""
        return self.averaged or self.extensive

    @property
    def has_line(self) -> bool:
        return bool(self.side or self.power)


def _with_line(*, positive: bool) -> Callable[[str, str], Statistic | None]:
    def parse(kind: str, text: str) -> Statistic | None:
        head, _, number = text.lower().partition(":")
        if head != kind:
            return None
        if relative := re.fullmatch(
            r"\s*([0-9]*\.?[0-9]+)\s*%\s*(?:of\s*)?(period_)?(mean|median|q[0-9.]+)", number
        ):
            factor = Fraction(relative[1]) / 100
            if factor > 0:
                name = f"{kind}:{relative[1]}%{relative[2] or ''}{relative[3]}"
                column = relative[2] and PERIOD
                return Statistic(
                    name, kind, float(factor), reference=_parse(relative[3]), factor=factor, column=column
                )
        try:
            line = float(number)
        except ValueError:
            line, column = math.nan, text.partition(":")[2].strip()
            if re.match(r"[^\W\d]", column):
                return Statistic(f"{kind}:{column}", kind, column=column)
        if not math.isfinite(line) or (positive and line <= 0):
            raise SurveyError(
                f"Statistic {text!r} needs {'a positive number' if positive else 'a number'} after the colon, as in "
                f"{kind}:500; a percentage of the overall mean or median, as in {kind}:60%median; or a column."
            )
        return Statistic(text.lower(), kind, line)

    return parse


def _with_answer(kind: str, text: str) -> Statistic | None:
    head, _, answer = text.partition(":")
    if head.lower() != kind:
        return None
    if not answer.strip():
        raise SurveyError(f"Statistic {text!r} needs an answer after the colon, as in {kind}:yes.")
    return Statistic(f"{kind}:{answer.strip()}", kind)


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


def _direct_gini(y: Floats, w: Floats, _: Statistic) -> float:
    if y[0] == y[-1]:
        return 0.0
    gaps = (w * (2 * np.cumsum(w) - w - w.sum())) @ y
    return gaps / (w.sum() * (w @ y)) if w @ y > 0 else math.nan


def _direct_quantile(y: Floats, w: Floats, probability: Fraction) -> float:
    reached = np.cumsum(w) * probability.denominator >= w.sum() * probability.numerator * (1 - 1e-14)
    return y[min(int(np.count_nonzero(~reached)), len(y) - 1)]


def _quintile_share(units: Units, _: Statistic) -> Floats:
    bottom = units.total_up_to(Fraction(1, 5))
    top = units.total - units.total_up_to(Fraction(4, 5))
    top[np.abs(top) <= 1e-12 * np.abs(units.total)] = 0.0
    return top / np.where(bottom >= 0, bottom, np.nan)


def _direct_quintile_share(y: Floats, w: Floats, _: Statistic) -> float:
    bottom = (w * y)[y <= _direct_quantile(y, w, Fraction(1, 5))].sum()
    return (w * y)[y > _direct_quantile(y, w, Fraction(4, 5))].sum() / bottom if bottom >= 0 else math.nan


def _theil(units: Units, _: Statistic) -> Floats:
    return units.mean(units.relative * np.log(np.where(units.relative == 0, 1.0, units.relative)))


def _direct_theil(y: Floats, w: Floats, _: Statistic) -> float:
    if y[0] < 0 or y[-1] == 0:
        return math.nan
    return float((w * y)[y > 0] @ np.log(y[y > 0]) / (w @ y)) - math.log(np.average(y, weights=w))


def _shortfall(power: int, usage: str, title: str) -> Definition:
    """A measure of Foster, Greer and Thorbecke: the mean of max(1 − y/line, 0) to a power."""

    def compute(units: Units, statistic: Statistic) -> Floats:
        line = statistic.line(units)
        return units.mean(np.maximum(1 - units.values / np.where(line > 0, line, np.nan), 0) ** power)

    return Definition(
        usage=usage,
        title=title,
        compute=compute,
        direct=lambda y, w, s: (
            (w * (1 - y / s.value) ** power)[y < s.value].sum() / w.sum() if np.min(s.value) > 0 else math.nan
        ),
        parse=_with_line(positive=True),
        route="shortfalls",
        power=power,
        averaged=True,
        scale="percent",
        smooth=True,
        needs="a positive line",
    )


def _count(
    side: Side, usage: str, title: str, holds: np.ufunc, *, complement: bool = False, share: bool = True
) -> Definition:
    """The share or number of the units for which `holds(y, line)`."""
    return Definition(
        usage=usage,
        title=title,
        compute=lambda units, s: (
            units.count(side, s.line(units), complement=complement) / (units.size if share else 1)
        ),
        direct=lambda y, w, s: w[holds(y, s.value)].sum() / (w.sum() if share else 1),
        parse=_with_line(positive=False),
        route="cuts",
        side=side,
        complement=complement,
        extensive=not share,
        averaged=share,
        share=share,
    )


def _direct_function(y: Floats, w: Floats, statistic: Statistic) -> float:
    values, place = np.unique(y, return_inverse=True)
    counts = np.bincount(place, w)
    return _call(statistic, values, counts if (w % 1).any() else counts.astype(np.int64))


def _call(statistic: Statistic, values: Floats, counts: np.ndarray) -> float:
    assert statistic.function is not None
    result = statistic.function(values, counts)
    if np.ndim(result) or np.asarray(result).dtype.kind not in "biuf":
        raise SurveyError(f"The statistic {statistic.name!r} must return one number, not {result!r}.")
    return float(result)


_MEAN = Definition(
    usage="mean",
    title="Mean of {response}",
    compute=lambda units, _: units.total / units.size,
    direct=lambda y, w, _: np.average(y, weights=w),
    smooth=True,
    route="sums",
    averaged=True,
    scale="response",
    heavy_tails=True,
)

DEFINITIONS: dict[str, Definition] = {
    "mean": _MEAN,
    "total": replace(
        _MEAN,
        usage="total",
        title="Total of {response}",
        compute=lambda units, _: units.total,
        direct=lambda y, w, _: (w * y).sum(),
        averaged=False,
        extensive=True,
    ),
    "quantile": Definition(
        usage="median, a percentile such as q85 or q2.5",
        title=_percentile_title,
        compute=lambda units, s: units.quantile(s.probability),
        direct=lambda y, w, s: _direct_quantile(y, w, s.probability),
        parse=_percentile,
        scale="response",
        route="cuts",
        heavy_tails=True,
    ),
    "below": _count("below", "below:500, below:60%median", "Share with {response} below {line}", np.less),
    "above": _count("above", "above:30", "Share with {response} above {line}", np.greater),
    "at_least": _count(
        "below", "at_least:30", "Share with {response} of at least {line}", np.greater_equal, complement=True
    ),
    "at_most": _count(
        "above", "at_most:30", "Share with {response} of at most {line}", np.less_equal, complement=True
    ),
    "count_below": _count(
        "below", "count_below:500", "Number with {response} below {line}", np.less, share=False
    ),
    "poverty_gap": _shortfall(1, "poverty_gap:500", "Poverty gap of {response} at {line}"),
    "poverty_severity": _shortfall(2, "poverty_severity:500", "Poverty severity of {response} at {line}"),
    "gini": Definition(
        usage="gini",
        title="Gini coefficient of {response}",
        compute=_gini,
        direct=_direct_gini,
        smooth=True,
        needs="a positive total",
    ),
    "quintile_share": Definition(
        usage="quintile_share",
        title="Quintile share ratio of {response}",
        compute=_quintile_share,
        direct=_direct_quintile_share,
        ties=True,
        ratio=True,
        needs="a positive total in the bottom fifth",
    ),
    "theil": Definition(
        usage="theil",
        title="Theil index of {response}",
        compute=_theil,
        direct=_direct_theil,
        smooth=True,
        needs="a positive total and no negative value",
    ),
    "mld": Definition(
        usage="mld",
        title="Mean log deviation of {response}",
        compute=lambda units, _: 0.0 - units.mean(np.log(units.relative)),
        direct=lambda y, w, _: np.log(np.average(y, weights=w)) - np.average(np.log(y), weights=w),
        smooth=True,
        needs="positive values",
    ),
    "sd": Definition(
        usage="sd",
        title="Standard deviation of {response}",
        compute=lambda units, _: np.sqrt(
            units.mean((units.values - units.each(units.total / units.size)) ** 2)
        ),
        direct=lambda y, w, _: np.sqrt(np.average((y - np.average(y, weights=w)) ** 2, weights=w)),
        scale="response",
        smooth=True,
        heavy_tails=True,
    ),
    "share": Definition(
        usage="share:yes",
        title="Share with {response} = {line}",
        compute=lambda units, s: np.minimum(units.mean(units.values == s.value), 1.0),
        direct=lambda y, w, s: np.average(y == s.value, weights=w),
        parse=_with_answer,
        averaged=True,
        share=True,
        of_answer=True,
    ),
    "count": Definition(
        usage="count:yes",
        title="Number with {response} = {line}",
        compute=lambda units, s: units.sum(units.values == s.value),
        direct=lambda y, w, s: w[y == s.value].sum(),
        parse=_with_answer,
        extensive=True,
        of_answer=True,
    ),
    "custom": Definition(
        usage="or in Python a function f(values, counts)",
        title="{name} of {response}",
        compute=lambda units, s: units.apply(lambda values, counts: _call(s, values, counts)),
        direct=_direct_function,
        parse=lambda kind, text: None,
    ),
}


def definition_named(name: str) -> Definition | None:
    """The definition whose key a name such as "count:yes" begins with."""
    return DEFINITIONS.get(name.partition(":")[0])


def parse_statistics(statistics: Statistics, *, quiet: bool = False) -> list[Statistic]:
    parsed = [_parse(item) for item in one_or_several(statistics)]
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
