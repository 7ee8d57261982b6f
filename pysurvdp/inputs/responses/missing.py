"""Codes that mean no response: those that the user names, and those that the data betray."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.file import Code
from pysurvdp.files.metadata import VALUE_CODES, value_labels
from pysurvdp.files.text_cells import MISSING_NUMBER, rows
from pysurvdp.inputs.arguments import one_or_several
from pysurvdp.inputs.labels.spelling import label_key, label_text
from pysurvdp.inputs.responses.apart import codes_apart

_NO_ANSWER = re.compile(
    r"refus|declin|\bd(on|oesn|o not|oes not)\W?t? know|can\W?(no)?t (say|choose|remember)|prefer(red|s)? not|"
    r"\b(no|without) (answer|response|reply|data|information)|non-?\s?response|missing|unknown|skipped|"
    r"\bnot (applicable|ascertained|answered|asked|available|stated|known|reported|recorded|in universe)|"
    r"inapplicable|does not apply|^\W*(dk|na|n/a|niu|iap|dk/\w+|k\.? ?a\.?|nsp|ns/nc)\W*$|"
    r"keine angabe|wei(ß|ss) nicht|verweigert|trifft nicht zu|ne sai[st] pas|sans (réponse|objet)|"
    r"non[- ]réponse|no (sabe|contesta|responde|aplica)|não (sabe|respondeu|se aplica)|ignorado|"
    r"non (sa|risponde)\b|weet niet|geen antwoord",
    re.IGNORECASE,
)
_OTHER = re.compile(
    r"^\W*(others?|andere|sonstiges?|autres?|otr[oa]s?|outr[oa]s?|altro|inconclusive|indeterminate|invalid|"
    r"not (present|tested|sure))\b\W*(\(?specify\)?)?$",
    re.IGNORECASE,
)
"""A label that is an answer, but no point of a scale."""
_ZERO = re.compile(
    r"\W*(none|zero|never|nothing|no (days|times|children)|keine?|aucune?|ningun[oa]?)\W*", re.IGNORECASE
)
_RARE, _COMMON = 0.05, 0.25
"""Shares of the answers. Judgements."""


def blank_codes(table: pd.DataFrame, column: str, codes: Sequence[Code]) -> None:
    """Make a column missing where it is blank, or has one of the codes as its value or its value label."""
    values = table[column]
    keys = {label_key(label_text(code)) for code in codes}
    labels = value_labels(table, column)
    for label, code in labels.items():
        if keys & (both := {label_key(label_text(label)), label_key(label_text(code))}):
            keys |= both
    if values.dtype.kind in "iuf":
        _check_lists(codes, set())
        numbers = [float(key[1]) for key in keys if key[0] == 0]
        if numbers and (coded := np.isin(values.to_numpy(dtype=float, na_value=np.nan), numbers)).any():
            table[column] = values.mask(coded)
    elif values.dtype.kind == "O":
        categorical = isinstance(values.dtype, pd.CategoricalDtype)
        try:
            distinct = values.cat.categories if categorical else values.dropna().unique()
        except TypeError:  # Lists are refused where the column is used.
            return
        _check_lists(codes, set(map(str, distinct)))
        texts = ((value, label_text(value)) for value in distinct if keys or isinstance(value, str))
        gone = [value for value, text in texts if not text or (keys and label_key(text) in keys)]
        if gone:
            table[column] = (
                values.cat.remove_categories(gone) if categorical else values.mask(values.isin(gone))
            )


def with_labels(codes: Any, table: pd.DataFrame, columns: Sequence[str]) -> list[Any]:
    """One code or several, and the value labels or codes under which these columns show them."""
    given = one_or_several(codes)
    texts = set(map(label_text, given))
    for column in columns:
        shown = column in table.attrs.get(VALUE_CODES, {})
        for label, code in value_labels(table, column).items():
            if label_text(code if shown else label) in texts:
                given.append(label if shown else code)
    return given


def doubt_categories(table: pd.DataFrame, column: str, categories: Sequence[str]) -> None:
    """Warn of a question's categories whose value labels say that they are no answer."""
    found = [
        label
        for label, code in value_labels(table, column).items()
        if _NO_ANSWER.search(label) and {label, label_text(code)} & set(categories)
    ]
    if found:
        warn(
            f'{listing(found)} counts as an answer to {column!r}. If it means "don\'t know", name it in '
            "missing; if not, declare the categories to silence this."
        )


def _check_lists(codes: Sequence[Code], present: set[str]) -> None:
    """Refuse a code such as "97,98,99", which would match nothing."""
    for code in codes:
        if isinstance(code, str) and code not in present and re.fullmatch(r"-?\d+(([,; ]+|:)-?\d+)+", code):
            raise SurveyError(
                f"missing has {code!r} as one code. Write each code as a plain number, on its own: "
                "missing=[98, 99], or --missing 98 --missing 99."
            )


def doubt_response(table: pd.DataFrame, column: str, *, categories: bool = False) -> None:
    """Warn of a response's values that their labels or their distance from the rest mark as codes.

    `categories` says that a column which shows its labels will be neither averaged nor ordered.
    """
    values = table[column]
    labels = value_labels(table, column)
    shown = column in table.attrs.get(VALUE_CODES, {})
    if labels:
        present = set(values.dropna().unique().tolist())
        labels = {label: code for label, code in labels.items() if (label if shown else code) in present}
    numbers = _numbers(values, labels if shown else {})
    names = {code: label for label, code in labels.items()}
    suspects: list[Any] = codes_apart(numbers)
    if shown:
        # A code such as 97 is no further point of a long scale, nor a rare 6 a third answer beside yes and no.
        third = len(labels) - len(suspects) == 2 and np.isin(numbers, suspects).mean() < _RARE
        suspects = [code for code in suspects if third or (abs(code) > 20 and len(labels) > 5)]
    if len(labels) > 2 and not (shown and categories):
        suspects += [code for label, code in labels.items() if _OTHER.search(label)]
    zeros = _doubt_zeros(table, column, numbers, suspects, names)
    refusals = [code for label, code in labels.items() if _NO_ANSWER.search(label)]
    codes = sorted({*suspects, *refusals} - set(zeros), key=lambda code: label_key(label_text(code)))
    if codes:
        found = values.isin([names[code] for code in codes]) if shown else np.isin(numbers, codes)
        listed = [_plain(code) for code in codes]
        warn(
            f"Column {column!r} has {_described(codes, names)} in {rows(table, found)}, counted as answers although "
            f"they look like codes for no answer. If they are, set missing={listed} "
            f"({' '.join(f'--missing {code}' for code in listed)}); if not, set missing=[] (--missing '')."
        )
    elif not shown:
        _doubt_labels(column, numbers, {label: code for label, code in labels.items() if code not in zeros})


def _doubt_zeros(
    table: pd.DataFrame, column: str, numbers: Floats, suspects: Sequence[Any], names: dict[Any, str]
) -> list[Any]:
    """Warn of codes that stand for 0, by their label or as a common 88 does among counts from 1; and return them."""
    if not len(numbers) or not (suspects or names):
        return []
    plain = numbers[~np.isin(numbers, [*suspects, *names]) & ~np.isnan(numbers)]
    outside = [code for code in names if len(plain) and code and not plain.min() <= code <= plain.max()]
    zeros = []
    for code in dict.fromkeys([*suspects, *(code for code in outside if not 0 < code <= 20)]):
        if code in names:
            zeros += [code] * bool(_ZERO.fullmatch(names[code]))
        elif code in (88, 888) and np.mean(numbers == code) > _COMMON and (plain >= 1).all():
            zeros.append(code)
    if zeros:
        warn(
            f"Column {column!r} has {_described(zeros, names)} in {rows(table, np.isin(numbers, zeros))}, used as "
            "that number although it may mean 0. If it does, recode it to 0: leaving those rows out would "
            "overstate the mean."
        )
    return zeros


def _described(codes: Sequence[Any], names: dict[Any, str]) -> str:
    return listing(f"{_plain(code)} = {names[code]}" if code in names else _plain(code) for code in codes)


def doubt_covariate(table: pd.DataFrame, column: str, role: str) -> None:
    """Warn of a numeric covariate's values that look like codes. A few categories may have any codes."""
    if table[column].dtype.kind not in "iuf":
        return
    numbers = table[column].to_numpy(dtype=float, na_value=np.nan)
    labels = value_labels(table, column)
    codes = [code for code in codes_apart(numbers) if code < 0 or code > 9]
    codes = codes if codes and len(np.unique(numbers)) - len(codes) > 6 else []
    zeros = _doubt_zeros(table, column, numbers, codes, {code: label for label, code in labels.items()})
    labels = {label: code for label, code in labels.items() if code not in zeros}
    if codes := [code for code in codes if code not in zeros]:
        warn(
            f"Covariate {column!r} of the {role} has {listing(map(_plain, codes))} in "
            f"{rows(table, np.isin(numbers, codes))}, far from its other values. They are used as numbers; if "
            "they are codes for a missing value, fill in those rows or remove them."
        )
    elif labels and not np.isin(numbers, list(labels.values())).all():
        _doubt_labels(column, numbers, labels)


def _doubt_labels(column: str, numbers: Floats, labels: dict[str, Any]) -> None:
    """Warn of labels on some values of a quantity, such as "500 or more", but not of a scale's anchors."""
    if not labels or np.isin(numbers[~np.isnan(numbers)], list(labels.values())).all():
        return
    if np.nanmax(numbers) - np.nanmin(numbers) > 10 or any(map(_NO_ANSWER.search, labels)):
        warn(
            f"Column {column!r} is used as numbers, including the labelled codes "
            f"{listing(f'{_plain(code)} = {label}' for label, code in labels.items())}. Name in missing any "
            "that are not amounts."
        )


def _plain(code: Any) -> Any:
    return int(code) if isinstance(code, float) and code.is_integer() else code


def _numbers(values: pd.Series, codes: dict[str, Any]) -> Floats:
    """A column's numbers, or nothing if it holds anything else."""
    if values.dtype.kind in "iuf":
        return values.to_numpy(dtype=float, na_value=np.nan)
    if values.dtype.kind == "O" and (codes or not isinstance(values.dtype, pd.CategoricalDtype)):
        try:
            position, distinct = pd.factorize(values)
            numbers = [np.nan if v in MISSING_NUMBER else float(codes.get(v, v)) for v in distinct]
            return np.array([*numbers, np.nan])[position]
        except (TypeError, ValueError, OverflowError):
            pass
    return np.empty(0)
