"""Means and totals, as sums over the pieces that each urn has in each group."""

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, distinct_rows, group_counts, group_sums
from pysurvdp.kernels.prediction.baseline import IDENTITY, NORMAL, TABLE
from pysurvdp.kernels.prediction.sums import LONG_SUM, urn_sums
from pysurvdp.kernels.prediction.urns import Urns
from pysurvdp.prediction.layout import Layout, expected_steps
from pysurvdp.prediction.populations import PopulationRoute, check_exact_work
from pysurvdp.prediction.statistics import Statistic, parse_statistics


class SumRoute:
    def __init__(self, layout: Layout, statistics: list[Statistic], *, exact: bool) -> None:
        self.layout, self.statistics, self.exact = layout, statistics, exact
        groups, baseline = layout.groups, layout.model.baseline
        first, piece = distinct_rows(layout.cell_group, groups.urn)
        self.group, self.urn = layout.cell_group[first], groups.urn[first]
        self.units = group_counts(piece, groups.unsampled, len(first))
        totals = [
            group_sums(layout.cell_group, groups.unsampled * x, len(layout.sizes))
            for x in layout.cell_covariates.T
        ]
        self.covariate_totals = np.array(totals)
        self.steps = 30.0 * len(first)
        self.normal = layout.parametric and baseline.family == NORMAL and baseline.link == IDENTITY
        if exact and not self.normal:
            alpha = np.broadcast_to(layout.model.concentration, (layout.draws, layout.urn_count))
            steps = expected_steps(self.units, layout.atom_counts[self.urn], alpha[:, self.urn])
            check_exact_work(steps, LONG_SUM + layout.atom_counts[self.urn], statistics)
            self.steps += float(steps.sum(axis=1).mean())

    @staticmethod
    def applies(layout: Layout) -> bool:
        """Offsets must add to the sum, and groups must not share an urn's random distribution."""
        if layout.latent and layout.model.baseline.link != IDENTITY:
            return False
        pieces = layout.groups.urn[distinct_rows(layout.cell_group, layout.groups.urn)[0]]
        return layout.parametric or len(np.unique(pieces)) == len(pieces)

    def run(self, urns: Urns, draws: slice, rng: Generator) -> Floats:
        layout, model = self.layout, self.layout.model
        sums = self._piece_sums(urns, draws, rng)
        totals = np.tile(layout.seen_totals, (len(sums), 1))
        present, starts = np.unique(self.group, return_index=True)
        if present.size:
            totals[:, present] += np.add.reduceat(sums, starts, axis=1)
        if model.slopes is not None:
            totals += np.einsum("dp,pg->dg", model.slopes[draws], self.covariate_totals)
        if (unmatched := np.isnan(totals)).any():
            binned = PopulationRoute(layout, parse_statistics("total"), exact=False)
            totals[unmatched] = binned.run(urns, draws, rng, only=unmatched)[unmatched, 0]
        divisors = [1 if statistic.definition.extensive else layout.sizes for statistic in self.statistics]
        return np.stack([totals / divisor for divisor in divisors], axis=2)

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
