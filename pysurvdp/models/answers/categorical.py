"""The Dirichlet-multinomial models of Schuckers (1999) for one, two and three stages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, warn
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.cluster_sample import ClusterSample
from pysurvdp.inputs.responses.answers import DONT_KNOW
from pysurvdp.limits import check_draws
from pysurvdp.models.answers.slots import Slots, arrange_slots
from pysurvdp.models.chains import Advance, AutoThin, KeptDraws, run_chains

_FLAT_ON_ROOT = (-0.5, 0.0)
"""Flat on κ^(−1/2), as the shape and rate of an improper gamma density."""


@dataclass(frozen=True, kw_only=True)
class CategoricalPrior:
    """The priors of `fit_categorical`. The defaults are those of Schuckers (1999).

    Parameters
    ----------
    p
        The Dirichlet parameter of every cell, or one for each cell in the cells' order.
    kappa
        The shape and rate of κ's gamma prior. By default it is flat on κ^(−1/2) at two stages, and
        (0.1, 0.01) at three.
    eta_mean
        The shape and scale of the inverse gamma prior of the mean of η, at three stages.
    eta_shape
        The shape and rate of the gamma prior of the shape of η, at three stages.
    """

    p: float | Sequence[float] = 1.0
    kappa: tuple[float, float] | None = None
    eta_mean: tuple[float, float] = (3.0, 200.0)
    eta_shape: tuple[float, float] = (0.1, 0.01)

    def __post_init__(self) -> None:
        p = _positive(self.p, "p", "a number, or one for each cell,")
        object.__setattr__(self, "p", p[0] if len(p) == 1 else p)
        for name in ("eta_mean", "eta_shape") + ("kappa",) * (self.kappa is not None):
            object.__setattr__(self, name, _positive(getattr(self, name), name, "two numbers", length=2))


def _positive(value: Any, name: str, form: str, length: int | None = None) -> tuple[float, ...]:
    try:
        values = np.atleast_1d(np.asarray(value, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    usable = values.ndim == 1 and values.size and ((values >= 1e-6) & (values <= 1e12)).all()
    if not usable or length not in (None, values.size):
        raise SurveyError(f"The prior's {name} must be {form} from 1e-6 to 1e12, not {value!r}.")
    return tuple(values.tolist())


def kappa_prior(prior: CategoricalPrior, stages: int) -> tuple[float, float]:
    return prior.kappa or (_FLAT_ON_ROOT if stages == 2 else (0.1, 0.01))


def sample_categorical(
    sample: ClusterSample, prior: CategoricalPrior, sampling: Sampling, rng: np.random.Generator
) -> tuple[dict[str, Floats], dict[str, np.ndarray]]:
    """The parameters' draws, and the latent draws that prediction needs, shaped (chain, draw, ...)."""
    stages, outcomes = len(sample.area) + 1, math.prod(sample.questions.shape)
    if np.size(prior.p) not in (1, outcomes):
        raise SurveyError(
            f"The prior's p has {np.size(prior.p)} values, but the answers make {outcomes} cells."
        )
    if stages > 1:
        _check_variation(sample, proper=kappa_prior(prior, stages) != _FLAT_ON_ROOT)
    slots = arrange_slots(sample)
    people = round(slots.weights.leaf_effective.sum())
    if prior.p == 1 and outcomes > max(10, people / 5):
        warn(
            f"The flat prior adds one person to each of {outcomes:,} cells, against {people:,} in the sample, "
            "so it pulls the estimates towards equal shares. Set a smaller p in CategoricalPrior."
        )
    check_draws(sampling.draws, outcomes, "cells")
    # A slot's draws take a few bytes, where the limit counts eight.
    check_draws(
        sampling.draws, (len(slots.outcome) if stages == 3 else len(slots.partial)) // 2, "answer pairs"
    )
    kept, stride = KeptDraws(sampling), (4, 1, 2)[stages - 1]

    def start_chain(stream: np.random.Generator) -> Advance:
        chain = _MultinomialChain(slots, stages, outcomes, prior, stream)
        return kept.follow(chain.advance, chain.draw)

    def watched(row: int) -> Floats:
        logs, p = kept.rows["logs"][row], kept.rows["p"][row]
        return np.concatenate([logs[: (0, 1, 3)[stages - 1]], p[:: -(-len(p) // 64)]])

    thin = AutoThin(stride, (100, 30, 20)[stages - 1], watched)
    run_chains(start_chain, sampling, rng, warmup=100 * stride, thin=thin)
    latent = kept.by_chain()
    posterior = {"p": latent.pop("p")}
    logs = np.exp(latent.pop("logs"))
    if stages > 1:
        names = ["kappa", "eta_mean", "eta_shape"] if stages == 3 else ["kappa"]
        posterior |= {name: logs[:, :, index].copy() for index, name in enumerate(names)}
        posterior["design_effect"] = design_effect(slots, posterior)
    return posterior, latent


def ssu_correlation(mean: Floats, shape: Floats) -> Floats:
    """E[1/(1 + η)] = ∫ e^(−t) (1 + tμ/m)^(−m) dt, by the trapezium rule in log t."""
    total = np.zeros_like(mean)
    for t in np.exp(np.arange(-40, 4, 0.25)):
        total += 0.25 * t * np.exp(-t - shape * np.log1p(t * mean / shape))
    return np.minimum(total, 1.0)


def design_effect(slots: Slots, posterior: dict[str, Floats]) -> Floats:
    """The variance of a (weighted) sample share over its variance under simple random sampling."""
    weights = slots.weights
    shares = weights.leaf_represented / weights.leaf_represented.sum()
    psu_shares = np.add.reduceat(shares, slots.layout.psu_leaves[:-1])
    alone = shares**2 @ (1 / weights.leaf_effective)
    within_psu = 1 / (posterior.get("kappa", np.array(np.inf)) + 1)
    variance = alone + (psu_shares @ psu_shares - alone) * within_psu
    if "eta_mean" in posterior:
        within_ssu = (1 - within_psu) * ssu_correlation(posterior["eta_mean"], posterior["eta_shape"])
        variance += (shares @ shares - alone) * within_ssu
    return variance * weights.excess * slots.leaf_people.sum()


def _check_variation(sample: ClusterSample, *, proper: bool) -> None:
    """Theorem 1 of the thesis. With partial answers, some cluster must differ on one question."""
    for answers in sample.answers.T:
        given = answers != DONT_KNOW
        pairs = np.unique(np.column_stack([sample.clusters[sample.cell], answers])[given], axis=0)
        if (np.diff(pairs[:, 0]) == 0).any():
            return
    fact = f"No cluster of {sample.area[0]!r} has two different answers to one question"
    if not proper:
        raise SurveyError(
            f"{fact}, so the posterior is improper. Give kappa a proper prior in CategoricalPrior, "
            "or leave area out."
        )
    warn(f"{fact}, so the estimates depend heavily on the prior of kappa.")


class _MultinomialChain:
    def __init__(
        self, slots: Slots, stages: int, outcomes: int, prior: CategoricalPrior, rng: np.random.Generator
    ) -> None:
        from pysurvdp.kernels.samplers.dirichlet_multinomial import Hyperpriors, MultinomialState

        self.slots, self.stages = slots, stages
        self.prior = np.broadcast_to(prior.p, outcomes).astype(float)
        self.hyperpriors = Hyperpriors(*kappa_prior(prior, stages), *prior.eta_mean, *prior.eta_shape)
        self.outcome_type = np.min_scalar_type(outcomes - 1)
        psus = len(slots.layout.psu_leaves) - 1
        largest = np.add.reduceat(slots.leaf_people, slots.layout.psu_leaves[:-1]).max()
        self.count_type = np.min_scalar_type(largest)
        # Scattered starts make R-hat mean something. No table is seated in a partial answer's outcome yet.
        logs = np.log([20.0, 50.0, 2.0]) + rng.uniform(-1.5, 1.5, 3)
        tables = slots.count * slots.weights.slot_weight
        tables[slots.partial] = 0
        self.state = MultinomialState(
            p=rng.dirichlet(2.0 + np.bincount(slots.outcome, tables, outcomes) / 10),
            logs=logs,
            log_eta=np.full(psus, logs[1]),
            outcome=slots.outcome.copy(),
            people=slots.count.copy(),
            merged=np.zeros(len(tables)),
            merged_squares=np.zeros(len(tables)),
            tables=tables,
            table_squares=np.zeros(len(tables)),
            psu_tables=np.zeros(psus),
            psu_squares=np.zeros(psus),
            share=np.zeros(len(slots.outcome)),
            tally=np.zeros(outcomes),
            marks=np.zeros(outcomes, dtype=np.int64),
            gamma=np.zeros(outcomes),
            chances=np.zeros(outcomes),
        )

    def advance(self, sweeps: int, rng: np.random.Generator) -> None:
        from pysurvdp.kernels.samplers import dirichlet_multinomial as kernels

        if self.stages == 1:
            kernels.sweep_one_stage(
                self.slots.layout, self.slots.weights, self.state, self.prior, sweeps, rng
            )
        else:
            sweep = kernels.sweep_two_stages if self.stages == 2 else kernels.sweep_three_stages
            sweep(
                self.slots.layout, self.slots.weights, self.state, self.prior, self.hyperpriors, sweeps, rng
            )

    def draw(self) -> dict[str, np.ndarray]:
        state, partial = self.state, self.slots.partial
        kept = {
            "p": state.p,
            "logs": state.logs,
            "completed_outcome": state.outcome[partial].astype(self.outcome_type),
            "completed_count": state.people[partial].astype(self.count_type),
        }
        if self.stages == 3:
            tables = state.tables.astype(np.float32 if self.slots.weights.used else self.count_type)
            kept |= {"log_eta": state.log_eta, "tables": tables}
        return kept
