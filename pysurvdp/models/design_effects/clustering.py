"""What the adaptive model needs of a clustered sample, besides its units' weights.

Those weights give an area's mean its right information. Clusters cost its spread and its shape less. With the mean's
information alone, these would look more alike between areas than chance allows, and be pooled too much.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from pysurvdp.arrays import Floats, group_sums
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.samplers.replicate_scores import Clustering

_MOST_WEIGHT = 30.0
"""In large or nearly constant clusters, the spread within them would otherwise settle the area's whole spread."""


@dataclass(frozen=True)
class ClusteredLeaves:
    """The arrays have an entry for each sampled leaf."""

    clustering: Clustering
    spread_size: Floats
    spread_weight: Floats
    """As in `kernels.samplers.latent_hierarchy.Scores`."""
    shape_weight: Floats
    """What multiplies its weighted counts of residuals in six bins."""

    @classmethod
    def of(cls, survey: Survey) -> Self:
        normalised, effects, sampled = survey.normalised, survey.design_effects, survey.sampled > 0
        rho, size = effects.correlation, group_sums(survey.leaf, survey.weights, len(sampled))[sampled]
        df, variance = (
            normalised.spread_df(rho)[sampled] / effects.weighting,
            normalised.covariances(rho)[1][sampled],
        )
        df = np.minimum(df, _MOST_WEIGHT * size * (1 - variance))
        return cls(
            Clustering(normalised.parts[1], np.array(effects.correlations)),
            spread_size=df + 1,
            spread_weight=df / np.maximum(size * (1 - variance), 1e-12),
            shape_weight=1
            / (size * effects.weighting * normalised.covariances(bin_correlation(rho))[1][sampled]),
        )


def bin_correlation(rho: float) -> float:
    """The mean correlation of two units' indicators of a sextile, if their normal scores have the correlation ρ."""
    effects, edges = special.ndtri((np.arange(200) + 0.5) / 200), special.ndtri(np.arange(7) / 6)
    chances = np.diff(special.ndtr((edges - np.sqrt(rho) * effects[:, None]) / np.sqrt(1 - rho)), axis=1)
    return max(float((chances**2).sum(axis=1).mean() - 1 / 6) / (5 / 6), 0.0)
