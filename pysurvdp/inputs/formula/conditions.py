"""Conditions such as ``age >= 18 & sex == 'female'``, in the language of the formulas' calls."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.metadata import value_labels
from pysurvdp.inputs.formula.arithmetic import Expression
from pysurvdp.inputs.formula.expressions import functions
from pysurvdp.inputs.labels.spelling import label_text
from pysurvdp.inputs.tables import numeric_column

_ADVICE = (
    "Write one such as \"age >= 18 & sex == 'female'\": & is and, | is or, ! is not, text goes in quotes and an "
    "odd name in backticks."
)
_EXACT_IN_A_FLOAT = 2**53


@dataclass(frozen=True)
class _Operand:
    """A column that counts as numbers, unless it is compared with text."""

    table: pd.DataFrame
    name: str

    def __array__(self, *_: Any, **__: Any) -> Floats:
        return numeric_column(self.table, self.name, role="sample")

    def texts(self) -> np.ndarray:
        """Empty where a value is missing."""
        codes, distinct = pd.factorize(self.table[self.name])
        return np.array([*map(label_text, distinct), ""], dtype=object)[codes]

    def equals(self, other: "str | _Operand") -> Floats:
        """1 or 0, and NaN where either side is missing. Text may be a value's label or its code."""
        own = self.texts()
        if isinstance(other, _Operand):
            theirs = other.texts()
            return np.where((own == "") | (theirs == ""), np.nan, own == theirs)
        pairs = [set(map(label_text, pair)) for pair in value_labels(self.table, self.name).items()]
        spellings = {label_text(other)}.union(*(pair for pair in pairs if label_text(other) in pair))
        equal = pd.Series(own).isin(spellings).to_numpy()
        if not equal.any():
            known = listing(pd.unique(own[own != ""]))
            warn(f"The condition names {other!r}, which column {self.name!r} does not hold. It has {known}.")
        return np.where(own == "", np.nan, equal)


def _equal(left: Any, right: Any) -> Any:
    column, other = (left, right) if isinstance(left, _Operand) else (right, left)
    if isinstance(column, _Operand):
        if isinstance(other, int) and other > _EXACT_IN_A_FLOAT:
            other = str(other)
        # The number 1 has no spelling, so it equals "01".
        digits = isinstance(other, str) and other.isdigit() and int(other) <= _EXACT_IN_A_FLOAT
        numbered = digits and column.table[column.name].dtype.kind in "iuf"
        if isinstance(other, str | _Operand) and not numbered:
            return column.equals(other)
    return functions()["_Eq"](left, right)


class Condition:
    def __init__(self, text: object) -> None:
        if not isinstance(text, str):
            raise SurveyError(f"where must be a condition, as text, not {type(text).__name__}. {_ADVICE}")
        self._expression = Expression(text, "condition", _ADVICE)
        self.text, self.columns = text, self._expression.names

    def holds(self, table: pd.DataFrame) -> Bools:
        """The rows in which it is true. As in R's subset, one in which it is undefined is not among them."""
        values = self._expression.evaluate(
            {name: _Operand(table, name) for name in self.columns},
            _Eq=_equal,
            _NotEq=lambda left, right: 1 - _equal(left, right),
            _In=lambda column, options: np.max([_equal(column, each) for each in options], axis=0),
        )
        if values.shape != (len(table),) or not np.isin(values[~np.isnan(values)], (0, 1)).all():
            raise SurveyError(f"The condition {self.text!r} is not true or false in each row. {_ADVICE}")
        if not (values == 1).any():
            raise SurveyError(f"No row of the sample meets the condition {self.text!r}.")
        return values == 1
