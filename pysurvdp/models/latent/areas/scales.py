"""The scales on which direct estimates can be modelled."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pysurvdp.arrays import Floats


@dataclass(frozen=True)
class Transformation:
    """A standard error s of an estimate y gives the *unit variance* s²/`spread`(y), which is free of y's level."""

    forward: Callable[[Floats], Floats]
    back: Callable[[Floats], Floats]
    spread: Callable[[Floats], Floats] = np.ones_like
    inflation: Callable[[Floats], Floats] = np.ones_like
    """The transformed estimate's variance over the unit variance, by the delta method."""
    of_rates: bool = False
    """If so, the unit variance is 1 over the effective sample size."""


def _binomial(rate: Floats) -> Floats:
    return rate * (1 - rate)


def _expit(logit: Floats) -> Floats:
    return np.exp(-np.logaddexp(0, -logit))


SCALES = {
    None: Transformation(np.asarray, np.asarray),
    "log": Transformation(np.log, np.exp, np.square),
    "logit": Transformation(
        lambda rate: np.log(rate / (1 - rate)), _expit, _binomial, lambda rate: 1 / _binomial(rate), True
    ),
    "arcsine": Transformation(
        lambda rate: np.arcsin(np.sqrt(rate)),
        lambda angle: np.sin(np.clip(angle, 0, np.pi / 2)) ** 2,
        _binomial,
        lambda rate: np.full_like(rate, 0.25),
        True,
    ),
}
