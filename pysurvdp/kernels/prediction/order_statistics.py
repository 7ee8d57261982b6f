"""Sorting and selecting in each group of a drawn population."""

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, integer, kernel
from pysurvdp.kernels.numerics.matrices import copy

_SHORTEST_RUN = 8


@kernel
def values_at_ranks(values: Floats, counts: Floats, starts: Ints, ranks: Floats) -> Floats:
    """Each group's smallest value with at least `ranks[group]` of the counts at or below it."""
    widest = 0
    for group in range(len(ranks)):
        widest = max(widest, starts[group + 1] - starts[group])
    out, keys, loads = np.empty(len(ranks)), np.empty((3, widest + 1)), np.empty((3, widest + 1))
    for group in range(len(out)):
        start, stop = starts[group], starts[group + 1]
        out[group] = _select(values[start:stop], counts[start:stop], ranks[group], keys, loads)
    return out


@hot
def _select(values: Floats, counts: Floats, rank: float, keys: Floats, loads: Floats) -> float:
    """Quickselect between three rows of scratch, without a branch that the processor would have to guess."""
    low, high = integer(0), integer(1)
    while len(values) > 1:
        third = len(values) // 3
        a, b, c = values[third >> 1], values[third + (third >> 1)], values[len(values) - 1 - third]
        pivot, under, over, smaller, reached = max(min(a, b), min(max(a, b), c)), 0, 0, 0.0, 0.0
        for at in range(len(values)):
            value, count = values[at], counts[at]
            keys[low, np.uint64(under)], loads[low, np.uint64(under)] = value, count
            keys[high, np.uint64(over)], loads[high, np.uint64(over)] = value, count
            under, over = under + (value < pivot), over + (value > pivot)
            smaller, reached = smaller + count * (value < pivot), reached + count * (value <= pivot)
        if rank <= smaller and under:
            values, counts, low = keys[low, :under], loads[low, :under], 3 - low - high
        elif rank <= reached or not over:
            return pivot
        else:
            values, counts, high, rank = keys[high, :over], loads[high, :over], 3 - low - high, rank - reached
    return values[0]


@kernel
def sort_groups(values: Floats, counts: Floats, starts: Ints) -> tuple[Floats, Floats, Floats]:
    """Each group's values in ascending order, the running sum of their counts, and its Σᵢ Σⱼ |yᵢ − yⱼ| / 2.

    A merge sort that keeps the runs that ascend already, as grids and sampled values do.
    """
    widest = 0
    for group in range(len(starts) - 1):
        widest = max(widest, starts[group + 1] - starts[group])
    ordered, running, gaps = np.empty(len(values)), np.empty(len(values)), np.zeros(len(starts) - 1)
    keys, loads, runs = np.empty((2, widest + 1)), np.empty((2, widest + 1)), np.empty(widest + 2, np.int64)
    for group in range(len(gaps)):
        start, size, side = starts[group], starts[group + 1] - starts[group], 0
        count = _find_runs(
            values[start : start + size], counts[start : start + size], keys[0], loads[0], runs
        )
        while count > 1:
            for run in range(0, count, 2):
                low, middle, high = runs[run], runs[run + 1], runs[min(run + 2, count)]
                _merge(keys[side], loads[side], low, middle, high, keys[1 - side], loads[1 - side])
                runs[run // 2] = low
            count, side = (count + 1) // 2, 1 - side
            runs[count] = size
        total, sum_of_gaps = 0.0, 0.0
        for at in range(size):
            total += loads[side, at]
            ordered[start + at], running[start + at] = keys[side, at], total
        for at in range(start, start + size - 1):
            sum_of_gaps += (ordered[at + 1] - ordered[at]) * running[at] * (total - running[at])
        gaps[group] = sum_of_gaps
    return ordered, running, gaps


@hot
def _find_runs(values: Floats, counts: Floats, keys: Floats, loads: Floats, runs: Ints) -> int:
    """Copy the entries as ascending runs, lengthening short ones by insertion. Returns their number."""
    count, runs[0] = integer(0), 0
    for at in range(len(values)):
        value, place = values[at], at
        if at - runs[count] < _SHORTEST_RUN:
            while place > runs[count] and keys[place - 1] > value:
                keys[place], loads[place], place = keys[place - 1], loads[place - 1], place - 1
        elif value < keys[at - 1]:
            count += 1
            runs[count] = at
        keys[place], loads[place] = value, counts[at]
    runs[count + 1] = len(values)
    return count + 1


@hot
def _merge(keys: Floats, loads: Floats, low: int, middle: int, high: int, into: Floats, onto: Floats) -> None:
    left, right, at = low, middle, low
    while left < middle and right < high:
        # Written without a branch that the processor would have to guess.
        second = integer(keys[np.uint64(right)] < keys[np.uint64(left)])
        source, place = np.uint64(left + second * (right - left)), np.uint64(at)
        into[place], onto[place] = keys[source], loads[source]
        left, right, at = left + 1 - second, right + second, at + 1
    start, stop = (left, middle) if left < middle else (right, high)
    copy(keys[start:stop], into[at:])
    copy(loads[start:stop], onto[at:])
