"""The sample and the population, loaded with the columns that a formula and `fit`'s options use."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from pysurvdp.inputs.formula.dot import candidates
from pysurvdp.inputs.formula.formulas import Formula
from pysurvdp.inputs.labels.respelling import as_in_population, in_one_case
from pysurvdp.inputs.options import FitOptions
from pysurvdp.inputs.population.census import Census, open_census
from pysurvdp.inputs.population.placing import load_frame
from pysurvdp.inputs.population.table import Population
from pysurvdp.inputs.sample_design import DesignLabels
from pysurvdp.inputs.space_time.leaves import in_order_of_time
from pysurvdp.inputs.tables import load_table


def load_tables(
    formula: Formula, data: Any, population: Any, options: FitOptions, design: DesignLabels
) -> tuple[pd.DataFrame, Population, Census | None, pd.DataFrame]:
    """The sample, spelled as the population is; the population; its census, if that stays on disk; and its rows.

    Of a census on disk those are the first ones, with the columns that may be covariates.
    """
    places, used = options.places, formula.used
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
    places, size, used = options.places, options.size, formula.used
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
