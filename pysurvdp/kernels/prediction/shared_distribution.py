"""The random distribution G that an urn's cells share, drawn only where a cut needs it.

Its known points are kept in a search tree. Node u is the root of urn u, and the last node counts those in use.
"""

import numpy as np
from numpy.random import Generator

from pysurvdp.kernels.jit import hot
from pysurvdp.kernels.numerics.variates import draw_share

NODE = np.dtype([("mass", "f8"), ("g", "f8"), ("left", "i8"), ("right", "i8")])
NONE = -1


@hot
def forget(nodes: np.ndarray, urns: int) -> None:
    nodes[-1].left = urns
    for urn in range(urns):
        nodes[urn].right = NONE


@hot
def reveal(nodes: np.ndarray, root: int, mass: float, total: float, rng: Generator) -> float:
    """G's distribution function where the urn's own mass reaches `mass`, given its values so far.

    Between the nearest known points a and b, (G(c) − G(a)) / (G(b) − G(a)) ~ Beta(ν(a, c], ν(c, b]) for the urn's
    measure ν.
    """
    if mass <= 0.0 or mass >= total:
        return 0.0 if mass <= 0.0 else 1.0
    mass_low, g_low, mass_high, g_high = 0.0, 0.0, total, 1.0
    parent, node, rightwards = root, nodes[root].right, True
    while node != NONE:
        known = nodes[node]
        if known.mass == mass:
            return known.g
        parent, rightwards = node, mass > known.mass
        if rightwards:
            mass_low, g_low, node = known.mass, known.g, known.right
        else:
            mass_high, g_high, node = known.mass, known.g, known.left
    node = nodes[-1].left
    if node == len(nodes) - 1:
        raise MemoryError("The search tree of a shared urn is full.")
    nodes[-1].left += 1
    if rightwards:
        nodes[parent].right = node
    else:
        nodes[parent].left = node
    g = min(g_low + (g_high - g_low) * draw_share(mass - mass_low, mass_high - mass, rng), g_high)
    nodes[node].mass, nodes[node].g, nodes[node].left, nodes[node].right = mass, g, NONE, NONE
    return g
