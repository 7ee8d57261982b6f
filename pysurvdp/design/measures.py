"""A response and the statistics asked of it, as the variables whose means, totals or quantiles are wanted."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats
from pysurvdp.design.indicators import INDICATORS, RelativeLine, at_line
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.inputs.labels.matching import code_labels, label_names
from pysurvdp.inputs.labels.spelling import label_key
from pysurvdp.inputs.responses.response import Scale
from pysurvdp.inputs.tables import numeric_column, rows
from pysurvdp.prediction.statistics import Statistic
from pysurvdp.prediction.units import PERIOD

_MOST_CATEGORIES = 1000
# The mean gap between two plausible values is within this share of their typical gap, or within these standard
# errors of independent rows: four, times √3 for the error that all rows share under a test of reliability 1/3.
_MOST_SHIFT, _MOST_ERRORS = 0.4, 7
_NUMBER = r"[-+$€£.\s]*\d[\d.,\s]*(?:[eE][-+]?\d+)?[%€\s]*"


@dataclass(frozen=True)
class Measure:
    """The mean of `values`, their total, their quantile at `probability`, an `indicator`, or a figure at a `line`."""

    name: str
    values: Floats
    total: bool = False
    probability: float | None = None
    indicator: str | None = None
    line: RelativeLine | None = None
    proportion: bool = False

    @property
    def linear(self) -> bool:
        return self.probability is None and self.indicator is None and self.line is None


@dataclass(frozen=True)
class Response:
    """Each row's number, or its position among `categories`; NaN where it is missing."""

    column: str
    values: Floats
    categories: list[str] | None

    @property
    def answered(self) -> Bools:
        return ~np.isnan(self.values)

    def is_proportion(self, statistic: Statistic) -> bool:
        if statistic.kind == "mean":
            return self.categories is not None or bool(np.isin(self.values[self.answered], (0, 1)).all())
        return statistic.definition.share

    def measures(self, statistics: Sequence[Statistic], used: Bools) -> Iterator[Measure]:
        """What to estimate from the rows that `used` marks, one variable at a time to spare memory."""
        values = self.values[used]
        for statistic in statistics:
            if statistic.definition.of_answer:
                chosen, total = values == self._number_of(statistic), statistic.definition.extensive
                yield Measure(statistic.name, chosen.astype(np.float64), total, proportion=not total)
                continue
            if self.categories is None:
                yield _numeric_measure(statistic, values, used, self.is_proportion(statistic))
                continue
            total = statistic.kind == "total"
            for code, category in enumerate(self.categories):
                name = f"{'total:' if total else ''}{self.column}={category}"
                yield Measure(name, (values == code).astype(np.float64), total, proportion=not total)

    def _number_of(self, statistic: Statistic) -> float:
        """What the answer that a statistic names is among `values`."""
        answer = statistic.name.partition(":")[2]
        if not np.isnan(statistic.value):
            return statistic.value
        if self.categories is not None:
            if (place := Scale(tuple(self.categories), kind="words").find(answer)) < 0:
                raise SurveyError(
                    f"{self.column!r} has no answer {answer!r}. It has {listing(self.categories, 30)}."
                )
            return place
        if np.isnan(number := float(pd.to_numeric(answer, errors="coerce"))):
            raise SurveyError(
                f"Column {self.column!r} holds numbers, and {answer!r} in {statistic.name!r} is none."
            )
        return number


def is_estimable(statistic: Statistic) -> bool:
    return statistic.function is None and statistic.column != PERIOD


def check_statistics(statistics: Sequence[Statistic]) -> None:
    if names := [statistic.name for statistic in statistics if not is_estimable(statistic)]:
        raise SurveyError(
            f"There is no direct estimator of {listing(names)}. It takes no function. For a period's own line, leave "
            "out 'period_' and give direct that period's sample."
        )


def with_lines(statistics: Iterable[Statistic], lines: Mapping[str, Floats]) -> list[Statistic]:
    """With each row's line as the `value` of those whose line is a column."""
    return [replace(each, value=lines[each.column]) if each.column else each for each in statistics]


def check_interval(interval: str, proportions: Iterable[bool]) -> None:
    """Refuse an interval for proportions if no statistic is one."""
    if interval != "wald" and not any(proportions):
        raise SurveyError(
            f"interval={interval!r} is for proportions: below:x, above:x, or the mean of categories or of a "
            "column of 0 and 1. None of these is asked for."
        )


def read_responses(
    table: pd.DataFrame,
    columns: Sequence[str],
    statistics: Sequence[Statistic],
    categorical: bool | None,
    read: Bools,
) -> list[Response]:
    """One response, or its plausible values with one set of categories. Rows that are not `read` have no answer."""
    part = table if read.all() else table.loc[read, list(columns)]
    each = [_read_response(part, column, statistics, categorical) for column in columns]
    first, categories = each[0], each[0].categories
    for other in each[1:]:
        if (other.categories is None) != (first.categories is None):
            raise SurveyError(
                f"Of {first.column!r} and {other.column!r}, only one holds numbers. Code them alike."
            )
        if (unlike := other.answered != first.answered).any():
            raise SurveyError(
                f"Only one of {first.column!r} and {other.column!r} is empty in {rows(part, unlike)}. Several "
                "responses are plausible values of one variable, so a row has all of them or none."
            )
        if categories is None:
            _doubt_plausible(first, other)
        elif not set(other.categories or ()) <= set(categories):
            categories = sorted({*categories, *(other.categories or ())}, key=label_key)
    responses = []
    for one in each:
        values = np.full(len(table), np.nan)
        values[read] = one.values
        if categories is not None and one.categories != categories:
            values = (
                pd.Series(values).map(dict(enumerate(map(categories.index, one.categories or ())))).to_numpy()
            )
        responses.append(Response(first.column, values, categories))
    return responses


def _doubt_plausible(first: Response, other: Response) -> None:
    """Two draws of one variable differ by noise. Its mean is small beside its spread, even if rows are alike."""
    gaps = (other.values - first.values)[first.answered]
    gaps = gaps[gaps != 0]
    allowed = max(_MOST_SHIFT, _MOST_ERRORS / np.sqrt(max(len(gaps), 1)))
    if len(gaps) and abs(gaps.mean()) > allowed * np.sqrt(np.mean(gaps**2)):
        warn(
            f"Columns {first.column!r} and {other.column!r} are pooled as plausible values of one variable, but "
            f"differ by {abs(gaps.mean()):.3g} on average. If they are two variables, estimate one at a time."
        )


def _read_response(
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
    numeric = [
        statistic.name
        for statistic in statistics
        if statistic.kind not in ("mean", "total", "share", "count")
    ]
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


def _numeric_measure(statistic: Statistic, values: Floats, used: Bools, proportion: bool) -> Measure:
    name, definition = statistic.name, statistic.definition
    if statistic.is_quantile:
        return Measure(name, values, probability=statistic.value)
    if statistic.kind in INDICATORS:
        return Measure(name, values, indicator=statistic.kind)
    if (reference := statistic.reference) is not None:
        line = RelativeLine(definition, statistic.factor, reference.value if reference.is_quantile else None)
        return Measure(name, values, definition.extensive, line=line, proportion=proportion)
    if definition.has_line:
        values = at_line(definition, values, statistic.value[used] if statistic.column else statistic.value)
    return Measure(name, values, definition.extensive, proportion=proportion)
