"""Gibbs samplers for the Dirichlet-multinomial models of Schuckers (1999), chapters 2 and 3.

One stage:     counts ~ Multinomial(p).
Two stages:    cluster j has θ_j ~ Dirichlet(κp) (equations 2.2 to 2.5).
Three stages:  PSU j has γ_j ~ Dirichlet(κp) and η_j ~ Gamma(shape m, mean μ);
               its SSUs have θ ~ Dirichlet(η_j γ_j) (equations 3.1 to 3.5).

θ is always integrated out. The table counts of the Chinese restaurant franchise (Teh et al. 2006) make p
and γ conjugate, and each concentration is updated with the tables below it summed out:

    tables | rest  ~ those that an outcome's count fills in a Chinese restaurant of concentration κp_i, or η_j γ_ji
    p | rest       ~ Dirichlet(prior + tables),    γ_j | rest ~ Dirichlet(κp + the SSUs' tables)
    κ | rest       ∝ prior × Π_j Γ(κ)/Γ(κ + n_j) Π_i Γ(κp_i + n_ji)/Γ(κp_i)  (equation 2.9), and η_j likewise
    partial answers | rest  ~ the leaf's Pólya urn, within the outcomes that they allow (equation 3.28)

With survey weights the counts are sums of weights, a table takes on the weight of those at it, the likelihoods
are those of `log_repeats`, and p is drawn by `weighted_shares`. The steps then have no exact joint posterior.

Counts are sparse. A leaf (an innermost cluster) has rows, each some people who gave the same answers. A
row has slots, as many as the outcomes that its people can fill; see `models.answers.slots`.
"""

import math
from typing import Any, NamedTuple

from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, hottest, integer, kernel
from pysurvdp.kernels.numerics.dirichlet import (
    concentration,
    draw_dirichlet,
    draw_multinomial,
    draw_tables,
    draw_weighted_tables,
    log_repeats,
)
from pysurvdp.kernels.numerics.slice_sampling import slice_step
from pysurvdp.kernels.samplers.weighted_shares import Weights, draw_weighted_shares, table_weight

LOG_KAPPA, LOG_MEAN, LOG_SHAPE = range(3)


class Hyperpriors(NamedTuple):
    """The gamma priors of κ and m, and the inverse gamma prior of μ."""

    kappa_shape: float
    kappa_rate: float
    mean_shape: float
    mean_scale: float
    shape_shape: float
    shape_rate: float


class MultinomialSample(NamedTuple):
    """The sample. An array called x_y holds where the y of each x begin, and then their number."""

    psu_leaves: Ints
    leaf_rows: Ints
    leaf_slots: Ints
    row_slots: Ints
    row_size: Ints
    row_pattern: Ints
    pattern_outcomes: Ints
    allowed: Ints
    """The outcomes that each pattern of answers allows."""
    ones: Floats


class MultinomialState(NamedTuple):
    p: Floats
    logs: Floats
    """log κ, log μ and log m."""
    log_eta: Floats
    outcome: Ints
    people: Ints
    merged: Floats
    """A leaf's count in an outcome, at the first slot that has this outcome; 0 at the others."""
    merged_squares: Floats
    """The same for the squared weights."""
    tables: Floats
    """The same for the counts that a PSU's Dirichlet law sees: the SSUs' tables, or the people."""
    table_squares: Floats
    psu_tables: Floats
    psu_squares: Floats
    share: Floats
    """For each slot, its outcome's probability in the level above."""
    tally: Floats
    """This and the rest are work space, one value for each outcome. `tally` is 0 between uses."""
    marks: Ints
    gamma: Floats
    chances: Floats


@kernel
def sweep_one_stage(
    data: MultinomialSample,
    weights: Weights,
    chain: MultinomialState,
    prior: Floats,
    sweeps: int,
    rng: Generator,
) -> None:
    for _ in range(sweeps):
        _complete_leaf(data, weights, chain, 0, 1.0, prior, rng)
    for outcome in range(len(prior)):
        chain.p[outcome] = prior[outcome]
    for slot in range(len(chain.outcome)):
        chain.p[chain.outcome[slot]] += chain.merged[slot] * (
            weights.leaf_effective[0] / weights.leaf_count[0]
        )
    draw_dirichlet(chain.p, len(prior), rng)


@kernel
def sweep_two_stages(
    data: MultinomialSample,
    weights: Weights,
    chain: MultinomialState,
    prior: Floats,
    hyperpriors: Hyperpriors,
    sweeps: int,
    rng: Generator,
) -> None:
    for _ in range(sweeps):
        kappa = concentration(chain.logs[LOG_KAPPA])
        for leaf in range(len(data.ones)):
            _complete_leaf(data, weights, chain, leaf, kappa, chain.p, rng)
        for slot in range(len(chain.outcome)):
            chain.tables[slot], chain.table_squares[slot] = chain.merged[slot], chain.merged_squares[slot]
        _update_top(data, weights, chain, integer(2), prior, hyperpriors, rng)


@kernel
def sweep_three_stages(
    data: MultinomialSample,
    weights: Weights,
    chain: MultinomialState,
    prior: Floats,
    hyperpriors: Hyperpriors,
    sweeps: int,
    rng: Generator,
) -> None:
    psus = len(chain.log_eta)
    for _ in range(sweeps):
        for psu in range(psus):
            _draw_gamma(data, weights, chain, psu, rng)
            eta = concentration(chain.log_eta[psu])
            for leaf in range(data.psu_leaves[psu], data.psu_leaves[psu + 1]):
                _complete_leaf(data, weights, chain, leaf, eta, chain.gamma, rng)
        _update_eta(data, weights, chain, hyperpriors, rng)
        for psu in range(psus):
            _seat(data, weights, chain, psu, rng)
        _update_top(data, weights, chain, integer(3), prior, hyperpriors, rng)


@hottest
def _slots(data: MultinomialSample, psu: int) -> tuple[int, int]:
    return data.leaf_slots[data.psu_leaves[psu]], data.leaf_slots[data.psu_leaves[psu + 1]]


@hottest
def _merge(chain: MultinomialState, counts: Floats, start: int, stop: int) -> None:
    """Move each outcome's counts to the first slot of the range that has this outcome."""
    for slot in range(start, stop):
        chain.tally[chain.outcome[slot]] += counts[slot]
    for slot in range(start, stop):
        counts[slot] = chain.tally[chain.outcome[slot]]
        chain.tally[chain.outcome[slot]] = 0


@hot
def _seat(
    data: MultinomialSample, weights: Weights, chain: MultinomialState, psu: int, rng: Generator
) -> None:
    """The tables of a PSU's SSUs, given γ and η. The SSUs' weights are scaled to the tables' Kish size."""
    eta, total, squares = concentration(chain.log_eta[psu]), 0.0, 0.0
    for leaf in range(data.psu_leaves[psu], data.psu_leaves[psu + 1]):
        factor = table_weight(weights, leaf, max(eta, 1e-8)) if weights.used else 1.0
        for slot in range(data.leaf_slots[leaf], data.leaf_slots[leaf + 1]):
            tables, weight = 0.0, 1.0
            if chain.merged[slot]:
                weight = chain.merged_squares[slot] / chain.merged[slot]
                tables = draw_weighted_tables(
                    chain.merged[slot] / weight, eta * chain.share[slot] / weight, rng
                )
            chain.tables[slot], chain.table_squares[slot] = (
                tables * weight * factor,
                tables * (weight * factor) ** 2,
            )
            total, squares = total + chain.tables[slot], squares + chain.tables[slot] * factor
    start, stop = _slots(data, psu)
    for slot in range(start, stop):
        chain.tables[slot] *= total / squares
        chain.table_squares[slot] *= (total / squares) ** 2
    _merge(chain, chain.tables, start, stop)
    _merge(chain, chain.table_squares, start, stop)


@hot
def _complete_leaf(
    data: MultinomialSample,
    weights: Weights,
    chain: MultinomialState,
    leaf: int,
    mass: float,
    mean: Floats,
    rng: Generator,
) -> None:
    """Redraw each row of partial answers from the leaf's Pólya urn, within the outcomes that it allows."""
    outcomes, counts, tally, chances = chain.outcome, chain.people, chain.tally, chain.chances
    start, stop, weight = data.leaf_slots[leaf], data.leaf_slots[leaf + 1], weights.slot_weight
    for slot in range(start, stop):
        tally[outcomes[slot]] += counts[slot] * weight[slot]
    for row in range(data.leaf_rows[leaf], data.leaf_rows[leaf + 1]):
        first = data.pattern_outcomes[data.row_pattern[row]]
        choices = data.pattern_outcomes[data.row_pattern[row] + 1] - first
        if choices == 1:
            continue
        begin, end = data.row_slots[row], data.row_slots[row + 1]
        for slot in range(begin, end):
            left = tally[outcomes[slot]] - counts[slot] * weight[slot]
            tally[outcomes[slot]] = left if left > 1e-9 else 0.0  # No rounding error stays behind.
        total = 0.0
        for i in range(choices):
            chances[i] = mass * mean[data.allowed[first + i]] + tally[data.allowed[first + i]] + 1e-300
            total += chances[i]
        if end - begin == data.row_size[row]:
            for slot in range(begin, end):
                u, i = total * rng.random(), 0
                while i < choices - 1 and u >= chances[i]:
                    u, i = u - chances[i], i + 1
                outcomes[slot], counts[slot] = data.allowed[first + i], 1
                chances[i], total = chances[i] + weight[slot], total + weight[slot]
        else:
            draw_dirichlet(chances, choices, rng)
            draw_multinomial(data.row_size[row], chances, choices, rng)
            for i in range(choices):
                outcomes[begin + i], counts[begin + i] = data.allowed[first + i], int(chances[i])
        for slot in range(begin, end):
            tally[outcomes[slot]] += counts[slot] * weight[slot]
    for slot in range(start, stop):
        chain.merged[slot], chain.share[slot] = tally[outcomes[slot]], mean[outcomes[slot]]
        tally[outcomes[slot]] = 0.0
        squares = counts[slot] * weights.slot_square[slot]
        chain.merged_squares[slot] = squares if weights.used else chain.merged[slot]
    if weights.used:
        _merge(chain, chain.merged_squares, start, stop)


@hot
def _draw_gamma(
    data: MultinomialSample, weights: Weights, chain: MultinomialState, psu: int, rng: Generator
) -> None:
    """γ ~ Dirichlet(κp + tables), in the outcomes that the PSU's people can fill; the rest are lumped."""
    kappa = concentration(chain.logs[LOG_KAPPA])
    start, stop = _slots(data, psu)
    reached = 0
    for row in range(data.leaf_rows[data.psu_leaves[psu]], data.leaf_rows[data.psu_leaves[psu + 1]]):
        pattern = data.row_pattern[row]
        for at in range(data.pattern_outcomes[pattern], data.pattern_outcomes[pattern + 1]):
            if chain.tally[data.allowed[at]] == 0:
                chain.tally[data.allowed[at]] = 1
                chain.marks[reached] = data.allowed[at]
                reached += 1
    rest = 1.0
    for i in range(reached):
        outcome = chain.marks[i]
        chain.tally[outcome], chain.gamma[outcome] = 0, kappa * chain.p[outcome]
        rest -= chain.p[outcome]
    for slot in range(start, stop):
        chain.gamma[chain.outcome[slot]] += chain.tables[slot] * weights.within
    total = rng.standard_gamma(kappa * rest) if reached < len(chain.p) and rest > 0.0 else 0.0
    for i in range(reached):
        chain.gamma[chain.marks[i]] = rng.standard_gamma(chain.gamma[chain.marks[i]])
        total += chain.gamma[chain.marks[i]]
    for i in range(reached):
        chain.gamma[chain.marks[i]] /= total


@hot
def _update_top(
    data: MultinomialSample,
    weights: Weights,
    chain: MultinomialState,
    stages: int,
    prior: Floats,
    hyperpriors: Hyperpriors,
    rng: Generator,
) -> None:
    """κ and then p, given `tables`."""
    power = hyperpriors.kappa_shape
    for psu in range(len(chain.psu_tables)):
        start, stop = _slots(data, psu)
        chain.psu_tables[psu], chain.psu_squares[psu] = 0.0, 0.0
        for slot in range(start, stop):
            chain.psu_tables[psu] += chain.tables[slot]
            chain.psu_squares[psu] += chain.table_squares[slot]
            chain.share[slot] = chain.p[chain.outcome[slot]]
            if chain.tables[slot]:
                power += chain.table_squares[slot] / chain.tables[slot]
        power -= chain.psu_squares[psu] / chain.psu_tables[psu]
    context = (
        chain.share,
        chain.tables,
        chain.table_squares,
        data.ones,
        chain.psu_tables,
        chain.psu_squares,
        power,
        hyperpriors.kappa_rate,
    )
    chain.logs[LOG_KAPPA] = slice_step(_kappa_density, chain.logs[LOG_KAPPA], 2.0, context, rng)
    kappa = concentration(chain.logs[LOG_KAPPA])
    if weights.used:
        places = (data.psu_leaves, data.leaf_slots, chain.outcome, chain.merged)
        draw_weighted_shares(weights, *places, kappa, chain.log_eta, stages, prior, chain.p, rng)
        return
    for outcome in range(len(prior)):
        chain.p[outcome] = prior[outcome]
    for slot in range(len(chain.outcome)):
        if chain.tables[slot]:
            chain.p[chain.outcome[slot]] += draw_tables(
                int(chain.tables[slot]), kappa * chain.share[slot], rng
            )
    draw_dirichlet(chain.p, len(prior), rng)


@hot
def _kappa_density(x: float, context: Any) -> float:
    shares, tables, squares, ones, totals, total_squares, power, rate = context
    if abs(x) > 100.0:
        return -math.inf
    kappa = math.exp(x)
    within = log_repeats(kappa, shares, tables, squares, 0, len(tables))
    return power * x - rate * kappa + within - log_repeats(kappa, ones, totals, total_squares, 0, len(totals))


@hottest
def _eta_likelihood(
    x: float, data: MultinomialSample, weights: Weights, chain: MultinomialState, psu: int
) -> float:
    """The log likelihood of x = log η for one PSU, given its γ."""
    start, stop = _slots(data, psu)
    first, last = data.psu_leaves[psu], data.psu_leaves[psu + 1]
    power, sizes, squares = 0.0, weights.leaf_count, weights.leaf_squares
    for leaf in range(first, last):
        power -= squares[leaf] / sizes[leaf]
    for slot in range(start, stop):
        if chain.merged[slot]:
            power += chain.merged_squares[slot] / chain.merged[slot] if weights.used else 1.0
    eta = concentration(x)
    within = log_repeats(eta, chain.share, chain.merged, chain.merged_squares, start, stop)
    return power * min(x, 100.0) + within - log_repeats(eta, data.ones, sizes, squares, first, last)


@hot
def _eta_density(x: float, context: Any) -> float:
    data, weights, chain, psu, shape = context
    relative = x - chain.logs[LOG_MEAN]
    return shape * (relative - math.exp(relative)) + _eta_likelihood(x, data, weights, chain, psu)


@hot
def _log_gamma_moments(log_shape: float) -> tuple[float, float]:
    """Roughly the mean and sd of log(η/μ). They only shape the moves, so they need not be exact."""
    shape = math.exp(log_shape)
    return math.log1p(0.5 / shape) - 1.0 / shape, math.sqrt(1.0 / (shape * shape) + 1.0 / (shape + 0.5))


@hot
def _hyper_density(x: float, context: Any) -> float:
    """The joint density with log μ or log m at x, and with the η either kept or carried along.

    A carried η keeps its standard score, so the Jacobian is the stretch to the power of the PSUs.
    """
    data, weights, chain, hyperpriors, which, carried = context
    if abs(x) > 300.0:
        return -math.inf
    log_mean = x if which == LOG_MEAN else chain.logs[LOG_MEAN]
    log_shape = x if which == LOG_SHAPE else chain.logs[LOG_SHAPE]
    shift, stretch = _carry(chain, log_mean, log_shape) if carried else (0.0, 1.0)
    shape, psus = math.exp(log_shape), len(chain.log_eta)
    total = hyperpriors.shape_shape * log_shape - hyperpriors.shape_rate * shape
    total -= hyperpriors.mean_shape * log_mean + hyperpriors.mean_scale * math.exp(-log_mean)
    total += psus * (shape * log_shape - math.lgamma(shape) + math.log(stretch))
    for psu in range(psus):
        log_eta = shift + stretch * chain.log_eta[psu]
        total += shape * (log_eta - log_mean - math.exp(log_eta - log_mean))
        if carried:
            total += _eta_likelihood(log_eta, data, weights, chain, psu)
    return total


@hot
def _carry(chain: MultinomialState, log_mean: float, log_shape: float) -> tuple[float, float]:
    """The line that maps each log η to the same standard score under new μ and m."""
    old_centre, old_sd = _log_gamma_moments(chain.logs[LOG_SHAPE])
    centre, sd = _log_gamma_moments(log_shape)
    return log_mean + centre - sd / old_sd * (chain.logs[LOG_MEAN] + old_centre), sd / old_sd


@hot
def _update_eta(
    data: MultinomialSample,
    weights: Weights,
    chain: MultinomialState,
    hyperpriors: Hyperpriors,
    rng: Generator,
) -> None:
    """Each η, then μ and m both with the η kept and with them carried along (Yu and Meng 2011).

    Small SSUs say little about their η. Then the η pin μ and m down, and only the second move travels.
    """
    shape, width = math.exp(chain.logs[LOG_SHAPE]), 4.0 * _log_gamma_moments(chain.logs[LOG_SHAPE])[1]
    for psu in range(len(chain.log_eta)):
        chain.log_eta[psu] = slice_step(
            _eta_density, chain.log_eta[psu], width, (data, weights, chain, psu, shape), rng
        )
    for move in range(4):
        which, carried = LOG_MEAN + move % 2, move >= 2
        context = (data, weights, chain, hyperpriors, which, carried)
        x = slice_step(_hyper_density, chain.logs[which], 1.5, context, rng)
        if carried:
            log_mean = x if which == LOG_MEAN else chain.logs[LOG_MEAN]
            shift, stretch = _carry(chain, log_mean, x if which == LOG_SHAPE else chain.logs[LOG_SHAPE])
            for psu in range(len(chain.log_eta)):
                chain.log_eta[psu] = shift + stretch * chain.log_eta[psu]
        chain.logs[which] = x
