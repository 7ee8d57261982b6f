"""The Dirichlet-multinomial models of Schuckers (1999) for one, two and three stages."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pysurvdp.arrays import Floats, Ints, group_counts, group_starts
from pysurvdp.errors import SurveyError, warn
from pysurvdp.inputs.answers import DONT_KNOW
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.cluster_sample import ClusterSample
from pysurvdp.limits import check_draws
from pysurvdp.models.chains import Advance, AutoThin, KeptDraws, run_chains

if TYPE_CHECKING:
    from pysurvdp.kernels.samplers.dirichlet_multinomial import Layout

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


@dataclass(frozen=True)
class Slots:
    """Where the informative rows of a sample lie in the sampler's slots. Saved fits rely on this order.

    A complete row has one slot. A partial row has one for each person or each outcome that it allows,
    whichever are fewer.
    """

    layout: "Layout"
    leaf_cell: Ints
    outcome: Ints
    """Of each slot; for a partial row, the first that it allows."""
    count: Ints
    partial: Ints
    """The slots of the partial rows."""


def arrange_slots(sample: ClusterSample) -> Slots:
    from pysurvdp.kernels.samplers.dirichlet_multinomial import Layout

    rows = sample.informative
    counts = sample.counts[rows]
    leaf_cell, leaf = np.unique(sample.cell[rows], return_inverse=True)
    psus, psu = np.unique(sample.clusters[leaf_cell], return_inverse=True)
    patterns, pattern = np.unique(sample.answers[rows], axis=0, return_inverse=True)
    pattern = pattern.ravel()
    grid = np.arange(math.prod(sample.questions.shape)).reshape(sample.questions.shape)
    allowed = [np.ravel(grid[tuple(slice(None) if a == DONT_KNOW else a for a in row)]) for row in patterns]
    choices = np.array([len(outcomes) for outcomes in allowed])
    row_slots = np.concatenate([[0], np.cumsum(np.minimum(counts, choices[pattern]))])
    leaf_rows = group_starts(leaf, len(leaf_cell))
    layout = Layout(
        psu_leaves=group_starts(psu, len(psus)),
        leaf_rows=leaf_rows,
        leaf_slots=row_slots[leaf_rows],
        leaf_size=group_counts(leaf, counts, len(leaf_cell)),
        row_slots=row_slots,
        row_size=counts,
        row_pattern=pattern,
        pattern_cells=np.concatenate([[0], np.cumsum(choices)]),
        allowed=np.concatenate(allowed),
        ones=np.ones(len(leaf_cell)),
    )
    slot_pattern = np.repeat(pattern, np.diff(row_slots))
    count = np.zeros(len(slot_pattern), dtype=np.int64)
    count[row_slots[:-1]] = counts
    outcome = layout.allowed[layout.pattern_cells[slot_pattern]]
    return Slots(layout, leaf_cell, outcome, count, np.flatnonzero(choices[slot_pattern] > 1))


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
    people = int(slots.layout.leaf_size.sum())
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
        chain = _Chain(slots, stages, outcomes, prior, stream)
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
        posterior["design_effect"] = _design_effect(slots.layout, posterior)
    return posterior, latent


def ssu_correlation(mean: Floats, shape: Floats) -> Floats:
    """E[1/(1 + η)] = ∫ e^(−t) (1 + tμ/m)^(−m) dt, by the trapezium rule in log t."""
    total = np.zeros_like(mean)
    for t in np.exp(np.arange(-40, 4, 0.25)):
        total += 0.25 * t * np.exp(-t - shape * np.log1p(t * mean / shape))
    return np.minimum(total, 1.0)


def _design_effect(layout: "Layout", posterior: dict[str, Floats]) -> Floats:
    """The variance of a sample share over its variance under simple random sampling."""
    sizes = layout.leaf_size.astype(float)
    psu_sizes = np.add.reduceat(sizes, layout.psu_leaves[:-1])
    within_psu = 1 / (posterior["kappa"] + 1)
    effect = 1 + (psu_sizes @ psu_sizes / sizes.sum() - 1) * within_psu
    if "eta_mean" in posterior:
        within_ssu = (1 - within_psu) * ssu_correlation(posterior["eta_mean"], posterior["eta_shape"])
        effect += (sizes @ sizes / sizes.sum() - 1) * within_ssu
    return effect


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


class _Chain:
    def __init__(
        self, slots: Slots, stages: int, outcomes: int, prior: CategoricalPrior, rng: np.random.Generator
    ) -> None:
        from pysurvdp.kernels.samplers.dirichlet_multinomial import Chain, Hyperpriors

        self.slots, self.stages = slots, stages
        self.weights = np.broadcast_to(prior.p, outcomes).astype(float)
        self.hyperpriors = Hyperpriors(*kappa_prior(prior, stages), *prior.eta_mean, *prior.eta_shape)
        self.outcome_type = np.min_scalar_type(outcomes - 1)
        psus = len(slots.layout.psu_leaves) - 1
        largest = np.add.reduceat(slots.layout.leaf_size, slots.layout.psu_leaves[:-1]).max()
        self.count_type = np.min_scalar_type(largest)
        # Scattered starts make R-hat mean something. No table is seated in a partial answer's outcome yet.
        logs = np.log([20.0, 50.0, 2.0]) + rng.uniform(-1.5, 1.5, 3)
        tables = slots.count.copy()
        tables[slots.partial] = 0
        self.state = Chain(
            p=rng.dirichlet(2.0 + np.bincount(slots.outcome, tables, outcomes) / 10),
            logs=logs,
            log_eta=np.full(psus, logs[1]),
            cell=slots.outcome.copy(),
            people=slots.count.copy(),
            merged=slots.count.copy(),
            tables=tables,
            psu_tables=np.zeros(psus, dtype=np.int64),
            share=np.zeros(len(slots.outcome)),
            tally=np.zeros(outcomes, dtype=np.int64),
            marks=np.zeros(outcomes, dtype=np.int64),
            gamma=np.zeros(outcomes),
            weights=np.zeros(outcomes),
        )

    def advance(self, sweeps: int, rng: np.random.Generator) -> None:
        from pysurvdp.kernels.samplers import dirichlet_multinomial as kernels

        if self.stages == 1:
            kernels.sweep_one_stage(self.slots.layout, self.state, self.weights, sweeps, rng)
        else:
            sweep = kernels.sweep_two_stages if self.stages == 2 else kernels.sweep_three_stages
            sweep(self.slots.layout, self.state, self.weights, self.hyperpriors, sweeps, rng)

    def draw(self) -> dict[str, np.ndarray]:
        state, partial = self.state, self.slots.partial
        kept = {
            "p": state.p,
            "logs": state.logs,
            "completed_outcome": state.cell[partial].astype(self.outcome_type),
            "completed_count": state.people[partial].astype(self.count_type),
        }
        if self.stages == 3:
            kept |= {"log_eta": state.log_eta, "tables": state.tables.astype(self.count_type)}
        return kept
