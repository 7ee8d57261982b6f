"""Finds the groups that a user names, and the one with which each group is compared."""

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Ints
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.inputs.labels.matching import code_labels, label_names
from pysurvdp.inputs.labels.spelling import label_text


def find_groups(groups: pd.DataFrame, labels: Iterable[object]) -> list[int]:
    """The group with each label: one value, one for each `by` column, or those joined by " / "."""
    names = label_names(groups)
    places = {name: index for index, name in enumerate(names)}
    found = []
    for label in labels:
        parts = label if isinstance(label, tuple | list) else [label]
        whole = [int(part) if isinstance(part, float) and part.is_integer() else part for part in parts]
        spellings = [" / ".join(map(str, each)) for each in (parts, whole)]
        found.append(next((places[text] for text in spellings if text in places), -1))
        if found[-1] < 0:
            raise SurveyError(f"There is no group {label!r}. The groups are {listing(names)}.")
    return found


def find_references(groups: pd.DataFrame, reference: object, time: str | None) -> Ints:
    """The group that each is compared with, or −1 if it has none.

    `reference` is one group's label; or a mapping from some columns to labels; or a label of a single column, which
    is `time` if that has it.
    """
    if not isinstance(reference, Mapping):
        try:
            return np.full(len(groups), find_groups(groups, [reference])[0])
        except SurveyError:
            columns = [column for column in groups.columns if _has_label(groups[column], reference).any()]
            if not columns:
                raise
        if time not in columns and len(columns) > 1:
            raise SurveyError(
                f"{reference!r} is a label in each of {listing(columns)}. Say which, as in "
                f"{{{columns[-1]!r}: {reference!r}}}."
            )
        reference = {time if time in columns else columns[0]: reference}
    if not reference or not set(reference) <= set(groups.columns):
        raise SurveyError(f"The reference must name some of the columns {listing(groups.columns)}.")
    chosen = np.all([_has_label(groups[column], label) for column, label in reference.items()], axis=0)
    if not chosen.any():
        known = dict.fromkeys(label_names(groups[list(reference)]))
        raise SurveyError(f"There is no group with {dict(reference)!r}. The labels are {listing(known)}.")
    rest = [column for column in groups.columns if column not in reference]
    labels, codes = code_labels(groups, rest, role="estimates", quiet=True)
    found = np.full(len(labels), -1)
    found[codes[chosen]] = np.flatnonzero(chosen)
    if (found < 0).any():
        warn(
            f"There is no estimate at {listing(reference.values())} for "
            f"{listing(label_names(labels[found < 0]), 5)}, so their differences are left empty."
        )
    return found[codes]


def _has_label(column: pd.Series, label: object) -> Bools:
    """A date may be given as text, and a number that was read from a file as a number."""
    return np.array([label_text(own) for own in column]) == label_text(label)
