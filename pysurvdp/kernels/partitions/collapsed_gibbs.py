"""Updates of a Dirichlet process's partition, with the components' values and the concentration integrated out.

The model is Yin and Nandram (2020), equations 4 to 6: items' means μᵢ ~ G, with G ~ DP(γ, base measure). With γ
integrated out, a partition of n items into k components of sizes n_c has the prior V(n, k) Π (n_c − 1)!. So, given
the other items in k components, item i joins

    component c        with odds  n_c p(yᵢ | the items of c)
    a new component    with odds  p(yᵢ) V(n, k + 1)/V(n, k)

where p is `conjugate.predictive`, log V(n, k) is log_v[k − 1], and the ratio of the V is γ's posterior mean given k.

A sweep draws that for each item (`reassign`; Neal 2000, algorithm 3), proposes a split or merge by sequential
allocation (Dahl 2003), and for many items proposes a whole partition (`sequential_imputation`). Its cost is linear
in the items, whatever the components.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import helper, hot, integer, kernel
from pysurvdp.kernels.partitions.conjugate import BaseMeasure, log_marginal, predictive
from pysurvdp.kernels.partitions.sequential_imputation import Seating, impute_partition, new_seating

COMPONENT = np.dtype(
    [
        ("size", "i8"),
        ("weight", "f8"),
        ("total", "f8"),
        ("place", "i8"),
        ("list", "i8"),
        ("odds", "f8"),
        ("factor", "f8"),
    ]
)
"""A row per item and one more. `list`, `odds` and `factor` are lists of their own; `place` is the row's in `list`."""

MOST_SCANNED, LEAST_IMPUTED, LEAST_WITH_STICKS = 8, 20, 100
"""Where each move pays for its time. Judgements: they affect how well the chain mixes, not what it draws from."""


class Scratch(NamedTuple):
    components: np.ndarray
    seating: Seating


@helper
def new_scratch(items: int) -> Scratch:
    return Scratch(np.zeros(items + 1, COMPONENT), new_seating(items))


@hot
def update_partition(
    prior: BaseMeasure,
    weight: Floats,
    total: Floats,
    label: Ints,
    log_v: Floats,
    scratch: Scratch,
    rng: Generator,
) -> int:
    """One sweep over the items, whose labels run from 0 to their number. Returns the number of components.

    log_v[k − 1] is the log prior weight of a partition into k components.
    """
    if len(label) == 1:
        return 1
    count = reassign(prior, weight, total, label, log_v, integer(MOST_SCANNED), scratch.components, rng)
    count = split_or_merge(prior, weight, total, label, log_v, count, scratch.components, rng)
    if len(label) >= LEAST_IMPUTED:
        with_sticks = len(label) >= LEAST_WITH_STICKS
        count = impute_partition(prior, weight, total, label, count, with_sticks, scratch.seating, rng)
    return count


@hot
def reassign(
    prior: BaseMeasure,
    weight: Floats,
    total: Floats,
    label: Ints,
    log_v: Floats,
    most: int,
    components: np.ndarray,
    rng: Generator,
) -> int:
    """Move each item in turn. If the others form k > `most` components, only a share most/2k weigh them all."""
    items = len(label)
    for slot in range(items):
        components[slot].size, components[slot].weight, components[slot].total = 0, 0.0, 0.0
    for item in range(items):
        _join(components[label[item]], weight[item], total[item])
    # The list holds the occupied components first, then the free ones.
    count, free = 0, items
    for slot in range(items):
        if components[slot].size > 0:
            at, count = count, count + 1
        else:
            at = free = free - 1
        components[at].list, components[slot].place = slot, at
    for item in range(items):
        slot, w, t = label[item], weight[item], total[item]
        own = components[slot]
        own.size, own.weight, own.total = own.size - 1, own.weight - w, own.total - t
        if own.size == 0:
            own.weight, own.total, count = 0.0, 0.0, count - 1
            other = components[count].list
            components[own.place].list, components[other].place = other, own.place
            components[count].list, own.place = slot, count
        log_gamma = log_v[count] - log_v[count - 1]
        if count <= most or count * rng.random() < most / 2:
            slot = _weigh_all(prior, w, t, log_gamma, count, components, rng)
        else:
            slot = _try_few(prior, w, t, math.exp(log_gamma), item, label, count, components, rng)
        label[item], count = slot, count + (components[slot].size == 0)
        _join(components[slot], w, t)
    return count


@hot
def _join(component: Any, weight: float, total: float) -> None:
    component.size += 1
    component.weight += weight
    component.total += total


@hot
def _weigh_all(
    prior: BaseMeasure,
    weight: float,
    total: float,
    log_gamma: float,
    count: int,
    components: np.ndarray,
    rng: Generator,
) -> int:
    """A Gibbs draw among the `count` occupied components and a free one."""
    top = -math.inf
    for at in range(count + 1):
        component = components[components[at].list]
        exponent, factor = predictive(prior, component.weight, component.total, weight, total)
        components[at].odds = exponent + log_gamma if at == count else exponent
        components[at].factor = factor * max(component.size, 1)
        top = max(top, components[at].odds)
    running = 0.0
    for at in range(count + 1):
        if components[at].odds > top - 50.0:
            running += components[at].factor * math.exp(components[at].odds - top)
        components[at].odds = running
    running *= rng.random()
    at = 0
    while at < count and components[at].odds <= running:
        at += 1
    return components[at].list


@hot
def _try_few(
    prior: BaseMeasure,
    weight: float,
    total: float,
    gamma: float,
    item: int,
    label: Ints,
    count: int,
    components: np.ndarray,
    rng: Generator,
) -> int:
    """Metropolis-Hastings steps that propose by the Chinese restaurant rule (Neal 2000, algorithm 5)."""
    slot, others = label[item], len(label) - 1
    exponent, factor = predictive(prior, components[slot].weight, components[slot].total, weight, total)
    for _ in range(3):
        u = (others + gamma) * rng.random()
        new = label[int(u) + (int(u) >= item)] if u < others else components[count].list
        if new != slot:
            new_exponent, new_factor = predictive(
                prior, components[new].weight, components[new].total, weight, total
            )
            if factor * rng.random() < new_factor * math.exp(new_exponent - exponent):
                slot, exponent, factor = new, new_exponent, new_factor
    return slot


@hot
def split_or_merge(
    prior: BaseMeasure,
    weight: Floats,
    total: Floats,
    label: Ints,
    log_v: Floats,
    count: int,
    components: np.ndarray,
    rng: Generator,
) -> int:
    """Pick two items; propose to split their component between them, or to merge their two components."""
    items = len(label)
    first, second = int(items * rng.random()), int((items - 1) * rng.random())
    second += second >= first
    split, members = label[first] == label[second], 0
    for item in range(items):
        if item != first and item != second and label[item] in (label[first], label[second]):
            other = int((members + 1) * rng.random())
            components[members].list = components[other].list
            components[other].list, members = item, members + 1
    a, b = components[0], components[1]
    a.size, a.weight, a.total = 1, weight[first], total[first]
    b.size, b.weight, b.total = 1, weight[second], total[second]
    log_proposal, product = 0.0, 1.0
    for at in range(members):
        item = components[at].list
        with_a, factor_a = predictive(prior, a.weight, a.total, weight[item], total[item])
        with_b, factor_b = predictive(prior, b.weight, b.total, weight[item], total[item])
        odds = b.size * factor_b / (a.size * factor_a) * math.exp(min(max(with_b - with_a, -30.0), 30.0))
        to_b = (1.0 + odds) * rng.random() < odds if split else label[item] == label[second]
        product *= (odds if to_b else 1.0) / (1.0 + odds)
        if product < 1e-100:
            log_proposal, product = log_proposal + math.log(product), 1.0
        _join(b if to_b else a, weight[item], total[item])
        components[at].odds = to_b
    log_proposal += math.log(product)
    merged = count if split else count - 1
    log_ratio = log_marginal(prior, a.weight, a.total) + log_marginal(prior, b.weight, b.total)
    log_ratio -= log_marginal(prior, a.weight + b.weight, a.total + b.total)
    log_ratio += math.lgamma(a.size) + math.lgamma(b.size) - math.lgamma(a.size + b.size)
    log_ratio += log_v[merged] - log_v[merged - 1] - log_proposal
    if not (log_ratio if split else -log_ratio) > -rng.standard_exponential():
        return count
    new = label[first]
    if split:
        for slot in range(items):
            components[slot].size = 0
        for item in range(items):
            components[label[item]].size = 1
        new = 0
        while components[new].size:
            new += 1
    label[second] = new
    for at in range(members):
        if components[at].odds:
            label[components[at].list] = new
    return count + 1 if split else count - 1


@kernel
def seat_newcomers(values: Floats, known: int, concentration: Floats, rng: Generator) -> None:
    """The Chinese restaurant rule: each column after the `known` keeps its fresh value or copies an earlier one."""
    for draw in range(len(values)):
        for item in range(known, values.shape[1]):
            u = (item + concentration[draw]) * rng.random()
            if u < item:
                values[draw, item] = values[draw, int(u)]
