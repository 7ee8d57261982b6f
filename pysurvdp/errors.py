"""The package's error and warnings, and the wording that they share."""

import contextlib
import inspect
import os
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

Result = TypeVar("Result")


class SurveyError(ValueError):
    """Bad input. The message names the column, area or row, and the remedy."""


class SurveyWarning(UserWarning):
    """Base class of the package's warnings."""


class DataWarning(SurveyWarning):
    """The data were used, but not all of them or not quite as given."""


class ConvergenceWarning(SurveyWarning):
    """The chains disagree, or hold too few effective draws."""


class MomentWarning(SurveyWarning):
    """A posterior has no mean, so its median is reported."""


_PACKAGE = os.path.dirname(__file__) + os.sep
_RECORDS: ContextVar[tuple[list[str], ...]] = ContextVar("records", default=())
_SILENT: ContextVar[bool] = ContextVar("silent", default=False)


def warn(message: str, category: type[SurveyWarning] = DataWarning) -> None:
    """Warn at the caller's line, and add the message to each open `recording`."""
    for record in _RECORDS.get():
        record.append(message)
    if _SILENT.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


@contextlib.contextmanager
def recording(*, silent: bool = False) -> Iterator[list[str]]:
    """Collect the messages that `warn` gives in this thread; if silent, only collect them."""
    record: list[str] = []
    records = _RECORDS.set((*_RECORDS.get(), record))
    silence = _SILENT.set(silent or _SILENT.get())
    try:
        yield record
    finally:
        _SILENT.reset(silence)
        _RECORDS.reset(records)


def unrecorded(work: Callable[[], Result]) -> tuple[Result, list[str]]:
    """The result of a trial and its messages, which are neither shown nor added to any open `recording`."""
    records = _RECORDS.set(())
    try:
        with recording(silent=True) as notes:
            return work(), notes
    finally:
        _RECORDS.reset(records)


def listing(items: Iterable[object], most: int = 12) -> str:
    """Items for a message: text in quotes, and a count in place of a long tail."""
    words = [repr(str(item)) if isinstance(item, str) else str(item) for item in items]
    tail = f" and {len(words) - most:,} more" if len(words) > most else ""
    return ", ".join(words[:most]) + tail
