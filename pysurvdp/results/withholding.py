"""Empties the figures of groups whose sample is too small to publish."""

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.arguments import check_count


def withhold(table: pd.DataFrame, least_n: int | None) -> tuple[pd.DataFrame, Bools]:
    """A table of results without the figures after `N` wherever `n` is under `least_n`, and those rows."""
    if least_n is None:
        return table, np.zeros(len(table), dtype=bool)
    least_n = check_count(least_n, "least_n (--least-n)", least=0)
    if table["n"].isna().any():
        raise SurveyError("least_n (--least-n) needs each group's sample size, and this fit was given none.")
    withheld, first = (table["n"] < least_n).to_numpy(), list(table.columns).index("N") + 1
    figures = table.iloc[:, first:].mask(np.broadcast_to(withheld[:, None], table.iloc[:, first:].shape))
    return pd.concat([table.iloc[:, :first], figures], axis=1), withheld
