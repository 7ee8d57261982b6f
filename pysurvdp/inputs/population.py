"""Every form of the `population` argument, as one table with a size for each row."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Ints, group_counts
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.labels import code_labels, label_names
from pysurvdp.inputs.tables import load_table, numeric_column, rows

MOST_UNITS = 10**13


@dataclass(frozen=True)
class Population:
    table: pd.DataFrame
    """All the user's columns but the sizes."""
    sizes: Ints
    """The units in each row, sampled ones included."""
    census: bool
    """True if the table came without sizes, one row per unit."""


def load_population(
    population: Any, *, area: Sequence[str], size: str | None, covariates: Sequence[str] = ()
) -> Population:
    """Read and check a population. Rows with sizes must differ in their area or covariate columns."""
    column = "N" if size is None else size
    table = load_table(
        _as_table(population, area, column),
        role="population",
        columns=[*area, *covariates, *([] if size is None else [size])],
        optional=[column],
        labels=area,
    )
    if table.empty:
        raise SurveyError("The population has no rows.")
    if column not in table.columns or column in (*area, *covariates):
        return Population(table, np.ones(len(table), dtype=np.int64), census=True)
    sizes = _check_sizes(table, column, area)
    cells, codes = code_labels(table, [*area, *covariates], role="population")
    repeated = np.bincount(codes) > 1
    if repeated.any():
        raise SurveyError(
            f"The population's sizes are repeated for {listing(label_names(cells[repeated]))}. "
            f"Give one row for each {'area and covariate cell' if covariates else 'area'}."
        )
    return Population(table.drop(columns=column), sizes, census=False)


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


def area_sizes(population: Population, codes: Ints, areas: int) -> Ints:
    """The units in each area, given the area of each row."""
    return group_counts(codes, population.sizes, areas)


def _as_table(population: Any, area: Sequence[str], column: str) -> Any:
    if isinstance(population, numbers.Number):
        if area:
            raise SurveyError(
                f"With area {listing(area)}, population needs each area's size, not one number."
            )
        return pd.DataFrame({column: [population]})
    if isinstance(population, Mapping) and not any(np.ndim(value) for value in population.values()):
        population = pd.Series(dict(population), dtype=object)
    if isinstance(population, pd.Series):
        if population.index.nlevels != len(area):
            raise SurveyError(
                f"The population's sizes are keyed by {population.index.nlevels} label(s), but area names "
                f"{len(area)} column(s). Give one label for each, or one number if there are no areas."
            )
        table = population.index.to_frame(index=False).set_axis(list(area), axis=1)
        table[column] = population.to_numpy()
        return table
    return population


def _check_sizes(table: pd.DataFrame, column: str, area: Sequence[str]) -> Ints:
    sizes = numeric_column(table, column, role="population")
    faults = {
        "missing": np.isnan(sizes),
        "negative": sizes < 0,
        "fractional": sizes != np.floor(sizes),
    }
    for fault, bad in faults.items():
        if bad.any():
            where = listing(label_names(table.loc[bad, list(area)])) if area else rows(table, bad)
            raise SurveyError(
                f"The population's size {column!r} is {fault} for {where}. "
                "Each size must be a whole number of units."
            )
    if not 0 < sizes.sum() <= MOST_UNITS:
        raise SurveyError(f"The population has {sizes.sum():,.0f} units; it must have 1 to {MOST_UNITS:,}.")
    return sizes.astype(np.int64)
