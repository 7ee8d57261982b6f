"""A few hyperparameters, drawn together by elliptical slice sampling on a learned Student's t.

The method is that of Nishihara, Murray and Adams (2014). Each hyperparameter is held as a coordinate x in (0, 1),
which stands for its prior's quantile at sin²(πx/2). A posterior that piles up at a bound, such as an sd's at 0,
is then close to a bell.
"""

import copy
import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Mapping
from typing import Self

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.models.latent.priors import Quantile

Values = dict[str, float]

_DEGREES = 8.0
"""Of the t. A judgement, which affects only how well the chain mixes."""
_DEPTH = 11.0
"""The fall in log density at which a lattice ends. It leaves out 2 parts in 10⁵ of a normal in two dimensions."""
_EDGE = 1e-4
"""Coordinates stay this far inside, which leaves out 5 parts in 10⁸ of each prior."""


class Hyperparameters:
    def __init__(self, priors: Mapping[str, Quantile]) -> None:
        self._priors, count = dict(priors), len(priors)
        self._centre: np.ndarray = np.full(count, 0.5)
        self._root: np.ndarray = np.eye(count) / 5
        self._standard: np.ndarray = np.zeros(count)
        """The coordinates less the t's centre, in units of its scale."""
        self._likelihood: float | None = None
        self._trace: list[Floats] | None = []
        self.values = self._values(self._centre.tolist())

    def __len__(self) -> int:
        return len(self._priors)

    def move(self, log_likelihood: Callable[[Values], float], rng: Generator, *, changed: bool) -> None:
        """Take a step for every two hyperparameters. The last call of `log_likelihood` is at the new `values`.

        `changed` says whether the likelihood may differ from that of the last move.
        """
        if changed or self._likelihood is None:
            self._likelihood = log_likelihood(self.values)
        for _ in range((len(self) + 1) // 2):
            self._likelihood = self._step(log_likelihood, self._likelihood, rng)

    def _step(self, log_likelihood: Callable[[Values], float], likelihood: float, rng: Generator) -> float:
        count, old = len(self), self._standard
        level = likelihood + self._log_weight(old, self._point(old)) - rng.standard_exponential()
        spread = math.sqrt((_DEGREES + old @ old) / rng.chisquare(_DEGREES + count))
        other, angle = spread * rng.standard_normal(count), 2 * math.pi * rng.random()
        low, high = angle - 2 * math.pi, angle
        while True:
            new = math.cos(angle) * old + math.sin(angle) * other
            point = self._point(new)
            if min(point) > _EDGE and max(point) < 1 - _EDGE:
                values = self._values(point)
                likelihood = log_likelihood(values)
                if likelihood + self._log_weight(new, point) > level or angle == 0:
                    break
            low, high = (angle, high) if angle < 0 else (low, angle)
            angle = low + (high - low) * rng.random() if high - low > 1e-12 else 0.0
        self._standard, self.values = new, values
        if self._trace is not None:
            self._trace.append(np.array(point))
        return likelihood

    def learn(self) -> None:
        """Fit the t to the later two thirds of the steps so far."""
        if not self._trace:
            return
        points = np.array(self._trace[len(self._trace) // 3 :])
        covariance = np.atleast_2d(np.cov(points.T))
        covariance += np.diag(np.diag(covariance) * 5 / len(points) + 1e-12)
        self._centre, self._root = points.mean(axis=0), np.linalg.cholesky(covariance)
        self._standard = np.linalg.solve(self._root, points[-1] - self._centre)

    def dispersed(self, rng: Generator) -> Self:
        """A copy that learns no more, and starts twice as far out as a posterior draw would be."""
        other = copy.copy(self)
        point = np.clip(self._point(2 * rng.standard_normal(len(self))), 10 * _EDGE, 1 - 10 * _EDGE)
        other._standard = np.linalg.solve(self._root, point - self._centre)
        other._trace, other._likelihood, other.values = None, None, self._values(point.tolist())
        return other

    def lattice(
        self, log_likelihood: Callable[[Values], float], size: float, rng: Generator
    ) -> Iterator[tuple[Values, float]]:
        """The nodes of an even lattice over the posterior of one or two hyperparameters, with their log densities.

        It spreads from the best node so far until the density has fallen by e¹¹, which takes about `size` nodes if
        the posterior is like the t. It starts at the last step and is turned at random, so that no two nodes share a
        value.
        """
        count = len(self)
        spacing = (math.pi * 2 * _DEPTH / size) ** 0.5 if count == 2 else 2 * (2 * _DEPTH) ** 0.5 / size
        axes = spacing * np.linalg.qr(rng.standard_normal((count, count)))[0]
        origin, best = self._standard, -math.inf
        waiting, seen = [(0.0, (0,) * count)], {(0,) * count}
        while waiting:
            beside, node = heapq.heappop(waiting)
            if len(seen) > 1 and -beside < best - _DEPTH:
                return
            point = self._point(origin + axes @ node)
            if min(point) <= _EDGE or max(point) >= 1 - _EDGE:
                continue
            values = self._values(point)
            density = log_likelihood(values) + _log_prior(point)
            if math.isnan(density):
                continue
            best = max(best, density)
            yield values, density
            for axis, step in itertools.product(range(count), (-1, 1)):
                if (other := (*node[:axis], node[axis] + step, *node[axis + 1 :])) not in seen:
                    seen.add(other)
                    heapq.heappush(waiting, (-density, other))

    def _point(self, standard: Floats) -> list[float]:
        return (self._centre + self._root @ standard).tolist()

    def _values(self, point: list[float]) -> Values:
        levels = (math.sin(math.pi / 2 * x) ** 2 for x in point)
        return {name: prior(level) for (name, prior), level in zip(self._priors.items(), levels, strict=True)}

    def _log_weight(self, standard: Floats, point: list[float]) -> float:
        """The coordinates' prior density over the t's."""
        return _log_prior(point) + (_DEGREES + len(point)) / 2 * math.log1p(standard @ standard / _DEGREES)


def _log_prior(point: list[float]) -> float:
    return math.log(math.prod(math.sin(math.pi * x) for x in point))
