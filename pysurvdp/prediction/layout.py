"""A posterior's urns and a grouping of the population, laid out as the arrays that the kernels take."""

from functools import cached_property

import numpy as np
from scipy import special

from pysurvdp.arrays import Bools, Floats, Ints, distinct_rows, group_counts, group_starts, group_sums
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.prediction.urns import Atoms, Groups, Urns
from pysurvdp.models.posterior import UrnDraws
from pysurvdp.prediction.groups.cells import Binning, Cells
from pysurvdp.prediction.groups.grouping import Grouping


class UrnLayout:
    """Every array that it hands out is a writable C array, so that each kernel is compiled only once."""

    def __init__(self, survey: Survey, model: UrnDraws, grouping: Grouping, draws: int) -> None:
        self.survey, self.model, self.grouping, self.draws = survey, model, grouping, draws
        self.urn_count, self.sample_size = len(survey.leaves), len(survey.values)
        self.filled = np.flatnonzero(grouping.counted)
        """The groups that hold any units: the only ones that the kernels see."""
        self.sizes, self.counted = grouping.sizes[self.filled], grouping.counted[self.filled]
        self.parametric = bool(np.isinf(model.concentration).all())
        self.latent = model.slopes is not None
        self.spread = float(survey.values.std())
        self.rounding = self.spread if self.latent or model.baseline.lattice[1] else None
        """The responses' size, where a drawn value may miss one of them by a rounding error."""

        # A fixed shuffle within each group keeps the search tree of a shared urn shallow.
        cells = grouping.cells
        self.cells = cells[np.lexsort([np.random.default_rng(0).permutation(len(cells)), cells.group])]
        self.cell_group = np.searchsorted(self.filled, self.cells.group)
        inside = (grouping.unit_weights > 0) & grouping.linked
        unit_group, values = np.searchsorted(self.filled, grouping.unit_group[inside]), survey.values[inside]
        self._unit_group, self._unit_leaf = unit_group, survey.leaf[inside]
        first, place = distinct_rows(unit_group, values)
        self.seen_group = unit_group[first]
        self.seen_weights = group_sums(place, grouping.unit_weights[inside], len(first))
        self.groups = Groups(
            group_starts(self.cell_group, len(self.filled)),
            self.cells.leaf,
            self.cells.units,
            group_starts(self.seen_group, len(self.filled)),
            values[first],
            group_starts(place, len(first)),
        )

        first, place = survey.ties
        keep = slice(0) if self.parametric else slice(None)
        self._masses = group_sums(place, survey.weights, len(first))[keep]
        self._atom_urn, self._atom_covariates = survey.leaf[first][keep], survey.covariates[first][keep]
        self._atom_levels = survey.unit_levels[first][keep]
        values = survey.values if model.scores is None or not self.latent else model.scores
        self._atom_values = values[first][keep]
        self._atom_start = group_starts(self._atom_urn, self.urn_count)
        self.atom_counts = np.diff(self._atom_start)
        self.urn_masses = group_sums(self._atom_urn, self._masses, self.urn_count)
        if model.donors is not None:
            self.atom_counts = np.where(self.atom_counts > 0, self.atom_counts, self.atom_counts.max())

    def binned(self, binning: Binning) -> "UrnLayout":
        return UrnLayout(self.survey, self.model, self.grouping.binned(binning), self.draws)

    @cached_property
    def cells_per_urn(self) -> Ints:
        return np.bincount(self.groups.urn, minlength=self.urn_count)

    @cached_property
    def units_per_urn(self) -> Ints:
        return group_counts(self.groups.urn, self.groups.unsampled, self.urn_count)

    @cached_property
    def shared(self) -> Bools:
        """The urns whose cells depend on each other through one random distribution."""
        return (self.cells_per_urn > 1) & (not self.parametric)

    @cached_property
    def single_areas(self) -> bool:
        """Whether each group's unsampled units are those of one urn, whose atoms are the group's sampled values."""
        groups, widest = self.groups, np.diff(self.groups.cell_start).max()
        if self.latent or self.model.donors is not None or widest > 1 or self.shared.any():
            return False
        if self.parametric or not self.grouping.linked:
            return self.parametric
        own = np.full(len(self.filled), -1)
        own[self.cell_group] = groups.urn
        group_urn, leaf = own[self._unit_group], self._unit_leaf
        return bool((group_urn == np.where(self.cells_per_urn[leaf] > 0, leaf, -1)).all())

    @cached_property
    def _fixed_atoms(self) -> Atoms:
        return Atoms(self._atom_values[None], np.concatenate([[0.0], np.cumsum(self._masses)])[None], False)

    def per_urn(self, values: np.ndarray, draws: slice) -> np.ndarray:
        rows = values if len(values) == 1 else values[draws]
        return np.array(np.broadcast_to(rows, (draws.stop - draws.start, self.urn_count)), order="C")

    def urns(self, draws: slice) -> Urns:
        model = self.model
        source = self.per_urn(
            np.arange(self.urn_count)[None] if model.donors is None else model.donors, draws
        )
        return Urns(
            self.per_urn(model.location, draws),
            self.per_urn(model.scale, draws),
            self.per_urn(model.concentration, draws),
            self._atom_start[source],
            self._atom_start[source + 1],
            self._tilted(self._residual_atoms(draws) if self.latent else self._fixed_atoms, draws),
            model.baseline.block(draws),
        )

    def offsets(self, draws: slice, cells: Cells) -> Floats:
        """x'β and the effects of each cell: a row per draw, or one row of zeros."""
        return self.model.offsets(draws, cells.leaf, cells.covariates, cells.levels)

    def _tilted(self, atoms: Atoms, draws: slice) -> Atoms:
        """Each mass times exp(t × its normal score), which moves an urn's mean by t sds and keeps its values."""
        if self.model.tilts is None or not self._masses.size:
            return atoms
        urn, before = self._atom_urn, atoms.mass_before
        masses, totals = np.diff(before, axis=1), self.urn_masses[urn]
        middles = (before[:, :-1] + masses / 2 - before[:, self._atom_start[urn]]) / totals
        masses = masses * np.exp(
            self.model.tilts[draws][:, urn] * special.ndtri(np.clip(middles, 1e-6, 1 - 1e-6))
        )
        filled, place = np.unique(urn, return_inverse=True)
        masses *= totals / np.add.reduceat(masses, self._atom_start[filled], axis=1)[:, place]
        before = np.zeros((len(masses), len(urn) + 1))
        np.cumsum(masses, axis=1, out=before[:, 1:])
        return Atoms(np.array(np.broadcast_to(atoms.values, masses.shape), order="C"), before, atoms.latent)

    @cached_property
    def _usual_atoms(self) -> tuple[Floats, Floats, Floats, Ints]:
        """Values, masses, covariates and levels, in the order of the first draw's residuals, near any other's."""
        offsets = self.model.offsets(slice(0, 1), self._atom_urn, self._atom_covariates, self._atom_levels)
        order = np.lexsort([self._atom_values - offsets[0], self._atom_urn])
        return (
            self._atom_values[order],
            self._masses[order],
            self._atom_covariates[order],
            self._atom_levels[order],
        )

    def _residual_atoms(self, draws: slice) -> Atoms:
        values, masses, covariates, levels = self._usual_atoms
        residuals = values - self.model.offsets(draws, self._atom_urn, covariates, levels)
        # Complex numbers sort by urn and then by residual, and the stable sort is quick on what is nearly in order.
        order = np.argsort(self._atom_urn + 1j * residuals, axis=1, kind="stable")
        before = np.zeros((len(residuals), len(masses) + 1))
        np.cumsum(masses[order], axis=1, out=before[:, 1:])
        return Atoms(np.array(np.take_along_axis(residuals, order, axis=1), order="C"), before, True)


def expected_steps(units: np.ndarray, atoms: np.ndarray, concentration: Floats) -> Floats:
    """About how many distinct values an urn's units take."""
    alpha = np.clip(concentration, 1e-12, 1e25)
    return np.minimum(units, atoms + alpha * np.log1p(units / alpha))
