"""The bias of weighting skewed estimates by their own standard errors, taken out of the draws.

A sample's mean and variance have the covariance μ₃/n, so under a long upper tail the low estimates get too much weight.
Weights w that follow the sample sizes alone are free of that, and Σw(y − μ̂) should have the mean 0. Each row moves by
κ of its posterior sd s, so κ = Σw(y − μ̂)/Σws. The rest is a guard, not derived, as a few large residuals may make all
of κ: what exceeds 1 counts only beyond κ's standard error, and κ is drawn with the lesser of twice that and its size.
"""

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.inputs.direct_estimates import DirectEstimates
from pysurvdp.models.latent.areas.sampling_errors import ScaledEstimates, sample_sizes
from pysurvdp.models.latent.areas.scales import SCALES

_FULL_DOUBT = 0.25
"""Below this, at about 14 degrees of freedom, standard errors begin to deserve their weight, and κ falls."""
_MOST_WEIGHED = 1000


def recentre(
    data: DirectEstimates, observed: ScaledEstimates, doubt: float, mu: Floats, beta: Floats, rng: Generator
) -> None:
    """Shift the draws of the rows, shaped (draw, row), and the intercept's with their average."""
    scale = SCALES[data.transform]
    if scale.of_rates:  # Their variances are already free of the estimates' level.
        return
    rows, sizes = observed.rows, sample_sizes(data, observed.rows)
    sizes = np.ones(len(rows)) if sizes is None else sizes
    some = (scale.forward(mu[:: -(-len(mu) // _MOST_WEIGHED)]) - np.float64(observed.centre)) / observed.unit
    sds, stated = some.std(axis=0), data.sds[rows] > 0
    smoothed = np.mean((observed.unit_variances * observed.inflation * sizes)[stated]) / sizes
    weights = 1 / (some[:, rows].var(axis=1).mean() + smoothed)
    terms = weights * (observed.values - some.mean(axis=0)[rows]) / max(weights @ sds[rows], 1e-300)
    kappa, error = terms.sum(), np.sqrt(len(terms)) * terms.std()
    size = min(abs(kappa), max(abs(kappa) - error, 1))
    kappas = rng.normal(np.copysign(size, kappa), min(size, 2 * error), len(mu))
    for draw, factor in enumerate(observed.unit * min(doubt / _FULL_DOUBT, 1) * kappas):
        mu[draw] = scale.back(scale.forward(mu[draw]) + factor * sds)
        beta[draw, 0] += factor * sds.mean()
