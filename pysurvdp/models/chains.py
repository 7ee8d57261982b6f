"""Running chains and independent draws on the thread pool."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.kernels.partitions.concentration import draw_concentrations
from pysurvdp.runtime import chunks, run_blocks, run_tasks

Advance = Callable[[int, int, int], None]
"""advance(start, stop, thin) moves a chain on, and writes rows start to stop of the draws."""


def run_chains(
    start_chain: Callable[[Generator], Advance],
    sampling: Sampling,
    rng: Generator,
    *,
    warmup: int,
    thin: int,
    cost: float,
) -> None:
    """Warm each chain up for `warmup` sweeps, then keep every `thin`-th. A sweep takes about `cost` nanoseconds."""
    length = sampling.draws_per_chain

    def run(chain: int, stream: Generator) -> Iterator[int]:
        advance, first = start_chain(stream), chain * length
        for start, stop in chunks(warmup, cost):
            advance(first, first + 1, stop - start)
            yield 0
        for start, stop in chunks(length, cost * thin):
            advance(first + start, first + stop, thin)
            yield stop - start

    tasks = [partial(run, chain) for chain in range(sampling.chains)]
    run_tasks(tasks, rng, steps=sampling.draws, label="Fitting", progress=sampling.progress)


def concentrations(n: Ints, k: Ints, draws: int, rng: Generator) -> Floats:
    """Draws of each column's concentration, given k distinct values among n; the prior where n is 0.

    `k` has a row per draw, or is one row for all.
    """
    sizes, counts = np.maximum(n, 1).astype(np.int64), np.maximum(np.atleast_2d(k), 1).astype(np.int64)
    out = np.empty((draws, len(sizes)))

    def work(columns: slice, stream: Generator) -> None:
        part = np.empty(out[:, columns].shape)
        draw_concentrations(sizes[columns], np.array(counts[:, columns], order="C"), part, stream)
        out[:, columns] = part

    run_blocks(work, len(sizes), 300.0 * draws, rng)
    return out
