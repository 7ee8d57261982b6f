"""A population's unsampled units as cells, and bins of cells that stand for a census of any size.

Covariates reach a unit only through x'β, and β moves little between draws. So the rows of one area and group whose
x'β̄ is all but equal can be one cell. Binning the parts of a census, joining them and binning again gives the bins
of the whole, so a census need never be held at once.
"""

import dataclasses
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Self

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints, group_sums

SMALL_PIECE = 256
"""A piece, the cells of one leaf in one group, is left as it is if it has no more units than this."""
SMALL_BIN = 6
"""And so are the cells of a bin that has no more than this."""
FEW_CELLS = 8
"""A piece with no more values of x'β̄ than this keeps them apart."""

_EVEN_BINS = 24.0
"""About so many bins on each side of an area's mean are equally wide. Those beyond grow in proportion."""
_FINE_BITS = 20
_CHUNK = 2**18
_ARRAYS = ("group", "leaf", "levels", "units", "covariates", "weight", "weight_square", "spread")


@dataclass(frozen=True)
class Binning:
    slopes: Floats
    """β̄."""
    centres: Floats
    """Each leaf's mean of x'β̄."""
    width: float
    """Of the narrowest bins, in x'β̄."""
    small_piece: int = SMALL_PIECE
    others: Sequence[Floats] = ()
    """Any further combinations of the covariates that reach a unit. Each varies by less than 1 within a bin."""


@dataclass(frozen=True, eq=False)
class Cells:
    """Units of one group and leaf that have the same covariates and weight, or a bin of such cells. None is empty."""

    group: Ints
    leaf: Ints
    levels: Ints
    """(cell, term): its levels of the formula's effect terms."""
    units: Ints
    covariates: Floats
    """In a bin, their weighted mean."""
    weight: Floats
    """The mean of the units' weights."""
    weight_square: Floats
    """The mean of their squares."""
    spread: Floats
    """The weighted variance of x'β̄ in a bin."""
    scatter: dict[tuple[int, int], Floats] = field(default_factory=dict)
    """For a group and leaf: Σ w(x − x̄)(x − x̄)' within its bins."""

    @classmethod
    def of(
        cls, group: Ints, leaf: Ints, levels: Ints, units: Ints, covariates: Floats, weight: Floats
    ) -> Self:
        return cls(group, leaf, levels, units, covariates, weight, weight**2, np.zeros(len(units)))

    @classmethod
    def join(cls, parts: Sequence[Self]) -> Self:
        scatter: dict[tuple[int, int], Floats] = {}
        for part in parts:
            for piece, products in part.scatter.items():
                scatter[piece] = scatter.get(piece, 0.0) + products
        arrays = {name: np.concatenate([getattr(part, name) for part in parts]) for name in _ARRAYS}
        return cls(**arrays, scatter=scatter)

    def __len__(self) -> int:
        return len(self.units)

    def __getitem__(self, index: Ints | Bools | slice) -> Self:
        """Some of the cells, which must include every bin."""
        arrays = {name: getattr(self, name) for name in _ARRAYS}
        if isinstance(index, slice):
            return dataclasses.replace(self, **{name: own[index] for name, own in arrays.items()})
        rows = np.flatnonzero(index) if index.dtype == bool else index
        return dataclasses.replace(self, **{name: own.take(rows, axis=0) for name, own in arrays.items()})

    @property
    def mixed(self) -> Bools:
        """The bins whose units differ in their covariates or weights."""
        return (self.spread > 0) | (self.weight_square > self.weight**2 * (1 + 1e-9))

    def regrouped(self, group: Ints) -> Self:
        """With the group numbered g renumbered group[g]."""
        scatter: dict[tuple[int, int], Floats] = {}
        for (old, leaf), products in self.scatter.items():
            scatter[int(group[old]), leaf] = scatter.get((int(group[old]), leaf), 0.0) + products
        return dataclasses.replace(self, group=group[self.group], scatter=scatter)

    def in_order(self) -> Self:
        """Sorted by their contents, so that the order of a census's rows changes nothing."""
        keys = [self.units, self.weight, *self.covariates.T.round(9), *self.levels.T, self.leaf, self.group]
        return self[np.lexsort(keys)]


def bin_cells(cells: Cells, binning: Binning) -> Cells:
    """The bins of any number of cells, taken a chunk at a time."""
    if len(cells) <= _CHUNK:
        return _bin(cells, binning)
    return Cells.join(
        [cells[:0], fold(chunks_of(dataclasses.replace(cells, scatter={})), binning, binned=False)]
    )


def chunks_of(cells: Cells) -> Iterable[Cells]:
    return (cells[start : start + _CHUNK] for start in range(0, max(len(cells), 1), _CHUNK))


def fold(parts: Iterable[Cells], binning: Binning, *, binned: bool = True) -> Cells:
    """The bins of all the parts together. Those that are waiting are binned whenever they have doubled."""
    waiting: list[Cells] = []
    for part in parts:
        waiting.append(part if binned else _bin(part, binning))
        if sum(map(len, waiting)) > max(2 * len(waiting[0]), _CHUNK):
            waiting = [_bin(Cells.join(waiting), binning)]
    return _bin(Cells.join(waiting), binning)


def _bin(cells: Cells, binning: Binning) -> Cells:
    from scipy import sparse

    if not len(cells):
        return cells
    index = np.einsum("up,p->u", cells.covariates, binning.slopes) - binning.centres[cells.leaf]
    # The odd constant keeps round numbers, such as an area's one cell at 0, off the bins' edges.
    place = _EVEN_BINS * np.arcsinh(index / (_EVEN_BINS * binning.width)) + 1024.4142135
    piece = stratum = pd.factorize(cells.group * len(binning.centres) + cells.leaf)[0]
    bands = [pd.factorize(np.floor(cells.covariates @ each + 0.4142135))[0] for each in binning.others]
    for column in (*cells.levels.T, *bands):
        stratum = pd.factorize(stratum * (int(column.max()) + 1) + column, sort=True)[0]
    key = (stratum << 32) + (np.clip(place, 0, 2048) * 2**_FINE_BITS).astype(np.int64)
    order = np.argsort(key)
    key, piece, index, sizes = key[order], piece[order], index[order], cells.units[order]

    new_value = np.diff(key, prepend=-1) != 0
    few = np.bincount(piece, new_value + (FEW_CELLS + 1.0) * (cells.spread[order] > 0)) <= FEW_CELLS
    starts = np.flatnonzero((np.diff(key >> _FINE_BITS, prepend=-1) != 0) | (new_value & few[piece]))
    lengths, units = np.diff(starts, append=len(key)), np.add.reduceat(sizes, starts)
    large = np.bincount(piece, sizes) > binning.small_piece
    chosen = (lengths > 1) & (units > SMALL_BIN) & large[piece[starts]]
    if not chosen.any():
        return cells[order]
    merged = np.repeat(chosen, lengths)
    kept, cells = dataclasses.replace(cells[order[~merged]], scatter={}), cells[order[merged]]
    key, index, lengths, units = key[merged], index[merged], lengths[chosen], units[chosen]
    stops = np.cumsum(lengths)
    starts, weights = stops - lengths, cells.units * cells.weight
    totals, member = np.add.reduceat(weights, starts), np.repeat(np.arange(len(starts)), lengths)
    means = sparse.csr_array((weights, np.arange(len(weights)), np.append(0, stops))) @ cells.covariates
    means /= totals[:, None]
    gaps = index - (np.add.reduceat(weights * index, starts) / totals)[member]
    varied = key[starts] != key[stops - 1]
    spread = group_sums(member, weights * (cells.spread + gaps**2 * varied[member]), len(starts)) / totals
    squares = np.add.reduceat(cells.units * cells.weight_square, starts)
    # A cell that was only joined by its twins keeps its covariates to the last digit.
    means = np.where(varied[:, None] | bool(bands), means, cells.covariates[starts])

    scatter = dict(cells.scatter)
    if varied.any():
        for start, stop in pairwise(np.flatnonzero(np.diff(piece[merged], prepend=-1, append=-1))):
            own = (cells.covariates[start:stop] - means[member[start:stop]]) * np.sqrt(
                weights[start:stop, None]
            )
            name = int(cells.group[start]), int(cells.leaf[start])
            scatter[name] = scatter.get(name, 0.0) + own.T @ own
    heads = cells[starts]
    bins = Cells(
        heads.group, heads.leaf, heads.levels, units, means, totals / units, squares / units, spread, scatter
    )
    return Cells.join([kept, bins])
