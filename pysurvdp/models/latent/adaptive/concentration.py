"""The adaptive model's concentration α: how alike in shape the leaves' residuals are.

Each leaf's residuals are counted in six bins of equal normal probability, and taken as Dirichlet-multinomial
with parameters α/6. The prior density of log α is α below 1 and α^(−1/2) above.
"""

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Floats
from pysurvdp.kernels.samplers.replicate_scores import complete_scores
from pysurvdp.models.latent.adaptive.sampler import Latent
from pysurvdp.runtime import run_blocks

LOG_ALPHA, _STEP = np.linspace(-3, 14, 69, retstep=True)


def draw_concentration(latent: Latent, low: Floats, high: Floats, rng: Generator) -> tuple[Floats, Floats]:
    """Draws of α, from its posteriors given a dozen draws of the hierarchy; and the units' scores in one of those."""
    count, scores = len(latent.draws.theta), np.empty(len(low))
    chosen, chances = np.linspace(0, count - 1, 12).astype(int), np.empty((12, len(LOG_ALPHA)))

    def work(block: slice, stream: Generator) -> None:
        for row in range(block.start, block.stop):
            one, design = slice(chosen[row], chosen[row] + 1), latent.design
            shift = 0.0 if design.further is None else latent.further_sums(one)[0, design.further.unit_row]
            completed, counts = complete_scores(
                design.units, low - shift, high - shift, latent.at(one), stream
            )
            chances[row] = concentration_chances(counts)
            if row == 0:
                scores[:] = completed + shift

    run_blocks(work, len(chosen), 50.0 * len(low), rng)
    log_alpha = rng.choice(LOG_ALPHA, count, p=chances.mean(axis=0)) + _STEP * rng.uniform(-0.5, 0.5, count)
    return np.exp(log_alpha), scores


def concentration_chances(counts: Floats) -> Floats:
    """The posterior probability of each of LOG_ALPHA, given counts shaped (leaf, bin)."""
    alpha, log_p = np.exp(LOG_ALPHA)[:, None], np.minimum(LOG_ALPHA, -LOG_ALPHA / 2)
    for found, mass, sign in ((counts, alpha / 6, 1), (counts.sum(axis=1), alpha, -1)):
        values, repeats = np.unique(np.round(found, 2), return_counts=True)
        log_p += sign * (special.gammaln(mass + values) - special.gammaln(mass)) @ repeats
    return special.softmax(log_p)
