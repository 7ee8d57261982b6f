"""Convergence and relative cost of the papers' models with their defaults.

    python benchmarks/models.py [stacks] [examples] [areas]

Times are CPU times, given as ratios within one run. The exit status is 1 if a target is missed.
"""

import sys
import time
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import pysurvdp as sdp
from pysurvdp.models.registry import BASELINES
from pysurvdp.models.specification import STACKS

AREA_LEVEL = ("mu", "area_mu", "alpha")


def measure(sample: pd.DataFrame, response: str = "y", **options: Any) -> dict[str, Any]:
    """A fit's CPU time, its hyperparameters' worst R-hat and effective size, and whether it warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        start = time.process_time()
        fit = sdp.fit(response, sample, rng=1, **options)
        seconds = time.process_time() - start
    table = fit.parameters([name for name in fit.posterior if name not in AREA_LEVEL or not fit.area])
    return {
        "seconds": seconds,
        "r_hat": table["r_hat"].max(),
        "effective": table["ess_bulk"].min(),
        "warned": any(issubclass(one.category, sdp.ConvergenceWarning) for one in caught),
    }


def converged(row: dict[str, Any]) -> bool:
    return row["r_hat"] < 1.01 and row["effective"] >= 400 and not row["warned"]


def thesis_design() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Simulated whole-number BMI values of 6,000 people, in 35 areas of 12 unequal sub-areas."""
    rng = np.random.default_rng(1)
    shares = (rng.lognormal(0, 0.6, (35, 1)) * rng.lognormal(0, 0.8, (35, 12))).ravel()
    leaf = rng.choice(420, 6000, p=shares / shares.sum())
    effects = rng.normal(2.78, 0.04, (35, 1)) + rng.normal(0, 0.075, (35, 12))
    population = pd.DataFrame({"outer": np.arange(420) // 12, "inner": np.arange(420) % 12, "N": 10_000})
    bmi = np.round(10 + rng.lognormal(effects.ravel()[leaf], 0.3))
    return population.loc[leaf, ["outer", "inner"]].assign(y=bmi).reset_index(drop=True), population


def stacks() -> bool:
    """Every model converges, and none takes over 20 times as long as two-level `dpm`."""
    names = {"county": "outer", "dnum": "inner", "api00": "y"}
    schools = [sdp.datasets.load(name).rename(columns=names) for name in ("api_sample", "api_districts")]
    cells: dict[str, str] = {}
    met = True
    for sample, population in (schools, thesis_design()):
        sizes = population.groupby("outer")["N"].sum()
        rows = {model: measure(sample, area="outer", population=sizes, model=model) for model in STACKS[2]}
        for model in STACKS[3]:
            rows[model] = measure(sample, area=["outer", "inner"], population=population, model=model)
        for model, row in rows.items():
            ratio = row["seconds"] / rows["dpm"]["seconds"]
            cells[model] = (
                f"{cells.get(model, '')} {row['r_hat']:.3f} | {row['effective']:,.0f} | {ratio:.1f} |"
            )
            met &= converged(row) and ratio <= 20
    print("| Model | Schools: R-hat | Effective | Time | Simulated: R-hat | Effective | Time |")
    print("\n".join(f"| `{model}` |{text}" for model, text in cells.items()))
    return met


def example_fits() -> Iterator[tuple[str, pd.DataFrame, str, dict[str, Any]]]:
    """Each baseline on each continuous example, without areas and with them."""
    schools = ("api_sample", "api_population", "apisrs", "apistrat", "apiclus1", "apiclus2")
    for name, response in (
        *((name, "api00") for name in schools),
        ("nhanes_bmi", "bmi"),
        ("family_income", "income"),
    ):
        sample = sdp.datasets.load(name)
        common = {"weights": "pw"} if "pw" in sample else {}
        size = 6194 if name in schools else 648 if name == "family_income" else 10**8
        for baseline in BASELINES:
            yield name, sample, response, common | {"population": size, "baseline": baseline}
        if name != "family_income":
            area = "county" if name in schools else "race"
            sizes = (
                sdp.datasets.load("api_counties") if name in schools else dict.fromkeys(sample[area], 10**7)
            )
            for baseline in BASELINES[:3]:
                for model in STACKS[2]:
                    options = {"area": area, "population": sizes, "model": model, "baseline": baseline}
                    yield name, sample, response, common | options


def examples() -> bool:
    rows = []
    for name, sample, response, options in example_fits():
        rows.append(measure(sample, response, **options))
        if not converged(rows[-1]):
            print(
                "Not converged:", name, options.get("model", "dp"), options["baseline"], rows[-1], flush=True
            )
    table = pd.DataFrame(rows)
    print(
        f"{len(table)} fits: largest R-hat {table['r_hat'].max():.3f}, least effective draws "
        f"{table['effective'].min():,.0f}, warnings {table['warned'].sum()}"
    )
    return all(map(converged, rows))


def areas() -> bool:
    """`dpdp` on ten times the areas takes at most twelve times as long. The area means are normal, its hardest case."""
    seconds = []
    for count in (300, 3000):
        rng, area = np.random.default_rng(2), np.repeat(np.arange(count), 100)
        sample = pd.DataFrame({"area": area, "y": rng.normal(rng.normal(27, 1.5, count)[area], 5).round(1)})
        row = measure(
            sample, area="area", population=dict.fromkeys(range(count), 10_000), model="dpdp", draws=1000
        )
        seconds.append(row["seconds"])
        print(
            f"| {count:,} | {row['r_hat']:.3f} | {row['effective']:,.0f} | {seconds[-1] / seconds[0]:.1f} |"
        )
    return seconds[1] <= 12 * seconds[0]


def main() -> int:
    parts = {part.__name__: part for part in (stacks, examples, areas)}
    sample = sdp.datasets.load("api_sample")
    measure(
        sample, "api00", area="county", population=sdp.datasets.load("api_counties"), model="dpdp", draws=40
    )
    missed = [name for name in sys.argv[1:] or parts if not parts[name]()]
    print(f"Targets missed: {', '.join(missed) or 'none'}")
    return bool(missed)


if __name__ == "__main__":
    sys.exit(main())
