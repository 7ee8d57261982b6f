"""Parquet's folders and types, and tables that are refused before they are read."""

from decimal import Decimal

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import pysurvdp as sdp
from pysurvdp.files import decoding
from pysurvdp.files.parquet_batches import open_parquet
from pysurvdp.inputs.tables import load_table


@pytest.mark.parametrize(
    ("log", "kind"),
    [
        ("_delta_log/0.json", "Delta"),
        ("metadata/v1.metadata.json", "Iceberg"),
        (".hoodie/hoodie.properties", "Hudi"),
        ("_spark_metadata/0", "Spark"),
    ],
)
def test_a_table_with_a_log_is_refused_from_above_and_below(log, kind, tmp_path):
    root = tmp_path / "census"
    (root / "data").mkdir(parents=True)
    pd.DataFrame({"area": [1, 2], "x": 3}).to_parquet(root / "data", partition_cols=["area"])
    assert open_parquet(root).rows == 2
    (root / log).parent.mkdir()
    (root / log).write_text("{}")
    for folder in (tmp_path, root, root / "data", root / "data" / "area=1"):
        with pytest.raises(sdp.SurveyError, match=f"{kind}.*deleted"):
            open_parquet(folder)


@pytest.mark.parametrize(
    "values", [[False, True], [0.5, 1.0], [1, 2], ["01", "02"], ["1.1", "1.10"]], ids=str
)
def test_partitions_come_back_as_they_were(values, tmp_path):
    pd.DataFrame({"key": values, "x": 1}).to_parquet(tmp_path, partition_cols=["key"])
    found = sorted(open_parquet(tmp_path).read()["key"].tolist())
    assert found == values and type(found[0]) is type(values[0])


@pytest.mark.parametrize("gap", [[], [None]])
@pytest.mark.parametrize(
    ("digits", "kind"), [(18, pa.decimal128(18)), (25, pa.decimal128(38, 2)), (18, pa.int64())]
)
def test_long_codes_stay_apart(digits, kind, gap, tmp_path):
    codes = [10 ** (digits - 1) + last for last in (1, 2)]
    column = pa.array([*(codes if kind == pa.int64() else map(Decimal, codes)), *gap], kind)
    pq.write_table(pa.table({"code": column}), path := tmp_path / "a.parquet")
    folder = open_parquet(tmp_path).read()
    (tmp_path / "a.csv").write_text(
        "x,code\n" + "".join(f"1,{code}\n" for code in [*codes, *[""] * len(gap)])
    )
    for table in (folder, *(load_table(file, role="population") for file in (path, tmp_path / "a.csv"))):
        assert list(map(str, table["code"][:2])) == list(map(str, codes))


def test_a_column_may_be_called_read():
    table = pd.DataFrame({"math": [50.0, 52, 61, 58, 47, 49], "read": 1, "to_pandas": 2})
    assert sdp.direct("math", table)["estimate"].item() == pytest.approx(317 / 6)


def test_too_large_a_text_file_is_refused_unread(tmp_path, monkeypatch):
    (tmp_path / "a.csv").write_text("y\n" + "1\n" * 100)
    monkeypatch.setattr(decoding, "MOST_BYTES", 100)
    monkeypatch.setattr(decoding, "_read_within_limits", None)
    with pytest.raises(sdp.SurveyError, match="more than 100 bytes"):
        sdp.direct("y", tmp_path / "a.csv")
