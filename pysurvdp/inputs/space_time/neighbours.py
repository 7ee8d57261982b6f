"""Which areas border on which, from any of the forms in which users hold that."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Ints
from pysurvdp.errors import SurveyError, listing, unrecorded, warn
from pysurvdp.files.file import local_file, quoted
from pysurvdp.files.formats import read_text_rows
from pysurvdp.files.shapes import is_shapes, read_shapes, touching_shapes
from pysurvdp.files.text_cells import row_index
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.inputs.labels.spelling import label_text
from pysurvdp.inputs.space_time.neighbour_tables import (
    AreaFinder,
    Listed,
    from_mapping,
    from_matrix,
    from_table,
    joined_labels,
)
from pysurvdp.inputs.tables import load_table, rows

_ROLE = "table of neighbours"


def read_neighbours(
    source: Any, areas: pd.DataFrame, row_area: Ints | None = None, *, partial: bool = False
) -> Ints:
    """The distinct pairs of neighbours as row numbers of `areas`, the smaller first, in ascending order.

    `source` is a table, a dict, a labelled square matrix, a GAL file, a libpysal graph, or shapes. `row_area` has
    the area of each row of the user's table. If that is `partial`, other areas among the neighbours are left out.
    """
    known = AreaFinder(areas)
    listed = _list_pairs(source, known)
    codes, labels = pd.factorize(pd.Series(listed.first + listed.second, dtype=object), use_na_sentinel=False)
    numbers = np.array([known.find(label) for label in labels], dtype=np.int64)
    may_lack = (numbers >= 0).any() and listed.positions is None
    if (numbers < 0).any() and not (partial and may_lack):
        raise SurveyError(
            f"These labels of the neighbours match no area in {listing(areas.columns)}: "
            f"{listing(dict.fromkeys(map(label_text, labels[numbers < 0])), 30)}. The areas are "
            f"{listing(label_names(areas), 3)}. Label the neighbours like the areas; give an area that has no "
            "data a row of its own, or take it out of the neighbours"
            + (" with partial=True (--partial)." if may_lack else ".")
        )
    if listed.positions is not None:
        _doubt_positions(
            listed.positions, [known.find(listed.positions + i) for i in range(len(labels))], row_area
        )
    ends = np.sort(numbers[codes].reshape(2, -1), axis=0)
    pairs = np.unique(ends[:, (ends[0] != ends[1]) & (ends[0] >= 0)].T, axis=0)
    if not len(pairs):
        raise SurveyError("The neighbours hold no pair of different areas. Check them, or leave them out.")
    if (left_out := ~np.isin(np.arange(len(areas)), numbers)).any():
        warn(
            f"The neighbours leave out {listing(label_names(areas[left_out]))}. "
            "Such areas count as islands, and borrow from no neighbour."
        )
    return np.ascontiguousarray(pairs)


def _doubt_positions(start: int, counted: Sequence[int], row_area: Ints | None) -> None:
    """Ids that count the areas are their labels only if the map had the areas in that order."""
    own = counted if row_area is None else pd.unique(row_area[np.isin(row_area, counted)]).tolist()
    ids = f"The neighbours' ids are {start} to {start + len(counted) - 1} in order, as positions on a map would be"
    remedy = (
        "Give the shapes themselves, or neighbours that carry labels: poly2nb(row.names=), "
        "write.nb.gal(oldstyle=FALSE, shpfile=, ind=), libpysal's ids=, or a table of pairs."
    )
    if own != counted and start == 1:
        raise SurveyError(f"{ids}, but the table has the areas of those labels in another order. {remedy}")
    # Areas that are coded from 0, in order, have nearly always been coded by their positions.
    if own != counted or start == 1:
        warn(
            f"{ids}. They are taken as labels, which is wrong if the map had the areas in another order. {remedy}"
        )


def _first_position(ids: Sequence[Any]) -> int | None:
    """0 or 1, if the ids count up from there."""
    texts = list(map(label_text, ids))
    return next((at for at in (0, 1) if texts == list(map(str, range(at, at + len(texts))))), None)


def _list_pairs(source: Any, areas: AreaFinder) -> Listed:
    if is_shapes(source):
        return _from_shapes(source, areas)
    if isinstance(source, str | os.PathLike):
        return _from_file(source, areas)
    if isinstance(source, pd.DataFrame):
        return from_table(source, areas)
    if type(source).__module__.startswith("libpysal"):
        graph = source if hasattr(source, "neighbors") else source.to_W(silence_warnings=True)  # a WSP
        # It counts from 0 by itself. Ids from 1 were given to it.
        counted = _first_position(list(graph.neighbors)) == 0
        return replace(from_mapping(graph.neighbors), positions=0 if counted else None)
    if isinstance(source, Mapping | pd.Series):
        return from_mapping(source)
    if hasattr(source, "tocoo") or (isinstance(source, np.ndarray) and source.shape[1:] != (2,)):
        raise SurveyError(
            "A matrix of neighbours needs the areas' labels on its rows and columns, as in "
            "pandas.DataFrame(matrix, index=labels, columns=labels)."
        )
    table = load_table(list(source) if isinstance(source, set | frozenset) else source, role=_ROLE)
    return from_table(table, areas)


def _from_file(source: str | os.PathLike[str], areas: AreaFinder) -> Listed:
    if os.fspath(source).lower().endswith(".gal"):
        return _from_gal(source)
    lines = read_text_rows(local_file(source))
    if len(lines) > 1 and _is_data(lines[0], lines[1:], areas):
        columns = {f"column {place}": cells for place, cells in enumerate(zip_longest(*lines), 1)}
        return from_table(
            pd.DataFrame(columns, row_index(range(1, len(lines) + 1), "row", quoted(source))), areas
        )
    table, _ = unrecorded(lambda: load_table(source, role=_ROLE, guess=False))
    if is_shapes(table):
        return _from_shapes(source, areas)
    header = list(table.columns)
    table = load_table(
        source, role=_ROLE, labels=header[:2] if len(header) > len(table) else header, guess=False
    )
    if len(header) == len(table) > 2 and areas.include(header):
        return from_matrix(table, header, header)
    # Without a header, the columns' names are the first row.
    first = [re.sub(r" ?\(column \d+\)$", "", name) for name in header]
    if len(first) > 1 and areas.include(first[:2]) and not (len(header) == len(table) + 1 > 2):
        table = pd.concat([pd.DataFrame([first], columns=header), table])
    return from_table(table, areas)


def _is_data(line: list[str], others: list[list[str]], areas: AreaFinder) -> bool:
    """Whether a file's first line lists neighbours. A header has no labels, or in a matrix has them all."""
    cells, below = set(filter(None, line)), {cell for other in others for cell in other}
    labelled = sum(cell in below or areas.find(cell) >= 0 for cell in cells)
    matrix = len(cells) >= len(others) and {len(line), len(line) + 1} >= set(map(len, others))
    return len(line) > 1 and bool(line[0]) and 2 * labelled >= len(cells) and not matrix


def _from_gal(source: str | os.PathLike[str]) -> Listed:
    """A line with the number of areas; then for each its label, its number of neighbours, and their labels."""
    file = local_file(source)
    try:
        with open(file, encoding=file.encoding or "utf-8-sig") as stream:
            header, words = stream.readline().split(), stream.read().split()
        promised, place, found = int(header[len(header) > 1]), 0, []
        while place < len(words):
            end = place + 2 + int(words[place + 1])
            if not place + 2 <= end <= len(words):
                raise ValueError(f"the neighbours of {words[place]!r} are cut short")
            found.append((words[place], words[place + 2 : end]))
            place = end
        if len(found) != promised:
            raise ValueError(f"it promises {promised:,} areas and lists {len(found):,}")
    except (OSError, ValueError, IndexError) as error:
        cause = "it ends too early" if isinstance(error, IndexError) else error
        raise SurveyError(f"Cannot read {quoted(file)} as a GAL file ({cause}). Write it again.") from error
    listed = from_mapping(pd.Series([others for _, others in found], [area for area, _ in found], object))
    # Only the newer header, such as "0 100 counties FIPS", names the column that the labels are from.
    named = len(header) > 3 and header[3].lower() not in ("na", "unknown")
    return listed if named else replace(listed, positions=_first_position([area for area, _ in found]))


def _from_shapes(source: Any, areas: AreaFinder) -> Listed:
    """Areas whose shapes touch. An area may have several rows."""
    columns = list(areas.labels.columns)
    if areas.last_column_suffices:
        columns = columns[-1:]
    shapes = read_shapes(source, labels=columns)
    labels = pd.DataFrame(shapes[columns])
    if (empty := labels.isna().any(axis=1)).any():
        raise SurveyError(
            f"Column {listing(columns)} of the shapes is empty in {rows(labels, empty)}. "
            "Fill in the labels, or remove those shapes."
        )
    names = np.array(joined_labels(labels), dtype=object)
    first, second = touching_shapes(shapes.geometry)
    joined = set(names[first][names[first] != names[second]])
    islands = [name for name in dict.fromkeys(names) if name not in joined and areas.find(name) >= 0]
    if joined and islands:
        warn(
            f"The shapes of {listing(islands, 30)} touch no other. Such areas count as islands, and borrow from no "
            "neighbour. If they have neighbours, close the gaps or give a table of pairs."
        )
    return Listed([*names, *names[first]], [*names, *names[second]])
