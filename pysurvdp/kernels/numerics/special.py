"""Special functions for kernels. SciPy's are linked by name, which keeps their callers cacheable."""

import math
from typing import Any

from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from pysurvdp.kernels.jit import hot


def _from_scipy(name: str, arguments: int) -> Any:
    symbol = f"pysurvdp_{name}"
    binding.add_symbol(symbol, get_cython_function_address("scipy.special.cython_special", name))
    # Cython appends an int, which turns Python dispatch off.
    return types.ExternalFunction(symbol, types.float64(*[types.float64] * arguments, types.intc))


_ndtri = _from_scipy("ndtri", 1)
_gammainc = _from_scipy("gammainc", 2)
_owens_t = _from_scipy("owens_t", 2)


@hot
def normal_cdf(x: float) -> float:
    return 0.5 * math.erfc(-x * 0.7071067811865476)


@hot
def normal_quantile(p: float) -> float:
    return _ndtri(p, 1)


@hot
def log_normal_cdf(x: float) -> float:
    """log Φ(x), by the asymptotic series where Φ underflows."""
    if x > -35.0:
        return math.log(normal_cdf(x))
    r = 1.0 / (x * x)
    return -0.5 * x * x - math.log(-x) - 0.9189385332046727 + math.log1p(r * (r * (3.0 - 15.0 * r) - 1.0))


@hot
def gamma_cdf(shape: float, x: float) -> float:
    return _gammainc(shape, x, 1)


@hot
def owens_t(h: float, a: float) -> float:
    return _owens_t(h, a, 1)


@hot
def log1p_exp(x: float) -> float:
    """log(1 + eˣ) without overflow."""
    return max(x, 0.0) + math.log1p(math.exp(-abs(x)))
