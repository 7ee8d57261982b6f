"""The two-level models with a gamma baseline (Yin 2016, equation 5.1).

    y ~ Gamma(shape a, mean μ_area),  μ_area ~ InverseGamma(shape 2 + b, mean θ) or a DP about it

so that μ has variance θ²/b. Each of a, b and θ has the prior 1/(1 + x)². The μ are integrated out while those are
drawn by slice steps. Then a component with total weight W and weighted total T has

    μ | rest ~ InverseGamma(2 + b + aW, (1 + b)θ + aT).
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, kernel
from pysurvdp.kernels.numerics.slice_sampling import slice_step
from pysurvdp.kernels.numerics.special import log1p_exp
from pysurvdp.kernels.partitions.collapsed_gibbs import new_scratch, update_partition
from pysurvdp.kernels.partitions.conjugate import BaseMeasure, gamma_measure, log_marginal

HYPERPARAMETERS = np.dtype([("a", "f8"), ("b", "f8"), ("theta", "f8")])
_A, _B, _THETA = range(3)
"""Their places in the state's logs, which the slice steps take in turn."""


class GammaAreas(NamedTuple):
    weight: Floats
    total: Floats
    log_total: float
    """Σ w log y over all areas."""
    log_v: Floats
    """The log partition weights; empty without a DP."""


@kernel
def run_gamma_chain(
    areas: GammaAreas,
    logs: Floats,
    label: Ints,
    thin: int,
    hyperparameters: np.ndarray,
    means: Floats,
    counts: Ints,
    rng: Generator,
) -> None:
    """Fill the rows of `hyperparameters`, `means` and `counts` (of components). The state: `logs` and `label`."""
    size = len(label)
    weight, total, scratch = np.empty(size), np.empty(size), new_scratch(size)
    for draw in range(len(hyperparameters)):
        for _ in range(thin):
            if len(areas.log_v) > 0:
                for area in range(size):
                    weight[area] = math.exp(logs[_A]) * areas.weight[area]
                    total[area] = math.exp(logs[_A]) * areas.total[area]
                counts[draw, 0] = update_partition(
                    _prior(logs), weight, total, label, areas.log_v, scratch, rng
                )
            for area in range(size):
                weight[area] = total[area] = 0.0
            for area in range(size):
                weight[label[area]] += areas.weight[area]
                total[label[area]] += areas.total[area]
            for which in range(3):
                context = (logs, which, weight, total, areas.log_total)
                slice_step(_log_density, logs[which], 2.0 if which == _B else 0.5, context, rng)
        row = hyperparameters[draw]
        row.a, row.b, row.theta = math.exp(logs[_A]), math.exp(logs[_B]), math.exp(logs[_THETA])
        prior, shape = _prior(logs), row.a
        for node in range(size):
            total[node] = (prior.scale + shape * total[node]) / rng.standard_gamma(
                prior.shape + shape * weight[node]
            )
        for area in range(size):
            means[draw, area] = total[label[area]]


@hot
def _prior(logs: Floats) -> BaseMeasure:
    b = math.exp(logs[_B])
    return gamma_measure(2.0 + b, (1.0 + b) * math.exp(logs[_THETA]))


@hot
def _log_density(x: float, context: tuple[Floats, int, Floats, Floats, float]) -> float:
    logs, which, weight, total, log_total = context
    logs[which] = x
    shape, prior = math.exp(logs[_A]), _prior(logs)
    constant = shape * logs[_A] - math.lgamma(shape)
    log_p = x - 2.0 * log1p_exp(x) + shape * log_total
    for node in range(len(weight)):
        if weight[node] > 0.0:
            log_p += weight[node] * constant + log_marginal(prior, shape * weight[node], shape * total[node])
    return log_p if x < 25.0 else -math.inf  # lgamma's differences mean nothing out there
