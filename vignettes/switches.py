"""How to switch off each correction of docs/corrections.md. The product has no such switches, so they patch it."""

import contextlib
import dataclasses
import importlib
import pkgutil
import sys
from unittest import mock

import numpy as np

import pysurvdp.models
from pysurvdp.models.latent import priors


@contextlib.contextmanager
def replaced(name, change):
    """Every module of the models that has `name` gets `change(what it had)` in its place."""
    for found in pkgutil.walk_packages(pysurvdp.models.__path__, "pysurvdp.models."):
        importlib.import_module(found.name)
    owners = [
        each for key, each in sys.modules.items() if key.startswith("pysurvdp.models.") and name in vars(each)
    ]
    if len({id(getattr(module, name)) for module in owners}) != 1:
        raise LookupError(f"The models do not have exactly one {name}.")
    with contextlib.ExitStack() as stack:
        for module in owners:
            stack.enter_context(mock.patch.object(module, name, change(getattr(module, name))))
        yield owners


def by(name, substitute):
    return lambda: replaced(name, lambda _: substitute)


def after(name, edit):
    """`edit` takes the function's result, and returns another."""
    return lambda: replaced(name, lambda function: lambda *a, **k: edit(function(*a, **k)))


def design_effects(**values):
    return after("_estimate", lambda effects: dataclasses.replace(effects, **values))


def empirical_logits(rates, sizes, _):
    """The delta method, with half an answer of each kind added to a rate of 0 or 1."""
    rates = np.where(rates * (1 - rates) > 0, rates, (sizes * rates + 0.5) / (sizes + 1))
    return np.log(rates / (1 - rates)), 1 / (sizes * rates * (1 - rates))


WITHOUT = {
    "recentring": by("recentre", lambda *_: None),
    "prior against a small sigma": lambda: replaced(
        "of_estimates", lambda original: lambda doubt, **options: original(0.0, **options)
    ),
    "binomial likelihood of few answers": by("logit_approximations", empirical_logits),
    "level trends": by("draw_trend", lambda *_: 0.0),
    "index's error": after("index_errors", np.zeros_like),
    "baselines' shift": by("draw_baselines", lambda means, variances, *_: (means, variances)),
    "size power": lambda: mock.patch.object(
        priors, "THRESHOLD", dataclasses.replace(priors.THRESHOLD, size_power=0.0)
    ),
    "weighting effect": design_effects(weighting=1.0),
    "strata's gain": design_effects(strata_gain=0.0),
    "matched correlation": by("_matched", lambda correlations, _: float(correlations.mean())),
    "size bias": design_effects(size_covariance=0.0, size_covariance_sd=0.0),
    "unsampled clusters": after("_unsampled_variances", np.zeros_like),
    "shared errors": after("_estimate", lambda e: dataclasses.replace(e, shared=(0.0,) * len(e.shared))),
    "allowance for ties": lambda: replaced(
        "add_cluster_errors", lambda add: lambda *arguments, latent: add(*arguments, latent=False)
    ),
    "inflation within clusters": by("inflation", lambda *_: 1.0),
    "inflation between clusters": by("_between_inflation", lambda *_: 1.0),
    "allowance for a few heavy clusters": by("few_heavy", lambda _: 1.0),
    "scale apart from the answers": after("_answers_part", np.ones_like),
    "chance surplus": after("outside", lambda people: (people[0], np.zeros_like(people[1]))),
    "weights apart from covariates": by("apart_from_covariates", lambda weights, _: weights),
}
