"""`pysurvdp compile`: tiny simulated jobs that reach every kernel, so that no real job has to wait for one."""

import warnings
from collections.abc import Callable
from typing import Any

import click

import pysurvdp as sdp

_STATISTICS = ["mean", "median", "poverty_gap:1", "gini"]


def _tables() -> tuple[Any, Any]:
    import numpy as np
    import pandas as pd

    rng, row = np.random.default_rng(0), np.arange(120)
    sample = pd.DataFrame(
        {"area": row % 6, "part": row % 12, "x": row // 12 % 5, "g": row // 60, "w": rng.uniform(1, 3, 120)}
    )
    sample = sample.assign(
        y=rng.lognormal(size=120), yes=rng.random(120) < 0.5, choice=rng.choice(list("abc"), 120)
    )
    cells = sample[["area", "part", "x", "g"]].drop_duplicates().assign(N=5000)
    return sample, pd.concat([cells, cells[:1].assign(area=6, part=12)], ignore_index=True)


def _job(function: Callable[..., Any], formula: Any, **options: Any) -> Any:
    sample, cells = _tables()
    return function(
        formula, sample, **{"population": cells, "area": "area", "draws": 8, "chains": 1, "rng": 1} | options
    )


def _fit(formula: str, **options: Any) -> Any:
    return _job(sdp.fit, formula, **options)


def _latent() -> None:
    _fit("y")
    _fit("y ~ .", domains="g")


def _predictions() -> None:
    fit = _fit("y", model="bootstrap")
    fit.predict(_STATISTICS[:2], by=[])
    fit.predict(["q10", "q20", "q30", "q40", "gini"], weights="x")
    fit.predict(_STATISTICS)


def _papers() -> None:
    fit = _fit("y", model="dpm")
    sdp.compare([fit, _fit("y", model="normal")], measures=["marginal", "dic", "cpo"], n_jobs=1)
    _fit("y", model="dpnormal", baseline="gamma")
    for baseline in ("mixture", "kernel"):
        _fit("y", area=None, population=500, baseline=baseline)


def _answers() -> None:
    for response in ("yes", "choice"):
        _fit(response).predict()


def _categorical() -> None:
    _job(sdp.fit_categorical, "choice", area=None, population=500).predict()
    for area in ("area", ["area", "part"]):
        _job(sdp.fit_categorical, "choice", area=area, weights="w").predict()
    _job(sdp.fit_probit, "yes ~ x", weights="w").predict()


def _areas() -> None:
    table = _tables()[0][:12].assign(sd=0.5)
    sdp.fit_areas("y", table, area="part", sd="sd", model="dpm", neighbours={0: [1], 1: [2]}, draws=8, rng=1)


def _together() -> None:
    """What needs the kernels of several of the others."""
    fit = _fit("y")
    fit.predict(_STATISTICS)
    fit.residuals()
    sdp.mean_intervals(_tables()[0]["y"], 500, draws=8, rng=1)


def _quietly(job: Callable[[], None]) -> None:
    with warnings.catch_warnings(action="ignore"):
        job()


@click.command("compile")
def command() -> None:
    """Compile every kernel now, on all cores, as for an image or a cluster. NUMBA_CACHE_DIR says where they go."""
    from joblib import Parallel, delayed

    from pysurvdp.runtime import thread_count

    jobs = [_latent, _papers, _predictions, _categorical, _answers, _areas]
    Parallel(min(thread_count(), len(jobs)), batch_size=1)(map(delayed(_quietly), jobs))
    # Two workers may have compiled one kernel at once, and this pass mends what that left.
    for job in (*jobs, _together):
        _quietly(job)
    click.echo("The kernels are compiled.")
