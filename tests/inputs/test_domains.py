import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import pysurvdp as sdp
from pysurvdp.cli import main
from pysurvdp.inputs.direct_estimates import read_direct_estimates
from pysurvdp.inputs.population import census as on_disk
from pysurvdp.results.fits.fitted import fitted_of
from pysurvdp.results.storage import saving
from tests.inputs.five_areas import read

ROW = np.arange(240)
CENSUS = pd.DataFrame(
    {"area": ROW // 40, "sex": ROW % 2, "age": ROW // 2 % 3, "x": ROW % 7, "unit": ROW}
).assign(
    region=lambda t: t["area"] // 3,
    name=lambda t: t["area"].map("FEDCBA".__getitem__),
    gender=lambda t: t["sex"].map({0: "m", 1: "f"}),
    half=lambda t: t["unit"] // 20,
)
SAMPLE = CENSUS[ROW % 5 < 2].assign(y=lambda t: np.sin(t["unit"]) + t["sex"])


@pytest.mark.parametrize(
    ("formula", "options", "groups", "own"),
    [
        ("y", {"domains": "sex"}, ("sex", "area:sex"), (0,)),
        ("y ~ sex", {"domains": ["sex", "age"]}, ("sex", "age", "area:sex", "area:age"), (0, 1)),
        ("y ~ (1 | sex:area) + (1 | sex) + (1 | x)", {"domains": "sex"}, ("sex", "sex:area", "x"), (0,)),
        ("y ~ (1 | gender)", {"domains": "sex"}, ("sex", "area:sex"), (0,)),
        ("y", {"domains": ["sex", "gender"]}, ("sex", "area:sex"), (0,)),
        ("y", {"domains": "sex", "area": ["region", "area"]}, ("sex", "region:sex"), (0,)),
        ("y", {"domains": "sex", "area": None}, ("sex",), (0,)),
        ("y", {"domains": "region"}, ("region",), (0,)),
        ("y", {"domains": "half"}, ("half",), (0,)),
        ("y", {"domains": ["area", "name"]}, (), ()),
        ("y ~ (1 | region/area)", {}, ("region",), ()),
        ("y ~ (1 | half) + (1 | area)", {"area": ["region", "half"]}, ("area",), ()),
        ("y ~ (1 | gender) + (1 | name:sex)", {"time": "sex"}, (), ()),
    ],
)
def test_each_division_of_the_units_has_one_term(formula, options, groups, own):
    survey, notes = read(CENSUS, formula, SAMPLE, **options)
    assert (survey.groups, survey.domain_terms, notes) == (groups, own, [])
    assert (
        survey.unit_levels.shape[1] == survey.cell_levels.shape[1] == len(survey.group_levels) == len(groups)
    )
    assert np.array_equal(survey.cell_levels[survey.unit_cell], survey.unit_levels)


def test_the_dot_leaves_a_domain_to_its_own_terms():
    survey, _ = read(CENSUS[["area", "sex", "x"]], "y ~ .", SAMPLE, domains="sex")
    assert (survey.coefficients, survey.groups) == (("x",), ("sex", "area:sex"))


def test_a_partial_population_keeps_the_terms_of_the_whole_sample():
    survey, _ = read(
        CENSUS[CENSUS["region"] == 0], "y ~ (1 | region/area)", SAMPLE, partial=True, domains="sex"
    )
    assert survey.groups == ("sex", "region", "area:sex")


def test_direct_estimates_fit_a_repeated_effect_once():
    table = SAMPLE.groupby(["region", "area", "name"], as_index=False)["y"].agg(["mean", "sem"])
    data = read_direct_estimates("mean ~ (1 | region/area) + (1 | name)", table, area="area", sd="sem")
    assert data.groups == (("region",),)


@pytest.mark.parametrize(
    ("sample", "census", "options", "message"),
    [
        (SAMPLE.drop(columns="sex"), CENSUS, {}, "sample has no column 'sex'"),
        (SAMPLE, CENSUS.drop(columns="sex"), {}, "population has no column 'sex'"),
        (SAMPLE, dict.fromkeys(range(6), 40), {}, "population has no column 'sex'"),
        (SAMPLE.assign(sex=SAMPLE["sex"].mask(SAMPLE["x"] == 0)), CENSUS, {}, "domain 'sex' is missing in"),
        (SAMPLE, CENSUS.assign(sex=CENSUS["sex"].mask(ROW == 4)), {}, "'sex' of the population is empty"),
        (SAMPLE, CENSUS, {"domains": "unit"}, "domain 'unit' has 96 values among 96"),
        (SAMPLE, CENSUS, {"domains": "y"}, "'y' is both the response and a domain"),
        (SAMPLE, CENSUS, {"model": "dpm"}, "'dpm' cannot take 'domains'"),
        (SAMPLE, CENSUS, {"model": "normal", "domains": "name"}, "'normal' cannot take 'domains'"),
    ],
)
def test_a_domain_that_cannot_serve_is_named(sample, census, options, message):
    with pytest.raises(sdp.SurveyError, match=message):
        sdp.fit("y", sample, population=census, area="area", **{"domains": "sex"} | options)


@pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")
def test_domains_reach_the_printed_fit_a_saved_one_and_a_study():
    fit = sdp.fit("y", SAMPLE, population=CENSUS, area="area", domains="sex", draws=40, chains=1, rng=1)
    loaded = saving.loads(saving.dumps(fit))
    assert fitted_of(loaded).survey.domain_terms == (0,)
    assert "Domains" in repr(loaded)
    assert np.array_equal(loaded.predict(by="sex").draws, fit.predict(by="sex").draws)
    known = CENSUS.assign(y=np.sin(ROW) + 3 * CENSUS["sex"])
    models = {"with": {"domains": "sex"}}
    found = sdp.study("y", known, area="area", n=10, models=models, replicates=1, draws=40, n_jobs=1, rng=1)
    assert found.refusals.empty


@pytest.mark.filterwarnings("ignore::pysurvdp.SurveyWarning")
def test_the_command_line_takes_domains_with_a_census_on_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(on_disk, "MOST_HELD_ROWS", 100)
    CENSUS.to_parquet(census := tmp_path / "census.parquet")
    SAMPLE.to_csv(sample := tmp_path / "sample.csv", index=False)
    flags = "--formula y~x --area area --domains sex --domains age --by sex --draws 200 --chains 1 --seed 1"
    files = [sample, "--population", census, "--out", tmp_path / "out.csv", "--save", tmp_path / "fit.sdp"]
    done = CliRunner().invoke(main, ["estimate", *map(str, files), *flags.split()])
    assert done.exit_code == 0, done.output
    survey = fitted_of(sdp.load(tmp_path / "fit.sdp")).survey
    assert (survey.census is not None, survey.domain_terms) == (True, (0, 1))
    assert np.allclose(pd.read_csv(tmp_path / "out.csv")["estimate"], [0, 1], atol=0.2)


@pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")
@pytest.mark.parametrize("cuts", [[0.0], [-0.5, 0.7]])
def test_two_large_groups_that_differ_greatly_keep_their_direct_estimates(cuts):
    rng, row = np.random.default_rng(1), np.arange(4000)
    sample = pd.DataFrame({"area": row % 8, "group": 1 * (row >= 3200)})
    sample["y"] = np.digitize(rng.normal(0.8 - 2.8 * sample["group"]), cuts)
    cells = (1000 * sample[["area", "group"]].value_counts()).rename("N").reset_index()
    fit = sdp.fit(
        "y",
        sample,
        population=cells,
        area="area",
        domains="group",
        model="threshold",
        draws=400,
        chains=1,
        rng=1,
    )
    table = sdp.compare_direct(fit, "share:0", by="group")
    assert (abs(table["estimate"] - table["direct_estimate"]) < 0.75 * table["direct_sd"]).all()
    assert np.allclose(table["sd"], table["direct_sd"], rtol=0.2)
