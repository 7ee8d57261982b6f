"""A large census in Parquet, which stays on disk: what a fit needs of it, gathered a batch at a time.

To the rest of the package it looks like a table of sizes, with one row for each combination of its `keys`: the areas,
periods and effect terms. That row's covariates are its units' means. Prediction reads the rows again
(`prediction.groups.census_groups`).
"""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, group_counts, group_sums
from pysurvdp.errors import SurveyError, recording, unrecorded
from pysurvdp.files.file import quoted
from pysurvdp.files.headers import named_columns, spelled
from pysurvdp.files.metadata import value_labels
from pysurvdp.files.parquet_batches import ParquetTable, Stretch, open_parquet, read_batches
from pysurvdp.files.text_cells import are_codes, are_padded_codes
from pysurvdp.inputs.formula.agreement import Tally
from pysurvdp.inputs.formula.columns import Column, with_positions
from pysurvdp.inputs.formula.extrapolation import SampleRange
from pysurvdp.inputs.formula.formulas import Formula
from pysurvdp.inputs.formula.matrices import as_coded, design_matrices
from pysurvdp.inputs.labels.matching import code_labels
from pysurvdp.inputs.labels.spelling import label_text
from pysurvdp.inputs.population.coverage import distinct_labels
from pysurvdp.inputs.population.placing import link_units
from pysurvdp.inputs.population.table import Population
from pysurvdp.inputs.published import TableReader
from pysurvdp.runtime import thread_count

MOST_HELD_ROWS = 500_000
"""A census of no more rows is read whole, and saved with its fit."""
_MOST_WORKERS = 4
"""By default. Each holds a batch, some hundreds of megabytes."""

Result = TypeVar("Result")


@dataclass(frozen=True, eq=False)
class Census:
    path: str
    fingerprint: str
    names: tuple[tuple[str, str], ...]
    """Each column's name in the job, and in the files."""
    keys: pd.DataFrame
    """The distinct combinations: the first rows of the survey's frame."""
    terms: str
    sample: pd.DataFrame
    """The sample's columns that `terms` use. Once `settle_codes` has made them, they say how each batch is coded."""
    linked_rows: Ints
    """The census row of each of those units, counted from 1, or 0 if its area is not covered; empty without an id."""
    positioned: tuple[Column, ...] = ()
    """The survey's `columns`."""

    @property
    def covariate_columns(self) -> list[str]:
        """Those that `covariates` reads."""
        return list(dict.fromkeys([*self.sample.columns, *(column.name for column in self.positioned)]))

    @property
    def columns(self) -> list[str]:
        return [name for name, _ in self.names]

    def over_shares(
        self, work: Callable[[Iterator[pd.DataFrame]], Result], columns: Sequence[str]
    ) -> Iterator[Result]:
        """The result of `work` on each share's batches, in order, through whichever backend joblib has."""
        from joblib import Parallel, delayed
        from joblib.parallel import get_active_backend

        stored = {name: dict(self.names)[name] for name in [*self.keys.columns, *columns]}
        backend, workers = get_active_backend(prefer="threads")
        if workers is None:
            workers = min(thread_count(), _MOST_WORKERS) if getattr(backend, "uses_threads", False) else -1
        ordered = "generator" if getattr(backend, "supports_return_generator", False) else "list"
        pool = Parallel(workers, prefer="threads", return_as=ordered, batch_size=1, max_nbytes=None)
        yield from pool(delayed(_work_on)(work, share, stored, self.path) for share in self._table().shares())

    def head(self, columns: Sequence[str]) -> pd.DataFrame:
        """The first batch."""
        stored = {name: dict(self.names)[name] for name in [*self.keys.columns, *columns]}
        return next(read_batches(self._table().shares()[0], stored, self.path))

    def telling_rows(self, columns: Sequence[str]) -> pd.DataFrame:
        """The first batch, and later rows whose leading zeros show that a column of digits holds codes."""
        first = self.head(columns)
        digits = [name for name in columns if _holds_digits(first[name])]
        if not (unsure := [name for name in digits if not are_padded_codes(first[name].dropna().unique())]):
            return first
        found = (part for parts in self.over_shares(partial(_padded_rows, unsure), columns) for part in parts)
        rows = pd.concat([first, *found])
        return rows[~rows.index.duplicated()]

    def examples(self, columns: Sequence[str]) -> pd.DataFrame:
        """Some rows, among which are all the values of each of these columns."""
        return pd.concat(
            part for parts in self.over_shares(partial(_examples, columns), columns) for part in parts
        )

    def labelled_rows(self, sample: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
        """Rows that show every value of the columns that have value labels in the sample, and words in either table."""
        labelled = [name for name in columns if value_labels(sample, name)]
        first = self.head(labelled) if labelled else pd.DataFrame()
        worded = [name for name in labelled if "O" in (sample[name].dtype.kind, first[name].dtype.kind)]
        return self.examples(worded)[worded] if worded else first

    def settle_codes(self, formula: Formula, sample: pd.DataFrame) -> pd.DataFrame:
        """The sample, with any covariate that a table writes in digits, such as "01", as numbers or as categories.

        Which it is depends on all the census's codes, and a batch may have only some.
        """
        first = self.head(formula.columns) if formula.columns else pd.DataFrame()
        digits = [
            name for name in formula.columns if _holds_digits(first[name]) or _holds_digits(sample[name])
        ]
        if not digits:
            return sample
        known = self.examples(digits)
        return sample.assign(**{name: as_coded(formula, sample, known, name) for name in digits})

    def _table(self) -> ParquetTable:
        with recording(silent=True):
            table = open_parquet(self.path)
        if table is None or table.fingerprint != self.fingerprint:
            raise SurveyError(
                f"This needs the rows of the census {quoted(self.path)}, which "
                f"{'is no longer there' if table is None else 'has changed since the fit'}. Put it back, or fit again."
            )
        return table

    def key_rows(self, batch: pd.DataFrame) -> Ints:
        """Each row's place among the `keys`."""
        distinct, codes = distinct_labels(batch, list(self.keys.columns))
        both = pd.concat([self.keys, distinct], ignore_index=True)
        return distinct_labels(both, list(both.columns))[1][len(self.keys) :][codes]

    def covariates(self, batch: pd.DataFrame) -> Floats:
        numbers = [name for name, kind in self.sample.dtypes.items() if kind.kind != "O"]
        batch = batch.astype({name: float for name in numbers if _holds_digits(batch[name])})
        formula = Formula("", self.terms, tuple(self.sample.columns))
        coded = unrecorded(lambda: design_matrices(formula, self.sample, batch))[0]
        return with_positions(coded.population, self.positioned, batch)


def _holds_digits(values: pd.Series) -> bool:
    return values.dtype.kind == "O" and are_codes(values.dropna().unique())


def _examples(columns: Sequence[str], batches: Iterator[pd.DataFrame]) -> list[pd.DataFrame]:
    return [batch[~batch[list(columns)].apply(pd.Series.duplicated).all(axis=1)] for batch in batches]


def _padded_rows(columns: Sequence[str], batches: Iterator[pd.DataFrame]) -> list[pd.DataFrame]:
    return [
        batch[batch[name].astype(str).str.match(r"0\d", na=False)][:1]
        for batch in batches
        for name in columns
    ]


def _work_on(
    work: Callable[[Iterator[pd.DataFrame]], Result],
    share: Sequence[Stretch],
    columns: Mapping[str, str],
    path: str,
) -> Result:
    return work(read_batches(share, columns, path))


def open_census(
    population: Any,
    keys: Sequence[str],
    others: Sequence[str],
    size: str | None,
    renamed: Mapping[str, str],
    *,
    whole: bool,
    guess: bool = True,
    optional: Sequence[str] = (),
) -> tuple[Any, Census | None]:
    """The population to load, and the census if it stays on disk. Its table of sizes then takes its place.

    `keys` and `others` are the columns that the job uses, and `renamed` has the files' names for any of them.
    It uses the `optional` ones if the files have them.
    A small census, a table of sizes, and one that is wanted `whole` are loaded.
    """
    table = open_parquet(population)
    if table is None:
        return population, None
    others = [*others, *(name for name in optional if spelled(name, table.columns) in table.columns)]
    used = {name: spelled(renamed.get(name, name), table.columns) for name in [*keys, *others]}
    sized = size is not None or spelled("N", table.columns) in set(table.columns) - set(used.values())
    if whole or sized or table.rows <= MOST_HELD_ROWS:
        one_file = all(stretch.path == table.path for stretch in table.stretches)
        return (population if one_file else table.read()), None
    named_columns(table.columns, used.values(), f"in {quoted(population)}")
    names = used | {name: name for name in table.columns if name not in (*used, *used.values())}
    none = pd.DataFrame(columns=list(keys))
    census = Census(
        table.path, table.fingerprint, tuple(names.items()), none, "1", none[[]], np.zeros(0, np.int64)
    )
    counted = [part for parts in census.over_shares(partial(_count_keys, keys), []) for part in parts]
    distinct, codes = distinct_labels(pd.concat([labels for labels, _ in counted]), keys)
    sizes = group_counts(codes, np.concatenate([counts for _, counts in counted]), len(distinct))
    TableReader(guess).check_labels(distinct, keys)
    order = np.argsort(code_labels(distinct, keys, role="population", quiet=True)[1], kind="stable")
    ordered = distinct.iloc[order]
    return Population(ordered, sizes[order], census=True), replace(census, keys=ordered)


def _count_keys(keys: Sequence[str], batches: Iterator[pd.DataFrame]) -> list[tuple[pd.DataFrame, Ints]]:
    found = (distinct_labels(batch, keys) for batch in batches)
    return [(labels, np.bincount(codes)) for labels, codes in found]


@dataclass
class CensusSums:
    """What one pass over a census gathers."""

    keys: Floats
    """For each key: its units, those of them outside the sample's range, and the sum of each covariate."""
    tallies: list[Tally]
    linked: list[tuple[pd.DataFrame, Ints]]
    """The rows that may be sampled ones, with their keys."""

    def add(self, other: Self) -> None:
        self.keys += other.keys
        for own, more in zip(self.tallies, other.tallies, strict=True):
            own.add(more)
        self.linked += other.linked


def summarise_census(
    census: Census,
    sample: pd.DataFrame,
    x: Floats,
    compared: Sequence[Column],
    id: str | None,
    leaf: Ints,
    key_leaf: Ints,
    leaves: int,
) -> tuple[Census, CensusSums]:
    """The census linked to this sample, and its sums.

    `x` holds the sample's written-out terms. The columns to tally, `compared`, end with the positioned ones.
    """
    ids = None if id is None else sample[id]
    work = partial(_summarise, census, SampleRange.of(x), x.shape[1], compared, ids, key_leaf, leaves)
    sums, columns = work(iter(())), [*census.covariate_columns, *([] if id is None else [id])]
    for more in census.over_shares(work, columns) if columns else ():
        sums.add(more)
    if id is not None:
        found = pd.concat([rows for rows, _ in sums.linked])
        key = np.concatenate([key for _, key in sums.linked])
        candidates = Population(found, np.ones(len(found), dtype=np.int64), census=True)
        row = link_units(sample, candidates, id, leaf, key_leaf[key], np.isin(leaf, key_leaf))
        census = replace(census, linked_rows=np.append(found.index.to_numpy(dtype=np.int64), 0)[row])
    return census, sums


def _summarise(
    census: Census,
    known: SampleRange,
    terms: int,
    compared: Sequence[Column],
    ids: pd.Series | None,
    key_leaf: Ints,
    leaves: int,
    batches: Iterator[pd.DataFrame],
) -> CensusSums:
    keys, width = len(census.keys), 2 + terms + len(census.positioned)
    tallies = [Tally(np.zeros((leaves, column.slots)), np.zeros(leaves), Counter()) for column in compared]
    sums = CensusSums(np.zeros((keys, width)), tallies, [])
    for batch in batches:
        key, x = census.key_rows(batch), replace(census, positioned=()).covariates(batch)
        for at, values in enumerate([np.ones(len(x)), known.outside(x), *x.T]):
            sums.keys[:, at] += group_sums(key, np.asarray(values, dtype=float), keys)
        leaf = key_leaf[key]
        for at, column in enumerate(compared, -len(compared)):
            positions = column.positions(batch[column.name])
            tallies[at].add(Tally.of(column, batch[column.name], positions, leaf, leaves))
            if column in census.positioned:
                sums.keys[:, at] += group_sums(key, positions, keys)
        if ids is not None:
            chosen = _among(batch[ids.name], ids)
            sums.linked.append((batch.loc[chosen], key[chosen]))
    return sums


def _among(given: pd.Series, ids: pd.Series) -> np.ndarray:
    """The rows that may have one of the sample's ids, whether either table writes them as numbers or as text."""
    texts = pd.Series([label_text(value) for value in ids.tolist()], dtype=object)
    if given.dtype.kind in "iu":
        return given.isin([int(text) for text in texts if text.lstrip("-").isdecimal()]).to_numpy()
    if given.dtype.kind == "f":
        return given.isin(pd.to_numeric(texts, errors="coerce")).to_numpy()
    plain = [side.astype(str).str.strip().str.lstrip("0").str.lower() for side in (given, texts)]
    return plain[0].isin(plain[1]).to_numpy()
