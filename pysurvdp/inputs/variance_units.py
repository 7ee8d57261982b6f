"""The clusters and strata that replicate weights resample, read off the weights themselves.

Every method multiplies the weights of one cluster by one factor f in each replicate. So the vectors f − 1 of two
units have the cosine 1 if they share a cluster, −1/(n − 1) if they lie in different ones of a stratum's n clusters,
and otherwise 0: exactly under the jackknife and balanced half-samples, and on average under the bootstrap. Calibration
blurs those values. Clusters that a survey merged, to save replicates or to hide them, are found as one.
"""

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints, distinct_rows
from pysurvdp.errors import SurveyError, warn
from pysurvdp.inputs.options import FitOptions
from pysurvdp.inputs.replicates import read_replicates
from pysurvdp.inputs.tables import numeric_column

_SAME_CLUSTER = 0.6
"""The least cosine in a cluster. Successive differences give unrelated units up to 0.5, and beyond that it is kept
low, since merging two clusters only costs degrees of freedom, while splitting one loses variance."""
_UNMOVED = 0.01
"""With less than this share of the mean Σ(f − 1)², a unit is moved by calibration alone. A judgement."""
_MOST_DIMENSIONS = 128
"""More replicates are projected on so many random directions, which gives a cosine of 0 an sd of 0.09."""
_MOST_STRATIFIED = 4000
"""Strata are sought among at most so many clusters, whose cosines take 64 MB. To miss them errs on the safe side."""


def read_factors(table: pd.DataFrame, options: FitOptions, answered: Bools) -> tuple[Floats, Floats]:
    """The factors of the rows with a response, shaped (row, replicate), and each replicate's scale.

    The other rows help to show a jackknife's strata, but may lack weights.
    """
    if (columns := options.replicates) is None:
        return np.empty((0, 0)), np.empty(0)
    full = numeric_column(table, str(options.weights), role="sample")
    used = answered | ((full > 0) & table[list(columns.names)].notna().all(axis=1).to_numpy())
    replicates = read_replicates(table[used], columns, full[used])
    factors = (replicates.weights / full[used]).T[answered[used]]
    if np.ptp(factors, axis=0).max() < 1e-6:
        raise SurveyError(
            "Each replicate weight is a multiple of the weights in all rows with a response, so they show no "
            "sampling error. Check replicate_weights, or leave them out if the rows are of one cluster."
        )
    level = np.average(factors.mean(axis=1), weights=full[answered])
    return factors if 0.5 < level < 2 else factors / level, replicates.scales


def find_variance_units(factors: Floats, leaf: Ints, area: Ints) -> tuple[Ints, Ints]:
    """Each unit's cluster and stratum, given its leaf and outermost area. Either is empty if the design has none."""
    moves, none = factors - 1, np.empty(0, dtype=np.int64)
    squares = (moves**2).sum(axis=1)
    moved = squares > _UNMOVED * squares.mean()
    found = _clusters(moves[moved])
    cluster, stratum = np.full(len(leaf), -1), np.zeros(len(leaf), dtype=np.int64)
    cluster[moved], cluster[~moved] = found, found.max() + 1 + np.arange((~moved).sum())
    if found.max() < _MOST_STRATIFIED:
        centres = np.column_stack([np.bincount(found, column) for column in moves[moved].T]).astype(float)
        strata = _strata(centres)
        stratum[moved], stratum[~moved] = strata[found], strata.max() + 1
    clusters, parts = cluster.max() + 1, len(distinct_rows(leaf, cluster)[0])
    if parts == len(np.unique(leaf)):  # The areas' own effects hold the clusters'.
        if clusters not in (parts, len(np.unique(area))):
            warn(
                "The replicate weights resample clusters that each hold whole areas, so what the areas of a cluster "
                "share cannot be learned. The intervals of groups of areas may be too narrow."
            )
        return none, none
    return none if clusters == len(leaf) else cluster, stratum if stratum.any() else none


def _directions(vectors: Floats) -> np.ndarray:
    return (vectors / np.linalg.norm(vectors, axis=1, keepdims=True)).astype(np.float32)


def _clusters(moves: Floats) -> Ints:
    """Hartigan's leader algorithm, with a block of leaders at a time."""
    if moves.shape[1] > _MOST_DIMENSIONS:
        moves = moves @ np.random.default_rng(0).standard_normal((moves.shape[1], _MOST_DIMENSIONS))
    directions, left = _directions(moves), np.arange(len(moves))
    cluster, count = np.empty(len(moves), dtype=np.int64), 0
    while len(left):
        block = directions[left[:: -(-len(left) // 128)]]
        leaders = block[~np.triu(block @ block.T > _SAME_CLUSTER, 1).any(axis=0)]
        cosines = directions[left] @ leaders.T
        near = cosines.max(axis=1) > _SAME_CLUSTER
        cluster[left[near]] = count + cosines[near].argmax(axis=1)
        left, count = left[~near], count + len(leaders)
    return np.unique(cluster, return_inverse=True)[1]


def _strata(centres: Floats) -> Ints:
    """Two clusters are joined if their cosine is at least half as negative as the least of either.

    Where noise hides the strata it joins everything, which claims no gain.
    """
    from scipy.sparse import csgraph, csr_array

    cosines = _directions(centres) @ _directions(centres).T
    opposed = cosines < np.minimum(cosines.min(axis=1) / 2, -1e-5)
    labels = csgraph.connected_components(csr_array(opposed & opposed.T), directed=False)[1]
    return labels.astype(np.int64)
