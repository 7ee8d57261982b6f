"""Urns for the areas and levels of another population that a fit has not seen.

Given A areas' effects from one normal law with a vague prior, a new one is their mean plus s √(1 + 1/A) times Student's
t with A − 1 degrees of freedom. That holds in each draw, whatever the model. A new leaf adds such an effect of its
area, unless the fit has that area, and one within areas. Its spread and slope factor are those of a
leaf drawn at random, from its own area if it can be. A new level's effect comes from its term's normal law.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints, group_starts
from pysurvdp.inputs.labels.matching import row_codes
from pysurvdp.inputs.survey import Coding, Survey
from pysurvdp.models.chains import concentrations
from pysurvdp.models.posterior import UrnDraws, WarpDraws

_LEAST_DF = 3
"""With fewer, Student's t has no variance."""


def extend_urns(
    own: Survey, coded: Survey, urns: UrnDraws, other: Survey, draws: int, rng: Generator
) -> tuple[Survey, UrnDraws]:
    """`other` is what `with_population` made of `own`, and `coded` is `own` as the `urns` see it."""
    old, area = len(own.leaves), row_codes(other.leaves, own.area[:1])
    areas, terms = area[:old].max() + 1, len(own.groups)
    # A new leaf is coded as an old one: the first of its area, or else the first of all.
    firsts = np.unique(area[:old], return_index=True)[1]
    source = np.append(
        np.arange(old), np.where(area[old:] < areas, firsts[np.minimum(area[old:], areas - 1)], 0)
    )
    sizes = list(map(len, coded.group_levels))
    levels, term_of = other.cell_levels.copy(), np.zeros(-other.cell_levels.min(initial=0), dtype=np.int64)
    term_of[-1 - levels[levels < 0]] = np.nonzero(levels < 0)[1]
    levels[levels < 0] = sum(sizes) - 1 - levels[levels < 0]
    like, shifts = np.full(len(term_of), -1), np.zeros(len(source), dtype=np.int64)
    if len(sizes) > terms:  # Each area has its bands.
        bands, first = sizes[-1] // len(own.outer[0]), sum(sizes[:-1])
        shifts = (area >= areas) * (
            sum(sizes) + len(term_of) + bands * (area - areas - own.parent[0]) - first
        )
        added = np.tile(first + np.arange(bands), area.max() + 1 - areas)
        term_of, like = np.append(term_of, np.full(len(added), len(sizes) - 1)), np.append(like, added)
    coding = None if coded.coding is None else _Borrowed(coded.coding, source, shifts)
    x = other.cell_covariates
    if coding is not None:
        x, levels = coding.of_rows(x, other.cell_leaf, levels)
    kept = ("options", "leaves", "frame", "census", "means_only", "row_size", "row_cluster", "row_cell")
    fields = {name: getattr(other, name) for name in (*kept, "cell_leaf", "unit_cell", "unit_row")}
    survey = coded.widened(coding=coding, cell_covariates=x, cell_levels=levels, **fields)

    typical = np.tile(own.covariates.mean(axis=0), (old, 1))
    if coded.coding is not None:
        typical = coded.coding.of_rows(typical, np.arange(old), np.zeros((old, terms), dtype=np.int64))[0]
    period = row_codes(other.leaves, [] if own.time is None else [own.time])

    def extended(urns: UrnDraws) -> UrnDraws:
        if len(source) > old:
            urns = _with_leaves(urns, typical, area, period, source, own.sampled > 0, draws, rng)
        return _with_levels(urns, sizes, term_of, like, rng) if len(term_of) else urns

    if questions := tuple(map(extended, urns.questions)):
        return survey, replace(questions[0], questions=questions, answer_order=urns.answer_order)
    return survey, extended(urns)


@dataclass(frozen=True, eq=False)
class _Borrowed:
    """A `Coding` in which each leaf is coded as its `source`, and its band's level is moved by its shift."""

    inner: Coding
    source: Ints
    shifts: Ints

    @property
    def leaf_means(self) -> Floats:
        return self.inner.leaf_means[self.source]

    def of_rows(self, x: Floats, leaf: Ints, levels: Ints) -> tuple[Floats, Ints]:
        return self._shifted(leaf, *self.inner.of_rows(x, self.source[leaf], levels))

    def of_batch(self, x: Floats, leaf: Ints, levels: Ints) -> tuple[Floats, Ints]:
        return self._shifted(leaf, *self.inner.of_batch(x, self.source[leaf], levels))

    def _shifted(self, leaf: Ints, x: Floats, levels: Ints) -> tuple[Floats, Ints]:
        if self.shifts.any():
            levels[:, -1] += self.shifts[leaf]
        return x, levels


def _with_leaves(
    urns: UrnDraws,
    typical: Floats,
    area: Ints,
    period: Ints,
    source: Ints,
    sampled: np.ndarray,
    draws: int,
    rng: Generator,
) -> UrnDraws:
    """`typical` has the covariates of an average unit in each old leaf, whose latent mean is what is exchangeable."""
    old, rows = len(typical), np.arange(draws)[:, None]
    new_area, areas = area[old:], area[:old].max() + 1
    order, starts = np.argsort(area[:old], kind="stable"), group_starts(area[:old], areas)
    lender = np.hstack(
        [np.tile(np.arange(areas), (draws, 1)), rng.integers(areas, size=(draws, area.max() + 1 - areas))]
    )[:, new_area]
    donor = order[rng.integers(starts[lender], starts[lender + 1])]

    def borrowed(values: np.ndarray) -> np.ndarray:
        values = np.broadcast_to(values, (draws, old))
        return np.hstack([values, values[rows, donor]])

    def means(values: Floats, group: Ints) -> Floats:
        return np.add.reduceat(
            values[:, np.argsort(group, kind="stable")], group_starts(group, group.max() + 1)[:-1], axis=1
        ) / np.bincount(group)

    def student(squares: Floats, df: int, count: int) -> Floats:
        sd = np.sqrt(squares.sum(axis=1, keepdims=True) / max(df, 1))
        return sd * rng.standard_t(max(df, _LEAST_DF), (draws, count))

    factors = None if urns.slope_factors is None else borrowed(urns.slope_factors)
    parts = np.zeros((draws, len(source))) if urns.slopes is None else urns.slopes @ typical[source].T
    parts *= 1 if factors is None else factors
    centres = urns.location + parts[:, :old]
    trend = means(centres, period[:old])
    effects = means(centres - trend[:, period[:old]], area[:old])
    within = centres - trend[:, period[:old]] - effects[:, area[:old]]
    effects = np.hstack(
        [effects, np.sqrt(1 + 1 / areas) * student(effects**2, areas - 1, area.max() + 1 - areas)]
    )
    fresh = trend[:, period[old:]] + effects[:, new_area] + student(within**2, old - areas, len(new_area))
    concentration, donors, none = borrowed(urns.concentration), urns.donors, np.zeros_like(new_area)
    # In the papers' models each leaf has its own, and a new one the prior's.
    if urns.concentration.shape[1] > 1:
        concentration[:, old:] = concentrations(none, none, draws, rng)
    # Under the bootstrap an urn is some leaf's sample.
    if donors is not None or not np.any(urns.concentration):
        own = np.broadcast_to(np.arange(old) if donors is None else donors, (draws, old))
        donors = np.hstack([own, rng.choice(np.flatnonzero(sampled), fresh.shape)])
    return replace(
        urns,
        location=np.hstack([np.broadcast_to(urns.location, (draws, old)), fresh - parts[:, old:]]),
        scale=borrowed(urns.scale) if urns.scale.size > 1 else urns.scale,
        concentration=concentration,
        slope_factors=factors,
        donors=donors,
        tilts=None if urns.tilts is None else np.pad(urns.tilts, [(0, 0), (0, len(new_area))]),
    )


def _with_levels(urns: UrnDraws, sizes: list[int], term_of: Ints, like: Ints, rng: Generator) -> UrnDraws:
    """A new level has the warp of the one that it is `like`, or with −1 none."""
    assert urns.effects is not None
    squares = np.add.reduceat(urns.effects**2, np.cumsum([0, *sizes[:-1]]), axis=1) / sizes
    variances = (
        squares * np.maximum(sizes, _LEAST_DF) / rng.chisquare(np.maximum(sizes, _LEAST_DF), squares.shape)
    )
    effects, warps = np.hstack([urns.effects, rng.normal(0, np.sqrt(variances[:, term_of]))]), urns.warps
    if warps is not None:
        line = np.linspace(-1, 1, warps.targets.shape[1])
        sources = np.concatenate([warps.sources, np.tile(line, (len(effects), 1, 1))], axis=1)
        of_level = np.append(warps.of_level, np.where(like < 0, len(warps.targets), warps.of_level[like]))
        warps = WarpDraws(sources, np.vstack([warps.targets, line]), warps.terms, of_level)
    return replace(urns, effects=effects, warps=warps)
