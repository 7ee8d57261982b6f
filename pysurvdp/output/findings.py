"""What a reader who skips the methods should know of each statistic, in sentences and short tables."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.results.tables.presentation import Presentation
from pysurvdp.results.tables.scales import Numerals, axis_limits, chance_text

_SURE = 0.95
_LEAST_COMPARED = 3


class Bar(NamedTuple):
    """An estimate and its interval, in percent of an axis."""

    lower: float
    estimate: float
    upper: float
    cut: str
    """The ends that run off the axis: "left", "right", both or neither."""


@dataclass(frozen=True)
class Axis:
    """The scale that one statistic's bars share."""

    left: float
    right: float

    def at(self, value: float) -> float:
        return round(min(max(100 * (value - self.left) / (self.right - self.left), 0), 100), 1)

    def bar(self, lower: float, estimate: float, upper: float) -> Bar | None:
        if math.isnan(lower + estimate + upper):
            return None
        cut = ["left"] * bool(lower < self.left) + ["right"] * bool(upper > self.right)
        return Bar(self.at(lower), self.at(estimate), self.at(upper), " ".join(cut))


class Gain(NamedTuple):
    """The direct estimates' variances over the model's, each added over the groups that have both.

    A direct variance from a few units is right on average but usually too small, so a median of ratios would mislead.
    """

    ratio: float
    groups: int


class Ranked(NamedTuple):
    name: str
    estimate: str
    interval: str
    bar: Bar | None
    chance: str
    """That it belongs among as many groups at its end as the table lists."""
    remark: str


@dataclass(frozen=True)
class Finding:
    title: str
    figure: str
    """The whole population's; empty if there is none."""
    interval: str
    sentences: list[str]
    ends: dict[str, list[Ranked]]
    """The "highest" and the "lowest" groups, each from the top down."""
    ticks: tuple[str, str]
    reference: float | None
    """Where the whole population's figure lies on the bars' axis."""


def axis_of(table: pd.DataFrame) -> Axis:
    """With round ends, which do not pass 0 unless an interval does."""
    left, right = axis_limits(*(table[name].to_numpy() for name in ("estimate", "lower", "upper")))
    step = 10.0 ** math.floor(math.log10((right - left) / 3))
    left, right = step * math.floor(left / step), step * math.ceil(right / step)
    return Axis(max(left, 0.0) if table["lower"].min() >= 0 and right > 0 else left, right)


def find(presentation: Presentation, estimand: Estimand, gain: Gain) -> Finding:
    centre = presentation.whole_figure(estimand)["estimate"]
    rows, numerals = presentation.chosen_rows(estimand), presentation.numerals(estimand)
    names = np.array(label_names(presentation.places), dtype=object)
    known = presentation.table["estimate"].iloc[rows].notna().to_numpy()
    rows, names = rows[known], names[known]
    axis, sentences, ends = axis_of(presentation.table.iloc[rows]), list[str](), dict[str, list[Ranked]]()
    if len(rows) > 1:
        ends, sentences = _ends(presentation, rows, names, numerals, axis)
        sentences += _against_the_whole(presentation, estimand)
    inside = not estimand.extensive and axis.left < centre < axis.right
    return Finding(
        presentation.title(estimand, unit=True),
        *presentation.headline(estimand),
        sentences + _gain(gain, presentation),
        ends,
        (numerals(axis.left), numerals(axis.right)),
        axis.at(centre) if inside else None,
    )


def _ends(
    presentation: Presentation, rows: np.ndarray, names: np.ndarray, numerals: Numerals, axis: Axis
) -> tuple[dict[str, list[Ranked]], list[str]]:
    table, draws = presentation.table.iloc[rows], presentation.estimates.draws[:, rows]
    estimate, lower, upper = (table[name].to_numpy() for name in ("estimate", "lower", "upper"))
    order, count = np.argsort(-estimate, kind="stable"), min(5 if len(rows) <= 100 else 10, len(rows) // 2)
    ends, sentences = {}, []
    for end, listed, signed in (("highest", order[:count], draws), ("lowest", order[::-1][:count], -draws)):
        leaders = np.partition(signed, -count, axis=1)[:, -count:]
        among, first = _chance_among(signed, listed, leaders[:, 0], count), listed[0]
        alone = _chance_among(signed, listed[:1], leaders.max(axis=1), 1)[0]
        ranked = [
            Ranked(
                names[each],
                numerals(estimate[each]),
                numerals.between(lower[each], upper[each]),
                axis.bar(lower[each], estimate[each], upper[each]),
                chance_text(chance),
                presentation.remarks[rows[each]],
            )
            for each, chance in zip(listed, among, strict=True)
        ]
        ends[end] = ranked if end == "highest" else ranked[::-1]
        remarks = "; ".join(filter(None, [ranked[0].interval, ranked[0].remark]))
        sentences.append(
            f"The {end} estimate{' shown' * bool(presentation.withheld.any())} is for {names[first]}: "
            f"{numerals.with_unit(estimate[first])} ({remarks}). "
            f"The chance that it truly is the {end} is {chance_text(alone)}."
        )
    return ends, sentences


def _chance_among(draws: Floats, listed: np.ndarray, last: Floats, count: int) -> Floats:
    """The chance of being among the `count` largest, whose smallest is `last` in each draw. Ties share the places."""
    last = last[:, None]
    places = (count - (draws > last).sum(axis=1, keepdims=True)) / (draws == last).sum(axis=1, keepdims=True)
    return ((draws[:, listed] > last) + (draws[:, listed] == last) * places).mean(axis=0)


def _against_the_whole(presentation: Presentation, estimand: Estimand) -> list[str]:
    above, below = (presentation.chances_beyond(estimand, side) for side in ("above", "below"))
    if above is None or below is None:
        return []
    higher = int((above >= _SURE).sum())
    lower = int((below >= _SURE).sum())
    count = int(np.isfinite(above).sum())
    among = f"{count:,} {presentation.noun}"
    if not higher + lower:
        return [
            f"None of the {among} can be told from the whole population's figure with {_SURE:.0%} certainty."
        ]
    rest = " The others could lie on either side." if higher + lower < count else ""
    return [
        f"Of the {among}, {_are(higher)} above the whole population's figure and {_are(lower)} below it, each with "
        f"a chance of at least {_SURE:.0%}.{rest}"
    ]


def _are(count: int) -> str:
    return {0: "none is", 1: "1 is"}.get(count, f"{count:,} are")


def _gain(gain: Gain, presentation: Presentation) -> list[str]:
    several = len(presentation.places) > 1
    if gain.groups < (_LEAST_COMPARED if several else 1) or not gain.ratio > 0:
        return []
    start = "Beside the direct estimate, which uses no model, this is"
    if several:
        start = (
            f"Beside direct estimates from each one's own sample, in the {gain.groups:,} {presentation.noun} where "
            "those have a standard error, these are on average"
        )
    if gain.ratio > 1.15:
        return [f"{start} more precise: the gain is like a sample {gain.ratio:,.1f} times as large."]
    if gain.ratio > 1 / 1.15:
        return [f"{start} about as precise."]
    return [f"{start} stated more cautiously: the standard error is {gain.ratio**-0.5 - 1:.0%} larger."]
