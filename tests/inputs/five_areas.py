"""A simulated sample from five areas, and what a job takes from it and from a population's table."""

import numpy as np
import pandas as pd

from pysurvdp.errors import recording
from tests.surveys import read_survey

SIZES = {"A": 1300, "B": 2400, "C": 3500, "D": 4100, "E": 5600}
SAMPLE = pd.DataFrame(
    {
        "area": np.repeat(list(SIZES), 8),
        "sex": [1, 2] * 20,
        "y": [7, 2, 3, 3, 3, 7, 8, 6, 2, 4] * 4,
        "income": 14_000 + 610 * (np.arange(40) * 17 % 40),
    }
)


def sample_of(areas):
    """Two sampled units in each of these areas."""
    return pd.DataFrame({"area": np.repeat(list(areas), 2)}).assign(
        sex=lambda t: 1 + t.index % 2, y=lambda t: 1 + t.index % 5
    )


def read(population=SIZES, formula="y", sample=SAMPLE, area="area", **options):
    """The survey, and the warnings that reading it gave."""
    with recording(silent=True) as notes:
        return read_survey(formula, sample, population=population, area=area, **options), notes


def sizes_by(survey, column="area"):
    return pd.Series(survey.row_size).groupby(survey.frame[column].to_numpy()).sum().to_dict()


def sizes(population, *arguments, **options):
    """Each area's size, and the warnings."""
    survey, notes = read(population, *arguments, **options)
    return sizes_by(survey), notes


def lines(pattern, header, delimiter="\n"):
    """A file with this pattern for each area, in which {a} is its label, {n} its size and {h} half of that."""
    body = (pattern.format(a=area, n=size, h=size // 2) for area, size in SIZES.items())
    return delimiter.join([header, *body, ""])
