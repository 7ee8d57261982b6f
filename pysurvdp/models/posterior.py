"""What a continuous model hands on: its draws, and the urns that they stand for."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.numerics.warps import UNWARPED, Warps
from pysurvdp.kernels.prediction import baseline as kinds
from pysurvdp.kernels.prediction.baseline import Baseline
from pysurvdp.kernels.prediction.transform_moments import table_moments


@dataclass(frozen=True)
class Posterior:
    """Arrays whose first axis is the draws, chain after chain."""

    parameters: dict[str, Floats]
    """What users see."""
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    """What else prediction needs, of any shape."""


@dataclass(frozen=True)
class BaselineDraws:
    """The law of a new value in each draw, apart from each urn's location and scale.

    See `kernels.prediction.baseline`.
    """

    family: int = kinds.NORMAL
    shape: Callable[[slice], Floats] = lambda _: np.zeros((1, 0))
    """The family's parameters in some draws; a function, since a kernel baseline's are many."""
    link: int = kinds.IDENTITY
    knots: Floats = field(default_factory=lambda: np.zeros((1, 0)))
    levels: Floats = field(default_factory=lambda: np.zeros((1, 0)))
    lattice: tuple[float, float, float] = (0.0, 0.0, 1.0)
    grain: float = 0.0
    """The spacing of new values: 0 if they are continuous, infinite if they may lie in a few lumps."""
    stepped: bool = False
    """Whether the table only jumps, from each ordered answer to the next at a threshold that is two of its knots."""

    def block(self, draws: slice) -> Baseline:
        rows = draws if self.link == kinds.TABLE else slice(None)
        knots, levels = (np.array(table[rows], dtype=float, order="C") for table in (self.knots, self.levels))
        return Baseline(
            self.family,
            np.array(self.shape(draws), dtype=float, order="C"),
            self.link,
            knots,
            levels,
            self.lattice,
        )

    def error_moments(self, draws: slice) -> Floats:
        """The error's mean, sd, skewness and kurtosis, a row per draw."""
        shape, ones = self.shape(draws), np.ones(draws.stop - draws.start)
        moments: tuple[Floats | float, ...]
        if self.family == kinds.NORMAL:
            moments = (0.0, 1.0, 0.0, 3.0)
        elif self.family == kinds.GAMMA:
            a = shape[:, 0]
            moments = (a, np.sqrt(a), 2 / np.sqrt(a), 3 + 6 / a)
        elif self.family == kinds.INVERSE_GAUSSIAN:
            variance = 1 / shape[:, 0]
            moments = (1.0, np.sqrt(variance), 3 * np.sqrt(variance), 3 + 15 * variance)
        elif self.family == kinds.SKEW_NORMAL:
            mean = np.sqrt(2 / np.pi) * shape[:, 0] / np.hypot(1, shape[:, 0])
            sd = np.sqrt(1 - mean**2)
            moments = (mean, sd, (2 - np.pi / 2) * (mean / sd) ** 3, 3 + 2 * (np.pi - 3) * (mean / sd) ** 4)
        else:
            centres, weights = np.split(shape, 2, axis=1)
            mean = (weights * centres).sum(axis=1)
            second, third, fourth = (
                (weights * (centres - mean[:, None]) ** k).sum(axis=1) for k in (2, 3, 4)
            )
            variance = 1 + second
            moments = (
                mean,
                np.sqrt(variance),
                third / variance**1.5,
                (3 + 6 * second + fourth) / variance**2,
            )
        return np.column_stack([moment * ones for moment in moments])

    def moments(self, draws: slice, location: Floats, scale: Floats) -> Floats:
        """A new value's mean, sd, skewness and kurtosis, shaped (draw, urn, 4)."""
        out = np.empty((*location.shape, 4))
        if self.link == kinds.TABLE:
            block = self.block(draws)
            table_moments(block.knots, block.levels, location, scale, out)
        elif self.link == kinds.EXP:
            with np.errstate(over="ignore", invalid="ignore"):
                v, mean = np.expm1(scale**2), np.exp(location + scale**2 / 2)
                out[:] = np.stack(
                    [mean, mean * np.sqrt(v), (v + 3) * np.sqrt(v), 3 + v * (16 + v * (15 + v * (6 + v)))], -1
                )
        else:
            out[:] = self.error_moments(draws)[:, None, :]
            out[..., 0] = location + scale * out[..., 0]
            out[..., 1] *= scale
        return out


@dataclass(frozen=True)
class WarpDraws:
    """Maps of the latent scale, which the units of some groups pass through before the link."""

    sources: Floats
    """(draw, warp, knot)."""
    targets: Floats
    terms: Ints
    """The terms (1 | group) whose levels have warps, in the order in which those act."""
    of_level: Ints

    def rows(self, levels: Ints) -> Ints:
        return np.array(self.of_level[levels[:, self.terms]], order="C")

    def block(self, draws: slice, levels: Ints) -> Warps:
        return Warps(self.sources[draws].astype(float), np.array(self.targets), self.rows(levels))

    def undo(self, x: Floats, rows: Ints) -> Floats:
        """The latent values that the mean warps take to x."""
        sources, x = self.sources.mean(axis=0, dtype=float), x.copy()
        for row in rows.T[::-1]:
            right = (self.targets[row, 1:-1] <= x[:, None]).sum(axis=1) + 1
            slopes = (np.diff(sources) / np.diff(self.targets))[row, right - 1]
            x = sources[row, right] + (x - self.targets[row, right]) * slopes
        return x


@dataclass(frozen=True)
class UrnDraws:
    """One urn per leaf in each draw. The first three broadcast to (draw, leaf)."""

    location: Floats
    scale: Floats
    concentration: Floats
    """0 for the bootstrap, infinite for a parametric model."""
    baseline: BaselineDraws = field(default_factory=BaselineDraws)
    slopes: Floats | None = None
    """(draw, covariate), on the latent scale, for the survey's standardised covariates."""
    slope_factors: Floats | None = None
    """(draw, leaf): what multiplies x'β, where that is not 1. Only a model with a table for its link has them."""
    effects: Floats | None = None
    """(draw, level): those of the terms (1 | group). With them `slopes` is given too, if only with no columns."""
    scores: Floats | None = None
    """The sampled units on the latent scale, where that is not the response's."""
    donors: Ints | None = None
    """(draw, leaf): the leaf whose sample fills the urn, where that is not its own."""
    tilts: Floats | None = None
    """(draw, leaf): t, where each sampled value's mass is multiplied by exp(t × its normal score in its urn)."""
    heavy_tails: str = ""
    """Why means and percentiles have no posterior mean, if they have none."""
    warps: WarpDraws | None = None
    effect_covariates: tuple[int, ...] = ()
    """The covariate that each term's `effects` multiply, or −1."""
    questions: tuple["UrnDraws", ...] = ()
    """Of unordered answers: the urns of each yes/no question (`models.latent.choices`). The other fields are then the
    first question's."""
    answer_order: tuple[int, ...] = ()
    """The answer that each question asks about, and last the one that is left."""

    def centres(self, draws: slice, leaf: Ints, covariates: Floats, levels: Ints) -> Floats:
        """(draw, unit): the latent values' means."""
        location = self.location[draws]
        return (location if location.shape[1] == 1 else location[:, leaf]) + self.offsets(
            draws, leaf, covariates, levels
        )

    def warps_of(self, draws: slice, levels: Ints) -> Warps:
        return UNWARPED if self.warps is None else self.warps.block(draws, levels)

    def offsets(self, draws: slice, leaf: Ints, covariates: Floats, levels: Ints) -> Floats:
        """The covariates' and levels' part of the latent value, (draw, unit); without any, one row of zeros."""
        if self.slopes is None:
            return np.zeros((1, len(leaf)))
        offsets = np.einsum("dp,up->du", self.slopes[draws], covariates, order="C")
        if self.slope_factors is not None:
            offsets *= self.slope_factors[draws].take(leaf, axis=1)
        if self.effects is not None:
            for column, at in zip(levels.T, self.effect_covariates, strict=True):
                effects = self.effects[draws].take(column, axis=1)
                offsets += effects if at < 0 else effects * covariates[:, at]
        return offsets
