"""Searching and selecting in lists of values with counts, without allocating."""

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, hottest


@hottest
def first_above(ordered: Floats | Ints, start: int, stop: int, value: float) -> int:
    """The first position in ordered[start:stop] whose entry exceeds `value`, or `stop`."""
    # Written without a branch that the processor would have to guess. An unsigned index needs no test either.
    length = stop - start
    while length > 1:
        half = length >> 1
        start += half * (ordered[np.uint64(start + half - 1)] <= value)
        length -= half
    return start + (length > 0 and ordered[start] <= value)


@hot
def all_first_above(ordered: Floats, values: Floats, places: Ints) -> None:
    """`first_above` in all of `ordered`, for each value. The searches halve in step, so that none waits for a load."""
    length = len(ordered) + 1
    for at in range(len(values)):
        places[at] = 0
    while length > 1:
        half = length >> 1
        for at in range(len(values)):
            places[at] += half * (ordered[np.uint64(places[at] + half - 1)] <= values[at])
        length -= half


@hot
def partition(values: Floats, counts: Ints, start: int, stop: int) -> tuple[int, int, int, int]:
    """Arrange the entries as smaller than, equal to and larger than a pivot.

    Returns where the equal and the larger entries begin, and the smaller and the equal ones' counts.
    """
    third = (stop - start) // 3
    a, b, c = values[start + (third >> 1)], values[start + third + (third >> 1)], values[stop - 1 - third]
    pivot = max(min(a, b), min(max(a, b), c))
    at, smaller, equal = start, 0, 0
    while at < stop:
        value, count = values[at], counts[at]
        if value > pivot:
            stop -= 1
            values[at], counts[at] = values[stop], counts[stop]
            values[stop], counts[stop] = value, count
            continue
        if value < pivot:
            values[at], counts[at] = values[start], counts[start]
            values[start], counts[start] = value, count
            smaller += count
            start += 1
        else:
            equal += count
        at += 1
    return start, stop, smaller, equal


@hot
def select(values: Floats, counts: Ints, start: int, stop: int, rank: int) -> float:
    """The value of the unit at position `rank`, counted from 1. It reorders the entries."""
    while stop - start > 1:
        middle, upper, smaller, equal = partition(values, counts, start, stop)
        if rank <= smaller:
            stop = middle
        elif rank <= smaller + equal:
            return values[middle]
        else:
            start, rank = upper, rank - smaller - equal
    return values[start]
