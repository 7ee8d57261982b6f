"""Draws of the adaptive model's latent hierarchy, given the units' scores. `kernels.adaptive` has the sampler."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, group_sums
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.kernels.adaptive import Chain, Heaped, Scores, run_adaptive_chain
from pysurvdp.kernels.gaussian import new_tree
from pysurvdp.kernels.replicates import Units
from pysurvdp.models.chains import Advance, run_chains
from pysurvdp.models.tree import SampledTree


@dataclass(frozen=True)
class Latent:
    """Draws of the hierarchy, for sampled areas and leaves."""

    hyper: Floats
    """δ₁², δ₂², s², ν, the slopes and θ."""
    area_means: Floats
    means: Floats
    variances: Floats

    def at(self, draws: slice) -> tuple[Floats, Floats, Floats]:
        """The leaves' means and variances, and the slopes."""
        return self.means[draws], self.variances[draws], np.array(self.hyper[draws, 4:-1], order="C")


def sample_latent(
    tree: SampledTree,
    units: Units,
    low: Floats,
    high: Floats,
    three_levels: bool,
    sampling: Sampling,
    rng: Generator,
    *,
    warmup: int,
    thin: int,
) -> Latent:
    """Each unit's score lies between `low` and `high`, which are equal if it is known."""
    leaves, areas, heaped = len(tree.leaves), len(tree.areas), high > low
    size, means, deviations = tree.summarise(
        tree.leaves[units.leaf], units.weight, np.column_stack([units.covariates, low])
    )
    deviations[:, -1] = np.where(heaped, 0.0, low)
    columns = deviations.shape[1]
    products = np.empty((leaves, columns, columns))
    for a, b in zip(*np.triu_indices(columns), strict=True):
        products[:, a, b] = group_sums(units.leaf, units.weight * deviations[:, a] * deviations[:, b], leaves)
    unknown = Heaped(
        units.leaf[heaped],
        units.weight[heaped],
        np.array(deviations[heaped, :-1], order="C"),
        low[heaped],
        high[heaped],
    )
    scores = Scores(
        three_levels,
        size,
        group_sums(units.leaf, units.weight * deviations[:, -1], leaves),
        products,
        unknown,
    )
    out = Latent(*(np.empty((sampling.draws, width)) for width in (4 + columns, areas, leaves, leaves)))

    def start_chain(stream: Generator) -> Advance:
        weight, labels = np.empty(leaves), (np.arange(leaves), tree.parent, np.arange(areas))
        scalars = np.array([0.3 * three_levels, 0.3, 0.5, 50.0]) * np.exp(stream.uniform(-1.5, 1.5, 4))
        trees = new_tree(weight, means.copy(), *labels), new_tree(weight, np.zeros((leaves, 1)), *labels)
        chain = Chain(
            *trees,
            scalars,
            stream.normal(np.zeros(columns), 0.2),
            np.zeros(areas),
            np.zeros(leaves),
            np.ones(leaves),
        )
        return lambda a, b, thin: run_adaptive_chain(
            scores,
            chain,
            thin,
            out.hyper[a:b],
            out.area_means[a:b],
            out.means[a:b],
            out.variances[a:b],
            stream,
        )

    run_chains(
        start_chain, sampling, rng, warmup=warmup, thin=thin, cost=3000 + 800 * leaves + 100 * heaped.sum()
    )
    return out
