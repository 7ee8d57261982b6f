"""When two labels are the same, when they are alike, and in what order labels come."""

import datetime
import re
import unicodedata
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

# An exponent needs its sign, as R writes it in 1e+05, because 1E5 may be a code.
_NUMBER = re.compile(r"[-+]?([0-9]{1,300}(\.[0-9]*)?|\.[0-9]+)(e[-+][0-9]{1,3})?")
_WHOLE = re.compile(r"(-?[0-9]+)\.0+")
_DIGITS = re.compile(r"((?<![0-9.,])[0-9]+)")
_PLAIN_MARKS = str.maketrans("‘’ʼ‐‑–—−", "'''-----", "\u200b\ufeff\xad")

GEO_ID = re.compile(r"\d{3}[0-9A-Z]{4}US")
"""What the US Census Bureau writes before a code. Its first three digits are the level of the area."""
_PLAIN_LETTERS = str.maketrans({"ø": "o", "ł": "l", "đ": "d", "ð": "d", "ı": "i", "æ": "ae", "œ": "oe"})
_ORNAMENTS = re.compile(r"[\u0300-\u036f]|(?<!\d)[-'.,_ ]+(?!\d)")


def label_text(label: Any) -> str:
    """A label as text. Labels with one text are the same: 7, 7.0, "7", "7.0" and " 7"."""
    if type(label) is str and label.isascii() and label.isalnum():
        return label
    if isinstance(label, float | np.floating) and float(label).is_integer() and abs(float(label)) < 1e16:
        return str(int(label))
    if isinstance(label, datetime.datetime) and label.time() == datetime.time():
        return str(label.date())
    text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
    text = " ".join(unicodedata.normalize("NFC", text).split())
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def label_texts(values: pd.Series) -> np.ndarray:
    """Each label as text, which is empty for a missing one."""
    codes, distinct = pd.factorize(values)
    return np.array([*map(label_text, distinct.tolist()), ""], dtype=object)[codes]


def label_key(text: str) -> tuple[Any, ...]:
    """A key shared by labels that differ only by case, spaces, leading zeros or a last period.

    It sorts numbers first, by value, and then text, with the digits in it by value: "area 2", "area 10".
    """
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_PLAIN_MARKS)
    text = text.casefold()
    if _NUMBER.fullmatch(text):
        return 0, Decimal(text)
    if text in ("inf", "-inf"):
        return 0, Decimal(text)
    parts = _DIGITS.split(text.removesuffix("."))
    return 1, *(Decimal(part) if index % 2 else "".join(part.split()) for index, part in enumerate(parts))


def loose_key(text: str) -> tuple[Any, ...]:
    """A key shared also by labels that differ by accents, punctuation between words, or the Census Bureau's prefix."""
    if prefix := GEO_ID.match(text):
        text = text[prefix.end() :] or text
    plain = unicodedata.normalize("NFKD", text.casefold()).translate(_PLAIN_MARKS).translate(_PLAIN_LETTERS)
    return label_key(_ORNAMENTS.sub("", plain) or text)
