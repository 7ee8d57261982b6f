"""Codes that mean no response: those that the user names, and those that the data betray."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.file import Code
from pysurvdp.files.metadata import VALUE_CODES, value_labels
from pysurvdp.files.text_cells import MISSING_NUMBER, rows
from pysurvdp.inputs.arguments import one_or_several
from pysurvdp.inputs.labels.spelling import label_key, label_text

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
_HIGH_CODE = re.compile(r"[7-9]|9+[4-9]|99+[0-3]|66+|77+|88+|99+\.9+[78]?|9\.99+")
_LOW_CODE = re.compile(rf"-(?:[1-9]|{_HIGH_CODE.pattern})")
_ALL_NINES = re.compile(r"9{4,}[6-9]")
_MOST_CODES = 9
_UNLIKELY = 7.0
"""Minus the log of the chance below which a gap is not taken for part of the tail."""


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


def doubt_response(table: pd.DataFrame, column: str) -> None:
    """Warn, once, of a response's values that their labels or their distance from the rest mark as codes."""
    values = table[column]
    labels = value_labels(table, column)
    shown = column in table.attrs.get(VALUE_CODES, {})
    if labels:
        present = set(values.dropna().unique().tolist())
        labels = {label: code for label, code in labels.items() if (label if shown else code) in present}
    numbers = _numbers(values, labels if shown else {})
    suspects: list[Any] = [] if shown else codes_apart(numbers)
    refusals = [code for label, code in labels.items() if _NO_ANSWER.search(label)]
    if shown and len(labels) > 5:
        # On a labelled scale of more than a few points, a code such as 97 is no further point.
        suspects = [code for code in codes_apart(numbers) if abs(code) > 20]
    codes = sorted({*suspects, *refusals}, key=lambda code: label_key(label_text(code)))
    names = {code: label for label, code in labels.items()}
    if codes:
        found = values.isin([names[code] for code in codes]) if shown else np.isin(numbers, codes)
        words = listing(
            f"{_plain(code)} = {names[code]}" if code in names else _plain(code) for code in codes
        )
        listed = [_plain(code) for code in codes]
        warn(
            f"Column {column!r} has {words} in {rows(table, found)}, counted as answers although they look like "
            f"codes for no answer. If they are, set missing={listed} "
            f"({' '.join(f'--missing {code}' for code in listed)}); if not, set missing=[] (--missing '')."
        )
    elif not shown:
        _doubt_labels(column, numbers, labels)


def doubt_covariate(table: pd.DataFrame, column: str, role: str) -> None:
    """Warn of a numeric covariate's values that look like codes. A few categories may have any codes."""
    if table[column].dtype.kind not in "iuf":
        return
    numbers = table[column].to_numpy(dtype=float, na_value=np.nan)
    labels = value_labels(table, column)
    codes = [code for code in codes_apart(numbers) if code < 0 or code > 9]
    if codes and len(np.unique(numbers)) - len(codes) > 6:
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


def codes_apart(numbers: Floats) -> list[float]:
    """The values that are written like codes (99, 9998, 777, -9) and stand apart from all the others."""
    numbers = numbers[np.isfinite(numbers)]
    if len(numbers) < 4:
        return []
    nines = _heaps_of_nines(numbers)
    if not _is_code(numbers.max()) and not _is_code(numbers.min()):
        return nines
    values, counts = np.unique(numbers, return_counts=True)
    high = _count_codes(values[::-1][values[::-1] > 0])
    low = _count_codes(values[values < 0])
    if len(values) - high - low < 2:
        # Small numbers, as on a scale from 7 to 9, are ordinary if nothing else is.
        high, low = (_count_codes(side[np.abs(side) > 9]) for side in (values[::-1], values))
        if len(values) - high - low < 2:
            return []
    top = _high_codes(values[low:], counts[low:], high)
    rest = slice(0, len(values) - len(top))
    bottom = _low_codes(values[rest], counts[rest], low) or _nines_below(values[rest], counts[rest])
    return sorted({*nines, *top, *bottom})


def _heaps_of_nines(numbers: Floats) -> list[float]:
    """The values such as 9999 that lie among the others, but are far more common than all near them together."""
    found, (least, most) = [], (numbers.min(), numbers.max())
    for code in (10.0**digits - 1 for digits in range(3, 13)):
        if least < code < most and (count := np.count_nonzero(numbers == code)) > 2:
            around = numbers[(numbers > code / 2) & (numbers < 2 * code) & (np.abs(numbers - code + 1) > 1)]
            near = np.count_nonzero(np.abs(around - code) < 0.03 * code)
            # Prices heap at 899 and 1099 as well.
            rival = np.unique(around, return_counts=True)[1].max(initial=0)
            if code > 100_000 or count > 4 + 3 * max(near, rival):
                found.append(code)
    return found


def _nines_below(values: Floats, counts: Ints) -> list[float]:
    """Codes such as 99 under answers that are all much larger, such as heights or incomes."""
    beyond = next((i for i, v in enumerate(values[:-2]) if not re.fullmatch("9+[6-9]", label_text(v))), 0)
    if not beyond:
        return []
    scales = [values, np.log(values)] if values[beyond] > 3 * values[beyond - 1] else [values]
    apart = any(_Gap(-x[::-1], counts[::-1], beyond).tail() > _UNLIKELY + 1 for x in scales)
    return list(values[:beyond].tolist()) if apart else []


def _is_code(value: float) -> bool:
    text = label_text(float(value))
    return bool((_LOW_CODE if value < 0 else _HIGH_CODE).fullmatch(text))


def _count_codes(values: Floats) -> int:
    """How many of the first values are written like codes."""
    first = values[:_MOST_CODES].tolist()
    return next((index for index, value in enumerate(first) if not _is_code(value)), len(first))


class _Gap:
    """The gap between the last `beyond` of some sorted distinct values and the others.

    Its measures are minus the log of the chance of such a gap among genuine answers.
    """

    def __init__(self, values: Floats, counts: Ints, beyond: int) -> None:
        self.codes, self.rest = values[-beyond:], values[:-beyond]
        self._counts, self._number = counts[:-beyond], int(counts[-beyond:].sum())
        self._step = np.diff(self.rest[-20:]).min()
        self.width = self.codes[0] - self.rest[-1]
        self._empty = max(self.width - self._step, 0)

    def tail(self) -> float:
        """For an exponential tail, whose scale is estimated from the ten largest of the others."""
        largest = np.repeat(self.rest[-11:], np.minimum(self._counts[-11:], 11))[-11:]
        excess = largest[1:] - largest[0]
        scale = max(excess.mean(), self._step / 2)
        return float(len(excess) * np.log1p(self._number * self._empty / scale / len(excess)))

    def heap(self) -> float:
        """For any density that falls away, under which the gap would hold its share of the values beyond it."""
        step = max(self._step, 1)
        return float(self._number * np.log1p(max(self.width - step, 0) / (np.ptp(self.codes) + step)))

    def cliff(self) -> float:
        """For a scale whose last point is in common use, so that a tail would have to fall by that much a step."""
        last = self._counts[-4:]
        scale = not (self.rest % 1).any() and np.ptp(self.rest[-4:]) == len(last) - 1
        return (
            float(self._empty * np.log1p(last[-1])) if scale and last[-1] >= max(5, last.mean() / 6) else 0.0
        )


def _high_codes(values: Floats, counts: Ints, candidates: int) -> list[float]:
    for beyond in range(min(candidates, len(values) - 2), 0, -1):
        gap = _Gap(values, counts, beyond)
        if gap.codes[0] < 10:
            # One digit is a code only beside a short scale.
            apart = 0 <= gap.rest[0] <= 1 and gap.cliff() > 0 and gap.cliff() + gap.heap() > _UNLIKELY
        else:
            apart = (
                bool(_ALL_NINES.fullmatch(label_text(float(gap.codes[0]))))
                or (gap.width > 4 and max(gap.tail() - 1, gap.cliff() + gap.heap() - 4) > _UNLIKELY)
                or (gap.codes[0] > 90 and gap.width > np.ptp(gap.rest))
            )
        if apart:
            return list(gap.codes.tolist())
    return []


def _low_codes(values: Floats, counts: Ints, candidates: int) -> list[float]:
    candidates = min(candidates, len(values) - 2)
    if candidates < 1:
        return []
    codes, rest, number = values[:candidates], values[candidates:], counts[:candidates].sum()
    if np.isin(-codes, rest).all() and rest[-1] == -codes[0]:
        return []  # A scale such as -3 to 3.
    if rest[0] >= 0:
        # Amounts such as incomes have no values as near to 0 as the codes are.
        near = counts[candidates:][(rest > 0) & (rest <= 20 * max(-codes[-1], 2))].sum()
        if 20 * near < number or (number > 2 and np.count_nonzero(rest % 1) > len(rest) / 2):
            return list(codes.tolist())
    for beyond in range(candidates, 0, -1):
        gap = _Gap(-values[::-1], counts[::-1], beyond)
        # A quantity that is never negative but for -9 needs less evidence.
        usual = 3.0 * (rest[0] >= 0 and beyond == candidates and codes[-1] <= -8)
        surprise = max(gap.tail() * (gap.width > 12), gap.heap() + gap.cliff()) + usual
        if surprise > _UNLIKELY or (usual and gap.width > 0.7 * np.ptp(rest)):
            return list((codes if rest[0] >= 0 else codes[:beyond]).tolist())
    return []
