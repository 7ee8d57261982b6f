"""How a study draws each sample from its population."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pysurvdp.arrays import Ints, distinct_rows, group_starts
from pysurvdp.assessment.studies.two_stage import SELECTIONS, TwoStages, inclusion_probabilities
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.inputs.arguments import check_choice, check_count, check_names, real_number
from pysurvdp.inputs.labels.matching import code_labels, label_names, match_labels

DesignFunction = Callable[[pd.DataFrame, Generator], pd.DataFrame]
WEIGHT = "design_weight"
"""The column of a two-stage sample that holds the inverse of each unit's inclusion probability."""


@dataclass(frozen=True)
class StudyDesign:
    """The arguments of `study` that describe the sampling."""

    area: tuple[str, ...]
    n: Any
    fraction: float | None
    clusters: Any
    function: DesignFunction | None
    psu: str | None = None
    selection: str = "equal"

    def __post_init__(self) -> None:
        if sum(value is not None for value in (self.n, self.fraction, self.function)) != 1:
            raise SurveyError("Describe the sampling by exactly one of n, fraction and design.")
        if self.function is not None and not callable(self.function):
            raise SurveyError(f"design must be a function of (population, rng), not {self.function!r}.")
        if self.fraction is not None and not 0 < real_number(self.fraction) <= 1:
            raise SurveyError(f"fraction must be above 0 and at most 1, not {self.fraction!r}.")
        object.__setattr__(self, "selection", check_choice(self.selection, SELECTIONS, "selection"))
        if self.psu is not None:
            check_names(psu=self.psu)
            if self.psu in self.area:
                raise SurveyError(
                    f"psu names the area column {self.psu!r}. To sample areas, give clusters alone."
                )
            if self.clusters is None or self.function is not None:
                raise SurveyError("psu needs clusters, the number to sample in each area, and n or fraction.")
        elif self.selection != "equal":
            raise SurveyError("selection says how clusters are drawn. Name their column in psu.")
        elif self.clusters is not None:
            check_count(self.clusters, "clusters")
            if self.function is not None or not self.area:
                raise SurveyError("clusters counts the sampled areas, so it needs area, and n or fraction.")

    @property
    def fit_settings(self) -> dict[str, Any]:
        """The arguments of `fit` that describe a sample of this design."""
        return {} if self.psu is None else {"weights": WEIGHT, "clusters": self.psu, "strata": self.area}

    def sampler(self, table: pd.DataFrame, columns: Sequence[str]) -> Callable[[Generator], pd.DataFrame]:
        """What draws one sample. `columns` are those of the population that the fits read."""
        if self.function is not None:
            return _Custom(self.function, table)
        leaves, leaf = code_labels(table, self.area, role="population")
        if self.psu is not None:
            return self._two_stages(table[list(columns)], leaves, leaf)
        sizes = np.bincount(leaf)
        wanted = self._sample_sizes(leaves, np.arange(len(sizes)), sizes)
        if not wanted.any():
            raise SurveyError("n is 0 in every area, so nothing would be sampled.")
        if (short := wanted > sizes).any():
            warn(f"n is above N in {listing(label_names(leaves[short]), 5)}, where every unit is sampled.")
        parent = code_labels(leaves, self.area[:-1], role="population")[1]
        if self.clusters is not None and self.clusters > np.bincount(parent).max():
            raise SurveyError(f"clusters is {self.clusters}, but there are only {np.bincount(parent).max()}.")
        order = _by_contents(table[list(columns)], leaf)
        return _Stages(table[list(columns)].iloc[order], leaf[order], parent, wanted, self.clusters)

    def _two_stages(self, table: pd.DataFrame, leaves: pd.DataFrame, leaf: Ints) -> TwoStages:
        if WEIGHT in table.columns:
            raise SurveyError(f"The samples' weights are called {WEIGHT!r}. Rename the population's column.")
        first, cluster = distinct_rows(leaf, code_labels(table, [str(self.psu)], role="population")[1])
        sizes, area = np.bincount(cluster), leaf[first]
        wanted = self._per_area(self.clusters, "clusters", leaves)
        takes = self._sample_sizes(leaves, area, sizes)
        if not (wanted[area] * (takes > 0)).any():
            raise SurveyError("clusters or n is 0 in every area, so nothing would be sampled.")
        if (short := wanted > np.bincount(area)).any():
            warn(
                f"There are too few clusters in {listing(label_names(leaves[short]), 5)}, where all are sampled."
            )
        measures = sizes.astype(float) if self.selection == "size" else np.ones(len(sizes))
        parts = np.split(measures, group_starts(area, len(leaves))[1:-1])
        chances = np.concatenate(list(map(inclusion_probabilities, parts, wanted.tolist())))
        ordered = table.iloc[_by_contents(table, cluster)]
        return TwoStages(ordered, WEIGHT, area, sizes, chances, np.minimum(takes, sizes))

    def _sample_sizes(self, leaves: pd.DataFrame, leaf: Ints, sizes: Ints) -> Ints:
        """The units wanted from each of some parts of the population, which have these leaves and sizes."""
        if self.fraction is not None:
            return np.maximum(np.floor(self.fraction * sizes + 0.5), 1).astype(np.int64)
        return self._per_area(self.n, "n", leaves)[leaf]

    def _per_area(self, given: Any, name: str, leaves: pd.DataFrame) -> Ints:
        """Each area's count, from one number, a rotation or a mapping."""
        if not isinstance(given, Mapping | pd.Series):
            several = isinstance(given, list | tuple | range) or getattr(given, "ndim", 0) > 0
            return np.resize(_counts(given if several else [given], name), len(leaves))
        keys, counts = zip(*given.items(), strict=True) if len(given) else ((), ())
        labels = [key if isinstance(key, tuple) else (key,) for key in keys]
        if not labels or any(len(label) != len(self.area) for label in labels):
            raise SurveyError(
                f"Each key of {name} needs one label for each area column ({listing(self.area)})."
            )
        names = list(given.index.names) if isinstance(given, pd.Series) else []
        named = pd.DataFrame(labels, columns=names if set(names) == set(self.area) else list(self.area))
        place = match_labels(named, leaves, self.area).sample
        if (unclear := np.bincount(place, minlength=len(leaves)) != 1).any():
            raise SurveyError(
                f"{name} needs one entry for {listing(label_names(leaves[unclear]))}. "
                "Give 0 to leave an area unsampled."
            )
        return _counts(counts, name)[np.argsort(place)]


def _counts(values: Sequence[Any], name: str) -> Ints:
    return np.array([min(check_count(value, name, least=0), 2**62) for value in values], dtype=np.int64)


def _by_contents(table: pd.DataFrame, group: Ints) -> Ints:
    """An order by group that follows from the rows' contents, so that samples do not depend on the order given."""
    return np.lexsort([pd.util.hash_pandas_object(table, index=False).to_numpy(), group])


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
