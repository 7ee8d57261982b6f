"""Gaussian approximations, on the logit scale, for rates that rest on few answers of one kind.

The logit of such a rate is biased, and its variance by the delta method depends on the estimate: together they pull
rare outcomes up and hide the areas' differences. So each rate p, with its effective size n, is given the binomial
log likelihood n [pη − log(1 + e^η)]. It becomes the normal likelihood that gives η the same posterior mean and
variance under a plain Fay-Herriot prior, which is fitted along the way: expectation propagation (Minka 2001).
"""

import numpy as np

from pysurvdp.arrays import Floats

ENOUGH_ANSWERS = 5
"""With this many effective answers of each kind in every row, the delta method serves."""
_ROUNDS = 40
"""Each round goes half of the way, so these reach the fixed point to many digits."""


def logit_approximations(rates: Floats, sizes: Floats, covariates: Floats) -> tuple[Floats, Floats]:
    """Each row's value and variance. `covariates` lack the intercept."""
    corrected = np.where(rates * (1 - rates) > 0, rates, (sizes * rates + 0.5) / (sizes + 1))
    values, precisions = np.log(corrected / (1 - corrected)), sizes * corrected * (1 - corrected)
    x = np.linalg.qr(np.column_stack([np.ones(len(rates)), covariates - covariates.mean(axis=0)]))[0]
    nodes, masses = np.polynomial.hermite_e.hermegauss(21)
    rough, variance = precisions < 1e4, values.var() + 0.1
    canonical, least = precisions * values, 1e-3 * precisions[rough]
    for _ in range(_ROUNDS):
        means, variance = _refit_prior(x, canonical / precisions, 1 / precisions, variance)
        sd = 1 / np.sqrt(precisions[rough] + 1 / variance)
        centre = (canonical[rough] + means[rough] / variance) * sd**2
        eta = centre[:, None] + sd[:, None] * nodes
        density = sizes[rough, None] * (rates[rough, None] * eta - np.logaddexp(0, eta))
        density += nodes**2 / 2 - (eta - means[rough, None]) ** 2 / (2 * variance)
        weights = masses * np.exp(density - density.max(axis=1, keepdims=True))
        weights /= weights.sum(axis=1, keepdims=True)
        shift = weights @ nodes
        spread = np.maximum(weights @ nodes**2 - shift**2, 0.25) * sd**2
        found = np.maximum(1 / spread - 1 / variance, least)
        new_canonical = (centre + sd * shift) * (found + 1 / variance) - means[rough] / variance
        # Half steps keep the rounds from oscillating.
        precisions[rough], canonical[rough] = (
            (precisions[rough] + found) / 2,
            (canonical[rough] + new_canonical) / 2,
        )
    return canonical / precisions, 1 / precisions


def _refit_prior(x: Floats, values: Floats, variances: Floats, variance: float) -> tuple[Floats, float]:
    """The regression's fitted values, and a step of Fisher scoring for the effects' variance.

    The variance is kept above its own standard error, since the model's posterior will not rule that out.
    """
    weights = 1 / (variances + variance)
    means = x @ np.linalg.solve((x.T * weights) @ x, x.T @ (weights * values))
    information = weights @ weights
    scored = weights**2 @ ((values - means) ** 2 - variances) / information
    return means, float(np.clip(np.maximum(scored, np.sqrt(2 / information)), 1e-4, 25))
