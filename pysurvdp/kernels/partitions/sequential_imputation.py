"""A Metropolis-Hastings move that proposes a new concentration and a whole new partition, in linear time.

With k components, moving one item at a time shifts log γ by about 1/√k a sweep, which is too slow for many
areas. Here the items are seated afresh, one by one, each given the atoms so far (sequential imputation,
Liu 1996). A seating's weight is the product of its items' predictive densities, and varies little
between seatings when the components are many. When they are not, the process's heaviest atoms are first moved by
`leading_sticks`, and an item is seated at one of those or in the tail that they leave.

To avoid a sum over all atoms, an item sees them through its likelihood interpolated linearly on a grid.
The weight corrects for that, so the grid affects only how often the move is accepted.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import boolean, helper, hot, hottest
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
from pysurvdp.kernels.partitions.grouped_likelihood import group_items
from pysurvdp.kernels.partitions.leading_sticks import (
    ANCHOR_SD,
    Sticks,
    break_sticks,
    draw_sticks,
    move_sticks,
    new_sticks,
    plan_moves,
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
        ("old_size", "f8"),
        ("old_mass", "f8"),
        ("leads", "i8"),
        ("atom", "f8"),
        ("size", "f8"),
        ("next", "i8"),
    ]
)
"""Two lists over items, and then a row per old and per new component. During the seating, atoms are in grid steps
from the first node. `leads` marks an old component that is a leading stick."""

_REACH = 4.5
"""Of an item's likelihood on the grid, in standard errors, where it has fallen to 4e-5 of its peak."""


class Tail(NamedTuple):
    """What the leading sticks leave: a Dirichlet process, and its share of the whole."""

    gamma: float
    weight: float


class Seating(NamedTuple):
    seats: np.ndarray
    grid: np.ndarray
    leaders: np.ndarray
    """A SEAT for each new leading stick: its atom, its weight as `size`, and its component as `label`."""
    leading_grid: np.ndarray
    """The leading sticks' weights, on the same nodes."""
    sticks: Sticks


@helper
def new_seating(items: int) -> Seating:
    seats, leaders = np.zeros(items, SEAT), np.zeros(items, SEAT)
    return Seating(seats, np.zeros(NODES, NODE), leaders, np.zeros(NODES, NODE), new_sticks(items))


@hot
def impute_partition(
    prior: BaseMeasure,
    weight: Floats,
    total: Floats,
    label: Ints,
    count: int,
    with_sticks: bool,
    seating: Seating,
    rng: Generator,
) -> int:
    """Returns the number of components, which was `count`.

    The move is accepted with the ratio, new to old, of the seating's weight over the likelihood that the sticks' moves
    used. Without sticks, log γ is reflected in its anchor, and its prior is in the ratio instead.
    """
    items, seats, sticks = len(label), seating.seats[: len(label)], seating.sticks
    origin, step, nodes = _lay_grid(prior, weight, total, seating)
    _draw_old_atoms(prior, weight, total, label, seats, rng)
    psi = draw_log_concentration(items, count, envelope(items, count), rng)
    anchor = psi + (ANCHOR_SD if with_sticks else 0.5) * rng.standard_normal()
    new_psi = 2.0 * anchor - psi
    log_ratio, old_rest, new_rest = new_psi - psi - 2.0 * (log1p_exp(new_psi) - log1p_exp(psi)), 1.0, 1.0
    if with_sticks:
        layout = group_items(prior, weight, total, origin, origin + step * (nodes - 1), sticks.grouped)
        plan = plan_moves(prior, layout, items, anchor)
        if plan.sticks > 0:
            draw_sticks(prior, psi, plan.sticks, seats, sticks, rng)
            old_rest = _lay_sticks(prior, plan.sticks, origin, step, nodes, boolean(False), seating)
            log_ratio = -move_sticks(prior, layout, anchor, plan, sticks, rng)
            new_rest = _lay_sticks(prior, plan.sticks, origin, step, nodes, boolean(True), seating)
            new_psi = sticks.position[0]
    for seat in seats:
        seat.old_atom = (seat.old_atom - origin) / step
    old, new = Tail(math.exp(psi), old_rest), Tail(math.exp(new_psi), new_rest)
    log_weights, opened = _seat_items(
        prior, weight, total, label, origin, step, nodes, old, new, seating, rng
    )
    if not -rng.standard_exponential() < log_ratio + log_weights < math.inf:
        return count
    for item in range(items):
        label[item] = seats[item].label
    return opened


@hot
def _seat_items(
    prior: BaseMeasure,
    weight: Floats,
    total: Floats,
    label: Ints,
    origin: float,
    step: float,
    nodes: int,
    old_tail: Tail,
    new_tail: Tail,
    seating: Seating,
    rng: Generator,
) -> tuple[float, int]:
    """Seat the items afresh. Returns the log ratio of the weights, new to old, and the number of components.

    With t earlier items in the tail, at atoms μⱼ, an item's factor of the weight is

        Σ_sticks w p(y | x) + R [γ p(y) + Σⱼ p(y | μⱼ)]/(γ + t).
    """
    seats, grid, leading_grid = seating.seats, seating.grid, seating.leading_grid
    log_ratio, ratio, opened, old_mass, new_mass = 0.0, 1.0, 0, old_tail.gamma, new_tail.gamma
    for turn in range(len(label)):
        item = seats[turn].order
        peak, error = likelihood_peak(prior, weight[item], total[item])
        peak, reach = (peak - origin) / step, _REACH * error / step + 1.0
        first = int(min(max(peak - reach + 1.0, 0.0), nodes))
        last = int(max(min(peak + reach + 1.0, nodes), 0.0))
        old_sum, new_sum, old_led, new_led = _weigh_grid(
            prior, weight[item], peak, step, first, last, seating
        )
        alone = mean_relative_likelihood(prior, weight[item], total[item])
        old_all = old_led + old_tail.weight * (old_sum + old_tail.gamma * alone) / old_mass
        new_all = new_led + new_tail.weight * (new_sum + new_tail.gamma * alone) / new_mass
        if not (old_all > 1e-100 and new_all > 1e-100):
            return -math.inf, opened
        ratio *= new_all / old_all

        old = seats[label[item]]
        if old.leads or old.old_weight == 0.0:  # a stick, or opened by an earlier item
            seen = _interpolate(old.old_atom, first, last, grid) if old.old_atom < nodes - 1 else 0.0
            if seen == 0.0:
                return -math.inf, opened
            ratio *= seen / relative_likelihood(prior, weight[item], (old.old_atom - peak) * step)
        if not old.leads:
            old.old_weight, old_mass = 0.0, old_mass + 1.0
            _spread(old.old_atom, 1.0, nodes, boolean(False), grid)

        u = new_all * rng.random()
        leads = u < new_led
        u = u if leads else (u - new_led) * new_mass / new_tail.weight
        if leads or u < new_sum:
            among = seating.leaders if leads else seats
            chosen = _choose(u, first, last, among, grid, leading_grid if leads else grid, rng)
            new = among[chosen]
            ratio *= relative_likelihood(prior, weight[item], (new.atom - peak) * step)
            ratio /= _interpolate(new.atom, first, last, grid)
            if leads:
                if new.label < 0:
                    new.label, opened = opened, opened + 1
                chosen = new.label
        else:
            chosen, opened = opened, opened + 1
            new = seats[chosen]
            new.atom, new.size = (draw_atom(prior, weight[item], total[item], rng) - origin) / step, 0.0
            _enlist(chosen, nodes, seats, grid)
        seats[item].label = chosen
        if not leads:
            new.size, new_mass = new.size + 1.0, new_mass + 1.0
            _spread(new.atom, 1.0, nodes, boolean(True), grid)
        if not 1e-30 < ratio < 1e30:
            log_ratio, ratio = log_ratio + math.log(ratio), 1.0
    return log_ratio + math.log(ratio), opened


@hot
def _lay_sticks(
    prior: BaseMeasure, count: int, origin: float, step: float, nodes: int, new: bool, seating: Seating
) -> float:
    """Put the sticks' present position on their grid, as the old or the `new` one. Returns the tail's weight."""
    sticks = seating.sticks
    rest = break_sticks(prior, sticks.position, count, sticks)
    for stick in range(count):
        leader = seating.leaders[stick]
        leader.atom, leader.size, leader.label = (
            (sticks.atoms[stick] - origin) / step,
            sticks.weights[stick],
            -1,
        )
        _spread(leader.atom, leader.size, nodes, new, seating.leading_grid)
        if new:
            _enlist(stick, nodes, seating.leaders, seating.leading_grid)
    return rest


@hottest
def _spread(atom: float, mass: float, nodes: int, new: bool, grid: np.ndarray) -> None:
    """Share a mass between the nodes on either side of its atom, in the old or the `new` seating."""
    if 0.0 <= atom < nodes - 1:
        left, right, share = grid[int(atom)], grid[int(atom) + 1], mass * (atom - int(atom))
        if new:
            left.new, right.new = left.new + (mass - share), right.new + share
        else:
            left.old, right.old = left.old + (mass - share), right.old + share


@hottest
def _enlist(row: int, nodes: int, seats: Any, grid: np.ndarray) -> None:
    if 0.0 <= seats[row].atom < nodes - 1:
        node = grid[int(seats[row].atom)]
        seats[row].next, node.head = node.head, row


@hot
def _lay_grid(
    prior: BaseMeasure, weight: Floats, total: Floats, seating: Seating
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
    for grid in (seating.grid, seating.leading_grid):
        for node in range(nodes):
            grid[node].old, grid[node].new, grid[node].head = 0.0, 0.0, -1
    return low, (high - low) / (nodes - 1), nodes


@hot
def _draw_old_atoms(
    prior: BaseMeasure,
    weight: Floats,
    total: Floats,
    label: Ints,
    seats: np.ndarray,
    rng: Generator,
) -> None:
    """Give each present component an atom, and shuffle the items."""
    for item in range(len(label)):
        seat = seats[item]
        seat.old_weight, seat.old_total, seat.old_size, seat.leads = 0.0, 0.0, 0.0, False
        other = int((item + 1) * rng.random())
        seats[item].order = seats[other].order
        seats[other].order = item
    for item in range(len(label)):
        seats[label[item]].old_weight += weight[item]
        seats[label[item]].old_total += total[item]
        seats[label[item]].old_size += 1.0
    for slot in range(len(label)):
        seat = seats[slot]
        if seat.old_weight > 0.0:
            seat.old_atom = draw_atom(prior, seat.old_weight, seat.old_total, rng)


@hot
def _weigh_grid(
    prior: BaseMeasure, weight: float, peak: float, step: float, first: int, last: int, seating: Seating
) -> tuple[float, float, float, float]:
    """Tabulate an item's likelihood. Returns its sums over the two tails, then the two sets of sticks."""
    grid, led = seating.grid[first:last], seating.leading_grid[first:last]
    curvature = weight * step * step / prior.variance
    recur = not prior.is_gamma and curvature < 16.0
    likelihood = rise = bend = old_sum = new_sum = old_led = new_led = 0.0
    if recur:
        likelihood = math.exp(-0.5 * curvature * (first - peak) ** 2)
        rise, bend = math.exp(-curvature * (first - peak + 0.5)), math.exp(-curvature)
    for node in range(len(grid)):
        if not recur:
            likelihood = relative_likelihood(prior, weight, (first + node - peak) * step)
        grid[node].likelihood = likelihood
        old_sum, new_sum = old_sum + likelihood * grid[node].old, new_sum + likelihood * grid[node].new
        old_led, new_led = old_led + likelihood * led[node].old, new_led + likelihood * led[node].new
        likelihood, rise = likelihood * rise, rise * bend
    return old_sum, new_sum, old_led, new_led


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
def _choose(
    u: float, first: int, last: int, seats: Any, seen: np.ndarray, grid: np.ndarray, rng: Generator
) -> int:
    """A node by its mass times the likelihood in `seen`, whose sum bounds u; then an atom by its part of that mass."""
    node, running = first, 0.0
    for node in range(first, last):
        running += seen[node].likelihood * grid[node].new
        if running > u:
            break
    u, chosen = grid[node].new * rng.random(), 0
    for cell in range(max(node - 1, 0), node + 1):
        at = grid[cell].head
        while at >= 0 and u >= 0.0:
            u -= seats[at].size * (1.0 - abs(seats[at].atom - node))
            chosen, at = at, seats[at].next
    return chosen
