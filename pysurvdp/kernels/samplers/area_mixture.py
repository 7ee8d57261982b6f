"""The partition of areas whose effects come from a Dirichlet process, given data of known precision."""

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import kernel
from pysurvdp.kernels.partitions.collapsed_gibbs import new_scratch, update_partition
from pysurvdp.kernels.partitions.conjugate import normal_measure


@kernel
def draw_partition(
    variance: float, weight: Floats, total: Floats, label: Ints, log_v: Floats, rng: Generator
) -> int:
    """One sweep of `update_partition`, with the base measure N(0, variance). Returns the number of components."""
    base = normal_measure(np.float64(0.0), variance, np.float64(1.0))
    return update_partition(base, weight, total, label, log_v, new_scratch(len(label)), rng)
