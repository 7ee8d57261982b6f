"""What survey weights mean to the models of answers; docs/categorical.md has the reasoning.

Within a cluster they give weighted shares and an effective size. Between clusters they say how many people the
level above must predict from each cluster's answers.
"""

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
    weights = sample.weights / sample.weights.max()
    everyone = np.bincount(cluster, weights * sample.counts)
    answering = np.bincount(cluster[rows], (weights * sample.counts)[rows])
    weights = weights[rows] * everyone[cluster[rows]] / answering[cluster[rows]]
    weights *= sample.sizes.sum() / (weights @ sample.counts[rows])
    # Among people who were certain to be sampled, the floor keeps rounding errors from becoming weights.
    return np.maximum(weights - 1, 0.01 * weights)


def outside(totals: Floats, own: Ints, sizes: Ints, sampled: Ints | Floats) -> Floats:
    """The people of unsampled clusters that each sampled cluster stands for.

    `sizes` are those of all clusters and `own` picks the sampled ones, whose `sampled` people represent `totals`.
    """
    spare = np.maximum(totals - (sizes[own] - sampled), 0.0)
    elsewhere = sizes.sum() - sizes[own].sum()
    return spare * (elsewhere / max(spare.sum(), elsewhere, 1.0))


def kish_scale(cluster: Ints, totals: Floats, squares: Floats) -> Floats:
    """For each cluster, the factor after which its weights, and their squares, add up to Kish's (Σw)²/Σw²."""
    return np.bincount(cluster, totals) / np.bincount(cluster, squares)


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


def effective_sizes(
    cluster: Ints, answers: Ints, counts: Ints, totals: Floats, squares: Floats
) -> tuple[Floats, float]:
    """Each cluster's effective size, and the further inflation that the weights between clusters bring."""
    scale = kish_scale(cluster, totals, squares)[cluster]
    within = inflation(answers, totals * scale, squares * scale**2)
    sizes = np.minimum(np.bincount(cluster, totals * scale) / within, np.bincount(cluster, counts))
    return sizes, max(inflation(answers, totals, squares) / within, 1.0)


def apart_from_covariates(weights: Floats, x: Floats) -> Floats:
    """The weights over their weighted regression on covariates that include an intercept.

    What the covariates explain of the selection needs no weight, and
    would misstate which cells are well measured. A divisor that is linear in them keeps the weighted residuals'
    sum at 0.
    """
    root = np.sqrt(weights / weights.max())
    fitted = x @ np.linalg.lstsq(x * root[:, None], weights * root, rcond=None)[0]
    return weights / np.clip(fitted, weights.min(), weights.max())
