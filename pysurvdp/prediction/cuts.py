"""Percentiles and shares, by cuts of the line."""

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.kernels.prediction.area_quantiles import draw_area_quantiles
from pysurvdp.kernels.prediction.bisection import bisection_work, draw_by_bisection
from pysurvdp.kernels.prediction.urns import Urns
from pysurvdp.prediction.layout import UrnLayout
from pysurvdp.prediction.statistics import Statistic
from pysurvdp.prediction.units import cut_point, rank


class CutRoute:
    def __init__(self, layout: UrnLayout, statistics: list[Statistic]) -> None:
        cuts = {
            share: float(cut_point(side, share.value, layout.rounding))
            for share in statistics
            if (side := share.definition.side)
        }
        shares = sorted(cuts, key=cuts.__getitem__)
        quantiles = [statistic for statistic in statistics if statistic not in cuts]
        quantiles.sort(key=lambda quantile: quantile.probability)
        self.layout, self.statistics = layout, shares + quantiles
        self.thresholds = np.array([cuts[share] for share in shares], dtype=float)
        self.ranks = np.array(
            [[rank(quantile.probability, size) for quantile in quantiles] for size in layout.sizes],
            dtype=np.int64,
        )
        steps = 2.0 * len(shares) + (8.0 if layout.single_areas else 20.0) * len(quantiles)
        self.steps = (len(layout.groups.urn) + len(layout.sizes)) * steps

    def run(self, urns: Urns, draws: slice, rng: Generator) -> Floats:
        layout, groups = self.layout, self.layout.groups
        out = np.empty((len(urns.location), len(layout.sizes), len(self.statistics)))
        if layout.single_areas:
            draw_area_quantiles(urns, groups, self.thresholds, self.ranks, out, rng)
        else:
            warps = layout.model.warps_of(draws, layout.cells.levels)
            work = bisection_work(groups, layout.shared, len(self.thresholds), self.ranks.shape[1], warps)
            guide = np.array(layout.model.baseline.error_moments(draws)[:, :2], order="C")
            offsets = layout.offsets(draws, layout.cells)
            draw_by_bisection(
                urns, groups, offsets, layout.shared, guide, self.thresholds, self.ranks, work, out, rng
            )
        for index, share in enumerate(self.statistics[: len(self.thresholds)]):
            definition, under = share.definition, out[:, :, index]
            count = under if (definition.side == "below") != definition.complement else layout.sizes - under
            out[:, :, index] = count if definition.extensive else count / layout.sizes
        return out
