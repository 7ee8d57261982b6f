"""Small vectors and positive definite matrices, in place. At these sizes a call to LAPACK costs more than the work."""

import math

from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.kernels.jit import hot, hottest


@hot
def cholesky(matrix: Floats) -> None:
    """Replace the lower triangle by L, where LL' is the matrix."""
    for i in range(len(matrix)):
        for j in range(i + 1):
            total = matrix[i, j]
            for k in range(j):
                total -= matrix[i, k] * matrix[j, k]
            matrix[i, j] = math.sqrt(max(total, 1e-300)) if i == j else total / matrix[j, j]


@hot
def solve_forward(lower: Floats, vector: Floats) -> None:
    for i in range(len(vector)):
        total = vector[i]
        for k in range(i):
            total -= lower[i, k] * vector[k]
        vector[i] = total / lower[i, i]


@hot
def solve_backward(lower: Floats, vector: Floats) -> None:
    for i in range(len(vector) - 1, -1, -1):
        total = vector[i]
        for k in range(i + 1, len(vector)):
            total -= lower[k, i] * vector[k]
        vector[i] = total / lower[i, i]


@hot
def invert(matrix: Floats, inverse: Floats, work: Floats) -> None:
    for i in range(len(matrix)):
        for j in range(len(matrix)):
            work[i, j], inverse[i, j] = matrix[i, j], i == j
    cholesky(work)
    for i in range(len(matrix)):
        solve_forward(work, inverse[i])
        solve_backward(work, inverse[i])


@hot
def draw_normal(lower: Floats, linear: Floats, rng: Generator) -> None:
    """Replace `linear` by a draw from the density ∝ exp(z'linear − z'LL'z/2)."""
    solve_forward(lower, linear)
    for a in range(len(linear)):
        linear[a] += rng.standard_normal()
    solve_backward(lower, linear)


@hot
def copy(source: Floats, target: Floats) -> None:
    """A slice assignment, which numba takes seconds to compile."""
    for at in range(len(source)):
        target[at] = source[at]


@hottest
def add_multiple(factor: float, source: Floats, target: Floats) -> None:
    for at in range(len(source)):
        target[at] += factor * source[at]


@hot
def dot(first: Floats, second: Floats) -> float:
    """Over the length of the first."""
    total = 0.0
    for at in range(len(first)):
        total += first[at] * second[at]
    return total
