"""Every form of the `population` argument, as one table with a size for each row."""

import itertools
import numbers
import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Ints
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.headers import RENAMED, folded
from pysurvdp.files.metadata import rename_column
from pysurvdp.inputs.arguments import Columns, check_columns
from pysurvdp.inputs.labels.matching import code_labels, label_names
from pysurvdp.inputs.labels.respelling import without_marks
from pysurvdp.inputs.published.breakdowns import hidden_counts
from pysurvdp.inputs.published.sizes import read_sizes
from pysurvdp.inputs.published.totals import check_no_totals, without_last_total
from pysurvdp.inputs.tables import load_table, rows

_SIZE_NAME = re.compile(
    r"n[hid]?|n[ _.].*|.*[ _.]n|(.*[ _.])?pop(ulation)?([ _.\d].*|size|total|n)?|"
    r"sizes?|counts?|freq(uency)?|total|units|number|inhabitants|obs_?value(:.*)?|observations?|"
    r"(number|no\.?|count) of (persons|people|residents)|popestimate\d*|tot_pop|[bc]\d{5}[a-i]?_\d{3}e|"
    r"(.*_)?anzahl|einwohner|bev(ö|oe)lkerung|effectifs?|poblaci[oó]n|popolazione|habitante?s",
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
    population: Any,
    *,
    area: Sequence[str],
    size: str | None,
    covariates: Sequence[str] = (),
    population_area: Columns = None,
    sample: pd.DataFrame | None = None,
) -> Population:
    """Read and check a population. `population_area` names its area columns, which are renamed as in `area`.

    Rows that count the units of other rows again are left out, with a warning. The loaded `sample` helps to
    tell them, since a sampled area or category is no total. Rows with sizes may be finer than the job's cells.
    """
    column = "N" if size is None else size
    own = _own_names(area, population_area)
    keys = list(dict.fromkeys([*area, *covariates]))
    if size in keys or size in own:
        raise SurveyError(f"Column {size!r} cannot be both the size and an area or covariate. Rename one.")
    needed = [*own, *(name for name in covariates if name not in area)]
    try:
        table = load_table(
            _as_table(population, own, column),
            role="population",
            columns=[*needed, *([] if size is None else [size])],
            optional=[column],
            labels=own,
            covariates=covariates,
            counts=[] if column in needed else [column],
            keep_totals=True,
        )
    except SurveyError as error:
        if population_area is None and any(f"no column {name!r}" in str(error) for name in area):
            raise SurveyError(
                f"{error} If the area column has another name there, give it as population_area "
                "(--population-area)."
            ) from None
        if " or --sheet " in str(error):
            raise SurveyError(f"{error} For the population, the option is --population-sheet.") from None
        raise
    if not len(table):
        raise SurveyError("The population has no rows.")
    table = _renamed(table, own, area)
    census = column not in table.columns or column in keys
    if not census:
        table = _filled_down(table, column)
    for name in keys:
        table = without_marks(table, name, sample)
    if census:
        if isinstance(population, str | os.PathLike):
            table = without_last_total(table)
        check_no_totals(table, area)
        _check_census(table, area, keys, sample)
        return Population(table, np.ones(len(table), dtype=np.int64), census=True)
    if size is None and table.attrs.get(RENAMED, {}).get(column) == "n":
        _check_small_n(table, keys)
    return Population(*read_sizes(table, column, area, covariates, sample), census=False)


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


def _filled_down(table: pd.DataFrame, size: str) -> pd.DataFrame:
    """A table whose first columns give each label once, above blank cells, with the label in every row."""
    names = list(table.columns)
    for name, following in itertools.pairwise(names[: names.index(size)]):
        given = table[name].notna().to_numpy()
        if table[name].dtype.kind == "O":
            given = given & (table[name] != "").to_numpy(dtype=bool, na_value=False)
        outer = table[names[: names.index(name) + 1]]
        runs = np.count_nonzero(given[:-1] & ~given[1:])
        if not given[0] or given.mean() > 2 / 3 or 2 * runs < given.sum() or table[following].isna().all():
            break
        if outer[given].astype(str).duplicated().any():
            break
        warn(
            f"Blank cells in column {name!r} of the population repeat the label above, in {rows(table, ~given)}."
        )
        table = table.assign(**{name: table[name].where(given).ffill()})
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


def _size_like(table: pd.DataFrame, keys: Sequence[str]) -> list[str]:
    return [name for name in table.columns if name not in keys and _SIZE_NAME.fullmatch(name)]


def _check_census(
    table: pd.DataFrame, area: Sequence[str], keys: Sequence[str], sample: pd.DataFrame | None
) -> None:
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
    # What the sample has measured of each unit is no count.
    measured = set(map(folded, () if sample is None else sample.columns))
    if likely:
        warn(
            f"The population is read as a census, one row per unit, although it has a column "
            f"{listing(likely)}. {_NAME_THE_SIZE}"
        )
    elif counts := hidden_counts(table, keys, [name for name in others if folded(name) in measured]):
        warn(
            "The population is read as a census, one row per unit, although it looks like a table of counts: it "
            f"has one row for each combination of its categories, and numbers in {listing(counts[::-1], 5)}. "
            + _NAME_THE_SIZE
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
