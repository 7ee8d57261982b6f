"""Independent jobs through joblib: on all cores, or on whichever backend the caller has configured."""

import contextlib
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from pysurvdp.errors import SurveyError
from pysurvdp.inputs.arguments import real_number
from pysurvdp.runtime import progress_bar, thread_count

Job = TypeVar("Job")
Result = TypeVar("Result")

_THREADS = "PYSURVDP_THREADS"
_lock = threading.Lock()
_outer_settings: list[str | None] = []


def check_jobs(n_jobs: object) -> int:
    if (number := real_number(n_jobs)).is_integer() and number:
        return int(number)
    raise SurveyError(f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}.")


def run_jobs(
    work: Callable[[Job], Result],
    jobs: Sequence[Job],
    *,
    n_jobs: int,
    label: str,
    progress: bool | None,
    first: int = 1,
    prefer: str = "processes",
) -> list[Result]:
    """Each job's result, in order. The `first` jobs run here, so that workers find their kernels compiled."""
    from joblib import Parallel, delayed, effective_n_jobs

    here = len(jobs) if n_jobs == 1 or len(jobs) <= first + 1 else first
    results: list[Result] = []
    bar = progress_bar(len(jobs), label, "", progress)
    with contextlib.nullcontext() if bar is None else bar:

        def keep(batch: list[Result]) -> None:
            results.extend(batch)
            if bar is not None:
                bar.update(len(batch))

        for job in jobs[:here]:
            keep([work(job)])
        if here < len(jobs):
            workers = thread_count() if n_jobs == -1 else n_jobs
            # Batches keep down the copies of `work`, which may hold a census.
            size = max(1, (len(jobs) - here) // (10 * max(effective_n_jobs(workers), 1)))
            settings = {"n_jobs": workers, "prefer": prefer, "batch_size": 1, "max_nbytes": None}
            try:
                pool = Parallel(return_as="generator", **settings)
            except ValueError:  # Some backends, such as multiprocessing, give their results only at the end.
                pool = Parallel(**settings)
            starts = range(here, len(jobs), size)
            for batch in pool(delayed(_run_batch)(work, jobs[at : at + size]) for at in starts):
                keep(batch)
    return results


def _run_batch(work: Callable[[Job], Result], jobs: Sequence[Job]) -> list[Result]:
    with _one_thread():
        return [work(job) for job in jobs]


@contextlib.contextmanager
def _one_thread() -> Iterator[None]:
    """Keep each fit to one thread. Workers may share a process, so the last one out restores the setting."""
    with _lock:
        _outer_settings.append(os.environ.get(_THREADS))
        os.environ[_THREADS] = "1"
    try:
        yield
    finally:
        with _lock:
            if (setting := _outer_settings.pop()) is None:
                os.environ.pop(_THREADS, None)
            else:
                os.environ[_THREADS] = setting
