"""Whether a sample's figures lie further from a model's than chance allows.

Each statistic is tested as the mean of one variable: the response, whether it passes a line, or an indicator's
influence function. A percentile is tested by the share of the sample that lies below the model's.
"""

from functools import cached_property

import numpy as np
from scipy import special

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.design.distribution import Distribution
from pysurvdp.design.domains import Domains
from pysurvdp.design.estimator import Estimator
from pysurvdp.design.indicators import INDICATORS, at_line
from pysurvdp.design.measures import Measure
from pysurvdp.design.sampling import SampleDesign
from pysurvdp.prediction.statistics import Statistic

_LEAST_UNITS = 10
"""Kish's effective size below which a weighted mean is too far from normal to test. A judgement."""


class SampleMargin:
    """The levels of one column, or the whole population as one level. A unit whose `level` is −1 is in none."""

    def __init__(self, design: SampleDesign, level: Ints, count: int) -> None:
        self.domains = domains = Domains(design, np.maximum(level, 0), count, level >= 0)
        self.effective = domains.size**2 / np.maximum(domains.sums(domains.weights**2), 1e-300)
        self.testable = self.effective > _LEAST_UNITS - 1e-9

    def mean(self, variable: Floats) -> Floats:
        return self.domains.sums(self.domains.weights * variable) / self.domains.size

    def distribution(self, y: Floats) -> Distribution:
        domains = self.domains
        return Distribution.of(y[domains.used], domains.weights, domains.domain, domains.count)

    def variable(self, statistic: Statistic, y: Floats, line: Floats, model: Floats) -> Floats:
        """Of the units that count, from all units' responses and lines, and each level's figure in the model."""
        definition, level = statistic.definition, self.domains.domain
        if statistic.kind in INDICATORS:
            estimate, influence = INDICATORS[statistic.kind].linearise(self.distribution(y))
            return influence + (estimate - self.mean(influence))[level]
        y, line = y[self.domains.used], line[self.domains.used]
        if statistic.is_quantile:  # Ties count on whichever side agrees with the model.
            below, tied = np.where(y < model[level], 1.0, 0.0), np.where(y == model[level], 1.0, 0.0)
            part = np.nan_to_num((statistic.value - self.mean(below)) / self.mean(tied))
            return below + tied * part.clip(0, 1)[level]
        if definition.of_answer:
            return 1.0 * (y == statistic.value)
        return at_line(definition, y, line) if definition.has_line else y

    def simple_variance(self, variable: Floats) -> Floats:
        """That of each level's mean in a simple random sample, with the spread that all levels have in common."""
        squares = (variable - self.mean(variable)[self.domains.domain]) ** 2
        known = np.isfinite(squares)
        return (self.domains.weights[known] @ squares[known]) / self.domains.size.sum() / self.effective

    def beyond_chance(self, variable: Floats, gaps: Floats, least: Floats, chance: float) -> Bools:
        """The levels whose `gaps` are too large for errors of the variable's mean. `chance` is shared among them.

        A small sample often understates its variance, so none is taken to be under `least`.
        """
        tail = chance / 2 / max(self.testable.sum(), 1)
        found = self.testable & (np.abs(gaps) > -special.ndtri(tail) * np.sqrt(least))
        if found.any():
            sd = self._estimator.figures(Measure("", np.nan_to_num(variable)))[1]
            critical = -special.stdtrit(self.domains.effective_units() - 1, tail)
            found &= np.abs(gaps) > critical * np.fmax(sd, np.sqrt(least))
        return found

    @cached_property
    def _estimator(self) -> Estimator:
        return Estimator(self.domains, "native", 0.95, np.inf)


def unit_lines(statistic: Statistic, y: Floats, weights: Floats, column: Floats | None) -> Floats:
    """Each unit's line. `column` has those of a column, or the periods. A relative line is the sample's own."""
    if (reference := statistic.reference) is None:
        return np.broadcast_to(statistic.value if column is None else column, y.shape)
    periods, period = np.unique(np.zeros(len(y)) if column is None else column, return_inverse=True)
    whole = Distribution.of(y, weights, period, len(periods))
    figures = whole.mean(y) if reference.kind == "mean" else whole.quantile(reference.value)
    return (figures * statistic.factor.numerator / statistic.factor.denominator)[period]
