"""Benchmarking, aggregating, standardising, deriving, comparing and pooling 3,000 areas with 4,000 draws.

The draws are simulated shares, in 30 regions. For standardisation each area has three age groups. Times are the CPU
seconds of a second run, against a limit of two.
"""

import time

import numpy as np
import pandas as pd
from harness import figure, start
from scipy import special

import pysurvdp as sdp


def simulated(fit: sdp.Fit, groups: pd.DataFrame, seed: int = 1) -> sdp.Estimates:
    rng = np.random.default_rng(seed)
    draws = special.expit(rng.normal(rng.normal(-1.5, 0.6, len(groups)), 0.3, (4000, len(groups))))
    rows = groups.assign(
        statistic="below:500", n=10, N=np.random.default_rng(0).integers(200, 20_000, len(groups))
    )
    return sdp.Estimates(rows, draws, fit)


def main() -> None:
    count = 90 if start(__doc__).quick else 3000
    fit = sdp.fit("income", sdp.datasets.load("family_income"), population=648, rng=1)
    areas = pd.DataFrame({"region": np.arange(count) % 30, "area": range(count)})
    shares, other = simulated(fit, areas), simulated(fit, areas, 2)
    ages = simulated(fit, areas.merge(pd.DataFrame({"age": [1, 2, 3]}), how="cross"))
    targets = pd.DataFrame({"region": range(30), "estimate": np.linspace(0.15, 0.25, 30), "sd": 0.01})
    operations = {
        "benchmark to regions": lambda: shares.benchmark(targets),
        "benchmark to one mean": lambda: shares.benchmark(mean=0.2),
        "aggregate": lambda: shares.aggregate("region"),
        "summary with subtotals": lambda: shares.summary(subtotals=True),
        "standardise": lambda: ages.standardise("age", {1: 5, 2: 3, 3: 2}),
        "derive": lambda: shares.derive(odds="`below:500` / (1 - `below:500`)"),
        "ratios": lambda: shares.differences((0, 0), ratio=True),
        "ranks": lambda: shares.ranks(top=10),
        "ranks within regions": lambda: shares.ranks(within="region", top=10),
        "pool of two": lambda: sdp.pool([shares, other]),
    }
    for name, operation in operations.items():
        operation()
        began = time.process_time()
        operation()
        figure(f"Figures: {name}", ("ours", time.process_time() - began), ("limit", 2), most=1)


if __name__ == "__main__":
    main()
