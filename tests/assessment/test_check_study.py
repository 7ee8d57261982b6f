"""The check beside the true coverage, on real populations. Run with `pytest -s -m long -k check_study`."""

import runpy
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp

pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore::pysurvdp.SurveyWarning")]
POPULATIONS = runpy.run_path(str(Path(__file__).parents[2] / "vignettes/populations.py"))
REPLICATES, SAMPLES = 80, 5


def units(population, rng):
    """3, 8, 20 and 50 units an area, in rotation."""
    areas = population.groupby("area")
    return pd.concat(
        rows.sample([3, 8, 20, 50][i % 4], random_state=rng) for i, (_, rows) in enumerate(areas)
    )


def clusters(population, rng):
    """1, 2, 4 and 8 clusters an area, in rotation, and up to 12 units of each."""
    parts = []
    for i, (area, rows) in enumerate(population.groupby("area")):
        labels = rows["cluster"].unique()
        chosen = rng.choice(labels, min([1, 2, 4, 8][i % 4], len(labels)), replace=False)
        for label, members in rows[rows["cluster"].isin(chosen)].groupby("cluster"):
            taken = members.sample(min(12, len(members)), random_state=rng)
            parts.append(
                taken.assign(psu=f"{area} {label}", w=len(labels) / len(chosen) * len(members) / len(taken))
            )
    return pd.concat(parts)


def beside_the_truth(populations, design, models, statistics, **told):
    rng, found = np.random.default_rng(2), []
    for name, population in populations.items():
        study = sdp.study(
            "y", population, area="area", design=design, models=models, statistics=statistics,
            replicates=REPLICATES, draws=400, chains=1, rng=1, n_jobs=1,
        )  # fmt: skip
        true = study.summary("statistic").set_index(["model", "statistic"])["coverage"]
        for _ in range(SAMPLES):
            sample, sizes = design(population, rng).reset_index(drop=True), population.groupby("area").size()
            for model, settings in models.items():
                start = time.process_time()
                fit = sdp.fit("y", sample, area="area", population=sizes, rng=rng, **settings)
                middle = time.process_time()
                table = sdp.check(fit, statistics, n_jobs=1, **(told and told | {"data": sample}))
                cost = (time.process_time() - middle) / (middle - start)
                found.append(
                    table.assign(population=name, model=model, true=true[model][statistics].array, cost=cost)
                )
    table = pd.concat(found)
    table = table.assign(gap=(table["coverage"] - table["true"]).abs(), fails=table["verdict"] == "fails")
    table = table.assign(passes=table["verdict"] == "passes")
    columns = ["true", "coverage", "coverage_se", "gap", "passes", "fails"]
    print("\n", table.groupby(["model", "population"])[columns].mean().round(3))
    print(table.groupby(["model", "statistic"])[columns].mean().round(3))
    print(
        table.groupby(pd.cut(table["true"], [0, 0.7, 0.85, 0.92, 1], include_lowest=True))[columns]
        .mean()
        .round(3)
    )
    summary = table.groupby("model")[columns].mean().assign(cost=table.groupby("model")["cost"].median())
    # One sample's own coverage strays from the design's, so the samples of a population are also averaged first.
    cells = table.groupby(["model", "population", "statistic"])[["coverage", "true"]].mean()
    summary["gap of averages"] = (cells["coverage"] - cells["true"]).abs().groupby("model").mean()
    print(summary.round(3))
    return summary


def test_check_study_of_units():
    populations = POPULATIONS["development"]() | POPULATIONS["consulted"]() | POPULATIONS["held_out"]()
    models = {"adaptive": {}, "normal": {"model": "normal"}}
    summary = beside_the_truth(populations, units, models, ["mean", "q10", "median", "q85", "q95"])
    assert summary.loc["adaptive", "gap"] <= 0.05 and summary.loc["adaptive", "fails"] <= 0.05
    assert summary["gap of averages"].max() <= 0.05
    assert summary.loc["normal", "fails"] > 0.3 and summary["cost"].max() <= 30


def test_check_study_of_clusters():
    models = {"clusters": {"weights": "w", "clusters": "psu"}, "ignored": {"weights": "w"}}
    summary = beside_the_truth(
        POPULATIONS["clustered"](), clusters, models, ["mean", "median", "q85"], clusters="psu"
    )
    assert summary["gap"].max() <= 0.05 and summary.loc["clusters", "fails"] <= 0.05
    assert summary.loc["ignored", "fails"] > 0.3 and summary["cost"].max() <= 30
