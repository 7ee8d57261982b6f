"""The arguments of `fit` that describe the data, checked and made into a `Survey`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, group_counts, group_sums
from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.file import Codes
from pysurvdp.files.headers import spelled
from pysurvdp.inputs.arguments import Columns, check_columns
from pysurvdp.inputs.design_effects import DesignEffects
from pysurvdp.inputs.formula.extrapolation import SampleRange
from pysurvdp.inputs.formula.formulas import design_matrices, parse_formula, without_places
from pysurvdp.inputs.formula.group_terms import code_groups
from pysurvdp.inputs.labels.matching import check_nesting
from pysurvdp.inputs.labels.respelling import as_in_population
from pysurvdp.inputs.population.census import open_census, summarise_census
from pysurvdp.inputs.population.coverage import match_places, with_labels
from pysurvdp.inputs.population.placing import code_covariates, link_units, load_frame, place_units
from pysurvdp.inputs.population.poststrata import raise_cells
from pysurvdp.inputs.population.table import check_sample_fits
from pysurvdp.inputs.responses.response import Scale, read_response, warn_of_missing
from pysurvdp.inputs.sample_design import DesignLabels, find_frame_clusters, with_design_effects
from pysurvdp.inputs.space_time.leaves import join_areas, place_in_time
from pysurvdp.inputs.survey import Survey
from pysurvdp.inputs.tables import load_table
from pysurvdp.inputs.weights import read_weights

_APART = 1024.0
"""The distance between two levels, so that the nearest cell to a unit has its own levels if any cell has."""


def read_survey(
    formula: str,
    data: Any,
    *,
    population: Any,
    area: Columns = None,
    size: str | None = None,
    weights: str | None = None,
    clusters: Columns = None,
    strata: Columns = None,
    id: str | None = None,
    weight_as_covariate: bool = False,
    missing: Codes = None,
    population_area: Columns = None,
    order: Scale | Sequence[Any] | None = None,
    as_answers: bool = False,
    neighbours: Any = None,
    time: str | None = None,
    partial: bool = False,
) -> Survey:
    parsed, areas = parse_formula(formula, with_groups=True), check_columns(area, "area")
    if len(areas) > 2:
        raise SurveyError(f"area takes one column or two, outermost first, not {listing(areas)}.")
    for name, column in (("weights", weights), ("id", id), ("size", size), ("time", time)):
        if not isinstance(column, str | None):
            raise SurveyError(f"{name} must be a column's name, not {type(column).__name__}.")
    if parsed.response in areas:
        raise SurveyError(f"{parsed.response!r} is both the response and an area. Name another column.")
    design = DesignLabels.check(clusters, strata, areas, parsed.response)
    if time in (parsed.response, *areas):
        raise SurveyError(f"{time!r} is both the time and the response or an area. Name another column.")
    places, own_names = (
        (*areas, *([] if time is None else [time])),
        check_columns(population_area, "population_area"),
    )
    own_names += places[len(areas) :] * bool(own_names)
    written, parsed = parsed.right_side, without_places(parsed, areas, time)
    ids, used = [] if id is None else [id], list(dict.fromkeys([*parsed.columns, *parsed.group_columns]))
    needed = [parsed.response, *places, *used, *ids, *([] if weights is None else [weights])]
    table = load_table(
        data,
        role="sample",
        columns=[*needed, *design.columns],
        labels=[*design.columns, *(name for name in places if name in areas or name not in used), *ids],
        covariates=used,
        responses=[parsed.response],
        missing=missing,
    )
    keys, others = list(dict.fromkeys([*places, *parsed.group_columns])), [*parsed.columns, *ids]
    renamed = dict(zip(places, own_names, strict=False))
    frame, census = open_census(population, keys, others, size, renamed, whole=weight_as_covariate)
    if census is None:
        frame = load_frame(frame, places, size, parsed, id, population_area=own_names or None, sample=table)
    table = as_in_population(table, frame.table if census is None else census.head(used), used)

    values, scale = read_response(table, parsed.response, order=order, as_answers=as_answers)
    warn_of_missing(table, parsed.response, values)
    # A row without a response needs no area, but one that it names must exist.
    named = ~np.isnan(values) | table[list(places)].notna().all(axis=1).to_numpy()
    matched = match_places(table[named], frame.table, places, partial)
    check_nesting(matched.labels[list(areas)])
    answered = ~np.isnan(values[named])
    table, values, leaf = table[named][answered], values[named][answered], matched.sample[answered]
    sizes = group_counts(matched.population, frame.sizes, len(matched.labels))
    has_rows = np.bincount(matched.population, minlength=len(sizes)) > 0
    check_sample_fits(matched.labels, np.bincount(leaf, minlength=len(sizes)) * has_rows, sizes)
    design_weights = np.empty(0) if weights is None else read_weights(table, weights)

    if census is None:
        names, x, frame_x, means_only = code_covariates(parsed, table, leaf, frame, matched.population)
        outside = frame.sizes * SampleRange.of(x).outside(frame_x)
    else:
        (names, x, _), means_only = design_matrices(parsed, table, table), False
        census, frame_x, outside = summarise_census(census, parsed, table, x, id, leaf, matched.population)
    SampleRange.of(x).warn_of_areas(
        matched.labels, group_sums(matched.population, outside, len(sizes)), sizes
    )
    levels = code_groups(
        parsed.groups, table, with_labels(frame.table, table[~has_rows[leaf]], parsed.group_columns)
    )
    levels = replace(levels, population=levels.population[: len(frame_x)])
    cluster, stratum = design.code(table)
    ranking = np.lexsort(
        [
            *(codes for codes in (stratum, cluster) if codes.size),
            *([design_weights] if weights else []),
            *levels.sample.T,
            *x.T[::-1],
            values,
            leaf,
        ]
    )
    table, values, leaf, x = table.iloc[ranking], values[ranking], leaf[ranking], x[ranking]
    design_weights = design_weights[ranking] if weights else design_weights
    cluster, stratum = (codes[ranking] if codes.size else codes for codes in (cluster, stratum))
    if weight_as_covariate:
        if frame.table.shape[0] > len(sizes) and names:
            frame_x = _leaf_means(frame_x, frame.sizes, matched.population)
        relative, expected = _weight_covariate(design_weights, leaf, sizes)
        names, means_only, design_weights = [*names, f"weight({weights})"], True, np.empty(0)
        x, frame_x = np.column_stack([x, relative]), np.column_stack([frame_x, expected[matched.population]])
    centres, scales = x.mean(axis=0), x.std(axis=0)
    x, frame_x = (x - centres) / scales, (frame_x - centres) / scales
    covered = has_rows[leaf]
    unit_row = link_units(table, frame, id if census is None else None, leaf, matched.population, covered)
    unit_levels, terms, row_leaf = levels.sample[ranking], len(parsed.groups), matched.population
    # A census on disk has one cell for each leaf and levels.
    width = x.shape[1] if census is None else 0
    unit_keys, row_keys = np.hstack([_APART * unit_levels, x[:, :width]]), frame_x[:, :width]
    if terms:
        row_keys = np.hstack([_APART * levels.population, row_keys])
    if used and not (frame.census or means_only) and covered.any():
        columns = list(dict.fromkeys([*places, *used]))
        frame, row_leaf, row_keys = raise_cells(
            table[covered], leaf[covered], unit_keys[covered], frame, row_leaf, row_keys, columns
        )
    cell_leaf, cell_keys, row_cell, unit_cell = place_units(
        table, leaf, unit_keys, frame, row_leaf, row_keys, unit_row, means_only=means_only
    )
    if census is not None and names:
        means = np.empty((len(cell_leaf), len(names)))
        means[row_cell] = _leaf_means(frame_x, frame.sizes, row_cell)
        cell_keys = np.hstack([cell_keys, means])
    pairs, neighbour_depth = join_areas(neighbours, matched.labels, areas)
    survey = Survey(
        response=parsed.response,
        terms=written,
        area=areas,
        weights_column=weights,
        cluster_columns=design.clusters[:1],
        strata_columns=design.strata,
        coefficients=tuple(names),
        means_only=means_only,
        leaves=matched.labels,
        frame=frame.table,
        census=census,
        units=_shared_columns(table, list(frame.table.columns) if census is None else census.columns),
        values=values,
        leaf=leaf,
        covariates=x,
        design_weights=design_weights,
        cluster=cluster,
        stratum=stratum,
        design_effects=DesignEffects(),
        unit_cell=unit_cell,
        unit_row=unit_row,
        row_cell=row_cell,
        row_size=frame.sizes,
        row_cluster=np.empty(0, dtype=np.int64),
        cell_leaf=cell_leaf,
        cell_covariates=np.ascontiguousarray(cell_keys[:, terms:]),
        covariate_centres=centres,
        covariate_scales=scales,
        scale=scale,
        groups=tuple(":".join(group) for group in parsed.groups),
        group_levels=levels.labels,
        unit_levels=unit_levels,
        cell_levels=(cell_keys[:, :terms] / _APART).astype(np.int64),
        time=time,
        leaf_time=place_in_time(matched.labels, time),
        neighbours=pairs,
        neighbour_depth=neighbour_depth,
    )
    return with_design_effects(find_frame_clusters(survey) if census is None and covered.all() else survey)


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


def _weight_covariate(weights: Floats, leaf: Ints, sizes: Ints) -> tuple[Floats, Floats]:
    """Each unit's weight over its leaf's mean weight, and the mean of that among each leaf's N units.

    A unit of relative weight v stands for a number of units proportional to v, so the population's mean
    of v is the sample's mean of v², not 1.
    """
    if not weights.size:
        raise SurveyError("weighting='covariate' needs weights. Name their column.")
    relative = weights * np.bincount(leaf)[leaf] / group_sums(leaf, weights, len(sizes))[leaf]
    if np.ptp(relative) < 1e-9:
        raise SurveyError(
            "The weights are equal within every area, so they cannot be a covariate. Leave them out."
        )
    return relative, np.full(len(sizes), np.mean(relative**2))
