"""The posterior of the intra-cluster correlation, from the responses' normal scores.

A part is the units that one cluster has in one group, which is an area or an area's share of a stratum.

    z = a + x'β + c + e,    c ~ N(0, τ²) for each part,    e ~ N(0, σ²)

The groups' intercepts a and β are flat, σ² has the prior 1/σ², and ρ = τ²/(τ² + σ²) is uniform. With V = I + rZZ'
for r = τ²/σ², and D for the columns of a and β, everything else integrates out:

    p(ρ | z) ∝ |V|^(−1/2) |D'V⁻¹D|^(−1/2) S^(−(n − rank D)/2),    S the generalised residual sum of squares.

That is the restricted likelihood. Where clusters cut across groups, the effects of one cluster's parts share a
fraction f of τ². Its prior is 0 with probability 1/2, since labels that restart in each area look just like clusters
that cut across, and otherwise has the density 3f². Its likelihood is that of a moment estimate of fρ, taken as normal.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from pysurvdp.arrays import Bools, Floats, Ints, distinct_rows, group_sums

POINTS = 200
"""A posterior is kept as so many equally likely values."""

_LOG_RATIOS = np.linspace(-10, 8, 37)
"""The spline's knots in log r: ρ from 0.00005 to 0.9997."""


class Correlation(NamedTuple):
    total: Floats
    """ρ, ascending."""
    shared: Floats
    """fρ beside each ρ."""
    variance: float
    """τ² + σ²."""


class ClusteredScores:
    """The sums from which the likelihood follows. Every group must have a unit."""

    def __init__(self, scores: Floats, covariates: Floats, group: Ints, cluster: Ints) -> None:
        columns = np.column_stack([covariates, scores])
        columns -= (_sums(group, columns) / np.bincount(group)[:, None])[group]
        variances, axes = np.linalg.eigh(columns[:, :-1].T @ columns[:, :-1])
        varied = variances > 1e-10 * len(scores)
        basis = columns[:, :-1] @ (axes[:, varied] / np.sqrt(variances[varied]))
        columns = np.column_stack([basis, columns[:, -1] - basis @ (basis.T @ columns[:, -1])])
        first, part = distinct_rows(group, cluster)
        self.part = part
        self.group, self.cluster, self.size = group[first], cluster[first], np.bincount(part)
        self.means = _sums(part, columns) / self.size[:, None]
        """Each part's mean covariates, made orthonormal, and last its mean residual."""
        deviations = columns - self.means[part]
        self.within = deviations.T @ deviations
        self.residual_df = len(scores) - int(group.max()) - 1 - basis.shape[1]

    @property
    def between_df(self) -> int:
        """The parts' degrees of freedom, less those of the intercepts and of covariates that are constant in parts."""
        constant = int((np.linalg.eigvalsh(self.within[:-1, :-1]) < 1e-9).sum())
        return len(self.size) - int(self.group[-1]) - 1 - constant

    def restricted_likelihood(self, ratio: float) -> tuple[float, float]:
        """Its log at r, and the estimate of τ² + σ² there."""
        precision, totals, gaps = self.residuals(ratio)
        products = self.within + (precision[:, None] * gaps).T @ gaps + 1e-12 * np.eye(len(self.within))
        logs = 2 * np.log(np.diag(np.linalg.cholesky(products)))
        log_determinant = np.log(self.size / precision).sum() + np.log(totals).sum() + logs[:-1].sum()
        variance = (1 + ratio) * np.exp(logs[-1]) / max(self.residual_df, 1)
        return float(-0.5 * (log_determinant + self.residual_df * logs[-1])), float(variance)

    def residuals(self, ratio: float) -> tuple[Floats, Floats, Floats]:
        """Each part's precision in units of 1/σ², each group's, and the parts' means less their groups'."""
        precision = self.size / (1 + ratio * self.size)
        totals = group_sums(self.group, precision, int(self.group[-1]) + 1)
        centres = _sums(self.group, precision[:, None] * self.means) / totals[:, None]
        return precision, totals, self.means - centres[self.group]

    def posterior(self) -> Correlation:
        from scipy.interpolate import CubicSpline

        log_p, variances = np.array([self.restricted_likelihood(ratio) for ratio in np.exp(_LOG_RATIOS)]).T
        x = np.linspace(_LOG_RATIOS[0], _LOG_RATIOS[-1], 4001)
        rho = special.expit(x)
        chances = special.softmax(CubicSpline(_LOG_RATIOS, log_p)(x) + np.log(rho * (1 - rho)))
        variance = float(np.exp(chances @ np.interp(x, _LOG_RATIOS, np.log(variances))))
        estimate, error = self._shared_moment(float(np.exp(chances @ x)), variance)
        if not np.isfinite(error):
            return Correlation(rho[_quantiles(chances)], np.zeros(POINTS), variance)
        grid = rho[np.union1d(_quantiles(chances), np.arange(0, len(x), 20))]
        mass = np.bincount(np.searchsorted((grid[1:] + grid[:-1]) / 2, rho), chances, len(grid))
        fractions = np.linspace(0, 1, 101)
        prior = np.where(fractions > 0, fractions**2 / (fractions @ fractions), 1.0)
        misses = (grid[:, None] * fractions - estimate) / np.hypot(error, grid[:, None] / 100)
        joint = special.softmax(np.log(mass[:, None] * prior + 1e-300) - misses**2 / 2)
        row, column = np.divmod(_quantiles(joint.ravel()), len(fractions))
        return Correlation(grid[row], grid[row] * fractions[column], variance)

    def size_covariance(self, weights: Floats, used: Bools, rho: float) -> tuple[float, float]:
        """The covariance, within groups, of a part's log total weight with its mean residual; and its error."""
        kept = np.bincount(self.part, used) > 0
        group = np.unique(self.group[kept], return_inverse=True)[1]
        residuals = self.means[:, -1]
        if self.means.shape[1] > 1:
            precision, _, gaps = self.residuals(rho / (1 - rho))
            products = self.within + (precision[:, None] * gaps).T @ gaps
            residuals = residuals - self.means[:, :-1] @ np.linalg.solve(
                products[:-1, :-1], products[:-1, -1]
            )
        columns = np.column_stack([np.log(np.bincount(self.part, weights)), residuals])[kept]
        df = len(group) - len(np.bincount(group))
        if df < 3:
            return 0.0, 0.0
        logs, means = (columns - (_sums(group, columns) / np.bincount(group)[:, None])[group]).T
        return float(logs @ means / df), float(np.sqrt((logs @ logs) * (means @ means) / df**3))

    def _shared_moment(self, ratio: float, variance: float) -> tuple[float, float]:
        """fρ by the mean product of the residuals of two parts of one cluster, and its standard error."""
        precision, totals, gaps = self.residuals(ratio)
        left = np.maximum(1 - precision / totals[self.group], 0)  # A residual's variance over its part's.
        loads, terms = precision * np.sqrt(left), precision * gaps[:, -1]

        def pairs(values: Floats) -> Floats:
            count = int(self.cluster.max()) + 1
            return group_sums(self.cluster, values, count) ** 2 - group_sums(self.cluster, values**2, count)

        expected = pairs(loads).sum()
        if not expected > 1e-9 * (loads @ loads):
            return 0.0, np.inf
        # The products' variance if the parts were independent, or else as the clusters show it.
        estimate, noise = pairs(terms).sum() / expected, 2 * pairs(precision * left).sum()
        squares = max(
            noise * (variance / (1 + ratio)) ** 2,
            float(np.sum((pairs(terms) - estimate * pairs(loads)) ** 2)),
        )
        # With two clusters in a stratum, both give the same products.
        repeats = (precision @ left) / (precision @ left**2)
        return float(estimate / variance), float(np.sqrt(repeats * squares) / expected / variance)


def _quantiles(chances: Floats) -> Ints:
    """The places of POINTS equally likely values."""
    running = np.cumsum(chances)
    return np.searchsorted(running, (np.arange(POINTS) + 0.5) / POINTS * running[-1])


def _sums(group: Ints, columns: Floats) -> Floats:
    return np.column_stack([np.bincount(group, column) for column in columns.T])
