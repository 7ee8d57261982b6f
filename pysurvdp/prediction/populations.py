"""Any statistic, from whole populations drawn as values with weighted counts."""

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Bools, Floats, Ints, distinct_rows, group_counts, group_starts, group_sums
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.prediction import grid
from pysurvdp.kernels.prediction.baseline import EXP, TABLE
from pysurvdp.kernels.prediction.population import PopulationPlan, draw_populations
from pysurvdp.kernels.prediction.urns import Urns
from pysurvdp.models.posterior import UrnDraws
from pysurvdp.prediction.groups.cells import FEW_CELLS, SMALL_BIN, SMALL_PIECE, Binning, Cells
from pysurvdp.prediction.layout import UrnLayout, expected_steps
from pysurvdp.prediction.statistics import Statistic
from pysurvdp.prediction.units import Sizes, Units

MOST_EXACT_STEPS = 3e9
"""Over all draws, in the urns that "auto" would approximate: some minutes of one core."""
MOST_ENTRIES = 4e7
"""In one population: about 2 GB for each thread."""
LARGE_PIECE = 4096
"""A user's function may look at single units, so it gets them exactly up to this many distinct values."""

# Not derived: tests of the approximations against exact draws are the warrant of these.
_PSEUDO_UNITS, _LEAST_PSEUDO_UNITS, _MOST_PSEUDO_UNITS = 2048, 8, 512
"""A piece has the first number times the share of its variance that is its units' own noise, within the other two."""
_SMOOTH_TAIL, _USUAL_TAIL, _NOISY_TAIL = 4.0, 16.0, 64.0
"""`GridCells.tail_units`: for smooth statistics, for others, and where most of the variance is such noise."""
_LARGE_AREA, _REFINEMENT = 1 / 8, 6
"""Under a relative line, an area with more than this share of the units gets a grid so many times finer."""


class PopulationRoute:
    def __init__(
        self, layout: UrnLayout, statistics: list[Statistic], *, exact: bool, chosen: bool = False
    ) -> None:
        """`chosen` says that the user asked for exactness, and may be told that it costs too much."""
        self.layout, self.statistics = layout, statistics
        warps, levels = layout.model.warps, layout.cells.levels
        rows = levels[:, :0] if warps is None else warps.rows(levels)
        self.order = np.lexsort([*rows.T[::-1], layout.cell_group, layout.cells.leaf])
        cells, group, groups = layout.cells[self.order], layout.cell_group[self.order], len(layout.sizes)
        heads, part = distinct_rows(cells.leaf, group)
        first, self.piece = distinct_rows(part, *rows[self.order].T)
        limit = np.inf if exact else small_piece(statistics)
        large = (group_counts(part, cells.units, len(heads)) > limit)[part] & (cells.units > SMALL_BIN)
        large |= cells.mixed
        smooth = all(statistic.smooth for statistic in statistics)
        step, noise = _resolution(layout, smooth=smooth)
        if any(statistic.reference for statistic in statistics):
            # An area that largely sets a relative line varies less about it than about a fixed one.
            step[layout.units_per_urn > _LARGE_AREA * layout.units_per_urn.sum()] /= _REFINEMENT
        noisy = noise[cells.leaf[large]].max(initial=0) > 0.5
        tail_units = _NOISY_TAIL if noisy else _SMOOTH_TAIL if smooth else _USUAL_TAIL
        pseudo_units, pseudo_weight = _pseudo_units(cells, part, large, noise[cells.leaf])
        varied = group_sums(self.piece, large + FEW_CELLS * (cells.spread > 0.0), len(first)) > FEW_CELLS
        self.sizes = Sizes(layout.counted, whole=layout.grouping.whole)
        self.plan = PopulationPlan(
            cells=grid.GridCells(cells.units, cells.weight, pseudo_units, pseudo_weight, tail_units),
            piece_start=group_starts(self.piece, len(first)),
            piece_group=group[first],
            convolved=varied & layout.latent,
            urn_start=group_starts(cells.leaf[first], layout.urn_count),
            gridded=np.bincount(cells.leaf, large, layout.urn_count) > 0,
            alike=np.bincount(cells.leaf, 1 + cells.mixed, layout.urn_count) == 1,
            step=step,
            reach=_reach(layout),
            with_ties=any(statistic.definition.ties for statistic in statistics),
            most_steps=float(limit),
            whole=self.sizes.whole,
            group_pieces=np.argsort(group[first], kind="stable"),
            group_start=group_starts(group[first], groups),
            seen_start=layout.groups.seen_start,
            seen=layout.groups.seen,
            seen_weights=layout.seen_weights,
        )
        self.cells, self.bins = cells, np.flatnonzero(cells.spread > 0)
        if self.bins.size:
            names = zip(cells.group[heads].tolist(), cells.leaf[heads].tolist(), strict=True)
            none = np.zeros((cells.covariates.shape[1],) * 2)
            binned, self.bin_piece = np.unique(part[self.bins], return_inverse=True)
            scatter = [cells.scatter.get(name, none) for name in names]
            weights = (cells.units * cells.weight)[self.bins]
            totals = np.bincount(self.bin_piece, weights)
            self.covariances = np.array([scatter[piece] for piece in binned]) / totals[:, None, None]
            typical = np.bincount(self.bin_piece, weights * cells.spread[self.bins]) / totals
            self.excess = cells.spread[self.bins] - typical[self.bin_piece]
        self.steps = self._check_work(statistics, large, chosen) + len(layout.seen_weights)

    def run(self, urns: Urns, draws: slice, rng: Generator, only: Bools | None = None) -> Floats:
        """`only` (draw, group) marks the results that are wanted; the others are then arbitrary."""
        units = self.draw(urns, draws, rng, only)
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            found = [statistic.definition.compute(units, statistic) for statistic in self.statistics]
        return np.stack(found, axis=1).reshape(len(urns.location), -1, len(found))

    def draw(self, urns: Urns, draws: slice, rng: Generator, only: Bools | None) -> Units:
        layout, cells = self.layout, self.cells
        shape = (len(urns.location), len(layout.sizes))
        wanted = np.ones(shape, dtype=bool) if only is None else only
        offsets, warps = layout.offsets(draws, cells), layout.model.warps_of(draws, cells.levels)
        values, counts, tied, starts, hidden = draw_populations(
            urns, self.plan, offsets, self._variances(draws), warps, wanted, rng
        )
        return Units(values, counts, tied, starts, self.sizes, layout.rounding, hidden)

    def _variances(self, draws: slice) -> Floats:
        """Of the offsets within each bin: that of x'β̄, and the change in its piece's average as β leaves β̄."""
        model = self.layout.model
        if not self.bins.size or model.slopes is None:
            return np.zeros((1, len(self.cells)))
        slopes, out = model.slopes[draws], np.zeros((draws.stop - draws.start, len(self.cells)))
        pooled = np.einsum("apd,dp->da", self.covariances @ slopes.T, slopes)
        out[:, self.bins] = np.maximum(pooled[:, self.bin_piece] + self.excess, 0.0)
        if model.slope_factors is not None:
            out *= model.slope_factors[draws].take(self.cells.leaf, axis=1) ** 2
        return out

    def _check_work(self, statistics: list[Statistic], large: Bools, chosen: bool) -> float:
        """About how many entries a population has. Too many are refused."""
        layout, plan = self.layout, self.plan
        batched = expected_steps(layout.units_per_urn, layout.atom_counts, layout.model.concentration)
        steps = np.where(plan.alike, batched, layout.units_per_urn)
        if chosen:
            affordable = LARGE_PIECE + 2.0 * layout.atom_counts
            check_exact_work(np.broadcast_to(steps, (layout.draws, layout.urn_count)), affordable, statistics)
        places = (layout.atom_counts + 14 / plan.step)[self.cells.leaf]
        shared = np.where(plan.convolved, np.maximum(np.bincount(self.piece, large), 1), 1)[self.piece]
        entries = np.where(large, np.minimum(places / shared, self.cells.units), self.cells.units)
        gridded = group_sums(self.cells.leaf, entries, layout.urn_count)
        steps = np.where(plan.gridded, gridded, steps).sum(axis=1)
        if steps.max() > MOST_ENTRIES:
            raise SurveyError(
                f"One population for {listing([statistic.name for statistic in statistics])} would hold "
                f"{steps.max():,.0f} distinct values, above the limit of {MOST_ENTRIES:,.0f}. "
                + ("Use method 'auto'." if np.isinf(plan.most_steps) else "Use fewer groups or areas.")
            )
        return float(steps.mean())


def small_piece(statistics: list[Statistic]) -> int:
    return LARGE_PIECE if any(statistic.function for statistic in statistics) else SMALL_PIECE


def binning_of(survey: Survey, model: UrnDraws, small: int = SMALL_PIECE) -> Binning:
    """Bins an eighth of the residuals' sd wide, or a sixteenth of that of x'β̄ within areas if that is more."""
    leaves = len(survey.leaves)
    if model.slopes is None:
        return Binning(np.zeros(survey.covariates.shape[1]), np.zeros(leaves), 1.0, small)
    slopes = model.slopes.mean(axis=0)
    index = np.einsum("up,p->u", survey.cell_covariates, slopes)
    sizes = group_counts(survey.row_cell, survey.row_size, len(index))
    centres = group_sums(survey.cell_leaf, sizes * index, leaves)
    centres /= np.maximum(group_counts(survey.cell_leaf, sizes, leaves), 1)
    within = np.einsum("up,p->u", survey.covariates, slopes)
    within -= (group_sums(survey.leaf, within, leaves) / np.maximum(survey.sampled, 1))[survey.leaf]
    typical = float(np.median(model.scale[:: -(-len(model.scale) // 50)]))
    others = [each.slopes.mean(axis=0) for each in model.questions[1:] if each.slopes is not None]
    for urns in model.questions or [model]:
        for at, levels in zip(urns.effect_covariates, survey.unit_levels.T, strict=True):
            if at >= 0 and urns.effects is not None:
                largest = np.sqrt((urns.effects[:200, np.unique(levels)] ** 2).mean(axis=0).max())
                others.append(largest * (np.arange(len(slopes)) == at))
    width = max(typical / 8, float(np.abs(within).mean()) / 13, 1e-300)
    # A band a quarter of an sd wide hides half a percent of the variance.
    return Binning(slopes, centres, width, small, [4 * each / typical for each in others])


def check_exact_work(steps: Floats, affordable: np.ndarray, statistics: list[Statistic]) -> None:
    """Refuse exact draws that would take too long. `steps` is (draw, urn)."""
    total = float(steps.sum(where=steps > affordable))
    if total > MOST_EXACT_STEPS:
        raise SurveyError(
            f"Exact draws of {listing([statistic.name for statistic in statistics])} would take {total:.1e} steps, "
            f"above the limit of {MOST_EXACT_STEPS:.0e}: the population is large and its values are mostly "
            "distinct. Use method 'auto' or fewer draws. Percentiles and shares alone are exact at any size."
        )


def _resolution(layout: UrnLayout, *, smooth: bool) -> tuple[Floats, Floats]:
    """Each urn's grid step, and the share of the variance of its units' mean that their own noise makes.

    The step is half of that mean's posterior sd, so a quantile's sd gains at most 1%. Where the sampled values make
    the area's shape, it may be peaked and its quantiles sharper than its mean, so the step is up to halved. Statistics
    that are `smooth` in the values have errors of the order of the step's square, and do with a coarser grid.
    """
    model, some = layout.model, slice(None, None, -(-layout.draws // 200))
    location, scale, alpha = (
        np.broadcast_to(x, (layout.draws, layout.urn_count))[some]
        for x in (model.location, model.scale, model.concentration)
    )
    with np.errstate(divide="ignore", invalid="ignore"):
        square, own = np.median(scale, axis=0) ** 2, 1 / np.maximum(layout.units_per_urn, 1)
        # The adaptive model's transform undoes a shift that all areas share.
        apart = (location - location.mean(axis=1, keepdims=True)).var(axis=0) / square
        level = np.nan_to_num(np.minimum(location.var(axis=0) / square, apart + 1 / layout.sample_size))
    variance = level + np.median(1 / (alpha + layout.urn_masses + 1), axis=0) + own
    grain = model.baseline.grain if model.baseline.link == TABLE else 0.0
    coarse = smooth & (grain <= layout.spread * np.minimum(1.5 * variance**0.5, 0.3))
    own_shape = np.median(layout.urn_masses / (alpha + layout.urn_masses + 1), axis=0)
    fine = np.minimum(variance**0.5 / 2, 1 / 8) / (1 + own_shape**2)
    step = np.where(coarse, np.minimum(variance**0.25, 1 / 3), fine)
    return np.maximum(step, 1 / 128), own / variance


def _reach(layout: UrnLayout) -> Floats:
    """The sds beyond which an urn has a unit in under 1 draw in 250. A lognormal's mean needs more of the tail."""
    if layout.model.baseline.link == EXP:
        return np.full(layout.urn_count, 7.0)
    return np.clip(-special.ndtri(0.002 / np.maximum(layout.units_per_urn, 1)), 4.5, 6.0)


def _pseudo_units(cells: Cells, piece: Ints, large: Bools, noise: Floats) -> tuple[Ints, Floats]:
    """Each large cell's number of pseudo-units and their weight. The more the units' own `noise` matters, the more."""
    squares = cells.units * cells.weight_square * large
    shares = squares / np.maximum(np.bincount(piece, squares), 1e-300)[piece]
    effective = cells.units * cells.weight**2 / cells.weight_square
    wanted = np.minimum(
        np.ceil(np.clip(_PSEUDO_UNITS * noise, _LEAST_PSEUDO_UNITS, _MOST_PSEUDO_UNITS) * shares),
        effective // 2,
    )
    count = np.maximum(wanted, 1).astype(np.int64)
    return count * large, np.sqrt(squares / count)
