"""Dirichlet and multinomial draws that survive tiny parameters, and the counts behind a Pólya urn."""

import math

from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.kernels.jit import hot
from pysurvdp.kernels.numerics.variates import draw_count, draw_tied


@hot
def concentration(log_value: float) -> float:
    """eˣ, held where a Dirichlet law no longer differs from its limit."""
    return math.exp(min(max(log_value, -300.0), 100.0))


@hot
def draw_dirichlet(values: Floats, size: int, rng: Generator) -> None:
    """Replace the first `size` values, the parameters, by a draw."""
    mass = 0.0
    for i in range(size):
        mass += values[i]
    total = 0.0
    if mass > 0.1:
        for i in range(size):
            values[i] = rng.standard_gamma(values[i])
            total += values[i]
    else:
        # Every gamma variate may underflow, so work with log G(a) = log G(a + 1) − Exp(1)/a.
        top = -math.inf
        for i in range(size):
            values[i] = math.log(rng.standard_gamma(values[i] + 1.0)) - rng.standard_exponential() / values[i]
            top = max(top, values[i])
        for i in range(size):
            values[i] = math.exp(values[i] - top)
            total += values[i]
    for i in range(size):
        values[i] /= total


@hot
def draw_multinomial(units: int, values: Floats, size: int, rng: Generator) -> None:
    """Replace the first `size` values, which are weights, by counts that sum to `units`."""
    for i in range(1, size):
        values[i] += values[i - 1]
    for i in range(size - 1, 0, -1):
        count = draw_count(units, 1.0 - values[i - 1] / values[i], rng)
        values[i] = count
        units -= count
    values[0] = units


@hot
def draw_tables(customers: int, mass: float, rng: Generator) -> int:
    """The tables that at least one customer fill in a Chinese restaurant (Antoniak 1974)."""
    tables = 0
    while customers > 100.0 * (mass + 1.0):
        customers -= draw_tied(customers, mass, rng)
        tables += 1
    for seated in range(customers):
        tables += seated == 0 or rng.random() * (mass + seated) < mass
    return tables


@hot
def draw_weighted_tables(customers: float, mass: float, rng: Generator) -> float:
    """`draw_tables` for at least one customer, of whom the last may be a fraction and opens as much of a table."""
    whole = max(int(customers + 1e-9), 1)
    tables, part = float(draw_tables(whole, mass, rng)), customers - whole
    if part > 1e-9 and rng.random() * (mass + whole + 0.5 * (part - 1.0)) < mass:
        tables += part
    return tables


@hot
def log_repeats(mass: float, shares: Floats, counts: Floats, squares: Floats, start: int, stop: int) -> float:
    """Σ log[(a + 1)(a + 2)...(a + count − 1)] over a range of entries, with a = mass × share.

    A Dirichlet-multinomial likelihood is a ratio of two of these, times a power of the mass. A count that is a
    sum of weights, with this sum of `squares`, stands for count/s draws of weight s = squares/count. Its term is
    then s log[Γ(a/s + count/s)/Γ(a/s + 1)].
    """
    total, product = 0.0, 1.0
    for entry in range(start, stop):
        count = counts[entry]
        if count * count <= squares[entry] * (1.0 + 1e-9):
            continue
        a, weight = mass * shares[entry], 1.0
        if count != squares[entry]:
            weight = squares[entry] / count
            a, count = a / weight, count / weight
        if weight == 1.0 and count <= 24.0 and count == int(count):
            for r in range(1, int(count)):
                product *= a + r
                if product > 1e200:
                    total, product = total + math.log(product), 1.0
        elif a < 1e3:
            total += weight * (math.lgamma(a + count) - math.lgamma(a + 1.0))
        else:
            # Stirling's series, as the difference above loses its digits.
            rising = (a + count - 0.5) * math.log1p(count / a) + (count - 1) * math.log(a) - count
            total += weight * (rising - count / (12.0 * a * (a + count)))
    return total + math.log(product)
