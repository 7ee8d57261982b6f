"""The `models` of a study: how each reads a sample, and what it fits."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.assessment.area_models import STUDY_MODELS, STUDY_SETTINGS, AreaRoute
from pysurvdp.errors import SurveyError, listing, recording
from pysurvdp.inputs.arguments import Sampling, check_choice, check_columns, check_sampling
from pysurvdp.inputs.formula.formulas import parse_formula
from pysurvdp.inputs.labels.matching import code_labels
from pysurvdp.inputs.reading import read_survey
from pysurvdp.inputs.responses.response import Scale
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.registry import BASELINES, find_model, names_threshold
from pysurvdp.results.estimates.predicted import check_group_columns

_SETTINGS = (
    *("model", "formula", "area", "baseline", "weights", "weighting", "prior", "bounds"),
    *("clusters", "strata", "neighbours", "time", "log_size", "draws", "chains"),
)


@dataclass(frozen=True)
class Reading:
    """The settings that decide how a sample is read. Models that share them share the checked survey."""

    formula: str
    area: tuple[str, ...]
    weights: str | None
    as_covariate: bool
    clusters: tuple[str, ...]
    strata: tuple[str, ...]
    time: str | None
    as_answers: bool
    owner: str | None
    """The label of a model with neighbours, which cannot be compared with another's."""
    neighbours: Any = field(compare=False)

    @property
    def places(self) -> tuple[str, ...]:
        return self.area if self.time is None else (*self.area, self.time)

    @property
    def columns(self) -> tuple[str, ...]:
        """Those of the population that the fit needs."""
        formula = parse_formula(self.formula, with_groups=True)
        return *self.places, *formula.columns, *formula.group_columns

    def frame(self, table: pd.DataFrame, columns: list[str]) -> pd.DataFrame:
        """The areas' sizes where those say all, since they are quicker to read than a census."""
        if set(columns) != set(self.places):
            return table[columns]
        leaf = code_labels(table, self.places, role="population", quiet=True)[1]
        _, first, sizes = np.unique(leaf, return_index=True, return_counts=True)
        return table[columns].iloc[first].assign(N=sizes)

    def survey(self, sample: pd.DataFrame, frame: pd.DataFrame, scale: Scale) -> tuple[Survey, list[str]]:
        """With its warnings. `scale` is the population's, whose answers a sample may not all have."""
        with recording(silent=True) as notes:
            survey = read_survey(
                self.formula,
                sample,
                population=frame,
                area=self.area,
                weights=self.weights,
                clusters=self.clusters,
                strata=self.strata,
                weight_as_covariate=self.as_covariate,
                missing=(),  # The population's values are the truth, whatever they look like.
                order=scale if scale.labels else None,
                neighbours=self.neighbours,
                time=self.time,
            )
        return survey, notes


@dataclass(frozen=True)
class StudyModel:
    reading: Reading
    name: str | None
    settings: tuple[Any, ...]
    """The baseline, prior, bounds and log_size."""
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
    settings: dict[str, Any] = dict.fromkeys(_SETTINGS) | {"weighting": "likelihood"} | defaults | own
    area, weights = check_columns(settings["area"], "area"), settings["weights"]
    if len(area) > 2:
        raise SurveyError(f"area takes one column or two, outermost first, not {listing(area)}.")
    check_group_columns(area)
    if parse_formula(settings["formula"], with_groups=True).response != response:
        raise SurveyError(f"The formula of model {label!r} must have the study's response, {response!r}.")
    for name in ("weights", "time"):
        if not isinstance(settings[name], str | None):
            raise SurveyError(f"The {name} of model {label!r} must be a column's name.")
    if settings["baseline"] is not None:
        check_choice(settings["baseline"], BASELINES, "baseline")
    weighting = check_choice(settings["weighting"], ("likelihood", "covariate"), "weighting")
    clusters, strata = (check_columns(settings[name], name) for name in ("clusters", "strata"))
    reading = Reading(
        settings["formula"],
        area,
        weights,
        weighting == "covariate",
        clusters,
        strata,
        time=settings["time"],
        as_answers=names_threshold(settings["model"]),
        owner=None if settings["neighbours"] is None else label,
        neighbours=settings["neighbours"],
    )
    sampling = check_sampling(settings["draws"], settings["chains"], False)
    if of_areas is not None:
        design = {"weights": weights, "clusters": clusters, "strata": strata}
        options = {name: own.get(name) for name in ("transform", "neighbours")}
        route = AreaRoute(reading.formula, area, design, of_areas, options, sampling)
        return StudyModel(reading, of_areas, (), sampling, route)
    model = None if settings["model"] is None else find_model(settings["model"], len(area) + 1).name
    return StudyModel(
        reading,
        model,
        tuple(settings[name] for name in ("baseline", "prior", "bounds", "log_size")),
        sampling,
    )
