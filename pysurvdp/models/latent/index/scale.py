"""The scale on which a regression fits best: the response's likeliest monotone transformation.

It is z = Σ θₖ Hₖ, where Hₖ is the part of a unit's normal score that lies in the k-th of a few stretches. With the
coefficients and effects integrated out, the residuals' sum of squares is θ'Aθ, and the log likelihood is

    Σ nₖ log θₖ − θ'Aθ/2,

for the nₖ units in each stretch (Box and Cox 1964, with a broken line for the power). Since the coefficients are
integrated out and not fitted, many of them cannot bend the scale towards their noise.
"""

import numpy as np

from pysurvdp.arrays import Floats, group_sums
from pysurvdp.models.latent.adaptive.transform import Ranking
from pysurvdp.models.latent.index.regression import Regression

_UNITS_TO_A_STRETCH, _MOST_STRETCHES = 25, 14
_POOLED = 5.0
"""Each stretch gets so many more units, which vote for the slope of normal scores."""


class Scales:
    def __init__(self, ranking: Ranking, weights: Floats) -> None:
        self.normal = np.empty(len(weights))
        self.normal[ranking.order] = ranking.normal_scores
        reach = -ranking.normal_scores[min(_UNITS_TO_A_STRETCH // 2, len(weights) // 2)]
        count = int(np.clip(weights.sum() // _UNITS_TO_A_STRETCH, 1, _MOST_STRETCHES))
        edges = np.concatenate([[-np.inf], np.linspace(-1, 1, count - 1) * max(reach, 0.1), [np.inf]])
        self.parts = np.clip(self.normal[:, None], edges[:-1], edges[1:])
        self.counts, self.weights = (
            group_sums(np.searchsorted(edges, self.normal) - 1, weights, count),
            weights,
        )

    def likeliest(self, regression: Regression, ratio: float, precisions: Floats) -> Floats:
        """Each unit's standardised z, if the coefficients have these prior precisions, in units of 1/σ²."""
        products, p = regression.integrate(*regression.gather(self.parts), ratio), len(precisions)
        fitted = np.linalg.solve(products[:p, :p] + np.diag(precisions), products[:p, p:])
        squares = products[p:, p:] - products[p:, :p] @ fitted
        squares *= self.counts.sum() / max(squares.sum(), 1e-12)
        squares[np.diag_indices_from(squares)] += _POOLED
        slopes, counts = np.ones(len(squares)), self.counts + _POOLED
        for _ in range(30):
            step = np.linalg.solve(squares + np.diag(counts / slopes**2), counts / slopes - squares @ slopes)
            slopes += step * min(1, 0.5 / max(np.max(-step / slopes), 1e-9))
        z = self.parts @ slopes
        z -= np.average(z, weights=self.weights)
        return z / np.sqrt(np.average(z**2, weights=self.weights))
