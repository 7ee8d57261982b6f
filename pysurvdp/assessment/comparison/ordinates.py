"""Each sampled unit as the model predicts it from all the others (Geisser 1980; Yin 2016, section 1.2).

Posterior draws are weighted by the inverse of the unit's density, with its own leaf's and area's effects integrated
out. Where a few draws would take most of the weight, the model is refitted without the unit.
If the refit's draws then all but rule it out, its ordinate is the ratio of the two marginal likelihoods.
"""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Bools, Floats, group_sums
from pysurvdp.assessment.comparison.evidence import log_marginal_likelihood
from pysurvdp.assessment.comparison.likelihood import Likelihood, log_v
from pysurvdp.errors import SurveyError, recording
from pysurvdp.inputs.arguments import check_seed
from pysurvdp.kernels.criteria.ordinates import HYPERPARAMETERS, OrdinateData, OrdinateDraws, predict_left_out
from pysurvdp.runtime import run_tasks

MOST_DRAWS = 2000
LEAST_SHARE = 0.2
"""Of the draws, that must be effective for the weights to be trusted."""
MOST_REFITS = 20
"""Of the units whose weights are least trusted. All three limits are judgements of time against accuracy."""


@dataclass(frozen=True)
class Ordinates:
    """An entry for each sampled unit."""

    log_cpo: Floats
    tail_probability: Floats
    """Twice the predictive probability of the nearer tail; an equal value counts half."""
    expected: Floats
    """NaN under the lognormal baseline, whose predictive law has no mean."""
    tied: Bools
    """Whether the ordinate is the probability of a tie, not a density."""
    reliable: Bools


def conditional_ordinates(likelihood: Likelihood, rng: Generator) -> Ordinates:
    hierarchy, count = likelihood.hierarchy, len(likelihood.first)
    alone = np.bincount(likelihood.place) == 1
    data = OrdinateData(
        likelihood.gamma,
        hierarchy.area_start,
        hierarchy.parent,
        likelihood.weight,
        np.array(likelihood.means, order="C"),
        likelihood.leaf,
        np.array(likelihood.columns, order="C"),
        alone,
    )
    # Each observation's log density, CDF, mean and share of effective draws, then the mean slopes.
    found = np.empty((count, 4 + likelihood.draws["beta"].shape[1]))

    def run(own: slice, draws: OrdinateDraws, reweight: bool, stream: Generator) -> Iterator[int]:
        part = data._replace(leaf=data.leaf[own], columns=data.columns[own], left_out=alone[own])
        out = np.empty((3, len(draws.hyper), len(part.leaf)))
        predict_left_out(part, draws, out, stream)
        logs = special.log_softmax(-out[0] * (part.left_out & reweight), axis=0)
        weights = np.exp(logs)
        found[own, 0] = special.logsumexp(logs + out[0], axis=0)
        found[own, 1:3] = (weights * out[1:]).sum(axis=1).T
        shares = weights if reweight else special.softmax(out[0], axis=0)
        found[own, 3] = 1 / (shares**2).sum(axis=0) / len(shares)
        found[own, 4:] = weights.T @ draws.slopes
        yield 0

    draws = _kernel_draws(likelihood, likelihood.draws)
    tasks = [partial(run, slice(at, at + 100), draws, True) for at in range(0, count, 100)]
    run_tasks(tasks, rng, steps=0, label="", progress=False)

    @cache
    def log_marginal(of: Likelihood) -> float:
        return log_marginal_likelihood(of, rng)[0] - of.log_ties

    for at in np.argsort(found[:, 3], kind="stable")[:MOST_REFITS]:
        if found[at, 3] >= LEAST_SHARE:
            break
        # If too few units are left to fit, this one stays marked as unreliable.
        with contextlib.suppress(SurveyError), recording(silent=True):
            refit = likelihood.refit(likelihood.survey.subset(likelihood.place != at), check_seed(rng))
            next(
                run(slice(at, at + 1), _kernel_draws(likelihood, likelihood.standardised(refit)), False, rng)
            )
            if found[at, 3] < LEAST_SHARE:
                ratio = log_marginal(likelihood) - log_marginal(Likelihood(refit, refit.seed))
                found[at, 0], found[at, 3] = ratio - likelihood.log_jacobian[at], 1.0
    found[:, 0] += likelihood.log_jacobian
    log_cpo, below, mean, share = found[likelihood.place, :4].T
    if likelihood.tied:
        log_cpo, below, mean = _with_ties(likelihood, log_cpo, below, mean, found[likelihood.place, 4:])
    expected = likelihood.centre + likelihood.unit * mean
    return Ordinates(
        log_cpo,
        np.clip(2 * np.minimum(below, 1 - below), 0, 1),
        expected * np.nan if likelihood.baseline == "lognormal" else expected,
        ~alone[likelihood.place],
        share >= LEAST_SHARE,
    )


def _kernel_draws(likelihood: Likelihood, draws: dict[str, Floats]) -> OrdinateDraws:
    step = -(-len(draws["theta"]) // MOST_DRAWS)
    draws = {name: values[::step] for name, values in draws.items()}
    theta, mu, area_mu = draws["theta"], draws["mu"], draws["area_mu"]
    hyper = np.zeros(len(theta), HYPERPARAMETERS)
    hyper["theta"] = theta
    if likelihood.gamma:
        # Its areas vary too, which is all that the mixture's own variance must say.
        hyper["unit_shape"] = draws["shape"]
        hyper["area_shape"] = draws["area_shape"]
        hyper["between_areas"] = 1.0
    else:
        hyper["sigma2"] = draws["sigma2"]
        hyper["between_leaves"], hyper["between_areas"] = draws["ratios"].T * draws["sigma2"]
    order = np.lexsort([mu, np.broadcast_to(likelihood.hierarchy.parent, mu.shape)], axis=1)
    arrays = (
        hyper,
        draws["beta"],
        mu,
        area_mu,
        np.take_along_axis(mu, order, axis=1),
        np.sort(area_mu, axis=1),
        draws.get("area_gamma", np.full(area_mu.shape, np.inf)),
        draws.get("gamma", np.full(theta.shape, np.inf)),
    )
    return OrdinateDraws(*(np.array(array, order="C") for array in arrays))


def _with_ties(
    likelihood: Likelihood, log_density: Floats, below: Floats, mean: Floats, slopes: Floats
) -> tuple[Floats, Floats, Floats]:
    """From the baseline's predictive law to the urn's: a new value, or a copy of one of the leaf's other units."""
    survey, twins = likelihood.survey, np.bincount(likelihood.place)[likelihood.place] - 1
    leaf, leaves = survey.leaf, len(survey.leaves)
    n, k = survey.sampled[leaf], survey.distinct[leaf] - (twins == 0)
    before = log_v(n - 1, k)
    log_new, log_copy = log_v(n, k + 1) - before, log_v(n, k) - before
    log_cpo = np.where(twins > 0, np.log(np.maximum(twins, 1)) + log_copy, log_new + log_density)
    new, others = np.exp(log_new), np.maximum(n - 1, 1)
    columns = np.column_stack([survey.covariates, likelihood.values])
    sums = np.column_stack([group_sums(leaf, column, leaves) for column in columns.T])
    rest = (sums[leaf] - columns) / others[:, None]
    copied = rest[:, -1] + ((survey.covariates - rest[:, :-1]) * slopes).sum(axis=1)
    # The residuals are ranked at the slopes' posterior mean.
    residuals = likelihood.values - (survey.covariates * likelihood.draws["beta"].mean(axis=0)).sum(axis=1)
    ranks = pd.Series(residuals).groupby(leaf).rank().to_numpy()
    return log_cpo, new * below + (1 - new) * (ranks - 1) / others, new * mean + (1 - new) * copied
