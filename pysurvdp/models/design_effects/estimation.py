"""Estimates of h, g and ρ of `inputs.weights`, from all areas together and on the responses' normal scores."""

from dataclasses import replace

import numpy as np
from scipy import special

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_sums
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.responses.response import Scale
from pysurvdp.inputs.survey import Survey
from pysurvdp.inputs.weights import DesignEffects, NormalisedWeights
from pysurvdp.models.design_effects.correlation import ClusteredScores

_TAIL = 0.05
"""Intervals are matched at 95%, and strata are credited with what they do for the 95th percentile."""
_LEAST_DF = 3
"""ρ is learned within strata if they leave so many degrees of freedom: with fewer, 1/χ² has no mean."""
_LEAST_BETWEEN = 0.1
"""The areas' variance is at least this share of their means' noise, so that each keeps some trust. A judgement."""
_MOST_GAIN = 0.5
"""Strata may remove at most this share of the units' variance, which guards against overfitting. A judgement."""


def with_design_effects(survey: Survey) -> Survey:
    """The survey with the effects of its weights, clusters and strata, as its own sample shows them."""
    if not (survey.design_weights.size or survey.cluster.size or survey.stratum.size):
        return survey
    if (
        survey.scale.kind == "unordered"
    ):  # Their order means nothing, so the commonest answer stands for them.
        commonest = np.bincount(survey.values.astype(np.int64)).argmax()
        asked = replace(survey, values=1.0 * (survey.values == commonest), scale=Scale())
        return replace(survey, design_effects=with_design_effects(asked).design_effects)
    effects = _estimate(survey)
    if survey.replicate_factors.size:
        effects = replace(effects, weighting=effects.weighting * max(_replicate_excess(survey), 1.0))
    return replace(survey, design_effects=effects)


def _estimate(survey: Survey) -> DesignEffects:
    normalised, covariates, stratum = survey.normalised, survey.covariates, survey.stratum
    scores = normal_scores(survey.values, normalised.unit / normalised.unit_squares[survey.leaf])
    leaf = np.unique(survey.leaf, return_inverse=True)[1]
    clustered = bool(normalised.cluster.size)
    if not (clustered or stratum.size):
        return DesignEffects(weighting=weighting_effect(scores, normalised, 0.0))
    cluster = normalised.cluster if clustered else np.arange(len(scores))
    within_areas = within_strata = ClusteredScores(scores, covariates, leaf, cluster)
    if clustered:
        _check_information(within_areas, (*survey.cluster_columns, "replicate_weights")[0])
    alone = np.zeros(len(scores), dtype=bool)
    if stratum.size:
        # A stratum of one cluster tells nothing of the variance within strata, so such strata count as one.
        alone = np.bincount(stratum[np.unique(cluster, return_index=True)[1]])[stratum] == 1
        group = distinct_rows(leaf, np.where(alone, -1, stratum))[1]
        found = ClusteredScores(scores, covariates, group, cluster)
        if group.max() > leaf.max() and found.between_df >= max(
            1, min(_LEAST_DF, within_areas.between_df / 2)
        ):
            within_strata = found
    if not clustered:
        left = within_strata.restricted_likelihood(0.0)[1] / within_areas.restricted_likelihood(0.0)[1]
        gain = _strata_gain(1 - left, leaf, stratum)
        return DesignEffects(weighting=weighting_effect(scores, normalised, 0.0), strata_gain=gain)

    posterior = within_strata.posterior()
    variance = posterior.variance
    if within_strata is not within_areas:
        variance = max(variance, within_areas.posterior().variance)
    left = posterior.variance / variance
    correlations, sampled = left * posterior.total, normalised.unit_squares > 0
    rho = _matched(
        correlations, float(np.median(normalised.part_squares[sampled] / normalised.unit_squares[sampled]))
    )
    covariance, error = within_strata.size_covariance(
        survey.expansion, ~alone, float(np.mean(posterior.total))
    )
    means = group_sums(normalised.group, normalised.unit * scores, normalised.groups)[sampled]
    noise = ((1 - rho) * normalised.unit_squares + rho * normalised.part_squares)[sampled]
    return DesignEffects(
        weighting=weighting_effect(scores, normalised, rho),
        strata_gain=min(_strata_gain(1 - left, leaf, stratum), _MOST_GAIN * (1 - rho)),
        between_strata=1 - left,
        correlation=rho,
        correlations=tuple(correlations.tolist()),
        shared=tuple((left * posterior.shared).tolist()),
        size_covariance=covariance / variance**0.5,
        size_covariance_sd=error / variance**0.5,
        between_areas=max(float(means.var() / variance - noise.mean()), _LEAST_BETWEEN * float(noise.mean())),
    )


def normal_scores(values: Floats, weights: Floats) -> Floats:
    """The standard normal's mean over each value's stretch of the weighted distribution, so ties stay ties."""
    place = np.unique(values, return_inverse=True)[1]
    mass = np.bincount(place, weights) / weights.sum()
    edges = np.clip(np.concatenate([[0.0], np.cumsum(mass)]), 0, 1)
    means = -np.diff(np.exp(-(special.ndtri(edges) ** 2) / 2)) / np.sqrt(2 * np.pi) / np.maximum(mass, 1e-300)
    middles = special.ndtri(np.clip(edges[:-1] + mass / 2, 1e-12, 1 - 1e-12))
    return np.where(mass > 1e-6, means, middles)[place]


def weighting_effect(scores: Floats, normalised: NormalisedWeights, rho: float) -> float:
    """h: how many times the weighted means' variance exceeds what Kish's size gives; at least 1.

    The linearised variance is Σw²r²/(Σw)², and Kish's is Σwr²/Σw × Σw²/(Σw)². With Σw² = Σw their ratio is Σw²r²/Σwr²,
    over 1 if the heavy units are the extreme ones. Each r² is divided by what its unit's part in the mean leaves of it.
    """
    group, p = normalised.group, normalised.unit
    weights = p / normalised.unit_squares[group]
    if np.ptp(weights) < 1e-9:
        return 1.0
    covariance, variance = normalised.covariances(rho)
    left = 1 - 2 * covariance + variance[group]
    squares = (scores - group_sums(group, p * scores, normalised.groups)[group]) ** 2 / np.maximum(left, 1e-9)
    return max(float(weights**2 @ squares) / max(float(weights @ squares), 1e-300), 1.0)


def _replicate_excess(survey: Survey) -> float:
    """The areas' means' variance by the replicate weights, over that by the clusters and strata found in them.

    It is 1 if those are all that the replicates resample, and more if calibration has hidden some of the clusters.
    """
    leaf, p, leaves = survey.leaf, survey.normalised.unit, len(survey.leaves)
    scores = normal_scores(survey.values, survey.expansion)
    terms = p * (scores - group_sums(leaf, p * scores, leaves)[leaf]) * np.sqrt(survey.sampled[leaf])
    moves = (group_sums(leaf, terms * (factors - 1), leaves) for factors in survey.replicate_factors.T)
    replicated = survey.replicate_scales @ [each @ each for each in moves]
    cluster = survey.cluster if survey.cluster.size else np.arange(len(leaf))
    stratum = survey.stratum if survey.stratum.size else np.zeros_like(leaf)
    sizes = np.bincount(stratum[np.unique(cluster, return_index=True)[1]])[stratum]
    terms *= np.sqrt(sizes / np.maximum(sizes - 1, 1))
    totals = np.bincount(distinct_rows(leaf, cluster)[1], terms)
    centres = np.bincount(distinct_rows(leaf, stratum)[1], terms * (sizes > 1) / np.sqrt(sizes))
    linearised = totals @ totals - centres @ centres
    return float(replicated / linearised) if linearised > 1e-9 else 1.0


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
    """The ρ whose normal curve has the 97.5th percentile of the curves mixed over ρ, in a typical area.

    A mean's variance goes with D(ρ) = 1 + (`cluster_size` − 1)ρ, so this ρ* solves E Φ(−1.96 √(D(ρ*)/D(ρ))) = 0.025.
    """
    if cluster_size < 1 + 1e-6:
        return float(correlations.mean())
    candidates = np.linspace(correlations.min(), correlations.max(), 200)
    ratios = (1 + (cluster_size - 1) * candidates[:, None]) / (1 + (cluster_size - 1) * correlations)
    tails = special.ndtr(special.ndtri(_TAIL / 2) * np.sqrt(ratios))
    return float(np.interp(-_TAIL / 2, -tails.mean(axis=1), candidates))


def _strata_gain(share: float, leaf: Ints, stratum: Ints) -> float:
    """The share of the variance of the indicator of the top 5% that strata remove, given their share of the scores'.

    Two scores of one stratum have the correlation `share`, and their indicators' covariance is the variance between
    strata. It is a smaller share than a mean's, so percentiles' intervals hold too. A stratum fixes its part of an
    area's sample only as far as it lies within that area.
    """
    if not stratum.size or not share > 0:
        return 0.0
    first, part = distinct_rows(stratum, leaf)
    inside = float((np.bincount(part) / np.bincount(stratum)[stratum[first]])[part].mean())
    both = _TAIL - 2 * special.owens_t(special.ndtri(_TAIL), np.sqrt((1 - share) / (1 + share)))
    return inside * min(float(both - _TAIL**2) / (_TAIL * (1 - _TAIL)), _MOST_GAIN)


def describe_groups(survey: Survey, group: Ints, groups: int) -> dict[str, np.ndarray]:
    """The sampled clusters and the effective sample size of each group, given each sampled unit's."""
    effects, whole = survey.design_effects, NormalisedWeights(group, groups, survey.expansion, survey.cluster)
    # A cluster's units in different areas have only the shared part of the correlation.
    apart = NormalisedWeights(group, groups, survey.expansion, survey.normalised.parts[1])
    across = effects.weighting * np.mean(effects.shared) * (whole.part_squares - apart.part_squares)
    variances = apart.variances(effects) + across
    return {
        "clusters": np.bincount(whole.part_group, minlength=groups),
        "effective_n": np.divide(1, variances, out=np.zeros(groups), where=variances > 0),
    }
