"""Which continuous models there are, and which of them can take a given survey."""

import math
import numbers
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.arguments import check_choice
from pysurvdp.inputs.survey import Survey
from pysurvdp.inputs.tables import rows
from pysurvdp.models.prior import Prior

STACKS: dict[int, dict[str, tuple[bool, ...]]] = {
    1: {"normal": (False,), "dp": (True,)},
    2: {"normal": (False, False), "dpm": (False, True), "dpnormal": (True, False), "dpdp": (True, True)},
    3: {
        "".join("dp" if dp else "n" for dp in (first, second, third)): (first, second, third)
        for first in (False, True)
        for second in (False, True)
        for third in (False, True)
    },
}
"""For each depth and model, whether each level is a Dirichlet process, responses first."""

_ALIASES = {
    1: {"polya": "bootstrap"},
    2: {"polya": "bootstrap", "dpg": "dpnormal", "scott-smith": "normal"},
    3: {"polya": "bootstrap", "normal": "nnn"},
}
BASELINES = ("normal", "lognormal", "gamma", "inverse_gaussian", "mixture", "skew_normal", "kernel")
POSITIVE_BASELINES = ("lognormal", "gamma", "inverse_gaussian")
OFFERED = {1: BASELINES, 2: BASELINES[:3], 3: BASELINES[:1]}
_DEPTHS = {1: "without areas", 2: "with one area column", 3: "with two area columns"}


@dataclass(frozen=True)
class Specification:
    model: str
    levels: int
    baseline: str = "normal"
    prior: Prior | None = None
    bounds: tuple[float | None, float | None] = (None, None)
    """The adaptive model's limits on the response; None leaves one to the data."""

    @property
    def stack(self) -> tuple[bool, ...]:
        """Whether each level is a Dirichlet process, responses first; empty for bootstrap and adaptive."""
        return STACKS[self.levels].get(self.model, ())


def model_names(levels: int) -> list[str]:
    return [*(["adaptive"] if levels > 1 else []), *STACKS[levels], "bootstrap"]


def choose_model(model: object, levels: int) -> str:
    if model is None:
        return "dp" if levels == 1 else "adaptive"
    name = model.strip().lower() if isinstance(model, str) else ""
    name = _ALIASES[levels].get(name, name)
    if name in model_names(levels):
        return name
    known = any(name in (*model_names(depth), *_ALIASES[depth]) for depth in STACKS)
    fault = f"Model {model!r} is not offered" if known else f"Unknown model {model!r}"
    raise SurveyError(
        f"{fault} {_DEPTHS[levels]}. Choose from {listing([*model_names(levels), *_ALIASES[levels]], 30)}."
    )


def specify(
    survey: Survey, model: object, baseline: object = None, prior: object = None, bounds: Any = None
) -> Specification:
    """Check the model's settings against each other and the survey."""
    name = choose_model(model, survey.levels)
    family = "normal" if baseline is None else check_choice(baseline, BASELINES, "baseline")
    if not isinstance(prior, Prior | None):
        raise SurveyError(f"prior must be a Prior(location, scale), not {prior!r}.")
    if name in ("bootstrap", "adaptive"):
        others = listing(STACKS[survey.levels])
        if baseline is not None or prior is not None:
            setting = "baseline" if baseline is not None else "prior"
            raise SurveyError(
                f"Model {name!r} takes no {setting}. Leave it out, or choose a model from {others}."
            )
    elif family not in OFFERED[survey.levels]:
        raise SurveyError(
            f"Baseline {family!r} is not offered {_DEPTHS[survey.levels]}. "
            f"Choose from {listing(OFFERED[survey.levels])}."
        )
    elif prior is not None and survey.levels == 1 and family not in BASELINES[:2]:
        raise SurveyError(
            f"Baseline {family!r} has a fixed prior. Without areas, only 'normal' and 'lognormal' take one."
        )
    if bounds is not None and name != "adaptive":
        raise SurveyError(f"Only the adaptive model takes bounds; model {name!r} does not.")
    _check_covariates(survey, name, family)
    if family in POSITIVE_BASELINES and (bad := survey.values <= 0).any():
        working = [other for other in OFFERED[survey.levels] if other not in POSITIVE_BASELINES]
        raise SurveyError(
            f"Baseline {family!r} needs positive responses, but {survey.response!r} is zero or negative in "
            f"{rows(survey.units, bad)}. Baselines that work here: {listing(working)}."
            + (" So does model 'adaptive'." if survey.levels > 1 else "")
        )
    return Specification(name, survey.levels, family, prior, _check_bounds(bounds, survey))


def _check_covariates(survey: Survey, name: str, family: str) -> None:
    if not survey.coefficients:
        return
    if survey.levels == 1 or name == "bootstrap" or family != "normal":
        raise SurveyError(
            f"Covariates ({listing(survey.coefficients)}) need an area, and either model 'adaptive' or a "
            "model with the normal baseline."
        )
    if survey.means_only and name == "adaptive":
        raise SurveyError(
            f"Model 'adaptive' is not linear, so the areas' means of {listing(survey.coefficients)} are not "
            f"enough. Give covariate cells or a census, or choose from {listing(STACKS[survey.levels])}."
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
