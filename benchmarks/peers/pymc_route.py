"""The standard job under the normal model, by PyMC with nutpie and then NumPy. It runs in the peers' environment.

The model and priors are pysurvdp's. The draws go to pymc.npz in the survey's folder.
"""

import json
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
import pymc as pm

BLOCK = 50
"""Populations simulated at once: 20 MB for the largest area."""


def compile_model(sample: pd.DataFrame, areas: int) -> object:
    y = sample["y"].to_numpy()
    centre, scale = y.mean(), y.std(ddof=1)
    with pm.Model() as model:
        theta = pm.Cauchy("theta", centre, scale)
        share = pm.Uniform("share")  # its odds v have the density 1/(1 + v)²
        sigma2 = pm.Deterministic("sigma2", scale**2 * share / (1 - share))
        rho = pm.Uniform("rho")
        mu = pm.Normal("mu", theta, pm.math.sqrt(sigma2 * rho / (1 - rho)), shape=areas)
        pm.Normal("y", mu[sample["area"].to_numpy()], pm.math.sqrt(sigma2), observed=y)
    return nutpie.compile_pymc_model(model)


def predict_area(
    seen: np.ndarray, size: int, mu: np.ndarray, sigma: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Draws of an area's mean and 85th and 95th percentile, from whole simulated populations."""
    ranks, result = [-(-percent * size // 100) - 1 for percent in (85, 95)], np.empty((len(mu), 3))
    for first in range(0, len(mu), BLOCK):
        part = slice(first, first + BLOCK)
        units = rng.standard_normal((len(mu[part]), size))
        units *= sigma[part, None]
        units += mu[part, None]
        units[:, : len(seen)] = seen
        result[part, 0] = units.mean(axis=1)
        units.partition(ranks, axis=1)
        result[part, 1:] = units[:, ranks]
    return result


def job(sample: pd.DataFrame, sizes: np.ndarray, draws: int, chains: int, cores: int) -> tuple[dict, dict]:
    marks = [time.perf_counter()]
    compiled = compile_model(sample, len(sizes))
    marks.append(time.perf_counter())
    trace = nutpie.sample(
        compiled, draws=draws // chains, chains=chains, cores=cores, seed=1, progress_bar=False
    )
    posterior = {name: trace.posterior[name].to_numpy() for name in ("theta", "sigma2", "rho", "mu")}
    marks.append(time.perf_counter())
    seen = [group.to_numpy() for _, group in sample.groupby("area")["y"]]
    mu, sigma = posterior.pop("mu").reshape(draws, -1).T, np.sqrt(posterior["sigma2"]).ravel()
    streams = np.random.default_rng(1).spawn(len(sizes))
    with ThreadPoolExecutor(cores) as pool:
        predicted = np.hstack(list(pool.map(predict_area, seen, sizes, mu, [sigma] * len(sizes), streams)))
    summary = [predicted.mean(axis=0), predicted.std(axis=0), *np.quantile(predicted, [0.025, 0.975], axis=0)]
    marks.append(time.perf_counter())
    seconds = dict(zip(("building", "sampling", "prediction"), np.diff(marks), strict=True))
    return seconds, posterior | {"predicted": predicted, "summary": summary}


def main(folder: str, *, warm_up: bool, **settings: int) -> dict[str, float]:
    sample, population = (pd.read_csv(Path(folder, f"{name}.csv")) for name in ("sample", "population"))
    if warm_up:
        job(sample, sample.groupby("area").size().to_numpy(), **settings)
    seconds, arrays = job(sample, population["N"].to_numpy(), **settings)
    np.savez(Path(folder, "pymc.npz"), **arrays)
    return seconds


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
