"""Every form of the `population` argument, as one table with a size for each row."""

import numbers
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Ints
from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.metadata import rename_column
from pysurvdp.inputs.arguments import Columns, check_columns
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.inputs.labels.respelling import without_marks
from pysurvdp.inputs.published import TableReader
from pysurvdp.inputs.tables import load_table


@dataclass(frozen=True)
class Population:
    table: pd.DataFrame
    """All the user's columns but the sizes."""
    sizes: Ints
    """The units in each row, sampled ones included."""
    census: bool
    """True if the table came without sizes, one row per unit."""


def load_population(
    population: Any,
    *,
    area: Sequence[str],
    size: str | None,
    covariates: Sequence[str] = (),
    population_area: Columns = None,
    time: str | None = None,
    sample: pd.DataFrame | None = None,
    linked: bool = False,
    guess: bool = True,
    optional: Sequence[str] = (),
) -> Population:
    """Read and check a population. `population_area` names its area columns, which are renamed as in `area`.

    The loaded `sample` helps to `guess` which rows are totals, since a sampled area or category is none. Rows with
    sizes may be finer than the job's cells. Those of the `optional` columns that the table has are covariates too.
    `time` is the last of `area`, if there are periods. A table that is `linked` to the sample by an id is a census.
    """
    column, reader = "N" if size is None else size, TableReader(guess)
    own = _own_names(area, population_area)
    keys = list(dict.fromkeys([*area, *covariates]))
    if size in keys or size in own:
        raise SurveyError(f"Column {size!r} cannot be both the size and an area or covariate. Rename one.")
    needed = [*own, *(name for name in covariates if name not in area)]
    try:
        table = load_table(
            _as_table(population, own, column, time),
            role="population",
            columns=[*needed, *([] if size is None else [size])],
            optional=[column, *optional],
            labels=own,
            covariates=[*covariates, *optional],
            counts=[] if column in needed else [column],
            guess=False,
        )
    except SurveyError as error:
        absent = str(error).partition(" has no column ")[2].partition(". Its columns are")[0]
        if population_area is None and any(repr(name) in absent for name in area if name != time):
            raise SurveyError(
                f"{error} If the area column has another name there, give it as population_area "
                "(--population-area)."
            ) from None
        if time is not None and repr(time) in absent:
            raise SurveyError(
                f"{error} With time, the population needs each area's size in each period."
            ) from None
        if " or --sheet " in str(error):
            raise SurveyError(f"{error} For the population, the option is --population-sheet.") from None
        raise
    if not len(table):
        raise SurveyError("The population has no rows.")
    table = _renamed(table, own, area)
    covariates = list(dict.fromkeys([*covariates, *(name for name in optional if name in table.columns)]))
    keys = list(dict.fromkeys([*area, *covariates]))
    census = column not in table.columns or column in keys
    if not census:
        table = reader.labelled(table, column)
    for name in keys:
        table = without_marks(table, name, sample)
    if census:
        if isinstance(population, str | os.PathLike):
            table = reader.units(table)
        reader.check_labels(table, area)
        TableReader(guess and not linked).check_census(table, area, keys, sample)
        return Population(table, np.ones(len(table), dtype=np.int64), census=True)
    return Population(*reader.sizes(table, size, area, covariates, sample), census=False)


def _own_names(area: Sequence[str], population_area: Columns) -> Sequence[str]:
    own = check_columns(population_area, "population_area")
    if own and len(own) != len(area):
        raise SurveyError(
            f"population_area (--population-area) names {len(own)} column(s), but area names {len(area)}. "
            "Give the population's name for each of the sample's area columns, in the same order."
        )
    return own or area


def _renamed(table: pd.DataFrame, own: Sequence[str], area: Sequence[str]) -> pd.DataFrame:
    """The table with its area columns called as the sample's. Another column of that name makes way."""
    changes = {old: new for old, new in zip(own, area, strict=True) if old != new}
    for name in [name for name in table.columns if name in changes or name in changes.values()]:
        table = rename_column(table, name, f"{name} (population)")
    for old, new in changes.items():
        table = rename_column(table, f"{old} (population)", new)
    return table


def check_sample_fits(labels: pd.DataFrame, sampled: Ints, sizes: Ints) -> None:
    """Refuse more sampled units than an area or cell holds."""
    over = np.flatnonzero(sampled > sizes)
    if over.size:
        names = label_names(labels.iloc[over[:5]])
        cases = [
            f"{name} (n = {sampled[i]:,}, N = {sizes[i]:,})" for name, i in zip(names, over, strict=False)
        ]
        more = f" and {over.size - 5:,} more" if over.size > 5 else ""
        raise SurveyError(
            f"The sample is larger than the population in {', '.join(cases)}{more}. Sizes include the "
            "sampled units. A population table without a size column ('N', or the one that size names) "
            "is read as a census, one row per unit."
        )


def _as_table(population: Any, area: Sequence[str], column: str, time: str | None) -> Any:
    if isinstance(population, bool | np.bool_):
        raise SurveyError(f"population must be a size, a table or a file's path, not {population}.")
    if isinstance(population, numbers.Number):
        if area:
            raise SurveyError(
                f"With area {listing(area)}, population needs each area's size, not one number."
            )
        return pd.DataFrame({column: [population]})
    if isinstance(population, Mapping) and not any(np.ndim(value) for value in population.values()):
        if not population:
            raise SurveyError("The population has no rows.")
        population = pd.Series(dict(population), dtype=object)
    if isinstance(population, pd.Series):
        if time is not None and population.index.nlevels != len(area):
            raise SurveyError(f"With time, the population's sizes must be keyed by {listing(area)}.")
        if population.index.nlevels != len(area):
            raise SurveyError(
                f"The population's sizes are keyed by {population.index.nlevels} label(s), but area names "
                f"{len(area)} column(s). Give one label for each, or one number if there are no areas."
            )
        if len(area) > 1 and set(population.index.names) == set(area):
            population = population.reorder_levels(list(area))
        if column in area:
            raise SurveyError(f"With an area column called {column!r}, set size to another name.")
        table = pd.DataFrame({name: population.index.get_level_values(i) for i, name in enumerate(area)})
        table[column] = population.to_numpy()
        return table
    return population
