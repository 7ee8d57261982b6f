"""Runs fixed pieces of work on a thread pool, with progress and a prompt stop at Ctrl-C.

The pieces, and the Generator that each gets, depend on the problem alone. So the number of threads
changes no result. The pool lives for one call, which keeps forked children (R's mclapply) safe.

It is not a ThreadPoolExecutor, since Ctrl-C can leave one of that class's locks held, and the run then hangs.
"""

import contextlib
import contextvars
import os
import queue
import sys
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from pysurvdp.errors import SurveyError

Task = Callable[[np.random.Generator], Iterable[int]]
"""A piece of work. It yields the number of steps just done, at least every second or so."""

Item = TypeVar("Item")

_CHUNK = 1e8
"""The nanoseconds of one call into a kernel: short enough for Ctrl-C to feel prompt."""


def thread_count() -> int:
    """PYSURVDP_THREADS if set, or else the number of cores that this process may use."""
    setting = os.environ.get("PYSURVDP_THREADS", "").strip()
    if setting:
        if not setting.isdecimal() or int(setting) < 1:
            raise SurveyError(f"PYSURVDP_THREADS is {setting!r}; set it to a whole number above 0.")
        return int(setting)
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def progress_bar(total: int, label: str, unit: str, progress: bool | None) -> Any:
    """A tqdm bar, or None. With `progress=None` it appears on a terminal once the work has taken a second."""
    if not (progress or (progress is None and sys.stderr is not None and sys.stderr.isatty())):
        return None
    from tqdm import tqdm

    return tqdm(total=total, desc=label, delay=0 if progress else 1, leave=bool(progress), unit=unit)


def run_tasks(
    tasks: Sequence[Task], rng: np.random.Generator, *, steps: int, label: str, progress: bool | None
) -> None:
    """Run each task with its own Generator, spawned from `rng`.

    `steps` is the sum of what the tasks yield.
    """
    waiting, done, stop = deque(enumerate(rng.spawn(len(tasks)))), [0] * len(tasks), False
    endings: queue.SimpleQueue[BaseException | None] = queue.SimpleQueue()

    def work() -> None:
        try:
            for index, stream in _taken(waiting):
                for step in tasks[index](stream):
                    done[index] += step
                    if stop:
                        return
        except BaseException as error:
            endings.put(error)
        else:
            endings.put(None)

    bar, threads = progress_bar(steps, label, " draws", progress), []
    try:
        for _ in range(running := min(thread_count(), len(tasks))):
            # In the caller's context, a task's warnings reach the fit that records them.
            thread = threading.Thread(target=contextvars.copy_context().run, args=(work,), daemon=True)
            thread.start()
            threads.append(thread)
        while running:
            with contextlib.suppress(queue.Empty):
                if (failure := endings.get(timeout=0.2)) is not None:
                    raise failure
                running -= 1
            if bar is not None:
                bar.update(sum(done) - bar.n)
    finally:
        stop = True
        waiting.clear()
        for thread in threads:
            thread.join()
        if bar is not None:
            bar.close()


def _taken(waiting: deque[Item]) -> Iterator[Item]:
    """The items that this thread gets of those that several share."""
    with contextlib.suppress(IndexError):
        while True:
            yield waiting.popleft()


def run_blocks(
    work: Callable[[slice, np.random.Generator], None], total: int, cost: float, rng: np.random.Generator
) -> None:
    """Run work(block, stream) over range(total), in at least four blocks if it is worth sharing out."""

    def run(block: slice, stream: np.random.Generator) -> Iterable[int]:
        work(block, stream)
        return ()

    if total * cost > 2e6:
        cost = max(cost, _CHUNK / -(-total // 4))
    run_tasks(
        [partial(run, slice(*ends)) for ends in chunks(total, cost)], rng, steps=0, label="", progress=False
    )


def chunks(total: int, cost: float) -> Iterable[tuple[int, int]]:
    """Cut range(total) into (start, stop) runs of about 0.1 s, where one step takes `cost` nanoseconds."""
    size = max(1, round(_CHUNK / max(cost, 1.0)))
    return ((start, min(start + size, total)) for start in range(0, total, size))
