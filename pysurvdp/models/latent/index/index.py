"""A fitted index: how any unit's covariates become the few that a latent model sees.

| Column | What it is |
|---|---|
| Written-out terms, if they are few | As given, but drawn in where they pass the sample's range |
| The index, if there are other covariates | Their fitted sum. A sampled unit's comes from a fit that left it out. |
| Curves | Bends of the line, which is the index plus the written-out terms' fitted sum |
| The areas' index | What the population's means of the covariates say of a leaf, from a fit that left its area out |

Under the adaptive model a unit also gets a band of the line, and each area has an effect for each band. Where the
line explains nearly everything, its small kinks matter too, so it also has narrow steps whose effects all areas share.
"""

import dataclasses
from dataclasses import dataclass
from typing import Self

import numpy as np

from pysurvdp.arrays import Floats, Ints, group_sums
from pysurvdp.inputs.formula.columns import Column, slot_shares
from pysurvdp.inputs.survey import Survey

STEPS, BANDS = "step", "area:band"
_CHUNK = 2**12


@dataclass(frozen=True)
class Index:
    """All its fields are arrays, which a posterior keeps among its extras."""

    ranges: Floats
    """(2, term): the written-out terms' least and greatest values in the sample."""
    slopes: Floats
    """The fitted slopes of the terms that keep their own column."""
    effects: Floats
    """Each slot's part in the index, the written-out terms' first; and last a constant. Empty without an index."""
    held_out: Floats
    """The sampled units' index."""
    knots: Floats
    """Where the line may bend."""
    curves: Floats
    """The map from (1, the other columns, the line's hinges at the knots) to the curves."""
    of_leaf: Floats
    """(leaf, 0 or 1): the areas' index."""
    edges: Floats
    """Between the bands."""
    steps: Floats
    """Between the steps; empty without bands."""

    @property
    def terms(self) -> int:
        """How many terms (1 | group) it adds."""
        return bool(self.steps.size) + bool(self.edges.size)

    @classmethod
    def among(cls, extras: dict[str, np.ndarray]) -> Self | None:
        found = {field.name: extras.get(f"index_{field.name}") for field in dataclasses.fields(cls)}
        return None if found["ranges"] is None else cls(**found)  # type: ignore[arg-type]

    def extras(self) -> dict[str, np.ndarray]:
        return {f"index_{name}": array for name, array in vars(self).items()}

    def written(self, x: Floats) -> Floats:
        return drawn_in(x[:, : self.ranges.shape[1]], *self.ranges)

    def of_rows(self, columns: tuple[Column, ...], x: Floats) -> Floats:
        """(row, 0 or 1): the index of rows with a survey's covariates."""
        if not self.effects.size:
            return x[:, :0]
        terms = self.ranges.shape[1]
        found = self.written(x) @ self.effects[:terms] + self.effects[-1]
        return (found + slot_shares(columns, x[:, terms:]) @ self.effects[terms:-1] if columns else found)[
            :, None
        ]

    def straight(self, x: Floats, index: Floats) -> tuple[Floats, Floats]:
        """The columns before the curves, and the line."""
        if index.size:
            index = drawn_in(index, self.held_out.min(), self.held_out.max(), max(self.held_out.std(), 1e-9))
        own = np.hstack([self.written(x) if len(self.slopes) else x[:, :0], index])
        return own, own @ np.append(self.slopes, np.ones(index.shape[1]))

    def code(self, x: Floats, index: Floats, leaf: Ints) -> tuple[Floats, Floats]:
        """The rows' columns, and their line."""
        own, line = self.straight(x, index)
        width = own.shape[1] + 1
        curves = self.curves[0] + own @ self.curves[1:width]
        curves += np.maximum(line[:, None] - self.knots, 0) @ self.curves[width:]
        return np.hstack([own, curves, self.of_leaf[leaf]]), line


def drawn_in(x: Floats, low: Floats, high: Floats, sd: float = 1.0) -> Floats:
    """A value that lies d sds beyond the sample's range counts as log(1 + d) beyond it."""
    inside = np.clip(x, low, high)
    if (beyond := np.flatnonzero(inside != x)).size:
        gaps = (x.flat[beyond] - inside.flat[beyond]) / sd
        inside.flat[beyond] += sd * np.copysign(np.log1p(np.abs(gaps)), gaps)
    return inside


def leaf_means(survey: Survey) -> Floats:
    """(leaf, slot): the population's means of the written-out terms, and its shares of the columns' slots."""
    from scipy import sparse

    leaves, terms = len(survey.leaves), survey.written_terms
    sizes, alone = np.bincount(survey.row_cell, survey.row_size), ~survey.covered[survey.leaf]
    adding = sparse.csc_array(
        (sizes, survey.cell_leaf, np.arange(len(sizes) + 1)), shape=(leaves, len(sizes))
    )
    means = adding @ survey.cell_covariates[:, :terms]
    for term in range(terms):
        means[:, term] += group_sums(survey.leaf[alone], survey.covariates[alone, term], leaves)
    means /= np.maximum(np.where(survey.covered, survey.sizes, survey.sampled), 1)[:, None]
    return np.hstack([means, survey.leaf_slots])


@dataclass(frozen=True, eq=False)
class IndexCoding:
    """An index with what it needs of a survey: an `inputs.survey.Coding`."""

    index: Index
    columns: tuple[Column, ...]
    centres: Floats
    scales: Floats
    first_step: int
    first_band: Ints
    """Each leaf's level of its area's first band."""
    leaf_means: Floats

    def of_batch(self, x: Floats, leaf: Ints, levels: Ints) -> tuple[Floats, Ints]:
        """The keys' `levels` end with a step and a band, which each row's own replace."""
        return self.of_rows(
            (x - self.centres) / self.scales, leaf, levels[:, : levels.shape[1] - self.index.terms]
        )

    def of_rows(
        self, x: Floats, leaf: Ints, levels: Ints, index: Floats | None = None
    ) -> tuple[Floats, Ints]:
        if len(x) > _CHUNK:  # Its steps then stay in the processor's cache.
            parts = [slice(start, start + _CHUNK) for start in range(0, len(x), _CHUNK)]
            found = (
                self.of_rows(x[at], leaf[at], levels[at], None if index is None else index[at])
                for at in parts
            )
            out = (
                np.empty((len(x), self.leaf_means.shape[1])),
                np.empty((len(x), levels.shape[1] + self.index.terms), np.int64),
            )
            for at, own in zip(parts, found, strict=True):
                out[0][at], out[1][at] = own
            return out
        coded, line = self.index.code(
            x, self.index.of_rows(self.columns, x) if index is None else index, leaf
        )
        added = ((self.first_step, self.index.steps), (self.first_band[leaf], self.index.edges))
        return coded, np.column_stack(
            [levels, *(first + np.searchsorted(at, line) for first, at in added if at.size)]
        )


def coded_survey(survey: Survey, index: Index, *, cells: bool = True) -> Survey:
    """The survey with the index's columns for its covariates, and its steps and bands as last terms (1 | group).

    A fit needs no `cells`, which are most of the work.
    """
    means, kept, bands = leaf_means(survey), len(index.slopes), len(index.edges) + 1
    mean_index = (
        (means @ index.effects[:-1] + index.effects[-1])[:, None] if index.effects.size else means[:, :0]
    )
    first, steps = sum(map(len, survey.group_levels)), len(index.steps) + bool(index.steps.size)
    coding = IndexCoding(
        index,
        survey.columns,
        survey.covariate_centres,
        survey.covariate_scales,
        first,
        first + steps + bands * survey.parent,
        index.code(means, mean_index, np.arange(len(means)))[0],
    )
    x, unit_levels = coding.of_rows(survey.covariates, survey.leaf, survey.unit_levels, index.held_out)
    # The cells of a census on disk hold only means, which serve to centre its bins.
    known = None if survey.census is None else mean_index[survey.cell_leaf]
    cell_x, cell_levels = x[:0], unit_levels[:0]
    if cells:
        cell_x, cell_levels = coding.of_rows(
            survey.cell_covariates, survey.cell_leaf, survey.cell_levels, known
        )
    added = x.shape[1] - kept
    terms = dict([(STEPS, steps), (BANDS, bands * len(survey.outer[0]))][2 - index.terms :])
    return dataclasses.replace(
        survey,
        coding=coding,
        columns=(),
        coefficients=(*survey.coefficients[:kept], *(f"index {number}" for number in range(added))),
        covariates=x,
        cell_covariates=cell_x,
        covariate_centres=np.pad(survey.covariate_centres[:kept], (0, added)),
        covariate_scales=np.append(survey.covariate_scales[:kept], np.ones(added)),
        groups=survey.groups + tuple(terms),
        group_covariates=survey.group_covariates + (-1,) * len(terms),
        group_levels=survey.group_levels + tuple(("",) * size for size in terms.values()),
        unit_levels=unit_levels,
        cell_levels=cell_levels,
    )
