"""The time of a job from R, as a ratio to the same job from Python. The target is at most 1.3.

Usage: python benchmarks/r_overhead.py [--repeats 5]

A job is a fit of a data frame in memory, and the table of its predictions. Each language runs it once
untimed, which leaves out start-up, and then they take turns. The fastest run of each counts.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import pysurvdp as sdp

TARGET = 1.3
STATISTICS = ["mean", "q85", "q95"]

# For each line "folder model" that it reads, it runs the job and prints the seconds and a checksum.
WORKER = """
library(survdp)
input <- file("stdin", "r")
while (length(words <- scan(input, "", nlines = 1, sep = "\\t", quiet = TRUE))) {
  tables <- lapply(file.path(words[1], c("sample.csv", "population.csv")), read.csv)
  seconds <- system.time(suppressWarnings({
    fit <- survdp(y ~ 1, tables[[1]], tables[[2]], ~area, words[2], rng = 1)
    table <- predict(fit, commandArgs(TRUE))
  }))[["elapsed"]]
  cat(seconds, sprintf("%.17g\\n", sum(table$estimate)))
  flush(stdout())
}
"""


def surveys():
    """Each job's name, model, sample and population."""
    names = {"county": "area", "api00": "y"}
    schools = [sdp.datasets.load(name).rename(columns=names) for name in ("api_sample", "api_counties")]
    yield "California schools", "adaptive", *schools
    yield "California schools", "dpdp", *schools
    rng, areas = np.random.default_rng(1), np.array([f"area {i}" for i in range(100)])
    index = rng.integers(len(areas), size=10_000)
    y = np.round(rng.normal(50, 3, len(areas))[index] + rng.gamma(4, 3, len(index)), 1)
    population = pd.DataFrame({"area": areas, "N": 10_000})
    yield (
        "Simulated, 10,000 in 100 areas",
        "adaptive",
        pd.DataFrame({"area": areas[index], "y": y}),
        population,
    )


def in_python(model, sample, population):
    start = time.perf_counter()
    with warnings.catch_warnings(action="ignore"):
        fit = sdp.fit("y", sample, area="area", population=population, model=model, rng=1)
        table = fit.predict(STATISTICS).summary()
    return time.perf_counter() - start, table["estimate"].sum()


def in_r(worker, folder, model):
    print(folder, model, sep="\t", file=worker.stdin, flush=True)
    if not (line := worker.stdout.readline()):
        sys.exit("R stopped; its message is above.")
    return tuple(map(float, line.split()))


def start_r(folder):
    libraries = os.pathsep.join([str(folder), *filter(None, [os.environ.get("R_LIBS")])])
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable, "R_LIBS": libraries}
    package = Path(__file__).resolve().parents[1] / "rpkg"
    subprocess.run(["R", "CMD", "INSTALL", f"--library={folder}", package], check=True, capture_output=True)
    (folder / "worker.R").write_text(WORKER)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    return subprocess.Popen(
        ["Rscript", folder / "worker.R", *STATISTICS], env=environment, text=True, **pipes
    )


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--repeats", type=int, default=5)
    repeats, ratios = parser.parse_args().repeats, []
    print("| Job | Model | Python, s | R, s | Ratio |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as name, start_r(folder := Path(name)) as worker:
        for job, model, sample, population in surveys():
            sample.to_csv(folder / "sample.csv", index=False)
            population.to_csv(folder / "population.csv", index=False)
            runs = np.array(
                [
                    [in_python(model, sample, population), in_r(worker, folder, model)]
                    for _ in range(repeats + 1)
                ]
            )
            np.testing.assert_allclose(runs[:, 1, 1], runs[:, 0, 1], rtol=1e-12, err_msg="The jobs differ.")
            python, r = runs[1:, :, 0].min(axis=0)
            ratios.append(r / python)
            print(f"| {job} | `{model}` | {python:.2f} | {r:.2f} | {ratios[-1]:.2f} |", flush=True)
    if max(ratios) > TARGET:
        sys.exit(f"A ratio is above the target of {TARGET}.")


if __name__ == "__main__":
    main()
