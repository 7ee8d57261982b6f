"""The benchmarks' surveys. All are simulated."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd


class Survey(NamedTuple):
    sample: pd.DataFrame
    """Columns `area` and `y`, and any covariate."""
    population: pd.DataFrame

    @contextmanager
    def on_disk(self) -> Iterator[Path]:
        """A temporary folder with sample.csv and population.csv."""
        with tempfile.TemporaryDirectory() as name:
            for table, frame in self._asdict().items():
                frame.to_csv(Path(name, f"{table}.csv"), index=False)
            yield Path(name)


def bmi(area: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Skewed responses like adults' body mass index, unrounded: mean about 29, sd about 7."""
    return 12 + rng.lognormal(rng.normal(2.76, 0.08, area.max() + 1)[area], 0.38)


def standard(*, skewed: bool = False, quick: bool = False) -> Survey:
    """Ten areas each of n = 35, 50, 100, 200 and 500, with N = 100n (N = 5n if `quick`).

    The responses follow the normal model of Nandram and Yin (2019, section 4.2): σ² = 0.01, θ = 0 and ρ = 0.8,
    so the area means have variance 0.04. If `skewed` they are like BMI instead, rounded to one decimal.
    """
    rng, sampled = np.random.default_rng(2019), np.repeat([35, 50, 100, 200, 500], 10)
    area = np.repeat(np.arange(50), sampled)
    y = bmi(area, rng).round(1) if skewed else rng.normal(rng.normal(0, 0.2, 50)[area], 0.1)
    population = pd.DataFrame({"area": np.arange(50), "N": sampled * (5 if quick else 100)})
    return Survey(pd.DataFrame({"area": area, "y": y}), population)


def national(areas: int) -> Survey:
    """On average 110,000 people and 100 sampled to an area, with BMI-like responses rounded to one decimal.

    Sizes are lognormal with a log sd of 1.4, so they run from hundreds to millions. Each area has two sampled
    units, and the rest are allocated by the square root of its size.
    """
    rng = np.random.default_rng(3000)
    shares = rng.lognormal(0, 1.4, areas)
    sampled = 2 + rng.multinomial(98 * areas, np.sqrt(shares) / np.sqrt(shares).sum())
    sizes = sampled + rng.multinomial(109_900 * areas, shares / shares.sum())
    area = np.repeat(np.arange(areas), sampled)
    sample = pd.DataFrame({"area": area, "y": bmi(area, rng).round(1)})
    return Survey(sample, pd.DataFrame({"area": np.arange(areas), "N": sizes}))


def census(rows: int) -> Survey:
    """One row per unit in 100 areas, with a continuous covariate `x`; one unit in 200 is sampled, linked by `id`."""
    rng = np.random.default_rng(6)
    area = rng.integers(100, size=rows)
    population = pd.DataFrame({"id": np.arange(rows), "area": area, "x": rng.normal(size=rows)})
    y = (bmi(area, rng) + 3 * population["x"]).round(1)
    return Survey(population.assign(y=y).sample(rows // 200, random_state=rng), population)
