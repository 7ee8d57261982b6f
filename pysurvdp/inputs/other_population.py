"""Another population for a survey that is fitted already, with its covariates coded as the fit's own were."""

from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Ints
from pysurvdp.errors import SurveyError, listing, recording
from pysurvdp.inputs.cells import PopulationRows, SampleRows, code_both, place_in_cells
from pysurvdp.inputs.formula.agreement import Sampled, compare_covariates
from pysurvdp.inputs.formula.group_terms import code_groups
from pysurvdp.inputs.labels.matching import check_nesting
from pysurvdp.inputs.labels.respelling import in_sample
from pysurvdp.inputs.labels.spelling import label_key
from pysurvdp.inputs.loading import load_beside
from pysurvdp.inputs.population.coverage import match_places, with_labels
from pysurvdp.inputs.survey import Survey


def with_population(survey: Survey, population: Any) -> Survey:
    """The survey with this population, which none of its sample is part of.

    Leaves and levels keep their numbers. New leaves follow the old ones, and the k-th new level is numbered −1 − k.
    """
    formula, dotted = survey.formula, [column.name for column in survey.columns]
    options = replace(survey.options, id=None, linked=False)
    lost = survey.means_only and not set(formula.columns) <= set(survey.units)
    if lost or options.weighting == "covariate":
        raise SurveyError(
            "This fit keeps too little of its covariates to code another population. Fit again with it."
        )
    places = {name: survey.leaves[name].iloc[survey.leaf].array for name in options.places}
    sample, errors = survey.units.assign(**places), []
    # The table may name its sizes and areas as the fit's population did, or in the default way.
    for size, own in dict.fromkeys(product((options.size, None), (options.population_area, ()))):
        try:
            options = replace(options, size=size, population_area=own)
            table, frame, census, head = load_beside(formula, sample, population, options, dotted)
            break
        except SurveyError as error:
            errors.append(error)
            if " has no column " not in str(error):
                raise
    else:
        raise errors[0]
    if absent := [name for name in dotted if name not in (census or head).columns]:
        raise SurveyError(
            f"The population has no column {listing(absent)}, which the fit's '.' took as a covariate. "
            "Add it, or fit again without it."
        )
    leaves, row_leaf = _leaves(survey, frame.table)
    sizes = np.bincount(row_leaf, frame.sizes, len(leaves)).astype(np.int64)
    rows = PopulationRows(
        frame, census, leaves, row_leaf, sizes, np.bincount(row_leaf, minlength=len(leaves)) > 0
    )
    units = SampleRows(table, survey.values, survey.leaf, survey.design_weights, survey.sample_row)
    coded = code_both(formula, survey.columns, units, rows, options)
    if (names := (*coded.names, *dotted)) != survey.coefficients:
        odd = set(names) ^ set(survey.coefficients)
        raise SurveyError(
            f"The terms {listing(sorted(odd))} differ from the fit's. Code the covariates as it had them."
        )
    sampled = Sampled(table, units.values, units.leaf, units.weights, survey.cluster)
    compare_covariates(
        rows.tallies, sampled, written=formula.columns, means_only=rows.means_only, tested=False, coding=True
    )
    rows.x = (rows.x - survey.covariate_centres) / survey.covariate_scales
    units.levels, rows.levels = survey.unit_levels, _levels(survey, table, frame.table)
    cells = place_in_cells([], units, rows, options)
    return survey.widened(
        options=options,
        leaves=leaves,
        frame=frame.table,
        census=rows.census,
        means_only=rows.means_only,
        row_size=frame.sizes,
        row_cluster=survey.row_cluster[:0],
        **cells,
    )


def _leaves(survey: Survey, table: pd.DataFrame) -> tuple[pd.DataFrame, Ints]:
    """The old leaves and then the new ones; and each row's."""
    places, old = survey.options.places, survey.leaves
    if not places:
        return old, np.zeros(len(table), dtype=np.int64)
    if survey.time is not None and (new := ~in_sample(old, table, [survey.time])).any():
        raise SurveyError(
            f"The fit has no period {listing(table[survey.time][new].unique(), 5)}. To forecast one, fit again with "
            "it in the population."
        )
    matched = match_places(old, table, places, partial=True)
    check_nesting(matched.labels[list(survey.area)])
    order = np.append(matched.sample, np.setdiff1d(np.arange(len(matched.labels)), matched.sample))
    return matched.labels.iloc[order].reset_index(drop=True), np.argsort(order)[matched.population]


def _levels(survey: Survey, sample: pd.DataFrame, table: pd.DataFrame) -> Ints:
    """(row, term). A sampled level is known by its units, and any other by its label."""
    formula, start, new = survey.formula, 0, 0
    with recording(silent=True):
        known = with_labels(table, sample, formula.group_columns)
    levels = np.empty((len(table), len(survey.groups)), dtype=np.int64)
    for term, (group, labels) in enumerate(zip(formula.groups, survey.group_levels, strict=True)):
        found = code_groups([], sample, known, sloped=[group])
        old = {label_key(label): number for number, label in enumerate(labels, start)}
        number = np.array([old.get(label_key(label), -1) for label in found.labels[0]])
        number[found.sample[:, 0]] = survey.unit_levels[:, term]
        unseen = number < 0
        number[unseen] = -1 - new - np.arange(unseen.sum())
        levels[:, term] = number[found.population[: len(table), 0]]
        start = start + len(labels)
        new = new + unseen.sum()
    return levels
