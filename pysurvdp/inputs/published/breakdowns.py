"""Tables of counts that are broken down by sex, age and the like, with or without rows for their totals."""

import itertools
import math
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints, group_sums
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.labels.matching import crossed_codes, row_codes
from pysurvdp.inputs.labels.spelling import label_text
from pysurvdp.inputs.published.rounding import Rounding
from pysurvdp.inputs.published.totals import TOTAL_WORDS


def _named(words: str) -> re.Pattern[str]:
    """Matches a column's name that has one of these words, as in "AGE_GROUP" or "Age (6 categories)"."""
    return re.compile(rf"(?<![^\W\d_])(?:{words})(?![^\W\d_])", re.IGNORECASE)


_AGE = _named(
    r"age[ds]?|age(grp|group|band|cat|class|[dq]\d+)|âge|alter|altersgruppen?|altersjahre|edad|età|eta"
)
_SEX = _named(r"sex[eo]?|gender|geschlecht|sesso")
_TRAIT = _named(
    r"race|ethnic(ity)?|origin|hisp(anic)?|educ(ation)?|isced|marital|marsta|"
    r"citizen(ship)?|nationality|religion|tenure|occupation|birth|cohort"
)
_PERIOD = _named(
    r"years?|yr|time|period[eo]?|période|date|quarter|month|wave|jahr|zeit|stichtag|ann[ée]e|año|anno|ano|vintage"
)
_MEASURE = _named(
    r"units?|uom|measures?|indicators?|indic|statistics?|variables?|variant|scenario|projection|series|"
    r"estimates?|characteristics?|source|version|concept|metric"
)
_REMARK = _named(
    r"flags?|obs_status|symbol|(foot)?notes?|moe|margin|terminated|decimals|conf_status|^status$"
)
_IDENTIFIER = _named(
    r"id|\w*[a-z]id|no|nr|num|number|index|rownames|row|unit|person|member|hh|household|serial|line"
)
_DATE = re.compile(r"(19|20)\d\d([-/ ]?[QMS]?\d\d?(-\d\d)?|[-/](19|20)?\d\d)?|\d\d?[./]\d\d?[./](19|20)\d\d")
_ALL = re.compile(
    rf"\W*(?:(?:{TOTAL_WORDS}|all|alle|both|ensemble|tous|toutes|ambos|todos|todas|zusammen)\b.*|"
    rf"_T\b.*|(?:\w+_)?TOT|persons|people|.*\b(?:{TOTAL_WORDS}))\W*",
    re.IGNORECASE,
)
"""A category that says that it holds all the others."""
_ALL_CODE = re.compile(r"|0+|9+|-\d+|[TB*-]|MF|BTSX")
_OPEN_ABOVE = re.compile(r"\+|over|older|above|more|plus|mehr|älter|más|_GE|>", re.IGNORECASE)
_OPEN_BELOW = re.compile(r"^\D*(under|less|below|unter|moins|menos|_LT|<)", re.IGNORECASE)
_HEAD = 5000
_MOST_FRACTIONS = 25
"""So few fractions may be categories, such as ±0.5 or the middles of age bands."""
_DIVISION = _named(r"(fe)?male|eth")


def discrete_columns(table: pd.DataFrame, names: Sequence[str]) -> dict[str, Ints]:
    """The codes of those columns that could hold categories."""
    found = {}
    for name in names:
        fractional = table[name].dtype.kind == "f" and (table[name] % 1 > 0).any()
        if not fractional or table[name].nunique() <= min(len(table) / 2, _MOST_FRACTIONS):
            try:
                found[name] = row_codes(table, [name])
            except SurveyError:  # Lists are no categories.
                continue
    return found


def _identifying(key: Ints, columns: dict[str, Ints]) -> list[str] | None:
    """A few columns that tell apart the rows of one key, preferring those with few values; None if none do."""
    chosen: list[str] = []
    codes = key
    for name in sorted(columns, key=lambda name: int(columns[name].max())):
        finer = crossed_codes(codes, columns[name])
        if finer.max() > codes.max():
            chosen, codes = [*chosen, name], finer
    if codes.max() + 1 < len(key):
        return None
    # A column that is unique to each row, such as a serial number, makes no other needless.
    serial = bool(chosen) and columns[chosen[-1]].max() + 1 == len(key)
    for name in [] if serial else chosen[-2::-1]:
        codes = key
        for other in chosen:
            codes = codes if other == name else crossed_codes(codes, columns[other])
        if codes.max() + 1 == len(key):
            chosen.remove(name)
    return chosen


def find_breakdown(table: pd.DataFrame, keys: Sequence[str], size: str) -> list[str]:
    """The unused columns by which most keys' sizes are broken down; or a fifth of them, by traits such as race.

    Periods and measures are refused.
    """
    key = row_codes(table, keys)
    if not keys or not (split := np.mean(np.bincount(key) > 1)):
        return []
    unused = [name for name in table.columns if name not in (*keys, size) and not _REMARK.search(name)]
    columns = {
        name: codes
        for name, codes in discrete_columns(table, unused).items()
        # Numbers that differ in most rows are other measures, unless they are codes of smaller areas.
        if table[name].dtype.kind not in "iuf"
        or 2 * codes.max() < len(table)
        or not _varies_like_size(table, name)
    }
    breakdown = _identifying(key, columns) or []
    if split < 0.5 and (split < 0.2 or doubtful_breakdown(breakdown)):
        return []
    for name in breakdown:
        dated = holds_periods(table, name)
        if dated or (_MEASURE.search(name) and not _is_trait(name)):
            values = list(map(label_text, table[name].dropna().unique()))
            raise SurveyError(
                f"The population's sizes are repeated for each {name!r} ({listing(values, 4)}), and several "
                f"{'periods' if dated else 'measures'} cannot be added up. Keep the rows of one."
            )
    return breakdown


def holds_periods(table: pd.DataFrame, column: str) -> bool:
    """Whether a column's name or values say that it holds times. Years of birth divide people instead."""
    values = map(label_text, table[column].dropna().unique()[:50])
    return bool(_PERIOD.search(column) or all(map(_DATE.fullmatch, values))) and not _is_trait(column)


def _varies_like_size(table: pd.DataFrame, name: str) -> bool:
    """Whether a column of whole numbers holds amounts: codes have one width, or count the rows."""
    values = table[name].dropna().abs()
    same_width = len(str(int(values.max()))) - len(str(int(values.min()))) <= 1 and values.min() >= 1000
    return not (same_width or _IDENTIFIER.search(name) or values.max() <= 2 * len(values))


def _is_trait(name: str) -> bool:
    return any(pattern.search(name) for pattern in (_AGE, _SEX, _TRAIT))


def doubtful_breakdown(breakdown: Sequence[str]) -> list[str]:
    """The columns that are not known to divide people into groups, as sex and age do."""
    return [name for name in breakdown if not (_is_trait(name) or _DIVISION.search(name))]


class _Margin:
    """One column's categories among the rows that share all other labels: the largest, and the others' sum."""

    def __init__(self, table: pd.DataFrame, column: str, others: Sequence[str], sizes: Floats) -> None:
        self.group, self.level = row_codes(table, others), row_codes(table, [column])
        known = np.nan_to_num(sizes)
        order = np.lexsort([np.bincount(self.level, known)[self.level], known, self.group])
        self.top = order[np.diff(self.group[order], append=-1) != 0]
        """Each group's largest row."""
        self.parts = np.bincount(self.group) - 1
        self.total = sizes[self.top]
        self.rest = group_sums(self.group, sizes, len(self.top)) - self.total
        # The parts may lack a small category, such as those of unknown age.
        nearly = (self.rest <= self.total) & (self.total <= 1.02 * self.rest)
        self.adds: Bools = nearly | Rounding.of(sizes).agrees(self.total, self.rest, self.parts)
        self._table, self._column, self._sizes = table, column, sizes

    def texts(self, column: str) -> list[str]:
        """The distinct labels of the largest rows."""
        values = self._table[column].iloc[self.top[self.parts > 0]].unique()
        return ["" if pd.isna(value) else label_text(value) for value in values]

    def is_named(self, columns: Sequence[str]) -> bool:
        """Whether the largest rows are called totals, in any of these columns."""
        return any((texts := self.texts(column)) and all(map(_ALL.fullmatch, texts)) for column in columns)

    def holds_sums(self, share: float = 0.75) -> bool:
        """Whether, in this share of the groups, the largest row is the sum of two or more others."""
        tested = (self.parts > 1) & (self.total > 0) & ~np.isnan(self.rest)
        return bool(tested.any() and self.adds[tested].mean() >= share)

    def is_coincidence(self) -> bool:
        """Whether the sums may be a pattern, as where every area has a half and two quarters."""
        if _SEX.search(self._column) or all(map(_ALL_CODE.fullmatch, self.texts(self._column))):
            return False
        with np.errstate(all="ignore"):
            shares = np.round(self._sizes / self.total[self.group], 3)
        return len(np.unique(shares)) <= self.parts.max() + 1 <= 4


def breakdown_totals(
    table: pd.DataFrame, keys: Sequence[str], breakdown: Sequence[str], sizes: Floats
) -> Bools:
    """The rows to leave out so that each unit counts once.

    Those are the totals of an unused column if its other rows add up to them exactly. If not, as when age
    bands overlap, they are the other rows.
    """
    kept = np.arange(len(table))
    for column in breakdown:
        part = table.iloc[kept]
        margin = _Margin(part, column, [*keys, *(name for name in breakdown if name != column)], sizes[kept])
        if not margin.is_named(_twins(part, column)) and (not margin.holds_sums() or margin.is_coincidence()):
            _check_bands(part, column, keys)
            continue
        total = np.zeros(len(part), dtype=bool)
        total[margin.top[margin.parts > 0]] = True
        levels = np.unique(margin.level[total])
        if len(levels) == 1:
            total = margin.level == levels[0]
        having = np.bincount(margin.group, total) > 0
        key = row_codes(part, keys)
        exact = Rounding(0).agrees(margin.total, margin.rest, margin.parts)[having].all()
        kept = kept[~total if exact else total | (np.bincount(key, total) == 0)[key]]
    return ~np.isin(np.arange(len(table)), kept)


def _twins(table: pd.DataFrame, column: str) -> list[str]:
    """A column, and those that give its codes' labels."""
    head = table.iloc[:_HEAD]
    columns = discrete_columns(head, [name for name in head.columns if head[name].dtype.kind == "O"])
    own = row_codes(head, [column])
    return [column, *(name for name, codes in columns.items() if np.array_equal(codes, own))]


def _check_bands(table: pd.DataFrame, column: str, keys: Sequence[str]) -> None:
    """Refuse age bands that overlap, such as 0-14, 15-64 and 18+, with no total to use instead."""
    if table[column].dtype.kind != "O":
        return
    key = row_codes(table, keys)
    texts = map(label_text, table[column][key == np.bincount(key).argmax()].dropna().unique())
    bands = sorted((band, text) for text in texts if (band := _band(text, bool(_AGE.search(column)))))
    for ((_, end), first), ((start, stop), second) in itertools.pairwise(bands):
        if start < end or (start == end == stop and second != first):
            raise SurveyError(
                f"The population's sizes cannot be added up over {column!r}, since {first!r} and {second!r} "
                "overlap. Keep only categories that count each unit once."
            )


def _band(text: str, is_age: bool) -> tuple[float, float] | None:
    """The first and last year of a band. One that ends where the next starts does not overlap it."""
    numbers = [int(number) for number in re.findall(r"\d+", text)]
    ranged = re.search(r"\d\s*(-|–|to|à|a|T|bis( unter)?)\s*\d", text)
    if ranged and len(numbers) == 2 and numbers[0] < numbers[1]:
        if is_age or re.search(r"^Y|years|jahre|ans\b|años", text, re.IGNORECASE):
            return numbers[0], numbers[1] - ("unter" in text)
    elif len(numbers) == 1 and is_age:
        if _OPEN_BELOW.search(text):
            return 0, numbers[0] - 1
        return numbers[0], math.inf if _OPEN_ABOVE.search(text) else numbers[0]
    return None


def covariate_totals(
    table: pd.DataFrame, column: str, others: Sequence[str], sizes: Floats, sampled: Bools | None
) -> Bools:
    """The rows of a covariate's category that holds all the others, such as sex 0 or "Both sexes".

    `sampled` marks the rows whose category the sample has, which is then no total. If the sampled categories
    add up to the total, the rest are subtotals, and go too.
    """
    nothing = np.zeros(len(table), dtype=bool)
    margin = _Margin(table, column, others, sizes)
    if not margin.parts.any():
        return nothing
    level = np.bincount(margin.level[margin.top]).argmax()
    total = margin.level == level
    largest = np.count_nonzero(total[margin.top]) / np.count_nonzero(total)
    if largest < 0.75 or (sampled is not None and sampled[total].any()):
        return nothing
    named = margin.is_named([column])
    if named and sampled is not None and sampled.any():
        summed = group_sums(margin.group, np.where(sampled, sizes, 0), len(margin.top))
        if not margin.holds_sums(0.9) and Rounding.of(sizes).agrees(margin.total, summed, margin.parts).all():
            return ~sampled
    coincidence = sampled is None and margin.is_coincidence()
    if not (
        margin.adds[margin.parts > 0].mean() >= 0.5 if named else margin.holds_sums(0.5) and not coincidence
    ):
        return nothing
    if (alone := total & (margin.parts == 0)[margin.group] & (sizes > 0)).any():
        first = table.loc[alone, list(others)].iloc[0].tolist()
        raise SurveyError(
            f"The population has only the total over {column!r} for {listing(first)}. Give its size in each "
            f"category of {column!r}."
        )
    return total


def hidden_counts(table: pd.DataFrame, area: Sequence[str], known: Collection[str]) -> list[str]:
    """The columns that could be the counts of a supposed census whose rows are the cells of a cross-table.

    Units fall into cells at random, so some share one. In a table of counts no two rows do. `known` holds
    columns that are no counts.
    """
    head = table.iloc[:_HEAD]
    unused = [name for name in head.columns if name not in area]
    amounts = [
        name
        for name in unused
        if head[name].dtype.kind in "iufO"
        and name not in known
        and not _IDENTIFIER.search(name.removeprefix("num"))
    ]
    amounts = [
        name for name in amounts if not (_is_trait(name) or _PERIOD.search(name)) and _are_counts(head[name])
    ]
    if not amounts:
        return []
    key = row_codes(head, area)
    columns = discrete_columns(head, [name for name in unused if not _IDENTIFIER.search(name)])
    for count in amounts[:-4:-1]:
        cross = _identifying(key, {name: codes for name, codes in columns.items() if name != count})
        if cross is not None and _is_cross_table(head, key, cross):
            return [name for name in amounts if name not in cross]
    return []


def _are_counts(values: pd.Series) -> bool:
    if values.dtype.kind == "O":
        if isinstance(values.dtype, pd.CategoricalDtype) or pd.api.types.infer_dtype(values) != "string":
            return False
        return bool(values.iloc[:200].str.fullmatch(r"[1-9][\d,. ]*( ?[a-z])?|0").mean() > 0.7)
    least = 20 if values.dtype.kind == "f" and (values % 1 > 0).any() else 2
    return bool(values.min() >= 0 and values.median() >= least and values.nunique() > (least > 2))


def _is_cross_table(table: pd.DataFrame, key: Ints, columns: Sequence[str]) -> bool:
    """Whether rows that all differ in their key or these columns fill the cells better than units would."""
    axes, least = [key], 0.4
    for name in columns:
        values, codes = table[name], row_codes(table, [name])
        levels = codes.max() + 1
        numbered = values.dtype.kind in "iuf" and values.min() <= 1 and np.ptp(values) + 1 == levels
        if numbered and levels > 12 and not _is_trait(name):
            return False  # The units of each area are numbered.
        if crossed_codes(key, codes).max() + 1 == levels and (key.any() or levels == len(table)):
            axes[0], least = crossed_codes(axes[0], codes), 1  # Smaller areas, or else households or units.
        else:
            axes.append(codes)
    shares = [np.bincount(codes) / len(table) for codes in axes]
    filled = len(table) / math.prod(map(len, shares))
    repeats = len(table) ** 2 / 2 * math.prod(float(share @ share) for share in shares)
    crossed = len(axes) > 1 or not columns
    return len(table) >= 4 and crossed and filled >= least and (filled == 1 or repeats >= 12)
