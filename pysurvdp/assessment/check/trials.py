"""One trial of `check`: refit to half the sample, and see where the other half's statistics fall in the prediction.

The held-out half is the known population. It shares no unit with the fitted half, so no finite-population correction
helps the model; and its statistics are predicted as those of so few units, so a true model passes at any size.
"""

import dataclasses
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Bools, Floats, Ints, distinct_rows, group_starts, group_sums
from pysurvdp.assessment.check.halving import Halves
from pysurvdp.errors import SurveyError, recording
from pysurvdp.inputs.arguments import Sampling, check_seed, stream
from pysurvdp.inputs.direct_estimates import DirectEstimates
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.specification import Specification
from pysurvdp.prediction.statistics import Statistic
from pysurvdp.prediction.units import Sizes, Units
from pysurvdp.results.fits.predictive import new_units
from pysurvdp.results.fits.unit_model import UnitModel

_FOLDS = 8
"""Each trial leaves out one in so many of the sampled areas."""
_LEAST_AREAS = 5
"""With fewer, none is left out."""
_MOST_HELD_OUT, _HELD_OUT_OF_A_GROUP = 5000, 200
"""Judgements that bound a trial's time: the units predicted in all, and those that a group may keep."""
_CANDIDATES = 8
_KEPT_CORRELATION = 0.71
"""The share of a normal score's variance that passes to the one of 8 ordered normal candidates that it picks."""


class Outcome(NamedTuple):
    """Each is shaped (group, statistic), and NaN where the trial says nothing."""

    normal_score: Floats
    """That of the truth's place among its predictions: standard normal if the model is true."""
    spread: Floats
    """The predictions' sd."""
    size: Floats
    """The effective number of held-out units."""
    error: Floats
    direct_error: Floats
    """That of the fitted half's own statistic; NaN for a group that was left out."""
    left_out: Floats


def _outcome(
    shape: tuple[int, int],
    groups: Ints,
    truth: Floats,
    draws: Floats,
    direct: Floats,
    size: Floats,
    left_out: Bools,
    rng: Generator,
) -> Outcome:
    """`draws` are shaped (draw, group, statistic). Ties take a random place, so discrete figures flatter nothing."""
    with np.errstate(invalid="ignore", over="ignore"):
        equal, defined = np.isclose(draws, truth, rtol=1e-10, atol=0), ~np.isnan(draws)
        place = ((draws < truth) & ~equal).sum(axis=0) + rng.random(truth.shape) * (equal.sum(axis=0) + 1)
        score = special.ndtri(np.clip(place / (defined.sum(axis=0) + 1), 1e-6, 1 - 1e-6))
        # Trimming serves where a prediction has no moments.
        ordered, cut = np.sort(draws, axis=0), len(draws) // 100
        trimmed = np.clip(ordered, ordered[cut], ordered[-1 - cut])
        centre, spread = trimmed.mean(axis=0), trimmed.std(axis=0)
        found = (score, spread, size[:, None], centre - truth, direct - truth, left_out[:, None])
    arrays = np.full((len(found), *shape), np.nan)
    for array, part in zip(arrays, found, strict=True):
        array[groups] = np.where(np.isnan(truth) | (defined.mean(axis=0) < 0.5), np.nan, part)
    return Outcome(*arrays)


def _left_out(sampled: Ints, trial: int, seed: int) -> Ints:
    """The areas whose turn it is."""
    turn = stream(seed, f"areas {trial // _FOLDS}").permutation(len(sampled)) % _FOLDS
    return sampled[(turn == trial % _FOLDS) & (len(sampled) >= _LEAST_AREAS)]


@dataclass(frozen=True)
class UnitTrials:
    survey: Survey
    specification: Specification
    halves: Halves
    unit_group: Ints
    """-1 for a unit that the population does not cover, or that does not count."""
    times: Floats
    """How many times each unit counts."""
    sizes: Floats
    """Each group's N."""
    statistics: list[Statistic]
    by_area: bool
    """Whether the groups lie within areas, so that leaving an area out leaves them without a sample."""
    sampling: Sampling
    seed: int
    lines: dict[str, Floats] = dataclasses.field(default_factory=dict)
    """The sampled units', from `read_lines`."""

    def __call__(self, trial: int) -> Outcome | str:
        """The outcome, or why the model refused the half. Two trials in a row swap their halves."""
        survey, rng = self.survey, stream(self.seed, f"trial {trial}")
        fitted = self.halves.draw(stream(self.seed, f"halves {trial // 2}")) == bool(trial % 2)
        if self.by_area and self.specification.entry.pools:
            area = survey.parent[survey.leaf]
            fitted &= ~np.isin(area, _left_out(np.unique(area), trial, self.seed))
        held = self._thinned(~fitted & (self.unit_group >= 0), rng)
        if not (len(held) and fitted.any()):
            return "The sample has too few clusters to halve."
        try:
            with recording(silent=True):
                model = UnitModel.fit(
                    survey.subset(fitted), self.specification, self.sampling, check_seed(rng)
                )
        except SurveyError as error:
            return str(error)
        groups, figures = self._figures(
            held, np.vstack([survey.values[held], self._predict(model, held, rng)])
        )
        own = np.flatnonzero(fitted & np.isin(self.unit_group, groups))
        direct = np.full((len(self.sizes), len(self.statistics)), np.nan)
        if len(own):
            present, found = self._figures(own, survey.values[None, own])
            direct[present] = found[0]
        weights, group = survey.expansion[held] * self.times[held], self.unit_group[held]
        size = np.bincount(group, weights)[groups] ** 2 / np.bincount(group, weights**2)[groups]
        left_out = ~np.isin(groups, self.unit_group[own])
        return _outcome(direct.shape, groups, figures[0], figures[1:], direct[groups], size, left_out, rng)

    def _thinned(self, held: Bools, rng: Generator) -> Ints:
        """The held-out units; of very many, some clusters of some groups."""
        units = np.flatnonzero(held)
        if len(units) <= _MOST_HELD_OUT:
            return units
        turn = rng.permutation(len(self.sizes))[self.unit_group[units]]
        lot = rng.permutation(self.halves.cluster.max() + 1)[self.halves.cluster[units]]
        order = np.lexsort([rng.random(len(units)), lot, turn])
        within = np.arange(len(units)) - group_starts(turn[order], len(self.sizes))[turn[order]]
        most = max(_HELD_OUT_OF_A_GROUP, _MOST_HELD_OUT // len(np.unique(turn)))
        return np.sort(units[order][within < most][:_MOST_HELD_OUT])

    def _predict(self, model: UnitModel, held: Ints, rng: Generator) -> Floats:
        """The held-out units' responses, shaped (draw, unit), with such correlation in clusters as the model holds.

        Each unit gets several candidates, and takes the one whose rank a correlated normal score points to. That
        leaves its own law as it is, whatever the model.
        """
        survey, draws = self.survey, np.arange(self.sampling.draws)
        each, effects = np.repeat(held, _CANDIDATES if survey.cluster.size else 1), survey.design_effects
        candidates = new_units(
            model, survey.leaf[each], survey.covariates[each], survey.unit_levels[each], draws, rng
        )
        if not survey.cluster.size:
            return candidates
        candidates = np.sort(candidates.reshape(len(draws), len(held), _CANDIDATES), axis=2)
        chosen = rng.integers(len(effects.correlations), size=(len(draws), 1))
        total, shared = (
            np.clip(np.array(part)[chosen] / _KEPT_CORRELATION, 0, 1)
            for part in (effects.correlations, effects.shared)
        )
        cluster = survey.cluster[held]
        members = (
            distinct_rows(cluster)[1],
            distinct_rows(cluster, survey.leaf[held])[1],
            np.arange(len(held)),
        )
        scores = np.zeros(candidates.shape[:2])
        for member, variance in zip(members, (shared, np.maximum(total - shared, 0), 1 - total), strict=True):
            scores += np.sqrt(variance) * rng.standard_normal((len(draws), member.max() + 1))[:, member]
        ranks = np.minimum((special.ndtr(scores) * _CANDIDATES).astype(np.int64), _CANDIDATES - 1)
        return np.take_along_axis(candidates, ranks[:, :, None], axis=2)[:, :, 0]

    def _figures(self, units: Ints, values: Floats) -> tuple[Ints, Floats]:
        """The groups of these units, and their statistics (row of `values`, group, statistic), weighted up to N."""
        groups, group = np.unique(self.unit_group[units], return_inverse=True)
        order, weights = np.argsort(group, kind="stable"), self.survey.expansion[units] * self.times[units]
        counts = weights * (self.sizes[groups] / group_sums(group, weights, len(groups)))[group]
        whole = not (self.times % 1).any()
        counts = np.maximum(np.round(counts), 1) if whole else counts
        starts = group_starts(group[order], len(groups))[:-1] + len(units) * np.arange(len(values))[:, None]
        drawn = Units(
            np.ascontiguousarray(values[:, order]).ravel(),
            np.tile(counts[order], len(values)),
            np.ones(values.size),
            np.append(starts, values.size),
            Sizes(group_sums(group, counts, len(groups)), whole=whole),
            float(np.abs(self.survey.values).max()),
            lines={key: np.tile(own[units[order]], len(values)) for key, own in self.lines.items()},
        )
        with np.errstate(all="ignore"):
            figures = [statistic.definition.compute(drawn, statistic) for statistic in self.statistics]
        return groups, np.stack(figures, axis=1).reshape(len(values), len(groups), -1)


@dataclass(frozen=True)
class AreaTrials:
    """Halves direct estimates whose errors are normal: y + e and y − e are independent if e has their variance."""

    data: DirectEstimates
    """On the model's scale, with known standard errors."""
    model: str
    sampling: Sampling
    seed: int

    def __call__(self, trial: int) -> Outcome | str:
        from pysurvdp.models.latent.areas.sampler import sample_areas

        data, rng = self.data, stream(self.seed, f"trial {trial}")
        halves = stream(self.seed, f"halves {trial // 2}")
        noise = halves.standard_normal(len(data.sds)) * data.sds * (-1) ** trial
        left_out = np.isin(
            data.row_area, _left_out(np.unique(data.row_area[data.observed]), trial, self.seed)
        )
        fitted, half_sds = np.where(left_out, np.nan, data.estimates + noise), np.sqrt(2) * data.sds
        half = dataclasses.replace(data, estimates=fitted, sds=np.where(left_out, np.nan, half_sds))
        try:
            with recording(silent=True):
                means = sample_areas(half, self.model, self.sampling, rng)["mu"].reshape(-1, len(fitted))
        except SurveyError as error:
            return str(error)
        rows = np.flatnonzero(data.observed)
        truth = np.where(left_out, data.estimates, data.estimates - noise)[rows, None]
        draws = rng.normal(means[:, rows], np.where(left_out, data.sds, half_sds)[rows])[:, :, None]
        size = (np.median(data.sds[rows]) / data.sds[rows]) ** 2
        return _outcome((len(fitted), 1), rows, truth, draws, fitted[rows, None], size, left_out[rows], rng)
