"""What survey weights mean to the models of answers; docs/categorical.md has the reasoning.

Within a cluster they give weighted shares and an effective size. Between clusters they say how many people the
level above must predict from each cluster's answers.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pysurvdp.arrays import Floats, Ints, group_sums
from pysurvdp.inputs.cluster_sample import ClusterSample
from pysurvdp.inputs.responses.answers import DONT_KNOW

_COMMON = 0.1
"""An answer with a smaller share has too few people to set the effective size of all the others. A judgement."""
_PRIOR_CASES = 10
"""A variance ratio under 1 is shrunk towards 1 as if by so many cases. A judgement."""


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
    """How far the model understates the overall shares' variance, given the weights between clusters."""


def scale_within(
    cluster: Ints,
    answers: Ints,
    counts: Ints,
    weights: Floats,
    *,
    weighted_spread: bool,
    factors: Floats | float = 1.0,
) -> Scaled:
    """Scale each cluster's weights to its Kish size, as it would be without the part that the answers explain.

    The weights of an answer add up to an unbiased count, and stay in proportion to one only under a scale that is free
    of the answers. Kish's own would favour the clusters that drew only light ones, and the clusters would seem to
    differ far more than they do. `weighted_spread` says whether the sampler weighs them when it fits their spread.
    `factors` are what the design divides each size by.
    """
    rest = weights / _answers_part(cluster, answers, counts, weights)
    scaled = weights * (np.bincount(cluster, counts * rest) / np.bincount(cluster, counts * rest**2))[cluster]
    scaled *= (counts @ scaled) / (counts @ scaled**2)
    within, overall = (inflation(answers, counts * each, counts * each**2) for each in (scaled, weights))
    within = max(within, (counts @ scaled) / counts.sum())
    effective = group_sums(cluster, counts * scaled, cluster.max() + 1) / within / factors
    outlying = _between_inflation(cluster, answers, counts * weights, effective, weighted_spread)
    return Scaled(scaled, effective, max(overall / within, outlying, 1.0))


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

    It is the linearised variance over Kish's, Σw²(y − p)² / (p(1 − p)Σw²), for the worst common answer. Rows have these
    sums of w and w². A value under 1 may only mean that the sample missed a heavy case, so it needs many cases.
    """
    ratios = []
    for column in answers.T:
        given = column != DONT_KNOW
        total, square = (np.bincount(column[given], each[given]) for each in (totals, squares))
        p, q = total / total.sum(), square / square.sum()
        for code in common_answers(p):
            share, heavy = p[code], min(q[code], 1 - 1e-15)
            ratio = heavy * (1 - share) / share + (1 - heavy) * share / (1 - share)
            cases = total.sum() ** 2 / square.sum() * min(share**2 / heavy, (1 - share) ** 2 / (1 - heavy))
            ratios.append(max(ratio, (cases * ratio + _PRIOR_CASES) / (cases + _PRIOR_CASES)))
    return float(max(ratios, default=1.0))


def _between_inflation(
    cluster: Ints, answers: Ints, totals: Floats, effective: Floats, weighted_spread: bool
) -> float:
    """The clusters' design-based variance over the model's, which is too small if the heavy ones are the outlying ones.

    With W a cluster's weight and z = (p̂ − p)²/(p(1 − p)), it is ΣW²z / ΣW²(ρ + (1 − ρ)/n) for the worst of the common
    answers. ρ is fitted to the z with or without W, as the sampler fits it.
    """
    ratios, everything = [0.0], np.bincount(cluster, totals)
    for column in answers.T:
        given = column != DONT_KNOW
        weight = np.bincount(cluster, totals * given)
        seen = weight > 0
        weight, noise = weight[seen], 1 / (effective * weight / everything)[seen]
        shares = np.bincount(column[given], totals[given]) / weight.sum()
        for code in common_answers(shares):
            p, rho, slope = shares[code], 0.1, np.maximum(1 - noise, 0.0)
            z = (np.bincount(cluster, totals * (column == code))[seen] / weight - p) ** 2 / (p * (1 - p))
            for _ in range(4):
                precision = weight**weighted_spread * slope / (noise + rho * slope) ** 2
                rho = float(np.clip(precision @ (z - noise) / (precision @ slope + 1e-300), 0.0, 1.0))
            ratios.append(weight**2 @ z / (weight**2 @ (noise + rho * slope)) * few_heavy(weight**2 * z))
    return max(ratios)


def few_heavy(terms: Floats) -> float:
    """What makes normal 95% intervals as long as Student's, where a variance is the sum of these clusters' terms.

    That sum's relative variance is ΣU²/(ΣU)² − 1/k. The model allows for 2/k, as with k equal and normal clusters.
    The rest is 2 over the degrees of freedom (Satterthwaite 1946), which are few if a few clusters make most of it.
    """
    rest = terms @ terms / max(terms.sum() ** 2, 1e-300) - 3 / len(terms)
    return float(special.stdtrit(2 / rest, 0.975) / special.ndtri(0.975)) ** 2 if rest > 0 else 1.0


def common_answers(shares: Floats) -> Ints:
    """The answers by which a question's design effects are judged."""
    return np.flatnonzero((shares >= min(_COMMON, shares.max())) & (shares < 1 - 1e-12))


def apart_from_covariates(weights: Floats, x: Floats) -> Floats:
    """The weights over their weighted regression on covariates that include an intercept.

    What the covariates explain of the selection needs no weight, and would misstate which cells are well measured.
    With the divisor x'γ the fit solves Σ(w/x'γ)xr = 0. Times γ that is Σwr = 0: the weighted residuals still cancel.
    """
    root = np.sqrt(weights / weights.max())
    fitted = x @ np.linalg.lstsq(x * root[:, None], weights * root, rcond=None)[0]
    return weights / np.clip(fitted, weights.min(), weights.max())
