"""Draws of the adaptive model's latent hierarchy, given the units' scores.

`kernels.samplers.latent_hierarchy` has the sampler.
"""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints, group_starts, group_sums
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.kernels.numerics.message_passing import Nodes, new_tree
from pysurvdp.kernels.samplers.latent_hierarchy import Chain, Heaped, Scores, run_adaptive_chain
from pysurvdp.kernels.samplers.random_slopes import Gains
from pysurvdp.kernels.samplers.replicate_scores import Leaves, Units, replicate_quantiles
from pysurvdp.models.chains import Advance, run_chains
from pysurvdp.models.hierarchy import SampledTree
from pysurvdp.runtime import run_blocks


@dataclass(frozen=True)
class Design:
    """The sampled units and their places."""

    tree: SampledTree
    three_levels: bool
    units: Units
    pivots: Floats
    """Each sampled area's mean covariates in the population."""
    with_gains: bool
    """If not, every gain is 1."""


@dataclass(frozen=True)
class Latent:
    """Draws of the hierarchy, for sampled areas and leaves."""

    design: Design
    scalars: Floats
    """δ₁², δ₂², s², ν and τ², in the columns that `kernels.samplers.latent_hierarchy` names."""
    slopes: Floats
    theta: Floats
    area_means: Floats
    means: Floats
    variances: Floats
    gains: Floats

    def at(self, draws: slice) -> Leaves:
        slopes, design = np.array(self.slopes[draws], order="C"), self.design
        means, gains = unpivot(
            self.means[draws], self.gains[draws], slopes, design.pivots, design.tree.parent
        )
        return Leaves(means, self.variances[draws], gains, slopes)

    def replicate(self, shares: Floats, rng: Generator) -> Floats:
        """(draw, share): the quantiles of the sampled units' scores, drawn afresh from the hierarchy."""
        units, out = self.design.units, np.empty((len(self.theta), len(shares)))
        weights, starts = shares * units.weight.sum(), group_starts(units.leaf, self.means.shape[1])
        columns = np.array(units.covariates.T, order="C")

        def work(draws: slice, stream: Generator) -> None:
            replicate_quantiles(starts, units.weight, columns, self.at(draws), weights, out[draws], stream)

        run_blocks(work, len(out), 6.0 * (len(units.leaf) + len(shares)) + 5000, rng)
        return out


def unpivot(
    means: Floats, gains: Floats, slopes: Floats, pivots: Floats, parent: Ints
) -> tuple[Floats, Floats]:
    """Each leaf's m and g such that μ + X'β + g(x − X)'β is m + g x'β."""
    shifts = (1 - gains) * np.einsum("dp,ap->da", slopes, pivots)
    return means + shifts.take(parent, axis=1), gains.take(parent, axis=1)


def sample_latent(
    design: Design, low: Floats, high: Floats, sampling: Sampling, rng: Generator, *, warmup: int, thin: int
) -> Latent:
    """Each unit's score lies between `low` and `high`, which are equal if it is known."""
    tree, units = design.tree, design.units
    leaves, areas, heaped = len(tree.leaves), len(tree.areas), high > low
    known = np.column_stack([units.covariates, low])
    size, means, deviations = tree.summarise(tree.leaves[units.leaf], units.weight, known)
    deviations[:, -1] = np.where(heaped, 0.0, low)
    columns = deviations.shape[1]
    products = np.empty((leaves, columns, columns))
    for a, b in zip(*np.triu_indices(columns), strict=True):
        products[:, a, b] = group_sums(units.leaf, units.weight * deviations[:, a] * deviations[:, b], leaves)
    covariates = np.array(deviations[heaped, :-1], order="C")
    unknown = Heaped(units.leaf[heaped], units.weight[heaped], covariates, low[heaped], high[heaped])
    sums = group_sums(units.leaf, units.weight * deviations[:, -1], leaves)
    scores = Scores(design.three_levels, design.with_gains, size, sums, products, unknown)
    pivots, offsets = (
        np.array(x, order="C") for x in (design.pivots, means[:, :-1] - design.pivots[tree.parent])
    )
    out = [np.empty((sampling.draws, width)) for width in (5 + columns, areas, leaves, leaves, areas)]

    def start_chain(stream: Generator) -> Advance:
        weight, labels = np.empty(leaves), (np.arange(leaves), tree.parent, np.arange(areas))
        chain = Chain(
            full=new_tree(weight, means.copy(), *labels),
            residual=new_tree(weight, np.zeros((leaves, 1)), *labels),
            scalars=np.array([0.3 * design.three_levels, 0.3, 0.5, 50, 0.02])
            * np.exp(stream.uniform(-1.5, 1.5, 5)),
            coefficients=stream.normal(np.zeros(columns), 0.2),
            area_means=np.zeros(areas),
            leaf_means=np.zeros(leaves),
            leaf_variances=np.ones(leaves),
            gains=Gains(pivots, offsets, Nodes(np.zeros(areas), np.zeros((areas, 1))), np.ones(areas)),
        )

        def advance(start: int, stop: int, thin: int) -> None:
            hyper, area_means, leaf_means, variances, gains = (draws[start:stop] for draws in out)
            run_adaptive_chain(scores, chain, thin, hyper, area_means, leaf_means, variances, gains, stream)

        return advance

    run_chains(
        start_chain, sampling, rng, warmup=warmup, thin=thin, cost=3000 + 800 * leaves + 100 * heaped.sum()
    )
    hyper = out[0]
    return Latent(design, hyper[:, :5], hyper[:, 5:-1], hyper[:, -1], *out[1:])
