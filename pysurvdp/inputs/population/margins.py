"""Tables of margins, checked against each other, and the cells that they allow."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints
from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.text_cells import check_values
from pysurvdp.inputs.labels.matching import code_labels, label_names, match_labels, row_codes
from pysurvdp.inputs.published import TableReader
from pysurvdp.inputs.tables import load_table, numeric_column, rows
from pysurvdp.limits import check_rows

_SIZES = ("N", "Freq", "count")
"""Our name for the sizes, R's and pandas'."""
LARGEST_GAP = 0.005
"""Rounding may explain a gap of this share: one unit in an area of 200."""


def positions(codes: pd.DataFrame, among: pd.DataFrame) -> Ints:
    """Each row's position among some distinct rows, by the columns of those, or −1."""
    return pd.MultiIndex.from_frame(among).get_indexer(pd.MultiIndex.from_frame(codes[among.columns]))


@dataclass(frozen=True)
class Margin:
    name: str
    codes: pd.DataFrame
    """The rows that have units, with each label as its position in `Margins.levels`."""
    sizes: Floats


@dataclass(frozen=True)
class Margins:
    tables: list[Margin]
    levels: dict[str, pd.DataFrame]
    """Each column's labels, as the first margin that has it spells them."""

    def labelled(self, codes: pd.DataFrame) -> pd.DataFrame:
        return pd.DataFrame({name: self.levels[name][name].array[codes[name].to_numpy()] for name in codes})

    def _row(self, codes: pd.DataFrame, row: int) -> str:
        return f"{' / '.join(codes.columns)} {listing(label_names(self.labelled(codes.iloc[[row]])))}"

    def unshared(self) -> list[str]:
        """The columns that only the sample can relate to the rest. One that describes another's labels is not."""
        uses, needed = Counter(name for margin in self.tables for name in margin.codes), []
        for margin in self.tables:
            kept = list(margin.codes)
            for name in [name for name in kept[::-1] if uses[name] == 1]:
                if row_codes(margin.codes, [c for c in kept if c != name]).max() + 1 == len(margin.codes):
                    kept.remove(name)
            needed += [name for name in kept if uses[name] == 1]
        return needed

    def cells(self) -> pd.DataFrame:
        """The combinations of labels that every margin has."""
        cells = self.tables[0].codes
        for codes in (margin.codes for margin in self.tables[1:]):
            shared = [name for name in codes if name in cells]
            count = cells.value_counts(shared).mul(codes.value_counts(shared)).sum() if shared else None
            check_rows(len(cells) * len(codes) if count is None else int(count), 1, "The table of cells")
            cells = cells.merge(codes, how="inner" if shared else "cross")
        for margin in self.tables:
            if (lost := np.setdiff1d(np.arange(len(margin.sizes)), positions(cells, margin.codes))).size:
                raise SurveyError(
                    f"The margins cannot be met: {margin.name} has units with {self._row(margin.codes, lost[0])}, "
                    "but the others leave no cell for them. Check that they count the same units."
                )
        return cells.sort_values(list(cells.columns), ignore_index=True)

    def check_totals(self) -> None:
        """Two margins must agree in the columns that they share, to half a unit for each figure."""
        for first, second in combinations(self.tables, 2):
            both = pd.concat([first.codes, second.codes], join="inner")
            group, sizes = row_codes(both, list(both.columns)), np.append(first.sizes, second.sizes)
            in_first = np.arange(len(both)) < len(first.sizes)
            one, other = np.bincount(group, sizes * in_first), np.bincount(group, sizes * ~in_first)
            bad = np.abs(one - other) > np.minimum(np.bincount(group) / 2, LARGEST_GAP * one)
            if bad.any():
                row = int(np.argmax(bad[group]))
                place = f" for {self._row(both, row)}" if len(both.columns) else ""
                raise SurveyError(
                    f"The margins' totals disagree{place}: {one[group[row]]:,.10g} in {first.name}, but "
                    f"{other[group[row]]:,.10g} in {second.name}."
                    f"{f' So do {bad.sum() - 1:,} more.' * bool(bad.sum() > 1)} Each margin must count every unit "
                    "once. If they are shares, or from different sources, scale them to the same totals."
                )

    def misses(self, sums: Sequence[Floats]) -> list[tuple[float, str]]:
        """For each margin that these sums miss by half a unit or more than rounding: its largest relative gap."""
        found = []
        for margin, summed in zip(self.tables, sums, strict=True):
            gaps, unit = np.abs(summed - margin.sizes), min(1, LARGEST_GAP * margin.sizes.max())
            shares = np.where(gaps < unit / 2, 0, gaps / margin.sizes)
            if shares[row := int(shares.argmax())]:
                where = f"{self._row(margin.codes, row)}, where {margin.name} has {margin.sizes[row]:,.10g}"
                found.append((float(shares[row]), f"{summed[row]:,.7g} with {where}"))
        return found


def read_margins(margins: Any, sample: pd.DataFrame) -> Margins:
    """A row that totals others is left out. The `sample` has none of those labels."""
    single = isinstance(margins, str | os.PathLike | Mapping) or hasattr(margins, "shape")
    if single or not isinstance(margins, Iterable) or not (margins := list(margins)):
        raise SurveyError("margins must be a list of tables, each with its labels and a column N.")
    known = Margins([], {})
    for number, source in enumerate(margins, 1):
        role = f"margin {number}"
        table, sizes = _read_margin(source, role, list(known.levels), sample)
        codes = pd.DataFrame(index=range(len(table)))
        for name in table:
            labels, codes[name] = code_labels(table, [name], role=role)
            if known.levels.setdefault(name, labels) is not labels:
                codes[name] = _matched(labels, known.levels[name], role)[codes[name]]
        if (repeated := codes.duplicated(keep=False).to_numpy()).any():
            raise SurveyError(f"The labels of {role} are repeated in {rows(table, repeated)}. Add those up.")
        known.tables.append(Margin(f"{role} ({', '.join(table.columns)})", codes, sizes))
    known.check_totals()
    return known


def _read_margin(
    source: Any, role: str, earlier: Sequence[str], sample: pd.DataFrame
) -> tuple[pd.DataFrame, Floats]:
    """The labels and sizes of the rows that have units."""
    if isinstance(source, pd.Series) and all(source.index.names):
        source = source.reset_index(name="N")
    header = list(load_table(source, role=role, optional=[*_SIZES, *earlier], guess=False).columns)
    size = next((name for name in _SIZES if name in header), "N")
    names = [name for name in header if name != size]
    table = load_table(source, role=role, columns=[size, *names], covariates=names, counts=[size])
    sizes = numeric_column(table, size, role=role)
    faults = {"empty": np.isnan(sizes), "negative": sizes < 0}
    check_values(table, f"The size {size!r} of {role}", faults, "Give each row's number of units.")
    if not names or not sizes.any():
        raise SurveyError(f"The {role} needs a column of labels, and some units in {size!r}.")
    kept = TableReader(guess=True).parts(table, names, sizes, sample) & (sizes > 0)
    return table.loc[kept, names], sizes[kept]


def _matched(labels: pd.DataFrame, earlier: pd.DataFrame, role: str) -> Ints:
    try:
        return match_labels(labels, earlier, list(labels.columns)).sample
    except SurveyError:
        own, theirs = label_names(labels), set(label_names(earlier))
        raise SurveyError(
            f"The margins disagree: {role} has units with {labels.columns[0]} "
            f"{listing(name for name in own if name not in theirs)}, but an earlier one has none. "
            "Give each the same labels."
        ) from None
