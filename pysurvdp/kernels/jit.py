"""The decorators that compile every kernel, with a cache that is safe to rely on.

numba's own cache misses edits to a function that lives in another file, and raises where no folder is
writable. Here a kernel's cache entry is named after the text of its module and of every kernel module
that it imports, and a kernel that cannot be cached is compiled in memory.
"""

import functools
import hashlib
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numpy as np

from pysurvdp.kernels.pipeline import INTERNAL_PIPELINE

Function = TypeVar("Function", bound=Callable[..., Any])

integer: Any = np.int64
boolean: Any = np.bool_
"""numba compiles a function anew for each literal that it is passed; a cast by these hides the literal."""


@functools.cache
def _fingerprint(path: Path) -> str:
    try:
        text = path.read_text(encoding="utf-8")
    except OSError:
        return ""
    imported = sorted(set(re.findall(r"^from pysurvdp\.kernels\.(\w+) import", text, flags=re.MULTILINE)))
    text += "".join(_fingerprint(Path(__file__).with_name(f"{name}.py")) for name in imported)
    return hashlib.sha256(text.encode()).hexdigest()[:10]


def kernel(function: Function) -> Function:
    """Compile an entry point for Python: cached on disk, and run without the GIL."""
    function.__qualname__ += "_" + _fingerprint(Path(function.__code__.co_filename))
    options: dict[str, Any] = {"nogil": True, "error_model": "numpy"}
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**options)(function))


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
    return numba.njit(error_model="numpy", pipeline_class=INTERNAL_PIPELINE, **wrappers, **options)(function)
