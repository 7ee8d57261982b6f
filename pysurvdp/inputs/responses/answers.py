"""Categorical answers as codes, and events as sets of answers."""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Ints
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.headers import spelled
from pysurvdp.files.text_cells import MISSING_TEXT, check_values
from pysurvdp.inputs.arguments import one_or_several
from pysurvdp.inputs.labels.spelling import label_key, label_text
from pysurvdp.inputs.tables import numeric_column

MOST_OUTCOMES = 4096
DONT_KNOW = -1

Event = Mapping[str, Any] | None
"""For each of some questions, an answer or a list of answers."""
Allowed = Mapping[int, tuple[int, ...]]
"""An event as codes: for the position of each question that it names, those of the answers that it allows."""


@dataclass(frozen=True)
class Questions:
    """Questions and their categories. An outcome is one answer to each, with the last question changing fastest."""

    names: tuple[str, ...]
    categories: tuple[tuple[str, ...], ...]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.categories))

    def outcome_names(self) -> list[str]:
        """Such as "attendance=yes, independence=no"."""
        parts = [[f"{q}={c}" for c in cs] for q, cs in zip(self.names, self.categories, strict=True)]
        return [", ".join(outcome) for outcome in itertools.product(*parts)]

    def events(self, event: Event) -> list[tuple[str, Allowed]]:
        """The named event that a user asks for; or for None, every outcome as one."""
        if event is not None:
            return [self.read_event(event)]
        outcomes = (dict(enumerate(zip(codes, strict=True))) for codes in np.ndindex(self.shape))
        return list(zip(self.outcome_names(), outcomes, strict=True))

    def outcomes_in(self, allowed: Allowed) -> Bools:
        """Which outcomes belong to an event."""
        codes = np.indices(self.shape).reshape(len(self.shape), -1)
        return np.all([np.isin(codes[question], each) for question, each in allowed.items()], axis=0)

    def read_event(self, event: Event) -> tuple[str, Allowed]:
        """An event's name and codes."""
        if not isinstance(event, Mapping) or not event:
            example = {self.names[0]: self.categories[0][-1]}
            raise SurveyError(f"An event maps questions to answers, such as {example}, not {event!r}.")
        respelled = {spelled(str(name), self.names): answers for name, answers in event.items()}
        if len(respelled) < len(event):
            raise SurveyError(f"The event names a question twice: {listing(event)}. Spell it in one way.")
        event = respelled
        unknown = [name for name in event if name not in self.names]
        if unknown:
            raise SurveyError(
                f"The event names the unknown question {listing(unknown)}. Choose from {listing(self.names)}."
            )
        words, allowed = [], {}
        for index, (name, categories) in enumerate(zip(self.names, self.categories, strict=True)):
            if name in event:
                allowed[index] = tuple(
                    sorted({_find(text, categories, name) for text in _texts(event[name])})
                )
                if not allowed[index]:
                    raise SurveyError(f"The event gives no answer to {name!r}. Choose {listing(categories)}.")
                words.append(f"{name}={'|'.join(categories[code] for code in allowed[index])}")
        return ", ".join(words), allowed


def code_answers(
    table: pd.DataFrame,
    names: Sequence[str],
    *,
    missing: Any,
    categories: Mapping[str, Any] | None,
    from_file: bool,
) -> tuple[Questions, Ints]:
    """The questions, and each row's answers as positions among their categories, or DONT_KNOW."""
    if not isinstance(categories, Mapping | None) or any(name not in names for name in categories or {}):
        raise SurveyError(
            f"categories must map some of the questions ({listing(names)}) to lists of answers, "
            f"not {categories!r}."
        )
    unknown = set(_texts(missing)) - {""}
    codes = np.empty((len(table), len(names)), dtype=np.int64)
    found, seen = [], set()
    for index, name in enumerate(names):
        try:
            position, values = pd.factorize(table[name].astype(object))
        except TypeError:
            raise SurveyError(f"Column {name!r} of the sample holds lists. Give one answer a row.") from None
        texts = _texts(values)
        seen.update(texts)
        declared = (categories or {}).get(name)
        if declared is None and isinstance(table[name].dtype, pd.CategoricalDtype):
            declared = table[name].cat.categories
        given = set(texts) - unknown - {""}
        # In a file NA may be R's missing value, or North America.
        if from_file and (marks := given & MISSING_TEXT - set(_texts(declared))):
            given -= marks
            if declared is None:
                warn(
                    f'The answer {listing(sorted(marks))} to {name!r} is read as "don\'t know". Name it in '
                    "missing to confirm this, or declare it among the question's categories."
                )
        found.append(_categories(name, given, declared, unknown))
        code = {text: i for i, text in enumerate(found[-1])}
        codes[:, index] = np.array([*(code.get(text, DONT_KNOW) for text in texts), DONT_KNOW])[position]
    questions = Questions(tuple(names), tuple(found))
    if math.prod(questions.shape) > MOST_OUTCOMES:
        raise SurveyError(
            f"The answers to {listing(names)} make {' × '.join(map(str, questions.shape))} = "
            f"{math.prod(questions.shape):,} cells, above the limit of {MOST_OUTCOMES:,}. "
            "Merge categories, or fit fewer questions together."
        )
    _doubt_missing(unknown, seen)
    return questions, codes


def read_counts(table: pd.DataFrame, column: str | None, *, most: int) -> Ints:
    """The number of people in each row: 1 without a count column."""
    counts = np.ones(len(table)) if column is None else numeric_column(table, column, role="sample")
    faults = {"missing": np.isnan(counts), "negative": counts < 0, "fractional": counts != np.floor(counts)}
    remedy = "Each count must be a whole number of people, not a weight."
    check_values(table, f"The count {column!r}", faults, remedy)
    if not 0 < counts.sum() <= most:
        raise SurveyError(
            f"The sample has {counts.sum():,.0f} people; this model takes 1 to {most:,}. "
            "Counts are numbers of respondents, not weights."
        )
    return counts.astype(np.int64)


def _texts(values: Any) -> list[str]:
    """One answer or several as text, so that 1, 1.0 and "1" agree. A missing one is empty."""
    return ["" if pd.isna(value) is True else label_text(value) for value in one_or_several(values)]


def _categories(name: str, given: set[str], declared: Any, unknown: set[str]) -> tuple[str, ...]:
    if not given:
        raise SurveyError(f"Nobody in the sample answered {name!r}. Leave it out, or check missing.")
    if declared is None:
        categories = sorted(given, key=lambda text: (label_key(text), text))
        twins = [pair for pair in itertools.pairwise(categories) if label_key(pair[0]) == label_key(pair[1])]
        if twins:
            warn(
                f"The answers {listing(twins[0])} to {name!r} are kept apart. If they are one, spell them alike."
            )
        doubtful = [text for text in categories if text.lower() in ("na", "n/a", "#n/a", "nan", "null", ".")]
        if doubtful:
            warn(
                f'{listing(doubtful)} counts as an answer to {name!r}. If it means "don\'t know", name it '
                "in missing; if not, declare the categories to silence this."
            )
    else:
        categories = [text for text in dict.fromkeys(_texts(declared)) if text and text not in unknown]
        if stray := sorted(given - set(categories)):
            raise SurveyError(
                f"Question {name!r} has answers outside its declared categories ({listing(categories)}): "
                f"{listing(stray)}. Declare them, or name them in missing."
            )
    if len(categories) < 2:
        raise SurveyError(
            f"Every answer to {name!r} is {listing(categories)}, so no cluster has two different answers. "
            "Declare the question's other answers in categories."
        )
    return tuple(categories)


def _doubt_missing(unknown: set[str], seen: set[str]) -> None:
    """A misspelt code would leave "don't know" as a category."""
    folded = {text.casefold() for text in unknown}
    near = sorted(text for text in seen - unknown if text.casefold() in folded)
    if near:
        warn(f"{listing(near)} counts as an answer, as missing names only {listing(sorted(unknown))}.")
    elif unknown and not unknown & seen:
        warn(f"missing names {listing(sorted(unknown))}, which nobody answered. Check the spelling.")


def _find(answer: str, categories: tuple[str, ...], name: str) -> int:
    if answer in categories:
        return categories.index(answer)
    near = [i for i, text in enumerate(categories) if text.casefold() == answer.casefold()]
    if len(near) != 1:
        raise SurveyError(
            f"The event has the unknown answer {answer!r} to {name!r}. Choose from {listing(categories, 30)}."
        )
    return near[0]
