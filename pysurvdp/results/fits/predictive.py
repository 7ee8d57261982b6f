"""The posterior predictive law of single units, for predictive checks, cross-validation and simulation."""

from collections.abc import Sequence

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints, group_starts, group_sums
from pysurvdp.kernels.numerics.warps import UNWARPED, Warps
from pysurvdp.kernels.prediction.units import Contents, draw_in_turn
from pysurvdp.models.posterior import BaselineDraws
from pysurvdp.results.fits.unit_model import UnitModel


def replicate_units(fit: UnitModel, draws: int, rng: Generator) -> Floats:
    """Replicate samples, shaped (draw, sampled unit) in the order of the survey's values.

    Each row is a new sample with the real one's areas and covariates, from one of `draws` evenly spaced posterior
    draws (all of them, if the fit has fewer). A weighted fit describes the population, so its replicates resemble
    the weighted sample.
    """
    total = fit.sampling.draws
    count = min(draws, total)
    survey, chosen = fit.coded, np.arange(count) * total // count
    return _coded_units(fit, survey.leaf, survey.covariates, survey.unit_levels, chosen, rng)


def new_units(
    fit: UnitModel, leaf: Ints, covariates: Floats, levels: Ints, draws: Sequence[int] | Ints, rng: Generator
) -> Floats:
    """Responses (draw, unit) of unsampled units, drawn jointly in each of these posterior draws.

    `leaf` is ascending, and `covariates` are as those of `fit.survey` are.
    """
    if (coding := fit.coded.coding) is not None:
        covariates, levels = coding.of_rows(covariates, leaf, levels)
    return _coded_units(fit, leaf, covariates, levels, draws, rng)


def _coded_units(
    fit: UnitModel, leaf: Ints, covariates: Floats, levels: Ints, draws: Sequence[int] | Ints, rng: Generator
) -> Floats:
    survey, model, leaves = fit.coded, fit.urns, len(fit.survey.leaves)
    if model.questions:
        answers = np.full((len(draws), len(leaf)), float(model.answer_order[-1]))
        for own, draw in zip(answers, draws, strict=True):
            for answer, question in zip(model.answer_order[-2::-1], model.questions[::-1], strict=True):
                centres = question.centres(slice(draw, draw + 1), leaf, covariates, levels)[0]
                own[rng.standard_normal(len(leaf)) < centres] = answer
        return answers
    first, place = survey.ties
    latent = model.slopes is not None
    atoms = (model.scores if latent and model.scores is not None else survey.values)[first]
    mass_before = np.concatenate([[0.0], np.cumsum(group_sums(place, survey.weights, len(first)))])
    atom_start, unit_start = group_starts(survey.leaf[first], leaves), group_starts(leaf, leaves)
    atom_cells = survey.leaf[first], survey.covariates[first], survey.unit_levels[first]
    shape = (fit.sampling.draws, leaves)
    laws = [np.broadcast_to(part, shape) for part in (model.location, model.scale, model.concentration)]
    sources = np.broadcast_to(np.arange(leaves) if model.donors is None else model.donors, shape)
    out = np.empty((len(draws), len(leaf)))
    for row, draw in enumerate(draws):
        one = slice(draw, draw + 1)
        location, scale, concentration = (law[draw].astype(float) for law in laws)
        urns = Contents(
            location,
            scale,
            concentration,
            atom_start[sources[draw]],
            atom_start[sources[draw] + 1],
            atoms - model.offsets(one, *atom_cells)[0],
            mass_before,
            latent,
        )
        offsets = model.offsets(one, leaf, covariates, levels)[0]
        fill(urns, model.baseline, draw, unit_start, offsets, out[row], rng, model.warps_of(one, levels))
    return out


def fill(
    urns: Contents,
    baselines: BaselineDraws,
    draw: int,
    unit_start: Ints,
    offsets: Floats,
    out: Floats,
    rng: Generator,
    warps: Warps = UNWARPED,
) -> None:
    """Draw units into `out` under one draw's baseline."""
    block = baselines.block(slice(draw, draw + 1))
    baseline = block._replace(shape=block.shape[0], knots=block.knots[0], levels=block.levels[0])
    draw_in_turn(urns, baseline, unit_start, offsets, warps, out, rng)
