"""Neighbours from a table of pairs, of lists of neighbours, or a matrix."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.frames import VALUE_CODES
from pysurvdp.inputs.labels.spelling import label_key, label_text
from pysurvdp.inputs.tables import numeric_column, rows

_POSITIONS = ["spdep position", "spdep neighbour"]
"""The columns in which rpkg/R/areas.R sends an `nb` that was never given labels."""
_TRUTH = dict.fromkeys(["true", "t", "yes", "y", "ja", "oui", "si", "sí", "wahr", "vrai"], "1")
_TRUTH |= dict.fromkeys(["false", "f", "no", "n", "nein", "non", "falsch", "faux"], "0")
_MOST_MUTUAL = 4
"""No more areas than these can all share borders on a plane."""
_MUTUAL = 0.9
"""The share of pairs that a list of every area's neighbours has in both directions, allowing for slips."""


@dataclass(frozen=True)
class Listed:
    """Pairs of labels as the user spelled them. An area paired with itself is named, and no more."""

    first: list[Any]
    second: list[Any]
    positions: int | None = None
    """The first number, if the labels may be mere positions: spdep counts from 1, and libpysal from 0."""


class AreaFinder:
    """Finds an area by its spelling, or else as the only one that differs by case, spaces or leading zeros."""

    def __init__(self, labels: pd.DataFrame) -> None:
        self.labels = labels
        spellings = [joined_labels(labels), [label_text(label) for label in labels.iloc[:, -1]]]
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


def from_table(table: pd.DataFrame, areas: AreaFinder) -> Listed:
    """Columns of labels, unless the rows and the columns carry the same labels."""
    header, count = list(table.columns), len(table)
    if count == len(header) and (count > 2 or not isinstance(table.index, pd.RangeIndex)):
        if sorted(map(_key, table.index)) == sorted(map(_key, header)):
            return from_matrix(table, list(table.index), header)
        if count > 2 and isinstance(table.index, pd.RangeIndex) and areas.include(header):
            return from_matrix(table, header, header)
    for place in range(len(header)) if 1 < count < len(header) else ():
        down = table.iloc[:, place].tolist()
        keys = set(map(_key, down))
        across = [other for other, name in enumerate(header) if other != place and _key(name) in keys]
        if len(across) == len(keys) == count:
            return from_matrix(table.iloc[:, across], down, [header[other] for other in across])
    if len(header) < 2:
        raise SurveyError(
            f"A table of neighbours needs two columns of labels, and this has {listing(header) or 'none'}."
        )
    if len(header) > 3 and len(header) - count in (0, 1):
        body = table.iloc[:, -count:].apply(pd.to_numeric, errors="coerce")
        numeric = (body.notna() | table.iloc[:, -count:].isna()).all(axis=None)
        if numeric and not np.diag(body.fillna(0)).any():
            down = table.index if len(header) == count else table.iloc[:, 0]
            raise SurveyError(
                f"The neighbours look like a matrix, but its rows ({listing(down, 3)}) and columns "
                f"({listing(header[-count:], 3)}) are labelled differently. Put the areas' labels on both."
            )
    if len(header) == 2 and not all(map(pd.api.types.is_hashable, table.iloc[:, 1])):
        return from_mapping(pd.Series(table.iloc[:, 1].to_numpy(), index=table.iloc[:, 0]))
    if header == _POSITIONS:
        return Listed(table.iloc[:, 0].tolist(), table.iloc[:, 1].tolist(), positions=1)
    return _from_columns(table, areas)


def _from_columns(table: pd.DataFrame, areas: AreaFinder) -> Listed:
    """The first column of labels names an area, and the next its neighbour. Further ones may name more."""
    texts = table.astype(object).map(_cell).set_axis(range(table.shape[1]), axis=1)
    texts = texts.where(texts != "")
    if listed := _from_joined(texts, areas):
        return listed
    own, other, *further = _label_columns(texts, areas)
    first, second = texts[own], texts[other]
    if not all(map(pd.api.types.is_hashable, table.iloc[:, other])):
        return from_mapping(pd.Series(table.iloc[:, other].to_numpy(), index=first))
    if (empty := first.isna()).any():
        # An indented list names each area once, above the rest of its neighbours.
        if empty.iloc[0] or first[~empty].duplicated().any() or not _mutual(first.ffill(), second):
            raise SurveyError(
                f"The first column of the neighbours is empty in {rows(table, empty)}. Fill in the labels."
            )
        first = first.ffill()
    stems = list(map(_stem, table.columns))
    alike = [place for place in texts.columns[other:] if stems[place] == stems[other] not in ("", stems[own])]
    lists = sorted({other, *alike, *(further if first.is_unique else ())})
    if len(lists) > 1 and (listed := _from_lists(first, texts[lists], table.columns[lists], areas)):
        return listed
    figures = texts.set_axis(table.columns, axis=1).drop(columns=table.columns[[own, other]])
    second = second.fillna(first)
    return Listed([*first.where(_linked(first, second, figures), second), *first], [*second, *first])


def _from_joined(texts: pd.DataFrame, areas: AreaFinder) -> Listed | None:
    """A row for each area, with its neighbours in one cell, as in "b, c"; None unless they name each other."""

    def parts(cell: str) -> list[str]:
        between = r"\s*[,;|]\s*" if re.search("[,;|]", cell) else " +"
        return [cell] if areas.find(cell) >= 0 else re.split(between, cell)

    labels = [cells for _, cells in texts.items() if cells.is_unique and cells.notna().all()]
    for first in (cells for cells in labels if max(map(areas.find, cells), default=-1) >= 0):
        for _, cells in texts.drop(columns=first.name).items():
            second = cells.map(parts, na_action="ignore").explode()
            if len(second) > len(first) and _mutual(own := first[second.index], second):
                return Listed(own.tolist(), np.where(second.isna(), own, second).tolist())
    return None


def _cell(value: Any) -> str:
    return "" if pd.isna(value) is True else label_text(value)


def _stem(name: Any) -> str:
    """What the names n1 and n2 share."""
    return re.sub(r"(?i)unnamed|column|[\W\d_]", "", str(name))


def _label_columns(texts: pd.DataFrame, areas: AreaFinder) -> list[int]:
    """The columns whose cells are most often areas, which names, weights and row numbers are not; or the first two."""
    shares = {}
    for place in range(texts.shape[1]):
        counts = texts[place].value_counts()
        counts = counts[[text not in ("0", "NA") or areas.find(text) >= 0 for text in counts.index]]
        cells = texts[place].tolist()
        numbering = len(cells) > len(areas.labels) and any(
            cells == list(map(str, range(start, start + len(cells)))) for start in (0, 1)
        )
        flags = _are_flags(texts[place]) and (place > 1 or texts[place].nunique() > 1)
        if len(counts) and not (place == 0 and numbering) and not flags:
            shares[place] = counts[[areas.find(text) >= 0 for text in counts.index]].sum() / counts.sum()
    # Most of a national list may lie outside the areas, so a share is judged beside those of the other columns.
    least = sorted([0.0, 0.0, *shares.values()])[-2] / 2
    found = [place for place, share in shares.items() if share > least]
    return found if len(found) > 1 else [0, 1]


def _are_flags(cells: pd.Series) -> bool:
    return {_TRUTH.get(cell.lower(), cell) for cell in cells.dropna().unique()} <= {"0", "1"}


def _mutual(first: pd.Series, second: pd.Series) -> bool:
    pairs = {(a, b) for a, b in zip(first, second, strict=True) if a != b and pd.notna(b)}
    return sum((b, a) in pairs for a, b in pairs) >= _MUTUAL * len(pairs)


def _from_lists(first: pd.Series, others: pd.DataFrame, names: pd.Index, areas: AreaFinder) -> Listed | None:
    """A row for each area, with its neighbours side by side; None if the further columns are figures."""
    others = others.mask(others.isin([pad for pad in ("0", "NA") if areas.find(pad) < 0]))
    counts = others.iloc[:, 1:].notna().sum(axis=1).astype(str)
    if others.iloc[:, 0].fillna("0").eq(counts).all():  # As in a GAL file, their number comes first.
        others, names = others.iloc[:, 1:], names[1:]
    second = pd.Series(others.to_numpy().ravel())
    first = pd.Series(first.to_numpy().repeat(others.shape[1]))
    unlike = len(set(map(_stem, names)) - {""}) > 1
    if unlike and second.dropna().str.isdigit().all() and not _mutual(first, second):
        warn(
            f"The neighbours are read from column {names[0]!r}, and not from {listing(names[1:])}. If those "
            "hold neighbours too, name them all alike, as in n1, n2 and n3."
        )
        return None
    return Listed(first.tolist(), second.fillna(first).tolist())


def _linked(first: pd.Series, second: pd.Series, figures: pd.DataFrame) -> Bools:
    """The rows that are pairs of neighbours: all but those with a flag or a weight of 0."""
    apart = (first != second).to_numpy()
    count = len({*first[apart], *second[apart]})
    pairs = set(map(frozenset, zip(first[apart], second[apart], strict=True)))
    every_pair = count > 3 and 2 * len(pairs) == count * (count - 1)
    flags, weights = {}, {}
    for name, cells in figures.items():
        zero = (
            pd.to_numeric(cells.map(lambda cell: _TRUTH.get(str(cell).lower(), cell)), errors="coerce") == 0
        )
        zero |= cells.isna() & _are_flags(cells) & cells.notna().any()
        # ArcGIS counts the corners at which neighbours meet. A border's length may be 0 for the same reason.
        if zero[apart].any() and not zero[apart].all() and str(name).lower() != "node_count":
            if _are_flags(cells):
                flags[name] = zero.to_numpy()
            elif every_pair or str(name).lower() in ("w", "weight", "weights"):
                weights[name] = zero.to_numpy()
    found = flags or weights
    if len(found) > 1 or (every_pair and not found and count > _MOST_MUTUAL):
        raise SurveyError(
            f"It is unclear from {listing(found or figures.columns) or 'a list of every pair'} which areas are "
            "neighbours. Keep only those pairs, and the two columns of labels."
        )
    if not found:
        return apart
    ((name, zero),) = found.items()
    if not every_pair or figures[name][zero & apart].isna().nunique() > 1:
        warn(
            f"{(zero & apart).sum():,} pairs of the neighbours are left out, since {name!r} is 0 or empty there. "
            "If it means something else, remove that column."
        )
    return ~zero


def _key(label: Any) -> tuple[Any, ...]:
    return label_key(label_text(label))


def from_matrix(matrix: pd.DataFrame, down: list[Any], across: list[Any]) -> Listed:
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
    return Listed(first, second)


def from_mapping(neighbours: Mapping[Any, Any] | pd.Series) -> Listed:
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
    return Listed(first, second)


def joined_labels(labels: pd.DataFrame) -> list[str]:
    return [" / ".join(map(label_text, row)) for row in labels.itertuples(index=False)]


def _unique_numbers(keys: Iterable[Any]) -> dict[Any, int]:
    """The position of each key that occurs once."""
    numbers: dict[Any, int] = {}
    for position, key in enumerate(keys):
        numbers[key] = -1 if key in numbers else position
    return {key: position for key, position in numbers.items() if position >= 0}
