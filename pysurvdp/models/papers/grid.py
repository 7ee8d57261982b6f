"""Independent draws from a smooth density on the line, to numerical accuracy."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats


def draw_from_density(
    log_density: Callable[[Floats], Floats],
    low: float,
    high: float,
    draws: int,
    rng: Generator,
    *,
    points: int = 129,
) -> Floats:
    """Narrow [low, high] to where the density lies, interpolate its log there, and invert the distribution."""
    from scipy.interpolate import Akima1DInterpolator

    while True:
        grid = np.linspace(low, high, points)
        logs = log_density(grid)
        logs = np.maximum(logs - logs.max(), -1e3)
        inside = np.flatnonzero(logs > -18)
        first, last = max(inside[0] - 1, 0), min(inside[-1] + 1, points - 1)
        if last - first > points // 2:
            break
        low, high = grid[first], grid[last]
    fine = np.linspace(grid[first], grid[last], 8193)
    density = np.exp(Akima1DInterpolator(grid, logs)(fine))
    running = np.concatenate([[0.0], np.cumsum(density[1:] + density[:-1])])
    return np.interp(rng.random(draws) * running[-1], running, fine)
