"""Each move of the partition sampler alone, against the enumeration of all partitions."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

from pysurvdp.kernels.partitions.conjugate import BaseMeasure
from pysurvdp.models.hierarchy import partition_weights
from tests.kernels import partition_moves as moves
from tests.models import oracles

MEANS = np.array([0.9, 1.3, 1.5, 2.6, 3.4])
WEIGHTS = np.array([3.0, 1.0, 12.0, 2.5, 6.0])
NORMAL, GAMMA = BaseMeasure(False, 1.0, 1.7, 0.8), BaseMeasure(True, shape=2.5, scale=3.0)


def run(move, prior, weights, means, draws, thin):
    labels, counts = np.zeros((draws, len(means)), dtype=np.int64), np.ones(draws, dtype=np.int64)
    log_v = partition_weights(np.array([len(means)]))
    moves.repeat(move, prior, weights, weights * means, log_v, thin, labels, counts, np.random.default_rng(1))
    np.testing.assert_array_equal(counts, 1 + (np.diff(np.sort(labels)) > 0).sum(axis=1))
    return labels, counts


def area_likelihoods(prior, weights, means):
    """On a grid of the atom: its prior mass, and each item's log likelihood."""
    if prior.is_gamma:
        x = np.exp(np.arange(-5, 8, 0.005))
        mass = x * stats.invgamma.pdf(x, prior.shape, scale=prior.scale)
        return mass / mass.sum(), stats.gamma.logpdf(
            means[:, None], weights[:, None], scale=x / weights[:, None]
        )
    x = np.arange(-10, 12, 0.005)
    mass = stats.norm.pdf(x, prior.centre, np.sqrt(prior.ratio * prior.variance))
    return mass / mass.sum(), stats.norm.logpdf(means[:, None], x, np.sqrt(prior.variance / weights[:, None]))


@cache
def enumerated(prior):
    mass, items = area_likelihoods(prior, WEIGHTS, MEANS)
    labels = np.array(oracles.partitions(5))
    logs = [
        oracles.log_partition_prior(one)
        + sum(np.log(mass @ np.exp(items[one == k].sum(axis=0))) for k in set(one))
        for one in labels
    ]
    return labels, special.softmax(logs)


def code(labels):
    """One number for each partition, whatever its labels."""
    return (labels[:, :, None] == labels[:, None, :]).argmax(axis=2) @ 5 ** np.arange(5)


@pytest.mark.parametrize("prior", [NORMAL, GAMMA], ids=["normal", "gamma"])
@pytest.mark.parametrize("move", ["GIBBS", "METROPOLIS", "SPLIT_MERGE", "RESEAT", "STICKS"])
def test_each_move_alone_gives_the_posterior(move, prior):
    labels, exact = enumerated(prior)
    hits = code(run(getattr(moves, move), prior, WEIGHTS, MEANS, 100_000, 3)[0])[:, None] == code(labels)
    batches = hits.reshape(100, -1, len(labels)).mean(axis=1)
    error = np.maximum(batches.std(axis=0, ddof=1) / 10, np.sqrt(exact / len(hits)))
    assert np.abs((batches.mean(axis=0) - exact) / error).max() < 4.5


@pytest.mark.parametrize("prior", [NORMAL, GAMMA], ids=["normal", "gamma"])
def test_many_items_of_two_kinds(prior):
    """Items of one kind are exchangeable, so a recursion over cluster contents sums over all partitions of 40."""
    half, weights, means = 20, np.array([6.0, 3.0]), np.array([1.2, 1.9])
    mass, items = area_likelihoods(prior, weights, means)
    a, b = np.mgrid[: half + 1, : half + 1]
    # The exponential generating function of one cluster with a items of one kind and b of the other.
    one = np.exp(a[..., None] * items[0] + b[..., None] * items[1]) @ mass
    one *= special.gamma(np.maximum(a + b, 1)) / special.factorial(a) / special.factorial(b)
    one[0, 0], power, logs = 0.0, np.zeros((half + 1, half + 1)), []
    power[0, 0] = 1.0
    for k in range(1, 2 * half + 1):
        power = np.array(
            [
                (power[: i + 1, : j + 1] * one[i::-1, j::-1]).sum() / k
                for i, j in zip(a.flat, b.flat, strict=True)
            ]
        )
        power = power.reshape(a.shape)
        logs.append(np.log(power[-1, -1]) + special.logsumexp(oracles.concentration_weights(2 * half, k)))
    exact = 1 + oracles.pick(np.array(logs), oracles.DRAWS, np.random.default_rng(2))[0]
    for move, sweeps in ((moves.SWEEP, 50_000), (moves.STICKS, 25_000)):
        counts = run(move, prior, np.repeat(weights, half), np.repeat(means, half), sweeps, 1)[1]
        oracles.assert_same_law({"clusters": np.log(counts)}, {"clusters": np.log(exact)})


def test_reseating_keeps_many_clusters_mixing():
    """One item at a time, the autocorrelation after ten sweeps would be above 0.8."""
    means = np.random.default_rng(3).normal(1.0, 1.0, 1000)
    counts = run(moves.SWEEP, BaseMeasure(False, 1.0, 0.9, 1.0), np.full(1000, 10.0), means, 260, 10)[1][60:]
    assert np.median(counts) > 200
    assert np.corrcoef(counts[1:], counts[:-1])[0, 1] < 0.6


def simulated_items(prior, items, rng):
    """A partition from the prior, and items from it. Returns labels, weights and means."""
    gamma, labels = rng.exponential() / rng.exponential(), np.zeros(items, dtype=np.int64)
    for item, u in enumerate(rng.random(items) * (gamma + np.arange(items))):
        labels[item] = labels[int(u)] if u < item else item
    weights = rng.uniform(2, 8, items)
    if prior.is_gamma:
        atoms = prior.scale / rng.gamma(prior.shape, size=items)
        return labels, weights, rng.gamma(weights, atoms[labels] / weights)
    atoms = rng.normal(prior.centre, np.sqrt(prior.ratio * prior.variance), items)
    return labels, weights, rng.normal(atoms[labels], np.sqrt(prior.variance / weights))


@pytest.mark.long
@pytest.mark.parametrize("prior", [NORMAL, GAMMA], ids=["normal", "gamma"])
def test_sticks_keep_the_joint_law_of_many_items(prior):
    """The partition that made the data is a draw from their posterior, so it and the moved one are exchangeable."""
    rng, items, changes = np.random.default_rng(4), 150, []
    log_v = partition_weights(np.array([items]))
    for _ in range(4000):
        start, weights, means = simulated_items(prior, items, rng)
        labels, counts = start[None].copy(), np.array([len(set(start))])
        moves.repeat(moves.STICKS, prior, weights, weights * means, log_v, 4, labels, counts, rng)
        summaries = []
        for one in (start, labels[0]):
            sizes = np.bincount(one)
            spread = np.mean((means - np.bincount(one, means)[one] / sizes[one]) ** 2 * weights)
            summaries.append([np.log(len(set(one))), np.log(sizes.max()), np.sum(sizes == 1), spread])
        changes.append(np.sign(np.subtract(*summaries).round(9)))
    moved = np.count_nonzero(changes, axis=0)
    assert moved.min() > 1000
    assert np.abs(np.sum(changes, axis=0) / np.sqrt(moved)).max() < 3.5


def test_sticks_keep_a_few_large_clusters_mixing():
    """Without them, the autocorrelation after ten sweeps is above 0.85."""
    means = np.random.default_rng(5).lognormal(0.0, 0.2, 1000) + np.random.default_rng(6).normal(0, 0.1, 1000)
    counts = run(moves.SWEEP, BaseMeasure(False, 1.0, 0.05, 1.0), np.full(1000, 100.0), means, 160, 10)[1][
        20:
    ]
    assert np.median(counts) < 200
    assert np.corrcoef(np.log([counts[1:], counts[:-1]]))[0, 1] < 0.6
