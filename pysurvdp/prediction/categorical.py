"""Shares of answers in a population, from the posterior of a Dirichlet-multinomial model."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from pysurvdp.arrays import Floats, Ints, group_starts, group_sums
from pysurvdp.inputs.cluster_sample import CellGrouping, ClusterSample
from pysurvdp.models.answers.categorical import ssu_correlation
from pysurvdp.models.answers.slots import Slots, arrange_slots
from pysurvdp.runtime import chunks, run_tasks

if TYPE_CHECKING:
    from pysurvdp.kernels.prediction.cluster_shares import MultinomialFrame

QUANTITIES = ("population", "probability", "expected", "superpopulation")
POOLING_TOLERANCE = 0.015
"""The Kolmogorov distance from the exact law, as the kernel gauges it, up to which clusters are pooled. A judgement."""


def predict_shares(
    sample: ClusterSample,
    draws: Mapping[str, np.ndarray],
    outcome_class: Ints,
    classes: int,
    grouping: CellGrouping,
    quantity: str,
    *,
    exact: bool,
    progress: bool | None,
    rng: np.random.Generator,
) -> Floats:
    """Each class's share, shaped (draw, group, class). `draws` are shaped (draw, ...)."""
    from pysurvdp.kernels.prediction.cluster_shares import MultinomialDraws, draw_totals

    p = np.column_stack([draws["p"][:, outcome_class == each].sum(axis=1) for each in range(classes)])
    if quantity == "superpopulation":
        whole = _group_errors(sample, np.zeros_like(grouping.group), sample.sizes)
        return np.repeat(_shifted(p[:, None, :], whole, rng), len(grouping.sizes), axis=1)
    stages, slots = len(sample.area) + 1, arrange_slots(sample)
    frame = _frame(sample, slots, grouping, counted=quantity == "population")
    ones = np.ones(len(p))
    kappa = np.clip(draws.get("kappa", 1e50 * ones), 1e-130, None)
    mean, shape = draws.get("eta_mean", ones).copy(), draws.get("eta_shape", ones).copy()
    correlation = ssu_correlation(mean, shape)
    log_eta, tables = (draws.get(name, ones[:, None]) for name in ("log_eta", "tables"))
    spread = p.mean(axis=0) * (1 - p.mean(axis=0))
    varied = spread > 1e-15
    rarest = float(spread[varied].min(initial=0.25))
    doubt = float((p.var(axis=0)[varied] / spread[varied]).min(initial=1.0))
    settings = (stages, QUANTITIES.index(quantity), 0.0 if exact else POOLING_TOLERANCE, rarest, doubt)
    totals = np.zeros((len(p), len(grouping.sizes), classes))
    leaf_group, counted = grouping.group[slots.leaf_cell], quantity == "population"
    slot_group = np.repeat(leaf_group, np.diff(slots.layout.leaf_slots))
    predicted = sample.sizes - counted * np.bincount(slots.leaf_cell, slots.leaf_people, len(sample.sizes))
    errors = _group_errors(sample, grouping.group, predicted)

    def fill(part: slice, stream: np.random.Generator) -> None:
        outcomes, counts = (np.tile(values, (len(p[part]), 1)) for values in (slots.outcome, slots.count))
        outcomes[:, slots.partial] = draws["completed_outcome"][part]
        counts[:, slots.partial] = draws["completed_count"][part]
        hyper = (p[part], kappa[part], mean[part], shape[part], correlation[part], log_eta[part].copy())
        chosen = MultinomialDraws(
            *hyper, outcome_class[outcomes], counts, tables[part].astype(float) * slots.weights.within
        )
        draw_totals(frame, chosen, *settings, totals[part], stream)
        if errors.size:
            seen = np.zeros_like(totals[part])
            np.add.at(
                seen,
                (np.arange(len(seen))[:, None], slot_group, chosen.slot_class),
                counted * counts * slots.people,
            )
            totals[part] = seen + _shifted(np.maximum(totals[part] - seen, 0), errors, stream)

    cost = 30.0 * classes * len(sample.sizes) + 100.0 * len(slots.outcome)
    fill_in_parts(fill, len(p), cost, rng, progress)
    with np.errstate(invalid="ignore"):
        totals /= grouping.sizes[:, None]
    return totals


def _group_errors(sample: ClusterSample, group: Ints, units: Ints | Floats) -> Floats:
    """(draw, group): the clusters' shifts, averaged over these numbers of each cell's units. Empty without any."""
    shares = units / np.maximum(np.bincount(group, units), 1)[group]
    return np.array([np.bincount(group, shares * shifts) for shifts in sample.design.shifts])


def _shifted(totals: Floats, errors: Floats, rng: np.random.Generator) -> Floats:
    """Totals shaped (draw, group, class), with each share p moved by an error of variance p(1 − p) Var(`errors`).

    Each class takes its own draw of the errors, as a lognormal factor with mean 1 and variance Var(`errors`)/p.
    """
    if not errors.size:
        return totals
    units, sd = totals.sum(axis=2, keepdims=True), errors.std(axis=0)
    normals = (errors - errors.mean(axis=0)) / np.maximum(sd, 1e-300)
    normals = normals[rng.integers(len(errors), size=totals.shape[::2])].swapaxes(1, 2)
    variances = np.log1p(sd[:, None] ** 2 * units / np.maximum(totals, 1e-12))
    moved = totals * np.exp(normals * np.sqrt(variances) - variances / 2)
    return moved * units / np.maximum(moved.sum(axis=2, keepdims=True), 1e-300)


def fill_in_parts(
    fill: Callable[[slice, np.random.Generator], None],
    draws: int,
    cost: float,
    rng: np.random.Generator,
    progress: bool | None,
) -> None:
    """Call `fill` on short runs of the draws, in parallel. One draw takes about `cost` nanoseconds."""

    def task(first: int, last: int, stream: np.random.Generator) -> Iterator[int]:
        for start, stop in chunks(last - first, cost):
            fill(slice(first + start, first + stop), stream)
            yield stop - start

    tasks = [partial(task, first, min(first + 125, draws)) for first in range(0, draws, 125)]
    run_tasks(tasks, rng, steps=draws, label="Predicting", progress=progress)


def _frame(
    sample: ClusterSample, slots: Slots, grouping: CellGrouping, *, counted: bool
) -> "MultinomialFrame":
    from pysurvdp.kernels.prediction.cluster_shares import MultinomialFrame

    layout, group, groups = slots.layout, grouping.group, len(grouping.sizes)
    three = len(sample.area) == 2
    psu = sample.clusters if three else np.zeros_like(group)
    psus = int(psu[-1]) + 1
    leaf_sampled = np.full(len(psu), -1)
    leaf_sampled[slots.leaf_cell] = np.arange(len(slots.leaf_cell))
    psu_sampled = np.full(psus, -1)
    seen = np.unique(psu[slots.leaf_cell])
    psu_sampled[seen] = np.arange(len(seen))

    starts = group_starts(psu, psus)[:-1]
    whole = np.minimum.reduceat(group, starts) == np.maximum.reduceat(group, starts)
    run = np.where(whole & (psu_sampled < 0), group[starts], groups)
    sizes = sample.sizes.astype(float)
    run_pool = _pools(run, group_sums(psu, sizes, psus), groups + 1, counted)
    run_pool[:, 1] = _pools(run[psu], sizes, groups + 1, counted)[:, 1]

    order = np.lexsort((leaf_sampled < 0, group, psu, run[psu]))
    psu_order = np.argsort(run, kind="stable")
    begins = np.concatenate([[True], (np.diff(psu[order]) != 0) | (np.diff(group[order]) != 0)])
    block, first = np.cumsum(begins) - 1, np.flatnonzero(begins)
    unsampled = leaf_sampled[order] < 0
    return MultinomialFrame(
        run_psus=group_starts(run, groups + 1),
        run_pool=run_pool[:groups],
        psu_sampled=psu_sampled[psu_order],
        psu_blocks=group_starts(np.argsort(psu_order)[psu[order][first]], psus),
        block_group=group[order][first],
        block_leaves=np.append(first, len(order)),
        block_unsampled=first + np.bincount(block[~unsampled], minlength=len(first)),
        block_pool=_pools(block, sizes[order] * unsampled, len(first), counted),
        leaf_size=sample.sizes[order],
        leaf_sampled=leaf_sampled[order],
        leaf_slots=layout.leaf_slots,
        psu_slots=layout.leaf_slots[layout.psu_leaves],
        slot_people=slots.people,
        slot_effective=slots.effective,
    )


def _pools(pool: Ints, sizes: Floats, pools: int, counted: bool) -> Floats:
    """Each pool's row for the kernel. Counted units pair only with others; probabilities with themselves."""
    units, squares, cubes = (group_sums(pool, sizes**power, pools) for power in (1, 2, 3))
    within = group_sums(pool, sizes * (sizes - counted), pools)
    pairs = within / np.maximum(units * (units - counted), 1.0)
    unevenness = np.maximum(cubes * units / np.maximum(squares, 1.0) ** 2 - 1, 0.0)
    return np.column_stack([units, pairs, pairs, unevenness])
