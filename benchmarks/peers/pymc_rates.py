"""The threshold model of the vote, by PyMC with nutpie and then NumPy. It runs in the peers' environment."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from scipy import special


def main(folder: str, **settings: int) -> dict[str, float]:
    cells = pd.read_csv(Path(folder, "cells.csv"))
    codes = {name: pd.factorize(cells[name], sort=True)[0] for name in ("state", "age", "racef")}
    n, yes, size = (cells[name].to_numpy(dtype=int) for name in ("n", "yes", "N"))
    x, seen = cells[["female", "collegeed"]].to_numpy(dtype=float), n > 0
    x -= n @ x / n.sum()
    logs = np.log(np.bincount(codes["state"], size))
    sampled = logs[np.bincount(codes["state"], n) > 0]
    relative = np.exp(-0.15 * (np.clip(logs, sampled.min(), sampled.max()) - sampled.mean()))
    with pm.Model() as model:
        eta = pm.Normal("theta", 0, 2.5) + x[seen] @ pm.Normal("beta", 0, 2.5, shape=2)
        for name, code in codes.items():
            sd = pm.Gamma("sigma", 2.5, 4) * relative if name == "state" else pm.Gamma(f"sigma_{name}", 2, 4)
            eta += pm.Deterministic(name, sd * pm.Normal(f"z_{name}", shape=len(set(code))))[code[seen]]
        chance = pm.math.invprobit(eta)
        pm.Potential("votes", yes[seen] @ pm.math.log(chance) + (n - yes)[seen] @ pm.math.log1p(-chance))
    compiled = nutpie.compile_pymc_model(model)
    marks = [time.process_time()]
    trace = nutpie.sample(compiled, cores=1, seed=1, progress_bar=False, **settings)
    marks.append(time.process_time())
    draws = {name: trace.posterior[name].to_numpy() for name in ("theta", "beta", *codes)}
    eta = (
        draws["theta"][..., None] + draws["beta"] @ x.T + sum(draws[name][..., codes[name]] for name in codes)
    )
    counts = yes + np.random.default_rng(1).binomial(size - n, special.ndtr(eta))
    starts = np.flatnonzero(np.diff(codes["state"], prepend=-1))
    shares = np.add.reduceat(counts, starts, axis=2) / np.add.reduceat(size, starts)
    marks.append(time.process_time())
    np.save(Path(folder, "shares.npy"), shares)
    sampling, prediction = np.diff(marks)
    return {
        "sampling": sampling,
        "prediction": prediction,
        "steps": float(trace.sample_stats["n_steps"].mean()),
    }


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
