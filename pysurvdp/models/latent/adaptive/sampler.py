"""Draws of the adaptive model's latent hierarchy, given the units' scores.

`kernels.samplers.latent_hierarchy` has the sampler.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints, group_starts, group_sums
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.kernels.numerics.message_passing import Nodes, new_messages
from pysurvdp.kernels.numerics.warps import UNWARPED, Warps
from pysurvdp.kernels.samplers.crossed_effects import FieldDraws
from pysurvdp.kernels.samplers.latent_hierarchy import (
    VARIANCES,
    Heaped,
    HierarchyDraws,
    HierarchyState,
    Scores,
    run_latent_chain,
)
from pysurvdp.kernels.samplers.random_slopes import RandomSlopes
from pysurvdp.kernels.samplers.replicate_scores import (
    UNCLUSTERED,
    Clustering,
    Leaves,
    ScoredUnits,
    replicate_quantiles,
)
from pysurvdp.models.chains import Advance, run_chains
from pysurvdp.models.hierarchy import AreaHierarchy
from pysurvdp.models.latent.adaptive.crossed import FurtherTerms
from pysurvdp.models.latent.adaptive.shapes import ShapeGroups
from pysurvdp.models.latent.priors import adaptive_coefficients
from pysurvdp.runtime import run_blocks


@dataclass(frozen=True)
class LatentSample:
    """The sampled units and their places."""

    hierarchy: AreaHierarchy
    three_levels: bool
    units: ScoredUnits
    pivots: Floats
    """Each sampled area's mean covariates in the population."""
    with_random_slopes: bool
    """If not, every slope factor is 1."""
    clustering: Clustering = UNCLUSTERED
    further: FurtherTerms | None = None
    """The groups, neighbours and time, if there are any."""
    shapes: ShapeGroups | None = None


@dataclass(frozen=True)
class Latent:
    """Draws of the hierarchy, for sampled areas and leaves."""

    design: LatentSample
    draws: HierarchyDraws
    field: FieldDraws | None = None
    """Those of the further terms."""

    def further_sums(self, rows: slice) -> Floats:
        """(draw, row of `design.further`)."""
        assert self.design.further is not None and self.field is not None
        return self.design.further.row_sums(self.field.values[rows])

    def at(self, rows: slice) -> Leaves:
        draws, design = self.draws, self.design
        slopes = np.array(draws.slopes[rows], order="C")
        means, factors = unpivot(
            draws.leaf_means[rows], draws.slope_factors[rows], slopes, design.pivots, design.hierarchy.parent
        )
        return Leaves(means, draws.leaf_variances[rows], factors, slopes)

    def replicate(self, shares: Floats, rng: Generator, warps: Warps = UNWARPED) -> Floats:
        """(draw, share): the quantiles of the sampled units' scores, drawn afresh from the hierarchy and warped."""
        weight = self.design.units.weight
        return self.replicate_groups(
            np.zeros(len(weight), np.int64), shares[None] * weight.sum(), rng, warps
        )[:, 0]

    def replicate_groups(self, group: Ints, weights: Floats, rng: Generator, warps: Warps) -> Floats:
        """(draw, group, share), at these `weights` below. With `design.shapes`, one seed gives one replicate."""
        units, further, clustering = self.design.units, self.design.further, self.design.clustering
        out = np.empty((len(self.draws.theta), *weights.shape))
        # With further terms, each of their rows has a mean of its own, and serves as a leaf.
        place = units.leaf if further is None else further.unit_row
        order, starts = np.argsort(place, kind="stable"), group_starts(place, int(place.max()) + 1)
        columns, weight = np.array(units.covariates[order].T, order="C"), units.weight[order]
        group, rows = group[order], warps.rows[order] if warps.rows.size else UNWARPED.rows
        if clustering.part.size:
            clustering = clustering._replace(part=clustering.part[order])

        def work(draws: slice, stream: Generator) -> None:
            leaves = self.at(draws)
            if further is not None:
                means, variances, factors = (part.take(further.row_leaf, axis=1) for part in leaves[:3])
                leaves = Leaves(means + self.further_sums(draws), variances, factors, leaves.slopes)
            own = Warps(warps.sources[draws], warps.targets, rows)
            replicate_quantiles(
                starts, weight, columns, leaves, clustering, own, group, weights, out[draws], stream
            )

        steps = len(units.leaf) + weights.size if self.design.shapes is None else 5 * len(units.leaf)
        run_blocks(work, len(out), 6.0 * steps + 5000, rng)
        return out


def unpivot(
    means: Floats, factors: Floats, slopes: Floats, pivots: Floats, parent: Ints
) -> tuple[Floats, Floats]:
    """Each leaf's m and g such that μ + X'β + g(x − X)'β is m + g x'β."""
    shifts = (1 - factors) * np.einsum("dp,ap->da", slopes, pivots)
    return means + shifts.take(parent, axis=1), factors.take(parent, axis=1)


def sample_latent(
    design: LatentSample,
    low: Floats,
    high: Floats,
    sampling: Sampling,
    rng: Generator,
    *,
    warmup: int,
    thin: int,
) -> Latent:
    """Each unit's score lies between `low` and `high`, which are equal if it is known."""
    hierarchy, units = design.hierarchy, design.units
    leaves, areas, heaped = len(hierarchy.leaves), len(hierarchy.areas), high > low
    known = np.column_stack([units.covariates, low])
    size, means, deviations = hierarchy.summarise(hierarchy.leaves[units.leaf], units.weight, known)
    deviations[:, -1] = np.where(heaped, 0.0, low)
    columns = deviations.shape[1]
    products = np.empty((leaves, columns, columns))
    for a, b in zip(*np.triu_indices(columns), strict=True):
        products[:, a, b] = group_sums(units.leaf, units.weight * deviations[:, a] * deviations[:, b], leaves)
    covariates = np.array(deviations[heaped, :-1], order="C")
    unknown = Heaped(units.leaf[heaped], units.weight[heaped], covariates, low[heaped], high[heaped])
    sums = group_sums(units.leaf, units.weight * deviations[:, -1], leaves)
    scores = Scores(design.three_levels, design.with_random_slopes, size, sums, products, unknown)
    pivots, offsets = (
        np.array(x, order="C") for x in (design.pivots, means[:, :-1] - design.pivots[hierarchy.parent])
    )
    count = sampling.draws
    draws = HierarchyDraws(
        variances=np.empty(count, VARIANCES),
        theta=np.empty(count),
        slopes=np.empty((count, columns - 1)),
        area_means=np.empty((count, areas)),
        leaf_means=np.empty((count, leaves)),
        leaf_variances=np.empty((count, leaves)),
        slope_factors=np.empty((count, areas)),
    )
    typical = np.array([0.3 * design.three_levels, 0.3, 0.5, 50, 0.02])

    def new_chain(stream: Generator) -> HierarchyState:
        weight, labels = np.empty(leaves), (np.arange(leaves), hierarchy.parent, np.arange(areas))
        return HierarchyState(
            full=new_messages(weight, means.copy(), *labels),
            residual=new_messages(weight, np.zeros((leaves, 1)), *labels),
            variances=(typical * np.exp(stream.uniform(-1.5, 1.5, len(typical)))).view(VARIANCES),
            coefficients=stream.normal(np.zeros(columns), 0.2),
            area_means=np.zeros(areas),
            leaf_means=np.zeros(leaves),
            leaf_variances=np.ones(leaves),
            random_slopes=RandomSlopes(
                pivots, offsets, Nodes(np.zeros(areas), np.zeros((areas, 1))), np.ones(areas)
            ),
            prior=adaptive_coefficients(columns),
        )

    def start_chain(stream: Generator) -> Advance:
        chain = new_chain(stream)
        return lambda start, stop, thin, stream: run_latent_chain(
            scores, chain, start, stop, thin, draws, stream
        )

    start: Callable[[Generator], Advance] = start_chain
    cost, field = 3000 + 800 * leaves + 100 * heaped.sum(), None
    if design.further is not None:
        start, field = design.further.chains(scores, units.weight, deviations, heaped, new_chain, draws, rng)
        cost += 4 * design.further.cost
    run_chains(start, sampling, rng, warmup=warmup, thin=thin, cost=cost)
    return Latent(design, draws, field)
