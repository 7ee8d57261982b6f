"""The fitting of an `Index` to a survey.

1. The responses' ranks are regressed on the covariates' features (`basis`), with an effect for each leaf and a prior
   that learns which blocks matter (`regression`). The scale of the ranks is learned in turn with that (`scale`).
2. That regression is fitted ten times, each without a tenth of the units or clusters. A sampled unit's index comes
   from the fit that left it out, so it is no nearer to its response than an unsampled unit's would be. Whatever the
   regression gets wrong is then part of the residuals, and of the areas' effects, that the latent model measures.
3. The leaves' mean residuals are regressed in the same way on the population's means of the features (`between`).
"""

import dataclasses

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Floats, group_sums
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.formula.columns import MOST_LEVELS, Column
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.latent.adaptive.transform import Ranking
from pysurvdp.models.latent.index.basis import LINE, Basis, slots_of
from pysurvdp.models.latent.index.between import AREAS_TO_A_TERM, areas_index
from pysurvdp.models.latent.index.index import Index, leaf_means
from pysurvdp.models.latent.index.regression import Regression
from pysurvdp.models.latent.index.scale import Scales

_FEW_TERMS, _UNITS_TO_A_TERM = 4, 20
"""Written-out terms keep their own slopes if they are this few, or if each has so many units. Leaving them unshrunk
then adds at most 5% to the variance of a prediction's error."""
_UNITS_TO_A_KNOT, _MOST_KNOTS, _UNITS_IN_A_TAIL = 80, 5, 20
"""The line's knots, and the sampled units beyond each outermost one. Judgements."""
_CURVE_SCALE = 0.1
"""A curve's sd, and so the scale of the prior on its effect. A judgement: most lines bend little."""
_BANDS = 8
"""A judgement: enough to follow an area's own curve, and few enough that a census's bins stay whole."""
_STEPS_TO_AN_SD, _UNITS_TO_A_STEP, _MOST_STEPS = 4, 15, 60
"""A line spans about four of its sds, and a step is about one residual sd wide. The limits are judgements."""


@dataclasses.dataclass(frozen=True)
class Built:
    index: Index
    slopes: Floats
    """(draw, 2, term): the written-out terms' slopes in the index, and in the areas' index."""
    explained: Floats
    """Each covariate's share of the variance of the sample's scores."""
    leaf_errors: Floats
    """(draw, leaf): see `index_errors`."""


def own_slopes(survey: Survey, most: int) -> int:
    """How many written-out terms keep their own slopes: all or none."""
    terms = survey.written_terms
    if survey.varying and terms > most:
        raise SurveyError(
            f"A slope that varies can stand beside {most} written-out terms at most, and the formula has {terms:,}. "
            "Let a '.' stand for the others."
        )
    steps = np.abs(np.diff(survey.covariates[:, :terms], axis=0))[np.diff(survey.leaf) == 0]
    between, areas = (~(steps > 1e-9).any(axis=0)).sum(), len(np.unique(survey.parent[survey.leaf]))
    few = terms <= min(most, len(survey.leaf) / _UNITS_TO_A_TERM) and between <= areas / AREAS_TO_A_TERM
    return terms if few or terms <= _FEW_TERMS or survey.varying else 0


def build_index(survey: Survey, kept: int, rng: Generator, *, bands: bool) -> Built:
    """The first `kept` terms stay out of the index. So do the terms (1 | group), for which it only allows."""
    count, weights = len(survey.coefficients), survey.weights
    terms, (groups, levels) = survey.written_terms, _small_groups(survey)
    written, columns = survey.covariates[:, :terms], survey.columns + groups
    slots = slots_of(written, columns, np.hstack([survey.covariates[:, terms:], levels]))
    basis, leaf = Basis.of(written, columns, slots), np.unique(survey.leaf, return_inverse=True)[1]
    features, indexed = basis.features(slots), (basis.covariate >= kept) & (basis.covariate < count)
    steps = (np.abs(np.diff(features, axis=0)) > 1e-9)[np.diff(leaf) == 0].any(axis=0)
    within = np.bincount(basis.block, steps) > 0

    regression, chosen = Regression.on_blocks(basis, features, within, weights, leaf), within[basis.block]
    z, ratio, fitted = _find_scale(survey, regression, rng)
    coefficients, errors, held_out = np.zeros(len(chosen)), np.zeros((1, len(chosen))), features[:, :0]
    coefficients[chosen], residuals, in_index = fitted, z - regression.features @ fitted, indexed[basis.block]
    if (indexed & within).any():
        found = regression.cross_fit(
            z, ratio, survey.cluster if survey.cluster.size else np.arange(len(z)), rng
        )
        coefficients[chosen], residuals = found.coefficients, z - found.held_out(regression.features)
        errors = np.zeros((len(found.errors), len(chosen)))
        errors[:, chosen], held_out = (
            found.errors,
            found.held_out(regression.features, in_index[chosen])[:, None],
        )
    known = leaf_means(survey)
    means = basis.features(np.pad(known, [(0, 0), (0, slots.shape[1] - known.shape[1])]))
    between = indexed & (basis.kind == LINE) & (~within | (basis.covariate >= terms))
    part, leaves = coefficients * in_index, regression.area_ratio(residuals)
    of_leaf, area_slopes = areas_index(survey, basis, between, means, means @ part, leaves, rng)

    none, own = np.zeros(0), basis.weights[: known.shape[1]]
    index = Index(
        ranges=np.array([written.min(axis=0), written.max(axis=0)]),
        slopes=(own @ coefficients)[:kept],
        effects=np.append(own @ part, -basis.centres @ part) if held_out.size else none,
        held_out=held_out,
        knots=none,
        curves=none,
        of_leaf=of_leaf,
        edges=none,
        steps=none,
    )
    area_slopes = area_slopes[rng.integers(len(area_slopes), size=len(errors))]
    line = features @ coefficients
    parts = coefficients * (features.T @ (weights * line)) / weights.sum() / (line.var() + (z - line).var())
    return Built(
        _with_curves(index, survey, _BANDS if bands else 1, float(np.std(residuals - leaves[2][leaf]))),
        np.stack([coefficients + errors, area_slopes], axis=1)[:, :, :terms] * own.diagonal()[:terms],
        group_sums(basis.covariate[basis.block], parts, count + len(groups))[:count],
        index_errors(errors * in_index, means, ratio * group_sums(survey.leaf, weights, len(means))),
    )


def index_errors(errors: Floats, means: Floats, evidence: Floats) -> Floats:
    """Draws of the error in each leaf's mean index that its own sample does not reveal.

    The coefficients' error δ moves a leaf with the mean features X by X'δ. The leaf's effect takes up the share
    nr/(1 + nr) of that, where the `evidence` nr is its sample times the effects' variance over the residuals'. The rest
    matters where a leaf has few sampled units, and covariates unlike the sample's.
    """
    return errors @ means.T / (1 + evidence)


def _small_groups(survey: Survey) -> tuple[tuple[Column, ...], Floats]:
    """The terms (1 | group) that cut across the areas, as columns of text; and the sampled units' positions."""
    columns, positions = [], [np.empty((len(survey.leaf), 0))]
    for name, at, levels in zip(survey.groups, survey.group_covariates, survey.unit_levels.T, strict=True):
        seen, position = np.unique(levels, return_inverse=True)
        if at < 0 and 1 < len(seen) <= MOST_LEVELS and not set(name.split(":")) & set(survey.area):
            columns.append(Column(name, levels=("",) * len(seen)))
            positions.append(position[:, None].astype(float))
    return tuple(columns), np.hstack(positions)


def _find_scale(survey: Survey, regression: Regression, rng: Generator) -> tuple[Floats, float, Floats]:
    """The units' scores, the variance of the leaves' effects over the residuals', and the coefficients' means."""
    scales, ratio = Scales(Ranking.of(survey.values, survey.weights, rng), survey.weights), 0.1
    tie, z, means = np.unique(survey.values, return_inverse=True)[1], scales.normal, np.zeros(0)
    for last in (False, False, True):
        z = (np.bincount(tie, survey.weights * z) / np.bincount(tie, survey.weights))[tie]
        z = z / max(np.sqrt(np.average(z**2, weights=survey.weights)), 1e-9)
        if not len(regression.block):
            break
        products = regression.integrate(*regression.gather(z), ratio)
        means, _, variances = regression.sample(products, survey.weights.sum(), rng)
        ratio = regression.area_ratio(z - regression.features @ means)[0]
        if last or survey.scale.labels:
            break
        z = scales.likeliest(regression, ratio, 1 / (variances[regression.block] + 1e-6))
    return z, ratio, means


def _with_curves(index: Index, survey: Survey, bands: int, residual_sd: float) -> Index:
    """The curves are uncorrelated in the sample with the other columns, whose slopes so keep their meaning."""
    own, line = index.straight(survey.covariates, index.held_out)
    size, straight = len(line), np.column_stack([np.ones(len(line)), own])
    count, reach = (
        min(size // _UNITS_TO_A_KNOT, _MOST_KNOTS),
        -special.ndtri(min(_UNITS_IN_A_TAIL / size, 0.5)),
    )
    knots = np.unique(np.quantile(line, special.ndtr(reach * np.linspace(-1, 1, count) * (count > 1))))
    hinges = np.maximum(line[:, None] - knots, 0)
    lines = np.linalg.lstsq(straight, hinges)[0]
    _, sds, axes = np.linalg.svd((hinges - straight @ lines) / np.sqrt(size), full_matrices=False)
    bent = sds > 1e-3 * line.std() + 1e-12
    curves = np.vstack([-lines, np.eye(len(knots))]) @ axes[bent].T * (_CURVE_SCALE / sds[bent])
    values, counts = np.unique(line.round(9), return_counts=True)

    def edges(parts: int) -> Floats:
        after = np.unique(np.searchsorted(np.cumsum(counts), np.arange(1, parts) / parts * size))
        after = after[(after < len(values) - 1) & (len(values) > 2)]
        return (values[after] + values[after + 1]) / 2

    steps = int(
        min(_STEPS_TO_AN_SD * line.std() / max(residual_sd, 1e-9), size / _UNITS_TO_A_STEP, _MOST_STEPS)
    )
    fine = edges(steps if steps > bands and edges(bands).size else 1)
    return dataclasses.replace(index, knots=knots, curves=curves, edges=edges(bands), steps=fine)
