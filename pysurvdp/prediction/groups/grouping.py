"""The groups that `by` asks for: their unsampled cells and their sampled values."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints, distinct_rows, group_counts, group_sums
from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.headers import folded, named_columns
from pysurvdp.files.text_cells import check_values
from pysurvdp.inputs.labels.matching import code_labels, match_labels
from pysurvdp.inputs.labels.respelling import in_sample
from pysurvdp.inputs.population.coverage import among_all
from pysurvdp.inputs.population.placing import nearest_cells, turns
from pysurvdp.inputs.population.table import check_sample_fits
from pysurvdp.inputs.survey import Survey
from pysurvdp.inputs.tables import numeric_column
from pysurvdp.prediction.groups.cells import Binning, Cells, bin_cells, chunks_of, fold


@dataclass(frozen=True)
class Grouping:
    labels: pd.DataFrame
    sampled: Ints
    sizes: Ints
    unit_group: Ints
    """The group of each sampled unit; −1 if the population does not cover its area."""
    unit_weights: Floats
    """How many times each sampled unit counts."""
    cells: Cells
    """The unsampled units that count at all."""
    weighted: bool = False
    whole_weights: bool = True
    linked: bool = True
    """Whether the sampled units are part of the population. If not, the cells hold all of it."""

    @property
    def incomplete(self) -> Bools:
        """The groups that have units to predict."""
        return self.sampled * self.linked < self.sizes

    @cached_property
    def counted(self) -> Floats:
        """Each group's total weight."""
        if not self.weighted:
            return self.sizes.astype(float)
        group = np.concatenate([self.cells.group, self.unit_group])
        weights = np.concatenate([self.cells.units * self.cells.weight, self.unit_weights * self.linked])
        totals = group_sums(group[weights > 0], weights[weights > 0], len(self.sizes))
        return totals.round() if self.whole_weights else totals

    @cached_property
    def whole(self) -> bool:
        """Whether all counts are whole numbers, and small enough for floats to hold."""
        return self.whole_weights and bool(self.counted.sum() < 2**53)

    def merged(self, labels: pd.DataFrame, group: Ints) -> Self:
        """With coarser groups, which have these labels. `group` is the one that each present group is in."""
        return replace(
            self,
            labels=labels,
            sampled=group_counts(group, self.sampled, len(labels)),
            sizes=group_counts(group, self.sizes, len(labels)),
            unit_group=np.append(group, -1)[self.unit_group],
            cells=self.cells.regrouped(group),
        )

    def binned(self, binning: Binning) -> Self:
        return replace(self, cells=bin_cells(self.cells, binning).in_order())


def group_population(
    survey: Survey, by: Sequence[str], weights: str | None = None, binning: Binning | None = None
) -> Grouping:
    """`weights` names a column of the population, which says how many times each unit counts.

    With a `binning` the cells are binned as they are made, which spares a large census a copy.
    """
    if not (covered := survey.unit_cell >= 0).all():
        grouping, unit_weights = (
            group_population(survey.subset(covered), by, weights, binning),
            np.zeros(len(covered)),
        )
        unit_weights[covered] = grouping.unit_weights
        return replace(
            grouping, unit_group=among_all(grouping.unit_group, covered), unit_weights=unit_weights
        )
    by = named_columns(survey.frame.columns, by, "to group by")
    labels, row_group = code_labels(survey.frame, by, role="population")
    first, row_part = _parts(row_group, survey.row_cell)
    group, cell = row_group[first], survey.row_cell[first]
    sizes = group_counts(row_part, survey.row_size, len(first))
    if not (linked := survey.options.linked):
        unit_part = row_part[:0]
    elif survey.unit_row.size:
        unit_part = row_part[survey.unit_row]
    else:
        unit_cell = _cells_of_own_groups(survey, labels, group, cell, sizes)
        unit_part = unit_parts(survey.units, unit_cell, labels, group, cell, survey.frame.attrs)
    sampled = np.bincount(unit_part, minlength=len(first)).astype(np.int64)
    if (sampled > sizes).any():
        check_sample_fits(
            survey.frame.iloc[first][list(dict.fromkeys([*survey.leaves.columns, *by]))], sampled, sizes
        )
    unsampled, covariates = sizes - sampled, survey.cell_covariates
    if survey.means_only:
        if len(first) > len(survey.cell_leaf):
            raise SurveyError(
                f"Covariate means are known for whole areas only, which {listing(by)} would split."
            )
        seen = np.column_stack(
            [group_sums(unit_part, x[: len(unit_part)], len(first)) for x in survey.covariates.T]
        )
        covariates = (sizes[:, None] * covariates[cell] - seen) / np.maximum(unsampled, 1)[:, None]
    levels = survey.cell_levels.take(cell, axis=0)
    numbers: np.ndarray = np.arange(len(cell))[:, None]
    cells = Cells.of(group, survey.cell_leaf[cell], levels, unsampled, numbers, np.ones(len(cell)))
    unit_weights = np.ones(len(unit_part))
    if weights is not None:
        (weights,) = named_columns(survey.frame.columns, [weights], "to weight by")
        cells, unit_weights = _split_by_weight(survey, weights, cells, row_part, unit_part)
    whole = not (cells.weight % 1).any()
    if not (kept := (cells.units > 0) & (cells.weight > 0)).all():
        cells = cells[kept]

    def filled(own: Cells) -> Cells:
        """The covariates are the bulk, so they are fetched last. Till then a cell holds its part's number."""
        part = own.covariates[:, 0].astype(np.int64)
        return replace(own, covariates=covariates.take(part if survey.means_only else cell[part], axis=0))

    cells = (
        filled(cells)
        if binning is None
        else fold(map(filled, chunks_of(cells)), binning, binned=False).in_order()
    )
    sizes = group_counts(group, sizes, len(labels))
    if not linked:
        return unlinked_grouping(survey, labels, sizes, cells, weights, whole=whole)
    return weighted_grouping(labels, sizes, group[unit_part], unit_weights, cells, weights, whole=whole)


def _parts(row_group: Ints, row_cell: Ints) -> tuple[Ints, Ints]:
    """`distinct_rows` of the two. If no cell is split, only the cells need sorting, and they are mostly in order."""
    row = np.full(row_cell.max() + 1, -1)
    row[row_cell[::-1]] = np.arange(len(row_cell))[::-1]
    group = row_group[row]
    if row.min() < 0 or (group[row_cell] != row_group).any():
        return distinct_rows(row_group, row_cell)
    order, part = np.argsort(group, kind="stable"), np.empty(len(row), dtype=np.int64)
    part[order] = np.arange(len(row))
    return row[order], part[row_cell]


def _cells_of_own_groups(survey: Survey, labels: pd.DataFrame, group: Ints, cell: Ints, sizes: Ints) -> Ints:
    """The sampled units' cells. One that took the place of another group's unit moves to the nearest of its own."""
    own = [name for name in labels if name in survey.units and name not in survey.leaves]
    if not own or not (named := np.flatnonzero(in_sample(labels, survey.units, own))).size:
        return survey.unit_cell
    matched, unit_cell = match_labels(survey.units.iloc[named], labels, own), survey.unit_cell.copy()
    cells, kinds = np.append(cell, unit_cell[named]), np.append(matched.population[group], matched.sample)
    seat, unit_seat = np.split(distinct_rows(cells, kinds)[1], [len(cell)])
    room = np.bincount(seat, sizes, len(cells)).astype(np.int64)
    if not (astray := turns(unit_seat) >= room[unit_seat]).any():
        return unit_cell
    room -= np.bincount(unit_seat[~astray], minlength=len(room))
    piece, unit_piece = np.split(distinct_rows(survey.cell_leaf[cells], kinds)[1], [len(cell)])
    free = np.unique(seat, return_index=True)[1]
    free = free[np.argsort(piece[free], kind="stable")]
    astray[astray] = (
        turns(unit_piece[astray]) < np.bincount(piece[free], room[seat[free]], len(cells))[unit_piece[astray]]
    )
    moved, x = named[astray], survey.cell_covariates
    nearest = nearest_cells(
        unit_piece[astray], x[unit_cell[moved]], piece[free], x[cell[free]], room[seat[free]]
    )[0]
    unit_cell[moved] = cell[free[nearest]]
    return unit_cell


def unlinked_grouping(
    survey: Survey, labels: pd.DataFrame, sizes: Ints, cells: Cells, weights: str | None, *, whole: bool
) -> Grouping:
    """A sampled unit that is no part of the population joins the one group that its leaf and columns fit, if any."""
    first, _ = distinct_rows(cells.group, cells.leaf)
    group, leaf, unit_leaf = cells.group[first], cells.leaf[first], survey.leaf
    own = [
        name for name in labels.columns if name in survey.units.columns and name not in survey.leaves.columns
    ]
    named = in_sample(labels, survey.units, own)
    unit_group = np.full(len(unit_leaf), -1)
    if named.any():
        matched = match_labels(survey.units[named], labels, own)
        key = distinct_rows(
            np.append(leaf, unit_leaf[named]), np.append(matched.population[group], matched.sample)
        )[1]
        of_key = np.full(key.max() + 1, -1)
        of_key[key[: len(leaf)]] = np.where(np.bincount(key[: len(leaf)])[key[: len(leaf)]] == 1, group, -1)
        unit_group[named] = of_key[key[len(leaf) :]]
    given = (
        None if weights is None else own_counts(survey, survey.units, weights, cells.weight.max(initial=0))
    )
    times = np.where(unit_group >= 0, float(weights is None) if given is None else given, 0.0)
    return weighted_grouping(labels, sizes, unit_group, times, cells, weights, whole=whole, linked=False)


def weighted_grouping(
    labels: pd.DataFrame,
    sizes: Ints,
    unit_group: Ints,
    unit_weights: Floats,
    cells: Cells,
    weights: str | None,
    *,
    whole: bool,
    linked: bool = True,
) -> Grouping:
    """`whole` says whether the unsampled units' weights are whole numbers."""
    sampled = np.bincount(unit_group[unit_group >= 0], minlength=len(labels)).astype(np.int64)
    whole = whole and not (unit_weights % 1).any()
    grouping = Grouping(
        labels, sampled, sizes, unit_group, unit_weights, cells, weights is not None, whole, linked
    )
    if not grouping.counted.any():
        raise SurveyError(f"Column {weights!r} of the population is 0 throughout, so no unit would count.")
    return grouping


def read_counts(table: pd.DataFrame, column: str, role: str) -> Floats:
    """How many times each row's units count."""
    weights = numeric_column(table, column, role=role)
    faults = {"missing": np.isnan(weights), "negative": weights < 0, "above 1e100": weights > 1e100}
    remedy = "Each unit needs the number of times that it counts, such as its household's size."
    check_values(table, f"The weight {column!r} of the {role}", faults, remedy)
    return weights


def own_counts(survey: Survey, units: pd.DataFrame, column: str, most: float) -> Floats | None:
    """The sample's column of this name, unless it holds survey weights.

    It does if the fit says so, or if most of it is above twice the `most` that the population has.
    """
    if column not in units.columns or folded(column) == folded(survey.weights_column or ""):
        return None
    own = read_counts(units, column, "sample")
    return None if 2 * (own > 2 * most).sum() > len(own) else own


def unknown_weights(survey: Survey, column: str) -> SurveyError:
    remedy = "Add the column to the sample"
    if column in survey.units.columns:
        remedy = "The sample's column of that name holds survey weights. Give both tables the counts under another name"
    return SurveyError(
        f"The weight {column!r} varies within areas, so each sampled unit's must be known. "
        f"{remedy}, or link the tables with id."
    )


def _split_by_weight(
    survey: Survey, column: str, parts: Cells, row_part: Ints, unit_part: Ints
) -> tuple[Cells, Floats]:
    """The parts' unsampled units by weight, and the sampled units' weights.

    Without an id a sampled unit has its own weight, and takes the place of a row whose weight is nearest to it.
    """
    row_weights = read_counts(survey.frame, column, "population")
    first, row_cell = distinct_rows(row_part, row_weights)
    part, weights = row_part[first], row_weights[first]
    sizes = group_counts(row_cell, survey.row_size, len(first))
    if not survey.options.linked:
        unit_cell, own = unit_part, np.zeros(0)
    elif survey.unit_row.size:
        unit_cell, own = row_cell[survey.unit_row], row_weights[survey.unit_row]
    elif (given := own_counts(survey, survey.units, column, weights.max())) is not None:
        own = given
        unit_cell = nearest_cells(unit_part, own[:, None], part, weights[:, None], sizes)[0]
    elif np.bincount(part)[unit_part].max(initial=0) <= 1:
        unit_cell = np.searchsorted(part, unit_part)
        own = weights[unit_cell]
    else:
        raise unknown_weights(survey, column)
    unsampled = sizes - np.bincount(unit_cell, minlength=len(first))
    return replace(parts[part], units=unsampled, weight=weights, weight_square=weights**2), own


def unit_parts(
    units: pd.DataFrame, unit_cell: Ints, labels: pd.DataFrame, group: Ints, cell: Ints, attrs: Any
) -> Ints:
    """Each sampled unit's part, of those with this `group` and `cell`: its cell's only one, or the one it names."""
    if (parts := np.bincount(cell))[unit_cell].max(initial=1) == 1:
        part = np.empty(len(parts), dtype=np.int64)
        part[cell] = np.arange(len(cell))
        return part[unit_cell]
    # Columns that the sample lacks are no obstacle if the cell settles them.
    by, labels = list(labels.columns), labels.copy()
    own, labels.attrs = [column for column in by if column in units.columns], attrs
    matched = match_labels(units, labels, own)
    _, key = distinct_rows(
        np.concatenate([cell, unit_cell]), np.concatenate([matched.population[group], matched.sample])
    )
    part_key, unit_key = key[: len(cell)], key[len(cell) :]
    options = np.bincount(part_key, minlength=key.max() + 1)[unit_key]
    if (options > 1).any():
        raise SurveyError(
            f"Column {listing([column for column in by if column not in own])} varies within areas, so each "
            "sampled unit's group must be known. Add the column to the sample, or link the tables with id."
        )
    if (options == 0).any():
        raise SurveyError(
            f"{(options == 0).sum():,} sampled units have a value of {listing(own)} that the population has "
            "for no unit of their area and covariates. Correct the tables, or link them with id."
        )
    return np.argsort(part_key)[np.searchsorted(np.sort(part_key), unit_key)]
