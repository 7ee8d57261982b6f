"""A model of the registry with its settings, checked against a survey: the one way to its draws and urns."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from numpy.random import Generator

from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.arguments import Sampling, check_choice
from pysurvdp.inputs.formula.formulas import check_enough_rows
from pysurvdp.inputs.options import FitOptions
from pysurvdp.inputs.survey import Survey
from pysurvdp.inputs.tables import rows
from pysurvdp.limits import check_draws
from pysurvdp.models.design_effects.cluster_errors import add_cluster_errors, shift_urns
from pysurvdp.models.posterior import Posterior, UrnDraws
from pysurvdp.models.prior import Prior
from pysurvdp.models.registry import (
    BASELINES,
    DEPTHS,
    MODELS,
    POSITIVE_BASELINES,
    Model,
    find_model,
    models_at,
)

STACKS = {levels: {m.name: m.stack for m in MODELS if m.levels == levels and m.stack} for levels in DEPTHS}
"""For each depth and each of the papers' models, whether each level is a Dirichlet process, responses first."""


@dataclass(frozen=True)
class Specification:
    model: str
    levels: int
    baseline: str = "normal"
    prior: Prior | None = None
    bounds: tuple[float | None, float | None] = (None, None)
    """The adaptive model's limits on the response; None leaves one to the data."""
    log_size: bool = True
    """Whether a latent model has each leaf's log N as a covariate."""

    @property
    def entry(self) -> Model:
        return models_at(self.levels)[self.model]

    @property
    def stack(self) -> tuple[bool, ...]:
        return self.entry.stack


def sample_posterior(
    survey: Survey, specification: Specification, sampling: Sampling, rng: Generator
) -> Posterior:
    check_draws(sampling.draws, len(survey.leaves), "areas")
    if survey.scale.kind == "unordered":
        from pysurvdp.models.latent.choices import sample_questions

        return sample_questions(survey, lambda asked: sample_posterior(asked, specification, sampling, rng))
    sample = partial(_module(specification).sample, specification=specification, sampling=sampling, rng=rng)
    entry, latent = specification.entry, specification.entry.covariates == "latent"
    if latent and survey.coefficients and np.ptp(survey.values):
        from pysurvdp.models.latent.index.model import sample_indexed

        posterior = sample_indexed(survey, sample, rng, answers=entry.answers)
    else:
        posterior = sample(survey)
    if not survey.cluster.size:
        return posterior
    return add_cluster_errors(survey, posterior, sampling.draws, rng, latent=latent)


def posterior_urns(
    survey: Survey, specification: Specification, posterior: Posterior
) -> tuple[Survey, UrnDraws]:
    """The urns, after the survey with the covariates and levels that they take."""
    if survey.scale.kind == "unordered":
        from pysurvdp.models.latent.choices import question_urns

        return question_urns(survey, posterior, lambda asked, own: posterior_urns(asked, specification, own))
    if specification.entry.covariates == "latent" and survey.coefficients:
        from pysurvdp.models.latent.index.model import as_coded

        survey, posterior = as_coded(survey, posterior)
    urns = _module(specification).urns(survey, specification, posterior)
    shifts = posterior.extras.get("cluster_shifts")
    return survey, urns if shifts is None else shift_urns(urns, shifts)


def _module(specification: Specification) -> ModuleType:
    return import_module(f"pysurvdp.models.{specification.entry.modules[specification.baseline]}")


def specify(survey: Survey, options: FitOptions) -> Specification:
    """Check the model's settings against each other and the survey."""
    baseline, prior, bounds, log_size = options.baseline, options.prior, options.bounds, options.log_size
    entry = _choose_model(survey, options.model, tuned=baseline is not None or prior is not None)
    if not isinstance(log_size, bool | np.bool_ | None):
        raise SurveyError(f"log_size must be True or False, not {log_size!r}.")
    if log_size and not (entry.effects and survey.area):
        raise SurveyError(
            f"log_size needs areas, and the adaptive or threshold model; this is {entry.name!r}. Leave it out, or "
            "give both tables a column with the logarithm of the area's size and make that a covariate."
        )
    log_size = entry.log_size if log_size is None else log_size
    family = "normal" if baseline is None else check_choice(baseline, BASELINES, "baseline")
    if not isinstance(prior, Prior | None):
        raise SurveyError(f"prior must be a Prior(location, scale), not {prior!r}.")
    for option, value in (("baseline", baseline), ("prior", prior), ("bounds", bounds)):
        if value is not None and option not in entry.options:
            takers = [other.name for other in models_at(survey.levels).values() if option in other.options]
            remedy = f", or choose a model from {listing(takers)}" if takers else ""
            raise SurveyError(f"Model {entry.name!r} takes no {option}. Leave it out{remedy}.")
    if family not in entry.modules:
        raise SurveyError(
            f"Baseline {family!r} is not offered {DEPTHS[survey.levels]}. "
            f"Choose from {listing(entry.modules)}."
        )
    if prior is not None and survey.levels == 1 and family not in BASELINES[:2]:
        raise SurveyError(
            f"Baseline {family!r} has a fixed prior. Without areas, only 'normal' and 'lognormal' take one."
        )
    _check_effects(survey, entry)
    _check_covariates(survey, entry, family)
    if family in POSITIVE_BASELINES and (bad := survey.values <= 0).any():
        working = [other for other in entry.modules if other not in POSITIVE_BASELINES]
        raise SurveyError(
            f"Baseline {family!r} needs positive responses, but {survey.response!r} is zero or negative in "
            f"{rows(survey.units, bad)}. Baselines that work here: {listing(working)}."
            + (" So does model 'adaptive'." if survey.levels > 1 else "")
        )
    return Specification(
        entry.name, survey.levels, family, prior, _check_bounds(bounds, survey), bool(log_size)
    )


def _choose_model(survey: Survey, model: object, *, tuned: bool) -> Model:
    """Answers go to their default model, unless they are numbers and another model or its settings were chosen."""
    entry, scale = find_model(model, survey.levels), survey.scale
    if not scale.labels:
        return entry
    if entry.effects or (model is None and not tuned):
        return find_model(None, survey.levels, answers=True)
    if scale.kind == "yes/no" or scale.worded:
        raise SurveyError(
            f"Model {entry.name!r} needs numbers, but {survey.response!r} has the answers {listing(scale.labels)}. "
            "Leave out model, baseline and prior."
        )
    return entry


def _check_effects(survey: Survey, entry: Model) -> None:
    terms = (
        ["domains"]
        if survey.options.domains
        else [f"({'' if ' | ' in group else '1 | '}{group})" for group in survey.groups]
    )
    terms += ["neighbours"] * bool(survey.neighbour_depth) + ["time"] * (survey.time is not None)
    if terms and not entry.effects:
        remedy = "Leave out model." if survey.area else "With a continuous response, name an area."
        raise SurveyError(f"Model {entry.name!r} cannot take {listing(terms)}. {remedy}")


def _check_covariates(survey: Survey, entry: Model, family: str) -> None:
    if not survey.coefficients:
        return
    if entry.covariates is None or family != "normal":
        raise SurveyError(
            f"Covariates ({listing(survey.coefficients)}) need an area, and either model 'adaptive' or a "
            "model with the normal baseline."
        )
    if entry.covariates == "linear":
        remedy = f"leave out model, as {find_model(None, survey.levels).name!r} shrinks its coefficients"
        if survey.columns:
            raise SurveyError(
                f"Model {entry.name!r} cannot take a '.'. Write out a few covariates, or {remedy}."
            )
        check_enough_rows(survey.coefficients, len(survey.values), f", or {remedy}")
    if survey.means_only and entry.covariates != "linear":
        raise SurveyError(
            f"Model {entry.name!r} is not linear, so the areas' means of {listing(survey.coefficients)} are not "
            f"enough. Give covariate cells or a census, or for numbers choose from {listing(STACKS[survey.levels])}."
        )


def _check_bounds(bounds: Any, survey: Survey) -> tuple[float | None, float | None]:
    if bounds is None:
        return None, None
    pair = list(bounds) if isinstance(bounds, Iterable) else []
    if len(pair) != 2 or not all(
        end is None or (isinstance(end, numbers.Real) and not math.isnan(end)) for end in pair
    ):
        raise SurveyError(
            f"bounds must be a pair such as (0, 100), with None for an end left to the data, not {bounds!r}."
        )
    lower, upper = (None if end is None else float(end) for end in pair)
    outside = (survey.values < (-np.inf if lower is None else lower)) | (
        survey.values > (np.inf if upper is None else upper)
    )
    if outside.any():
        raise SurveyError(
            f"{survey.response!r} lies outside bounds {bounds!r} in {rows(survey.units, outside)}."
        )
    return lower, upper
