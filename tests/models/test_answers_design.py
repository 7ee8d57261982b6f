"""Clusters and strata in `fit_categorical`, against the design's own standard errors."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pysurvdp as sdp
from pysurvdp.cli import main
from pysurvdp.errors import recording

SIZES = pd.DataFrame({"area": np.repeat(range(6), 2), "part": range(12), "N": 5000})
DESIGN = {"clusters": "cluster", "strata": "stratum"}


def simulated(*, crossing):
    rng = np.random.default_rng(2)
    cluster = np.repeat(np.arange(60), 24)
    area = rng.integers(6, size=len(cluster)) if crossing else cluster % 6
    score = 0.3 * area + rng.normal(size=60)[cluster] + rng.normal(size=len(cluster))
    table = pd.DataFrame({"area": area, "cluster": cluster, "stratum": cluster // 20})
    return table.assign(
        part=2 * area + rng.integers(2, size=len(area)),
        y=np.where(score > 0.7, "yes", "no"),
        other=rng.choice(["a", "b", "c", None], len(area)),
        w=rng.uniform(30, 50, 60)[cluster],
    )


def fitted(sample, area, population=None, questions="y", **options):
    if population is None:
        population = SIZES.groupby(area, as_index=False)["N"].sum() if area else 60_000
    with recording(silent=True):
        return sdp.fit_categorical(
            questions, sample, area=area, population=population, draws=300, chains=1, rng=1, **options
        )


@pytest.mark.parametrize("weights", [None, "w"])
@pytest.mark.parametrize("crossing", [False, True])
@pytest.mark.parametrize("area", [[], ["area"], ["area", "part"]])
def test_the_whole_has_about_the_designs_sd(area, crossing, weights):
    sample = simulated(crossing=crossing)
    design = sdp.direct("y", sample.assign(y=1.0 * (sample["y"] == "yes")), weights=weights, **DESIGN).iloc[0]
    row = sdp.compare_direct(fitted(sample, area, weights=weights, **DESIGN), event={"y": "yes"}).iloc[0]
    assert row["direct_sd"] == pytest.approx(design["sd"], rel=0.02) and design["deff"] > 5
    # The model knows the areas' sizes, so their differences add no error.
    yes = 1.0 * (sample["y"] == "yes")
    within = sample.assign(y=yes - yes.groupby(sample["area"]).transform("mean") * bool(area))
    assert 0.8 < row["sd"] / sdp.direct("y", within, weights=weights, **DESIGN)["sd"].item() < 1.25
    assert abs(row["estimate"] - design["estimate"]) < 0.4 * design["sd"]


def test_shares_add_up_keep_the_sample_and_are_saved(tmp_path):
    sample = simulated(crossing=True)
    sizes = sample.groupby("area").size() + pd.Series([0, 1, 3, 100, 500, 900])
    fit = fitted(sample, "area", sizes, ["other", "y"], **DESIGN)
    fit.save(tmp_path / "fit.sdp")
    loaded = sdp.load(tmp_path / "fit.sdp")
    np.testing.assert_array_equal(loaded.predict().draws, fit.predict().draws)
    np.testing.assert_allclose(fit.predict().draws.reshape(300, 6, 6).sum(axis=2), 1)
    unsampled = (
        fit.predict({"y": "yes"}).draws * sizes.to_numpy()
        - (sample["y"] == "yes").groupby(sample["area"]).sum().to_numpy()
    )
    assert (unsampled > -1e-9).all() and (unsampled < np.array([0, 1, 3, 100, 500, 900]) + 1e-9).all()
    assert "Clusters (cluster)" in repr(loaded) and "Strata (stratum)" in repr(loaded)


def test_counts_and_the_command_line(tmp_path):
    sample = simulated(crossing=False)
    sample.groupby(["cluster", "stratum", "y"]).size().reset_index(name="k").to_csv(
        tmp_path / "counts.csv", index=False
    )
    flags = "--question y --count k --population 60000 --clusters cluster --strata stratum --draws 300"
    flags += " --chains 1 --seed 1"
    arguments = [
        "categorical",
        str(tmp_path / "counts.csv"),
        *flags.split(),
        "--out",
        str(tmp_path / "out.csv"),
    ]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    expected = fitted(sample, [], **DESIGN).predict().summary()
    np.testing.assert_allclose(pd.read_csv(tmp_path / "out.csv")["sd"], expected["sd"], rtol=1e-4)


def test_clusters_that_are_the_areas_change_nothing_and_bad_ones_are_named():
    sample = simulated(crossing=False)
    plain, named = fitted(sample, "area"), fitted(sample, "area", clusters="area")
    np.testing.assert_array_equal(plain.predict().draws, named.predict().draws)
    with pytest.raises(sdp.SurveyError, match="'y' is both the response and part of the design"):
        fitted(sample, "area", clusters="y")
    with pytest.raises(sdp.SurveyError, match="clusters of 'half' cannot be learned"):
        fitted(sample.assign(half=sample["area"] // 3), "area", clusters="half")
