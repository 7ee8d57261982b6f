"""The whole population's figures that belong with some groups' estimates."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from pysurvdp.arrays import Bools, Floats
from pysurvdp.errors import SurveyError, recording
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.results.estimates.predicted import Predicted, predicted_of


def whole_population(estimates: Predicted, chosen: Bools, fixed: Sequence[str]) -> Predicted | None:
    """The chosen groups as one; they are those with one label in columns `fixed`. NaN where that is unknown.

    Totals, means and shares are added up within each draw, so they follow any benchmarking and vary jointly with the
    groups' own. Other statistics are predicted afresh from the same posterior draws.
    """
    count, sizes = len(estimates.estimands), estimates.sizes
    parts = np.flatnonzero(chosen & (sizes != 0))
    if not len(parts):
        return None
    draws = np.empty((len(estimates.draws), count))
    others = [index for index, each in enumerate(estimates.estimands) if len(parts) > 1 and not each.linear]
    for index, estimand in enumerate(estimates.estimands):
        if index not in others:
            shares = (
                np.ones(len(parts))
                if estimand.extensive or len(parts) == 1
                else sizes[parts] / sizes[parts].sum()
            )
            draws[:, index] = estimates.grid[:, parts, index] @ shares
    if others:
        draws[:, others] = _predict(estimates, others, fixed, parts[0])
    own = estimates.rows.drop(columns=list(estimates.by))
    totals = own[["n", "N"]].iloc[::count].iloc[parts].sum(skipna=False)
    rows = own[["statistic"]].iloc[:count].assign(**totals)
    return dataclasses.replace(estimates, rows=rows, draws=draws, heavy_tailed=estimates.heavy_tailed[:count])


def _predict(estimates: Predicted, positions: list[int], fixed: Sequence[str], member: int) -> Floats:
    statistics = [each.statistic for each in estimates.estimands]
    wanted = [
        each.function or each.name for index, each in enumerate(statistics) if each and index in positions
    ]
    options = {} if estimates.weights is None else {"weights": estimates.weights}
    try:
        with recording(silent=True):
            found = predicted_of(estimates.fitted.predict(wanted, by=list(fixed), **options))
    except SurveyError:  # Areas' percentiles, for one, do not give the population's.
        return np.full((1, len(wanted)), np.nan)
    (label,) = label_names(estimates.groups[list(fixed)].iloc[[member]])
    return found.grid[:, label_names(found.groups).index(label)]
