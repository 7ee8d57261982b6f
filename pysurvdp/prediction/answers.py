"""Any statistic of answers, from each group's count of each answer."""

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, distinct_rows
from pysurvdp.kernels.prediction.answer_counts import draw_answer_counts, draw_choice_counts
from pysurvdp.kernels.prediction.urns import Urns
from pysurvdp.prediction.layout import UrnLayout
from pysurvdp.prediction.statistics import Statistic
from pysurvdp.prediction.units import Sizes, Units


class AnswerRoute:
    """For parametric urns whose link is a step at each threshold, and units that each count once."""

    def __init__(self, layout: UrnLayout, statistics: list[Statistic], *, exact: bool) -> None:
        self.layout, self.statistics, self.exact = layout, statistics, exact
        self.values = np.array(layout.survey.scale.values)
        self.sizes = Sizes(layout.counted, whole=not layout.grouping.weighted)
        self.seen = np.zeros((len(layout.sizes), len(self.values)))
        self.seen[layout.seen_group, np.searchsorted(self.values, layout.groups.seen)] = layout.seen_weights
        # The same few combinations of covariates and levels recur in every area, and have one offset there.
        cells = layout.cells
        first, kind = distinct_rows(np.zeros(len(cells)), *cells.levels.T, *cells.covariates.T)
        self.kinds, self.places = cells[first], np.array([cells.leaf, kind], dtype=np.uint32)
        self.steps = len(cells) * (len(self.values) - 1) / 4 + len(first) + self.seen.size

    def run(self, urns: Urns, draws: slice, rng: Generator) -> Floats:
        counts = np.tile(self.seen, (len(urns.location), 1, 1))
        self._add_unsampled(urns, draws, counts, rng)
        given = counts > 0
        values = np.broadcast_to(self.values, given.shape)[given]
        starts = np.append(0, given.sum(axis=2).cumsum())
        units = Units(values, counts[given], np.ones(len(values)), starts, self.sizes, None)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            found = [statistic.definition.compute(units, statistic) for statistic in self.statistics]
        return np.stack(found, axis=1).reshape(*counts.shape[:2], -1)

    def _add_unsampled(self, urns: Urns, draws: slice, counts: Floats, rng: Generator) -> None:
        layout, groups = self.layout, self.layout.groups
        scale = urns.scale[: 1 if len(layout.model.scale) == 1 else None].take(groups.urn, axis=1)
        # A bin's spread of x'β adds to the residual's.
        sharpness = 1 / np.sqrt(scale**2 + layout.cells.spread)
        draw_answer_counts(
            urns.location,
            layout.offsets(draws, self.kinds),
            self.places,
            sharpness,
            urns.baseline.knots[:, ::2].copy(),
            groups.cell_start,
            groups.unsampled,
            not self.exact,
            counts,
            rng,
        )


class ChoiceRoute(AnswerRoute):
    """For unordered answers. A bin's units count by their mean weight."""

    def _add_unsampled(self, urns: Urns, draws: slice, counts: Floats, rng: Generator) -> None:
        layout, cells, model = self.layout, self.layout.cells, self.layout.model
        centres = np.empty((len(model.questions), len(counts), len(cells)))
        for own, question in zip(centres, model.questions, strict=True):
            offsets = question.offsets(draws, self.kinds.leaf, self.kinds.covariates, self.kinds.levels)
            own[:] = layout.per_urn(question.location, draws)[:, cells.leaf] + offsets[:, self.places[1]]
        sharpness, order = 1 / np.sqrt(1 + cells.spread), np.array(model.answer_order)
        draw_choice_counts(
            centres, sharpness, order, layout.groups.cell_start, cells.units, cells.weight, counts, rng
        )
