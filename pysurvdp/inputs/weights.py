"""A sample's column of survey weights."""

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.tables import numeric_column, rows


def read_weights(table: pd.DataFrame, column: str) -> Floats:
    weights = numeric_column(table, column, role="sample")
    for fault, bad in (("missing", np.isnan(weights)), ("zero", weights == 0), ("negative", weights < 0)):
        if bad.any():
            raise SurveyError(
                f"The weight {column!r} is {fault} in {rows(table, bad)}. Every response needs a positive weight."
            )
    return weights
