"""A fit's own sample as a design.

A fit that was given clusters, strata or replicate weights has that design. Otherwise its areas are strata or
clusters, and its sizes the finite-population corrections.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints, distinct_rows, group_counts
from pysurvdp.design.measures import Measure, Response, with_lines
from pysurvdp.design.sampled_units import SampledUnits
from pysurvdp.design.sampling import DesignColumns, SampleDesign, read_design
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.inputs.arguments import Columns, check_columns
from pysurvdp.inputs.labels.matching import code_labels
from pysurvdp.inputs.responses.answers import DONT_KNOW
from pysurvdp.limits import MOST_ROWS
from pysurvdp.prediction.estimand import Estimand


class FittedSample:
    """The sampled units, one by one, and the parts of the population that lie in one area and one group."""

    def __init__(self, sample: SampledUnits, by: Sequence[str]) -> None:
        if sample.counts.sum() > max(MOST_ROWS, len(sample.counts)):
            raise SurveyError(f"Direct estimates take at most {MOST_ROWS:,} people, and this fit has more.")
        rows, parts = np.repeat(np.arange(len(sample.counts)), sample.counts), sample.divide(by)
        self.area, self.areas_are_clusters = sample.area, sample.areas_are_clusters
        self.parts = sample.places.iloc[parts.place]
        """Each part's area columns."""
        self.part_size, self.part_group = parts.size, parts.group
        self.unit_part = np.unique(parts.place, return_index=True)[1][sample.place[rows]]
        """For each unit, a part in its innermost area."""
        self.unit_group = parts.row_group[rows]
        self.weights = None if sample.weights is None else sample.weights[rows]
        self.values = sample.values[rows]
        """Each unit's response, or its row of answers."""
        self.strata = sample.strata and sample.strata._replace(codes=sample.strata.codes[rows])
        self.clusters = sample.clusters and sample.clusters._replace(codes=sample.clusters.codes[rows])
        self.replicates, self._lines = sample.replicates, sample.lines

    def measure(self, estimand: Estimand) -> tuple[Bools, Measure]:
        """The units that count towards an estimand, and their values. A total comes as a mean."""
        if (event := estimand.event) is not None:
            used = (self.values[:, list(event)] != DONT_KNOW).all(axis=1)
            inside = np.all([np.isin(self.values[used, q], codes) for q, codes in event.items()], axis=0)
            return used, Measure(estimand.name, inside.astype(np.float64), proportion=True)
        assert estimand.statistic is not None
        used = np.ones(len(self.values), dtype=bool)
        wanted = with_lines([estimand.statistic], self._lines([estimand.statistic]))
        (measure,) = Response("", self.values, None).measures(wanted, used)
        return used, dataclasses.replace(measure, total=False)

    def design(self, strata: Columns, clusters: Columns, lonely_psu: str) -> SampleDesign:
        levels = [code_labels(self.parts, self.area[:d], role="population", quiet=True)[1] for d in range(3)]
        if self.replicates is not None and strata is None and clusters is None:
            table = pd.DataFrame({"weight": self._expansion(levels[2])})
            plain = read_design(table, DesignColumns((), (), "weight", ()), "remove")
            replicates = dataclasses.replace(self.replicates, weights=self.replicates.weights * plain.weights)
            return dataclasses.replace(plain, replicates=replicates)
        if given := self._given(strata, clusters, levels[2][self.unit_part]):
            table = pd.DataFrame(given | {"weight": self._expansion(levels[2])})
            named = (("stratum",) * ("stratum" in given), ("cluster",) * ("cluster" in given))
            return read_design(table, DesignColumns(*named, "weight", ()), lonely_psu)
        layers, depth = self._layers(strata, clusters, levels)
        table, fpc = pd.DataFrame(index=range(len(self.unit_part))), []
        for column in self.area[:depth]:
            table[column] = self.parts[column].iloc[self.unit_part].array
        # No area column can have these names, which every summary keeps for itself.
        for index, name in zip(range(layers, depth + 1), ("N", "n", "sd"), strict=False):
            outer, sizes = levels[index], self.part_size
            if index < depth:
                filled = np.flatnonzero(sizes)
                sizes = np.zeros_like(sizes)
                sizes[filled[np.unique(levels[index + 1][filled], return_index=True)[1]]] = 1
            table[name] = group_counts(outer, sizes, outer.max() + 1)[outer[self.unit_part]]
            fpc.append(name)
        if self.weights is not None:
            table["cv"] = self._expansion(levels[2])
        weights = None if self.weights is None else "cv"
        columns = DesignColumns(self.area[:layers], self.area[layers:depth], weights, tuple(fpc))
        return read_design(table, columns, lonely_psu)

    def _given(self, strata: Columns, clusters: Columns, leaf: Ints) -> dict[str, Ints]:
        """The fit's own strata and clusters, less any that are switched off; nothing if the areas are the design."""
        given = {}
        for name, argument, asked, own in (
            ("stratum", "strata", strata, self.strata),
            ("cluster", "clusters", clusters, self.clusters),
        ):
            columns = None if asked is None else check_columns(asked, argument)
            if own is not None and columns in (None, own.columns):
                given[name] = own.codes
            elif columns:
                return {}
        if list(given) == ["stratum"]:  # Strata that are the areas have known sizes.
            kinds = {
                len(distinct_rows(*each)[0])
                for each in ([leaf], [given["stratum"]], [leaf, given["stratum"]])
            }
            return given if len(kinds) > 1 else {}
        return given

    def _expansion(self, part_leaf: Ints) -> Floats:
        """Each unit's weight on the population's scale: the fit's, or else its innermost area's N/n."""
        if self.weights is None:
            leaf = part_leaf[self.unit_part]
            return np.bincount(part_leaf, self.part_size)[leaf] / np.bincount(leaf)[leaf]
        return self.weights * (
            self.part_size.sum() / self.weights.sum() if self.weights.mean() < 1.001 else 1
        )

    def _layers(self, strata: Columns, clusters: Columns, levels: list[Ints]) -> tuple[int, int]:
        """How many area columns are strata, and how many are strata or clusters."""
        area = self.area
        if strata is None and clusters is None:
            layers, depth = self._default_strata(levels), len(area)
        else:
            stages = check_columns(clusters, "clusters")
            above = area[: area.index(stages[0])] if stages and stages[0] in area else ()
            named = above if strata is None else check_columns(strata, "strata")
            layers, depth = len(named), len(named + stages)
            if named + stages != area[:depth]:
                raise SurveyError(
                    f"The fit knows only the design of its area columns ({listing(area) or 'none'}), outermost "
                    f"first, or the one that it was given, and {listing(named + stages)} is another. "
                    "Pass the sample as data, with its design."
                )
        if missed := self._missed(levels[layers]):
            warn(
                f"The strata without a sample hold {missed:,} units, which the direct estimates take to be like "
                f"the rest of their group. If the values of {area[layers - 1]!r} were themselves sampled, name "
                "that column in clusters."
            )
        return layers, depth

    def _default_strata(self, levels: list[Ints]) -> int:
        area = self.area
        if self.areas_are_clusters:
            return next((d for d in range(len(area)) if self._missed(levels[d + 1])), len(area))
        if len(area) < 2 or self._missed(levels[2]) == self._missed(levels[1]):
            return len(area)
        warn(
            f"Some values of {area[1]!r} have no sample, so the direct estimates take them for clusters drawn at "
            f"random{' with equal probabilities' * (self.weights is None)} within {area[0]!r}. Confirm this with "
            f"clusters={area[1]!r}, or give strata={area[0]!r} if the units were drawn directly."
        )
        return 1

    def _missed(self, part_area: Ints) -> int:
        """The units that lie in an area without a sample, but in a group with one."""
        missed = ~np.isin(part_area, part_area[self.unit_part]) & np.isin(self.part_group, self.unit_group)
        return int(self.part_size[missed].sum())
