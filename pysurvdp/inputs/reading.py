"""A formula, two tables and `fit`'s options, checked and made into a `Survey`. `read_survey` lists the steps."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints, group_counts, group_sums
from pysurvdp.errors import SurveyError
from pysurvdp.files.headers import spelled
from pysurvdp.inputs.formula.agreement import Sampled, Tally, compare_covariates
from pysurvdp.inputs.formula.columns import Column, slot_sums, with_positions
from pysurvdp.inputs.formula.domains import check_domains, with_domains
from pysurvdp.inputs.formula.dot import Choice, candidates, choose_columns, compared_columns
from pysurvdp.inputs.formula.extrapolation import SampleRange
from pysurvdp.inputs.formula.formulas import (
    CodedTerms,
    Formula,
    design_matrices,
    own_effects,
    parse_formula,
    without_places,
)
from pysurvdp.inputs.formula.group_terms import Group, GroupLevels, code_groups, slope_columns
from pysurvdp.inputs.labels.matching import check_nesting, code_labels, row_codes
from pysurvdp.inputs.labels.respelling import as_in_population, in_one_case
from pysurvdp.inputs.options import FitOptions
from pysurvdp.inputs.population.census import Census, open_census, summarise_census
from pysurvdp.inputs.population.coverage import match_places, with_labels
from pysurvdp.inputs.population.placing import code_covariates, link_units, load_frame, place_units
from pysurvdp.inputs.population.poststrata import raise_cells
from pysurvdp.inputs.population.table import Population, check_sample_fits
from pysurvdp.inputs.responses.response import read_response, warn_of_missing
from pysurvdp.inputs.sample_design import DesignLabels, find_frame_clusters
from pysurvdp.inputs.space_time.leaves import in_order_of_time, join_areas, place_in_time
from pysurvdp.inputs.survey import Survey
from pysurvdp.inputs.tables import load_table
from pysurvdp.inputs.variance_units import find_variance_units, read_factors
from pysurvdp.inputs.weights import DesignEffects, read_weights

_APART = 1024.0
"""The distance between two levels, so that the nearest cell to a unit has its own levels if any cell has."""


@dataclass
class SampleRows:
    """The sample's rows that have a response. Later steps fill in the last five fields."""

    table: pd.DataFrame
    values: Floats
    leaf: Ints
    weights: Floats
    row: Ints
    """Each one's place in the user's order."""
    x: Floats = field(init=False)
    levels: Ints = field(init=False)
    cluster: Ints = field(init=False)
    stratum: Ints = field(init=False)
    factors: Floats = field(init=False)


@dataclass
class PopulationRows:
    frame: Population
    census: Census | None
    leaves: pd.DataFrame
    leaf: Ints
    sizes: Ints
    """Each leaf's N."""
    covered: Bools
    """Whether each leaf has rows."""
    x: Floats = field(init=False)
    levels: Ints = field(init=False)
    slots: Floats = field(init=False)
    means_only: bool = False
    tallies: dict[Column, Tally] = field(default_factory=dict)
    linked: list[pd.DataFrame] = field(default_factory=list)
    """Of a census on disk: the rows that may be sampled ones."""


def read_survey(
    text: str, data: Any, population: Any, options: FitOptions, *, as_answers: bool = False
) -> Survey:
    """The survey of the formula `text`. Its design's effects are not estimated yet: `UnitModel.of` does that."""
    written = parse_formula(text, with_groups=True)
    design = _check_roles(written.response, options)
    formula = without_places(with_domains(written, options), options.area, options.time)
    table, frame, census, head = _load_tables(formula, data, population, options, design)
    values, scale = read_response(table, formula.response, order=options.order, as_answers=as_answers)
    warn_of_missing(table, formula.response, values)
    units, rows = _match_leaves(table, values, frame, census, options)
    check_domains(units.table, options)
    choice = _choose_columns(formula, units, rows, head, options)
    coded = code_both(formula, choice.columns, units, rows, options)
    dotted = [column.name for column in choice.columns]
    names, sources = [*coded.names, *dotted], (*coded.sources, *((name,) for name in dotted))
    varying = slope_columns(formula.slopes, coded.names)
    levels = _code_levels(formula, [group for _, group in varying], units, rows, options)
    loaded = (-1,) * (len(levels.groups) - len(varying)) + tuple(at for at, _ in varying)
    units.cluster, units.stratum = design.code(units.table)
    units.factors, replicate_scales = read_factors(table, options, ~np.isnan(values))
    _sort(units)
    if units.factors.size:
        outer = code_labels(rows.leaves, options.area[:1], role="population", quiet=True)[1]
        units.cluster, units.stratum = find_variance_units(units.factors, units.leaf, outer[units.leaf])
    sampled, of_means = (
        Sampled(units.table, units.values, units.leaf, units.weights, units.cluster),
        rows.means_only,
    )
    if options.weighting == "covariate":
        if formula.dot:
            raise SurveyError(
                "weighting='covariate' needs the covariates written out, not a '.'. Leave it out."
            )
        _make_weight_a_covariate(units, rows)
        names.append(f"weight({options.weights})")
    centres, scales = units.x.mean(axis=0), units.x.std(axis=0)
    terms = len(names) - len(choice.columns)
    centres[terms:], scales[terms:] = 0.0, 1.0
    if terms:
        units.x, rows.x = (units.x - centres) / scales, rows.x - centres
        rows.x /= scales
    cells = place_in_cells([*_used_columns(formula), *dotted], units, rows, options)
    agreement = compare_covariates(
        rows.tallies,
        sampled,
        written=formula.columns,
        twins=_twins(units, rows, cells["unit_row"]),
        means_only=of_means,
    )
    pairs, neighbour_depth = join_areas(options, rows.leaves, rows.leaf)
    survey = Survey(
        options=FitOptions(**options.plain()),
        response=formula.response,
        terms=written.right_side,
        cluster_columns=design.clusters[:1],
        strata_columns=design.strata,
        coefficients=tuple(names),
        columns=choice.columns,
        left_out=(*coded.dropped, *choice.left_out),
        sources=sources,
        agreement=agreement,
        sample_row=units.row,
        leaf_slots=rows.slots,
        means_only=rows.means_only,
        leaves=rows.leaves,
        frame=rows.frame.table,
        census=rows.census,
        units=_shared_columns(units.table, census.columns if census else list(rows.frame.table.columns)),
        values=units.values,
        leaf=units.leaf,
        covariates=units.x,
        design_weights=units.weights,
        cluster=units.cluster,
        stratum=units.stratum,
        replicate_factors=units.factors,
        replicate_scales=replicate_scales,
        design_effects=DesignEffects(),
        row_size=rows.frame.sizes,
        row_cluster=np.empty(0, dtype=np.int64),
        covariate_centres=centres,
        covariate_scales=scales,
        scale=scale,
        groups=tuple(
            (f"{names[at]} | " if at >= 0 else "") + ":".join(group)
            for at, group in zip(loaded, levels.groups, strict=True)
        ),
        group_covariates=loaded,
        group_levels=levels.labels,
        unit_levels=units.levels,
        leaf_time=place_in_time(rows.leaves, options.time),
        neighbours=pairs,
        neighbour_depth=neighbour_depth,
        **cells,
    )
    within = options.linked and census is None and rows.covered[units.leaf].all()
    return find_frame_clusters(survey) if within else survey


def _check_roles(response: str, options: FitOptions) -> DesignLabels:
    """No column may play two parts that exclude each other."""
    if response in options.area:
        raise SurveyError(f"{response!r} is both the response and an area. Name another column.")
    if options.time in (response, *options.area):
        raise SurveyError(
            f"{options.time!r} is both the time and the response or an area. Name another column."
        )
    if replicates := options.replicates:
        replicates.check_beside(options.weights, strata=options.strata, clusters=options.clusters)
    return DesignLabels.check(options.clusters, options.strata, options.area, response)


def _load_tables(
    formula: Formula, data: Any, population: Any, options: FitOptions, design: DesignLabels
) -> tuple[pd.DataFrame, Population, Census | None, pd.DataFrame]:
    """The sample, spelled as the population is; the population; its census, if that stays on disk; and its rows.

    Of a census on disk those are the first ones, with the columns that may be covariates.
    """
    places, used = options.places, _used_columns(formula)
    ids, weights = ([] if name is None else [name] for name in (options.id, options.weights))
    weights += options.replicates.names if options.replicates else ()
    table = load_table(
        data,
        role="sample",
        columns=[formula.response, *places, *used, *ids, *weights, *design.columns],
        labels=[
            *design.columns,
            *(name for name in places if name in options.area or name not in used),
            *ids,
        ],
        covariates=used,
        responses=[formula.response],
        missing=options.missing,
        guess=options.guess,
    )
    return load_beside(formula, table, population, options)


def load_beside(
    formula: Formula, table: pd.DataFrame, population: Any, options: FitOptions, also: Sequence[str] = ()
) -> tuple[pd.DataFrame, Population, Census | None, pd.DataFrame]:
    """The same for a sample that is loaded. The columns `also` are covariates, if the population has them."""
    places, size, used = options.places, options.size, _used_columns(formula)
    ids = [] if options.id is None else [options.id]
    own = (*options.population_area, *places[len(options.area) :]) if options.population_area else ()
    keys, others = list(dict.fromkeys([*places, *formula.group_columns])), [*formula.columns, *ids]
    renamed, whole = dict(zip(places, own, strict=False)), options.weighting == "covariate"
    shared = [*also, *candidates(formula, table.columns, reserved_columns(options))]
    frame, census = open_census(
        population, keys, others, size, renamed, whole=whole, guess=options.guess, optional=shared
    )
    if census is None:
        frame = load_frame(
            frame,
            places,
            size,
            formula,
            options.id,
            population_area=own or None,
            time=options.time,
            sample=table,
            optional=shared,
            guess=options.guess,
        )
        if options.time not in used:
            frame = replace(frame, table=in_order_of_time(frame.table, options.time))
    used += [name for name in shared if name in (census or frame.table).columns]
    head = frame.table if census is None else census.telling_rows(used)
    known = head if census is None else census.labelled_rows(table, used)
    return in_one_case(as_in_population(table, known, used), head, formula.columns), frame, census, head


def reserved_columns(options: FitOptions) -> list[str | None]:
    """Those that the dot of a formula does not take."""
    design = [options.id, options.weights, *options.clusters, *options.strata]
    design += options.replicates.names if options.replicates else ()
    return [*options.places, *options.population_area, options.size or "N", *design, *options.domains]


def _choose_columns(
    formula: Formula, units: SampleRows, rows: PopulationRows, head: pd.DataFrame, options: FitOptions
) -> Choice:
    shared = candidates(formula, units.table.columns.intersection(head.columns), reserved_columns(options))
    return choose_columns(
        formula,
        shared,
        units.table,
        head,
        places=options.places,
        outcomes={"the response": units.values},
        units=len(head) if rows.census is None else int(rows.sizes.sum()),
        known=(rows.census or head).columns,
    )


def _used_columns(formula: Formula) -> list[str]:
    return list(dict.fromkeys([*formula.columns, *formula.group_columns]))


def _match_leaves(
    table: pd.DataFrame, values: Floats, frame: Population, census: Census | None, options: FitOptions
) -> tuple[SampleRows, PopulationRows]:
    """Both tables' rows with their leaves. A row without a response needs no area, but one that it names must exist."""
    named = ~np.isnan(values) | table[list(options.places)].notna().all(axis=1).to_numpy()
    matched = match_places(table[named], frame.table, options.places, options.partial)
    check_nesting(matched.labels[list(options.area)])
    answered = ~np.isnan(values[named])
    table, values, leaf = table[named][answered], values[named][answered], matched.sample[answered]
    sizes = group_counts(matched.population, frame.sizes, len(matched.labels))
    covered = np.bincount(matched.population, minlength=len(sizes)) > 0
    if options.linked:
        check_sample_fits(matched.labels, np.bincount(leaf, minlength=len(sizes)) * covered, sizes)
    weights = np.empty(0) if options.weights is None else read_weights(table, options.weights)
    rows = PopulationRows(frame, census, matched.labels, matched.population, sizes, covered)
    return SampleRows(table, values, leaf, weights, np.arange(len(leaf))), rows


def code_both(
    formula: Formula,
    columns: tuple[Column, ...],
    units: SampleRows,
    rows: PopulationRows,
    options: FitOptions,
) -> CodedTerms:
    """Give both tables their design matrices, tally the population, and warn of areas outside the sample's range."""
    table, frame, leaves = units.table, rows.frame, len(rows.sizes)
    if rows.census is None:
        coded, rows.means_only = code_covariates(formula, table, units.leaf, frame, rows.leaf)
        outside = frame.sizes.astype(float) * SampleRange.of(coded.sample).outside(coded.population)
        rows.x = with_positions(coded.population, columns, frame.table)
        dotted = dict(zip(columns, rows.x.T[len(coded.names) :], strict=True))
        for column in compared_columns(formula, coded.factors, columns, table):
            values = frame.table.reindex(columns=[column.name])[column.name]  # A table of means may lack it.
            positions = dotted[column] if column in dotted else column.positions(values)
            sizes = None if frame.census else frame.sizes
            rows.tallies[column] = Tally.of(column, values, positions, rows.leaf, leaves, sizes)
    else:
        settled = rows.census.settle_codes(formula, table)
        coded = design_matrices(formula, settled, settled)
        compared = compared_columns(formula, coded.factors, columns, table)
        census = replace(
            rows.census, terms=formula.terms, sample=settled[list(formula.columns)], positioned=columns
        )
        rows.census, sums = summarise_census(
            census, table, coded.sample, compared, options.id, units.leaf, rows.leaf, leaves
        )
        rows.x, outside = sums.keys[:, 2:] / np.maximum(sums.keys[:, :1], 1), sums.keys[:, 1]
        rows.tallies, rows.linked = (
            dict(zip(compared, sums.tallies, strict=True)),
            [each for each, _ in sums.linked],
        )
    SampleRange.of(coded.sample).warn_of_areas(
        rows.leaves, group_sums(rows.leaf, outside, leaves), rows.sizes
    )
    units.x = with_positions(coded.sample, columns, table)
    dotted = dict(zip(columns, units.x.T[len(coded.names) :], strict=True))
    if columns and not frame.census and np.bincount(rows.leaf).max() == 1:  # Means, unless the units agree.
        row = pd.Index(rows.leaf).get_indexer(pd.Index(units.leaf))
        whole = (row >= 0) & _are_whole(table, [*formula.columns, *(column.name for column in columns)])
        rows.means_only |= not np.allclose(rows.x[row][whole], units.x[whole], atol=1e-4)
    slots = [rows.tallies[column].slots.copy() for column in columns]
    for (column, positions), own in zip(dotted.items(), slots, strict=True):
        own[rows.sizes == 0] = slot_sums(column, positions, units.leaf, leaves)[rows.sizes == 0]
        own[~own.any(axis=1)] = own.sum(axis=0)
    rows.slots = np.hstack([np.empty((leaves, 0)), *(own / own.sum(axis=1, keepdims=True) for own in slots)])
    return coded


def _are_whole(table: pd.DataFrame, columns: list[str]) -> Bools:
    return table[columns].notna().all(axis=1).to_numpy()


def _twins(units: SampleRows, rows: PopulationRows, unit_row: Ints) -> pd.DataFrame | None:
    """The compared columns of each unit's own row of the census, if an id links them; empty where it has none."""
    names = [column.name for column in rows.tallies]
    if rows.census is not None and rows.linked:
        return pd.concat(rows.linked)[names].reindex(rows.census.linked_rows[units.row])
    return rows.frame.table[names].reset_index(drop=True).reindex(unit_row) if unit_row.size else None


def _code_levels(
    formula: Formula, sloped: list[Group], units: SampleRows, rows: PopulationRows, options: FitOptions
) -> GroupLevels:
    """Give both tables their levels of each (1 | group), and name those. Uncovered areas may have their own."""
    outside = ~rows.covered[units.leaf]
    known = with_labels(rows.frame.table, units.table[outside], formula.group_columns)
    leaf = np.concatenate([rows.leaf, units.leaf[outside], units.leaf]) if formula.groups else rows.leaf[:0]
    places = own_effects(options.area, options.time)
    settled = [row_codes(rows.leaves, columns)[leaf] for columns in places if columns]
    levels = code_groups(formula.groups, units.table, known, settled, sloped)
    units.levels, rows.levels = levels.sample, levels.population[: len(rows.leaf)]
    return levels


def _sort(units: SampleRows) -> None:
    """By leaf, and then by all else that a fit sees, so that the order of the user's rows cannot matter."""
    pattern = (units.factors * np.sqrt(2 + np.arange(units.factors.shape[1]))).sum(axis=1)
    design = [keys for keys in (pattern, units.stratum, units.cluster, units.weights) if keys.size]
    order = np.lexsort([*design, *units.levels.T, *units.x.T[::-1], units.values, units.leaf])
    for name, column in vars(units).items():
        if len(column):
            setattr(units, name, column.iloc[order] if name == "table" else column[order])


def place_in_cells(
    used: list[str], units: SampleRows, rows: PopulationRows, options: FitOptions
) -> dict[str, Any]:
    """The survey's fields that form the population's cells, and take each sampled unit out of one.

    A table's cell that is smaller than its sample is raised, which replaces `rows.frame`.
    """
    table, leaf, covered, held = units.table, units.leaf, rows.covered[units.leaf], rows.census is None
    unit_row = link_units(table, rows.frame, options.id if held else None, leaf, rows.leaf, covered)
    # A census on disk has one cell for each leaf and levels.
    terms, width = units.levels.shape[1], units.x.shape[1] if held else 0
    unit_keys, row_keys = np.hstack([_APART * units.levels, units.x[:, :width]]), rows.x[:, :width]
    if terms:
        row_keys = np.hstack([_APART * rows.levels, row_keys])
    row_leaf, whole = rows.leaf, _are_whole(table, used)
    if (
        used
        and options.linked
        and not (rows.frame.census or rows.means_only)
        and (covered := covered & whole).any()
    ):
        columns = list(dict.fromkeys([*options.places, *used]))
        rows.frame, row_leaf, row_keys = raise_cells(
            table[covered], leaf[covered], unit_keys[covered], rows.frame, row_leaf, row_keys, columns
        )
    cell_leaf, cell_keys, row_cell, unit_cell = place_units(
        table,
        leaf,
        unit_keys,
        rows.frame,
        row_leaf,
        row_keys,
        unit_row,
        by_leaf=rows.means_only or not options.linked,
        whole=whole,
    )
    cell_x = np.ascontiguousarray(cell_keys[:, terms:])
    if not held and rows.x.shape[1]:
        cell_x = np.empty((len(cell_leaf), rows.x.shape[1]))
        cell_x[row_cell] = _leaf_means(rows.x, rows.frame.sizes, row_cell)
    return {
        "cell_leaf": cell_leaf,
        "cell_covariates": cell_x,
        "cell_levels": (cell_keys[:, :terms] / _APART).astype(np.int64),
        "row_cell": row_cell,
        "unit_cell": unit_cell,
        "unit_row": unit_row,
    }


def _shared_columns(sample: pd.DataFrame, population: Sequence[str]) -> pd.DataFrame:
    """The sample's columns that the population also has, spelled as the population spells them."""
    own = {name: spelled(name, sample.columns) for name in population}
    shared = {
        name: found
        for name, found in own.items()
        if found in sample.columns and (found == name or found not in own)
    }
    return sample[list(shared.values())].set_axis(list(shared), axis=1)


def _leaf_means(frame_x: Floats, row_size: Ints, row_leaf: Ints) -> Floats:
    """Each row's covariates replaced by its leaf's means."""
    order = np.lexsort([*frame_x.T, row_leaf])
    leaves, sizes = int(row_leaf.max()) + 1, row_size[order].astype(float)
    totals = np.column_stack([group_sums(row_leaf[order], sizes * x, leaves) for x in frame_x[order].T])
    return (totals / np.maximum(group_sums(row_leaf[order], sizes, leaves), 1)[:, None])[row_leaf]


def _make_weight_a_covariate(units: SampleRows, rows: PopulationRows) -> None:
    """The covariate is each unit's weight over its leaf's mean weight. The population has only its leaves' means.

    A unit of relative weight v stands for a number of units proportional to v, so the population's mean
    of v is the sample's mean of v², not 1.
    """
    weights, leaf = units.weights, units.leaf
    if not weights.size:
        raise SurveyError("weighting='covariate' needs weights. Name their column.")
    relative = weights * np.bincount(leaf)[leaf] / group_sums(leaf, weights, len(rows.sizes))[leaf]
    if np.ptp(relative) < 1e-9:
        raise SurveyError(
            "The weights are equal within every area, so they cannot be a covariate. Leave them out."
        )
    if len(rows.leaf) > len(rows.sizes) and rows.x.shape[1]:
        rows.x = _leaf_means(rows.x, rows.frame.sizes, rows.leaf)
    rows.x = np.column_stack([rows.x, np.full(len(rows.x), np.mean(relative**2))])
    units.x, units.weights, rows.means_only = np.column_stack([units.x, relative]), np.empty(0), True
