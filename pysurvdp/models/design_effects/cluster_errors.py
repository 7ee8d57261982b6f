"""What clusters do to a fit beyond its effective sample sizes, for any model: a shift of each area's urn in each draw.

With P the clusters' shares of an area's weight, and in units of the area's sd, the shift has three parts.

- A weighted mean of few clusters is biased if the heavy clusters differ from the light ones. By Stein's lemma the
  bias is −Cov(log W, c) ΣP², for a cluster's weight W and effect c. It matters most to the sum over areas.
- A cluster that cuts across areas puts the same error c into each: Σ P c, with c ~ N(0, the shared variance).
- The M unsampled units come in clusters too, so their mean strays further than that of M independent ones. If they are
  clustered like the n sampled ones, that adds the variance ρ(ΣP² − Σp²)n/M, and the area's has the usual 1 − n/N.

A model passes on the first two only as far as it trusts an area's mean, and spreads the rest over all areas.
"""

import dataclasses

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.prediction.baseline import GAMMA, INVERSE_GAUSSIAN
from pysurvdp.models.design_effects.estimation import normal_scores
from pysurvdp.models.posterior import Posterior, UrnDraws
from pysurvdp.runtime import run_blocks

_MOST_DENSE = 300
"""Up to so many leaves, a dense Cholesky factor is quicker than the sparse loadings."""


def add_cluster_errors(
    survey: Survey, posterior: Posterior, draws: int, rng: Generator, *, latent: bool
) -> Posterior:
    """The posterior with `icc` among its parameters, and any shifts among its extras.

    Tied normal scores s = E(z | answer) move by Cov(s, z) = Var s for a shift of 1 in z. So to move them by one of
    their sds, a shift on a `latent` scale must be 1/sd.
    """
    effects, normalised = survey.design_effects, survey.normalised
    chosen = rng.integers(len(effects.correlations), size=draws)
    covariance = rng.normal(effects.size_covariance, effects.size_covariance_sd, draws)
    shared_sd, loadings = np.sqrt(np.array(effects.shared))[chosen], _loadings(survey)
    trust = (
        (survey.sampled > 0) * effects.between_areas / (effects.between_areas + normalised.variances(effects))
    )
    shifts = np.empty((draws, len(trust)), dtype=np.float32)

    sd = 1.0
    if latent:
        sd = np.sqrt(np.average(normal_scores(survey.values, survey.weights) ** 2, weights=survey.weights))

    strays = np.sqrt(_unsampled_variances(survey)) / sd

    def work(rows: slice, stream: Generator) -> None:
        errors = covariance[rows, None] * normalised.part_squares
        if loadings.shape[1]:
            normals = stream.standard_normal((loadings.shape[1], len(errors)))
            errors += shared_sd[rows, None] * (loadings @ normals).T
        errors /= sd
        shifts[rows] = trust * errors + (1 - trust) * (errors @ trust / trust.sum())[:, None]
        shifts[rows] += strays * stream.standard_normal(errors.shape)

    run_blocks(work, draws, 50.0 * sum(loadings.shape), rng)
    icc = {"icc": np.array(effects.correlations)[chosen]}
    extras = {"cluster_shifts": shifts} if np.abs(shifts).max() > 1e-9 else {}
    return Posterior(posterior.parameters | icc, posterior.extras | extras)


def _unsampled_variances(survey: Survey) -> Floats:
    """0 where the population lists the clusters, since prediction then has their sizes."""
    normalised, rho, unsampled = (
        survey.normalised,
        survey.design_effects.correlation,
        survey.sizes - survey.sampled * survey.options.linked,
    )
    excess = (normalised.part_squares - normalised.unit_squares) * survey.sampled / np.maximum(unsampled, 1)
    # At most they are one cluster.
    return rho * np.clip(excess, 0, 1 - 1 / np.maximum(unsampled, 1)) * (not survey.row_cluster.size)


def _loadings(survey: Survey) -> Floats:
    """(leaf, error): a matrix, perhaps sparse, that turns standard normals into the areas' shared errors.

    A cluster's crossing φ of its variance is left out of the effective sizes. Putting φ(2 − φ) back here gives the
    sum over its areas the right variance.
    """
    normalised, leaves = survey.normalised, len(survey.leaves)
    crossed = (normalised.crossing > 1e-9) & any(survey.design_effects.shared)
    if not crossed.any():
        return np.zeros((leaves, 0))
    from scipy import sparse

    entries = (normalised.part * np.sqrt(normalised.crossing * (2 - normalised.crossing)))[crossed]
    cluster = np.unique(normalised.part_cluster[crossed], return_inverse=True)[1]
    matrix = sparse.csr_array(
        (entries, (normalised.part_group[crossed], cluster)), shape=(leaves, cluster.max() + 1)
    )
    if leaves > min(_MOST_DENSE, matrix.shape[1]):
        return matrix
    return np.linalg.cholesky((matrix @ matrix.T).toarray() + 1e-14 * np.eye(leaves))


def shift_urns(urns: UrnDraws, shifts: Floats, kept: Floats | float = 1.0) -> UrnDraws:
    """Each baseline moves by so many of its sds and has the share `kept` of its variance. The sampled values tilt."""
    mean, sd = urns.baseline.error_moments(slice(0, len(shifts))).T[:2, :, None]
    tilts = shifts.astype(float) if urns.tilts is None else urns.tilts + shifts
    if urns.baseline.family in (GAMMA, INVERSE_GAUSSIAN):  # These must stay positive, and have one shape.
        return dataclasses.replace(urns, scale=urns.scale * np.exp(shifts * sd / mean), tilts=tilts)
    location = urns.location + urns.scale * (shifts * sd + mean * (1 - np.sqrt(kept)))
    return dataclasses.replace(urns, location=location, scale=urns.scale * np.sqrt(kept), tilts=tilts)
