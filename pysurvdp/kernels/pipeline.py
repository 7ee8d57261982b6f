"""A numba pipeline for functions that only kernels call.

numba optimises every function and makes machine code of it, then does both again inside each of its callers,
which use nothing but its intermediate code. Leaving both steps to the kernel saves a third of the first run.
This needs numba's internals, so any version that it was not tested with gets numba's own pipeline.
"""

from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_TESTED = ((0, 68),)


class _LinkOnlyLibrary(JITCodeLibrary):
    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True


class _LinkOnlyCompiler(Compiler):
    def compile_extra(self, func: Any) -> Any:
        state = self.state
        state.library = _LinkOnlyLibrary(state.targetctx.codegen(), func.__qualname__)
        state.targetctx = state.targetctx.subtarget()
        state.targetctx.get_executable = _entry_point
        return super().compile_extra(func)


def _entry_point(library: JITCodeLibrary, *_: Any) -> object:
    """What numba files the function under: any built-in will do, and this one raises if Python calls it."""
    library.finalize()
    return set().pop


INTERNAL_PIPELINE = _LinkOnlyCompiler if numba.version_info.short in _TESTED else Compiler
