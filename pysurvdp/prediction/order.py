"""Percentiles and shares, by cuts of the line."""

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.kernels.prediction.area_quantiles import lone_order_statistics
from pysurvdp.kernels.prediction.bisection import order_statistics, tree_work
from pysurvdp.kernels.prediction.urns import Urns
from pysurvdp.prediction.layout import Layout
from pysurvdp.prediction.statistics import Statistic


class OrderRoute:
    def __init__(self, layout: Layout, statistics: list[Statistic]) -> None:
        shares = [statistic for statistic in statistics if statistic.kind != "quantile"]
        shares.sort(key=lambda share: layout.at_or_below(share.kind, share.value))
        quantiles = [statistic for statistic in statistics if statistic.kind == "quantile"]
        quantiles.sort(key=lambda quantile: quantile.probability)
        self.layout, self.statistics = layout, shares + quantiles
        self.thresholds = np.array(
            [layout.at_or_below(share.kind, share.value) for share in shares], dtype=float
        )
        self.ranks = np.array(
            [[quantile.rank(size) for quantile in quantiles] for size in layout.sizes], dtype=np.int64
        )
        cuts = 2.0 * len(shares) + (8.0 if layout.lone else 20.0) * len(quantiles)
        self.steps = (len(layout.groups.urn) + len(layout.sizes)) * cuts

    def run(self, urns: Urns, draws: slice, rng: Generator) -> Floats:
        layout = self.layout
        out = np.empty((len(urns.location), len(layout.sizes), len(self.statistics)))
        if layout.lone:
            lone_order_statistics(urns, layout.groups, self.thresholds, self.ranks, out, rng)
            return out
        work = tree_work(layout.groups, layout.shared, len(self.thresholds), self.ranks.shape[1])
        guide = np.array(layout.model.baseline.error_moments(draws)[:, :2], order="C")
        order_statistics(
            urns,
            layout.groups,
            layout.offsets(draws),
            layout.shared,
            guide,
            self.thresholds,
            self.ranks,
            work,
            out,
            rng,
        )
        return out
