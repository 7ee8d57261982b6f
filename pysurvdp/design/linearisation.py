"""Horvitz-Thompson totals and Hájek means of all domains at once, with Taylor-linearised variances.

The variance of Σz over a multistage sample is a sum over the stages and their strata of

    π (1 − f) n / (n − 1) Σ_j (z_j − z̄)²,

where z_j is the total of the stratum's j-th sampled unit, f its sampling fraction, and π the product of the
fractions of the earlier stages. For a total z = w y, and for a mean z = w (y − ȳ) / Σw, in the domain;
outside it z = 0.
"""

import numpy as np

from pysurvdp.arrays import Floats, group_sums
from pysurvdp.design.domains import Cells, Domains
from pysurvdp.design.sampling import Stage


def estimate_linear(domains: Domains, values: Floats, *, total: bool) -> Floats:
    """Rows of estimates, standard errors and Cochran's design effects, with a column for each domain."""
    weights, size, n = domains.weights, domains.size, domains.n
    with np.errstate(divide="ignore", invalid="ignore"):
        mean = domains.sums(weights * values) / size
        # The second pass removes the first's rounding error, which would pass for variance.
        mean += domains.sums(weights * (values - mean[domains.domain])) / size
        residuals = values - mean[domains.domain]
        scores = weights * values if total else weights * residuals / size[domains.domain]
        variance = _variance(domains, scores)
        simple = domains.sums(weights * residuals**2) / size / (n - 1)
        if not domains.design.relative:
            simple *= 1 - n / size
        if total:
            mean, simple = domains.sums(scores), simple * size**2
        return np.array([mean, np.sqrt(variance), variance / simple])


def _variance(domains: Domains, scores: Floats) -> Floats:
    rule = domains.design.lonely_psu
    variance = np.zeros(domains.count)
    reached = np.ones(len(domains.design.stages[0].sampled))
    for index, (stage, cells) in enumerate(zip(domains.design.stages, domains.cells, strict=True)):
        parts = reached[cells.stratum] * _block_variances(stage, cells, scores, rule)
        added = group_sums(cells.domain, parts, domains.count)
        if rule == "average":
            lonely = np.bincount(cells.domain[stage.lonely[cells.stratum]], minlength=domains.count)
            strata = np.bincount(cells.domain, minlength=domains.count)
            # A cluster is the only stratum of its own subsample, so it has no others to average.
            added *= strata / (strata - lonely) if index == 0 else np.where(lonely, np.nan, 1)
        variance += added
        reached = (reached * stage.fraction)[stage.stratum]
    return variance


def _block_variances(stage: Stage, cells: Cells, scores: Floats, rule: str) -> Floats:
    blocks = len(cells.domain)
    n = stage.sampled[cells.stratum]
    totals = group_sums(cells.cell, scores, len(cells.block))
    centre = group_sums(cells.block, totals, blocks) / n
    if rule == "adjust":
        centre[n == 1] = 0
    squares = group_sums(cells.block, (totals - centre[cells.block]) ** 2, blocks)
    squares += (n - cells.occupied) * centre**2
    correction = np.where(stage.complete, 0, 1 - stage.fraction)[cells.stratum]
    return correction * n / np.maximum(n - 1, 1) * squares
