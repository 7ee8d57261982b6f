"""Guesses about a population's columns: which may hold sizes, and which give each label only once."""

import itertools
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.headers import folded
from pysurvdp.files.text_cells import rows
from pysurvdp.inputs.labels.matching import code_labels, row_codes
from pysurvdp.inputs.published.breakdowns import hidden_counts

_SIZE_NAME = re.compile(
    r"n[hid]?|n[ _.].*|.*[ _.]n|(.*[ _.])?pop(ulation)?([ _.\d].*|size|total|n)?|"
    r"sizes?|counts?|freq(uency)?|total|units|number|inhabitants|obs_?value(:.*)?|observations?|"
    r"(number|no\.?|count) of (persons|people|residents)|popestimate\d*|tot_pop|[bc]\d{5}[a-i]?_\d{3}e|"
    r"(.*_)?anzahl|einwohner|bev(ö|oe)lkerung|effectifs?|poblaci[oó]n|popolazione|habitante?s",
    re.IGNORECASE,
)
_FREQUENCY = re.compile(r"n[hid]?|counts?|freq(uency)?|obs_?value.*|(.*_)?anzahl|effectifs?", re.IGNORECASE)
_SMALL_NUMBER, _SHARED_BY = 20, 5
"""Judgements. A household has fewer members; and counts so far apart would not each recur in so many rows."""
_NAME_THE_SIZE = "If a column holds the sizes, name it with size (--size), or call it 'N'."


def filled_down(table: pd.DataFrame, size: str) -> pd.DataFrame:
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


def size_like(table: pd.DataFrame, keys: Sequence[str]) -> list[str]:
    return [name for name in table.columns if name not in keys and _SIZE_NAME.fullmatch(name)]


def check_census(
    table: pd.DataFrame, area: Sequence[str], keys: Sequence[str], sample: pd.DataFrame | None, *, guess: bool
) -> None:
    """Refuse, or report, a table of sizes that is about to be taken for a census."""
    others = [name for name in table.columns if name not in keys]
    likely = size_like(table, keys)
    if len(code_labels(table, area, role="population", quiet=True)[0]) == len(table):
        raise SurveyError(
            f"The population has one row{' per area' if area else ''} but no size column 'N', so it would be "
            f"read as a census of one unit{' per area' if area else ''}. {_NAME_THE_SIZE}"
            + (f" It could be {listing(likely or others)}." if others else "")
        )
    if not guess:
        return
    # What the sample has measured of each unit is no count, unless the table's shape and the name both say so.
    sampled = set(map(folded, () if sample is None else sample.columns))
    measured = [name for name in others if folded(name) in sampled]
    counts = hidden_counts(table, area, {*keys, *measured} - set(likely))
    likely = [name for name in likely if table[name].dtype.kind in "iuf"]
    if likely := [
        name for name in likely if name in counts or (name not in measured and _may_count(table, name, area))
    ]:
        warn(
            f"The population is read as a census, one row per unit, although it has a column "
            f"{listing(likely)}. {_NAME_THE_SIZE}"
        )
    elif counts:
        warn(
            "The population is read as a census, one row per unit, although it looks like a table of counts: it "
            f"has one row for each combination of its categories, and numbers in {listing(counts[::-1], 5)}. "
            + _NAME_THE_SIZE
        )


def _may_count(table: pd.DataFrame, name: str, area: Sequence[str]) -> bool:
    """Whether a column is neither a unit's own small number, such as its members, nor its area's or its town's."""
    values = table[name].dropna()
    if not len(values) or values.min() < 0:
        return False
    if values.median() < _SMALL_NUMBER:
        return bool(_FREQUENCY.fullmatch(name))
    of_areas = row_codes(table, [*area, name]).max() == row_codes(table, area).max()
    of_places = of_areas or values.median() > 10 * values.nunique()
    return values.nunique() * _SHARED_BY > len(values) or not of_places


def check_small_n(table: pd.DataFrame, keys: Sequence[str]) -> None:
    """A column n may be the size in lower case, or the sample's size."""
    if rivals := size_like(table, [*keys, "N"]):
        raise SurveyError(
            f"The population has no column 'N', and its sizes could be in {listing(['n', *rivals])}. "
            "Name the right one with size (--size)."
        )
    warn(
        "The population has no column 'N', so its column 'n' is taken as the population's sizes. "
        "Name the size column with size (--size) to confirm or correct this."
    )
