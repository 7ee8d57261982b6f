"""A formula, two tables and `fit`'s options, checked and made into a `Survey`. `read_survey` lists the steps."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, group_counts
from pysurvdp.errors import SurveyError
from pysurvdp.files.headers import spelled
from pysurvdp.inputs.cells import (
    PopulationRows,
    SampleRows,
    code_both,
    make_weight_a_covariate,
    place_in_cells,
)
from pysurvdp.inputs.formula.agreement import Sampled, compare_covariates
from pysurvdp.inputs.formula.domains import check_domains, with_domains
from pysurvdp.inputs.formula.dot import Choice, candidates, choose_columns
from pysurvdp.inputs.formula.formulas import Formula, own_effects, parse_formula, without_places
from pysurvdp.inputs.formula.group_terms import Group, GroupLevels, code_groups, slope_columns
from pysurvdp.inputs.labels.matching import check_nesting, code_labels, row_codes
from pysurvdp.inputs.loading import load_tables, reserved_columns
from pysurvdp.inputs.options import FitOptions
from pysurvdp.inputs.population.census import Census
from pysurvdp.inputs.population.coverage import match_places, with_labels
from pysurvdp.inputs.population.table import Population, check_sample_fits
from pysurvdp.inputs.responses.response import read_response, warn_of_missing
from pysurvdp.inputs.sample_design import DesignLabels, find_frame_clusters
from pysurvdp.inputs.space_time.leaves import join_areas, place_in_time
from pysurvdp.inputs.survey import Survey
from pysurvdp.inputs.variance_units import find_variance_units, read_factors
from pysurvdp.inputs.weights import DesignEffects, read_weights


def read_survey(
    text: str, data: Any, population: Any, options: FitOptions, *, as_answers: bool = False
) -> Survey:
    """The survey of the formula `text`. Its design's effects are not estimated yet: `UnitModel.of` does that."""
    written = parse_formula(text, with_groups=True)
    design = _check_roles(written.response, options)
    formula = without_places(with_domains(written, options), options.area, options.time)
    table, frame, census, head = load_tables(formula, data, population, options, design)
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
    sampled = Sampled(units.table, units.values, units.leaf, units.weights, units.cluster)
    of_means = rows.means_only
    if options.weighting == "covariate":
        if formula.dot:
            raise SurveyError(
                "weighting='covariate' needs the covariates written out, not a '.'. Leave it out."
            )
        make_weight_a_covariate(units, rows)
        names.append(f"weight({options.weights})")
    centres, scales = units.x.mean(axis=0), units.x.std(axis=0)
    terms = len(names) - len(choice.columns)
    centres[terms:], scales[terms:] = 0.0, 1.0
    if terms:
        units.x, rows.x = (units.x - centres) / scales, rows.x - centres
        rows.x /= scales
    cells = place_in_cells([*formula.used, *dotted], units, rows, options)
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


def _shared_columns(sample: pd.DataFrame, population: Sequence[str]) -> pd.DataFrame:
    """The sample's columns that the population also has, spelled as the population spells them."""
    own = {name: spelled(name, sample.columns) for name in population}
    shared = {
        name: found
        for name, found in own.items()
        if found in sample.columns and (found == name or found not in own)
    }
    return sample[list(shared.values())].set_axis(list(shared), axis=1)
