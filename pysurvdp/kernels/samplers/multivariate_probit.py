"""A Gibbs sampler for the hierarchical multivariate probit of Schuckers (1999), chapter 4.

Person k of cluster j has latent w ~ N(X'β_j, V), and says yes where w > 0 (equation 4.2; Chib and Greenberg 1998).
β_j ~ N(b, Ω), b ~ N(0, s²I), Ω ~ InverseWishart(δ, ψI), and V is uniform over correlation matrices.

X has one nonzero entry in each row, so a person's covariates are one vector x, in which coefficient a
belongs to question `owner[a]`. The sampler works with Λ = Ω⁻¹. From the joint
posterior, equation 4.7:

    w | rest    ~ N(X'β_j, V), each question given the others, truncated as in equations 4.10 and 4.11
    β_j | rest  ~ N(D(Λb + ΣXV⁻¹w), D),  D = (Λ + ΣXV⁻¹X')⁻¹
    Λ | rest    ~ Wishart(δ + J, (ψI + Σ(β_j − b)(β_j − b)')⁻¹)
    V | rest    ∝ |V|^(−n/2) exp(−tr(V⁻¹Σee')/2),  e = w − X'β_j

With survey weights the w are drawn as before, and each sum above is weighted: over a cluster's people for β_j,
over the clusters for b and Λ, and over everyone for V. The draws then approximate the posterior with each
likelihood raised to its weight, since weights add up to their effective sizes.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import helper, hot, kernel
from pysurvdp.kernels.numerics.matrices import cholesky, draw_normal, invert, solve_backward, solve_forward
from pysurvdp.kernels.numerics.slice_sampling import slice_step
from pysurvdp.kernels.numerics.special import log_normal_cdf, normal_cdf


class ProbitData(NamedTuple):
    cluster_people: Ints
    """Where each cluster's people begin, and then their number."""
    x: Floats
    sign: Floats
    """For each person and question: 1 for yes, −1 for no and 0 for "don't know"."""
    owner: Ints
    gram: Floats
    """Each cluster's weighted Σxx'."""
    weighted: bool
    """If False, every weight is 1."""
    weight: Floats
    """Each person's, within the cluster."""
    pair_weight: Floats
    """Each person's among those who share a correlation matrix."""
    b_precision: float
    omega_df: float
    omega_scale: float


class ProbitState(NamedTuple):
    w: Floats
    beta: Floats
    b: Floats
    precision: Floats
    correlation: Floats
    """One matrix, or one for each cluster."""
    working: Floats
    """What the regression sees of w. With weights its noise is rescaled; without, it is w itself."""
    cluster_weight: Floats


@kernel
def sweep(data: ProbitData, chain: ProbitState, sweeps: int, rng: Generator) -> None:
    clusters, size = chain.beta.shape
    questions = chain.w.shape[1]
    inverse, scatter = np.empty(chain.correlation.shape), np.empty(chain.correlation.shape)
    information, score = np.empty((clusters, size, size)), np.empty((clusters, size))
    errors, work = np.empty(questions), np.empty((questions, questions))
    for _ in range(sweeps):
        for each in range(len(inverse)):
            invert(chain.correlation[each], inverse[each], work)
        first = int(questions * rng.random())
        if questions > 1 and len(inverse) == 1:
            _move_correlations(data, chain, first, inverse[0], rng)
            invert(chain.correlation[0], inverse[0], work)
        _draw_latent(data, chain, first, inverse, scatter, errors, rng)
        for each in range(len(inverse)):
            people, start, stop = 0.0, 0, len(chain.w)
            if len(inverse) > 1:
                start, stop = data.cluster_people[each], data.cluster_people[each + 1]
            for person in range(start, stop if questions > 1 else start):
                people += data.pair_weight[person]
            _draw_correlation(chain.correlation[each], inverse[each], scatter[each], people, work, rng)
        _summarise(data, chain, inverse, information, score, errors)
        _draw_coefficients(data, chain, information, score, rng)
        _draw_precision(data, chain, rng)
        _move_deviations(data, chain, information, score, rng)


@hot
def normal_above(bound: float, rng: Generator) -> float:
    """A standard normal variate above `bound`; in the tail by Robert's (1995) exponential proposal."""
    if not bound > 0.0:
        while True:
            z = rng.standard_normal()
            if not z <= bound:
                return z
    rate = 0.5 * (bound + math.sqrt(bound * bound + 4.0))
    while True:
        z = bound + rng.standard_exponential() / rate
        if not 2.0 * rng.standard_exponential() < (z - rate) ** 2:
            return z


@hot
def _mean_above(bound: float) -> float:
    """The mean of `normal_above`."""
    if bound > 8.0:
        return bound + 1.0 / (bound + 2.0 / bound)
    return math.exp(-0.5 * bound * bound) / (math.sqrt(2.0 * math.pi) * normal_cdf(-bound))


@hot
def _draw_latent(
    data: ProbitData,
    chain: ProbitState,
    first: int,
    inverse: Floats,
    scatter: Floats,
    errors: Floats,
    rng: Generator,
) -> None:
    """Each w given the person's others, from question `first` on; also the errors' sums of squares and products."""
    w, x, sign, owner, beta, questions = chain.w, data.x, data.sign, data.owner, chain.beta, len(errors)
    scatter[:] = 0.0
    for cluster in range(len(beta)):
        v = min(cluster, len(inverse) - 1)
        for person in range(data.cluster_people[cluster], data.cluster_people[cluster + 1]):
            for q in range(questions):
                errors[q] = w[person, q]
            for a in range(len(owner)):
                errors[owner[a]] -= x[person, a] * beta[cluster, a]
            for turn in range(first, first + questions):
                q, gradient = turn - questions * (turn >= questions), 0.0
                for r in range(questions):
                    gradient += inverse[v, q, r] * errors[r]
                root = math.sqrt(inverse[v, q, q])
                centre, side = w[person, q] * root - gradient / root, sign[person, q]
                z = rng.standard_normal() if side == 0.0 else side * normal_above(-side * centre, rng)
                errors[q] += (centre + z) / root - w[person, q]
                w[person, q] = (centre + z) / root
                if data.weighted:
                    # Under weight v, w must add v times its variance to the regression's sums, and not v².
                    mean = side * _mean_above(-side * centre)
                    chain.working[person, q] = (
                        centre + mean + (z - mean) / math.sqrt(data.weight[person])
                    ) / root
            for q in range(questions):
                for r in range(questions):
                    scatter[v, q, r] += data.pair_weight[person] * errors[q] * errors[r]


@hot
def _answers_density(step: float, context: Any) -> float:
    means, slopes, powers, people, variance, overlap = context
    rest = variance - step * (2.0 * overlap + step)
    if not rest > 0.0:
        return -math.inf
    total, product, scale = 0.0, 1.0, 1.0 / math.sqrt(rest)
    for person in range(people):
        z = (means[person] + step * slopes[person]) * scale
        if powers[person] != 1.0:
            total += powers[person] * log_normal_cdf(z)
        elif z < -10.0 or product < 1e-250:
            total, product = total + log_normal_cdf(z) + math.log(product), 1.0
        elif z < 8.5:
            product *= normal_cdf(z)
    return total + math.log(product)


@helper
def _move_correlations(data: ProbitData, chain: ProbitState, q: int, inverse: Floats, rng: Generator) -> None:
    """Move question q's shared correlations with its w integrated out; the caller must redraw those next.

    The w say far more about V than the answers do, which makes the plain update crawl. Here the regression
    of q's errors on the others' moves along one of them, or along what one has that the rest lack.
    """
    w, x, owner, correlation = chain.w, data.x, data.owner, chain.correlation[0]
    questions = len(correlation)
    r = (q + 1 + int((questions - 1) * rng.random())) % questions
    direction, change, errors = np.zeros(questions), np.zeros(questions), np.empty(questions)
    if rng.random() < 0.5:
        direction[r] = 1.0
    else:
        length = math.sqrt(inverse[r, r] - inverse[r, q] ** 2 / inverse[q, q])
        for s in range(questions):
            direction[s] = (s != q) * (inverse[s, r] - inverse[s, q] * inverse[q, r] / inverse[q, q]) / length
    for s in range(questions):
        for t in range(questions):
            change[s] += correlation[s, t] * direction[t]
    means, slopes, people, variance = np.empty(len(w)), np.empty(len(w)), 0, 1.0 / inverse[q, q]
    powers = np.empty(len(w))
    for cluster in range(len(chain.beta)):
        for person in range(data.cluster_people[cluster], data.cluster_people[cluster + 1]):
            for s in range(questions):
                errors[s] = w[person, s]
            for a in range(len(owner)):
                errors[owner[a]] -= x[person, a] * chain.beta[cluster, a]
            mean, slope, side = w[person, q], 0.0, data.sign[person, q]
            for s in range(questions):
                mean -= variance * inverse[q, s] * errors[s]
                slope += direction[s] * errors[s]
            means[people], slopes[people], powers[people] = (
                side * mean,
                side * slope,
                data.pair_weight[person],
            )
            people += side != 0.0
    context = (means, slopes, powers, people, variance, change[q])
    step = slice_step(_answers_density, 0.0, 6.0 / math.sqrt(len(w)), context, rng)
    for s in range(questions):
        if s != q:
            correlation[q, s] = correlation[s, q] = correlation[q, s] + step * change[s]


@hot
def _correlation_density(step: float, context: Any) -> float:
    """The change in log likelihood when one correlation moves by `step`, a change of rank two."""
    people, k_qq, k_rr, k_qr, m_qq, m_rr, m_qr = context
    ratio = (1.0 + step * k_qr) ** 2 - step * step * k_qq * k_rr
    if not ratio > 0.0:
        return -math.inf
    gain = 2.0 * step * (1.0 + step * k_qr) * m_qr - step * step * (k_rr * m_qq + k_qq * m_rr)
    return 0.5 * (gain / ratio - people * math.log(ratio))


@hot
def _draw_correlation(
    correlation: Floats, inverse: Floats, scatter: Floats, people: float, work: Floats, rng: Generator
) -> None:
    """Each correlation in turn, keeping `inverse` up to date. K is the inverse and M = K scatter K."""
    for q in range(len(correlation)):
        for r in range(q):
            m_qq, m_rr, m_qr = 0.0, 0.0, 0.0
            for i in range(len(correlation)):
                for j in range(len(correlation)):
                    m_qq += inverse[q, i] * scatter[i, j] * inverse[q, j]
                    m_rr += inverse[r, i] * scatter[i, j] * inverse[r, j]
                    m_qr += inverse[q, i] * scatter[i, j] * inverse[r, j]
            context = (people, inverse[q, q], inverse[r, r], inverse[q, r], m_qq, m_rr, m_qr)
            correlation[q, r] += slice_step(_correlation_density, 0.0, 2.0 / math.sqrt(people), context, rng)
            correlation[r, q] = correlation[q, r]
            invert(correlation, inverse, work)


@hot
def _summarise(
    data: ProbitData,
    chain: ProbitState,
    inverse: Floats,
    information: Floats,
    score: Floats,
    weighted: Floats,
) -> None:
    """The log likelihood of β_j, given w, is β'score − β'information β/2."""
    w, x, owner = chain.working, data.x, data.owner
    for cluster in range(len(score)):
        v = min(cluster, len(inverse) - 1)
        for a in range(len(owner)):
            score[cluster, a] = 0.0
            for c in range(len(owner)):
                information[cluster, a, c] = data.gram[cluster, a, c] * inverse[v, owner[a], owner[c]]
        for person in range(data.cluster_people[cluster], data.cluster_people[cluster + 1]):
            for q in range(len(weighted)):
                total = 0.0
                for r in range(len(weighted)):
                    total += inverse[v, q, r] * w[person, r]
                weighted[q] = total * data.weight[person]
            for a in range(len(owner)):
                score[cluster, a] += x[person, a] * weighted[owner[a]]


@helper
def _draw_coefficients(
    data: ProbitData, chain: ProbitState, information: Floats, score: Floats, rng: Generator
) -> None:
    """b with every β_j integrated out, and then each β_j."""
    clusters, size = score.shape
    precision, b = chain.precision, chain.b
    lower, solved = np.empty((clusters, size, size)), np.empty((size + 1, size))
    b_lower = np.zeros((size, size))
    for a in range(size):
        b[a], b_lower[a, a] = 0.0, data.b_precision
    for cluster in range(clusters):
        for a in range(size):
            solved[size, a] = score[cluster, a]
            for c in range(size):
                lower[cluster, a, c] = precision[a, c] + information[cluster, a, c]
                solved[a, c] = precision[a, c]
        cholesky(lower[cluster])
        for a in range(size + 1):
            solve_forward(lower[cluster], solved[a])
        for a in range(size):
            for k in range(size):
                b[a] += chain.cluster_weight[cluster] * solved[a, k] * solved[size, k]
            for c in range(a + 1):
                total = precision[a, c]
                for k in range(size):
                    total -= solved[a, k] * solved[c, k]
                b_lower[a, c] += chain.cluster_weight[cluster] * total
    cholesky(b_lower)
    draw_normal(b_lower, b, rng)
    for cluster in range(clusters):
        for a in range(size):
            total = score[cluster, a]
            for c in range(size):
                total += precision[a, c] * b[c]
            chain.beta[cluster, a] = total
        draw_normal(lower[cluster], chain.beta[cluster], rng)


@helper
def _draw_precision(data: ProbitData, chain: ProbitState, rng: Generator) -> None:
    """Λ ~ Wishart(δ + J, (ψI + Σdd')⁻¹) with d = β − b, by Bartlett's decomposition."""
    clusters, size = chain.beta.shape
    lower, factor = np.zeros((size, size)), np.zeros((size, size))
    total, squares = 0.0, 0.0
    for weight in chain.cluster_weight:
        total, squares = total + weight, squares + weight * weight
    scale, effective = total / squares, total * total / squares
    for a in range(size):
        lower[a, a] = data.omega_scale
        for cluster in range(clusters):
            deviation = scale * chain.cluster_weight[cluster] * (chain.beta[cluster, a] - chain.b[a])
            for c in range(a + 1):
                lower[a, c] += deviation * (chain.beta[cluster, c] - chain.b[c])
    cholesky(lower)
    for a in range(size):
        factor[a, a] = math.sqrt(2.0 * rng.standard_gamma(0.5 * (data.omega_df + effective - a)))
        for c in range(a + 1, size):
            factor[a, c] = rng.standard_normal()
        solve_backward(lower, factor[a])
    for a in range(size):
        for c in range(size):
            total = 0.0
            for k in range(size):
                total += factor[k, a] * factor[k, c]
            chain.precision[a, c] = total


@hot
def _stretch_density(x: float, context: Any) -> float:
    curvature, slope, df, prior = context
    step = math.expm1(x)
    return step * (slope - 0.5 * curvature * step) - df * x - 0.5 * prior * math.exp(-2.0 * x)


@hot
def _move_deviations(
    data: ProbitData, chain: ProbitState, information: Floats, score: Floats, rng: Generator
) -> None:
    """Add a multiple of deviation c to deviation a in every cluster, with Ω carried along.

    Small clusters leave Ω and the deviations to pin each other down. These are group moves (Liu and
    Sabatti 2000), which weigh only the data and Ω's prior: a shear, or for c = a a stretch.
    """
    beta, b, precision = chain.beta, chain.b, chain.precision
    clusters, size = beta.shape
    for a in range(size):
        # Column a of `score` becomes the likelihood's gradient, and is not needed afterwards.
        for cluster in range(clusters):
            for c in range(size):
                score[cluster, a] -= information[cluster, a, c] * beta[cluster, c]
        for c in range(size):
            curvature, slope = 0.0, 0.0
            for cluster in range(clusters):
                weight = chain.cluster_weight[cluster]
                curvature += weight * information[cluster, a, a] * (beta[cluster, c] - b[c]) ** 2
                slope += weight * score[cluster, a] * (beta[cluster, c] - b[c])
            prior = data.omega_scale * precision[a, a]
            if c == a:
                context = (curvature, slope, data.omega_df, prior)
                step = math.expm1(slice_step(_stretch_density, 0.0, 0.5, context, rng))
                back = step / (1.0 + step)
            else:
                curvature, slope = curvature + prior, slope + data.omega_scale * precision[a, c]
                back = step = slope / curvature + rng.standard_normal() / math.sqrt(curvature)
            for cluster in range(clusters):
                change = step * (beta[cluster, c] - b[c])
                beta[cluster, a] += change
                score[cluster, a] -= information[cluster, a, a] * change
            for k in range(size):
                precision[k, c] -= back * precision[k, a]
            for k in range(size):
                precision[c, k] -= back * precision[a, k]
