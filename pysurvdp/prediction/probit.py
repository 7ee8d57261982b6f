"""Shares of answers in a population, from the posterior of a multivariate probit."""

from collections.abc import Mapping

import numpy as np

from pysurvdp.arrays import Floats, Ints, group_counts, group_starts, group_sums
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.cluster_sample import CellGrouping, ClusterSample
from pysurvdp.inputs.responses.answers import DONT_KNOW
from pysurvdp.models.answers.probit import people_rows
from pysurvdp.prediction.categorical import fill_in_parts

_STEPS = np.sqrt([1, 2, 3, 5, 7, 11, 13, 17, 19, 23, 29, 31]) % 1


def predict_probit(
    sample: ClusterSample,
    x: Floats,
    owner: Ints,
    draws: Mapping[str, np.ndarray],
    event: dict[int, int] | None,
    grouping: CellGrouping,
    quantity: str,
    *,
    progress: bool | None,
    rng: np.random.Generator,
) -> Floats:
    """Shares shaped (draw, group, outcome). `event` maps questions to answers; None asks for every outcome."""
    from scipy.sparse import coo_array

    from pysurvdp.kernels.prediction.probit_shares import (
        AVERAGED,
        COUNTED,
        PROBABLE,
        ProbitDraws,
        ProbitFrame,
        draw_totals,
    )

    everything = len(sample.questions.names)
    asked = np.arange(everything) if event is None else np.array(sorted(event), dtype=np.int64)
    wanted = np.array([] if event is None else [event[question] for question in asked], dtype=np.int64)
    totals = np.zeros((len(draws["b"]), len(grouping.sizes), 2**everything if event is None else 1))
    if not len(asked):
        return totals + np.where(grouping.sizes > 0, 1.0, np.nan)[:, None]
    people = people_rows(sample)
    cell, answers = sample.cell[people], sample.answers[people]
    clusters, seen = int(sample.clusters[-1]) + 1, np.unique(sample.clusters[cell])
    cluster_sampled = np.full(clusters, -1)
    cluster_sampled[seen] = np.arange(len(seen))
    counted, used = quantity == "population", np.isin(owner, asked)
    averaged = np.full(len(sample.sizes), quantity == "superpopulation")
    averaged |= (quantity == "expected") & (cluster_sampled[sample.clusters] < 0)
    units = sample.sizes * ~averaged - counted * np.bincount(cell, minlength=len(sample.sizes))
    points = _points(_informing(sample, grouping), grouping.group, sample.sizes, grouping.sizes, len(asked))
    frame = ProbitFrame(
        cluster_cells=group_starts(sample.clusters, clusters),
        cluster_sampled=cluster_sampled,
        x=np.ascontiguousarray(x[:, used]),
        units=units,
        group=grouping.group,
        points=points,
        owner=np.searchsorted(asked, owner[used]),
        wanted=wanted,
        steps=_STEPS[: len(asked)].copy(),
    )
    # An average over new clusters depends on the covariates alone, so each distinct row is worked out once.
    rows, row = np.unique(frame.x[averaged], axis=0, return_inverse=True)
    places = (grouping.group[averaged], row.ravel())
    weights = coo_array((sample.sizes[averaged], places), shape=(len(grouping.sizes), len(rows)))
    weights.sum_duplicates()
    row_points = np.ones(len(rows), dtype=np.int64)
    np.maximum.at(
        row_points, weights.col, _points(len(people), weights.row, weights.data, grouping.sizes, len(asked))
    )
    distinct = frame._replace(
        cluster_cells=np.array([0, len(rows)]),
        cluster_sampled=np.array([-1]),
        x=rows,
        units=np.ones_like(row_points),
        group=np.arange(len(rows)),
        points=row_points,
    )
    pairs = draws.get("correlation", np.empty((len(totals), 0)))
    # Some of a uniform correlation matrix's rows and columns make an LKJ matrix with this shape.
    lkj_shape = 1 + (everything - len(asked)) / 2 if pairs.ndim == 3 else 0.0
    if lkj_shape and len(asked) > 1 and averaged.any():
        raise SurveyError(
            f"With a correlation matrix for each cluster, quantity {quantity!r} is offered for one question "
            "at a time. Use 'population' or 'probability', or fit with correlation='shared'."
        )
    pairs = pairs if pairs.ndim == 3 else pairs[:, None, :]
    unknown, (left, right) = np.nonzero(answers == DONT_KNOW), np.triu_indices(everything, 1)

    def fill(part: slice, stream: np.random.Generator) -> None:
        matrices = np.ones((*pairs[part].shape[:2], everything, everything))
        matrices[:, :, left, right] = matrices[:, :, right, left] = pairs[part]
        arrays = (
            draws["b"][part][:, used],
            _root(draws["omega"][part][:, used][:, :, used]),
            draws["beta"][part][:, :, used],
            matrices[:, :, asked][:, :, :, asked],
        )
        chosen = ProbitDraws(*map(np.ascontiguousarray, arrays))
        draw_totals(frame, chosen, COUNTED if counted else PROBABLE, lkj_shape, totals[part], stream)
        if len(rows):
            chances = np.zeros((len(matrices), len(rows), totals.shape[2]))
            draw_totals(distinct, chosen, AVERAGED, lkj_shape, chances, stream)
            totals[part] += np.array([weights @ each for each in chances])
        if counted:
            completed = np.tile(answers.astype(np.uint8), (len(matrices), 1, 1))
            bits = np.unpackbits(draws["completed"][part], axis=1, count=len(unknown[0]))
            completed[:, unknown[0], unknown[1]] = bits
            totals[part] += _tally(completed[:, :, asked], wanted, grouping.group[cell], totals.shape[1:])

    per_point = 60.0 * totals.shape[2] + 40.0 * len(asked)
    cost = per_point * (points.sum() + row_points.sum()) + 100.0 * answers.size
    fill_in_parts(fill, len(totals), cost, rng, progress)
    with np.errstate(invalid="ignore"):
        totals /= grouping.sizes[:, None]
    return totals


def _informing(sample: ClusterSample, grouping: CellGrouping) -> Ints:
    """How many people inform each group's estimate at most, counting 50 for each cluster's prior."""
    parts = np.unique(np.column_stack([grouping.group, sample.clusters]), axis=0)
    people = group_counts(sample.clusters[sample.cell], sample.counts, int(sample.clusters[-1]) + 1)
    return np.minimum(group_counts(parts[:, 0], people[parts[:, 1]] + 50, len(grouping.sizes)), people.sum())


def _points(informing: Ints | int, group: Ints, sizes: Ints, group_sizes: Ints, questions: int) -> Ints:
    """Enough integration points for each cell that their noise hardly adds to its group's variance.

    The posterior variance falls as 1/informing. The noise falls about as 1/points², and averages out
    over the group's cells.
    """
    if questions < 3:
        return np.ones_like(sizes)
    share = sizes / np.maximum(group_sizes[group], 1)
    points = np.sqrt(20 * informing * group_sums(group, share**2, len(group_sizes)))[group]
    return np.clip(np.ceil(points), 2, 2000).astype(np.int64)


def _root(omega: Floats) -> Floats:
    """Matrices R with RR' = Ω. Covariates far from 0 make Ω nearly singular, which rules Cholesky out."""
    sd = np.sqrt(np.diagonal(omega, axis1=1, axis2=2))[:, :, None]
    values, vectors = np.linalg.eigh(omega / sd / sd.swapaxes(1, 2))
    return sd * vectors * np.sqrt(np.maximum(values, 0))[:, None, :]


def _tally(answers: np.ndarray, wanted: Ints, group: Ints, shape: tuple[int, ...]) -> Floats:
    """The sampled people of each draw, group and outcome."""
    place = (np.arange(len(answers))[:, None] * shape[0] + group) * shape[1]
    if len(wanted):
        place = place[(answers == wanted).all(axis=2)]
    else:
        place = place + answers @ 2 ** np.arange(answers.shape[2])[::-1]
    counts = np.bincount(place.ravel(), minlength=len(answers) * shape[0] * shape[1])
    return counts.reshape(len(answers), *shape).astype(float)
