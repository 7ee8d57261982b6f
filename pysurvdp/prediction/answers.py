"""Any statistic of yes/no or ordered answers, from each group's count of each answer."""

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.kernels.prediction.answer_counts import draw_answer_counts
from pysurvdp.kernels.prediction.urns import Urns
from pysurvdp.prediction.layout import Layout
from pysurvdp.prediction.statistics import Statistic
from pysurvdp.prediction.units import Sizes, Units


class AnswerRoute:
    """For parametric urns whose link is a step at each threshold, and units that each count once."""

    def __init__(self, layout: Layout, statistics: list[Statistic], *, exact: bool) -> None:
        self.layout, self.statistics, self.exact = layout, statistics, exact
        self.values, self.sizes = np.array(layout.survey.scale.values), Sizes(layout.counted, whole=True)
        self.seen = np.zeros((len(layout.sizes), len(self.values)))
        self.seen[layout.seen_group, np.searchsorted(self.values, layout.groups.seen)] = layout.seen_weights
        self.steps = float(len(layout.cells) * (len(self.values) - 1) + self.seen.size)

    def run(self, urns: Urns, draws: slice, rng: Generator) -> Floats:
        layout, groups = self.layout, self.layout.groups
        centres = urns.location.take(groups.urn, axis=1)
        centres += layout.offsets(draws, layout.cells)
        scale = urns.scale[: 1 if len(layout.model.scale) == 1 else None].take(groups.urn, axis=1)
        # A bin's spread of x'β adds to the residual's.
        sharpness = 1 / np.sqrt(scale**2 + layout.cells.spread)
        counts, thresholds = np.tile(self.seen, (len(centres), 1, 1)), urns.baseline.knots[:, ::2].copy()
        draw_answer_counts(
            centres,
            sharpness,
            thresholds,
            groups.cell_start,
            groups.unsampled,
            not self.exact,
            counts,
            rng,
        )
        given = counts > 0
        values, starts = (
            np.broadcast_to(self.values, given.shape)[given],
            np.append(0, given.sum(axis=2).cumsum()),
        )
        units = Units(values, counts[given], np.ones(len(values)), starts, self.sizes, None)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            found = [statistic.definition.compute(units, statistic) for statistic in self.statistics]
        return np.stack(found, axis=1).reshape(*counts.shape[:2], -1)
