"""An atom of a Dirichlet process, and the items that share it, in the two conjugate families.

Each item brings a weight w and a weighted total T, which add up within a cluster. With x for the atom,
an item's likelihood is exp(−w(T/w − x)²/2σ²) if normal, and exp(−wx − Te⁻ˣ) if gamma: there x is the log mean.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pysurvdp.kernels.jit import hot


class Prior(NamedTuple):
    """The law of a cluster's value and of its items."""

    gamma: bool
    first: float
    """Normal: the value's variance over σ². Gamma: the shape of the value's inverse gamma law."""
    second: float
    """Normal: σ². Gamma: that law's scale."""
    centre: float
    """Normal: the value's mean."""


@hot
def log_marginal(prior: Prior, weight: float, total: float) -> float:
    """A cluster's log likelihood, up to terms that add over its items."""
    if prior.gamma:
        shape, scale = prior.first, prior.second
        gain = math.lgamma(shape + weight) - math.lgamma(shape) - weight * math.log(scale + total)
        return gain - shape * math.log1p(total / scale)
    spread, gap = 1.0 + weight * prior.first, total - weight * prior.centre
    return 0.5 * (prior.first * gap * gap / (prior.second * spread) - math.log(spread))


@hot
def predictive(
    prior: Prior, held: float, held_total: float, weight: float, total: float
) -> tuple[float, float]:
    """An item's likelihood in a cluster of weight `held`, as (e, f) for f eᵉ, up to a factor of its own."""
    if prior.gamma:
        return log_marginal(
            Prior(True, prior.first + held, prior.second + held_total, 0.0), weight, total
        ), 1.0
    before = 1.0 + held * prior.first
    after = before + weight * prior.first
    gap = total * before - weight * (prior.centre + prior.first * held_total)
    scale = 1.0 / (before * after * weight * prior.second)
    return -0.5 * gap * gap * scale, before * math.sqrt(scale * weight * prior.second)


@hot
def likelihood_peak(prior: Prior, weight: float, total: float) -> tuple[float, float]:
    """The atom that an item likes best, and its standard error."""
    if prior.gamma:
        return math.log(total / weight), 1.0 / math.sqrt(weight)
    return total / weight, math.sqrt(prior.second / weight)


@hot
def relative_likelihood(prior: Prior, weight: float, distance: float) -> float:
    """An item's likelihood at this distance from its peak, over the peak's."""
    if prior.gamma:
        return math.exp(-weight * (distance + math.expm1(-distance)))
    return math.exp(-0.5 * weight * distance * distance / prior.second)


@hot
def mean_relative_likelihood(prior: Prior, weight: float, total: float) -> float:
    """`relative_likelihood` averaged over the atom's prior."""
    exponent, factor = predictive(prior, 0.0, 0.0, weight, total)
    if prior.gamma:
        exponent += weight * (math.log(total / weight) + 1.0)
    return factor * math.exp(exponent)


@hot
def posterior_spread(prior: Prior, weight: float, total: float) -> tuple[float, float]:
    """The mode of a cluster's atom, and its sd by the curvature there."""
    if prior.gamma:
        return math.log((prior.second + total) / (prior.first + weight)), 1.0 / math.sqrt(
            prior.first + weight
        )
    left = prior.first / (1.0 + weight * prior.first)
    return prior.centre + left * (total - weight * prior.centre), math.sqrt(prior.second * left)


@hot
def draw_atom(prior: Prior, weight: float, total: float, rng: Generator) -> float:
    if prior.gamma:
        return math.log((prior.second + total) / rng.standard_gamma(prior.first + weight))
    mean, sd = posterior_spread(prior, weight, total)
    return mean + sd * rng.standard_normal()
