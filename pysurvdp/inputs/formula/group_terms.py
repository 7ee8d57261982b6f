"""Terms such as `(1 | age)`, `(1 | age:education)` and `(x | area)`, whose levels' effects are pooled."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise

import numpy as np
import pandas as pd

from pysurvdp.arrays import Ints, distinct_rows
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.labels.matching import crossed_codes, label_names, match_labels

Group = tuple[str, ...]
"""The columns whose combinations are a term's levels."""
Slope = tuple[str, Group]
"""A covariate's term, and the group between whose levels its slope varies."""

_COLUMN = re.compile(r"\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*([:/]|$)")
_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")


def split_groups(terms: str) -> tuple[str, tuple[Group, ...], tuple[Slope, ...]]:
    """A formula's right side without its group terms; the groups with intercepts; and the slopes that vary.

    `(1 | a/b)` is `(1 | a) + (1 | a:b)`, and `(x | a)` is `x + (1 | a) + (0 + x | a)`.
    """
    fixed, groups, slopes = "", dict[frozenset[str], Group](), dict[tuple[str, frozenset[str]], Slope]()
    for piece in _summands(terms):
        found = re.fullmatch(r"\s*\+?\s*\(([^|]*)\|\|?([^|]*)\)\s*", _masked(piece))
        if found is None or not all(map(_is_balanced, found.groups())):
            fixed += piece
            continue
        term, left = piece.strip().lstrip("+ "), piece[found.start(1) : found.end(1)]
        own = [each.strip().lstrip("+ ") for each in _summands(left) if each.strip()]
        level = not any(re.fullmatch(r"0|-\s*1", each) for each in own)
        varying = [each for each in own if not re.fullmatch(r"0|-?\s*1", each)]
        if not (own and (level or varying)) or any(each in ("", ".") or each[0] == "-" for each in varying):
            raise SurveyError(
                f"Cannot read {term}. Write (1 | group), or (x | group) for a slope that varies."
            )
        for group in _read_groups(piece[found.start(2) : found.end(2)], term):
            if level:
                groups.setdefault(frozenset(group), group)
            slopes |= {(each, frozenset(group)): (each, group) for each in varying}
    if not (groups or slopes):
        return terms, (), ()
    written = [each.strip().lstrip("+ ") for each in _summands(fixed)]
    fixed += "".join(f" + {each}" for each in dict(slopes.values()) if each not in written)
    return fixed.strip().removeprefix("+").strip() or "1", tuple(groups.values()), tuple(slopes.values())


def group_text(group: Group) -> str:
    """As a formula writes it."""
    return ":".join(name if re.fullmatch(r"[^\W\d][\w.]*", name) else f"`{name}`" for name in group)


def slope_columns(slopes: Sequence[Slope], coefficients: Sequence[str]) -> list[tuple[int, Group]]:
    """The place of each coefficient that varies, with its group. A factor has one for each level but the first."""

    def plain(name: str) -> str:
        return re.sub(r"\[[^]]*\]|[\s`]", "", name).replace("as.factor(", "C(").replace("factor(", "C(")

    found = []
    for term, group in slopes:
        if not (own := [at for at, name in enumerate(coefficients) if plain(name) == plain(term)]):
            raise SurveyError(
                f"In ({term} | {group_text(group)}), {term!r} is none of the model's terms, which are "
                f"{listing(coefficients) or 'none'}. Name a single covariate that varies in the sample."
            )
        found += [(at, group) for at in own]
    return found


def _masked(text: str) -> str:
    return _QUOTED.sub(lambda found: "_" * len(found[0]), text)


def _depths(text: str) -> Ints:
    return np.cumsum([0, *((mark == "(") - (mark == ")") for mark in text)])


def _is_balanced(text: str) -> bool:
    return bool(_depths(text).min() == _depths(text)[-1] == 0)


def _summands(text: str) -> list[str]:
    """The pieces of a sum, each with its sign."""
    masked = _masked(text)
    depths = _depths(masked)
    cuts = [at for at, mark in enumerate(masked) if mark in "+-" and not depths[at]]
    return [text[start:stop] for start, stop in pairwise([0, *cuts, len(text)])]


def _read_groups(text: str, term: str) -> list[Group]:
    groups, columns, at = [], list[str](), 0
    while found := _COLUMN.match(text, at):
        columns.append(found[1] or found[2])
        if found[3] != ":":
            groups.append(tuple(dict.fromkeys(columns)))
        if not found[3]:
            return groups
        at = found.end()
    raise SurveyError(
        f"Cannot read {term}. After the bar name a column, or several joined by ':', with an odd name in backticks."
    )


@dataclass(frozen=True)
class GroupLevels:
    """The levels of some terms, numbered end to end."""

    groups: tuple[Group, ...]
    labels: tuple[tuple[str, ...], ...]
    """Each term's."""
    sample: Ints
    """(row, term)."""
    population: Ints


def code_groups(
    groups: Sequence[Group],
    sample: pd.DataFrame,
    population: pd.DataFrame,
    places: Sequence[Ints] = (),
    sloped: Sequence[Group] = (),
) -> GroupLevels:
    """A level is a combination that either table has. The population must know each single label of the sample.

    A term is left out if it divides the rows as an earlier one does, or as one of `places` does. Those number the
    population's rows and then the sample's by what has an effect already, such as the area. The `sloped` groups,
    those of varying slopes, follow the others.
    """
    columns = {
        name: match_labels(sample, population, [name]) for group in (*groups, *sloped) for name in group
    }
    codes = {name: np.concatenate([found.population, found.sample]) for name, found in columns.items()}
    kept = (*distinct_terms(groups, places, codes), *sloped)
    labels = list[tuple[str, ...]]()
    levels = np.empty((len(population) + len(sample), len(kept)), dtype=np.int64)
    for term, group in enumerate(kept):
        first, level = distinct_rows(*(codes[name] for name in group))
        parts = (np.array(label_names(columns[name].labels))[codes[name][first]] for name in group)
        levels[:, term] = level + sum(map(len, labels))
        labels.append(tuple(":".join(row) for row in zip(*parts, strict=True)))
    return GroupLevels(kept, tuple(labels), levels[len(population) :], levels[: len(population)])


def distinct_terms(
    groups: Sequence[Group], places: Sequence[Ints], codes: Mapping[str, Ints]
) -> tuple[Group, ...]:
    """The groups that divide the rows in a new way, given each column's `codes`. No data could tell twins apart."""
    kept, seen = [], [pd.factorize(place)[0] for place in places]
    for group in groups:  # Levels are numbered as they first appear, so equal divisions are equal arrays.
        level = reduce(crossed_codes, (codes[name] for name in group), np.zeros_like(codes[group[0]]))
        if not level.any():
            raise SurveyError(f"The term (1 | {':'.join(group)}) has only one level. Leave it out.")
        if not any(np.array_equal(level, other) for other in seen):
            kept.append(group)
            seen.append(level)
    return tuple(kept)
