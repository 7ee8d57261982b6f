"""The one runner of Markov chains, and independent draws on the thread pool."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.runtime import chunks, run_blocks, run_tasks

Advance = Callable[[int, int, int, Generator], None]
"""advance(start, stop, thin, rng) moves a chain on, and writes rows start to stop of the draws, `thin` sweeps apart."""

_TRACED, _KEPT_PER_TIME = 300, 3
"""The warm-up steps that measure the autocorrelation time, and the draws kept in each such time. Judgements."""


@dataclass(frozen=True)
class AutoThin:
    """Thinning such that at least a third of the draws are effective for the slowest parameter.

    It follows from a trace of 300 steps after the warm-up, which is itself run in such steps.
    """

    stride: int
    """The sweeps in one step."""
    most: int
    watched: Callable[[int], Floats]
    """The parameters that may be slow, from one row of the draws."""


def run_chains(
    start_chain: Callable[[Generator], Advance],
    sampling: Sampling,
    rng: Generator,
    *,
    warmup: int,
    thin: int | AutoThin,
    cost: float = 1e8,
) -> None:
    """Warm each chain up for `warmup` sweeps, then keep every `thin`-th. The chains' rows follow each other.

    A sweep takes about `cost` nanoseconds; by default control returns to Python after every draw.
    """
    length, warmed = sampling.draws_per_chain, list[Advance]()
    if isinstance(thin, AutoThin):
        warmed = [start_chain(stream) for stream in rng.spawn(sampling.chains)]
        sweeps, warmup = _choose_thinning(warmed, sampling, rng, warmup, thin), 0
    else:
        sweeps = thin

    def run(chain: int, stream: Generator) -> Iterator[int]:
        advance, first = warmed[chain] if warmed else start_chain(stream), chain * length
        for start, stop in chunks(warmup, cost):
            advance(first, first + 1, stop - start, stream)
            yield 0
        for start, stop in chunks(length, cost * sweeps):
            advance(first + start, first + stop, sweeps, stream)
            yield stop - start

    tasks = [partial(run, chain) for chain in range(sampling.chains)]
    run_tasks(tasks, rng, steps=sampling.draws, label="Fitting", progress=sampling.progress)


def _choose_thinning(
    chains: Sequence[Advance], sampling: Sampling, rng: Generator, warmup: int, rule: AutoThin
) -> int:
    from arviz_stats.base import array_stats

    traces, steps = [list[Floats]() for _ in chains], range(-(warmup // rule.stride), _TRACED)

    def run(chain: int, stream: Generator) -> Iterator[int]:
        row = chain * sampling.draws_per_chain
        for step in steps:
            chains[chain](row, row + 1, rule.stride, stream)
            if step >= 0:
                traces[chain].append(np.array(rule.watched(row)))
            yield 1

    tasks = [partial(run, chain) for chain in range(len(chains))]
    run_tasks(tasks, rng, steps=len(chains) * len(steps), label="Warming up", progress=sampling.progress)
    trace, time = np.array(traces), 1.0
    if (varied := trace[:, :, np.ptp(trace, axis=(0, 1)) > 1e-12]).size:
        effective = array_stats.ess(varied, chain_axis=0, draw_axis=1, method="bulk")
        time = len(chains) * _TRACED / float(np.nanmin(effective))
    return min(rule.most, math.ceil(rule.stride * time / _KEPT_PER_TIME))


class KeptDraws:
    """The draws of chains whose kernels only move their state, so that Python copies out what is kept."""

    def __init__(self, sampling: Sampling) -> None:
        self.sampling, self.rows = sampling, dict[str, np.ndarray]()

    def follow(
        self, sweep: Callable[[int, Generator], None], state: Callable[[], dict[str, np.ndarray]]
    ) -> Advance:
        """The chain that `sweep` moves by so many sweeps, and of which `state` gives what to keep."""
        for name, value in state().items():
            self.rows.setdefault(name, np.empty((self.sampling.draws, *value.shape), dtype=value.dtype))

        def advance(start: int, stop: int, thin: int, rng: Generator) -> None:
            for row in range(start, stop):
                sweep(thin, rng)
                for name, value in state().items():
                    self.rows[name][row] = value

        return advance

    def by_chain(self) -> dict[str, np.ndarray]:
        shape = (self.sampling.chains, self.sampling.draws_per_chain)
        return {name: rows.reshape(*shape, *rows.shape[1:]) for name, rows in self.rows.items()}


def concentrations(n: Ints, k: Ints, draws: int, rng: Generator) -> Floats:
    """Draws of each column's concentration, given k distinct values among n; the prior where n is 0.

    `k` has a row per draw, or is one row for all.
    """
    from pysurvdp.kernels.partitions.concentration import draw_concentrations

    sizes, counts = np.maximum(n, 1).astype(np.int64), np.maximum(np.atleast_2d(k), 1).astype(np.int64)
    out = np.empty((draws, len(sizes)))

    def work(columns: slice, stream: Generator) -> None:
        part = np.empty(out[:, columns].shape)
        draw_concentrations(sizes[columns], np.array(counts[:, columns], order="C"), part, stream)
        out[:, columns] = part

    run_blocks(work, len(sizes), 300.0 * draws, rng)
    return out
