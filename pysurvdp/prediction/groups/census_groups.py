"""The groups of a census that stays on disk: its rows are binned a batch at a time, and the bins are joined."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_counts, group_starts
from pysurvdp.errors import SurveyError
from pysurvdp.files.headers import named_columns
from pysurvdp.inputs.labels.matching import code_labels, label_names
from pysurvdp.inputs.population.census import Census
from pysurvdp.inputs.population.coverage import distinct_labels
from pysurvdp.inputs.population.table import check_sample_fits
from pysurvdp.inputs.survey import Coding, Survey
from pysurvdp.limits import MOST_CELLS, MOST_ROWS
from pysurvdp.prediction.groups.cells import Binning, Cells, bin_cells, fold
from pysurvdp.prediction.groups.grouping import (
    Grouping,
    group_population,
    own_counts,
    read_counts,
    unit_parts,
    unknown_weights,
    unlinked_grouping,
    weighted_grouping,
)


@dataclass(frozen=True, eq=False)
class _Job:
    """What each worker needs."""

    census: Census
    by: Sequence[str]
    weights: str | None
    binning: Binning | None
    key_leaf: Ints
    key_levels: Ints
    centres: Floats
    scales: Floats
    coding: Coding | None
    linked_rows: Ints


@dataclass(frozen=True, eq=False)
class _BinnedBatch:
    """One batch, whose groups are numbered as its `labels` are."""

    labels: pd.DataFrame
    cells: Cells
    """Its rows that are not linked to sampled units, those of weight 0 apart."""
    uncounted: Ints
    """(piece, 3): the group and leaf, and the number, of those of weight 0."""
    linked: pd.DataFrame
    """The linked rows' `group` and `weight`."""
    whole_weights: bool
    greatest_weight: float


def group_units(survey: Survey, by: Sequence[str], weights: str | None = None) -> Grouping:
    """The groups of any population, for their labels, sizes and sampled units. Their covariates may be averaged."""
    if survey.census is None or (weights is None and _in_frame(survey, by)):
        return group_population(survey, by, weights)
    flat = Binning(np.zeros(survey.covariates.shape[1]), np.zeros(len(survey.leaves)), 1.0)
    return group_census(survey, by, weights, flat)


def group_census(survey: Survey, by: Sequence[str], weights: str | None, binning: Binning | None) -> Grouping:
    """Without a `binning` every row is kept.

    Without an id, each sampled unit takes the place of the unit of its area and group whose x'β̄ is nearest.
    """
    census = survey.census
    assert census is not None
    if weights is None and not survey.coefficients and _in_frame(survey, by):
        return group_population(survey, by)
    by = named_columns(census.columns, by, "to group by")
    weights = weights and named_columns(census.columns, [weights], "to weight by")[0]
    if binning is None:
        check_fits_in_memory(survey, "Method 'exact'", len(survey.coefficients) + 7)
    linked_rows = census.linked_rows
    if linked_rows.size:
        linked_rows = linked_rows[census.sample.index.get_indexer(survey.units.index)]
    key_cell = survey.row_cell[: len(census.keys)]
    keys = survey.cell_leaf[key_cell], survey.cell_levels[key_cell]
    scaling = survey.covariate_centres, survey.covariate_scales
    job = _Job(census, by, weights, binning, *keys, *scaling, survey.coding, linked_rows)
    columns = [*by, *census.covariate_columns, *([] if weights is None else [weights])]
    seen, rest = pd.DataFrame(), list[_BinnedBatch]()

    def numbered() -> Iterator[Cells]:
        """Each batch's cells, with the groups numbered as they first appear."""
        nonlocal seen
        for share in census.over_shares(partial(_read_share, job), columns):
            for found in share:
                seen, codes = distinct_labels(pd.concat([seen, found.labels]) if rest else found.labels, by)
                number = codes[len(codes) - len(found.labels) :]
                found.uncounted[:, 0] = number[found.uncounted[:, 0]]
                found.linked["group"] = number[found.linked["group"]]
                rest.append(replace(found, labels=seen[:0], cells=found.cells[np.zeros(0, dtype=np.int64)]))
                yield found.cells.regrouped(number)

    cells = Cells.join(list(numbered())) if binning is None else fold(numbered(), binning)
    labels, group = code_labels(seen, by, role="population")
    cells, uncounted = cells.regrouped(group).in_order(), np.concatenate([found.uncounted for found in rest])
    uncounted[:, 0] = group[uncounted[:, 0]]
    sizes = group_counts(cells.group, cells.units, len(labels))
    sizes += group_counts(uncounted[:, 0], uncounted[:, 2], len(labels))
    whole = all(found.whole_weights for found in rest)
    if not survey.options.linked:
        return unlinked_grouping(survey, labels, sizes, cells, weights, whole=whole)
    if linked_rows.size:
        linked = pd.concat([found.linked for found in rest]).reindex(linked_rows, fill_value=-1)
        unit_group = np.where(linked_rows > 0, group[linked["group"]], -1)
        unit_weights = np.maximum(linked["weight"].to_numpy(dtype=float), 0)
        sizes += np.bincount(unit_group[unit_group >= 0], minlength=len(labels))
    else:
        most = max(found.greatest_weight for found in rest)
        unit_group, unit_weights = _place_sample(survey, labels, weights, most, cells, uncounted)
        slopes = np.ones(survey.covariates.shape[1]) if binning is None else binning.slopes
        cells = _without_sample(cells, survey, unit_group, unit_weights, slopes, whole=whole)
    return weighted_grouping(labels, sizes, unit_group, unit_weights, cells, weights, whole=whole)


def whole_census(survey: Survey, use: str) -> Survey:
    """A survey whose frame has a row for each unit, for work that needs them all. Its sampled units have no cells."""
    census = survey.census
    if census is None:
        return survey
    check_fits_in_memory(survey, use, len(census.columns))
    frame = pd.concat(batch for share in census.over_shares(list, census.columns) for batch in share)
    cell, none = survey.row_cell[census.key_rows(frame)], np.zeros(0, dtype=np.int64)
    return replace(
        survey,
        census=None,
        frame=frame[census.columns],
        unit_cell=none,
        row_cell=np.arange(len(frame)),
        row_size=np.ones(len(frame), dtype=np.int64),
        cell_leaf=survey.cell_leaf[cell],
        cell_levels=survey.cell_levels[cell],
        cell_covariates=(census.covariates(frame) - survey.covariate_centres) / survey.covariate_scales,
    )


def check_fits_in_memory(survey: Survey, use: str, columns: int) -> None:
    most = min(MOST_ROWS, MOST_CELLS // columns)
    if survey.sizes.sum() > most:
        raise SurveyError(
            f"{use} holds the whole census in memory, and its {survey.sizes.sum():,} rows are over {most:,}."
        )


def _in_frame(survey: Survey, by: Sequence[str]) -> bool:
    return set(by) <= set(survey.frame.columns)


def _read_share(job: _Job, batches: Iterator[pd.DataFrame]) -> list[_BinnedBatch]:
    return [_read_batch(job, batch) for batch in batches]


def _read_batch(job: _Job, batch: pd.DataFrame) -> _BinnedBatch:
    key, (labels, group) = job.census.key_rows(batch), distinct_labels(batch, job.by)
    weights = np.ones(len(batch)) if job.weights is None else read_counts(batch, job.weights, "population")
    x, leaf, levels = job.census.covariates(batch), job.key_leaf[key], job.key_levels[key]
    if job.coding is None:
        x = (x - job.centres) / job.scales
    else:
        x, levels = job.coding.of_batch(x, leaf, levels)
    linked = np.isin(batch.index.to_numpy(), job.linked_rows)
    zero = np.flatnonzero((weights == 0) & ~linked)
    first, piece = distinct_rows(group[zero], leaf[zero])
    cells = Cells.of(group, leaf, levels, np.ones(len(batch), dtype=np.int64), x, weights)
    if zero.size or linked.any():
        cells = cells[(weights > 0) & ~linked]
    return _BinnedBatch(
        labels,
        cells if job.binning is None else bin_cells(cells, job.binning),
        np.column_stack([group[zero][first], leaf[zero][first], np.bincount(piece)]),
        pd.DataFrame({"group": group[linked], "weight": weights[linked]}, index=batch.index[linked]),
        not (weights % 1).any(),
        weights.max(),
    )


def _place_sample(
    survey: Survey, labels: pd.DataFrame, weights: str | None, most: float, cells: Cells, uncounted: Ints
) -> tuple[Ints, Floats]:
    """The sampled units' groups and weights, from their own columns where their area does not settle them."""
    group, leaf = np.append(cells.group, uncounted[:, 0]), np.append(cells.leaf, uncounted[:, 1])
    first, piece = distinct_rows(group, leaf)
    inside, unit_group = survey.covered[survey.leaf], np.full(len(survey.leaf), -1)
    unit_piece = unit_parts(survey.units[inside], survey.leaf[inside], labels, group[first], leaf[first], {})
    unit_group[inside] = group[first][unit_piece]
    sampled = np.bincount(unit_piece, minlength=len(first))
    sizes = group_counts(piece, np.append(cells.units, uncounted[:, 2]), len(first))
    if (sampled > sizes).any():
        names = pd.concat(
            [
                survey.leaves.iloc[leaf[first]].reset_index(drop=True),
                labels.iloc[group[first]].reset_index(drop=True),
            ],
            axis=1,
        )
        check_sample_fits(names.loc[:, ~names.columns.duplicated()], sampled, sizes)
    own = inside.astype(float)
    if weights is None:
        return unit_group, own
    if (given := own_counts(survey, survey.units[inside], weights, most)) is not None:
        own[inside] = given
    else:
        each = np.append(cells.weight, np.zeros(len(uncounted)))
        uneven = np.append(
            cells.weight_square > cells.weight**2 * (1 + 1e-9), np.zeros(len(uncounted), dtype=bool)
        )
        if np.isin(piece[uneven | ~np.isclose(each, each[first][piece], atol=0)], unit_piece).any():
            raise unknown_weights(survey, weights)
        own[inside] = each[first][unit_piece]
    return unit_group, own


def _without_sample(
    cells: Cells, survey: Survey, unit_group: Ints, unit_weights: Floats, slopes: Floats, *, whole: bool
) -> Cells:
    """The cells, which are in order, less a unit for each sampled one that counts."""
    leaves = len(survey.leaves)
    pieces, piece = np.unique(cells.group * leaves + cells.leaf, return_inverse=True)
    starts, counted = group_starts(piece, len(pieces)), np.flatnonzero(unit_weights > 0)
    index, own_index = cells.covariates @ slopes, survey.covariates @ slopes
    # A bin holds a unit that is within its range, as surely as a single row that is its twin.
    reach = np.sqrt(3 * cells.spread)
    units, totals = cells.units.copy(), cells.units * cells.weight
    for unit in counted:
        name = unit_group[unit] * leaves + survey.leaf[unit]
        at = np.searchsorted(pieces, name)
        own = slice(starts[at], starts[at + 1]) if at < len(pieces) and pieces[at] == name else slice(0)
        if not units[own].any():
            (area,) = label_names(survey.leaves.iloc[[survey.leaf[unit]]])
            raise SurveyError(
                f"More sampled units have a weight above 0 in {area!r} "
                "than the population has. Correct the tables, or link them with id."
            )
        gaps = np.maximum(np.abs(index[own] - own_index[unit]) - reach[own], 0) + 1e-7 * (reach[own] > 0)
        gaps += 1e6 * (cells.levels[own] != survey.unit_levels[unit]).sum(axis=1)
        gaps += 1e-8 * np.abs(np.log(cells.weight[own] / unit_weights[unit]))
        cell = own.start + np.where(units[own] > 0, gaps, np.inf).argmin()
        typical = totals[cell] / units[cell]
        alike = cells.weight_square[cell] <= cells.weight[cell] ** 2 * (1 + 1e-9)
        plausible = not alike and totals[cell] - unit_weights[unit] >= 0.5 * typical * (units[cell] - 1)
        totals[cell] -= unit_weights[unit] if plausible else np.floor(typical + 1e-9) if whole else typical
        units[cell] -= 1
    left = units > 0
    weight = totals[left] / units[left]
    cells = cells[left]
    return replace(
        cells,
        units=units[left],
        weight=weight,
        weight_square=cells.weight_square * (weight / cells.weight) ** 2,
    )
