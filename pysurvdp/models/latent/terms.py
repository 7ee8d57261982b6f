"""The latent model's effect terms, for `fit` and `fit_areas` alike. To add a kind of effect, add it to `effect_terms`.

| Term | Effects | Hyperparameters |
|---|---|---|
| area, sub-area | independent | `sigma`, `sigma_sub_area` |
| neighbours | take the share `phi` of the variance of the areas that they join (BYM2; Riebler et al. 2016) | `phi` |
| trend | a random walk over the periods | `sigma_trend` |
| change | an autoregression within each innermost area | `sigma_change`, `rho_time` |
| each `(1 | group)` | independent | an sd of its own |
| each `(x | group)` | independent, and multiplied by the standardised x | an sd of its own |
"""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pysurvdp.arrays import Floats, Ints, group_counts
from pysurvdp.inputs.direct_estimates import DirectEstimates
from pysurvdp.inputs.labels.matching import code_labels
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.latent.priors import SIZE_SCALE, Quantile, TermPriors, uniform, uniform_root
from pysurvdp.models.latent.structures import Autoregression, Structure, besag, independent, random_walk


@dataclass(frozen=True)
class Term:
    """Effects whose variance is sd², times `share` or its complement. The texts name hyperparameters."""

    structure: Structure
    of_leaf: Ints | None
    """Each leaf's effect; None for a term that goes by the levels of a survey's units."""
    sd: str
    share: str | None = None
    complement: bool = False
    persistence: str | None = None
    covariate: int = -1
    """The one that its effects multiply, if any."""

    def variance(self, values: dict[str, float]) -> float:
        if self.share is None:
            return values[self.sd] ** 2
        return values[self.sd] ** 2 * (1 - values[self.share] if self.complement else values[self.share])


@dataclass(frozen=True)
class Terms:
    """The terms by name, those of the formula last, and their hyperparameters' priors."""

    terms: dict[str, Term] = field(default_factory=dict)
    priors: dict[str, Quantile] = field(default_factory=dict)

    def effects_of(self, leaf: Ints, levels: Ints) -> Ints:
        """(row, term): the effects of rows in these leaves and with these levels, numbered end to end."""
        columns, start = [np.empty((len(leaf), 0), dtype=np.int64)], 0
        for term in self.terms.values():
            if term.of_leaf is not None:
                columns.append(start + term.of_leaf[leaf, None])
                start += term.structure.size
        return np.hstack([*columns, start + levels])

    def loadings(self, covariates: Floats) -> Floats:
        """(row, term): what multiplies each effect in rows with these covariates."""
        padded = np.column_stack([covariates, np.ones(len(covariates))])
        return np.array(padded[:, [term.covariate for term in self.terms.values()]], order="C")


class _Level(NamedTuple):
    """The areas, or the sub-areas."""

    of_leaf: Ints
    relative_sizes: Floats
    neighbours: Ints | None


def survey_terms(survey: Survey, priors: TermPriors) -> Terms:
    levels = []
    for depth in range(1, len(survey.area) + 1):
        area = code_labels(survey.leaves, survey.area[:depth], role="population", quiet=True)[1]
        pairs = survey.neighbours if survey.neighbour_depth == depth else None
        levels.append(_Level(area, _relative_sizes(survey, area), pairs))
    groups = {f"group {number}": (len(labels), None) for number, labels in enumerate(survey.group_levels)}
    times = None if survey.time is None else np.unique(survey.leaf_time, return_inverse=True)
    found = effect_terms(levels, times, dict(groups), priors)
    for name, covariate in zip(groups, survey.group_covariates, strict=True):
        found.terms[name] = replace(found.terms[name], covariate=covariate)
    return found


def estimates_terms(data: DirectEstimates, priors: TermPriors) -> Terms:
    """Each row of direct estimates is a leaf."""
    areas = _Level(data.row_area, np.ones(data.row_area.max() + 1), data.pairs if len(data.pairs) else None)
    coded = {
        ":".join(group): code_labels(data.table, group, role="data", quiet=True) for group in data.groups
    }
    groups = {f"sigma_of_{name}": (len(labels), level) for name, (labels, level) in coded.items()}
    times = (data.positions, data.row_period) if len(data.positions) > 1 else None
    return effect_terms([areas], times, dict(groups), priors)


def effect_terms(
    levels: list[_Level],
    times: tuple[Floats, Ints] | None,
    groups: dict[str, tuple[int, Ints | None]],
    priors: TermPriors,
) -> Terms:
    """`times` has the periods' positions and each leaf's period; `groups` each one's size and its leaves' levels."""
    found = Terms()
    terms, hyperpriors = found.terms, found.priors
    for depth, (area, sizes, pairs) in enumerate(levels):
        name, sd = (("area", "sigma"), ("sub_area", "sigma_sub_area"))[depth]
        share = "phi" if priors.areas and pairs is not None else None
        if priors.areas:
            hyperpriors |= {sd: priors.areas[depth]} | ({share: uniform_root} if share else {})
            own = replace(independent(len(sizes)), own_weights=sizes**priors.size_power)
            terms[name] = Term(own, area, sd, share, complement=True)
        elif pairs is not None:
            hyperpriors[sd := "sigma_neighbours"] = priors.group
        if pairs is not None:
            terms["neighbours"] = Term(besag(len(sizes), pairs), area, sd, share)
    if times is not None:
        positions, period = times
        hyperpriors["sigma_trend"] = priors.trend
        terms["trend"] = Term(random_walk(positions), period, "sigma_trend")
    if times is not None and levels:
        leaf, share = np.arange(len(period)), "phi_time" if priors.own_periods else None
        hyperpriors |= {"sigma_change": priors.change, "rho_time": uniform}
        series = Autoregression.of(levels[-1].of_leaf, positions[period])
        terms["change"] = Term(series, leaf, "sigma_change", share, persistence="rho_time")
        if share:
            hyperpriors[share] = uniform
            terms["area_period"] = Term(independent(len(leaf)), leaf, "sigma_change", share, complement=True)
    for name, (size, of_leaf) in groups.items():
        hyperpriors[name] = priors.group
        terms[name] = Term(independent(size), of_leaf, name)
    return found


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
