"""K-fold cross-validation by the continuous ranked probability score (Gneiting and Raftery 2007)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints
from pysurvdp.assessment.parallel import run_jobs
from pysurvdp.errors import SurveyError, recording
from pysurvdp.inputs.arguments import Sampling, check_seed, stream
from pysurvdp.inputs.survey import Survey
from pysurvdp.limits import check_draws
from pysurvdp.models.specification import Specification
from pysurvdp.results.fits.predictive import new_units
from pysurvdp.results.fits.unit_model import UnitModel


def align_units(surveys: Mapping[str, Survey]) -> tuple[Survey, dict[str, Ints]]:
    """The survey with the coarsest clusters, or else the most levels; and each survey's units in its order.

    Units are matched by their contents, so the order and the labels of the rows do not matter.
    """

    def detail(label: str) -> tuple[float, int, int, int, tuple[str, ...], str]:
        survey = surveys[label]
        coarse = 1 / len(np.unique(survey.cluster)) if survey.cluster.size else 0.0
        return (
            coarse,
            survey.levels,
            len(survey.coefficients),
            survey.design_weights.size,
            survey.area,
            survey.terms,
        )

    first = max(surveys, key=detail)
    anchor, orders = surveys[first], {}
    for label, survey in surveys.items():
        pair, size = (anchor, survey), len(anchor.values)
        problem = f"Fits {first!r} and {label!r} are of different samples"
        if len(survey.values) != size:
            raise SurveyError(
                f"{problem}, with {size:,} and {len(survey.values):,} responses. Fit both to one."
            )
        checked = [np.concatenate([side.values for side in pair])]
        for column in sorted(set(anchor.area) & set(survey.area)):
            labels = [side.leaves[column].astype(str).str.strip().to_numpy()[side.leaf] for side in pair]
            checked.append(pd.factorize(np.concatenate(labels))[0])
        keys = checked + [
            np.concatenate([side.covariates[:, side.coefficients.index(name)] for side in pair])
            for name in sorted(set(anchor.coefficients) & set(survey.coefficients))
        ]
        # The table's other columns tell apart units whose groups or periods only one of the fits uses.
        for column in sorted(set(anchor.units.columns) & set(survey.units.columns)):
            if any(side.groups or side.time for side in pair):
                texts = np.concatenate(
                    [side.units[column].astype(str).to_numpy(dtype=object) for side in pair]
                )
                keys.append(pd.factorize(texts)[0])
        if anchor.design_weights.size and survey.design_weights.size:
            keys.append(np.concatenate([side.design_weights for side in pair]))
        if survey.cluster.size:
            keys.append(np.concatenate([side.cluster for side in pair]))
        table = np.array(keys).reshape(len(keys), 2, size)
        ours, theirs = np.lexsort(table[::-1, 0]), np.lexsort(table[::-1, 1])
        if (table[: len(checked), 0, ours] != table[: len(checked), 1, theirs]).any():
            raise SurveyError(
                f"{problem}: their responses or areas differ. Fit both to one, in the same units."
            )
        orders[label] = theirs[np.argsort(ours)]
    return anchor, orders


def sampling_units(survey: Survey) -> Ints:
    """What was sampled independently, numbered from 0: each unit's cluster, or the unit itself."""
    if survey.cluster.size:
        return np.unique(survey.cluster, return_inverse=True)[1]
    return np.arange(len(survey.leaf))


def deal_folds(survey: Survey, folds: int, rng: Generator) -> Ints:
    """Each unit's fold. Clusters or units are dealt in turn, leaf after leaf, so that each leaf's are spread evenly."""
    unit = sampling_units(survey)
    leaf = survey.leaf[np.unique(unit, return_index=True)[1]]
    order = np.lexsort([rng.random(len(leaf)), leaf])
    return (np.argsort(order) % folds)[unit]


def crps(draws: Floats, values: Floats) -> Floats:
    """E|X − y| − E|X − X′|/2 for each column of draws, without bias.

    In this form the largest and the smallest draw count only on the wrong side of y, so a heavy tail does no harm.
    """
    gaps = np.clip(np.sort(draws, axis=0) - values, -1e300, 1e300)
    return 2 * (gaps * ((gaps > 0) - np.linspace(0, 1, len(draws))[:, None])).mean(axis=0)


def cross_validate(
    fits: Mapping[str, UnitModel],
    orders: Mapping[str, Ints],
    fold: Ints,
    *,
    draws: int,
    seed: int,
    n_jobs: int,
    progress: bool | None,
) -> dict[str, Floats | str]:
    """Each fit's score for every unit in the common order, or the reason why it has none."""
    check_draws(draws, np.bincount(fold).max(), "units in a fold")
    own = {label: fold[np.argsort(orders[label])] for label in fits}
    models = {label: (fit.survey, fit.specification, own[label]) for label, fit in fits.items()}
    work = _UnitFolds(models, Sampling(1, draws, False), seed)
    scores = score_folds(work, own, n_jobs=n_jobs, progress=progress)
    return {label: each if isinstance(each, str) else each[orders[label]] for label, each in scores.items()}


def score_folds(
    work: Callable[[tuple[str, int]], Floats | str],
    folds: Mapping[str, Ints],
    *,
    n_jobs: int,
    progress: bool | None,
) -> dict[str, Floats | str]:
    """Each fit's scores in the order of its `folds`, or a refusal. `work` scores one fold of one fit."""
    count = max(fold.max() for fold in folds.values()) + 1
    jobs = [(label, number) for number in range(count) for label in folds]
    # Threads start at once, and the refits spend their time in kernels that release the GIL.
    results = run_jobs(
        work, jobs, n_jobs=n_jobs, label="Folds", progress=progress, first=len(folds), prefer="threads"
    )
    scores, refusals = {label: np.empty(len(fold)) for label, fold in folds.items()}, {}
    for (label, number), result in zip(jobs, results, strict=True):
        if isinstance(result, str):
            refusals[label] = result
        else:
            scores[label][folds[label] == number] = result
    return {label: refusals.get(label) or scores[label] for label in folds}


@dataclass(frozen=True)
class _UnitFolds:
    models: dict[str, tuple[Survey, Specification, Ints]]
    sampling: Sampling
    seed: int

    def __call__(self, job: tuple[str, int]) -> Floats | str:
        survey, specification, fold = self.models[job[0]]
        held = fold == job[1]
        rng = stream(self.seed, f"fold {job[1]}")
        try:
            with recording(silent=True):
                fit = UnitModel.fit(survey.subset(~held), specification, self.sampling, check_seed(rng))
        except SurveyError as error:
            return str(error)
        cells = (survey.leaf[held], survey.covariates[held], survey.unit_levels[held])
        values = survey.values[held]
        return crps(new_units(fit, *cells, range(self.sampling.draws), rng), values)
