"""Runs Markov chains, thinned by what their warm-up shows of their autocorrelation."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Protocol

import numpy as np

from pysurvdp.arrays import Floats
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.runtime import run_tasks

_WARM_UP = 100
_WATCHED = 300


class Sampler(Protocol):
    """One chain."""

    def advance(self, sweeps: int, rng: np.random.Generator) -> None: ...

    def watched(self) -> Floats:
        """The parameters that may be slow."""

    def draw(self) -> dict[str, np.ndarray]:
        """What to keep of the present state."""


def run_thinned(
    chains: Sequence[Sampler], sampling: Sampling, rng: np.random.Generator, *, stride: int, most: int
) -> dict[str, np.ndarray]:
    """Each kept array, shaped (chain, draw, ...).

    The warm-up takes 400 steps of `stride` sweeps. Its last 300 set the sweeps between kept draws, at
    most `most`, so that at least a third of the draws are effective for the slowest parameter.
    """
    trace = np.empty((len(chains), _WATCHED, len(chains[0].watched())))
    kept = {
        name: np.empty((len(chains), sampling.draws_per_chain, *value.shape), dtype=value.dtype)
        for name, value in chains[0].draw().items()
    }

    def warm_up(index: int, stream: np.random.Generator) -> Iterator[int]:
        for step in range(-_WARM_UP, _WATCHED):
            chains[index].advance(stride, stream)
            if step >= 0:
                trace[index, step] = chains[index].watched()
            yield 1

    def sample(index: int, sweeps: int, stream: np.random.Generator) -> Iterator[int]:
        for step in range(sampling.draws_per_chain):
            chains[index].advance(sweeps, stream)
            for name, value in chains[index].draw().items():
                kept[name][index, step] = value
            yield 1

    tasks = [partial(warm_up, index) for index in range(len(chains))]
    steps = len(chains) * (_WARM_UP + _WATCHED)
    run_tasks(tasks, rng, steps=steps, label="Warming up", progress=sampling.progress)
    sweeps = min(most, math.ceil(stride * _autocorrelation_time(trace) / 3))
    tasks = [partial(sample, index, sweeps) for index in range(len(chains))]
    run_tasks(tasks, rng, steps=sampling.draws, label="Sampling", progress=sampling.progress)
    return kept


def _autocorrelation_time(trace: Floats) -> float:
    from arviz_stats.base import array_stats

    varied = trace[:, :, np.ptp(trace, axis=(0, 1)) > 1e-12]
    if not varied.size:
        return 1.0
    effective = array_stats.ess(varied, chain_axis=0, draw_axis=1, method="bulk")
    return float(trace.shape[0] * trace.shape[1] / np.nanmin(effective))
