"""One draw of a whole population, as values with counts, and the statistics that need them in order.

An urn's units are drawn exactly where that takes few steps. Otherwise, if allowed, the baseline is cut
into fine bins, the bins' and atoms' counts are drawn, and a bin's units are placed at its mean.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.kernels.jit import helper, hot, integer, kernel
from pysurvdp.kernels.numerics.ordering import first_above, select, sort
from pysurvdp.kernels.numerics.special import normal_cdf
from pysurvdp.kernels.numerics.variates import draw_count
from pysurvdp.kernels.prediction.baseline import (
    IDENTITY,
    MIXTURE,
    Baseline,
    apply_link,
    error_cdf,
    error_quantile,
)
from pysurvdp.kernels.prediction.urns import (
    Atoms,
    Groups,
    Slice,
    Urns,
    atoms_at,
    baseline_at,
    draw_one_by_one,
    draw_units,
    room_needed,
    whole_urn,
)


class Plan(NamedTuple):
    """How to draw each urn in one draw."""

    cells: Ints
    """The cells, in the order of their urns."""
    urn_start: Ints
    binned: Bools
    bin_errors: Floats
    bin_probabilities: Floats


@kernel
def draw_population(
    urns: Urns, draw: int, groups: Groups, offsets: Floats, plan: Plan, rng: Generator
) -> tuple[Floats, Ints, Ints]:
    """Values, counts, and where each group's begin. The values are in no order, and may repeat."""
    atoms, baseline = atoms_at(urns, draw), baseline_at(urns, draw)
    starts, ends, size = _lay_out(urns, draw, groups, plan)
    values, counts = np.empty(size), np.empty(size, np.int64)
    # With latent atoms the link comes last, after the cell's offset.
    link = integer(IDENTITY) if atoms.latent else baseline.link
    early = Baseline(baseline.family, baseline.shape, link, baseline.knots, baseline.levels, baseline.lattice)
    for urn in range(len(plan.binned)):
        cells, part = plan.cells[plan.urn_start[urn] : plan.urn_start[urn + 1]], whole_urn(urns, draw, urn)
        if len(cells) == 0:
            continue
        if plan.binned[urn]:
            places, running = _draw_distribution(part, atoms, early, plan, rng)
            for cell in cells:
                ends[cell] = _scatter(
                    places, running, groups.unsampled[cell], values, counts, starts[cell], rng
                )
        elif len(cells) == 1:
            cell = cells[0]
            ends[cell] = draw_units(
                part, atoms, early, groups.unsampled[cell], values, counts, starts[cell], rng
            )
        else:
            units = 0
            for cell in cells:
                units += groups.unsampled[cell]
            # The units are exchangeable, so each cell may take the next ones drawn.
            pool, at = np.empty(units), 0
            draw_one_by_one(part, atoms, early, units, pool, np.empty(units, np.int64), integer(0), rng)
            for cell in cells:
                ends[cell] = starts[cell] + groups.unsampled[cell]
                for place in range(starts[cell], ends[cell]):
                    values[place], counts[place], at = pool[at], 1, at + 1
    group_start, at = np.zeros(len(groups.cell_start), np.int64), 0
    for group in range(len(group_start) - 1):
        for cell in range(groups.cell_start[group], groups.cell_start[group + 1]):
            for place in range(starts[cell], ends[cell]):
                value = apply_link(baseline, values[place] + offsets[cell]) if atoms.latent else values[place]
                values[at], counts[at], at = value, counts[place], at + 1
        for seen in range(groups.seen_start[group], groups.seen_start[group + 1]):
            count = groups.seen_before[seen + 1] - groups.seen_before[seen]
            values[at], counts[at], at = groups.seen[seen], count, at + 1
        group_start[group + 1] = at
    return values, counts, group_start


@kernel
def values_at_ranks(values: Floats, counts: Ints, group_start: Ints, ranks: Ints) -> Floats:
    """Each group's value at its rank, counted from 1. It reorders the entries."""
    out = np.empty(len(ranks))
    for group in range(len(out)):
        out[group] = select(values, counts, group_start[group], group_start[group + 1], ranks[group])
    return out


@kernel
def pairwise_gaps(values: Floats, counts: Ints, group_start: Ints) -> Floats:
    """Each group's Σᵢ Σⱼ |yᵢ − yⱼ| / 2. It sorts the entries."""
    stack, out = np.empty(128, np.int64), np.zeros(len(group_start) - 1)
    for group in range(len(out)):
        start, stop, size, below = group_start[group], group_start[group + 1], 0.0, 0.0
        sort(values, counts, start, stop, stack)
        for at in range(start, stop):
            size += counts[at]
        for at in range(start, stop - 1):
            below += counts[at]
            out[group] += (values[at + 1] - values[at]) * below * (size - below)
    return out


@kernel
def family_bins(
    urns: Urns, draw: int, normal_errors: Floats, normal_probabilities: Floats
) -> tuple[Floats, Floats]:
    """Bins for an error that is not normal: the normal's carried over by quantiles, or even ones for a mixture."""
    baseline, count = baseline_at(urns, draw), len(normal_errors)
    errors, probabilities = np.empty(count), np.empty(count)
    last = -math.inf
    for at in range(count):
        if baseline.family == MIXTURE:
            low = baseline.shape[0] - 7.0
            width = (baseline.shape[baseline.shape.size // 2 - 1] + 7.0 - low) / count
            reached = max(error_cdf(baseline, low + (at + 1) * width), last)
            errors[at], probabilities[at], last = low + (at + 0.5) * width, reached - max(last, 0.0), reached
        else:
            last = error_quantile(baseline, normal_cdf(normal_errors[at]), last, math.inf)
            errors[at], probabilities[at] = last, normal_probabilities[at]
    return errors, probabilities


@helper
def _lay_out(urns: Urns, draw: int, groups: Groups, plan: Plan) -> tuple[Ints, Ints, int]:
    """Where each cell may write, leaving room after each group for its sampled values."""
    starts, at = np.empty(len(groups.urn), np.int64), 0
    for group in range(len(groups.cell_start) - 1):
        for cell in range(groups.cell_start[group], groups.cell_start[group + 1]):
            urn, units, starts[cell] = groups.urn[cell], groups.unsampled[cell], at
            atoms = urns.last_atom[draw, urn] - urns.first_atom[draw, urn]
            if plan.binned[urn]:
                at += min(units, atoms + len(plan.bin_errors))
            elif plan.urn_start[urn + 1] - plan.urn_start[urn] == 1:
                at += room_needed(units, atoms, urns.concentration[draw, urn])
            else:
                at += units
        at += groups.seen_start[group + 1] - groups.seen_start[group]
    return starts, np.empty(len(starts), np.int64), at


@helper
def _draw_distribution(
    part: Slice, atoms: Atoms, baseline: Baseline, plan: Plan, rng: Generator
) -> tuple[Floats, Floats]:
    """The urn's random distribution G on its atoms and bins: their values and running sum of weights.

    (G(a₁), …, G(B₁), …) ~ Dirichlet(m₁, …, αH(B₁), …), for atoms aⱼ of mass mⱼ and bins Bₖ. If α is infinite, G = H.
    """
    parametric = math.isinf(part.concentration)
    own = 0 if parametric else part.last_atom - part.first_atom
    places, running = np.empty(own + len(plan.bin_errors)), np.zeros(own + len(plan.bin_errors) + 1)
    for at in range(len(places)):
        if at < own:
            atom = part.first_atom + at
            places[at], mass = atoms.values[atom], atoms.mass_before[atom + 1] - atoms.mass_before[atom]
        else:
            places[at] = apply_link(baseline, part.location + part.scale * plan.bin_errors[at - own])
            mass = plan.bin_probabilities[at - own] * (1.0 if parametric else part.concentration)
        running[at + 1] = running[at] + mass
    if not parametric:
        # One unit drawn from the mean measure, then Dirichlet weights given it, is again a draw of the
        # distribution; and the weights cannot all underflow, however small the concentration.
        first = first_above(running, integer(1), len(places), running[-1] * rng.random()) - 1
        before = 0.0
        for at in range(len(places)):
            mass, before = running[at + 1] - before + (at == first), running[at + 1]
            running[at + 1] = running[at] + (rng.standard_gamma(mass) if mass > 0.0 else 0.0)
    return places, running


@hot
def _scatter(
    places: Floats, running: Floats, units: int, values: Floats, counts: Ints, at: int, rng: Generator
) -> int:
    """Write a multinomial draw of `units` units over the places, and return where it ends."""
    if units <= len(places):
        for index in range(at, at + units):
            place = first_above(running, integer(1), len(places), running[-1] * rng.random()) - 1
            values[index], counts[index] = places[place], 1
        return at + units
    for place in range(len(places) - 1, -1, -1):
        count = draw_count(units, 1.0 - running[place] / running[place + 1], rng)
        if count > 0:
            values[at], counts[at] = places[place], count
            at, units = at + 1, units - count
    return at
