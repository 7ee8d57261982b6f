"""Empties the figures of groups whose sample is too small to publish."""

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.arguments import check_count

SAMPLE_COLUMNS = {"n": "n", "N": "N", "clusters": "Clusters", "effective_n": "Effective n"}
"""The columns of a summary that describe a group's sample, and their headings."""


def sample_columns(table: pd.DataFrame) -> list[str]:
    """Those that a table of results has, and that are known for some group."""
    own = table.iloc[:, list(table.columns).index("statistic") :]
    return [name for name in SAMPLE_COLUMNS if name in own and own[name].notna().any()]


def withhold(table: pd.DataFrame, least_n: int | None) -> tuple[pd.DataFrame, Bools]:
    """A table of results without its figures wherever `n` is under `least_n`, and those rows."""
    if least_n is None:
        return table, np.zeros(len(table), dtype=bool)
    least_n = check_count(least_n, "least_n (--least-n)", least=0)
    if table["n"].isna().any():
        raise SurveyError("least_n (--least-n) needs each group's sample size, and this fit was given none.")
    withheld, names = (table["n"] < least_n).to_numpy(), list(table.columns)
    first = 1 + max(names.index(name, names.index("statistic")) for name in sample_columns(table))
    figures = table.iloc[:, first:].mask(np.broadcast_to(withheld[:, None], table.iloc[:, first:].shape))
    return pd.concat([table.iloc[:, :first], figures], axis=1), withheld
