"""The adaptive model's further terms: their rows, and chains of `kernels.samplers.crossed_effects`."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_sums
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.samplers.crossed_effects import Crossing, FieldChain, FieldDraws, run_crossed_chain
from pysurvdp.kernels.samplers.latent_hierarchy import HierarchyDraws, HierarchyState, Scores
from pysurvdp.models.chains import Advance
from pysurvdp.models.hierarchy import AreaHierarchy
from pysurvdp.models.latent import priors
from pysurvdp.models.latent.field import JointField, fit_proposal, prior_proposal
from pysurvdp.models.latent.terms import survey_terms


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
        self.joint = JointField(terms, effects, covariates, np.ones(slopes + 1))
        self._own = ("area", "area_period" if survey.time else "sub_area")
        self._hierarchy, self._leaves = hierarchy, len(survey.leaves)
        self._proposal = prior_proposal(self.joint.field)
        self._tunings = iter([(5,), (), (15,)])
        """The sweeps before each fit of the proposal: for the scores' two pilots, and for the draws that are kept."""

    def row_sums(self, values: Floats) -> Floats:
        """(draw, row): the further terms' sum, from draws of the field."""
        columns = zip(
            self.joint.terms.terms, self.joint.rows.effects.T, self.joint.rows.loadings.T, strict=True
        )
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
        out = FieldDraws(
            *(np.empty((len(draws.theta), len(x))) for x in (joint.field.tables, joint.field.linear))
        )

        def new_state(stream: Generator) -> FieldChain:
            start = self._proposal.centre + self._proposal.root @ stream.standard_normal(
                out.normal_scores.shape[1]
            )
            own_rows = joint.rows._replace(covariates=joint.rows.covariates.copy())
            return FieldChain(joint.own_field(), own_rows, np.clip(start, -5.5, 5.5), np.zeros(rows))

        def start_chain(stream: Generator) -> Advance:
            chain, state = new_chain(stream), new_state(stream)
            return lambda start, stop, thin, stream: run_crossed_chain(
                scores, crossing, self._proposal, chain, state, start, stop, thin, draws, out, stream
            )

        chain, state = new_chain(rng), new_state(rng)
        for sweeps in next(self._tunings, ()):
            run_crossed_chain(scores, crossing, self._proposal, chain, state, 0, 1, sweeps, draws, out, rng)
            self._proposal = fit_proposal(state.field, self._proposal, rng)
        return start_chain, out
