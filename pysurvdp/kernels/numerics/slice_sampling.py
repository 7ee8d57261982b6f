"""Slice sampling in one dimension, by stepping out and shrinking (Neal 2003)."""

from collections.abc import Callable
from typing import Any

from numpy.random import Generator

from pysurvdp.kernels.jit import inlined

_MOST_STEPS = 30


@inlined
def slice_step(
    log_density: Callable[[float, Any], float], x: float, width: float, context: Any, rng: Generator
) -> float:
    """One update of x that leaves `log_density(x, context)` invariant.

    The last call of `log_density` is at the value returned, so whatever it writes into `context`
    belongs to the new state. The calls share one site, which keeps compilation short.
    """
    left = x - width * rng.random()
    right = left + width
    left_steps = int(_MOST_STEPS * rng.random())
    right_steps = _MOST_STEPS - 1 - left_steps
    level, point, phase = 0.0, x, 0
    while True:
        log_p = log_density(point, context)
        if phase == 0:
            level, phase = log_p - rng.standard_exponential(), 1
        elif phase == 1:
            if left_steps > 0 and log_p > level:
                left, left_steps = left - width, left_steps - 1
            else:
                phase = 2
        elif phase == 2:
            if right_steps > 0 and log_p > level:
                right, right_steps = right + width, right_steps - 1
            else:
                phase = 3
        elif log_p >= level or not abs(point - x) > 0.0:
            break
        elif point < x:
            left = point
        else:
            right = point
        if phase == 3:
            point = left + (right - left) * rng.random()
        elif phase == 2:
            point = right
        else:
            point = left
    return point
