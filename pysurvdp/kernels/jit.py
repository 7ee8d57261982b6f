"""The decorators that compile every kernel."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

from pysurvdp.kernels.cache import CachedKernel

Function = TypeVar("Function", bound=Callable[..., Any])

integer: Any = np.int64
boolean: Any = np.bool_
"""numba compiles a function anew for each literal that it is passed; a cast by these hides the literal."""


def kernel(function: Function) -> Function:
    """Compile an entry point for Python: cached on disk, and run without the GIL. Kernels cannot call it."""
    return cast(Function, CachedKernel(function, nogil=True, error_model="numpy"))


def helper(function: Function) -> Function:
    """Compile a function that only kernels call, and that may allocate arrays."""
    return cast(Function, _internal(function))


def hot(function: Function) -> Function:
    """Like `helper`, for inner loops: it counts no references, so it cannot allocate or return an array."""
    return cast(Function, _internal(function, _nrt=False))


def hottest(function: Function) -> Function:
    """Like `hot`, merged into its callers by LLVM. It pays where passing the arguments costs as much as the work."""
    return cast(Function, _internal(function, _nrt=False, forceinline=True))


def inlined(function: Function) -> Function:
    """Like `helper`, pasted into its caller. A function that takes a function needs this to be cached."""
    return cast(Function, _internal(function, inline="always"))


def _internal(function: Callable[..., Any], **options: Any) -> Any:
    # Leaving out the wrappers that Python would call saves about a third of the compile time.
    wrappers: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return numba.njit(error_model="numpy", **wrappers, **options)(function)
