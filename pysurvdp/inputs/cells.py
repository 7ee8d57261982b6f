"""Both tables' rows with their covariates coded, and the population's cells that those form."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints, group_sums
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.formula.agreement import Tally
from pysurvdp.inputs.formula.columns import Column, slot_sums, with_positions
from pysurvdp.inputs.formula.dot import compared_columns
from pysurvdp.inputs.formula.extrapolation import SampleRange
from pysurvdp.inputs.formula.formulas import Formula
from pysurvdp.inputs.formula.matrices import CodedTerms, design_matrices
from pysurvdp.inputs.options import FitOptions
from pysurvdp.inputs.population.census import Census, summarise_census
from pysurvdp.inputs.population.placing import code_covariates, link_units, place_units
from pysurvdp.inputs.population.poststrata import raise_cells
from pysurvdp.inputs.population.table import Population

_APART = 1024.0
"""The distance between two levels, so that the nearest cell to a unit has its own levels if any cell has."""


@dataclass
class SampleRows:
    """The sample's rows that have a response. Later steps fill in the last five fields."""

    table: pd.DataFrame
    values: Floats
    leaf: Ints
    weights: Floats
    row: Ints
    """Each one's place in the user's order."""
    x: Floats = field(init=False)
    levels: Ints = field(init=False)
    cluster: Ints = field(init=False)
    stratum: Ints = field(init=False)
    factors: Floats = field(init=False)


@dataclass
class PopulationRows:
    frame: Population
    census: Census | None
    leaves: pd.DataFrame
    leaf: Ints
    sizes: Ints
    """Each leaf's N."""
    covered: Bools
    """Whether each leaf has rows."""
    x: Floats = field(init=False)
    levels: Ints = field(init=False)
    slots: Floats = field(init=False)
    means_only: bool = False
    tallies: dict[Column, Tally] = field(default_factory=dict)
    linked: list[pd.DataFrame] = field(default_factory=list)
    """Of a census on disk: the rows that may be sampled ones."""


def code_both(
    formula: Formula,
    columns: tuple[Column, ...],
    units: SampleRows,
    rows: PopulationRows,
    options: FitOptions,
) -> CodedTerms:
    """Give both tables their design matrices, tally the population, and warn of areas outside the sample's range."""
    table, frame, leaves = units.table, rows.frame, len(rows.sizes)
    if rows.census is None:
        coded, rows.means_only = code_covariates(formula, table, units.leaf, frame, rows.leaf)
        outside = frame.sizes.astype(float) * SampleRange.of(coded.sample).outside(coded.population)
        rows.x = with_positions(coded.population, columns, frame.table)
        dotted = dict(zip(columns, rows.x.T[len(coded.names) :], strict=True))
        for column in compared_columns(formula, coded.factors, columns, table):
            values = frame.table.reindex(columns=[column.name])[column.name]  # A table of means may lack it.
            positions = dotted[column] if column in dotted else column.positions(values)
            sizes = None if frame.census else frame.sizes
            rows.tallies[column] = Tally.of(column, values, positions, rows.leaf, leaves, sizes)
    else:
        settled = rows.census.settle_codes(formula, table)
        coded = design_matrices(formula, settled, settled)
        compared = compared_columns(formula, coded.factors, columns, table)
        census = replace(
            rows.census, terms=formula.terms, sample=settled[list(formula.columns)], positioned=columns
        )
        rows.census, sums = summarise_census(
            census, table, coded.sample, compared, options.id, units.leaf, rows.leaf, leaves
        )
        rows.x, outside = sums.keys[:, 2:] / np.maximum(sums.keys[:, :1], 1), sums.keys[:, 1]
        rows.tallies = dict(zip(compared, sums.tallies, strict=True))
        rows.linked = [each for each, _ in sums.linked]
    SampleRange.of(coded.sample).warn_of_areas(
        rows.leaves, group_sums(rows.leaf, outside, leaves), rows.sizes
    )
    units.x = with_positions(coded.sample, columns, table)
    dotted = dict(zip(columns, units.x.T[len(coded.names) :], strict=True))
    if columns and not frame.census and np.bincount(rows.leaf).max() == 1:  # Means, unless the units agree.
        row = pd.Index(rows.leaf).get_indexer(pd.Index(units.leaf))
        whole = (row >= 0) & _are_whole(table, [*formula.columns, *(column.name for column in columns)])
        rows.means_only |= not np.allclose(rows.x[row][whole], units.x[whole], atol=1e-4)
    slots = [rows.tallies[column].slots.copy() for column in columns]
    for (column, positions), own in zip(dotted.items(), slots, strict=True):
        own[rows.sizes == 0] = slot_sums(column, positions, units.leaf, leaves)[rows.sizes == 0]
        own[~own.any(axis=1)] = own.sum(axis=0)
    rows.slots = np.hstack([np.empty((leaves, 0)), *(own / own.sum(axis=1, keepdims=True) for own in slots)])
    return coded


def _are_whole(table: pd.DataFrame, columns: list[str]) -> Bools:
    return table[columns].notna().all(axis=1).to_numpy()


def place_in_cells(
    used: list[str], units: SampleRows, rows: PopulationRows, options: FitOptions
) -> dict[str, Any]:
    """The survey's fields that form the population's cells, and take each sampled unit out of one.

    A table's cell that is smaller than its sample is raised, which replaces `rows.frame`.
    """
    table, leaf, covered, held = units.table, units.leaf, rows.covered[units.leaf], rows.census is None
    unit_row = link_units(table, rows.frame, options.id if held else None, leaf, rows.leaf, covered)
    # A census on disk has one cell for each leaf and levels.
    terms, width = units.levels.shape[1], units.x.shape[1] if held else 0
    unit_keys, row_keys = np.hstack([_APART * units.levels, units.x[:, :width]]), rows.x[:, :width]
    if terms:
        row_keys = np.hstack([_APART * rows.levels, row_keys])
    row_leaf, whole = rows.leaf, _are_whole(table, used)
    of_cells = options.linked and not (rows.frame.census or rows.means_only)
    if used and of_cells and (covered := covered & whole).any():
        columns = list(dict.fromkeys([*options.places, *used]))
        rows.frame, row_leaf, row_keys = raise_cells(
            table[covered], leaf[covered], unit_keys[covered], rows.frame, row_leaf, row_keys, columns
        )
    cell_leaf, cell_keys, row_cell, unit_cell = place_units(
        table,
        leaf,
        unit_keys,
        rows.frame,
        row_leaf,
        row_keys,
        unit_row,
        by_leaf=rows.means_only or not options.linked,
        whole=whole,
    )
    cell_x = np.ascontiguousarray(cell_keys[:, terms:])
    if not held and rows.x.shape[1]:
        cell_x = np.empty((len(cell_leaf), rows.x.shape[1]))
        cell_x[row_cell] = _leaf_means(rows.x, rows.frame.sizes, row_cell)
    return {
        "cell_leaf": cell_leaf,
        "cell_covariates": cell_x,
        "cell_levels": (cell_keys[:, :terms] / _APART).astype(np.int64),
        "row_cell": row_cell,
        "unit_cell": unit_cell,
        "unit_row": unit_row,
    }


def _leaf_means(frame_x: Floats, row_size: Ints, row_leaf: Ints) -> Floats:
    """Each row's covariates replaced by its leaf's means."""
    order = np.lexsort([*frame_x.T, row_leaf])
    leaves, sizes = int(row_leaf.max()) + 1, row_size[order].astype(float)
    totals = np.column_stack([group_sums(row_leaf[order], sizes * x, leaves) for x in frame_x[order].T])
    return (totals / np.maximum(group_sums(row_leaf[order], sizes, leaves), 1)[:, None])[row_leaf]


def make_weight_a_covariate(units: SampleRows, rows: PopulationRows) -> None:
    """The covariate is each unit's weight over its leaf's mean weight. The population has only its leaves' means.

    A unit of relative weight v stands for a number of units proportional to v, so the population's mean
    of v is the sample's mean of v², not 1.
    """
    weights, leaf = units.weights, units.leaf
    if not weights.size:
        raise SurveyError("weighting='covariate' needs weights. Name their column.")
    relative = weights * np.bincount(leaf)[leaf] / group_sums(leaf, weights, len(rows.sizes))[leaf]
    if np.ptp(relative) < 1e-9:
        raise SurveyError(
            "The weights are equal within every area, so they cannot be a covariate. Leave them out."
        )
    if len(rows.leaf) > len(rows.sizes) and rows.x.shape[1]:
        rows.x = _leaf_means(rows.x, rows.frame.sizes, rows.leaf)
    rows.x = np.column_stack([rows.x, np.full(len(rows.x), np.mean(relative**2))])
    units.x, units.weights, rows.means_only = np.column_stack([units.x, relative]), np.empty(0), True
