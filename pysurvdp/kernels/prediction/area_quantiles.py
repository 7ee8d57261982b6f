"""Exact quantiles and shares of single areas: a group is one whole urn, whose atoms are its sampled values.

An area's M unsampled units follow the Pólya urn of Nandram and Yin (2016, equation 8), whose measure is
ν = αH + Σⱼ mⱼδ(yⱼ): the concentration times the baseline, plus the sampled values yⱼ with their masses. So if K of
them lie in (a, b], the number of those at or below a cut c is

    K(a, c] | K ~ BetaBinomial(K, ν(a, c], ν(c, b]),                                        (`_cut`)

which for an infinite α is Binomial(K, H(a, c] / H(a, b]). A share is one cut. The value at rank r = ⌈pN⌉ is found
by cutting again on the side that holds r (`_find_rank`). Cuts at sampled values find the gap between two of them
that holds it. The units in a gap are all fresh, so the search ends among their baseline probabilities u = H(y)
(`_fresh_rank`), and only the one that is wanted becomes a value, y = H⁻¹(u).

| Symbol | In the code |
|---|---|
| α, mⱼ, yⱼ | `_Urn.concentration`, the steps of `_Urn.mass_before`, `_Urn.seen` |
| c, H(c), K(−∞, c] | `_Cut.value`, `_Cut.p`, `_Cut.units` |

The statistics are found from left to right. Given the units up to one answer, those beyond it come from the
rest of the urn, so the cuts that led to the answer can be forgotten. Other groups need `bisection`.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, hottest, kernel
from pysurvdp.kernels.numerics.ordering import first_above
from pysurvdp.kernels.numerics.variates import draw_count, draw_share, draw_split, draw_tied
from pysurvdp.kernels.prediction.baseline import Baseline, apply_link, error_cdf, error_quantile, invert_link
from pysurvdp.kernels.prediction.urns import Groups, Urns, atoms_at, baseline_at


class _Urn(NamedTuple):
    location: float
    scale: float
    concentration: float
    seen: Floats
    seen_before: Ints
    mass_before: Floats
    shift: int
    """What takes a sampled value's place to its atom's."""


class _Cut(NamedTuple):
    value: float
    error: float
    p: float
    """The baseline's probability at or below the cut."""
    seen: int
    """The place of the first sampled value above it."""
    units: int
    """The unsampled units at or below it."""


@kernel
def draw_area_quantiles(
    urns: Urns, groups: Groups, thresholds: Floats, ranks: Ints, out: Floats, rng: Generator
) -> None:
    """Fill out[draw, group] with the units at or below each threshold, then the value at each of ranks[group].

    Thresholds and ranks ascend. A group has one cell, or none if it was fully sampled.
    """
    seen, before = groups.seen, groups.seen_before
    for draw in range(len(out)):
        baseline, masses = baseline_at(urns, draw), atoms_at(urns, draw).mass_before
        for group in range(len(ranks)):
            first, last, cell = (
                groups.seen_start[group],
                groups.seen_start[group + 1],
                groups.cell_start[group],
            )
            at, units, alpha = 0, 0, math.inf
            if cell < groups.cell_start[group + 1]:
                at, units = groups.urn[cell], groups.unsampled[cell]
                alpha = urns.concentration[draw, at]
            shift = urns.first_atom[draw, at] - first
            urn = _Urn(urns.location[draw, at], urns.scale[draw, at], alpha, seen, before, masses, shift)
            low, top = _Cut(-math.inf, -math.inf, 0.0, first, 0), _Cut(math.inf, math.inf, 1.0, last, units)
            _left_to_right(urn, baseline, low, top, thresholds, ranks[group], out[draw, group], rng)


@hottest
def _left_to_right(
    urn: _Urn,
    baseline: Baseline,
    low: _Cut,
    top: _Cut,
    thresholds: Floats,
    ranks: Ints,
    out: Floats,
    rng: Generator,
) -> None:
    earlier, found = urn.seen_before[low.seen], 0
    for index in range(len(thresholds) + 1):
        high = top
        if index < len(thresholds):
            place = first_above(urn.seen, low.seen, top.seen, thresholds[index])
            high = _cut(urn, baseline, low, top, place, thresholds[index], rng)
            out[index] = _count(urn, high) - earlier
        while found < len(ranks) and ranks[found] + earlier <= _count(urn, high):
            if ranks[found] + earlier > _count(urn, low):
                low = _find_rank(urn, baseline, low, high, ranks[found] + earlier, rng)
            out[len(thresholds) + found] = low.value
            found += 1
        low = high


@hottest
def _count(urn: _Urn, cut: _Cut) -> int:
    """The units at or below a cut, with the sampled ones of all earlier groups."""
    return cut.units + urn.seen_before[cut.seen]


@hottest
def _atoms_between(urn: _Urn, start: int, stop: int) -> float:
    return urn.mass_before[stop + urn.shift] - urn.mass_before[start + urn.shift]


@hottest
def _cut(
    urn: _Urn, baseline: Baseline, low: _Cut, high: _Cut, seen: int, value: float, rng: Generator
) -> _Cut:
    """Draw K(low, value] | K(low, high]. `seen` is the place of the first sampled value above the cut."""
    alpha, units = urn.concentration, high.units - low.units
    error = min(max((invert_link(baseline, value) - urn.location) / urn.scale, low.error), high.error)
    p = min(max(error_cdf(baseline, error), low.p), high.p)
    if math.isinf(alpha):
        units = draw_count(units, (p - low.p) / (high.p - low.p), rng)
    else:
        left = alpha * (p - low.p) + _atoms_between(urn, low.seen, seen)
        units = draw_split(units, left, alpha * (high.p - p) + _atoms_between(urn, seen, high.seen), rng)
    return _Cut(value, error, p, seen, low.units + units)


@hottest
def _within(urn: _Urn, baseline: Baseline, low: _Cut, high: _Cut, share: float, units: int) -> _Cut:
    """The point that has this share of the baseline between two cuts below it."""
    p = low.p + share * (high.p - low.p)
    error = error_quantile(baseline, p, low.error, high.error)
    value = min(max(apply_link(baseline, urn.location + urn.scale * error), low.value), high.value)
    return _Cut(value, error, p, low.seen, units)


@hottest
def _find_rank(urn: _Urn, baseline: Baseline, low: _Cut, high: _Cut, rank: int, rng: Generator) -> _Cut:
    """The cut at the unit of this rank, which lies between the two, and at those that are tied with it."""
    alpha, stop, step = urn.concentration, high.seen, 0
    while low.seen < stop:
        place = (low.seen + stop) // 2
        if step < 6 or step % 2:
            place = min(max(_likely_place(urn, baseline, low, high, rank, step == 0), low.seen), stop - 1)
        cut = _cut(urn, baseline, low, high, place + 1, urn.seen[place], rng)
        if rank <= _count(urn, cut):
            high, stop = cut, place
        else:
            low = cut
        step += 1
    units, wanted, mass = high.units - low.units, rank - _count(urn, low), math.inf
    if not math.isinf(alpha):
        mass = alpha * (high.p - low.p)
        if low.seen < high.seen:
            units -= draw_split(units, _atoms_between(urn, low.seen, high.seen), mass, rng)
    if wanted > units:
        return high
    share, reached = _fresh_rank(units, wanted, mass, rng)
    return _within(urn, baseline, low, high, share, low.units + reached)


@hottest
def _likely_place(urn: _Urn, baseline: Baseline, low: _Cut, high: _Cut, rank: int, first: bool) -> int:
    """The place of a sampled value just past where the rank is likely to be, as seen from the nearer cut."""
    share = (rank - _count(urn, low) - 0.5) / (_count(urn, high) - _count(urn, low))
    before = urn.seen_before[low.seen]
    sampled = urn.seen_before[high.seen] - before
    if first and urn.concentration * (high.p - low.p) > sampled:
        value = _within(urn, baseline, low, high, share, low.units).value
        return first_above(urn.seen, low.seen, high.seen, value) - (share > 0.5)
    return first_above(urn.seen_before, low.seen, high.seen, before + share * sampled - (share > 0.5)) - 1


@hot
def _fresh_rank(units: int, rank: int, mass: float, rng: Generator) -> tuple[float, int]:
    """Among units from an urn with a uniform baseline and no atoms: the value at a rank, and the units up to it.

    With an infinite mass the units are independent, and the r-th of K is Beta(r, K − r + 1). Otherwise a cut at u
    has BetaBinomial(K, mass × u, mass × (1 − u)) of them below it.
    """
    if math.isinf(mass):
        return draw_share(float(rank), float(units - rank + 1), rng), rank
    start, width, passed = 0.0, 1.0, 0
    while True:
        if units > 12 and mass > 2.0:
            left, right, batch = rank - 0.5, units - rank + 0.5, units / mass
            past = min(math.sqrt(min(left, right) * (1.0 + batch)) + 0.5 * batch, 0.5 * abs(right - left))
            point, tied = (left + (past if left < right else -past)) / units, 0
        else:  # Cut at one of the units.
            point, tied = rng.random(), draw_tied(units, mass, rng)
        under = draw_split(units - tied, mass * point, mass * (1.0 - point), rng)
        if rank <= under:
            units, width, mass = under, width * point, mass * point
        elif rank <= under + tied:
            return start + width * point, passed + under + tied
        else:
            start, width, mass = start + width * point, width * (1.0 - point), mass * (1.0 - point)
            units, rank, passed = units - under - tied, rank - under - tied, passed + under + tied
