"""Taylor-linearised variances of all domains at once.

The variance of Σz over a multistage sample is a sum over the stages and their strata of

    π (1 − f) n / (n − 1) Σ_j (z_j − z̄)²,

where z_j is the total of the stratum's j-th sampled unit, f its sampling fraction, and π the product of the
fractions of the earlier stages. For a total z = w y, and for a mean z = w (y − ȳ) / Σw, in the domain;
outside it z = 0.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pysurvdp.arrays import Floats, Ints, group_sums
from pysurvdp.design.domains import Domains, StageByDomain
from pysurvdp.design.sampling import Stage


@dataclass(frozen=True)
class Shared:
    """A second part of z, which reaches outside the domain: its slope times every answering row's score."""

    influence: Floats
    """The scores over the weights."""
    scores: Floats
    slopes: Floats


def variance(domains: Domains, scores: Floats, shared: Shared | None = None) -> Floats:
    """Each domain's variance of Σz, from the answering rows' z, but for `lonely_variance`."""
    total = np.zeros(domains.count)
    for index, (stage, cells, factors) in enumerate(_stages(domains)):
        added = group_sums(
            cells.domain, factors[cells.stratum] * _squares(stage, cells, scores), domains.count
        )
        if shared is not None:
            totals = group_sums(stage.unit[domains.used], shared.scores, len(stage.stratum))
            centres = group_sums(stage.stratum, totals, len(stage.sampled)) / stage.sampled
            added += _shared_terms(domains, stage, scores, shared, totals - centres[stage.stratum], factors)
        if domains.design.lonely_psu == "average":
            whole = np.unique(cells.stratum)
            if shared is None:
                added *= _averaging(stage, index, cells.domain, cells.stratum, domains.count)
            else:
                added *= _averaging(stage, index, np.zeros_like(whole), whole, 1)
        total += added
    return total


def lonely_variance(domains: Domains, scores: Floats, shared: Shared | None = None) -> Floats:
    """What lonely_psu="adjust" adds: (1 − f) (z_j − z̄)², where z̄ is the mean PSU total of the domain's strata.

    That is survey's rule since version 4.4. A cluster is the only stratum of its own subsample, so a lonely unit
    at a later stage is its own mean and adds nothing.
    """
    stage = domains.design.stages[0]
    if domains.design.lonely_psu != "adjust" or not stage.lonely.any():
        return np.zeros(domains.count)
    cells, factors = domains.cells[0], np.where(stage.lonely, 1 - stage.fraction, 0)
    units = group_sums(cells.domain, stage.sampled[cells.stratum].astype(np.float64), domains.count)
    totals = group_sums(cells.block[cells.cell], scores, len(cells.domain))
    squares = (totals - (domains.sums(scores) / units)[cells.domain]) ** 2
    added = group_sums(cells.domain, factors[cells.stratum] * squares, domains.count)
    if shared is not None:  # Both parts are then a mean's scores, so z̄ = 0.
        totals = group_sums(stage.unit[domains.used], shared.scores, len(stage.stratum))
        added += _shared_terms(domains, stage, scores, shared, totals, factors)
    return added


def _stages(domains: Domains) -> Iterator[tuple[Stage, StageByDomain, Floats]]:
    """Each stage, with its strata's factors π (1 − f) n / (n − 1)."""
    reached = np.ones(len(domains.design.stages[0].sampled))
    for stage, cells in zip(domains.design.stages, domains.cells, strict=True):
        correction = np.where(stage.complete | stage.lonely, 0, 1 - stage.fraction)
        yield stage, cells, reached * correction * stage.sampled / np.maximum(stage.sampled - 1, 1)
        reached = (reached * stage.fraction)[stage.stratum]


def _squares(stage: Stage, cells: StageByDomain, scores: Floats) -> Floats:
    """Each block's Σ_j (z_j − z̄)², over all units of its stratum."""
    blocks = len(cells.domain)
    n = stage.sampled[cells.stratum]
    totals = group_sums(cells.cell, scores, len(cells.block))
    centre = group_sums(cells.block, totals, blocks) / n
    squares = group_sums(cells.block, (totals - centre[cells.block]) ** 2, blocks)
    return squares + (n - cells.occupied) * centre**2


def _shared_terms(
    domains: Domains, stage: Stage, scores: Floats, shared: Shared, deviations: Floats, factors: Floats
) -> Floats:
    """The shared part's variance and twice its covariance with the domain's own, from its units' deviations."""
    scaled = factors[stage.stratum] * deviations
    covariances = domains.sums(scores * scaled[stage.unit[domains.used]])
    return shared.slopes * (2 * covariances + shared.slopes * (scaled @ deviations))


def _averaging(stage: Stage, index: int, domain: Ints, stratum: Ints, count: int) -> Floats:
    """The factor that gives each lonely stratum the average variance of its domain's others."""
    lonely = np.bincount(domain[stage.lonely[stratum]], minlength=count)
    strata = np.bincount(domain, minlength=count)
    # A cluster is the only stratum of its own subsample, so it has no others to average.
    return strata / (strata - lonely) if index == 0 else np.where(lonely, np.nan, 1)
