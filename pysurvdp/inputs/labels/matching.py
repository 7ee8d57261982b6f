"""Matches the labels of a sample's rows to those of a population's."""

import difflib
import functools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Ints
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.frames import widened
from pysurvdp.files.metadata import VALUE_CODES, VALUE_LABELS
from pysurvdp.files.text_cells import are_codes, na_remark, rows
from pysurvdp.inputs.labels.spelling import label_key, label_text, loose_key

_MOST_COMPARED = 5000


@dataclass(frozen=True)
class Matched:
    """The population's distinct labels, and the one that each row of either table has."""

    labels: pd.DataFrame
    """One row per distinct combination, spelled as in the population, sorted whatever the rows' order."""
    sample: Ints
    population: Ints


class _Levels:
    """One column's distinct labels in natural order, and the one that each row has."""

    def __init__(self, table: pd.DataFrame, column: str, role: str, *, sort: bool = True) -> None:
        given = table[column]
        self.numeric = given.dtype.kind in "iuf"
        self.declared: dict[str, Any] = table.attrs.get(VALUE_CODES, {}).get(column, {})
        self.named = {
            label_text(v): text for text, v in table.attrs.get(VALUE_LABELS, {}).get(column, {}).items()
        }
        """The value labels of a column that shows its codes."""
        try:
            codes, distinct = pd.factorize(given, sort=self.numeric)
        except TypeError:
            raise SurveyError(f"Column {column!r} of the {role} holds lists. Give one label a row.") from None
        self.values = pd.Series(distinct, dtype=given.dtype)
        self.codes: Ints = codes.astype(np.int64, copy=False)
        if not self.numeric:
            self._merge_texts(sort)
        if (empty := self.codes < 0).any():
            remark = na_remark(table) if are_codes(self.texts) else ""
            raise SurveyError(
                f"Column {column!r} of the {role} is empty in {rows(table, empty)}. "
                f"Fill in the labels, or remove those rows.{remark}"
            )

    def _merge_texts(self, sort: bool) -> None:
        values = self.values.tolist()
        texts = [label_text(value) for value in values]
        spelling: dict[str, int] = {}
        for index, text in enumerate(texts):
            other = spelling.setdefault(text, index)
            if other != index and _plainness(values[index]) < _plainness(values[other]):
                spelling[text] = index
        spelling.pop("", None)
        ordered = (
            sorted((label_key(text), text) for text in spelling) if sort else [((), t) for t in spelling]
        )
        if not self.declared and has_own_order(self.values.dtype):
            declared = self.values.cat.codes.tolist()
            ordered.sort(key=lambda entry: declared[spelling[entry[1]]])
        self.keys = [key for key, _ in ordered]
        self.texts = [text for _, text in ordered]
        rank = {text: position for position, text in enumerate(self.texts)}
        self.codes = np.array([*(rank.get(text, -1) for text in texts), -1], dtype=np.int64)[self.codes]
        self.values = self.values.iloc[[spelling[text] for text in self.texts]]

    @functools.cached_property
    def numbers(self) -> np.ndarray:
        single = self.values.dtype.kind == "f" and self.values.dtype.itemsize == 4
        return (widened(self.values) if single else self.values).to_numpy()

    @functools.cached_property
    def texts(self) -> list[str]:
        return [label_text(value) for value in self.numbers.tolist()]

    @functools.cached_property
    def keys(self) -> list[Any]:
        return [label_key(text) for text in self.texts]

    @functools.cached_property
    def likeness(self) -> Ints:
        """A number for each label, shared by those that differ only by case, spaces or leading zeros.

        1.1 and 1.10 are not alike: R's survey package names the first and tenth clusters of a stratum so.
        """
        if self.numeric:
            return np.arange(len(self.values))
        pairs = zip(self.keys, self.texts, strict=True)
        return _numbered([(key, key[0] or len(text.partition(".")[2])) for key, text in pairs])


def has_own_order(dtype: Any) -> bool:
    """Whether someone chose the order of these categories; pandas and R sort them by default."""
    if not isinstance(dtype, pd.CategoricalDtype):
        return False
    texts = [str(category) for category in dtype.categories]
    return bool(dtype.ordered) or texts not in (sorted(texts), sorted(texts, key=str.casefold))


def _plainness(value: Any) -> tuple[int, str, str]:
    return len(str(value)), str(value), type(value).__name__


class _Combinations:
    """A table's distinct combinations of labels."""

    def __init__(self, table: pd.DataFrame, columns: Sequence[str], role: str) -> None:
        self.role = role
        self.columns = {column: _Levels(table, column, role) for column in columns}
        self.codes = _combined(levels.codes for levels in self.columns.values())
        example = np.empty(self.codes.max(initial=-1) + 1, dtype=np.int64)
        example[self.codes] = np.arange(len(table))
        self.parts = {column: levels.codes[example] for column, levels in self.columns.items()}
        """For each column, the label that each combination has."""
        self.labels = pd.DataFrame(
            {
                column: levels.values.iloc[self.parts[column]].reset_index(drop=True)
                for column, levels in self.columns.items()
            }
        )

    def warn_of_twins(self) -> None:
        """Report labels that are alike but kept apart, or may have merged. Inner ones count within an outer one."""
        names = list(self.columns)
        for depth, (column, levels) in enumerate(self.columns.items()):
            if levels.values.dtype.kind == "f" and levels.values.abs().max() >= 2**53:
                warn(
                    f"Column {column!r} of the {self.role} holds codes of over 15 digits as floating-point numbers, so "
                    "different codes may have become one. Read the column as text."
                )
            if levels.likeness.max(initial=-1) + 1 == len(levels.values):
                continue
            outer = [self.parts[name] for name in names[:depth]]
            _, distinct = np.unique(_combined([*outer, self.parts[column]]), return_index=True)
            alike = _combined([*outer, levels.likeness[self.parts[column]]])[distinct]
            twins = distinct[np.bincount(alike)[alike] > 1]
            if twins.size:
                examples = label_names(self.labels.iloc[twins, : depth + 1])
                warn(
                    f"Labels in column {column!r} of the {self.role} differ only by case, spaces or leading "
                    f"zeros, and are kept apart: {listing(examples)}. "
                    "If they mean the same, spell them alike."
                )


def _combined(columns: Iterable[Ints]) -> Ints:
    """Each row's rank among the distinct rows of some columns of codes."""
    combined = None
    for codes in columns:
        joint = codes if combined is None else combined * (codes.max(initial=0) + 1) + codes
        if joint.max(initial=0) <= 4 * len(joint):
            combined = (np.cumsum(np.bincount(joint) > 0) - 1)[joint]
        else:
            combined = np.unique(joint, return_inverse=True)[1]
    assert combined is not None
    return combined.astype(np.int64, copy=False)


def _numbered(keys: Sequence[Any]) -> Ints:
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(key, len(numbers)) for key in keys], dtype=np.int64)


def row_codes(table: pd.DataFrame, columns: Sequence[str]) -> Ints:
    """A number for each row of a population, in order of appearance of its values. A missing value is a value."""
    codes = np.zeros(len(table), dtype=np.int64)
    for column in columns:
        try:
            codes = crossed_codes(codes, pd.factorize(table[column], use_na_sentinel=False)[0])
        except (TypeError, NotImplementedError):
            raise SurveyError(
                f"Column {column!r} of the population holds lists. Give one label a row."
            ) from None
    return codes


def crossed_codes(first: Ints, second: Ints) -> Ints:
    return pd.factorize(first * (second.max(initial=0) + 1) + second)[0].astype(np.int64, copy=False)


def number_labels(table: pd.DataFrame, columns: Sequence[str], *, role: str) -> Ints:
    """The codes of `code_labels` in some other order, which is quicker."""
    codes = [_Levels(table, column, role, sort=False).codes for column in columns]
    return _combined(codes) if codes else np.zeros(len(table), dtype=np.int64)


def code_labels(
    table: pd.DataFrame, columns: Sequence[str], *, role: str, quiet: bool = False
) -> tuple[pd.DataFrame, Ints]:
    """A table's distinct label combinations, sorted, and each row's position among them.

    Without columns there is one combination. A missing label is refused. The order is natural (2 before 10)
    and the same for numbers and text; only a categorical with a chosen order keeps it. Labels that are only
    alike, such as "01" and "1", are kept apart, with a warning unless `quiet`.
    """
    if not len(columns):
        return pd.DataFrame(index=range(1)), np.zeros(len(table), dtype=np.int64)
    found = _Combinations(table, columns, role)
    if not quiet:
        found.warn_of_twins()
        for column in columns:
            if role == "population" and table[column].dtype.kind == "f" and (table[column] % 1).any():
                warn(
                    f"Column {column!r} was read as numbers, so labels such as 1.1 and 1.10 are one group. "
                    "If they are codes, write them so that they are not numbers, such as 1-10."
                )
    return found.labels, found.codes


def match_labels(sample: pd.DataFrame, population: pd.DataFrame, columns: Sequence[str]) -> Matched:
    """Find each sampled row's labels in the population. Labels that the population lacks are refused.

    A label matches its own spelling, or else the only one that differs by case, spaces or leading zeros, or else,
    with a warning, the only one with its `loose_key`.
    """
    if not len(columns):
        labels, codes = code_labels(population, columns, role="population")
        return Matched(labels, np.zeros(len(sample), dtype=np.int64), codes)
    known, found = _Combinations(population, columns, "population"), _Combinations(sample, columns, "sample")
    strict = _positions(known, found, "sample's", "population's")
    position = _positions(known, found, "sample's", "population's", strict) if (strict < 0).any() else strict
    if (absent := position < 0).any():
        raise SurveyError(
            f"The population lacks these sampled values of {listing(columns)}: "
            f"{listing(label_names(found.labels[absent]))} (in {rows(sample, absent[found.codes])}). "
            f"{_nearest_spellings(known.labels, position, found.labels[absent])}"
            "Add them to the population, or correct the labels."
        )
    if (loose := strict < 0).any():
        sides = label_names(found.labels[loose]), label_names(known.labels.iloc[position[loose]])
        warn(
            f"The sample's labels in {listing(columns)} are matched to the population's without regard to accents, "
            f"punctuation or a prefix: {listing(map(' to '.join, zip(*sides, strict=True)), 6)}."
        )
    known.warn_of_twins()
    if (merged := np.bincount(position)[position] > 1).any():
        warn(
            "These different spellings in the sample are matched to one and the same population label: "
            f"{listing(label_names(found.labels[merged]))}."
        )
    return Matched(known.labels, position[found.codes], known.codes)


def find_labels(table: pd.DataFrame, among: pd.DataFrame, columns: Sequence[str], role: str) -> Ints:
    """For each row of a table, the row of `among` that has its labels, or −1. No match is by `loose_key`."""
    if not len(columns):
        return np.zeros(len(table), dtype=np.int64)
    known, found = _Combinations(among, columns, role), _Combinations(table, columns, role)
    row = np.unique(known.codes, return_index=True)[1]
    return np.append(row, -1)[_positions(known, found, "label", "labels")[found.codes]]


def _positions(
    known: _Combinations, found: _Combinations, own: str, other: str, strict: Ints | None = None
) -> Ints:
    """Each found label's place among the known, or −1. Given the `strict` places, the rest go by loose keys."""
    count, columns = len(known.labels), list(known.columns)
    exact, alike = [], []
    for column, levels in known.columns.items():
        both = np.concatenate([known.parts[column], len(levels.values) + found.parts[column]])
        spellings, likeness = _shared_numbers(levels, found.columns[column])
        if strict is not None:
            likeness = _loosened(levels, found.columns[column], likeness)
        exact.append(spellings[both])
        alike.append(likeness[both])
    position = _look_up(_combined(exact), count)[0] if strict is None else strict
    groups = _combined(alike)
    nearest, choices = _look_up(groups, count)
    if (unclear := (position < 0) & (choices > 1)).any():
        rivals = np.isin(groups[:count], groups[count:][unclear])
        raise SurveyError(
            f"The {own} {listing(label_names(found.labels[unclear]))} in {listing(columns)} could be "
            f"any of the {other} {listing(label_names(known.labels[rivals]))}, which differ only by "
            "case, spaces, leading zeros or marks. Spell the labels alike in both tables, as text."
        )
    return np.where(position < 0, nearest, position)


def _loosened(known: _Levels, found: _Levels, likeness: Ints) -> Ints:
    """The numbers of likeness, made equal where the loose keys are. A column that matches already keeps them."""
    size = len(known.values)
    if np.isin(likeness[size:], likeness[:size]).all():
        return likeness
    return _numbered([loose_key(text) for text in known.texts + found.texts])


def _nearest_spellings(known: pd.DataFrame, position: Ints, absent: pd.DataFrame) -> str:
    """A sentence with some of the population's unsampled labels: those most like the absent ones, or else its first."""
    free = label_names(known[~np.isin(np.arange(len(known)), position)].iloc[:_MOST_COMPARED])
    near = [hit for name in label_names(absent.iloc[:3]) for hit in difflib.get_close_matches(name, free, 1)]
    return f"It has labels such as {listing(dict.fromkeys(near or free[:3]))}. " if free else ""


def _shared_numbers(known: _Levels, found: _Levels) -> tuple[Ints, Ints]:
    """For the population's labels, then the sample's: a number for each spelling, and for each likeness."""
    if known.numeric and found.numeric:
        sides = [known.numbers, found.numbers]
        if any(len(side) and max(-float(side[0]), float(side[-1])) >= 2**53 for side in sides):
            sides = [side.astype(object) for side in sides]
        numbers = pd.factorize(np.concatenate(sides))[0].astype(np.int64)
        return numbers, numbers
    texts, keys = known.texts + found.texts, known.keys + found.keys
    if (known.declared or found.declared) and not set(found.keys) <= set(known.keys):
        # One table may have the codes to which the other's value labels belong.
        coded = [
            [label_text(side.declared.get(text, text)) for text in side.texts] for side in (known, found)
        ]
        coded_keys = [[label_key(text) for text in side] for side in coded]
        if not (known.declared and found.declared) and set(coded_keys[1]) <= set(coded_keys[0]):
            texts, keys = coded[0] + coded[1], coded_keys[0] + coded_keys[1]
    if (known.named or found.named) and not set(keys[len(known.keys) :]) <= set(keys[: len(known.keys)]):
        worded = [[label_text(side.named.get(text, text)) for text in side.texts] for side in (known, found)]
        if set(map(label_key, worded[1])) <= set(map(label_key, worded[0])):
            texts = worded[0] + worded[1]
            keys = list(map(label_key, texts))
    spellings, likeness = _numbered(texts), _numbered(keys)
    if found.numeric:
        # The number 1 has no spelling that could choose between "1" and "01".
        size = len(known.values)
        rivals = np.bincount(likeness[:size], minlength=len(likeness))[likeness[size:]] > 1
        spellings[size:][rivals] = len(spellings)
    return spellings, likeness


def _look_up(numbers: Ints, count: int) -> tuple[Ints, Ints]:
    """For each number after the first `count`: a position among those, or -1, and how many there are."""
    position = np.full(len(numbers), -1, dtype=np.int64)
    position[numbers[:count]] = np.arange(count)
    return position[numbers[count:]], np.bincount(numbers[:count], minlength=len(numbers))[numbers[count:]]


def check_nesting(labels: pd.DataFrame) -> None:
    """Report two area columns of which the second holds the first."""
    if len(labels.columns) == 2:
        outer, inner = labels.columns
        if 1 < labels[inner].nunique() < labels[outer].nunique() == len(labels):
            warn(
                f"Each {outer!r} has a single {inner!r}, which several of them share. Areas are named "
                f"outermost first: if {inner!r} holds {outer!r}, swap them."
            )


def label_names(labels: pd.DataFrame) -> list[str]:
    """Each row's labels as one text, such as "Alameda / 61119"."""
    if not len(labels.columns):
        return ["the population"] * len(labels)
    return [" / ".join(map(str, row)) for row in labels.itertuples(index=False)]
