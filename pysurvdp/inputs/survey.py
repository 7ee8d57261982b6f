"""A checked survey: what every model of `fit` and the predictor start from."""

import dataclasses
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Protocol, Self

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints, distinct_rows, group_counts, group_sums, kish_weights
from pysurvdp.inputs.formula.columns import Column
from pysurvdp.inputs.formula.formulas import Formula, parse_formula
from pysurvdp.inputs.labels.matching import code_labels
from pysurvdp.inputs.options import FitOptions
from pysurvdp.inputs.population.census import Census
from pysurvdp.inputs.replicates import Replicates
from pysurvdp.inputs.responses.response import Scale
from pysurvdp.inputs.weights import DesignEffects, NormalisedWeights

_LEAST_BEYOND = 0.02
"""A cluster taken with certainty keeps this share of its weight, so that the fit still sees it. A judgement."""


@dataclass(frozen=True)
class Observations:
    """What a likelihood or an urn is made of: sampled units, or their distinct values. Sorted by leaf."""

    leaf: Ints
    values: Floats
    covariates: Floats
    weights: Floats


class Coding(Protocol):
    """How a model made its own covariates and levels from those that were read."""

    @property
    def leaf_means(self) -> Floats:
        """Its covariates at the mean of each leaf's population."""

    def of_rows(self, x: Floats, leaf: Ints, levels: Ints) -> tuple[Floats, Ints]: ...

    def of_batch(self, x: Floats, leaf: Ints, levels: Ints) -> tuple[Floats, Ints]:
        """The same for rows that are not standardised yet."""


@dataclass(frozen=True, eq=False)
class Survey:
    """The sample and the population, in an order that does not depend on the user's rows.

    A leaf is an innermost area: the whole population at one level, a sub-area at three; with `time`, that in
    one period. A cell is the units of a leaf that have the same covariates and levels. Covariates are centred
    and scaled by the sample's.
    """

    options: FitOptions
    """The plain ones."""
    response: str
    terms: str
    """The formula's right side."""
    cluster_columns: tuple[str, ...]
    """The column of the first stage's clusters, if there is one. Those of replicate weights have none."""
    strata_columns: tuple[str, ...]
    coefficients: tuple[str, ...]
    columns: tuple[Column, ...]
    """Those that the formula's dot took. The last covariates are their positions, with centre 0 and scale 1."""
    left_out: tuple[tuple[str, str], ...]
    """The terms that were dropped and the columns that the dot could not take, each with the reason."""
    sources: tuple[tuple[str, ...], ...]
    """The columns that each covariate comes from."""
    agreement: pd.DataFrame
    """Those columns, as `compare_covariates` found them. A fit of format 2 has no rows."""
    leaf_slots: Floats
    """(leaf, slot): the population's mean `slot_shares`, or the sample's where the population lacks the leaf."""
    means_only: bool
    """True if a leaf has one cell, whose covariates are the leaf's means."""

    leaves: pd.DataFrame
    """Each leaf's labels."""
    frame: pd.DataFrame
    """The population table."""
    census: Census | None
    """A census that stays on disk. The frame then counts its rows, and a cell has their mean covariates."""
    units: pd.DataFrame
    """The sampled units' own row labels, and their columns that the population table has too."""

    sample_row: Ints
    """Each sampled unit's place among the others in the user's table; empty in a fit of format 2."""
    values: Floats
    leaf: Ints
    covariates: Floats
    design_weights: Floats
    """As given; empty without weights."""
    cluster: Ints
    """Each sampled unit's, numbered across the whole sample; empty without clusters."""
    stratum: Ints
    """Likewise."""
    replicate_factors: Floats
    """(sampled unit, replicate): the replicate weights over the weights; or else empty."""
    replicate_scales: Floats
    design_effects: DesignEffects
    unit_cell: Ints
    """−1 if the population does not cover the unit's area."""
    unit_row: Ints
    """Each sampled unit's row of the frame, if an id links them; or else empty."""

    row_cell: Ints
    row_size: Ints
    row_cluster: Ints
    """Each row's cluster, if the frame has the column. Unsampled clusters are numbered after the sampled ones."""
    cell_leaf: Ints
    cell_covariates: Floats
    covariate_centres: Floats
    covariate_scales: Floats

    scale: Scale
    """The answers, if the response is yes/no or ordered."""
    groups: tuple[str, ...]
    """The terms (1 | group) of the domains and the formula, such as "age:education"; then slopes, as "x | area"."""
    group_covariates: tuple[int, ...]
    """The covariate that each one's effects multiply, or −1."""
    group_levels: tuple[tuple[str, ...], ...]
    """Each one's levels. Those of all terms are numbered end to end."""
    unit_levels: Ints
    """(sampled unit, term)."""
    cell_levels: Ints
    leaf_time: Floats
    """Each leaf's place in time; empty without `time`."""
    neighbours: Ints
    """(pair, 2): areas or sub-areas, by their numbers in sorted order."""
    neighbour_depth: int
    """How many area columns name what the neighbours join; 0 without neighbours."""
    coding: Coding | None = None
    """Only in the survey that a model derives. It is not saved."""

    @property
    def area(self) -> tuple[str, ...]:
        return self.options.area

    @property
    def time(self) -> str | None:
        return self.options.time

    @property
    def weights_column(self) -> str | None:
        return self.options.weights

    @property
    def replicates(self) -> Replicates | None:
        """As factors of the weights."""
        own = self.options.replicates
        if own is None:
            return None
        return Replicates(self.replicate_factors.T, self.replicate_scales, own.mse, own.jackknife)

    @property
    def reported_by(self) -> tuple[str, ...]:
        """The default grouping: the outermost area, and the period."""
        return (*self.area[:1], *([] if self.time is None else [self.time]))

    @property
    def domain_terms(self) -> tuple[int, ...]:
        """The places in `groups` of the terms whose levels are a domain's whole groups."""
        return tuple(term for term, group in enumerate(self.groups) if group in self.options.domains)

    @property
    def formula(self) -> Formula:
        """Its written-out terms, and the groups of all its pooled terms in their order."""
        fixed = re.split(r"(?:^| \+ )\((?:1|0 \+ [^|]*) \| ", self.terms)[0] or "1"
        found = parse_formula(f"`~` ~ {fixed}", with_dot=True)
        names = (
            name.partition(" | ")[2] if at >= 0 else name
            for name, at in zip(self.groups, self.group_covariates, strict=True)
        )
        known = self.frame.columns
        groups = tuple((name,) if name in known else tuple(name.split(":")) for name in names)
        return Formula(self.response, found.terms, found.columns, groups)

    @property
    def varying(self) -> list[int]:
        """The covariates whose slopes vary between groups."""
        return [at for at in self.group_covariates if at >= 0]

    @property
    def written_terms(self) -> int:
        """How many covariates come before the dot's columns."""
        return len(self.coefficients) - len(self.columns)

    @property
    def nested(self) -> bool:
        """Whether an area has several leaves: its sub-areas, or its periods."""
        return self.leaves.shape[1] > 1

    @property
    def levels(self) -> int:
        return len(self.area) + 1

    @cached_property
    def outer(self) -> tuple[pd.DataFrame, Ints]:
        """The outermost areas' labels, and the one that each leaf lies in."""
        return code_labels(self.leaves, self.area[:1], role="population")

    @property
    def parent(self) -> Ints:
        return self.outer[1]

    @cached_property
    def sampled(self) -> Ints:
        """n of each leaf."""
        return np.bincount(self.leaf, minlength=len(self.leaves)).astype(np.int64)

    @cached_property
    def covered(self) -> Bools:
        """The leaves that the population has: all, unless it is partial."""
        return np.bincount(self.cell_leaf, minlength=len(self.leaves)) > 0

    @cached_property
    def sizes(self) -> Ints:
        """N of each leaf; 0 if it is not covered."""
        return group_counts(self.cell_leaf[self.row_cell], self.row_size, len(self.leaves))

    @cached_property
    def weights(self) -> Floats:
        """Each unit's weight in the likelihood and the urn; a leaf's add up to its effective size."""
        if self.design_effects != DesignEffects():
            return (
                self.normalised.unit / self.normalised.variances(self.design_effects, shared=False)[self.leaf]
            )
        if not self.design_weights.size:
            return np.ones(len(self.values))
        return kish_weights(self.leaf, self.represented, len(self.leaves))

    @cached_property
    def expansion(self) -> Floats:
        """Each unit's weight, scaled so that its leaf's add up to N, which is taken as large if it is unknown."""
        sizes = np.where(self.covered, self.sizes, 1000 * self.sampled)
        given = self.design_weights if self.design_weights.size else np.ones(len(self.values))
        return given / group_sums(self.leaf, given, len(self.leaves))[self.leaf] * sizes[self.leaf]

    @cached_property
    def represented(self) -> Floats:
        """The unsampled units that each sampled one stands for; if the frame has the clusters, those of other ones."""
        if self.row_cluster.size and self.design_weights.size:
            row_part, unit_part, part_leaf = self.frame_parts
            sizes = group_counts(row_part, self.row_size, len(part_leaf))[unit_part]
            return self.expansion * np.maximum(
                1 - sizes / np.bincount(unit_part, self.expansion)[unit_part], _LEAST_BEYOND
            )
        return np.maximum(self.expansion - self.options.linked, 1e-3)

    @cached_property
    def frame_parts(self) -> tuple[Ints, Ints, Ints]:
        """A part is a cluster's units in one leaf. Each row's part, each sampled unit's, and each part's leaf."""
        leaf = np.concatenate([self.cell_leaf[self.row_cell], self.leaf])
        first, part = distinct_rows(leaf, np.concatenate([self.row_cluster, self.cluster]))
        return part[: len(self.row_cell)], part[len(self.row_cell) :], leaf[first]

    @cached_property
    def normalised(self) -> NormalisedWeights:
        return NormalisedWeights(self.leaf, len(self.leaves), self.represented, self.cluster)

    @cached_property
    def ties(self) -> tuple[Ints, Ints]:
        """One unit for each distinct (cell, response), and each unit's place among those."""
        return distinct_rows(self.leaf, *self.unit_levels.T, *self.covariates.T, self.values)

    @cached_property
    def distinct(self) -> Ints:
        """k of each leaf."""
        return np.bincount(self.leaf[self.ties[0]], minlength=len(self.leaves)).astype(np.int64)

    def observations(self, *, distinct: bool) -> Observations:
        """What the baseline is fitted to: every unit, or under a DP on the responses the distinct values."""
        if not distinct:
            return Observations(self.leaf, self.values, self.covariates, self.weights)
        first, place = self.ties
        weights = group_sums(place, self.weights, len(first)) / np.bincount(place)
        weights = kish_weights(self.leaf[first], weights, len(self.leaves))
        if (effects := self.design_effects) != DesignEffects():
            # Ties lower the units' part of a mean's information, and leave the clusters' part as it is.
            kish = np.maximum(group_sums(self.leaf[first], weights, len(self.leaves)), 1)
            ties = effects.weighting * (1 - effects.correlation) * (1 / kish - self.normalised.unit_squares)
            variances = self.normalised.variances(effects, shared=False) + np.maximum(ties, 0)
            weights = weights / (kish * variances)[self.leaf[first]]
        return Observations(self.leaf[first], self.values[first], self.covariates[first], weights)

    def in_given_order(self, table: pd.DataFrame) -> pd.DataFrame:
        """A table of the sampled units, in the order of the user's rows."""
        if not self.sample_row.size:
            return table.sort_index(kind="stable")
        return table.iloc[np.argsort(self.sample_row)]

    def subset(self, keep: Bools) -> Self:
        """The same survey if only some of its units had been sampled. It keeps the design's effects."""
        names = ["values", "leaf", "covariates", "design_weights", "cluster", "stratum", "replicate_factors"]
        names += ["unit_cell", "unit_levels", "unit_row", "sample_row"]
        arrays = {name: getattr(self, name)[keep] for name in names if len(getattr(self, name))}
        return dataclasses.replace(self, units=self.units[keep], **arrays)

    def widened(self, **changes: Any) -> "Survey":
        """With further leaves, which have no sample, or another population. Its units weigh what they did."""
        survey = dataclasses.replace(self, **changes)
        vars(survey)["weights"] = self.weights
        return survey
