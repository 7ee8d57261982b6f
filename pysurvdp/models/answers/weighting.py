"""What survey weights mean to the models of answers; docs/categorical.md has the reasoning.

Within a cluster they give weighted shares and an effective size. Between clusters they say how many people the
level above must predict from each cluster's answers.
"""

from typing import NamedTuple

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.inputs.answers import DONT_KNOW
from pysurvdp.inputs.cluster_sample import ClusterSample

_COMMON = 0.1
"""An answer with a smaller share has too few people to set the effective size of all the others."""


def represented(sample: ClusterSample) -> Floats:
    """The unsampled people that a person of each informative row stands for: the weight, scaled to N, less 1.

    Those who answered nothing pass their weight on to the others of their cluster.
    """
    rows, cluster = sample.informative, sample.innermost[sample.cell]
    weights = np.maximum(sample.weights / sample.weights.max(), 1e-20)  # Their squares must not underflow.
    everyone = np.bincount(cluster, weights * sample.counts)
    answering = np.bincount(cluster[rows], (weights * sample.counts)[rows])
    weights = weights[rows] * everyone[cluster[rows]] / answering[cluster[rows]]
    weights *= sample.sizes.sum() / (weights @ sample.counts[rows])
    # Among people who were certain to be sampled, the floor keeps rounding errors from becoming weights.
    return np.maximum(weights - 1, 0.01 * weights)


def outside(totals: Floats, own: Ints, sizes: Ints, sampled: Ints | Floats) -> tuple[Floats, Floats]:
    """What each sampled cluster stands for beyond its own people: those of unsampled clusters, and a chance surplus.

    `sizes` are those of all clusters and `own` picks the sampled ones, whose `sampled` people represent `totals`.
    """
    beyond = totals - (sizes[own] - sampled)
    spare, elsewhere = np.maximum(beyond, 0.0), sizes.sum() - sizes[own].sum()
    people = spare * (elsewhere / max(spare.sum(), elsewhere, 1.0))
    return people, beyond - people


class Scaled(NamedTuple):
    """Weights on the scale of a number of respondents."""

    weights: Floats
    """Of each person of a row. Over the whole sample they add up to the sum of their squares, as in Kish's size."""
    effective: Floats
    """Each cluster's effective size."""
    excess: float
    """The further `inflation` that the weights between clusters bring."""


def scale_within(cluster: Ints, answers: Ints, counts: Ints, weights: Floats) -> Scaled:
    """Scale each cluster's weights to its Kish size, as it would be without the part that the answers explain.

    A scale that followed the answers would make most of the clusters that drew only light ones, and the clusters
    would seem to differ far more than they do.
    """
    rest = weights / _answers_part(cluster, answers, counts, weights)
    scaled = weights * (np.bincount(cluster, counts * rest) / np.bincount(cluster, counts * rest**2))[cluster]
    scaled *= (counts @ scaled) / (counts @ scaled**2)
    within, overall = (inflation(answers, counts * each, counts * each**2) for each in (scaled, weights))
    within = max(within, (counts @ scaled) / counts.sum())
    return Scaled(scaled, np.bincount(cluster, counts * scaled) / within, max(overall / within, 1.0))


def _answers_part(cluster: Ints, answers: Ints, counts: Ints, weights: Floats) -> Floats:
    """The factor by which each row's answers raise its weight within a cluster.

    It is a regression of the log weights on clusters and answers, by backfitting, with a ridge of one person.
    """
    residual, people = np.log(weights), np.bincount(cluster, counts)
    parts = np.zeros(answers.shape[::-1])
    for _ in range(20):
        residual -= (np.bincount(cluster, counts * residual) / people)[cluster]
        for part, code in zip(parts, answers.T - DONT_KNOW, strict=True):
            residual += part
            part[:] = (np.bincount(code, counts * residual) / (np.bincount(code, counts) + 1))[code]
            residual -= part
    return np.exp(parts.sum(axis=0))


def inflation(answers: Ints, totals: Floats, squares: Floats) -> float:
    """How far Kish's formula understates a share's variance where the weights follow the answers.

    It is Σw²(y − p)² / (p(1 − p)Σw²), for the worst of the common answers. Rows have these sums of weights and of
    squared weights. A value under 1 may only mean that the sample missed a heavy case, so it needs many cases.
    """
    ratios = []
    for column in answers.T:
        given = column != DONT_KNOW
        total, square = (np.bincount(column[given], each[given]) for each in (totals, squares))
        p, q = total / total.sum(), square / square.sum()
        for code in np.flatnonzero((p >= min(_COMMON, p.max())) & (p < 1 - 1e-12)):
            share, heavy = p[code], min(q[code], 1 - 1e-15)
            ratio = heavy * (1 - share) / share + (1 - heavy) * share / (1 - share)
            cases = total.sum() ** 2 / square.sum() * min(share**2 / heavy, (1 - share) ** 2 / (1 - heavy))
            ratios.append(max(ratio, (cases * ratio + 10) / (cases + 10)))
    return float(max(ratios, default=1.0))


def apart_from_covariates(weights: Floats, x: Floats) -> Floats:
    """The weights over their weighted regression on covariates that include an intercept.

    What the covariates explain of the selection needs no weight, and
    would misstate which cells are well measured. A divisor that is linear in them keeps the weighted residuals'
    sum at 0.
    """
    root = np.sqrt(weights / weights.max())
    fitted = x @ np.linalg.lstsq(x * root[:, None], weights * root, rcond=None)[0]
    return weights / np.clip(fitted, weights.min(), weights.max())
