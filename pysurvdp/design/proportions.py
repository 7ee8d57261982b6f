"""Intervals for proportions that stay within 0 and 1."""

import numpy as np

from pysurvdp.arrays import Floats

INTERVALS = ("wald", "logit", "beta", "wilson")


def critical_value(level: float, df: Floats) -> Floats:
    """Student's, or the normal one where `df` is infinite; NaN where it is 0."""
    from scipy.special import ndtri, stdtrit

    tail = (1 - level) / 2
    return -np.where(np.isinf(df), ndtri(tail), stdtrit(df, tail))


def proportion_bounds(
    method: str, p: Floats, effective: Floats, n: Floats, level: float, df: Floats
) -> Floats:
    """Rows of lower and upper bounds, from the effective sample sizes p (1 − p) / variance.

    "logit" is Wald's interval for the log odds. "wilson" and "beta" are Wilson's and Clopper and Pearson's at the
    effective size, which is first multiplied by the squared ratio of their own critical value to the design's.
    For "beta" that is Korn and Graubard's interval.
    """
    from scipy.special import expit, logit

    critical = critical_value(level, df)
    if method == "logit":
        return expit(logit(p) + np.outer([-1, 1], critical / np.sqrt(effective * p * (1 - p))))
    from statsmodels.stats.proportion import proportion_confint

    size = effective * (critical_value(level, n - 1 if method == "beta" else n * np.inf) / critical) ** 2
    bounds = np.array(proportion_confint(p * size, size, alpha=1 - level, method=method))
    bounds[0, p == 0], bounds[1, p == 1] = 0, 1
    return np.where(np.isfinite(size) & (size > 0), bounds, np.nan)
