"""Cells from margins, by iterative proportional fitting (Deming and Stephan, 1940).

The sample's table is scaled to each margin in turn. Scaling changes no odds ratio, so the result has the population's
margins and the sample's associations.
"""

from collections.abc import Iterable, Sequence
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, group_sums
from pysurvdp.errors import SurveyError, listing, unrecorded, warn
from pysurvdp.inputs.arguments import check_names
from pysurvdp.inputs.labels.matching import match_labels, row_codes
from pysurvdp.inputs.population.margins import LARGEST_GAP, Margins, positions, read_margins
from pysurvdp.inputs.tables import load_table, rows
from pysurvdp.inputs.weights import read_weights

# Raking usually ends within 30 sweeps. Where the margins force a cell to 0, the gap falls as 1 / sweeps.
_MOST_SWEEPS = 1000
# k, the shape of a gamma prior: beyond the associations of pairs of columns, a cell departs by 1 / √10, about 30%.
_PRIOR_UNITS = 10
# As many as sex, age or education usually have.
_FEW_LABELS = 5
# Keeps a cell that tends to 0 from underflowing.
_TINY = 1e-100

_Target = tuple[Ints, Floats]
"""Each cell's row of a margin, and each row's size."""


def rake(margins: Iterable[Any], like: Any, weights: str | None = None) -> pd.DataFrame:
    """A population's cells, from its margins and the associations in a sample.

    Parameters
    ----------
    margins
        A list of tables or files. Each has one or more columns of labels, and the sizes in `N` or `Freq`. For margins
        by area, give each the area's column. A combination that a margin lacks has no units.
    like
        The sample, with the margins' columns. It may lack one that several margins share, such as the area.
    weights
        The sample's column of weights.

    Returns
    -------
    A row for each cell, with its labels and its size `N`, which need not be whole. It serves as a `population`.
    """
    check_names(weights=weights)
    known = read_margins(margins, unrecorded(lambda: load_table(like, role="sample"))[0])
    cells, names = known.cells(), list(known.levels)
    needed = [*known.unshared(), *([] if weights is None else [weights])]
    sample = load_table(like, role="sample", columns=needed, optional=names, covariates=names)
    names = [name for name in names if name in sample]
    if (gaps := sample[names].isna().any(axis=1).to_numpy()).any():
        warn(
            f"Some of {listing(names)} are missing in the sample's {rows(sample, gaps)}, which are left out."
        )
    if not len(sample := sample[~gaps]) or not names:
        raise SurveyError(f"The sample needs some rows, and the margins' columns: {listing(known.levels)}.")
    units = pd.DataFrame({name: match_labels(sample, known.levels[name], [name]).sample for name in names})
    mass = np.ones(len(sample)) if weights is None else read_weights(sample, weights)
    kind = row_codes(cells, names)
    kinds = cells[names].drop_duplicates()
    place = positions(units, kinds)
    if (outside := place < 0).all():
        raise SurveyError("No unit of the sample is in a cell that the margins allow. Check the labels.")
    if outside.any():
        warn(
            f"The margins have no units like those in the sample's {rows(sample, outside)}, which are left out."
        )
    place, mass = place[~outside], mass[~outside] / mass.max()
    counts = group_sums(place, mass * mass.sum() / (mass @ mass), len(kinds))  # They add up to Kish's n.
    start = (counts if counts.all() else _smoothed(kinds, counts))[kind]

    # The first margin comes last, so that it settles any difference of rounding.
    targets = [(positions(cells, margin.codes), margin.sizes) for margin in known.tables][::-1]
    if len(kinds) == len(cells):
        sampled = np.bincount(place, minlength=len(cells)).astype(float)
        if all((np.bincount(row, sampled) <= sizes).all() for row, sizes in targets):
            found = _scaled(start, targets, least=sampled)
            if not known.misses(_sums(found, targets)):
                return known.labelled(cells).assign(N=found)
    found = _scaled(start, targets)
    _check_met(known, _sums(found, targets))
    return known.labelled(cells).assign(N=found)


def _scaled(
    start: Floats, targets: Sequence[_Target], least: Floats | float = 0, tolerance: float = 1e-10
) -> Floats:
    """The table nearest to `start`, by Kullback and Leibler's measure, with these margins and no cell below `least`."""
    free, cells, least = start.copy(), start, np.broadcast_to(least, len(start))
    for _ in range(_MOST_SWEEPS):
        before = cells
        for row, sizes in targets:
            free *= (sizes / np.bincount(row, cells))[row]
            cells = np.maximum(free, least) + _TINY
        if (np.abs(cells - before) <= tolerance * (cells + cells.mean())).all():
            break
    # What lies above `least` is scaled once more, so that the last margin is met exactly.
    (row, sizes), excess = targets[-1], np.maximum(cells - least, _TINY)
    return least + excess * ((sizes - np.bincount(row, least)) / np.bincount(row, excess))[row]


def _sums(cells: Floats, targets: Sequence[_Target]) -> list[Floats]:
    return [group_sums(row, cells, len(sizes)) for row, sizes in targets[::-1]]


def _smoothed(cells: pd.DataFrame, counts: Floats) -> Floats:
    """Positive counts with the sample's associations, for a sample that leaves some cells empty.

    Each label gets one more unit, spread over the other columns as the sample is. In a column of many labels, such as
    the areas, it gets up to k: fitting each to a unit or two would overstate the other columns' associations. A
    log-linear model of all pairs of columns then gives the expected counts e, and a cell with the count n has the
    posterior mean e (n + k) / (e + k).
    """
    names, filled = list(cells.columns), counts.copy()
    for labels, name in sorted((cells[name].nunique(), name) for name in names):
        own, others = row_codes(cells, [name]), row_codes(cells, [other for other in names if other != name])
        spread = np.bincount(others, filled)[others] + 1 / (others.max() + 1)
        filled += np.clip(labels / _FEW_LABELS, 1, _PRIOR_UNITS) * spread / np.bincount(own, spread)[own]
    pairs = [row_codes(cells, pair) for pair in combinations(names, min(2, len(names)))]
    expected = _scaled(
        np.ones(len(cells)), [(row, group_sums(row, filled, row.max() + 1)) for row in pairs], tolerance=1e-4
    )
    return expected * (filled + _PRIOR_UNITS) / (expected + _PRIOR_UNITS)


def _check_met(known: Margins, sums: Sequence[Floats]) -> None:
    if misses := known.misses(sums):
        gap, worst = max(misses)
        if gap > LARGEST_GAP:
            raise SurveyError(
                f"The margins cannot be met: no table has them all. The nearest has {worst}. Check that they "
                "count the same units, or leave out a margin."
            )
        warn(
            f"The margins are met only to within {gap:.2%}, as when they are rounded. The cells have {worst}."
        )
