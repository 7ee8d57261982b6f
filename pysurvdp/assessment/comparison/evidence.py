"""The marginal likelihood, by importance sampling of the hyperparameters alone.

The proposal is a Student's t fitted to their posterior draws. `kernels.criteria.marginal_likelihood` integrates out
all the rest, with an unbiased estimate where there are partitions, which leaves the whole estimate unbiased (Tran and
others 2013).
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Floats, group_starts, group_sums
from pysurvdp.assessment.comparison.likelihood import Likelihood, log_v
from pysurvdp.errors import SurveyError
from pysurvdp.kernels.criteria.marginal_likelihood import SETTINGS, StackLevels, log_integrated_likelihoods
from pysurvdp.runtime import run_tasks

TARGET_ERROR = 0.02
"""Of the log marginal likelihood, so 2% of a Bayes factor. A judgement."""
MOST_WORK = 5e7
"""Cluster likelihoods to evaluate before settling for a larger error; a few seconds' worth."""
LEAST_EFFECTIVE = 30
"""With fewer effective importance draws the estimate is refused. A judgement."""
MOST_ITEMS = 2000
"""Areas, or sub-areas of one area, under one Dirichlet process."""
_FREEDOM, _FARTHEST = 4, 25.0
"""The t proposal's degrees of freedom, a customary choice of heavy tails; and the largest |log| of a parameter."""


def log_marginal_likelihood(likelihood: Likelihood, rng: Generator) -> tuple[float, float]:
    """The estimate and its Monte Carlo error. A SurveyError says why there is none."""
    from scipy.stats import multivariate_t

    target = _Target(likelihood)
    centre, root = target.draws.mean(axis=0), np.linalg.cholesky(np.cov(target.draws.T))
    proposal = multivariate_t(np.zeros(len(centre)), df=_FREEDOM)
    particles, work = target.choose_particles(rng)
    size = int(np.clip(MOST_WORK / 32 / work, 4, min(250, 2e6 / len(likelihood.weight) + 4)))
    batches: list[Floats] = []

    def run(out: Floats, stream: Generator) -> Iterator[int]:
        z = proposal.rvs(size, random_state=stream)
        out[:] = target.log_density(centre + z @ root.T, particles, stream)[0] - proposal.logpdf(z)
        yield 0

    while True:
        batch = np.empty((8, size))
        run_tasks([partial(run, row) for row in batch], rng, steps=0, label="", progress=False)
        batches.append(batch.ravel())
        logs = np.concatenate(batches)
        weights = special.softmax(logs)
        effective, spent = 1 / (weights @ weights), len(logs) * work / MOST_WORK
        error = float(np.sqrt(max(1 / effective - 1 / len(logs), 0)))
        precise = effective >= 100 and (error <= TARGET_ERROR or spent >= 1)
        if precise or len(logs) >= 200_000 or spent >= 10:
            break
    if not effective >= LEAST_EFFECTIVE:
        raise SurveyError(
            f"its estimate is unreliable, with {effective:.0f} effective draws of {len(logs):,}"
        )
    mean = special.logsumexp(logs) - np.log(len(logs))
    return float(mean + np.log(np.diag(root)).sum() + likelihood.constant), error


class _Target:
    """The joint density of the data and the hyperparameters: first the Cauchy ones, then the others' logs.

    Each of the others, over its prior's scale, has the prior 1/(1 + x)².
    """

    def __init__(self, likelihood: Likelihood) -> None:
        self.likelihood, hierarchy, draws = likelihood, likelihood.hierarchy, likelihood.draws
        self.location = (likelihood.prior.location - likelihood.centre) / likelihood.unit
        self.scale = likelihood.prior.scale / likelihood.unit
        if likelihood.gamma:
            self.free = 0
            positive = {"shape": draws["shape"], "b": draws["area_shape"] - 2, "theta": draws["theta"]}
        else:
            self.free = draws["beta"].shape[1] + 1
            positive = {"variance": draws["sigma2"] / self.scale**2, "top": draws["ratios"][:, 1]}
            positive |= {"low": draws["ratios"][:, 0]} if likelihood.survey.levels == 3 else {}
        positive |= {"gamma": draws["gamma"]} if "gamma" in draws else {}
        self.names = list(positive)
        free = np.column_stack([draws["beta"], draws["theta"] - self.location])[:, : self.free]
        self.draws = np.column_stack([free, *(np.log(np.maximum(x, 1e-300)) for x in positive.values())])

        # The filter does best when it seats the weightiest items first.
        areas = len(hierarchy.areas)
        rank = np.argsort(np.argsort(-group_sums(hierarchy.parent, likelihood.weight, areas), kind="stable"))
        self.order = np.lexsort([-likelihood.weight, rank[hierarchy.parent]])
        low_items = int(np.diff(hierarchy.area_start).max()) if "area_gamma" in draws else 1
        if (items := max(low_items, areas * ("gamma" in draws))) > MOST_ITEMS:
            raise SurveyError(f"it is not estimated for a Dirichlet process on {items:,} areas")
        starts = group_starts(rank[hierarchy.parent], areas)
        self.levels = StackLevels(
            likelihood.gamma, low_items > 1, "gamma" in draws, starts, _new_cluster_odds(low_items)
        )

    def log_density(self, x: Floats, particles: int, rng: Generator) -> tuple[Floats, float]:
        """An unbiased estimate's log at each row of x, and the work per row."""
        likelihood, free, logs = self.likelihood, x[:, : self.free], x[:, self.free :]
        log_p = (logs - 2 * np.logaddexp(0, logs)).sum(axis=1)
        log_p -= (np.log(np.pi * self.scale) + np.log1p((free / self.scale) ** 2)).sum(axis=1)
        # Only lgamma's differences need a limit; the posterior is nowhere near the wider one.
        farthest = _FARTHEST if likelihood.gamma else 4 * _FARTHEST
        log_p[(np.abs(logs) > farthest).any(axis=1)] = -np.inf
        at = dict(zip(self.names, np.exp(np.clip(logs, -farthest, farthest)).T, strict=True))
        settings = np.zeros(len(x), SETTINGS)
        settings["gamma"], settings["sigma2"] = at.get("gamma", 0.0), 1.0
        if likelihood.gamma:
            log_p += likelihood.gamma_terms(at["shape"])
            weight, means = at["shape"][:, None] * likelihood.weight, likelihood.means[:, -1]
            settings["shape"], settings["scale"] = 2 + at["b"], (1 + at["b"]) * at["theta"]
        else:
            beta, theta, sigma2 = free[:, :-1], free[:, -1:] + self.location, at["variance"] * self.scale**2
            log_p += likelihood.normal_terms(beta, theta, sigma2)
            weight, means = np.tile(likelihood.weight, (len(x), 1)), likelihood.residuals(beta) - theta
            settings["leaf_ratio"], settings["area_ratio"] = at.get("low", 0.0), at["top"]
            settings["sigma2"] = sigma2
        integrated = np.empty(len(x))
        weight, total = (np.array(part[:, self.order], order="C") for part in (weight, weight * means))
        work = log_integrated_likelihoods(self.levels, weight, total, settings, particles, integrated, rng)
        # Far below every posterior draw's variance, the integrated terms and the squares cancel to noise.
        noisy = ~np.isfinite(integrated) | (np.abs(integrated) > 1e13)
        return np.where(noisy, -np.inf, log_p + integrated), work / len(x)

    def choose_particles(self, rng: Generator) -> tuple[int, float]:
        """Enough particles for the log estimates to vary by about 1, and the work that each estimate then takes."""
        points = np.repeat(self.draws[np.linspace(0, len(self.draws) - 1, 8).astype(int)], 3, axis=0)
        for particles in (1, 4, 16, 64, 256):
            log_p, work = self.log_density(points, particles, rng)
            if log_p.reshape(-1, 3).var(axis=1, ddof=1).mean() < 0.7 or 4 * work > MOST_WORK / 200:
                break
        return particles, work


def _new_cluster_odds(items: int) -> Floats:
    """V(m + 1, k + 1)/V(m + 1, k) at [m, k], from V(m, k) = m V(m + 1, k) + V(m + 1, k + 1)."""
    odds, row = np.ones((items, items)), log_v(np.full(items, items), np.arange(1, items + 1))
    for seated in range(items - 1, 0, -1):
        odds[seated, 1 : seated + 1] = np.exp(np.diff(row))
        row = np.logaddexp(np.log(seated) + row[:-1], row[1:])
    return odds
