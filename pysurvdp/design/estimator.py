"""Each kind of measure's figures, under one set of rules for what cannot be estimated."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pysurvdp.arrays import Bools, Floats, group_sums
from pysurvdp.design.distribution import Distribution
from pysurvdp.design.domains import Domains
from pysurvdp.design.indicators import INDICATORS, Indicator, RelativeLine, at_line
from pysurvdp.design.linearisation import Shared, lonely_variance, variance
from pysurvdp.design.measures import Measure
from pysurvdp.design.proportions import critical_value, proportion_bounds
from pysurvdp.design.r_survey import RSurvey

FIGURES = ("estimate", "sd", "lower", "upper", "deff")

# A standard error below this share of the values' size is rounding error.
_ROUNDING = 1e-13

Replicated = Callable[[Floats], Floats]
"""From the answering rows' weights to each domain's estimate."""


@dataclass(frozen=True)
class _Figures:
    estimate: Floats
    sd: Floats
    """NaN where the variance is estimated as 0."""
    deff: Floats
    bounds: Floats | None = None
    """None for an interval that follows from `sd`."""


class Estimator:
    """Horvitz-Thompson totals, Hájek means, and what is derived from them, for all domains at once.

    The domains' known `sizes` reveal the units that lie in strata without a sample, which no design shows.
    """

    def __init__(
        self,
        domains: Domains,
        engine: str,
        level: float,
        df: float | str,
        sizes: Floats | None = None,
        interval: str = "wald",
    ) -> None:
        self._domains, self._level, self._interval = domains, level, interval
        self._survey = RSurvey(domains) if engine == "r" else None
        self._enumerated = domains.enumerated()
        if sizes is not None:
            self._enumerated &= domains.n == sizes
        self._df = _degrees_of_freedom(domains, df)
        self._critical = critical_value(level, self._df)
        self.short_of_replicates = np.zeros(domains.count, dtype=bool)
        """The domains in which some replicate has had no estimate."""

    def figures(self, measure: Measure) -> Floats:
        """A row for each of `FIGURES`, with a column for each domain."""
        domains = self._domains
        with np.errstate(divide="ignore", invalid="ignore"):
            found = self._find(measure)
            estimate, sd, deff, bounds = found.estimate, found.sd, found.deff, found.bounds
            estimate[domains.n == 0] = np.nan
            sd[np.isnan(estimate)] = np.nan
            if measure.proportion and self._interval != "wald":
                bounds = self._proportion_bounds(estimate, sd)
            elif bounds is None:
                bounds = estimate + np.outer([-1, 1], self._critical * sd)
        if not measure.total:
            # One unit says nothing of how means differ between units. A total has the other units' zeros.
            bounds[:, domains.in_one_unit] = np.nan
        comparable = domains.design.relative | (domains.size > domains.n * (1 + 1e-12))
        deff[np.isnan(sd) | ~comparable | ~np.isfinite(deff) | self._constant(measure.values)] = np.nan
        exact = self._enumerated & ~np.isnan(estimate) & (measure.line is None or self._enumerated.all())
        sd[exact], deff[exact], bounds[:, exact] = 0, np.nan, estimate[exact]
        return np.array([estimate, sd, *bounds, deff])

    def _find(self, measure: Measure) -> _Figures:
        if measure.probability is not None:
            return self._quantile(self._distribution(measure.values), measure.probability)
        if measure.line is not None:
            return self._at_relative_line(measure.values, measure.line)
        if measure.indicator is None:
            return self._linear(measure.values, total=measure.total)
        found = self._indicator(self._distribution(measure.values), INDICATORS[measure.indicator])
        if measure.indicator == "sd":  # Where all N units are known, the divisor is N.
            known, n = self._enumerated, self._domains.n
            found.estimate[known] = np.nan_to_num(found.estimate[known]) * np.sqrt(1 - 1 / n[known])
        return found

    def _linear(
        self,
        values: Floats,
        *,
        total: bool = False,
        shared: Shared | None = None,
        replicated: Replicated | None = None,
    ) -> _Figures:
        """A mean or a total. Under replicate weights, the variance is that of `replicated` if it is given."""
        domains = self._domains
        weights, size, n = domains.weights, domains.size, domains.n
        mean = domains.sums(weights * values) / size
        # The second pass removes the first's rounding error, which would pass for variance.
        mean += domains.sums(weights * (values - mean[domains.domain])) / size
        residuals = values - mean[domains.domain]
        scores = weights * values if total else weights * residuals / size[domains.domain]
        if domains.design.replicates is not None:
            spread = self._replicate(
                replicated or self._weighted(values if total else residuals, total), shared
            )
        elif self._survey is not None:
            spread = self._survey.variance(values, total=total, shared=shared)
        else:
            spread = variance(domains, scores, shared)
        spread += lonely_variance(domains, scores, shared)
        simple = domains.sums(weights * residuals**2) / size / (n - 1)
        if not domains.design.relative:
            simple *= 1 - n / size
        sd = np.sqrt(spread)
        sd[sd * (1 if total else size) <= _ROUNDING * domains.sums(weights * np.abs(values))] = np.nan
        if total:
            return _Figures(domains.sums(scores), sd, spread / (simple * size**2))
        return _Figures(mean, sd, spread / simple)

    def _weighted(self, values: Floats, total: bool) -> Replicated:
        sums = self._domains.sums
        return lambda weights: sums(weights * values) / (1 if total else sums(weights))

    def _replicate(self, replicated: Replicated, shared: Shared | None) -> Floats:
        domains, replicates = self._domains, self._domains.design.replicates
        assert replicates is not None

        def estimate(weights: Floats) -> Floats:
            if shared is None:
                return replicated(weights)
            return replicated(weights) + shared.slopes * (shared.scores @ (weights / domains.weights))

        full = estimate(domains.weights)
        estimates = np.array([estimate(weights[domains.used]) for weights in replicates.weights])
        self.short_of_replicates |= np.isfinite(full) & ~np.isfinite(estimates).all(axis=0)
        return replicates.variance(estimates, full)

    def _recomputes(self, *, smooth: bool) -> bool:
        """Whether each replicate gives the statistic itself, rather than the mean of its influence function."""
        replicates = self._domains.design.replicates
        return replicates is not None and (smooth or not replicates.jackknife)

    def _quantile(self, sample: Distribution, probability: float) -> _Figures:
        """Woodruff's interval: that of the share up to the estimate, carried back through the quantiles."""
        estimate = sample.quantile(probability)
        share = self._linear((sample.values <= estimate[sample.domain]).astype(np.float64))
        bounds = np.array([sample.quantile(share.estimate + s * self._critical * share.sd) for s in (-1, 1)])
        bounds[:, bounds[0] == bounds[1]] = np.nan
        return _Figures(estimate, (bounds[1] - bounds[0]) / (2 * self._critical), estimate * np.nan, bounds)

    def _indicator(self, sample: Distribution, indicator: Indicator) -> _Figures:
        def replicated(weights: Floats) -> Floats:
            return indicator.linearise(sample.reweighted(weights))[0]

        estimate, influence = indicator.linearise(sample)
        influence[np.isnan(estimate)[sample.domain]] = 0
        recomputes = self._recomputes(smooth=indicator.smooth)
        found = self._linear(influence, replicated=replicated if recomputes else None)
        found.sd[self._constant(sample.values)] = np.nan
        return _Figures(estimate, found.sd, found.deff)

    def _at_relative_line(self, values: Floats, rule: RelativeLine) -> _Figures:
        sample = self._distribution(values)
        whole = Distribution.of(values, sample.weights, np.zeros_like(sample.domain), 1)

        def replicated(weights: Floats) -> Floats:
            line = rule.line(whole.reweighted(weights))
            return sample.reweighted(weights).mean(at_line(rule.kind, values, line))

        variable = at_line(rule.kind, values, rule.line(whole))
        if self._recomputes(smooth=rule.smooth):
            found = self._linear(variable, replicated=replicated)
        else:
            influence = rule.influence(whole)
            scores = whole.weights * (influence - whole.mean(influence)) / whole.size
            found = self._linear(variable, shared=Shared(scores, rule.slopes(sample, whole)))
        # Where no answer passes the line, the line's error alone would pass for the estimate's.
        found.sd[self._constant(variable) & ~self._enumerated] = np.nan
        return _Figures(found.estimate, found.sd, found.deff * np.nan)

    def _proportion_bounds(self, p: Floats, sd: Floats) -> Floats:
        domains, df = self._domains, self._df
        extreme = (p == 0) | (p == 1)
        effective = p * (1 - p) / sd**2
        if extreme.any():  # There is no variance to go by, so each PSU counts as one answer.
            effective[extreme] = domains.effective_units()[extreme]
        if self._interval == "beta" and np.isinf(df).all():
            df = domains.degrees_of_freedom
        return proportion_bounds(self._interval, p, effective, domains.n.astype(np.float64), self._level, df)

    def _distribution(self, values: Floats) -> Distribution:
        return Distribution.of(values, self._domains.weights, self._domains.domain, self._domains.count)

    def _constant(self, values: Floats) -> Bools:
        domains = self._domains
        example = np.zeros(domains.count)
        example[domains.domain] = values
        return group_sums(domains.domain, np.abs(values - example[domains.domain]), domains.count) == 0


def _degrees_of_freedom(domains: Domains, df: float | str) -> Floats:
    if df == "domain":
        return domains.degrees_of_freedom
    return np.full(domains.count, float(domains.design.degrees_of_freedom() if df == "design" else df))
