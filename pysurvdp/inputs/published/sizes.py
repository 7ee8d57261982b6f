"""A published table of sizes, made into rows that count each unit once, in whole numbers."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints, group_counts, group_sums
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.file import setting
from pysurvdp.files.headers import RENAMED
from pysurvdp.files.text_cells import rows
from pysurvdp.inputs.labels.matching import code_labels, label_names, number_labels, row_codes
from pysurvdp.inputs.labels.respelling import in_sample
from pysurvdp.inputs.numeric import numeric_column
from pysurvdp.inputs.published.breakdowns import (
    breakdown_totals,
    covariate_totals,
    doubtful_breakdown,
    find_breakdown,
    holds_periods,
)
from pysurvdp.inputs.published.parents import ListedAreas, overlapping_areas
from pysurvdp.inputs.published.rounding import (
    Rounding,
    check_not_shares,
    in_units,
    may_be_grouped,
    round_within_areas,
    share_out_totals,
)
from pysurvdp.inputs.published.totals import named_totals, total_rows
from pysurvdp.limits import MOST_UNITS


def read_sizes(
    table: pd.DataFrame,
    column: str,
    area: Sequence[str],
    covariates: Sequence[str],
    sample: pd.DataFrame | None,
    *,
    guess: bool,
) -> tuple[pd.DataFrame, Ints]:
    """The rows that are no totals of others, without the column of sizes, and their sizes."""
    if table[column].dtype.kind == "b":
        raise SurveyError(f"The population's size {column!r} is true or false. Give whole numbers of units.")
    keys = list(dict.fromkeys([*area, *covariates]))
    covariates = keys[len(area) :]
    sizes = numeric_column(table, column, role="population")
    breakdown = find_breakdown(table, keys, column)
    # A blank covariate is a total, or is missing. It is surely missing if the sample has about as many.
    given, sampled = table, table[:0] if sample is None else sample
    shares = {
        name: sampled[name].isna().sum() / max(len(sampled), 1) for name in covariates if name in sampled
    }
    table = _blanks_named(table, sizes, {name: 2 * share + 0.05 for name, share in shares.items() if share})
    if guess:
        kept = counted_once(table.drop(columns=column), area, covariates, breakdown, sizes, sample)
        if not kept.all():
            given, sizes = _retyped(given, kept, [*covariates, *breakdown]), sizes[kept]
    table = _blanks_named(
        given, sizes, {name: max(2 * shares.get(name, 0), 0.15) + 0.05 for name in covariates}
    )
    for fault, bad in (("missing", np.isnan(sizes)), ("negative", sizes < 0)):
        if bad.any():
            raise _bad_size(table, column, area, fault, bad)
    cell = number_labels(table, keys, role="population")
    cells = cell.max() + 1
    if cells < len(table) and (not breakdown or row_codes(table, [*keys, *breakdown]).max() + 1 < len(table)):
        labels, cell = code_labels(table, keys, role="population", quiet=True)
        raise _repeated_sizes(
            table.drop(columns=column), keys, labels[np.bincount(cell) > 1], bool(covariates)
        )
    if doubtful := [name for name in doubtful_breakdown(breakdown) if table[name].nunique() > 1]:
        warn(
            f"The population's sizes are added up over {listing(doubtful)}, which the job does not use. "
            "If its rows count the same units again, keep only one set of them."
        )
    if guess:
        sizes = in_units(table, column, table.attrs.get(RENAMED, {}).get(column, column), sizes)
    if (sizes != np.floor(sizes)).any():
        sizes = _rounded(table, column, area, keys, sizes)
    if not 0 < sizes.sum() <= MOST_UNITS:
        raise SurveyError(f"The population has {sizes.sum():,.0f} units; it must have 1 to {MOST_UNITS:,}.")
    table, whole = given.drop(columns=column), sizes.astype(np.int64)
    if covariates and len(table) > cells == row_codes(table, area).max() + 1:
        # Covariates that are constant within areas may be their means, which a table gives in one row an area.
        first = np.unique(cell, return_index=True)[1]
        constant = [name for name in table.columns if name in keys or _is_constant(table, name, keys)]
        return table.iloc[first][constant], group_counts(cell, whole, cells)
    return table, whole


def _blanks_named(table: pd.DataFrame, sizes: Floats, most: dict[str, float]) -> pd.DataFrame:
    """The table with a label for the blanks of each column in which they hold at `most` this share of the units."""
    for name, share in most.items():
        blank = table[name].isna().to_numpy()
        if blank.any() and np.nansum(sizes[blank]) <= share * np.nansum(sizes):
            table = table.assign(**{name: table[name].astype(object).where(~blank, "(missing)")})
    return table


def _is_constant(table: pd.DataFrame, column: str, keys: Sequence[str]) -> bool:
    texts = table[[*keys, column]].astype(str)
    return bool(row_codes(texts, [*keys, column]).max() == row_codes(texts, keys).max())


def counted_once(
    table: pd.DataFrame,
    area: Sequence[str],
    covariates: Sequence[str],
    breakdown: Sequence[str],
    sizes: Floats,
    sample: pd.DataFrame | None,
) -> Bools:
    """The rows to keep. The others are reported in one warning."""
    keys = [*area, *covariates]
    kept, reasons = np.ones(len(table), dtype=bool), []

    def leave_out(found: Bools, columns: Sequence[str]) -> None:
        if found.any():
            labels = label_names(
                table[kept][found][list(columns)].drop_duplicates().astype(object).fillna("")
            )
            reasons.append(f"{' / '.join(columns)} {listing(labels, 6)}")
            kept[np.flatnonzero(kept)[found]] = False

    if breakdown:
        leave_out(breakdown_totals(table, keys, breakdown, sizes), breakdown)
    several = covariates and row_codes(table, area).max() + 1 < len(table)
    for column in covariates if several else ():
        others = [name for name in (*keys, *breakdown) if name != column]
        sampled = (
            in_sample(sample, table[kept], [column]) if sample is not None and column in sample else None
        )
        leave_out(covariate_totals(table[kept], column, others, sizes[kept], sampled), [column])
    if area:
        # An area in a period is a cell of that area.
        places = area[:-1] if len(area) > 1 and holds_periods(table, area[-1]) else area
        cells = [name for name in (*keys, *breakdown) if name not in places]
        leave_out(_overlapping_rows(table[kept], places, cells, sizes[kept], sample), places)
    filled = [
        name for name in breakdown if table[name][kept].notna().all() and table[name][kept].nunique() > 1
    ]
    leave_out(total_rows(table[kept], area, [*covariates, *filled], sizes[kept]), keys)
    if reasons:
        warn(
            f"Left out the population's totals, in {rows(table, ~kept)}, since they count units that other rows "
            f"count too: {'; '.join(reasons)}."
        )
    return kept


def _overlapping_rows(
    table: pd.DataFrame, area: Sequence[str], cells: Sequence[str], sizes: Floats, sample: pd.DataFrame | None
) -> Bools:
    """The rows of the areas that hold others, or that lie within the sample's."""
    left_out = np.zeros(len(table), dtype=bool)
    plain = ~named_totals(table, area) & table[list(cells)].notna().all(axis=1).to_numpy()
    table, sizes = table[plain], sizes[plain]
    if len(table) < 3 or not (sizes >= 0).all() or sizes.sum() > 1e3 * MOST_UNITS:
        return left_out
    label, key = row_codes(table, area), row_codes(table, [*area, *cells])
    # A region and its only or chief district may have one name.
    turn = pd.Series(key).groupby(key).cumcount().to_numpy() if key.max() + 1 < len(key) else 0
    node = pd.factorize(label + len(label) * turn)[0]
    first = np.unique(node, return_index=True)[1]
    totals = group_sums(node, sizes, len(first))
    sampled = (
        np.zeros(len(first), dtype=bool) if sample is None else in_sample(sample, table.iloc[first], area)
    )
    if np.any(turn):
        sampled &= np.isin(np.arange(len(first)), pd.Series(totals).groupby(label[first]).idxmin())
    unit = Rounding.of(sizes).unit * np.sqrt(len(table) / len(first))
    areas = ListedAreas(table.iloc[first].drop(columns=list(cells)), area, totals, sampled, Rounding(unit))
    left_out[plain] = overlapping_areas(areas)[node]
    return left_out


def _retyped(table: pd.DataFrame, chosen: Bools, columns: Sequence[str]) -> pd.DataFrame:
    """Some rows, with the types that these columns would have had without the others."""
    kept = table[chosen].copy()
    for name in columns:
        # The word "Total" will have turned a column of numbers into text.
        if table[name].dtype.kind == "O" and not isinstance(table[name].dtype, pd.CategoricalDtype):
            before, after = (
                pd.to_numeric(part[name].astype(object), errors="coerce") for part in (table, kept)
            )
            if after.notna().all() and (before.isna() & table[name].notna()).any():
                kept[name] = numeric_column(kept, name, role="population")
    return kept


def _rounded(
    table: pd.DataFrame, column: str, area: Sequence[str], keys: Sequence[str], sizes: Floats
) -> Floats:
    leaf, cell = (code_labels(table, columns, role="population", quiet=True)[1] for columns in (area, keys))
    fractional = sizes != np.floor(sizes)
    check_not_shares(column, sizes, leaf)
    if share_out_totals(sizes, leaf):
        return round_within_areas(sizes, leaf, cell)
    if len(sizes) == 1 or may_be_grouped(sizes, leaf):
        advice = f" If a point separates thousands, say so: {setting('thousands', '.')}."
        raise _bad_size(table, column, area, "fractional", fractional, advice)
    warn(
        f"The population's size {column!r} is fractional in {rows(table, fractional)}. The sizes are rounded to "
        "whole numbers, so that each area keeps its rounded total."
    )
    return round_within_areas(sizes, leaf, cell)


def _bad_size(
    table: pd.DataFrame, column: str, area: Sequence[str], fault: str, bad: Bools, advice: str = ""
) -> SurveyError:
    where = rows(table, bad)
    if area:
        where = f"{listing(label_names(table.loc[bad, list(area)]))} ({where})"
    return SurveyError(
        f"The population's size {column!r} is {fault} for {where}. Each size must be a whole number of units.{advice}"
    )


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
