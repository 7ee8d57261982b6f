"""K unordered answers as K − 1 yes/no questions: the commonest or not, then the next among the rest, and so on.

    P(answer k) = Φ(ηₖ) Π_{j < k} (1 − Φ(ηⱼ))

The likelihood is a product over the questions, and their priors are independent. So each is a threshold model of the
units that it is put to, with its own index and design effects. A parameter gets a last axis for the questions.
"""

import contextlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from pysurvdp.arrays import Floats, Ints
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.responses.response import Scale
from pysurvdp.inputs.survey import Survey
from pysurvdp.models.design_effects.estimation import with_design_effects
from pysurvdp.models.posterior import Posterior, UrnDraws

_YES_NO = Scale(("no", "yes"), (0.0, 1.0), "yes/no")


def answer_order(survey: Survey) -> Ints:
    """The sampled answers, from the commonest."""
    counts = np.bincount(survey.values.astype(np.int64))
    return np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]


def sample_questions(survey: Survey, sample: Callable[[Survey], Posterior]) -> Posterior:
    order, found = answer_order(survey), []
    if len(order) < 2:
        raise SurveyError(f"Every response to {survey.response!r} is {survey.scale.labels[order[0]]!r}.")
    for number, asked in enumerate(_questions(survey, order)):
        if survey.area and not np.ptp(asked.parent[asked.leaf]):
            rest = listing(survey.scale.labels[answer] for answer in order[number:])
            raise SurveyError(f"Only one area has the answers {rest}. Merge them, or sample more areas.")
        with contextlib.suppress(
            SurveyError
        ):  # A question that few are put to may not show the design's effects.
            asked = with_design_effects(asked)
        found.append(sample(asked))
    shapes = [{name: draws.shape for name, draws in each.parameters.items()} for each in found]
    shared = [name for name, shape in shapes[0].items() if all(own.get(name) == shape for own in shapes)]
    extras: dict[str, np.ndarray] = {"answer_order": order}
    for number, each in enumerate(found):
        extras |= {f"{number} extra {name}": array for name, array in each.extras.items()}
        extras |= {f"{number} own {name}": x for name, x in each.parameters.items() if name not in shared}
    return Posterior(
        {name: np.stack([each.parameters[name] for each in found], axis=-1) for name in shared}, extras
    )


def questions_of(survey: Survey, posterior: Posterior) -> Iterator[tuple[Survey, Posterior]]:
    """Each question's survey and posterior."""

    def among(prefix: str) -> dict[str, np.ndarray]:
        return {
            name.removeprefix(prefix): x for name, x in posterior.extras.items() if name.startswith(prefix)
        }

    for number, asked in enumerate(_questions(survey, posterior.extras["answer_order"])):
        own = {name: np.ascontiguousarray(draws[..., number]) for name, draws in posterior.parameters.items()}
        yield asked, Posterior(own | among(f"{number} own "), among(f"{number} extra "))


def question_urns(
    survey: Survey, posterior: Posterior, urns_of: Callable[[Survey, Posterior], tuple[Survey, UrnDraws]]
) -> tuple[Survey, UrnDraws]:
    """Where any question has an index, the survey gets all the questions' covariates side by side."""
    surveys, questions = map(
        list, zip(*(urns_of(*each) for each in questions_of(survey, posterior)), strict=True)
    )
    if any(each.coding is not None for each in surveys):
        coding = _SideBySide(tuple(surveys))
        starts = np.cumsum([0, *(len(each.coefficients) for each in surveys)]).tolist()
        for number, (urns, start) in enumerate(zip(questions, starts, strict=False)):
            questions[number] = replace(
                urns,
                slopes=np.pad(urns.slopes, [(0, 0), (start, starts[-1] - starts[number + 1])]),
                effect_covariates=tuple(at + start * (at >= 0) for at in urns.effect_covariates),
            )
        survey = replace(
            survey,
            coding=coding,
            columns=(),
            coefficients=tuple(name for each in surveys for name in each.coefficients),
            covariates=coding.of_rows(survey.covariates, survey.leaf, survey.unit_levels)[0],
            cell_covariates=np.hstack([each.cell_covariates for each in surveys]),
        )
    order = tuple(posterior.extras["answer_order"].tolist())
    return survey, replace(questions[0], questions=tuple(questions), answer_order=order)


def _questions(survey: Survey, order: Ints) -> Iterator[Survey]:
    for number, answer in enumerate(order[:-1]):
        asked = survey.subset(np.isin(survey.values, order[number:]))
        yield replace(asked, values=1.0 * (asked.values == answer), scale=_YES_NO)


@dataclass(frozen=True, eq=False)
class _SideBySide:
    """An `inputs.survey.Coding` that joins the questions' own."""

    surveys: tuple[Survey, ...]

    @property
    def leaf_means(self) -> Floats:
        return np.hstack([each.coding.leaf_means for each in self.surveys if each.coding is not None])

    def of_rows(self, x: Floats, leaf: Ints, levels: Ints) -> tuple[Floats, Ints]:
        parts = [
            x if each.coding is None else each.coding.of_rows(x, leaf, levels)[0] for each in self.surveys
        ]
        return np.hstack(parts), levels

    def of_batch(self, x: Floats, leaf: Ints, levels: Ints) -> tuple[Floats, Ints]:
        parts = [
            (x - each.covariate_centres) / each.covariate_scales
            if each.coding is None
            else each.coding.of_batch(x, leaf, levels)[0]
            for each in self.surveys
        ]
        return np.hstack(parts), levels
