"""How a study draws each sample from its population."""

import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pysurvdp.arrays import Ints, group_starts
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.inputs.arguments import check_count
from pysurvdp.inputs.labels import code_labels, label_names, match_labels

DesignFunction = Callable[[pd.DataFrame, Generator], pd.DataFrame]


@dataclass(frozen=True)
class Design:
    """The arguments of `study` that describe the sampling."""

    area: tuple[str, ...]
    n: Any
    fraction: float | None
    clusters: int | None
    function: DesignFunction | None

    def __post_init__(self) -> None:
        if sum(value is not None for value in (self.n, self.fraction, self.function)) != 1:
            raise SurveyError("Describe the sampling by exactly one of n, fraction and design.")
        if self.function is not None and not callable(self.function):
            raise SurveyError(f"design must be a function of (population, rng), not {self.function!r}.")
        fraction = self.fraction
        if fraction is not None and (
            isinstance(fraction, bool) or not isinstance(fraction, numbers.Real) or not 0 < fraction <= 1
        ):
            raise SurveyError(f"fraction must be above 0 and at most 1, not {fraction!r}.")
        if self.clusters is not None:
            check_count(self.clusters, "clusters")
            if self.function is not None or not self.area:
                raise SurveyError("clusters counts the sampled areas, so it needs area, and n or fraction.")

    def sampler(self, table: pd.DataFrame, columns: Sequence[str]) -> Callable[[Generator], pd.DataFrame]:
        """What draws one sample. `columns` are those that the fits read."""
        if self.function is not None:
            return _Custom(self.function, table)
        leaves, leaf = code_labels(table, self.area, role="population")
        sizes = np.bincount(leaf)
        wanted = self._sample_sizes(leaves, sizes)
        if not wanted.any():
            raise SurveyError("n is 0 in every area, so nothing would be sampled.")
        if (short := wanted > sizes).any():
            warn(f"n is above N in {listing(label_names(leaves[short]), 5)}, where every unit is sampled.")
        parent = code_labels(leaves, self.area[:-1], role="population")[1]
        if self.clusters is not None and self.clusters > np.bincount(parent).max():
            raise SurveyError(f"clusters is {self.clusters}, but there are only {np.bincount(parent).max()}.")
        # An order that follows from the rows' contents makes the samples independent of the order given.
        contents = pd.util.hash_pandas_object(table[list(columns)], index=False).to_numpy()
        order = np.lexsort([contents, leaf])
        return _Stages(table[list(columns)].iloc[order], leaf[order], parent, wanted, self.clusters)

    def _sample_sizes(self, leaves: pd.DataFrame, sizes: Ints) -> Ints:
        if self.fraction is not None:
            return np.maximum(np.floor(self.fraction * sizes + 0.5), 1).astype(np.int64)
        if not isinstance(self.n, Mapping | pd.Series):
            several = isinstance(self.n, list | tuple | range) or getattr(self.n, "ndim", 0) > 0
            return np.resize(_counts(self.n if several else [self.n]), len(sizes))
        keys, counts = zip(*self.n.items(), strict=True) if len(self.n) else ((), ())
        labels = [key if isinstance(key, tuple) else (key,) for key in keys]
        if not labels or any(len(label) != len(self.area) for label in labels):
            raise SurveyError(f"Each key of n needs one label for each area column ({listing(self.area)}).")
        names = list(self.n.index.names) if isinstance(self.n, pd.Series) else []
        named = pd.DataFrame(labels, columns=names if set(names) == set(self.area) else list(self.area))
        place = match_labels(named, leaves, self.area).sample
        if (unclear := np.bincount(place, minlength=len(sizes)) != 1).any():
            raise SurveyError(
                f"n needs one entry for {listing(label_names(leaves[unclear]))}. Give 0 to leave an area unsampled."
            )
        return _counts(counts)[np.argsort(place)]


def _counts(values: Sequence[Any]) -> Ints:
    return np.array([min(check_count(value, "n", least=0), 2**62) for value in values], dtype=np.int64)


@dataclass(frozen=True)
class _Stages:
    """Simple random samples without replacement: of `clusters` leaves in each outer area, then of their units."""

    table: pd.DataFrame
    leaf: Ints
    parent: Ints
    wanted: Ints
    clusters: int | None

    def __call__(self, rng: Generator) -> pd.DataFrame:
        wanted = self.wanted
        if self.clusters is not None:
            chosen = _choose(self.parent, np.full(self.parent.max() + 1, int(self.clusters)), rng)
            wanted = np.where(np.isin(np.arange(len(wanted)), chosen), wanted, 0)
        return self.table.iloc[_choose(self.leaf, wanted, rng)]


def _choose(group: Ints, counts: Ints, rng: Generator) -> Ints:
    """Positions of up to `counts` items of each group, for items sorted by group."""
    starts = group_starts(group, len(counts))
    return np.concatenate(
        [
            start + rng.choice(size, min(count, size), replace=False)
            for start, size, count in zip(starts[:-1], np.diff(starts), counts, strict=True)
        ]
    )


@dataclass(frozen=True)
class _Custom:
    function: DesignFunction
    table: pd.DataFrame

    def __call__(self, rng: Generator) -> pd.DataFrame:
        sample = self.function(self.table.copy(), rng)
        if not isinstance(sample, pd.DataFrame):
            raise SurveyError(
                f"design must return the sampled rows as a DataFrame, not {type(sample).__name__}."
            )
        return sample
