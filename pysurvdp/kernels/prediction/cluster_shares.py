"""Draws the shares of some classes of answers in a clustered population, given the parameters.

Dirichlet laws aggregate, so an event needs two classes however many outcomes it covers. One and two stages
are the three-stage case with a single PSU whose γ is p, and whose η is infinite or κ.

A block is the part of a PSU that lies in one group. Its unsampled leaves may be drawn as one pool: a
single Dirichlet-multinomial with the same mean and covariance. So may a group's unsampled PSUs.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, kernel
from pysurvdp.kernels.numerics.dirichlet import concentration, draw_dirichlet, draw_multinomial

POPULATION, PROBABILITY, EXPECTED = range(3)
UNITS, PAIRS, PSU_PAIRS, UNEVENNESS = range(4)
"""The columns of a pool's row: its units, the shares of its pairs of units that lie in one leaf and in
one PSU, and ΣN³ΣN/(ΣN²)² − 1 over its largest clusters."""


class MultinomialFrame(NamedTuple):
    """The population. An array called x_y holds where the y of each x begin, and then their number."""

    run_psus: Ints
    """A run is the unsampled PSUs that lie wholly in one group; the last holds all the other PSUs."""
    run_pool: Floats
    psu_sampled: Ints
    """The PSU's position in the sample, or −1."""
    psu_blocks: Ints
    block_group: Ints
    block_leaves: Ints
    block_unsampled: Ints
    """Where the block's unsampled leaves begin; they come last."""
    block_pool: Floats
    leaf_size: Ints
    leaf_sampled: Ints
    leaf_slots: Ints
    """Indexed by positions in the sample, like `psu_slots`."""
    psu_slots: Ints
    slot_people: Floats
    """The people in each of a slot's lumps."""
    slot_effective: Floats
    """What each adds to its leaf's effective size."""


class MultinomialDraws(NamedTuple):
    """Some posterior draws, one in each row."""

    p: Floats
    """Of each class."""
    kappa: Floats
    eta_mean: Floats
    eta_shape: Floats
    ssu_correlation: Floats
    log_eta: Floats
    slot_class: Ints
    slot_count: Ints
    tables: Floats


@kernel
def draw_totals(
    frame: MultinomialFrame,
    draws: MultinomialDraws,
    stages: int,
    quantity: int,
    tolerance: float,
    rarest: float,
    doubt: float,
    totals: Floats,
    rng: Generator,
) -> None:
    """Add each class's (expected) number of units to `totals`, shaped (draw, group, class).

    `rarest` is the least p(1 − p) of a class, and `doubt` the least posterior variance of a p over it.
    """
    classes = draws.p.shape[1]
    gamma, work = np.empty(classes), np.empty(classes)
    for draw in range(len(totals)):
        p, kappa = draws.p[draw], draws.kappa[draw]
        for run in range(len(frame.run_psus) - 1):
            if run < len(frame.run_pool) and frame.run_pool[run, UNITS] > 0:
                pool = frame.run_pool[run]
                within_psu = 1.0 / (kappa + 1.0)
                within_ssu = 0.0 if quantity == EXPECTED else (1.0 - within_psu) * draws.ssu_correlation[draw]
                pairs = pool[PSU_PAIRS] * within_psu + pool[PAIRS] * within_ssu
                # SSUs whose η differ make lumps of many sizes, as clusters of uneven sizes would.
                uneven = pool[UNEVENNESS] + (1.0 + 1.0 / draws.eta_shape[draw]) * (within_ssu > 0.0)
                if _pooling_error(pairs, uneven, within_psu + within_ssu, rarest, doubt) < tolerance:
                    _add_pool(pool[UNITS], pairs, p, quantity == POPULATION, work, totals[draw, run], rng)
                    continue
            for psu in range(frame.run_psus[run], frame.run_psus[run + 1]):
                sampled = frame.psu_sampled[psu]
                eta, least, spread = kappa, rarest, doubt
                for i in range(classes):
                    gamma[i] = p[i] * (kappa if stages == 3 else 1.0)
                if stages == 3:
                    if sampled >= 0:
                        eta = concentration(draws.log_eta[draw, sampled])
                        for slot in range(frame.psu_slots[sampled], frame.psu_slots[sampled + 1]):
                            gamma[draws.slot_class[draw, slot]] += draws.tables[draw, slot]
                    else:
                        shape = draws.eta_shape[draw]
                        eta = max(rng.standard_gamma(shape) * draws.eta_mean[draw] / shape, 1e-130)
                    mass, least = 0.0, math.inf
                    for i in range(classes):
                        mass, least = mass + gamma[i], min(least, gamma[i])
                    least, spread = least / mass * (1.0 - least / mass), 1.0 / (mass + 1.0)
                    draw_dirichlet(gamma, classes, rng)
                for block in range(frame.psu_blocks[psu], frame.psu_blocks[psu + 1]):
                    pool, total = frame.block_pool[block], totals[draw, frame.block_group[block]]
                    pairs = 0.0 if quantity == EXPECTED else pool[PAIRS] / (eta + 1.0)
                    error = _pooling_error(pairs, pool[UNEVENNESS], 1.0 / (eta + 1.0), least, spread)
                    stop = frame.block_leaves[block + 1]
                    if pool[UNITS] > 0 and (pairs == 0.0 or error < tolerance):
                        _add_pool(pool[UNITS], pairs, gamma, quantity == POPULATION, work, total, rng)
                        stop = frame.block_unsampled[block]
                    for leaf in range(frame.block_leaves[block], stop):
                        _add_leaf(frame, draws, draw, leaf, eta, gamma, quantity, work, total, rng)


@hot
def _pooling_error(pairs: float, uneven: float, correlation: float, rarest: float, doubt: float) -> float:
    """A guide to the Kolmogorov distance between the pooled law and the exact one; tests set its weights.

    The two differ in the sizes of the lumps in which units move together. That shows when the lumps are
    not small beside the posterior sd, and the clusters are nearly unanimous or uneven in size.
    """
    lump = 2.0 * pairs * (1.0 + uneven)
    size = min(1.0, lump / math.sqrt(rarest * (pairs + doubt) + 1e-300))
    return size * (0.2 * correlation + 0.1 * uneven * math.sqrt(pairs / (pairs + doubt + 1e-300)))


@hot
def _add_pool(
    units: float, pairs: float, mean: Floats, counted: bool, work: Floats, total: Floats, rng: Generator
) -> None:
    """Add units of which two have the correlation `pairs`."""
    mass = max(1.0 / pairs - 1.0, 1e-130) if pairs > 1e-40 else 1.0
    for i in range(len(mean)):
        work[i] = mass * mean[i]
    if pairs > 1e-40:
        draw_dirichlet(work, len(mean), rng)
    _add_units(int(units), counted, work, total, rng)


@hot
def _add_leaf(
    frame: MultinomialFrame,
    draws: MultinomialDraws,
    draw: int,
    leaf: int,
    eta: float,
    gamma: Floats,
    quantity: int,
    work: Floats,
    total: Floats,
    rng: Generator,
) -> None:
    """Add one leaf, whose θ is Dirichlet(ηγ + its completed counts)."""
    for i in range(len(gamma)):
        work[i] = eta * gamma[i]
    seen, effective, sampled = 0.0, 0.0, frame.leaf_sampled[leaf]
    if sampled >= 0:
        for slot in range(frame.leaf_slots[sampled], frame.leaf_slots[sampled + 1]):
            count = draws.slot_count[draw, slot]
            work[draws.slot_class[draw, slot]] += count * frame.slot_effective[slot]
            seen, effective = (
                seen + count * frame.slot_people[slot],
                effective + count * frame.slot_effective[slot],
            )
            if quantity == POPULATION:
                total[draws.slot_class[draw, slot]] += count * frame.slot_people[slot]
    if quantity == EXPECTED or eta > 1e40:
        for i in range(len(gamma)):
            work[i] /= eta + effective
    else:
        draw_dirichlet(work, len(gamma), rng)
    units = frame.leaf_size[leaf] - int(seen + 0.5) * (quantity == POPULATION)
    _add_units(units, quantity == POPULATION, work, total, rng)


@hot
def _add_units(units: int, counted: bool, shares: Floats, total: Floats, rng: Generator) -> None:
    if counted:
        draw_multinomial(units, shares, len(shares), rng)
    for i in range(len(shares)):
        total[i] += shares[i] if counted else units * shares[i]
