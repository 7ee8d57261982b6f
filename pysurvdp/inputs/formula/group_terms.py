"""Terms such as `(1 | age)` and `(1 | age:education)`, whose levels' effects are pooled."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np
import pandas as pd

from pysurvdp.arrays import Ints, distinct_rows
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.labels.matching import crossed_codes, label_names, match_labels

Group = tuple[str, ...]
"""The columns whose combinations are a term's levels."""

_COLUMN = re.compile(r"\s*(?:`([^`]+)`|([^\W\d][\w.]*))\s*([:/]|$)")
_QUOTED = re.compile(r"""`[^`]*`|'[^']*'|"[^"]*\"""")


def split_groups(terms: str) -> tuple[str, tuple[Group, ...]]:
    """A formula's right side without its group terms, and those. `(1 | a/b)` is `(1 | a) + (1 | a:b)`."""
    masked = _QUOTED.sub(lambda found: "_" * len(found[0]), terms)
    depth = np.cumsum([(mark == "(") - (mark == ")") for mark in masked])
    cuts = [at for at, mark in enumerate(masked) if mark in "+-" and not depth[at]]
    fixed, groups = "", dict[frozenset[str], Group]()
    for start, stop in zip([0, *cuts], [*cuts, len(terms)], strict=True):
        found = re.fullmatch(r"\s*(\+?)\s*\(([^()|]*)\|\|?([^|]*)\)\s*", masked[start:stop])
        if (
            found is None
            or found[3].count("(") != found[3].count(")")
            or found[3].find(")") < found[3].find("(")
        ):
            fixed += terms[start:stop]
            continue
        term = terms[start:stop].strip().lstrip("+ ")
        if found[2].strip() != "1":
            raise SurveyError(f"In {term}, only the intercept can vary between groups. Write (1 | group).")
        for group in _read_groups(terms[start + found.start(3) : start + found.end(3)], term):
            groups.setdefault(frozenset(group), group)
    if not groups:
        return terms, ()
    return fixed.strip().removeprefix("+").strip() or "1", tuple(groups.values())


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
    groups: Sequence[Group], sample: pd.DataFrame, population: pd.DataFrame, places: Sequence[Ints] = ()
) -> GroupLevels:
    """A level is a combination that either table has. The population must know each single label of the sample.

    A term is left out if it divides the rows as an earlier one does, or as one of `places` does. Those number the
    population's rows and then the sample's by what has an effect already, such as the area.
    """
    columns = {name: match_labels(sample, population, [name]) for group in groups for name in group}
    codes = {name: np.concatenate([found.population, found.sample]) for name, found in columns.items()}
    kept = distinct_terms(groups, places, codes)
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
