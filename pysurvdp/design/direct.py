"""Design-based estimates of means, totals, proportions, percentiles and indicators, by domain."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.design.derived import Contrast, pool
from pysurvdp.design.domains import Domains
from pysurvdp.design.estimator import FIGURES, Estimated, Estimator
from pysurvdp.design.indicators import INDICATORS
from pysurvdp.design.measures import Measure, check_interval, check_statistics, read_responses, with_lines
from pysurvdp.design.proportions import INTERVALS
from pysurvdp.design.r_survey import require_survey
from pysurvdp.design.sampling import LONELY_RULES, SampleDesign, check_design_columns, read_design
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.file import Codes, File, check_codes
from pysurvdp.inputs.arguments import (
    Columns,
    check_choice,
    check_columns,
    check_flag,
    check_level,
    check_not_reserved,
    real_number,
)
from pysurvdp.inputs.formula.conditions import Condition
from pysurvdp.inputs.labels.matching import code_labels, label_names
from pysurvdp.inputs.labels.references import find_references
from pysurvdp.inputs.labels.spelling import label_text
from pysurvdp.inputs.replicates import check_replicates
from pysurvdp.inputs.responses.missing import doubt_response
from pysurvdp.inputs.tables import load_table, rows
from pysurvdp.prediction.lines import read_lines
from pysurvdp.prediction.statistics import parse_statistics
from pysurvdp.prediction.wanted import line_columns

_OWN_COLUMNS = ("statistic", "n", *FIGURES, "deff_kish")


def direct(
    response: str | Iterable[str],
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
    where: str | None = None,
    calibration: str | None = None,
    reference: object = None,
    ratio: bool = False,
) -> pd.DataFrame:
    """Design-based estimates with their standard errors, intervals and design effects.

    Parameters
    ----------
    response
        A column of numbers, or of categories, each of which gets its proportion. Several columns are plausible
        values or imputations of one variable, and are pooled by Rubin's rules.
    data
        The whole sample, as a table or a file. Keep the rows with no response: they are part of the design.
    by
        The columns whose combinations are the domains. By default, the whole population. A row without a label
        is in no domain.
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
        Any that `predict` takes by name, such as "mean", "total", "q85", "gini" or "below:60%median". A line
        may be a column of the sample, as in "below:poverty_line".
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
        "beta" (Korn and Graubard's) or "wilson". For ratios: "wald" or "log".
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
    where
        A condition, such as "age >= 18 & sex == 'female'", that limits the estimates to part of the population.
        The other rows stay in the design.
    calibration
        The variables to whose totals the weights were calibrated, as a formula's right side, such as
        "sex:age_group + region". By default the weights count as fixed.
    reference
        A domain's label, as in `Estimates.differences`. The result then has each other domain's difference from it.
    ratio
        Whether to give ratios to the reference in place of differences.

    Returns
    -------
    A row for each domain and statistic: the `by` columns, `statistic`, `n`, `estimate`, `sd`, `lower`,
    `upper`, `deff` (Cochran's design effect) and `deff_kish`. Figures that cannot be estimated are NaN.
    With a `reference`, `p_value` takes the place of the design effects. With df="domain" or plausible values, a
    last column `df` holds the degrees of freedom, which `fit_areas` can take.
    """
    responses, groups = check_columns(response, "response"), check_columns(by, "by")
    if not responses:
        raise SurveyError("response must name a column.")
    if categorical not in (None, True, False):
        raise SurveyError(f"categorical must be True, False or None, not {categorical!r}.")
    check_not_reserved(groups, (*_OWN_COLUMNS, *["p_value"] * (reference is not None)), "result")
    replicates = check_replicates(replicate_weights, replicate_method, fay, replicate_scale, mse)
    columns = check_design_columns(strata, clusters, weights, fpc, replicates, calibration)
    level, df = check_level(level), check_df(df)
    engine = check_choice(engine, ("native", "r"), "engine")
    lonely_psu = check_choice(lonely_psu, LONELY_RULES, "lonely_psu")
    interval = _check_contrast(reference, ratio, interval, groups)
    condition = None if where is None else Condition(where)
    wanted = parse_statistics(statistics)
    check_statistics(wanted)
    if engine == "r":
        if replicates is not None:
            raise SurveyError("Replicate weights are for the native engine. Leave engine='r' out.")
        require_survey()

    text = list(dict.fromkeys([*groups, *columns.labels]))
    lines = list(line_columns(wanted, None))
    covariates = [*columns.covariates, *(condition.columns if condition else ())]
    table = load_table(
        data,
        role="sample",
        columns=list(dict.fromkeys([*responses, *text, *columns.numbers, *covariates, *lines])),
        labels=text,
        answers=[name for name in responses if categorical and name not in text],
        covariates=[name for name in covariates if name not in (*responses, *columns.numbers)],
        responses=responses,
        missing=missing,
        doubt=False,
    )
    inside = condition.holds(table) if condition else np.ones(len(table), dtype=bool)
    labels, codes = _code_domains(table, groups, inside)
    # A relative line is the whole population's, so it needs the answers of the rows that are in no domain too.
    read = (codes < len(labels)) | any(statistic.reference is not None for statistic in wanted)
    named = [check_codes(missing), check_codes(data.missing) if isinstance(data, File) else None]
    for name in responses if any(named) or () not in named else ():  # A code in the other rows does no harm.
        doubt_response(table.loc[read, [name]], name, categories=categorical is not False)
    answers = read_responses(table, responses, wanted, categorical, read)
    needed = table[lines].astype(object).where(pd.Series(answers[0].answered, table.index), 1, axis=0)
    wanted = with_lines(wanted, read_lines(needed, wanted, None, "sample"))
    if reference is None:
        check_interval(interval, map(answers[0].is_proportion, wanted))
    design = read_design(table, columns, lonely_psu, read)
    domains = Domains(design, codes, codes.max() + 1, answers[0].answered)
    if not domains.n.any():
        raise SurveyError(
            f"Every row with a value of {responses[0]!r} has weight 0. Check column {weights!r}."
        )
    totals = any(statistic.definition.extensive for statistic in wanted)
    _check_weights(design, weights, totals)
    _report_unused(table, responses[0], read & ~answers[0].answered, inside & ~design.weighted, totals)

    # Any last domain, beyond the labels, holds the rows that are in none.
    shown, contrast = np.arange(len(labels)), None
    if reference is not None:
        references = np.append(find_references(labels, reference, None), -1)[: domains.count]
        shown = shown[references[shown] != shown]
        if not len(shown):
            raise SurveyError(f"There is no other domain to compare with {reference!r}. Check by and where.")
        contrast = Contrast(references, ratio, interval == "log", level)
    freedom = design.degrees_of_freedom(inside) if df == "design" else df
    estimator = Estimator(domains, engine, level, freedom, interval="wald" if contrast else interval)
    found = {
        each[0].name: _estimate(estimator, each, contrast)
        for each in zip(*(answer.measures(wanted, domains.used) for answer in answers), strict=True)
    }
    labels = labels.iloc[shown]
    if (short := estimator.short_of_replicates[shown]).any():
        warn(
            f"Some replicates give no estimate for {_named(labels[short])}, and are "
            "left out. The variance there may be too small."
        )
    table = _tabulate(labels, shown, domains, found, with_df=df == "domain" or len(responses) > 1)
    if df == "domain" and len(responses) == 1 and "df" not in groups:
        table["df"] = table["df"].astype(np.int64)
    return table


def _code_domains(table: pd.DataFrame, groups: Sequence[str], inside: Bools) -> tuple[pd.DataFrame, Ints]:
    """The domains' labels, and each row's domain. A row that is outside, or has no label, gets the next number."""
    for column in groups:
        empty = table[column].isna().to_numpy()
        if table[column].dtype.kind == "O":
            texts = table[column].astype(str)
            empty = empty | texts.isin([text for text in texts.unique() if not label_text(text)]).to_numpy()
        if (empty | ~inside).all():
            raise SurveyError(f"Column {column!r} is empty in every row that counts, so there is no domain.")
        if (empty & inside).any():
            warn(
                f"Column {column!r} is empty in {rows(table, empty & inside)}. Such rows stay in the design and "
                "are in no domain. Give them a label to have them estimated."
            )
        inside = inside & ~empty
    labels, found = code_labels(table.loc[inside, list(groups)], groups, role="sample")
    codes = np.full(len(table), len(labels))
    codes[inside] = found
    return labels, codes


def _estimate(
    estimator: Estimator, measures: Sequence[Measure], contrast: Contrast | None
) -> dict[str, Floats]:
    """The columns of one statistic, from its measure in each plausible value."""
    with np.errstate(divide="ignore", invalid="ignore"):
        each: list[Estimated] = [estimator.estimate(measure) for measure in measures]
        each = [contrast.of(one, estimator) for one in each] if contrast else each
        found = pool(each) if len(each) > 1 else each[0]
        columns = dict(zip(FIGURES, found.figures, strict=True))
        if contrast:
            del columns["deff"]
            columns["p_value"] = contrast.p_values(found)
    return columns | {"df": found.df}


def _named(labels: pd.DataFrame) -> str:
    return listing(label_names(labels), 5)


def warn_of_open_intervals(labels: pd.DataFrame) -> None:
    if len(labels):
        warn(
            f"The direct interval cannot be estimated, and has NaN bounds, for some statistic of "
            f"{_named(labels)}: the answers are too few, all alike, or from a single PSU."
        )


def _tabulate(
    labels: pd.DataFrame, shown: Ints, domains: Domains, found: dict[str, dict[str, Floats]], *, with_df: bool
) -> pd.DataFrame:
    """`labels` are those of the domains that are `shown`."""
    first, n = next(iter(found.values())), domains.n[shown]
    figures = {name: np.stack([one[name][shown] for one in found.values()], axis=1) for name in first}
    df = figures.pop("df")
    open_ended = np.isnan(figures["lower"]) | np.isnan(figures["upper"])
    if "deff" in figures:
        undefined = np.isnan(figures["estimate"]) & (n > 0)[:, None]
        for name, lacking in zip(found, undefined.T, strict=True):
            if lacking.any():
                needs = INDICATORS[name].needs if name in INDICATORS else "a positive line"
                warn(
                    f"The direct estimate of {name!r} is NaN for {_named(labels[lacking])}: it needs {needs}."
                )
        open_ended &= ~undefined
        with np.errstate(divide="ignore", invalid="ignore"):
            kish = domains.n * domains.sums(domains.weights**2) / domains.size**2
        figures["deff_kish"] = kish[shown].repeat(len(found))
    warn_of_open_intervals(labels[open_ended.any(axis=1)])
    if with_df and "df" not in labels:
        figures["df"] = df
    each = np.repeat(np.arange(len(labels)), len(found))
    table = labels.iloc[each].reset_index(drop=True)
    columns = {name: values.ravel() for name, values in figures.items()}
    return table.assign(statistic=list(found) * len(labels), n=n[each], **columns)


def _check_contrast(reference: object, ratio: object, interval: object, groups: Sequence[str]) -> str:
    """The kind of interval, once it is known to suit what is compared."""
    check_flag(ratio, "ratio")
    if reference is None:
        if ratio:
            raise SurveyError(
                "A ratio needs a reference (--reference): the domain by which the others are divided."
            )
        return check_choice(interval, INTERVALS, "interval")
    if not groups:
        raise SurveyError("A reference is one of the domains. Give by (--by).")
    return check_choice(interval, ("wald", "log") if ratio else ("wald",), "interval for a comparison")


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
    table: pd.DataFrame, response: str, silent: Bools, weightless: Bools, totals: bool
) -> None:
    if silent.any():
        warn(
            f"Column {response!r} is empty in {rows(table, silent)}. Such rows stay in the design and "
            f"are left out of the estimates{'; totals cover only the units that would answer' * totals}."
        )
    if weightless.any():
        warn(
            f"The weight is 0 in {rows(table, weightless)}. "
            "Such rows stay in the design and are left out of the estimates."
        )
