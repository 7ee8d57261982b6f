"""A Metropolis-Hastings move that proposes a new concentration and a whole new partition, in linear time.

With k components, moving one item at a time shifts log γ by about 1/√k a sweep, which is too slow for many
areas. Here the items are seated afresh, one by one, each given the atoms so far (sequential imputation,
Liu 1996). A seating's weight is the product of its items' predictive densities, and varies little
between seatings when the components are many.

To avoid a sum over all atoms, an item sees them through its likelihood interpolated linearly on a grid.
The weight corrects for that, so the grid affects only how often the move is accepted.
"""

import math
from typing import Any

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot
from pysurvdp.kernels.numerics.special import log1p_exp
from pysurvdp.kernels.partitions.concentration import draw_log_concentration, envelope
from pysurvdp.kernels.partitions.conjugate import (
    BaseMeasure,
    draw_atom,
    likelihood_peak,
    mean_relative_likelihood,
    posterior_spread,
    relative_likelihood,
)

NODES = 512
NODE = np.dtype([("old", "f8"), ("new", "f8"), ("likelihood", "f8"), ("head", "i8")])
"""A grid node: the seated items' mass in either seating, an item's likelihood, and the last atom to its right."""
SEAT = np.dtype(
    [
        ("order", "i8"),
        ("label", "i8"),
        ("old_atom", "f8"),
        ("old_weight", "f8"),
        ("old_total", "f8"),
        ("atom", "f8"),
        ("size", "f8"),
        ("next", "i8"),
    ]
)
"""Two lists over items, and then a row per old and per new component. Atoms are in grid steps from the first node."""

_REACH = 4.5


@hot
def impute_partition(
    prior: BaseMeasure,
    weight: Floats,
    total: Floats,
    label: Ints,
    count: int,
    seats: np.ndarray,
    grid: np.ndarray,
    rng: Generator,
) -> int:
    """Returns the number of components, which was `count`.

    The move is accepted with the ratio, new to old, of π(log γ) Πᵢ [γp(yᵢ) + Σ_{j<i} p(yᵢ | μⱼ)]/(γ + i − 1).
    """
    items = len(label)
    origin, step, nodes = _lay_grid(prior, weight, total, grid)
    _draw_old_atoms(prior, weight, total, label, origin, step, seats, rng)
    psi = draw_log_concentration(items, count, envelope(items, count), rng)
    new_psi = psi + rng.standard_normal()
    log_ratio = new_psi - psi - 2.0 * (log1p_exp(new_psi) - log1p_exp(psi))
    old_gamma, new_gamma, ratio, opened = math.exp(psi), math.exp(new_psi), 1.0, 0
    for turn in range(items):
        item = seats[turn].order
        peak, error = likelihood_peak(prior, weight[item], total[item])
        peak, reach = (peak - origin) / step, _REACH * error / step + 1.0
        first, last = (
            int(min(max(peak - reach + 1.0, 0.0), nodes)),
            int(max(min(peak + reach + 1.0, nodes), 0.0)),
        )
        old_sum, new_sum = _weigh_grid(prior, weight[item], peak, step, first, last, grid)
        alone = mean_relative_likelihood(prior, weight[item], total[item])
        if not alone > 1e-100:
            return count
        old_all, new_all = old_sum + old_gamma * alone, new_sum + new_gamma * alone
        ratio *= new_all * (old_gamma + turn) / (old_all * (new_gamma + turn))

        old = seats[label[item]]
        if old.old_weight == 0.0:  # opened by an earlier item
            seen = _interpolate(old.old_atom, first, last, grid) if old.old_atom < nodes - 1 else 0.0
            if seen == 0.0:
                return count
            ratio *= seen / relative_likelihood(prior, weight[item], (old.old_atom - peak) * step)
        old.old_weight = 0.0

        u = new_all * rng.random()
        if u < new_sum:
            chosen = _choose(u, first, last, seats, grid, rng)
            new = seats[chosen]
            ratio *= relative_likelihood(prior, weight[item], (new.atom - peak) * step)
            ratio /= _interpolate(new.atom, first, last, grid)
        else:
            chosen, opened = opened, opened + 1
            new = seats[chosen]
            new.atom, new.size = (draw_atom(prior, weight[item], total[item], rng) - origin) / step, 0.0
            if 0.0 <= new.atom < nodes - 1:
                new.next, grid[int(new.atom)].head = grid[int(new.atom)].head, chosen
        seats[item].label, new.size = chosen, new.size + 1.0
        if 0.0 <= old.old_atom < nodes - 1:
            node = int(old.old_atom)
            grid[node].old += node + 1.0 - old.old_atom
            grid[node + 1].old += old.old_atom - node
        if 0.0 <= new.atom < nodes - 1:
            node = int(new.atom)
            grid[node].new += node + 1.0 - new.atom
            grid[node + 1].new += new.atom - node
        if not 1e-30 < ratio < 1e30:
            log_ratio, ratio = log_ratio + math.log(ratio), 1.0
    if not -rng.standard_exponential() < log_ratio + math.log(ratio) < math.inf:
        return count
    for item in range(items):
        label[item] = seats[item].label
    return opened


@hot
def _lay_grid(
    prior: BaseMeasure, weight: Floats, total: Floats, grid: np.ndarray
) -> tuple[float, float, int]:
    """The first node, the step and the number of nodes.

    Interpolation adds about Σ (step/error)⁴/50 to the variance of a log weight, which sets the step.
    """
    low, high, sharpness = math.inf, -math.inf, 0.0
    for item in range(len(weight)):
        middle, sd = posterior_spread(prior, weight[item], total[item])
        low, high = min(low, middle - 5.0 * sd), max(high, middle + 5.0 * sd)
        sharpness += (weight[item] if prior.is_gamma else weight[item] / prior.variance) ** 2
    wanted = (high - low) * (sharpness / 6.0) ** 0.25 + 3.0
    nodes = int(wanted) if wanted < NODES else NODES
    for node in range(nodes):
        grid[node].old, grid[node].new, grid[node].head = 0.0, 0.0, -1
    return low, (high - low) / (nodes - 1), nodes


@hot
def _draw_old_atoms(
    prior: BaseMeasure,
    weight: Floats,
    total: Floats,
    label: Ints,
    origin: float,
    step: float,
    seats: np.ndarray,
    rng: Generator,
) -> None:
    """Give each present component an atom, and shuffle the items."""
    for item in range(len(label)):
        seats[item].old_weight, seats[item].old_total = 0.0, 0.0
        other = int((item + 1) * rng.random())
        seats[item].order = seats[other].order
        seats[other].order = item
    for item in range(len(label)):
        seats[label[item]].old_weight += weight[item]
        seats[label[item]].old_total += total[item]
    for slot in range(len(label)):
        seat = seats[slot]
        if seat.old_weight > 0.0:
            seat.old_atom = (draw_atom(prior, seat.old_weight, seat.old_total, rng) - origin) / step


@hot
def _weigh_grid(
    prior: BaseMeasure, weight: float, peak: float, step: float, first: int, last: int, grid: np.ndarray
) -> tuple[float, float]:
    """Set an item's likelihood at nodes first to last. Returns its sum over the items seated in either seating."""
    curvature = weight * step * step / prior.variance
    recur = not prior.is_gamma and curvature < 16.0
    likelihood = rise = bend = old_sum = new_sum = 0.0
    if recur:
        likelihood = math.exp(-0.5 * curvature * (first - peak) ** 2)
        rise, bend = math.exp(-curvature * (first - peak + 0.5)), math.exp(-curvature)
    for node in range(first, last):
        if not recur:
            likelihood = relative_likelihood(prior, weight, (node - peak) * step)
        grid[node].likelihood = likelihood
        old_sum, new_sum = old_sum + likelihood * grid[node].old, new_sum + likelihood * grid[node].new
        likelihood, rise = likelihood * rise, rise * bend
    return old_sum, new_sum


@hot
def _interpolate(atom: float, first: int, last: int, grid: np.ndarray) -> float:
    """The likelihood as the item sees it: 0 at nodes out of its reach."""
    if not 0.0 <= atom < last:
        return 0.0
    node = int(atom)
    left = grid[node].likelihood if node >= first else 0.0
    right = grid[node + 1].likelihood if first <= node + 1 < last else 0.0
    return left * (node + 1.0 - atom) + right * (atom - node)


@hot
def _choose(u: float, first: int, last: int, seats: Any, grid: np.ndarray, rng: Generator) -> int:
    """A node by its mass times the likelihood, whose sum bounds u; then a component by its part of that mass."""
    node, running = first, 0.0
    for node in range(first, last):
        running += grid[node].likelihood * grid[node].new
        if running > u:
            break
    u, chosen = grid[node].new * rng.random(), 0
    for cell in range(max(node - 1, 0), node + 1):
        at = grid[cell].head
        while at >= 0 and u >= 0.0:
            u -= seats[at].size * (1.0 - abs(seats[at].atom - node))
            chosen, at = at, seats[at].next
    return chosen
