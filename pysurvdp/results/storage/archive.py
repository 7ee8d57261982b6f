"""The file of a saved fit: one zip of JSON and .npy files, described in docs/output.md. Nothing in it is executed."""

import contextlib
import hashlib
import json
import math
import struct
import zipfile
import zlib
from collections.abc import Container, Iterator
from typing import Any, BinaryIO

import numpy as np

from pysurvdp._version import __version__
from pysurvdp.errors import SurveyError
from pysurvdp.results.storage.schema import VERSION, State, migrate
from pysurvdp.results.storage.stored_tables import pack_table, unpack_table

FORMAT = "pysurvdp fit"
MOST_UNPACKED_BYTES = 32_000_000_000

_HEADER, _CONTENTS, _CHECKSUM = "format.json", "fit.json", "sha256.txt"
_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    struct.error,
    ArithmeticError,
    AttributeError,
    EOFError,
    LookupError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class _Hashed:
    """A member being written, whose bytes also go to a digest."""

    def __init__(self, member: Any, digest: Any) -> None:
        self._member, self._digest = member, digest

    def write(self, content: bytes) -> None:
        self._digest.update(content)
        self._member.write(content)


def write_archive(kind: str, state: State, file: BinaryIO) -> None:
    arrays: dict[str, Any] = {}

    def store(array: np.ndarray) -> str:
        name = f"arrays/{len(arrays):05}.npy"
        arrays[name] = array
        return name

    contents = {
        "kind": kind,
        "settings": state.settings,
        "arrays": {name: store(array) for name, array in state.arrays.items()},
        "tables": {name: pack_table(table, store) for name, table in state.tables.items()},
    }
    header = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    digests = {}
    with zipfile.ZipFile(file, "w") as archive:
        members: dict[str, Any] = {_HEADER: header, _CONTENTS: contents, **arrays}
        for name, item in members.items():
            # ZipInfo's fixed date makes one fit give one file. Draws do not shrink, and deflating them is slow.
            info, digests[name] = zipfile.ZipInfo(name), hashlib.sha256()
            is_array = isinstance(item, np.ndarray)
            if name != _HEADER and not (is_array and item.dtype.kind == "f" and item.size > 10_000):
                info.compress_type = zipfile.ZIP_DEFLATED
            info.external_attr = 0o644 << 16
            with archive.open(info, "w", force_zip64=is_array and item.nbytes > 2**30) as member:
                hashed = _Hashed(member, digests[name])
                if is_array:
                    np.lib.format.write_array(hashed, item, version=(1, 0), allow_pickle=False)
                else:
                    hashed.write(json.dumps(item, allow_nan=False, default=np.generic.item).encode())
        archive.writestr(zipfile.ZipInfo(_CHECKSUM), _checksum(digests))


def _checksum(digests: dict[str, Any]) -> bytes:
    """The text that sha256sum prints."""
    return "".join(f"{digests[name].hexdigest()}  {name}\n" for name in sorted(digests)).encode()


def read_archive(file: BinaryIO, name: str, kinds: Container[str]) -> tuple[str, State]:
    """A file's kind of fit, and its state in today's format."""
    start = file.read(64)
    ours = start.startswith(b"PK") and _HEADER.encode() in start
    with plain_errors(name, ours=ours):
        archive = zipfile.ZipFile(file)
        with archive.open(_HEADER) as member:
            header = json.loads(member.read(4096))
        if header["format"] != FORMAT:
            raise _foreign(name)
    with archive, plain_errors(name, ours=True):
        if header["version"] > VERSION:
            raise SurveyError(
                f"{name} was saved by pysurvdp {header.get('written_by')} in format {header['version']}. "
                f"This is pysurvdp {__version__}, which reads up to format {VERSION}. Upgrade pysurvdp."
            )
        _verify(archive, name)
        contents = json.loads(archive.read(_CONTENTS))
        kind = contents["kind"]
        if kind not in kinds:
            raise SurveyError(f"{name} holds a fit of the unknown kind {kind!r}. Upgrade pysurvdp.")

        def fetch(member: str) -> np.ndarray:
            return _read_array(archive, member)

        state = State(
            contents["settings"],
            {key: unpack_table(table, fetch) for key, table in contents["tables"].items()},
            {key: fetch(member) for key, member in contents["arrays"].items()},
        )
        migrate(kind, state, header["version"])
        return kind, state


def _verify(archive: zipfile.ZipFile, name: str) -> None:
    """Check every member's size and digest, a block at a time. The kernels trust what they are given."""
    members = [info for info in archive.infolist() if not info.is_dir()]
    if (size := sum(info.file_size for info in members)) > MOST_UNPACKED_BYTES:
        raise SurveyError(
            f"{name} would unpack to {size:,} bytes, above the limit of {MOST_UNPACKED_BYTES:,}. "
            "It is probably damaged: use another copy, or fit the model again."
        )
    digests = {}
    for info in (info for info in members if info.filename != _CHECKSUM):
        with archive.open(info) as member:
            digests[info.filename] = hashlib.file_digest(member, "sha256")  # type: ignore[call-overload]
            if member.tell() != info.file_size:
                raise ValueError(f"{info.filename} is not of its stated size")
    expected = _checksum(digests)
    with archive.open(_CHECKSUM) as member:
        if member.read(len(expected) + 1) != expected:
            raise ValueError("the checksums differ")


def _read_array(archive: zipfile.ZipFile, name: str) -> np.ndarray:
    with archive.open(name) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if member.tell() + math.prod(shape) * dtype.itemsize != archive.getinfo(name).file_size:
            raise ValueError(f"{name} is not of its stated shape")
        member.seek(0)
        return np.lib.format.read_array(member, allow_pickle=False)


def _foreign(name: str) -> SurveyError:
    return SurveyError(f"{name} is not a saved pysurvdp fit. Give a file that Fit.save or --save wrote.")


@contextlib.contextmanager
def plain_errors(name: str, *, ours: bool) -> Iterator[None]:
    try:
        yield
    except SurveyError:
        raise
    except MemoryError as error:
        raise SurveyError(f"{name} does not fit in this machine's memory.") from error
    except _DAMAGE as error:
        if not ours:
            raise _foreign(name) from error
        raise SurveyError(
            f"{name} is damaged, cut short or edited. Use another copy, or fit the model again."
        ) from error
