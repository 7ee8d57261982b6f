"""Indices of areas: what many covariates say of an area, from a shrunken regression that has not seen that area."""

import dataclasses

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Bools, Floats, group_sums
from pysurvdp.inputs.direct_estimates import DirectEstimates
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.latent.areas.sampling_errors import observations
from pysurvdp.models.latent.index.basis import Basis, slots_of
from pysurvdp.models.latent.index.regression import Regression

AREAS_TO_A_TERM = 4
"""A slope between areas needs so many of them. It then adds at most a quarter to the variance of their errors."""


def areas_index(
    survey: Survey,
    basis: Basis,
    blocks: Bools,
    means: Floats,
    mean_index: Floats,
    leaves: tuple[float, Floats, Floats],
    rng: Generator,
) -> tuple[Floats, Floats]:
    """Each leaf's, from the population's `means` of the features in these `blocks`; and draws of their slopes.

    `leaves` is as `Regression.area_ratio` gives it.
    """
    sampled, (ratio, sizes, residuals) = survey.sampled > 0, leaves
    area = np.unique(survey.parent[sampled], return_inverse=True)[1]
    features = np.column_stack([means, mean_index * bool(survey.columns)])
    features = np.clip(features, features[sampled].min(axis=0), features[sampled].max(axis=0))
    features -= features[sampled].mean(axis=0)
    block, variances = np.append(basis.block, len(blocks)), features[sampled].var(axis=0)
    blocks = np.append(blocks, True) & (np.bincount(block, variances) > 1e-12)
    if not blocks.any() or area.max() < AREAS_TO_A_TERM - 1:
        return means[:, :0], np.zeros((1, means.shape[1]))
    # One scale serves all, so a column that differs more between the areas is expected to say more of them.
    chosen, weights = blocks[block], 1 / (ratio + 1 / sizes)
    scales = np.full(len(block), np.sqrt(blocks.sum() / variances[chosen].sum()))
    scales[-1] = 1 / np.sqrt(max(variances[-1], 1e-12))
    widened, features = (
        dataclasses.replace(basis, block=block, kind=np.append(0 * basis.kind, 1)),
        features * scales,
    )
    regression = Regression.on_blocks(widened, features[sampled], blocks, weights / weights.mean(), area)
    found = regression.cross_fit(residuals, regression.area_ratio(residuals)[0] * survey.nested, area, rng)
    of_leaf, slopes = features[:, chosen] @ found.coefficients, np.zeros((len(found.errors), len(block)))
    of_leaf[sampled], slopes[:, chosen] = (
        found.held_out(regression.features),
        found.coefficients + found.errors,
    )
    return of_leaf[:, None], (slopes * scales)[:, :-1]


def estimates_index(data: DirectEstimates, rng: Generator) -> tuple[Floats, Floats]:
    """Each row's index of the dot's columns, on the model's scale; and each covariate's share of the variance.

    A row's weight is 1/(τ² + v), with the likeliest τ² about the last fit.
    """
    written, positions = np.hsplit(data.covariates, [len(data.coefficients) - len(data.columns)])
    observed = observations(data)
    rows, z, noise = observed.rows, observed.values, 1 / observed.precisions(observed.unit_variances)
    written = (written - written[rows].mean(axis=0)) / written[rows].std(axis=0)
    slots, area = (
        slots_of(written, data.columns, positions),
        np.unique(data.row_area[rows], return_inverse=True)[1],
    )
    basis = Basis.of(written[rows], data.columns, slots[rows])
    features, fitted, variances = (
        basis.features(slots),
        np.zeros(len(z)),
        np.logspace(-3, 0.5, 36)[:, None] + noise,
    )
    for _ in range(2):
        residuals = z - fitted - np.mean(z - fitted)
        weights = 1 / variances[(np.log(variances) + residuals**2 / variances).sum(axis=1).argmin()]
        regression = Regression(features[rows], basis.block, basis.kind, weights / weights.mean(), area)
        ratio = regression.area_ratio(residuals)[0] * (area.max() + 1 < len(area))
        found = regression.cross_fit(z, ratio, area, rng)
        fitted = found.held_out(regression.features)
    indexed, fold = basis.covariate[basis.block] >= written.shape[1], np.full(data.row_area.max() + 1, -1)
    fold[data.row_area[rows]] = found.fold
    found = found._replace(by_fold=np.vstack([found.by_fold, found.coefficients]), fold=fold[data.row_area])
    parts = found.coefficients * (regression.features.T @ (regression.features @ found.coefficients))
    explained = group_sums(basis.covariate[basis.block], parts / len(z) / z.var(), len(data.coefficients))
    return observed.unit * found.held_out(features, indexed), explained
