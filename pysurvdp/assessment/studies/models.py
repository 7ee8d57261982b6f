"""The `models` of a study: how each reads a sample, and what it fits."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.assessment.area_models import STUDY_MODELS, STUDY_SETTINGS, AreaRoute
from pysurvdp.errors import SurveyError, listing, recording
from pysurvdp.inputs.arguments import Sampling, check_choice, check_sampling
from pysurvdp.inputs.formula.formulas import parse_formula
from pysurvdp.inputs.labels.matching import code_labels
from pysurvdp.inputs.options import OPTIONS, FitOptions
from pysurvdp.inputs.reading import read_survey
from pysurvdp.inputs.responses.response import Scale
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.registry import BASELINES, find_model, models_answers
from pysurvdp.results.estimates.predicted import check_group_columns

_OF_THE_TABLES = ("size", "id", "missing", "population_area", "order", "partial")
"""Options that no model may set, since the study makes the tables itself."""
_SETTINGS = ("formula", *(name for name in OPTIONS if name not in _OF_THE_TABLES), "draws", "chains")


@dataclass(frozen=True)
class Reading:
    """A model's formula and options. Equal ones read a sample alike, so their models share the checked survey."""

    formula: str
    options: FitOptions
    as_answers: bool
    owner: str | None
    """The label of a model with neighbours, which cannot be compared with another's."""

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of the population that the fit needs."""
        formula = parse_formula(self.formula, with_groups=True)
        return *self.options.places, *formula.columns, *formula.group_columns, *self.options.domains

    def frame(self, table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
        """The areas' sizes where those say all, since they are quicker to read than a census."""
        if set(columns) != set(self.options.places):
            return table[columns]
        leaf = code_labels(table, self.options.places, role="population", quiet=True)[1]
        _, first, sizes = np.unique(leaf, return_index=True, return_counts=True)
        return table[columns].iloc[first].assign(N=sizes)

    def survey(self, sample: pd.DataFrame, frame: pd.DataFrame, scale: Scale) -> tuple[Survey, list[str]]:
        """With its warnings. `scale` is the population's, whose answers a sample may not all have."""
        # The population's values are the truth, even those that look like codes for no response.
        options = replace(self.options, missing=(), order=scale if scale.labels else None)
        with recording(silent=True) as notes:
            return read_survey(self.formula, sample, frame, options), notes


@dataclass(frozen=True)
class StudyModel:
    reading: Reading
    sampling: Sampling
    of_areas: AreaRoute | None = None


def read_models(models: Any, defaults: dict[str, Any], response: str) -> dict[str, StudyModel]:
    if models is None or isinstance(models, str):
        models = {
            find_model(None, min(len(defaults["area"]), 2) + 1).name if models is None else models: models
        }
    if not isinstance(models, Mapping):
        names = list(models) if isinstance(models, Iterable) else [models]
        if not all(isinstance(name, str) for name in names) or len(set(names)) < len(names):
            raise SurveyError(f"models must be different names, or map labels to settings, not {models!r}.")
        models = {name: name for name in names}
    if not models or not all(isinstance(label, str) for label in models):
        raise SurveyError("Give at least one model, and label each with text.")
    return {label: _read_model(label, given, defaults, response) for label, given in models.items()}


def _read_model(label: str, given: Any, defaults: dict[str, Any], response: str) -> StudyModel:
    own = dict(given) if isinstance(given, Mapping) else {"model": given}
    of_areas = STUDY_MODELS.get(str(own.get("model")).strip().lower())
    allowed = _SETTINGS if of_areas is None else STUDY_SETTINGS
    if unknown := [key for key in own if key not in allowed]:
        raise SurveyError(f"Model {label!r} cannot set {listing(unknown)}. It may set {listing(allowed)}.")
    settings = defaults | own
    try:
        options = FitOptions.among(settings)
    except SurveyError as error:
        raise SurveyError(f"In model {label!r}, {error}") from None
    check_group_columns(options.area)
    formula, sampling = settings["formula"], check_sampling(settings["draws"], settings["chains"], False)
    if parse_formula(formula, with_groups=True).response != response:
        raise SurveyError(f"The formula of model {label!r} must have the study's response, {response!r}.")
    if options.baseline is not None:
        check_choice(options.baseline, BASELINES, "baseline")
    reading = Reading(
        formula, options, models_answers(options.model), None if options.neighbours is None else label
    )
    if of_areas is None:
        find_model(options.model, len(options.area) + 1)  # Refuse an unknown name before any sample is drawn.
        return StudyModel(reading, sampling)
    design = {name: getattr(options, name) for name in ("weights", "clusters", "strata")}
    passed = {name: own.get(name) for name in ("transform", "neighbours")}
    return StudyModel(reading, sampling, AreaRoute(formula, options.area, design, of_areas, passed, sampling))
