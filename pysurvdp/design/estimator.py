"""Each kind of measure's figures, under one set of rules for what cannot be estimated."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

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


Error = Callable[[int], Floats]
"""From a domain to its estimate's error: its score in each row of the design, or its deviation in each replicate."""


@dataclass(frozen=True)
class _Figures:
    estimate: Floats
    sd: Floats
    """NaN where the variance is estimated as 0."""
    deff: Floats
    error: Error
    bounds: Floats | None = None
    """None for an interval that follows from `sd`."""


@dataclass(frozen=True)
class Estimated:
    """One measure in each domain: the figures to show, and what is needed to derive others from them."""

    estimate: Floats
    sd: Floats
    bounds: Floats
    deff: Floats
    variance: Floats
    """The square of `sd`, but 0 for a mean or total of equal answers from several units."""
    df: Floats
    unbounded: Bools
    """The domains that have no interval, whatever their `sd`."""
    interval: Callable[[Floats, Floats, Floats], Floats]
    """From estimates, their sds and their degrees of freedom to bounds."""
    error: Error | None = None

    @property
    def figures(self) -> Floats:
        return np.array([self.estimate, self.sd, *self.bounds, self.deff])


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
        self._domains, self._engine, self._level, self._interval = domains, engine, level, interval
        self._enumerated = domains.enumerated()
        if sizes is not None:
            self._enumerated &= domains.n == sizes
        self._df = _degrees_of_freedom(domains, df)
        self._critical = critical_value(level, self._df)
        self.short_of_replicates = np.zeros(domains.count, dtype=bool)
        """The domains in which some replicate has had no estimate."""

    def figures(self, measure: Measure) -> Floats:
        """A row for each of `FIGURES`, with a column for each domain."""
        return self.estimate(measure).figures

    def estimate(self, measure: Measure) -> Estimated:
        domains, df, interval = self._domains, self._df, self._wald_bounds
        if measure.proportion and self._interval != "wald":
            interval = self._proportion_bounds
            if self._interval == "beta" and np.isinf(df).all():
                df = domains.degrees_of_freedom
        with np.errstate(divide="ignore", invalid="ignore"):
            found = self._find(measure)
            estimate, sd, deff = found.estimate, found.sd, found.deff
            estimate[domains.n == 0] = np.nan
            sd[np.isnan(estimate)] = np.nan
            bounds = interval(estimate, sd, df) if found.bounds is None else found.bounds
        # One unit says nothing of how means differ between units. A total has the other units' zeros.
        unbounded = domains.in_one_unit & (not measure.total)
        bounds[:, unbounded] = np.nan
        comparable = domains.design.relative | (domains.size > domains.n * (1 + 1e-12))
        constant = self._constant(measure.values)
        deff[np.isnan(sd) | ~comparable | ~np.isfinite(deff) | constant] = np.nan
        exact = self._enumerated & ~np.isnan(estimate) & (measure.line is None or self._enumerated.all())
        if measure.linear:
            exact |= self._known_by_calibration(measure.values, found)
        sd[exact], deff[exact], bounds[:, exact] = 0, np.nan, estimate[exact]
        flat = np.isnan(sd) & constant & ~domains.in_one_unit & (domains.n > 1) & measure.linear
        return Estimated(
            estimate, sd, bounds, deff, np.where(flat, 0, sd**2), df, unbounded, interval, found.error
        )

    def variance_of(self, error: Floats) -> float:
        """The variance of an estimate with this error, such as a sum of multiples of the domains' errors."""
        design = self._domains.design
        if design.replicates is not None:
            return float(design.replicates.variance(error[:, None], np.zeros(1))[0])
        scores = design.calibration.residuals(error) if design.calibration else error
        scores = scores[self._whole._domains.used]
        return float(self._whole._linearised(scores, scores, total=True, shared=None)[0])

    @cached_property
    def _whole(self) -> "Estimator":
        """For sums of scores over one domain of all the rows that can have one."""
        design, used = self._domains.design, self._domains.used
        plain = replace(design, weights=np.ones(len(used)), calibration=None)
        whole = Domains(plain, np.zeros(len(used), dtype=np.int64), 1, used | bool(design.calibration))
        return Estimator(whole, self._engine, self._level, np.inf)

    @cached_property
    def _survey(self) -> RSurvey:
        return RSurvey(self._domains)

    def _known_by_calibration(self, values: Floats, found: _Figures) -> Bools:
        """The domains whose figure is one that the weights were made to reproduce."""
        domains, calibration = self._domains, self._domains.design.calibration
        known = np.zeros(domains.count, dtype=bool)
        weighted = domains.weights * values
        if calibration and np.ptp(values) and calibration.explains(domains.in_design(weighted)):
            for domain in np.flatnonzero(np.isnan(found.sd)).tolist():
                known[domain] = calibration.explains(found.error(domain))
        return known

    def _find(self, measure: Measure) -> _Figures:
        if measure.probability is not None:
            return self._quantile(self._distribution(measure.values), measure.probability)
        if measure.line is not None:
            return self._at_relative_line(measure.values, measure.line, measure.total)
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

        def error(domain: int) -> Floats:
            if replicates is not None:
                return deviations[:, domain]
            own = np.where(domains.domain == domain, scores, 0)
            return domains.in_design(own if shared is None else own + shared.slopes[domain] * shared.scores)

        if (replicates := domains.design.replicates) is not None:
            replicated = replicated or self._weighted(values if total else residuals, total)
            deviations = self._deviations(replicated, shared)
            spread = replicates.variance(deviations, np.zeros(domains.count))
        elif domains.design.calibration:
            spread = np.array([self.variance_of(error(domain)) for domain in range(domains.count)])
        else:
            spread = self._linearised(values, scores, total=total, shared=shared)
        simple = domains.sums(weights * residuals**2) / size / (n - 1)
        if not domains.design.relative:
            simple *= 1 - n / size
        sd = np.sqrt(spread)
        sd[sd * (1 if total else np.abs(size)) <= _ROUNDING * domains.sums(np.abs(weights * values))] = np.nan
        if total:
            return _Figures(domains.sums(scores), sd, spread / (simple * size**2), error)
        return _Figures(mean, sd, spread / simple, error)

    def _linearised(self, values: Floats, scores: Floats, *, total: bool, shared: Shared | None) -> Floats:
        if self._engine == "r":
            spread = self._survey.variance(values, total=total, shared=shared)
        else:
            spread = variance(self._domains, scores, shared)
        return spread + lonely_variance(self._domains, scores, shared)

    def _weighted(self, values: Floats, total: bool) -> Replicated:
        sums = self._domains.sums
        return lambda weights: sums(weights * values) / (1 if total else sums(weights))

    def _deviations(self, replicated: Replicated, shared: Shared | None) -> Floats:
        """The replicates' estimates less the full sample's, shaped (replicate, domain)."""
        domains, replicates = self._domains, self._domains.design.replicates
        assert replicates is not None

        def estimate(weights: Floats) -> Floats:
            if shared is None:
                return replicated(weights)
            return replicated(weights) + shared.slopes * (shared.influence @ weights)

        full = estimate(domains.weights)
        estimates = np.array([estimate(weights[domains.used]) for weights in replicates.weights])
        self.short_of_replicates |= np.isfinite(full) & ~np.isfinite(estimates).all(axis=0)
        return estimates - full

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
        sd = (bounds[1] - bounds[0]) / (2 * self._critical)
        # The ratio of the two sds stands for the inverse of the density at the quantile.
        return _Figures(estimate, sd, sd * np.nan, lambda d: -sd[d] / share.sd[d] * share.error(d), bounds)

    def _indicator(self, sample: Distribution, indicator: Indicator) -> _Figures:
        def replicated(weights: Floats) -> Floats:
            return indicator.linearise(sample.reweighted(weights))[0]

        estimate, influence = indicator.linearise(sample)
        influence[np.isnan(estimate)[sample.domain]] = 0
        recomputes = self._recomputes(smooth=indicator.smooth)
        found = self._linear(influence, replicated=replicated if recomputes else None)
        found.sd[self._constant(sample.values)] = np.nan
        return replace(found, estimate=estimate)

    def _at_relative_line(self, values: Floats, rule: RelativeLine, total: bool) -> _Figures:
        sample = self._distribution(values)
        whole = Distribution.of(values, sample.weights, np.zeros_like(sample.domain), 1)

        def replicated(weights: Floats) -> Floats:
            line = rule.line(whole.reweighted(weights))
            return self._weighted(at_line(rule.definition, values, line), total)(weights)

        variable = at_line(rule.definition, values, rule.line(whole))
        if self._recomputes(smooth=rule.smooth):
            found = self._linear(variable, total=total, replicated=replicated)
        else:
            influence = rule.influence(whole)
            influence = (influence - whole.mean(influence)) / whole.size
            slopes = rule.slopes(sample, whole) * (sample.size if total else 1)
            shared = Shared(influence, whole.weights * influence, slopes)
            found = self._linear(variable, total=total, shared=shared)
        # Where no answer passes the line, the line's error alone would pass for the estimate's.
        found.sd[self._constant(variable) & ~self._enumerated] = np.nan
        return replace(found, deff=found.deff * np.nan)

    def _wald_bounds(self, estimate: Floats, sd: Floats, df: Floats) -> Floats:
        return estimate + np.outer([-1, 1], critical_value(self._level, df) * sd)

    def _proportion_bounds(self, estimate: Floats, sd: Floats, df: Floats) -> Floats:
        domains, p = self._domains, estimate
        extreme = (p == 0) | (p == 1)
        effective = p * (1 - p) / sd**2
        if extreme.any():  # There is no variance to go by, so each PSU counts as one answer.
            effective[extreme] = domains.effective_units()[extreme]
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
