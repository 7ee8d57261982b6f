import os

import joblib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysurvdp as sdp
from pysurvdp.assessment.studies.outcome import Study, score_rows
from pysurvdp.assessment.studies.truth import true_values
from pysurvdp.prediction.statistics import parse_statistics
from tests.assessment.samples import census

POPULATION = census()


def run(population=POPULATION, **arguments):
    defaults = {"area": "area", "models": "normal", "replicates": 3, "draws": 40, "rng": 1, "n_jobs": 1}
    if not {"fraction", "design"} & set(arguments):
        defaults["n"] = 5
    return sdp.study("y", population, **defaults | arguments)


def spread(values, counts):
    return values[-1] - values[0]


EVERY = [
    "mean",
    "total",
    "q0",
    "q7",
    "median",
    "q100",
    "below:20",
    "above:20",
    "poverty_gap:22",
    "gini",
    spread,
]


@settings(max_examples=30)
@given(st.lists(st.integers(1, 40), min_size=1, max_size=100))
def test_true_values_follow_the_definitions(numbers):
    y = np.array(numbers, dtype=float)
    quantiles = [min(v for v in numbers if 100 * (y <= v).sum() >= p * len(y)) for p in (0, 7, 50, 100)]
    gap = sum((22 - v) / 22 for v in numbers if v < 22) / len(y)
    gini = np.abs(y[:, None] - y).mean() / (2 * y.mean())
    expected = [y.mean(), y.sum(), *quantiles, (y < 20).mean(), (y > 20).mean(), gap, gini, np.ptp(y)]
    found = true_values(y, np.zeros(len(y), dtype=int), parse_statistics(EVERY))
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_census_is_estimated_exactly_in_every_grouping():
    result = run(fraction=1, statistics=EVERY, by=[["area"], ["block", "x"], []], replicates=1)
    assert list(result.rows["grouping"].unique()) == ["area", "block / x", "overall"]
    np.testing.assert_allclose(result.rows["estimate"], result.rows["truth"], atol=1e-9)
    assert (result.summary()["coverage"] == 1).all()


def test_the_summary_by_hand():
    rows = pd.DataFrame(
        {
            "replicate": [0, 0, 1, 1, 2, 2, 2],
            "model": pd.Categorical(["m"] * 7),
            "statistic": "mean",
            "truth": 10.0,
            "estimate": [10, 13, 7, 10, 14, 13, np.nan],
            "sd": 4.0,
            "lower": [9, 10, 5, 8, 12, 11, np.nan],
            "upper": [11, 14, 9, 12, 16, 15, np.nan],
        }
    )
    nothing = pd.DataFrame({"model": []})
    row = Study(score_rows(rows, 0.9), nothing, nothing, 0.9, 0).summary([]).iloc[0]
    expected = {
        "replicates": 3,
        "intervals": 6,
        "bias": 7 / 6,
        "absolute_error": 13 / 6,
        "rmse": np.sqrt(43 / 6),
        "posterior_rmse": (4 + 5 + 5 + 4 + np.sqrt(32) + 5) / 6,
        "coverage": 0.5,
        "coverage_se": np.std([1, 0.5, 0], ddof=1) / np.sqrt(3),
        "width": 22 / 6,
        "interval_score": (22 + 20 * 4) / 6,
        "interval_score_se": np.std([3, 4 + 10, 4 + 30], ddof=1) / np.sqrt(3),
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)


def test_a_true_model_covers_and_a_false_one_does_not():
    def population(rng):
        area = np.repeat(np.arange(60), 50)
        return pd.DataFrame({"area": area, "y": rng.normal(size=60)[area] + rng.normal(size=3000)})

    result = run(population, n=3, models=["normal", "bootstrap"], replicates=30, draws=200, level=0.8)
    normal, bootstrap = result.summary([]).itertuples()
    assert bootstrap.coverage < 0.76 < normal.coverage < 0.84
    assert result.rows["truth"].nunique() == 30 * 60


@pytest.mark.parametrize(
    ("design", "expected"),
    [
        ({"n": [3, 0, 7, 4]}, [3, 0, 7, 4, 3, 0]),
        ({"n": {"a5": 2, "a4": 3, "a3": 4, "a2": 5, "a1": 6, "a0": 0}}, [0, 6, 5, 4, 3, 2]),
        ({"fraction": 0.11}, [4] * 6),
    ],
)
def test_sample_sizes(design, expected):
    assert list(run(replicates=1, **design).rows["n"]) == expected


def test_two_stages_pick_new_clusters_in_each_area():
    rows = run(area=["area", "block"], by=["area", "block"], clusters=2, n=3, replicates=2).rows
    sizes = rows["n"].to_numpy().reshape(2, 6, 4)
    assert (np.sort(sizes) == [0, 0, 3, 3]).all()
    assert (sizes[0] != sizes[1]).any()


def test_a_design_function_may_add_weights_and_cannot_change_the_population():
    def design(population, rng):
        chance = np.where(population["x"] == 1, 0.6, 0.15)
        population["weight"] = 1 / chance
        return population[rng.random(len(population)) < chance]

    models = {"plain": "bootstrap", "weighted": {"model": "bootstrap", "weights": "weight"}}
    plain, weighted = run(design=design, models=models, by=[], replicates=10).summary([])["bias"]
    assert abs(weighted) < plain / 2
    assert "weight" not in POPULATION


def test_models_see_the_same_samples_whatever_the_rows_order_or_the_other_models():
    alone = run().rows
    models = {"flat": {"area": None, "model": "normal"}, "normal": "normal", "again": "scott-smith"}
    beside = run(POPULATION.sample(frac=1, random_state=0), models=models).rows
    for label in ("normal", "again"):
        np.testing.assert_array_equal(beside.loc[beside["model"] == label, "estimate"], alone["estimate"])


def test_covariates_help():
    population = POPULATION.assign(y=POPULATION["y"] + 20 * POPULATION["x"])
    models = {"plain": "normal", "x": {"model": "normal", "formula": "y ~ x"}}
    plain, helped = run(population, models=models).summary([])["rmse"]
    assert helped < plain / 2


def test_refusals_are_counted_and_warnings_given_once():
    population = POPULATION.assign(y=POPULATION["y"].mask(POPULATION.index < 4, -1.0))
    models = {
        "log": {"model": "normal", "baseline": "lognormal"},
        "never": {"model": "normal", "baseline": "kernel"},
        "bootstrap": "bootstrap",
    }
    with pytest.warns(sdp.DataWarning) as caught:
        result = run(population, n=[5, 5, 0], models=models, replicates=8)
    assert len(caught) == 2
    assert "'bootstrap' in 8 of 8 replicates" in str(caught[1].message)
    table = result.summary().groupby("model").first()
    assert 0 < table.loc["log", "refused"] < 8
    assert (table["replicates"] + table["refused"] == 8).all()
    assert result.refusals["reason"].str.contains("positive responses").sum() == table.loc["log", "refused"]
    assert "never" in repr(result)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"n": None}, "exactly one of"),
        ({"n": 3, "fraction": 0.5}, "exactly one of"),
        ({"fraction": 10}, "fraction must"),
        ({"n": 2.5}, "whole number"),
        ({"n": [1, [2]]}, "whole number"),
        ({"n": 0}, "nothing would be sampled"),
        ({"n": []}, "nothing would be sampled"),
        ({"n": {"a0": 3}}, "'a1'"),
        ({"n": {"elsewhere": 3}}, "elsewhere"),
        ({"clusters": 7}, "only 6"),
        ({"design": lambda population, rng: [0, 1]}, "DataFrame"),
        ({"models": "nope"}, "Unknown model"),
        ({"models": ["dpm", "dpm"]}, "different names"),
        ({"models": {"m": {"rng": 1}}}, "cannot set 'rng'"),
        ({"models": {"m": {"formula": "w"}}}, "study's response"),
        ({"models": {"m": {"weights": "nope"}}}, "no column 'nope'"),
        ({"by": "y"}, "is the response"),
        ({"n": 1}, "No model could fit"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"replicates": 10**7}, "above the limit"),
        ({"population": POPULATION.assign(y=POPULATION["y"].shift())}, "missing in"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(sdp.SurveyError, match=message):
        run(**arguments)


def test_one_seed_gives_one_table_serially_in_processes_and_on_dask():
    distributed = pytest.importorskip("distributed")
    arguments = {"replicates": 5, "statistics": ["mean", "q85"], "by": [["area"], []]}
    threads, serial = os.environ.get("PYSURVDP_THREADS"), run(**arguments)
    pd.testing.assert_frame_equal(run(**arguments, n_jobs=2).rows, serial.rows, check_exact=True)
    settings = {"host": "127.0.0.1", "dashboard_address": None, "worker_dashboard_address": "127.0.0.1:0"}
    settings["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(n_workers=1, threads_per_worker=2, **settings) as cluster,
        distributed.Client(cluster) as client,
        distributed.get_task_stream(client) as tasks,
        joblib.parallel_config(backend="dask"),
    ):
        clustered = run(**arguments, n_jobs=-1)
    assert len(tasks.data) == 4
    pd.testing.assert_frame_equal(clustered.rows, serial.rows, check_exact=True)
    assert os.environ.get("PYSURVDP_THREADS") == threads
