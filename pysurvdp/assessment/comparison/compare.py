"""`compare` and `cpo`: models of one sample side by side, and the units that a model predicts badly."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints
from pysurvdp.assessment.area_models import area_settings, cross_validate_areas
from pysurvdp.assessment.comparison.evidence import log_marginal_likelihood
from pysurvdp.assessment.comparison.likelihood import Likelihood, obstacle
from pysurvdp.assessment.comparison.ordinates import conditional_ordinates
from pysurvdp.assessment.comparison.validation import align_units, cross_validate, deal_folds, sampling_units
from pysurvdp.assessment.parallel import check_jobs
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.inputs.arguments import (
    Seed,
    check_choice,
    check_count,
    check_seed,
    one_or_several,
    real_number,
    stream,
)
from pysurvdp.inputs.tables import rows
from pysurvdp.results.fits.fit import Fit
from pysurvdp.results.fits.fitted import fitted_of, unit_model_of
from pysurvdp.results.fits.unit_model import UnitModel

COLUMNS = {
    "crps": ["crps", "crps_se", "crps_difference", "crps_difference_se"],
    "marginal": ["log_marginal", "log_marginal_se", "log_bayes_factor", "log_bayes_factor_se"],
    "dic": ["dic"],
    "cpo": ["lpml", "cv_divergence", "outlier_share"],
}
OUTLIER_CUTOFF = 0.01
_NEED = "Give fits of a continuous response, as `fit` returns"


def compare(
    fits: Iterable[Fit] | Mapping[str, Fit],
    *,
    measures: str | Iterable[str] = tuple(COLUMNS),
    folds: int = 10,
    reference: str | None = None,
    draws: int = 1000,
    rng: Seed = None,
    n_jobs: int = -1,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Continuous models of one sample side by side, indexed by `model`. The lowest `crps` predicts best.

    A measure that is not valid for a model is left empty, and `note` says why. Fits of `fit_areas` can be compared
    with each other, by `crps` alone.

    Parameters
    ----------
    fits
        A list of fits, or a mapping from labels to fits.
    measures
        Any of "crps" (cross-validation), "marginal" (the marginal likelihood and Bayes factors), "dic" and "cpo"
        (LPML, the delete-one divergence and the share of outliers).
    folds, draws
        The number of folds, and the draws of each refit. If any fit has clusters, each fold holds whole clusters.
    reference
        The label of the model that Bayes factors are taken against; by default the first with a likelihood.
        Likelihoods that cannot be compared with its own are left out.
    rng
        A seed or Generator. Without one the result follows from the fits' seeds.
    n_jobs
        joblib's number of workers for the refits.
    progress
        As in `fit`.
    """
    items = one_or_several(fits.values() if isinstance(fits, Mapping) else fits)
    fitted = [fitted_of(fit, _NEED) for fit in items]
    if not fitted:
        raise SurveyError("Give at least one fit to compare.")
    labels = [str(label) for label in fits] if isinstance(fits, Mapping) else None
    wanted = check_measures(measures)
    folds, draws = check_count(folds, "folds", least=2), check_count(draws, "draws", least=2)
    n_jobs = check_jobs(n_jobs)
    seed = min(fit.seed for fit in fitted) if rng is None else check_seed(rng)
    if all(fit.direct_estimates is not None for fit in fitted):
        if "crps" not in wanted or reference is not None:
            raise SurveyError("Area-level models are compared by 'crps' alone, which takes no reference.")
        of_areas = _label(fitted, labels, area_settings)
        table = _Table(of_areas, ["crps"])
        scores = cross_validate_areas(
            of_areas, folds=folds, draws=draws, seed=seed, n_jobs=n_jobs, progress=progress
        )
        count = max((len(found) for found in scores.values() if not isinstance(found, str)), default=1)
        table.add_scores(scores, np.full(count, 1 / count), np.arange(count))
        return table.finish(None)
    labelled = _label([unit_model_of(fit, _NEED) for fit in fitted], labels, _settings)
    anchor, orders = align_units({label: fit.survey for label, fit in labelled.items()})
    reference = _choose_reference(labelled, reference)
    table = _Table(labelled, wanted)
    if "crps" in wanted:
        unit = sampling_units(anchor)
        if not unit.any():
            raise SurveyError(
                f"Cross-validation needs at least two {'clusters' if anchor.cluster.size else 'responses'}."
            )
        fold = deal_folds(anchor, folds, stream(seed, "folds"))
        weights = _score_weights(labelled, orders)
        scores = cross_validate(
            labelled, orders, fold, draws=draws, seed=seed, n_jobs=n_jobs, progress=progress
        )
        table.add_scores(scores, weights, unit)
    if set(wanted) - {"crps"}:
        for label, fit in labelled.items():
            if reason := obstacle(fit):
                table.leave_out(label, "No measures of the likelihood", reason)
            else:
                assert reference is not None
                table.add_likelihood(label, _mismatch(labelled, orders, label, reference), seed)
                if anchor.cluster.size:
                    table.notes[label].append(
                        "Its likelihood's measures take the clustered units for independent."
                    )
    return table.finish(reference)


def cpo(fit: Fit, *, cutoff: float = OUTLIER_CUTOFF, rng: Seed = None) -> pd.DataFrame:
    """Each sampled unit as a two- or three-level model predicts it from all the others, indexed by the sample's rows.

    `cpo` is the predictive density at the response, or where `tied` the probability of repeating it. It depends on
    the response's units. `tail_probability`, two-sided, does not, and a unit is an `outlier` where that is under
    `cutoff`. `expected` is the predictive mean.

    `fit` is the model's fit. `rng` is a seed or Generator; without one the result follows from the fit's seed.
    """
    model = unit_model_of(fit, _NEED)
    if reason := obstacle(model):
        raise SurveyError(
            f"This fit has no CPO: {reason}. Use a model such as 'normal', with areas and no weights or clusters."
        )
    if not 0 < real_number(cutoff) < 1:
        raise SurveyError(f"cutoff must lie between 0 and 1, such as 0.01, not {cutoff!r}.")
    seed, survey = fit.seed if rng is None else check_seed(rng), model.survey
    found = conditional_ordinates(Likelihood(model, seed), stream(seed, "cpo"))
    if not found.reliable.all():
        warn(
            f"The ordinates of {rows(survey.units, ~found.reliable)} rest on few effective draws, and are rough."
        )
    units = survey.leaves.iloc[survey.leaf].reset_index(drop=True).assign(**{survey.response: survey.values})
    columns = {
        "expected": found.expected,
        "cpo": np.exp(found.log_cpo),
        "log_cpo": found.log_cpo,
        "tied": found.tied,
        "tail_probability": found.tail_probability,
        "outlier": found.tail_probability < cutoff,
    }
    table = pd.concat([units, pd.DataFrame(columns)], axis=1).set_axis(survey.units.index)
    try:
        return table.sort_index()
    except TypeError:
        return table


def check_measures(measures: Any) -> list[str]:
    chosen = {check_choice(name, COLUMNS, "measure") for name in one_or_several(measures)}
    if not chosen:
        raise SurveyError(f"Ask for at least one measure: {listing(COLUMNS)}.")
    return [name for name in COLUMNS if name in chosen]


class _Table:
    """The comparison while it is being filled in."""

    def __init__(self, fits: dict[str, UnitModel], measures: list[str]) -> None:
        self.fits, self.measures = fits, measures
        self.rows: dict[str, dict[str, float]] = {label: {} for label in fits}
        self.notes: dict[str, list[str]] = {label: [] for label in fits}

    def leave_out(self, label: str, what: str, reason: str) -> None:
        self.notes[label].append(f"{what}: {reason.rstrip('.')}.")

    def add_scores(self, scores: dict[str, Floats | str], weights: Floats, unit: Ints) -> None:
        """`unit` is each score's sampling unit; those are independent."""

        def mean(values: Floats) -> tuple[float, float]:
            centre = weights @ values
            totals = np.bincount(unit, weights * (values - centre))
            return float(centre), float(np.sqrt(len(totals) / (len(totals) - 1) * totals @ totals))

        scored = [found for found in scores.values() if not isinstance(found, str)]
        for label, found in scores.items():
            if isinstance(found, str):
                self.leave_out(label, "No CRPS, as the sample less one fold was refused", found)
            else:
                best = min(scored, key=lambda values: weights @ values)
                self.rows[label] |= zip(COLUMNS["crps"], (*mean(found), *mean(found - best)), strict=True)

    def add_likelihood(self, label: str, mismatch: str, seed: int) -> None:
        row, likelihood = self.rows[label], Likelihood(self.fits[label], seed)
        if mismatch:
            self.leave_out(label, "No Bayes factor, LPML or DIC", mismatch)
        if "marginal" in self.measures and not mismatch:
            try:
                rng = stream(seed, f"marginal {label}")
                row["log_marginal"], row["log_marginal_se"] = log_marginal_likelihood(likelihood, rng)
            except SurveyError as error:
                self.leave_out(label, "No marginal likelihood", str(error))
        if "dic" in self.measures and not mismatch:
            row["dic"] = likelihood.dic()
        if "cpo" in self.measures:
            found = conditional_ordinates(likelihood, stream(seed, "cpo"))
            row["lpml"] = np.nan if mismatch else found.log_cpo.sum()
            row["cv_divergence"] = np.abs(likelihood.survey.values - found.expected).mean()
            row["outlier_share"] = float(np.mean(found.tail_probability < OUTLIER_CUTOFF))
            if likelihood.baseline == "lognormal":
                self.leave_out(label, "No CV divergence", "the lognormal baseline's predictions have no mean")
            if rough := int((~found.reliable).sum()):
                self.notes[label].append(f"The ordinates of {rough:,} units rest on few effective draws.")

    def finish(self, reference: str | None) -> pd.DataFrame:
        base = {} if reference is None else self.rows[reference]
        for label, row in self.rows.items():
            if "log_marginal" in row and "log_marginal" in base:
                row["log_bayes_factor"] = row["log_marginal"] - base["log_marginal"]
                error = np.hypot(row["log_marginal_se"], base["log_marginal_se"])
                row["log_bayes_factor_se"] = 0.0 if label == reference else error
            elif "log_marginal" in row:
                self.leave_out(
                    label, "No Bayes factor", f"the reference {reference!r} has no marginal likelihood"
                )
        columns = [column for measure in self.measures for column in COLUMNS[measure]]
        index = pd.Index(list(self.rows), name="model")
        table = pd.DataFrame(list(self.rows.values()), index=index, columns=columns, dtype=float)
        return table.assign(note=[" ".join(notes) for notes in self.notes.values()])


def _label(
    items: Sequence[Any], labels: list[str] | None, settings_of: Callable[[Any], tuple[str, ...]]
) -> dict[str, Any]:
    """The given labels, or else each model's name with the settings in which the fits differ."""
    if labels is None:
        settings = [settings_of(fit) for fit in items]
        varied = [len(set(column)) > 1 for column in zip(*settings, strict=True)]
        labels = []
        for fit, own in zip(items, settings, strict=True):
            shown = ", ".join(text for text, varies in zip(own, varied, strict=True) if varies and text)
            labels.append(f"{fit.model} ({shown})" if shown else fit.model)
    labelled = {}
    for position, (label, fit) in enumerate(zip(labels, items, strict=True), 1):
        labelled[f"{label} #{position}" if labels.count(label) > 1 else label] = fit
    return labelled


def _settings(fit: UnitModel) -> tuple[str, ...]:
    survey, baseline = fit.survey, fit.specification.baseline
    return (
        "" if baseline == "normal" else baseline,
        "" if survey.terms == "1" else f"~ {survey.terms}",
        f"by {' / '.join(survey.area)}" if survey.area else "",
        f"domains {', '.join(survey.options.domains)}" if survey.options.domains else "",
        "neighbours" if survey.neighbour_depth else "",
        "" if survey.time is None else f"time {survey.time}",
        ""
        if fit.specification.log_size == fit.specification.entry.log_size
        else f"log_size={fit.specification.log_size}",
        "" if survey.weights_column is None else f"weights {survey.weights_column}",
        f"clusters {' / '.join(survey.cluster_columns)}" if survey.cluster_columns else "",
        f"strata {' / '.join(survey.strata_columns)}" if survey.strata_columns else "",
        "replicate weights" if survey.replicate_scales.size else "",
    )


def _choose_reference(fits: dict[str, UnitModel], reference: Any) -> str | None:
    if reference is None:
        return next((label for label, fit in fits.items() if not obstacle(fit)), None)
    if str(reference) not in fits:
        raise SurveyError(
            f"There is no model {reference!r} to be the reference. Choose from {listing(fits)}."
        )
    if reason := obstacle(fits[str(reference)]):
        raise SurveyError(f"Model {reference!r} cannot be the reference for Bayes factors: {reason}.")
    return str(reference)


def _mismatch(fits: dict[str, UnitModel], orders: dict[str, Ints], label: str, reference: str) -> str:
    """Why two likelihoods are not of one kind; empty if they are."""
    own, other = (fits[name].specification.stack[0] for name in (label, reference))
    remedy = "To see them, make this model the reference"
    if own != other:
        kinds = ["a density", "partly a probability of ties"]
        return f"its likelihood is {kinds[own]}, and that of {reference!r} {kinds[other]}. {remedy}"
    ties = [pd.factorize(fits[name].survey.ties[1][orders[name]])[0] for name in (label, reference)]
    if own and (ties[0] != ties[1]).any():
        return f"its areas or covariates tie other responses than those of {reference!r} do. {remedy}"
    return ""


def _score_weights(fits: dict[str, UnitModel], orders: dict[str, Ints]) -> Floats:
    """Each unit's share of the mean score: its survey weight, if any fit has a weighted likelihood."""
    shares = {
        label: fit.survey.design_weights[orders[label]] / fit.survey.design_weights.sum()
        for label, fit in fits.items()
        if fit.survey.design_weights.size
    }
    if not shares:
        size = len(next(iter(orders.values())))
        return np.full(size, 1 / size)
    label, first = next(iter(shares.items()))
    if not all(np.allclose(first, other, rtol=1e-6, atol=0) for other in shares.values()):
        warn(f"The fits have different weights. Every score is averaged with those of {label!r}.")
    return first
