"""The factorisation LDL′ of a sparse symmetric matrix, without pivoting (Davis 2006, chapter 4).

A factor is one array: column after column, each with D's entry and then L's. A column gathers its updates from
runs of earlier columns that share a pattern (supernodes), which makes the inner loops dense.
"""

from typing import NamedTuple

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, kernel


class Pattern(NamedTuple):
    starts: Ints
    """Where each column begins in a factor, and then the factor's length."""
    rows: np.ndarray
    """The row of each entry, unsigned and ascending within a column."""
    update_starts: Ints
    """Where each column's rows of `updates` begin."""
    updates: Ints
    """A run's first and last column, and how many of their last entries reach the column being updated."""


@kernel
def fill_in(row_starts: Ints, columns: Ints) -> tuple[Ints, np.ndarray]:
    """The `starts` and `rows` of the factor, given the columns of each row of the matrix's lower triangle."""
    size = len(row_starts) - 1
    parent, visited = np.full(size, -1), np.full(size, -1)
    starts, ends, rows = np.zeros(size + 1, np.int64), np.zeros(size, np.int64), np.empty(0, np.uint32)
    for counted in range(2):
        for row in range(size):
            visited[row] = row
            if counted:
                rows[ends[row]] = row
            ends[row] += 1
            for entry in range(row_starts[row], row_starts[row + 1]):
                column = columns[entry]
                while visited[column] != row:
                    if parent[column] < 0:
                        parent[column] = row
                    if counted:
                        rows[ends[column]] = row
                    ends[column] += 1
                    visited[column], column = row, parent[column]
        if not counted:
            for column in range(size):
                starts[column + 1], ends[column] = starts[column] + ends[column], starts[column]
            rows = np.empty(starts[size], np.uint32)
    return starts, rows


@hot
def factorise_in_place(pattern: Pattern, factor: Floats, scattered: Floats, gathered: Floats) -> None:
    """Turn the matrix's lower triangle into its factor. The last two are scratch, with an entry per column."""
    starts, rows, updates = pattern.starts, pattern.rows, pattern.updates
    for column in range(len(starts) - 1):
        own, own_rows = factor[starts[column] : starts[column + 1]], rows[starts[column] : starts[column + 1]]
        for at in range(len(own)):
            scattered[own_rows[at]] = own[at]
        for update in range(
            np.uint64(pattern.update_starts[column]), np.uint64(pattern.update_starts[column + 1])
        ):
            first, last, length = updates[update, 0], updates[update, 1], updates[update, 2]
            if first == last:  # Most updates are these, and short, so they take no slices.
                stop = np.uint64(starts[np.uint64(last + 1)])
                start = stop - np.uint64(length)
                scale = factor[start] * factor[np.uint64(starts[np.uint64(last)])]
                for entry in range(start, stop):
                    scattered[rows[entry]] -= scale * factor[entry]
                continue
            targets = rows[starts[last + 1] - length : starts[last + 1]]
            tail, scale = _tail(starts, factor, last, length)
            for at in range(length):
                gathered[at] = scale * tail[at]
            _add_tails(starts, factor, first, last, length, gathered)
            for at in range(length):
                scattered[targets[at]] -= gathered[at]
        own[0] = scattered[column]
        inverse = 1.0 / own[0]
        for at in range(1, len(own)):
            own[at] = scattered[own_rows[at]] * inverse


@hot
def _tail(starts: Ints, factor: Floats, column: int, length: int) -> tuple[Floats, float]:
    """A column's last entries, and the multiple of them that the update takes."""
    tail = factor[starts[column + 1] - length : starts[column + 1]]
    return tail, tail[0] * factor[starts[column]]


@hot
def _add_tails(starts: Ints, factor: Floats, first: int, stop: int, length: int, total: Floats) -> None:
    while first + 4 <= stop:
        a, scale_a = _tail(starts, factor, first, length)
        b, scale_b = _tail(starts, factor, first + 1, length)
        c, scale_c = _tail(starts, factor, first + 2, length)
        d, scale_d = _tail(starts, factor, first + 3, length)
        for at in range(length):
            total[at] += (scale_a * a[at] + scale_b * b[at]) + (scale_c * c[at] + scale_d * d[at])
        first += 4
    for column in range(first, stop):
        a, scale_a = _tail(starts, factor, column, length)
        for at in range(length):
            total[at] += scale_a * a[at]


@hot
def solve_in_place(pattern: Pattern, factor: Floats, x: Floats) -> None:
    starts, rows = pattern.starts, pattern.rows
    for column in range(len(x)):
        known = x[column]
        for entry in range(np.uint64(starts[column] + 1), np.uint64(starts[column + 1])):
            x[rows[entry]] -= factor[entry] * known
    for column in range(len(x) - 1, -1, -1):
        total = x[column] / factor[starts[column]]
        for entry in range(np.uint64(starts[column] + 1), np.uint64(starts[column + 1])):
            total -= factor[entry] * x[rows[entry]]
        x[column] = total


@kernel
def solve_with_diagonal(pattern: Pattern, factor: Floats, x: Floats) -> Floats:
    """Factorise and solve in place, and return the inverse's diagonal by Takahashi's recursion."""
    starts, rows = pattern.starts, pattern.rows
    multiplier, found = np.zeros(len(x)), np.zeros(len(x))
    factorise_in_place(pattern, factor, multiplier, found)
    solve_in_place(pattern, factor, x)
    inverse, member, diagonal = np.empty(len(factor)), np.full(len(x), -1), np.empty(len(x))
    for column in range(len(x) - 1, -1, -1):
        first, stop = starts[column] + 1, starts[column + 1]
        for entry in range(first, stop):
            row = rows[entry]
            member[row], multiplier[row], found[row] = column, factor[entry], -factor[entry] * diagonal[row]
        for entry in range(first, stop):
            row = rows[entry]
            for below in range(starts[row] + 1, starts[row + 1]):
                if member[rows[below]] == column:
                    found[rows[below]] -= inverse[below] * multiplier[row]
                    found[row] -= inverse[below] * multiplier[rows[below]]
        diagonal[column] = 1.0 / factor[first - 1]
        for entry in range(first, stop):
            inverse[entry] = found[rows[entry]]
            diagonal[column] -= factor[entry] * inverse[entry]
    return diagonal
