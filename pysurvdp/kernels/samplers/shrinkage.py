"""A regression on many blocks of columns, whose prior learns how large the blocks' effects are.

    z ~ N(Σ Z_g β_g, σ²),   β_g ~ N(0, σ²λ_g I),   λ_g = RATIOS[k] with the chance π_k,   π ~ Dirichlet(a)

Each kind of block has its own π. So the prior is a mixture of normals of any shape: a ridge if all columns matter a
little, and a selection if few matter at all. σ² has the prior InverseGamma(1/2, s/2).

A block's columns must be orthogonal. With d their sums of squares, and r their products with the residuals of the
other blocks, a sweep draws each block in turn, with π and then β_g integrated out,

    P(λ_g = λ) ∝ (a_k + the other blocks with that λ) Π (1 + λd)^(−1/2) exp(r²λ / (2σ²(1 + λd)))
    β_g | λ_g ~ N(rλ/(1 + λd), σ²λ/(1 + λd)).

It needs only cross-products, so its cost does not depend on the number of units.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import kernel

RATIOS = np.append(0.0, np.logspace(-3.5, 2.0, 12))
"""No effect, and then from one that no sample could see to one that leaves 1% of the variance."""


class Blocked(NamedTuple):
    products: Floats
    """Z'Z, which is diagonal within each block."""
    cross: Floats
    """Z'z."""
    squares: float
    """z'z + s."""
    units: float
    """The number of units, and 1 for the prior."""
    starts: Ints
    """Where each block begins, and then where the last ends."""
    kind: Ints
    prior_counts: Floats
    """a, shaped (kind, ratio)."""


@kernel
def run_shrinkage(
    data: Blocked, warmup: int, draws: Floats, means: Floats, ratios: Floats, rng: Generator
) -> None:
    """Fill each row of `draws` with β, and add up the posterior means of β and of each block's λ."""
    blocks, options = len(data.kind), len(RATIOS)
    beta, left, counts = np.zeros(len(data.cross)), data.cross.copy(), data.prior_counts.copy()
    chosen, chances, heights = np.zeros(blocks, np.int64), np.empty(options), np.zeros((blocks, options))
    for block in range(blocks):
        counts[data.kind[block], 0] += 1.0
        for a in range(data.starts[block], data.starts[block + 1]):
            for k in range(options):
                heights[block, k] -= 0.5 * math.log1p(RATIOS[k] * data.products[a, a])
    variance, share = data.squares / data.units, 1.0 / len(draws)
    for sweep in range(-warmup, len(draws)):
        squares, count = data.squares, data.units
        for block in range(blocks):
            first, last, own = data.starts[block], data.starts[block + 1], counts[data.kind[block]]
            own[chosen[block]] -= 1.0
            top, total = -math.inf, 0.0
            for k in range(options):
                chances[k] = heights[block, k]
                for a in range(first, last):
                    r = left[a] + data.products[a, a] * beta[a]
                    chances[k] += (
                        0.5 * r * r * RATIOS[k] / (variance * (1.0 + RATIOS[k] * data.products[a, a]))
                    )
                top = max(top, chances[k])
            for k in range(options):
                total += max(own[k], 0.0) * math.exp(chances[k] - top)
                chances[k] = total
            k, total = 0, total * rng.random()
            while k < options - 1 and chances[k] < total:
                k += 1
            chosen[block], ratio = k, RATIOS[k]
            own[k] += 1.0
            for a in range(first, last):
                row = data.products[a]
                spread = ratio / (1.0 + ratio * row[a])
                mean = (left[a] + row[a] * beta[a]) * spread
                change = mean + math.sqrt(variance * spread) * rng.standard_normal() - beta[a]
                if change != 0.0:
                    beta[a] += change
                    for b in range(len(left)):
                        left[b] -= change * row[b]
                if k > 0:
                    squares, count = squares + beta[a] * beta[a] / ratio, count + 1.0
                if sweep >= 0:
                    draws[sweep, a], means[a] = beta[a], means[a] + share * mean
            if sweep >= 0:
                ratios[block] += share * ratio
        for a in range(len(beta)):
            squares -= beta[a] * (data.cross[a] + left[a])
        variance = 0.5 * max(squares, 1e-12 * data.squares) / rng.standard_gamma(0.5 * count)
