"""The unit-by-unit Pólya urn, and statistics of whole populations: the oracle for every fast path."""

import math
from fractions import Fraction

import numba
import numpy as np


@numba.njit
def _sources(masses, alpha, units, rng):
    """For each unit, the atom that it copies, or a number from len(masses) up for a fresh value."""
    running = np.cumsum(masses)
    mass = running[-1] if len(masses) else 0.0
    source, fresh = np.empty(units, np.int64), len(masses)
    for unit in range(units):
        u = rng.random() * (mass + unit + alpha)
        if u < mass:
            source[unit] = np.searchsorted(running, u, side="right")
        elif u < mass + unit:
            source[unit] = source[int(u - mass)]
        else:
            source[unit], fresh = fresh, fresh + 1
    return source, fresh - len(masses)


def urn(values, masses, alpha, baseline, units, rng):
    """`units` more units, where baseline(count, rng) draws fresh values."""
    if math.isinf(alpha):
        return baseline(units, rng)
    source, fresh = _sources(np.array(masses, dtype=float), float(alpha), units, rng)
    return np.concatenate([values, baseline(fresh, rng)])[source]


def statistic(name, ordered):
    size = len(ordered)
    kind, _, number = name.partition(":")
    if name.startswith("q") or name == "median":
        share = Fraction("50" if name == "median" else name[1:]) / 100
        return ordered[max(math.ceil(share * size), 1) - 1]
    if kind == "gini":
        return (2 * np.arange(1, size + 1) - size - 1) @ ordered / (size * ordered.sum())
    if kind == "poverty_gap":
        return np.maximum(1 - ordered / float(number), 0).mean()
    if kind in ("below", "above"):
        return np.mean(ordered < float(number) if kind == "below" else ordered > float(number))
    return {"mean": np.mean, "total": np.sum, "sd": np.std}[name](ordered)


def statistics(names, population):
    ordered = np.sort(population)
    return [statistic(name, ordered) for name in names]


def distance(first, second):
    """The Kolmogorov distance between two samples, blind to rounding errors in tied values."""
    pooled = np.concatenate([first, second])
    points = pooled + 1e-9 * (np.abs(pooled) + np.mean(np.abs(pooled)))
    shares = [
        np.searchsorted(np.sort(sample), points, side="right") / len(sample) for sample in (first, second)
    ]
    return np.abs(shares[0] - shares[1]).max()


def chance_distance(first, second, level=1e-4):
    """The distance that two samples of these sizes from one law exceed with probability `level`."""
    return math.sqrt(-math.log(level / 2) / 2 * (1 / first + 1 / second))


def assert_same_law(found, expected, names, *, slack=0.0):
    """Each column of the two arrays of draws follows one law, or laws no more than `slack` apart."""
    limit = chance_distance(len(found), len(expected)) + slack
    distances = {name: distance(found[:, i], expected[:, i]) for i, name in enumerate(names)}
    assert max(distances.values()) < limit, (limit, distances)
