"""A national job's memory, and its time against a job a tenth of its size.

The job: 3,000 areas of unequal size, 300,000 sampled, 330 million people; 1,000 draws of the mean and the 85th
and 95th percentile, by area and nationally. The responses are simulated: skewed like BMI, rounded to one decimal.
Each size has a fresh process, whose peak resident memory counts everything. Times are of fit, predict and summary,
after a small job has loaded the compiled code: one run at full size, and the median of 3 at a tenth.
"""

import sys
from typing import Any

import job
import surveys
from harness import figure, run_script, start


def measure(model: str, areas: int, repeats: int) -> dict[str, Any]:
    with surveys.national(areas).on_disk() as folder:
        settings = {"folder": folder, "model": model, "groupings": [["area"], []], "repeats": repeats}
        measured = run_script(sys.executable, "job.py", settings | {"warm_up": True})
    print(f"{model}, {areas:,} areas: {job.describe(measured)}")
    return measured


def main() -> None:
    quick = start(__doc__).quick
    areas = 100 if quick else 3000
    for model in ("adaptive", "dpdp"):
        tenth, full = measure(model, areas // 10, 1 if quick else 3), measure(model, areas, 1)
        figure(f"National memory, {model}", ("peak", full["peak_mb"]), ("limit", 1000), "MB", most=1)
        figure(f"National growth, {model}", ("full", full["seconds"]), ("tenth", tenth["seconds"]), most=12)


if __name__ == "__main__":
    main()
