"""An atom of a Dirichlet process, and the items that share it, in the two conjugate families.

Each item brings a weight w and a weighted total T, which add up within a component. With x for the atom,
an item's likelihood is exp(−w(T/w − x)²/2σ²) if normal, and exp(−wx − Te⁻ˣ) if gamma: there x is the log mean.
"""

import math
from typing import NamedTuple

from numpy.random import Generator

from pysurvdp.kernels.jit import boolean, hot


class BaseMeasure(NamedTuple):
    """The law of a component's value and of its items. The other family's fields are unused."""

    is_gamma: bool
    centre: float = 0.0
    """Normal: the value's mean."""
    ratio: float = 0.0
    """Normal: the value's variance over σ²."""
    variance: float = 1.0
    """Normal: σ²."""
    shape: float = 0.0
    """Gamma: the shape of the value's inverse gamma law."""
    scale: float = 0.0
    """Gamma: that law's scale."""


@hot
def normal_measure(centre: float, ratio: float, variance: float) -> BaseMeasure:
    return BaseMeasure(boolean(False), centre, ratio, variance, 0.0, 0.0)


@hot
def gamma_measure(shape: float, scale: float) -> BaseMeasure:
    return BaseMeasure(boolean(True), 0.0, 0.0, 1.0, shape, scale)


@hot
def log_marginal(prior: BaseMeasure, weight: float, total: float) -> float:
    """A component's log likelihood, up to terms that add over its items."""
    if prior.is_gamma:
        shape, scale = prior.shape, prior.scale
        change = math.lgamma(shape + weight) - math.lgamma(shape) - weight * math.log(scale + total)
        return change - shape * math.log1p(total / scale)
    spread, gap = 1.0 + weight * prior.ratio, total - weight * prior.centre
    return 0.5 * (prior.ratio * gap * gap / (prior.variance * spread) - math.log(spread))


@hot
def predictive(
    prior: BaseMeasure, held: float, held_total: float, weight: float, total: float
) -> tuple[float, float]:
    """An item's likelihood in a component of weight `held`, as (e, f) for f eᵉ, up to a factor of its own."""
    if prior.is_gamma:
        return log_marginal(gamma_measure(prior.shape + held, prior.scale + held_total), weight, total), 1.0
    before = 1.0 + held * prior.ratio
    after = before + weight * prior.ratio
    gap = total * before - weight * (prior.centre + prior.ratio * held_total)
    scale = 1.0 / (before * after * weight * prior.variance)
    return -0.5 * gap * gap * scale, before * math.sqrt(scale * weight * prior.variance)


@hot
def likelihood_peak(prior: BaseMeasure, weight: float, total: float) -> tuple[float, float]:
    """The atom that an item likes best, and its standard error."""
    if prior.is_gamma:
        return math.log(total / weight), 1.0 / math.sqrt(weight)
    return total / weight, math.sqrt(prior.variance / weight)


@hot
def relative_likelihood(prior: BaseMeasure, weight: float, distance: float) -> float:
    """An item's likelihood at this distance from its peak, over the peak's."""
    if prior.is_gamma:
        return math.exp(-weight * (distance + math.expm1(-distance)))
    return math.exp(-0.5 * weight * distance * distance / prior.variance)


@hot
def mean_relative_likelihood(prior: BaseMeasure, weight: float, total: float) -> float:
    """`relative_likelihood` averaged over the atom's prior."""
    exponent, factor = predictive(prior, 0.0, 0.0, weight, total)
    if prior.is_gamma:
        exponent += weight * (math.log(total / weight) + 1.0)
    return factor * math.exp(exponent)


@hot
def posterior_spread(prior: BaseMeasure, weight: float, total: float) -> tuple[float, float]:
    """The mode of a component's atom, and its sd by the curvature there."""
    if prior.is_gamma:
        return math.log((prior.scale + total) / (prior.shape + weight)), 1.0 / math.sqrt(prior.shape + weight)
    left = prior.ratio / (1.0 + weight * prior.ratio)
    return prior.centre + left * (total - weight * prior.centre), math.sqrt(prior.variance * left)


@hot
def draw_atom(prior: BaseMeasure, weight: float, total: float, rng: Generator) -> float:
    if prior.is_gamma:
        return math.log((prior.scale + total) / rng.standard_gamma(prior.shape + weight))
    mean, sd = posterior_spread(prior, weight, total)
    return mean + sd * rng.standard_normal()
