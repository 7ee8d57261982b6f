"""`linked=False`, `predict(population=)`, `covariates` and `residuals`. All data here are simulated."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats

import pysurvdp as sdp
from pysurvdp.cli import main
from pysurvdp.errors import recording
from pysurvdp.inputs.population import census as on_disk

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")
QUICK = {"area": "area", "draws": 1000, "chains": 1, "rng": 1}


@pytest.fixture(scope="module")
def tables():
    """The areas 28 and 29, and the job 9, have no sample."""
    rng, size = np.random.default_rng(1), 20_000
    census = pd.DataFrame({"area": rng.integers(30, size=size), "x": rng.normal(size=size).round(1)})
    census = census.assign(
        job=rng.integers(10, size=size), sex=rng.choice(["f", "m"], size), people=rng.integers(1, 4, size)
    )
    y = (
        rng.normal(0, 0.5, 30)[census["area"]]
        + rng.normal(0, 0.5, 10)[census["job"]]
        + census["x"]
        + rng.normal(size=size)
    )
    sample = census.assign(y=y, yes=y > 0, vote=np.where(y > 0, "a", rng.choice(["b", "c"], size)))
    return sample.query("area < 28 and job < 9").sample(700, random_state=1), census


def assert_alike(found, expected, shift=0.2, spread=0.12):
    """1,000 draws give a mean an error of 0.03 sds, and an sd one of 2%."""
    assert np.abs((found.draws - expected.draws).mean(axis=0) / expected.draws.std(axis=0)).max() < shift
    np.testing.assert_allclose(found.draws.std(axis=0), expected.draws.std(axis=0), rtol=spread)


CASES = [
    ("y ~ x + (1 | job)", {"domains": "sex"}),
    ("y ~ . + (1 | job)", {}),
    ("y ~ x", {"model": "dpnormal"}),
    ("y", {"model": "bootstrap"}),
    ("yes ~ (x | area)", {}),
    ("vote ~ . + (1 | job)", {}),
]


@pytest.mark.filterwarnings("ignore::pysurvdp.DataWarning")
@pytest.mark.parametrize(("formula", "options"), CASES)
def test_the_fits_own_population_gives_the_same_estimates(tables, formula, options, tmp_path, monkeypatch):
    sample, census = tables
    fit = sdp.fit(formula, sample, population=census, **QUICK | options)
    fit.save(tmp_path / "fit.sdp")
    again = sdp.load(tmp_path / "fit.sdp").predict(population=census.sample(frac=1, random_state=1))
    assert_alike(again, fit.predict())
    pd.testing.assert_frame_equal(
        again.summary()[["area", "n", "N"]], fit.predict().summary()[["area", "n", "N"]]
    )
    census.to_parquet(tmp_path / "census.parquet")
    monkeypatch.setattr(on_disk, "MOST_HELD_ROWS", 100)
    assert_alike(
        fit.predict(population=tmp_path / "census.parquet", weights="people"), fit.predict(weights="people")
    )


@pytest.mark.filterwarnings("ignore::pysurvdp.DataWarning")
@pytest.mark.parametrize(("formula", "options"), CASES)
def test_unseen_areas_and_levels_are_predicted_as_unsampled(tables, formula, options, tmp_path, monkeypatch):
    sample, census = tables
    knowing = sdp.fit(formula, sample, population=census, **QUICK | options)
    fit = sdp.fit(formula, sample, population=census.query("area < 28 and job < 9"), **QUICK | options)
    assert_alike(fit.predict(population=census), knowing.predict(), 0.45, 0.3)
    census.to_parquet(tmp_path / "census.parquet")
    monkeypatch.setattr(on_disk, "MOST_HELD_ROWS", 100)
    assert_alike(fit.predict(population=tmp_path / "census.parquet"), fit.predict(population=census))
    if "job" in formula:
        assert_alike(fit.predict(population=census, by="job"), knowing.predict(by="job"), 0.5, 0.35)


def test_an_unlinked_sample_is_neither_counted_nor_limited(tmp_path):
    sample = pd.DataFrame({"y": np.arange(40.0)})
    fit = sdp.fit("y", sample, population=1, model="bootstrap", linked=False, rng=1)
    found = fit.predict(["mean", "median"])
    for draws in found.draws.T:  # One new unit of a Pólya urn is any sampled value, with equal chances.
        assert stats.chisquare(np.bincount(draws.round().astype(int), minlength=40)).pvalue > 1e-3
    assert found.summary()[["n", "N"]].to_numpy().tolist() == [[40, 1]] * 2
    with pytest.raises(sdp.SurveyError, match="id links"):
        sdp.fit("y", sample, population=50, id="y", linked=False)


def test_a_census_of_another_year_draws_no_warning(tables, tmp_path):
    sample, census = tables
    later = census.assign(x=census["x"] + 0.001)
    fit = sdp.fit("y ~ x + sex", sample, population=later, linked=False, **QUICK)
    with pytest.warns(sdp.DataWarning, match="match no remaining"):
        linked = sdp.fit("y ~ x + sex", sample, population=later, **QUICK)
    found = fit.predict(["mean", "q90"], by=["area", "sex"])
    assert_alike(found, linked.predict(["mean", "q90"], by=["area", "sex"]), 0.3, 0.2)
    assert found.summary()["n"].sum() == 2 * 700
    found.report(tmp_path / "report.html")
    assert len(sdp.check(fit, trials=4, rng=1)) == 1


def test_a_scenario_reweights_the_cells(tables, tmp_path):
    sample, census = tables
    cells = census.groupby(["area", "sex"]).size().reset_index(name="N").assign(N=lambda t: 1000 * t["N"])
    fit = sdp.fit("vote ~ sex", sample, population=cells, **QUICK)
    women = cells.assign(N=cells["N"] * (cells["sex"] == "f"))
    found = fit.predict(by=[], population=women)
    np.testing.assert_allclose(found.draws, fit.predict(by="sex").draws[:, :3], atol=0.002)
    found.report(tmp_path / "report.html")
    assert (
        "another population" in (page := (tmp_path / "report.html").read_text()) and "with direct" not in page
    )
    fit.save(tmp_path / "fit.sdp")
    women.to_csv(tmp_path / "women.csv", index=False)
    arguments = [
        "predict",
        tmp_path / "fit.sdp",
        "--overall",
        "--population",
        tmp_path / "women.csv",
        "--out",
        tmp_path / "out.csv",
    ]
    assert CliRunner().invoke(main, list(map(str, arguments))).exit_code == 0
    np.testing.assert_allclose(
        pd.read_csv(tmp_path / "out.csv")["estimate"], found.summary()["estimate"], rtol=1e-5
    )


def test_a_bad_population_is_named(tables):
    sample, census = tables
    for formula in ("y ~ .", "y ~ x"):
        fit = sdp.fit(formula, sample.drop(columns="job"), population=census, **QUICK | {"draws": 20})
        with pytest.raises(sdp.SurveyError, match="no column 'x'"):
            fit.predict(population=census.drop(columns="x"))
    fit = sdp.fit("y", sample, population=census, time="people", **QUICK | {"draws": 20})
    with pytest.raises(sdp.SurveyError, match="no period 4"):
        fit.predict(population=census.assign(people=census["people"] + 1))
    assert len(fit.predict(population=census.assign(area=census["area"] + 1)).summary()) == 90


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.assign(sex=c["sex"].map({"f": 1, "m": 2})), r"'sex' \(100% of the population has"),
        (lambda c: c.assign(people=c["people"] + 10), r"'people' \(its mean is 1[12].* beyond"),
        (lambda c: c.assign(x=c["x"].mask(c.index % 200 == 0, 99)), "alone has 99"),
    ],
)
def test_another_population_may_differ_but_not_in_its_coding(tables, change, message):
    sample, census = tables
    fit = sdp.fit("y ~ . - job", sample, population=census, **QUICK | {"draws": 20})
    with recording(silent=True) as notes:
        fit.predict(population=census.query("sex == 'f' and x > 0"))
    assert not notes
    with pytest.warns(sdp.DataWarning, match=message):
        fit.predict(population=change(census))


def test_another_population_need_not_keep_the_first_ones_names(tables):
    sample, census = tables
    sizes = census["area"].value_counts().rename_axis("code").reset_index(name="adults")
    fit = sdp.fit(
        "y", sample, population=sizes, size="adults", population_area="code", **QUICK | {"draws": 20}
    )
    for other in (sizes, census, sizes.set_axis(["area", "N"], axis=1)):
        assert fit.predict(population=other, by=[]).summary()["N"].item() == len(census)
    assert fit.residuals().groupby(sample["area"])["fitted"].nunique().max() == 1


@pytest.mark.parametrize("response", ["y", "yes", "vote"])
def test_residuals_are_normal_under_the_true_model_and_keep_the_samples_order(tables, response):
    sample, census = tables
    fit = sdp.fit(f"{response} ~ x + (1 | job)", sample, population=census, **QUICK)
    table = fit.residuals()
    assert table.index.equals(sample.index) and stats.kstest(table["residual"], "norm").pvalue > 0.01
    assert response == "vote" or np.corrcoef(table["fitted"], sample["x"])[0, 1] > 0.7
    assert len(sdp.plots.residuals(fit)) == 3


def test_covariates_say_what_each_explains(tables):
    sample, census = (table.assign(constant=1).drop(columns="job") for table in tables)
    table = sdp.fit("y ~ .", sample, population=census, **QUICK).covariates().set_index("covariate")
    assert table.index[0] == "x" and table.loc["constant", "note"] == "left out: constant in the sample"
    assert table.loc["x", "explained"] == pytest.approx(sample["x"].corr(sample["y"]) ** 2, abs=0.05)
    assert table.loc["x", ["survey", "population"]].tolist() == pytest.approx(
        [sample["x"].mean(), census["x"].mean()]
    )
    assert abs(table.loc["sex", "explained"]) < 0.01


def test_areas_have_the_shrinkage_of_fay_and_herriot():
    rng, sd = np.random.default_rng(1), np.repeat([0.5, 2.0], 300)
    x = rng.normal(size=600)
    table = pd.DataFrame(
        {"area": rng.permutation(600), "x": x, "sd": sd, "estimate": rng.normal(2 * x, np.hypot(1, sd))}
    )
    for formula in ("estimate ~ x", "estimate ~ ."):
        fit = sdp.fit_areas(formula, table, area="area", sd="sd", rng=1)
        found, variance = fit.residuals(), (fit.posterior["sigma"] ** 2).mean()
        assert found["area"].tolist() == table["area"].tolist()
        means = found.groupby(sd)["shrinkage"].mean()
        np.testing.assert_allclose(means, means.index**2 / (variance + means.index**2), atol=0.02)
        assert found["residual"].std() == pytest.approx(1, abs=0.1)
        assert fit.covariates()["explained"].item() == pytest.approx(
            table["x"].corr(table["estimate"]) ** 2, abs=0.05
        )


def test_a_standard_error_that_is_small_by_chance_does_not_hide_the_shrinkage():
    """Simulated: each mean of three has the variance 1, as have the areas, so all are shrunk by about a half."""
    rng = np.random.default_rng(3)
    units = rng.normal(rng.normal(size=(150, 1)), np.sqrt(3), (150, 3))
    table = pd.DataFrame(
        {"area": range(150), "y": units.mean(axis=1), "sd": units.std(axis=1, ddof=1) / np.sqrt(3)}
    )
    found = sdp.fit_areas("y", table, area="area", sd="sd", df=2, draws=400, chains=1, rng=1).residuals()
    assert found["shrinkage"][table["sd"] < 0.4].between(0.3, 0.75).all()
    assert found["residual"].std(skipna=False) == pytest.approx(1, abs=0.2)
