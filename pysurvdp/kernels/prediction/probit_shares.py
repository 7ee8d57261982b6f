"""Draws the shares of answers in a population, given the parameters of a multivariate probit.

Only the questions that an event names take part. A cell with few unsampled people simulates them. A
larger one draws a multinomial from its orthant probabilities. These are exact for one or two questions. For
more they are integrated by conditioning on one question after another (Genz 1992), over a randomly shifted
Kronecker sequence.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, kernel
from pysurvdp.kernels.numerics.dirichlet import draw_multinomial
from pysurvdp.kernels.numerics.matrices import cholesky
from pysurvdp.kernels.numerics.special import normal_cdf, normal_quantile, owens_t

COUNTED, PROBABLE, AVERAGED = range(3)
"""Count people, sum their probabilities, or sum these averaged over a new cluster's coefficients."""


class ProbitFrame(NamedTuple):
    cluster_cells: Ints
    """Where each cluster's cells begin, and then their number."""
    cluster_sampled: Ints
    """The cluster's position in the sample, or −1."""
    x: Floats
    units: Ints
    """The people to predict in each cell."""
    group: Ints
    points: Ints
    """The integration points that each cell gets."""
    owner: Ints
    wanted: Ints
    """The event's answer to each question: 0 or 1. Empty for every outcome."""
    steps: Floats
    """The irrational steps of the sequence, one for each question."""


class ProbitDraws(NamedTuple):
    b: Floats
    omega_root: Floats
    """A matrix R with RR' = Ω."""
    beta: Floats
    correlation: Floats
    """Shaped (draw, matrix, question, question)."""


@kernel
def draw_totals(
    frame: ProbitFrame, draws: ProbitDraws, mode: int, lkj_shape: float, totals: Floats, rng: Generator
) -> None:
    """Add the (expected) people of each outcome to `totals`, shaped (draw, group, outcome).

    `lkj_shape` is 0 for a shared correlation matrix, and otherwise gives an unsampled cluster's prior.
    """
    questions, size, outcomes = len(frame.steps), len(frame.owner), totals.shape[2]
    beta, noise, mean = np.empty(size), np.empty(draws.omega_root.shape[2]), np.empty(questions)
    lower, marginal = np.empty((questions, questions)), np.empty((questions, questions))
    loadings = np.empty((questions, len(noise)))
    shares, weights, centres = np.empty(outcomes + 1), np.empty(outcomes), np.empty((outcomes, questions))
    uniform = np.empty(questions)
    for draw in range(len(totals)):
        for cluster in range(len(frame.cluster_sampled)):
            sampled = frame.cluster_sampled[cluster]
            for a in range(size):
                beta[a] = draws.beta[draw, sampled, a] if sampled >= 0 else draws.b[draw, a]
            if sampled < 0 and mode != AVERAGED:
                for k in range(len(noise)):
                    z = rng.standard_normal()
                    for a in range(size):
                        beta[a] += draws.omega_root[draw, a, k] * z
            if lkj_shape > 0.0 and sampled < 0:
                _draw_correlation_root(lkj_shape, lower, rng)
            else:
                _copy(draws.correlation[draw, sampled if lkj_shape > 0.0 else 0], lower)
                cholesky(lower)
            for cell in range(frame.cluster_cells[cluster], frame.cluster_cells[cluster + 1]):
                units, points = frame.units[cell], frame.points[cell]
                total, root = totals[draw, frame.group[cell]], lower
                mean[:] = 0.0
                for a in range(size):
                    mean[frame.owner[a]] += frame.x[cell, a] * beta[a]
                if units == 0 or (mode == COUNTED and units <= 4 * points * outcomes):
                    _simulate(frame.wanted, mean, lower, units, uniform, total, rng)
                    continue
                if mode == AVERAGED:
                    loadings[:] = 0.0
                    for a in range(size):
                        for k in range(len(noise)):
                            loadings[frame.owner[a], k] += frame.x[cell, a] * draws.omega_root[draw, a, k]
                    _marginal_root(lower, loadings, marginal)
                    root = marginal
                if questions == 2:
                    _quadrants(frame.wanted, mean, root, shares)
                else:
                    _orthants(frame, mean, root, points, uniform, weights, centres, shares, rng)
                if mode == COUNTED:
                    shares[outcomes] = max(1.0 - shares[0], 0.0) if outcomes == 1 else 0.0
                    draw_multinomial(units, shares, outcomes + 1, rng)
                for outcome in range(outcomes):
                    total[outcome] += shares[outcome] * (1 if mode == COUNTED else units)


@hot
def _copy(source: Floats, target: Floats) -> None:
    for i in range(len(source)):
        for j in range(len(source)):
            target[i, j] = source[i, j]


@hot
def _draw_correlation_root(shape: float, lower: Floats, rng: Generator) -> None:
    """The Cholesky factor of an LKJ matrix, from its partial correlations (Lewandowski et al. 2009)."""
    for i in range(len(lower)):
        rest = 1.0
        for j in range(i):
            parameter = shape + 0.5 * (len(lower) - 2 - j)
            left, right = rng.standard_gamma(parameter), rng.standard_gamma(parameter)
            lower[i, j] = (left - right) / (left + right) * math.sqrt(rest)
            rest = max(rest - lower[i, j] ** 2, 1e-300)
        lower[i, i] = math.sqrt(rest)


@hot
def _marginal_root(lower: Floats, loadings: Floats, root: Floats) -> None:
    """The Cholesky factor of V + X'ΩX, the covariance of w in a new cluster."""
    for i in range(len(lower)):
        for j in range(i + 1):
            total = 0.0
            for k in range(j + 1):
                total += lower[i, k] * lower[j, k]
            for k in range(loadings.shape[1]):
                total += loadings[i, k] * loadings[j, k]
            root[i, j] = total
    cholesky(root)


@hot
def _simulate(
    wanted: Ints, mean: Floats, lower: Floats, units: int, z: Floats, total: Floats, rng: Generator
) -> None:
    for _ in range(units):
        outcome, counts = 0, True
        for q in range(len(mean)):
            z[q] = rng.standard_normal()
            w = mean[q]
            for r in range(q + 1):
                w += lower[q, r] * z[r]
            if len(wanted) == 0:
                outcome = 2 * outcome + (w > 0.0)
            elif (w > 0.0) != wanted[q]:
                counts = False
                break
        total[outcome] += counts


@hot
def _quadrants(wanted: Ints, mean: Floats, lower: Floats, shares: Floats) -> None:
    """Bivariate normal probabilities from Owen's (1956) T function."""
    sd = math.hypot(lower[1, 0], lower[1, 1])
    h, k, rho, root = mean[0] / lower[0, 0], mean[1] / sd, lower[1, 0] / sd, lower[1, 1] / sd
    h, k = h if abs(h) > 1e-100 else 1e-100, k if abs(k) > 1e-100 else 1e-100
    first, second = normal_cdf(h), normal_cdf(k)
    both = 0.5 * (first + second - (h * k < 0.0))
    both -= owens_t(h, (k / h - rho) / root) + owens_t(k, (h / k - rho) / root)
    quadrants = (1.0 - first - second + both, second - both, first - both, both)
    for outcome in range(len(shares) - 1):
        shares[outcome] = max(quadrants[2 * wanted[0] + wanted[1] if len(wanted) else outcome], 0.0)


@hot
def _orthants(
    frame: ProbitFrame,
    mean: Floats,
    lower: Floats,
    points: int,
    uniform: Floats,
    weights: Floats,
    centres: Floats,
    shares: Floats,
    rng: Generator,
) -> None:
    """An unbiased estimate of each outcome's probability.

    A node is some answers to the first questions, with their probability and the later questions' means.
    """
    questions, branches = len(mean), 1 if len(frame.wanted) else 2
    shares[:] = 0.0
    for q in range(questions - 1):
        uniform[q] = rng.random()
    for _ in range(points):
        nodes, weights[0] = 1, 1.0
        for q in range(questions):
            centres[0, q] = mean[q]
        for q in range(questions):
            last, folded = q == questions - 1, 0.0
            if not last:
                uniform[q] += frame.steps[q] if q else 1.0 / points
                uniform[q] -= math.floor(uniform[q])
                folded = abs(2.0 * uniform[q] - 1.0)
            for node in range(nodes - 1, -1, -1):
                weight, yes = weights[node], normal_cdf(centres[node, q] / lower[q, q])
                for branch in range(branches - 1, -1, -1):
                    answer = frame.wanted[q] if branches == 1 else branch
                    chance, child = yes if answer else 1.0 - yes, branches * node + branch
                    weights[child] = weight * chance
                    if not last:
                        z = (1 - 2 * answer) * normal_quantile(min(max(folded * chance, 1e-300), 1.0 - 1e-16))
                        for r in range(q + 1, questions):
                            centres[child, r] = centres[node, r] + lower[r, q] * z
            nodes *= branches
        for node in range(nodes):
            shares[node] += weights[node] / points
