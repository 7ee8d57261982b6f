"""Type names for arrays, and the grouped operations that several layers use."""

import math

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]
_MANY = 10_000


def group_starts(group: Ints, groups: int) -> Ints:
    """Where each group begins once the items are sorted by group, then the number of items."""
    return np.concatenate([[0], np.cumsum(np.bincount(group, minlength=groups))]).astype(np.int64)


def group_counts(group: Ints, counts: Ints, groups: int) -> Ints:
    """Each group's sum of whole numbers, without passing through floats."""
    totals = np.zeros(groups, dtype=np.int64)
    np.add.at(totals, group, counts)
    return totals


def group_sums(group: Ints, values: Floats, groups: int) -> Floats:
    """Each group's sum, 0 for an empty group."""
    return np.bincount(group, weights=values, minlength=groups).astype(np.float64, copy=False)


def distinct_rows(*columns: np.ndarray) -> tuple[Ints, Ints]:
    """One row of each distinct combination, in ascending order of the columns, and each row's place among them."""
    if len(columns[0]) > _MANY and all(column.dtype.kind == "i" and column.min() >= 0 for column in columns):
        sizes = [int(column.max()) + 1 for column in columns]
        if math.prod(sizes) < 2**62:  # One key sorts much faster than several, and a stable sort keeps runs.
            columns = (np.ravel_multi_index(columns, sizes),)
    order = np.lexsort(columns[::-1])
    new = np.zeros(len(order), dtype=bool)
    new[:1] = True
    for column in columns:
        ordered = column[order]
        new[1:] |= ordered[1:] != ordered[:-1]
    place = np.empty(len(order), dtype=np.int64)
    place[order] = np.cumsum(new) - 1
    return order[new].astype(np.int64), place


def kish_weights(group: Ints, weights: Floats, groups: int) -> Floats:
    """Weights rescaled so that each group's add up to its effective size (Σw)²/Σw². Equal ones become 1."""
    largest = np.zeros(groups)
    np.maximum.at(largest, group, weights)
    relative = weights / largest[group]
    return (
        relative * group_sums(group, relative, groups)[group] / group_sums(group, relative**2, groups)[group]
    )
