"""A population that covers only some of the sampled areas. The others are fitted, but have no cells to predict."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Ints
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.inputs.labels.matching import Matched, match_labels, row_codes
from pysurvdp.inputs.labels.respelling import in_sample


def match_places(
    sample: pd.DataFrame, population: pd.DataFrame, places: Sequence[str], partial: bool
) -> Matched:
    """Each row's leaf. If the population is `partial`, the sample may have leaves of its own."""
    if not partial:
        try:
            return match_labels(sample, population, places)
        except SurveyError as error:
            if not str(error).startswith("The population lacks"):
                raise
            raise SurveyError(
                f"{error} If it is meant to cover only some of the sampled areas, set partial=True (--partial)."
            ) from None
    if not places:
        raise SurveyError("partial says that the population lacks some sampled areas, so it needs area.")
    distinct, codes = distinct_labels(population, places)
    covered = in_sample(distinct, sample, places)
    if not covered.any():
        warn(
            f"The population has none of the sample's values of {listing(places)}. Check that both spell them alike."
        )
    matched = match_labels(sample, with_labels(distinct, sample[~covered], places), places)
    return Matched(matched.labels, matched.sample, matched.population[codes])


def with_labels(population: pd.DataFrame, sample: pd.DataFrame, columns: Sequence[str]) -> pd.DataFrame:
    """These columns of the population, and after them the sample's, in the population's spelling where it has one."""
    if not len(sample) or not columns:
        return population
    added = sample[list(columns)].astype(object)
    for column in columns:
        distinct = distinct_labels(population, [column])[0]
        if (known := in_sample(distinct, sample, [column])).any():
            matched = match_labels(sample[known], distinct, [column])
            added.loc[known, column] = matched.labels[column].astype(object).to_numpy()[matched.sample]
        numbers = pd.to_numeric(added[column], errors="coerce")
        apart = numbers.nunique() == added[column].nunique(dropna=False)
        if apart and population[column].dtype.kind in "iuf":
            added[column] = numbers if numbers.notna().all() else added[column]
    joined = pd.concat([population[list(columns)], added.infer_objects()])
    joined.attrs = population.attrs
    return joined


def among_all(found: Ints, covered: Bools) -> Ints:
    """What was found for the units of covered areas, with −1 for the others."""
    out = np.full(len(covered), -1, dtype=np.int64)
    out[covered] = found
    return out


def distinct_labels(table: pd.DataFrame, columns: Sequence[str]) -> tuple[pd.DataFrame, Ints]:
    """The first row with each combination of values, and each row's place among those."""
    codes = row_codes(table, columns)
    first = np.flatnonzero(np.diff(np.maximum.accumulate(codes), prepend=-1))
    return table[list(columns)].iloc[first], codes
