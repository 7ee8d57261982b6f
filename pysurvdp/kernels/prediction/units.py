"""Single units from the urns, one after another, each with its own covariates."""

import math
from typing import NamedTuple

from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import kernel
from pysurvdp.kernels.numerics.ordering import first_above
from pysurvdp.kernels.numerics.warps import Warps, warp
from pysurvdp.kernels.prediction.baseline import Baseline, apply_link, draw_error


class Contents(NamedTuple):
    """The urns in one draw."""

    location: Floats
    scale: Floats
    concentration: Floats
    first_atom: Ints
    last_atom: Ints
    atoms: Floats
    mass_before: Floats
    latent: bool
    """Whether the atoms are residuals, which take an offset and the link, or responses."""


@kernel
def draw_in_turn(
    urns: Contents,
    baseline: Baseline,
    unit_start: Ints,
    offsets: Floats,
    warps: Warps,
    out: Floats,
    rng: Generator,
) -> None:
    """Fill `out` with units sorted by urn. Each joins its urn before the next is drawn.

    That is the conditional of `urns.draw_one_by_one`, here with an offset for each unit.
    """
    for urn in range(len(unit_start) - 1):
        start, stop = unit_start[urn], unit_start[urn + 1]
        first, last, fresh = urns.first_atom[urn], urns.last_atom[urn], urns.concentration[urn]
        mass = fresh + urns.mass_before[last] - urns.mass_before[first]
        for unit in range(start, stop):
            u = 0.0 if math.isinf(fresh) else (mass + (unit - start)) * rng.random()
            if u >= mass and unit > start:
                out[unit] = out[min(start + int(u - mass), unit - 1)]
            elif u < fresh or first == last:
                value = urns.location[urn] + urns.scale[urn] * draw_error(baseline, rng)
                out[unit] = value if urns.latent else apply_link(baseline, value)
            else:
                reach = urns.mass_before[first] + u - fresh
                out[unit] = urns.atoms[first_above(urns.mass_before, first + 1, last, reach) - 1]
        if urns.latent:
            for unit in range(start, stop):
                out[unit] = apply_link(baseline, warp(warps, 0, unit, out[unit] + offsets[unit]))
