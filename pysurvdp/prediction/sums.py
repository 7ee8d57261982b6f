"""Means, totals and poverty gaps, as sums over the pieces that each urn has in each group."""

from functools import cached_property

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_counts, group_sums
from pysurvdp.kernels.prediction.baseline import IDENTITY, NORMAL, TABLE
from pysurvdp.kernels.prediction.shortfalls import draw_shortfalls
from pysurvdp.kernels.prediction.sums import LONG_SUM, urn_sums
from pysurvdp.kernels.prediction.urns import Urns
from pysurvdp.models.posterior import UrnDraws
from pysurvdp.prediction.groups.cells import Cells
from pysurvdp.prediction.layout import UrnLayout, expected_steps
from pysurvdp.prediction.populations import PopulationRoute, binning_of, check_exact_work
from pysurvdp.prediction.statistics import Statistic, parse_statistics


class _Pieces:
    def __init__(self, layout: UrnLayout, statistics: list[Statistic]) -> None:
        self.layout, self.statistics = layout, statistics
        groups = layout.groups
        first, piece = distinct_rows(layout.cell_group, groups.urn)
        self.group, self.urn = layout.cell_group[first], groups.urn[first]
        self.units = group_counts(piece, groups.unsampled, len(first))
        self.steps = 30.0 * len(first)

    def totals(self, seen: Floats, sums: Floats) -> Floats:
        """(draw, group), from a term for each distinct sampled value and the pieces' sums."""
        layout = self.layout
        totals = np.tile(
            group_sums(layout.seen_group, seen * layout.seen_weights, len(layout.sizes)), (len(sums), 1)
        )
        present, starts = np.unique(self.group, return_index=True)
        if present.size:
            totals[:, present] += np.add.reduceat(sums, starts, axis=1)
        return totals


def independent_pieces(model: UrnDraws, cells: Cells) -> bool:
    """Whether no two groups share an urn's random distribution."""
    group: Ints = np.zeros(cells.leaf.max(initial=0) + 1, dtype=np.int64)
    group[cells.leaf] = cells.group
    return bool(np.isinf(model.concentration).all() or (group[cells.leaf] == cells.group).all())


class ShortfallRoute(_Pieces):
    @staticmethod
    def applies(model: UrnDraws, cells: Cells) -> bool:
        return model.slopes is None and model.baseline.family == NORMAL and independent_pieces(model, cells)

    def run(self, urns: Urns, draws: slice, rng: Generator) -> Floats:
        layout, found, sums = self.layout, [], np.empty((len(urns.location), len(self.urn)))
        for statistic in self.statistics:
            line, power = statistic.value, statistic.definition.power
            draw_shortfalls(urns, self.urn, self.units, line, power, sums, rng)
            found.append(
                self.totals(np.maximum(1 - layout.groups.seen / line, 0) ** power, sums) / layout.sizes
            )
        return np.stack(found, axis=2)


class SumRoute(_Pieces):
    def __init__(self, layout: UrnLayout, statistics: list[Statistic], *, exact: bool) -> None:
        super().__init__(layout, statistics)
        self.exact, cells, baseline = exact, layout.cells, layout.model.baseline
        totals = [
            group_sums(layout.cell_group, cells.units * x, len(layout.sizes)) for x in cells.covariates.T
        ]
        self.covariate_totals = np.array(totals)
        self.normal = layout.parametric and baseline.family == NORMAL and baseline.link == IDENTITY
        if exact and not self.normal:
            alpha = np.broadcast_to(layout.model.concentration, (layout.draws, layout.urn_count))
            steps = expected_steps(self.units, layout.atom_counts[self.urn], alpha[:, self.urn])
            check_exact_work(steps, LONG_SUM + layout.atom_counts[self.urn], statistics)
            self.steps += float(steps.sum(axis=1).mean())

    @staticmethod
    def applies(model: UrnDraws, cells: Cells) -> bool:
        """Offsets must add to the sum."""
        return (model.slopes is None or model.baseline.link == IDENTITY) and independent_pieces(model, cells)

    def run(self, urns: Urns, draws: slice, rng: Generator) -> Floats:
        layout, model = self.layout, self.layout.model
        totals = self.totals(layout.groups.seen, self._piece_sums(urns, draws, rng))
        if model.slopes is not None:
            totals += np.einsum("dp,pg->dg", model.slopes[draws], self.covariate_totals)
        if (unmatched := np.isnan(totals)).any():
            totals[unmatched] = self._gridded.run(urns, draws, rng, only=unmatched)[unmatched, 0]
        divisors = [1 if statistic.definition.extensive else layout.sizes for statistic in self.statistics]
        return np.stack([totals / divisor for divisor in divisors], axis=2)

    @cached_property
    def _gridded(self) -> PopulationRoute:
        layout = self.layout.binned(binning_of(self.layout.survey, self.layout.model))
        return PopulationRoute(layout, parse_statistics("total"), exact=False)

    def _piece_sums(self, urns: Urns, draws: slice, rng: Generator) -> Floats:
        if self.normal:
            return rng.normal(
                self.units * urns.location[:, self.urn], np.sqrt(self.units) * urns.scale[:, self.urn]
            )
        model = self.layout.model
        moments = (
            np.zeros((1, 1, 4)) if self.exact else model.baseline.moments(draws, urns.location, urns.scale)
        )
        sums = np.empty((len(urns.location), len(self.urn)))
        urn_sums(urns, self.urn, self.units, moments, model.baseline.grain, not self.exact, sums, rng)
        if model.baseline.link == TABLE:  # a matched draw must not leave the response's range
            sums = np.clip(
                sums, urns.baseline.levels[:, :1] * self.units, urns.baseline.levels[:, -1:] * self.units
            )
        return sums
