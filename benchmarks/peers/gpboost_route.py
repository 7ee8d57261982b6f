"""GPBoost's intervals for areas' statistics, by a parametric bootstrap. It runs in the peers' environment.

It has 250 trees of depth 3 for the log of the response, and is not charged for tuning. A few of the bootstrap's
refits are timed, and stand for all of them.
"""

import json
import sys
import time

import gpboost
import numpy as np
import pandas as pd

TREES = {"learning_rate": 0.03, "max_depth": 3, "num_threads": 1, "verbose": -1}
POPULATIONS = 20
"""Simulated for one point estimate."""


def main(file: str, n: int, refits: int, bootstrap: int) -> dict[str, float]:
    table, rng = pd.read_parquet(file), np.random.default_rng(1)
    x = pd.get_dummies(table.drop(columns=["area", "y"])).to_numpy(dtype=float)
    area, shift = pd.factorize(table["area"])[0], table["y"].median() / 10
    rows, members = rng.choice(len(table), n, replace=False), list(table.groupby(area).indices.values())

    def statistics(z: np.ndarray) -> list:
        parts = (np.exp(z[:, own]) - shift for own in members)
        return [(y.mean(), np.quantile(y, [0.5, 0.9], axis=1).mean(axis=1), (y < 1).mean()) for y in parts]

    def estimate(z: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        effects = gpboost.GPModel(group_data=area[rows], num_parallel_threads=1)
        model = gpboost.train(TREES, gpboost.Dataset(x[rows], z[rows]), gp_model=effects, num_boost_round=250)
        found = model.predict(x, group_data_pred=area, pred_latent=True)
        means = found["fixed_effect"] + found["random_effect_mean"]
        residuals = (z - means)[rows]
        statistics(means + rng.choice(residuals, (POPULATIONS, len(z))))
        return found["fixed_effect"], found["random_effect_mean"], residuals

    began = time.process_time()
    fixed, effects, residuals = estimate(np.log(table["y"].to_numpy() + shift))
    fitted = time.process_time()
    for _ in range(refits):
        z = fixed + rng.normal(0, effects.std(), len(members))[area] + rng.choice(residuals, len(area))
        statistics(z[None])
        estimate(z)
    return {"seconds": fitted - began + (time.process_time() - fitted) * bootstrap / refits}


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
