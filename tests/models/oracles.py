"""Posteriors worked out from the models' definitions, with no code of the package.

Each oracle weighs the nodes of a grid, for every partition, and returns independent draws of those nodes.
Sums over a grid are all but exact for smooth functions, so `assert_same_law` compares smooth functions.
"""

import itertools
import math
from functools import cache

import numpy as np
from scipy import special, stats

DRAWS = 60_000
LOG_CONCENTRATIONS = np.arange(-25, 25, 0.2)


def discrepancies(ours, exact):
    """z scores of the differences in four smooth functions. `ours` may be autocorrelated."""
    ours, exact = np.ravel(ours).astype(float), np.ravel(exact).astype(float)
    trimmed = np.clip(exact, *np.quantile(exact, [0.01, 0.99]))
    centre, scale = trimmed.mean(), trimmed.std() or 1.0

    def features(x):
        z = (x - centre) / scale
        return np.column_stack([*(special.expit(2 * (z - at)) for at in (-1.5, 0, 1.5)), np.exp(-z * z / 2)])

    batches = np.array([part.mean(axis=0) for part in np.array_split(features(ours), 100)])
    reference = features(exact)
    error = np.sqrt(batches.var(axis=0, ddof=1) / 100 + reference.var(axis=0) / len(reference))
    return (batches.mean(axis=0) - reference.mean(axis=0)) / np.maximum(error, 1e-9)


def assert_same_law(ours, exact):
    """Both are dicts of draws. A run makes some 3,000 comparisons, so 4.7 standard errors are allowed."""
    assert ours.keys() == exact.keys()
    worst = {name: np.abs(discrepancies(ours[name], exact[name])).max() for name in exact}
    assert all(z < 4.7 for z in worst.values()), {name: round(z, 1) for name, z in worst.items() if not z < 4}


def partitions(size):
    """Every partition of `size` items, as labels in order of first appearance."""
    found = [(0,)]
    for _ in range(size - 1):
        found = [(*labels, new) for labels in found for new in range(max(labels) + 2)]
    return found


def concentration_weights(n, k, psi=LOG_CONCENTRATIONS):
    """log of the prior 1/(1 + α)², times αᵏ/α(α + 1)...(α + n − 1), as a density of ψ = log α."""
    rising = sum(np.log(np.exp(psi) + j) for j in range(n))
    return k * psi - rising + stats.logistic.logpdf(psi)


@cache
def _log_partition_weight(n, k):
    return special.logsumexp(concentration_weights(n, k)) + math.log(0.2)


def log_partition_prior(labels):
    return _log_partition_weight(len(labels), max(labels) + 1) + special.gammaln(np.bincount(labels)).sum()


def pick(log_weights, count, rng):
    """Indices of `count` nodes, an array for each axis."""
    running = np.cumsum(np.exp(log_weights - log_weights.max()))
    return np.unravel_index(np.searchsorted(running, rng.random(count) * running[-1]), log_weights.shape)


def log_concentrations(n, k, count, rng):
    return LOG_CONCENTRATIONS[pick(concentration_weights(n, k), count, rng)]


def grid_posterior(log_density, *axes):
    """Draws of each coordinate. The grid must hold the posterior."""
    heights = log_density(*np.meshgrid(*axes, indexing="ij", sparse=True))
    chosen = pick(heights, DRAWS, np.random.default_rng(0))
    for index, axis in zip(chosen, axes, strict=True):
        assert np.isin(index, (0, len(axis) - 1)).mean() < 1e-3
    return [axis[index] for index, axis in zip(chosen, axes, strict=True)]


def composite_weights(leaf, weights, sizes):
    """The unsampled units that each unit stands for, scaled in each leaf to add up to Kish's effective size."""
    out = np.empty(len(leaf))
    for one in np.unique(leaf):
        others = weights[leaf == one] * sizes[one] / weights[leaf == one].sum() - 1
        out[leaf == one] = others * others.sum() / (others**2).sum()
    return out


def weighting_effect(values, leaf, weights):
    """Σw²r²/Σwr², at least 1, for the normal scores' residuals r, each scaled to the variance of one unit."""
    ends = [[weights[values < y].sum(), weights[values <= y].sum()] for y in values] / weights.sum()
    scores = stats.truncnorm.mean(*stats.norm.ppf(np.minimum(ends, 1)).T)
    residual_maker = (
        np.eye(len(leaf)) - (leaf[:, None] == leaf) * weights / np.bincount(leaf, weights)[leaf, None]
    )
    squares = (residual_maker @ scores) ** 2 / np.maximum((residual_maker**2).sum(axis=1), 1e-9)
    return max(weights**2 @ squares / (weights @ squares), 1)


def _mix(structures, log_prior, weigh, draw):
    """Draws from the structures in proportion to their posterior probabilities."""
    rng, totals = np.random.default_rng(0), []
    for structure in structures:
        heights = weigh(structure)
        top = heights.max()
        totals.append(log_prior(structure) + top + np.log(np.exp(heights - top).sum()))
    counts = rng.multinomial(DRAWS, special.softmax(totals))
    parts = [
        draw(structure, pick(weigh(structure), count, rng), rng)
        for structure, count in zip(structures, counts, strict=True)
        if count
    ]
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _dense_near(peaks):
    """Nodes that are even in Σ asinh((x − centre)/width), and their spacing."""
    centre, width = np.array(peaks).T
    fine = np.sort(
        (centre + width * np.sinh(np.linspace(-5.5, 5.5, 20_001) * len(peaks) ** 0.8)[:, None]).ravel()
    )
    u = np.arcsinh((fine[:, None] - centre) / width).sum(axis=1)
    nodes = np.interp(np.arange(u[0], u[-1], 0.3), u, fine)
    return nodes, 1 / (1 / np.hypot(width, nodes[:, None] - centre)).sum(axis=1)


def gaussian_stack(values, leaf, parent, *, low, top, prior, weights=None):
    """The posterior of a stack, by dense covariance matrices. Leaves and areas need not have a sample.

    `parent` is each leaf's area. `low` and `top` are "n", "dp", or None for an absent level.
    """
    parent, weights = np.array(parent), np.ones(len(values)) if weights is None else weights
    sizes, (location, scale) = np.bincount(parent), prior

    def choices(kind, size):
        return partitions(size) if kind == "dp" else [tuple(range(size))]

    structures = list(itertools.product(choices(top, len(sizes)), *(choices(low, size) for size in sizes)))
    spread = values.std()
    far = abs(values.mean() - location) > 5 * spread
    logits = np.arange(-8.5, 20 if far else 9, 1.0)
    pairs = np.array(list(itertools.product(*(logits if kind else [-np.inf] for kind in (low, top)))))
    ratio = np.exp(pairs)[:, :, None, None]
    theta, spacing = _dense_near([(values.mean(), spread / 2), *([prior] if far else [])])
    log_variance = 2 * np.log(spread) + np.arange(-4.2, 3.7, 0.3)[:, None]
    log_prior = (
        np.where(np.isfinite(pairs), stats.logistic.logpdf(np.maximum(pairs, -99)), 0).sum(axis=1)[
            :, None, None
        ]
        + stats.logistic.logpdf(log_variance, 2 * np.log(scale))
        + stats.cauchy.logpdf(theta, location, scale)
        + np.log(spacing)
    )

    def covariance(structure):
        """Of the leaves' means, then the areas', over σ², for each pair of ratios."""
        area = np.array(structure[0])[np.concatenate([parent, np.arange(len(sizes))])]
        within = np.concatenate([*structure[1:], np.full(len(sizes), -1)])
        within = np.where(within < 0, np.nan, within + 100 * np.concatenate([parent, sizes]))
        return ratio[:, 0] * (within[:, None] == within) + ratio[:, 1] * (area[:, None] == area)

    def precision(effects):
        return np.linalg.inv(effects[:, leaf[:, None], leaf] + np.diag(1 / weights))

    def weigh(structure):
        inverse, residuals = precision(covariance(structure)), values - theta[:, None]
        squares = ((residuals @ inverse) * residuals).sum(axis=2)[:, None, :]
        # A normal density to the power w is one of variance σ²/w, times σ to the power 1 − w.
        constant = np.linalg.slogdet(inverse)[1][:, None, None] - weights.sum() * log_variance
        return log_prior + constant / 2 - squares * (np.exp(-log_variance) / 2)

    def draw(structure, index, rng):
        pair, count = index[0], len(index[0])
        used, place = np.unique(pair, return_inverse=True)
        effects, centre, variance = covariance(structure)[used], theta[index[2]], log_variance[index[1], 0]
        gain = effects[:, :, leaf] @ precision(effects)
        roots, vectors = np.linalg.eigh(effects - gain @ effects[:, leaf])
        factor = vectors * np.sqrt(np.where(roots > 1e-9 * roots[:, -1:], roots, 0))[:, None]
        noise = np.einsum("dij,dj->di", factor[place], rng.normal(size=(count, effects.shape[1])))
        means = np.einsum("dij,dj->di", gain[place], values - centre[:, None])
        means += centre[:, None] + np.exp(variance / 2)[:, None] * noise
        out = {"theta": centre, "log_sigma2": variance, "logit_rho": pairs[pair]}
        out |= {"mu": means[:, : len(parent)], "area_mu": means[:, len(parent) :]}
        logs = [log_concentrations(len(labels), max(labels) + 1, count, rng) for labels in structure]
        return out | {"log_gamma": logs[0], "log_area_gamma": np.column_stack(logs[1:])}

    def structure_prior(structure):
        kinds = [top, *[low] * len(sizes)]
        return sum(
            log_partition_prior(one) for one, kind in zip(structure, kinds, strict=True) if kind == "dp"
        )

    return _mix(structures, structure_prior, weigh, draw)


def gamma_stack(values, area, areas, *, dp, unit, weights=None):
    """The two-level gamma model's posterior. Each cluster's mean is integrated over quantiles of its prior."""
    weights = np.ones(len(values)) if weights is None else weights
    log_a, log_b = np.arange(-1.5, 5, 0.3), np.arange(-8, 11, 1.0)
    log_theta = np.log(values.mean()) + np.sinh(np.arange(-3.3, 3.4, 0.2)) / 6
    z = np.arange(-5, 5.1, 0.125)
    a, b, theta = np.exp(log_a)[:, None, None, None], np.exp(log_b)[:, None, None], np.exp(log_theta)[:, None]
    means = theta * stats.invgamma.ppf(stats.norm.cdf(z), 2 + b, scale=1 + b)
    # The gamma log density is a (log(ay/μ) − y/μ) − log Γ(a), up to a constant.
    by_area = [
        sum(
            (w * (np.log(y / means) - y / means) for y, w in zip(values[own], weights[own], strict=True)),
            0 * means,
        )
        for own in area == np.arange(areas)[:, None]
    ]
    log_prior = (
        (
            stats.logistic.logpdf(log_a)
            + weights.sum() * (np.exp(log_a) * log_a - special.gammaln(np.exp(log_a)))
        )[:, None, None]
        + stats.logistic.logpdf(log_b)[:, None]
        + stats.logistic.logpdf(log_theta, np.log(unit))
        + np.log(np.gradient(log_theta, edge_order=2))
    )

    @cache
    def cluster(members):
        heights = a * sum(by_area[one] for one in members) + special.log_softmax(-z * z / 2)
        top = heights.max(axis=3)
        running = np.cumsum(np.exp(heights - top[..., None]), axis=3)
        return top + np.log(running[..., -1]), (running / running[..., -1:]).astype(np.float32)

    def blocks(labels):
        return [tuple(np.flatnonzero(np.array(labels) == one)) for one in set(labels)]

    def draw(labels, index, rng):
        count = len(index[0])
        mu = np.empty((count, areas))
        for members in blocks(labels):
            node = (cluster(members)[1][index] < rng.random((count, 1))).sum(axis=1)
            mu[:, members] = means[index[1], index[2], node][:, None]
        out = {"log_shape": log_a[index[0]], "log_b": log_b[index[1]], "log_theta": log_theta[index[2]]}
        return out | {"mu": mu, "log_gamma": log_concentrations(areas, max(labels) + 1, count, rng)}

    return _mix(
        partitions(areas) if dp else [tuple(range(areas))],
        log_partition_prior,
        lambda labels: log_prior + sum(cluster(members)[0] for members in blocks(labels)),
        draw,
    )
