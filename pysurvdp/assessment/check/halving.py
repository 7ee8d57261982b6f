"""How `check` halves a sample by its design: whole clusters, within strata and areas."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pysurvdp.arrays import Bools, Floats, Ints, distinct_rows, group_sums
from pysurvdp.errors import SurveyError, listing, recording, warn
from pysurvdp.inputs.arguments import Columns, check_columns
from pysurvdp.inputs.labels.matching import code_labels
from pysurvdp.inputs.sample_design import DesignLabels
from pysurvdp.inputs.survey import Survey
from pysurvdp.inputs.tables import load_table, numeric_column
from pysurvdp.models.design_effects.estimation import normal_scores

_LEAST_LIKENESS, _LEAST_Z = 0.15, 4.0


@dataclass(frozen=True)
class Halves:
    cluster: Ints
    """Each unit's; its own, in a sample of units."""
    area: Ints
    """The outermost area that holds each cluster, or -1 if it lies in several."""
    layer: Ints
    """Each cluster's stratum within that area."""

    def draw(self, rng: Generator) -> Bools:
        """A random half of the units' clusters. Taking every other one balances each stratum and each area."""
        areas, layers = rng.permutation(self.area.max() + 2), rng.permutation(self.layer.max() + 1)
        order = np.lexsort([rng.random(len(self.area)), layers[self.layer], areas[self.area]])
        return ((np.argsort(order) + rng.integers(2)) % 2 == 0)[self.cluster]


def with_named_design(survey: Survey, data: Any, clusters: Columns, strata: Columns) -> Survey:
    """The survey itself; or, if `clusters` or `strata` name columns of `data` that it lacks, a copy with those.

    The copy keeps the design's effects as the fit estimated them.
    """
    if not [*check_columns(clusters, "clusters"), *check_columns(strata, "strata")]:
        if data is not None:
            raise SurveyError(
                "data is only read for the columns that clusters and strata name. Name them too."
            )
        return survey
    labels = DesignLabels.check(clusters, strata, survey.area, survey.response)
    cluster, stratum = labels.code(_sampled_rows(survey, data, labels.columns))
    if cluster.size and not np.array_equal(cluster, survey.cluster):
        survey = dataclasses.replace(
            survey, cluster=cluster, cluster_columns=labels.clusters[:1], row_cluster=cluster[:0]
        )
    if stratum.size and not np.array_equal(stratum, survey.stratum):
        survey = dataclasses.replace(survey, stratum=stratum, strata_columns=labels.strata)
    return survey


def read_halves(survey: Survey, *, doubt_rows: bool) -> Halves:
    """`doubt_rows` asks for a warning if a sample without clusters looks as if it had some."""
    cluster, stratum = survey.cluster, survey.stratum
    outer = survey.parent[survey.leaf]
    if not cluster.size:
        two_stages = (
            survey.levels == 3
            and np.isin(survey.parent[(survey.sampled == 0) & (survey.sizes > 0)], outer).any()
        )
        cluster = survey.leaf if two_stages else np.arange(len(outer))
        if doubt_rows and not two_stages:
            _warn_if_rows_are_alike(survey)
    first, cluster = distinct_rows(cluster)

    def holding(group: Ints) -> Ints:
        return np.where(np.bincount(cluster, group != group[first][cluster]) > 0, -1, group[first])

    # A sub-area is a stratum if it holds several clusters, and nothing if it is one.
    inner = holding(survey.leaf)
    layer = distinct_rows(stratum[first] if stratum.size else inner * 0, _shared(inner))[1]
    return Halves(cluster, holding(outer), layer)


def _shared(codes: Ints) -> Ints:
    """The codes, with -1 for each that occurs once."""
    return np.where(np.bincount(codes + 1)[codes + 1] > 1, codes, -1)


def _sampled_rows(survey: Survey, data: Any, columns: list[str]) -> pd.DataFrame:
    """The rows of the fit's units, in their order, with these columns."""
    if data is None:
        if absent := [column for column in columns if column not in survey.units.columns]:
            raise SurveyError(
                f"The fit did not keep {listing(absent)}. Pass the sample that it was fitted to as data."
            )
        return survey.units
    with recording(silent=True):
        table = load_table(
            data,
            role="sample",
            columns=[*columns, survey.response],
            labels=columns,
            responses=[survey.response],
            guess=False,  # Only the rows of the fit are looked up.
        )
    place = table.index.get_indexer(survey.units.index)
    if (place < 0).any() or not _has_responses(table.iloc[place], survey):
        raise SurveyError(
            f"data is not the sample that was fitted: its rows or their {survey.response!r} differ. Give the very "
            "table or file that the fit was given."
        )
    return table.iloc[place]


def _has_responses(rows: pd.DataFrame, survey: Survey) -> bool:
    """Whether the rows' responses are the fit's, or for answers in words, that they agree where the fit's do."""
    try:
        given = numeric_column(rows, survey.response, role="sample")
        if np.allclose(given, survey.values, rtol=1e-9, atol=0):
            return True
    except SurveyError:
        pass
    if rows[survey.response].isna().any():
        return False
    labels, codes = code_labels(rows, [survey.response], role="sample", quiet=True)
    return len(distinct_rows(codes, survey.values)[0]) == len(labels) < len(rows) / 2


def _warn_if_rows_are_alike(survey: Survey) -> None:
    """Clusters that nobody names cannot be held out, but a file usually lists each one's units together."""
    likeness, z = _serial_correlation(survey)
    if likeness > _LEAST_LIKENESS and z > _LEAST_Z:
        warn(
            f"Neighbouring rows of the sample are alike (correlation {likeness:.2f} within areas), as in a cluster "
            "sample. The check cannot see what clusters do unless it is told of them: give clusters and data. If "
            "the units were sampled one by one and the rows are only sorted, give clusters=[]."
        )


def _serial_correlation(survey: Survey) -> tuple[float, float]:
    """The correlation of an area's consecutive rows, beyond what a random order gives, and its z."""
    if survey.units.index.dtype.kind not in "iu":
        return 0.0, 0.0
    order = np.lexsort([survey.units.index.to_numpy(), survey.leaf])
    leaf, size = survey.leaf[order], survey.sampled[survey.leaf[order]]
    pair = (leaf[1:] == leaf[:-1]) & (size[1:] > 2)
    steps = np.diff(survey.values[order])[pair]
    if (steps >= 0).all() or (steps <= 0).all():  # Sorted by the response, or too few.
        return 0.0, 0.0

    def centred(column: Floats) -> Floats:
        return column[order] - group_sums(leaf, column[order], len(survey.leaves))[leaf] / size

    scores = centred(normal_scores(survey.values, np.ones(len(leaf))))
    if survey.coefficients:
        covariates = np.column_stack([centred(column) for column in survey.covariates.T])
        scores = scores - covariates @ np.linalg.lstsq(covariates, scores)[0]
    variances = (group_sums(leaf, scores**2, len(survey.leaves))[leaf] / size)[1:][pair]
    excess = float(((scores[1:] * scores[:-1])[pair] + variances / (size[1:][pair] - 1)).sum())
    return excess / max(variances.sum(), 1e-300), excess / max(np.sqrt(variances @ variances), 1e-300)
