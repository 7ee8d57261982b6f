"""Increasing broken lines that give groups of units their own spread and shape on the latent scale."""

from typing import NamedTuple

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hottest, integer
from pysurvdp.kernels.numerics.ordering import first_above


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


@hottest
def warp_all(warps: Warps, draw: int, item: int, values: Floats) -> None:
    for stage in range(warps.rows.shape[1]):
        sources, targets = (
            warps.sources[draw, warps.rows[item, stage]],
            warps.targets[warps.rows[item, stage]],
        )
        for at in range(len(values)):
            values[at] = _along(sources, targets, values[at])


@hottest
def unwarp(warps: Warps, draw: int, item: int, x: float) -> float:
    for stage in range(warps.rows.shape[1] - 1, -1, -1):
        row = warps.rows[item, stage]
        x = _along(warps.targets[row], warps.sources[draw, row], x)
    return x


@hottest
def _along(xs: Floats, ys: Floats, x: float) -> float:
    above = first_above(xs, integer(1), len(xs) - 1, x)
    left, right = np.uint64(above - 1), np.uint64(above)
    return ys[left] + (x - xs[left]) / (xs[right] - xs[left]) * (ys[right] - ys[left])
