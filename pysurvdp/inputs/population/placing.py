"""The population's covariate cells, and the cell that each sampled unit is taken out of."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints, distinct_rows, group_counts, group_starts
from pysurvdp.errors import SurveyError, listing, recording, unrecorded, warn
from pysurvdp.files.text_cells import check_values
from pysurvdp.inputs.formula.formulas import Formula
from pysurvdp.inputs.formula.matrices import CodedTerms, design_matrices
from pysurvdp.inputs.labels.matching import match_labels
from pysurvdp.inputs.population.coverage import among_all
from pysurvdp.inputs.population.table import Population, load_population
from pysurvdp.inputs.tables import numeric_column, rows

SAME = 1e-9
"""Standardised covariates this close are one value, written with different last digits."""
_MANY_ROWS = 100_000


def load_frame(
    population: Any, area: Sequence[str], size: str | None, formula: Formula, id: str | None, **options: Any
) -> Population:
    """The population table. A table of area means may hold terms, such as stype[T.H], in place of covariates."""
    options |= {"area": area, "size": size, "linked": id is not None}
    try:
        with recording() as said:
            return load_population(
                population,
                covariates=[*formula.columns, *formula.group_columns, *([id] if id else [])],
                **options,
            )
    except SurveyError as error:
        try:
            frame, notes = unrecorded(lambda: load_population(population, **options))
        except SurveyError:
            raise error from None
        names = " ".join(map(str, frame.table.columns))
        means = not frame.census and not (area and frame.table.duplicated(list(area)).any())
        absent = [column for column in formula.columns if column not in frame.table.columns]
        of_terms = means and absent and all(column in names for column in absent)
        if id or formula.groups or formula.dot or not of_terms:
            raise
        for note in notes:
            if note not in said:
                warn(note)
        return frame


def code_covariates(
    formula: Formula, sample: pd.DataFrame, leaf: Ints, frame: Population, row_leaf: Ints
) -> tuple[CodedTerms, bool]:
    """Both tables' terms, and whether the population's rows are area means.

    They are if each area has one row with a size, and its sampled units do not all have that row's values.
    """
    table = frame.table
    if not formula.columns or frame.census or np.bincount(row_leaf).max() > 1:
        return design_matrices(formula, sample, table), False
    coded = design_matrices(formula, sample, sample)
    names, x, fault = coded.names, coded.sample, None
    frame_x = np.tile([0 if name.startswith("missing(") else np.nan for name in names], (len(table), 1))
    try:
        frame_x = unrecorded(lambda: design_matrices(formula, sample, table))[0].population
    except SurveyError as error:
        fault = error
    row = pd.Index(row_leaf).get_indexer(pd.Index(leaf))
    whole = (row >= 0) & sample[list(formula.columns)].notna().all(axis=1).to_numpy()
    same = (np.abs(frame_x[row] - x)[whole] <= SAME * x.std(axis=0)).all(axis=0)
    for index in np.flatnonzero(~same):
        name = names[index]
        if name not in table.columns:
            raise fault or SurveyError(
                f"The population has one row per area, which makes it a table of covariate means. So it needs "
                f"a column {name!r} with each area's mean of that term. Or give covariate cells or a census."
            )
        frame_x[:, index] = numeric_column(table, name, role="population")
        check_values(table, f"Covariate {name!r} of the population", {"missing": np.isnan(frame_x[:, index])})
    return coded._replace(population=frame_x.astype(float)), not same.all()


def link_units(
    sample: pd.DataFrame, frame: Population, id: str | None, leaf: Ints, row_leaf: Ints, covered: Bools
) -> Ints:
    """Each sampled unit's row of the census, by its id, or −1 if its area is not `covered`; empty without an id."""
    if id is None:
        return np.empty(0, dtype=np.int64)
    if not frame.census:
        raise SurveyError(f"id={id!r} links the sample to a census, but the population is a table of sizes.")
    sample, leaf = sample[covered], leaf[covered]
    if not len(sample):
        return among_all(leaf, covered)
    table, rows = frame.table, np.arange(len(row_leaf))
    # The other rows cannot matter.
    if table[id].dtype.kind == sample[id].dtype.kind == "i" and table[id].is_unique:
        own = np.flatnonzero(table[id].isin(sample[id]))
        if len(own) == len(sample):
            table, rows, row_leaf = table.iloc[own], own, row_leaf[own]
    matched = match_labels(sample, table, [id])
    # Ids need only be unique within an area.
    first, place = distinct_rows(
        np.concatenate([row_leaf, leaf]), np.concatenate([matched.population, matched.sample])
    )
    in_census, in_sample = place[: len(row_leaf)], place[len(row_leaf) :]
    for role, side, codes in (("population", table, in_census), ("sample", sample, in_sample)):
        if (repeated := np.bincount(codes)[codes] > 1).any():
            raise SurveyError(
                f"The id {id!r} repeats in the {role}: {listing(side[id][repeated].unique(), 5)}."
            )
    row = np.full(len(first), -1, dtype=np.int64)
    row[in_census] = rows
    if (elsewhere := row[in_sample] < 0).any():
        raise SurveyError(
            f"The units with {id!r} {listing(sample[id][elsewhere], 5)} lie in one area in the sample and "
            "in another in the population. Correct the areas or the ids."
        )
    return among_all(row[in_sample], covered)


def place_units(
    sample: pd.DataFrame,
    leaf: Ints,
    x: Floats,
    frame: Population,
    row_leaf: Ints,
    frame_x: Floats,
    unit_row: Ints,
    *,
    by_leaf: bool,
    whole: Bools,
) -> tuple[Ints, Floats, Ints, Ints]:
    """Each cell's leaf and covariates, each population row's cell, and each sampled unit's cell, or −1.

    A unit that is not `whole` has missing covariates, and need not match any cell. With `by_leaf` none need.
    """
    first, row_cell = distinct_cells(row_leaf, frame_x)
    covered = np.isin(leaf, row_leaf[first])
    cell_leaf, cell_x = row_leaf[first], frame_x.take(first, axis=0)
    if unit_row.size:
        return cell_leaf, cell_x, row_cell, among_all(row_cell[unit_row[covered]], covered)
    if by_leaf or not x.shape[1]:
        return cell_leaf, cell_x, row_cell, among_all(np.searchsorted(cell_leaf, leaf[covered]), covered)
    sample, leaf, x = sample[covered], leaf[covered], x[covered]
    sizes = group_counts(row_cell, frame.sizes, len(first))
    unit_cell, distance = nearest_cells(
        leaf, x, cell_leaf, cell_x, sizes if frame.census or not whole.all() else None
    )
    if (astray := (distance > SAME) & whole[covered]).any():
        warn(
            f"{astray.sum():,} sampled units ({rows(sample, astray)}) have covariates that match no remaining "
            "unit of their area in the census. Each replaces the nearest such unit. Pass id to link them exactly."
        )
    return cell_leaf, cell_x, row_cell, among_all(unit_cell, covered)


def distinct_cells(leaf: Ints, x: Floats) -> tuple[Ints, Ints]:
    """One row of each distinct leaf and covariates, by leaf, and each row's place among them.

    Many rows are sorted by one linear combination of their covariates, which is much quicker than by each in turn.
    """
    if len(leaf) > _MANY_ROWS and x.shape[1] > 1:
        mixed = np.einsum("up,p->u", x, np.random.default_rng(0).normal(size=x.shape[1]))
        order = np.argsort(leaf.astype(np.min_scalar_type(leaf.max())), kind="stable")
        starts = group_starts(leaf, int(leaf.max()) + 1)
        for start, stop in pairwise(starts.tolist()):
            order[start:stop] = order[start:stop][np.argsort(mixed[order[start:stop]])]
        new, place = np.diff(mixed[order], prepend=np.nan) != 0, np.empty(len(leaf), dtype=np.int64)
        new[starts[starts < len(new)]] = True
        twins = np.flatnonzero(~new)
        if np.array_equal(x[order[twins]], x[order[twins - 1]]):
            place[order] = np.cumsum(new) - 1
            return order[new], place
    return distinct_rows(leaf, *x.T)


def nearest_cells(
    leaf: Ints, x: Floats, cell_leaf: Ints, cell_x: Floats, room: Ints | None
) -> tuple[Ints, Floats]:
    """Each unit's nearest cell in its leaf, and how far that is. With `room`, no cell takes more than it holds."""
    cells = len(cell_leaf)
    first, place = distinct_cells(np.concatenate([cell_leaf, leaf]), np.concatenate([cell_x, x]))
    cell_at = np.full(len(first), -1, dtype=np.int64)
    cell_at[place[:cells]] = np.arange(cells)
    chosen, distance = cell_at[place[cells:]], np.zeros(len(leaf))
    left = np.full(cells, len(leaf)) if room is None else room.copy()
    chosen[turns(chosen) >= left[chosen]] = -1
    left -= np.bincount(chosen[chosen >= 0], minlength=cells)
    starts = group_starts(cell_leaf, int(cell_leaf.max()) + 1)
    for unit in np.flatnonzero(chosen < 0):
        own = slice(starts[leaf[unit]], starts[leaf[unit] + 1])
        gaps = np.where(left[own] > 0, ((cell_x[own] - x[unit]) ** 2).sum(axis=1), np.inf)
        chosen[unit], distance[unit] = own.start + gaps.argmin(), np.sqrt(gaps.min())
        left[chosen[unit]] -= 1
    return chosen, distance


def turns(cell: Ints) -> Ints:
    """How many units of the same cell come before each."""
    order, turn = np.argsort(cell, kind="stable"), np.empty(len(cell), dtype=np.int64)
    turn[order] = np.arange(len(cell)) - np.searchsorted(cell[order], cell[order])
    return turn
