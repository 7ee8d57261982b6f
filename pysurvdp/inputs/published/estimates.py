"""The rows of a table of direct estimates that hold other rows: a country and its states among their counties."""

import math
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats
from pysurvdp.errors import SurveyError, listing, unrecorded, warn
from pysurvdp.files.text_cells import rows
from pysurvdp.inputs.labels.matching import label_names, row_codes
from pysurvdp.inputs.numeric import numeric_column
from pysurvdp.inputs.published.columns import size_like
from pysurvdp.inputs.published.parents import nested_by_codes
from pysurvdp.inputs.published.sizes import counted_once
from pysurvdp.inputs.published.totals import certain_totals

_LEAST_COUNT = 100
"""Smaller counts add up by chance too often to be searched unasked. A judgement."""
_COINCIDENCE = 1e-3
"""The chance below which nested codes, each with a more precise row than its parts', are no accident."""


def without_wholes(
    table: pd.DataFrame, area: Sequence[str], time: str | None, size: str | None, estimate: str
) -> pd.DataFrame:
    """The table without the rows that are called totals, or whose size is the sum of others'.

    Without `size`, any column that counts people will do, and so will estimates that are themselves counts.
    """
    if (named := certain_totals(table, area)).any() and not named.all():
        labels = dict.fromkeys(label_names(table.loc[named, list(area)]))
        warn(f"Left out the totals {listing(labels, 6)}, in {rows(table, named)}, which are no areas.")
        table = table[~named]
    periods = [] if time is None else [time]
    if size is not None:
        sizes = numeric_column(table, size, role="data")
        return table[counted_once(table.drop(columns=size), area, periods, [], sizes, None)]
    for name in dict.fromkeys([*size_like(table, [*area, *periods]), estimate]):
        if table[name].dtype.kind in "iuf" and (counts := _counts(table[name])) is not None:
            try:
                kept, notes = unrecorded(lambda: counted_once(table, area, periods, [], counts, None))
            except SurveyError:
                continue
            if not kept.all():
                warn(notes[-1])
                return table[kept]
    return table


def _counts(column: pd.Series) -> Floats | None:
    values = column.to_numpy(dtype=float, na_value=np.nan)
    whole = len(values) and np.isfinite(values).all() and not (values % 1).any()
    return values if whole and values.min() >= 0 and np.median(values) >= _LEAST_COUNT else None


def doubt_levels(table: pd.DataFrame, area: Sequence[str], precisions: Floats) -> None:
    """Warn of areas whose codes hold others', and whose estimates are more precise than all of those.

    They cannot be left out with confidence where the table has no sizes, or lacks some of their parts.
    """
    label = row_codes(table, area)
    first = np.unique(label, return_index=True)[1]
    codes = table[area[-1]].iloc[first]
    if (pd.to_numeric(codes.astype(str), errors="coerce") <= 3 * len(codes)).all():
        return  # Serial numbers: 1 does not hold 10 to 19, though it may be the largest area.
    known = np.nan_to_num(pd.Series(precisions).groupby(label).median().to_numpy())
    for children in nested_by_codes(codes):
        sure = [row for row, parts in children.items() if known[row] > known[parts].max() > 0]
        log_chance = math.log(math.comb(len(children), len(sure)))
        log_chance -= sum(math.log(len(children[row]) + 1) for row in sure)
        if len(sure) >= 0.75 * len(children) and log_chance < math.log(_COINCIDENCE):
            wholes: Bools = np.isin(label, list(children))
            warn(
                f"By their codes, {listing(label_names(table.iloc[first[list(children)]][list(area)]), 6)} hold "
                f"other rows of the table ({rows(table, wholes)}). All rows are taken as areas, so totals may count "
                "units twice. Keep the rows of one level."
            )
            return
