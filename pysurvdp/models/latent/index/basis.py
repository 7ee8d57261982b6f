"""The features that a row's covariates give, in blocks that each get their own shrinkage.

A written-out term is one feature. A column of `y ~ .` gives effects at its slots (`inputs.formula.columns`):

| Column | Blocks |
|---|---|
| Numbers | Two lines, in the value and in its normal score; a smooth curve about those; the missing values |
| Text | An effect for each level, which pools them |

Every feature has the sample's mean 0, and a range of a few units. A slot that the sample lacks has the effect 0.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import special

from pysurvdp.arrays import Floats, Ints
from pysurvdp.inputs.formula.columns import Column, slot_shares

LINE, CURVE = 0, 1
"""The kinds of block. Each learns its own prior."""
_CURVE_FEATURES = 5
"""These carry 99% of the variance of a smoothing spline's prior."""
_RANGE = 6.0
"""A feature is divided by its sd, or by its range over this if that is more, so that rare values get no more say."""


@dataclass(frozen=True)
class Basis:
    weights: Any
    """A sparse (slot, feature). Each written-out term is one slot, and those come first."""
    centres: Floats
    block: Ints
    """Each feature's."""
    kind: Ints
    covariate: Ints
    """Each block's."""

    @classmethod
    def of(cls, written: Floats, columns: tuple[Column, ...], slots: Any) -> Self:
        """`written` has the sample's standardised terms, and `slots` all its `slots_of`."""
        from scipy import sparse

        parts = [[(LINE, np.array([[1 / max(np.ptp(x) / _RANGE, 1)]]))] for x in written.T]
        shares, ends = slots.mean(axis=0), np.cumsum([len(parts), *(column.slots for column in columns)])
        for column, own in zip(columns, np.split(shares, ends)[1:], strict=False):
            parts.append(_of_numbers(np.array(column.knots), own) if column.knots else [_of_levels(own)])
        weights = sparse.block_diag([np.hstack([x for _, x in part]) for part in parts], format="csr")
        blocks = [(number, kind, x.shape[1]) for number, part in enumerate(parts) for kind, x in part]
        covariate, kind, widths = np.array(blocks).T
        centres = shares @ weights
        return cls(
            sparse.csr_array(weights), centres, np.repeat(np.arange(len(kind)), widths), kind, covariate
        )

    def features(self, slots: Any) -> Floats:
        found = slots @ self.weights
        return (found if isinstance(found, np.ndarray) else found.toarray()) - self.centres


def slots_of(written: Floats, columns: tuple[Column, ...], positions: Floats) -> Any:
    """A sparse (row, slot), from rows' written-out terms and their positions in the columns."""
    from scipy import sparse

    return sparse.hstack([sparse.csr_array(written), slot_shares(columns, positions)], "csr")


def _of_levels(shares: Floats) -> tuple[int, Floats]:
    seen = np.flatnonzero(shares > 0)
    effects = (np.arange(len(shares))[:, None] == seen) - np.outer(shares > 0, shares[seen])
    return LINE, 2.0 * effects[:, :1] if len(seen) == 2 else np.sqrt(2.0) * effects


def _of_numbers(knots: Floats, shares: Floats) -> list[tuple[int, Floats]]:
    blocks, chances = [], np.maximum(shares[:-1], 1e-6) / np.maximum(shares[:-1], 1e-6).sum()

    def scaled(x: Floats) -> Floats:
        x = x - chances @ x
        return x / max(np.sqrt(chances @ x**2), np.ptp(x) / _RANGE)

    if len(knots) > 1:
        scores = scaled(special.ndtri(np.cumsum(chances) - chances / 2))
        lines = np.column_stack([scaled(knots), scores]) / np.sqrt(2) if len(knots) > 2 else scores[:, None]
        blocks.append((LINE, lines))
    if len(knots) > 2:
        # Independent changes of slope at the inner knots, as under a smoothing spline's prior, less their best line.
        hinges, line = np.maximum(scores[:, None] - scores[1:-1], 0), np.column_stack([scores**0, scores])
        root = np.sqrt(chances)[:, None]
        hinges -= line @ np.linalg.lstsq(root * line, root * hinges)[0]
        _, sizes, axes = np.linalg.svd(root * hinges, full_matrices=False)
        curves = hinges @ axes[:_CURVE_FEATURES].T
        blocks.append((CURVE, curves / max(np.linalg.norm(sizes), np.ptp(curves[:, 0]) / _RANGE)))
    blocks = [(kind, np.pad(x, [(0, 1), (0, 0)])) for kind, x in blocks]
    if shares[-1] > 0:
        blocks.append((LINE, 2.0 * (np.arange(len(shares)) == len(knots))[:, None]))
    return blocks
