"""The groups that `by` asks for: their unsampled cells and their sampled values."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_counts, group_sums
from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.headers import spelled
from pysurvdp.inputs.labels import code_labels, match_labels
from pysurvdp.inputs.population import check_sample_fits
from pysurvdp.inputs.survey import Survey


@dataclass(frozen=True)
class Grouping:
    labels: pd.DataFrame
    sampled: Ints
    sizes: Ints
    unit_group: Ints
    """The group of each sampled unit."""
    group: Ints
    """This and the rest have an entry per part: the unsampled units of one cell in one group. None is empty."""
    leaf: Ints
    unsampled: Ints
    covariates: Floats


def group_population(survey: Survey, by: Sequence[str]) -> Grouping:
    by = [spelled(column, survey.frame.columns) for column in by]
    unknown = [column for column in by if column not in survey.frame.columns]
    if unknown:
        raise SurveyError(
            f"The population has no column {listing(unknown)} to group by. "
            + (f"Its columns are {listing(survey.frame.columns, 40)}." if len(survey.frame.columns) else "")
        )
    labels, row_group = code_labels(survey.frame, by, role="population")
    first, row_part = distinct_rows(row_group, survey.row_cell)
    group, cell = row_group[first], survey.row_cell[first]
    unit_part = row_part[survey.unit_row] if survey.unit_row.size else _unit_parts(survey, by, first)
    sizes = group_counts(row_part, survey.row_size, len(first))
    sampled = np.bincount(unit_part, minlength=len(first)).astype(np.int64)
    check_sample_fits(survey.frame.iloc[first][list(dict.fromkeys([*survey.area, *by]))], sampled, sizes)
    unsampled, covariates = sizes - sampled, survey.cell_covariates[cell]
    if survey.means_only:
        if len(first) > len(survey.cell_leaf):
            raise SurveyError(
                f"Covariate means are known for whole areas only, which {listing(by)} would split."
            )
        seen = np.column_stack([group_sums(unit_part, x, len(first)) for x in survey.covariates.T])
        covariates = (sizes[:, None] * covariates - seen) / np.maximum(unsampled, 1)[:, None]
    left = unsampled > 0
    return Grouping(
        labels,
        group_counts(group, sampled, len(labels)),
        group_counts(group, sizes, len(labels)),
        group[unit_part],
        group[left],
        survey.cell_leaf[cell[left]],
        unsampled[left],
        covariates[left],
    )


def _unit_parts(survey: Survey, by: Sequence[str], first: Ints) -> Ints:
    """Each sampled unit's part: its cell's only one, or else the one that its own `by` columns name."""
    cell = survey.row_cell[first]
    if np.bincount(cell)[survey.unit_cell].max() == 1:
        return np.argsort(cell)[np.searchsorted(np.sort(cell), survey.unit_cell)]
    # Columns that the sample lacks are no obstacle if the cell settles them.
    own = [column for column in by if column in survey.units.columns]
    matched = match_labels(survey.units, survey.frame, own)
    _, key = distinct_rows(
        np.concatenate([cell, survey.unit_cell]), np.concatenate([matched.population[first], matched.sample])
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
