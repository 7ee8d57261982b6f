"""The adaptive model's further terms: their rows, and chains of `kernels.samplers.crossed_effects`."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_sums
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.samplers.crossed_effects import Crossing, FieldChain, FieldDraws, run_crossed_chain
from pysurvdp.kernels.samplers.latent_hierarchy import HierarchyDraws, HierarchyState, Scores
from pysurvdp.kernels.samplers.whitened_field import Proposal
from pysurvdp.models.chains import Advance
from pysurvdp.models.hierarchy import AreaHierarchy
from pysurvdp.models.latent import priors
from pysurvdp.models.latent.field import JointField, fit_proposal, prior_proposal
from pysurvdp.models.latent.terms import Terms, survey_terms

_DEAR, _SAVING = 2e6, 8
"""A term is drawn apart if a factorisation takes so many nanoseconds, and that divides them by so much. Judgements."""


def has_further_terms(survey: Survey) -> bool:
    return bool(survey.groups or survey.neighbour_depth or survey.time is not None)


class FurtherTerms:
    """The terms beyond each area's and each leaf's own effect. A row is the sampled units that share all effects."""

    def __init__(self, survey: Survey, hierarchy: AreaHierarchy, slopes: int) -> None:
        terms = survey_terms(survey, priors.ADAPTIVE)
        first, self.unit_row = distinct_rows(
            survey.leaf, *survey.unit_levels.T, *survey.covariates.T[survey.varying]
        )
        self.row_leaf: Ints = np.searchsorted(hierarchy.leaves, survey.leaf[first])
        effects = terms.effects_of(survey.leaf[first], survey.unit_levels[first])
        covariates = np.ones((len(first), slopes + 1))
        covariates[:, survey.varying] = survey.covariates[first][:, survey.varying]
        self._apart, self._fields = _fields(terms, effects, covariates)
        self.joint = self._fields[0]
        """The field whose layout the draws have."""
        self.cost, self.split = sum(each.cost for each in self._fields), len(self._fields) > 1
        self._effects = np.concatenate(list(self.joint.places.values()))[effects]
        self._loadings = terms.loadings(covariates)
        self._own = ("area", "area_period" if survey.time else "sub_area")
        self._hierarchy, self._leaves = hierarchy, len(survey.leaves)
        self._proposals = [prior_proposal(each.field) for each in self._fields]
        self._tunings = iter([(5,), (), (15,)])
        """The sweeps before each fit of the proposal: for the scores' two pilots, and for the draws that are kept."""

    def row_sums(self, values: Floats) -> Floats:
        """(draw, row): the further terms' sum, from draws of the field."""
        columns = zip(self.joint.terms.terms, self._effects.T, self._loadings.T, strict=True)
        return np.sum(
            [values.take(at, axis=1) * x for name, at, x in columns if name not in self._own], axis=0
        )

    def leaf_sums(self, values: Floats) -> Floats:
        """(draw, leaf), for all leaves: the sum of the further terms that a leaf settles."""
        return self.joint.leaf_sums(values, self._leaves, without=self._own)

    def parameters(self, draws: FieldDraws) -> dict[str, Floats]:
        return self.joint.hyperparameters(draws.normal_scores) | self.joint.group_effects(draws.values)

    def chains(
        self,
        scores: Scores,
        weight: Floats,
        deviations: Floats,
        heaped: np.ndarray,
        new_chain: Callable[[Generator], HierarchyState],
        draws: HierarchyDraws,
        rng: Generator,
    ) -> tuple[Callable[[Generator], Advance], FieldDraws]:
        """What starts a chain, and the draws of the field that it fills beside `draws`.

        `deviations` has the units' covariates less their leaves' means, and last the scores that are fixed.
        A few sweeps of a pilot chain fit the hyperparameters' proposal.
        """
        joint, rows, leaf_term = self.joint, len(self.row_leaf), self._own[1]
        size = group_sums(self.unit_row, weight, rows)
        sums = np.column_stack([group_sums(self.unit_row, weight * column, rows) for column in deviations.T])
        nested = leaf_term in joint.places
        crossing = Crossing(
            self.row_leaf,
            size,
            sums[:, -1].copy(),
            np.array(sums[:, :-1] / size[:, None], order="C"),
            self.unit_row[heaped],
            joint.places["area"][self._hierarchy.areas],
            joint.places[leaf_term][self._hierarchy.leaves] if nested else np.empty(0, dtype=np.int64),
            list(joint.places).index(leaf_term) if nested else -1,
        )
        outs = [
            FieldDraws(
                *(np.empty((len(draws.theta), len(x))) for x in (each.field.tables, each.field.linear))
            )
            for each in self._fields
        ]

        def new_state(own: JointField, proposal: Proposal, out: FieldDraws, stream: Generator) -> FieldChain:
            start = np.clip(
                proposal.centre + proposal.root @ stream.standard_normal(len(proposal.root)), -5.5, 5.5
            )
            own_rows = own.rows._replace(covariates=own.rows.covariates.copy())
            return FieldChain(own.own_field(), own_rows, start, np.zeros(rows), proposal, out)

        def start_chain(stream: Generator, states: list[FieldChain]) -> Advance:
            """`states` receives those of the fields."""
            chain = new_chain(stream)
            states += [
                new_state(*each, stream) for each in zip(self._fields, self._proposals, outs, strict=True)
            ]

            def advance(start: int, stop: int, thin: int, stream: Generator) -> None:
                run_crossed_chain(
                    scores,
                    crossing,
                    chain,
                    states[0],
                    states[-1],
                    self.split,
                    start,
                    stop,
                    thin,
                    draws,
                    stream,
                )
                if self.split:
                    (first, second), at, name = outs, slice(start, stop), self._apart
                    first.values[at, joint.places[name]] = second.values[at, self._fields[1].places[name]]
                    first.normal_scores[at, list(joint.terms.priors).index(name)] = second.normal_scores[
                        at, 0
                    ]

            return advance

        pilot = start_chain(rng, states := list[FieldChain]())
        for sweeps in next(self._tunings, ()):
            pilot(0, 1, sweeps, rng)
            self._proposals = [fit_proposal(each.field, each.proposal, rng) for each in states]
        return lambda stream: start_chain(stream, []), outs[0]


def _fields(terms: Terms, effects: Ints, covariates: Floats) -> tuple[str, list[JointField]]:
    """The one field of all the terms. Or, if that is far dearer, the name of a term (1 | group) and two fields.

    The second is that term's. The first keeps a place for it, but no row depends on it there.
    """
    prior_sd, names = np.ones(covariates.shape[1]), list(terms.terms)
    sizes = np.array([term.structure.size for term in terms.terms.values()])
    whole, starts = JointField(terms, effects, covariates, prior_sd), np.cumsum(sizes) - sizes
    for at in np.argsort(-sizes, kind="stable"):
        term = terms.terms[name := names[at]]
        if whole.cost < _DEAR or term.of_leaf is not None or term.covariate >= 0:
            continue
        rest = JointField(
            terms, np.where(np.arange(len(names)) == at, starts[at], effects), covariates, prior_sd
        )
        if rest.cost * _SAVING < whole.cost:
            rest.rows.loadings[:, at] = 0.0
            alone = Terms({name: term}, {name: terms.priors[name]})
            return name, [rest, JointField(alone, effects[:, [at]] - starts[at], covariates, prior_sd)]
    return "", [whole]
