"""A model's estimates beside the design-based ones."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.design.direct import check_df, direct, warn_of_open_intervals
from pysurvdp.design.domains import Domains
from pysurvdp.design.estimator import FIGURES, Estimator
from pysurvdp.design.fitted_sample import FittedSample
from pysurvdp.design.measures import check_interval, check_statistics, is_estimable
from pysurvdp.design.proportions import INTERVALS, critical_value
from pysurvdp.design.r_survey import require_survey
from pysurvdp.design.sampled_units import SampledUnits
from pysurvdp.design.sampling import LONELY_RULES
from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.file import Codes
from pysurvdp.inputs.arguments import (
    Columns,
    Seed,
    check_choice,
    check_columns,
    check_level,
    check_not_reserved,
)
from pysurvdp.inputs.labels.matching import match_labels
from pysurvdp.inputs.replicates import check_replicates
from pysurvdp.inputs.responses.answers import Event
from pysurvdp.inputs.responses.response import Scale, read_response
from pysurvdp.inputs.tables import load_table, numeric_column
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.prediction.groups.grouping import read_counts
from pysurvdp.prediction.statistics import parse_statistics
from pysurvdp.results.estimates.predicted import Predicted, predicted_of
from pysurvdp.results.fits.fit import Fit
from pysurvdp.results.fits.fitted import Fitted, fitted_of

_COLUMNS = ("direct_n", *(name if name == "deff" else f"direct_{name}" for name in FIGURES))


def compare_direct(
    fit: Fit,
    statistics: str | Iterable[str] | None = None,
    *,
    by: Columns = None,
    level: float = 0.95,
    event: Event = None,
    data: Any = None,
    strata: Columns = None,
    clusters: Columns = None,
    weights: str | None = None,
    fpc: str | float | list[str | float] | tuple[str | float, ...] | None = None,
    lonely_psu: str = "adjust",
    df: float | str = math.inf,
    engine: str = "native",
    rng: Seed = None,
    interval: str = "wald",
    replicate_weights: Columns = None,
    replicate_method: str | None = None,
    replicate_scale: float | Iterable[float] | None = None,
    fay: float | None = None,
    mse: bool | None = None,
    missing: Codes = None,
    where: str | None = None,
    calibration: str | None = None,
    population_weights: str | None = None,
) -> pd.DataFrame:
    """A fit's estimates and the direct ones, side by side, with the gain in precision.

    By default the design is the fit's own: the clusters, strata and weights that it was given. Without clusters or
    strata, its areas are strata and its sizes the finite-population corrections; sub-areas, and the clusters of
    categorical answers, are then a stage of sampling if only some were sampled.

    Parameters
    ----------
    fit
        A fit of a sample, not of direct estimates.
    level
        The probability of both kinds of interval.
    statistics
        Those that `direct` estimates, by default as in `predict`. A fit of categorical answers takes none.
    by
        Columns of the population table. The default is the outermost area, or for categorical answers everyone.
    event
        For categorical answers, as in `predict`. The default is every cell.
    data
        The sample of a continuous fit, when `strata`, `clusters`, `weights` and `fpc` name its columns.
    strata, clusters
        As in `direct`. Without `data` they say which of the fit's area columns are which, and [] leaves out
        the fit's own.
    lonely_psu
        One of `direct`'s rules. The default here is "adjust", since an area that is a stratum often has one unit.
    weights, fpc, df, engine, interval, replicate_weights, replicate_method, replicate_scale, fay, mse, calibration
        As in `direct`.
    where
        The rows of `data` that were fitted, as in `direct`. The others stay in the design.
    missing
        The codes that mean no response in `data`, as given to the fit.
    population_weights
        As `weights` in `predict`: a column such as household size. Both sides then count people.
    rng
        As in `predict`.

    Returns
    -------
    The summary's columns; `direct_n`, `direct_estimate`, `direct_sd`, `direct_lower` and `direct_upper`; Cochran's
    `deff`; and `gain`, the direct variance over the posterior's. A categorical fit's whole population also has
    `posterior_deff`. Figures that cannot be estimated are NaN.
    """
    level, df = check_level(level), check_df(df)
    engine = check_choice(engine, ("native", "r"), "engine")
    lonely_psu = check_choice(lonely_psu, LONELY_RULES, "lonely_psu")
    interval = check_choice(interval, INTERVALS, "interval")
    of_data: dict[str, Any] = {"fpc": fpc, "replicate_weights": replicate_weights, "fay": fay, "mse": mse}
    of_data |= {"replicate_method": replicate_method, "replicate_scale": replicate_scale}
    of_data |= {"where": where, "calibration": calibration}
    if data is None and any(setting is not None for setting in (weights, *of_data.values())):
        raise SurveyError(
            "Weights, replicate weights, fpc, where and calibration describe a sample's table. Pass that table as data."
        )
    if engine == "r":
        require_survey()
    fitted = fitted_of(fit, "compare_direct takes a fitted model")
    counting = fitted.counting(population_weights)
    if fitted.direct_estimates is not None:
        if any(setting is not None for setting in (event, data, strata, clusters)):
            raise SurveyError(
                "This fit was given its direct estimates, so it takes no event, data or design."
            )
        own = None if statistics == "mean" else statistics
        estimates = predicted_of(fitted.predict(own, by=by))
        return beside_direct(estimates, estimates.estimands, level=level, df=df)
    sample, by = _sample_of(fitted), fitted.compared_by if by is None else by
    if "event" in fitted.predict_options:
        if statistics not in (None, "mean", ["mean"], ("mean",)) or data is not None:
            raise SurveyError(
                "A fit of categorical answers takes neither statistics nor data. Give an event, and say with "
                "strata and clusters how its areas were sampled."
            )
        estimates = predicted_of(fitted.predict(event, by=by, rng=rng))
    else:
        if event is not None:
            raise SurveyError("An event needs a fit of categorical answers. Ask for statistics instead.")
        wanted = None if statistics is None else parse_statistics(statistics)
        check_statistics(wanted or [])
        requests = None if wanted is None else [each.name for each in wanted]
        estimates = predicted_of(fitted.predict(requests, by=by, rng=rng, **counting))
    names = estimates.names
    settings: dict[str, Any] = {"strata": strata, "clusters": clusters, "lonely_psu": lonely_psu}
    settings |= {"level": level, "df": df, "engine": engine, "interval": interval}
    if data is None:
        return beside_direct(estimates, estimates.estimands, **settings)
    weights = sample.weights_column if weights is None else weights
    if strata is None and clusters is None and replicate_weights is None:
        settings |= {"strata": sample.strata and sample.strata.columns}
        settings |= {"clusters": sample.clusters and sample.clusters.columns}
        if sample.replicates is not None and fitted.unit_model is not None:
            of_data |= {
                name: value
                for name, value in fitted.unit_model.survey.options.plain().items()
                if name in of_data
            }
    asked = names
    labels = [*estimates.by, *check_columns(strata, "strata"), *check_columns(clusters, "clusters")]
    if fitted.unit_model is not None and fitted.unit_model.survey.scale.kind != "numbers":
        data = _as_numbers(data, fitted.subject, fitted.unit_model.survey.scale, labels, missing)
        asked = [_by_number(estimand) for estimand in estimates.estimands]
    if population_weights is not None:
        data, weights = _counting_people(data, population_weights, weights, of_data, labels)
    found = direct(
        fitted.subject,
        data,
        by=estimates.by,
        statistics=asked,
        categorical=False,
        weights=weights,
        missing=missing,
        **of_data,
        **settings,
    )
    groups = estimates.groups
    matched = match_labels(found.iloc[:: len(names)], groups, estimates.by)
    if len(set(matched.sample)) < len(matched.sample):
        raise SurveyError(
            f"The data spell one value of {listing(estimates.by)} in several ways. Spell it alike."
        )
    figures = np.full((len(groups), len(names), len(_COLUMNS)), np.nan)
    figures[matched.sample] = found[["n", *FIGURES]].to_numpy(dtype=float).reshape(-1, *figures.shape[1:])
    return _side_by_side(estimates, names, figures[matched.population], level)


def _as_numbers(
    data: Any, response: str, scale: Scale, labels: Sequence[str], missing: Codes
) -> pd.DataFrame:
    """The sample with each answer as the fit's number for it."""
    table = load_table(
        data, role="sample", columns=[response], labels=labels, responses=[response], missing=missing
    )
    return table.assign(**{response: read_response(table, response, order=scale)[0]})


def _counting_people(
    data: Any, column: str, weights: str | None, design: dict[str, Any], labels: Sequence[str]
) -> tuple[pd.DataFrame, str]:
    """The sample with its weights and replicate weights multiplied by a column, and the weights' name."""
    if design["calibration"] is not None or (weights is None and design["fpc"] is not None):
        raise SurveyError(
            "With population_weights and data, give the final weights as weights, and leave out calibration."
        )
    made = ("replicate_weights", "replicate_method", "fay", "replicate_scale", "mse")
    replicates = check_replicates(*(design[name] for name in made))
    names = [*([] if weights is None else [weights]), *(replicates.names if replicates else ())]
    table = load_table(data, role="sample", columns=[column, *names], labels=labels)
    times = read_counts(table, column, "sample")
    people = {name: numeric_column(table, name, role="sample") * times for name in names}
    return table.assign(**people), column if weights is None else weights


def _by_number(estimand: Estimand) -> str:
    statistic = estimand.statistic
    if statistic and statistic.definition.of_answer:
        return f"{statistic.kind}:{statistic.value}"
    return estimand.name


def directly_estimable(estimates: Predicted) -> list[Estimand]:
    """The estimands that can be estimated from the fit's sample."""
    own = [each for each in estimates.estimands if each.of_fit]
    if estimates.fitted.direct_estimates is not None:
        return own
    possible = [
        each for each in own if (is_estimable(each.statistic) if each.statistic else each.event is not None)
    ]
    return [] if estimates.fitted.sampled_units() is None else possible


def _sample_of(fitted: Fitted) -> SampledUnits:
    if (sample := fitted.sampled_units()) is None:
        raise SurveyError("Direct estimates need the sampled units, and this fit has none.")
    return sample


def beside_direct(
    estimates: Predicted,
    estimands: Sequence[Estimand],
    *,
    level: float,
    strata: Columns = None,
    clusters: Columns = None,
    lonely_psu: str = "adjust",
    df: float | str = math.inf,
    engine: str = "native",
    interval: str = "wald",
    quiet: bool = False,
) -> pd.DataFrame:
    """The comparison of some statistics of `estimates`, in their order there, under the fit's own design.

    `quiet` leaves out the warning about intervals that cannot be estimated.
    """
    if estimates.fitted.direct_estimates is not None:
        return _beside_given(estimates, [estimand.name for estimand in estimands], level, df)
    sample, groups = FittedSample(_sample_of(estimates.fitted), estimates.by), estimates.groups
    design = sample.design(strata, clusters, lonely_psu)
    sizes, names = estimates.sizes, [estimand.name for estimand in estimands]
    units = sizes
    if estimates.weights is not None:
        times = estimates.fitted.unit_weights(estimates.by, estimates.weights)
        design = design.counting(times)
        complete = np.isclose(np.bincount(sample.unit_group, times, len(groups)), sizes, rtol=1e-12)
        units = np.where(complete, np.bincount(sample.unit_group, times > 0, len(groups)), np.inf)
    figures = np.empty((len(groups), len(names), len(_COLUMNS)))
    domains, proportions = None, []
    for index, (used, measure) in enumerate(map(sample.measure, estimands)):
        counted = design.weights > 0
        used, measure = used & counted, replace(measure, values=measure.values[counted[used]])
        if domains is None or (used != domains.used).any():
            domains = Domains(design, sample.unit_group, len(groups), used)
            estimator = Estimator(domains, engine, level, df, units, interval)
        proportions.append(measure.proportion)
        figures[:, index] = np.vstack([domains.n, estimator.figures(measure)]).T
        statistic = estimands[index].statistic
        # The model knows each group's size, so its rival may too.
        if statistic is not None and statistic.definition.extensive:
            figures[:, index, 1:5] *= sizes[:, None]
    check_interval(interval, proportions)
    figures[figures[:, :, 0] == 0, 1:] = np.nan
    if not quiet:
        warn_of_open_intervals(groups[(np.isnan(figures[:, :, 3]) & (figures[:, :, 0] > 0)).any(axis=1)])
    return _side_by_side(estimates, names, figures, level)


def _beside_given(estimates: Predicted, names: Sequence[str], level: float, df: float | str) -> pd.DataFrame:
    """A group's direct estimate is NaN unless all its areas have one."""
    if isinstance(df, str):
        raise SurveyError(f"This fit has no design, so df must be a number, not {df!r}.")
    n, estimate, sd = np.stack(
        [estimates.fitted.given_estimates(name, estimates.by) for name in names], axis=2
    )
    margin = critical_value(level, np.array(df)) * sd
    figures = n, estimate, sd, estimate - margin, estimate + margin, np.full_like(n, np.nan)
    table = _side_by_side(estimates, names, np.stack(figures, axis=2), level)
    return table.assign(direct_n=table["n"])  # which may be unknown


def _side_by_side(estimates: Predicted, names: Sequence[str], figures: Floats, level: float) -> pd.DataFrame:
    """`figures` is shaped (group, statistic, column)."""
    table = estimates.summary(level)
    table = table[table["statistic"].isin(names)].reset_index(drop=True)
    added = pd.DataFrame(figures.reshape(len(table), -1), columns=list(_COLUMNS))
    added["direct_n"] = added["direct_n"].fillna(0).astype(np.int64)
    usable = added["direct_lower"].notna() & added["direct_upper"].notna() & (table["sd"] > 0)
    if not estimates.by and (effect := estimates.fitted.design_effect()) is not None:
        added["posterior_deff"] = effect
    added["gain"] = ((added["direct_sd"] / table["sd"]) ** 2).where(usable)
    check_not_reserved(estimates.by, added.columns, "comparison")
    return pd.concat([table, added], axis=1)
