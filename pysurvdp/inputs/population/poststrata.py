"""A table of cells' sizes that falls short of the sample, as a table from another source or year may."""

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_counts
from pysurvdp.errors import SurveyError, listing, recording, warn
from pysurvdp.inputs.labels.matching import label_names, match_labels
from pysurvdp.inputs.population.placing import SAME, nearest_cells, turns
from pysurvdp.inputs.population.table import Population

_FEW_CELLS, _MOST_CELLS, _MOST_UNITS = 3, 0.1, 0.25
"""Beyond a few cells, or these shares of the sampled cells or units, the tables disagree."""


def raise_cells(
    sample: pd.DataFrame,
    leaf: Ints,
    keys: Floats,
    frame: Population,
    row_leaf: Ints,
    row_keys: Floats,
    columns: list[str],
) -> tuple[Population, Ints, Floats]:
    """The table, with its rows' leaves and keys, after adding a row for each sampled unit that it has no room for.

    The keys are the numbers that tell a leaf's cells apart, and `columns` those that they come from.
    """
    first, row_cell = distinct_rows(row_leaf, *row_keys.T)
    cell, distance = nearest_cells(leaf, keys, row_leaf[first], row_keys[first], None)
    lacking = distance > SAME
    extra = lacking | (
        turns(np.where(lacking, -1, cell)) >= group_counts(row_cell, frame.sizes, len(first))[cell]
    )
    if not extra.any():
        return frame, row_leaf, row_keys
    own_cell = distinct_rows(leaf, *keys.T)[1]
    short, cells = np.flatnonzero(extra)[np.unique(own_cell[extra], return_index=True)[1]], own_cell.max() + 1
    problem = (
        f"The population lacks {len(short):,} of the {cells:,} sampled cells of {listing(columns)}, or has fewer "
        f"units in them than the sample: {listing(label_names(sample[columns].iloc[short]), 5)}."
    )
    if len(short) > max(_FEW_CELLS, _MOST_CELLS * cells) or extra.mean() > _MOST_UNITS:
        raise SurveyError(
            f"{problem} So many mean that the tables disagree. Check that both code these columns alike, and that "
            "the sizes count units, sampled ones included. For covariates with many values, give a census."
        )
    warn(f"{problem} Each is raised to its sample, which adds {extra.sum():,} to the population.")
    added = _respelled(sample[extra], frame.table.iloc[first[cell[extra]]], frame.table, columns)
    table = pd.concat([frame.table, added])
    table.attrs = frame.table.attrs
    added_keys = np.where(lacking[:, None], keys, row_keys[first[cell]])[extra]
    return (
        Population(table, np.append(frame.sizes, np.ones(len(added), dtype=np.int64)), census=False),
        np.append(row_leaf, leaf[extra]),
        np.vstack([row_keys, added_keys]),
    )


def _respelled(
    units: pd.DataFrame, nearest: pd.DataFrame, table: pd.DataFrame, needed: list[str]
) -> pd.DataFrame:
    """Rows of the table for these units: their own values in its spelling, and the nearest cell's for the rest."""
    added = nearest.copy()
    for column in table.columns.intersection(units.columns):
        try:
            with recording(silent=True):
                matched = match_labels(units, table, [column])
            added[column] = matched.labels[column].array[matched.sample]
        except SurveyError:
            if column in needed:
                added[column] = units[column].to_numpy()
    return added
