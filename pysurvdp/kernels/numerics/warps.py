"""Increasing broken lines that give groups of units their own spread and shape on the latent scale."""

from typing import NamedTuple

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, hottest, integer
from pysurvdp.kernels.numerics.ordering import all_first_above, first_above


class Warps(NamedTuple):
    """Each takes its sources to its targets, and goes on straight beyond them."""

    sources: Floats
    """(draw, warp, knot)."""
    targets: Floats
    """(warp, knot)."""
    rows: Ints
    """(item, stage): the warps that each unit or cell passes through, in turn."""


UNWARPED = Warps(np.zeros((0, 0, 0)), np.zeros((0, 0)), np.zeros((0, 0), dtype=np.int64))


@hottest
def warp(warps: Warps, draw: int, item: int, x: float) -> float:
    for stage in range(warps.rows.shape[1]):
        row = warps.rows[item, stage]
        x = _along(warps.sources[draw, row], warps.targets[row], x)
    return x


@hot
def warp_all(warps: Warps, draw: int, item: int, values: Floats, places: Ints) -> None:
    """`places` is scratch, with room for each value."""
    for stage in range(warps.rows.shape[1]):
        row = warps.rows[item, stage]
        sources, targets = warps.sources[draw, row], warps.targets[row]
        all_first_above(sources[1:-1], values, places)
        for at in range(len(values)):
            values[at] = _before(sources, targets, places[at] + 1, values[at])


@hottest
def unwarp(warps: Warps, draw: int, item: int, x: float) -> float:
    for stage in range(warps.rows.shape[1] - 1, -1, -1):
        row = warps.rows[item, stage]
        x = _along(warps.targets[row], warps.sources[draw, row], x)
    return x


@hottest
def _along(xs: Floats, ys: Floats, x: float) -> float:
    return _before(xs, ys, first_above(xs, integer(1), len(xs) - 1, x), x)


@hottest
def _before(xs: Floats, ys: Floats, above: int, x: float) -> float:
    left, right = np.uint64(above - 1), np.uint64(above)
    return ys[left] + (x - xs[left]) / (xs[right] - xs[left]) * (ys[right] - ys[left])
