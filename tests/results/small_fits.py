"""One small fit of each kind, on simulated data. Each is made once in a process."""

import contextlib
import functools
import itertools
import tempfile
from unittest import mock

import numpy as np
import pandas as pd

import pysurvdp as sdp
from pysurvdp.errors import recording
from pysurvdp.results.estimates.predicted import estimate_rows
from pysurvdp.results.fits.fitted import fitted_of

TOWNS = ["Ashby", "Brill", "Côte", "Dunn", "Esk", "NA"]
"""Esk has no sample."""


@functools.cache
def _tables():
    rng = np.random.default_rng(8)
    town = np.repeat(np.arange(6), 60)
    x = rng.integers(0, 3, 360)
    level = rng.normal(0, 1, 6)[town]
    people = pd.DataFrame(
        {
            "town": np.array(TOWNS)[town],
            "ward": np.tile(np.repeat([1, 2, 3], 20), 6),
            "region": np.where(town < 3, "north", "south"),
            "x": x,
            "y": np.round(20 + 2 * level + 1.5 * x + rng.normal(0, 2, 360)),
            "w": rng.uniform(3, 7, 360).round(1),
            "votes": np.where(level + x - 1 + rng.normal(0, 1, 360) > 0, "yes", "no"),
            "owns": rng.choice(["yes", "no", None], 360, p=[0.5, 0.4, 0.1]),
        }
    )
    taken = np.tile(np.arange(20) < 4, 18) & (town != 4) & ((town != 0) | (people["ward"] != 3))
    return people, people[taken].reset_index(drop=True)


def sample():
    return _tables()[1].copy()


def sizes(*columns):
    return _tables()[0].groupby(list(columns)).size().reset_index(name="N")


def fit_towns(formula="y", **settings):
    settings = {"area": "town", "population": sizes("town", "region"), "draws": 120, "rng": 1} | settings
    with recording(silent=True):
        return sdp.fit(formula, settings.pop("data", sample()), **settings)


def _fit_wards():
    """The wards stand for periods."""
    table = sizes("town", "ward").merge(sdp.direct("y", sample(), by=["town", "ward"]), how="left")
    options = {"size": "N", "n": "n", "time": "ward", "neighbours": {"Ashby": ["Brill", "Esk"]}}
    return sdp.fit_areas("estimate", table, area="town", sd="sd", draws=40, chains=1, rng=1, **options)


def _with_terms(formula):
    """The wards' numbers stand in for periods."""
    neighbours = dict(itertools.pairwise(TOWNS))
    return fit_towns(
        formula, population=sizes("town", "ward", "x"), time="ward", neighbours=neighbours, draws=40
    )


def _from_parquet():
    """A fit whose census covered the north and is gone, so that it has only the bins that it saved."""
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        mock.patch("pysurvdp.inputs.population.census.MOST_HELD_ROWS", 0),
    ):
        _tables()[0].query("region == 'north'")[["town", "x"]].to_parquet(path := "census.parquet")
        found = fitted_of(fit_towns("y ~ x", population=path, partial=True, model="dpnormal"))
        assert found.survey.census is not None
        state = found.state()
    state.settings["census/path"] = path
    for name in ("frame", "census/keys"):
        state.tables[name] = state.tables[name].rename_axis(f"row of {path!r}")
    return sdp.Fit(type(found).from_state(state))


def _with_replicates():
    """A jackknife of the wards, and a census that the sample is no part of."""
    table = sample()
    replicates = pd.get_dummies(table["ward"], prefix="r", dtype=float).rsub(1).mul(1.5 * table["w"], axis=0)
    design = {"weights": "w", "replicate_weights": list(replicates), "replicate_method": "jk1"}
    return fit_towns(
        "y ~ x + (x | town)",
        data=table.join(replicates),
        population=sizes("town", "x"),
        linked=False,
        draws=40,
        **design,
    )


KINDS = {
    "dot": lambda: fit_towns(
        "y ~ .", population=_tables()[0][["town", "ward", "x", "owns"]], domains="ward", draws=40
    ),
    "unordered": lambda: fit_towns(
        "ward ~ .", population=_tables()[0][["town", "x"]], order="none", draws=40
    ),
    "replicates": _with_replicates,
    "parquet_census": _from_parquet,
    "areas": _fit_wards,
    "adaptive": lambda: fit_towns("y ~ x", population=sizes("town", "x"), weights="w", draws=40),
    "three_levels": lambda: fit_towns(
        area=["town", "ward"], population=sizes("town", "ward"), model="dpdpdp"
    ),
    "clustered": lambda: fit_towns(
        area="region", population=sizes("region", "town"), weights="w", clusters="town", model="dpnormal"
    ),
    "effects": lambda: _with_terms("y ~ (1 | x)"),
    "threshold": lambda: _with_terms("votes ~ (1 | x)"),
    "bootstrap": lambda: fit_towns(model="bootstrap"),
    "one_level": lambda: fit_towns(area=None, population=360, baseline="gamma"),
    "categorical": lambda: sdp.fit_categorical(
        ["votes", "owns"], sample(), area=["town", "ward"], population=sizes("town", "ward"), draws=120, rng=1
    ),
    "weighted_categorical": lambda: sdp.fit_categorical(
        ["votes", "owns"],
        sample(),
        area=["town", "ward"],
        population=sizes("town", "ward"),
        weights="w",
        draws=120,
        rng=1,
    ),
    "weighted_probit": lambda: sdp.fit_probit(
        ["votes ~ x", "owns"],
        sample(),
        area="town",
        population=sizes("town", "x"),
        weights="w",
        draws=120,
        rng=1,
    ),
    "probit": lambda: sdp.fit_probit(
        ["votes ~ x", "owns"], sample(), area="town", population=sizes("town", "x"), draws=120, rng=1
    ),
}


@functools.cache
def small_fit(kind):
    with recording(silent=True):
        return KINDS[kind]()


def predict(fit, **settings):
    """Three statistics of a continuous response, or every cell of the answers; or the areas' means."""
    with recording(silent=True):
        if fitted_of(fit).direct_estimates is not None:
            return fit.predict(**settings)
        numbers = hasattr(fit, "response") and fitted_of(fit).survey.scale.kind != "unordered"
        return fit.predict(["mean", "median", "below:21"] if numbers else None, **settings)


def repeated_summaries(fit, seeds):
    """The first summary's labels, and every seed's estimates and sds, shaped (seed, row, 2)."""
    tables = [predict(fit, rng=seed).summary() for seed in seeds]
    return tables[0].loc[:, :"N"], np.array([table[["estimate", "sd"]] for table in tables])


def estimates_of(draws, statistics=("mean",), *, labels=None, population=100, **settings):
    """Estimates with these draws, shaped (draw, area, statistic)."""
    count = draws.shape[1]
    areas = pd.DataFrame({"area": range(count) if labels is None else labels})
    rows = estimate_rows(areas, statistics, np.full(count, 5), np.broadcast_to(population, count))
    return sdp.Estimates(
        rows, draws.reshape(len(draws), -1).astype(float), small_fit("one_level"), **settings
    )
