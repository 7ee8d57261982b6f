"""Compiled kernels on disk, such that a stale, damaged or unwritable cache costs a compilation and nothing else.

numba alone misses edits to the functions that a kernel imports, runs whatever machine code it finds, and raises
when it cannot write. So an entry is named after all the source that went into it, and used only if its files
have the checksums that were noted when they were written.
"""

import ast
import contextlib
import functools
import hashlib
import re
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numba

from pysurvdp.atomic import atomic_write

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(
    r"(?:^|[:;])[ \t]*((?:from[ \t]+[\w.]+[ \t]+)?import\b(?:\([^)]*\)|\\\n|.)*)", re.MULTILINE
)
_LOCK = threading.Lock()


class CachedKernel:
    """A function that is compiled, or loaded from the cache, when it is first called."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        functools.update_wrapper(self, function)
        self._source = Path(function.__code__.co_filename)
        function.__qualname__ += "_" + fingerprint(self._source)
        self._function, self._options = function, options
        self._compiled: Any = None
        self._folder: Path | None = None
        """Where its cache files lie; None if it lives in memory alone."""
        self._noted = 0
        """How many of its compilations the checksums cover."""

    def __call__(self, *arguments: Any) -> Any:
        compiled = self._compiled or self._open()
        try:
            return self._run(compiled, arguments)
        except Exception as error:
            ready = tuple(map(numba.typeof, arguments)) in compiled.signatures
            # Compiled code raises no OSError, so in either case it has not begun to run.
            if not compiled.stats.cache_path or (ready and not isinstance(error, OSError)):
                raise
        if not ready:
            with _LOCK:
                self._compiled, self._folder = numba.njit(**self._options)(self._function), None
        return self._compiled(*arguments)

    def _run(self, compiled: Any, arguments: tuple[Any, ...]) -> Any:
        result = compiled(*arguments)
        if self._folder is not None and (count := len(compiled.stats.cache_misses)) > self._noted:
            with _LOCK, contextlib.suppress(OSError, ValueError), atomic_write(self._record()) as file:
                self._noted = count
                file.write(self._checksums())
        return result

    def _open(self) -> Any:
        with _LOCK:
            if self._compiled is None:
                try:
                    compiled = numba.njit(cache=True, **self._options)(self._function)
                    self._folder = Path(compiled.stats.cache_path)
                    if not self._is_intact():
                        _say_compiling()
                        for path in self._files():
                            path.unlink(missing_ok=True)
                except (OSError, RuntimeError):
                    _say_compiling()
                    compiled, self._folder = numba.njit(**self._options)(self._function), None
                self._compiled = compiled
        return self._compiled

    def _is_intact(self) -> bool:
        try:
            return self._record().read_bytes() == self._checksums()
        except OSError:
            return False

    def _record(self) -> Path:
        assert self._folder is not None
        return self._folder / f"{self._source.stem}.{self._function.__qualname__}.sha256"

    def _files(self) -> list[Path]:
        record = self._record()
        return sorted(record.parent.glob(f"{record.stem}-*.nb[ic]"))

    def _checksums(self) -> bytes:
        # numba compiles again once the source has a new time, whatever its text.
        lines = [f"{hashlib.sha256(path.read_bytes()).hexdigest()}  {path.name}" for path in self._files()]
        return "\n".join([str(self._source.stat().st_mtime_ns), *lines]).encode()


@functools.cache
def _say_compiling() -> None:
    if sys.stderr is not None and sys.stderr.isatty():
        print("pysurvdp is compiling its kernels, which takes about 30 seconds.", file=sys.stderr, flush=True)


def fingerprint(source: Path) -> str:
    """A digest of a module, of every module of the package that it reaches by imports, and of the compiler."""
    found, waiting = {source}, [source]
    while waiting:
        new = _read_module(waiting.pop())[1] - found
        found |= new
        waiting += new
    parts = [numba.__version__, sys.version, *sorted(_read_module(path)[0] for path in found)]
    return hashlib.sha256("\n".join(parts).encode()).hexdigest()[:12]


@functools.cache
def _read_module(source: Path) -> tuple[str, frozenset[Path]]:
    """A module's text, and the package's modules that it imports."""
    try:
        text = source.read_text(encoding="utf-8")
    except OSError:
        return "", frozenset()
    paths = (
        path for stem in _imported(text, source) for path in (stem.with_suffix(".py"), stem / "__init__.py")
    )
    return text, frozenset(path for path in paths if path.is_relative_to(_PACKAGE) and path.is_file())


def _imported(text: str, source: Path) -> Iterator[Path]:
    """Where each imported name would lie if it were a module. Parsing only the imports keeps the start quick."""
    for statement in _IMPORT.findall(text):
        with contextlib.suppress(SyntaxError):
            for node in ast.parse(statement).body:
                if isinstance(node, ast.Import):
                    yield from (_PACKAGE.parent.joinpath(*alias.name.split(".")) for alias in node.names)
                elif isinstance(node, ast.ImportFrom):
                    top = source.parents[node.level - 1] if node.level else _PACKAGE.parent
                    module = top.joinpath(*(node.module or "").split("."))
                    yield from (module, *(module / alias.name for alias in node.names))
