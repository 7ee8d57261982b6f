"""Effective draws per CPU second of `fit_categorical`, as a ratio to JAGS on the same data and model.

    python benchmarks/categorical.py [--seconds 120]

The data are the simulated clusters of the Slovenian survey: 139 × 3 × 5 people, 8 cells, 30% partial answers.
The worst parameter counts. JAGS gets the clusters as Pólya urns, its best form here: with Dirichlet nodes it
underflows in the rare cells and stops. Its compilation and burn-in are free, while our time is the whole
call. The exit status is 1 if a ratio is under 20 or the posteriors disagree. Needs Rscript with rjags.
"""

import argparse
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pysurvdp as sdp
from pysurvdp.results.fits.diagnostics import convergence

QUESTIONS = ["attendance", "independence", "secession"]
TARGET = 20

SHARED = """
for (i in 1:8) { g[i] ~ dgamma(1, 1); p[i] <- g[i] / sum(g) }
for (k in 1:length(partial)) { agrees[k] ~ dbern(allowed[partial[k], cell[partial[k]]]) }
"""
# JAGS has no improper prior; the bound on κ^(−1/2) lies far outside the posterior.
STAGES = {
    2: "root ~ dunif(0, 10); kappa <- 1 / root^2; for (l in 1:leaves) { a[l, 1:8] <- kappa * p }",
    3: """
kappa ~ dgamma(0.1, 0.01); eta_shape ~ dgamma(0.1, 0.01); inverse ~ dgamma(3, 200); eta_mean <- 1 / inverse
for (j in 1:max(psu)) {
  relative[j] ~ dgamma(eta_shape, eta_shape); eta[j] <- eta_mean * relative[j]
  for (i in 1:8) {  # Gamma(kappa * p), in a form that mixes when the shape is small
    above[j, i] ~ dgamma(kappa * p[i] + 1, kappa); u[j, i] ~ dunif(0, 1)
    h[j, i] <- above[j, i] * u[j, i]^(1 / (kappa * p[i]))
  }
  weights[j, 1:8] <- eta[j] * h[j, ] / sum(h[j, ])
}
for (l in 1:leaves) { a[l, 1:8] <- weights[psu[l], ] }
""",
}
URNS = """
for (i in 1:8) { seen[length(leaf) + 1, i] <- 0 }
for (n in 1:length(leaf)) {
  cell[n] ~ dcat(a[leaf[n], ] + seen[before[n], ])
  seen[n, 1:8] <- seen[before[n], ] + identity[cell[n], ]
}
"""
RUNNER = """
options(warn = -1); suppressMessages(library(rjags))
people <- read.csv("people.csv"); allowed <- as.matrix(people[, 1:8]); leaf <- people$leaf
seconds <- as.numeric(commandArgs(TRUE)[1]); watched <- commandArgs(TRUE)[-1]
partial <- which(rowSums(allowed) > 1); first <- !duplicated(leaf); likely <- max.col(allowed, "last")
data <- list(allowed = allowed, leaf = leaf, leaves = max(leaf), psu = people$psu[first], partial = partial,
  agrees = rep(1, length(partial)), cell = replace(likely, partial, NA), identity = diag(8),
  before = ifelse(first, length(leaf) + 1, seq_along(leaf) - 1))
start <- list(cell = replace(likely, -partial, NA), g = 8 * (tabulate(likely, 8) + 20) / length(leaf),
  .RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
start <- c(start, if ("eta_mean" %in% watched) list(kappa = 80, eta_shape = 5, inverse = 0.02) else list(root = 0.1))
model <- jags.model("model.bug", data, start, n.adapt = 200, quiet = TRUE)
clock <- function() sum(proc.time()[1:2])
began <- clock(); while (clock() - began < seconds / 5) update(model, 20, progress.bar = "none")
began <- clock(); draws <- NULL
while (clock() - began < seconds)
  draws <- rbind(draws, as.matrix(coda.samples(model, watched, 100, progress.bar = "none")))
write.csv(cbind(draws, seconds = clock() - began), "draws.csv", row.names = FALSE)
"""


def jags_table(sample: pd.DataFrame, area: list[str]) -> pd.DataFrame:
    """The cells that each person's answers allow. Complete answers come first, which suits the urns."""
    cells = np.array(list(np.ndindex(2, 2, 2)))
    given = sample[QUESTIONS].apply(lambda answers: answers.map({"no": 0, "yes": 1})).to_numpy()[:, None]
    allowed = ((given == cells) | np.isnan(given)).all(axis=2).astype(int)
    table = pd.DataFrame(allowed).assign(choices=allowed.sum(axis=1))[allowed.sum(axis=1) < 8]
    for name, columns in (("leaf", area), ("psu", ["psu"])):
        table[name] = sample.loc[table.index].groupby(columns).ngroup() + 1
    return table.sort_values(["leaf", "choices"])


def run_jags(table: pd.DataFrame, model: str, names: list[str], seconds: float) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        table.to_csv(folder / "people.csv", index=False)
        (folder / "model.bug").write_text(f"model {{{model}}}")
        (folder / "run.R").write_text(RUNNER)
        command = ["Rscript", "run.R", str(seconds), "p", *names]
        subprocess.run(command, cwd=folder, check=True)
        draws = pd.read_csv(folder / "draws.csv")
    return draws[[f"p[{i}]" for i in range(1, 9)] + names].to_numpy()[None], draws["seconds"].iloc[0]


def largest_z(ours: np.ndarray, theirs: np.ndarray) -> float:
    """The largest difference in standard errors, between the mean ranks of two sets of draws."""
    pooled = np.sort(ours.reshape(-1, ours.shape[2]), axis=0)
    ranks = [
        np.searchsorted(pooled[:, i], theirs[0, :, i]).mean() / len(pooled) for i in range(ours.shape[2])
    ]
    variance = sum(1 / 12 / convergence(draws, tail=False)["ess_bulk"] for draws in (ours, theirs))
    return float(np.max(np.abs(np.array(ranks) - 0.5) / np.sqrt(variance)))


def measure(psus: int, design: dict[str, int], size: int, seconds: float) -> tuple[float, float, float]:
    """On the first PSUs: the ratio of speeds, JAGS's effective draws, and the largest difference."""
    sample, area = sdp.datasets.load("slovenia_simulated"), list(design)
    sample = sample[sample["psu"].rank(method="dense") <= psus].reset_index(drop=True)
    names = ["kappa", "eta_mean", "eta_shape"] if len(area) == 2 else ["kappa"]
    arguments = {"area": area, "population": sdp.equal_clusters(design, size, sample=sample), "missing": "dk"}
    began = time.process_time()
    posterior = sdp.fit_categorical(QUESTIONS, sample, **arguments, rng=1).posterior
    spent = time.process_time() - began
    ours = np.dstack([posterior[name] for name in ["p", *names]])
    model = SHARED + STAGES[len(area) + 1] + URNS
    theirs, their_time = run_jags(jags_table(sample, area), model, names, seconds)
    effective, found = (convergence(draws, tail=False)["ess_bulk"].min() for draws in (ours, theirs))
    z = largest_z(ours, theirs)
    print(
        f"{len(area) + 1} stages, {psus} PSUs: {effective:.0f} effective draws in {spent:.1f} s; JAGS "
        f"{found:.0f} in {their_time:.0f} s; largest difference {z:.1f} standard errors",
        flush=True,
    )
    return effective / spent / (found / their_time), found, z


def compare(design: dict[str, int], size: int, seconds: float) -> bool:
    """JAGS may not converge at full size, so a small sample checks the answers first. It also compiles."""
    agrees = measure(6, design, size, seconds / 2)[2] < 4
    ratio, found, z = measure(139, design, size, seconds)
    print(
        f"ratio {ratio:.0f} (target {TARGET}){'' if found >= 100 else '; rough, as JAGS has not converged'}"
    )
    return ratio >= TARGET and agrees and (z < 4 or found < 100)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--seconds", type=float, default=120, help="CPU time for each run of JAGS")
    budget = parser.parse_args().seconds
    passed = [compare({"psu": 1000}, 1600, budget), compare({"psu": 1000, "ssu": 16}, 100, budget)]
    sys.exit(not all(passed))
