"""Replicate weights in `fit`, against the clusters and strata that they were made from."""

import dataclasses

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy.linalg import hadamard

import pysurvdp as sdp
from pysurvdp.cli import main
from pysurvdp.errors import recording
from pysurvdp.inputs.options import FitOptions
from pysurvdp.inputs.reading import read_survey
from pysurvdp.inputs.variance_units import find_variance_units
from pysurvdp.models.design_effects.estimation import with_design_effects
from vignettes.sample_designs import with_replicates

SIZES = dict.fromkeys(range(4), 5000)
FAY = {"weights": "weight", "replicate_weights": "r1-r16", "fay": 0.5}
QUICK = {"area": "area", "population": SIZES, "draws": 200, "chains": 1, "rng": 1}


def simulated(strata=12, clusters=2, units=10):
    """Clusters that cut across four areas."""
    rng = np.random.default_rng(3)
    cluster = np.repeat(np.arange(strata * clusters), units)
    y = rng.normal(size=strata)[cluster // clusters] + rng.normal(size=strata * clusters)[cluster]
    return pd.DataFrame(
        {
            "y": y + rng.normal(size=len(y)),
            "area": rng.integers(4, size=len(y)),
            "stratum": cluster // clusters,
            "cluster": cluster,
            "weight": rng.uniform(50, 110, len(y)),
        }
    )


def effects(sample, **options):
    survey = read_survey("y", sample, SIZES, FitOptions(area="area", **options))
    return with_design_effects(survey).design_effects


def factors_of(sample):
    return sample.filter(regex=r"^r\d").to_numpy() / sample[["weight"]].to_numpy()


def same_groups(one, other):
    return len(set(zip(one, other, strict=True))) == len(set(one)) == len(set(other))


def quiet_fit(formula, sample, **options):
    with recording(silent=True):
        return sdp.fit(formula, sample, **QUICK | options)


@pytest.mark.parametrize(
    ("method", "clusters", "options"),
    [
        ("fay", 2, FAY),
        ("jkn", 3, {"weights": "weight", "replicate_weights": "r1-r36", "replicate_method": "jkn"}),
    ],
)
def test_the_effects_are_those_of_the_labels(method, clusters, options):
    sample = with_replicates(simulated(clusters=clusters), method)
    labels = {"weights": "weight", "clusters": "cluster", "strata": "stratum"}
    labelled = effects(sample, **labels)
    assert labelled.correlation > 0.1 and any(labelled.shared)
    for name, value in dataclasses.asdict(effects(sample, **options)).items():
        assert value == pytest.approx(getattr(labelled, name)), name
    sample.loc[sample["cluster"] == 0, "y"] = np.nan
    with recording(silent=True):
        assert effects(sample, **options).correlations == pytest.approx(
            effects(sample, **labels).correlations
        )


@pytest.mark.parametrize("method", ["fay", "jkn", "bootstrap", "sdr"])
def test_clusters_are_found_in_calibrated_weights(method):
    sample, rng = simulated(strata=30), np.random.default_rng(1)
    cluster = sample["cluster"].to_numpy()
    if method == "bootstrap":
        factors = 1 + rng.choice([-1.0, 1.0], (30, 200))[cluster // 2] * (-1) ** cluster[:, None]
    elif method == "sdr":
        factors = 1 + (hadamard(64)[1 + cluster] - hadamard(64)[2 + cluster]) / 8**0.5
    else:
        factors = factors_of(with_replicates(sample, method))
    cell = rng.integers(12, size=len(sample))
    factors = factors / pd.DataFrame(factors).groupby(cell).transform("mean").to_numpy()
    area = sample["area"].to_numpy()
    found, stratum = find_variance_units(factors, area, area)
    assert same_groups(found, cluster)
    assert stratum.size == 0 if method == "sdr" else same_groups(stratum, sample["stratum"])


def test_clusters_that_noise_hides_still_lower_the_effective_sizes():
    sample, rng = (
        simulated(strata=1, clusters=24).assign(area=lambda t: t["cluster"] % 4),
        np.random.default_rng(1),
    )
    moves = (
        rng.standard_normal((24, 100))[sample["cluster"]] * 0.5
        + rng.standard_normal((len(sample), 100)) * 0.75**0.5
    )
    names = [f"r{number}" for number in range(100)]
    sample = sample.join(pd.DataFrame(sample[["weight"]].to_numpy() * (1 + 0.1 * moves), columns=names))
    options = {"weights": "weight", "replicate_weights": names, "replicate_scale": 1.0}
    found, design = effects(sample, **options), sdp.direct("y", sample, by="area", **options)
    ignored = sdp.direct("y", sample, by="area", weights="weight")
    assert not found.correlations and found.weighting > 1.5
    assert found.weighting == pytest.approx((design["sd"] ** 2).sum() / (ignored["sd"] ** 2).sum(), rel=0.15)


@pytest.mark.parametrize("answers", [None, 2, 4])
def test_the_whole_has_about_the_designs_sd(answers):
    sample = with_replicates(simulated(strata=30, units=20).assign(weight=lambda t: t["weight"] / 5), "fay")
    if answers:
        sample["y"] = pd.qcut(sample["y"], answers, labels=False)
    options = FAY | {"replicate_weights": "r1-r32"}
    fit = quiet_fit("y", sample, model="threshold" if answers else None, **options)
    row = sdp.compare_direct(fit, by=[]).iloc[0]
    assert row["direct_sd"] == pytest.approx(
        sdp.direct("y", sample, categorical=False, **options)["sd"].item()
    )
    assert row["direct_sd"] > 1.5 * sample["y"].std() / len(sample) ** 0.5
    assert 0.8 < row["sd"] / row["direct_sd"] < 1.35


def test_a_saved_fit_keeps_them_whatever_the_order_of_rows(tmp_path):
    sample = with_replicates(simulated().round({"y": 0, "weight": -2}), "fay")
    fit = quiet_fit("y", sample, **FAY | {"fay": np.float32(0.5), "mse": np.True_})
    shuffled = quiet_fit("y", sample.sample(frac=1, random_state=1), **FAY)
    fit.save(tmp_path / "fit.sdp")
    loaded = sdp.load(tmp_path / "fit.sdp")
    np.testing.assert_array_equal(loaded.predict().draws, shuffled.predict().draws)
    pd.testing.assert_frame_equal(sdp.compare_direct(loaded), sdp.compare_direct(fit, data=sample))
    assert "Replicate weights" in repr(loaded)
    with recording(silent=True):
        assert len(sdp.check(loaded, trials=4, rng=1))


def test_the_command_line(tmp_path):
    with_replicates(simulated(), "fay").to_csv(tmp_path / "sample.csv", index=False)
    flags = (
        "--response y --population 20000 --weights weight --replicate-weights r1-r16 --fay 0.5 --draws 100"
    )
    arguments = ["estimate", str(tmp_path / "sample.csv"), *flags.split(), "--out", str(tmp_path / "out.csv")]
    assert CliRunner().invoke(main, arguments).exit_code == 0
    assert pd.read_csv(tmp_path / "out.csv")["clusters"].item() == 24


def test_clusters_that_are_areas_or_hold_them():
    sample = with_replicates(simulated(strata=2).assign(area=lambda t: t["cluster"]), "fay", 16)
    assert not effects(sample, **FAY).correlations
    halves = sample.assign(area=2 * sample["cluster"] + sample.index % 2)
    with pytest.warns(sdp.DataWarning, match="hold whole areas"):
        read_survey("y", halves, dict.fromkeys(range(8), 900), FitOptions(area="area", **FAY))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"clusters": "cluster"}, "Leave out strata and clusters"),
        ({"weights": None}, "give weights"),
        ({"fay": None}, "how the replicate weights were made"),
        ({"replicate_weights": None}, "need replicate_weights"),
        ({"replicate_weights": "r1-r17"}, "no column 'r17'"),
        ({"replicate_weights": ["same", "again"]}, "show no sampling error"),
        ({"replicate_weights": ["r1", "gap"]}, "'gap'.*empty"),
    ],
)
def test_bad_settings_are_named(options, message):
    sample = with_replicates(simulated(), "fay")
    sample = sample.assign(same=sample["weight"], again=sample["weight"], gap=sample["r2"].shift())
    with pytest.raises(sdp.SurveyError, match=message):
        effects(sample, **FAY | options)
