"""The effect terms of a survey's latent model, with their priors. To add a kind of effect, add a `Term` here.

| Term | Effects | Hyperparameters |
|---|---|---|
| area, sub-area | independent | `sigma`, `sigma_sub_area` |
| neighbours | take the share `phi` of the variance of the areas that they join (BYM2; Riebler et al. 2016) | `phi` |
| trend | a random walk over the periods | `sigma_trend` |
| change | an autoregression within each innermost area | `sigma_change`, `rho_time` |
| each `(1 | group)` | independent | `sigma_group` |
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import special

from pysurvdp.arrays import Floats, Ints, group_counts
from pysurvdp.inputs.labels.matching import code_labels
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.samplers.whitened_field import DIFFERENCE, OWN, SCORES
from pysurvdp.models.latent.structures import Structure, besag, independent, random_walk

SIZE_SCALE = 0.15
"""The scale of the prior on the slope of log N."""
_SIZE_POWER = 0.3
"""Under thresholds an area's own effect has a variance in proportion to N to minus this power. Small areas differ
more than large ones, which average over more kinds of place."""
_PIN = 1e-4
"""The precision that ties down one effect of a group that adds up to 0, so that the prior can be factorised."""


@dataclass(frozen=True)
class Hyperprior:
    """A hyperparameter's prior, as its quantiles at SCORES: the log of an sd, or the logit of a share."""

    table: Floats
    logit: bool = False

    def values(self, scores: Floats) -> Floats:
        found = np.interp(scores, SCORES, self.table)
        return special.expit(found) if self.logit else np.exp(found)


_BELOW, _ABOVE = special.ndtr(SCORES), special.ndtr(-SCORES)
GAMMA_SD, AREA_SD = (Hyperprior(np.log(0.25 * special.gammainccinv(shape, _ABOVE))) for shape in (2, 2.5))
"""Gammas with the scale 0.25. They vanish at 0, where intervals would be too short."""
HALF_NORMAL_SD = Hyperprior(np.log(-special.ndtri(_ABOVE / 2)))
UNIFORM = Hyperprior(np.log(_BELOW / _ABOVE), logit=True)
UNIFORM_ROOT = Hyperprior(np.log(_BELOW**2 / (_ABOVE * (1 + _BELOW))), logit=True)


def odds_sd(scale: float) -> Hyperprior:
    """The density 1/(1 + σ²/scale²)² on σ²."""
    return Hyperprior(np.log(scale) + UNIFORM.table / 2)


@dataclass(frozen=True)
class Graph:
    """A prior as links, in the terms of `kernels.samplers.whitened_field`."""

    ends: Ints
    """Shaped (link, 2)."""
    weight: Floats
    lag: Floats
    groups: Ints
    """The group within which each effect adds up to 0, or −1."""

    @classmethod
    def of(cls, structure: Structure) -> "Graph":
        own = structure.own_weights.copy()
        groups, first = np.unique(structure.groups, return_index=True)
        own[first[groups >= 0]] += _PIN
        nodes = np.flatnonzero(own)
        return cls(
            np.concatenate([np.column_stack([nodes, nodes]), structure.pairs]),
            np.concatenate([own[nodes], structure.pair_weights]),
            np.repeat([OWN, DIFFERENCE], [len(nodes), len(structure.pairs)]),
            structure.groups,
        )

    @classmethod
    def autoregression(cls, series: Ints, positions: Floats) -> "Graph":
        """Each effect hangs on the one before it in its series."""
        order = np.lexsort([positions, series])
        before = np.roll(order, 1)
        follows = (series[order] == series[before]) & (positions[order] > positions[before])
        lag = np.where(follows, positions[order] - positions[before], OWN)
        ends, by_lag = (
            np.column_stack([order, np.where(follows, before, order)]),
            np.argsort(lag, kind="stable"),
        )
        return cls(ends[by_lag], np.ones(len(lag)), lag[by_lag], np.full(len(lag), -1))


@dataclass(frozen=True)
class Term:
    """Effects whose variance is sd², times `share` or its complement. Those three fields name hyperparameters."""

    graph: Graph
    of_leaf: Ints | None
    """Each leaf's effect; None for a term of the formula, which goes by the survey's levels."""
    sd: str
    share: str | None = None
    complement: bool = False
    persistence: str | None = None

    @property
    def size(self) -> int:
        return len(self.graph.groups)


@dataclass(frozen=True)
class Terms:
    """The terms by name, those of the formula last, and their hyperparameters' priors."""

    terms: dict[str, Term] = field(default_factory=dict)
    priors: dict[str, Hyperprior] = field(default_factory=dict)

    def effects_of(self, leaf: Ints, levels: Ints) -> Ints:
        """(row, term): the effects of rows in these leaves and with these levels, numbered end to end."""
        columns, start = [np.empty((len(leaf), 0), dtype=np.int64)], 0
        for term in self.terms.values():
            if term.of_leaf is not None:
                columns.append(start + term.of_leaf[leaf, None])
                start += term.size
        return np.hstack([*columns, start + levels])

    def hyperparameters(self, scores: Floats) -> dict[str, Floats]:
        """Their draws by name, from draws of their normal scores."""
        found = {
            name: prior.values(row) for (name, prior), row in zip(self.priors.items(), scores.T, strict=True)
        }
        groups = [found.pop(term.sd) for term in self.terms.values() if term.of_leaf is None]
        return found | ({"sigma_group": np.column_stack(groups)} if groups else {})


def size_covariate(survey: Survey, wanted: bool) -> Floats:
    """Each leaf's log N, centred, held within the sampled range and scaled by SIZE_SCALE; 0 unless it is `wanted`.

    Large and small areas often differ, and every area's size is known. One that the population does not cover gets 0.
    """
    logs = np.log(np.maximum(survey.sizes, 1))
    sampled = logs[(survey.sampled > 0) & survey.covered]
    if not (wanted and survey.area and sampled.size and np.ptp(sampled)):
        return np.zeros(len(logs))
    return SIZE_SCALE * (np.clip(logs, sampled.min(), sampled.max()) - sampled.mean()) * survey.covered


def _relative_sizes(survey: Survey, area: Ints) -> Floats:
    """Each area's N over the sampled areas' geometric mean, held within their range; 1 if it is not known."""
    count = int(area.max()) + 1
    logs = np.log(np.maximum(group_counts(area, survey.sizes, count), 1))
    known = np.bincount(area, survey.covered) > 0
    sampled = logs[known & (np.bincount(area, survey.sampled) > 0)]
    if not sampled.size:
        return np.ones(count)
    return np.exp((np.clip(logs, sampled.min(), sampled.max()) - sampled.mean()) * known)


def survey_terms(survey: Survey, *, adaptive: bool) -> Terms:
    """Under the `adaptive` model each leaf has an independent effect, and the areas' sds have that model's priors."""
    found = Terms()
    terms, priors, leaves = found.terms, found.priors, len(survey.leaves)
    area = np.zeros(leaves, dtype=np.int64)
    for depth, name in enumerate(("area", "sub_area")[: len(survey.area)], 1):
        labels, area = code_labels(survey.leaves, survey.area[:depth], role="population", quiet=True)
        sd, spatial = ("sigma", "sigma_sub_area")[depth - 1], survey.neighbour_depth == depth
        priors[sd] = odds_sd(2.0 / depth) if adaptive else AREA_SD
        own_effects = independent(len(labels))
        if not adaptive:
            own_effects = replace(own_effects, own_weights=_relative_sizes(survey, area) ** _SIZE_POWER)
        terms[name] = Term(Graph.of(own_effects), area, sd, "phi" if spatial else None, True)
        if spatial:
            priors["phi"] = UNIFORM_ROOT
            terms["neighbours"] = Term(Graph.of(besag(len(labels), survey.neighbours)), area, sd, "phi")
    if survey.time is not None:
        positions, period = np.unique(survey.leaf_time, return_inverse=True)
        priors["sigma_trend"] = HALF_NORMAL_SD
        terms["trend"] = Term(Graph.of(random_walk(positions)), period, "sigma_trend")
    if survey.time is not None and survey.area:
        own, share = np.arange(leaves), "phi_time" if adaptive else None
        priors |= {"sigma_change": odds_sd(0.5) if adaptive else GAMMA_SD, "rho_time": UNIFORM}
        graph = Graph.autoregression(area, survey.leaf_time)
        terms["change"] = Term(graph, own, "sigma_change", share, persistence="rho_time")
        if adaptive:
            priors["phi_time"] = UNIFORM
            terms["area_period"] = Term(Graph.of(independent(leaves)), own, "sigma_change", share, True)
    for number, levels in enumerate(survey.group_levels):
        priors[f"group {number}"] = GAMMA_SD
        terms[f"group {number}"] = Term(Graph.of(independent(len(levels))), None, f"group {number}")
    return found
