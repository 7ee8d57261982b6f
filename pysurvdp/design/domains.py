"""The answering rows of each domain, and how they fall into the design's units and strata."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pysurvdp.arrays import Bools, Floats, Ints, group_starts, group_sums
from pysurvdp.design.sampling import SampleDesign, Stage


@dataclass(frozen=True)
class StageByDomain:
    """One stage cut by the domains: a cell is a domain's part of a unit, a block its part of a stratum."""

    cell: Ints
    """Each answering row's cell."""
    block: Ints
    """Each cell's block."""
    domain: Ints
    """Each block's domain."""
    stratum: Ints
    """Each block's stratum."""
    occupied: Ints
    """Each block's number of cells."""


class Domains:
    """The rows that count in each domain. The other rows stay in the design, with a value of 0."""

    def __init__(self, design: SampleDesign, codes: Ints, count: int, answered: Bools) -> None:
        self.design = design
        self.count = count
        self._codes = codes
        self.used = answered & design.weighted
        self.domain = codes[self.used]
        self.weights = design.weights[self.used]
        self.n = np.bincount(self.domain[self.weights != 0], minlength=count)
        self.size = self.sums(self.weights)

    def sums(self, values: Floats) -> Floats:
        """Each domain's sum of a value of the answering rows."""
        return group_sums(self.domain, values, self.count)

    def in_design(self, values: Floats) -> Floats:
        """A value of the answering rows, with 0 for the design's others."""
        whole = np.zeros(len(self.used))
        whole[self.used] = values
        return whole

    @cached_property
    def cells(self) -> list[StageByDomain]:
        return [self._cut(stage) for stage in self.design.stages]

    def _cut(self, stage: Stage) -> StageByDomain:
        units, strata = len(stage.stratum), len(stage.sampled)
        keys, cell = np.unique(self.domain * units + stage.unit[self.used], return_inverse=True)
        keys, block = np.unique(keys // units * strata + stage.stratum[keys % units], return_inverse=True)
        return StageByDomain(cell, block, keys // strata, keys % strata, np.bincount(block))

    def _any(self, domain: Ints) -> Bools:
        return np.bincount(domain, minlength=self.count) > 0

    @cached_property
    def degrees_of_freedom(self) -> Floats:
        """The PSUs less the strata in which a domain has answers, or the rank of their replicate weights less 1."""
        if (replicates := self.design.replicates) is not None:
            ordered = np.flatnonzero(self.used)[np.argsort(self.domain)]
            parts = np.split(ordered, group_starts(self.domain, self.count)[1:-1])
            return np.array([max(replicates.rank(part) - 1.0, 0) for part in parts])
        first = self.cells[0]
        return group_sums(first.domain, (first.occupied - 1).astype(np.float64), self.count)

    def effective_units(self) -> Floats:
        """Kish's effective number of PSUs in each domain. Replicate weights show at most their rank of them."""
        first = self.cells[0]
        totals = group_sums(first.cell, self.weights, len(first.block))
        units = self.size**2 / group_sums(first.domain[first.block], totals**2, self.count)
        return units if self.design.replicates is None else np.minimum(units, self.degrees_of_freedom + 1)

    @cached_property
    def in_one_unit(self) -> Bools:
        """The domains whose answers all come from one unit of a stage at which units were sampled."""
        found = np.zeros(self.count, dtype=bool)
        for stage, cells in zip(self.design.stages, self.cells, strict=True):
            single = np.bincount(cells.domain[cells.block], minlength=self.count) == 1
            found |= single & self._any(cells.domain[~stage.complete[cells.stratum]])
        return found

    def enumerated(self) -> Bools:
        """The domains in which every unit of the population was taken, and answered."""
        stages = self.design.stages
        certain = np.all([stage.complete[stage.row_stratum] for stage in stages], axis=0)
        sampled = self._any(self._codes[~certain])
        # Where domains cut across take-all and sampled strata, one that shows only take-all units
        # may well have others that the sample missed.
        mixed = (sampled & self._any(self._codes[certain])).any()
        strata = np.unique(stages[0].row_stratum[~certain] * self.count + self._codes[~certain]) // self.count
        if mixed and (np.diff(strata) == 0).any():
            return np.zeros(self.count, dtype=bool)
        return ~sampled & ~self._any(self._codes[~self.used])
