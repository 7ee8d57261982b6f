"""`fit`, and the table that fits one sample under every baseline."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from pysurvdp.errors import SurveyError, recording, warn
from pysurvdp.files.file import Codes
from pysurvdp.inputs.arguments import Columns, Seed, check_level, check_sampling, check_seed
from pysurvdp.inputs.options import FitOptions
from pysurvdp.inputs.reading import read_survey
from pysurvdp.models.prior import Prior
from pysurvdp.models.registry import BASELINES, models_answers
from pysurvdp.prediction.statistics import Statistics, parse_statistics
from pysurvdp.results.estimates.predicted import check_group_columns
from pysurvdp.results.fits.continuous import FittedContinuous
from pysurvdp.results.fits.fit import Fit
from pysurvdp.results.fits.unit_model import UnitModel


def fit(
    formula: str,
    data: Any,
    *,
    population: Any,
    area: Columns = None,
    size: str | None = None,
    model: str | None = None,
    baseline: str | None = None,
    weights: str | None = None,
    clusters: Columns = None,
    strata: Columns = None,
    prior: Prior | None = None,
    draws: int = 4000,
    chains: int = 4,
    rng: Seed = None,
    progress: bool | None = None,
    id: str | None = None,
    bounds: Sequence[float | None] | None = None,
    weighting: str = "likelihood",
    missing: Codes = None,
    population_area: Columns = None,
    neighbours: Any = None,
    time: str | None = None,
    partial: bool = False,
    order: Sequence[Any] | None = None,
    log_size: bool | None = None,
    guess: bool = True,
    domains: Columns = None,
    replicate_weights: Columns = None,
    replicate_method: str | None = None,
    replicate_scale: float | Sequence[float] | None = None,
    fay: float | None = None,
    mse: bool | None = None,
    linked: bool = True,
) -> Fit:
    """Fit a model of a continuous, yes/no, ordered or unordered response to a sample from a finite population.

    Parameters
    ----------
    formula
        A column's name, "y ~ x1 + x2", or "y ~ ." for all the other columns that both tables have. Terms such as
        (1 | age) and (1 | age:education) add pooled effects, and (x | area) a slope that varies.
    data
        The sample: a DataFrame, anything pandas converts, or a file.
    population
        The population's size; a Series or dict of each area's size; or a table or file with the area and
        covariate columns. A table without a size column is a census. Sizes include the sampled units.
        A large census in a Parquet file or folder is read in batches, and is not held or saved whole.
    area
        No column, one, or two with the outermost first.
    size
        The population's size column, by default "N".
    model
        "adaptive" (the default with areas), "bootstrap" or "normal"; without areas "dp" (the default); with one
        area column "dpm", "dpnormal" or "dpdp"; with two, "nnn" to "dpdpdp", responses first.
        "threshold" is the default for answers; name it to read numeric codes as such.
    baseline
        "normal", "lognormal" or "gamma"; without areas also "inverse_gaussian", "mixture", "skew_normal" or "kernel".
    weights
        The sample's column of survey weights.
    clusters, strata
        The sample's columns of clusters (the first stage counts) and of strata, as in `direct`. The population
        need not have them. A cluster's label need only be distinct within its stratum.
    prior
        The location and scale of the priors on θ and σ²; by default the sample's mean and sd.
    draws, chains
        The draws to keep over all chains, rounded up to a multiple of `chains`.
    rng
        A seed or Generator. One seed gives one result, whatever the threads or the order of rows.
    progress
        Whether to show a progress bar; by default on a terminal, for long runs.
    id
        A column of both tables that says which units of a census were sampled.
    bounds
        (lower, upper) limits of the response under the adaptive model. None leaves an end to the data.
    weighting
        "likelihood", or "covariate" to use the weight as a covariate instead, for means and totals.
    missing
        The codes that mean no response: numbers, texts or value labels, such as [97, 98, 99]. An empty list
        says that there are none, which silences the warning about values that look like such codes.
    population_area
        The population's names for the area columns, if they differ from the sample's.
    neighbours
        Which areas border on which: a table of pairs, a dict, a labelled square matrix, a GAL file, a libpysal
        graph, or shapes.
    time
        A column of both tables that names the period. Estimates are then by area and period.
    order
        The answers from the lowest to the highest, if the response is not an ordered categorical already.
        Text without one is unordered, and "none" makes numeric codes so.
    log_size
        Whether the log of each area's size is a covariate. By default it is in the adaptive model, and is not in
        the threshold model. The other models refuse it.
    partial
        Whether the population is meant to cover only some of the sampled areas. All the sample is then fitted,
        and those areas are predicted. `neighbours` may then name areas that neither table has.
    guess
        False takes the tables as they are: no row is left out as a total, no label filled down, no size rescaled.
    domains
        Columns of both tables by which results will be published, such as sex or age group. Each of their groups
        gets its own level, spread and shape, and its own effect in each area.
    replicate_weights, replicate_method, replicate_scale, fay, mse
        In place of `clusters` and `strata`, as in `direct`. The fit finds in them the clusters and strata that they
        resample.
    linked
        False if the sampled units are not part of the population, as when a census is from another year. Every unit
        of the population is then predicted.
    """
    options = FitOptions.among(locals())
    sampling, seed = check_sampling(draws, chains, progress), check_seed(rng)
    with recording() as notes:
        survey = read_survey(formula, data, population, options, as_answers=models_answers(options.model))
        check_group_columns(list(survey.leaves.columns))
        result = FittedContinuous(UnitModel.of(survey, options, sampling, seed))
        result.check_convergence()
    result.remember(notes, data, population, neighbours)
    return Fit(result)


def baseline_sensitivity(
    response: str,
    data: Any,
    *,
    population: Any,
    statistics: Statistics = "mean",
    weights: str | None = None,
    level: float = 0.95,
    draws: int = 4000,
    rng: Seed = None,
    missing: Codes = None,
    clusters: Columns = None,
    strata: Columns = None,
) -> pd.DataFrame:
    """One population's estimates under the bootstrap and under `dp` with each baseline, indexed by `baseline`.

    A baseline that cannot hold the data is left out, with a warning that says why.

    Parameters
    ----------
    response
        The column of numbers.
    data
        The sample: a table or a file.
    population
        The population's size, sampled units included.
    statistics
        As in `predict`.
    level
        The intervals' probability.
    weights, clusters, strata, missing, draws, rng
        As in `fit`.

    Returns
    -------
    The summary's columns, in a row for each baseline and statistic.
    """
    options = FitOptions.among(locals())
    sampling, seed = check_sampling(draws, 4), check_seed(rng)
    wanted = [statistic.function or statistic.name for statistic in parse_statistics(statistics)]
    level = check_level(level)
    survey, tables = read_survey(response, data, population, options), {}
    models = {name: replace(options, model="dp", baseline=name) for name in BASELINES}
    for name, model in ({"bootstrap": replace(options, model="bootstrap")} | models).items():
        try:
            result = FittedContinuous(UnitModel.of(survey, model, sampling, seed))
        except SurveyError as error:
            if name == "bootstrap":
                raise
            warn(f"The table leaves out baseline {name!r}. {error}")
            continue
        result.check_convergence()
        tables[name] = result.predict(wanted).summary(level)
    return pd.concat(tables, names=["baseline"]).droplevel(1)
