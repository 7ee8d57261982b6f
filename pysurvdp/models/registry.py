"""The one way into the continuous models: a survey and a specification in, draws and urns out."""

from importlib import import_module
from types import ModuleType

from numpy.random import Generator

from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.survey import Survey
from pysurvdp.limits import check_draws
from pysurvdp.models.posterior import Posterior, UrnDraws
from pysurvdp.models.specification import Specification


def sample_posterior(
    survey: Survey, specification: Specification, sampling: Sampling, rng: Generator
) -> Posterior:
    check_draws(sampling.draws, len(survey.leaves), "areas")
    return _family(specification).sample(survey, specification, sampling, rng)


def posterior_urns(survey: Survey, specification: Specification, posterior: Posterior) -> UrnDraws:
    return _family(specification).urns(survey, specification, posterior)


def _family(specification: Specification) -> ModuleType:
    """The module with the model's `sample` and `urns`; only its kernels are loaded."""
    if specification.model in ("adaptive", "bootstrap"):
        name = specification.model
    elif specification.levels == 1:
        name = "one_level"
    else:
        name = "gamma" if specification.baseline == "gamma" else "stacked"
    return import_module(f"pysurvdp.models.{name}")
