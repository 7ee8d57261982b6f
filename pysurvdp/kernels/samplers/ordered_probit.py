"""The threshold model's sampler: the latent field, seen through cells' weighted counts of ordered answers.

    P(answer ≤ k) = Φ(κₖ − η),  η = x'β + one effect of each term

The logs of the gaps between thresholds are in the field too. The field carries a Gaussian approximation to
the likelihood, under which ε of `kernels.samplers.whitened_field` would be standard normal whatever h is. The
chain moves (h, ε), whose exact posterior is p(h | approximation) N(ε) exp R, with R the true log likelihood less the
approximation's. So a poor approximation costs time, never correctness. A sweep draws

1. h given ε, by Metropolis-Hastings, so that all effects move with their variances;
2. ε given h, by Hamiltonian Monte Carlo that solves the normal part exactly and takes kicks from R alone.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.jit import helper, hot, kernel
from pysurvdp.kernels.numerics.matrices import copy, dot
from pysurvdp.kernels.numerics.normal_tables import tabled_log_cdf
from pysurvdp.kernels.samplers.whitened_field import (
    Factor,
    Field,
    Indices,
    Proposal,
    Rows,
    colour,
    log_prior,
    moves_per_sweep,
    new_factor,
    project,
    propose_hyperparameters,
    refactorise,
    solve_lower,
    whiten,
)


class AnswerCounts(NamedTuple):
    """The weight of each answer that a row has."""

    rows: Rows
    by_term: Indices
    by_covariate: Floats
    """The rows' effects and covariates transposed, which makes the inner loops long. Varying slopes are left out."""
    row: Indices
    answer: Ints
    weight: Floats
    gaps: Indices
    """Where the field keeps the log gaps."""
    centring: Floats
    """The thresholds' weights in an average that is held at 0."""


class ThresholdWork(NamedTuple):
    predictors: Floats
    slopes: Floats
    """The log likelihood's derivative in each row's η."""
    thresholds: Floats
    threshold_slopes: Floats


class Point(NamedTuple):
    noise: Floats
    """ε."""
    values: Floats
    """u."""
    force: Floats
    """R's gradient in ε."""


@kernel
def run_threshold_chain(
    field: Field,
    counts: AnswerCounts,
    proposal: Proposal,
    steps: float,
    normal_scores: Floats,
    values: Floats,
    thin: int,
    hyper_draws: Floats,
    value_draws: Floats,
    rng: Generator,
) -> float:
    """Move h (`normal_scores`) and u (`values`) on, and write them every `thin` sweeps.

    A trajectory has about `steps` steps. Returns the mean chance that one of these was rejected.
    """
    size, work = len(values), _new_work(counts)
    factor, other = new_factor(field), new_factor(field)
    point = Point(np.empty(size), np.empty(size), np.empty(size))
    trial = Point(np.empty(size), np.empty(size), np.empty(size))
    momentum, rejected = np.empty(size), 0.0
    copy(normal_scores, factor.normal_scores)
    marginal = refactorise(field, factor)
    whiten(field, factor, values, point.noise, rng)
    rest = _remainder(field, factor, counts, work, point)
    for draw in range(len(value_draws)):
        for _ in range(thin):
            for _move in range(moves_per_sweep(normal_scores)):
                ratio = propose_hyperparameters(proposal, factor.normal_scores, other.normal_scores, rng)
                new_marginal = refactorise(field, other)
                if new_marginal > -math.inf:
                    copy(point.noise, trial.noise)
                    new_rest = _remainder(field, other, counts, work, trial)
                    if ratio + new_marginal + new_rest - marginal - rest > -rng.standard_exponential():
                        factor, other, point, trial = other, factor, trial, point
                        marginal, rest = new_marginal, new_rest
            copy(point.noise, trial.noise)
            copy(point.force, trial.force)
            new_rest, ratio = _trajectory(field, factor, counts, work, trial, momentum, steps, rng)
            ratio += new_rest - rest
            rejected += 1.0 if math.isnan(ratio) else -math.expm1(min(ratio, 0.0))
            if ratio > -rng.standard_exponential():
                point, trial, rest = trial, point, new_rest
        copy(factor.normal_scores, hyper_draws[draw])
        copy(point.values, value_draws[draw])
    copy(factor.normal_scores, normal_scores)
    copy(point.values, values)
    return rejected / (thin * len(value_draws))


@kernel
def regress_slopes(
    counts: AnswerCounts, draws: Floats, weights: Floats, linear_terms: Floats, gradients: Floats
) -> None:
    """Each row's approximation: the line linear_term − weight × η nearest its log likelihood's slope in draws of u.

    `gradients` takes the log likelihood's gradient in each draw.
    """
    work, size = _new_work(counts), len(weights)
    means, squares = np.zeros(size), np.zeros(size)
    for row in range(size):
        weights[row] = linear_terms[row] = 0.0
    for draw in range(len(draws)):
        _log_likelihood(counts, draws[draw], work, gradients[draw])
        for row in range(size):
            gap = work.predictors[row] - means[row]
            means[row] += gap / (draw + 1)
            linear_terms[row] += (work.slopes[row] - linear_terms[row]) / (draw + 1)
            squares[row] += gap * (work.predictors[row] - means[row])
            weights[row] -= gap * (work.slopes[row] - linear_terms[row])
    for row in range(size):
        weights[row] = max(weights[row], 0.0) / max(squares[row], 1e-300)
        linear_terms[row] += weights[row] * means[row]


@helper
def _new_work(counts: AnswerCounts) -> ThresholdWork:
    rows, cuts = len(counts.rows.covariates), len(counts.centring)
    return ThresholdWork(np.empty(rows), np.empty(rows), np.empty(cuts), np.empty(cuts))


@hot
def _trajectory(
    field: Field,
    factor: Factor,
    counts: AnswerCounts,
    work: ThresholdWork,
    point: Point,
    momentum: Floats,
    steps: float,
    rng: Generator,
) -> tuple[float, float]:
    """Move the point about a quarter turn, after which a normal ε is new. Returns R, and the normal energy lost.

    Some trajectories take finer steps, which lead out of a steep corner of the likelihood.
    """
    noise, force, chance = point.noise, point.force, rng.random()
    count = int(steps * (8.0 if chance < 0.01 else 3.0 if chance < 0.08 else 1.0) + rng.random())
    angle = (1.3 + 0.6 * rng.random()) / count
    cosine, sine, rest = math.cos(angle), math.sin(angle), 0.0
    for at in range(len(noise)):
        momentum[at] = rng.standard_normal()
    energy = dot(noise, noise) + dot(momentum, momentum)
    for _ in range(count):
        for at in range(len(noise)):
            speed = momentum[at] + 0.5 * angle * force[at]
            noise[at], momentum[at] = cosine * noise[at] + sine * speed, cosine * speed - sine * noise[at]
        rest = _remainder(field, factor, counts, work, point)
        for at in range(len(noise)):
            momentum[at] += 0.5 * angle * force[at]
    return rest, 0.5 * (energy - dot(noise, noise) - dot(momentum, momentum))


@hot
def _remainder(
    field: Field, factor: Factor, counts: AnswerCounts, work: ThresholdWork, point: Point
) -> float:
    """R at the point's ε. Sets the point's u and force."""
    noise, force = point.noise, point.force
    colour(field, factor, noise, point.values)
    rest = _log_likelihood(counts, point.values, work, force)
    rest += log_prior(field, factor, point.values, force)
    solve_lower(field.pattern, factor, force)
    for at in range(len(noise)):
        force[at] += noise[at]
    project(factor.basis, force)
    for index in range(len(factor.basis)):
        rest -= 0.5 * dot(factor.basis[index], noise) ** 2
    return rest + 0.5 * (dot(noise, noise) - dot(factor.shift, factor.shift))


@hot
def _log_likelihood(counts: AnswerCounts, values: Floats, work: ThresholdWork, gradient: Floats) -> float:
    """The log likelihood at u. Fills `gradient`, and the work."""
    predictors, slopes, thresholds = work.predictors, work.slopes, work.thresholds
    first = len(values) - len(counts.by_covariate)
    thresholds[0] = 0.0
    for cut in range(1, len(thresholds)):
        thresholds[cut] = thresholds[cut - 1] + math.exp(values[counts.gaps[cut - 1]])
    centre = dot(thresholds, counts.centring)
    for cut in range(len(thresholds)):
        thresholds[cut] -= centre
    for row in range(len(slopes)):
        predictors[row] = slopes[row] = 0.0
    for term in range(len(counts.by_term), counts.rows.effects.shape[1]):
        for row in range(len(slopes)):
            predictors[row] += values[counts.rows.effects[row, term]] * counts.rows.loadings[row, term]
    for term in range(len(counts.by_term)):
        effects = counts.by_term[term]
        for row in range(len(effects)):
            predictors[row] += values[effects[row]]
    for a in range(len(counts.by_covariate)):
        x, coefficient = counts.by_covariate[a], values[first + a]
        for row in range(len(x)):
            predictors[row] += coefficient * x[row]
    height = _weigh_answers(counts, work)
    for at in range(len(gradient)):
        gradient[at] = 0.0
    for term in range(len(counts.by_term), counts.rows.effects.shape[1]):
        for row in range(len(slopes)):
            gradient[counts.rows.effects[row, term]] += slopes[row] * counts.rows.loadings[row, term]
    for term in range(len(counts.by_term)):
        _scatter(slopes, counts.by_term[term], gradient)
    for a in range(len(counts.by_covariate)):
        gradient[first + a] = _long_dot(counts.by_covariate[a], slopes)
    whole, above = 0.0, 0.0
    for slope in work.threshold_slopes:
        whole += slope
    for cut in range(len(thresholds) - 1, 0, -1):
        above += work.threshold_slopes[cut] - whole * counts.centring[cut]
        gradient[counts.gaps[cut - 1]] = above * (thresholds[cut] - thresholds[cut - 1])
    return height


@hot
def _scatter(slopes: Floats, effects: Indices, gradient: Floats) -> None:
    """Neighbouring rows often share an effect, so four distant runs take turns, and no sum waits for the last."""
    run = len(slopes) // 4
    for row in range(run):
        for start in range(4):
            at = np.uint64(start * run + row)
            gradient[effects[at]] += slopes[at]
    for row in range(4 * run, len(slopes)):
        gradient[effects[row]] += slopes[row]


@hot
def _long_dot(x: Floats, y: Floats) -> float:
    """In four independent sums, for the same reason."""
    a, b, c, d, whole = 0.0, 0.0, 0.0, 0.0, len(x) // 4 * 4
    for quarter in range(whole // 4):
        at = 4 * quarter
        a, b, c, d = (
            a + x[at] * y[at],
            b + x[at + 1] * y[at + 1],
            c + x[at + 2] * y[at + 2],
            d + x[at + 3] * y[at + 3],
        )
    return a + b + c + d + dot(x[whole:], y[whole:])


@hot
def _weigh_answers(counts: AnswerCounts, work: ThresholdWork) -> float:
    """Σ weight × log(Φ(κₖ − η) − Φ(κₖ₋₁ − η)), with its derivatives in each η and κ."""
    thresholds, threshold_slopes, top, height = (
        work.thresholds,
        work.threshold_slopes,
        len(work.thresholds),
        0.0,
    )
    for cut in range(top):
        threshold_slopes[cut] = 0.0
    if top == 1:
        for at in range(len(counts.row)):
            row, sign, weight = counts.row[at], 2.0 * counts.answer[at] - 1.0, counts.weight[at]
            log_chance, slope = tabled_log_cdf(sign * work.predictors[row])
            height += weight * log_chance
            work.slopes[row] += weight * sign * slope
        return height
    for at in range(len(counts.row)):
        row, answer, weight = counts.row[at], counts.answer[at], counts.weight[at]
        predictor = work.predictors[row]
        inner = 0 < answer < top
        # An interval in the upper tail is mirrored, so that its chance keeps its digits.
        mirrored = thresholds[answer - 1] + thresholds[answer] > 2.0 * predictor if inner else answer == top
        sign, near, far = (-1.0, answer - 1, answer) if mirrored else (1.0, answer, answer - 1)
        log_chance, slope = tabled_log_cdf(sign * (thresholds[near] - predictor))
        if inner:
            log_beyond, far_slope = tabled_log_cdf(sign * (thresholds[far] - predictor))
            left = -math.expm1(log_beyond - log_chance)
            log_chance, slope, far_slope = (
                log_chance + math.log(left),
                slope / left,
                far_slope * (1.0 - 1.0 / left),
            )
            threshold_slopes[far] += weight * sign * far_slope
            work.slopes[row] -= weight * sign * far_slope
        height += weight * log_chance
        threshold_slopes[near] += weight * sign * slope
        work.slopes[row] -= weight * sign * slope
    return height
