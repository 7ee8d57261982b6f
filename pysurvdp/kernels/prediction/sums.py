"""The sum of an urn's unsampled units: exactly, or by a draw matched on three moments where that is safe."""

import math

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, integer, kernel
from pysurvdp.kernels.numerics.variates import draw_split, draw_tied
from pysurvdp.kernels.prediction.baseline import Baseline
from pysurvdp.kernels.prediction.moments import Moments, draw_matched, negligible_units, sum_shape
from pysurvdp.kernels.prediction.urns import (
    Atoms,
    Slice,
    Urns,
    atoms_at,
    baseline_at,
    draw_fresh,
    draw_units,
    expected_distinct,
    whole_urn,
)

LONG_SUM = 5000.0
"""The number of fresh values beyond which an approximate sum that cannot be matched is left to the caller."""
_SHORT_WHOLE, _SHORT_REPEATS, _SHORT_FRESH = 50, 30, 100
"""Sums of no more units, of all kinds or of one, are drawn exactly, which is as cheap. Judgements."""
_LEAST_MASS, _LEAST_VARIANCE, _LEAST_STEPS, _MOST_SKEWNESS, _KURTOSIS_GAP = 25.0, 100.0, 40.0, 0.7, 0.2
"""The limits of `_can_match`. Not derived: tests of the approximations against exact draws are their warrant."""


@kernel
def urn_sums(
    urns: Urns,
    urn_of: Ints,
    unsampled: Ints,
    moments: Floats,
    grain: float,
    approximate: bool,
    out: Floats,
    rng: Generator,
) -> None:
    """Fill out[draw, piece] with the sum of unsampled[piece] units from urn_of[piece].

    `moments` (draw, urn, 4) describes the baselines, and is read only if `approximate`. Then NaN marks a
    long sum too far from normal to be matched; that depends on the parameters alone.
    """
    most = 8
    for draw in range(len(out)):
        for urn in urn_of:
            most = max(most, 4 * (urns.last_atom[draw, urn] - urns.first_atom[draw, urn]))
    values, counts = np.empty(most), np.empty(most, np.int64)
    for piece in range(len(urn_of)):
        urn, known, seen = urn_of[piece], -1, Moments(0.0, 0.0, 0.0, 0.0)
        for draw in range(len(out)):
            part, atoms = whole_urn(urns, draw, urn), atoms_at(urns, draw)
            if approximate and (part.first_atom != known or len(urns.atoms.values) > 1):
                known, seen = part.first_atom, _atom_moments(atoms, part.first_atom, part.last_atom)
            fresh = Moments(0.0, 0.0, 0.0, 0.0)
            if approximate:
                fresh = Moments(
                    moments[draw, urn, 0],
                    moments[draw, urn, 1],
                    moments[draw, urn, 2],
                    moments[draw, urn, 3],
                )
            baseline = baseline_at(urns, draw)
            out[draw, piece] = _sum(
                part, atoms, baseline, unsampled[piece], seen, fresh, grain, approximate, values, counts, rng
            )


@hot
def _sum(
    part: Slice,
    atoms: Atoms,
    baseline: Baseline,
    units: int,
    seen: Moments,
    fresh: Moments,
    grain: float,
    approximate: bool,
    values: Floats,
    counts: Ints,
    rng: Generator,
) -> float:
    """BetaBinomial(units, α, Σm) units are fresh; the rest repeat atoms (Nandram and Yin 2016, equation 8)."""
    alpha = part.concentration
    mass = atoms.mass_before[part.last_atom] - atoms.mass_before[part.first_atom]
    if approximate and units > _SHORT_WHOLE:
        weight = 1.0 if math.isinf(alpha) else alpha / (alpha + mass)
        whole = _mix(seen, fresh, weight)
        if _can_match(whole, units, alpha + mass, grain if weight > 0.5 else math.inf):
            return draw_matched(whole, units, alpha + mass, rng)
        if _fresh_values_needed(units * weight, alpha, fresh) > LONG_SUM:
            return math.nan
    new = units if math.isinf(alpha) else draw_split(units, alpha, mass, rng)
    total = 0.0
    if approximate and units - new > _SHORT_REPEATS and _can_match(seen, units - new, mass, math.inf):
        total = draw_matched(seen, units - new, mass, rng)
    elif units > new:
        old = Slice(0.0, 1.0, 0.0, 0.0, part.first_atom, part.last_atom, 0.0, 0.0, 0.0, 0.0)
        for at in range(draw_units(old, atoms, baseline, units - new, values, counts, integer(0), rng)):
            total += values[at] * counts[at]
    # What is left once most units have their values adds too little variance for its shape to matter.
    negligible = negligible_units(new, alpha, fresh) if approximate else 0.0
    while new > 0:
        if _SHORT_FRESH < new < negligible:
            return total + draw_matched(fresh, new, alpha, rng)
        tied = draw_tied(new, alpha, rng)
        total += tied * draw_fresh(part, baseline, rng)
        new -= tied
    return total


@hot
def _fresh_values_needed(units: float, alpha: float, fresh: Moments) -> float:
    left = int(negligible_units(units, alpha, fresh))
    return expected_distinct(int(units), integer(0), alpha) - expected_distinct(left, integer(0), alpha)


@hot
def _atom_moments(atoms: Atoms, first: int, last: int) -> Moments:
    if last - first < 2:
        return Moments(atoms.values[first] if last > first else 0.0, 0.0, 0.0, 0.0)
    origin, span = atoms.values[first], max(atoms.values[last - 1] - atoms.values[first], 1e-300)
    mass, mean = atoms.mass_before[last] - atoms.mass_before[first], 0.0
    for atom in range(first, last):
        mean += (atoms.mass_before[atom + 1] - atoms.mass_before[atom]) * (atoms.values[atom] - origin)
    mean = origin + mean / mass
    second, third, fourth = 1e-150, 0.0, 0.0
    for atom in range(first, last):
        gap = (atoms.values[atom] - mean) / span
        term = (atoms.mass_before[atom + 1] - atoms.mass_before[atom]) / mass * gap * gap
        second, third, fourth = second + term, third + term * gap, fourth + term * gap * gap
    return Moments(
        mean, span * math.sqrt(second), third / (second * math.sqrt(second)), fourth / (second * second)
    )


@hot
def _mix(first: Moments, second: Moments, weight: float) -> Moments:
    """The moments of a mixture that gives `weight` to the second distribution."""
    if weight == 0.0 or weight == 1.0:
        return second if weight == 1.0 else first
    gap = second.mean - first.mean
    sd = math.sqrt((1.0 - weight) * (first.sd**2 + weight * gap * gap) + weight * second.sd**2)
    third, fourth = 0.0, 0.0
    for moments, share, shift in (
        (first, 1.0 - weight, -weight * gap),
        (second, weight, (1.0 - weight) * gap),
    ):
        s, d = moments.sd / sd, shift / sd
        third += share * (moments.skewness * s**3 + 3.0 * s * s * d + d**3)
        fourth += share * (
            moments.kurtosis * s**4 + 4.0 * moments.skewness * s**3 * d + 6.0 * s * s * d * d + d**4
        )
    return Moments(first.mean + weight * gap, sd, third, fourth)


@hot
def _can_match(moments: Moments, units: int, mass: float, grain: float) -> bool:
    """Whether a shifted gamma is within 0.01 of the sum's distribution function.

    It must be long, and its kurtosis near the gamma's. And its sd must span many steps of the values' spacing: the
    `grain`, or that of the coarsest lattice that values with this kurtosis can lie on.
    """
    variance, skewness = sum_shape(moments, units, mass)
    spacing_square = min((grain / moments.sd) ** 2, moments.kurtosis + 3.0)
    if mass < _LEAST_MASS or variance < max(_LEAST_STEPS**2 * spacing_square, _LEAST_VARIANCE):
        return False
    # The chances that two, three or four given units share a value, and that two pairs do, separately.
    p2 = 1.0 / (mass + 1.0)
    p3 = 2.0 * p2 / (mass + 2.0)
    p4 = 3.0 * p3 / (mass + 3.0)
    p22 = (1.0 - p2) / ((mass + 2.0) * (mass + 3.0))
    m2 = units * (units - 1.0)
    m3 = m2 * (units - 2.0)
    m4 = m3 * (units - 3.0)
    fourth_powers = units + 7.0 * m2 * p2 + 6.0 * m3 * p3 + m4 * p4
    square_pairs = m2 * (1.0 - p2) + 2.0 * m3 * (p2 - p3) + m4 * p22
    excess = (moments.kurtosis * fourth_powers + 3.0 * square_pairs) / (variance * variance) - 3.0
    return abs(skewness) < _MOST_SKEWNESS and abs(excess - 1.5 * skewness * skewness) < _KURTOSIS_GAP
