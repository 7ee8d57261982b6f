"""Statistics that are computed from others, draw by draw."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence

import numpy as np

from pysurvdp.errors import SurveyError, listing, recording
from pysurvdp.inputs.formula.arithmetic import Expression
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.results.estimates.contrasts import without_mean
from pysurvdp.results.estimates.predicted import Predicted, predicted_of

_ADVICE = 'Put each statistic in backticks, as in lead="`share:a` - `share:b`".'


def derive(estimates: Predicted, expressions: Mapping[str, str]) -> Predicted:
    """The estimates with a further statistic for each name and expression."""
    if not expressions:
        raise SurveyError(f"derive needs a name and an expression. {_ADVICE}")
    for name, text in expressions.items():
        if name in (*estimates.names, "N"):
            raise SurveyError(f"The name {name!r} is taken. Give the new statistic another.")
        operands = _operands(estimates, Expression(text, "expression", _ADVICE))
        if len({each.source for each in operands.values()}) > 1:
            if estimates.jointly is None:
                raise SurveyError(
                    f"The statistics of {name!r} were not drawn from the same populations, so they cannot be "
                    "combined. Call derive straight after predict, which lets it draw them together."
                )
            with recording(silent=True):
                joint = dataclasses.replace(predicted_of(estimates.jointly()), notes=estimates.notes)
            estimates = _append(joint, [each for each in estimates.estimands if each.expression])
        estimates = _append(estimates, [Estimand(name, name, expression=text, of_fit=False, adds_up=False)])
        estimates = estimates.noting(f"{name!r} is {text}, in each draw.")
    return estimates


def keeping_derived(estimates: Predicted, change: Callable[[Predicted], Predicted]) -> Predicted:
    """Change the other statistics, and compute the derived ones again from them."""
    derived = [each for each in estimates.estimands if each.expression]
    changed = change(estimates.take(statistics=range(len(estimates.estimands) - len(derived))))
    return _append(dataclasses.replace(changed, jointly=None), derived)


def _operands(estimates: Predicted, expression: Expression) -> dict[str, Estimand]:
    if expression.names == ("N",):
        raise SurveyError(f"{expression.text!r} uses none of {listing(estimates.names)}. {_ADVICE}")
    return {name: estimates.choose(name) for name in expression.names if name != "N"}


def _append(estimates: Predicted, derived: Sequence[Estimand]) -> Predicted:
    for estimand in derived:
        expression, count = Expression(estimand.expression, "expression", _ADVICE), len(estimates.estimands)
        operands = _operands(estimates, expression)
        used = {name: estimates.estimands.index(each) for name, each in operands.items()}
        values = {name: estimates.grid[:, :, at] for name, at in used.items()}
        draws = expression.evaluate({"N": estimates.sizes} | values)
        if len(sources := {estimates.estimands[at].source for at in used.values()}) > 1:
            draws = np.full_like(draws, np.nan)
        heavy = estimates.heavy_tailed.reshape(-1, count)
        own = without_mean(draws, estimand.name, estimates.groups, divided="/" in str(estimand.expression))
        estimates = estimates.rebuilt(
            estimates.rows.iloc[::count],
            np.dstack([estimates.grid, draws]),
            np.column_stack([heavy, own | heavy[:, list(used.values())].any(axis=1)]),
            (*estimates.estimands, dataclasses.replace(estimand, source=min(sources))),
        )
    return estimates
