"""Marginal likelihoods of tiny samples, by listing every partition and integrating on grids. No package code."""

import functools
import itertools
import math

import numpy as np
from scipy import integrate, special, stats

LOCATION, SCALE = 4.0, 1.5


def partitions(size):
    """Every partition, as each item's block."""
    found = [[]]
    for _ in range(size):
        found = [[*blocks, new] for blocks in found for new in range(max(blocks, default=-1) + 2)]
    return [np.array(blocks) for blocks in found]


@functools.cache
def _probability(sizes):
    def given(alpha):
        seats = math.prod(alpha * math.factorial(size - 1) for size in sizes)
        return seats / special.poch(alpha, sum(sizes)) / (1 + alpha) ** 2

    return integrate.quad(given, 0, np.inf)[0]


def probability(blocks):
    """Ewens's formula, averaged over the concentration's prior."""
    return _probability(tuple(sorted(np.unique(blocks, return_counts=True)[1].tolist())))


def choices(size, dp):
    return [(blocks, probability(blocks)) for blocks in partitions(size)] if dp else [(np.arange(size), 1.0)]


def unit_grid(points):
    nodes, weights = np.polynomial.legendre.leggauss(points)
    return (nodes + 1) / 2, weights / 2


def odds_grid(points):
    """For the density 1/(1 + x)²."""
    nodes, weights = unit_grid(points)
    return nodes / (1 - nodes), weights


def log_marginal(sample, stack, baseline="normal", covariate=None):
    """`stack` says which levels are Dirichlet processes, responses first. `covariate` is standardised."""
    sample, ties = sample.assign(z=0.0 if covariate is None else covariate), 0.0
    leaf = ["area", "block"][: len(stack) - 1]
    if stack[0]:
        for _, own in sample.groupby(leaf):
            ties += np.log(probability(own.groupby(["y", "z"]).ngroup()))
        sample = sample.drop_duplicates([*leaf, "y", "z"])
    y, area = sample["y"].to_numpy(), sample.groupby("area").ngroup().to_numpy()
    leaves = sample.groupby(leaf).ngroup().to_numpy()
    if baseline == "lognormal":
        y, ties = np.log(y), ties - np.log(y).sum()
    low_choices = [choices(len(set(leaves[area == a])), stack[1]) for a in range(area.max() + 1)]
    total = 0.0
    for (top, chance), *lows in itertools.product(choices(area.max() + 1, stack[-1]), *low_choices):
        if baseline == "gamma":
            total += chance * _gamma(y, top[area])
            continue
        low = np.concatenate([blocks + 100 * a for a, (blocks, _) in enumerate(lows)])[leaves]
        z = None if covariate is None else sample["z"].to_numpy()
        chance *= math.prod(own for _, own in lows)
        total += chance * _normal(y, z, low if len(stack) == 3 else None, top[area])
    return np.log(total) + ties


def _normal(y, z, low, top):
    ratios, weights = odds_grid(14)
    shape = np.eye(len(y)) + ratios[:, None, None] * (top[:, None] == top)
    if low is not None:
        shape = (shape + ratios[:, None, None, None] * (low[:, None] == low)).reshape(-1, len(y), len(y))
        weights = np.outer(weights, weights).ravel()
    nodes, cauchy_weights = unit_grid(40)
    cauchy = stats.cauchy.ppf(nodes, scale=SCALE)
    residuals, mean_weights = y - LOCATION - cauchy[:, None], cauchy_weights
    if z is not None:
        residuals = (residuals - cauchy[:, None, None] * z).reshape(-1, len(y))
        mean_weights = np.outer(cauchy_weights, cauchy_weights).ravel()
    squares = (residuals @ np.linalg.inv(shape) * residuals).sum(axis=2)
    logs = np.linspace(-8, 6, 29)
    variances, variance_weights = SCALE**2 * np.exp(logs), 0.5 * stats.logistic.pdf(logs)
    heights = np.exp(-0.5 * squares[..., None] / variances) / (2 * np.pi * variances) ** (len(y) / 2)
    return heights @ variance_weights @ mean_weights @ (weights / np.sqrt(np.linalg.det(shape)))


def _gamma(y, cluster):
    logs = np.linspace(-7, 8, 31)
    odds, weights = np.exp(logs), 0.5 * stats.logistic.pdf(logs)
    near = np.linspace(-3, 3, 41)
    a, b, theta = np.meshgrid(
        odds, odds, np.exp(near) * np.hypot(LOCATION, SCALE), indexing="ij", sparse=True
    )
    height = 0.0
    for own in (y[cluster == label] for label in set(cluster)):
        # Likelihood times prior over posterior, at a mean of 1.
        height = height + sum(stats.gamma.logpdf(value, a, scale=1 / a) for value in own)
        height = height + stats.invgamma.logpdf(1, 2 + b, scale=(1 + b) * theta)
        height = height - stats.invgamma.logpdf(
            1, 2 + b + a * len(own), scale=(1 + b) * theta + a * own.sum()
        )
    return np.exp(height) @ (0.15 * stats.logistic.pdf(near)) @ weights @ weights
