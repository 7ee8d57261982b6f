"""A fast approximation to Πᵢ ∫ p(yᵢ | x) dG(x), the likelihood of a mixing distribution G with no allocations.

Items of like peak and standard error form a group, and are replaced by their average. G's atoms are spread over a
coarse grid by quadratic B-splines. That adds step²/4 to their variance, which is taken off the groups'. An evaluation
then costs the same however many the items are. It only guides proposals, so its error affects no posterior.
"""

import math
from typing import NamedTuple

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import helper, hot
from pysurvdp.kernels.partitions.conjugate import (
    BaseMeasure,
    likelihood_peak,
    mean_relative_likelihood,
    relative_likelihood,
)

GROUP = np.dtype(
    [
        ("key", "i8"),
        ("size", "f8"),
        ("peak", "f8"),
        ("square", "f8"),
        ("alone", "f8"),
        ("first", "i8"),
        ("start", "i8"),
        ("stop", "i8"),
    ]
)
"""Its items' mean peak and squared error, and likelihood under the base measure. `likelihoods[start:stop]` is that at
the nodes from `first` on."""

_MOST_NODES = 512
_ERROR_BIN = 0.3
"""A group's range of log standard errors."""
_PEAK_BIN = 0.45
"""Its range of peaks, in standard errors."""
_REACH = 5.0
"""In standard errors. All four are judgements: the grouped likelihood only guides a proposal."""


class Grouped(NamedTuple):
    groups: np.ndarray
    table: Ints
    """The groups' numbers, hashed by key."""
    likelihoods: Floats
    mass: Floats
    """G's mass at each node."""
    slope: Floats
    """The log likelihood's derivative by that mass."""


class LikelihoodGrid(NamedTuple):
    groups: int
    """0 if their likelihoods do not fit in the space."""
    origin: float
    step: float
    nodes: int
    error: float
    """The standard error of an item of average weight."""
    cost: float
    """Of an evaluation, roughly in multiplications."""


@helper
def new_grouped(items: int) -> Grouped:
    return Grouped(
        np.empty(items, GROUP),
        np.empty(2 * items + 1, np.int64),
        np.empty(64 * items),
        np.empty(_MOST_NODES),
        np.empty(_MOST_NODES),
    )


@hot
def group_items(
    prior: BaseMeasure, weight: Floats, total: Floats, low: float, high: float, grouped: Grouped
) -> LikelihoodGrid:
    """Form the groups, and tabulate their likelihoods for atoms from `low` to `high`."""
    count, heaviest, summed = _form_groups(prior, weight, total, grouped), 0.0, 0.0
    for one in weight:
        heaviest, summed = max(heaviest, one), summed + one
    typical = math.sqrt(prior.variance * len(weight) / summed)
    step = max(math.sqrt(prior.variance / heaviest), 0.3 * typical, (high - low) / (_MOST_NODES - 4))
    origin, nodes, used = low - step, int((high - low) / step) + 3, 0
    for group in grouped.groups[:count]:
        group.peak, group.square = group.peak / group.size, group.square / group.size
        own = prior.variance / group.square
        mean = math.exp(group.peak) if prior.is_gamma else group.peak
        group.alone = mean_relative_likelihood(prior, own, own * mean)
        square = max(group.square - step * step / 4.0, step * step / 3.0)
        peak, reach = (group.peak - origin) / step, _REACH * math.sqrt(square) / step
        group.first = int(min(max(peak - reach + 1.0, 0.0), nodes))
        last = int(max(min(peak + reach + 1.0, nodes), group.first))
        group.start, group.stop = used, used + last - group.first
        if group.stop > len(grouped.likelihoods):
            count = 0
            break
        for node in range(group.first, last):
            height = relative_likelihood(prior, prior.variance / square, (node - peak) * step)
            grouped.likelihoods[used], used = height * math.sqrt(group.square / square), used + 1
    return LikelihoodGrid(count, origin, step, nodes, typical, used + 10.0 * count + nodes)


@hot
def _form_groups(prior: BaseMeasure, weight: Floats, total: Floats, grouped: Grouped) -> int:
    """Returns their number. Each is left with sums in place of means."""
    groups, table, count = grouped.groups, grouped.table[: 2 * len(weight) + 1], 0
    for at in range(len(table)):
        table[at] = -1
    for item in range(len(weight)):
        peak, error = likelihood_peak(prior, weight[item], total[item])
        level = math.floor(math.log(error) / _ERROR_BIN)
        place = math.floor(min(max(peak / (_PEAK_BIN * math.exp(_ERROR_BIN * (level + 0.5))), -1e12), 1e12))
        key = place * 10_007 + level
        at = key * 131 % len(table)
        while table[at] >= 0 and groups[table[at]].key != key:
            at = (at + 1) % len(table)
        if table[at] < 0:
            table[at], group, count = count, groups[count], count + 1
            group.key, group.size, group.peak, group.square = key, 0.0, 0.0, 0.0
        group = groups[table[at]]
        group.size, group.peak, group.square = (
            group.size + 1.0,
            group.peak + peak,
            group.square + error * error,
        )
    return count


@hot
def evaluate(
    layout: LikelihoodGrid,
    grouped: Grouped,
    atoms: Floats,
    weights: Floats,
    rest: float,
    gradient: Floats,
    scored: bool,
) -> tuple[float, float]:
    """The log likelihood, if `scored`, and its derivative by `rest`, of G = Σ weights δ(atoms) + rest × base measure.

    `gradient` gets its derivatives by the weights, and `atoms` is overwritten with those by the atoms.
    """
    mass, slope, likelihoods = grouped.mass, grouped.slope, grouped.likelihoods
    for node in range(layout.nodes):
        mass[node], slope[node] = 0.0, 0.0
    for at in range(len(atoms)):
        atoms[at] = (atoms[at] - layout.origin) / layout.step + 0.5
        if 1.0 <= atoms[at] < layout.nodes - 1:
            node = int(atoms[at])
            right = atoms[at] - node
            below, above = 0.5 * (1.0 - right) ** 2, 0.5 * right * right
            mass[node - 1] += weights[at] * below
            mass[node] += weights[at] * (1.0 - below - above)
            mass[node + 1] += weights[at] * above
    log_likelihood, rest_gradient = 0.0, 0.0
    for group in grouped.groups[: layout.groups]:
        own = likelihoods[group.start : group.stop]
        masses, slopes = mass[group.first :], slope[group.first :]
        density = rest * group.alone + 1e-300
        for at in range(len(own)):
            density += own[at] * masses[at]
        factor = group.size / density
        for at in range(len(own)):
            slopes[at] += factor * own[at]
        rest_gradient += factor * group.alone
        if scored:
            log_likelihood += group.size * math.log(density)
    for at in range(len(atoms)):
        place, atoms[at], gradient[at] = atoms[at], 0.0, 0.0
        if 1.0 <= place < layout.nodes - 1:
            node = int(place)
            right, fall, rise = place - node, slope[node] - slope[node - 1], slope[node + 1] - slope[node]
            gradient[at] = slope[node] - 0.5 * (1.0 - right) ** 2 * fall + 0.5 * right * right * rise
            atoms[at] = weights[at] * ((1.0 - right) * fall + right * rise) / layout.step
    return log_likelihood, rest_gradient
