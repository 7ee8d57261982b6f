"""Type names for arrays, and the grouped operations that several layers use."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]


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
