"""Many units at once, as counts on a grid, at a cost that does not depend on how many they are.

Given the urn's random distribution G, a cell's units are independent draws from G, each with its weight w. Their
weighted counts have the mean Σw·G and the covariance Σw²·(diag G − GG'). So r pseudo-units are drawn from G, each with
the weight c = √(Σw²/r), and the weight Σw − rc that is left is spread in proportion to G. That has the same mean and
covariance, and is exact if r is the number of units. A multinomial draw for all cells together would not: it takes
their offsets for random.

The grid is shifted at random in each draw, so that no heap, line or rounding of the response is biased by it.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, hottest, integer
from pysurvdp.kernels.numerics.ordering import first_above
from pysurvdp.kernels.numerics.variates import draw_gamma
from pysurvdp.kernels.prediction.baseline import NORMAL, Baseline, apply_link
from pysurvdp.kernels.prediction.urns import Atoms, Slice

MOST_POINTS = 4096
"""On the grid of residuals, and on that of offsets."""


class GridDistribution(NamedTuple):
    """Room for one urn's G, on ascending places: residuals with covariates, and responses without."""

    places: Floats
    running: Floats
    """G's distribution function before each place, and then 1."""
    tied: Floats
    """The chance that two units of one place have the very same value."""
    widths: Floats
    """From the baseline's previous point to this one; 0 for an atom."""


class Errors(NamedTuple):
    """A fine table of an error that is not normal, in one draw."""

    points: Floats
    probabilities: Floats
    spacing: float
    """Between the points, in standard deviations; infinite if none may be skipped."""


class GridCells(NamedTuple):
    """The unsampled units, by cell."""

    units: Ints
    weight: Floats
    """The mean weight of its units."""
    pseudo_units: Ints
    """r; or 0 if each of its units is drawn."""
    pseudo_weight: Floats
    """c."""
    tail_units: float
    """At most so many units at each end of a grid are placed one by one."""


class GridCounts(NamedTuple):
    """Room for weighted counts on a grid."""

    expected: Floats
    drawn: Floats
    work: Floats


@hot
def draw_distribution(
    urn: Slice,
    atoms: Atoms,
    baseline: Baseline,
    errors: Errors,
    step: float,
    reach: float,
    with_ties: bool,
    g: GridDistribution,
    rng: Generator,
) -> int:
    """Draw G on the atoms and on points of the baseline `step` sds apart. Returns the number of places.

    (G(a₁), …, G(B₁), …) ~ Dirichlet(m₁, …, αH(B₁), …), for atoms aⱼ of mass mⱼ and the points' bins Bₖ.
    A normal baseline ends `reach` sds from its mean. If α is infinite, G = H. The share of a bin's units that are tied
    with a given one is Beta(1, αH(B)); unless `with_ties`, its mean will do.
    """
    alpha, normal = urn.concentration, baseline.family == NORMAL
    parametric, shift = math.isinf(alpha), rng.random()
    stride = max(int(step / errors.spacing), 1)
    first = int(shift * stride)
    points = int(2.0 * reach / step) if normal else (len(errors.points) - first + stride - 1) // stride
    total = step / math.sqrt(2.0 * math.pi) if normal else 1.0 / errors.probabilities[first::stride].sum()
    atom, size, g.running[0] = urn.last_atom if parametric else urn.first_atom, 0, 0.0
    # Each normal density follows from the last.
    previous, error, decay = math.inf, shift * step - reach, math.exp(-step * step)
    density, ratio = math.exp(-0.5 * error * error), math.exp(-step * (error + 0.5 * step))
    for point in range(points + 1):
        place, chance = math.inf, 0.0
        if point < points and alpha > 0.0:
            error = (point + shift) * step - reach if normal else errors.points[first + point * stride]
            chance = density if normal else errors.probabilities[first + point * stride]
            density, ratio = density * ratio, ratio * decay
            place = urn.location + urn.scale * error
            place = place if atoms.latent else apply_link(baseline, place)
        while atom < urn.last_atom and atoms.values[atom] <= place:
            g.places[size], g.tied[size], g.widths[size] = atoms.values[atom], 1.0, 0.0
            g.running[size + 1] = g.running[size] + (atoms.mass_before[atom + 1] - atoms.mass_before[atom])
            atom, size = atom + 1, size + 1
        if chance > 0.0:
            mass = total * chance * (1.0 if parametric else alpha)
            g.places[size], g.widths[size], previous = place, max(place - previous, 0.0), place
            g.tied[size] = 0.0 if parametric else 1.0 / (1.0 + mass)
            if with_ties and not parametric:
                g.tied[size] = -math.expm1(-rng.standard_exponential() / mass)
            g.running[size + 1], size = g.running[size] + mass, size + 1
    if not parametric:
        # One unit drawn from the mean measure, then Dirichlet weights given it, is again a draw of G; and the
        # weights cannot all underflow, however small the concentration.
        chosen, before = first_above(g.running, integer(1), size, g.running[size] * rng.random()) - 1, 0.0
        for at in range(size):
            mass, before = g.running[at + 1] - before + (at == chosen), g.running[at + 1]
            g.running[at + 1] = g.running[at] + draw_gamma(mass, rng)
    scale = 1.0 / g.running[size]
    for at in range(size + 1):
        g.running[at] *= scale
    return size


@hottest
def draw_place(g: GridDistribution, size: int, rng: Generator) -> int:
    return first_above(g.running, integer(1), size, rng.random()) - 1


@hot
def count_cell(
    g: GridDistribution, size: int, cells: GridCells, cell: int, counts: GridCounts, rng: Generator
) -> float:
    """One cell's weighted counts on G's own places. Returns the weight of a typical unit, Σw²/Σw."""
    total, each = cells.units[cell] * cells.weight[cell], cells.pseudo_weight[cell]
    left = max(total - cells.pseudo_units[cell] * each, 0.0)
    for at in range(size):
        chance = g.running[at + 1] - g.running[at]
        counts.expected[at], counts.drawn[at] = total * chance, left * chance
    for _ in range(cells.pseudo_units[cell]):
        counts.drawn[draw_place(g, size, rng)] += each
    unit = cells.pseudo_units[cell] * each * each / total
    tail = min(cells.tail_units, math.floor(0.25 * total / unit))
    _place_tail(counts, size, integer(0), integer(1), tail, unit, rng)
    _place_tail(counts, size, size - 1, integer(-1), tail, unit, rng)
    return unit


@hot
def count_cells(
    g: GridDistribution,
    size: int,
    step: float,
    scale: float,
    cells: GridCells,
    first: int,
    last: int,
    offsets: Floats,
    variances: Floats,
    counts: GridCounts,
    rng: Generator,
) -> tuple[int, float, float, float]:
    """The weighted counts of several cells' latent values, offset + residual, by convolution on an even grid.

    A cell's offsets are taken as uniform, with their mean and variance. Sharing a value between two points adds
    variance, so the grid is then shrunk until the expected counts have the true mean and variance. Returns its
    number of points, its origin and step, and the weight of a typical unit.
    """
    low, high, total, squares, mean, second = math.inf, -math.inf, 0.0, 0.0, 0.0, 0.0
    for cell in range(first, last):
        if cells.pseudo_units[cell]:
            half, weight = 4.0 * math.sqrt(variances[cell]), cells.units[cell] * cells.weight[cell]
            low, high = min(low, offsets[cell] - half), max(high, offsets[cell] + half)
            total, squares = (
                total + weight,
                squares + cells.pseudo_units[cell] * cells.pseudo_weight[cell] ** 2,
            )
            gap = offsets[cell] - offsets[first]
            mean, second = mean + weight * gap, second + weight * (gap * gap + variances[cell])
    centre, variance = offsets[first] + mean / total, second / total - (mean / total) ** 2
    step = max(step, max(high - low, g.places[size - 1] - g.places[0]) / (MOST_POINTS - 8))
    low -= step * (1.0 + rng.random())
    density = 1.0 / step
    across, along = int((high - low) / step) + 3, int((g.places[size - 1] - g.places[0]) * density) + 2
    points = across + along
    padded, spread = counts.work[: along + 6], counts.work[along + 6 : points + 9]
    residuals, whole = padded[3:], counts.work[points + 9 : points + across + 12]
    for at in range(points + across + 12):
        counts.work[at] = 0.0
    for at in range(points + 3):
        counts.expected[at] = counts.drawn[at] = 0.0

    mean, second = 0.0, 0.0
    for at in range(size):
        chance, gap = g.running[at + 1] - g.running[at], g.places[at] - g.places[0]
        point = np.uint32(gap * density)
        share = chance * (gap * density - point)
        residuals[point] += chance - share
        residuals[point + np.uint32(1)] += share
        mean, second = mean + chance * gap, second + chance * gap * gap
    centre, variance = centre + g.places[0] + mean, variance + second - mean * mean

    for cell in range(first, last):
        if cells.pseudo_units[cell]:
            weight, each = cells.units[cell] * cells.weight[cell], cells.pseudo_weight[cell]
            left, middle = max(weight - cells.pseudo_units[cell] * each, 0.0), (offsets[cell] - low) * density
            # The pseudo-units have the cell's mean offset, so the rest takes all its variance.
            half = math.sqrt(3.0 * variances[cell] * min(weight / max(left, 1e-300), 5.0)) * density
            _add_uniform(spread, middle, max(half, 0.5), left)
            _add_uniform(whole, middle, 0.5, weight - left)
            for _ in range(cells.pseudo_units[cell]):
                gap = g.places[draw_place(g, size, rng)] - g.places[0]
                counts.drawn[int(middle + gap * density + rng.random())] += each
    for at in range(across):
        whole[at] += spread[at]
    _convolve(whole, padded, counts.expected)
    _convolve(spread, padded, counts.drawn)

    mean, second = 0.0, 0.0
    for at in range(points):
        mean, second = mean + at * counts.expected[at], second + at * at * counts.expected[at]
    mean, unit, near = mean / total, squares / total, min(int(scale / step) + 3, across)
    step = math.sqrt(max(variance, 0.0) / (second / total - mean * mean))
    # The outermost units are placed as if independent, so they must not reach beyond the outermost offsets.
    most = min(cells.tail_units, math.floor(0.25 * total / unit))
    lowest, highest = whole[:near].sum() / unit, whole[across - near : across].sum() / unit
    _place_tail(counts, points, integer(0), integer(1), min(max(lowest // 2, 4.0), most), unit, rng)
    _place_tail(counts, points, points - 1, integer(-1), min(max(highest // 2, 4.0), most), unit, rng)
    return points, centre - step * mean, step, unit


@hot
def _convolve(factors: Floats, terms: Floats, total: Floats) -> None:
    """Add the convolution to `total`, four factors a pass. Three zeros follow them, and flank the terms."""
    first, second, third, fourth = terms[3:], terms[2:], terms[1:], terms
    for start in range(0, len(factors) - 3, 4):
        a, b, c, d = factors[start], factors[start + 1], factors[start + 2], factors[start + 3]
        if a + b + c + d > 0.0:
            part = total[start:]
            for at in range(len(first)):
                part[at] += (a * first[at] + b * second[at]) + (c * third[at] + d * fourth[at])


@hottest
def _add_uniform(grid: Floats, middle: float, half: float, weight: float) -> None:
    """Each point takes the weight within half a step of it."""
    start, stop = middle - half + 0.5, middle + half + 0.5
    for point in range(int(start), int(stop) + 1):
        grid[point] += weight * (min(stop, point + 1.0) - max(start, float(point))) / (2.0 * half)


@hot
def _place_tail(
    counts: GridCounts, size: int, end: int, inward: int, units: float, unit: float, rng: Generator
) -> None:
    """Turn the counts where the outermost `units` units are expected into whole units, placed independently.

    A rare count is then 0 as often as it should be, and no fraction of a unit lies far out.
    """
    reach, running, found, depth, at = units * unit, counts.work, 0.0, 0, end
    running[0] = 0.0
    while depth < size - 1 and running[depth] + counts.expected[at] < reach:
        running[depth + 1], found = running[depth] + counts.expected[at], found + counts.drawn[at]
        counts.drawn[at], depth, at = 0.0, depth + 1, at + inward
    if reach <= 0.0:
        return
    part = counts.drawn[at] * min((reach - running[depth]) / counts.expected[at], 1.0)
    count = int((found + part) / unit + rng.random())
    counts.drawn[at] += found - count * unit
    while counts.drawn[at] < 0.0:
        if 0 <= at + inward < size:
            counts.drawn[at + inward] += counts.drawn[at]
            counts.drawn[at], at = 0.0, at + inward
        else:
            counts.drawn[at] = 0.0
    for _ in range(count):
        place = first_above(running, integer(1), depth + 1, reach * rng.random()) - 1
        counts.drawn[end + inward * place] += unit


@hot
def round_counts(drawn: Floats, size: int, total: float, phase: float) -> None:
    """Make the counts whole by rounding their running sum, which ends at `total`."""
    running, done = phase, 0.0
    scale = total / drawn[:size].sum()
    for at in range(size):
        running += drawn[at] * scale
        reached = min(math.floor(running), total)
        drawn[at], done = reached - done, reached
    at = size - 1
    while at > 0 and drawn[at] == 0.0:
        at -= 1
    drawn[at] += total - done
