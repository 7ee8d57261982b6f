"""Every form of the `population` argument, as one table with a size for each row."""

import numbers
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Ints
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.file import setting
from pysurvdp.files.headers import RENAMED
from pysurvdp.inputs.labels import code_labels, label_names
from pysurvdp.inputs.tables import load_table, numeric_column, rows
from pysurvdp.inputs.totals import check_no_totals, total_rows, without_last_total

MOST_UNITS = 10**13

_SIZE_NAME = re.compile(
    r"n[hid]?|n[ _.].*|.*[ _.]n|(.*[ _.])?pop(ulation)?([ _.\d].*|size|total|n)?|"
    r"sizes?|counts?|freq(uency)?|total|units|number|inhabitants",
    re.IGNORECASE,
)
_NAME_THE_SIZE = "If a column holds the sizes, name it with size (--size), or call it 'N'."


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
    """Read and check a population. Rows with sizes must differ in their area or covariate columns.

    Rows that are totals of other rows are left out, with a warning.
    """
    column = "N" if size is None else size
    keys = list(dict.fromkeys([*area, *covariates]))
    if size in keys:
        raise SurveyError(f"Column {size!r} cannot be both the size and an area or covariate. Rename one.")
    table = load_table(
        _as_table(population, area, column),
        role="population",
        columns=[*keys, *([] if size is None else [size])],
        optional=[column],
        labels=area,
        covariates=covariates,
        keep_totals=True,
    )
    if not len(table):
        raise SurveyError("The population has no rows.")
    if column not in table.columns or column in keys:
        if isinstance(population, str | os.PathLike):
            table = without_last_total(table)
        check_no_totals(table, area)
        _check_census(table, area, keys)
        return Population(table, np.ones(len(table), dtype=np.int64), census=True)
    if size is None and table.attrs.get(RENAMED, {}).get(column) == "n":
        _check_small_n(table, keys)
    totals = total_rows(table, area, covariates, numeric_column(table, column, role="population"))
    if totals.any():
        table = _without_totals(table, totals, covariates)
    sizes = _check_sizes(table, column, area)
    cells, codes = code_labels(table, keys, role="population", quiet=True)
    repeated = np.bincount(codes) > 1
    if repeated.any():
        raise _repeated_sizes(table.drop(columns=column), keys, cells[repeated], bool(covariates))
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


def _as_table(population: Any, area: Sequence[str], column: str) -> Any:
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


def _repeated_sizes(
    table: pd.DataFrame, keys: Sequence[str], cells: pd.DataFrame, covariates: bool
) -> SurveyError:
    if not keys:
        return SurveyError(
            f"The population has {len(table):,} sizes, but no area is named. Name the area's column with "
            f"area (--area), or give their sum. Its other columns are {listing(table.columns) or 'none'}."
        )
    texts = table.astype(str)
    distinct = len(texts[list(keys)].drop_duplicates())
    differing = [
        name
        for name in table.columns
        if name not in keys and len(texts[[*keys, name]].drop_duplicates()) > distinct
    ]
    remedy = (
        f" The rows differ in {listing(differing, 5)}: add them up, or use that as an area or a covariate."
    )
    return SurveyError(
        f"The population's sizes are repeated for {listing(label_names(cells))}. "
        f"Give one row for each {'area and covariate cell' if covariates else 'area'}.{remedy * bool(differing)}"
    )


def _size_like(table: pd.DataFrame, keys: Sequence[str]) -> list[str]:
    return [name for name in table.columns if name not in keys and _SIZE_NAME.fullmatch(name)]


def _check_census(table: pd.DataFrame, area: Sequence[str], keys: Sequence[str]) -> None:
    """Refuse, or report, a table of sizes that is about to be taken for a census."""
    others = [name for name in table.columns if name not in keys]
    likely = _size_like(table, keys)
    if len(code_labels(table, area, role="population", quiet=True)[0]) == len(table):
        raise SurveyError(
            f"The population has one row{' per area' if area else ''} but no size column 'N', so it would be "
            f"read as a census of one unit{' per area' if area else ''}. {_NAME_THE_SIZE}"
            + (f" It could be {listing(likely or others)}." if others else "")
        )
    likely = [name for name in likely if table[name].dtype.kind in "iuf"]
    if likely:
        warn(
            f"The population is read as a census, one row per unit, although it has a column "
            f"{listing(likely)}. {_NAME_THE_SIZE}"
        )


def _check_small_n(table: pd.DataFrame, keys: Sequence[str]) -> None:
    """A column n may be the size in lower case, or the sample's size."""
    if rivals := _size_like(table, [*keys, "N"]):
        raise SurveyError(
            f"The population has no column 'N', and its sizes could be in {listing(['n', *rivals])}. "
            "Name the right one with size (--size)."
        )
    warn(
        "The population has no column 'N', so its column 'n' is taken as the population's sizes. "
        "Name the size column with size (--size) to confirm or correct this."
    )


def _without_totals(table: pd.DataFrame, totals: Bools, covariates: Sequence[str]) -> pd.DataFrame:
    kept = table[~totals].copy()
    for name in covariates:
        # The word "Total" will have turned a column of numbers into text.
        if table[name].dtype.kind == "O" and not isinstance(table[name].dtype, pd.CategoricalDtype):
            before, after = (
                pd.to_numeric(part[name].astype(object), errors="coerce") for part in (table, kept)
            )
            if after.notna().all() and (before.isna() & table[name].notna()).any():
                kept[name] = numeric_column(kept, name, role="population")
    return kept


def _check_sizes(table: pd.DataFrame, column: str, area: Sequence[str]) -> Ints:
    sizes = numeric_column(table, column, role="population")
    if table[column].dtype.kind == "b":
        raise SurveyError(f"The population's size {column!r} is true or false. Give whole numbers of units.")
    faults = {
        "missing": np.isnan(sizes),
        "negative": sizes < 0,
        "fractional": sizes != np.floor(sizes),
    }
    for fault, bad in faults.items():
        if bad.any():
            where = rows(table, bad)
            if area:
                where = f"{listing(label_names(table.loc[bad, list(area)]))} ({where})"
            marks = f" If a point separates thousands, say so: {setting('thousands', '.')}."
            raise SurveyError(
                f"The population's size {column!r} is {fault} for {where}. "
                f"Each size must be a whole number of units.{marks if fault == 'fractional' else ''}"
            )
    if not 0 < sizes.sum() <= MOST_UNITS:
        raise SurveyError(f"The population has {sizes.sum():,.0f} units; it must have 1 to {MOST_UNITS:,}.")
    return sizes.astype(np.int64)
