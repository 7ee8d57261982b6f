"""Figures of coarser groups from the groups' own draws: sums and means, and standardised means."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints, distinct_rows, group_sums
from pysurvdp.errors import SurveyError, listing, recording, warn
from pysurvdp.files.headers import spelled
from pysurvdp.inputs.arguments import Columns, check_columns, one_or_several
from pysurvdp.inputs.labels.matching import code_labels, find_labels, label_names
from pysurvdp.inputs.space_time.periods import period_positions
from pysurvdp.inputs.tables import load_table, numeric_column
from pysurvdp.results.estimates.derived import keeping_derived
from pysurvdp.results.estimates.predicted import Predicted, predicted_of

_BLOCK = 50
"""So many draws are added up at a time, to spare memory."""


def weighted_sums(draws: Floats, group: Ints, weights: Sequence[Floats], count: int) -> Floats:
    """From (draw, member) to (draw, group × set of weights). A member of weight 0 may be undefined."""
    from scipy import sparse

    places = np.concatenate([group * len(weights) + index for index in range(len(weights))])
    members = np.tile(np.arange(len(group)), len(weights))
    matrix = sparse.csr_array(
        (np.concatenate(weights), (places, members)), (count * len(weights), len(group))
    )
    matrix.eliminate_zeros()
    sums = np.empty((len(draws), matrix.shape[0]), draws.dtype if count == len(group) else float)
    for start in range(0, len(draws), _BLOCK):
        sums[start : start + _BLOCK] = (matrix @ draws[start : start + _BLOCK].T).T
    return sums


def own_columns(estimates: Predicted, columns: Columns, name: str) -> list[str]:
    """Some of the `by` columns, as those are spelled."""
    found = [spelled(column, estimates.by) for column in check_columns(columns, name)]
    if unknown := [column for column in found if column not in estimates.by]:
        raise SurveyError(
            f"These estimates are not by {listing(unknown)}. Predict with by={[*unknown, *estimates.by]!r}."
        )
    return found


def regroup(estimates: Predicted, by: Sequence[str]) -> tuple[pd.DataFrame, Ints]:
    """The coarser groups' labels, in the order that `predict` gives them, and the one that each group is in."""
    labels, group = code_labels(estimates.groups, by, role="estimates", quiet=True)
    if estimates.fitted.direct_estimates and by and by[-1] == estimates.fitted.time:
        periods, period = code_labels(labels, by[-1:], role="estimates", quiet=True)
        others = code_labels(labels, by[:-1], role="estimates", quiet=True)[1]
        order, place = distinct_rows(others, period_positions(periods[by[-1]])[period])
        return labels.iloc[order].reset_index(drop=True), place[group]
    return labels, group


def aggregate(estimates: Predicted, by: Columns, *, afresh: bool = False) -> Predicted:
    """Periods stay apart. With `afresh`, what does not add up is predicted from the same posterior, or is NaN."""
    estimates.check_whole()
    time = estimates.fitted.time
    columns = [column for column in own_columns(estimates, by, "by") if column != time]
    columns += [time] if time is not None and time in estimates.by else []
    return keeping_derived(estimates, partial(_aggregate, by=columns, afresh=afresh))


def _aggregate(estimates: Predicted, by: list[str], afresh: bool) -> Predicted:
    labels, group = regroup(estimates, by)
    sizes, alone = estimates.sizes, np.bincount(group)[group] == 1
    with np.errstate(invalid="ignore"):
        shares = np.where(alone, 1.0, sizes / group_sums(group, sizes, len(labels))[group])
    others = [each for each in estimates.estimands if not (each.linear or alone.all())]
    if others and not afresh:
        remedy = (
            "Predict it with the coarser by" if others[0].adds_up else "Aggregate first, then do the rest"
        )
        raise SurveyError(f"{listing(each.name for each in others)} does not add up over groups. {remedy}.")
    averaged = not all(each.extensive for each in estimates.estimands)
    if averaged and not afresh and np.isnan(sizes[~alone]).any():
        raise SurveyError("Groups of areas need each area's population size, and this fit was given none.")
    weights = [np.ones(len(group)) if each.extensive else shares for each in estimates.estimands]
    merged = _merge(estimates, labels, group, weights)
    estimands = list(merged.estimands)
    merged.grid[:, :, list(map(estimands.index, others))] = np.nan
    if wanted := [each for each in others if each.of_fit]:
        options = {} if estimates.weights is None else {"weights": estimates.weights}
        try:
            with recording(silent=True):
                requests = [each.request for each in wanted]
                found = predicted_of(estimates.fitted.predict(requests, by=by, **options))
        except SurveyError:  # Areas' percentiles, for one, do not give the population's.
            return merged
        place = find_labels(labels, found.groups, by, "estimates")
        for index, own in zip(map(estimands.index, wanted), found.estimands, strict=True):
            merged.grid[:, :, index] = found.grid[:, place, found.estimands.index(own)]
            estimands[index] = dataclasses.replace(own, source=-1 - own.source)
    return dataclasses.replace(merged, estimands=tuple(estimands))


def _merge(estimates: Predicted, labels: pd.DataFrame, group: Ints, weights: Sequence[Floats]) -> Predicted:
    """Each statistic's sum with its own weights."""
    sums = [
        weighted_sums(estimates.grid[:, :, at], group, [own], len(labels)) for at, own in enumerate(weights)
    ]
    counts = estimates.rows[["n", "N"]].iloc[:: len(weights)]
    totals = {
        name: group_sums(group, own.to_numpy(float), len(labels)).astype(own.dtype)
        for name, own in counts.items()
    }
    heavy = np.zeros((len(labels), len(weights)), dtype=bool)
    np.logical_or.at(heavy, group, estimates.heavy_tailed.reshape(len(group), -1))
    return estimates.rebuilt(labels.assign(statistic="", **totals), np.dstack(sums), heavy)


def whole_population(estimates: Predicted, chosen: Bools, fixed: Sequence[str]) -> Predicted | None:
    """The chosen groups as one; they are those with one label in columns `fixed`. NaN where that is unknown."""
    if not (parts := np.flatnonzero(chosen & (estimates.sizes != 0))).size:
        return None
    with recording(silent=True):
        whole = aggregate(estimates.take(groups=parts), fixed, afresh=True)
    return dataclasses.replace(whole, rows=whole.rows.drop(columns=list(whole.by)))


def all_levels(estimates: Predicted, subtotals: Any) -> list[Predicted]:
    """The groupings that `subtotals` asks for, and then the estimates themselves."""
    if subtotals is None or subtotals is False:
        return [estimates]
    if subtotals is True:
        places = [column for column in estimates.by if column != estimates.fitted.time]
        subtotals = [places[:count] for count in range(len(places))]
    levels = [aggregate(estimates, by, afresh=True) for by in one_or_several(subtotals)]
    return [*{each.by: each for each in levels if set(each.by) != set(estimates.by)}.values(), estimates]


def stack(levels: Sequence[Predicted], tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The levels' tables as one. A first column names each row's grouping, and the labels that it lacks are empty."""
    if len(levels) == 1:
        return tables[0]
    by = list(levels[-1].by)
    # Whole numbers and truth values keep their type beside the empty labels.
    kinds = {name: {"i": "Int64", "b": "boolean"}.get(tables[-1][name].dtype.kind) for name in by}
    table = pd.concat(
        [own.astype({name: kinds[name] for name in by if name in own and kinds[name]}) for own in tables]
    )
    names = np.repeat([" / ".join(each.by) or "overall" for each in levels], list(map(len, tables)))
    table = table[tables[-1].columns].reset_index(drop=True)
    table.insert(0, "estimate_grouping" if "grouping" in by else "grouping", names)
    return table


def standardise(estimates: Predicted, column: Columns, standard: Any) -> Predicted:
    """Σₐ sₐ θₐ in each group of the other columns, where sₐ is the standard's share of the label a."""
    if not (columns := own_columns(estimates, column, "column")):
        raise SurveyError("standardise needs one of the columns by which the estimates are grouped.")
    classes, member = regroup(estimates, columns)
    labels, group = regroup(estimates, [name for name in estimates.by if name not in columns])

    def average(own: Predicted) -> Predicted:
        if others := [each.name for each in own.estimands if each.extensive or not each.linear]:
            raise SurveyError(f"Only means and shares can be standardised, and {listing(others)} is neither.")
        shares = _standard_shares(standard, classes, estimates.by)
        merged = _merge(own, labels, group, [shares[member]] * len(own.estimands))
        if (short := group_sums(group, shares[member] * (own.sizes != 0), len(labels)) < 1 - 1e-9).any():
            merged.grid[:, short] = np.nan
            warn(
                f"{listing(label_names(labels[short]), 5)} has no units in some group of {listing(columns)}, so its "
                "standardised figure is left empty. Use wider groups."
            )
        how = f", standardised by {' and '.join(columns)}"
        used = listing(
            (f"{name}: {share:.1%}" for name, share in zip(label_names(classes), shares, strict=True)), 30
        )
        return merged.altered(how, adds_up=False).noting(f"The figures are{how[1:]}, with the shares {used}.")

    return keeping_derived(estimates, average)


def _standard_shares(standard: Any, classes: pd.DataFrame, by: Sequence[str]) -> Floats:
    """Rows are added up over the other `by` columns, as when the standard is published by sex."""
    columns = list(classes.columns)
    if isinstance(standard, Mapping | pd.Series) and not set(columns) <= set(standard.keys()):
        given = pd.Series(standard)
        if given.index.nlevels != len(columns):
            raise SurveyError(f"Each key of the standard needs a label for each of {listing(columns)}.")
        standard = given.rename_axis(columns).reset_index(name="N")
    table = load_table(
        standard, role="standard", columns=columns, optional=["N", *by], labels=columns, counts=["N"]
    )
    rest = ["N"] if "N" in table.columns else [name for name in table.columns if name not in by]
    if len(rest) != 1:
        raise SurveyError(
            f"Beside {listing(columns)}, the standard needs one column of numbers or shares, or 'N'."
        )
    sizes = numeric_column(table, rest[0], role="standard")
    labels, row = code_labels(table, columns, role="standard")
    if (repeated := table.duplicated([name for name in table if name in by]).to_numpy()).any():
        names = listing(dict.fromkeys(label_names(table[columns][repeated])))
        raise SurveyError(
            f"The standard has several rows for {names}. Keep one standard, and add up its rows."
        )
    if not (sizes >= 0).all():
        bad = listing(label_names(table[columns][~(sizes >= 0)]))
        raise SurveyError(f"The standard is negative or missing for {bad}.")
    if ((place := find_labels(classes, labels, columns, "standard")) < 0).any():
        raise SurveyError(
            f"The standard lacks {listing(label_names(classes[place < 0]))} of {listing(columns)}. "
            f"It has {listing(label_names(labels))}. Give 0 for a group that should not count."
        )
    if len(labels) > len(classes):
        unused = listing(label_names(labels.drop(index=place)))
        warn(f"The estimates have no {unused}, so the standard is taken without that.")
    if not (sizes := group_sums(row, sizes, len(labels))[place]).any():
        raise SurveyError("The standard is 0 for every group.")
    return sizes / sizes.sum()
