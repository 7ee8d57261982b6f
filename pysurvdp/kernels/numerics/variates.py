"""Random shares and counts, for parameters at the edges too.

Prediction spends most of its time here, with new parameters in every call. These samplers need less setting up
than numba's, whose beta is also biased, and then hangs, at tiny parameters.
"""

import math

from numpy.random import Generator

from pysurvdp.kernels.jit import hot, hottest


@hot
def draw_share(left: float, right: float, rng: Generator) -> float:
    """Beta(left, right), where either may be 0."""
    if left <= 0.0 or right <= 0.0:
        return 1.0 if left > 0.0 else 0.0
    first, second = _gamma(left + (left < 1.0), rng), _gamma(right + (right < 1.0), rng)
    if left < 1.0 or right < 1.0:
        # log Gamma(a) is log Gamma(a + 1) − Exp(1)/a. The two powers are combined before either can underflow.
        own = rng.standard_exponential() if left < 1.0 else 0.0
        other = rng.standard_exponential() * (left / right) if right < 1.0 else 0.0
        second *= math.exp((own - other) / left)
    return first / (first + second)


@hottest
def draw_gamma(shape: float, rng: Generator) -> float:
    """Below a shape of 1 it is Gamma(shape + 1) × exp(−Exp(1)/shape), of which most are as good as 0."""
    if abs(shape - 1.0) < 1e-9:
        return rng.standard_exponential()
    factor = 1.0
    if shape < 1.0:
        power = rng.standard_exponential()
        if power > 40.0 * shape:
            return 0.0
        shape, factor = shape + 1.0, math.exp(-power / shape)
    return factor * _gamma(shape, rng)


@hottest
def _gamma(shape: float, rng: Generator) -> float:
    """Marsaglia and Tsang (2000), for a shape of 1 or more. Their squeeze may be tightened in proportion to d."""
    d = shape - 1.0 / 3.0
    step = 1.0 / math.sqrt(9.0 * d)
    while True:
        z = rng.standard_normal()
        cube, u = (1.0 + step * z) ** 3, rng.random()
        if d * (1.0 - u) > 0.0221 * z**4:
            return d * cube
        if cube > 0.0 and math.log(u) < 0.5 * z * z + d * (1.0 - cube + math.log(cube)):
            return d * cube


@hot
def draw_count(units: int, p: float, rng: Generator) -> int:
    """Binomial(units, p), where rounding may have put p just outside [0, 1]."""
    if units == 0 or not p > 0.0:
        return 0
    if p >= 1.0:
        return units
    count, rarer = 0, min(p, 1.0 - p)
    if units <= 8:
        for _ in range(units):
            count += rng.random() < p
        return count
    odds = rarer / (1.0 - rarer)
    if units * rarer < 10.0:
        u, chance = rng.random(), math.exp(units * math.log1p(-rarer))
        while u > chance > 0.0 and count < units:
            u, chance, count = u - chance, chance * odds * (units - count) / (count + 1), count + 1
    else:
        count = _large_count(float(units), rarer, odds, rng)
    return count if p <= 0.5 else units - count


@hottest
def _large_count(n: float, p: float, odds: float, rng: Generator) -> int:
    """Hörmann's (1993) transformed rejection, for p ≤ 1/2 and np ≥ 10."""
    sd = math.sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * sd
    a = 0.0248 * b + 0.01 * p - 0.0873
    while True:
        u, v = rng.random() - 0.5, rng.random()
        edge = 0.5 - abs(u)
        x = (2.0 * a / edge + b) * u + n * p + 0.5
        if edge >= 0.07 and v * b <= 0.92 * b - 4.2:
            return int(x)
        if 0.0 <= x < n + 1.0:
            height = v * (2.83 + 5.1 / b) * sd / (a / (edge * edge) + b)
            if math.log(height) <= _log_chance_ratio(n, float(int(x)), float(int((n + 1.0) * p)), odds):
                return int(x)


@hot
def _log_chance_ratio(n: float, k: float, mode: float, odds: float) -> float:
    """log P(k)/P(mode) by Stirling's series, arranged to keep its digits at any n."""
    gap, rest = k - mode, n - mode + 1.0
    ratio = gap * math.log(odds * rest / (mode + 1.0))
    ratio -= (k + 0.5) * math.log1p(gap / (mode + 1.0)) + (n - k + 0.5) * math.log1p(-gap / rest)
    return ratio + _stirling(mode) + _stirling(n - mode) - _stirling(k) - _stirling(n - k)


@hottest
def _stirling(k: float) -> float:
    """log k! less (k + 1/2) log(k + 1) − (k + 1) + log √(2π)."""
    if k == 0.0:
        return 0.08106146679532726
    r = 1.0 / (k + 1.0)
    return r * (1.0 / 12.0 - r * r * (1.0 / 360.0 - r * r * (1.0 / 1260.0 - r * r / 1680.0)))


@hottest
def draw_tied(units: int, mass: float, rng: Generator) -> int:
    """How many of `units` new units share the first one's value: 1 + Binomial(units − 1, Beta(1, mass))."""
    if math.isinf(mass):
        return 1
    if units < 12.0 * mass:
        # Few will, so invert the law: each further one has the chance left/(mass + left).
        u, left = rng.random(), units - 1
        while u * (mass + left) < left:
            u, left = u * (mass + left) / left, left - 1
        return units - left
    return 1 + draw_count(units - 1, -math.expm1(-rng.standard_exponential() / mass), rng)


@hot
def draw_split(units: int, left: float, right: float, rng: Generator) -> int:
    """How many of an urn's next units fall in the first of two parts with these masses: a beta-binomial."""
    if left == 1.0:
        return draw_tied(units + 1, right, rng) - 1
    if units > 24:
        return draw_count(units, draw_share(left, right, rng), rng)
    count = 0
    for drawn in range(units):
        count += rng.random() * (left + right + drawn) < left + count
    return count
