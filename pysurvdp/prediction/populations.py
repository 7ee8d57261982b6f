"""Any statistic, from whole populations drawn one at a time as values with counts."""

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Bools, Floats, Ints, distinct_rows, group_counts, group_starts
from pysurvdp.errors import SurveyError, listing
from pysurvdp.kernels.prediction import population as kernels
from pysurvdp.kernels.prediction.baseline import NORMAL, TABLE
from pysurvdp.kernels.prediction.urns import Urns
from pysurvdp.prediction.layout import Layout, expected_steps
from pysurvdp.prediction.statistics import Statistic

MOST_EXACT_STEPS = 3e9
"""Over all draws, in the urns that "auto" would approximate: some minutes of one core."""
MOST_ENTRIES = 4e7
"""In one population: 640 MB for each thread."""

_KINDS = {
    "mean": kernels.TOTAL,
    "total": kernels.TOTAL,
    "below": kernels.AT_OR_BELOW,
    "above": kernels.AT_OR_BELOW,
    "quantile": kernels.AT_RANK,
    "poverty_gap": kernels.POVERTY_GAP,
    "gini": kernels.GINI,
}


class PopulationRoute:
    def __init__(
        self, layout: Layout, statistics: list[Statistic], *, exact: bool, chosen: bool = False
    ) -> None:
        """`chosen` says that the user asked for exactness, and may be told that it costs too much."""
        built_in = [statistic for statistic in statistics if statistic.function is None]
        self.layout, self.exact = layout, exact
        self.statistics = built_in + [statistic for statistic in statistics if statistic.function is not None]
        self.kinds = np.array([_KINDS[statistic.kind] for statistic in built_in], dtype=np.int64)
        self.arguments = np.empty((len(layout.sizes), len(built_in)))
        for index, statistic in enumerate(built_in):
            self.arguments[:, index] = _argument(layout, statistic)
        groups = layout.groups
        self.cells, self.urn_start = (
            np.argsort(groups.urn, kind="stable"),
            group_starts(groups.urn, layout.urn_count),
        )
        # Many cells blur each other's bins, so their sums need fewer.
        blurred = layout.shared.any() and all(statistic.kind in ("mean", "total") for statistic in statistics)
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
        layout, built_in = self.layout, len(self.kinds)
        out = np.zeros((len(urns.location), len(layout.sizes), len(self.statistics)))
        offsets, found = layout.offsets(draws), np.empty((len(layout.sizes), built_in))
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
            kernels.population_statistics(values, counts, starts, self.kinds, self.arguments, found)
            out[draw, :, :built_in] = found
            if built_in < len(self.statistics):
                out[draw, :, built_in:] = _apply_functions(self.statistics[built_in:], values, counts, starts)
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


def _argument(layout: Layout, statistic: Statistic) -> float | list[int]:
    if statistic.kind == "quantile":
        return [statistic.rank(size) for size in layout.sizes]
    if statistic.kind in ("below", "above"):
        return layout.at_or_below(statistic.kind, statistic.value)
    return statistic.value


def _apply_functions(statistics: list[Statistic], values: Floats, counts: Ints, starts: Ints) -> Floats:
    """Users' functions of each group's distinct values, ascending, and their counts."""
    group = np.repeat(np.arange(len(starts) - 1), np.diff(starts))
    first, place = distinct_rows(group, values[: len(group)])
    values, counts = values[first], group_counts(place, counts[: len(group)], len(first))
    starts = group_starts(group[first], len(starts) - 1)
    out = np.empty((len(starts) - 1, len(statistics)))
    for index, statistic in enumerate(statistics):
        assert statistic.function is not None
        for row in range(len(out)):
            own = slice(starts[row], starts[row + 1])
            result = statistic.function(values[own].copy(), counts[own].copy())
            if np.ndim(result) or np.asarray(result).dtype.kind not in "biuf":
                raise SurveyError(f"The statistic {statistic.name!r} must return one number, not {result!r}.")
            out[row, index] = result
    return out
