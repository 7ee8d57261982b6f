"""What a saved fit holds, field by field, and how a file of an earlier format is brought up to date.

To save a new field of `Survey` or `ClusterSample`, name it in `SURVEY` or `CLUSTER_SAMPLE`, and give the value
that earlier files imply in the newest migration. Once a format is released, a change needs a new `VERSION`.
A plain option of `fit` needs nothing here: a file holds those that differ from their defaults.
"""

from collections.abc import Callable, Mapping
from dataclasses import astuple, dataclass, field
from typing import Any, Literal, cast

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.cluster_sample import AnswersDesign, ClusterSample
from pysurvdp.inputs.formula.agreement import FIELDS
from pysurvdp.inputs.formula.columns import Column
from pysurvdp.inputs.options import OPTIONS, FitOptions
from pysurvdp.inputs.population.census import Census
from pysurvdp.inputs.responses.answers import Questions
from pysurvdp.inputs.responses.response import Scale
from pysurvdp.inputs.survey import Survey
from pysurvdp.inputs.weights import DesignEffects
from pysurvdp.models.prior import Prior
from pysurvdp.models.specification import Specification

VERSION = 3

Form = Literal["value", "tuple", "columns", "table", "array"]
"""How a field is kept: as a JSON value, as a JSON list that is read as nested tuples or as `Column`s, as a table or
as an array."""


def _kept_as(**forms: str) -> dict[str, Form]:
    """Each field's form, from each form's fields."""
    return {name: cast(Form, form) for form, names in forms.items() for name in names.split()}


SURVEY = _kept_as(
    value="response terms means_only neighbour_depth",
    tuple="cluster_columns strata_columns coefficients left_out sources groups group_levels group_covariates",
    columns="columns",
    table="agreement leaves frame units",
    array="sample_row leaf_slots values leaf covariates design_weights cluster stratum replicate_factors "
    "replicate_scales unit_cell unit_row row_cell row_size row_cluster cell_leaf cell_covariates "
    "covariate_centres covariate_scales unit_levels cell_levels leaf_time neighbours",
)
SCALE = _kept_as(value="kind", tuple="labels values")
DESIGN_EFFECTS = _kept_as(
    value="weighting strata_gain between_strata correlation size_covariance size_covariance_sd between_areas",
    tuple="correlations shared",
)
CLUSTER_SAMPLE = _kept_as(
    value="weights_column",
    tuple="area",
    table="population",
    array="population_cell sizes cell answers counts weights",
)
ANSWERS_DESIGN = _kept_as(
    value="correlation", tuple="cluster_columns strata_columns", array="cluster stratum factors shifts"
)
DIRECT_ESTIMATES = _kept_as(
    value="response terms statistic time transform estimated_sds",
    tuple="groups area coefficients left_out sources",
    columns="columns",
    table="agreement table",
    array="estimates sds sampled df sizes covariates given_row row_area row_period positions pairs",
)
CENSUS = _kept_as(
    value="path fingerprint terms",
    tuple="names",
    columns="positioned",
    table="keys sample",
    array="linked_rows",
)
GROUPING = _kept_as(
    value="weighted whole_weights linked", table="labels", array="sampled sizes unit_group unit_weights"
)
CELLS = _kept_as(array="group leaf levels units covariates weight weight_square spread")
QUESTIONS = _kept_as(tuple="names categories")
SAMPLING = _kept_as(value="chains draws_per_chain")


@dataclass(frozen=True)
class State:
    """All that a fit consists of, as plain data. Its keys are the file format."""

    settings: dict[str, Any] = field(default_factory=dict)
    """JSON values."""
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)
    arrays: dict[str, np.ndarray] = field(default_factory=dict)

    def put(self, record: object, fields: Mapping[str, Form], prefix: str = "") -> None:
        """Keep these attributes of a record."""
        for name, form in fields.items():
            value = getattr(record, name)
            self._place(form)[prefix + name] = list(map(astuple, value)) if form == "columns" else value

    def get(self, fields: Mapping[str, Form], prefix: str = "") -> dict[str, Any]:
        """What `put` kept, as keyword arguments."""
        found = {name: self._place(form)[prefix + name] for name, form in fields.items()}
        readers = {"tuple": _tuples, "columns": lambda kept: tuple(Column(*each) for each in _tuples(kept))}
        return found | {name: readers[form](found[name]) for name, form in fields.items() if form in readers}

    def put_arrays(self, arrays: Mapping[str, np.ndarray], prefix: str) -> None:
        self.arrays.update({prefix + name: array for name, array in arrays.items()})

    def get_arrays(self, prefix: str) -> dict[str, np.ndarray]:
        """What `put_arrays` kept, in its order."""
        return {key.removeprefix(prefix): a for key, a in self.arrays.items() if key.startswith(prefix)}

    def _place(self, form: Form) -> dict[str, Any]:
        return self.tables if form == "table" else self.arrays if form == "array" else self.settings


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value


def put_survey(state: State, survey: Survey, specification: Specification) -> None:
    state.put(survey, SURVEY)
    state.settings["census"] = survey.census is not None
    if survey.census is not None:
        state.put(survey.census, CENSUS, "census/")
    state.put(survey.design_effects, DESIGN_EFFECTS, "design/")
    state.put(survey.scale, SCALE, "answers/")
    prior = specification.prior
    state.settings.update(
        options=survey.options.plain(),
        model=specification.model,
        baseline=specification.baseline,
        log_size=specification.log_size,
        prior=None if prior is None else [prior.location, prior.scale],
        bounds=[None if end is None else repr(end) for end in specification.bounds],  # JSON has no infinity
    )


def get_survey(state: State) -> tuple[Survey, Specification]:
    settings = state.settings
    if unknown := [name for name in settings["options"] if name not in OPTIONS]:
        raise SurveyError(f"The fit uses {listing(unknown)}, which this version lacks. Upgrade pysurvdp.")
    options = FitOptions(**settings["options"])
    effects = DesignEffects(**state.get(DESIGN_EFFECTS, "design/"))
    scale = Scale(**state.get(SCALE, "answers/"))
    census = Census(**state.get(CENSUS, "census/")) if state.settings["census"] else None
    survey = Survey(options=options, census=census, design_effects=effects, scale=scale, **state.get(SURVEY))
    lower, upper = (None if end is None else float(end) for end in settings["bounds"])
    prior = None if settings["prior"] is None else Prior(*settings["prior"])
    return survey, Specification(
        settings["model"], survey.levels, settings["baseline"], prior, (lower, upper), settings["log_size"]
    )


def put_cluster_sample(state: State, sample: ClusterSample) -> None:
    state.put(sample, CLUSTER_SAMPLE, "sample/")
    state.put(sample.design, ANSWERS_DESIGN, "design/")
    state.put(sample.questions, QUESTIONS, "questions/")


def get_cluster_sample(state: State) -> ClusterSample:
    questions = Questions(**state.get(QUESTIONS, "questions/"))
    design = AnswersDesign(**state.get(ANSWERS_DESIGN, "design/"))
    return ClusterSample(questions=questions, design=design, **state.get(CLUSTER_SAMPLE, "sample/"))


def migrate(kind: str, state: State, version: int) -> None:
    """Bring the state of a file of format `version` up to this one, in place."""
    for older in range(version, VERSION):
        _MIGRATIONS[older](kind, state)


def _from_1(kind: str, state: State) -> None:
    if kind == "continuous":
        _continuous_from_1(state)
    else:
        _answers_from_1(state)


def _continuous_from_1(state: State) -> None:
    del state.settings["parameters"]  # The arrays have this order themselves.
    state.settings.update(cluster_columns=(), strata_columns=(), census=False, bins=[])
    state.arrays.update(dict.fromkeys(("cluster", "stratum", "row_cluster"), np.zeros(0, dtype=np.int64)))
    state.put(DesignEffects(), DESIGN_EFFECTS, "design/")
    state.put(Scale(), SCALE, "answers/")
    state.settings.update(groups=(), group_levels=(), time=None, neighbour_depth=0, log_size=True)
    state.arrays.update(
        unit_levels=np.zeros((len(state.arrays["leaf"]), 0), dtype=np.int64),
        cell_levels=np.zeros((len(state.arrays["cell_leaf"]), 0), dtype=np.int64),
        leaf_time=np.zeros(0),
        neighbours=np.zeros((0, 2), dtype=np.int64),
    )


def _answers_from_1(state: State) -> None:
    settings, arrays = state.settings, dict(state.arrays)
    renamed = {
        "sample_population_stratum": "sample_population_cell",
        "sample_stratum": "sample_cell",
        "latent_completed_cell": "latent_completed_outcome",
    }
    state.arrays.clear()
    state.arrays.update({renamed.get(key, key).replace("_", "/", 1): array for key, array in arrays.items()})
    no_columns = pd.DataFrame(index=range(len(state.arrays["sample/population_cell"])))
    state.tables["sample/population"] = state.tables.pop("population", no_columns)
    state.arrays["sample/weights"], settings["sample/weights_column"] = np.empty(0), None
    settings["sample/area"] = settings.pop("area")
    settings["questions/names"] = settings.pop("questions")
    settings["questions/categories"] = settings.pop("categories")


def _from_2(kind: str, state: State) -> None:
    settings, arrays = state.settings, state.arrays
    if kind in ("categorical", "probit"):
        state.put(AnswersDesign(), ANSWERS_DESIGN, "design/")
    if kind in ("continuous", "areas"):
        settings.update(columns=(), left_out=(), sources=())
        state.tables["agreement"] = pd.DataFrame(columns=FIELDS)
    if kind == "areas":
        arrays["given_row"] = np.arange(len(arrays["estimates"]))
    if kind == "continuous":
        settings |= {f"bins/{index}/linked": True for index in range(len(settings["bins"]))}
        settings["group_covariates"] = (-1,) * len(settings["groups"])
        arrays["sample_row"] = np.zeros(0, dtype=np.int64)
        arrays["leaf_slots"] = np.zeros((len(state.tables["leaves"]), 0))
        settings |= {"census/positioned": ()} if settings["census"] else {}
        arrays.update(replicate_factors=np.empty((0, 0)), replicate_scales=np.empty(0))
        weights = settings.pop("weights_column")
        settings["options"] = FitOptions(
            area=settings.pop("area"),
            time=settings.pop("time"),
            partial=bool((arrays["unit_cell"] < 0).any()),
            weights=weights,
            weighting="likelihood" if weights is None or arrays["design_weights"].size else "covariate",
            clusters=settings["cluster_columns"],
            strata=settings["strata_columns"],
        ).plain()


_MIGRATIONS: dict[int, Callable[[str, State], None]] = {1: _from_1, 2: _from_2}
"""From each format to the next."""
