"""What follows from the joint draws of several groups: differences, ranks, exceedance and benchmarking."""

from collections.abc import Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.inputs.arguments import real_number
from pysurvdp.inputs.labels.matching import code_labels, label_names
from pysurvdp.inputs.labels.spelling import label_text
from pysurvdp.prediction.statistics import definition_named


def check_number(value: object, name: str) -> float:
    if np.isfinite(real_number(value)):
        return real_number(value)
    raise SurveyError(f"{name} must be a finite number, not {value!r}.")


def find_groups(groups: pd.DataFrame, labels: Iterable[object]) -> list[int]:
    """The group with each label: one value, one for each `by` column, or those joined by " / "."""
    names = label_names(groups)
    places = {name: index for index, name in enumerate(names)}
    found = []
    for label in labels:
        parts = label if isinstance(label, tuple | list) else [label]
        whole = [int(part) if isinstance(part, float) and part.is_integer() else part for part in parts]
        spellings = [" / ".join(map(str, each)) for each in (parts, whole)]
        found.append(next((places[text] for text in spellings if text in places), -1))
        if found[-1] < 0:
            raise SurveyError(f"There is no group {label!r}. The groups are {listing(names)}.")
    return found


def find_references(groups: pd.DataFrame, reference: object, time: str | None) -> Ints:
    """The group that each is compared with, or −1 if it has none.

    `reference` is one group's label; or a mapping from some columns to labels; or a label of a single column, which
    is `time` if that has it.
    """
    if not isinstance(reference, Mapping):
        try:
            return np.full(len(groups), find_groups(groups, [reference])[0])
        except SurveyError:
            columns = [column for column in groups.columns if _has_label(groups[column], reference).any()]
            if not columns:
                raise
        if time not in columns and len(columns) > 1:
            raise SurveyError(
                f"{reference!r} is a label in each of {listing(columns)}. Say which, as in "
                f"{{{columns[-1]!r}: {reference!r}}}."
            )
        reference = {time if time in columns else columns[0]: reference}
    if not reference or not set(reference) <= set(groups.columns):
        raise SurveyError(f"The reference must name some of the columns {listing(groups.columns)}.")
    chosen = np.all([_has_label(groups[column], label) for column, label in reference.items()], axis=0)
    if not chosen.any():
        known = dict.fromkeys(label_names(groups[list(reference)]))
        raise SurveyError(f"There is no group with {dict(reference)!r}. The labels are {listing(known)}.")
    rest = [column for column in groups.columns if column not in reference]
    labels, codes = code_labels(groups, rest, role="estimates", quiet=True)
    found = np.full(len(labels), -1)
    found[codes[chosen]] = np.flatnonzero(chosen)
    if (found < 0).any():
        warn(
            f"There is no estimate at {listing(reference.values())} for "
            f"{listing(label_names(labels[found < 0]), 5)}, so their differences are left empty."
        )
    return found[codes]


def _has_label(column: pd.Series, label: object) -> Bools:
    """A date may be given as text, and a number that was read from a file as a number."""
    return np.array([label_text(own) for own in column]) == label_text(label)


def rank_columns(draws: Floats, level: float) -> dict[str, Floats]:
    """Summaries of each group's rank, 1 for the largest, in draws shaped (draw, group, statistic)."""
    from scipy.stats import rankdata

    ranks = rankdata(-draws, axis=1, nan_policy="omit")
    lower, upper = np.quantile(ranks, [(1 - level) / 2, (1 + level) / 2], axis=0, method="nearest")
    columns = {"rank": ranks.mean(axis=0), "lower": lower, "upper": upper}
    for name, extreme in (("p_highest", np.fmax), ("p_lowest", np.fmin)):
        leads = draws == extreme.reduce(draws, axis=1, keepdims=True)
        shares = (leads / np.maximum(leads.sum(axis=1, keepdims=True), 1)).mean(axis=0)
        columns[name] = np.where(np.isnan(columns["rank"]), np.nan, shares)
    return {name: values.ravel() for name, values in columns.items()}


def share_above(draws: Floats, threshold: float) -> Floats:
    return np.where(np.isnan(draws).any(axis=0), np.nan, (draws > threshold).mean(axis=0))


def _sums(names: Sequence[str]) -> dict[str, bool]:
    """The response's total and mean, or else one answer's count and share; and whether each is a total."""
    known = {name: definition for name in names if (definition := definition_named(name))}
    found = [name for name in known if known[name].route == "sums"] or [
        name for name in known if known[name].of_answer
    ]
    if len({name.partition(":")[2] for name in found}) > 1:
        raise SurveyError(
            "Benchmarking takes one answer's share or count. Predict that alone, as in 'share:yes'."
        )
    return {name: known[name].extensive for name in found}


def benchmark_draws(
    draws: Floats, statistics: Sequence[str], sizes: Floats, total: float, method: str
) -> Floats:
    """Draws (draw, group, statistic) whose means and totals add up to `total` in every draw.

    Groups that are known exactly stay. "variance" shares each draw's gap in proportion to the totals'
    variances, which is conditioning on the sum if they are independent normals; "ratio" scales them.
    """
    sums = _sums(statistics)
    if not sums:
        raise SurveyError(
            f"Benchmarking adjusts means and totals, and these estimates hold {listing(statistics)}."
        )
    if others := [name for name in statistics if name not in sums]:
        warn(f"Benchmarking adjusts only means and totals; {listing(others)} stay as they were.")
    basis = max(sums, key=sums.__getitem__)
    totals = draws[:, :, statistics.index(basis)] * (1 if sums[basis] else sizes)
    totals[:, sizes == 0] = 0.0
    gaps, free = total - totals.sum(axis=1, keepdims=True), np.ptp(totals, axis=0) > 0
    if not free.any():
        raise SurveyError(
            f"Every group is known exactly, and they add up to {totals[0].sum():,.10g}. There is nothing to adjust."
        )
    if method == "ratio" and (
        (totals < 0).any() or total <= totals[0, ~free].sum() or not totals[:, free].sum(axis=1).all()
    ):
        raise SurveyError(
            "Method 'ratio' needs positive totals, and a benchmark above the part already known. Use 'variance'."
        )
    # The variance within the central 99% serves where a posterior has none.
    spread = np.clip(totals, *np.quantile(totals, [0.005, 0.995], axis=0)).var(axis=0)
    weights = free * (totals if method == "ratio" else np.maximum(spread, np.finfo(float).tiny)[None])
    moves = gaps * (weights / weights.sum(axis=1, keepdims=True))
    adjusted = draws.copy()
    for name, is_total in sums.items():
        divisor = 1 if is_total else np.maximum(sizes[free], 1)
        adjusted[:, free, statistics.index(name)] = (totals + moves)[:, free] / divisor
    return adjusted
