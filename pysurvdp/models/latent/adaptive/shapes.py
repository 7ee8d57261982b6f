"""Each group's own spread and shape: for the domains, and for the thirds of the covariates' line.

A group's latent values pass through a warp before T. In each draw the sample is scored afresh from the hierarchy.
Let u be the group's quantiles in that replicate, ū their mean over the draws, and t those of its true scores. The warp

    takes   ū + √w (u − ū)   to   ū + w (t − ū),   w = n/(n + α).

That is the posterior of a normal shift whose prior is worth α units: with w = 1 the group has a T of its own, and with
w = 0 the common one. The quantiles are first standardised, so that the log spread and the shape each have their own α,
which is learned from all the domain's groups. The level is left to the hierarchy. Several domains act in turn, each on
what the earlier ones left of the same replicate.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Floats, Ints, group_starts, group_sums
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.numerics.warps import UNWARPED, Warps
from pysurvdp.models.latent.index.index import BANDS
from pysurvdp.models.posterior import WarpDraws

_LOG_ALPHA = np.linspace(0, 14, 57)
"""Its prior density is α^(−1/2), as for the areas' concentration."""
_FEWEST = 5
"""A group with fewer units says nothing of its own spread."""
_LEAST_KNOTS, _MOST_KNOTS, _ALL_KNOTS = 7, 41, 1000
"""A warp has the square root of the largest group's n. These bound it, and the size of a saved fit."""


@dataclass(frozen=True)
class ShapeGroups:
    terms: Ints
    """The terms (1 | group) that have warps."""
    of_level: Ints
    """Each level's warp, numbered end to end."""
    starts: Ints
    """Where each term's warps begin, and then where the last ends."""
    rows: Ints
    """(sampled unit, term)."""
    weights: Floats

    @classmethod
    def of(cls, survey: Survey) -> Self | None:
        ends = np.cumsum([0, *map(len, survey.group_levels)])
        own = {term: np.arange(ends[term + 1] - ends[term]) for term in survey.domain_terms}
        if survey.groups[-1:] == (BANDS,):
            bands = len(survey.group_levels[-1]) // len(survey.outer[0])
            thirds = np.unique((np.arange(bands) + 0.5) * 3 // bands, return_inverse=True)[1]
            own = {len(ends) - 2: np.tile(thirds, len(survey.outer[0]))} | own
        if not own:
            return None
        starts, of_level = (
            np.cumsum([0, *(rows.max() + 1 for rows in own.values())]),
            np.zeros(ends[-1], np.int64),
        )
        for start, (term, rows) in zip(starts, own.items(), strict=False):
            of_level[ends[term] : ends[term + 1]] = start + rows
        terms = np.array(list(own))
        return cls(terms, of_level, starts, of_level[survey.unit_levels[:, terms]], survey.weights)

    def draw(
        self, replicate: Callable[[Ints, Floats, Generator, Warps], Floats], scores: Floats, seed: int
    ) -> WarpDraws:
        """`replicate` is `Latent.replicate_groups`, and `scores` are the units' on the scale that T takes."""
        sizes = group_sums(self.rows.ravel(), np.repeat(self.weights, len(self.terms)), self.starts[-1])
        count = int(np.clip(min(np.sqrt(sizes.max()), _ALL_KNOTS / len(sizes)), _LEAST_KNOTS, _MOST_KNOTS))
        found, warps, rng = list[tuple[Floats, Floats]](), UNWARPED, np.random.default_rng([seed, 1])
        for stage, (start, stop) in enumerate(zip(self.starts, self.starts[1:], strict=False)):
            group, n = self.rows[:, stage] - start, sizes[start:stop]
            grid = special.ndtri(1 / np.maximum(n, _FEWEST))[:, None] * np.linspace(1, -1, count)
            below = special.ndtr(grid) * n[:, None]
            drawn = replicate(group, below, np.random.default_rng(seed), warps)
            found.append(_shrunken(drawn, _quantiles(scores, self.weights, group, below), grid, n, rng))
            sources, targets = (np.concatenate(part, axis=-2) for part in zip(*found, strict=True))
            warps = Warps(sources, targets, np.array(self.rows[:, : stage + 1], order="C"))
        return WarpDraws(sources.astype(np.float32), targets, self.terms, self.of_level)


def _quantiles(scores: Floats, weights: Floats, group: Ints, below: Floats) -> Floats:
    order = np.lexsort([scores, group])
    running, starts = np.append(0, np.cumsum(weights[order])), group_starts(group, len(below))
    place = np.searchsorted(running, running[starts[:-1], None] + below) - 1
    return scores[order][np.clip(place, 0, len(order) - 1)]


def _shrunken(drawn: Floats, true: Floats, grid: Floats, n: Floats, rng: Generator) -> tuple[Floats, Floats]:
    """One domain's sources (draw, group, knot) and targets, from its quantiles at the normal scores `grid`."""
    few, chances = n < _FEWEST, special.softmax(-(grid**2) / 2, axis=1)
    noise = rng.normal(0, (2 * _FEWEST) ** -0.5, (len(drawn), few.sum(), 1))
    drawn[:, few], true[few] = grid[few] * np.exp(noise - noise.mean(axis=0)), grid[few]

    def standardised(quantiles: Floats) -> tuple[Floats, Floats, Floats]:
        quantiles = quantiles + 1e-3 * grid  # so that they rise strictly
        centre = (quantiles * chances).sum(axis=-1, keepdims=True)
        sd = np.sqrt(((quantiles - centre) ** 2 * chances).sum(axis=-1, keepdims=True))
        return centre, np.log(sd), (quantiles - centre) / sd

    (centres, spreads, shapes), (_, true_spread, true_shape) = standardised(drawn), standardised(true)
    bends = np.stack([chances * special.eval_hermitenorm(degree, grid) for degree in (2, 3, 4)], axis=2)
    on_spread = _trust(spreads, true_spread, n)
    on_shape = _trust(np.einsum("dgk,gkb->dgb", shapes, bends), np.einsum("gk,gkb->gb", true_shape, bends), n)
    centre, spread, shape = centres.mean(axis=0), spreads.mean(axis=0), shapes.mean(axis=0)

    def towards(other_spread: Floats, other_shape: Floats, power: float) -> Floats:
        sd = np.exp(spread + on_spread**power * (other_spread - spread))
        knots = shape + on_shape**power * (other_shape - shape)
        return centre + sd * np.concatenate([knots[..., :1] - 1, knots, knots[..., -1:] + 1], axis=-1)

    return towards(spreads, shapes, 0.5), towards(true_spread, true_shape, 1.0)


def _trust(drawn: Floats, true: Floats, n: Floats) -> Floats:
    """The posterior mean of each group's w, if its gap from the replicates has 1 + n/α times their variance.

    `drawn` is (draw, group, feature). What all groups share is T's affair, and costs one group's evidence.
    """
    seen, alpha = n >= _FEWEST, np.exp(_LOG_ALPHA)[:, None]
    log_p, n = -_LOG_ALPHA / 2, np.maximum(n, _FEWEST)
    if seen.sum() > 1:
        gaps = (true - drawn)[:, seen]
        gaps -= np.average(gaps, axis=1, weights=n[seen])[:, None]
        squares = (gaps.mean(axis=0) ** 2 / np.maximum(gaps.var(axis=0), 1e-12)).sum(axis=1)
        factors = 1 + n[seen] / alpha
        log_p = (
            log_p - (drawn.shape[2] * np.log(factors) + squares / factors).mean(axis=1) * (seen.sum() - 1) / 2
        )
    return (special.softmax(log_p) @ (n / (n + alpha)))[:, None]
