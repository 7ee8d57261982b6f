"""Every guess about a published table: its totals, breakdowns, layout and units.

`TableReader` is the only way in. The modules beside it are private to this package.
"""

from collections.abc import Sequence

import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.files.headers import RENAMED, spelled
from pysurvdp.inputs.arguments import check_flag
from pysurvdp.inputs.published.columns import check_census, check_small_n, filled_down
from pysurvdp.inputs.published.estimates import doubt_levels, without_wholes
from pysurvdp.inputs.published.sizes import counted_once, read_sizes
from pysurvdp.inputs.published.totals import check_no_totals, without_last_total


class TableReader:
    """Without `guess`, it drops no row as a total, fills in no label and rescales no size."""

    def __init__(self, guess: object) -> None:
        self._guess = check_flag(guess, "guess")

    def units(self, table: pd.DataFrame) -> pd.DataFrame:
        """A file of units or areas, without a last row that is their total or average."""
        return without_last_total(table) if self._guess else table

    def estimates(
        self, table: pd.DataFrame, area: Sequence[str], time: str | None, size: str | None, estimate: str
    ) -> pd.DataFrame:
        """A table of direct estimates, without the rows that hold others."""
        return without_wholes(table, area, time, size, estimate) if self._guess else table

    def parts(self, table: pd.DataFrame, labels: Sequence[str], sizes: Floats, sample: pd.DataFrame) -> Bools:
        """The rows of a margin that total no others. Its column with the most labels is read as areas are."""
        labels = sorted(labels, key=lambda name: -table[name].nunique())
        own = [spelled(name, sample.columns) for name in labels]
        known = sample.reindex(columns=own).set_axis(labels, axis=1)
        return counted_once(table[labels], labels[:1], labels[1:], [], sizes, known)

    def check_one_level(self, table: pd.DataFrame, area: Sequence[str], precisions: Floats) -> None:
        if self._guess:
            doubt_levels(table, area, precisions)

    def labelled(self, table: pd.DataFrame, size: str) -> pd.DataFrame:
        """A table of sizes, with its labels in every row."""
        return filled_down(table, size) if self._guess else table

    def check_labels(self, census: pd.DataFrame, columns: Sequence[str]) -> None:
        if self._guess:
            check_no_totals(census, columns)

    def check_census(
        self, census: pd.DataFrame, area: Sequence[str], keys: Sequence[str], sample: pd.DataFrame | None
    ) -> None:
        check_census(census, area, keys, sample, guess=self._guess)

    def sizes(
        self,
        table: pd.DataFrame,
        size: str | None,
        area: Sequence[str],
        covariates: Sequence[str],
        sample: pd.DataFrame | None,
    ) -> tuple[pd.DataFrame, Ints]:
        """The rows that count each unit once, and their sizes, which are in column `size` or else in N."""
        if size is None and table.attrs.get(RENAMED, {}).get("N") == "n":
            check_small_n(table, [*area, *covariates])
        return read_sizes(table, "N" if size is None else size, area, covariates, sample, guess=self._guess)
