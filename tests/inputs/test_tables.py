import datetime
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from pysurvdp import SurveyError
from pysurvdp.inputs.tables import load_table, numeric_column
from tests.files.saved_forms import RESULT, SAMPLE, TABLES, survey

pytestmark = pytest.mark.filterwarnings("error::pysurvdp.SurveyWarning")


def arrow(table):
    return pytest.importorskip("pyarrow").Table.from_pandas(table)


FRAMES = {
    "dict": lambda t: t.to_dict("list"),
    "records": lambda t: t.to_dict("records"),
    "nullable": lambda t: t.convert_dtypes(),
    "objects": lambda t: t.astype(object),
    "categorical": lambda t: t.astype({"area": pd.CategoricalDtype([*sorted(RESULT["labels"]), "unused"])}),
    "single precision": lambda t: t.astype(dict.fromkeys(t.columns[1:], "float32")),
    "repeated index": lambda t: t.set_axis([0] * len(t)),
    "area as index": lambda t: t.set_index("area"),
    "area as index and column": lambda t: t.set_index("area", drop=False),
    "capitals": lambda t: t.rename(columns=str.upper),
    "odd unused names": lambda t: pd.concat(
        [t, pd.DataFrame([[1, 2, [3]]] * len(t), columns=[0, 0, ""])], axis=1
    ),
    "pyarrow": arrow,
    "arrow dtypes": lambda t: arrow(t).to_pandas(types_mapper=pd.ArrowDtype),
    "polars": lambda t: pytest.importorskip("polars").from_arrow(arrow(t)),
    "lazy polars": lambda t: pytest.importorskip("polars").from_arrow(arrow(t)).lazy(),
}


@pytest.mark.parametrize("role", TABLES)
@pytest.mark.parametrize("form", FRAMES)
def test_each_kind_of_table_gives_the_clean_result(form, role):
    assert survey(**{role: FRAMES[form](TABLES[role])}) == RESULT


def test_the_callers_table_is_not_shared():
    mine = SAMPLE.rename_axis("id")
    table = load_table(mine, role="sample", columns=["INCOME"])
    numeric_column(table, "INCOME", role="sample")[:] = 0
    table.iloc[0] = ["z", 0.0, 0]
    pd.testing.assert_frame_equal(mine, SAMPLE.rename_axis("id"))
    assert table["INCOME"].iloc[1] == -20.25


def numbers(values, index=None):
    return numeric_column(load_table(pd.DataFrame({"y": values}, index), role="sample"), "y", role="sample")


@pytest.mark.parametrize(
    "values",
    [
        pd.array([1, 0, None], dtype="Int8"),
        pd.array([True, False, None], dtype="boolean"),
        pd.Categorical([1, 0, None]),
        [Decimal(1), Decimal(0), None],
        [" 1", 0, "NA"],
        pd.arrays.SparseArray([1, 0, np.nan]),
    ],
)
def test_kinds_of_number(values):
    np.testing.assert_array_equal(numbers(values), [1, 0, np.nan])


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (pd.to_datetime(["2024-01-01"]), "dates"),
        (pd.to_datetime(["2024-01-01"], utc=True), "dates"),
        (pd.to_timedelta([1], "D"), "dates"),
        ([datetime.date(2024, 1, 1)], "2024-01-01"),
        ([1j], "complex"),
        ([[1, 2]], "lists"),
        ([1, np.inf], r"infinite values \(inf\) in row 1"),
        (["1", "1,234"], "--decimal"),
        (["1_0"], "text"),
    ],
)
def test_what_is_not_a_number_is_refused(values, message):
    with pytest.raises(SurveyError, match=message):
        numbers(values)


@pytest.mark.parametrize(("index", "place"), [(["p", "q"], "row 'q'"), ([5, 5], "position 1 from 0")])
def test_messages_name_the_row(index, place):
    with pytest.raises(SurveyError, match=place):
        numbers([1, "x"], index)


@pytest.mark.parametrize("source", [None, 5, b"a,y", {"a": [1], "y": [1, 2]}, {1, 2}])
def test_what_is_not_a_table_is_refused(source):
    with pytest.raises(SurveyError, match="sample"):
        load_table(source, role="sample", columns=["y"])


def test_column_names():
    table = pd.DataFrame([[1, 2, 3]], columns=["age", "AGE", 2020])
    assert load_table(table, role="sample", columns=["AGE", "2020"]).iloc[0].to_dict() == {
        "age": 1,
        "AGE": 2,
        "2020": 3,
    }
    with pytest.raises(SurveyError, match="any of columns 1, 2"):
        load_table(table, role="sample", columns=["Age"])
