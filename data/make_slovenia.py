"""Remakes slovenia_simulated.csv from slovenia_totals.csv.

The totals are the 1990 Slovenian Public Opinion Survey as Schuckers (1999) prints it in Table 2.1. Its
clusters were never published, so these are simulated: the same 2,074 answers are dealt into 139 of 1,000
PSUs, 3 of each PSU's 16 SSUs and 5 people an SSU (4 in eleven of them), with some likeness within clusters.
"""

from pathlib import Path

import numpy as np
import pandas as pd

FOLDER = Path(__file__).parent
QUESTIONS = ["attendance", "independence", "secession"]
PSUS, SSUS, PEOPLE = 139, 3, 5
PSU_SD, SSU_SD = 0.25, 0.3


def simulate(totals: pd.DataFrame, rng: np.random.Generator) -> pd.DataFrame:
    """Places get a leaning with PSU and SSU effects; people fill them in the order of their support."""
    people = totals.loc[totals.index.repeat(totals["count"]), QUESTIONS]
    support = (people == "yes").sum(axis=1) - (people == "no").sum(axis=1)
    people = people.iloc[np.argsort(support.to_numpy() + rng.random(len(people)))]
    psu = np.repeat(rng.choice(1000, PSUS, replace=False) + 1, SSUS)
    ssu = np.concatenate([rng.choice(16, SSUS, replace=False) + 1 for _ in range(PSUS)])
    sizes = np.full(PSUS * SSUS, PEOPLE)
    sizes[rng.choice(len(sizes), sizes.sum() - len(people), replace=False)] -= 1
    effect = np.repeat(rng.normal(0, PSU_SD, PSUS), SSUS) + rng.normal(0, SSU_SD, len(sizes))
    place = np.repeat(np.arange(len(sizes)), sizes)
    place = place[np.argsort(effect[place] + rng.normal(size=len(place)))]
    table = people.assign(psu=psu[place], ssu=ssu[place])[["psu", "ssu", *QUESTIONS]]
    return table.sort_values(list(table.columns))


if __name__ == "__main__":
    sample = simulate(pd.read_csv(FOLDER / "slovenia_totals.csv"), np.random.default_rng(1990))
    sample.to_csv(FOLDER / "slovenia_simulated.csv", index=False, lineterminator="\n")
