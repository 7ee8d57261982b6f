"""Which areas border on which, from any of the forms in which users hold that."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Ints
from pysurvdp.errors import SurveyError, listing, recording, warn
from pysurvdp.files.file import local_file, quoted
from pysurvdp.files.frames import VALUE_CODES
from pysurvdp.files.shapes import is_shapes, read_shapes
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.inputs.labels.spelling import label_key, label_text
from pysurvdp.inputs.tables import load_table, numeric_column, rows

_ROLE = "table of neighbours"


@dataclass(frozen=True)
class _Listed:
    """Pairs of labels as the user spelled them. An area paired with itself is named, and no more."""

    first: list[Any]
    second: list[Any]


class _Areas:
    """Finds an area by its spelling, or else as the only one that differs by case, spaces or leading zeros."""

    def __init__(self, labels: pd.DataFrame) -> None:
        self.labels = labels
        spellings = [_joined(labels), [label_text(label) for label in labels.iloc[:, -1]]]
        self.last_column_suffices = len(set(spellings[-1])) == len(labels)
        if codes := labels.attrs.get(VALUE_CODES, {}).get(labels.columns[-1]):
            spellings.append([label_text(codes.get(text, text)) for text in spellings[-1]])
        self._numbers = [
            _unique_numbers(keys) for texts in spellings for keys in (texts, map(label_key, texts))
        ]

    def find(self, label: Any) -> int:
        """The area's number, or -1."""
        text = " / ".join(map(label_text, label)) if isinstance(label, tuple) else label_text(label)
        if text in self._numbers[0]:
            return self._numbers[0][text]
        key = label_key(text)
        return next(
            (found[each] for found in self._numbers for each in (text, key) if each in found),
            -1,
        )

    def include(self, labels: Iterable[Any]) -> bool:
        return all(self.find(label) >= 0 for label in labels)


def read_neighbours(source: Any, areas: pd.DataFrame) -> Ints:
    """The distinct pairs of neighbours as row numbers of `areas`, the smaller first, in ascending order.

    `source` is a table of pairs, a dict, a labelled square matrix, a GAL file, a libpysal graph, or shapes.
    """
    known = _Areas(areas)
    listed = _list_pairs(source, known)
    codes, labels = pd.factorize(pd.Series(listed.first + listed.second, dtype=object), use_na_sentinel=False)
    numbers = np.array([known.find(label) for label in labels], dtype=np.int64)
    if (numbers < 0).any():
        raise SurveyError(
            f"These labels of the neighbours match no area in {listing(areas.columns)}: "
            f"{listing(dict.fromkeys(map(label_text, labels[numbers < 0])), 30)}. The areas are "
            f"{listing(label_names(areas), 3)}. Label the neighbours like the areas; give an area that has no "
            "data a row of its own, or take it out of the neighbours."
        )
    ends = np.sort(numbers[codes].reshape(2, -1), axis=0)
    pairs = np.unique(ends[:, ends[0] != ends[1]].T, axis=0)
    if not len(pairs):
        raise SurveyError("The neighbours hold no pair of different areas. Check them, or leave them out.")
    if (left_out := ~np.isin(np.arange(len(areas)), numbers)).any():
        warn(
            f"The neighbours leave out {listing(label_names(areas[left_out]))}. "
            "Such areas count as islands, and borrow from no neighbour."
        )
    return np.ascontiguousarray(pairs)


def _list_pairs(source: Any, areas: _Areas) -> _Listed:
    if is_shapes(source):
        return _from_shapes(source, areas)
    if isinstance(source, str | os.PathLike):
        return _from_file(source, areas)
    if isinstance(source, pd.DataFrame):
        return _from_table(source, areas)
    if type(source).__module__.startswith("libpysal"):
        return _from_mapping(source.neighbors)
    if isinstance(source, Mapping | pd.Series):
        return _from_mapping(source)
    if hasattr(source, "tocoo") or (isinstance(source, np.ndarray) and source.shape[1:] != (2,)):
        raise SurveyError(
            "A matrix of neighbours needs the areas' labels on its rows and columns, as in "
            "pandas.DataFrame(matrix, index=labels, columns=labels)."
        )
    table = load_table(list(source) if isinstance(source, set | frozenset) else source, role=_ROLE)
    return _from_table(table, areas)


def _from_file(source: str | os.PathLike[str], areas: _Areas) -> _Listed:
    if os.fspath(source).lower().endswith(".gal"):
        return _from_gal(source)
    with recording(silent=True):
        table = load_table(source, role=_ROLE, guess=False)
    if is_shapes(table):
        return _from_shapes(source, areas)
    header = list(table.columns)
    table = load_table(source, role=_ROLE, labels=header[:2], guess=False)
    if len(header) == len(table) > 2 and areas.include(header):
        return _from_matrix(table, header, header)
    listed = _from_table(table, areas)
    if len(header) == 2 and areas.include(header):  # The file has no header, and these are its first pair.
        return _Listed([header[0], *listed.first], [header[1], *listed.second])
    return listed


def _from_table(table: pd.DataFrame, areas: _Areas) -> _Listed:
    """Pairs in the first two columns, unless the rows and the columns carry the same labels."""
    header, count = list(table.columns), len(table)
    if count == len(header) and (count > 2 or not isinstance(table.index, pd.RangeIndex)):
        if sorted(map(_key, table.index)) == sorted(map(_key, header)):
            return _from_matrix(table, list(table.index), header)
        if count > 2 and isinstance(table.index, pd.RangeIndex) and areas.include(header):
            return _from_matrix(table, header, header)
    for place in range(len(header)) if 1 < count < len(header) else ():
        down = table.iloc[:, place].tolist()
        keys = set(map(_key, down))
        across = [other for other, name in enumerate(header) if other != place and _key(name) in keys]
        if len(across) == len(keys) == count:
            return _from_matrix(table.iloc[:, across], down, [header[other] for other in across])
    if len(header) < 2:
        raise SurveyError(
            f"A table of neighbours needs two columns of labels, and this has {listing(header) or 'none'}."
        )
    if len(header) > 3 and len(header) - count in (0, 1):
        body = table.iloc[:, -count:].apply(pd.to_numeric, errors="coerce")
        if (body.notna() | table.iloc[:, -count:].isna()).all(axis=None) and not np.diag(
            body.fillna(0)
        ).any():
            down = table.index if len(header) == count else table.iloc[:, 0]
            raise SurveyError(
                f"The neighbours look like a matrix, but its rows ({listing(down, 3)}) and columns "
                f"({listing(header[-count:], 3)}) are labelled differently. Put the areas' labels on both."
            )
    first, second = table.iloc[:, 0].astype(object), table.iloc[:, 1].astype(object)
    if first.isna().any():
        raise SurveyError(
            f"The first column of the neighbours is empty in {rows(table, first.isna())}. Fill in the labels."
        )
    if not all(pd.api.types.is_hashable(label) for label in second):
        return _from_mapping(pd.Series(second.to_numpy(), index=first))
    return _Listed(first.tolist(), second.where(second.notna(), first).tolist())


def _key(label: Any) -> tuple[Any, ...]:
    return label_key(label_text(label))


def _from_matrix(matrix: pd.DataFrame, down: list[Any], across: list[Any]) -> _Listed:
    """Any positive entry makes a pair; its size is not used."""
    first, second = list(down), list(down)
    for place, label in enumerate(across):
        name = label_text(label)
        entries = numeric_column(matrix.iloc[:, place].to_frame(name), name, role="matrix of neighbours")
        if (entries < 0).any():
            raise SurveyError(
                f"Column {name!r} of the matrix of neighbours has negative entries. "
                "Give a positive number for neighbours, and 0 for the rest."
            )
        linked = np.flatnonzero(entries > 0)
        first += [down[row] for row in linked]
        second += [label] * len(linked)
    if len(down) > 3 and len(first) >= len(down) ** 2:
        raise SurveyError(
            "The matrix makes every area a neighbour of every other, as distances would. "
            "Give a positive number for neighbours, and 0 for the rest."
        )
    return _Listed(first, second)


def _from_mapping(neighbours: Mapping[Any, Any] | pd.Series) -> _Listed:
    first, second = [], []
    for area, others in neighbours.items():
        if isinstance(others, Mapping):
            others = [other for other, weight in others.items() if weight]
        elif isinstance(others, str | bytes) or not isinstance(others, Iterable):
            others = [] if pd.isna(others) else [others]
        for other in (area, *others):
            if not pd.api.types.is_hashable(other):
                raise SurveyError(f"The neighbours of {area!r} must be a list of labels, not of lists.")
            first.append(area)
            second.append(other)
    return _Listed(first, second)


def _from_gal(source: str | os.PathLike[str]) -> _Listed:
    """A line with the number of areas; then for each its label, its number of neighbours, and their labels."""
    file = local_file(source)
    try:
        with open(file, encoding=file.encoding or "utf-8-sig") as stream:
            header, words = stream.readline().split(), stream.read().split()
        promised, place, found = int(header[len(header) > 1]), 0, []
        while place < len(words):
            end = place + 2 + int(words[place + 1])
            if not place + 2 <= end <= len(words):
                raise ValueError(f"the neighbours of {words[place]!r} are cut short")
            found.append((words[place], words[place + 2 : end]))
            place = end
        if len(found) != promised:
            raise ValueError(f"it promises {promised:,} areas and lists {len(found):,}")
    except (OSError, ValueError, IndexError) as error:
        cause = "it ends too early" if isinstance(error, IndexError) else error
        raise SurveyError(f"Cannot read {quoted(file)} as a GAL file ({cause}). Write it again.") from error
    return _from_mapping(pd.Series([others for _, others in found], [area for area, _ in found], object))


def _from_shapes(source: Any, areas: _Areas) -> _Listed:
    """Areas whose shapes share a point. An area may have several rows."""
    columns = list(areas.labels.columns)
    if areas.last_column_suffices:
        columns = columns[-1:]
    shapes = read_shapes(source, labels=columns)
    labels = pd.DataFrame(shapes[columns])
    if (empty := labels.isna().any(axis=1)).any():
        raise SurveyError(
            f"Column {listing(columns)} of the shapes is empty in {rows(labels, empty)}. "
            "Fill in the labels, or remove those shapes."
        )
    names = np.array(_joined(labels), dtype=object)
    first, second = shapes.sindex.query(shapes.geometry, predicate="intersects")
    return _Listed(names[first].tolist(), names[second].tolist())


def _joined(labels: pd.DataFrame) -> list[str]:
    return [" / ".join(map(label_text, row)) for row in labels.itertuples(index=False)]


def _unique_numbers(keys: Iterable[Any]) -> dict[Any, int]:
    """The position of each key that occurs once."""
    numbers: dict[Any, int] = {}
    for position, key in enumerate(keys):
        numbers[key] = -1 if key in numbers else position
    return {key: position for key, position in numbers.items() if position >= 0}
