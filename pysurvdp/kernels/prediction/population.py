"""Draws of whole populations, as values with weighted counts.

A piece is the cells that one urn has in one group. An urn's units are drawn exactly where that takes few steps.
Otherwise its random distribution is drawn on a grid, and its large cells are counted there (`grid`).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.kernels.jit import helper, hot, integer, kernel
from pysurvdp.kernels.numerics.special import normal_cdf
from pysurvdp.kernels.prediction.baseline import (
    IDENTITY,
    MIXTURE,
    NORMAL,
    Baseline,
    apply_link,
    error_cdf,
    error_quantile,
)
from pysurvdp.kernels.prediction.grid import (
    MOST_POINTS,
    Cells,
    Counts,
    Distribution,
    Errors,
    count_cell,
    count_cells,
    draw_distribution,
    draw_place,
    round_counts,
)
from pysurvdp.kernels.prediction.urns import (
    Atoms,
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


class Plan(NamedTuple):
    """How to draw the population. Cells are in the order of their pieces, and pieces in that of their urns."""

    cells: Cells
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


@kernel
def draw_populations(
    urns: Urns, plan: Plan, offsets: Floats, variances: Floats, wanted: Bools, rng: Generator
) -> tuple[Floats, Floats, Floats, Ints, Floats]:
    """The arrays of `Entries`, where the entries of each draw's groups begin, and the groups' hidden gaps.

    Those are what Σᵢ Σⱼ |yᵢ − yⱼ| / 2 loses on a grid: the trapezoid rule's error at the kink, Σ count² × width / 12.

    `offsets` and their `variances` within cells have a row per draw, or one for all. Groups that are not `wanted`
    (draw, group) may lack their unsampled units. A group's values are in no order, and may repeat.
    """
    draws, groups = wanted.shape
    places = int(14.0 / plan.step.min()) + _TABLE_POINTS + (urns.last_atom - urns.first_atom).max() + 2
    points = max(places, 2 * MOST_POINTS) + 2
    g = Distribution(np.empty(places), np.empty(places + 1), np.empty(places), np.empty(places))
    counts = Counts(np.empty(points), np.empty(points), np.empty(2 * points))
    errors = Errors(np.zeros(_TABLE_POINTS), np.zeros(_TABLE_POINTS), 14.0 / _TABLE_POINTS)
    if urns.baseline.family == MIXTURE:
        errors = Errors(errors.points, errors.probabilities, math.inf)
    out, pieces, batches = _entries(integer(0)), _entries(integer(0)), np.empty(0, np.int64)
    starts, ends = np.zeros(draws * groups + 1, np.int64), np.zeros(len(plan.piece_group) + 1, np.int64)
    cells, written, hidden = plan.cells, integer(0), np.zeros((draws, groups))
    for draw in range(draws):
        atoms, baseline, at = atoms_at(urns, draw), baseline_at(urns, draw), integer(0)
        offset, variance = offsets[min(draw, len(offsets) - 1)], variances[min(draw, len(variances) - 1)]
        # With latent atoms the link comes last, after the cell's offset.
        link = integer(IDENTITY) if atoms.latent else baseline.link
        early = Baseline(
            baseline.family, baseline.shape, link, baseline.knots, baseline.levels, baseline.lattice
        )
        tabulated = baseline.family == NORMAL
        for urn in range(len(plan.gridded)):
            first, last, part = plan.urn_start[urn], plan.urn_start[urn + 1], whole_urn(urns, draw, urn)
            needed, units, size = False, integer(0), integer(0)
            for piece in range(first, last):
                needed, ends[piece + 1] = needed or wanted[draw, plan.piece_group[piece]], at
            if not needed:
                continue
            start, stop = plan.piece_start[first], plan.piece_start[last]
            for cell in range(start, stop):
                units += cells.units[cell]
            own = part.last_atom - part.first_atom
            few = plan.alike[urn] and expected_distinct(units, own, part.concentration) <= plan.most_steps
            if plan.gridded[urn] and not few:
                if not tabulated:
                    tabulated = _tabulate_errors(baseline, errors)
                size = draw_distribution(
                    part, atoms, baseline, errors, plan.step[urn], plan.with_ties, g, rng
                )
                for piece in range(first, last):
                    room, large = points, 0
                    for cell in range(plan.piece_start[piece], plan.piece_start[piece + 1]):
                        large += cells.stand_ins[cell] > 0
                        room += 0 if cells.stand_ins[cell] else cells.units[cell]
                    if len(pieces.values) < at + room + large * size:
                        pieces = _grown(pieces, at, at + room + large * size)
                    at, gaps = _draw_piece(
                        g,
                        size,
                        plan,
                        piece,
                        urn,
                        part.scale,
                        offset,
                        variance,
                        atoms,
                        baseline,
                        counts,
                        pieces,
                        at,
                        rng,
                    )
                    ends[piece + 1] = at
                    hidden[draw, plan.piece_group[piece]] += gaps
                continue
            room = room_needed(units, own, part.concentration) if plan.alike[urn] else units
            if len(pieces.values) < at + room:
                pieces = _grown(pieces, at, at + room)
            if len(batches) < room:
                batches = np.empty(2 * room, np.int64)
            if plan.alike[urn]:
                size = draw_units(part, atoms, early, units, pieces.values[at:], batches, integer(0), rng)
            else:  # The units are exchangeable, so each cell may take the next ones drawn.
                draw_one_by_one(part, atoms, early, units, pieces.values[at:], batches, integer(0), rng)
            for piece in range(first, last):
                for cell in range(plan.piece_start[piece], plan.piece_start[piece + 1]):
                    for index in range(size if plan.alike[urn] else cells.units[cell]):
                        if atoms.latent:
                            pieces.values[at] = apply_link(baseline, pieces.values[at] + offset[cell])
                        pieces.counts[at], pieces.tied[at] = batches[index] * cells.weight[cell], 1.0
                        at += 1
                ends[piece + 1] = at
        if len(out.values) < written + at + len(plan.seen):
            out = _grown(out, written, written + (at + len(plan.seen)) * (draws - draw))
        written = _gather(plan, pieces, ends, out, written, starts[draw * groups + 1 :])
    return out.values[:written], out.counts[:written], out.tied[:written], starts, hidden.ravel()


@hot
def _draw_piece(
    g: Distribution,
    size: int,
    plan: Plan,
    piece: int,
    urn: int,
    scale: float,
    offsets: Floats,
    variances: Floats,
    atoms: Atoms,
    baseline: Baseline,
    counts: Counts,
    out: Entries,
    at: int,
    rng: Generator,
) -> tuple[int, float]:
    """Write a piece's units, given G, from position `at`. Returns where they end, and their hidden gaps."""
    cells, first, last, total = plan.cells, plan.piece_start[piece], plan.piece_start[piece + 1], 0.0
    for cell in range(first, last):
        if cells.stand_ins[cell]:
            total += cells.units[cell] * cells.weight[cell]
            continue
        for _ in range(cells.units[cell]):
            value = g.places[draw_place(g, size, rng)]
            out.values[at] = apply_link(baseline, value + offsets[cell]) if atoms.latent else value
            out.counts[at], out.tied[at], at = cells.weight[cell], 1.0, at + 1
    hidden = 0.0
    convolved, lattice = plan.convolved[piece], baseline.lattice[1] / baseline.lattice[2]
    for cell in range(first, last):
        if not cells.stand_ins[cell]:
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
                    latent, value = value, apply_link(baseline, value)
                    width *= (
                        (value - previous) / max(latent - before, 1e-300) if previous > -math.inf else 0.0
                    )
                    before = latent
                hidden += (
                    counts.drawn[point] * max(counts.drawn[point] - unit, 0.0) * (1.0 - own) * width / 12.0
                )
                tied = (unit - plan.whole) / counts.drawn[point] + own
                tied += lattice / max(value - previous, 1e-300)
                out.values[at], out.counts[at], out.tied[at] = value, counts.drawn[point], min(tied, 1.0)
                at, previous = at + 1, value
        if convolved:
            break
    return at, hidden


@hot
def _gather(plan: Plan, pieces: Entries, ends: Ints, out: Entries, at: int, group_ends: Ints) -> int:
    """Copy each group's pieces and sampled values to `out`."""
    for group in range(len(plan.group_start) - 1):
        for piece in plan.group_pieces[plan.group_start[group] : plan.group_start[group + 1]]:
            for entry in range(ends[piece], ends[piece + 1]):
                out.values[at], out.counts[at] = pieces.values[entry], pieces.counts[entry]
                out.tied[at], at = pieces.tied[entry], at + 1
        for seen in range(plan.seen_start[group], plan.seen_start[group + 1]):
            out.values[at], out.counts[at], out.tied[at] = plan.seen[seen], plan.seen_weights[seen], 1.0
            at += 1
        group_ends[group] = at
    return at


@hot
def _tabulate_errors(baseline: Baseline, errors: Errors) -> bool:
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
    return True


@helper
def _entries(size: int) -> Entries:
    return Entries(np.empty(size), np.empty(size), np.empty(size))


@helper
def _grown(old: Entries, used: int, needed: int) -> Entries:
    new = _entries(needed + needed // 2)
    for at in range(used):
        new.values[at], new.counts[at], new.tied[at] = old.values[at], old.counts[at], old.tied[at]
    return new
