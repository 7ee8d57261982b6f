"""The errors of direct estimates as they are published: standard errors, margins of error or confidence limits."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from statistics import NormalDist
from typing import Any, Self

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.file import Code, File
from pysurvdp.files.headers import RENAMED, Wanted
from pysurvdp.files.metadata import VARIABLE_LABELS
from pysurvdp.files.text_cells import rows, type_cells
from pysurvdp.inputs.arguments import Columns, check_columns, check_names, real_number
from pysurvdp.inputs.numeric import numeric_column
from pysurvdp.inputs.responses.missing import blank_codes

_ROLE = "data"
_CONTROLLED = -555555555
"""What the US Census Bureau's API gives for the margin of an exact figure. Its tables have *****."""
_BUREAU_MARGIN = r"[a-z]{1,2}\d{2,5}[a-z]{0,3}(_c\d\d)?_\d{3,4}p?m(oe)?"
"""Such as B19013_001M. These are 90% margins."""
_MEASURES = {
    "cv": r"cv|rse|relative (standard error|se)|coefficient of variation",
    "sd": r"s ?e|s ?d|sem|std|stde(rr|v)|sterr|stand(ard)? ?(err|dev)\w*|rmse|root|sqrt",
    "limits": r"lower|upper|[lu]c[il]|low|high",
    "margin": r"moe|margins?|half ?width|conf|confidence|ci|marge|fehlerspanne",
    "variance": r"var|variances?|vardir|mse",
}
"""The words by which a column's name says what it holds. The first that fits counts."""
_REMEDIES = {
    "cv": "a coefficient of variation. If it is, multiply it by the estimate, and give that as sd",
    "sd": "a standard error. If it is, name it in sd (--sd)",
    "limits": "a confidence limit. If it is, name both in limits (--limits)",
    "margin": "a margin of error. If it is, name it in margin (--margin), with its margin_level (--margin-level)",
    "variance": "a variance. If it is, give its square root as sd",
}
_SEPARATORS = (r";", r"\s(?:to|à|a|bis)\s", r"[–—]", r",\s", r"(?<=[\d%\s])-", r"/", r",", r"\s+")
"""What may stand between two limits, the surest first."""
_LINKS: dict[str, tuple[Callable[[Floats], Floats], Callable[[Floats], Floats]]] = {
    "log": (np.log, lambda y: y),
    "logit": (lambda p: np.log(p / (1 - p)), lambda p: p * (1 - p)),
}
"""A scale on which limits may have been made, and the slope of its inverse."""


@dataclass(frozen=True)
class StatedErrors:
    kind: str
    """The argument that names them: "sd", "margin" or "limits"."""
    columns: tuple[str, ...]
    level: float

    @classmethod
    def check(cls, sd: str | None, margin: str | None, level: object, limits: Columns) -> Self:
        check_names(sd=sd, margin=margin)
        named = {"sd": sd, "margin": margin, "limits": limits}
        given = {kind: columns for kind, value in named.items() if (columns := check_columns(value, kind))}
        if len(given) != 1:
            raise SurveyError(
                "Name the estimates' errors in exactly one of sd (--sd), margin (--margin) and limits (--limits)."
            )
        ((kind, columns),) = given.items()
        if len(columns) > 2:
            raise SurveyError("limits takes the lower and the upper column, or one column that holds both.")
        if not 0.5 <= real_number(level) < 1:
            raise SurveyError(f"margin_level must be at least 0.5 and below 1, such as 0.9, not {level!r}.")
        if kind == "sd" and level != 0.95:
            raise SurveyError("margin_level is the level of margin or limits, and does not apply to sd.")
        return cls(kind, columns, real_number(level))

    @property
    def joined(self) -> bool:
        """Whether one column of text holds both limits."""
        return self.kind == "limits" and len(self.columns) == 1

    def doubt_names(self, table: pd.DataFrame) -> None:
        """Warn if a column's name or description says that it holds another measure, or has another level."""
        column = self.columns[0]
        name = table.attrs.get(RENAMED, {}).get(column, column)
        texts = name, table.attrs.get(VARIABLE_LABELS, {}).get(column, "")
        bureau = re.fullmatch(_BUREAU_MARGIN, name, re.IGNORECASE)
        measure = "margin" if bureau else next(filter(None, map(measure_named, texts)), self.kind)
        if self.kind != "limits" and measure != self.kind:
            warn(f"Column {column!r} is used as {self.kind}, but its name suggests {_REMEDIES[measure]}.")
        found = re.search(r"(?<![\d.])(80|90|95|99)(?![\d.])", " ".join(texts))
        level = 0.9 if bureau else found and int(found[1]) / 100
        if self.kind != "sd" and level and level != self.level:
            warn(
                f"Column {column!r} is taken at the level {self.level:g}, but its name suggests {level:g}. If so, "
                f"set margin_level={level:g} (--margin-level {level:g})."
            )

    def standard_errors(
        self, table: pd.DataFrame, estimates: Floats, transform: str | None, source: Any, missing: list[Code]
    ) -> Floats:
        """On the estimates' own scale. `source` and `missing` are those that `table` was loaded with."""
        z = NormalDist().inv_cdf((1 + self.level) / 2)
        if self.kind != "limits":
            stated = numeric_column(table, self.columns[0], role=_ROLE)
            stated[stated == _CONTROLLED] = 0.0
            return stated / (z if self.kind == "margin" else 1)
        ends = _split(table, self.columns[0], source, missing) if self.joined else table[list(self.columns)]
        lower, upper = (numeric_column(ends, name, role=_ROLE) for name in ends.columns)
        if (outside := (estimates < lower) | (estimates > upper)).any():
            raise SurveyError(
                f"The estimate lies outside its limits {listing(self.columns)} in {rows(table, outside)}. Name the "
                "lower limit first, and give the limits in the estimates' own units."
            )
        return _half_widths(lower, estimates, upper, transform) / z


def measure_named(text: str) -> str | None:
    words = " ".join(re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower()))
    return next((kind for kind, word in _MEASURES.items() if re.search(rf"\b({word})\b", words)), None)


def _split(table: pd.DataFrame, column: str, source: Any, missing: list[Code]) -> pd.DataFrame:
    """Two columns of numbers, from cells such as "(10.5, 13.4)" or "10,5–13,4"."""

    def halves(cell: Any) -> list[str]:
        text = "" if pd.isna(cell) is True else str(cell).strip()
        for separator in _SEPARATORS if re.search(r"\d", text) else ():
            if len(parts := re.split(separator, text.strip("()[] "))) == 2:
                return [part.strip() for part in parts]
        return [text, text]

    names = (f"{column} (lower)", f"{column} (upper)")
    ends = pd.DataFrame(list(map(halves, table[column])), table.index, list(names), dtype=object)
    unsplit = ends[names[0]] == table[column].astype(str).str.strip()
    if (single := (unsplit & ends[names[0]].str.contains(r"\d")).to_numpy(dtype=bool)).any():
        raise SurveyError(
            f"Column {column!r} does not hold two limits in {rows(table, single)} "
            f"({listing(table[column][single], 3)}). Write them as (10.5, 13.4), or name two columns in limits."
        )
    file = source if isinstance(source, File) else File("")
    typed = type_cells(ends, Wanted(names, figures=names), file, None)
    assert typed is not None
    for name in names:
        blank_codes(typed, name, missing)
    return typed


def _half_widths(lower: Floats, estimates: Floats, upper: Floats, transform: str | None) -> Floats:
    """Half of each interval, or the uncut side of one that ends at 0 or, for rates, at 1.

    Limits that are more nearly symmetric on the model's scale were made there, and come back by the delta method.
    """
    below, above = estimates - lower, upper - estimates
    plain = (below + above) / 2
    if not (lower < 0).any():
        cut = (lower == 0) | ((upper == 1) & (transform in ("logit", "arcsine")))
        plain = np.where(cut & (below > 0) & (above > 0), np.maximum(below, above), plain)
    if transform not in _LINKS:
        return plain
    link, slope = _LINKS[transform]
    with np.errstate(all="ignore"):
        left, right = link(estimates) - link(lower), link(upper) - link(estimates)
        usable = np.isfinite(left + right) & (left + right > 0)
        skews = [np.abs((a - b) / (a + b))[usable].sum() for a, b in ((left, right), (below, above))]
        return np.where(usable & (skews[0] < skews[1]), slope(estimates) * (left + right) / 2, plain)
