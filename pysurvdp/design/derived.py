"""Estimates that follow from others: a domain against its reference, and the pool of several plausible values."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.design.estimator import Estimated, Estimator
from pysurvdp.design.proportions import critical_value


@dataclass(frozen=True)
class Contrast:
    """Each domain's a − b or a / b, where b is its reference's estimate, as from survey's svycontrast.

    To first order the error of a / b is (that of a − (a / b) × that of b) / b.
    """

    references: Ints
    """−1 for a domain that is compared with none."""
    ratio: bool
    logarithm: bool
    """Whether the interval and the test are those of the ratio's logarithm."""
    level: float

    def of(self, found: Estimated, estimator: Estimator) -> Estimated:
        assert found.error is not None
        other, a = self.references, found.estimate
        b = np.where(other < 0, np.nan, a[other])
        estimate, slopes = a - b, np.outer([1, -1], np.ones(len(a)))
        if self.ratio:
            estimate = np.where(b == 0, np.nan, a / b)
            slopes = np.array([1 / b, -estimate / b])
        variance = np.full(len(a), np.nan)
        for d in np.flatnonzero(np.isfinite(estimate + found.variance + found.variance[other])):
            pair = zip(slopes[:, d], (d, other[d]), strict=True)
            parts = [slope * found.error(int(each)) for slope, each in pair if found.variance[each] > 0]
            variance[d] = estimator.variance_of(np.sum(parts, axis=0)) if parts else 0
        exact = (found.sd == 0) & (found.sd[other] == 0)
        sd = np.sqrt(np.where((variance > 0) | exact, variance, np.nan))
        df, unbounded = np.minimum(found.df, found.df[other]), found.unbounded | found.unbounded[other]
        return _with_bounds(estimate, sd, sd * np.nan, variance, df, unbounded, self._bounds)

    def _bounds(self, estimate: Floats, sd: Floats, df: Floats) -> Floats:
        margins = np.outer([-1, 1], critical_value(self.level, df) * sd)
        if self.logarithm:
            return np.exp(np.log(estimate) + margins / estimate)
        return estimate + margins

    def p_values(self, found: Estimated) -> Floats:
        """Of the two-sided Wald test that a domain and its reference are equal."""
        from scipy.stats import t

        estimate = found.estimate
        distance = np.log(estimate) * estimate if self.logarithm else estimate - self.ratio
        return np.where(np.isnan(found.bounds[0]), np.nan, 2 * t.sf(np.abs(distance / found.sd), found.df))


def pool(each: Sequence[Estimated]) -> Estimated:
    """Rubin's rules: the mean of m estimates, with the variance W + (1 + 1/m) B.

    W is the mean of their variances and B the variance between them. The degrees of freedom are Barnard and Rubin's
    (1999), in the form of mitools' MIcombine.
    """
    m, first = len(each), each[0]
    estimates = np.array([one.estimate for one in each])
    within = np.mean([one.variance for one in each], axis=0)
    between = (estimates - first.estimate).var(0, ddof=1)
    variance = within + (1 + 1 / m) * between
    exact = np.all([one.sd == 0 for one in each], axis=0)
    observed = (1 - 2 / (first.df + 3)) * first.df * within / (within + between)
    df = 1 / (((1 + 1 / m) * between / variance) ** 2 / (m - 1) + np.where(exact, 0, 1 / observed))
    sd = np.sqrt(np.where((within > 0) | exact, variance, np.nan))
    simple = np.mean([np.where(one.variance == 0, 0, one.variance / one.deff) for one in each], axis=0)
    deff = np.where(within > 0, variance / simple, np.nan)
    df = np.where(sd > 0, df, first.df)
    return _with_bounds(estimates.mean(axis=0), sd, deff, variance, df, first.unbounded, first.interval)


def _with_bounds(
    estimate: Floats,
    sd: Floats,
    deff: Floats,
    variance: Floats,
    df: Floats,
    unbounded: np.ndarray,
    interval: Callable[[Floats, Floats, Floats], Floats],
) -> Estimated:
    bounds = np.where(sd == 0, estimate, np.where(unbounded, np.nan, interval(estimate, sd, df)))
    return Estimated(estimate, sd, bounds, deff, variance, df, unbounded, interval)
