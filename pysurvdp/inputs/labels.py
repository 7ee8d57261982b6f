"""Matches the labels of a sample's rows to those of a population's."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysurvdp.arrays import Ints
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.tables import rows


@dataclass(frozen=True)
class Matched:
    """The population's distinct labels, and the one that each row of either table has."""

    labels: pd.DataFrame
    """One row per distinct combination, spelled as in the population, sorted whatever the rows' order."""
    sample: Ints
    population: Ints


def code_labels(table: pd.DataFrame, columns: Sequence[str], *, role: str) -> tuple[pd.DataFrame, Ints]:
    """A table's distinct label combinations, sorted, and each row's position among them.

    Without columns there is one combination. A missing label is refused.
    """
    if not columns:
        return pd.DataFrame(index=range(1)), np.zeros(len(table), dtype=np.int64)
    for column in columns:
        if table[column].isna().any():
            raise SurveyError(
                f"Column {column!r} of the {role} is empty in {rows(table, table[column].isna())}."
            )
    groups = table.groupby(list(columns), sort=True, observed=True)
    return groups.size().index.to_frame(index=False), groups.ngroup().to_numpy(dtype=np.int64)


def match_labels(sample: pd.DataFrame, population: pd.DataFrame, columns: Sequence[str]) -> Matched:
    """Find each sampled row's labels in the population. Labels that the population lacks are refused."""
    labels, population_codes = code_labels(population, columns, role="population")
    found, codes = code_labels(sample, columns, role="sample")
    if not columns:
        return Matched(labels, codes, population_codes)
    position = pd.MultiIndex.from_frame(labels.astype(str)).get_indexer(
        pd.MultiIndex.from_frame(found.astype(str))
    )
    if (position < 0).any():
        raise SurveyError(
            f"The population lacks these sampled values of {listing(columns)}: "
            f"{listing(label_names(found[position < 0]))}. Add them to the population, or correct the labels."
        )
    return Matched(labels, position[codes].astype(np.int64), population_codes)


def label_names(labels: pd.DataFrame) -> list[str]:
    """Each row's labels as one text, such as "Alameda / 61119"."""
    if not len(labels.columns):
        return ["the population"] * len(labels)
    return [" / ".join(map(str, row)) for row in labels.itertuples(index=False)]
