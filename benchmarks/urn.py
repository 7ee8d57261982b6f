"""Prediction for one large population, against a compiled urn that draws it unit by unit.

The sample is 556 simulated BMI values, as whole numbers or with no ties, and N is 4,453,263; the model is `dp`.
Times are for 10,000 draws on one thread, and leave out the fit and compilation. Ours are medians of 5 runs of
predict. The urn makes 200 draws from the same posterior, and its time is scaled up.
"""

import os
from functools import partial
from typing import Any

import numba
import numpy as np
import pandas as pd
import surveys
from harness import check_agreement, figure, median_seconds, seconds, start

import pysurvdp as sdp

DRAWS = 10_000
SIZE = 4_453_263


@numba.njit
def urn_means(
    sample: np.ndarray, size: int, parameters: np.ndarray, rng: np.random.Generator, out: np.ndarray
) -> None:
    """Pólya's urn for each row (α, μ, σ²). A unit takes one uniform draw and two bytes, to suit the CPU's cache."""
    values, labels = np.empty(2**16), np.empty(size, np.uint16)
    for unit in range(len(sample)):
        values[unit], labels[unit] = sample[unit], unit
    for draw in range(len(out)):
        alpha, mu, variance = parameters[draw]
        count, total = len(sample), sample.sum()
        for unit in range(len(sample), size):
            place = rng.random() * (unit + alpha)
            if place < unit:
                labels[unit] = labels[int(place)]
            elif count < len(values):
                values[count], labels[unit] = rng.normal(mu, np.sqrt(variance)), count
                count += 1
            else:
                raise ValueError("The urn has too many distinct values.")
            total += values[labels[unit]]
        out[draw] = total / size


def fitted(values: np.ndarray, size: int) -> Any:
    return sdp.fit("y", pd.DataFrame({"y": values}), population=size, model="dp", draws=DRAWS, rng=1)


def main() -> None:
    size = SIZE // 20 if start(__doc__).quick else SIZE
    os.environ["PYSURVDP_THREADS"] = "1"
    rng = np.random.default_rng(556)
    values = surveys.bmi(np.zeros(556, dtype=int), rng)
    tied, billion, untied = fitted(values.round(), size), fitted(values.round(), 10**9), fitted(values, size)

    parameters = np.column_stack([tied.posterior[name].ravel() for name in ("alpha", "mu", "sigma2")])
    urn, means = partial(urn_means, values.round(), size, parameters, rng), np.empty(200)
    urn(means[:1])
    by_unit = seconds(partial(urn, means)) * DRAWS / len(means)
    exact = [partial(fit.predict, "mean", method="exact") for fit in (tied, billion)]
    check_agreement("The urn", exact[0]().draws.reshape(4, -1, 1), means.reshape(4, -1, 1))
    ours, larger = median_seconds(*exact)
    figure("Exact mean", ("urn", by_unit), ("ours", ours), least=2000)
    figure("Exact mean of a billion", ("N = 10⁹", larger), (f"N = {size:,}", ours), most=2)

    wanted = ["mean", "median", "q85", "q95"]
    without, with_ties = median_seconds(*(partial(fit.predict, wanted) for fit in (untied, tied)))
    figure("Mean and three percentiles, auto", ("no ties", without), ("whole numbers", with_ties), most=5)


if __name__ == "__main__":
    main()
