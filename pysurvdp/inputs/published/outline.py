"""Finds totals by the order of a table's rows: each stands just above its parts, or just below them."""

import bisect
import math
from dataclasses import dataclass, field

import numpy as np

from pysurvdp.arrays import Bools, Floats
from pysurvdp.inputs.published.rounding import Rounding

Children = dict[int, list[int]]
"""For each row that is a total, the rows that it sums."""

_FEW_ROWS = 300
"""A longer table is parsed only if a quick test finds sums in it. A judgement of time."""
_STRAY = 1e-4
"""The chance of a coincidence below which a total is believed although the rows around it have none."""


@dataclass
class _Node:
    row: int
    parts: list["_Node"] = field(default_factory=list)
    evidence: float = 0.0
    """Minus the log of the chance that it, and the totals among its parts, are coincidences."""


def totals_by_order(sizes: Floats, sampled: Bools, rounding: Rounding) -> Children:
    """The outline with the most evidence, if that rules out coincidence.

    Any row is the sum of some run of its neighbours now and then, the more often the smaller the sizes. A
    real outline has a total for nearly every run.
    """
    best: tuple[float, Children] = (0.0, {})
    for order in (np.arange(len(sizes)), np.arange(len(sizes))[::-1]):
        for rule in (Rounding(0), rounding):
            if len(sizes) > _FEW_ROWS and not _has_excess_of_sums(sizes[order], rule, rounding.unit):
                continue
            roots = _believed(_parse(sizes[order], sampled[order], rule), sampled)
            evidence = sum(root.evidence for root in roots)
            if evidence > best[0]:
                best = evidence, _flattened(roots, order.tolist())
    return best[1]


def _has_excess_of_sums(sizes: Floats, rule: Rounding, unit: float) -> bool:
    """Whether more rows are the sum of the next few than chance explains. It spares large tables the parse."""
    running = np.cumsum(sizes)
    ends = np.minimum(np.searchsorted(running, running + sizes), len(sizes) - 1)
    ends -= running[ends] - running - sizes > running + sizes - running[ends - 1]
    parts = ends - np.arange(len(sizes))
    tried = (parts > 1) & (sizes > 0)
    total, parts, summed = sizes[tried], parts[tried], (running[ends] - running)[tried]
    chance = np.minimum((2 * rule.slack(total, parts) + unit) * parts / total, 1)
    found = rule.agrees(total, summed, parts)
    expected = chance.sum()
    return bool(
        found.sum() > expected + 4 * math.sqrt(expected)
        or (chance[found] * len(sizes) < _STRAY).any()
        or parts[found].sum() > 0.9 * len(sizes) > 10 * found.sum()
    )


def _parse(sizes: Floats, sampled: Bools, rule: Rounding) -> list[_Node]:
    """The top level of the outline in which each total precedes its parts. It is read from the last row up."""
    values = sizes.tolist()
    rows_after = [0.0, *np.cumsum(sizes[::-1]).tolist()]
    sampled_before = [0, *np.cumsum(sampled).tolist()]
    unsampled = 1 - sampled.mean()
    stack: list[_Node] = []
    stacked, ends = [0.0], [0]  # Below each place of the stack: the sum of the sizes, and the number of rows.
    for row in range(len(values) - 1, -1, -1):
        node, size, below = _Node(row), values[row], len(values) - 1 - row
        # Its parts are either what the outline has so far, or plain rows, among which any sums are coincidences.
        start = _run_start(stacked, size, rule)
        parts = stack[start:][::-1] if start is not None else []
        if len(parts) < 2 and (plain := _run_start(rows_after, size, rule, below)) is not None:
            place = bisect.bisect_left(ends, plain)
            if below - plain > 1 and ends[place] == plain:
                start, parts = place, [_Node(part) for part in range(row + 1, row + 1 + below - plain)]
        if start is not None and parts and size > 0:
            last = len(values) - ends[start]
            twice = sampled[row] and sampled_before[last] > sampled_before[row + 1]
            only = len(parts) == 1 and (len(parts[0].parts) > 1 or values[parts[0].row] != size)
            if not twice and not only:
                chance = rule.chance(size, [values[part.row] for part in parts])
                chance *= 1 if sampled[row] else unsampled
                own = -math.log(chance) if len(parts) > 1 else 0.0
                node = _Node(row, parts, own + _joint_evidence(parts))
                del stack[start:], stacked[start + 1 :], ends[start + 1 :]
        stack.append(node)
        stacked.append(stacked[-1] + size)
        ends.append(below + 1)
    return stack


def _run_start(running: list[float], size: float, rule: Rounding, end: int | None = None) -> int | None:
    """Where a run starts that ends at `end` of some running totals, and sums to this size."""
    end = len(running) - 1 if end is None else end
    target = running[end] - size
    above = bisect.bisect_left(running, target, 0, end)
    start = above - 1 if above and target - running[above - 1] < running[above] - target else above
    start = bisect.bisect_left(running, running[start], 0, start)
    gap = abs(running[start] - target)
    near = gap <= rule.unit * (end - start + 1) + 1e-9 * size
    adds_up = start < end and near and gap <= rule.slack(size, end - start) + 1e-13 * running[end]
    return start if adds_up else None


def _joint_evidence(nodes: list[_Node]) -> float:
    """The evidence of the totals among some rows, less the number of ways to choose them; 0 unless they are most."""
    totals = [node for node in nodes if node.parts]
    if 2 * len(totals) < len(nodes):
        return 0.0
    return max(0.0, sum(node.evidence for node in totals) - math.log(math.comb(len(nodes), len(totals))))


def _believed(top: list[_Node], sampled: Bools) -> list[_Node]:
    totals = [node for node in top if node.parts]
    # A table of three rows, one the sum of the others, is no outline yet.
    complete = len(totals) == len(top) and len(sampled) > 3
    if _joint_evidence(top) > -math.log(0.03 if complete else 10 * _STRAY):
        return totals
    return [node for node in totals if node.evidence > math.log(len(sampled) / _STRAY)]


def _flattened(roots: list[_Node], rows: list[int]) -> Children:
    children, waiting = {}, list(roots)
    while waiting:
        node = waiting.pop()
        if node.parts:
            children[rows[node.row]] = [rows[part.row] for part in node.parts]
            waiting += node.parts
    return children
