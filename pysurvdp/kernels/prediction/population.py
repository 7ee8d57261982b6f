"""Draws of whole populations, as values with weighted counts.

A piece is the cells that one urn has in one group, with the same warps. An urn's units are drawn exactly where that
takes few steps. Otherwise its random distribution is drawn on a grid, and its large cells are counted there (`grid`).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.kernels.jit import helper, hot, hottest, integer, kernel
from pysurvdp.kernels.numerics.matrices import copy
from pysurvdp.kernels.numerics.special import normal_cdf
from pysurvdp.kernels.numerics.warps import Warps, warp, warp_all
from pysurvdp.kernels.prediction.baseline import (
    IDENTITY,
    MIXTURE,
    NORMAL,
    Baseline,
    apply_link,
    error_cdf,
    error_quantile,
    link_all,
)
from pysurvdp.kernels.prediction.grid import (
    MOST_POINTS,
    Errors,
    GridCells,
    GridCounts,
    GridDistribution,
    count_cell,
    count_cells,
    draw_distribution,
    draw_place,
    round_counts,
)
from pysurvdp.kernels.prediction.urns import (
    Atoms,
    Slice,
    Urns,
    atoms_at,
    baseline_at,
    draw_one_by_one,
    draw_units,
    expected_distinct,
    room_needed,
    whole_urn,
)

_TABLE_POINTS = 1024


class PopulationPlan(NamedTuple):
    """How to draw the population. Cells are in the order of their pieces, and pieces in that of their urns."""

    cells: GridCells
    piece_start: Ints
    piece_group: Ints
    convolved: Bools
    """The pieces whose large cells share one grid."""
    urn_start: Ints
    gridded: Bools
    """The urns that have large cells."""
    alike: Bools
    """The urns whose units all have one group, offset and weight, so that ties can be drawn in batches."""
    step: Floats
    """Each urn's grid, in its baseline's standard deviations."""
    reach: Floats
    """And how far it goes on each side, if that is normal."""
    with_ties: bool
    """Whether any statistic depends on how the units of a grid's point are tied."""
    most_steps: float
    """Units that are alike are drawn exactly if they take no more distinct values than this."""
    whole: bool
    """Whether the weights, and so the counts, are whole numbers."""
    group_pieces: Ints
    """The pieces in the order of their groups."""
    group_start: Ints
    seen_start: Ints
    seen: Floats
    seen_weights: Floats


class Entries(NamedTuple):
    values: Floats
    counts: Floats
    tied: Floats
    """The chance that two of an entry's units have the very same value: 1, unless it is a point of a grid."""


class Draw(NamedTuple):
    """One draw's rows of the kernel's arguments and of its hidden gaps."""

    row: int
    atoms: Atoms
    baseline: Baseline
    offsets: Floats
    variances: Floats
    warps: Warps
    wanted: Bools
    hidden: Floats
    places: Ints
    """Scratch, for the searches of so many values at once."""


class PopulationWork(NamedTuple):
    """Scratch space for one call."""

    g: GridDistribution
    counts: GridCounts
    errors: Errors
    """Its first probability is negative until it has been filled in this draw."""
    ends: Ints
    """Where each piece's entries begin in the current draw, and then where the last ends."""


@kernel
def draw_populations(
    urns: Urns,
    plan: PopulationPlan,
    offsets: Floats,
    variances: Floats,
    warps: Warps,
    wanted: Bools,
    rng: Generator,
) -> tuple[Floats, Floats, Floats, Ints, Floats]:
    """The arrays of `Entries`, where the entries of each draw's groups begin, and the groups' hidden gaps.

    Those are what Σᵢ Σⱼ |yᵢ − yⱼ| / 2 loses on a grid: the trapezoid rule's error at the kink, Σ count² × width / 12.

    `offsets` and their `variances` within cells have a row per draw, or one for all. Groups that are not `wanted`
    (draw, group) may lack their unsampled units. A group's values are in no order, and may repeat.
    """
    draws, groups = wanted.shape
    places = int(14.0 / plan.step.min()) + _TABLE_POINTS + (urns.last_atom - urns.first_atom).max() + 2
    points = max(places, 2 * MOST_POINTS) + 8
    spacing = math.inf if urns.baseline.family == MIXTURE else 14.0 / _TABLE_POINTS
    work = PopulationWork(
        GridDistribution(np.empty(places), np.empty(places + 1), np.empty(places), np.empty(places)),
        GridCounts(np.empty(points), np.empty(points), np.empty(2 * points)),
        Errors(np.zeros(_TABLE_POINTS), np.zeros(_TABLE_POINTS), spacing),
        np.zeros(len(plan.piece_group) + 1, np.int64),
    )
    out, pieces, batches = _entries(integer(0)), _entries(integer(0)), np.empty(0, np.int64)
    starts, hidden, written = np.zeros(draws * groups + 1, np.int64), np.zeros((draws, groups)), integer(0)
    found = np.empty(256, np.int64)
    for draw in range(draws):
        this = Draw(
            draw,
            atoms_at(urns, draw),
            baseline_at(urns, draw),
            offsets[min(draw, len(offsets) - 1)],
            variances[min(draw, len(variances) - 1)],
            warps,
            wanted[draw],
            hidden[draw],
            found,
        )
        urn, work.errors.probabilities[0] = integer(0), -1.0
        while urn < len(plan.gridded):
            urn, room = _draw_urns(urns, plan, this, urn, work, pieces, batches, rng)
            if room:
                used = work.ends[plan.urn_start[urn]]
                pieces = _grown(pieces, used, used + room)
                batches = np.empty(len(pieces.values), np.int64)
        size = work.ends[-1] + len(plan.seen)
        if len(out.values) < written + size:
            out = _grown(out, written, written + size * (draws - draw))
        written = _gather(plan, pieces, work.ends, out, written, starts[draw * groups + 1 :])
    return out.values[:written], out.counts[:written], out.tied[:written], starts, hidden.ravel()


@hot
def _draw_urns(
    urns: Urns,
    plan: PopulationPlan,
    this: Draw,
    start: int,
    work: PopulationWork,
    out: Entries,
    batches: Ints,
    rng: Generator,
) -> tuple[int, int]:
    """Write the urns from `start` on. If `out` is too short for one, return it and the room that it needs."""
    cells, ends = plan.cells, work.ends
    for urn in range(start, len(plan.gridded)):
        first, last, part = plan.urn_start[urn], plan.urn_start[urn + 1], whole_urn(urns, this.row, urn)
        needed, units, room, at = False, integer(0), 0, ends[first]
        for piece in range(first, last):
            needed, ends[piece + 1] = needed or this.wanted[plan.piece_group[piece]], at
            room += plan.convolved[piece] * 2 * MOST_POINTS
            for cell in range(plan.piece_start[piece], plan.piece_start[piece + 1]):
                units += cells.units[cell]
                alone = 0 if plan.convolved[piece] else len(work.g.places)
                room += alone if cells.pseudo_units[cell] else cells.units[cell]
        if not needed:
            continue
        own = part.last_atom - part.first_atom
        few = plan.alike[urn] and expected_distinct(units, own, part.concentration) <= plan.most_steps
        if few:
            room = room_needed(units, own, part.concentration)
        if len(out.values) < at + room:
            return urn, room
        if few or not plan.gridded[urn]:
            _draw_exactly(part, plan, this, urn, units, ends, out, batches, rng)
            continue
        if this.baseline.family != NORMAL and work.errors.probabilities[0] < 0.0:
            _tabulate_errors(this.baseline, work.errors)
        step, reach = plan.step[urn], plan.reach[urn]
        size = draw_distribution(
            part, this.atoms, this.baseline, work.errors, step, reach, plan.with_ties, work.g, rng
        )
        for piece in range(first, last):
            ends[piece + 1] = _draw_piece(size, plan, this, piece, urn, part.scale, work, out, rng)
    return len(plan.gridded), 0


@hot
def _draw_exactly(
    part: Slice,
    plan: PopulationPlan,
    this: Draw,
    urn: int,
    units: int,
    ends: Ints,
    out: Entries,
    batches: Ints,
    rng: Generator,
) -> None:
    """Write an urn's units as the Pólya urn gives them: in tied batches if they are alike, or else one by one."""
    atoms, baseline, cells, at, size = this.atoms, this.baseline, plan.cells, ends[plan.urn_start[urn]], 0
    # With latent atoms the link comes last, after the cell's offset.
    link = integer(IDENTITY) if atoms.latent else baseline.link
    early = Baseline(baseline.family, baseline.shape, link, baseline.knots, baseline.levels, baseline.lattice)
    if plan.alike[urn]:
        size = draw_units(part, atoms, early, units, out.values[at:], batches, integer(0), rng)
    else:  # The units are exchangeable, so each cell may take the next ones drawn.
        draw_one_by_one(part, atoms, early, units, out.values[at:], batches, integer(0), rng)
    for piece in range(plan.urn_start[urn], plan.urn_start[urn + 1]):
        for cell in range(plan.piece_start[piece], plan.piece_start[piece + 1]):
            for index in range(size if plan.alike[urn] else cells.units[cell]):
                if atoms.latent:
                    out.values[at] += this.offsets[cell]
                out.counts[at], out.tied[at], at = batches[index] * cells.weight[cell], 1.0, at + 1
        _respond_all(this, plan.piece_start[piece], out.values[ends[piece] : at])
        ends[piece + 1] = at


@hot
def _draw_piece(
    size: int,
    plan: PopulationPlan,
    this: Draw,
    piece: int,
    urn: int,
    scale: float,
    work: PopulationWork,
    out: Entries,
    rng: Generator,
) -> int:
    """Write a piece's units, given the `size` places of its urn's G, and return where they end."""
    g, counts, at = work.g, work.counts, work.ends[piece]
    atoms, baseline, offsets, variances = this.atoms, this.baseline, this.offsets, this.variances
    cells, first, last, total = plan.cells, plan.piece_start[piece], plan.piece_start[piece + 1], 0.0
    for cell in range(first, last):
        if cells.pseudo_units[cell]:
            total += cells.units[cell] * cells.weight[cell]
            continue
        for _ in range(cells.units[cell]):
            value = g.places[draw_place(g, size, rng)]
            out.values[at] = value + offsets[cell] if atoms.latent else value
            out.counts[at], out.tied[at], at = cells.weight[cell], 1.0, at + 1
    _respond_all(this, first, out.values[work.ends[piece] : at])
    hidden = 0.0
    convolved, lattice = plan.convolved[piece], baseline.lattice[1] / baseline.lattice[2]
    for cell in range(first, last):
        if not cells.pseudo_units[cell]:
            continue
        points, origin, step = size, 0.0, 0.0
        if convolved:
            points, origin, step, unit = count_cells(
                g, size, plan.step[urn] * scale, scale, cells, first, last, offsets, variances, counts, rng
            )
        else:
            unit, total = (
                count_cell(g, size, cells, cell, counts, rng),
                cells.units[cell] * cells.weight[cell],
            )
        if plan.whole:
            round_counts(counts.drawn, points, np.rint(total), 0.5 if unit < 1.000001 else rng.random())
        previous = before = -math.inf
        for point in range(points):
            if counts.drawn[point] > 0.0:
                value = origin + step * point if convolved else g.places[point] + offsets[cell]
                width, own = (step, 0.0) if convolved else (g.widths[point], g.tied[point])
                if atoms.latent:
                    latent, value = value, _respond(this, cell, value)
                    width *= (
                        (value - previous) / max(latent - before, 1e-300) if previous > -math.inf else 0.0
                    )
                    before = latent
                hidden += counts.drawn[point] * max(counts.drawn[point] - unit, 0.0) * (1.0 - own) * width
                tied = own
                if plan.with_ties:
                    tied += (unit - plan.whole) / counts.drawn[point] + lattice / max(
                        value - previous, 1e-300
                    )
                out.values[at], out.counts[at], out.tied[at] = value, counts.drawn[point], min(tied, 1.0)
                at, previous = at + 1, value
        if convolved:
            break
    this.hidden[plan.piece_group[piece]] += hidden / 12.0
    return at


@hot
def _respond_all(this: Draw, cell: int, values: Floats) -> None:
    """Turn any latent values of one piece into responses."""
    for start in range(0, len(values) * this.atoms.latent, len(this.places)):
        some = values[start : start + len(this.places)]
        warp_all(this.warps, this.row, cell, some, this.places)
        link_all(this.baseline, some, this.places)


@hottest
def _respond(this: Draw, cell: int, latent: float) -> float:
    return apply_link(this.baseline, warp(this.warps, this.row, cell, latent))


@hot
def _gather(
    plan: PopulationPlan, pieces: Entries, ends: Ints, out: Entries, at: int, group_ends: Ints
) -> int:
    """Copy each group's sampled values and pieces to `out`. A sort then merges the long run of a grid last."""
    for group in range(len(plan.group_start) - 1):
        for seen in range(plan.seen_start[group], plan.seen_start[group + 1]):
            out.values[at], out.counts[at], out.tied[at] = plan.seen[seen], plan.seen_weights[seen], 1.0
            at += 1
        for piece in plan.group_pieces[plan.group_start[group] : plan.group_start[group + 1]]:
            start, stop = ends[piece], ends[piece + 1]
            copy(pieces.values[start:stop], out.values[at:])
            copy(pieces.counts[start:stop], out.counts[at:])
            copy(pieces.tied[start:stop], out.tied[at:])
            at += stop - start
        group_ends[group] = at
    return at


@hot
def _tabulate_errors(baseline: Baseline, errors: Errors) -> None:
    """Even normal scores, carried over by quantiles; or for a mixture even bins."""
    last, count = -math.inf, len(errors.points)
    for at in range(count):
        if baseline.family == MIXTURE:
            low = baseline.shape[0] - 7.0
            width = (baseline.shape[baseline.shape.size // 2 - 1] + 7.0 - low) / count
            reached = max(error_cdf(baseline, low + (at + 1) * width), last)
            errors.points[at], errors.probabilities[at] = low + (at + 0.5) * width, reached - max(last, 0.0)
            last = reached
        else:
            score = (at + 0.5) * errors.spacing - 7.0
            last = error_quantile(baseline, normal_cdf(score), last, math.inf)
            errors.points[at], errors.probabilities[at] = last, math.exp(-0.5 * score * score)


@helper
def _entries(size: int) -> Entries:
    return Entries(np.empty(size), np.empty(size), np.empty(size))


@helper
def _grown(old: Entries, used: int, needed: int) -> Entries:
    new = _entries(needed + needed // 2)
    copy(old.values[:used], new.values)
    copy(old.counts[:used], new.counts)
    copy(old.tied[:used], new.tied)
    return new
