"""The response of `fit`: numbers, or a yes/no, ordered or unordered answer."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.metadata import value_labels
from pysurvdp.inputs.labels.spelling import label_key, label_text
from pysurvdp.inputs.tables import numeric_column, rows

MOST_ANSWERS = 30
_FEW_ANSWERS, _UNITS_TO_AN_ANSWER = 4, 4
"""Text with more answers than the first, and fewer units to each than the second, is hardly a choice. A judgement."""
_LARGEST_RESPONSE = 1e100
_SPELLINGS = (("no", "n", "false", "f", "0"), ("yes", "y", "true", "t", "1"))

Kind = Literal["numbers", "named numbers", "yes/no", "words", "unordered"]


@dataclass(frozen=True)
class Scale:
    """The answers that a response can have, ascending; none if it is continuous."""

    labels: tuple[str, ...] = ()
    values: tuple[float, ...] = ()
    """The number that stands for each."""
    kind: Kind = "numbers"
    """Named numbers are true and false, or codes with labels or an order. Yes is 1 and no is 0. Other words have
    only their places, so that no mean can be taken of them. Unordered ones are words too."""

    @property
    def worded(self) -> bool:
        return self.kind in ("words", "unordered")

    def find(self, answer: str) -> int:
        """The place of the answer with this label, in any letter case, or else with this code; or −1."""
        text = label_text(answer)
        spellings = [(self.labels, text), (_keys(self.labels), label_key(text))]
        if not self.worded:
            spellings.append((_keys(self.values), label_key(text)))
        for known, wanted in spellings:
            if wanted in known:
                return known.index(wanted)
        return _truth(text) if self.values == (0, 1) and [*map(_truth, self.labels)] == [0, 1] else -1


def _keys(labels: Iterable[Any]) -> tuple[Any, ...]:
    return tuple(label_key(label_text(label)) for label in labels)


def _truth(text: str) -> int:
    return next((value for value, words in enumerate(_SPELLINGS) if text.casefold() in words), -1)


def read_response(
    table: pd.DataFrame,
    column: str,
    *,
    order: Scale | Sequence[Any] | None = None,
    as_answers: bool = False,
    role: str = "sample",
) -> tuple[Floats, Scale]:
    """Each row's number, NaN where it is missing, and the scale.

    `order` lists the answers from the lowest, or is "none". Without it, numbers are answers only if they are 0 and 1,
    1 and 2, or two labelled codes; or if the column is an ordered categorical; or with `as_answers`.
    """
    given = table[column]
    try:
        numbers = numeric_column(table, column, role=role) + 0.0  # -0.0 becomes 0.0
    except SurveyError:
        if not _holds_words(given, declared=order is not None):
            raise
        numbers = None
    if numbers is not None and np.isnan(numbers).all():
        raise SurveyError(f"Column {column!r} of the {role} holds no responses.")
    if isinstance(order, Scale):
        scale = order
    elif isinstance(order, str) and order == "none":
        names = value_labels(table, column)
        scale = _scale_of_words(
            given.map({code: label for label, code in names.items()}).fillna(given) if names else given
        )
    elif order is not None:
        scale = _declared_scale(table, column, _check_order(order))
    elif isinstance(given.dtype, pd.CategoricalDtype) and given.cat.ordered and _is_short(given, numbers):
        scale = _declared_scale(table, column, [label_text(label) for label in given.cat.categories])
    elif numbers is None:
        scale = _scale_of_words(given)
    else:
        scale = _scale_of_numbers(table, column, numbers, as_answers)
    if len(scale.labels) > MOST_ANSWERS:
        raise SurveyError(
            f"Column {column!r} has {len(scale.labels):,} answers ({listing(scale.labels, 3)}), and the limit is "
            f"{MOST_ANSWERS}. Merge some, or fit it as numbers under the default model."
        )
    if numbers is not None and (not scale.labels or (order is None and not scale.worded)):
        return _check_size(numbers, column), scale
    return _coded(table, column, scale, role), scale


def warn_of_missing(table: pd.DataFrame, column: str, values: Floats) -> None:
    if (missing := np.isnan(values)).any():
        warn(
            f"{missing.sum():,} of the sample's {len(values):,} rows have no {column!r} "
            f"({rows(table, missing)}). They count as unsampled."
        )


def _check_size(values: Floats, column: str) -> Floats:
    largest = np.nanmax(np.abs(values))
    if largest > _LARGEST_RESPONSE or 0 < largest < 1 / _LARGEST_RESPONSE:
        raise SurveyError(f"Column {column!r} has values of size {largest:g}. Use units nearer to 1.")
    return values


def _holds_words(given: pd.Series, *, declared: bool) -> bool:
    """Numbers with a stray word among them, or written as "1,5" or "$20", are numbers to be corrected."""
    if isinstance(given.dtype, pd.CategoricalDtype):
        declared, given = declared or given.cat.ordered, given.astype(object)
    if given.dtype.kind != "O" or not all(isinstance(x, str | bool | int | float) for x in given.dropna()):
        return False
    texts = given.dropna().astype(str)
    return declared or bool(
        texts.str.fullmatch(r"[-+$€£.\s]*\d[\d.,\s]*(?:[eE][-+]?\d+)?[%€\s]*").mean() < 0.5
    )


def _is_short(given: pd.Series, numbers: Floats | None) -> bool:
    return numbers is None or len(given.cat.categories) <= MOST_ANSWERS


def _check_order(order: Any) -> list[str]:
    several = isinstance(order, Iterable) and not isinstance(order, str | set | frozenset)
    labels = [label_text(label) for label in order] if several else []
    if len(labels) < 2 or len(set(_keys(labels))) < len(labels):
        raise SurveyError(
            f"order must list two or more different answers from the lowest, as in ['poor', 'fair', 'good'], "
            f"or be 'none', not {order!r}."
        )
    return labels


def _declared_scale(table: pd.DataFrame, column: str, labels: list[str]) -> Scale:
    """The answers keep their own numbers if those ascend in this order."""
    codes = {label_key(label_text(label)): code for label, code in value_labels(table, column).items()}
    own = pd.Series(
        [codes.get(key, label) for key, label in zip(_keys(labels), labels, strict=True)], dtype=object
    )
    numbers = pd.to_numeric(own, errors="coerce").to_numpy(dtype=float)
    if np.isfinite(numbers).all() and (np.diff(numbers) > 0).all():
        return Scale(tuple(labels), tuple(numbers.tolist()), "named numbers")
    return _placed(labels)


def _placed(labels: Sequence[str]) -> Scale:
    if sorted(map(_truth, labels)) == [0, 1] and not any(label.isdigit() for label in labels):
        return Scale(tuple(sorted(labels, key=_truth)), (0.0, 1.0), "yes/no")
    return Scale(tuple(labels), tuple(map(float, range(len(labels)))), "words")


def _scale_of_words(given: pd.Series) -> Scale:
    spellings: dict[Any, list[str]] = {}
    for text in sorted({label_text(answer) for answer in given.dropna().unique()}):
        spellings.setdefault(label_key(text), []).append(text)
    labels = [spellings[key][-1] for key in sorted(spellings)]
    if len(labels) > 2 and isinstance(given.dtype, pd.CategoricalDtype):
        declared = _keys(given.cat.categories)
        labels.sort(key=lambda label: declared.index(label_key(label)))
    if len(labels) > min(max(_FEW_ANSWERS, given.count() / _UNITS_TO_AN_ANSWER), MOST_ANSWERS):
        raise SurveyError(
            f"Column {given.name!r} has {len(labels):,} different answers among {given.count():,} responses "
            f"({listing(labels, 5)}), too many to estimate. Merge the rare ones, or check that this is the response."
        )
    if twins := [text for texts in spellings.values() if len(texts) > 1 for text in texts]:
        warn(f"Answers of {given.name!r} that differ only by case or spaces count as one: {listing(twins)}.")
    return replace(_placed(labels), kind="unordered") if len(labels) > 2 else _placed(labels)


def _scale_of_numbers(table: pd.DataFrame, column: str, numbers: Floats, as_answers: bool) -> Scale:
    distinct = np.unique(numbers[~np.isnan(numbers)])
    if pd.api.types.infer_dtype(table[column]) == "boolean":
        return Scale(("False", "True"), (0.0, 1.0), "named numbers")
    names = {code: label_text(label) for label, code in value_labels(table, column).items()}
    if (as_answers or len(distinct) == 2) and all(value in names for value in distinct):
        return Scale(tuple(names[value] for value in distinct), tuple(distinct.tolist()), "named numbers")
    if np.isin(distinct, [0, 1]).all():
        return Scale(("0", "1"), (0.0, 1.0))
    if as_answers or (distinct.tolist() == [1, 2] and len(numbers) > 10):
        return Scale(tuple(map(label_text, distinct)), tuple(distinct.tolist()))
    return Scale()


def _coded(table: pd.DataFrame, column: str, scale: Scale, role: str) -> Floats:
    codes, distinct = pd.factorize(table[column])
    known = value_labels(table, column)
    other = {label_text(code): label for label, code in known.items()}
    other |= {label_text(label): code for label, code in known.items()}
    places = np.array([scale.find(label_text(answer)) for answer in distinct], dtype=np.int64)
    for index in np.flatnonzero(places < 0):
        if (text := label_text(distinct[index])) in other:
            places[index] = scale.find(label_text(other[text]))
    if (unknown := places < 0).any():
        raise SurveyError(
            f"Column {column!r} of the {role} has answers that are not in its order ({listing(scale.labels)}): "
            f"{listing(distinct[unknown])}, in {rows(table, np.append(unknown, False)[codes])}. Add them, or name "
            "them in missing if they mean no response."
        )
    return np.append(np.array(scale.values)[places], np.nan)[codes]
