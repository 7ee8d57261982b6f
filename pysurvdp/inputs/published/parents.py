"""Finds the areas of a table of sizes that hold other areas, such as a country and its regions.

A table betrays them by a column of levels or of parents, by nested codes, or by the order of its rows. Each
sign counts only if the sizes add up, and more closely than they would by chance. Of several levels, the one
that the sample has is kept, or else the lowest.
"""

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.errors import warn
from pysurvdp.files.text_cells import rows
from pysurvdp.inputs.labels.spelling import GEO_ID, label_texts
from pysurvdp.inputs.published.breakdowns import discrete_columns
from pysurvdp.inputs.published.outline import Children, totals_by_order
from pysurvdp.inputs.published.rounding import Rounding
from pysurvdp.inputs.published.totals import may_be_total

_LEVEL_NAME = re.compile(r"sumlev|summary.?level|nivgeo|(geo\w*[ _]?)?level|ebene", re.IGNORECASE)
_UNION = re.compile(r"(EU|EA|EEA)\d\d(_\d{4})?|EFTA|OECD")
_MOST_LEVELS = 5
_FIRST_CODES = 1000
_MOST_COLUMNS = 12


@dataclass(frozen=True)
class ListedAreas:
    """One row for each area of a table of sizes, in the table's order."""

    table: pd.DataFrame
    area: Sequence[str]
    sizes: Floats
    sampled: Bools
    rounding: Rounding
    nested: bool = False
    """Whether the table is already known to hold totals."""

    def without(self, chosen: Bools) -> "ListedAreas":
        return ListedAreas(
            self.table[~chosen],
            self.area,
            self.sizes[~chosen],
            self.sampled[~chosen],
            self.rounding,
            nested=True,
        )

    def other_columns(self) -> dict[str, Ints]:
        return discrete_columns(
            self.table, [*self.area, *self.table.columns.drop(list(self.area))[:_MOST_COLUMNS]]
        )

    def chance(self, total: float, parts: Sequence[int] | Bools) -> float | None:
        """The chance that these parts add up to the total by coincidence; None if they do not add up."""
        sizes = self.sizes[np.asarray(parts)]
        adds = total > 0 and self.rounding.agrees(total, sizes.sum(), len(sizes))
        return self.rounding.chance(total, sizes.tolist()) if adds else None


def overlapping_areas(areas: ListedAreas) -> Bools:
    """The areas to leave out, so that those that remain do not overlap."""
    left_out = np.ones(len(areas.sizes), dtype=bool)
    kept = np.arange(len(areas.sizes))
    for search in (
        _by_level_column,
        _by_parent_column,
        _by_codes,
        _by_order,
        _by_blocks,
        _by_sample,
        _by_size,
        _by_multiple,
        _by_prominence,
    ):
        while (
            len(kept) > 2 and not areas.sampled.all() and (found := search(areas)) is not None and found.any()
        ):
            kept, areas = kept[~found], areas.without(found)
    _doubt_largest(areas)
    left_out[kept] = False
    return left_out


def _cut(children: Children, areas: ListedAreas) -> Bools:
    """The rows to leave out of an outline: all but the sampled ones and, elsewhere, those at their level."""
    inner = {part for parts in children.values() for part in parts}
    depth = dict.fromkeys((row for row in children if row not in inner), 0)
    downward = list(depth)
    for row in downward:
        depth.update(dict.fromkeys(children.get(row, ()), depth[row] + 1))
        downward += children.get(row, ())
    sampled_below = np.zeros(len(areas.sizes), dtype=bool)
    for row in reversed(downward):
        sampled_below[row] = any(sampled_below[part] or areas.sampled[part] for part in children.get(row, ()))
    coarse = Counter(depth[row] for row in children if areas.sampled[row] and len(children[row]) > 1)
    level = coarse.most_common(1)[0][0] if coarse else math.inf
    left_out = np.zeros(len(areas.sizes), dtype=bool)
    covered = left_out.copy()
    for row in (row for row in downward if row in children):
        whole = not sampled_below[row] and (areas.sampled[row] or depth[row] >= level)
        covered[children[row]] = covered[row] or whole
        left_out[row] = not whole and not areas.sampled[row]
    return left_out | covered


def _other_levels(areas: ListedAreas, level: Ints, most_chance: float) -> Bools | None:
    """The groups of rows that have the same total as the sample's group, or else as that of most rows."""
    sampled, counts = np.unique(level[areas.sampled]), np.bincount(level)
    if len(sampled) > 1:
        return None
    own = sampled[0] if len(sampled) else counts.argmax()
    totals = np.bincount(level, areas.sizes)
    left_out, chance = np.zeros(len(level), dtype=bool), 1.0
    for other in np.flatnonzero(counts != counts[own]):
        coarse, fine = sorted((level == own, level == other), key=np.count_nonzero)
        if (found := areas.chance(totals[level[coarse][0]], fine)) is not None:
            left_out |= level == other
            chance *= found * _chance_of_nesting(areas, coarse, fine)
    unsampled = (1 - areas.sampled.mean()) ** min(left_out.sum(), 3)
    return left_out if chance * unsampled < most_chance else None


def _chance_of_nesting(areas: ListedAreas, coarse: Bools, fine: Bools) -> float:
    """The chance that each coarse row is, by coincidence, the sum of the next run of fine rows; 1 if it is not."""
    parts, totals = np.flatnonzero(fine), areas.sizes[coarse][:20]
    running = np.cumsum(areas.sizes[parts])
    ends = [0, *(int(np.abs(running - end).argmin()) + 1 for end in np.cumsum(totals))]
    chances = [
        areas.chance(total, parts[start:stop].tolist()) if start < stop else None
        for total, start, stop in zip(totals, ends, ends[1:], strict=False)
    ]
    return 1.0 if None in chances else math.prod(chance or 1.0 for chance in chances[:-1])


def _by_level_column(areas: ListedAreas) -> Bools | None:
    """A column such as the Census Bureau's SUMLEV gives each row's level."""
    for name, level in areas.other_columns().items():
        named = bool(_LEVEL_NAME.fullmatch(name))
        if name not in areas.area and 0 < level.max() < 12:
            found = _other_levels(areas, level, 1.0 if named else 0.005)
            if found is not None and found.any():
                return level != level[areas.sampled][0] if named and areas.sampled.any() else found
    return None


def _by_blocks(areas: ListedAreas) -> Bools | None:
    """The levels follow one another: the country, then all regions, then all districts."""
    running = np.cumsum(areas.sizes)
    for levels in range(_MOST_LEVELS, 1, -1):
        ends = [np.abs(running - running[-1] * step / levels).argmin() for step in range(1, levels)]
        level = np.searchsorted(ends, np.arange(len(running)))
        counts = np.bincount(level, minlength=levels)
        steps = np.diff(np.log(np.maximum(counts, 0.1)))
        if counts.all() and ((steps > 0.4).all() or (steps < -0.4).all()):
            found = _other_levels(areas, level, 0.002)
            if found is not None and len(np.unique(level[~found])) == 1:
                return found
    return None


def _by_sample(areas: ListedAreas) -> Bools | None:
    """In any order: the unsampled rows are few and large, and hold the sampled ones once or several times."""
    unsampled, inside = ~areas.sampled, areas.sizes[areas.sampled]
    if len(inside) < 3 or areas.sizes[unsampled].min() < inside.min():
        return None
    outside = areas.sizes[unsampled].sum()
    levels = round(outside / max(inside.sum(), 1))
    if (
        not 0 < levels < _MOST_LEVELS
        or unsampled.sum() < 2
        or areas.sizes[unsampled].mean() < 1.5 * inside.mean()
    ):
        return None
    chance = areas.chance(outside / levels, areas.sampled)
    return unsampled if chance is not None and chance < 0.05 else None


def _by_size(areas: ListedAreas) -> Bools | None:
    """One row, anywhere, is the sum of all the others; or it has the code of a union of countries."""
    largest = np.arange(len(areas.sizes)) == areas.sizes.argmax()
    if areas.sampled[largest].any():
        return None
    if _UNION.fullmatch(str(areas.table[areas.area[-1]][largest].iloc[0])):
        return (
            areas.table[areas.area[-1]].astype(str).str.fullmatch(_UNION.pattern).to_numpy() & ~areas.sampled
        )
    chance = areas.chance(areas.sizes.max(), ~largest)
    most = 0.002 if not areas.sampled.any() else 0.5 if len(areas.sizes) > 4 else 0.05
    return largest if chance is not None and (areas.nested or chance < most) else None


def _levels_below_largest(areas: ListedAreas) -> int:
    """How many times the other rows hold the largest, if it is unsampled and they do so twice or more; else 0."""
    largest = np.arange(len(areas.sizes)) == areas.sizes.argmax()
    if len(largest) < 6 or areas.sampled[largest].any() or not areas.sizes.any():
        return 0
    times = round(areas.sizes[~largest].sum() / areas.sizes.max())
    chance = areas.chance(times * areas.sizes.max(), ~largest) if 1 < times < _MOST_LEVELS else None
    return times if chance is not None and chance < (0.05 if areas.sampled.any() else 0.002) else 0


def _by_multiple(areas: ListedAreas) -> Bools | None:
    """The largest row is the whole, and the next largest unsampled rows are the levels between it and the rest."""
    if not (times := _levels_below_largest(areas)):
        return None
    order = np.argsort(-areas.sizes, kind="stable")
    order = order[~areas.sampled[order]]
    count = np.abs(np.cumsum(areas.sizes[order]) - times * areas.sizes.max()).argmin() + 1
    if count < 3 or areas.chance(times * areas.sizes.max(), order[:count].tolist()) is None:
        return None
    return np.isin(np.arange(len(areas.sizes)), order[:count])


def _by_prominence(areas: ListedAreas) -> Bools | None:
    """An unsampled row is larger than every sampled one, and exactly the sum of the sampled rows next to it."""
    found = np.zeros(len(areas.sizes), dtype=bool)
    prominent = np.flatnonzero(areas.sizes > areas.sizes[areas.sampled].max(initial=0))
    for row in prominent if areas.sampled.any() and len(prominent) <= 5 else ():
        for beside in (np.arange(row + 1, len(found)), np.arange(row)[::-1]):
            parts = beside[np.cumsum(areas.sizes[beside]) <= areas.sizes[row]]
            if areas.sampled[parts].all() and areas.sizes[parts].sum() == areas.sizes[row]:
                found[row] |= (areas.chance(areas.sizes[row], parts.tolist()) or 1) * len(prominent) < 0.1
    return found


def _doubt_largest(areas: ListedAreas) -> None:
    """Warn of a row that holds the others once or more, but that cannot be left out with confidence."""
    sizes = areas.sizes
    if np.count_nonzero(sizes) < 5 or may_be_total(areas.table[areas.area[-1]].iloc[sizes.argmax()]):
        return
    largest = np.arange(len(sizes)) == sizes.argmax()
    others, unsampled = sizes[~largest].sum(), areas.sampled.any() and not areas.sampled[largest].any()
    place = rows(areas.table, largest)
    if others == sizes.max() or (unsampled and abs(others / sizes.max() - 1) < 0.02):
        warn(
            f"The population's size in {place} is {'about ' * bool(others != sizes.max())}the sum of all the "
            "others. It is taken as an area; if it is a total, remove it."
        )
    elif times := _levels_below_largest(areas):
        warn(
            f"The population's other sizes add up to {times} times that in {place}, as they would if that were "
            "the whole and the table held several levels of areas. All rows are taken as areas: remove any totals."
        )


def _by_order(areas: ListedAreas) -> Bools | None:
    return _cut(totals_by_order(areas.sizes, areas.sampled, areas.rounding), areas)


def _confirmed(children: Children, areas: ListedAreas, *, partial: bool = False) -> Children:
    """The supposed totals, if most of them are the sums of their parts. With `partial`, parts may be absent."""
    several = {row: parts for row, parts in children.items() if len(parts) > 1}
    chances = [areas.chance(areas.sizes[row], parts) for row, parts in list(several.items())[:40]]
    found = [chance for chance in chances if chance is not None]
    unsampled = (1 - areas.sampled.mean()) ** min(len(found), 3)
    sums = found and len(found) >= 0.6 * len(chances)
    if not partial and not (
        sums and math.comb(len(chances), len(found)) * math.prod(found) * unsampled < 0.03
    ):
        return {}
    holding = {
        row: parts
        for row, parts in children.items()
        if areas.sizes[parts].sum() <= areas.sizes[row] + areas.rounding.slack(areas.sizes[row], len(parts))
        and not (areas.sampled[row] and areas.sampled[parts].any())
    }
    return holding if sums or (several and len(holding) == len(children)) else {}


def _by_parent_column(areas: ListedAreas) -> Bools | None:
    """A column names each row's parent, by its label or its code."""
    columns = areas.other_columns()
    count = len(areas.sizes)
    for name in (name for name, codes in columns.items() if codes.max() + 1 > 0.8 * count):
        for other in (other for other, codes in columns.items() if 0 < codes.max() < 0.8 * count):
            first = np.unique(columns[other], return_index=True)[1]
            parents = pd.Index(areas.table[other].iloc[first].astype(object))
            place = parents.get_indexer(areas.table[name].astype(object))
            row_of = dict(zip(place[place >= 0].tolist(), np.flatnonzero(place >= 0).tolist(), strict=True))
            children = defaultdict(list)
            for row, code in enumerate(columns[other].tolist() if row_of else ()):
                if row_of.get(code, row) != row:
                    children[row_of[code]].append(row)
            if found := _confirmed(children, areas):
                return _cut(found, areas)
    return None


def _by_codes(areas: ListedAreas) -> Bools | None:
    """Codes nest: AT holds AT1, 01 holds 01001, and so does 01000."""
    for name, numbers in areas.other_columns().items():
        if numbers.max() + 1 < len(numbers):
            continue
        codes = _codes(areas.table[name])
        row_of = dict(zip(codes, range(len(codes)), strict=True))
        first = {code: row_of[code] for code in sorted(codes)[:_FIRST_CODES]}
        if any(" " in code for code in first):
            continue
        for parents in _ways_to_nest(first):
            children = _nested(first, parents)
            partial = _are_nested_codes(children, codes, areas.sampled)
            if _confirmed(children, areas, partial=partial):
                return _cut(_confirmed(_nested(row_of, parents), areas, partial=partial), areas)
    return None


def _codes(labels: pd.Series) -> list[str]:
    codes = label_texts(labels).tolist()
    return ["US" + code.partition("US")[2] for code in codes] if GEO_ID.match(codes[0]) else codes


def nested_by_codes(labels: pd.Series) -> Iterator[Children]:
    """Each way in which the codes of most rows lie within those of others."""
    row_of = {code: row for row, code in enumerate(_codes(labels))}
    if not any(" " in code for code in row_of):
        for parents in _ways_to_nest(row_of):
            if 2 * sum(map(len, (children := _nested(row_of, parents)).values())) > len(labels):
                yield children


def _ways_to_nest(codes: dict[str, int]) -> Iterator[Callable[[str], list[str]]]:
    """Functions that give the codes that a code's parent may have, the nearest first."""
    if len(set(map(len, codes))) > 1:
        yield lambda code: [code[:end] for end in range(len(code) - 1, 0, -1)]
        # Numbers lose their leading zeros, so that 1 holds 1001 but not 10001.
        for digits in range(1, 7):
            yield lambda code, digits=digits: [code[:-digits]]  # type: ignore[misc]
    for digits in range(1, 7):
        if any(code.endswith("0" * digits) for code in codes):
            yield lambda code, digits=digits: [code[:-digits] + "0" * digits]  # type: ignore[misc]


def _nested(row_of: dict[str, int], parents: Callable[[str], list[str]]) -> Children:
    children = defaultdict(list)
    for code, row in row_of.items():
        parent = next((row_of[other] for other in parents(code) if other and other in row_of), row)
        if parent != row:
            children[parent].append(row)
    return children


def _are_nested_codes(children: Children, codes: list[str], sampled: Bools) -> bool:
    """Whether codes nest as no serial numbers or words do, with sampled areas below an unsampled one."""

    def nests(row: int, part: int) -> bool:
        parent, code = codes[row], codes[part]
        longer = len(code) - len(parent)
        extended = longer > 1 or (longer > 0 and parent[-1].isalpha())
        return bool(re.fullmatch(r"[A-Z\d]{2,}", parent)) and extended

    below = any(sampled[parts].any() for parts in children.values())
    return below and all(not sampled[row] and nests(row, parts[0]) for row, parts in children.items())
