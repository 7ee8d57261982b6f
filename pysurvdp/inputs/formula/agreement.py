"""Each covariate in the survey beside the same in the population, and the warnings of where they disagree.

A sampled unit is set against the population of its own leaf, so that the areas' unequal samples play no part. The
tests are of shares: those of a text's levels, or those below a number's knots. Unlike a mean, a share has no tail.
"""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import special

from pysurvdp.arrays import Floats, Ints, group_sums
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.text_cells import na_remark
from pysurvdp.inputs.formula.columns import Column, slot_sums
from pysurvdp.inputs.labels.spelling import label_text
from pysurvdp.inputs.responses.apart import codes_apart

FIELDS = ["covariate", "level", "survey", "population", "z", "survey_missing", "population_missing", "doubt"]
_FALSE_ALARM = 0.01
"""The chance, at most, that any covariate of a true sample disagrees."""
_LEAST_MOVE = 0.03
"""In sds of the response. It moves a share near the middle by about one point."""
_FEW_CLUSTERS = 10
"""What so few clusters have, or lack, may fill whole clusters for all that the sample shows. A judgement."""
_MOST_LEVELS, _MOST_STRANGE = 20, 100
"""The levels that are tested, and the strange values that are kept of each batch. They bound the time."""
_SURELY_MET = 3
"""A sample that is expected to hold so many of some units has none with a chance of 5%."""
_ROUNDING = 0.01
"""Linked numbers this close, in sds, are the same. A judgement."""


@dataclass
class Tally:
    """One column of the population."""

    slots: Floats
    """(leaf, slot): its `slot_sums`."""
    sums: Floats
    """Each leaf's total, of numbers."""
    strange: Counter[Any]
    """The counts of labels that have no slot, or of the numbers furthest beyond the knots."""

    @classmethod
    def of(
        cls,
        column: Column,
        values: pd.Series,
        positions: Floats,
        leaf: Ints,
        leaves: int,
        sizes: Ints | None = None,
    ) -> Self:
        slots = slot_sums(column, positions, leaf, leaves, sizes)
        if not column.knots:
            others = values[positions == len(column.levels)].value_counts()[:_MOST_STRANGE]
            return cls(slots, np.zeros(leaves), +Counter(others.to_dict()))
        x = column.numbers(values)
        strange, counts = np.unique(x[(x < column.knots[0]) | (x > column.knots[-1])], return_counts=True)
        ends = list(zip(strange.tolist(), counts.tolist(), strict=True))
        sums = np.bincount(leaf, np.where(np.isfinite(x), x, 0) * (1 if sizes is None else sizes), leaves)
        return cls(slots, sums.astype(float), Counter(dict(ends[:_MOST_STRANGE] + ends[-_MOST_STRANGE:])))

    def add(self, other: Self) -> None:
        self.slots += other.slots
        self.sums += other.sums
        self.strange += other.strange


class Sampled(NamedTuple):
    """The sampled units. `weights` and `cluster` may be empty."""

    table: pd.DataFrame
    responses: Floats
    leaf: Ints
    weights: Floats
    cluster: Ints


def compare_covariates(
    tallies: Mapping[Column, Tally],
    units: Sampled,
    *,
    written: Collection[str],
    twins: pd.DataFrame | None = None,
    means_only: bool = False,
    tested: bool = True,
    coding: bool = False,
) -> pd.DataFrame:
    """A row of `FIELDS` for each column, with the warnings. `twins` are the units' own rows of the population.

    A population that need not be like the sample is not `tested`, but its `coding` may still be doubted.
    """
    count = len(units.leaf)
    units = units._replace(
        responses=special.ndtri((pd.Series(units.responses).rank().to_numpy() - 0.5) / count),
        weights=units.weights if units.weights.size else np.ones(count),
        cluster=units.cluster if units.cluster.size else np.arange(count),
    )
    rows, gaps, unseen, chance = [], [], [], _FALSE_ALARM / max(len(tallies), 1)
    for column, tally in tallies.items():
        row, unlike = _compare(column, tally, units, chance, means_only=means_only)
        doubts = [row["doubt"], _linked(column, units.table, twins)] if tested else []
        if coding:
            doubts.append(_beyond_sample(column, tally, units.table, row, column.name in written))
        if tested or coding:
            doubts.append(_codes(column, tally, units.table, column.name in written))
        rows.append(row | {"doubt": "; ".join(filter(None, doubts)), "z": row["z"] if tested else np.nan})
        own, theirs, shares = row["survey_missing"], row["population_missing"], tally.slots.sum(axis=0)
        if (column.name in written and (own > 0 or theirs > 0)) or unlike or own > theirs == 0:
            gaps.append(row)
        usable = shares[: len(column.knots or column.levels)].any()
        if column.name in written and not (means_only or usable):
            raise SurveyError(
                f"Covariate {column.name!r} of the population is empty, or has none of the sample's levels. Code "
                "it in the same way in both tables, or leave it out of the formula."
            )
        if column.name in written and column.levels and tally.strange and not means_only:
            named = listing(map(label_text, tally.strange), 5)
            unseen.append(
                f"{named} of {column.name!r} ({_percent(shares[-2] / shares.sum())} of the population)"
            )
    table = pd.DataFrame(rows, columns=FIELDS)
    if gaps:
        warn(
            f"Some covariates are missing: {describe_missing(pd.DataFrame(gaps))}. No row is lost. Where the "
            "sample has missing values, they get an effect of their own; otherwise they count as average."
            + na_remark(units.table)
        )
    if unseen:
        warn(
            f"The sample lacks the levels {'; '.join(unseen)}. Their units are predicted at the average level. "
            "Merge them with sampled levels, or write (1 | covariate), whose intervals allow for such levels."
        )
    warn_of_doubts(table)
    return table


def warn_of_doubts(table: pd.DataFrame) -> None:
    if len(table := table[table["doubt"] != ""]):
        named = [
            f"{name!r} ({doubt})" for name, doubt in zip(table["covariate"], table["doubt"], strict=True)
        ]
        named[5:] = map(repr, table["covariate"][5:])
        warn(
            f"The survey and the population disagree on {', '.join(named)}. The estimates may be wrong by more than "
            "their intervals say. Code each alike in both tables, or leave it out of the formula. If the sample was "
            "drawn by it, give the weights."
        )


def describe_missing(table: pd.DataFrame) -> str:
    """The shares, for the covariates that have missing values; the largest first."""
    shares = table.set_index("covariate")[["survey_missing", "population_missing"]].fillna(0)
    shares = shares.iloc[np.argsort(-shares.max(axis=1).to_numpy(), kind="stable")]
    named = [
        f"{name!r} in {_percent(own)} of the sample and {_percent(theirs)} of the population"
        for name, own, theirs in shares[shares.any(axis=1)].itertuples()
    ]
    return "; ".join(named[:8]) + f"; and {len(named) - 8:,} more" * (len(named) > 8)


def _percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share < 0.1 else f"{share:.0%}"


def _compare(
    column: Column, tally: Tally, units: Sampled, chance: float, *, means_only: bool
) -> tuple[dict[str, Any], bool]:
    """The column's row, and whether its shares missing differ beyond chance."""
    values, sizes = units.table[column.name], tally.slots.sum(axis=1, keepdims=True)
    positions, last = column.positions(values), column.slots - 1
    given, known = positions < last, tally.slots[:, :-1].sum(axis=1, keepdims=True)
    with np.errstate(invalid="ignore", divide="ignore"):
        row: dict[str, Any] = {"covariate": column.name, "level": "", "survey_missing": 1 - given.mean()}
        row["population_missing"] = np.nan if means_only else tally.slots[:, -1].sum() / sizes.sum()
        absent = np.where(given, 0.0, 1.0)[:, None]
        unlike = _differences(absent, tally.slots[:, -1:] / sizes, units, chance)[2][0]
        if column.knots:
            x = column.numbers(values)[:, None]
            own = np.clip(np.arange(1, last) - positions[:, None], 0, 1)
            theirs = np.cumsum(tally.slots[:, :-2], axis=1) / known
        else:
            # The levels that one cluster alone has stand for those that none has (Good, 1953).
            slot = positions.astype(np.int64)
            seen = np.bincount(
                np.unique(units.cluster * column.slots + slot) % column.slots, None, column.slots
            )
            levels = np.append(np.argsort(-seen[: last - 1], kind="stable")[:_MOST_LEVELS], last - 1)
            own = 1.0 * (np.where(seen[slot] > 1, slot, last - 1)[:, None] == levels)
            theirs = tally.slots[:, levels] / known
        own[~given] = np.nan
        gaps, z, beyond = _differences(own, theirs, units, chance)
        middle = np.clip(np.nanmean(own, axis=0) - gaps / 2, 0.1, 0.9)
        gaps = gaps / np.sqrt(middle * (1 - middle))
        if column.knots:
            mean_gap, mean_z, far = _differences(x, tally.sums[:, None] / known, units, chance, shares=False)
            if means_only:
                gaps, beyond = mean_gap / np.nanstd(x), far
            figure, total, row["z"] = x[:, 0], tally.sums.sum(), mean_z[0]
        else:
            shown = np.nan_to_num(np.abs(z[:-1])).round(6).argmax()
            figure, total = 1.0 * (slot == levels[shown]), tally.slots[:, levels[shown]].sum()
            row |= {"level": column.levels[levels[shown]], "z": z[shown]}
        finite = given & np.isfinite(figure)
        row |= {
            "survey": np.average(figure[finite], weights=units.weights[finite]),
            "population": total / known.sum(),
        }
    move = np.abs(gaps[beyond]).max(initial=0) * _strength(column, positions[given], units.responses[given])
    alone = f", which alone has {listing(map(label_text, tally.strange), 3)}"
    what = f"the share of {row['level']!r}" if column.levels else "its values differ; their mean"
    doubt = f"{what} is {row['survey']:.4g} in the survey and {row['population']:.4g} in the population"
    doubt += alone * bool(column.levels and beyond[-1] and tally.strange)
    return row | {"doubt": doubt * bool(move > _LEAST_MOVE)}, bool(unlike) and not means_only


def _differences(
    own: Floats, theirs: Floats, units: Sampled, chance: float, *, shares: bool = True
) -> tuple[Floats, Floats, Any]:
    """The weighted mean of each of the units' columns less their leaves', its z, and whether that is beyond chance.

    The variance is that of clusters drawn with replacement. A share's is at least the binomial one.
    """
    from scipy import sparse

    used = np.flatnonzero(np.isfinite(own[:, 0] + theirs[units.leaf, 0]))
    cluster = np.unique(units.cluster[used], return_inverse=True)[1]
    if (count := cluster.max(initial=0) + 1) < 2:
        return np.zeros(own.shape[1]), np.full(own.shape[1], np.nan), np.zeros(own.shape[1], dtype=bool)
    own = own[used]
    theirs = theirs[units.leaf[used]]
    weights = units.weights[used] / units.weights[used].sum()
    adding = sparse.csr_array((weights, (cluster, np.arange(len(used)))))
    totals, mass = adding @ (own - theirs), group_sums(cluster, weights, count)
    gaps = totals.sum(axis=0)
    variances = ((totals - mass[:, None] * gaps) ** 2).sum(axis=0) * count / (count - 1)
    if shares:
        few = np.minimum(*((adding @ side > 0).sum(axis=0) for side in (own, 1 - own))) < _FEW_CLUSTERS
        binomial = theirs * (1 - theirs)
        variances = np.maximum(
            variances, np.where(few, weights * mass[cluster] @ binomial, weights**2 @ binomial)
        )
    z = gaps / np.maximum(np.sqrt(variances), 1e-6 * own.std(axis=0) + 1e-9)
    return gaps, z, np.abs(z) > -special.stdtrit(max(1 / (mass @ mass) - 1, 1), chance / 2 / len(z))


def _strength(column: Column, positions: Floats, scores: Floats) -> float:
    """The correlation of the responses' normal scores with the column's slots, or its line, less chance's part."""
    slot, scores = positions.round().astype(np.int64), scores - scores.mean()
    counts, total, line = np.bincount(slot), scores @ scores + 1e-12, positions - positions.mean()
    between = (np.bincount(slot, scores) ** 2 / np.maximum(counts, 1)).sum() / total
    straight = bool(column.knots) * (line @ scores) ** 2 / (line @ line + 1e-12) / total
    return float(np.sqrt(max(between - ((counts > 0).sum() - 1) / len(slot), straight - 1 / len(slot), 0)))


def _linked(column: Column, sample: pd.DataFrame, twins: pd.DataFrame | None) -> str:
    if twins is None:
        return ""
    read = column.numbers if column.knots else column.positions
    own, theirs = (read(side[column.name]) for side in (sample, twins))
    with np.errstate(invalid="ignore"):
        if column.knots:
            differ = np.abs(own - theirs) > _ROUNDING * own[np.isfinite(own)].std()
        else:
            differ = (own != theirs) & (np.maximum(own, theirs) < column.slots - 1)
    return f"it differs in {differ.sum():,} of the {len(own):,} linked rows" * bool(differ.any())


def _beyond_sample(
    column: Column, tally: Tally, sample: pd.DataFrame, row: dict[str, Any], written: bool
) -> str:
    """A mean outside the sample's values, or many more units of new levels than its rarest levels foretell."""
    if column.knots:
        outside = row["population"] < column.knots[0] - 1e-9 or row["population"] > column.knots[-1] + 1e-9
        return f"its mean is {row['population']:.4g}, beyond the survey's values" * bool(outside)
    counts = np.bincount(column.positions(sample[column.name]).astype(np.int64), minlength=column.slots)
    rare = ((counts[:-2] == 1).sum() + counts[-2] + _SURELY_MET) / len(sample)
    share = tally.slots[:, -2].sum() / tally.slots.sum()
    named = listing(map(label_text, tally.strange), 3)
    many = bool(share > 3 * rare) and not written
    return f"{_percent(share)} of the population has {named}, which the survey lacks" * many


def _codes(column: Column, tally: Tally, sample: pd.DataFrame, written: bool) -> str:
    """The sample gives the bulk of the values, and the population the tails.

    The dot takes no value beyond the knots, so a code that is too rare for the sample to have met does no harm there.
    """
    if not (column.knots and tally.strange):
        return ""
    own = column.numbers(sample[column.name])
    inside = own[(own >= column.knots[0]) & (own <= column.knots[-1])]
    tails = np.repeat(list(tally.strange), np.minimum(list(tally.strange.values()), len(own)))
    codes = [code for code in codes_apart(np.append(inside, tails)) if code not in own]
    expected = sum(tally.strange[code] for code in codes) * len(own) / tally.slots.sum()
    named = ", ".join(f"{code:.12g}" for code in codes if written or expected > _SURELY_MET)
    return f"the population alone has {named}, like a code for a missing value" * bool(named)
