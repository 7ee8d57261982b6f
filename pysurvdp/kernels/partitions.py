"""Updates of a Dirichlet process's partition, with the clusters' values and the concentration integrated out.

Each item brings a weight and a weighted total, which add up within a cluster. A sweep is collapsed Gibbs
sampling (Neal 2000, algorithm 3), then split-merge moves by sequential allocation (Dahl 2003).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, integer, kernel
from pysurvdp.kernels.special import log1p_exp

CLUSTER = np.dtype(
    [
        ("size", "i8"),
        ("weight", "f8"),
        ("total", "f8"),
        ("log_marginal", "f8"),
        ("odds", "f8"),
        ("list", "i8"),
    ]
)
"""Scratch space, a row per item and one more. `list` and `odds` are lists of their own, not of the row's cluster."""


class Prior(NamedTuple):
    """The law of a cluster's value and of its items."""

    gamma: bool
    first: float
    """Normal: the value's variance over σ². Gamma: the shape of the value's inverse gamma law."""
    second: float
    """Normal: σ². Gamma: that law's scale."""
    centre: float
    """Normal: the value's mean."""


@hot
def log_marginal(prior: Prior, weight: float, total: float) -> float:
    """A cluster's log likelihood, up to terms that add over its items."""
    if prior.gamma:
        shape, scale = prior.first, prior.second
        gain = math.lgamma(shape + weight) - math.lgamma(shape) - weight * math.log(scale + total)
        return gain - shape * math.log1p(total / scale)
    spread, gap = 1.0 + weight * prior.first, total - weight * prior.centre
    return 0.5 * (prior.first * gap * gap / (prior.second * spread) - math.log(spread))


@hot
def update_partition(
    prior: Prior,
    weight: Floats,
    total: Floats,
    label: Ints,
    log_v: Floats,
    clusters: np.ndarray,
    rng: Generator,
) -> int:
    """One sweep over the items, whose labels run from 0 to their number. Returns the number of clusters.

    log_v[k − 1] is the log prior weight of a partition into k blocks.
    """
    if len(label) == 1:
        return 1
    count = reassign(prior, weight, total, label, log_v, clusters, rng)
    for _ in range(1 + min(len(label) // 16, 3)):
        count = split_or_merge(prior, weight, total, label, log_v, count, clusters, rng)
    return count


@hot
def reassign(
    prior: Prior,
    weight: Floats,
    total: Floats,
    label: Ints,
    log_v: Floats,
    clusters: np.ndarray,
    rng: Generator,
) -> int:
    items = len(label)
    for slot in range(items):
        clusters[slot].size, clusters[slot].weight, clusters[slot].total = 0, 0.0, 0.0
    for item in range(items):
        cluster = clusters[label[item]]
        cluster.size, cluster.weight = cluster.size + 1, cluster.weight + weight[item]
        cluster.total += total[item]
    # The list holds the occupied clusters first, then the free ones.
    count, free = 0, items
    for slot in range(items):
        cluster = clusters[slot]
        if cluster.size > 0:
            cluster.log_marginal = log_marginal(prior, cluster.weight, cluster.total)
            clusters[count].list, count = slot, count + 1
        else:
            clusters[free - 1].list, free = slot, free - 1
    for item in range(items):
        own = clusters[label[item]]
        _move(prior, own, integer(-1), weight[item], total[item])
        if own.size == 0:
            count -= 1
            for at in range(count):
                if clusters[at].list == label[item]:
                    clusters[at].list, clusters[count].list = clusters[count].list, label[item]
        top = log_marginal(prior, weight[item], total[item]) + log_v[count] - log_v[count - 1]
        clusters[count].odds = top
        for at in range(count):
            cluster = clusters[clusters[at].list]
            joined = log_marginal(prior, cluster.weight + weight[item], cluster.total + total[item])
            clusters[at].odds = joined - cluster.log_marginal
            top = max(top, clusters[at].odds)
        running = 0.0
        for at in range(count + 1):
            if clusters[at].odds > top - 40.0:
                running += max(clusters[clusters[at].list].size, 1) * math.exp(clusters[at].odds - top)
            clusters[at].odds = running
        running *= rng.random()
        at = 0
        while at < count and clusters[at].odds <= running:
            at += 1
        label[item], count = clusters[at].list, max(count, at + 1)
        _move(prior, clusters[label[item]], integer(1), weight[item], total[item])
    return count


@hot
def _move(prior: Prior, cluster: Any, sign: int, weight: float, total: float) -> None:
    cluster.size += sign
    cluster.weight = cluster.weight + sign * weight if cluster.size > 0 else 0.0
    cluster.total = cluster.total + sign * total if cluster.size > 0 else 0.0
    cluster.log_marginal = log_marginal(prior, cluster.weight, cluster.total)


@hot
def split_or_merge(
    prior: Prior,
    weight: Floats,
    total: Floats,
    label: Ints,
    log_v: Floats,
    count: int,
    clusters: np.ndarray,
    rng: Generator,
) -> int:
    """Pick two items; propose to split their cluster between them, or to merge their two clusters."""
    items = len(label)
    first, second = int(items * rng.random()), int((items - 1) * rng.random())
    second += second >= first
    split, members = label[first] == label[second], 0
    for item in range(items):
        if item != first and item != second and label[item] in (label[first], label[second]):
            other = int((members + 1) * rng.random())
            clusters[members].list = clusters[other].list
            clusters[other].list, members = item, members + 1
    a, b = clusters[0], clusters[1]
    a.size, a.weight, a.total, b.size, b.weight, b.total = 0, 0.0, 0.0, 0, 0.0, 0.0
    _move(prior, a, integer(1), weight[first], total[first])
    _move(prior, b, integer(1), weight[second], total[second])
    log_proposal = 0.0
    for at in range(members):
        item = clusters[at].list
        with_a = log_marginal(prior, a.weight + weight[item], a.total + total[item]) - a.log_marginal
        with_b = log_marginal(prior, b.weight + weight[item], b.total + total[item]) - b.log_marginal
        log_odds = with_b - with_a + math.log(b.size / a.size)
        to_b = -rng.standard_exponential() < -log1p_exp(-log_odds) if split else label[item] == label[second]
        log_proposal -= log1p_exp(-log_odds if to_b else log_odds)
        _move(prior, b if to_b else a, integer(1), weight[item], total[item])
        clusters[at].odds = to_b
    merged = count if split else count - 1
    gain = a.log_marginal + b.log_marginal - log_marginal(prior, a.weight + b.weight, a.total + b.total)
    gain += math.lgamma(a.size) + math.lgamma(b.size) - math.lgamma(a.size + b.size)
    gain += log_v[merged] - log_v[merged - 1] - log_proposal
    if (gain if split else -gain) < -rng.standard_exponential():
        return count
    new = label[first]
    if split:
        for slot in range(items):
            clusters[slot].size = 0
        for item in range(items):
            clusters[label[item]].size = 1
        new = 0
        while clusters[new].size:
            new += 1
    label[second] = new
    for at in range(members):
        if clusters[at].odds:
            label[clusters[at].list] = new
    return count + 1 if split else count - 1


@kernel
def seat_newcomers(values: Floats, known: int, concentration: Floats, rng: Generator) -> None:
    """The Chinese restaurant rule: each column after the `known` keeps its fresh value or copies an earlier one."""
    for draw in range(len(values)):
        for item in range(known, values.shape[1]):
            u = (item + concentration[draw]) * rng.random()
            if u < item:
                values[draw, item] = values[draw, int(u)]
