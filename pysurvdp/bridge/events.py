"""What R keeps of the estimands beside their draws, so that they can be rebuilt in another process."""

import dataclasses
import json
import re
from collections.abc import Sequence

from pysurvdp.inputs.responses.answers import Allowed, Questions
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.results.fits.fitted import Fitted

_DETAILS = ("title", "is_share", "source", "expression", "of_fit", "adds_up", "objections")


def write_details(estimands: Sequence[Estimand]) -> str:
    return json.dumps(
        [
            {name: getattr(each, name) for name in _DETAILS} | ({} if each.statistic else {"statistic": None})
            for each in estimands
        ]
    )


def write_events(estimands: Sequence[Estimand]) -> str:
    return json.dumps([None if each.event is None else list(each.event.items()) for each in estimands])


def read_estimands(
    fitted: Fitted, names: Sequence[str], events: str | None, details: str | None = None
) -> list[Estimand]:
    """`events` is from `write_events`, and `details` from `write_details`. Earlier releases kept fewer."""
    allowed: list[Allowed | None] = [None] * len(names)
    if events is not None:
        allowed = [pairs and {q: tuple(codes) for q, codes in pairs} for pairs in json.loads(events)]
    elif (sample := fitted.sampled_units()) and sample.questions:
        allowed = [_event_of_first_release(sample.questions, name) for name in names]
    changes = [{}] * len(names) if details is None else json.loads(details)
    return [
        dataclasses.replace(fitted.estimand(name, event), **own)
        for name, event, own in zip(names, allowed, changes, strict=True)
    ]


def _event_of_first_release(questions: Questions, name: str) -> Allowed | None:
    """The event that was named like "attendance=yes, party=a|b"."""
    pattern = ""
    for question, categories in zip(questions.names, questions.categories, strict=True):
        answers = "".join(rf"({re.escape(category)}(?:\||, ))?" for category in categories)
        pattern += f"(?:{re.escape(question)}={answers})?"
    if (found := re.fullmatch(pattern, f"{name}, ")) is None:
        return None
    parts = iter(found.groups())
    codes = [tuple(code for code in range(count) if next(parts) is not None) for count in questions.shape]
    return {index: each for index, each in enumerate(codes) if each}
