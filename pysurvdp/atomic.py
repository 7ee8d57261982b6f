"""Writes a file whole or not at all, and never over an input."""

import contextlib
import errno
import os
import re
import secrets
import stat
import sys
from collections.abc import Iterable, Iterator
from typing import BinaryIO

from pysurvdp.errors import SurveyError

Path = str | os.PathLike[str]

_REMEDIES = {
    errno.ENOSPC: "the disk is full. Free some space, or choose another folder",
    errno.EDQUOT: "the disk quota is used up. Free some space, or choose another folder",
    errno.EROFS: "the folder is read-only. Choose another folder",
    errno.EACCES: "the file or its folder is read-only, or in use. Choose another path",
    errno.EPERM: "the file or its folder is read-only, or in use. Choose another path",
    errno.ENOENT: "its folder does not exist. Create the folder, or choose another",
    errno.ENOTDIR: "its folder does not exist. Create the folder, or choose another",
    errno.EISDIR: "it is a folder. Give the name of a file",
}


def check_writable(path: Path, *, inputs: Iterable[object] = ()) -> None:
    """Refuse, before long work, a path that cannot be written or that is one of the inputs.

    Inputs that are not paths, such as DataFrames and numbers, are ignored.
    """
    with _plain_errors(path):
        target = _target(path)
        for source in (source for source in inputs if isinstance(source, str | os.PathLike)):
            if os.path.isfile(_expand(source)) and same_file(path, source):
                raise SurveyError(
                    f"Cannot write '{os.fspath(path)}': it is the input '{os.fspath(source)}'. "
                    "Choose another name."
                )
        if target is not None:
            with _temporary(target) as (file, _):
                file.write(b"\n")
                file.flush()


def same_file(first: Path, second: Path) -> bool:
    """Whether two paths lead to one file, through links too, even if it does not exist yet."""
    first, second = _expand(first), _expand(second)
    if os.path.exists(first) and os.path.exists(second):
        return os.path.samefile(first, second)
    return os.path.realpath(first) == os.path.realpath(second)


@contextlib.contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    """A binary file that replaces `path` once the block has ended without an error.

    A symbolic link is followed, and a replaced file keeps its permissions. Pipes and devices, such as
    /dev/stdout, cannot be replaced and are written directly.
    """
    with _plain_errors(path):
        target = _target(path)
        if target is None:
            descriptor = _descriptor(path)
            if descriptor == 1:
                sys.stdout.flush()
            with open(_expand(path) if descriptor is None else os.dup(descriptor), "wb") as stream:
                yield stream
            return
        with _temporary(target) as (file, name):
            with contextlib.suppress(OSError):  # A new file, or a disk without permissions.
                os.chmod(name, stat.S_IMODE(os.stat(target).st_mode))
            yield file
            if file.closed:  # Some writers close the file that they are given.
                with open(name, "ab") as reopened:
                    os.fsync(reopened.fileno())
            else:
                file.flush()
                os.fsync(file.fileno())
                file.close()
            os.replace(name, target)


def _expand(path: Path) -> str:
    return os.path.expanduser(os.fspath(path))


def _descriptor(path: Path) -> int | None:
    """The open descriptor that a path such as /dev/stdout stands for."""
    name = os.path.abspath(_expand(path))
    numbered = re.fullmatch(r"/(?:dev|proc/self)/fd/(\d+)", name)
    return int(numbered[1]) if numbered else {"/dev/stdout": 1, "/dev/stderr": 2}.get(name)


def _target(path: Path) -> str | None:
    """The regular file to create or replace, or None for a stream."""
    name = _expand(path)
    if not name or "\0" in name:
        raise SurveyError(f"Cannot write {name!r}: it is not a file's name.")
    if os.path.isdir(name) or name.endswith(("/", os.sep)):
        raise OSError(errno.EISDIR, name)
    if _descriptor(name) is not None:
        return None
    with contextlib.suppress(FileNotFoundError):
        mode = os.stat(name).st_mode
        if not os.access(name, os.W_OK):
            raise OSError(errno.EACCES, name)
        if not stat.S_ISREG(mode):
            return None
    return os.path.realpath(name)


@contextlib.contextmanager
def _temporary(target: str) -> Iterator[tuple[BinaryIO, str]]:
    """A new file beside the target, and its name. It is removed unless it has been renamed."""
    name = os.path.join(os.path.dirname(target), f".pysurvdp-{secrets.token_hex(8)}.tmp")
    try:
        with open(name, "xb") as file:
            yield file, name
    finally:
        with contextlib.suppress(OSError):
            os.unlink(name)


@contextlib.contextmanager
def _plain_errors(path: Path) -> Iterator[None]:
    if not isinstance(path, str | os.PathLike):
        raise SurveyError(f"The output must be a path, not {type(path).__name__}.")
    try:
        yield
    except BrokenPipeError:
        raise
    except OSError as error:
        cause = _REMEDIES.get(error.errno or 0, str(error.strerror or error).lower())
        raise SurveyError(f"Cannot write '{os.fspath(path)}': {cause}.") from error
