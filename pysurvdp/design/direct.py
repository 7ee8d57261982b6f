"""Design-based estimates of means, totals, proportions and percentiles, for a whole sample or its domains."""

import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats
from pysurvdp.design.domains import Domains
from pysurvdp.design.linearisation import estimate_linear
from pysurvdp.design.measures import Measure, check_statistics, read_response
from pysurvdp.design.r_survey import RSurvey, require_survey
from pysurvdp.design.sampling import LONELY_RULES, Design, check_design_columns, read_design
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.inputs.arguments import Columns, check_choice, check_columns, check_level
from pysurvdp.inputs.labels import code_labels, label_names
from pysurvdp.inputs.tables import load_table, rows
from pysurvdp.prediction.statistics import parse_statistics

FIGURES = ("estimate", "sd", "lower", "upper", "deff")
_OWN_COLUMNS = ("statistic", "n", *FIGURES, "deff_kish")

# A standard error below this share of the values' size is rounding error.
_ROUNDING = 1e-13


def direct(
    response: str,
    data: Any,
    *,
    by: Columns = None,
    strata: Columns = None,
    clusters: Columns = None,
    weights: str | None = None,
    fpc: str | float | list[str | float] | tuple[str | float, ...] | None = None,
    level: float = 0.95,
    engine: str = "native",
    statistics: str | Iterable[str] = "mean",
    categorical: bool | None = None,
    lonely_psu: str = "fail",
    df: float | str = math.inf,
) -> pd.DataFrame:
    """Design-based estimates with their standard errors, intervals and design effects.

    Parameters
    ----------
    response
        A column of numbers, or of categories, each of which gets its proportion.
    data
        The whole sample, as a table or a file. Keep the rows with no response: they are part of the design.
    by
        The columns whose combinations are the domains. By default, the whole population.
    strata
        The columns whose combinations are the first stage's strata.
    clusters
        One column for each stage's sampling units, outermost first. By default, the rows.
    weights
        The column of sampling weights. By default they follow from `fpc`, or are equal without it.
    fpc
        For each stage, a column or a number: how many units the population has in the stratum (at a later
        stage, in the cluster), or else the sampling fraction. A stage without one is taken with replacement.
    level
        The intervals' confidence level.
    engine
        "native", or "r" for R's survey package through rpy2.
    statistics
        Any of "mean", "total", "below:500", "above:30", "poverty_gap:500" and, with engine="r", "median"
        and percentiles such as "q85".
    categorical
        Whether the response holds categories. By default, text, booleans and pandas categoricals do.
    lonely_psu
        What a stratum with one PSU adds to the variance: "fail", "remove", "certainty", "adjust" or
        "average", as in R's survey.
    df
        The intervals' degrees of freedom: a number, "design" (PSUs less strata) or "domain" (those in which
        the domain has answers). The default gives the normal interval, as survey's `confint` does.

    Returns
    -------
    A row for each domain and statistic: the `by` columns, `statistic`, `n`, `estimate`, `sd`, `lower`,
    `upper`, `deff` (Cochran's design effect) and `deff_kish`. Figures that cannot be estimated are NaN.
    """
    if not isinstance(response, str):
        raise SurveyError(f"response must be a column's name, not {type(response).__name__}.")
    if categorical not in (None, True, False):
        raise SurveyError(f"categorical must be True, False or None, not {categorical!r}.")
    groups = _check_by(by)
    columns = check_design_columns(strata, clusters, weights, fpc)
    level, df = check_level(level), check_df(df)
    engine = check_choice(engine, ("native", "r"), "engine")
    lonely_psu = check_choice(lonely_psu, LONELY_RULES, "lonely_psu")
    wanted = parse_statistics(statistics)
    check_statistics(wanted, engine)
    if engine == "r":
        require_survey()

    text = list(dict.fromkeys([*groups, *columns.labels]))
    coded = [response] if categorical and response not in text else []
    needed = list(dict.fromkeys([response, *text, *columns.numbers]))
    table = load_table(data, role="sample", columns=needed, labels=text, answers=coded)
    answers = read_response(table, response, wanted, categorical)
    design = read_design(table, columns, lonely_psu)
    labels, codes = code_labels(table, groups, role="sample")
    domains = Domains(design, codes, len(labels), answers.answered)
    if not domains.used.any():
        raise SurveyError(f"Every row with a value of {response!r} has weight 0. Check column {weights!r}.")
    totals = any(statistic.kind == "total" for statistic in wanted)
    _check_weights(design, weights, totals)
    _report_unused(table, response, answers.answered, design, totals)

    estimator = Estimator(domains, engine, level, df)
    found = {measure.name: estimator.figures(measure) for measure in answers.measures(wanted, domains.used)}
    return _tabulate(labels, domains, found)


class Estimator:
    """Either engine's figures, under one set of rules for what cannot be estimated.

    The domains' known `sizes` reveal the units that lie in strata without a sample, which no design shows.
    """

    def __init__(
        self, domains: Domains, engine: str, level: float, df: float | str, sizes: Floats | None = None
    ) -> None:
        from scipy.special import ndtri, stdtrit

        self._domains, self._level = domains, level
        self._survey = RSurvey(domains) if engine == "r" else None
        self._enumerated = domains.enumerated()
        if sizes is not None:
            self._enumerated &= domains.n == sizes
        self._in_one_unit = domains.in_one_unit()
        self._df = _degrees_of_freedom(domains, df)
        tail = (1 - level) / 2
        self._critical = -np.where(np.isinf(self._df), ndtri(tail), stdtrit(self._df, tail))

    def figures(self, measure: Measure) -> Floats:
        """A row for each of `FIGURES`, with a column for each domain."""
        domains, survey, values = self._domains, self._survey, measure.values
        if survey is not None and measure.probability is not None:
            estimate, sd, deff, lower, upper = survey.quantile(
                values, measure.probability, self._level, self._df
            )
            flat = lower == upper
        else:
            if survey is None:
                estimate, sd, deff = estimate_linear(domains, values, total=measure.total)
            else:
                estimate, sd, deff = survey.linear(values, total=measure.total)
            lower, upper = estimate - self._critical * sd, estimate + self._critical * sd
            magnitude = domains.sums(domains.weights * np.abs(values))
            flat = sd * (1 if measure.total else domains.size) <= _ROUNDING * magnitude
        estimate[domains.n == 0] = np.nan
        sd[flat | (domains.n == 0)] = np.nan
        # One unit says nothing of how means differ between units. A total has the other units' zeros.
        unknown = flat | (domains.n == 0) | (self._in_one_unit & (not measure.total))
        lower[unknown] = upper[unknown] = np.nan
        comparable = domains.design.relative | (domains.size > domains.n * (1 + 1e-12))
        deff[np.isnan(sd) | ~comparable | ~np.isfinite(deff) | self._constant(values)] = np.nan
        exact = self._enumerated
        sd[exact], deff[exact] = 0, np.nan
        lower[exact] = upper[exact] = estimate[exact]
        return np.array([estimate, sd, lower, upper, deff])

    def _constant(self, values: Floats) -> Bools:
        domains = self._domains
        example = np.zeros(domains.count)
        example[domains.domain] = values
        return domains.sums(np.abs(values - example[domains.domain])) == 0


def _degrees_of_freedom(domains: Domains, df: float | str) -> Floats:
    if df == "domain":
        return domains.degrees_of_freedom()
    if df == "design":
        first = domains.design.stages[0]
        units = np.unique(first.unit[domains.design.weights > 0])
        df = len(units) - len(np.unique(first.stratum[units]))
    return np.full(domains.count, float(df))


def warn_of_open_intervals(labels: pd.DataFrame) -> None:
    if len(labels):
        warn(
            f"The direct interval cannot be estimated, and has NaN bounds, for some statistic of "
            f"{listing(label_names(labels), 5)}: the answers are too few, all alike, or from a single PSU."
        )


def _tabulate(labels: pd.DataFrame, domains: Domains, found: dict[str, Floats]) -> pd.DataFrame:
    figures = dict(zip(FIGURES, np.stack(list(found.values()), axis=-1), strict=True))
    open_ended = (np.isnan(figures["lower"]) | np.isnan(figures["upper"])).any(axis=1)
    warn_of_open_intervals(labels[open_ended])
    with np.errstate(invalid="ignore"):
        kish = domains.n * domains.sums(domains.weights**2) / domains.size**2
    each = np.repeat(np.arange(domains.count), len(found))
    table = labels.iloc[each].reset_index(drop=True)
    return table.assign(
        statistic=list(found) * domains.count,
        n=domains.n[each],
        **{name: values.ravel() for name, values in figures.items()},
        deff_kish=kish[each],
    )


def _check_by(by: Columns) -> tuple[str, ...]:
    groups = check_columns(by, "by")
    clashes = [column for column in groups if column in _OWN_COLUMNS]
    if clashes:
        raise SurveyError(f"The result has its own column {listing(clashes)}. Rename yours to group by it.")
    return groups


def check_df(df: object) -> float | str:
    if isinstance(df, str) and df.strip().lower() in ("design", "domain"):
        return df.strip().lower()
    if isinstance(df, numbers.Real) and not isinstance(df, bool) and float(df) > 0:
        return float(df)
    raise SurveyError(f"df must be a positive number, 'design' or 'domain', not {df!r}.")


def _check_weights(design: Design, column: str | None, totals: bool) -> None:
    if totals and design.relative and column is None:
        raise SurveyError("A total needs the population's size. Give weights or fpc.")
    if totals and (design.relative or design.weights[design.weights > 0].mean() < 1 - 1e-9):
        warn(
            f"The weights in column {column!r} average 1 or less, so they look rescaled. "
            "Totals are right only with weights that add up to the population's size."
        )


def _report_unused(table: pd.DataFrame, response: str, answered: Bools, design: Design, totals: bool) -> None:
    if not answered.all():
        warn(
            f"Column {response!r} is empty in {rows(table, ~answered)}. Such rows stay in the design and "
            f"are left out of the estimates{'; totals cover only the units that would answer' * totals}."
        )
    if not design.weights.all():
        warn(
            f"The weight is 0 in {rows(table, design.weights == 0)}. "
            "Such rows stay in the design and are left out of the estimates."
        )
