"""Whole jobs: many covariates, a large census, long series and crossed groups; against an earlier checkout too.

Each job has a fresh process with one thread, in which a tiny job of its kind has loaded the compiled code. Times are
CPU times of fit and predict. The data are simulated. --against FOLDER runs the same jobs on that checkout, and
--households FILE takes a Parquet table of real households, with the columns area and y, for the job of covariates.
A census's set-up is its whole job with 4 draws.
"""

import json
import resource
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from harness import ROOT, common_options, figure, run_script
from peer_environment import peer_python

STATISTICS = ["mean", "median", "q90", "below:1"]


def census(rng, rows, areas, columns):
    x = {
        f"x{k}": rng.normal(size=rows) if k % 2 else rng.integers(2, size=rows, dtype=np.int8)
        for k in range(columns)
    }
    table = pd.DataFrame({"area": rng.integers(areas, size=rows), **x})
    line = sum(values * rng.normal(0, 0.8 / columns**0.5) for values in x.values())
    return table.assign(y=np.exp(line + rng.normal(0, 0.2, areas)[table["area"]] + rng.normal(0, 0.6, rows)))


def covariates(rng, columns=72, rows=24_000, areas=120, n=2500, dot=False, file=None, disk=None, **options):
    table = pd.read_parquet(file) if file else census(rng, rows, areas, columns)
    if file and not dot:
        table = pd.get_dummies(table.set_index("area"), drop_first=True, dtype=float).reset_index()
        common = [name for name in table if name in ("area", "y") or (table[name] != 0).mean() >= 0.02]
        table = table[common].rename(
            columns=lambda name: name if name in ("area", "y") else f"x{common.index(name)}"
        )
    names = table.columns.drop(["area", "y"])
    if file and not dot:  # The second release refuses collinear terms.
        x = table.sample(n, random_state=1)[names]
        names = names[np.abs(np.diag(np.linalg.qr(x - x.mean(), mode="r"))) > 1e-6]
    terms = "." if dot else " + ".join(names)
    table["id"] = np.arange(len(table))
    sample, population = table.sample(n, random_state=1), table.drop(columns="y")
    if disk:
        population.to_parquet(disk)
    return f"y ~ {terms}", sample, disk or population, {"id": "id", **options}


def write_census(folder, rows):
    """300 areas and 60 columns, in parts of 250,000 rows; and a sample of 6,000."""
    Path(folder, "census").mkdir()
    table, samples = census(np.random.default_rng(1), 250_000, 300, 60), []
    for start in range(0, rows, len(table)):
        part = table.assign(id=start + table.index)
        part.drop(columns="y").to_parquet(f"{folder}/census/{start:09}.parquet")
        samples.append(part.sample(6000 * len(table) // rows, random_state=start))
    pd.concat(samples).to_parquet(f"{folder}/sample.parquet")


def on_disk(rng, folder, **options):
    return "y ~ .", pd.read_parquet(f"{folder}/sample.parquet"), f"{folder}/census", {"id": "id", **options}


def series(rng, areas, periods, neighbours=False, **options):
    sizes = pd.MultiIndex.from_product([range(areas), range(periods)], names=["area", "period"]).to_frame(
        index=False
    )
    sample = sizes.loc[sizes.index.repeat(10)]
    y = rng.normal(size=areas)[sample["area"]] + 0.2 * rng.normal(size=periods).cumsum()[sample["period"]]
    if neighbours:
        side, own = int(areas**0.5), np.arange(areas)
        pairs = pd.DataFrame({"a": np.tile(own, 2), "b": np.append(own + 1, own + side)})
        options["neighbours"] = pairs[pairs["b"] < areas]
    return (
        "y",
        sample.assign(y=y + rng.normal(size=len(y))),
        sizes.assign(N=1_000_000),
        {"time": "period", **options},
    )


def crossed(rng, levels, **options):
    table = pd.DataFrame(
        rng.integers([50, levels, levels], size=(50 * levels, 3)), columns=["area", "a", "b"]
    )
    y = sum(rng.normal(0, 0.5, max(levels, 50))[table[name]] for name in table) + rng.normal(size=len(table))
    return "y ~ (1 | a) + (1 | b)", table.assign(y=y)[: 10 * levels], table, options


def sizes(rng, areas, n, **options):
    area = np.repeat(np.arange(areas), n)
    sample = pd.DataFrame(
        {
            "area": area,
            "y": np.exp(rng.normal(0, 0.1, areas)[area] + rng.normal(3.2, 0.2, len(area))).round(1),
        }
    )
    return "y", sample, pd.Series(1000 * n, range(areas)), options


TINY = {
    covariates: {"rows": 3000, "areas": 5, "n": 400},
    series: {"areas": 9, "periods": 3},
    crossed: {"levels": 20},
    sizes: {"areas": 5},
}


def prepare(kind, **settings):
    """What runs the job, and returns the seconds of its fit and its prediction."""
    import pysurvdp as sdp

    formula, sample, population, options = kind(np.random.default_rng(1), **settings)

    def run():
        began = time.process_time()
        fit = sdp.fit(formula, sample, area="area", population=population, rng=1, **options)
        fitted = time.process_time()
        fit.predict(STATISTICS).summary()
        return {"fit": fitted - began, "predict": time.process_time() - fitted}

    return run


def measure(kind, **settings):
    warnings.simplefilter("ignore")
    kind = globals()[kind]
    if kind in TINY:
        tiny = (
            settings
            | TINY[kind]
            | {"draws": 8}
            | ({"file": None, "disk": None} if kind is covariates else {})
        )
        prepare(kind, **tiny)()
    return prepare(kind, **settings)() | {"peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def main():
    parser = common_options(__doc__)
    parser.add_argument("--against", type=Path)
    parser.add_argument("--households")
    options = parser.parse_args()
    print(__doc__)
    scale, taken = 10 if options.quick else 1, {}

    def seconds(name, kind, earlier=False, **settings):
        settings = {"kind": kind, "draws": 4000} | settings
        settings["draws"] //= scale
        for label, folder in [("now", ROOT), ("earlier", options.against)][
            : 1 + bool(earlier and options.against)
        ]:
            threads = {"PYSURVDP_THREADS": 1, "OPENBLAS_NUM_THREADS": 1}
            found = run_script(sys.executable, "whole_jobs.py", settings, PYTHONPATH=folder, **threads)
            print(
                f"{name}, {label}: {found['fit']:.3g} s to fit, {found['predict']:.3g} s to predict",
                flush=True,
            )
            taken[name, label] = found["fit"] + found["predict"]

    def ratio(name, above, below, **target):
        above, below = (side if isinstance(side, tuple) else (side, "now") for side in (above, below))
        if above in taken:
            figure(name, *((", ".join(side), taken[side]) for side in (above, below)), **target)

    def gain(name, least):
        ratio(name, (name, "earlier"), name, least=least)

    seconds("written out", "covariates", True, file=options.households)
    seconds("y ~ .", "covariates", file=options.households, dot=True)
    gain("written out", 4)
    ratio("y ~ .", ("written out", "earlier"), "y ~ .", least=3)
    with tempfile.TemporaryDirectory() as folder:
        if not (file := options.households):
            census(np.random.default_rng(1), 24_000, 120, 72).to_parquet(
                file := f"{folder}/households.parquet"
            )
        settings = {"file": file, "n": 2500, "refits": 1 if options.quick else 5, "bootstrap": 200}
        peer = run_script(
            peer_python(options.peer_python), "peers/gpboost_route.py", settings, OMP_NUM_THREADS=1
        )
    figure("Intervals", ("GPBoost", peer["seconds"]), ("y ~ .", taken["y ~ .", "now"]), least=20)
    for columns in (10, 100):
        seconds(f"{columns} covariates", "covariates", columns=columns, draws=1000)
    ratio("Ten times the covariates", "100 covariates", "10 covariates", most=12)
    large = {"rows": 2_500_000 // scale, "areas": 300, "columns": 12, "n": 6000, "draws": 4 * scale}
    with tempfile.TemporaryDirectory() as folder:
        seconds("census in memory", "covariates", True, **large)
        seconds("census in Parquet", "covariates", True, disk=f"{folder}/census.parquet", **large)
    gain("census in memory", 2.5)
    ratio("Memory against Parquet", "census in memory", "census in Parquet", most=1)
    with tempfile.TemporaryDirectory() as folder:
        write_census(folder, 10_000_000 // scale)
        found = run_script(
            sys.executable, "whole_jobs.py", {"kind": "on_disk", "folder": folder, "draws": 200}
        )
    print(f"Ten million rows of 60 columns: {found['fit']:.3g} s to fit, {found['predict']:.3g} s to predict")
    figure("Their peak memory", ("ours", found["peak"]), ("the limit", 2), "GB", most=1)
    for periods in (10, 100):
        seconds(f"{periods} periods", "series", periods == 100, areas=50 // scale, periods=periods, draws=200)
    ratio("Ten times the periods", "100 periods", "10 periods", most=12)
    gain("100 periods", 2)
    for areas in (100, 1000):
        seconds(f"{areas} neighbours", "series", areas=areas // scale, periods=10, neighbours=True, draws=100)
    ratio("Ten times the areas, with neighbours and time", "1000 neighbours", "100 neighbours")
    for levels in (100, 1000):
        seconds(f"{levels} levels", "crossed", levels=levels // scale, draws=100)
    ratio("Ten times the crossed levels", "1000 levels", "100 levels", most=15)
    for name, areas, n in (("50 areas", 50, 180), ("3,000 areas", 3000 // scale, 100)):
        seconds(name, "sizes", True, areas=areas, n=n, draws=1000 if areas > 50 else 4000)
        gain(name, 1 / 1.1)


if __name__ == "__main__":
    if sys.argv[1:] and sys.argv[1].startswith("{"):
        print(json.dumps(measure(**json.loads(sys.argv[1]))))
    else:
        main()
