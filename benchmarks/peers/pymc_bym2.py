"""BYM2 with known variances, by PyMC with nutpie. It runs in the peers' environment.

The model and priors are pysurvdp's. Both effects are non-centred, and each component's sum is held at 0 by
ZeroSumNormal, which samples better than a soft constraint. The draws go to pymc.npz in the folder.
"""

import json
import sys
import time
from pathlib import Path

import numpy as np
import nutpie
import pymc as pm
import pytensor.tensor as pt


def compile_model(y, sd, unit, pairs, pair_weights, groups) -> object:
    with pm.Model() as model:
        beta, sigma = pm.Flat("beta"), pm.HalfNormal("sigma", 2 * unit)
        phi = pm.Beta("phi", 0.5, 1.0)
        parts = [pm.Normal("islands", shape=int((groups < 0).sum()))]
        for group, size in enumerate(np.bincount(groups[groups >= 0])):
            parts.append(pm.ZeroSumNormal(f"component {group}", sigma=1e4, shape=int(size)))
        spatial = pt.concatenate(parts)[np.argsort(np.argsort(groups, kind="stable"))]
        steps = spatial[pairs[:, 0]] - spatial[pairs[:, 1]]
        pm.Potential("neighbours", -0.5 * (pair_weights * steps**2).sum())
        own = pm.Normal("own", shape=len(y))
        mu = pm.Deterministic("mu", beta + sigma * (pt.sqrt(1 - phi) * own + pt.sqrt(phi) * spatial))
        pm.Normal("y", mu, sd, observed=y)
    return nutpie.compile_pymc_model(model, var_names=["beta", "sigma", "phi", "mu"])


def main(folder: str, **settings: int) -> dict[str, float]:
    compiled = compile_model(**np.load(Path(folder, "problem.npz")))
    began = time.process_time()
    trace = nutpie.sample(compiled, cores=1, seed=1, progress_bar=False, **settings)
    seconds = time.process_time() - began
    draws = np.dstack([trace.posterior[name].to_numpy() for name in ("beta", "sigma", "phi", "mu")])
    np.savez(Path(folder, "pymc.npz"), draws=draws)
    stats = trace.sample_stats
    return {
        "cpu": seconds,
        "steps": float(stats["n_steps"].mean()),
        "divergent": int(stats["diverging"].sum()),
    }


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
