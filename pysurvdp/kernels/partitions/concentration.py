"""The concentration α of a Dirichlet process that gave k distinct values in n draws (Antoniak 1974).

Its posterior is ∝ αᵏ Γ(α)/(Γ(α + n)(1 + α)²): Nandram and Yin (2016), equation 6.

So ψ = log α has the concave log density
kψ − Σ_{j=1}^{n−1} log(j + e^ψ) − 2 log(1 + e^ψ).
"""

import math

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, kernel
from pysurvdp.kernels.numerics.special import log1p_exp


@hot
def log_density(psi: float, n: int, k: int) -> float:
    """Integrated over ψ, this is the prior probability of any one partition with blocks of size 1."""
    x, m = 1.0 + math.exp(psi), n - 1.0
    if x < 100.0:
        rising = math.lgamma(x + m) - math.lgamma(x)
        return k * psi - rising - 2.0 * math.log(x)
    # Stirling's series, arranged so that nothing large cancels.
    series = (1.0 / (x + m) - 1.0 / x) / 12.0 - (1.0 / (x + m) ** 3 - 1.0 / x**3) / 360.0
    rest = (x + m - 0.5) * math.log1p(m / x) - m + series
    return (k - m - 2.0) * psi - (m + 2.0) * log1p_exp(-psi) - rest


@hot
def envelope(n: int, k: int) -> tuple[float, float, float, float]:
    """The mode, its log density, and distances to its left and right at which the log density is at least 1 lower."""
    low, high, mode, top, curvature = -10.0, 50.0, math.log(k * n / (n - k + 1.0) / 2.0), 0.0, 1.0
    for _ in range(60):  # Newton's method, kept inside a shrinking bracket
        below, top, above = (
            log_density(mode - 1e-3, n, k),
            log_density(mode, n, k),
            log_density(mode + 1e-3, n, k),
        )
        curvature = max((2.0 * top - below - above) * 1e6, 1e-2)
        shift = (above - below) * 500.0 / curvature
        if abs(shift) < 1e-7:
            break
        low, high = (mode, high) if shift > 0.0 else (low, mode)
        mode = mode + shift if low < mode + shift < high else 0.5 * (low + high)
    left = right = 1.5 / math.sqrt(curvature)
    while log_density(mode - left, n, k) > top - 1.0:
        left *= 1.1
    while log_density(mode + right, n, k) > top - 1.0:
        right *= 1.1
    return mode, top, left, right


@hot
def draw_log_concentration(n: int, k: int, shape: tuple[float, float, float, float], rng: Generator) -> float:
    """An exact draw of ψ, given its `envelope`.

    By concavity the density lies under a flat top with an exponential tail on either side.
    """
    mode, top, left, right = shape
    while True:
        reach = -left if rng.random() * (left + right) < left else right
        along, drop = rng.random() * (1.0 + 1.0 / math.e), 0.0
        if along > 1.0:
            along = drop = 1.0 + rng.standard_exponential()
        if log_density(mode + reach * along, n, k) - top + drop > -rng.standard_exponential():
            return mode + reach * along


@kernel
def draw_concentrations(n: Ints, k: Ints, out: Floats, rng: Generator) -> None:
    """Fill out[draw, column] with exact draws of α given n[column] and k[draw or 0, column]."""
    for column in range(len(n)):
        least = most = k[0, column]
        for draw in range(len(k)):
            least, most = min(least, k[draw, column]), max(most, k[draw, column])
        envelopes = np.zeros((most - least + 1, 4))
        for draw in range(len(out)):
            distinct = k[min(draw, len(k) - 1), column]
            known = envelopes[distinct - least]
            if known[2] == 0.0:
                known[0], known[1], known[2], known[3] = envelope(n[column], distinct)
            shape = known[0], known[1], known[2], known[3]
            out[draw, column] = math.exp(draw_log_concentration(n[column], distinct, shape, rng))


@kernel
def log_partition_weights(n: Ints, k: Ints) -> Floats:
    """log V(n, k): a partition into k blocks of sizes nⱼ has prior probability V(n, k) Π (nⱼ − 1)!."""
    out = np.empty(len(n))
    for at in range(len(n)):
        mode, top, left, right = envelope(n[at], k[at])
        step, total = min(left, right) / 4.0, 1.0
        for direction in (-step, step):
            psi, term = mode, 1.0
            while term > 1e-15:
                psi += direction
                term = math.exp(log_density(psi, n[at], k[at]) - top)
                total += term
        out[at] = top + math.log(total * step)
    return out


@kernel
def concentration_grid(n: int, k: int) -> tuple[float, Floats, Floats]:
    """The mode of log α, and nodes α with weights for integrating over its posterior."""
    mode, top, left, right = envelope(n, k)
    nodes, weights = np.empty(2001), np.empty(2001)
    for at in range(2001):
        psi = mode - 30.0 * left + 30.0 * (left + right) * at / 2000.0
        nodes[at], weights[at] = math.exp(psi), math.exp(log_density(psi, n, k) - top)
    return mode, nodes, weights / weights.sum()
