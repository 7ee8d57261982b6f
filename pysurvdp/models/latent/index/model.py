"""A latent model behind an index: its posterior as users see it, and as the model itself does."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pysurvdp.inputs.survey import Survey
from pysurvdp.models.latent.index.building import build_index, own_slopes
from pysurvdp.models.latent.index.index import Index, coded_survey
from pysurvdp.models.posterior import Posterior

_MOST_KEPT, _MOST_KEPT_OF_ANSWERS = 20, 100
"""Written-out terms with their own slopes. The adaptive model's time grows with the square of their number."""


def sample_indexed(
    survey: Survey, sample: Callable[[Survey], Posterior], rng: Generator, *, answers: bool
) -> Posterior:
    """`sample` fits the latent model. Answers have no use for curves, so a few written-out terms need no index."""
    kept = own_slopes(survey, _MOST_KEPT_OF_ANSWERS if answers else _MOST_KEPT)
    if answers and kept == len(survey.coefficients):
        return sample(survey)
    built = build_index(survey, kept, rng, bands=not answers)
    index, terms = built.index, survey.written_terms
    inner = sample(coded_survey(survey, index, cells=False))
    parameters = dict(inner.parameters)
    slopes = parameters["beta"]
    extras = inner.extras | index.extras() | {"coded_beta": slopes, "explained": built.explained}
    factors = np.zeros((len(slopes), 2))
    if index.effects.size:
        factors[:, 0] = parameters["index_slope"] = slopes[:, kept]
        if "mu" in parameters:
            errors = built.leaf_errors[rng.integers(len(built.leaf_errors), size=len(slopes))]
            parameters["mu"] = parameters["mu"] + factors[:, :1] * errors
    if index.of_leaf.size:
        factors[:, 1] = parameters["area_index_slope"] = slopes[:, -1]
    parameters["beta"] = slopes[:, :kept]
    if not kept:
        drawn = built.slopes[rng.integers(len(built.slopes), size=len(slopes))]
        parameters["beta"] = np.einsum("dk,dkt->dt", factors, drawn) / survey.covariate_scales[:terms]
    if index.edges.size:
        sds, levels = parameters["sigma_group"], sum(map(len, survey.group_levels))
        parameters["group_effect"], bands = np.hsplit(parameters["group_effect"], [levels])
        parameters |= {"sigma_group": sds[:, : -index.terms], "sigma_curve": sds[:, -1]}
        parameters |= {"sigma_step": sds[:, -2]} if index.steps.size else {}
        extras["band_effect"] = bands.astype(np.float32)
    return Posterior({name: draws for name, draws in parameters.items() if draws.size}, extras)


def as_coded(survey: Survey, posterior: Posterior) -> tuple[Survey, Posterior]:
    """The survey and the posterior that the latent model itself had."""
    index, extras = Index.among(posterior.extras), posterior.extras
    if index is None:
        return survey, posterior
    parameters = posterior.parameters | {"beta": extras["coded_beta"]}
    if index.edges.size:
        others = parameters.get("group_effect")
        parameters["group_effect"] = (
            extras["band_effect"] if others is None else np.hstack([others, extras["band_effect"]])
        )
    return coded_survey(survey, index), Posterior(parameters, extras)
