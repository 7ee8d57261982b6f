"""What `fit` refuses or warns of, and how it reads covariates and weights."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pysurvdp as sdp
from pysurvdp.prediction import units
from pysurvdp.prediction.groups.grouping import group_population
from pysurvdp.prediction.statistics import parse_statistics
from tests.surveys import read_survey

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")

DATA = pd.DataFrame(
    {
        "area": list("aaabbbcc"),
        "y": [1.0, 2, 4, 3, 5, 8, 2, 7],
        "x": [0.0, 1, 1, 0, 0, 1, 1, 0],
        "kind": list("uvuvuvuv"),
        "w": [1.0, 2, 3, 1, 1, 4, 2, 2],
    }
)
SIZES = pd.DataFrame({"area": list("abcd"), "N": [10, 20, 30, 5]})
CELLS = pd.DataFrame({"area": list("aabbccdd"), "x": [0.0, 1] * 4, "N": [4, 6, 5, 15, 20, 10, 1, 4]})
CENSUS = CELLS.loc[CELLS.index.repeat(CELLS["N"]), ["area", "x"]].reset_index(drop=True)
MEANS = CENSUS.groupby("area")["x"].agg(x="mean", N="size").reset_index()


def fit(formula="y", data=DATA, **options):
    defaults = {"population": SIZES, "area": "area", "model": "normal", "draws": 40, "rng": 1}
    return sdp.fit(formula, data, **defaults | options)


def changed(table, column, row, value):
    return table.assign(**{column: [value if i == row else old for i, old in enumerate(table[column])]})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"formula": "z"}, "no column 'z'.*'area', 'y'"),
        ({"area": "region"}, "no column 'region'"),
        ({"area": ["area", "kind", "x"]}, "one column or two"),
        ({"formula": "area"}, "both the response and an area"),
        ({"model": "dpx"}, "Unknown model 'dpx'.*'dpnormal'"),
        ({"model": "nnn"}, "not offered with one area column.*'dpm'"),
        ({"baseline": "beta"}, "Unknown baseline 'beta'.*'gamma'"),
        ({"baseline": "kernel"}, "not offered.*'lognormal', 'gamma'"),
        ({"baseline": "gamma", "data": changed(DATA, "y", 2, 0.0)}, "positive.*row 2.*'normal'"),
        ({"model": "adaptive", "baseline": "gamma"}, "takes no baseline"),
        ({"prior": (0, 1)}, "must be a Prior"),
        ({"bounds": (0, 9)}, "takes no bounds"),
        ({"model": "adaptive", "bounds": (0, 7)}, "outside bounds.*row 5"),
        ({"population": SIZES[2:]}, "'a', 'b'"),
        ({"population": changed(SIZES, "N", 1, 2)}, r"b \(n = 3, N = 2\)"),
        ({"population": changed(SIZES, "area", 3, "a")}, "repeated for 'a'"),
        ({"population": changed(SIZES, "N", 3, -5)}, "negative for 'd'"),
        ({"population": changed(SIZES, "N", 3, 5.5)}, "fractional for 'd'"),
        ({"population": changed(SIZES, "N", 3, np.nan)}, "missing for 'd'"),
        ({"population": 65}, "each area's size"),
        ({"data": changed(DATA, "y", 4, "five")}, "'five'.*row 4"),
        ({"data": changed(DATA, "y", 4, np.inf)}, "infinite.*row 4"),
        ({"data": changed(DATA, "area", 4, None)}, "'area'.*row 4"),
        ({"data": DATA.assign(y=np.nan)}, "no responses"),
        ({"data": DATA[:3]}, "at least two"),
        ({"data": DATA.assign(y=3.0)}, "distinct values"),
        ({"data": DATA.assign(y=3.0), "model": "adaptive"}, "distinct values"),
        ({"data": DATA.assign(y=3.0), "area": None, "population": 50, "model": "dp"}, "distinct values"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 10**9}, "above the limit"),
        ({"chains": 1.5}, "chains must be"),
        ({"rng": -1}, "rng must be"),
        ({"weights": "w", "data": changed(DATA, "w", 1, 0.0)}, "'w' is zero in row 1"),
        ({"weights": "w", "data": changed(DATA, "w", 1, -1.0)}, "'w' is negative in row 1"),
        ({"weights": "w", "data": changed(DATA, "w", 1, np.nan)}, "'w' is missing in row 1"),
        ({"weights": DATA["w"]}, "weights must be a column's name"),
        ({"weighting": "covariate"}, "needs weights"),
        ({"formula": "y ~ x"}, "population has no column 'x'"),
        ({"formula": "y ~ x", "population": CELLS.assign(x=CELLS["x"] + 0.5)}, "the tables disagree"),
        ({"formula": "y ~ kind", "population": CENSUS.assign(kind="z")}, "'kind'"),
        ({"formula": "y ~ x", "population": CELLS, "model": "bootstrap"}, "Covariates"),
        ({"formula": "y ~ x", "population": MEANS, "model": "adaptive"}, "not linear"),
        ({"formula": "y ~ exp(x)", "population": MEANS}, r"column 'exp\(x\)'"),
    ],
)
def test_bad_input_is_named(options, words):
    with pytest.raises(sdp.SurveyError, match=words):
        fit(**options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"statistics": "mode"}, "Unknown statistic 'mode'.*median"),
        ({"statistics": "q101"}, "q0 to q100"),
        ({"statistics": "below:"}, "needs a number"),
        ({"statistics": "poverty_gap:0"}, "positive number"),
        ({"statistics": []}, "at least one"),
        ({"statistics": ["mean", "Mean"]}, "twice"),
        ({"by": "region"}, "no column 'region'.*'area'"),
        ({"method": "fast"}, "'auto', 'exact'"),
    ],
)
def test_a_bad_request_is_named(options, words):
    with pytest.raises(sdp.SurveyError, match=words):
        fit().predict(**options)


@given(st.integers(0, 1000), st.integers(1, 10**13))
def test_a_percentile_is_the_first_position_that_reaches_it(tenths, size):
    rank = units.rank(parse_statistics(f"q{tenths / 10}", quiet=True)[0].probability, size)
    assert 1 <= rank <= size and 1000 * rank >= tenths * size
    assert rank == 1 or 1000 * (rank - 1) < tenths * size


def test_rows_without_a_response_count_as_unsampled():
    data = DATA.assign(y=DATA["y"].mask(DATA["area"] == "c"))
    with pytest.warns(sdp.DataWarning, match="2 of the sample's 8 rows") as caught:
        table = fit(data=data).predict().summary()
    assert caught[0].filename == __file__
    assert list(table["n"]) == [3, 3, 0, 0]
    pd.testing.assert_frame_equal(table, fit(data=DATA[:6]).predict().summary())


def test_a_name_without_a_tilde_is_literal():
    assert fit("log(y) + 1", DATA.rename(columns={"y": "log(y) + 1"})).response == "log(y) + 1"


@pytest.mark.parametrize("model", ["normal", "dpdp"])
def test_a_census_its_cells_and_its_means_agree(model):
    cells, census, means = (fit("y ~ x", population=table, model=model) for table in (CELLS, CENSUS, MEANS))
    np.testing.assert_array_equal(cells.predict(["mean", "q80"]).draws, census.predict(["mean", "q80"]).draws)
    np.testing.assert_allclose(means.predict("total").draws, cells.predict("total").draws, rtol=1e-10)
    with pytest.raises(sdp.SurveyError, match=r"means of 'x'.*not 'q80'"):
        means.predict("q80")


def test_a_factors_means_are_its_terms_shares():
    data = DATA.assign(kind=np.where(DATA["x"] == 1, "v", "u"))
    found = fit("y ~ kind", data, population=MEANS.rename(columns={"x": "kind[T.v]"}))
    np.testing.assert_allclose(found.predict().draws, fit("y ~ x", population=MEANS).predict().draws)


def test_an_area_level_covariate_allows_percentiles():
    levels = {"a": 1.0, "b": 3.0, "c": 2.0, "d": 5.0}
    data, population = (table.assign(x=table["area"].map(levels)) for table in (DATA, SIZES))
    assert np.isfinite(fit("y ~ x", data, population=population, model="adaptive").predict("q80").draws).all()


def unsampled_covariates(data, census, **options):
    survey = read_survey("y ~ x", data, population=census, area="area", **options)
    grouping = group_population(survey, ["area"])
    x = grouping.cells.covariates[:, 0] * survey.covariate_scales + survey.covariate_centres
    return list(np.repeat(x, grouping.cells.units).round(6))


def test_sampled_units_leave_the_census_once():
    census = pd.DataFrame(
        {"area": list("aaaabbb"), "x": [1.0, 1, 2, 5, 1, 3, 4], "key": [1, 2, 3, 4, 1, 2, 3]}
    )
    data = pd.DataFrame({"area": list("aab"), "x": [1.0, 5, 3], "y": [1.0, 2, 3], "key": [3, 4, 1]})
    assert unsampled_covariates(data, census) == [1, 2, 1, 4]
    assert unsampled_covariates(data, census, id="key") == [1, 1, 3, 4]
    with pytest.warns(sdp.DataWarning, match="2 sampled units.*nearest"):
        assert unsampled_covariates(data.assign(x=[5.0, 5, 3.8]), census) == [1, 1, 1, 3]
    with pytest.raises(sdp.SurveyError, match="'key' repeats in the sample"):
        unsampled_covariates(data.assign(key=3), census, id="key")
    with pytest.raises(sdp.SurveyError, match="lie in one area in the sample"):
        unsampled_covariates(data.assign(key=[3, 2, 4]), census, id="key")


def test_ties_need_equal_covariates_too():
    data = DATA.assign(y=[1.0, 1, 1, 3, 3, 8, 2, 7])
    assert list(read_survey("y ~ x", data, population=CELLS, area="area").distinct) == [2, 2, 2, 0]
    assert list(read_survey("y", data, population=SIZES, area="area").distinct) == [1, 2, 2, 0]


@pytest.mark.parametrize("model", ["adaptive", "normal", "dpdp", "bootstrap"])
def test_weights_equal_within_areas_change_nothing(model):
    data = DATA.assign(w=DATA["area"].map({"a": 0.1, "b": 7.0, "c": 1e6}))
    found, expected = (
        fit(data=data, population=SIZES[:3], model=model, weights=name) for name in ("w", None)
    )
    np.testing.assert_array_equal(
        found.predict(["mean", "q80"]).draws, expected.predict(["mean", "q80"]).draws
    )


def test_the_weighted_bootstrap_centres_on_the_hajek_mean():
    result = fit(population=30, area=None, model="bootstrap", weights="w", draws=20_000).predict().summary()
    expected = np.average(DATA["y"], weights=DATA["w"])
    assert result["estimate"][0] == pytest.approx(expected, abs=4 * result["sd"][0] / np.sqrt(20_000))


def test_a_coded_covariate_in_a_file_is_a_factor_that_keeps_its_zeros(tmp_path):
    data, cells = (table.assign(x=table["x"].map({0: "01", 1: "02"})) for table in (DATA, CELLS))
    files = tmp_path / "sample.csv", tmp_path / "cells.csv"
    data.to_csv(files[0], index=False)
    cells.to_csv(files[1], index=False)
    for formula in ("y ~ x", "y ~ C(x, Treatment('02'))"):
        expected = fit(formula, data, population=cells).predict(by="x").summary()
        found = fit(formula, files[0], population=files[1]).predict(by="x").summary()
        assert found["x"].tolist() == ["01", "02"]
        assert found["estimate"].tolist() == expected["estimate"].tolist()
    probit = sdp.fit_probit("kind ~ x", files[0], area="area", population=files[1], draws=40, rng=1)
    assert probit.predict({"KIND": "u"}, by="X").summary()["x"].tolist() == ["01", "02"]


def test_na_in_a_file_is_named_as_the_missing_value(tmp_path):
    path = tmp_path / "sample.csv"
    changed(DATA, "x", 1, np.nan).to_csv(path, index=False, na_rep="NA")
    with pytest.warns(sdp.DataWarning, match=r"'x' in 12% of the sample.*NA counts as missing"):
        fit("y ~ x", path, population=CELLS)
    DATA.assign(area=["NA", 1] * 4).to_csv(path, index=False)
    with pytest.raises(sdp.SurveyError, match="NA counts as missing"):
        fit("y", path)


def test_a_by_column_is_found_in_the_sample_in_another_letter_case():
    found = fit(data=DATA.rename(columns={"x": "X"}), population=CENSUS).predict(by="x")
    np.testing.assert_array_equal(found.draws, fit(population=CENSUS).predict(by="x").draws)


def test_areas_named_innermost_first_are_reported():
    data, sizes = (table.assign(region=table["area"] < "c") for table in (DATA, SIZES))
    with pytest.warns(sdp.DataWarning, match="if 'region' holds 'area', swap"):
        read_survey("y", data, population=sizes, area=["area", "region"])


def test_sizes_need_an_area():
    with pytest.raises(sdp.SurveyError, match="4 sizes, but no area is named"):
        fit(area=None)


def test_a_probability_for_a_percentage_is_reported():
    with pytest.warns(sdp.DataWarning, match="write q85"):
        assert parse_statistics("q0.85")[0].value == 0.0085


@pytest.mark.parametrize("ending", ["Average,4.1", "Total,33\nMean,4.125", "Mean,4.125\nTotal,33"])
def test_a_last_row_of_averages_is_left_out(tmp_path, ending):
    path = tmp_path / "sample.csv"
    path.write_text(changed(DATA, "y", 0, 2)[["area", "y"]].to_csv(index=False) + ending)
    with pytest.warns(sdp.DataWarning, match="Left out"):
        assert len(read_survey("y", path, population=100).values) == 8


def test_an_answer_called_average_is_kept(tmp_path):
    path = tmp_path / "sample.csv"
    path.write_text("rating,y\nGood,1\nPoor,2\nGood,9\nAverage,5")
    assert len(read_survey("y", path, population=100).values) == 4


def test_decimal_codes_do_not_merge_in_silence(tmp_path):
    (tmp_path / "areas.csv").write_text("area,sector,N\na,1.1,50\nb,1.10,50\n")
    sample = pd.DataFrame({"area": list("aabb"), "y": [1.0, 2, 4, 7]})
    fit = sdp.fit(
        "y", sample, area="area", population=tmp_path / "areas.csv", model="bootstrap", draws=8, rng=1
    )
    with pytest.warns(sdp.DataWarning, match="'sector' was read as numbers"):
        fit.predict(by="sector")
