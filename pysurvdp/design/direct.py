"""Design-based estimates of means, totals, proportions, percentiles and indicators, by domain."""

import math
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats
from pysurvdp.design.domains import Domains
from pysurvdp.design.estimator import FIGURES, Estimator
from pysurvdp.design.indicators import INDICATORS
from pysurvdp.design.measures import check_interval, check_statistics, read_response
from pysurvdp.design.proportions import INTERVALS
from pysurvdp.design.r_survey import require_survey
from pysurvdp.design.replicates import check_replicates
from pysurvdp.design.sampling import LONELY_RULES, SampleDesign, check_design_columns, read_design
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.file import Codes
from pysurvdp.inputs.arguments import (
    Columns,
    check_choice,
    check_columns,
    check_level,
    check_not_reserved,
    real_number,
)
from pysurvdp.inputs.labels.matching import code_labels, label_names
from pysurvdp.inputs.tables import load_table, rows
from pysurvdp.prediction.statistics import parse_statistics

_OWN_COLUMNS = ("statistic", "n", *FIGURES, "deff_kish")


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
    interval: str = "wald",
    replicate_weights: Columns = None,
    replicate_method: str | None = None,
    replicate_scale: float | Iterable[float] | None = None,
    fay: float | None = None,
    mse: bool | None = None,
    missing: Codes = None,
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
        "native", or "r" for variances from R's survey package, through rpy2.
    statistics
        Any that `predict` takes by name, such as "mean", "total", "q85", "gini" or "below:60%median".
    categorical
        Whether the response holds categories. By default, text, booleans and pandas categoricals do.
    lonely_psu
        What a stratum with one PSU adds to the variance: "fail", "remove", "certainty", "adjust" or
        "average", as in R's survey.
    df
        The intervals' degrees of freedom: a number, "design" (PSUs less strata) or "domain" (those in which
        the domain has answers). The default gives the normal interval, as survey's `confint` does.
    interval
        For proportions: "wald" (the estimate ± a multiple of `sd`), or one that stays within 0 and 1: "logit",
        "beta" (Korn and Graubard's) or "wilson".
    replicate_weights
        Their columns, or a range such as "pwgtp1-pwgtp80". They take the place of `strata`, `clusters` and `fpc`.
    replicate_method
        How they were made: "jk1", "jk2", "jkn", "brr", "fay", "bootstrap", "sdr" (successive differences), "acs"
        or "other".
    replicate_scale
        The multiplier of a replicate's squared deviation, or one for each, in place of the method's.
    fay
        Fay's factor for BRR, such as 0.5.
    mse
        Whether the deviations are from the full sample's estimate, rather than from the replicates' mean. By
        default they are for "acs" alone, as in survey.
    missing
        The codes that mean no response: numbers, texts or value labels, such as [97, 98, 99]. An empty list
        says that there are none, which silences the warning about values that look like such codes.

    Returns
    -------
    A row for each domain and statistic: the `by` columns, `statistic`, `n`, `estimate`, `sd`, `lower`,
    `upper`, `deff` (Cochran's design effect) and `deff_kish`. Figures that cannot be estimated are NaN.
    With df="domain", a last column `df` holds the degrees of freedom, which `fit_areas` can take.
    """
    if not isinstance(response, str):
        raise SurveyError(f"response must be a column's name, not {type(response).__name__}.")
    if categorical not in (None, True, False):
        raise SurveyError(f"categorical must be True, False or None, not {categorical!r}.")
    groups = check_columns(by, "by")
    check_not_reserved(groups, _OWN_COLUMNS, "result")
    replicates = check_replicates(replicate_weights, replicate_method, fay, replicate_scale, mse)
    columns = check_design_columns(strata, clusters, weights, fpc, replicates)
    level, df = check_level(level), check_df(df)
    engine = check_choice(engine, ("native", "r"), "engine")
    lonely_psu = check_choice(lonely_psu, LONELY_RULES, "lonely_psu")
    interval = check_choice(interval, INTERVALS, "interval")
    wanted = parse_statistics(statistics)
    check_statistics(wanted)
    if engine == "r":
        if replicates is not None:
            raise SurveyError("Replicate weights are for the native engine. Leave engine='r' out.")
        require_survey()

    text = list(dict.fromkeys([*groups, *columns.labels]))
    coded = [response] if categorical and response not in text else []
    needed = list(dict.fromkeys([response, *text, *columns.numbers]))
    table = load_table(
        data, role="sample", columns=needed, labels=text, answers=coded, responses=[response], missing=missing
    )
    answers = read_response(table, response, wanted, categorical)
    check_interval(interval, map(answers.is_proportion, wanted))
    design = read_design(table, columns, lonely_psu)
    labels, codes = code_labels(table, groups, role="sample")
    domains = Domains(design, codes, len(labels), answers.answered)
    if not domains.used.any():
        raise SurveyError(f"Every row with a value of {response!r} has weight 0. Check column {weights!r}.")
    totals = any(statistic.definition.extensive for statistic in wanted)
    _check_weights(design, weights, totals)
    _report_unused(table, response, answers.answered, design, totals)

    estimator = Estimator(domains, engine, level, df, interval=interval)
    found = {measure.name: estimator.figures(measure) for measure in answers.measures(wanted, domains.used)}
    if estimator.short_of_replicates.any():
        warn(
            f"Some replicates give no estimate for {_named(labels[estimator.short_of_replicates])}, and are "
            "left out. The variance there may be too small."
        )
    for name in (statistic.name for statistic in wanted if statistic.name in found):
        if (undefined := np.isnan(found[name][0]) & (domains.n > 0)).any():
            needs = INDICATORS[name].needs if name in INDICATORS else "a positive line"
            warn(f"The direct estimate of {name!r} is NaN for {_named(labels[undefined])}: it needs {needs}.")
    table = _tabulate(labels, domains, found)
    if df == "domain" and "df" not in groups:
        table["df"] = domains.degrees_of_freedom.astype(np.int64).repeat(len(found))
    return table


def _named(labels: pd.DataFrame) -> str:
    return listing(label_names(labels), 5)


def warn_of_open_intervals(labels: pd.DataFrame) -> None:
    if len(labels):
        warn(
            f"The direct interval cannot be estimated, and has NaN bounds, for some statistic of "
            f"{_named(labels)}: the answers are too few, all alike, or from a single PSU."
        )


def _tabulate(labels: pd.DataFrame, domains: Domains, found: dict[str, Floats]) -> pd.DataFrame:
    figures = dict(zip(FIGURES, np.stack(list(found.values()), axis=-1), strict=True))
    undefined = np.isnan(figures["estimate"]) & (domains.n > 0)[:, None]
    open_ended = ((np.isnan(figures["lower"]) | np.isnan(figures["upper"])) & ~undefined).any(axis=1)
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


def check_df(df: object) -> float | str:
    if isinstance(df, str) and df.strip().lower() in ("design", "domain"):
        return df.strip().lower()
    if real_number(df) > 0:
        return real_number(df)
    raise SurveyError(f"df must be a positive number, 'design' or 'domain', not {df!r}.")


def _check_weights(design: SampleDesign, column: str | None, totals: bool) -> None:
    if totals and design.relative and column is None:
        raise SurveyError("A total needs the population's size. Give weights or fpc.")
    if totals and (design.relative or design.weights[design.weights > 0].mean() < 1 - 1e-9):
        warn(
            f"The weights in column {column!r} average 1 or less, so they look rescaled. "
            "Totals are right only with weights that add up to the population's size."
        )


def _report_unused(
    table: pd.DataFrame, response: str, answered: Bools, design: SampleDesign, totals: bool
) -> None:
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
