"""Effective draws per second of `dpm`'s worst hyperparameter, against JAGS, on the standard job's simulated data.

Both run 4 chains on all cores with the same priors, and both times include the warm-up. Ours is the median of 5
fits with the default 4,000 draws. JAGS's is one run of its command line on peers/dpm.bug. The effective sizes are
ArviZ's bulk ones, of θ, σ², ρ and γ.
"""

import os
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

import job
import numpy as np
import pandas as pd
import surveys
from harness import FOLDER, check_agreement, effective_draws, figure, median_seconds, run_process, start

import pysurvdp as sdp

NAMES = ("theta", "sigma2", "rho", "gamma")


def write_data(path: Path, variables: dict[str, object]) -> None:
    """Numbers and vectors in the form that JAGS reads."""
    lines = (f"{name} <- c({', '.join(map(str, np.ravel(value)))})\n" for name, value in variables.items())
    path.write_text("".join(lines))


def jags_chain(sample: pd.DataFrame, sweeps: int, seed: int) -> np.ndarray:
    """One chain's draws, shaped (draw, name), after a warm-up a fifth as long."""
    y, areas = sample["y"], sample.groupby("area")["y"]
    data = {"areas": areas.ngroups, "n": areas.size(), "average": areas.mean()}
    data |= {"squares": ((y - areas.transform("mean")) ** 2).sum(), "centre": y.mean(), "scale": y.std()}
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        write_data(folder / "data.R", data)
        labels = ", ".join(map(str, range(2, areas.ngroups + 1)))  # every area starts in a cluster of its own
        (folder / "start.R").write_text(
            f'".RNG.name" <- "base::Mersenne-Twister"\n".RNG.seed" <- {seed}\nlabel <- c(NA, {labels})\n'
            f"atom <- c({', '.join(map(str, areas.mean()))})\n"
        )
        commands = [
            f'model in "{FOLDER / "peers" / "dpm.bug"}"',
            f'cd "{folder}"',
            'data in "data.R"',
            "compile",
            'parameters in "start.R"',
            "initialize",
            f"update {sweeps // 5}",
            *(f"monitor {name}" for name in NAMES),
            f"update {sweeps}",
            "coda *",
        ]
        (folder / "script").write_text("\n".join([*commands, ""]))
        run_process(["jags", folder / "script"])
        order = list(np.loadtxt(folder / "CODAindex.txt", dtype=str)[:, 0])
        draws = np.loadtxt(folder / "CODAchain1.txt")[:, 1].reshape(len(order), sweeps)
    return draws[[order.index(name) for name in NAMES]].T


def rate(side: str, draws: np.ndarray, seconds: float) -> tuple[str, float]:
    sizes = effective_draws(draws)
    listed = ", ".join(f"{name} {size:,.0f}" for name, size in zip(NAMES, sizes, strict=True))
    print(f"{side}: {seconds:.3g} s; effective draws: {listed}")
    return side, sizes.min() / seconds


def main() -> None:
    sweeps = 300 if start(__doc__).quick else 2000
    sample, population = surveys.standard()
    began = time.perf_counter()
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        theirs = np.stack(list(pool.map(partial(jags_chain, sample, sweeps), range(1, job.CHAINS + 1))))
    peer = rate("JAGS", theirs, time.perf_counter() - began)
    fit = partial(sdp.fit, "y", sample, area="area", population=population, model="dpm", rng=1)
    ours = job.hyperparameters(fit(), NAMES)
    own = rate("ours", ours, *median_seconds(fit))
    for draws in (ours, theirs):
        draws[:, :, NAMES.index("gamma")] = np.log(draws[:, :, NAMES.index("gamma")])  # its tail is heavy
    check_agreement("JAGS", ours, theirs)
    figure("Worst hyperparameter of dpm", own, peer, "effective draws/s", least=500)


if __name__ == "__main__":
    main()
