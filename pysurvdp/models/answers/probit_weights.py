"""The weights of people and of clusters in the probit's sampler."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pysurvdp.arrays import Floats, group_counts, group_sums, kish_weights
from pysurvdp.inputs.cluster_sample import ClusterSample
from pysurvdp.inputs.responses.answers import DONT_KNOW
from pysurvdp.models.answers.weighting import apart_from_covariates, outside, represented, scale_within


@dataclass(frozen=True)
class ProbitWeights:
    within: Floats
    """Each person's. A cluster's add up to its effective size."""
    for_correlations: Floats
    effective: Floats
    """Of each sampled cluster, like the next three."""
    represented: Floats
    outside: Floats
    surplus: Floats
    excess: float
    information: Floats
    """What one answer to each question says about its intercept."""

    def between(self, precisions: Floats) -> Floats:
        """Each cluster's weight in b and Ω, given the precision of each intercept between clusters.

        Weight times information is the ω of `kernels.samplers.weighted_shares`, with the prior worth κ people.
        The scale makes b's posterior variance that of a mean with these weights.
        """
        from pysurvdp.kernels.samplers.weighted_shares import cluster_weights

        kappa, omega = float(np.mean(precisions / self.information)), np.empty(len(self.effective))
        informed = self.effective / (self.effective + kappa)
        cluster_weights(self.represented, self.outside, self.surplus, self.effective, kappa, omega)
        weights = omega / informed
        return weights * (omega.sum() / (omega @ weights) / self.excess)


def weigh_people(sample: ClusterSample, x: Floats, *, shared: bool) -> ProbitWeights:
    """`x` holds the covariates of each person who answered something."""
    counts = sample.counts[sample.informative]
    rows, raw = np.repeat(sample.informative, counts), np.repeat(represented(sample), counts)
    sampled, cluster = np.unique(sample.clusters[sample.cell[rows]], return_inverse=True)
    weights, answers = apart_from_covariates(raw, x), sample.answers[rows]
    _, effective, excess = scale_within(cluster, answers, np.ones_like(rows), weights, weighted_spread=True)
    totals, raw_totals = (group_sums(cluster, each, len(sampled)) for each in (weights, raw))
    sizes = group_counts(sample.clusters, sample.sizes, sample.clusters[-1] + 1)
    shares = np.clip(raw @ (answers == 1) / (raw @ (answers != DONT_KNOW)), 0.005, 0.995)
    elsewhere, surplus = outside(raw_totals, sampled, sizes, np.bincount(cluster))
    return ProbitWeights(
        within=weights * (effective / totals)[cluster],
        for_correlations=kish_weights(cluster * (not shared), weights, 1 if shared else len(sampled)),
        effective=effective,
        represented=totals,
        outside=elsewhere * totals / raw_totals,
        surplus=surplus * totals / raw_totals,
        excess=excess,
        information=np.exp(-(special.ndtri(shares) ** 2)) / (2 * np.pi * shares * (1 - shares)),
    )
