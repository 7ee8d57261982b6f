import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.inputs.space_time.periods import period_positions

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
    "waves": ["wave 8", "wave 9", "wave 10", "wave 13"],
    "ordered": pd.Categorical(["c", "b", "a", "z"], ["c", "b", "a", "x", "y", "z"], ordered=True),
    "ordered_years": pd.Categorical([2019, 2020, 2021, 2024], ordered=True),
}


@pytest.mark.parametrize("form", WITH_A_GAP)
def test_each_way_to_write_periods_keeps_their_order_and_gaps(form):
    labels = pd.Series(WITH_A_GAP[form], name="when").iloc[[2, 0, 3, 1]]
    assert period_positions(labels).tolist() == [2, 0, 5, 1]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["before", "after"], "order of the periods in column 'when' is unclear"),
        (pd.Categorical(["spring", "autumn"]), "unclear"),
        (["01/02/2020", "02/01/2020"], "unclear"),
        (["2019", "2019Q2"], "unclear"),
        (["2019Q1", "2019 Q1", "2019Q2"], "'2019Q1', '2019 Q1' name the same period"),
    ],
    ids=["words", "sorted_categories", "day_or_month", "mixed", "twins"],
)
def test_periods_without_a_clear_order_are_refused(labels, message):
    with pytest.raises(sdp.SurveyError, match=message):
        period_positions(pd.Series(labels, name="when"))
