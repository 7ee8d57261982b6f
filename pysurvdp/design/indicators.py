"""Indicators of inequality and poverty, with their influence functions.

An indicator θ is estimated by its value in the weighted sample. To first order its error is that of the weighted
mean of its influence function u, so the variance of that mean is its variance. A constant in u does not matter.
"""

from collections.abc import Callable
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from pysurvdp.arrays import Floats
from pysurvdp.design.distribution import Distribution
from pysurvdp.prediction.statistics import Definition

Linearised = tuple[Floats, Floats]
"""Each domain's estimate, NaN if it is undefined, and each row's influence."""


@dataclass(frozen=True)
class Indicator:
    linearise: Callable[[Distribution], Linearised]
    needs: str
    """What a domain must have for it to be defined."""
    smooth: bool = True
    """Whether it is a smooth function of the weights, without which the jackknife is inconsistent."""


def _relative(sample: Distribution) -> Floats:
    """r = y / μ, for the domains whose mean μ is positive."""
    mean = sample.mean(sample.values)
    return sample.values / np.where(mean > 0, mean, np.nan)[sample.domain]


def _sd(sample: Distribution) -> Linearised:
    """σ² = n / (n − 1) E(y − μ)², as in survey's svyvar, and u = n / (n − 1) (y − μ)² / 2σ."""
    n = sample.n[sample.domain]
    squares = (sample.values - sample.mean(sample.values)[sample.domain]) ** 2 * n / (n - 1)
    sd = np.sqrt(sample.mean(squares))
    return sd, squares / np.where(sd > 0, 2 * sd, 1)[sample.domain]


def _gini(sample: Distribution) -> Linearised:
    """With d(r) the mean distance from r to the other units, G = E d / 2 and u = d − G r."""
    r = _relative(sample)
    distance = r * (2 * sample.cumulative - 1) + 1 - 2 * sample.partial_means(r)
    gini = sample.mean(distance) / 2
    return gini, distance - gini[sample.domain] * r


def _theil(sample: Distribution) -> Linearised:
    """T = E r log r, and u = r log r − (T + 1) r."""
    r = _relative(sample)
    terms = r * np.log(np.where(r == 0, 1, r))
    theil = sample.mean(terms)
    return theil, terms - (theil[sample.domain] + 1) * r


def _mean_log_deviation(sample: Distribution) -> Linearised:
    """L = −E log r, and u = r − log r."""
    r = _relative(sample)
    logs = np.log(np.where(r > 0, r, np.nan))
    return -sample.mean(logs), r - logs


def _quintile_share(sample: Distribution) -> Linearised:
    """Eurostat's S80/S20: the income above the 80th percentile over that up to the 20th.

    The income above a quantile q has influence max(y − q, 0), and that up to it min(y − q, 0).
    """
    y = sample.values
    low, high = (sample.quantile(probability)[sample.domain] for probability in (0.2, 0.8))
    bottom = sample.mean(y * (y <= low))
    bottom[bottom <= 0] = np.nan
    ratio = sample.mean(y * (y > high)) / bottom
    influence = np.maximum(y - high, 0) - ratio[sample.domain] * np.minimum(y - low, 0)
    return ratio, influence / bottom[sample.domain]


INDICATORS = {
    "sd": Indicator(_sd, "two answers"),
    "gini": Indicator(_gini, "a positive total"),
    "theil": Indicator(_theil, "a positive total and no negative value"),
    "mld": Indicator(_mean_log_deviation, "only positive values"),
    "quintile_share": Indicator(_quintile_share, "a positive total in the poorest fifth", smooth=False),
}


def at_line(definition: Definition, values: Floats, line: Floats | float) -> Floats:
    """The variable whose mean is a share beyond a line, or a Foster-Greer-Thorbecke index."""
    if definition.power:
        return np.maximum(1 - values / np.where(line > 0, line, np.nan), 0) ** definition.power
    return 1.0 * ((values < line if definition.side == "below" else values > line) != definition.complement)


@dataclass(frozen=True)
class RelativeLine:
    """A statistic at a line z that is a multiple of the whole population's mean or of one of its quantiles.

    The estimated line adds (∂θ/∂z) × (its own error) to the error of each domain's θ.
    """

    definition: Definition
    multiple: Fraction
    """Without rounding, so that 60% of 25 is 15."""
    probability: float | None
    """The quantile's, or None for the mean."""

    @property
    def smooth(self) -> bool:
        return self.probability is None and self.definition.smooth

    def line(self, whole: Distribution) -> float:
        figure = whole.mean(whole.values) if self.probability is None else whole.quantile(self.probability)
        return float(figure[0]) * self.multiple.numerator / self.multiple.denominator

    def influence(self, whole: Distribution) -> Floats:
        """The line's, in each row. A quantile q has influence −1(y ≤ q) / f(q)."""
        if self.probability is None:
            return float(self.multiple) * whole.values
        q = float(whole.quantile(self.probability)[0])
        return -float(self.multiple) * (whole.values <= q) / whole.density(q, float(whole.spread()[0]))[0]

    def slopes(self, sample: Distribution, whole: Distribution) -> Floats:
        """∂θ/∂z in each domain. For a share it is the density at the line."""
        y, line, definition = sample.values, self.line(whole), self.definition
        if power := definition.power:
            return sample.mean((y < line) * power * (1 - y / line) ** (power - 1) * y / line**2)
        sign = 1 if (definition.side == "below") != definition.complement else -1
        return sign * sample.density(line, float(whole.spread()[0]))
