"""`check`: would a model's intervals hold on the user's own data?"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.assessment.check.halving import read_halves, with_named_design
from pysurvdp.assessment.check.reference import Reference
from pysurvdp.assessment.check.trials import AreaTrials, Outcome, UnitTrials
from pysurvdp.assessment.check.verdicts import judge, refutes
from pysurvdp.assessment.parallel import check_jobs, run_jobs
from pysurvdp.errors import SurveyError, recording, warn
from pysurvdp.inputs.arguments import Columns, Sampling, Seed, check_count, check_level, check_seed, stream
from pysurvdp.prediction.groups.census_groups import group_units
from pysurvdp.prediction.lines import sampled_lines
from pysurvdp.prediction.statistics import Statistics
from pysurvdp.results.estimates.predicted import predicted_of
from pysurvdp.results.fits.fit import Fit
from pysurvdp.results.fits.fitted import Fitted, fitted_of

_SAMPLING = Sampling(1, 200, False)


class CheckPlan(NamedTuple):
    work: Callable[[int], Outcome | str]
    """What runs a trial."""
    names: list[str]
    sds: Floats
    """In the user's own fit, shaped (group, statistic)."""
    reference: Reference | None = None
    """Its probes follow the named statistics in each outcome."""
    unsampled: bool = False
    """Whether the fit predicts unsampled areas alone, so that those decide the verdict."""


def check(
    fit: Fit | Fitted,
    statistics: Statistics | None = "mean",
    *,
    level: float = 0.95,
    rng: Seed = None,
    by: Columns = None,
    clusters: Columns = None,
    strata: Columns = None,
    data: Any = None,
    trials: int = 16,
    n_jobs: int = -1,
    progress: bool | None = None,
    population_weights: str | None = None,
) -> pd.DataFrame:
    """Try a fit's model on its own sample, to see how often its intervals hold there.

    Each trial refits the model to half the sample, drawn by the sample's design, and predicts the weighted statistics
    of the other half, which are known. It also leaves an eighth of the areas out altogether. If the trials refute a
    simpler model than the default, or the fit ignored its design, a fuller model judges the fit's real intervals. The
    check cannot see what the sample lacks: people who could not be sampled, or areas unlike all the sampled ones.

    Parameters
    ----------
    fit
        A result of `fit` or `fit_areas`.
    statistics, by
        As in `predict`.
    rng
        A seed or Generator. Without one the trials follow from the fit's seed.
    clusters, strata, data
        The design is by default the one that the fit was given. To try a fit that ignored its clusters or strata,
        name their columns and pass the sample as `data`. `clusters=[]` says that there are none.
    trials
        The number of refits.
    n_jobs, progress
        As in `compare`.
    population_weights
        As `weights` in `predict`: a column such as household size. The trials then count people.

    Returns
    -------
    A row for each `statistic`. `coverage` is how often intervals of this `level` can be expected to hold in sampled
    groups, and `unsampled_coverage` in the others; each has a standard error. `relative_error` is the root mean
    squared error in predicting the held-out half, over that of direct estimates. `verdict` is "fails" if coverage is
    short by more than 0.05 and by two standard errors, "passes" if it is within 0.05, and otherwise "unclear". If a
    partial census has no sampled area, the verdict is that of `unsampled_coverage`.
    """
    fitted, level = fitted_of(fit, "check takes a fitted model"), check_level(level)
    trials, n_jobs = check_count(trials, "trials", least=4), check_jobs(n_jobs)
    seed = check_seed(stream(fitted.seed if rng is None else check_seed(rng), "check"))
    asked = {"by": by, **fitted.counting(population_weights)}
    if fitted.unit_model is not None:
        plan = _plan_units(fitted, statistics, asked, (data, clusters, strata), level, seed)
    elif fitted.direct_estimates is not None:
        if any(option is not None for option in (by, clusters, strata, data)):
            raise SurveyError(
                "A fit of direct estimates is checked row by row, without by, clusters, strata or data."
            )
        plan = _plan_areas(fitted, statistics, seed)
    else:
        raise SurveyError(f"check takes a result of fit or fit_areas, not a fit of the {fitted.kind} kind.")
    results = run_jobs(
        plan.work, range(trials), n_jobs=n_jobs, label="Trials", progress=progress, prefer="threads"
    )
    outcomes = [Outcome(*each) for each in np.moveaxis(_without_refusals(results), -1, 0)]
    refuted = any(refutes(probe, stream(seed, "probes")) for probe in outcomes[len(plan.names) :])
    hits, rows = plan.reference.hits(refuted=refuted) if plan.reference else None, []
    for index, name in enumerate(plan.names):
        own, errors = None if hits is None else hits[:, :, index], stream(seed, f"errors of {name}")
        found = judge(outcomes[index], plan.sds[:, index], own, level, errors, by_unsampled=plan.unsampled)
        rows.append({"statistic": name} | found)
    return pd.DataFrame(rows)


def _plan_units(
    fitted: Fitted,
    statistics: Any,
    asked: dict[str, Any],
    design: tuple[Any, Any, Any],
    level: float,
    seed: int,
) -> CheckPlan:
    assert fitted.unit_model is not None
    survey = fitted.unit_model.survey
    designed = with_named_design(survey, *design)
    halves = read_halves(designed, doubt_rows=design[1] is None)
    if statistics == "mean" and survey.scale.worded:  # They have no mean, but have shares.
        statistics = None
    with recording(silent=True):
        real = predicted_of(fitted.predict(statistics, progress=False, **asked))
        grouping = group_units(survey, real.by, real.weights)
    times = np.where(grouping.unit_group < 0, 1, grouping.unit_weights)
    unit_group = np.where(times > 0, grouping.unit_group, -1)
    wanted = [estimand.statistic for estimand in real.estimands if estimand.statistic is not None]
    lines = sampled_lines(survey, wanted)
    by_area = bool(survey.area) and survey.area[0] in real.by
    reference = Reference(fitted.unit_model, designed, real, level, check_seed(stream(seed, "reference")))
    specification, scored = fitted.unit_model.specification, wanted + reference.probes
    sizes, sds = real.sizes, real.summary(level)["sd"].to_numpy().reshape(-1, len(wanted))
    if unsampled := bool((unit_group < 0).all()):
        # The census has no sampled area, so the sample's areas are scored in place of its groups.
        unit_group, by_area = survey.parent[survey.leaf], True
        sizes = np.maximum(np.bincount(unit_group), np.median(sizes))
        sds = np.full((len(sizes), len(wanted)), np.nan)
    work = UnitTrials(
        survey, specification, halves, unit_group, times, sizes, scored, by_area, _SAMPLING, seed, lines
    )
    return CheckPlan(work, real.names, sds, reference, unsampled)


def _plan_areas(fitted: Fitted, statistics: Any, seed: int) -> CheckPlan:
    from pysurvdp.models.latent.areas.sampling_errors import observations
    from pysurvdp.models.latent.areas.scales import SCALES

    data = fitted.direct_estimates
    assert data is not None
    names = predicted_of(fitted.predict(None if statistics == "mean" else statistics)).names
    seen, (estimates, sds) = observations(data), np.full((2, len(data.sds)), np.nan)
    estimates[seen.rows], sds[seen.rows] = seen.values, seen.precisions(seen.unit_variances) ** -0.5
    plain = dataclasses.replace(data, transform=None, estimated_sds=False, estimates=estimates, sds=sds)
    with np.errstate(divide="ignore", invalid="ignore"):
        real = SCALES[data.transform].forward(fitted.posterior["mu"][0].astype(float)).std(axis=0) / seen.unit
    real[data.sds == 0] = 0.0  # A row that is held exact has no interval to try.
    trials = AreaTrials(plain, fitted.model, _SAMPLING, seed)

    def work(trial: int) -> Outcome | str:
        """A total and a mean of one row are covered alike."""
        found = trials(trial)
        return found if isinstance(found, str) else Outcome(*(np.tile(part, len(names)) for part in found))

    return CheckPlan(work, names, np.tile(real[:, None], len(names)))


def _without_refusals(results: list[Outcome | str]) -> Floats:
    """The outcomes, shaped (field, trial, group, statistic), with NaN for a trial whose half the model refused."""
    refusals = [result for result in results if isinstance(result, str)]
    if refusals:
        tally = f"The model refused {len(refusals)} of the {len(results)} halves of the sample. {refusals[0]}"
        if 2 * len(refusals) > len(results):
            raise SurveyError(f"The sample is too small to check. {tally}")
        warn(tally)
    blank = np.full_like(next(result for result in results if not isinstance(result, str)), np.nan)
    return np.stack([blank if isinstance(result, str) else np.array(result) for result in results], axis=1)
