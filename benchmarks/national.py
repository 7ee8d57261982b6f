"""A national job's memory, and its time against a job a tenth of its size.

The job: 3,000 areas of unequal size, 300,000 sampled, 330 million people; 1,000 draws of the mean and the 85th
and 95th percentile, by area and nationally. The responses are simulated: skewed like BMI, rounded to one decimal.
Each size has a fresh process, whose peak resident memory counts everything. Times are of fit, predict and summary,
after a small job has loaded the compiled code: one run at full size, and the median of 3 at a tenth.

Last, `dpdp` is fitted with the default draws, for its convergence. That time is CPU time.
"""

import sys
import time
from typing import Any

import job
import surveys
from harness import figure, run_script, start

import pysurvdp as sdp


def measure(model: str, areas: int, repeats: int) -> dict[str, Any]:
    with surveys.national(areas).on_disk() as folder:
        settings = {"folder": folder, "model": model, "groupings": [["area"], []], "repeats": repeats}
        measured = run_script(sys.executable, "job.py", settings | {"warm_up": True})
    print(f"{model}, {areas:,} areas: {job.describe(measured)}")
    return measured


def convergence(areas: int) -> None:
    sample, population = surveys.national(areas)
    began = time.process_time()
    fit = sdp.fit("y", sample, area="area", population=population, model="dpdp", rng=1)
    seconds, table = time.process_time() - began, fit.parameters(["theta", "sigma2", "rho", "gamma"])
    print(f"dpdp, default draws: {seconds:.0f} s; at least {table['ess_bulk'].min():,.0f} effective draws")
    figure("National R-hat, dpdp", ("largest", table["r_hat"].max()), ("limit", 1.02), "", most=1)
    print(table[["r_hat", "ess_bulk"]].round(3))


def main() -> None:
    quick = start(__doc__).quick
    areas = 100 if quick else 3000
    for model in ("adaptive", "dpdp"):
        tenth, full = measure(model, areas // 10, 1 if quick else 3), measure(model, areas, 1)
        figure(f"National memory, {model}", ("peak", full["peak_mb"]), ("limit", 1000), "MB", most=1)
        figure(f"National growth, {model}", ("full", full["seconds"]), ("tenth", tenth["seconds"]), most=12)
    convergence(areas)


if __name__ == "__main__":
    main()
