"""The order in which a sparse system's unknowns are eliminated, and the pattern of its factor."""

import numpy as np

from pysurvdp.arrays import Floats, Ints, group_starts
from pysurvdp.errors import SurveyError
from pysurvdp.kernels.numerics.sparse_ldl import Pattern, fill_in, solve_with_diagonal

_MOST_LINKS = 5_000_000
"""Beyond this, ordering and factorising take minutes and gigabytes."""


class Elimination:
    """For a symmetric matrix over nodes that has entries on its diagonal and at `links`, shaped (link, 2).

    Two kinds of unknown join the nodes. The nodes of each of `groups` (−1 for none) add up to 0, through a
    Lagrange multiplier. It goes just before the group's last node, so that no pivot is 0 even where the matrix
    leaves the group's level open. The `dense` unknowns are linked with all others, and go last.
    """

    def __init__(self, links: Ints, groups: Ints, dense: int = 0) -> None:
        from scipy import sparse

        nodes, members = len(groups), np.flatnonzero(groups >= 0)
        turn = _minimum_degree(nodes, links)
        last = np.zeros(groups.max(initial=-1) + 1)
        np.maximum.at(last, groups[members], turn[members])
        place = np.argsort(np.argsort(np.concatenate([turn, last - 0.5])))
        self.size = len(place) + dense
        self.place: Ints = place[:nodes]
        """Each node's column."""
        constraints = np.column_stack([place[members], place[nodes + groups[members]]])
        full = np.indices((dense, self.size)).reshape(2, -1).T + np.array([len(place), 0])
        ends = np.sort(np.concatenate([place[links], constraints, full]), axis=1)
        lower = sparse.csr_array((np.ones(len(ends), bool), (ends[:, 1], ends[:, 0])), (self.size,) * 2)
        self.pattern = _with_updates(
            *fill_in(lower.indptr.astype(np.int64), lower.indices.astype(np.int64)), dense
        )
        self.constraint_entries = self.entries(constraints)
        """Where the matrix holds the constraints' ones."""

    def entries(self, pairs: Ints) -> Ints:
        """Where a factor holds each pair of columns; `pairs` is shaped (..., 2)."""
        keys = np.repeat(np.arange(self.size) * self.size, np.diff(self.pattern.starts)) + self.pattern.rows
        return np.searchsorted(keys, pairs.min(axis=-1) * self.size + pairs.max(axis=-1))


def solve_and_invert(diagonal: Floats, links: Ints, values: Floats, right: Floats) -> tuple[Floats, Floats]:
    """A positive definite system's solution, and the diagonal of its inverse. The links are distinct."""
    order = Elimination(links, np.full(len(diagonal), -1))
    matrix, x = np.zeros(len(order.pattern.rows)), np.empty(order.size)
    matrix[order.pattern.starts[order.place]] = diagonal
    matrix[order.entries(order.place[links])] = values
    x[order.place] = right
    inverse = solve_with_diagonal(order.pattern, matrix, x)
    return x[order.place], inverse[order.place]


def _minimum_degree(nodes: int, links: Ints) -> Ints:
    """Each node's turn, by SuperLU's ordering. Nodes with very many links would slow it, and go last."""
    from scipy import sparse
    from scipy.sparse.linalg import spilu

    if not len(links):
        return np.arange(nodes)
    graph = sparse.csc_array((np.ones(len(links)), tuple(links.T)), (nodes, nodes))
    graph = (graph + graph.T).tocsc()
    if graph.nnz > 2 * _MOST_LINKS:
        raise SurveyError(
            f"The effects have {graph.nnz // 2:,} links over neighbours and periods, above the limit of "
            f"{_MOST_LINKS:,}. Use fewer neighbours or periods, or split the job."
        )
    light = np.diff(graph.indptr) <= 10 * np.sqrt(nodes)
    turn = nodes + np.arange(nodes)
    if light.any():
        part = graph[light][:, light]
        dominant = (part + sparse.diags_array(1e6 * (part.sum(axis=0) + 1))).tocsc()
        options = {"SymmetricMode": True, "DiagPivotThresh": 0.0}
        turn[light] = spilu(dominant, 0.1, 1, permc_spec="MMD_AT_PLUS_A", options=options).perm_c
    return turn


def _with_updates(starts: Ints, rows: np.ndarray, dense: int) -> Pattern:
    size, counts = len(starts) - 1, np.diff(starts)
    # A column continues a run if the one before has its pattern, and its own diagonal besides.
    continues = np.zeros(size + 1, dtype=bool)
    continues[1:size] = (counts[:-1] == counts[1:] + 1) & (rows[starts[:-2] + 1] == np.arange(1, size))
    first = np.maximum.accumulate(np.where(continues[:size], 0, np.arange(size)))
    column = np.repeat(np.arange(size), counts)
    # Every column ends in the dense unknowns' rows, so all that come before one of those are one run for it.
    entry = np.flatnonzero(
        (rows > column) & ((~continues[column + 1] & (rows < size - dense)) | (rows == column + 1))
    )
    entry = entry[np.argsort(rows[entry], kind="stable")]
    last = column[entry]
    updates = np.column_stack([first[last] * (rows[entry] < size - dense), last, starts[last + 1] - entry])
    return Pattern(starts, rows, group_starts(rows[entry].astype(np.int64), size), updates)
