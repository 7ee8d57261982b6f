"""Hamiltonian moves of a Dirichlet process's concentration and its first m sticks, with no allocations.

Given the allocations, a large component's weight changes by about 1/√n of its range a sweep, so with thousands of
items the large components, and γ with them, hardly move. The data constrain only a few smooth averages of the mixing
distribution G. So G is written in its stick-breaking form,

    G = Σ_{j ≤ m} (R_{j−1} − R_j) δ(x_j) + R_m G',    R_j = exp(−Σ_{i ≤ j} e_i/γ),    G' ~ DP(γ, base measure),

where the e_j are standard exponential and the x_j follow the base measure, whatever γ is. The position is log γ, the
log e_j, and the standardised x_j. The moves are reversible for its prior times `grouped_likelihood`, with G' at
its mean. `sequential_imputation` corrects for both approximations.

m has to suit γ and stay fixed while γ moves. So it follows from an auxiliary anchor ~ N(log γ, ANCHOR_SD²).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import boolean, helper, hot
from pysurvdp.kernels.numerics.special import log1p_exp
from pysurvdp.kernels.partitions.conjugate import BaseMeasure, draw_atom, posterior_spread
from pysurvdp.kernels.partitions.grouped_likelihood import Grouped, LikelihoodGrid, evaluate, new_grouped

ANCHOR_SD = 0.7
"""A judgement, as are the three below. They affect how well the chain mixes, not what it draws from."""
_LENGTH = 2.0
"""Of a trajectory, in prior standard deviations."""
_BUDGET = 600.0
"""For each item, in the multiplications of `LikelihoodGrid.cost`. It is about what the rest of a sweep takes."""
_STICK_COST = 50.0


class StickPlan(NamedTuple):
    """It may depend on the anchor, but not on anything that the moves change."""

    sticks: int
    trajectories: int
    step: float
    """The longest; a trajectory's is up to e times shorter."""
    most_steps: int


class Sticks(NamedTuple):
    """Work space, with room for as many sticks as items, or more."""

    position: Floats
    trial: Floats
    momentum: Floats
    force: Floats
    atoms: Floats
    weights: Floats
    left: Floats
    """R_j."""
    rates: Floats
    """e_j/γ."""
    gradient: Floats
    """The log likelihood's derivatives by the weights."""
    waiting: Ints
    """The components that no stick has yet."""
    grouped: Grouped


@helper
def new_sticks(items: int) -> Sticks:
    long, short = np.empty((4, 2 * items + 1)), np.empty((5, items))
    return Sticks(
        long[0],
        long[1],
        long[2],
        long[3],
        short[0],
        short[1],
        short[2],
        short[3],
        short[4],
        np.empty(items, np.int64),
        new_grouped(items),
    )


@hot
def plan_moves(prior: BaseMeasure, layout: LikelihoodGrid, items: int, anchor: float) -> StickPlan:
    """The sticks are enough that the noise of R_m G', about R_m/√γ, is below the data's 1/√n.

    The fastest oscillation has a squared frequency of about n Σ weights² (1 + (atoms' sd/error)²), which sets the
    step. There are no sticks where γ is too large to need them, or where the budget buys only a short way: the items
    are then so sharp that they all but fix the components.
    """
    gamma, count = math.exp(anchor + 0.4), 0
    if layout.groups > 0 and 0.1 < gamma < 6.0 * items:
        count = min(int(0.5 * gamma * math.log(6.0 * items / gamma)) + 3, items)
    sharpness = 1.0 + (posterior_spread(prior, 0.0, 0.0)[1] / layout.error) ** 2
    step = 2.0 / math.sqrt(4.0 + items * sharpness / (1.0 + math.exp(anchor)))
    wanted, affordable = 1.6 * _LENGTH / step, _BUDGET * items / (layout.cost + _STICK_COST * count + 1.0)
    trajectories = 2 if affordable > 2.0 * wanted else 1
    return StickPlan(
        count if 4.0 * affordable > wanted else 0, trajectories, step, int(affordable / trajectories) + 1
    )


@hot
def draw_sticks(
    prior: BaseMeasure, psi: float, count: int, seats: np.ndarray, sticks: Sticks, rng: Generator
) -> None:
    """Draw the position given log γ and the components, and mark the components that are among its `count` sticks.

    The components' weights and that of the empty atoms are Dirichlet(sizes, γ), and the sticks are the atoms in
    size-biased order.
    """
    gamma, waiting, position = math.exp(psi), sticks.waiting, sticks.position
    mode, sd = posterior_spread(prior, 0.0, 0.0)
    remaining, occupied, free = 0, 0.0, rng.standard_gamma(gamma)
    for slot in range(len(seats)):
        seat = seats[slot]
        if seat.old_size > 0.0:
            seat.old_mass = rng.standard_gamma(seat.old_size)
            waiting[remaining], remaining, occupied = slot, remaining + 1, occupied + seat.old_mass
    position[0], largest, tries = psi, 0.0, remaining
    for stick in range(count):
        if (occupied + free) * rng.random() < occupied:
            while True:  # By rejection, under a bound that is renewed whenever the tries have cost as much.
                if tries >= remaining:
                    largest, tries = 0.0, 0
                    for slot in waiting[:remaining]:
                        largest = max(largest, seats[slot].old_mass)
                at, tries = int(remaining * rng.random()), tries + 1
                if largest * rng.random() <= seats[waiting[at]].old_mass:
                    break
            seat, remaining = seats[waiting[at]], remaining - 1
            waiting[at], seat.leads = waiting[remaining], True
            mass, atom = seat.old_mass, seat.old_atom
            occupied = occupied - mass if remaining else 0.0
        else:
            rate = rng.standard_exponential() / gamma
            mass, free, atom = (
                -free * math.expm1(-rate),
                free * math.exp(-rate),
                draw_atom(prior, 0.0, 0.0, rng),
            )
        position[1 + stick] = psi + math.log(math.log1p(mass / (occupied + free)))
        position[1 + count + stick] = (atom - mode) / sd


@hot
def break_sticks(prior: BaseMeasure, position: Floats, count: int, sticks: Sticks) -> float:
    """Set the atoms and their weights from a position. Returns R_m."""
    (mode, sd), left = posterior_spread(prior, 0.0, 0.0), 1.0
    for stick in range(count):
        sticks.rates[stick] = math.exp(position[1 + stick] - position[0])
        before, left = left, left * math.exp(-sticks.rates[stick])
        sticks.weights[stick], sticks.left[stick] = before - left, left
        sticks.atoms[stick] = mode + sd * position[1 + count + stick]
    return left


@hot
def move_sticks(
    prior: BaseMeasure, layout: LikelihoodGrid, anchor: float, plan: StickPlan, sticks: Sticks, rng: Generator
) -> float:
    """Move the position by leapfrog trajectories. Returns the change in the grouped log likelihood."""
    position, trial, momentum, force = sticks.position, sticks.trial, sticks.momentum, sticks.force
    count, size, change = plan.sticks, 2 * plan.sticks + 1, 0.0
    for _ in range(plan.trajectories):
        step = plan.step * math.exp(-rng.random())
        steps = int(min(_LENGTH / step + 1.0, plan.most_steps))
        for at in range(size):
            trial[at], momentum[at] = position[at], rng.standard_normal()
        log_ratio, gain = 0.0, 0.0
        for leap in range(steps + 1):
            end = leap in (0, steps)
            log_prior, log_likelihood = _weigh(prior, layout, anchor, count, sticks, boolean(end))
            kinetic = 0.0
            for at in range(size):
                kicked = momentum[at] + (0.5 if end else 1.0) * step * force[at]
                kinetic += 0.5 * (kicked if leap else momentum[at]) ** 2
                momentum[at] = kicked
                if leap < steps:
                    trial[at] += step * kicked
            if end:
                sign = 1.0 if leap else -1.0
                log_ratio += sign * (log_prior + log_likelihood - kinetic)
                gain += sign * log_likelihood
        if -rng.standard_exponential() < log_ratio < math.inf:
            change += gain
            for at in range(size):
                position[at] = trial[at]
    return change


@hot
def _weigh(
    prior: BaseMeasure, layout: LikelihoodGrid, anchor: float, count: int, sticks: Sticks, scored: bool
) -> tuple[float, float]:
    """The trial position's log prior and, if `scored`, its log likelihood. `force` gets their sum's gradient."""
    trial, force, weights, gradient = sticks.trial, sticks.force, sticks.weights, sticks.gradient
    psi, sd = trial[0], posterior_spread(prior, 0.0, 0.0)[1]
    rest, gamma = break_sticks(prior, trial, count, sticks), math.exp(psi)
    log_likelihood, rest_gradient = evaluate(
        layout, sticks.grouped, sticks.atoms[:count], weights, rest, gradient, scored
    )
    log_prior = psi - 2.0 * log1p_exp(psi) - 0.5 * ((psi - anchor) / ANCHOR_SD) ** 2
    force[0] = (1.0 - gamma) / (1.0 + gamma) - (psi - anchor) / ANCHOR_SD**2
    later = rest * rest_gradient
    for stick in range(count - 1, -1, -1):
        rate, z = sticks.rates[stick], trial[1 + count + stick]
        partial = rate * (gradient[stick] * sticks.left[stick] - later)
        later += gradient[stick] * weights[stick]
        # The gamma family's atom is the log of an inverse gamma variable, of shape 1/sd².
        restoring = -math.expm1(-sd * z) / sd if prior.is_gamma else z
        log_prior += (
            trial[1 + stick] - rate * gamma - ((z - restoring) / sd if prior.is_gamma else 0.5 * z * z)
        )
        force[0] -= partial
        force[1 + stick] = partial + 1.0 - rate * gamma
        force[1 + count + stick] = sd * sticks.atoms[stick] - restoring
    return log_prior, log_likelihood
