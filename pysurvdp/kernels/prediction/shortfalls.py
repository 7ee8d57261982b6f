"""Sums of the shortfall f(y) = (1 − y/z)^a over an urn's units at or below a line z (Foster, Greer and Thorbecke).

With the urn's measure ν, K ~ BetaBinomial(M, ν(−∞, z], ν(z, ∞)) of its M units are poor. Given K, they follow
the urn that ν(−∞, z] makes. Their sum is matched on three moments (`moments`) unless it is short or very skewed;
then they are drawn a tied batch at a time. The baseline's error is normal.
"""

import math

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, kernel
from pysurvdp.kernels.numerics.ordering import first_above
from pysurvdp.kernels.numerics.special import normal_cdf
from pysurvdp.kernels.numerics.variates import draw_count, draw_split, draw_tied
from pysurvdp.kernels.prediction.baseline import Baseline, apply_link, invert_link
from pysurvdp.kernels.prediction.moments import Moments, draw_matched, negligible_units, sum_shape
from pysurvdp.kernels.prediction.transform_moments import MOST_CELLS, NORMAL_REACH
from pysurvdp.kernels.prediction.urns import Atoms, Slice, Urns, atoms_at, baseline_at, draw_fresh

_SHORT_SUM, _LEAST_MASS, _MOST_SKEWNESS = 100, 8.0, 1.3
"""When a sum is matched. Not derived: tests of the approximations against exact draws are their warrant."""


@kernel
def draw_shortfalls(
    urns: Urns, urn_of: Ints, unsampled: Ints, line: float, power: int, out: Floats, rng: Generator
) -> None:
    """Fill out[draw, piece] with the sum of f over unsampled[piece] units from urn_of[piece]."""
    cells, sums = np.empty((MOST_CELLS, 3)), np.zeros((urns.atoms.values.shape[1] + 1, 3))
    for draw in range(len(out)):
        atoms = atoms_at(urns, draw)
        if draw == 0 or len(urns.atoms.mass_before) > 1:
            _sum_atoms(atoms, line, power, sums)
        baseline, low, high, step = baseline_at(urns, draw), math.inf, -math.inf, math.inf
        for urn in urn_of:
            location, scale = urns.location[draw, urn], urns.scale[draw, urn]
            if urns.concentration[draw, urn] > 0.0:
                low, high = (
                    min(low, location - NORMAL_REACH * scale),
                    max(high, location + NORMAL_REACH * scale),
                )
                step = min(step, scale / 16.0)
        point = invert_link(baseline, line)
        high, count = min(high, point), 0
        if high > low:
            step = max(step, (high - low) / (MOST_CELLS - 1))
            count = int((high - low) / step) + 1
            _average_powers(baseline, line, power, high, step, cells[:count], rng)
        for piece in range(len(urn_of)):
            urn = urn_of[piece]
            location, scale, alpha = (
                urns.location[draw, urn],
                urns.scale[draw, urn],
                urns.concentration[draw, urn],
            )
            first, last = urns.first_atom[draw, urn], urns.last_atom[draw, urn]
            stop, error = first_above(atoms.values, first, last, line), (point - location) / scale
            p, m1, m2, m3 = 0.0, 0.0, 0.0, 0.0
            if alpha > 0.0 and count:
                p = normal_cdf(error)
                m1, m2, m3 = _weigh(cells[:count], (high - location) / step, scale / step)
            if math.isinf(alpha):
                poor, mass, total = draw_count(unsampled[piece], p, rng), alpha, p
            else:
                mass = total = alpha * p + (atoms.mass_before[stop] - atoms.mass_before[first])
                rest = alpha * (1.0 - p) + (atoms.mass_before[last] - atoms.mass_before[stop])
                poor = draw_split(unsampled[piece], mass, rest, rng) if mass > 0.0 else 0
                m1 = alpha * m1 + sums[stop, 0] - sums[first, 0]
                m2 = alpha * m2 + sums[stop, 1] - sums[first, 1]
                m3 = alpha * m3 + sums[stop, 2] - sums[first, 2]
            part = Slice(location, scale, alpha, 0.0, first, stop, -math.inf, error, 0.0, p)
            moments = _central(m1 / total, m2 / total, m3 / total)
            out[draw, piece] = _sum(part, atoms, baseline, line, power, poor, mass, moments, rng)


@hot
def _sum_atoms(atoms: Atoms, line: float, power: int, sums: Floats) -> None:
    """The running sums of the atoms' masses times f, f² and f³."""
    for atom in range(len(atoms.values)):
        f = max(1.0 - atoms.values[atom] / line, 0.0) ** power
        term = atoms.mass_before[atom + 1] - atoms.mass_before[atom]
        for k in range(3):
            term *= f
            sums[atom + 1, k] = sums[atom, k] + term


@hot
def _average_powers(
    baseline: Baseline, line: float, power: int, top: float, step: float, cells: Floats, rng: Generator
) -> None:
    """The averages of f, f² and f³ over even cells from `top` downwards, by points with a random shift."""
    points, shift = 32 if baseline.lattice[1] > 0.0 else 8, rng.random() if baseline.lattice[1] > 0.0 else 0.5
    for cell in range(len(cells)):
        p1, p2, p3 = 0.0, 0.0, 0.0
        for point in range(points):
            value = apply_link(baseline, top - step * (cell + (point + shift) / points))
            f = max(1.0 - value / line, 0.0) ** power
            p1, p2, p3 = p1 + f, p2 + f * f, p3 + f * f * f
        cells[cell, 0], cells[cell, 1], cells[cell, 2] = p1 / points, p2 / points, p3 / points


@hot
def _weigh(cells: Floats, centre: float, sd: float) -> tuple[float, float, float]:
    """The cells' sums, weighted by a normal density with Sheppard's correction. Centre and sd are in cells."""
    variance, first = max(sd * sd - 1.0 / 12.0, 0.25), max(int(centre - NORMAL_REACH * sd), 0)
    gap = first + 0.5 - centre
    weight = math.exp(-0.5 * gap * gap / variance) / math.sqrt(2.0 * math.pi * variance)
    ratio, decay, m1, m2, m3 = math.exp(-(gap + 0.5) / variance), math.exp(-1.0 / variance), 0.0, 0.0, 0.0
    for cell in range(first, min(int(centre + NORMAL_REACH * sd) + 1, len(cells))):
        m1, m2, m3 = m1 + weight * cells[cell, 0], m2 + weight * cells[cell, 1], m3 + weight * cells[cell, 2]
        weight, ratio = weight * ratio, ratio * decay
    return m1, m2, m3


@hot
def _central(m1: float, m2: float, m3: float) -> Moments:
    variance = m2 - m1 * m1
    if not variance > 1e-5 * m2:  # One value holds all the mass, to within the quadrature's error.
        return Moments(m1, 0.0, 0.0, 3.0)
    sd = math.sqrt(variance)
    return Moments(m1, sd, (m3 - m1 * (3.0 * m2 - 2.0 * m1 * m1)) / (variance * sd), 3.0)


@hot
def _sum(
    part: Slice,
    atoms: Atoms,
    baseline: Baseline,
    line: float,
    power: int,
    units: int,
    mass: float,
    moments: Moments,
    rng: Generator,
) -> float:
    if units > _SHORT_SUM and mass > _LEAST_MASS and abs(sum_shape(moments, units, mass)[1]) < _MOST_SKEWNESS:
        return max(draw_matched(moments, units, mass, rng), 0.0)
    total, negligible, fresh = 0.0, negligible_units(units, mass, moments), part.concentration * part.p_high
    while units > 0:
        if _SHORT_SUM < units < negligible:
            return max(total + draw_matched(moments, units, mass, rng), 0.0)
        u = 0.0 if math.isinf(mass) else mass * rng.random()
        if u < fresh or part.first_atom == part.last_atom:
            value = draw_fresh(part, baseline, rng)
        else:
            reach = atoms.mass_before[part.first_atom] + u - fresh
            value = atoms.values[
                first_above(atoms.mass_before, part.first_atom + 1, part.last_atom, reach) - 1
            ]
        tied = draw_tied(units, mass, rng)
        total, units = total + tied * max(1.0 - value / line, 0.0) ** power, units - tied
    return total
