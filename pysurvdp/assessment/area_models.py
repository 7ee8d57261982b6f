"""Area-level models in `study` and `compare`."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.assessment.comparison.validation import crps, score_folds
from pysurvdp.design.direct import direct
from pysurvdp.errors import SurveyError, recording
from pysurvdp.inputs.arguments import Sampling, stream
from pysurvdp.inputs.direct_estimates import read_direct_estimates
from pysurvdp.inputs.formula.formulas import parse_formula
from pysurvdp.inputs.formula.matrices import design_matrices
from pysurvdp.inputs.labels.matching import code_labels, match_labels
from pysurvdp.inputs.responses.response import Scale, read_response
from pysurvdp.prediction.statistics import Statistic
from pysurvdp.results.estimates.estimates import Estimates
from pysurvdp.results.fits.areas import FittedAreas

STUDY_MODELS = {"areas": "normal", "areas_t": "t", "areas_dpm": "dpm"}
"""The name in a study of each model of `fit_areas`."""
STUDY_SETTINGS = (
    "model",
    "formula",
    "area",
    "weights",
    "clusters",
    "strata",
    "transform",
    "neighbours",
    "draws",
    "chains",
)


@dataclass(frozen=True)
class AreaRoute:
    """Direct estimates of each area from a study's sample, and then `fit_areas` with their degrees of freedom.

    The covariates are the areas' means, in the population, of the formula's terms.
    """

    formula: str
    area: tuple[str, ...]
    design: dict[str, Any]
    """The `weights`, `clusters` and `strata` of `direct`."""
    model: str
    settings: dict[str, Any]
    sampling: Sampling

    def estimate(
        self,
        sample: pd.DataFrame,
        frame: pd.DataFrame,
        statistic: Statistic,
        scale: Scale,
        groupings: Sequence[Sequence[str]],
        seed: int,
    ) -> list[Estimates]:
        """One statistic in each grouping. `frame` is a census, or the areas' sizes `N`."""
        formula = parse_formula(self.formula)
        table, covariates = self._areas(frame, groupings)
        name = statistic.name
        if scale.labels:
            values = read_response(sample, formula.response, order=scale)[0]
            # An answer's share and count are its indicator's mean and total.
            if statistic.definition.of_answer:
                values = 1.0 * (values == statistic.value)
                name = "total" if statistic.definition.extensive else "mean"
            sample = sample.assign(**{formula.response: values})
        basis = "mean" if name == "total" else name
        options: dict[str, Any] = {
            "by": self.area,
            "statistics": basis,
            "df": "domain",
            "lonely_psu": "adjust",
        }
        with recording(silent=True):
            found = direct(formula.response, sample, categorical=False, missing=(), **self.design | options)
        place = match_labels(found, table, self.area).sample
        figures = found[["n", "df", "estimate", "sd"]].set_axis(place)
        data = read_direct_estimates(
            f"estimate ~ {' + '.join(covariates) or 1}",
            table.join(figures).assign(statistic=basis),
            area=self.area,
            sd="sd",
            size="N",
            n="n",
            df="df",
            missing=(),
            guess=False,
            **self.settings,
        )
        fitted = FittedAreas.sample(data, self.model, self.sampling, seed)
        return [fitted.predict(name, by=by) for by in groupings]

    def _areas(
        self, frame: pd.DataFrame, groupings: Sequence[Sequence[str]]
    ) -> tuple[pd.DataFrame, list[str]]:
        """Each area's labels, groups, size and covariates; and the covariates' columns."""
        labels, area = code_labels(frame, self.area, role="population", quiet=True)
        grouped = list(dict.fromkeys(column for by in groupings for column in by if column not in self.area))
        formula = parse_formula(self.formula)
        is_census = bool(grouped or formula.columns)
        labels["N"] = np.bincount(area, None if is_census else frame["N"])
        for column in grouped:
            if (frame[column].groupby(area).nunique() > 1).any():
                raise SurveyError(f"An area-level model cannot group by {column!r}, which splits areas.")
            labels[column] = frame[column].groupby(area).first()
        means = pd.DataFrame(design_matrices(formula, frame, frame)[1]).groupby(area).mean()
        means = means.add_prefix("mean_of_term_")
        return labels.join(means), list(means.columns)


def area_settings(fit: FittedAreas) -> tuple[str, ...]:
    """What can tell two fits' labels apart."""
    data = fit.data
    return (
        "" if data.terms == "1" else f"~ {data.terms}",
        data.transform or "",
        "neighbours" * bool(len(data.pairs)),
        "" if data.time is None else f"time {data.time}",
        "estimated sd" * data.estimated_sds,
    )


def cross_validate_areas(
    fits: Mapping[str, FittedAreas], *, folds: int, draws: int, seed: int, n_jobs: int, progress: bool | None
) -> dict[str, Floats | str]:
    """Each fit's CRPS for every direct estimate, predicted without its fold; or the reason why it has none.

    The prediction is the true value's posterior plus a normal error with the stated sd, so rows without one are
    never held out.
    """
    orders = {label: np.lexsort([fit.data.sds, fit.data.estimates]) for label, fit in fits.items()}
    orders = {label: order[fits[label].data.observed[order]] for label, order in orders.items()}
    values = {label: fits[label].data.estimates[order] for label, order in orders.items()}
    first, *others = fits
    for label in others:
        if not np.array_equal(values[first], values[label]):
            raise SurveyError(
                f"Fits {first!r} and {label!r} are of different direct estimates. Fit both to one."
            )
    scored = np.all([np.isfinite(fits[label].data.sds[order]) for label, order in orders.items()], axis=0)
    if scored.sum() < 2:
        raise SurveyError("Cross-validation needs at least two estimates with a standard error.")
    fold = stream(seed, "folds").permutation(scored.sum()) % folds
    rows = {label: order[scored] for label, order in orders.items()}
    work = _AreaFolds(dict(fits), rows, fold, Sampling(1, draws, False), seed)
    return score_folds(work, dict.fromkeys(fits, fold), n_jobs=n_jobs, progress=progress)


@dataclass(frozen=True)
class _AreaFolds:
    fits: dict[str, FittedAreas]
    rows: dict[str, Ints]
    fold: Ints
    sampling: Sampling
    seed: int

    def __call__(self, job: tuple[str, int]) -> Floats | str:
        fit, held = self.fits[job[0]], self.rows[job[0]][self.fold == job[1]]
        data, rng = fit.data, stream(self.seed, f"fold {job[1]}")
        estimates, sds = data.estimates.copy(), data.sds.copy()
        estimates[held] = sds[held] = np.nan
        rest = dataclasses.replace(data, estimates=estimates, sds=sds)
        if not _identified(data.covariates, rest.observed) or not (sds > 0).any():
            return "the other folds do not determine every coefficient"
        refit = FittedAreas.sample(rest, fit.model, self.sampling, int(rng.integers(2**53)))
        return crps(rng.normal(refit.posterior["mu"][0][:, held], data.sds[held]), data.estimates[held])


def _identified(covariates: Floats, kept: Bools) -> bool:
    standard = (covariates[kept] - covariates[kept].mean(axis=0)) / np.ptp(covariates, axis=0)
    return not standard.size or np.linalg.matrix_rank(standard, tol=1e-7) == standard.shape[1]
