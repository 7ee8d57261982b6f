"""Pólya urns (Blackwell and MacQueen 1973): their layout in arrays, and drawing units from one.

An urn is the posterior of one Dirichlet process: atoms with masses, a concentration α and a baseline.
A cell is a number of unsampled units that come from one urn, each shifted by the cell's offset before
the link. A group is the cells and the sampled values that one statistic is taken over.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import helper, hot, hottest
from pysurvdp.kernels.numerics.ordering import first_above
from pysurvdp.kernels.numerics.variates import draw_split, draw_tied
from pysurvdp.kernels.prediction.baseline import Baseline, apply_link, draw_error, error_quantile


class Atoms(NamedTuple):
    """The urns' atoms, end to end and ascending within each urn."""

    values: Floats
    mass_before: Floats
    """The running sum of the masses, from 0: one entry more than `values`."""
    latent: bool
    """Whether the values take the offset and the link, as residuals do, or are responses already."""


class Urns(NamedTuple):
    """All urns in a block of draws. Arrays are (draw, ...); one row serves all draws in `atoms` and `baseline`."""

    location: Floats
    scale: Floats
    concentration: Floats
    first_atom: Ints
    last_atom: Ints
    """One past each urn's last atom."""
    atoms: Atoms
    baseline: Baseline


class Groups(NamedTuple):
    """Cells and distinct sampled values, each end to end in the order of their groups."""

    cell_start: Ints
    urn: Ints
    unsampled: Ints
    seen_start: Ints
    seen: Floats
    """Ascending within each group."""
    seen_before: Ints
    """The running sum of how often each value was sampled, from 0."""


class Slice(NamedTuple):
    """One urn in one draw, restricted to an interval: its atoms there, and the error's ends and their probabilities."""

    location: float
    scale: float
    concentration: float
    offset: float
    first_atom: int
    last_atom: int
    low: float
    high: float
    p_low: float
    p_high: float


@helper
def atoms_at(urns: Urns, draw: int) -> Atoms:
    atoms = urns.atoms
    row = min(draw, len(atoms.values) - 1)
    return Atoms(atoms.values[row], atoms.mass_before[row], atoms.latent)


@helper
def baseline_at(urns: Urns, draw: int) -> Baseline:
    whole = urns.baseline
    shape = whole.shape[min(draw, len(whole.shape) - 1)]
    row = min(draw, len(whole.knots) - 1)
    return Baseline(whole.family, shape, whole.link, whole.knots[row], whole.levels[row], whole.lattice)


@hot
def whole_urn(urns: Urns, draw: int, urn: int) -> Slice:
    first, last = urns.first_atom[draw, urn], urns.last_atom[draw, urn]
    location, scale, concentration = (
        urns.location[draw, urn],
        urns.scale[draw, urn],
        urns.concentration[draw, urn],
    )
    return Slice(location, scale, concentration, 0.0, first, last, -math.inf, math.inf, 0.0, 1.0)


@hot
def expected_distinct(units: int, atoms: int, mass: float) -> float:
    """About how many different values `units` units take, given the atoms and the baseline's mass."""
    if mass > 1e3 * units:
        return float(units)
    return min(float(units), atoms + (mass * math.log1p(units / mass) + 1.0 if mass > 0.0 else 0.0))


@hot
def room_needed(units: int, atoms: int, mass: float) -> int:
    """Entries that `draw_units` can be trusted to stay within: tens of standard deviations to spare."""
    return min(units, int(4.0 * expected_distinct(units, atoms, mass)) + 100)


@hottest
def draw_fresh(part: Slice, baseline: Baseline, rng: Generator) -> float:
    """A new value from the baseline within the slice."""
    if part.p_high - part.p_low == 1.0:
        error = draw_error(baseline, rng)
    else:
        p = part.p_low + (part.p_high - part.p_low) * rng.random()
        error = error_quantile(baseline, p, part.low, part.high)
    return apply_link(baseline, part.offset + part.location + part.scale * error)


@hot
def draw_one_by_one(
    part: Slice,
    atoms: Atoms,
    baseline: Baseline,
    units: int,
    values: Floats,
    counts: Ints,
    at: int,
    rng: Generator,
) -> int:
    """Write `units` units from position `at`, in the order drawn, and return where they end.

    After k of them, the next is drawn from (αH + Σⱼ mⱼδ(aⱼ) + Σᵢ δ(yᵢ)) / (α + Σⱼ mⱼ + k), for the baseline H and
    atoms aⱼ of mass mⱼ: equation 8 of Nandram and Yin (2016), where each mass is a count.
    """
    fresh = _fresh_mass(part)
    before = atoms.mass_before[part.first_atom]
    mass = fresh + atoms.mass_before[part.last_atom] - before
    for drawn in range(units):
        u = 0.0 if math.isinf(fresh) else (mass + drawn) * rng.random()
        if u >= mass and drawn > 0:
            values[at + drawn] = values[at + min(int(u - mass), drawn - 1)]
        elif u < fresh or part.first_atom == part.last_atom:
            values[at + drawn] = draw_fresh(part, baseline, rng)
        else:
            atom = first_above(atoms.mass_before, part.first_atom + 1, part.last_atom, before + u - fresh) - 1
            values[at + drawn] = _atom_value(atoms, atom, part.offset, baseline)
        counts[at + drawn] = 1
    return at + units


@hot
def draw_units(
    part: Slice,
    atoms: Atoms,
    baseline: Baseline,
    units: int,
    values: Floats,
    counts: Ints,
    at: int,
    rng: Generator,
) -> int:
    """Write `units` units as values with counts from position `at`, exactly, and return where they end.

    Successive beta-binomials share the units among the atoms; the rest take fresh values, a tied batch
    at a time. That is about k + α log(1 + units/α) steps.
    """
    fresh = _fresh_mass(part)
    if units <= 4.0 * expected_distinct(units, part.last_atom - part.first_atom, fresh):
        return draw_one_by_one(part, atoms, baseline, units, values, counts, at, rng)
    for atom in range(part.first_atom, part.last_atom):
        own = atoms.mass_before[atom + 1] - atoms.mass_before[atom]
        rest = atoms.mass_before[part.last_atom] - atoms.mass_before[atom + 1] + fresh
        count = draw_split(units, own, rest, rng)
        if count > 0:
            values[at], counts[at] = _atom_value(atoms, atom, part.offset, baseline), count
            at, units = at + 1, units - count
            if units == 0:
                break
    while units > 0:
        values[at], counts[at] = draw_fresh(part, baseline, rng), draw_tied(units, fresh, rng)
        at, units = at + 1, units - counts[at]
    return at


@hot
def _fresh_mass(part: Slice) -> float:
    return (
        part.concentration
        if math.isinf(part.concentration)
        else part.concentration * (part.p_high - part.p_low)
    )


@hot
def _atom_value(atoms: Atoms, atom: int, offset: float, baseline: Baseline) -> float:
    return apply_link(baseline, atoms.values[atom] + offset) if atoms.latent else atoms.values[atom]
