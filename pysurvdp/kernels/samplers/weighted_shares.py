"""The overall shares p of a Dirichlet-multinomial model, given its concentrations, from a weighted sample.

A cluster of effective size n and concentration η predicts its own unsampled people by B p̂ + (1 − B)p, with
B = n/(n + η) and p̂ its weighted shares. If its sample represents R people, and it has M unsampled ones, then

    ω = R − MB = R(1 − B) + (R − M)B

of them are left to p. With p centred on p̄ = Σωp̂/Σω, the predictions add up to the design-based estimate.
R − M is U, the people of unsampled clusters, plus a surplus that arises by chance. The surplus follows p̂ if the
weights follow the answers, and so cancels the bias of small clusters' p̂; `left_to_mean` keeps it from adding noise.
Under the model p̄ has the variance of a share among m people, where

    1/m = Σω²(1 + η/n)/(1 + η) / (Σω)²,   so   p | rest ~ Dirichlet(prior + m p̄).

Three stages apply this twice: a PSU's SSUs give it a p̂ and an effective size, and κ takes the place of η.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import hot, hottest, kernel
from pysurvdp.kernels.numerics.dirichlet import concentration, draw_dirichlet


class Weights(NamedTuple):
    """A sample's weights, scaled by `models.answers.weighting`."""

    used: bool
    """False if all are equal. Every weight is then 1, and the sampler is exact."""
    slot_weight: Floats
    """Of each lump that the slot holds."""
    slot_square: Floats
    leaf_count: Floats
    """The sum of its weights."""
    leaf_squares: Floats
    leaf_effective: Floats
    """n"""
    leaf_represented: Floats
    """R"""
    leaf_outside: Floats
    """U"""
    leaf_surplus: Floats
    """R − M − U"""
    psu_outside: Floats
    """U for PSUs: people in the unsampled ones."""
    psu_surplus: Floats
    within: float
    """The leaves' effective sizes over the sum of the weights, and at most 1."""
    excess: float
    """What m is divided by where the weights between leaves follow the answers."""


@hot
def left_to_mean(represented: float, outside: float, surplus: float, effective: float, eta: float) -> float:
    """ω. The surplus is held to what chance explains, and fades as n passes η², where its noise would dominate p̄.

    Any limit under 2 standard errors keeps ω positive.
    """
    limit = 1.9 * represented / math.sqrt(effective)
    beyond = outside + min(max(surplus, -limit), limit) / (1.0 + effective / eta**2)
    return (represented * eta + beyond * effective) / (eta + effective)


@hottest
def _leaf_weight(weights: Weights, leaf: int, eta: float) -> float:
    people = (weights.leaf_represented[leaf], weights.leaf_outside[leaf], weights.leaf_surplus[leaf])
    return left_to_mean(*people, weights.leaf_effective[leaf], eta)


@hottest
def table_weight(weights: Weights, leaf: int, eta: float) -> float:
    """What a leaf's tables are multiplied by within their PSU. They grow as B, and so come to count as ω."""
    effective = weights.leaf_effective[leaf]
    return _leaf_weight(weights, leaf, eta) * (eta + effective) / (eta + 1.0) / weights.leaf_count[leaf]


@hot
def draw_weighted_shares(
    weights: Weights,
    psu_leaves: Ints,
    leaf_slots: Ints,
    outcome: Ints,
    counts: Floats,
    kappa: float,
    log_eta: Floats,
    stages: int,
    prior: Floats,
    p: Floats,
    rng: Generator,
) -> None:
    """Draw p, given each slot's `outcome` and weighted `counts`. Below three stages each PSU is one leaf."""
    p[:] = 0.0
    kappa, total, variance = max(kappa, 1e-8), 0.0, 0.0
    for psu in range(len(psu_leaves) - 1):
        eta = max(concentration(log_eta[psu]), 1e-8) if stages == 3 else kappa
        own, noise = 0.0, 0.0
        for leaf in range(psu_leaves[psu], psu_leaves[psu + 1]):
            omega = _leaf_weight(weights, leaf, eta)
            own += omega
            noise += omega**2 * (1.0 + eta / weights.leaf_effective[leaf]) / (1.0 + eta)
        passed = own
        if stages == 3:
            effective = own**2 / noise
            passed = left_to_mean(own, weights.psu_outside[psu], weights.psu_surplus[psu], effective, kappa)
            noise = passed**2 * (1.0 + kappa / effective) / (1.0 + kappa)
        total, variance = total + passed, variance + noise
        for leaf in range(psu_leaves[psu], psu_leaves[psu + 1]):
            factor = passed / own * _leaf_weight(weights, leaf, eta) / weights.leaf_count[leaf]
            for slot in range(leaf_slots[leaf], leaf_slots[leaf + 1]):
                p[outcome[slot]] += factor * counts[slot]
    for each in range(len(p)):
        p[each] = prior[each] + p[each] * total / (variance * weights.excess)
    draw_dirichlet(p, len(p), rng)


@kernel
def cluster_weights(
    represented: Floats, outside: Floats, surplus: Floats, effective: Floats, eta: float, out: Floats
) -> None:
    """Each cluster's ω, for the probit."""
    for at in range(len(out)):
        out[at] = left_to_mean(represented[at], outside[at], surplus[at], effective[at], eta)
