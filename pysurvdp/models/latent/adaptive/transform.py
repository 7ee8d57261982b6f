"""The adaptive model's map T from latent scores to responses: its knots, tails, bounds and rounding."""

from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Floats, Ints

TAIL_STEPS = np.array([0.25, 0.5, 0.75, 1.0, 1.25, 1.5, 1.75, 2.0, 2.5, 10.0, 100.0])
"""The knots beyond each end of the sample, as distances on the latent scale. Saved fits rely on them."""

_CURVED = 2.5
"""How far a tail may bend; it goes on straight from there."""
_MOST_VALUES = 200
"""T's knots, which are then about 0.04 latent sds apart."""
_HEAP = 4
"""So many equal values at an end of the sample mark a limit of the response."""


@dataclass(frozen=True)
class Ranking:
    """The pooled sample in ascending order, ties in random order."""

    order: Ints
    values: Floats
    edges: Floats
    """The share of the weight before each unit, and then 1."""
    run_start: Ints
    """Where each run of equal values begins, and then the number of units."""
    weighted: bool

    @classmethod
    def of(cls, values: Floats, weights: Floats, rng: Generator) -> "Ranking":
        order = np.lexsort([rng.random(len(values)), values])
        edges = np.concatenate([[0.0], np.cumsum(weights[order])])
        starts = np.flatnonzero(np.diff(values[order], prepend=-np.inf, append=np.inf))
        return cls(order, values[order], edges / edges[-1], starts, bool(np.ptp(weights) > 1e-9))

    @property
    def middles(self) -> Floats:
        return (self.edges[:-1] + self.edges[1:]) / 2

    @property
    def normal_scores(self) -> Floats:
        return special.ndtri(np.clip(self.middles, 1e-12, 1 - 1e-12))

    def knot_units(self) -> Ints:
        """The first and last unit of each run that T passes through: all runs, or a grid of them and the heaps."""
        runs = np.arange(len(self.run_start) - 1)
        if len(runs) > _MOST_VALUES:
            middles = self.middles
            grid = special.ndtr(
                np.linspace(special.ndtri(middles[0]), special.ndtri(middles[-1]), _MOST_VALUES)
            )
            units = np.minimum(np.searchsorted(middles, grid), len(middles) - 1)
            heaps = np.flatnonzero(np.diff(self.run_start) > max(2, len(middles) / _MOST_VALUES))
            # A heap's neighbours keep the gaps around it.
            chosen = [
                runs[[0, -1]],
                np.searchsorted(self.run_start, units, side="right") - 1,
                heaps - 1,
                heaps,
                heaps + 1,
            ]
            runs = np.unique(np.clip(np.concatenate(chosen), 0, runs[-1]))
        return np.unique(np.concatenate([self.run_start[runs], self.run_start[runs + 1] - 1]))


def draw_table(
    ranking: Ranking,
    scores: Floats,
    chosen: Ints,
    knots: Floats,
    bounds: tuple[float | None, float | None],
    rng: Generator,
) -> dict[str, np.ndarray]:
    """T in each draw, from the latent points `knots` of the `chosen` ranked units, in the form that is saved."""
    values, draws = ranking.values, len(knots)
    lattice = find_lattice(values[ranking.run_start[:-1]], repeats=len(ranking.run_start) <= len(values))
    lower, upper = limits(values, bounds)
    low, high = _ends(ranking, scores)
    below = values[0] - draw_tail(*low, draws, rng)
    if bounds[0] is None and lower == 0 and values[0] > 4 * (grid := lattice[1] / lattice[2]):
        # Positive responses stay so: from half the least one, T falls exponentially.
        half, lower = values[0] / 2, max(values[0] / 1000, grid / 2)
        below = np.where(below < half, half * np.exp(np.minimum(below / half - 1, 0)), below)
    below = np.maximum(below, lower)
    above = np.minimum(values[-1] + draw_tail(*high, draws, rng), upper)
    origin, step, divisor = lattice
    if step > 0:  # The table's ends are lattice points within the limits.
        end = np.ceil((below[:, -1:] * divisor - origin) / step - 1e-6)
        below = np.clip(below, np.clip((origin + end * step) / divisor, lower, values[0]), values[0])
        end = np.floor((above[:, -1:] * divisor - origin) / step + 1e-6)
        above = np.clip(above, values[-1], np.clip((origin + end * step) / divisor, values[-1], upper))
    return {
        "knots": knots.astype(np.float32),
        "values": values[chosen],
        "below": below,
        "above": above,
        "lattice": lattice,
    }


def full_table(table: dict[str, np.ndarray]) -> tuple[Floats, Floats]:
    """The knots and levels of each draw, tails included, from what `draw_table` keeps."""
    knots = table["knots"].astype(float)
    return (
        np.hstack([knots[:, :1] - TAIL_STEPS[::-1], knots, knots[:, -1:] + TAIL_STEPS]),
        np.hstack([table["below"][:, ::-1], np.broadcast_to(table["values"], knots.shape), table["above"]]),
    )


def grain(values: Floats, step: float) -> float:
    """The spacing of the responses as sums of them feel it: the lattice's step, or infinity if they lie in lumps.

    They do if gaps between neighbours account for much of the variance of the central 98%.
    """
    central = np.sort(values)[len(values) // 100 : len(values) - len(values) // 100]
    shares = np.arange(1, len(central)) / len(central)
    return step if np.diff(central) ** 2 @ (shares * (1 - shares)) < 0.15 * central.var() else np.inf


def limits(ordered: Floats, bounds: tuple[float | None, float | None]) -> tuple[float, float]:
    """The response's range: as given, or else what the sample suggests.

    That is a heap at either end; 0 if nothing is negative; 1 for shares; and 100 if that is the largest value.
    """
    least, most = float(ordered[0]), float(ordered[-1])
    lower = least if (ordered == least).sum() >= _HEAP else 0.0 if least >= 0 else -np.inf
    if (ordered == most).sum() >= _HEAP or (least >= 0 and most == 100):
        upper = most
    else:
        upper = 1.0 if least >= 0 and most <= 1 else np.inf
    return lower if bounds[0] is None else bounds[0], upper if bounds[1] is None else bounds[1]


def _ends(ranking: Ranking, scores: Floats) -> list[tuple[Floats, Floats]]:
    """The outermost values and their scores, ascending: the lower end with its signs turned, then the upper."""
    size = len(scores)
    count = int(min(max(2 * np.sqrt(size), 4), max(size // 2, 1))) + 1
    if ranking.weighted:  # Replicates of the sample cannot resolve an end that was sampled densely.
        scores = ranking.normal_scores
    ends = []
    for sign in (-1, 1):
        values, places = (sign * x[::sign][-count:] for x in (ranking.values, scores))
        if ranking.weighted:  # Light units have all but the same score, though not the same value.
            ranks = -special.ndtri((np.arange(count)[::-1] + 0.5) / size)
            places = np.interp(ranks, ranks[[0, -1]], [min(places[0], places[-1] - 0.1), places[-1]])
        ends.append((values, places))
    return ends


def draw_tail(values: Floats, scores: Floats, draws: int, rng: Generator) -> Floats:
    """How far T rises beyond the last of the ascending values, at each of TAIL_STEPS in each draw.

    Near the end T has the slope s·exp(κ(z − z_max)): κ is 0 for a normal tail and σ for a lognormal one.
    The gaps between these order statistics are exponential about that slope times the scores' gaps.
    """
    count, slopes = len(values) - 1, np.diff(values) / np.maximum(np.diff(scores), 1e-12)
    if not slopes.any():
        return np.zeros((draws, len(TAIL_STEPS)))
    places = (scores[:-1] + scores[1:]) / 2 - scores[-1]
    bends = np.linspace(-1.5, 1.5, 120)
    totals = (slopes * np.exp(-bends[:, None] * places)).sum(axis=1)
    log_p = -count * np.log(totals / totals[0]) - bends * places.sum() - 0.5 * (bends / 0.5) ** 2
    chosen = rng.choice(len(bends), draws, p=special.softmax(log_p))
    slope, bend = (totals[chosen] / rng.standard_gamma(max(count, 3), draws))[:, None], bends[chosen, None]
    curved = np.minimum(TAIL_STEPS, _CURVED)
    return slope * (np.expm1(bend * curved) / bend + np.exp(bend * _CURVED) * (TAIL_STEPS - curved))


def find_lattice(distinct: Floats, repeats: bool) -> Floats:
    """(origin, step, divisor) such that every value is (origin + j × step) / divisor; step is 0 if there is none.

    Decimal steps get whole numbers for all three, so that a rounded value is the very float that was read.
    """
    if repeats and len(distinct) > 1:
        gaps = np.diff(distinct)
        for parts in (1, 2, 3, 4, 5):
            rough = gaps.min() / parts
            steps = np.round(gaps / rough)
            if steps.sum() > 1e7 or np.abs(gaps / rough - steps).max() > 1e-4:
                continue
            step = (distinct[-1] - distinct[0]) / steps.sum()
            for divisor in 10.0 ** np.arange(13):
                whole = np.round(distinct * divisor)
                if np.abs(whole).max() < 2**52 and (whole / divisor == distinct).all():
                    return np.array([whole[0], np.gcd.reduce(np.diff(whole).astype(np.int64)), divisor])
            return np.array([distinct[0], step, 1.0])
    return np.array([0.0, 0.0, 1.0])
