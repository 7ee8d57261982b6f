"""Exact quantiles and shares of any group in O(log N) steps, for any concentration.

Cut the line at a point c. If K of a cell's unsampled units lie between two earlier cuts a and b, the Pólya urn
(Nandram and Yin 2016, equation 8) with the measure ν = αH + Σⱼ mⱼδ(yⱼ) gives

    K(a, c] | K ~ Binomial(K, s),   s ~ Beta(ν(a, c], ν(c, b]),             (`_cut`, `_share_below`)

where the cell's offset x'β and any warps are first taken off a, b and c. Cut again on the side that holds the wanted
rank (`_bisect`), and once few values remain there, draw them. Where the cuts fall may depend on the counts so far,
and all of a group's statistics share the cuts.

An urn with several cells is one random distribution G for them all. Given G
(`kernels.prediction.shared_distribution`), s = G(a, c] / G(a, b].
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.kernels.jit import hot, hottest, integer, kernel
from pysurvdp.kernels.numerics.ordering import first_above, select
from pysurvdp.kernels.numerics.special import normal_cdf, normal_quantile
from pysurvdp.kernels.numerics.variates import draw_count, draw_share
from pysurvdp.kernels.numerics.warps import Warps, unwarp, warp
from pysurvdp.kernels.prediction.baseline import (
    IDENTITY,
    NORMAL,
    Baseline,
    apply_link,
    error_cdf,
    invert_link,
)
from pysurvdp.kernels.prediction.shared_distribution import NODE, NONE, forget, reveal
from pysurvdp.kernels.prediction.urns import (
    Atoms,
    Groups,
    Slice,
    Urns,
    atoms_at,
    baseline_at,
    draw_units,
    expected_distinct,
)

_CUT = np.dtype([("point", "f8"), ("value", "f8"), ("below", "i8"), ("seen", "i8"), ("used", "i8")])
_SIDE = np.dtype([("below", "i8"), ("atom", "i8"), ("p", "f8"), ("g", "f8")])
_CELL = np.dtype(
    [
        ("location", "f8"),
        ("scale", "f8"),
        ("concentration", "f8"),
        ("offset", "f8"),
        ("first_atom", "i8"),
        ("last_atom", "i8"),
        ("root", "i8"),
        ("draw", "i8"),
        ("number", "i8"),
    ]
)
_TARGET = np.dtype([("rank", "i8"), ("low", "i8"), ("high", "i8")])
_BOTTOM, _TOP = 0, 1


class BisectionWork(NamedTuple):
    """Scratch space for one thread."""

    cuts: np.ndarray
    """Per cut: its latent point and value, the group's units at or below it, its place among the sampled values."""
    sides: np.ndarray
    """Per cut and cell: the units at or below, its place among the atoms, the baseline's and G's probability."""
    cells: np.ndarray
    """The current group's cells. `root` is the urn's place in `nodes` if cells share it."""
    targets: np.ndarray
    """Each wanted rank and the two cuts that enclose it."""
    nodes: np.ndarray
    """The known points of each shared G."""
    values: Floats
    counts: Ints
    warps: Warps


def bisection_work(groups: Groups, shared: Bools, thresholds: int, ranks: int, warps: Warps) -> BisectionWork:
    widest = int(np.diff(groups.cell_start).max())
    cuts = 2 * ranks + 4
    nodes = len(shared) + int(shared[groups.urn].sum()) * (thresholds + 100 * ranks) + 10_000
    return BisectionWork(
        np.zeros(cuts, _CUT),
        np.zeros((cuts, widest), _SIDE),
        np.zeros(widest, _CELL),
        np.zeros(ranks, _TARGET),
        np.zeros(nodes, NODE),
        np.zeros(20 * widest + 400),
        np.zeros(20 * widest + 400, np.int64),
        warps,
    )


@kernel
def draw_by_bisection(
    urns: Urns,
    groups: Groups,
    offsets: Floats,
    shared: Bools,
    error_moments: Floats,
    thresholds: Floats,
    ranks: Ints,
    work: BisectionWork,
    out: Floats,
    rng: Generator,
) -> None:
    """Fill out[draw, group] with the units at or below each threshold, then the value at each of ranks[group].

    Thresholds ascend. `error_moments` (draw, 2) is the error's mean and sd, a guide to where to cut.
    """
    for draw in range(len(out)):
        atoms, baseline = atoms_at(urns, draw), baseline_at(urns, draw)
        forget(work.nodes, len(shared))
        for group in range(len(ranks)):
            width, centre, spread = _open_group(
                urns, groups, draw, group, offsets, shared, error_moments, work
            )
            work.cuts[_BOTTOM].value = apply_link(baseline, -math.inf)
            work.cuts[_TOP].value = apply_link(baseline, math.inf)
            for index in range(len(work.targets)):
                target = work.targets[index]
                target.rank, target.low, target.high = ranks[group, index], _BOTTOM, _TOP
            _bisect(atoms, baseline, groups, width, centre, spread, thresholds, work, out[draw, group], rng)


@hottest
def _open_group(
    urns: Urns,
    groups: Groups,
    draw: int,
    group: int,
    offsets: Floats,
    shared: Bools,
    moments: Floats,
    work: BisectionWork,
) -> tuple[int, float, float]:
    """Set the cuts at −∞ and +∞. Returns the number of cells, and their rough latent centre and spread."""
    start = groups.cell_start[group]
    width = groups.cell_start[group + 1] - start
    error_mean, error_sd = moments[draw, 0], moments[draw, 1]
    units, centre, squares = 0, 0.0, 0.0
    for index in range(width):
        urn, count, cell = groups.urn[start + index], groups.unsampled[start + index], work.cells[index]
        cell.location, cell.scale = urns.location[draw, urn], urns.scale[draw, urn]
        cell.concentration, cell.draw, cell.number = urns.concentration[draw, urn], draw, start + index
        cell.offset = offsets[min(draw, len(offsets) - 1), start + index]
        cell.first_atom, cell.last_atom = urns.first_atom[draw, urn], urns.last_atom[draw, urn]
        cell.root = urn if shared[urn] and not math.isinf(cell.concentration) else NONE
        bottom, top = work.sides[_BOTTOM, index], work.sides[_TOP, index]
        bottom.below, bottom.atom, bottom.p, bottom.g = 0, cell.first_atom, 0.0, 0.0
        top.below, top.atom, top.p, top.g = count, cell.last_atom, 1.0, 1.0
        gap = cell.offset + cell.location + cell.scale * error_mean - centre
        units += count
        centre += gap * count / units
        squares += count * ((cell.scale * error_sd) ** 2 + gap * gap * (units - count) / units)
    first, last = groups.seen_start[group], groups.seen_start[group + 1]
    bottom, top = work.cuts[_BOTTOM], work.cuts[_TOP]
    bottom.point, bottom.below, bottom.seen = -math.inf, 0, first
    top.point, top.below, top.seen = (
        math.inf,
        units + groups.seen_before[last] - groups.seen_before[first],
        last,
    )
    if units == 0:
        return width, 0.0, 1.0
    return width, centre, max(math.sqrt(squares / units), 1e-15 * abs(centre), 1e-300)


@hottest
def _bisect(
    atoms: Atoms,
    baseline: Baseline,
    groups: Groups,
    width: int,
    centre: float,
    spread: float,
    thresholds: Floats,
    work: BisectionWork,
    out: Floats,
    rng: Generator,
) -> None:
    cuts, targets = work.cuts, work.targets
    last = integer(_BOTTOM)
    for index in range(len(thresholds)):
        value = thresholds[index]
        point = max(invert_link(baseline, value), cuts[last].point)
        last = _cut(atoms, baseline, groups, width, last, integer(_TOP), point, value, work, rng)
        out[index] = cuts[last].below
    for index in range(len(targets)):
        target = targets[index]
        stalls, last_units, last_near = 0, math.inf, math.inf
        while target.rank > 0:
            low, high = cuts[target.low], cuts[target.high]
            if low.value == high.value:
                out[len(thresholds) + index], target.rank = high.value, 0
                break
            narrow = high.point - low.point < 1e-11 * spread
            if _few_values(width, target.low, target.high, narrow, work):
                size = _draw_between(atoms, baseline, groups, width, target.low, target.high, work, rng)
                for other in range(len(targets) - 1, index - 1, -1):
                    twin = targets[other]
                    if twin.rank > 0 and twin.low == target.low and twin.high == target.high:
                        found = select(work.values, work.counts, integer(0), size, twin.rank - low.below)
                        out[len(thresholds) + other], twin.rank = min(found, high.value), 0
                break
            units = float(high.below - low.below)
            near = min(target.rank - low.below, high.below - target.rank + 1) - 0.5
            stalls = 0 if units < 0.6 * last_units or near < 0.6 * last_near else stalls + 1
            if stalls == 0:
                last_units, last_near = units, min(near, last_near)
            point = _next_point(low, high, target.rank, cuts[_TOP].below, centre, spread, stalls)
            if not low.point < point < high.point:
                out[len(thresholds) + index], target.rank = high.value, 0
                break
            value = min(max(apply_link(baseline, point), low.value), high.value)
            _cut(atoms, baseline, groups, width, target.low, target.high, point, value, work, rng)


@hottest
def _next_point(
    low: np.record, high: np.record, rank: int, size: int, centre: float, spread: float, stalls: int
) -> float:
    """Where a normal curve puts the rank, and a little past it so as to enclose it; halfway if that stalls."""
    left, right = rank - low.below - 0.5, high.below - rank + 0.5
    past = min(math.sqrt(min(left, right)) + 1.0, 0.5 * abs(right - left))
    place = rank + (past if left < right else -past)
    if stalls < 2 and 4.0 * (left + right) < min(
        low.below, size - high.below
    ):  # The curve is all but straight.
        point = low.point + (high.point - low.point) * (place - 0.5 - low.below) / (left + right)
        if low.point < point < high.point:
            return point
    aim = normal_quantile(place / (size + 1.0))
    if math.isinf(low.point) and math.isinf(high.point):
        return centre + spread * aim
    if stalls > 1 and math.isfinite(high.point - low.point):
        return 0.5 * (low.point + high.point)
    start = normal_quantile((low.below + 0.5) / (size + 1.0))
    end = normal_quantile((high.below + 0.5) / (size + 1.0))
    leap = 2.0 ** (stalls - 4.0) if stalls > 0 else 0.0
    if math.isinf(high.point):
        return low.point + spread * (aim - start + leap) + 1e-15 * abs(low.point)
    if math.isinf(low.point):
        return high.point - spread * (end - aim + leap) - 1e-15 * abs(high.point)
    point = low.point + (high.point - low.point) * (aim - start) / (end - start)
    return point if low.point < point < high.point else 0.5 * (low.point + high.point)


@hot
def _cut(
    atoms: Atoms,
    baseline: Baseline,
    groups: Groups,
    width: int,
    low: int,
    high: int,
    point: float,
    value: float,
    work: BisectionWork,
    rng: Generator,
) -> int:
    """Make a cut between two neighbouring cuts, narrow the targets between them, and return it."""
    new = _free_cut(low, work)
    cut = work.cuts[new]
    cut.point, cut.value = point, value
    cut.seen = first_above(groups.seen, work.cuts[low].seen, work.cuts[high].seen, value)
    cut.below = groups.seen_before[cut.seen] - groups.seen_before[work.cuts[_BOTTOM].seen]
    for index in range(width):
        left, right, side = work.sides[low, index], work.sides[high, index], work.sides[new, index]
        side.below = left.below
        if right.below > left.below:
            share = _share_below(atoms, baseline, work.cells[index], left, right, side, cut, work, rng)
            side.below += draw_count(right.below - left.below, share, rng)
        cut.below += side.below
    for target in work.targets:
        if target.rank > 0 and target.low == low and target.high == high:
            if target.rank <= cut.below:
                target.high = new
            else:
                target.low = new
    return new


@hottest
def _free_cut(keep: int, work: BisectionWork) -> int:
    for cut in work.cuts:
        cut.used = 0
    work.cuts[keep].used = 1
    for target in work.targets:
        work.cuts[target.low].used = work.cuts[target.high].used = 1
    free = _TOP + 1
    while work.cuts[free].used:
        free += 1
    return free


@hottest
def _share_below(
    atoms: Atoms,
    baseline: Baseline,
    cell: np.record,
    left: np.record,
    right: np.record,
    side: np.record,
    cut: np.record,
    work: BisectionWork,
    rng: Generator,
) -> float:
    """Draw the probability that one of the cell's units between `left` and `right` lies below the cut."""
    alpha, residual = cell.concentration, _residual(cell, cut.point, work)
    side.p = left.p
    if alpha > 0.0:
        error = (residual - cell.location) / cell.scale
        p = normal_cdf(error) if baseline.family == NORMAL else error_cdf(baseline, error)
        side.p = min(max(p, left.p), right.p)
    side.atom = first_above(atoms.values, left.atom, right.atom, residual if atoms.latent else cut.value)
    if math.isinf(alpha):
        return (side.p - left.p) / (right.p - left.p)
    before = atoms.mass_before
    if cell.root == NONE:
        under = alpha * (side.p - left.p) + (before[side.atom] - before[left.atom])
        return draw_share(under, alpha * (right.p - side.p) + (before[right.atom] - before[side.atom]), rng)
    mass = alpha * side.p + (before[side.atom] - before[cell.first_atom])
    side.g = reveal(
        work.nodes, cell.root, mass, alpha + (before[cell.last_atom] - before[cell.first_atom]), rng
    )
    return (side.g - left.g) / (right.g - left.g)


@hottest
def _residual(cell: np.record, point: float, work: BisectionWork) -> float:
    return unwarp(work.warps, cell.draw, cell.number, point) - cell.offset


@hottest
def _few_values(width: int, low: int, high: int, narrow: bool, work: BisectionWork) -> bool:
    """Whether drawing all units between two cuts is cheaper than cutting again.

    A shared G must agree with later cuts, so its units are drawn only once the cuts all but meet.
    """
    excess = float(work.cuts[high].seen - work.cuts[low].seen)
    for index in range(width):
        left, right, cell = work.sides[low, index], work.sides[high, index], work.cells[index]
        units = right.below - left.below
        if units > 0:
            if cell.root != NONE and not narrow:
                return False
            mass = math.inf if math.isinf(cell.concentration) else cell.concentration * (right.p - left.p)
            excess += expected_distinct(units, right.atom - left.atom, mass) - 3.0
            if excess > 12.0 + 3.0 * (width - 1 - index):
                return False
    return excess <= 12.0


@hottest
def _draw_between(
    atoms: Atoms,
    baseline: Baseline,
    groups: Groups,
    width: int,
    low: int,
    high: int,
    work: BisectionWork,
    rng: Generator,
) -> int:
    """Write every unit between two cuts into the work's list, and return its length."""
    size, warped = integer(0), work.warps.rows.shape[1] > 0
    link = integer(IDENTITY) if warped else baseline.link  # It then comes after the warps.
    early = Baseline(baseline.family, baseline.shape, link, baseline.knots, baseline.levels, baseline.lattice)
    for seen in range(work.cuts[low].seen, work.cuts[high].seen):
        work.values[size] = groups.seen[seen]
        work.counts[size] = groups.seen_before[seen + 1] - groups.seen_before[seen]
        size += 1
    for index in range(width):
        left, right, cell = work.sides[low, index], work.sides[high, index], work.cells[index]
        if right.below > left.below:
            start = (_residual(cell, work.cuts[low].point, work) - cell.location) / cell.scale
            end = (_residual(cell, work.cuts[high].point, work) - cell.location) / cell.scale
            part = Slice(
                cell.location,
                cell.scale,
                cell.concentration,
                cell.offset,
                left.atom,
                right.atom,
                start,
                end,
                left.p,
                right.p,
            )
            begin = size
            size = draw_units(
                part, atoms, early, right.below - left.below, work.values, work.counts, size, rng
            )
            for at in range(begin, size if warped else begin):
                work.values[at] = apply_link(
                    baseline, warp(work.warps, cell.draw, cell.number, work.values[at])
                )
    return size
