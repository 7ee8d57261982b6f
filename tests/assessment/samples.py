"""Small simulated surveys that the assessment tests share."""

import numpy as np
import pandas as pd


def census(seed=0, areas=6, size=40, digits=1):
    """A positive, rounded response `y` by `area` and `block`, with a covariate `x` and a column `w` of weights."""
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(areas), size)
    x = rng.integers(0, 2, len(area)).astype(float)
    y = 20 + rng.normal(0, 2, areas)[area] + 3 * x + rng.normal(0, 2, len(area))
    return pd.DataFrame(
        {
            "area": [f"a{number}" for number in area],
            "block": np.arange(len(area)) % 4,
            "x": x,
            "w": rng.uniform(1, 4, len(area)),
            "y": y.round(digits),
        }
    )


def sample_of(population, n=8):
    return population.groupby("area").head(n)
