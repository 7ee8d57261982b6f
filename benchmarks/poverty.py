"""A poverty map: each area's mean, median, head count, poverty gap and Gini, from a census with 12 covariates.

The data are simulated: 300 areas, 30 households sampled in each, and log incomes that are linear in the covariates. All
times are CPU times on one thread. A cost per draw is the difference between two numbers of draws; set-up is the fit
and the first prediction at the fewer draws. The peers fit the normal model to log incomes: svy-sae by its
empirical best predictor, and NumPy by simulating every household from the fitted model. Their estimates must
be within 0.75 of our posterior sds of ours, in root mean square over the areas.
The largest census is a folder of Parquet files, made in the temporary folder (3 GB), and run in a fresh process.
"""

import json
import os
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from harness import conclude, figure, run_script, start
from job import peak_bytes
from peer_environment import peer_python

import pysurvdp as sdp

AREAS, SAMPLED, LINE = 300, 9000, 8000
COVARIATES = [f"x{index}" for index in range(12)]
STATISTICS = ["mean", "median", f"below:{LINE}", f"poverty_gap:{LINE}", "gini"]


def households(rows: int, first: int = 0) -> pd.DataFrame:
    """Four yes/no covariates, a skewed one and seven normal ones."""
    rng = np.random.default_rng([14, first])
    x = rng.normal(size=(12, rows)).round(3)
    x[:4], x[4] = x[:4] > 0.3, np.exp(0.5 * x[4]).round(3)
    columns = {"id": first + np.arange(rows), "area": rng.integers(AREAS, size=rows)}
    return pd.DataFrame(columns | dict(zip(COVARIATES, x, strict=True)))


def survey_of(census: pd.DataFrame) -> pd.DataFrame:
    rng, sample = np.random.default_rng(1), census.iloc[:SAMPLED]
    level = sample[COVARIATES] @ np.linspace(0.2, 0.05, 12) + rng.normal(0, 0.2, AREAS)[sample["area"]]
    return sample.assign(y=np.exp(9 + level + rng.normal(0, 0.5, SAMPLED)))


def timed(action: Callable[[], Any]) -> tuple[float, Any]:
    began = time.process_time()
    result = action()
    return time.process_time() - began, result


def ours(sample: pd.DataFrame, census: Any, draws: int, method: str = "auto") -> tuple[float, float, Any]:
    """The seconds of the fit and of the prediction, and the estimates."""
    options = {"area": "area", "population": census, "id": "id", "draws": draws, "rng": 1}
    fitting, fit = timed(lambda: sdp.fit(f"y ~ {' + '.join(COVARIATES)}", sample, **options))
    return fitting, *timed(lambda: fit.predict(STATISTICS, method=method))


def costs(
    sample: pd.DataFrame, census: Any, draws: tuple[int, int], method: str = "auto"
) -> tuple[float, float, Any]:
    """Set-up, the milliseconds of a draw, and the estimates."""
    (fitting, few, _), (_, many, estimates) = (ours(sample, census, count, method) for count in draws)
    return fitting + few, 1000 * (many - few) / (draws[1] - draws[0]), estimates


def by_numpy(sample: pd.DataFrame, census: pd.DataFrame, draws: int) -> tuple[float, np.ndarray]:
    """The milliseconds of one population, and the statistics' averages. The variances are moment estimates."""
    rng, census, z = np.random.default_rng(2), census.sort_values("area"), np.log(sample["y"].to_numpy())
    x, design = (np.column_stack([np.ones(len(table)), table[COVARIATES]]) for table in (sample, census))
    slopes, n = np.linalg.lstsq(x, z)[0], np.bincount(sample["area"], minlength=AREAS)
    means = np.bincount(sample["area"], z - x @ slopes, AREAS) / n
    within = ((z - x @ slopes - means[sample["area"]]) ** 2).sum() / (len(z) - AREAS)
    between = means.var() - (within / n).mean()
    shrink, offsets, sizes = between / (between + within / n), design @ slopes, np.bincount(census["area"])

    def population() -> list[list[float]]:
        effects = rng.normal(shrink * means, np.sqrt(between * (1 - shrink)))
        y, rows = (
            np.exp(offsets + np.repeat(effects, sizes) + rng.normal(0, np.sqrt(within), len(offsets))),
            [],
        )
        for own in np.split(y, np.cumsum(sizes)[:-1]):
            own.sort()
            size, poor = len(own), own[: np.searchsorted(own, LINE)]
            gini = (2 * np.arange(1, size + 1) - size - 1) @ own / (size * own.sum())
            rows.append(
                [own.mean(), own[(size - 1) // 2], len(poor) / size, (1 - poor / LINE).sum() / size, gini]
            )
        return rows

    seconds, found = timed(lambda: np.mean([population() for _ in range(draws)], axis=0))
    return 1000 * seconds / draws, found.ravel()


def check(peer: str, theirs: np.ndarray, summary: pd.DataFrame) -> None:
    gaps = (((theirs - summary["estimate"]) / summary["sd"]) ** 2).groupby(summary["statistic"]).mean() ** 0.5
    conclude(
        peer, gaps.count() >= 4 and gaps.max() <= 0.75, f"estimates differ by at most {gaps.max():.2f} sds"
    )


def without_covariates() -> None:
    """100 areas of a million units, 50 sampled in each. The mean is the yardstick."""
    rng, area = np.random.default_rng(3), np.repeat(np.arange(100), 50)
    sample = pd.DataFrame(
        {"area": area, "y": np.exp(9.3 + rng.normal(0, 0.2, 100)[area] + rng.normal(0, 0.5, 5000))}
    )
    fit = sdp.fit("y", sample, area="area", population=dict.fromkeys(range(100), 10**6), draws=1000, rng=1)
    each = {name: 10 * min(timed(lambda n=name: fit.predict(n))[0] for _ in range(3)) for name in STATISTICS}
    for name in STATISTICS[3:]:
        figure(f"A large area without covariates, {name}", (name, each[name]), ("mean", each["mean"]), "µs")


def from_parquet(folder: str, draws: int) -> dict[str, float]:
    fitting, predicting, estimates = ours(
        survey_of(pd.read_parquet(Path(folder, "0.parquet"))), folder, draws
    )
    return {
        "seconds": fitting + predicting,
        "peak_mb": peak_bytes() / 1e6,
        "N": int(estimates.summary()["N"][::5].sum()),
    }


def main() -> None:
    options = start(__doc__)
    threads, os.environ["PYSURVDP_THREADS"] = os.environ.get("PYSURVDP_THREADS", ""), "1"
    rows, draws = (100_000, (20, 100)) if options.quick else (1_000_000, (20, 4020))
    census = households(rows)
    sample = survey_of(census)
    ours(sample, census.iloc[:100_000], 4)  # loads the compiled code
    without_covariates()
    set_up, draw, estimates = costs(sample, census, draws)
    summary = estimates.summary()
    figure("A draw", ("unit by unit", costs(sample, census, (4, 16), "exact")[1]), ("ours", draw), "ms")
    plain, found = by_numpy(sample, census, 40)
    check("NumPy", found, summary)
    figure("A draw", ("NumPy", plain), ("ours", draw), "ms")
    with tempfile.TemporaryDirectory() as folder:
        sample.to_parquet(Path(folder, "sample.parquet"))
        census.to_parquet(Path(folder, "census.parquet"))
        settings = {"folder": folder, "line": LINE, "covariates": COVARIATES}
        peer = run_script(peer_python(options.peer_python), "peers/svy_sae_census.py", settings)
    names = dict(zip(peer["indicators"], STATISTICS, strict=True))
    theirs = pd.DataFrame(peer["rows"]).replace({"statistic": names})
    check("svy-sae", summary.merge(theirs, "left", ["area", "statistic"])["ebp"], summary)
    figure("A draw", ("svy-sae", 1000 * peer["seconds"]), ("ours", draw), "ms")

    census = pd.concat([census, *(households(rows, part * rows) for part in range(1, 10))], ignore_index=True)
    larger = costs(sample, census, draws)
    del census
    figure("Ten times the rows, a draw", ("ten times", larger[1]), ("once", draw), "ms", most=1.5)
    figure("Ten times the rows, set-up", ("ten times", larger[0]), ("once", set_up), most=12)
    with tempfile.TemporaryDirectory() as folder:
        for part in range(50):
            households(rows, part * rows).to_parquet(Path(folder, f"{part}.parquet"))
        large = run_script(
            sys.executable, "poverty.py", {"folder": folder, "draws": 100}, PYSURVDP_THREADS=threads
        )
    print(f"{large['N']:,} rows of Parquet, with 100 draws: {large['seconds']:.3g} s")
    figure("Fifty times the rows, from Parquet", ("peak", large["peak_mb"]), ("limit", 2000), "MB", most=1)


if __name__ == "__main__":
    warnings.simplefilter("ignore", sdp.ConvergenceWarning)
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        print(json.dumps(from_parquet(**json.loads(sys.argv[1]))))
    else:
        main()
