"""A multinomial logit with areas' effects, by PyMC with nutpie and then NumPy. It runs in the peers' environment."""

import json
import sys
import time
from pathlib import Path

import numpy as np
import nutpie
import pymc as pm
from scipy import special


def main(folder: str, **settings: int) -> dict[str, list[float]]:
    given = np.load(Path(folder, "cells.npz"))
    x, area, size, samples = (given[name] for name in ("x", "area", "size", "counts"))
    x, answers = x - size @ x / size.sum(), samples.shape[2]
    with pm.Model() as model:
        data = pm.Data("x", x), pm.Data("area", area), pm.Data("counts", samples[0])
        theta = pm.ZeroSumNormal("theta", 2.5, shape=answers)
        beta = pm.ZeroSumNormal("beta", 2.5, shape=(x.shape[1], answers))
        z = pm.Normal("z", shape=(area.max() + 1, answers))
        effects = pm.Deterministic("effects", pm.HalfNormal("sigma", 1, shape=answers) * z)
        eta = theta + data[0] @ beta + effects[data[1]]
        pm.Potential("answers", (data[2] * pm.math.log_softmax(eta, axis=1)).sum())
    compiled, starts = nutpie.compile_pymc_model(model), np.flatnonzero(np.diff(area, prepend=-1))
    shares, seconds = [], []
    for counts in samples:
        began, seen = time.process_time(), counts.any(axis=1)
        own = compiled.with_data(
            x=x[seen], area=area[seen].astype(data[1].dtype), counts=counts[seen].astype(data[2].dtype)
        )
        draws = nutpie.sample(own, cores=1, seed=1, progress_bar=False, **settings).posterior
        theta, beta, effects = (draws[name].to_numpy() for name in ("theta", "beta", "effects"))
        chances = special.softmax(theta[:, :, None] + x @ beta + effects[:, :, area], axis=-1)
        totals = counts + np.random.default_rng(1).multinomial(size - counts.sum(axis=1), chances)
        found = np.add.reduceat(totals, starts, axis=2) / np.add.reduceat(size, starts)[:, None]
        shares.append(found.reshape(*found.shape[:2], -1))
        seconds.append(time.process_time() - began)
    np.save(Path(folder, "shares.npy"), shares)
    return {"seconds": seconds}


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
