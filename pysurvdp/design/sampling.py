"""A sample's design, read from its columns: stages of strata and units, population sizes and weights."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.design.calibration import Calibration, check_calibration
from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.text_cells import check_values
from pysurvdp.inputs.arguments import Columns, check_columns, check_names, real_number
from pysurvdp.inputs.formula.formulas import Formula
from pysurvdp.inputs.labels.matching import code_labels, label_names
from pysurvdp.inputs.replicates import ReplicateColumns, Replicates, read_replicates
from pysurvdp.inputs.tables import numeric_column

LONELY_RULES = ("fail", "remove", "certainty", "adjust", "average")

# survey's own threshold, which lets a fraction that was rounded on export count as 1.
_COMPLETE = 1 - 1e-7


@dataclass(frozen=True)
class Stage:
    """One stage of sampling. After the first, the strata are the units of the stage before."""

    unit: Ints
    """Each row's sampling unit."""
    stratum: Ints
    """Each unit's stratum."""
    sampled: Ints
    """Each stratum's number of sampled units."""
    fraction: Floats
    """Each stratum's sampling fraction: 0 for sampling with replacement."""

    @property
    def row_stratum(self) -> Ints:
        return self.stratum[self.unit]

    @property
    def complete(self) -> Bools:
        """The strata in which every unit was taken."""
        return self.fraction > _COMPLETE

    @property
    def lonely(self) -> Bools:
        """The strata that have sampling variance, but only one unit to estimate it from."""
        return (self.sampled == 1) & ~self.complete


@dataclass(frozen=True)
class SampleDesign:
    """The stages that add to the variance, each row's weight, and the rule for lonely units."""

    stages: tuple[Stage, ...]
    weights: Floats
    lonely_psu: str
    replicates: Replicates | None = None
    """If given, they alone carry the variance, and the only stage is that of the rows."""
    calibration: Calibration | None = None

    @property
    def weighted(self) -> Bools:
        """The rows that have a weight, in the full sample or in some replicate."""
        return (self.weights != 0) | (self.replicates is not None and self.replicates.weights.any(axis=0))

    def counting(self, times: Floats) -> "SampleDesign":
        """With each row counted so many times, as a household is by its members."""
        replicates = self.replicates and replace(self.replicates, weights=self.replicates.weights * times)
        return replace(self, weights=self.weights * times, replicates=replicates)

    def degrees_of_freedom(self, inside: Bools | bool = True) -> int:
        """The PSUs less the strata of the rows `inside`, or the rank of their replicate weights less 1."""
        if self.replicates is not None:
            return self.replicates.rank(np.flatnonzero(self.weighted & inside)) - 1
        first = self.stages[0]
        units = np.unique(first.unit[self.weighted & inside])
        return len(units) - len(np.unique(first.stratum[units]))

    @property
    def relative(self) -> bool:
        """Whether the weights say nothing of the population's size: absent, or scaled to a mean of 1."""
        return not self.stages[0].fraction.any() and self.weights[self.weights > 0].mean() < 1.001


@dataclass(frozen=True)
class DesignColumns:
    """Where a table holds its design."""

    strata: tuple[str, ...]
    clusters: tuple[str, ...]
    weights: str | None
    fpc: tuple[str | float, ...]
    replicates: ReplicateColumns | None = None
    calibration: Formula | Calibration | None = None

    @property
    def covariates(self) -> tuple[str, ...]:
        return self.calibration.columns if isinstance(self.calibration, Formula) else ()

    @property
    def labels(self) -> list[str]:
        return [*self.strata, *self.clusters]

    @property
    def numbers(self) -> list[str]:
        replicates = self.replicates.names if self.replicates else ()
        return [column for column in (self.weights, *self.fpc, *replicates) if isinstance(column, str)]


def check_design_columns(
    strata: Columns,
    clusters: Columns,
    weights: str | None,
    fpc: object,
    replicates: ReplicateColumns | None = None,
    calibration: object = None,
) -> DesignColumns:
    check_names(weights=weights)
    nested = check_columns(clusters, "clusters")
    given = () if fpc is None else fpc if isinstance(fpc, list | tuple) else (fpc,)
    corrections = tuple(_check_correction(value) for value in given)
    if len(corrections) > len(nested) + 1:
        raise SurveyError(
            f"fpc has {len(corrections)} entries, but clusters names {len(nested)} column(s). "
            "Give one fpc for each stage, outermost first."
        )
    layers = check_columns(strata, "strata")
    columns = DesignColumns(layers, nested, weights, corrections, replicates, check_calibration(calibration))
    if calibration is not None and weights is None:
        raise SurveyError("calibration says to what the weights were calibrated. Give those weights too.")
    if replicates is not None:
        replicates.check_beside(
            weights, strata=layers, clusters=nested, fpc=corrections, calibration=calibration is not None
        )
    return columns


def _check_correction(value: object) -> str | float:
    if isinstance(value, str):
        return value
    if 0 <= real_number(value) < np.inf:
        return real_number(value)
    shown = repr(value) if np.isscalar(value) else type(value).__name__
    raise SurveyError(
        "fpc must be a column's name, a population size or a sampling fraction, "
        f"or a list with one for each stage, not {shown}."
    )


def read_design(
    table: pd.DataFrame, columns: DesignColumns, lonely_psu: str, inside: Bools | None = None
) -> SampleDesign:
    """The checked design. A cluster's label need only be distinct within its stratum and outer clusters.

    A lonely unit is no fault if it has no row `inside` and the weights are not calibrated: it adds no variance.
    """
    code_labels(table, list(dict.fromkeys(columns.labels)), role="sample")
    corrections = [_amounts(table, value) for value in columns.fpc]
    sizes = any((values > 1).any() for values in corrections)
    # A stage without an fpc is taken with replacement, so its variance holds that of all later stages.
    depth = max(min(len(columns.clusters), len(corrections) + 1), len(corrections), 1)
    labels, parent = code_labels(table, columns.strata, role="sample")
    stages = []
    for index in range(depth):
        if index < len(columns.clusters):
            nested = list(dict.fromkeys(columns.strata + columns.clusters[: index + 1]))
            unit_labels, unit = code_labels(table, nested, role="sample")
        else:
            unit_labels, unit = table[[]], np.arange(len(table), dtype=np.int64)
        stratum = np.empty(len(unit_labels), dtype=np.int64)
        stratum[unit] = parent
        sampled = np.bincount(stratum)
        fraction = np.zeros(len(sampled))
        if index < len(corrections):
            values = _per_stratum(corrections[index], parent, labels, columns.fpc[index])
            fraction = _fractions(values, sampled, labels, columns.fpc[index]) if sizes else values
        stages.append(Stage(unit, stratum, sampled, fraction))
        lonely = stages[-1].lonely
        if inside is not None and columns.calibration is None:
            lonely &= np.bincount(parent[inside], minlength=len(lonely)) > 0
        if lonely_psu == "fail" and lonely.any():
            raise SurveyError(_lonely_message(labels[lonely], index))
        labels, parent = unit_labels, unit
    weights = _weights(table, columns, stages)
    if isinstance(calibration := columns.calibration, Formula):
        calibration = Calibration.of_formula(calibration, table, weights)
    if columns.replicates is None:
        return SampleDesign(tuple(stages), weights, lonely_psu, calibration=calibration)
    return SampleDesign(tuple(stages), weights, "remove", read_replicates(table, columns.replicates, weights))


def _amounts(table: pd.DataFrame, source: str | float, *, signed: bool = False, remark: str = "") -> Floats:
    if not isinstance(source, str):
        return np.full(len(table), source)
    values = numeric_column(table, source, role="sample")
    remedy = "Every row is part of the design, with or without a response: give each a value of 0 or more."
    check_values(table, f"Column {source!r} of the sample", {"empty": np.isnan(values)}, remedy)
    if not signed:
        check_values(table, f"Column {source!r} of the sample", {"negative": values < 0}, remedy + remark)
    return values


def _per_stratum(values: Floats, stratum: Ints, labels: pd.DataFrame, source: str | float) -> Floats:
    largest = np.zeros(len(labels))
    np.maximum.at(largest, stratum, values)
    varying = np.unique(stratum[values < largest[stratum] * (1 - 1e-12)])
    if len(varying):
        raise SurveyError(
            f"The fpc {source!r} varies within {_places(labels.iloc[varying])}. It must be one number for "
            "each stratum, and at a later stage for each cluster: check strata, clusters and fpc's order."
        )
    return largest


def _fractions(sizes: Floats, sampled: Ints, labels: pd.DataFrame, source: str | float) -> Floats:
    small = sizes < sampled
    if small.any():
        first = np.argmax(small)
        raise SurveyError(
            f"The fpc {source!r} is below the number of sampled units in {_places(labels[small])} "
            f"({sizes[first]:g} against {sampled[first]:,}). Give each stage's number of units in the "
            "population, or else sampling fractions for all stages."
        )
    return sampled / sizes


def _weights(table: pd.DataFrame, columns: DesignColumns, stages: list[Stage]) -> Floats:
    if columns.weights is not None:
        calibrated = columns.replicates is not None or columns.calibration is not None
        remark = " Calibrated weights may be negative if calibration or replicate_weights is given."
        weights = _amounts(table, columns.weights, signed=calibrated, remark=remark)
        if weights.sum() <= 0:
            fault = "add up to 0 or less" if weights.any() else "are all 0"
            raise SurveyError(f"The weights in column {columns.weights!r} {fault}. Check the column.")
        return weights
    if not columns.fpc:
        return np.ones(len(table))
    probability = np.prod([stage.fraction[stage.row_stratum] for stage in stages], axis=0)
    if not probability.all():
        raise SurveyError(
            "The weights cannot be worked out from fpc, which is absent or 0 for a stage. "
            "Give weights, or an fpc for every stage of clusters."
        )
    return 1 / probability


def _places(labels: pd.DataFrame) -> str:
    if not len(labels.columns):
        return "the sample"
    return f"{' / '.join(labels.columns)} {listing(label_names(labels))}"


def _lonely_message(labels: pd.DataFrame, stage: int) -> str:
    unit, remedy = ("PSU", "Merge strata") if stage == 0 else (f"unit at stage {stage + 1}", "Merge clusters")
    if not len(labels.columns):
        return "The sample has only one PSU, so no variance can be estimated. Check clusters."
    return (
        f"There is only one {unit} in {_places(labels)}, so the variance there cannot be estimated. "
        f"{remedy}, or set lonely_psu (--lonely-psu) to 'remove' or 'certainty' (adds no variance), "
        "'adjust' (conservative) or 'average' (adds the other strata's average)."
    )
