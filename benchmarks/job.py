"""pysurvdp's side of the benchmarks: fit, predict and summarise through the public API.

As a script it does one job in a fresh process, with its settings and its measurements in JSON.
"""

import json
import resource
import statistics
import sys
import time
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from surveys import Survey

import pysurvdp as sdp

STATISTICS = ["mean", "q85", "q95"]
DRAWS = 1000
CHAINS = 4


class Result(NamedTuple):
    fit: Any
    estimates: list[Any]
    """One for each grouping."""
    seconds: dict[str, float]
    warnings: list[str]


def run(
    survey: Survey,
    model: str,
    *,
    formula: str = "y",
    draws: int = DRAWS,
    groupings: Sequence[Sequence[str]] = (["area"],),
    **options: Any,
) -> Result:
    options |= {"area": "area", "model": model, "draws": draws, "chains": CHAINS, "rng": 1}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", sdp.SurveyWarning)
        began = time.perf_counter()
        fit = sdp.fit(formula, survey.sample, population=survey.population, **options)
        seconds, estimates = {"fit": time.perf_counter() - began}, []
        for by in groupings:
            began = time.perf_counter()
            estimates.append(fit.predict(STATISTICS, by=by))
            if not np.isfinite(estimates[-1].summary()[["estimate", "sd"]]).all(axis=None):
                raise RuntimeError(f"Model {model!r} left some estimates empty.")
            seconds[f"by {', '.join(by)}" if by else "whole population"] = time.perf_counter() - began
    return Result(fit, estimates, seconds, [str(one.message) for one in caught])


def hyperparameters(fit: Any, names: Sequence[str]) -> np.ndarray:
    """Draws shaped (chain, draw, name)."""
    return np.stack([fit.posterior[name] for name in names], axis=2)


def describe(measured: dict[str, Any]) -> str:
    """The parts of a job's time, and its warnings, from what this script prints."""
    parts = ", ".join(f"{name} {seconds:.3g} s" for name, seconds in measured["parts"].items())
    return f"{parts}; " + (
        f"warned: {' '.join(measured['warnings'])}" if measured["warnings"] else "no warning"
    )


def peak_bytes() -> int:
    """This process's peak resident memory. On Linux `getrusage` would count the parent's too."""
    status = Path("/proc/self/status")
    if status.exists():
        return 1024 * int(status.read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main(folder: str, *, warm_up: bool = False, repeats: int = 1, **settings: Any) -> dict[str, Any]:
    """The job on a survey's files. To `warm_up` is to load the libraries and compiled code by a small job."""
    survey = Survey(*(pd.read_csv(Path(folder, f"{name}.csv")) for name in Survey._fields))
    if warm_up:
        run(Survey(*(table[table["area"] < 10] for table in survey)), **settings | {"draws": 40})
    times = []
    for _ in range(repeats):
        result = run(survey, **settings)
        times.append(sum(result.seconds.values()))
    kept = [*result.fit.posterior.values(), *(estimates.draws for estimates in result.estimates)]
    return {
        "seconds": statistics.median(times),
        "parts": result.seconds,
        "warnings": result.warnings,
        "peak_mb": peak_bytes() / 1e6,
        "results_mb": sum(array.nbytes for array in kept) / 1e6,
    }


if __name__ == "__main__":
    print(json.dumps(main(**json.loads(sys.argv[1]))))
