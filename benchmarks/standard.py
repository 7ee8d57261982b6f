"""The standard job with compiled code cached, against PyMC with nutpie and NumPy prediction.

The job: 50 areas with n = 35, 50, 100, 200 or 500 and N = 100n; 1,000 draws in 4 chains of each area's mean and
85th and 95th percentile, and their summary. The responses are simulated from the normal model with σ² = 0.01,
θ = 0 and ρ = 0.8; "skewed" ones are like BMI, rounded to one decimal. PyMC fits the normal model with our priors.
Each side starts from a data frame, on all cores, in a process that has done the job before, so imports are left
out and caches are full. Ours is the median of 5 runs of fit, predict and summary. PyMC's is one run of building
the model from its cache, sampling, and simulating the populations; its cost does not depend on their shape.
"""

import os
from functools import partial
from pathlib import Path
from typing import Any

import job
import numpy as np
import surveys
from harness import check_agreement, figure, median_seconds, run_script, start
from peer_environment import peer_python

TARGETS = {"normal": 100, "adaptive": 50, "dpnormal": 50}
PARTS = ("building", "sampling", "prediction")


def pymc_route(python: Path, survey: surveys.Survey, *, warm_up: bool, **variables: object) -> dict[str, Any]:
    """PyMC's times, once its answers are seen to agree with ours."""
    with survey.on_disk() as folder:
        settings = {"folder": folder, "warm_up": warm_up, "draws": job.DRAWS, "chains": job.CHAINS}
        times = run_script(python, "peers/pymc_route.py", settings | {"cores": os.cpu_count()}, **variables)
        peer = dict(np.load(folder / "pymc.npz"))
    print("PyMC: " + ", ".join(f"{part} {times[part]:.3g} s" for part in PARTS))
    ours, names = job.run(survey, "normal"), ("theta", "sigma2", "rho")
    shape = (job.CHAINS, job.DRAWS // job.CHAINS, -1)
    check_agreement(
        "PyMC",
        np.dstack([job.hyperparameters(ours.fit, names), ours.estimates[0].draws.reshape(shape)]),
        np.dstack([*(peer[name] for name in names), peer["predicted"].reshape(shape)]),
    )
    return times


def main() -> None:
    options = start(__doc__)
    times = pymc_route(peer_python(options.peer_python), surveys.standard(quick=options.quick), warm_up=True)
    whole = sum(times[part] for part in PARTS)
    for skewed in (False, True):
        survey = surveys.standard(skewed=skewed, quick=options.quick)
        medians = median_seconds(*(partial(job.run, survey, model) for model in TARGETS))
        for (model, target), ours in zip(TARGETS.items(), medians, strict=True):
            if skewed:
                figure(f"Standard job, {model}, skewed responses", ("PyMC", whole), ("ours", ours))
                continue
            figure(f"Standard job, {model}", ("PyMC", whole), ("ours", ours), least=target)
            reused = ("PyMC", whole - times["building"])
            figure(f"Standard job, {model}, PyMC's building left out", reused, ("ours", ours))


if __name__ == "__main__":
    main()
