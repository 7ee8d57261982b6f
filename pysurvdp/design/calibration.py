"""What calibration does to a linearised variance.

Weights w that were made to reproduce known totals of x remove the part of the error that x explains (Deville and
Särndal, 1992). Each row's score z is then replaced by w × the residual of z / w in a regression on x.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, group_sums
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.formula.formulas import Formula, parse_formula
from pysurvdp.inputs.formula.matrices import design_matrices


class _Regression:
    """One adjustment of the weights. It covers the design's first rows; any others have no weight."""

    def __init__(self, x: np.ndarray, weights: Floats, fitting: Floats) -> None:
        """`x` is a matrix, or each row's post-stratum. `fitting` holds the weights of the regression itself."""
        self._weights = weights
        self._ratios = np.divide(fitting, weights, out=np.zeros(len(weights)), where=weights != 0)
        if x.ndim == 1:
            self._x = pd.factorize(x, use_na_sentinel=False)[0]
            sizes = np.bincount(self._x, fitting)
            self._inverse = np.divide(1, sizes, out=np.zeros(len(sizes)), where=sizes != 0)
        else:
            self._x = np.linalg.qr(x)[0]
            self._inverse = np.linalg.pinv(self._x.T @ (fitting[:, None] * self._x), hermitian=True)

    def subtract(self, scores: Floats) -> None:
        x, own = self._x, scores[: len(self._x)]
        if x.ndim == 1:
            fitted = (self._inverse * group_sums(x, self._ratios * own, len(self._inverse)))[x]
        else:
            fitted = x @ (self._inverse @ (self._ratios * own @ x))
        own -= self._weights * fitted


@dataclass(frozen=True)
class Calibration:
    regressions: Sequence[_Regression]

    @classmethod
    def of_formula(cls, formula: Formula, table: pd.DataFrame, weights: Floats) -> Self:
        """As survey's svydesign(calibrate.formula=) does, from the final weights alone."""
        x = np.column_stack(
            [np.ones(len(table)), design_matrices(formula, table, table[:1], complete=True)[1]]
        )
        return cls([_Regression(x, weights, weights)])

    @classmethod
    def of_survey(cls, steps: Sequence[pd.DataFrame], order: Sequence[int]) -> Self:
        """The adjustments that a design of R's survey keeps, as `rpkg/R/direct_designs.R` lays them out."""
        regressions = []
        for step in steps:
            x = step["group"] if "group" in step else step.drop(columns=["weights", "fitting"])
            regressions.append(
                _Regression(*(np.asarray(part) for part in (x, step["weights"], step["fitting"])))
            )
        return cls([regressions[position - 1] for position in order])

    def residuals(self, scores: Floats) -> Floats:
        left = scores.copy()
        for regression in self.regressions:
            regression.subtract(left)
        return left

    def explains(self, scores: Floats) -> bool:
        """Whether nothing but rounding error is left of these scores, so that their sum is known."""
        return bool(np.abs(self.residuals(scores)).sum() < 1e-10 * np.abs(scores).sum())


def check_calibration(calibration: object) -> Formula | Calibration | None:
    if calibration is None or isinstance(calibration, Calibration):
        return calibration
    if not isinstance(calibration, str):
        raise SurveyError(
            f"calibration must be a formula's right side, such as 'sex:age_group + region', not {calibration!r}."
        )
    return parse_formula(f"`the weights` ~ {calibration.strip().removeprefix('~')}")
