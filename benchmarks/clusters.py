"""A fit with clusters, against the same fit without them.

The sample is the standard job's, with skewed responses and weights. Its clusters have about ten units each, and either
lie within the areas or cut across them. Each figure is the median CPU time of 5 fits with the default 4,000 draws,
reading the tables and checking convergence included.
"""

import statistics
import time
import warnings

import numpy as np
import surveys
from harness import figure, start

import pysurvdp as sdp


def main() -> None:
    options, rng = start(__doc__), np.random.default_rng(1)
    sample, population = surveys.standard(skewed=True)
    within = sample.groupby(["area", sample.groupby("area").cumcount() // 10]).ngroup()
    sample = sample.assign(
        within=within, across=rng.permutation(within), weight=rng.uniform(1, 3, len(sample))
    )
    sample["y"] += rng.normal(0, 2, within.max() + 1)[sample[["within", "across"]]].sum(axis=1).round(1)
    settings = {
        "area": "area",
        "population": population,
        "weights": "weight",
        "draws": 200 if options.quick else 4000,
    }
    warnings.simplefilter("ignore", sdp.ConvergenceWarning)

    def cpu_seconds(model: str, clusters: str | None) -> float:
        began = time.process_time()
        sdp.fit("y", sample, model=model, clusters=clusters, rng=1, **settings)
        return time.process_time() - began

    for model in ("adaptive", "dpnormal", "normal"):
        rounds = [[cpu_seconds(model, clusters) for clusters in (None, "within", "across")] for _ in range(6)]
        plain, *others = (statistics.median(times) for times in zip(*rounds[1:], strict=True))
        for name, seconds in zip(("within", "across"), others, strict=True):
            figure(f"{model}, clusters {name} areas", ("with", seconds), ("without", plain), most=1.5)


if __name__ == "__main__":
    main()
