"""A table of direct estimates and their standard errors, checked and ready for an area-level model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.file import Codes, check_codes
from pysurvdp.files.metadata import VALUE_CODES
from pysurvdp.inputs.arguments import (
    Columns,
    check_choice,
    check_columns,
    check_flag,
    check_names,
    real_number,
)
from pysurvdp.inputs.formula.agreement import Sampled, Tally, compare_covariates
from pysurvdp.inputs.formula.columns import Column, with_positions
from pysurvdp.inputs.formula.dot import Choice, candidates, choose_columns, compared_columns, survey_figures
from pysurvdp.inputs.formula.formulas import Formula, check_enough_rows, parse_formula
from pysurvdp.inputs.formula.group_terms import distinct_terms
from pysurvdp.inputs.formula.matrices import CodedTerms, design_matrices
from pysurvdp.inputs.labels.matching import code_labels, label_names
from pysurvdp.inputs.published import TableReader
from pysurvdp.inputs.space_time.neighbours import read_neighbours
from pysurvdp.inputs.space_time.periods import period_positions
from pysurvdp.inputs.stated_errors import StatedErrors
from pysurvdp.inputs.tables import load_table, numeric_column, rows

TRANSFORMS = ("log", "logit", "arcsine")
_ROLE = "data"
_LEAST_AREAS = 3
_ROUNDING = 1e-12
"""A standard error below this share of its estimate, or of the usual one, is a 0 with rounding error."""


@dataclass(frozen=True)
class DirectEstimates:
    """One row for each area and period, sorted by area and then by time."""

    response: str
    terms: str
    groups: tuple[tuple[str, ...], ...]
    """The columns of each term (1 | group)."""
    statistic: str
    """What was estimated: the table's own `statistic`, or else "mean"."""
    area: tuple[str, ...]
    time: str | None
    transform: str | None
    estimated_sds: bool
    """Whether the error of the standard errors is modelled."""
    coefficients: tuple[str, ...]
    """Without the intercept."""
    columns: tuple[Column, ...]
    """Those that the formula's dot took. The last covariates are their positions."""
    left_out: tuple[tuple[str, str], ...]
    """This and the next two are as in `Survey`."""
    sources: tuple[tuple[str, ...], ...]
    agreement: pd.DataFrame
    table: pd.DataFrame
    """The user's columns, by which rows can be grouped."""
    estimates: Floats
    """NaN in a row to be predicted."""
    sds: Floats
    """NaN where none can be used, and 0 in a row that is held exact."""
    sampled: Floats
    """This and the next two are NaN throughout if they were not given."""
    df: Floats
    sizes: Floats
    covariates: Floats
    given_row: Ints
    """Each row's place in the user's order."""
    row_area: Ints
    row_period: Ints
    positions: Floats
    """Each period's place in time, ascending; a single one without `time`."""
    pairs: Ints
    """The neighbouring areas; empty without neighbours."""

    @property
    def keys(self) -> list[str]:
        """The columns that name a row."""
        return [*self.area, *([] if self.time is None else [self.time])]

    @property
    def observed(self) -> Bools:
        return ~np.isnan(self.estimates)


def read_direct_estimates(
    formula: str,
    data: Any,
    *,
    area: Columns,
    sd: str | None = None,
    margin: str | None = None,
    margin_level: float = 0.95,
    limits: Columns = None,
    exact: bool = False,
    size: str | None = None,
    n: str | float | None = None,
    df: str | float | None = None,
    transform: str | None = None,
    neighbours: Any = None,
    time: str | None = None,
    missing: Codes = None,
    guess: bool = True,
    partial: bool = False,
) -> DirectEstimates:
    parsed, areas = parse_formula(formula, with_groups=True), check_columns(area, "area")
    if parsed.slopes:
        raise SurveyError(
            "Only fit takes a slope that varies, (x | group). Write x:C(group) for a slope in each group."
        )
    transform = None if transform is None else check_choice(transform, TRANSFORMS, "transform")
    if not areas:
        raise SurveyError("area must name the column of the areas' labels.")
    check_names(size=size, time=time)
    errors, reader = StatedErrors.check(sd, margin, margin_level, limits), TableReader(guess)
    exact = check_flag(exact, "exact")
    own = [set(areas), {time}, {*areas, time}]  # The model has these effects anyway.
    parsed = replace(parsed, groups=tuple(group for group in parsed.groups if set(group) not in own))
    keys = [*areas, *([] if time is None else [time])]
    roles = [*keys, parsed.response, *errors.columns]
    if repeated := [column for column in dict.fromkeys(roles) if roles.count(column) > 1]:
        raise SurveyError(
            f"Column {listing(repeated)} can be only one of the area, the time, the estimate and {errors.kind}."
        )
    figures = [column for column in (size, n, df) if isinstance(column, str)]
    labelled = [column for column in (*keys, *parsed.group_columns) if column not in parsed.columns]
    numeric = [parsed.response, *(() if errors.joined else errors.columns)]
    table = load_table(
        data,
        role=_ROLE,
        columns=[*roles, *figures, *parsed.columns, *parsed.group_columns],
        labels=[*labelled, *(errors.columns if errors.joined else ())],
        covariates=parsed.columns,
        counts=[column for column in (size, n) if isinstance(column, str)],
        responses=[parsed.response, *errors.columns],
        figures=numeric,
        errors=() if errors.kind == "limits" else errors.columns,
        missing=missing,
        guess=guess,
    )
    table = table.loc[:, [kind.name != "geometry" for kind in table.dtypes]]
    errors.doubt_names(table)
    table = reader.estimates(table, areas, time, size, parsed.response)
    labels, row_area = code_labels(table, areas, role=_ROLE)
    positions, row_period = _read_periods(table, time)
    _check_distinct(table, keys, row_area * len(positions) + row_period, time)
    order = np.lexsort([row_period, row_area])
    table, row_area, row_period = table.iloc[order], row_area[order], row_period[order]

    estimates = _read_estimates(table, parsed.response, transform)
    observed = ~np.isnan(estimates)
    if (count := len(set(row_area[observed]))) < _LEAST_AREAS:
        raise SurveyError(
            f"Column {parsed.response!r} has estimates for {count} of the areas, and pooling needs at least "
            f"{_LEAST_AREAS}."
        )
    sampled = _read_figure(table, n, "n", observed, least=1) if n is not None else _own_n(table, observed)
    stated = errors.standard_errors(table, estimates, transform, data, list(check_codes(missing) or ()))
    sds = _usable_sds(table, errors.columns[0], stated, estimates, transform)
    degrees = _read_figure(table, df, "df", observed, least=0)
    sds[degrees == 0] = np.nan
    zero = observed & (stated == 0)
    if exact:
        sds[zero] = 0.0
    with np.errstate(divide="ignore", invalid="ignore"):
        reader.check_one_level(table, areas, np.abs(estimates) / sds)
    _report_smoothing(
        table[keys], errors.columns[0], estimates, sds, sampled, transform, zero.any() and not exact
    )
    coded = _covariates(parsed, table, observed)
    choice = _choose_columns(
        parsed, table, keys, [*roles, *figures], estimates, np.where(sds > 0, sds, np.nan)
    )
    codes = {name: code_labels(table, [name], role=_ROLE)[1] for name in parsed.group_columns}
    groups = distinct_terms(parsed.groups, [row_area, row_period, np.arange(len(table))], codes)
    labels.attrs = {VALUE_CODES: table.attrs.get(VALUE_CODES, {})}
    pairs = np.empty((0, 2), np.int64)
    if neighbours is not None:
        pairs = read_neighbours(neighbours, labels, row_area[np.argsort(order)], partial=partial)
    return DirectEstimates(
        response=parsed.response,
        terms=parsed.right_side,
        groups=groups,
        statistic=_statistic(table, keys),
        area=areas,
        time=time,
        transform=transform,
        estimated_sds=(n is not None or df is not None) and bool((sds > 0).any()),
        coefficients=(*coded.names, *(column.name for column in choice.columns)),
        columns=choice.columns,
        left_out=(*coded.dropped, *choice.left_out),
        sources=(*coded.sources, *((column.name,) for column in choice.columns)),
        agreement=_compare_rows(parsed, coded.factors, choice.columns, table, estimates),
        table=table.reset_index(drop=True),
        estimates=estimates,
        sds=sds,
        sampled=sampled,
        df=degrees,
        sizes=_read_sizes(table, size, sampled if n is not None else None),
        covariates=with_positions(coded.population, choice.columns, table),
        given_row=order,
        row_area=row_area,
        row_period=row_period,
        positions=positions,
        pairs=pairs,
    )


def _read_periods(table: pd.DataFrame, time: str | None) -> tuple[Floats, Ints]:
    if time is None:
        return np.zeros(1), np.zeros(len(table), dtype=np.int64)
    labels, codes = code_labels(table, [time], role=_ROLE, quiet=True)
    positions, period = np.unique(period_positions(labels[time]), return_inverse=True)
    return positions, period[codes]


def _check_distinct(table: pd.DataFrame, keys: list[str], place: Ints, time: str | None) -> None:
    repeated = pd.Series(place).duplicated(keep=False).to_numpy()
    if not repeated.any():
        return
    remedy = "Keep one row for each" + (", or name the column of periods in time." if time is None else ".")
    if "statistic" in table.columns and len(names := table["statistic"].dropna().astype(str).unique()) > 1:
        remedy = f"The table holds the statistics {listing(names)}: keep the rows of one."
    raise SurveyError(
        f"The data have repeated rows for {listing(keys)} "
        f"{listing(dict.fromkeys(label_names(table.loc[repeated, keys])), 5)} ({rows(table, repeated)}). {remedy}"
    )


def _statistic(table: pd.DataFrame, keys: list[str]) -> str:
    if "statistic" not in table.columns or "statistic" in keys:
        return "mean"
    names = table["statistic"].dropna().astype(str).unique()
    if len(names) > 1:
        raise SurveyError(f"The table holds the statistics {listing(names)}. Keep the rows of one.")
    return str(names[0]) if len(names) else "mean"


def _refuse(table: pd.DataFrame, column: str, bad: Bools, what: str, remedy: str) -> None:
    if bad.any():
        values = listing(table[column][bad].dropna().unique(), 3)
        raise SurveyError(
            f"Column {column!r} {what}{f' ({values})' * bool(values)} in {rows(table, bad)}. {remedy}"
        )


def _read_estimates(table: pd.DataFrame, column: str, transform: str | None) -> Floats:
    estimates = numeric_column(table, column, role=_ROLE)
    _refuse(table, column, np.abs(estimates) > 1e100, "has values too large to square", "Rescale them.")
    if transform == "log":
        remedy = "The log scale needs positive estimates; for rates that reach 0, use logit or arcsine."
        _refuse(table, column, estimates <= 0, "is 0 or negative", remedy)
    elif transform is not None:
        remedy = f"The {transform} scale needs rates from 0 to 1. Divide percentages, and their sd, by 100."
        _refuse(
            table, column, (estimates < -_ROUNDING) | (estimates > 1 + _ROUNDING), "is outside 0 to 1", remedy
        )
        estimates[estimates < _ROUNDING], estimates[estimates > 1 - _ROUNDING] = 0.0, 1.0
    return estimates


def _usable_sds(
    table: pd.DataFrame, column: str, sds: Floats, estimates: Floats, transform: str | None
) -> Floats:
    remedy = "Correct them; or, to have them smoothed, leave them empty or name them in missing."
    _refuse(table, column, sds < 0, "has negative standard errors", remedy)
    _refuse(table, column, sds > 1e100, "has values too large to square", remedy)
    usable = (sds > _ROUNDING * np.abs(estimates)) & (sds > 1e-100)
    if transform in ("logit", "arcsine"):
        remedy = "Give standard errors of the rates themselves, not of percentages or of logits."
        _refuse(table, column, usable & (sds > 1), "is above 1", remedy)
        usable &= (estimates > 0) & (estimates < 1)
    if usable.any():
        usable &= sds > _ROUNDING * np.quantile(sds[usable], 0.9, method="lower")
    return np.where(usable, sds, np.nan)


def _read_figure(table: pd.DataFrame, source: object, name: str, needed: Bools, *, least: int) -> Floats:
    """A column, or one number for all the rows that need it. The others get 0."""
    if source is None:
        return np.full(len(table), np.nan)
    if isinstance(source, str):
        values = numeric_column(table, source, role=_ROLE)
        remedy = f"Every row with an estimate needs {name} of at least {least}."
        _refuse(table, source, needed & np.isnan(values), "is empty", remedy)
        _refuse(table, source, needed & (values < least), f"is below {least}", remedy)
        return np.where(needed, values, 0.0)
    if 1 <= real_number(source) < np.inf:
        return np.where(needed, real_number(source), 0.0)
    raise SurveyError(f"{name} must be a column's name or a finite number of at least 1, not {source!r}.")


def _own_n(table: pd.DataFrame, observed: Bools) -> Floats:
    """A column `n` of sample sizes, such as `direct` gives, serves for smoothing even if it is not named."""
    try:
        return _read_figure(table, "n" if "n" in table.columns else None, "n", observed, least=1)
    except SurveyError:
        return np.full(len(table), np.nan)


def _read_sizes(table: pd.DataFrame, column: str | None, sampled: Floats | None) -> Floats:
    if column is None:
        return np.full(len(table), np.nan)
    sizes = numeric_column(table, column, role=_ROLE)
    _refuse(table, column, np.isnan(sizes), "is empty", "Give every row its population size.")
    _refuse(table, column, sizes < 0, "is negative", "Correct the population sizes.")
    if sampled is not None and (over := sampled > sizes).any():
        warn(
            f"Column {column!r} is below the sample size in {rows(table, over)}. That is harmless if it counts "
            "thousands, but totals are then in thousands too."
        )
    return sizes


def _report_smoothing(
    labels: pd.DataFrame,
    column: str,
    estimates: Floats,
    sds: Floats,
    sampled: Floats,
    transform: str | None,
    zeros: bool,
) -> None:
    if not (smoothed := np.isnan(sds) & ~np.isnan(estimates)).any():
        return
    source = "a smoothed one, from the other rows"
    if not (sds > 0).any():
        if transform not in ("logit", "arcsine") or np.isnan(sampled).all():
            raise SurveyError(
                f"Column {column!r} has no positive standard error beside an estimate, so there is none to "
                "smooth the others from."
            )
        source = "that of a simple random sample"
    elif np.isnan(sampled).all():
        source += ". Sample sizes in n would make it better"
    if transform is None and np.isin(estimates, (0, 1)).any() and not (np.abs(estimates - 0.5) > 0.5).any():
        source += ". For rates, set transform to logit or arcsine, or the intervals may be too short"
    if zeros:
        source += ". If an error of 0 or ***** marks an exact figure, hold it with exact=True (--exact)"
    warn(
        f"The standard error is zero or missing for {smoothed.sum():,} of the estimates: "
        f"{listing(label_names(labels[smoothed]), 8)}. Each gets {source}."
    )


def _covariates(formula: Formula, table: pd.DataFrame, observed: Bools) -> CodedTerms:
    try:
        coded = design_matrices(formula, table[observed], table)
        check_enough_rows(coded.names, int(observed.sum()))
    except SurveyError as error:
        raise SurveyError(
            f"{error} (The sample here is the rows with an estimate, and the population all rows.)"
        ) from None
    return coded


def _compare_rows(
    formula: Formula,
    factors: Sequence[str],
    columns: Sequence[Column],
    table: pd.DataFrame,
    estimates: Floats,
) -> pd.DataFrame:
    """The covariates of the rows with an estimate beside those of all rows, with warnings of what is missing."""
    seen, leaf = ~np.isnan(estimates), np.zeros(len(table), dtype=np.int64)
    tallies = {
        column: Tally.of(column, table[column.name], column.positions(table[column.name]), leaf, 1)
        for column in compared_columns(formula, factors, columns, table[seen])
    }
    units = Sampled(table[seen], estimates[seen], leaf[seen], np.zeros(0), leaf[:0])
    return compare_covariates(tallies, units, written=formula.columns, tested=False)


def _choose_columns(
    formula: Formula, table: pd.DataFrame, keys: list[str], named: list[str], estimates: Floats, sds: Floats
) -> Choice:
    names, observed = candidates(formula, table.columns, named), ~np.isnan(estimates)
    figures = survey_figures(table[names], estimates, sds)
    return choose_columns(
        formula,
        [name for name in names if name not in figures],
        table[observed],
        table,
        places=keys,
        outcomes={"the estimate": estimates[observed]},
        units=len(table),
        left_out=list(figures.items()),
    )
