"""The bytes of a text file, as UTF-8 with one kind of line end."""

import codecs
import gzip
import os
import re
import zlib
from typing import BinaryIO

from pysurvdp.errors import SurveyError, warn
from pysurvdp.files.file import File, quoted, setting
from pysurvdp.limits import MOST_BYTES, check_rows

UNREADABLE = "\ufffd"
"""Stands for each byte of a file whose encoding is unknown."""

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WESTERN = bytes(range(0xC0, 0x100)) + "€‘’“”–—…°ºªšžŠŽœµ£§«»·²\xa0".encode("cp1252")
_AS_WESTERN = {0xDC00 + byte: bytes([byte]).decode("cp1252") for byte in _WESTERN}
_STRAY = re.compile("[\udc80-\udcff]")


def read_text(file: File) -> tuple[bytes, bool]:
    """A file's text, ending in a line end, and whether parts of it are `UNREADABLE`."""
    data = _read(file)
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if data.startswith(codecs.BOM_UTF8):
        data = data[len(codecs.BOM_UTF8) :]
    elif encoding is None:
        encoding = file.encoding or _unmarked_utf16(data)
    unreadable = False
    if encoding is None:
        if not _is_utf8(data):
            data, unreadable = _guess(_one_line_end(data), file)
    elif not (re.match("cp125|iso8859|mac", codecs.lookup(encoding).name) and _is_utf8(data)):
        # Text in a one-byte code page is all but never valid UTF-8, unless it is plain ASCII.
        data = _decode(data, encoding, file)
    data = _one_line_end(data)
    if (position := data.find(b"\0")) >= 0:
        line = data.count(b"\n", 0, position) + 1
        raise SurveyError(
            f"Line {line:,} of {quoted(file)} holds a zero byte: the file is damaged or is not text. Save it "
            f"again as CSV, or give its encoding, as in {setting('encoding', 'utf-16-le')}."
        )
    return data if data.endswith(b"\n") else data + b"\n", unreadable


def encoding_remedy() -> str:
    return f"Save the file as UTF-8, or give its encoding, as in {setting('encoding', 'cp1251')}."


def _read(file: File) -> bytes:
    with open(file, "rb") as stream:
        if not stream.peek(2).startswith(b"\x1f\x8b"):
            _check_bytes(os.fstat(stream.fileno()).st_size, file)
            return _read_within_limits(stream, file)
        try:
            with gzip.GzipFile(fileobj=stream) as unpacked:
                return _read_within_limits(unpacked, file)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise SurveyError(f"{quoted(file)} is damaged or cut short. Copy it again.") from error


def _read_within_limits(stream: BinaryIO | gzip.GzipFile, file: File) -> bytes:
    blocks, lines, size = [], 0, 0
    while block := stream.read(1 << 22):
        lines += block.count(b"\n") or block.count(b"\r")
        size += len(block)
        check_rows(lines - 1, 1, quoted(file))
        _check_bytes(size, file)
        blocks.append(block)
    return b"".join(blocks)


def _check_bytes(size: int, file: File) -> None:
    if size > MOST_BYTES:
        raise SurveyError(
            f"{quoted(file)} has more than {MOST_BYTES:,} bytes of text, the limit. "
            "Keep only the columns that the job uses, or give a census as Parquet."
        )


def _one_line_end(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    return data.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _unmarked_utf16(data: bytes) -> str | None:
    start = data[:400]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 and min(even, odd) < len(start) / 40:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


def _is_utf8(data: bytes) -> bool:
    try:
        return data.isascii() or bool(data.decode())
    except UnicodeDecodeError:
        return False


def _decode(data: bytes, encoding: str, file: File) -> bytes:
    try:
        return data.decode(encoding).encode()
    except UnicodeError as error:
        before = data[: getattr(error, "start", 0)].decode(encoding, "replace")
        line = _one_line_end(before.encode(errors="replace")).count(b"\n") + 1
        raise SurveyError(
            f"Line {line:,} of {quoted(file)} is not {encoding} text; the file may be cut short. "
            + encoding_remedy()
        ) from None


def _guess(data: bytes, file: File) -> tuple[bytes, bool]:
    """Bytes that are not UTF-8, read as Windows-1252 if they look like the odd accent in Latin words."""
    text = data.decode(errors="surrogateescape")
    western = text.translate(_AS_WESTERN)
    first = _STRAY.search(text)
    if first is None or _STRAY.search(western) or re.search("[\udc80-\udcff][^\0-\x7f]{2}", text):
        return _STRAY.sub(UNREADABLE, text).encode(), True
    start = western.rfind("\n", 0, first.start()) + 1
    line = western.count("\n", 0, start) + 1
    example = western[max(start, first.start() - 15) : first.start() + 15].partition("\n")[0]
    warn(
        f"{quoted(file)} is not UTF-8 and was read as Windows-1252, which gives {example!r} in line "
        f"{line:,}. If that is wrong, give the encoding, as in {setting('encoding', 'cp1250')}."
    )
    return western.encode(), False
