"""A sample of categorical answers, placed in the cells of its population.

A cell is the finest part of the population that a model tells apart: the people of an innermost cluster who
have the same covariates.
"""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints, distinct_rows, group_counts
from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.headers import named_columns
from pysurvdp.inputs.arguments import Columns, check_columns, check_names
from pysurvdp.inputs.labels.matching import check_nesting, code_labels, match_labels
from pysurvdp.inputs.population.table import Population, check_sample_fits
from pysurvdp.inputs.responses.answers import DONT_KNOW, Questions, code_answers, read_counts
from pysurvdp.inputs.responses.missing import doubt_categories, with_labels
from pysurvdp.inputs.sample_design import DesignLabels
from pysurvdp.inputs.tables import load_table
from pysurvdp.inputs.weights import read_weights


@dataclass(frozen=True)
class AnswersDesign:
    """The clusters and strata besides the areas, and their effects. An array is empty if the design lacks it."""

    cluster_columns: tuple[str, ...] = ()
    strata_columns: tuple[str, ...] = ()
    cluster: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    """Of each row of the sample, like `stratum`."""
    stratum: Ints = field(default_factory=lambda: np.empty(0, dtype=np.int64))
    correlation: float = 0.0
    factors: Floats = field(default_factory=lambda: np.empty(0))
    """What they divide each cell's effective size by."""
    shifts: Floats = field(default_factory=lambda: np.empty(0))
    """(draw, cell): the errors of `models.design_effects.cluster_errors`."""

    @property
    def given(self) -> bool:
        return bool(self.cluster.size or self.stratum.size)


@dataclass(frozen=True)
class Responses:
    """The rows of a sample that stand for at least one person."""

    table: pd.DataFrame
    questions: Questions
    answers: Ints
    counts: Ints
    weights: Floats
    """Of each person of a row; empty without weights."""
    weights_column: str | None
    design: AnswersDesign


@dataclass(frozen=True)
class CellGrouping:
    labels: pd.DataFrame
    group: Ints
    """Of each cell."""
    sampled: Ints
    sizes: Ints


@dataclass(frozen=True)
class ClusterSample:
    area: tuple[str, ...]
    questions: Questions
    population: pd.DataFrame
    """The user's table, without its sizes."""
    population_cell: Ints
    """Of each row of the population. Cells are numbered in the order of their areas."""
    sizes: Ints
    """Of each cell."""
    cell: Ints
    """Of each distinct (cell, answers, weight, design) of the sample, in sorted order; the next three match."""
    answers: Ints
    counts: Ints
    weights: Floats
    """Of each person of a row; empty without weights."""
    weights_column: str | None
    design: AnswersDesign = field(default_factory=AnswersDesign)

    @cached_property
    def weighted(self) -> bool:
        """Whether there are weights that differ."""
        return bool(self.weights.size and np.ptp(self.weights) > 1e-9 * self.weights.max())

    @cached_property
    def first_rows(self) -> Ints:
        """A row of the population for each cell."""
        return np.unique(self.population_cell, return_index=True)[1]

    @cached_property
    def clusters(self) -> Ints:
        """The outermost cluster of each cell, in rising order."""
        codes = code_labels(
            self.population.iloc[self.first_rows], self.area[:1], role="population", quiet=True
        )[1]
        return np.cumsum(np.diff(codes, prepend=codes[0]) != 0)

    @cached_property
    def innermost(self) -> Ints:
        """The innermost cluster of each cell."""
        return code_labels(self.population.iloc[self.first_rows], self.area, role="population", quiet=True)[1]

    @cached_property
    def informative(self) -> Ints:
        """The rows that answer some question. People who answer none are as good as unsampled."""
        return np.flatnonzero((self.answers != DONT_KNOW).any(axis=1))

    def labels(self, cells: Ints) -> pd.DataFrame:
        """The area columns of some cells."""
        labels, codes = code_labels(self.population, self.area, role="population", quiet=True)
        return labels.iloc[codes[self.first_rows[cells]]].reset_index(drop=True)

    def grouping(self, by: Columns) -> CellGrouping:
        asked = self.area[:1] if by is None else check_columns(by, "by")
        columns = named_columns(self.population.columns, asked, "to group by")
        labels, codes = code_labels(self.population, columns, role="population", quiet=by is None)
        group = codes[self.first_rows]
        if (group[self.population_cell] != codes).any():
            raise SurveyError(
                f"Cannot group by {listing(columns)}: it varies between units that the model does not tell "
                "apart. Group by columns that are constant within each cluster and covariate cell."
            )
        sampled = group_counts(group[self.cell], self.counts, len(labels))
        return CellGrouping(labels, group, sampled, group_counts(group, self.sizes, len(labels)))


def load_responses(
    data: Any,
    questions: Sequence[str],
    *,
    area: Sequence[str],
    covariates: Sequence[str] = (),
    count: str | None,
    weights: str | None = None,
    missing: Any,
    categories: Mapping[str, Any] | None,
    complete_cases: bool,
    most: int,
    clusters: Columns = None,
    strata: Columns = None,
) -> Responses:
    if not questions:
        raise SurveyError("Name at least one question.")
    check_names(count=count, weights=weights)
    columns = [*questions, *area, *covariates, *(column for column in (count, weights) if column is not None)]
    twice = sorted({column for column in columns if columns.count(column) > 1})
    if twice:
        raise SurveyError(
            f"Column {listing(twice)} is used twice. Each can be only one of a question, an area, "
            "a covariate, the count and the weight."
        )
    for question in questions:
        labels = DesignLabels.check(clusters, strata, area, question)
    table = load_table(
        data,
        role="sample",
        columns=[*columns, *labels.columns],
        labels=[*area, *questions, *labels.columns],
        covariates=covariates,
        counts=[count] if count else [],
        responses=questions,
        doubt=False,
    )
    missing = with_labels(missing, table, questions)
    counts = read_counts(table, count, most=most)
    from_file = isinstance(data, str | os.PathLike)
    coded, answers = code_answers(
        table, questions, missing=missing, categories=categories, from_file=from_file
    )
    for name, found in zip(questions, coded.categories, strict=True):
        if name not in (categories or ()):
            doubt_categories(table, name, found)
    kept = counts > 0
    if complete_cases:
        kept &= (answers != DONT_KNOW).all(axis=1)
        if not kept.any():
            raise SurveyError("Nobody answered every question, so there are no complete cases.")
    unanswered = (answers[kept] == DONT_KNOW).all(axis=0)
    if unanswered.any():
        raise SurveyError(f"Nobody in the sample answered {questions[unanswered.argmax()]!r}. Leave it out.")
    own = np.empty(0) if weights is None else read_weights(table[kept], weights)
    design = AnswersDesign(labels.clusters[:1], labels.strata, *labels.code(table[kept]))
    return Responses(table[kept], coded, answers[kept], counts[kept], own, weights, design)


def place_sample(
    responses: Responses, population: Population, area: Sequence[str], covariates: Sequence[str] = ()
) -> ClusterSample:
    """Match a sample to its population, and merge and sort its rows, so that their order is forgotten."""
    columns = [*area, *covariates]
    sample, table = (
        frame[columns].astype({c: float for c in covariates if pd.api.types.is_numeric_dtype(frame[c])})
        for frame in (responses.table, population.table)
    )
    matched = match_labels(sample, table, columns)
    check_nesting(matched.labels[list(area)].drop_duplicates())
    cells = len(matched.labels)
    sizes = group_counts(matched.population, population.sizes, cells)
    check_sample_fits(matched.labels, group_counts(matched.sample, responses.counts, cells), sizes)
    weights, design = responses.weights, responses.design
    given = {name: codes for name in ("cluster", "stratum") if (codes := getattr(design, name)).size}
    first, row = distinct_rows(
        matched.sample, *responses.answers.T, *[weights] * bool(weights.size), *given.values()
    )
    return ClusterSample(
        area=tuple(area),
        questions=responses.questions,
        population=population.table.reset_index(drop=True),
        population_cell=matched.population,
        sizes=sizes,
        cell=matched.sample[first],
        answers=responses.answers[first],
        counts=group_counts(row, responses.counts, len(first)),
        weights=weights[first] if weights.size else weights,
        weights_column=responses.weights_column,
        design=replace(design, **{name: codes[first] for name, codes in given.items()}),
    )
