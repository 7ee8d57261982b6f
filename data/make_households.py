"""Remakes households_simulated.csv and incomes_simulated.csv: a simulated census, and a survey of it.

The areas have the names of California's counties, so that they can be mapped. Nothing else about them is real.
"""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent
PER_COUNTY, UNSAMPLED = 12, 5


def simulate(counties: pd.Series, rng: np.random.Generator) -> pd.DataFrame:
    """Households whose log income is linear in their traits, with an effect of the county and heavy tails."""
    county = np.repeat(np.arange(len(counties)), rng.integers(60, 160, len(counties)))
    wealth, count = rng.normal(size=len(counties))[county], len(county)
    people = 1 + rng.poisson(1.8 * np.exp(-0.15 * wealth))
    schooling = 4 + rng.binomial(14, 1 / (1 + np.exp(-0.4 * wealth)))
    town = rng.random(count) < 0.6
    level = 0.1 * schooling - 0.12 * people + 0.25 * town + rng.normal(0, 0.12, len(counties))[county]
    columns = {
        "household": np.arange(count) + 1,
        "county": counties.to_numpy()[county],
        "people": people,
        "schooling": schooling,
        "setting": np.where(town, "town", "rural"),
        "income": np.exp(6.3 + level + 0.35 * rng.standard_t(8, count)).round().astype(int),
    }
    return pd.DataFrame(columns)


if __name__ == "__main__":
    rng, counties = np.random.default_rng(2020), pd.read_csv(FOLDER / "api_shapes.csv")["county"]
    census = simulate(counties, rng)
    visited = census[~census["county"].isin(rng.choice(counties, UNSAMPLED, replace=False))]
    survey = visited.groupby("county").sample(PER_COUNTY, random_state=rng).sort_index()
    census.drop(columns="income").to_csv(
        FOLDER / "households_simulated.csv", index=False, lineterminator="\n"
    )
    survey.to_csv(FOLDER / "incomes_simulated.csv", index=False, lineterminator="\n")
