"""A response and the statistics asked of it, as the variables whose means, totals or quantiles are wanted."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.labels import code_labels, label_names
from pysurvdp.inputs.tables import numeric_column
from pysurvdp.prediction.statistics import Statistic

_MOST_CATEGORIES = 1000
_NUMBER = r"[-+$€£.\s]*\d[\d.,\s]*(?:[eE][-+]?\d+)?[%€\s]*"


@dataclass(frozen=True)
class Measure:
    """The mean of `values`, or their total, or their quantile at `probability`."""

    name: str
    values: Floats
    total: bool = False
    probability: float | None = None


@dataclass(frozen=True)
class Response:
    """Each row's number, or its position among `categories`; NaN where it is missing."""

    column: str
    values: Floats
    categories: list[str] | None

    @property
    def answered(self) -> Bools:
        return ~np.isnan(self.values)

    def measures(self, statistics: Sequence[Statistic], used: Bools) -> Iterator[Measure]:
        """What to estimate from the rows that `used` marks, one variable at a time to spare memory."""
        values = self.values[used]
        for statistic in statistics:
            if self.categories is None:
                yield _numeric_measure(statistic, values)
                continue
            total = statistic.kind == "total"
            for code, category in enumerate(self.categories):
                name = f"{'total:' if total else ''}{self.column}={category}"
                yield Measure(name, (values == code).astype(np.float64), total)


def check_statistics(statistics: Sequence[Statistic], engine: str) -> None:
    """Refuse the statistics that an engine has no estimator for."""
    for statistic in statistics:
        if statistic.kind not in ("mean", "total", "quantile", "below", "above", "poverty_gap"):
            raise SurveyError(
                f"There is no direct estimator of {statistic.name!r}. Choose from mean, total, below:x, "
                "above:x, poverty_gap:x and, with engine='r', median and percentiles such as q85."
            )
        if statistic.kind == "quantile" and engine != "r":
            raise SurveyError(
                f"The percentile {statistic.name!r} comes from R's survey: set engine='r' (--engine r)."
            )


def read_response(
    table: pd.DataFrame, column: str, statistics: Sequence[Statistic], categorical: bool | None
) -> Response:
    """The response as numbers or as categories; by its type, unless `categorical` says which."""
    answered = table[column].notna().to_numpy()
    if not answered.any():
        raise SurveyError(f"Column {column!r} of the sample has no responses. Check the column's name.")
    if categorical is None:
        categorical = _holds_categories(table[column][answered])
    if not categorical:
        try:
            return Response(column, numeric_column(table, column, role="sample"), None)
        except SurveyError as error:
            raise SurveyError(
                f"{error} If they are categories, set categorical=True (--categorical)."
            ) from None
    numeric = [statistic.name for statistic in statistics if statistic.kind not in ("mean", "total")]
    if numeric:
        raise SurveyError(
            f"Column {column!r} holds categories, and {listing(numeric)} needs numbers. "
            "Ask for 'mean' (each category's proportion) or 'total' (its count)."
        )
    labels, codes = code_labels(table.loc[answered, [column]], [column], role="sample")
    if len(labels) > _MOST_CATEGORIES:
        raise SurveyError(
            f"Column {column!r} has {len(labels):,} categories ({listing(label_names(labels), 3)}), and the "
            f"limit is {_MOST_CATEGORIES:,}. Merge them, or convert the column to numbers."
        )
    values = np.full(len(table), np.nan)
    values[answered] = codes
    return Response(column, values, label_names(labels))


def _holds_categories(answers: pd.Series) -> bool:
    kind = pd.api.types.infer_dtype(answers)
    if kind in ("categorical", "boolean"):
        return True
    if kind != "string":
        return False
    # Numbers with a stray word among them, or written as "1,5" or "$20", are numbers to be corrected.
    return bool(answers.str.fullmatch(_NUMBER).mean() < 0.5)


def _numeric_measure(statistic: Statistic, values: Floats) -> Measure:
    if statistic.kind == "quantile":
        return Measure(statistic.name, values, probability=statistic.value)
    if statistic.kind == "below":
        values = (values < statistic.value).astype(np.float64)
    elif statistic.kind == "above":
        values = (values > statistic.value).astype(np.float64)
    elif statistic.kind == "poverty_gap":
        values = np.maximum(1 - values / statistic.value, 0)
    return Measure(statistic.name, values, statistic.kind == "total")
