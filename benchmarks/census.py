"""Memory with a census of a million rows and a continuous covariate, at two numbers of draws.

The job: y ~ x on 5,000 sampled units in 100 areas, simulated; each area's mean and 85th and 95th percentile.
Each run has a fresh process with compiled code cached, whose peak resident memory counts everything. The growth
leaves out the results themselves (the posterior and the predicted draws), and allows 5% for the allocator.
"""

import sys

import job
import surveys
from harness import figure, run_script, start


def main() -> None:
    quick = start(__doc__).quick
    rows, counts = (50_000, (20, 80)) if quick else (1_000_000, (100, 400))
    with surveys.census(rows).on_disk() as folder, surveys.census(50_000).on_disk() as small:
        for model in ("adaptive", "dpnormal"):
            settings, beyond = {"model": model, "formula": "y ~ x", "id": "id"}, []
            run_script(sys.executable, "job.py", settings | {"folder": small, "draws": 8})  # fills the cache
            for draws in counts:
                measured = run_script(sys.executable, "job.py", settings | {"folder": folder, "draws": draws})
                print(f"{model}, {draws} draws: {job.describe(measured)}")
                beyond.append((f"{draws} draws", measured["peak_mb"] - measured["results_mb"]))
            figure(f"Census memory, {model}", ("peak", measured["peak_mb"]), ("limit", 2000), "MB", most=1)
            figure(f"Census growth with draws, {model}", beyond[1], beyond[0], "MB", most=1.05)


if __name__ == "__main__":
    main()
