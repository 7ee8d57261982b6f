"""Any statistic, from whole populations drawn one at a time as values with counts."""

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Bools, Floats, group_counts, group_starts
from pysurvdp.errors import SurveyError, listing
from pysurvdp.kernels.prediction import population as kernels
from pysurvdp.kernels.prediction.baseline import NORMAL, TABLE
from pysurvdp.kernels.prediction.urns import Urns
from pysurvdp.prediction.layout import Layout, expected_steps
from pysurvdp.prediction.statistics import Statistic
from pysurvdp.prediction.units import Units

MOST_EXACT_STEPS = 3e9
"""Over all draws, in the urns that "auto" would approximate: some minutes of one core."""
MOST_ENTRIES = 4e7
"""In one population: 640 MB for each thread."""


class PopulationRoute:
    def __init__(
        self, layout: Layout, statistics: list[Statistic], *, exact: bool, chosen: bool = False
    ) -> None:
        """`chosen` says that the user asked for exactness, and may be told that it costs too much."""
        self.layout, self.statistics, self.exact = layout, statistics, exact
        groups = layout.groups
        self.cells, self.urn_start = (
            np.argsort(groups.urn, kind="stable"),
            group_starts(groups.urn, layout.urn_count),
        )
        # Many cells blur each other's bins, so their sums need fewer.
        blurred = layout.shared.any() and all(
            statistic.definition.route == "sums" for statistic in statistics
        )
        self.bin_errors, self.bin_probabilities = normal_bins(320 if blurred else 1024)
        places = layout.atom_counts + len(self.bin_errors)
        entries = group_counts(groups.urn, np.minimum(groups.unsampled, places[groups.urn]), layout.urn_count)
        self.affordable = 2.0 * (entries + places)
        steps = self._exact_steps(layout.model.concentration)
        if chosen:
            check_exact_work(
                np.broadcast_to(steps, (layout.draws, layout.urn_count)), self.affordable, statistics
            )
        steps = (steps if exact else np.minimum(steps, self.affordable)).sum(axis=1)
        if steps.max() > MOST_ENTRIES:
            raise SurveyError(
                f"One population for {listing([statistic.name for statistic in statistics])} would hold "
                f"{steps.max():,.0f} distinct values, above the limit of {MOST_ENTRIES:,.0f}. "
                + ("Use method 'auto'." if chosen else "Use fewer covariate cells or areas.")
            )
        self.steps = 3.0 * float(steps.mean() + len(groups.seen))

    def run(self, urns: Urns, draws: slice, rng: Generator, only: Bools | None = None) -> Floats:
        """`only` (draw, group) marks the results that are wanted; the others are then arbitrary."""
        layout = self.layout
        out = np.zeros((len(urns.location), len(layout.sizes), len(self.statistics)))
        offsets = layout.offsets(draws)
        binned = (self._exact_steps(urns.concentration) > self.affordable) & (not self.exact)
        for draw in range(len(out)):
            groups, bins = layout.groups, (self.bin_errors, self.bin_probabilities)
            if only is not None:
                if not only[draw].any():
                    continue
                groups = groups._replace(unsampled=groups.unsampled * only[draw, layout.cell_group])
            if urns.baseline.family != NORMAL and binned[draw].any():
                bins = kernels.family_bins(urns, draw, *bins)
            elif urns.baseline.link == TABLE and binned[draw].any():
                # A bin that straddles a step of the table falls wholly on one side; shifted bins do so without bias.
                bins = normal_bins(len(self.bin_errors), rng.uniform(-0.5, 0.5))
            plan = kernels.Plan(
                self.cells, self.urn_start, np.array(binned[min(draw, len(binned) - 1)]), *bins
            )
            values, counts, starts = kernels.draw_population(
                urns, draw, groups, offsets[min(draw, len(offsets) - 1)], plan, rng
            )
            units = Units(values, counts, starts, layout.sizes, layout.rounding)
            for index, statistic in enumerate(self.statistics):
                out[draw, :, index] = statistic.definition.compute(units, statistic)
        return out

    def _exact_steps(self, concentration: Floats) -> Floats:
        layout = self.layout
        compressed = expected_steps(layout.units_per_urn, layout.atom_counts, concentration)
        return np.where(layout.cells_per_urn > 1, layout.units_per_urn, compressed)


def normal_bins(count: int, shift: float = 0.0) -> tuple[Floats, Floats]:
    """A standard normal's bins' means and probabilities: even from −7 to 7 plus `shift` bins, the outer two open."""
    edges = (np.arange(count + 1) + shift) * (14.0 / count) - 7.0
    edges[0], edges[-1] = -np.inf, np.inf
    probabilities = np.diff(special.ndtr(edges))
    upper = edges[:-1] > 0
    probabilities[upper] = -np.diff(special.ndtr(-edges))[upper]
    return -np.diff(np.exp(-(edges**2) / 2)) / np.sqrt(2 * np.pi) / probabilities, probabilities


def check_exact_work(steps: Floats, affordable: np.ndarray, statistics: list[Statistic]) -> None:
    """Refuse exact draws that would take too long. `steps` is (draw, urn)."""
    total = float(steps.sum(where=steps > affordable))
    if total > MOST_EXACT_STEPS:
        raise SurveyError(
            f"Exact draws of {listing([statistic.name for statistic in statistics])} would take {total:.1e} steps, "
            f"above the limit of {MOST_EXACT_STEPS:.0e}: the population is large and its values are mostly "
            "distinct. Use method 'auto' or fewer draws. Percentiles and shares alone are exact at any size."
        )
