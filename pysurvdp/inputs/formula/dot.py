"""The columns that the dot of `y ~ .` stands for, and why it leaves out the others."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, distinct_rows
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.headers import folded
from pysurvdp.files.text_cells import are_padded_codes
from pysurvdp.inputs.formula.columns import Column, as_numbers, find_labels, label_counts
from pysurvdp.inputs.formula.formulas import Formula
from pysurvdp.inputs.labels.matching import row_codes
from pysurvdp.inputs.labels.spelling import label_key, label_text
from pysurvdp.limits import MOST_COEFFICIENTS

_FEW = 10
"""So many distinct values may be categories, or keep their order by chance. A judgement."""
_OWN_LABELS = 0.9
"""Text with more labels than this share of its sampled units tells nothing of other units. A judgement."""
_SERIAL = 1.5
"""Distinct whole numbers that span no more than this multiple of their count only number things. A judgement."""
_IDENTIFIER = re.compile(r"(.*[\W_])?(id|key|code|fips|index)|(id|code)[\W_].*|unnamed: \d+", re.IGNORECASE)
_FIGURE = re.compile(
    r"(.*[\W_])?(se|sd|stderr|var|variance|mse|cv|rse|moe|deff|df|lcl|ucl|ci)([\W_].*)?"
    r"|n|statistic|lower|upper|margin|reliability",
    re.IGNORECASE,
)
_TWO_KINDS = "numbers in one table and text in the other"


class _Unusable(Exception):
    """Its message says why a column is left out."""


@dataclass(frozen=True)
class Choice:
    columns: tuple[Column, ...] = ()
    left_out: tuple[tuple[str, str], ...] = ()
    """Each column's name, and the reason."""


def candidates(formula: Formula, names: Iterable[str], named: Iterable[object]) -> list[str]:
    """The columns that the dot may take, in an order that is not the table's. `named` have other parts to play."""
    taken = {folded(name) for name in (formula.response, *formula.without, *named) if isinstance(name, str)}
    return [name for name in sorted(names) if formula.dot and folded(name) not in taken]


def choose_columns(
    formula: Formula,
    names: Sequence[str],
    sample: pd.DataFrame,
    population: pd.DataFrame,
    *,
    places: Sequence[str],
    outcomes: Mapping[str, Floats],
    units: int,
    known: Iterable[str] = (),
    left_out: Sequence[tuple[str, str]] = (),
) -> Choice:
    """Those of some shared columns that can serve. `population` may be the first of its `units` rows.

    `outcomes` are what no covariate may be worked out from, such as the response, by their names in a message.
    `known` are the population's columns, and `left_out` those that the caller has set aside.
    """
    if not formula.dot:
        return Choice()
    present = set(map(folded, [*sample, *known]))
    if unknown := [name for name in formula.without if folded(name) not in present]:
        raise SurveyError(f"The formula subtracts {listing(unknown)}, which is no column. Correct the name.")
    levels = [places[:depth] for depth in range(1, len(places) + 1)] + [[name] for name in places[1:]]
    areas = {" / ".join(level): (level, row_codes(sample, level)) for level in levels}
    columns, reasons = [], dict(left_out)
    for name in names:
        try:
            column = read_column(name, sample[name], population[name], whole=len(population) == units)
            values = column.numbers(sample[name]) if column.knots else column.positions(sample[name])
            _check_not_identifier(column, values, sample, population, units, areas)
            _check_not_outcome(column, values, outcomes)
            columns.append(column)
        except _Unusable as reason:
            reasons[name] = str(reason)
    if unlike := [name for name in reasons if reasons[name] == _TWO_KINDS]:
        warn(f"The formula's '.' leaves out {listing(unlike)}: {_TWO_KINDS}. Code each alike in both tables.")
    if not (columns or formula.columns or formula.groups):
        why = "".join(f" {name!r}: {reason}." for name, reason in list(reasons.items())[:5])
        raise SurveyError(
            "The formula's '.' finds no covariate. It takes the columns that no other argument names, and that "
            f"any population has too.{why} For no covariates, write '{formula.response} ~ 1'."
        )
    if len(columns) > MOST_COEFFICIENTS:
        raise SurveyError(
            f"The formula's '.' finds {len(columns):,} columns, above the limit of {MOST_COEFFICIENTS:,}. Drop some."
        )
    return Choice(tuple(columns), tuple(sorted(reasons.items())))


def compared_columns(
    formula: Formula, factors: Sequence[str], dotted: Sequence[Column], sample: pd.DataFrame
) -> list[Column]:
    """The dot's columns, and before them the other columns that the formula's terms use."""
    found = []
    for name in formula.columns:
        if name not in (column.name for column in dotted):
            values = np.zeros(0) if name in factors else as_numbers(sample[name])
            if len(np.unique(values[np.isfinite(values)])) > 1:
                found.append(Column.of_numbers(name, values))
            elif len(counts := label_counts(sample[name])) > 1:
                found.append(Column(name, levels=tuple(sorted(counts))))
    return [*found, *dotted]


def survey_figures(table: pd.DataFrame, estimates: Floats, sds: Floats) -> dict[str, str]:
    """The columns beside direct estimates that come from the same sample and so share its errors, with the reasons."""
    found, given, unknown = {}, ~np.isnan(sds), np.isnan(estimates)
    for name, column in table.items():
        if _FIGURE.fullmatch(str(name)):
            found[str(name)] = "named like a figure of the survey"
        elif unknown.any() and column[unknown].isna().all():
            found[str(name)] = "known only where there is an estimate"
        elif column.dtype.kind in "iuf" and (known := given & column.notna().to_numpy()).sum() > 2:
            x, y, sd = as_numbers(column)[known], estimates[known], sds[known]
            with np.errstate(all="ignore"):
                ratios = np.quantile([(x - y) / sd, x / sd, x / sd**2, x * y / sd], [0.25, 0.75], axis=1)
                # A limit's multiple varies with its degrees of freedom; the others only by rounding.
                steady = np.ptp(ratios, axis=0) < np.abs(ratios[0]) * [0.2, 0.02, 0.02, 0.02]
            if (steady[0] and 1 < abs(ratios[0, 0]) < 4) or (steady[1:].any() and len(set(x)) > len(x) / 2):
                found[str(name)] = "worked out from the standard error"
    return found


def read_column(name: str, sample: pd.Series, population: pd.Series, *, whole: bool) -> Column:
    """As numbers, ranks or levels. `whole` says that the population's rows are all there."""
    try:
        own = label_counts(sample) if sample.dtype.kind == "O" else None
        kinds = {_kind(sample), _kind(population)}
    except (TypeError, NotImplementedError):
        raise _Unusable("neither numbers nor labels") from None
    if not (own or (own is None and sample.notna().any())):
        raise _Unusable("empty in the sample")
    if whole and population.isna().all():
        raise _Unusable("empty in the population")
    ordered = [side for side in (sample, population) if getattr(side.dtype, "ordered", False)]
    ranked = [label_text(label) for side in ordered[:1] for label in side.cat.categories]
    if ranked and np.array_equal(
        np.isnan(ranks := find_labels(sample, ranked, np.nan, np.nan)), sample.isna()
    ):
        values = ranks
    elif kinds == {"numbers", "words"}:
        raise _Unusable(_TWO_KINDS)
    elif "codes" not in kinds and "words" not in kinds:
        values, ranked = as_numbers(sample), []
    else:
        values = np.zeros(0)
    if len(np.unique(values[np.isfinite(values)])) > 1:
        return Column.of_numbers(name, values, ranked)
    counts = _as_population_spells(own or label_counts(sample), population)
    if len(counts) == 1 and counts.total() == len(sample):
        raise _Unusable("constant in the sample")
    if len(counts) > max(_OWN_LABELS * counts.total(), 2):
        raise _Unusable("an identifier or free text, with nearly a label for each unit")
    return Column.of_labels(name, counts)


def _kind(values: pd.Series) -> str:
    """One of "numbers" (perhaps as text), "codes" (numbers that are labels), "yes/no" and "words"; or empty."""
    if values.dtype.kind in "iufbmM":
        return "numbers" if values.notna().any() else ""
    if values.dtype.kind != "O" or values.dtype.name == "geometry":
        raise TypeError
    distinct = pd.Series(pd.unique(values.dropna())[:10_000])
    if not len(distinct):
        return ""
    words = np.isnan(as_numbers(distinct))
    # A few words among many numbers, such as "refused", are missing values.
    if words.any() and (~words).sum() <= max(_FEW, 4 * words.sum()):
        return "words"
    if all(str(value).strip().isalpha() for value in distinct):
        return "yes/no"
    declared = isinstance(values.dtype, pd.CategoricalDtype) or are_padded_codes(distinct.tolist())
    return "codes" if declared else "numbers"


def _as_population_spells(counts: Counter[str], population: pd.Series) -> Counter[str]:
    """The sample's labels, so that its "male" and "Male" are one level unless the population has both."""
    known = set(map(label_text, pd.unique(population.dropna())[:10_000].tolist()))
    if known >= counts.keys():
        return counts
    spelling = {label_key(text): text for text in sorted(known)}
    respelled = Counter[str]()
    for text in sorted(counts):
        respelled[text if text in known else spelling.setdefault(label_key(text), text)] += counts[text]
    return respelled


def _check_not_identifier(
    column: Column,
    values: Floats,
    sample: pd.DataFrame,
    population: pd.DataFrame,
    units: int,
    areas: Mapping[str, tuple[Sequence[str], Ints]],
) -> None:
    """Numbers may describe their unit or area as well as name it, so they must also look like codes."""
    name, quantity = column.name, bool(column.knots and not column.ranked)
    if quantity and (sample[name].dtype.kind not in "iuf" or (values % 1 != 0).any()):
        return

    def looks_like_codes(count: int) -> bool:
        span = float(np.ptp(values)) + 1
        return bool(_IDENTIFIER.fullmatch(name)) or (count > _FEW and span <= _SERIAL * count)

    own = row_codes(sample, [name])
    if quantity and own.max() + 1 == len(own) and looks_like_codes(units) and population[name].is_unique:
        raise _Unusable("an identifier, with a number for each unit")
    for label, (level, area) in areas.items():
        if _one_to_one(own, area):
            theirs = row_codes(population, level)
            count = max(theirs.max(), area.max()) + 1
            may_name = not quantity or looks_like_codes(count)
            if may_name and _one_to_one(row_codes(population, [name]), theirs):
                raise _Unusable(f"another name for {label}")


def _one_to_one(first: Ints, second: Ints) -> bool:
    """Codes in order of appearance are equal if they divide the rows alike."""
    return np.array_equal(first, second)


def _check_not_outcome(column: Column, values: Floats, outcomes: Mapping[str, Floats]) -> None:
    """A function of few values, such as having any earnings, may truly be known of the population, and stays."""
    for label, outcome in outcomes.items():
        given = np.isfinite(values) & np.isfinite(outcome)
        x, y = values[given], outcome[given]
        first, pair = distinct_rows(y, x)
        if 2 * len(x) < len(values) or len(first) > len(np.unique(y)):
            continue
        steps, distinct = np.diff(x[first]), len(np.unique(x))
        monotone = bool(column.knots) and distinct >= _FEW and ((steps >= 0).all() or (steps <= 0).all())
        counts = np.bincount(pair)
        relabelled = distinct == len(first) and len(x) - max(counts.max(), distinct) >= _FEW
        if monotone or relabelled:
            raise _Unusable(f"a copy or a function of {label}")


def describe_columns(columns: Sequence[Column], left_out: Sequence[tuple[str, str]]) -> dict[str, str]:
    """For a fit's facts: what the dot took, and what it left out."""
    taken = listing((column.name for column in columns), 30)
    facts = {f"Columns of '.' ({len(columns):,})": taken} if columns else {}
    reasons = dict.fromkeys(reason for _, reason in left_out)
    named = (
        f"{listing((name for name, own in left_out if own == reason), 30)} ({reason})" for reason in reasons
    )
    return facts | ({"Left out": "; ".join(named)} if left_out else {})
