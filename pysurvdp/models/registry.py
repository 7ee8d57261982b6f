"""The models that `fit` offers. A model is one entry here, and a module with its `sample` and `urns`."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from pysurvdp.errors import SurveyError, listing

BASELINES = ("normal", "lognormal", "gamma", "inverse_gaussian", "mixture", "skew_normal", "kernel")
POSITIVE_BASELINES = ("lognormal", "gamma", "inverse_gaussian")
DEPTHS = {1: "without areas", 2: "with one area column", 3: "with two area columns"}


@dataclass(frozen=True, kw_only=True)
class Model:
    name: str
    levels: int
    """1 without areas, 2 with one area column, and 3 with two."""
    modules: Mapping[str, str]
    """For each baseline, the module under `pysurvdp.models` that fits it. It is imported on first use."""
    options: tuple[str, ...] = ()
    """Those of `fit`'s baseline, prior and bounds that it takes."""
    covariates: Literal["linear", "latent"] | None = None
    """The scale on which covariates act, if it takes any. Areas' mean covariates suffice only if it is linear."""
    area_slopes: bool = False
    """Whether the covariates act more strongly in some areas than in others."""
    log_size: bool = True
    """The default of `fit`'s log_size, which only models with `effects` heed."""
    answers: bool = False
    """Whether it is a model of yes/no and ordered answers. Naming it makes answers of any numbers."""
    stack: tuple[bool, ...] = ()
    """Of the papers' models: whether each level is a Dirichlet process, responses first."""
    effects: bool = False
    """Whether it takes further terms: (1 | group), neighbours and time."""
    pools: bool = True
    """Whether areas borrow from each other."""
    cluster_effects: bool = True
    """Whether it has a baseline about which a sampled cluster can have its own effect."""
    aliases: tuple[str, ...] = ()
    default: bool = False
    """Whether it is the default at its depth: for answers if it models them, or else for numbers."""
    no_likelihood: str = ""
    """Why there is no likelihood to compare, if there is none."""
    assumptions: tuple[str, ...] = ()
    """Sentences on the responses within an area. {within} and {curve} stand for the area and the baseline."""


def _paper_model(name: str, stack: tuple[bool, ...], *aliases: str, default: bool = False) -> Model:
    levels = len(stack)
    modules = {
        1: dict.fromkeys(BASELINES, "papers.one_level"),
        2: {"normal": "papers.nested_error", "lognormal": "papers.nested_error", "gamma": "papers.gamma"},
        3: {"normal": "papers.nested_error"},
    }
    sentence = (
        "{within}, an unsampled unit repeats a value already seen or takes a new one from {curve}. "
        "The more ties, the more repeats."
        if stack[0]
        else "{within}, the responses follow {curve}. Percentiles depend heavily on this."
    )
    return Model(
        name=name,
        levels=levels,
        modules=modules[levels],
        options=("baseline", "prior"),
        covariates="linear" if levels > 1 else None,
        stack=stack,
        aliases=aliases,
        default=default,
        no_likelihood="" if levels > 1 else "the likelihood's measures are for models with areas",
        assumptions=(sentence,),
    )


MODELS = [
    *(
        Model(
            name="adaptive",
            levels=levels,
            modules={"normal": "latent.adaptive.model"},
            options=("bounds",),
            covariates="latent",
            area_slopes=True,
            effects=True,
            default=True,
            no_likelihood="the adaptive model is a sequence of steps, with no likelihood",
            assumptions=(
                "The shape of the responses (skewness, heaps, bounds) is learned from all areas together. Each area "
                "has its own level and spread, and departs from the common shape as far as the data show that "
                "areas do.",
                "The model is a sequence of steps, not one joint posterior. Its intervals have been tested in repeated "
                "samples from real populations.",
            ),
        )
        for levels in (2, 3)
    ),
    *(
        Model(
            name="threshold",
            levels=levels,
            modules={"normal": "latent.threshold.model"},
            answers=True,
            default=True,
            log_size=False,
            cluster_effects=False,
            options=("bounds",),
            covariates="latent",
            effects=True,
            no_likelihood="the likelihood's measures are for continuous responses",
            assumptions=(
                "Each answer is a stretch of a latent normal scale (a probit model). Unsampled units answer "
                "independently, with the chances of their cell.",
            ),
        )
        for levels in DEPTHS
    ),
    _paper_model("normal", (False,)),
    _paper_model("dp", (True,), default=True),
    _paper_model("normal", (False, False), "scott-smith"),
    _paper_model("dpm", (False, True)),
    _paper_model("dpnormal", (True, False), "dpg"),
    _paper_model("dpdp", (True, True)),
    *(
        _paper_model("".join("dp" if dp else "n" for dp in stack), stack, *([] if any(stack) else ["normal"]))
        for stack in itertools.product((False, True), repeat=3)
    ),
    *(
        Model(
            name="bootstrap",
            levels=levels,
            modules={"normal": "papers.bootstrap"},
            pools=False,
            cluster_effects=False,
            aliases=("polya",),
            no_likelihood="the bootstrap has no likelihood",
            assumptions=(
                "{within}, every unsampled unit has one of the sampled values. "
                "Small samples give intervals that are too short.",
            ),
        )
        for levels in DEPTHS
    ),
]


def models_at(levels: int) -> dict[str, Model]:
    return {model.name: model for model in MODELS if model.levels == levels}


def _named(name: object) -> list[Model]:
    spelled = name.strip().lower() if isinstance(name, str) else ""
    return [model for model in MODELS if spelled in (model.name, *model.aliases)]


def models_answers(name: object) -> bool:
    """Whether this is the name of a model of answers."""
    return any(model.answers for model in _named(name))


def find_model(name: object, levels: int, *, answers: bool = False) -> Model:
    """The model with this name or alias, in any letter case. For None, the default for numbers or for `answers`."""
    offered, named = models_at(levels), _named(name)
    if name is None:
        return next(model for model in offered.values() if model.default and model.answers == answers)
    if found := [model for model in named if model.levels == levels]:
        return found[0]
    fault = f"Model {name!r} is not offered" if named else f"Unknown model {name!r}"
    aliases = [alias for model in offered.values() for alias in model.aliases]
    raise SurveyError(f"{fault} {DEPTHS[levels]}. Choose from {listing([*offered, *aliases], 30)}.")
