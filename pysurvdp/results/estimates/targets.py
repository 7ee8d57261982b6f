"""The figures to which estimates are benchmarked, read and checked."""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.headers import spelled
from pysurvdp.inputs.labels.matching import find_labels, label_names, row_codes
from pysurvdp.inputs.stated_errors import measure_named
from pysurvdp.inputs.tables import load_table, numeric_column
from pysurvdp.results.estimates.aggregation import regroup
from pysurvdp.results.estimates.contrasts import check_number
from pysurvdp.results.estimates.predicted import Predicted


@dataclass(frozen=True)
class Targets:
    by: list[str]
    """The columns of the groups that have targets, which `regroup` puts in order."""
    figures: dict[int, tuple[Floats, Floats]]
    """By a statistic's position: the groups' targets, and their standard errors."""
    words: str
    """Such as "6 targets by 'region'"."""


def one_target(estimates: Predicted, total: float | None, mean: float | None) -> Targets:
    """The whole population's total or mean: that of the response, or else of the one share or count."""
    names = _adjustable(estimates)
    names = [name for name in names if name in ("mean", "total")] or names
    if len({name.partition(":")[2] for name in names}) > 1 or (estimates.of_events and len(names) > 1):
        raise SurveyError(
            "One target takes one answer's share or count. Predict that alone, as in 'share:yes', or give a table "
            "with a column 'statistic' as to."
        )
    size = estimates.sizes.sum()
    value = check_number(total, "total") if mean is None else check_number(mean, "mean")
    chosen = max(map(estimates.choose, names), key=lambda each: each.extensive == (mean is None))
    scale = 1 if chosen.extensive == (mean is None) else size if chosen.extensive else 1 / size
    figures = {estimates.estimands.index(chosen): (np.array([value * scale]), np.zeros(1))}
    return Targets([], figures, f"a known {'total' if mean is None else 'mean'} of {value:,.10g}")


def read_targets(estimates: Predicted, source: Any) -> Targets:
    """A table with some of the `by` columns, `estimate`, and perhaps `statistic` and `sd`."""
    if isinstance(source, Real) or (isinstance(source, Mapping) and not any(map(np.ndim, source.values()))):
        raise SurveyError(
            f"to must be a table with the column 'estimate' and some of {listing([*estimates.by, 'statistic'])}. Give "
            "the whole population's figure by name, as total or mean."
        )
    if isinstance(source, pd.Series):
        source = source.reset_index(name="estimate")
    texts = [*estimates.by, "statistic"]
    table = load_table(
        source, role="table of targets", columns=["estimate"], optional=["sd", *texts], labels=texts
    )
    by = [column for column in estimates.by if column in table.columns]
    _check_rows(estimates, table)
    if "sd" not in table and (meant := [name for name in table if name not in texts and measure_named(name)]):
        warn(
            f"The targets are taken as exact. If they have a standard error, from {listing(meant)}, call it 'sd'."
        )
    values = numeric_column(table, "estimate", role="targets")
    sds = numeric_column(table, "sd", role="targets") if "sd" in table else np.zeros(len(table))
    (labels, group), statistic = regroup(estimates, by), _statistics(estimates, table)
    needed, place = np.bincount(group, estimates.sizes) != 0, find_labels(table, labels, by, "targets")
    figures = {}
    for name in filter(None, dict.fromkeys(statistic.tolist())):
        own = (statistic == name) & (place >= 0)
        if (several := np.bincount(place[own], minlength=len(labels)) > 1).any():
            raise SurveyError(
                f"There are several targets of {name!r} for {listing(label_names(labels[several]), 5)}. The estimates "
                f"are by {listing(estimates.by) or 'nothing'}: add any other column of the targets to predict's by."
            )
        found = np.full((2, len(labels)), np.nan)
        found[:, place[own]] = values[own], sds[own]
        for what, bad in (("no target", np.isnan(found[0])), ("a missing or negative sd", ~(found[1] >= 0))):
            if (bad & needed).any():
                raise SurveyError(
                    f"{listing(label_names(labels[bad & needed]))} has {what} for {name!r}. Each group of "
                    f"{listing(by) or 'the whole'} needs a target, with an sd of 0 if it is exact. Where a sample is "
                    "too small to give one, benchmark to larger groups."
                )
        figures[estimates.names.index(name)] = found[0], found[1]
    if (place < 0).any():
        unused = dict.fromkeys(label_names(table[by][place < 0]))
        warn(f"The estimates have no {listing(unused, 5)} in {listing(by)}, so those targets are not used.")
    words = f"{needed.sum():,} targets by {listing(by)}" if by else "one target for the whole population"
    return Targets(by, figures, words + (", with standard errors" if np.nansum(sds) else ", taken as exact"))


def _check_rows(estimates: Predicted, table: pd.DataFrame) -> None:
    """Refuse the targets of groups that the estimates do not tell apart, such as men's where they are not by sex."""
    if not len(table):
        raise SurveyError("The table of targets has no rows.")
    given, units = estimates.fitted.direct_estimates, estimates.fitted.unit_model
    known = given.table if given else units.survey.units if units else table[[]]
    columns = [spelled(name, known.columns) for name in table if name not in (*estimates.by, "statistic")]
    by = [name for name in estimates.by if name in table and name in known]
    words = known.select_dtypes(exclude="number")
    # A column that the targets' groups settle, such as a region's name beside its code, limits nothing.
    last = row_codes(known, by).max()
    if others := [name for name in columns if name in words and row_codes(known, [*by, name]).max() > last]:
        raise SurveyError(
            f"The targets are by {listing(others)}, and the estimates are not. Predict with "
            f"by={[*others, *estimates.by]!r}, or drop that column if it does not limit the targets."
        )


def _adjustable(estimates: Predicted) -> list[str]:
    if names := [each.name for each in estimates.estimands if each.linear]:
        return names
    raise SurveyError(
        f"Benchmarking adjusts means and totals, shares and gaps, and {listing(estimates.names)} does not add up."
        + " Benchmark first, then do the rest." * (not estimates.estimands[0].adds_up)
    )


def _statistics(estimates: Predicted, table: pd.DataFrame) -> np.ndarray:
    """The statistic of each row of the targets, or "" if the estimates lack it."""
    names = _adjustable(estimates)
    if "statistic" not in table:
        if len(names) > 1:
            raise SurveyError(
                f"The targets need a column 'statistic', to say which of {listing(names)} they are of."
            )
        return np.full(len(table), names[0])
    known, subject = {name: name for name in estimates.names}, estimates.fitted.subject
    for name in estimates.names:  # As `direct` names the answers' proportions and counts.
        kind, _, answer = name.partition(":")
        known |= {
            {"share": f"{subject}={answer}", "count": f"total:{subject}={answer}"}.get(kind, name): name
        }
    given = table["statistic"].astype(object).map(str)
    found = np.array([known.get(name.strip()) or known.get(name.strip().lower(), "") for name in given])
    if others := [name for name in dict.fromkeys(found) if name and name not in names]:
        raise SurveyError(f"{listing(others)} does not add up over groups. Take it out of the targets.")
    absent = f"The estimates have no {listing(given[found == ''].unique())}, only {listing(estimates.names)}"
    if (found == "").all():
        raise SurveyError(f"{absent}. Correct the targets' column 'statistic'.")
    if (found == "").any():
        warn(f"{absent}, so those targets are not used.")
    return found
