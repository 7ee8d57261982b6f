"""Brings the two tables' labels together where one has footnote marks, value labels or codes."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Ints
from pysurvdp.errors import listing, warn
from pysurvdp.files.marks import without_note
from pysurvdp.files.metadata import VALUE_CODES, value_labels
from pysurvdp.inputs.labels.spelling import label_key, label_text, loose_key

_CLEAR_NOTE = re.compile(r"(?<![ k]m)(?<!^m)[⁰¹²³⁴⁵⁶⁷⁸⁹]\W?$|\[[Nn]otes? ?[\d, ]+\]$")
_PARTS: tuple[Callable[[str], str], ...] = (
    lambda text: without_note(text.lstrip(". ")),
    # SDMX writes a code with its label as "AT: Austria", and others as "Austria [AT]".
    lambda text: re.sub(r"^(\w+): ?\S.*|.* \[(\w+)\]$", r"\1\2", text),
    lambda text: re.sub(r"^\w+: ?(?=\S)| \[\w+\]$", "", text),
)


def _key(label: Any) -> Any:
    return label_key(label_text(label))


def _distinct(values: pd.Series) -> tuple[Ints, list[Any]]:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # Lists are refused where the labels are matched.
        return np.full(len(values), -1), []
    return codes, distinct.tolist()


def _places(sample: pd.DataFrame, table: pd.DataFrame, column: str) -> tuple[Ints, Ints]:
    """A number for each row's label in the sample, and the same number, or -1, for each row of the table."""
    (in_sample, found), (in_table, known) = _distinct(sample[column]), _distinct(table[column])
    place = dict(zip(map(str, found), range(len(found)), strict=True))
    own, other = [place[str(label)] for label in found], [place.get(str(label), -1) for label in known]
    if len(set(other) - {-1}) < len(found):
        for spell in (lambda _, label: label, lambda side, label: side.get(label, label), _as_label):
            sides = [
                [_key(spell(labels, label)) for label in side]
                for side, labels in (
                    (found, value_labels(sample, column)),
                    (known, value_labels(table, column)),
                )
            ]
            place = dict(zip(sides[0], range(len(found)), strict=True))
            if len(place.keys() & set(sides[1])) > len(set(other) - {-1}):
                own, other = ([place.get(key, -1) for key in side] for side in sides)
            if not value_labels(sample, column) and not value_labels(table, column):
                break
    if len(set(other) - {-1}) < len(set(own)):
        lacking = set(own) - set(other)
        loose = {
            loose_key(label_text(label)): at for label, at in zip(found, own, strict=True) if at in lacking
        }
        other = [
            at if at >= 0 else loose.get(loose_key(label_text(label)), -1)
            for label, at in zip(known, other, strict=True)
        ]
    return np.array([*own, -1])[in_sample], np.array([*other, -1])[in_table]


def _as_label(labels: dict[str, Any], code: Any) -> Any:
    return next((label for label, other in labels.items() if other == code), code)


def in_sample(sample: pd.DataFrame, table: pd.DataFrame, columns: Sequence[str]) -> Bools:
    """The rows of a table whose labels the sample has too. Unlike `match_labels`, it refuses nothing."""
    own, other = np.zeros(len(sample), dtype=np.int64), np.zeros(len(table), dtype=np.int64)
    found = np.ones(len(table), dtype=bool)
    for column in columns:
        first, second = _places(sample, table, column)
        width = first.max(initial=0) + 2
        own, other, found = own * width + first + 1, other * width + second + 1, found & (second >= 0)
    return found & np.isin(other, own)


def without_marks(table: pd.DataFrame, column: str, sample: pd.DataFrame | None) -> pd.DataFrame:
    """A population whose labels have lost their footnote marks, or whatever else the sample's are without."""
    if table[column].dtype.kind != "O" or isinstance(table[column].dtype, pd.CategoricalDtype):
        return table
    codes, labels = _distinct(table[column])
    if not all(isinstance(label, str) for label in labels):
        return table
    own = _distinct(sample[column])[1] if sample is not None and column in sample.columns else []
    found = set(map(str, own))
    marked = (label for label in labels if label not in found and (not label.isascii() or label[-1:] == "]"))
    changes = {label: without_note(label) for label in marked if _CLEAR_NOTE.search(label)}
    if not found <= set(labels) and (absent := set(map(_key, found)) - set(map(_key, labels))):
        free = [label for label in labels if label not in found]
        tries = [{label: new for label in free if (new := part(label)) != label} for part in _PARTS]
        best = max(tries, key=lambda tried: len(absent.intersection(map(_key, tried.values()))))
        changes |= best if absent.intersection(map(_key, best.values())) else {}
    # A mark that tells two labels apart stays.
    counts = pd.Series([changes.get(label, label) for label in labels] if changes else []).value_counts()
    changes = {label: new for label, new in changes.items() if counts[new] == 1 and new != label}
    if not changes:
        return table
    examples = listing((f"{label} as {new}" for label, new in changes.items()), 3)
    warn(f"The population's labels in column {column!r} are read without their marks: {examples}.")
    respelled = pd.Series([*(changes.get(label, label) for label in labels), None]).array.take(codes)
    return table.assign(**{column: respelled})


def as_in_population(sample: pd.DataFrame, population: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """A sample whose labelled covariates are written as the population writes them: as codes or as labels."""
    for column in columns:
        labelled = column in population.columns and (
            value_labels(sample, column) or value_labels(population, column)
        )
        if not labelled or (sample[column].dtype.kind != "O" and population[column].dtype.kind != "O"):
            continue
        own, other = _places(sample, population, column)
        first = dict(zip(other[::-1].tolist(), range(len(other) - 1, -1, -1), strict=True))
        if not set(own.tolist()) - {-1} <= set(first):
            continue
        spelled = (
            population[column].iloc[[first.get(place, 0) for place in own.tolist()]].astype(object).to_numpy()
        )
        spelled = np.array(spelled)
        spelled[own < 0] = None
        if not np.array_equal(spelled[own >= 0], sample[column].astype(object).to_numpy()[own >= 0]):
            rank = np.argsort(pd.factorize(sample[column], sort=True)[0], kind="stable")[(own < 0).sum() :]
            sample = sample.assign(**{column: pd.Categorical(spelled, list(dict.fromkeys(spelled[rank])))})
            known = {
                name: codes for name, codes in sample.attrs.get(VALUE_CODES, {}).items() if name != column
            }
            sample.attrs[VALUE_CODES] = known
    return sample


def in_one_case(sample: pd.DataFrame, population: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """A sample that has both "male" and "Male", with only the one that the population has."""
    for column in population.columns.intersection(list(columns)):
        labels = [label for label in _distinct(sample[column])[1] if isinstance(label, str)]
        if len(set(map(_key, labels))) < len(labels):
            known = set(_distinct(population[column])[1])
            spelling = {_key(label): label for label in sorted(known.intersection(labels))}
            changes = {
                label: label if label in known else spelling.get(_key(label), label) for label in labels
            }
            sample = sample.assign(**{column: sample[column].astype(object).replace(changes)})
    return sample
