import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.errors import recording
from pysurvdp.inputs.direct_estimates import read_direct_estimates
from pysurvdp.inputs.space_time.periods import period_positions
from tests.surveys import read_survey

pytestmark = pytest.mark.filterwarnings("error::pysurvdp.SurveyWarning")
WITH_A_GAP = {
    "years": [2019, 2020, 2021, 2024],
    "fractions": [0.5, 1.0, 1.5, 3.0],
    "years_as_text": ["2019", "2020", "2021", "2024"],
    "months": ["2019-11", "2019-12", "2020-01", "2020-04"],
    "months_as_numbers": [201911, 201912, 202001, 202004],
    "months_by_name": ["Nov 2019", "December 2019", "Jan 2020", "Apr 2020"],
    "months_first": ["11/2019", "12/2019", "1/2020", "4/2020"],
    "months_by_short_name_and_year": ["2019M11", "2019M12", "2020M01", "2020M04"],
    "quarters": ["2019Q3", "2019 q4", "2020-Q1", "2020Q4"],
    "quarters_as_numbers": [20193, 20194, 20201, 20204],
    "pandas_quarters": pd.PeriodIndex(["2019Q3", "2019Q4", "2020Q1", "2020Q4"], freq="Q"),
    "financial_years": ["1998/99", "1999/00", "2000/01", "2003/04"],
    "financial_years_like_months": ["2006-07", "2007-08", "2008-09", "2011-12"],
    "spans": ["2010-2014", "2011-2015", "2012-2016", "2015-2019"],
    "ends_of_months": pd.to_datetime(["2019-12-31", "2020-01-31", "2020-02-29", "2020-05-31"]),
    "days": ["2020-02-27", "2020-02-28", "2020-02-29", "2020-03-03"],
    "days_as_numbers": [20191230, 20191231, 20200101, 20200104],
    "pandas_weeks": pd.PeriodIndex(["2020-01-01", "2020-01-08", "2020-01-15", "2020-02-05"], freq="W"),
    "months_after_a_point": ["2019.9", "2019.10", "2019.11", "2020.2"],
    "months_as_decimals": [2019.09, 2019.10, 2019.11, 2020.02],
    "months_without_zeros": [20199, 201910, 201911, 20202],
    "months_first_as_text": ["112019", "122019", "012020", "042020"],
    "months_first_as_numbers": [112019, 122019, 12020, 42020],
    "months_before_a_point": ["11.2019", "12.2019", "01.2020", "04.2020"],
    "quarters_after_a_point": [2019.3, 2019.4, 2020.1, 2020.4],
    "quarters_first": [32019, 42019, 12020, 42020],
    "fractions_of_years": [2019.25, 2019.5, 2019.75, 2020.5],
    "tenths_of_years": [2019.8, 2019.9, 2020.0, 2020.3],
    "short_years": ["98", "99", "00", "03"],
    "short_years_in_words": ["FY98", "FY99", "FY00", "FY03"],
    "financial_years_as_numbers": [199899, 199900, 200001, 200304],
    "weeks": [201951, 201952, 202001, 202004],
    "weeks_of_a_long_year": ["2020-W52", "2020-W53", "2021-W01", "2021-W04"],
    "weeks_of_another_calendar": [201452, 201453, 201501, 201504],
    "weeks_like_spans": ["2019-51", "2019-52", "2020-01", "2020-04"],
    "weeks_of_one_year": ["2019-20", "2019-21", "2019-22", "2019-25"],
    "weeks_after_a_point": [2019.51, 2019.52, 2020.01, 2020.04],
    "weeks_first": ["512019", "522019", "012020", "042020"],
    "negative": [-2, -1, 0, 3],
    "days_of_follow_up": [0, 18, 36, 90],
    "waves": ["wave 8", "wave 9", "wave 10", "wave 13"],
    "ordered": pd.Categorical(["c", "b", "a", "z"], ["c", "b", "a", "x", "y", "z"], ordered=True),
    "ordered_years": pd.Categorical([2019, 2020, 2021, 2024], ordered=True),
}


@pytest.mark.parametrize("form", WITH_A_GAP)
def test_each_way_to_write_periods_keeps_their_order_and_gaps(form):
    labels = pd.Series(WITH_A_GAP[form], name="when").iloc[[2, 0, 3, 1]]
    assert period_positions(labels).tolist() == pytest.approx([2, 0, 5, 1])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["before", "after"], "order of the periods in column 'when' is unclear"),
        (pd.Categorical(["spring", "autumn"]), "unclear"),
        (["01/02/2020", "02/01/2020"], "unclear"),
        (["2019", "2019Q2"], "unclear"),
        (["2019Q1", "2019 Q1", "2019Q2"], "'2019Q1', '2019 Q1' name the same period"),
        ([2019.9, 2019.10, 2019.11], "first part or its tenth"),
        ([2019.9, 2019.10], "first part or its tenth"),
        ([2019.8, 2019.9, 2019.10], "first part or its tenth"),
        (["1119", "1219", "0120"], "unclear"),
        ([11.2019, 12.2019, 1.2020], "unclear"),
        (["31122019", "01012020"], "unclear"),
        (["9911", "9912", "0001"], "unclear"),
        (["19.9", "19.10", "19.11"], "unclear"),
    ],
)
def test_periods_without_a_clear_order_are_refused(labels, message):
    with pytest.raises(sdp.SurveyError, match=message):
        period_positions(pd.Series(labels, name="when"))


@pytest.mark.parametrize(
    ("labels", "message", "expected"),
    [
        ([98, 99, 0, 1], "read as years", [0, 1, 2, 3]),
        ([11, 12, 1, 2], "write the year", [10, 11, 0, 1]),
        ([1911, 1912, 2001, 2002], "2001 does not follow 1912", [0, 1, 90, 91]),
        ([193, 194, 201, 202], "201 does not follow 194", [0, 1, 8, 9]),
        ([2019364, 2019365, 2020001, 2020002], "2020001 does not follow", [0, 1, 637, 638]),
        ([1119, 1219, 120, 220], "120 does not follow 1219", [9.99, 10.99, 0, 1]),
    ],
)
def test_bare_numbers_that_may_wrap_round_get_a_warning(labels, message, expected):
    with pytest.warns(sdp.DataWarning, match=message):
        assert period_positions(pd.Series(labels, name="when")).tolist() == expected


def test_a_files_months_after_a_point_stay_apart_and_in_order(tmp_path):
    months = [*(f"2019.{month}" for month in range(1, 13)), "2020.1"]
    table = pd.DataFrame([(a, m, i + a, 0.5) for a in range(3) for i, m in enumerate(months)])
    table.set_axis(["area", "month", "y", "sd"], axis=1).to_csv(path := tmp_path / "a.csv", index=False)
    data = read_direct_estimates("y", path, area="area", sd="sd", time="month")
    assert data.positions.tolist() == list(range(13))
    assert data.table["month"].tolist()[:13] == months


@pytest.mark.parametrize("months", [[112019, 122019, 12020], ["Nov 2019", "Dec 2019", "Jan 2020"]])
def test_a_surveys_leaves_and_a_studys_rows_are_in_order_of_time(months):
    people = pd.DataFrame({"area": np.arange(120) % 2, "month": np.resize(months, 120)})
    people["y"] = 10 * (np.arange(120) % 3) + np.random.default_rng(1).normal(size=120)
    survey = read_survey("y", people[:30], population=people, area="area", time="month")
    assert survey.leaves["month"].tolist() == 2 * months and survey.leaf_time.tolist() == 2 * [0, 1, 2]
    models = {"timed": {"time": "month", "draws": 20, "chains": 1}}
    with recording(silent=True):
        rows = sdp.study("y", people, area="area", n=40, models=models, by="month", replicates=1, rng=1).rows
    assert rows["group"].tolist() == list(map(str, months))
    np.testing.assert_allclose(rows[["truth", "estimate"]], [[0, 0], [10, 10], [20, 20]], atol=1)
