"""An urn of its own for each sampled cluster, where the population table says which units lie in it.

The fit gives the law of an area's units across clusters, with location μ and standard deviation σ. A share ρ of σ² lies
between clusters. So a cluster whose m sampled units have the mean residual r, in units of σ, has the effect

    c | μ, σ, r ~ N(Br, ρ(1 − B)),    B = ρ/(ρ + (1 − ρ)/m)

and its other units lie about μ + σc with the variance (1 − ρ)σ². The area's own urn keeps the unsampled clusters. With
Q their shares of those units, their mean effect is N(0, ρΣQ²), which shifts that urn and takes from its spread.
"""

import dataclasses

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_counts, group_starts, group_sums
from pysurvdp.inputs.population.placing import nearest_cells
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.prediction.baseline import EXP, TABLE
from pysurvdp.limits import check_draws
from pysurvdp.models.design_effects.cluster_errors import shift_urns
from pysurvdp.models.posterior import UrnDraws
from pysurvdp.runtime import chunks


def with_cluster_urns(
    survey: Survey, urns: UrnDraws, icc: Floats, rng: Generator, *, every: bool
) -> tuple[Survey, UrnDraws]:
    """The survey and urns with a further leaf for each sampled cluster of an area, or for `every` cluster."""
    leaves, (row_part, unit_part, part_leaf) = len(survey.leaves), survey.frame_parts
    own = (np.bincount(unit_part, minlength=len(part_leaf)) > 0) | every
    check_draws(len(icc), leaves + int(own.sum()), "areas and clusters")
    part_urn = np.where(own, leaves + np.cumsum(own) - 1, part_leaf)
    sizes = group_counts(row_part, survey.row_size, len(part_leaf)) * ~own
    shares = sizes / np.maximum(group_counts(part_leaf, sizes, leaves), 1)[part_leaf]

    rho = (icc + survey.design_effects.between_strata)[:, None]
    source = np.append(range(leaves), part_leaf[own])
    means, information = _residuals(survey, urns, part_urn[unit_part], len(source), len(icc))
    trust = rho * information / (rho * information + 1 - rho)
    between = rho * np.append(group_sums(part_leaf, shares**2, leaves), np.ones(int(own.sum())))
    effects = rng.normal(trust * means, np.sqrt(between * (1 - trust)))

    def widened(values: np.ndarray) -> np.ndarray:
        return np.broadcast_to(values, (len(values), leaves))[:, source]

    split = dataclasses.replace(
        urns,
        location=widened(urns.location),
        scale=widened(urns.scale),
        concentration=np.where(np.arange(len(source)) < leaves, widened(urns.concentration), np.inf),
        slope_factors=None if urns.slope_factors is None else widened(urns.slope_factors),
        tilts=None if urns.tilts is None else widened(urns.tilts),
    )
    return _split(survey, source, part_urn[row_part], part_urn[unit_part]), shift_urns(
        split, effects, 1 - between
    )


def _residuals(
    survey: Survey, urns: UrnDraws, unit_urn: Ints, count: int, draws: int
) -> tuple[Floats, Floats]:
    """Each new urn's mean standardised residual in each draw, and its effective number of units."""
    order = np.argsort(unit_urn, kind="stable")
    weights = survey.expansion / group_sums(unit_urn, survey.expansion, count)[unit_urn]
    squares, link = group_sums(unit_urn, weights**2, count), urns.baseline.link
    scores = urns.scores if link == TABLE else np.log(survey.values) if link == EXP else survey.values
    assert scores is not None
    sampled, means = np.flatnonzero(squares), np.zeros((draws, count))
    starts = group_starts(unit_urn, count)[sampled]
    leaf = survey.leaf[order[starts]]
    for start, stop in chunks(draws, 50.0 * len(order) if urns.slopes is not None else 50.0 * len(sampled)):
        block = slice(start, stop)
        residuals = weights * (
            scores - urns.offsets(block, survey.leaf, survey.covariates, survey.unit_levels)
        )
        means[block, sampled] = np.add.reduceat(residuals[:, order], starts, axis=1)
    location, scale = (
        np.broadcast_to(x, (draws, len(survey.leaves)))[:, leaf] for x in (urns.location, urns.scale)
    )
    centre, sd = urns.baseline.error_moments(slice(0, draws)).T[:2, :, None]
    means[:, sampled] = ((means[:, sampled] - location) / scale - centre) / sd
    return means, np.divide(1, squares, out=np.zeros(count), where=squares > 0)


def _split(survey: Survey, source: Ints, row_urn: Ints, unit_urn: Ints) -> Survey:
    first, row_cell = distinct_rows(row_urn, survey.row_cell)
    old = survey.row_cell[first]
    if survey.unit_row.size:
        unit_cell = row_cell[survey.unit_row]
    else:
        # Each unit takes the place of the row of its own cluster that is most like it.
        traits = np.column_stack([survey.cell_covariates, 1e3 * survey.cell_levels])
        room = group_counts(row_cell, survey.row_size, len(first))
        unit_cell = nearest_cells(unit_urn, traits[survey.unit_cell], row_urn[first], traits[old], room)[0]
    return survey.widened(
        leaves=survey.leaves.iloc[source],
        row_cell=row_cell,
        unit_cell=unit_cell,
        cell_leaf=row_urn[first],
        cell_covariates=survey.cell_covariates[old],
        cell_levels=survey.cell_levels[old],
    )
