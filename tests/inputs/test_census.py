"""A census that stays on disk, one that covers only some areas, and covariates beyond the sample's."""

import shutil

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, example, given, settings
from hypothesis import strategies as st

import pysurvdp as sdp
from pysurvdp.errors import recording
from pysurvdp.files import parquet_batches
from pysurvdp.inputs.population import census as on_disk
from pysurvdp.inputs.population import placing as covariates
from pysurvdp.prediction.groups.census_groups import group_census
from pysurvdp.prediction.groups.grouping import group_population
from pysurvdp.results.fits.fitted import fitted_of
from tests.surveys import read_survey

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")
NAMES = ["mean", "median", "below:90%median", "gini"]


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(on_disk, "MOST_HELD_ROWS", 1000)
    monkeypatch.setattr(parquet_batches, "BATCH_ROWS", 1500)


@pytest.fixture(scope="module")
def tables():
    rng, size = np.random.default_rng(4), 4000
    census = pd.DataFrame(
        {
            "area": rng.choice(["north", "east", "07", "west"], size, p=[0.5, 0.3, 0.17, 0.03]),
            "id": rng.permutation(size),
            "x": rng.lognormal(0, 0.5, size),
            "kind": rng.choice(["farm", "flat", "house"], size),
            "people": rng.integers(0, 6, size),
            "sex": rng.choice(["f", "m"], size),
        }
    )
    y = 30 + 4 * census["x"] + 3 * (census["kind"] == "flat") + rng.normal(0, 3, size)
    return census.assign(y=y).query("area != 'west'").iloc[:150], census


def fit(sample, population, formula="y ~ x + kind", **options):
    defaults = {"area": "area", "model": "normal", "draws": 200, "rng": 1, "id": "id"}
    return sdp.fit(formula, sample, population=population, **defaults | options)


def written(census, folder, layout="file"):
    path = folder / "census.parquet"
    census.to_parquet(path, **({"row_group_size": 900} if layout == "file" else {"partition_cols": ["area"]}))
    return path


def assert_alike(found, expected):
    found, expected = found.summary(), expected.summary()
    pd.testing.assert_frame_equal(found.loc[:, :"N"], expected.loc[:, :"N"], check_dtype=False)
    assert (abs(found["estimate"] - expected["estimate"]) < 0.35 * expected["sd"]).all()
    np.testing.assert_allclose(found["sd"], expected["sd"], rtol=0.25)


@pytest.mark.parametrize(
    ("layout", "options"),
    [("file", {}), ("folder", {"id": None}), ("file", {"formula": "y ~ x + (1 | kind)", "model": None})],
)
def test_batches_give_what_the_whole_table_gives(tables, tmp_path, layout, options):
    sample, census = tables
    streamed, held = (fit(sample, table, **options) for table in (written(census, tmp_path, layout), census))
    assert len(fitted_of(streamed).survey.frame) <= 12
    for asked in ({}, {"by": []}, {"by": "sex", "weights": "people"}, {"by": "kind", "method": "exact"}):
        assert_alike(streamed.predict(NAMES, **asked), held.predict(NAMES, **asked))


def test_a_linear_models_means_are_the_same_to_rounding(tables, tmp_path):
    sample, census = tables
    found, expected = (fit(sample, table).predict().draws for table in (written(census, tmp_path), census))
    np.testing.assert_allclose(found, expected, rtol=1e-10)


SPELLINGS = {
    "numbers": lambda codes: codes,
    "padded": lambda codes: codes.map("{:02}".format),
    "text": lambda codes: codes.astype(str),
    "categories": lambda codes: codes.map("{:02}".format).astype("category"),
}


@settings(max_examples=4, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    codes=st.sampled_from([(1, 2), (1, 2, 3), (2, 10, 11), tuple(range(1, 13))]),
    spellings=st.tuples(*[st.sampled_from(list(SPELLINGS))] * 2),
    term=st.sampled_from(["code", "C(code)", "log(code)", "code:x", "."]),
)
@example(codes=(1, 2), spellings=("numbers", "padded"), term="code")
@example(codes=(1, 2, 3), spellings=("numbers", "padded"), term="code")
@example(codes=tuple(range(1, 13)), spellings=("numbers", "padded"), term="code")
@example(codes=(2, 10, 11), spellings=("numbers", "text"), term="C(code)")
@example(codes=(12, 11, 10, 2), spellings=("numbers", "padded"), term=".")
def test_a_census_is_coded_alike_on_disk_and_in_memory(tables, tmp_path, codes, spellings, term):
    """The census is sorted by its codes, so that each batch has only some."""
    census = tables[1].assign(code=np.resize(codes, 4000))
    sample = tables[0].assign(code=SPELLINGS[spellings[0]](census["code"]))
    census = census.sort_values("code", ascending=codes[0] < codes[1]).assign(
        code=SPELLINGS[spellings[1]](census["code"])
    )

    def outcome(population):
        try:
            with recording(silent=True) as notes:
                survey = read_survey(f"y ~ {term}", sample, population=population, area="area", id="id")
        except sdp.SurveyError as error:
            return str(error).partition("(")[0], 0
        cells = group_census(survey, [], None, None) if survey.census else group_population(survey, [])
        totals = [np.bincount(cells.cells.leaf, cells.cells.units * x) for x in cells.cells.covariates.T]
        return (survey.coefficients, survey.columns, survey.left_out, notes), totals

    found, expected = outcome(written(census, tmp_path)), outcome(census)
    assert found[0] == expected[0]
    np.testing.assert_allclose(found[1], expected[1], atol=1e-7)


def test_settled_codes_are_saved_and_value_labels_meet_codes_in_any_batch(tables, tmp_path):
    census = tables[1].assign(code=np.resize([1, 2, 3], 4000)).sort_values("code")
    sample = tables[0].assign(code=census["code"], y=lambda table: table["y"] + 20 * (table["code"] == 2))
    labelled = sample.copy()
    labelled.attrs = {"variable_value_labels": {"code": {1: "a", 2: "b", 3: "c"}}}
    expected = fit(sample, census, "y ~ C(code)").predict(by="sex").draws
    for own, spelling in ((sample, "{:02}".format), (labelled, {1: "a", 2: "b", 3: "c"})):
        path = written(census.assign(code=census["code"].map(spelling)), tmp_path)
        fit(own, path, "y ~ code").save(tmp_path / "fit.sdp")
        np.testing.assert_allclose(sdp.load(tmp_path / "fit.sdp").predict(by="sex").draws, expected)


@pytest.mark.parametrize("disk", [False, True])
def test_a_survey_weight_is_not_taken_for_a_count_of_the_same_name(tables, tmp_path, disk):
    sample, census = tables[0], tables[1].rename(columns={"people": "weight"})
    population = written(census, tmp_path) if disk else census
    for factor, named in ((1, "weight"), (27, None)):
        weighted = sample.assign(weight=factor * (1 + sample["people"] % 2))
        with pytest.raises(sdp.SurveyError, match="holds survey weights"):
            fit(weighted, population, "y", id=None, weights=named).predict(weights="weight")
    linked = fit(weighted, population, "y", weights="weight").predict(by=[], weights="weight")
    assert linked.summary()["N"].item() == census["weight"].sum()


def test_a_saved_fit_holds_bins_and_not_rows(tables, tmp_path):
    sample, census = tables
    first = fit(sample, path := written(census, tmp_path))
    weighted = first.predict(NAMES, by="sex", weights="people").draws
    first.save(tmp_path / "fit.sdp")
    assert len(sdp.simulate(sdp.load(tmp_path / "fit.sdp"), rng=1)) == len(census)
    assert len(sdp.compare_direct(first, by="sex")) == 2
    census.assign(x=census["x"] + 1).to_parquet(path)
    loaded = sdp.load(tmp_path / "fit.sdp")
    np.testing.assert_array_equal(loaded.predict(NAMES, by=[]).draws, first.predict(NAMES, by=[]).draws)
    np.testing.assert_array_equal(loaded.predict(NAMES, by="sex", weights="people").draws, weighted)
    with pytest.raises(sdp.SurveyError, match="has changed since the fit"):
        loaded.predict(by="kind")
    path.unlink()
    with pytest.raises(sdp.SurveyError, match="is no longer there"):
        loaded.predict(by="kind")


def test_a_dask_cluster_reads_the_batches(tables, tmp_path):
    import joblib

    distributed = pytest.importorskip("distributed")
    sample, path = tables[0], written(tables[1], tmp_path)
    expected = fit(sample, path).predict(NAMES).draws
    cluster = distributed.Client(processes=False, n_workers=1, dashboard_address=None)
    with cluster, joblib.parallel_config(backend="dask"), distributed.get_task_stream() as tasks:
        found = fit(sample, path).predict(NAMES).draws
    np.testing.assert_array_equal(found, expected)
    assert len(tasks.data) >= 9


def test_a_small_folder_is_read_whole(tables, tmp_path):
    sample, census = tables[0].iloc[:30], tables[1].iloc[:800]
    found = fit(sample, path := written(census, tmp_path, "folder"))
    shutil.rmtree(path)
    np.testing.assert_allclose(found.predict(by="sex").draws, fit(sample, census).predict(by="sex").draws)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.assign(area=t["area"].where(t.index != 2000)), "is empty in row 2001"),
        (lambda t: t.drop(columns="x"), "no column 'x'"),
        (lambda t: t.iloc[1:], "lacks these sampled values of 'id'"),
        (lambda t: pd.concat([t, t.iloc[:1]]), "repeats in the population"),
    ],
)
def test_faults_in_any_batch(tables, tmp_path, change, message):
    with pytest.raises(sdp.SurveyError, match=message):
        fit(tables[0], written(change(tables[1]), tmp_path))


def test_a_folders_files_must_be_sound_and_alike(tables, tmp_path):
    sample, census = tables
    census.iloc[:3000].to_parquet(tmp_path / "a.parquet")
    census.iloc[3000:].drop(columns="sex").to_parquet(tmp_path / "b.parquet")
    with pytest.raises(sdp.SurveyError, match="has the column 'sex'"):
        fit(sample, tmp_path)
    (tmp_path / "b.parquet").write_bytes((tmp_path / "a.parquet").read_bytes()[:5000])
    with pytest.raises(sdp.SurveyError, match=r"b\.parquet.*damaged"):
        fit(sample, tmp_path)
    (tmp_path / "b.parquet").rename(tmp_path / "_unfinished")
    census.iloc[3000:].to_csv(tmp_path / "b.csv")
    with pytest.warns(sdp.DataWarning, match="also holds 'b.csv'"):
        fit(sample, tmp_path)


@pytest.mark.parametrize(("disk", "id"), [(False, "id"), (False, None), (True, "id"), (True, None)])
def test_a_census_of_some_areas(tables, tmp_path, disk, id):
    sample, census = tables
    part = census[census["area"].isin(["east", "west"])]
    part = written(part, tmp_path) if disk else part
    with pytest.raises(sdp.SurveyError, match=r"'07', 'north'.*partial=True"):
        fit(sample, part, id=id)
    found, whole = fit(sample, part, id=id, partial=True), fit(sample, census, id=id)
    np.testing.assert_array_equal(found.posterior["mu"], whole.posterior["mu"])
    found.save(tmp_path / "fit.sdp")
    for weights in (None, "people"):
        table = sdp.load(tmp_path / "fit.sdp").predict(["mean", "gini"], weights=weights).summary()
        expected = whole.predict(["mean", "gini"], weights=weights).summary().iloc[[2, 3, 6, 7]]
        assert table.loc[:, :"N"].to_numpy().tolist() == expected.loc[:, :"N"].to_numpy().tolist()
        assert (abs(table["estimate"] - expected["estimate"].to_numpy()) < 0.35 * table["sd"]).all()
    assert list(sdp.compare_direct(found)["area"]) == ["east", "west"]


@pytest.mark.parametrize("formula", ["y", "y ~ x + (1 | kind)"])
def test_the_adaptive_model_learns_from_areas_that_it_does_not_predict(tables, formula):
    sample, census = tables
    codes = {"north": 1, "east": 2, "07": 3, "west": 4}
    sample = sample.assign(area=sample["area"].map(codes).astype(str), weight=1 + sample["people"])
    part = census.assign(area=census["area"].map(codes)).query("area == 2")
    found = fit(sample, part, formula, model=None, partial=True, weights="weight")
    assert found.areas["N"].isna().tolist() == [True, False, True]
    truth = (30 + 4 * part["x"] + 3 * (part["kind"] == "flat")).mean()
    (row,) = found.predict().summary().itertuples()
    assert row.area == 2 and row.lower < truth < row.upper and row.sd < 1


@pytest.mark.parametrize("disk", [False, True])
def test_an_area_beyond_the_samples_covariates_is_named(tables, tmp_path, disk):
    sample, census = tables
    census = census.assign(x=census["x"] + 3 * (census["area"] == "west"))
    with pytest.warns(sdp.DataWarning, match=r"outside the sample's covariates in 'west \(\d+%\)'\."):
        fit(sample, written(census, tmp_path) if disk else census)


def test_many_rows_make_the_same_cells(monkeypatch):
    rng = np.random.default_rng(1)
    leaf, x = rng.choice([0, 2, 3], 500), rng.integers(3, size=(500, 3)).astype(float)
    expected = covariates.distinct_cells(leaf, x)[1]
    monkeypatch.setattr(covariates, "_MANY_ROWS", 10)
    first, place = covariates.distinct_cells(leaf, x)
    assert len(first) == expected.max() + 1 and (np.diff(leaf[first]) >= 0).all()
    assert (expected[first][place] == expected).all()
