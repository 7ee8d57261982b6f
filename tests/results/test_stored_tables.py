import datetime
import json
from decimal import Decimal
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pysurvdp import DataWarning
from pysurvdp.files.frames import VALUE_CODES
from pysurvdp.results.storage.stored_tables import pack_table, unpack_table

DATES = pd.to_datetime(["2020-10-25 00:30", None, "2020-10-25 01:30"])
COLUMNS = {
    "text": pd.Series(["01001", "NA", None]),
    "string": pd.Series(["", "é\n\x00", None], dtype="string"),
    "objects": pd.Series(["a", None, np.nan], dtype=object),
    "mixed": pd.Series([1, 1.0, True], dtype=object),
    "others": pd.Series([Decimal("1.10"), datetime.date(2020, 1, 2), (1, "a")], dtype=object),
    "floats": pd.Series([0.1, np.nan, -np.inf]),
    "small": pd.Series([1, 2, 255], dtype="uint8"),
    "booleans": pd.Series([True, False, True]),
    "nullable": pd.Series([2**62 + 1, None, -1], dtype="Int64"),
    "nullable booleans": pd.Series([True, None, False], dtype="boolean"),
    "nullable floats": pd.Series([1.0, None, 2.0], dtype="Float32"),
    "ordered": pd.Series(pd.Categorical(["low", None, "high"], ["low", "unused", "high"], ordered=True)),
    "coded": pd.Series(pd.Categorical([3, 1, 3], [3, 1])),
    "bands": pd.Series(pd.cut([1, 5, 9], [0, 4, 10])),
    "dates": pd.Series(DATES),
    "zoned": pd.Series(DATES.tz_localize("UTC").tz_convert("Europe/London")),
    "durations": pd.Series(DATES - DATES[0]),
    "periods": pd.Series(DATES.to_period("Q")),
    "arrow": pd.Series([datetime.date(2020, 1, 2), None, datetime.date(1900, 1, 1)], dtype="date32[pyarrow]"),
}


def round_trip(table):
    arrays = []

    def store(array):
        assert not array.dtype.hasobject
        arrays.append(array.copy())
        return str(len(arrays) - 1)

    packed = json.loads(json.dumps(pack_table(table, store), allow_nan=False))
    return unpack_table(packed, lambda name: arrays[int(name)])


@pytest.mark.parametrize("name", COLUMNS)
def test_each_type_as_a_column_and_as_the_index(name):
    table = pd.DataFrame({name: COLUMNS[name]})
    for each in (table, table.iloc[:0], table.set_index(name, drop=False)):
        found = round_trip(each)
        pd.testing.assert_frame_equal(found, each, check_exact=True)
        assert list(map(type, found[name])) == list(map(type, each[name]))


def test_value_codes_and_a_table_without_columns():
    table = pd.DataFrame(index=pd.RangeIndex(2, 9, 3, name="line"))
    table.attrs = {VALUE_CODES: {"area": {"North": 1.0, "South": np.int64(2)}}}
    found = round_trip(table)
    pd.testing.assert_index_equal(found.index, table.index, exact=True)
    assert found.attrs == table.attrs


cells = st.one_of(
    st.none(),
    st.sampled_from([pd.NA, pd.NaT]),
    *(st.booleans(), st.integers(), st.floats(), st.text(max_size=4), st.binary(max_size=3)),
    *(st.dates(), st.datetimes(), st.times(), st.timedeltas(), st.lists(st.integers(), max_size=2)),
)


@given(st.lists(cells, max_size=6))
def test_any_mixture_of_objects(values):
    found = round_trip(pd.DataFrame({"a": pd.Series(values, dtype=object)}))["a"]
    assert [(type(value), str(value)) for value in found] == [(type(value), str(value)) for value in values]


def test_an_unknown_type_becomes_text_with_a_warning():
    with pytest.warns(DataWarning, match="'a' holds values of type 'Fraction'"):
        assert list(round_trip(pd.DataFrame({"a": [Fraction(1, 2), 3]}))["a"]) == ["1/2", 3]
