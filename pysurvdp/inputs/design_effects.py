"""What a sample's weights, clusters and strata do to its information: each area's effective sample size.

With p the units' shares of an area's weight, and P the clusters', the area's weighted mean has the variance σ²/n*:

    1/n* = h [(1 − ρ − g) Σp² + ρ ΣP²]

ρ is the intra-cluster correlation, g the gain from strata, and h the effect of weights that follow the response. Each
is learned from all areas together, on the responses' normal scores. Every model takes the units' weights, scaled to
n*, as the powers of its likelihood and the masses of its urns.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_sums
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.correlation import ClusteredScores

_Z = 1.959964


@dataclass(frozen=True)
class DesignEffects:
    """The defaults are those of a simple random sample in each area. Variances are shares of that within areas."""

    weighting: float = 1.0
    """h."""
    strata_gain: float = 0.0
    """g."""
    between_strata: float = 0.0
    correlation: float = 0.0
    """The one ρ that gives 95% intervals the length that they have when averaged over ρ's posterior."""
    correlations: tuple[float, ...] = ()
    """Equally likely values of ρ."""
    shared: tuple[float, ...] = ()
    """Beside each of those, the correlation of two units of one cluster in different areas."""
    size_covariance: float = 0.0
    """The covariance of a cluster's log weight with its mean, which makes weighted means of few clusters biased."""
    size_covariance_sd: float = 0.0
    between_areas: float = 0.0
    """The variance of the areas' means."""


@dataclass(frozen=True, eq=False)
class Shares:
    """How each group's weight is spread over its units, and over its parts: the units that it has in one cluster."""

    group: Ints
    groups: int
    weights: Floats
    cluster: Ints
    """Empty without clusters."""

    @cached_property
    def unit(self) -> Floats:
        """p."""
        relative = self.weights / self.weights.max()
        return relative / group_sums(self.group, relative, self.groups)[self.group]

    @cached_property
    def parts(self) -> tuple[Ints, Ints]:
        """One unit of each part, and each unit's part."""
        if not self.cluster.size:
            return np.arange(len(self.group)), np.arange(len(self.group))
        return distinct_rows(self.group, self.cluster)

    @cached_property
    def part(self) -> Floats:
        """P."""
        return group_sums(self.parts[1], self.unit, len(self.parts[0]))

    @property
    def part_group(self) -> Ints:
        return self.group[self.parts[0]]

    @property
    def part_cluster(self) -> Ints:
        return self.cluster[self.parts[0]]

    @cached_property
    def unit_squares(self) -> Floats:
        """Σp²."""
        return group_sums(self.group, self.unit**2, self.groups)

    @cached_property
    def part_squares(self) -> Floats:
        """ΣP²."""
        return group_sums(self.part_group, self.part**2, self.groups)

    @cached_property
    def crossing(self) -> Floats:
        """For each part, the chance that two units of its cluster, drawn by weight, lie in different groups."""
        totals, cluster = np.bincount(self.parts[1], self.weights / self.weights.max()), self.part_cluster
        squares, sums = np.bincount(cluster, totals**2)[cluster], np.bincount(cluster, totals)[cluster]
        return np.maximum(1 - squares / sums**2, 0)

    def variances(self, effects: DesignEffects, *, shared: bool = True) -> Floats:
        """1/n* of each group, 0 if it is empty. Unless `shared`, less the errors that it shares with others."""
        rho = effects.correlation
        found = (1 - rho - effects.strata_gain) * self.unit_squares + rho * self.part_squares
        if not shared and any(effects.shared):
            crossed = group_sums(self.part_group, self.crossing * self.part**2, self.groups)
            found -= min(float(np.mean(effects.shared)), rho) * crossed
        return effects.weighting * found

    def pulls(self, rho: float) -> tuple[Floats, Floats]:
        """Each unit's covariance with its group's weighted mean, and that mean's variance, in units of σ²."""
        pull = (1 - rho) * self.unit + rho * self.part[self.parts[1]]
        return pull, group_sums(self.group, self.unit * pull, self.groups)

    def spread_df(self, rho: float) -> Floats:
        """Satterthwaite's degrees of freedom of each group's Σp(z − z̄)², which clusters lower less than they do n*."""
        pull, variance = self.pulls(rho)
        squares = (1 - rho**2) * self.unit_squares + rho**2 * self.part_squares + variance**2
        squares -= 2 * group_sums(self.group, self.unit * pull**2, self.groups)
        return (1 - variance) ** 2 / np.maximum(squares, 1e-12)


def estimate_effects(
    values: Floats,
    covariates: Floats,
    shares: Shares,
    stratum: Ints,
    design_weights: Floats,
    cluster_name: str,
) -> DesignEffects:
    """`shares` are those of the areas, and `design_weights` each unit's before they were scaled."""
    scores, leaf = (
        normal_scores(values, shares.unit / shares.unit_squares[shares.group]),
        _renumbered(shares.group),
    )
    clustered = bool(shares.cluster.size)
    if not (clustered or stratum.size):
        return DesignEffects(weighting=weighting_effect(scores, shares, 0.0))
    cluster = shares.cluster if clustered else np.arange(len(scores))
    within_areas = within_strata = ClusteredScores(scores, covariates, leaf, cluster)
    if clustered:
        _check_information(within_areas, cluster_name)
    alone = np.zeros(len(scores), dtype=bool)
    if stratum.size:
        # A stratum of one cluster tells nothing of the variance within strata, so such strata count as one.
        alone = np.bincount(stratum[np.unique(cluster, return_index=True)[1]])[stratum] == 1
        group = distinct_rows(leaf, np.where(alone, -1, stratum))[1]
        found = ClusteredScores(scores, covariates, group, cluster)
        if group.max() > leaf.max() and found.between_df >= max(1, min(3, within_areas.between_df / 2)):
            within_strata = found
    if not clustered:
        left = within_strata.restricted_likelihood(0.0)[1] / within_areas.restricted_likelihood(0.0)[1]
        gain = _strata_gain(1 - left, leaf, stratum)
        return DesignEffects(weighting=weighting_effect(scores, shares, 0.0), strata_gain=gain)

    posterior = within_strata.posterior()
    variance = posterior.variance
    if within_strata is not within_areas:
        variance = max(variance, within_areas.posterior().variance)
    left = posterior.variance / variance
    correlations, sampled = left * posterior.total, shares.unit_squares > 0
    rho = _matched(
        correlations, float(np.median(shares.part_squares[sampled] / shares.unit_squares[sampled]))
    )
    covariance, error = within_strata.size_covariance(design_weights, ~alone, float(np.mean(posterior.total)))
    means = group_sums(shares.group, shares.unit * scores, shares.groups)[sampled]
    noise = ((1 - rho) * shares.unit_squares + rho * shares.part_squares)[sampled]
    return DesignEffects(
        weighting=weighting_effect(scores, shares, rho),
        strata_gain=min(_strata_gain(1 - left, leaf, stratum), (1 - rho) / 2),
        between_strata=1 - left,
        correlation=rho,
        correlations=tuple(correlations.tolist()),
        shared=tuple((left * posterior.shared).tolist()),
        size_covariance=covariance / variance**0.5,
        size_covariance_sd=error / variance**0.5,
        between_areas=max(float(means.var() / variance - noise.mean()), 0.1 * float(noise.mean())),
    )


def normal_scores(values: Floats, weights: Floats) -> Floats:
    """The standard normal's mean over each value's stretch of the weighted distribution, so ties stay ties."""
    place = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(place, weights) / weights.sum()
    edges = np.clip(np.concatenate([[0.0], np.cumsum(mass)]), 0, 1)
    means = -np.diff(np.exp(-(special.ndtri(edges) ** 2) / 2)) / np.sqrt(2 * np.pi) / np.maximum(mass, 1e-300)
    middles = special.ndtri(np.clip(edges[:-1] + mass / 2, 1e-12, 1 - 1e-12))
    return np.where(mass > 1e-6, means, middles)[place]


def weighting_effect(scores: Floats, shares: Shares, rho: float) -> float:
    """h: how many times the weighted means' variance exceeds what Kish's size gives; at least 1.

    Kish's size is right if the weights are unrelated to the response. If the heavy units are the extreme ones, it is
    too large. Each squared residual is divided by its expectation, which its unit's pull on the mean lowers.
    """
    group, p = shares.group, shares.unit
    weights = p / shares.unit_squares[group]
    if np.ptp(weights) < 1e-9:
        return 1.0
    pull, variance = shares.pulls(rho)
    left = 1 - 2 * pull + variance[group]
    squares = (scores - group_sums(group, p * scores, shares.groups)[group]) ** 2 / np.maximum(left, 1e-9)
    return max(float(weights**2 @ squares) / max(float(weights @ squares), 1e-300), 1.0)


def _check_information(scores: ClusteredScores, name: str) -> None:
    fault = f"The correlation within the clusters of {name!r} cannot be learned"
    if np.bincount(scores.cluster, scores.size).max() == 1:
        raise SurveyError(
            f"{fault}, since each has one response. That is a sample of units: leave clusters out."
        )
    if len(scores.size) == scores.group[-1] + 1:
        raise SurveyError(
            f"{fault}, since no area has responses from two of them. Use larger areas, or add the sample of other "
            "areas that have several clusters. If each cluster is its whole area, leave clusters out."
        )
    if scores.between_df < 1:
        raise SurveyError(
            f"{fault}, since the covariates tell all of an area's clusters apart. Drop those that describe clusters."
        )


def _matched(correlations: Floats, cluster_size: float) -> float:
    """The ρ whose normal curve has the 97.5th percentile of the curves mixed over ρ, in a typical area."""
    if cluster_size < 1 + 1e-6:
        return float(correlations.mean())
    candidates = np.linspace(correlations.min(), correlations.max(), 200)
    ratios = (1 + (cluster_size - 1) * candidates[:, None]) / (1 + (cluster_size - 1) * correlations)
    return float(np.interp(-0.025, -special.ndtr(-_Z * np.sqrt(ratios)).mean(axis=1), candidates))


def _strata_gain(share: float, leaf: Ints, stratum: Ints) -> float:
    """The share of the variance of the indicator of the top 5% that strata remove, given their share of the scores'.

    That is less than they remove from a mean's, so percentiles' intervals hold too. A stratum fixes its part of an
    area's sample only as far as it lies within that area.
    """
    if not stratum.size or not share > 0:
        return 0.0
    first, part = distinct_rows(stratum, leaf)
    inside = float((np.bincount(part) / np.bincount(stratum)[stratum[first]])[part].mean())
    both = 0.05 - 2 * special.owens_t(special.ndtri(0.05), np.sqrt((1 - share) / (1 + share)))
    return inside * min(float(both - 0.05**2) / (0.05 * 0.95), 0.5)


def _renumbered(group: Ints) -> Ints:
    return np.unique(group, return_inverse=True)[1]
