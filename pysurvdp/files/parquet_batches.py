"""A Parquet file, or a folder of them, read a batch of rows at a time."""

import contextlib
import glob
import hashlib
import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.file import optional_module, quoted, reading
from pysurvdp.files.frames import arrow_frame, tidy_frame
from pysurvdp.files.headers import Wanted
from pysurvdp.files.text_cells import row_index

BATCH_ROWS = 2**18
_EXTENSIONS = (".parquet", ".pq", ".parq")
_NO_VALUE = "__HIVE_DEFAULT_PARTITION__"
_LOGS = {
    "_delta_log": "a Delta table",
    "metadata/*.metadata.json": "an Iceberg table",
    ".hoodie": "a Hudi table",
    "snapshot/snapshot-*": "a Paimon table",
    "ducklake-*.parquet": "a DuckLake table",
    "_spark_metadata": "the output of a Spark stream",
}
"""What marks a folder in which only a log tells the current files from deleted and unfinished ones."""


@dataclass(frozen=True)
class Stretch:
    """Some row groups of one file."""

    path: str
    row_groups: tuple[int, ...]
    rows: int
    before: int
    """The rows of the whole table that come before."""
    partition: Mapping[str, Any]
    """The columns that the names of its folders give, as in region=north."""


@dataclass(frozen=True)
class ParquetTable:
    path: str
    columns: tuple[str, ...]
    stretches: tuple[Stretch, ...]
    fingerprint: str
    """Of the files' names, sizes and footers, which hold each column's range and place."""

    @property
    def rows(self) -> int:
        return sum(stretch.rows for stretch in self.stretches)

    def shares(self) -> list[list[Stretch]]:
        """The stretches, in runs of about a batch or more that can be read apart."""
        runs: list[list[Stretch]] = []
        for stretch in self.stretches:
            if not runs or stretch.before + stretch.rows - runs[-1][0].before > BATCH_ROWS:
                runs.append([])
            runs[-1].append(stretch)
        return runs

    def read(self) -> pd.DataFrame:
        """The whole table."""
        columns = {name: name for name in self.columns}
        batches = [batch for share in self.shares() for batch in read_batches(share, columns, self.path)]
        table = pd.concat(batches) if batches else pd.DataFrame(columns=list(columns))
        return table.set_axis(row_index(range(1, len(table) + 1), "row", quoted(self.path)))


def open_parquet(source: Any) -> ParquetTable | None:
    """None unless the source is the path of a Parquet file, or of a folder that holds some."""
    if not isinstance(source, str | os.PathLike):
        return None
    root = os.path.abspath(os.path.expanduser(source))
    found = _files(root) if os.path.isdir(root) else [root] if os.path.isfile(root) else []
    paths = [path for path in found if _is_parquet(path)]
    if not paths:
        return None
    if os.path.isdir(root):
        _check_no_log(source, root, paths)
    if others := [os.path.relpath(path, root) for path in sorted(set(found) - set(paths))]:
        warn(f"The folder {quoted(source)} also holds {listing(others, 3)}. Only its Parquet files are read.")
    parquet = optional_module("pyarrow.parquet", f"Reading {quoted(source)}")
    digest, stretches, columns, before = hashlib.sha256(), [], list[str](), 0
    for path, partition in zip(paths, _partitions(root, paths), strict=True):
        with reading(path, "a Parquet file"), open(path, "rb") as stream:
            file = parquet.ParquetFile(stream)
            names = [name for name in file.schema_arrow.names if not name.startswith("__index_level_")]
            sizes = [file.metadata.row_group(group).num_rows for group in range(file.num_row_groups)]
            stream.seek(-8 - file.metadata.serialized_size, os.SEEK_END)
            digest.update(
                f"{os.path.relpath(path, root)} {stream.tell()}".encode(errors="replace") + stream.read()
            )
        partition = {name: value for name, value in partition.items() if name not in names}
        names += partition
        columns = columns or names
        if sum(sizes) and (odd := sorted(set(names) ^ set(columns))):
            raise SurveyError(
                f"Only one of {quoted(paths[0])} and {quoted(path)} has the column {listing(odd)}. "
                "The files of one table need the same columns."
            )
        groups, rows = list[int](), 0
        for group, size in enumerate(sizes):
            groups, rows = [*groups, group], rows + size
            if rows and (group + 1 == len(sizes) or rows + sizes[group + 1] > BATCH_ROWS):
                stretches.append(Stretch(path, tuple(groups), rows, before, partition))
                groups, rows, before = [], 0, before + rows
    return ParquetTable(root, tuple(columns), tuple(stretches), digest.hexdigest())


def read_batches(share: Sequence[Stretch], columns: Mapping[str, str], root: str) -> Iterator[pd.DataFrame]:
    """Each batch of a share. `columns` maps names to the files' own; the index counts the table's rows from 1."""
    batches = (
        batch for stretch in share for batch in _batches(stretch, list(dict.fromkeys(columns.values())))
    )
    if len(share) > 1:  # Small files make one batch together.
        batches = (pd.concat(parts, ignore_index=True) for parts in [list(batches)])
    first = share[0].before + 1
    for batch in batches:
        batch = tidy_frame(
            batch[list(columns.values())].set_axis(list(columns), axis=1), Wanted(), quoted(root)
        )
        yield batch.set_axis(row_index(range(first, first + len(batch)), "row", quoted(root)))
        first += len(batch)


def _batches(stretch: Stretch, columns: Sequence[str]) -> Iterator[pd.DataFrame]:
    parquet = optional_module("pyarrow.parquet", f"Reading {quoted(stretch.path)}")
    stored = [name for name in columns if name not in stretch.partition]
    given = {name: stretch.partition[name] for name in columns if name not in stored}
    if not stored:
        for start in range(0, stretch.rows, BATCH_ROWS):
            yield pd.DataFrame(given, index=range(min(BATCH_ROWS, stretch.rows - start)))
        return
    with reading(stretch.path, "a Parquet file"), open(stretch.path, "rb") as stream:
        file = parquet.ParquetFile(stream, buffer_size=2**20, pre_buffer=False)
        for batch in file.iter_batches(BATCH_ROWS, stretch.row_groups, stored, use_threads=False):
            table = arrow_frame(batch, ignore_metadata=True, use_threads=False).assign(**given)
            # To read single precision as it prints is slow, and matters only for codes.
            long = [
                name
                for name in stored
                if table[name].dtype == np.float32 and table[name][:500].nunique() > 100
            ]
            yield table.astype(dict.fromkeys(long, float))


def _files(folder: str) -> list[str]:
    """Without the markers and checksums that writers leave, whose names begin with _ or a dot."""
    paths = []
    for entry in sorted(os.scandir(folder), key=lambda entry: entry.name):
        if not entry.name.startswith(("_", ".")) or "=" in entry.name:
            paths += _files(entry.path) if entry.is_dir() else [entry.path]
    return paths


def _check_no_log(source: Any, root: str, paths: Sequence[str]) -> None:
    """The log may lie above the folder, if that is a partition or the table's `data`."""
    top = root
    while re.fullmatch(r"data|.*=.*|bucket-\d+", os.path.basename(top)):
        top = os.path.dirname(top)
    folders = {str(folder) for path in paths for folder in Path(path).parents if folder.is_relative_to(top)}
    for folder, (mark, kind) in itertools.product(sorted(folders), _LOGS.items()):
        if next(glob.iglob(mark, root_dir=folder), None):
            raise SurveyError(
                f"{quoted(source)} holds {kind}, whose files may include deleted and replaced rows. Read it with "
                "its own library, and pass the table or write it as plain Parquet."
            )


def _is_parquet(path: str) -> bool:
    with contextlib.suppress(OSError), open(path, "rb") as stream:
        start = stream.read(4)
        if start == b"PAR1":
            return True
    return path.lower().endswith(_EXTENSIONS)


def _partitions(root: str, paths: Sequence[str]) -> list[dict[str, Any]]:
    """What each file's folders say. A column is numbers, or true and false, if all its values are written so."""
    folders = [os.path.relpath(path, root).split(os.sep)[:-1] for path in paths]
    pairs = [[name.partition("=") for name in names if "=" in name] for names in folders]
    found = [{unquote(key): unquote(value) for key, _, value in parts} for parts in pairs]
    typed = {
        name: _typed({own.get(name, _NO_VALUE) for own in found} - {_NO_VALUE})
        for name in set().union(*found)
    }
    return [{name: typed[name].get(text) for name, text in own.items()} for own in found]


def _typed(texts: set[str]) -> dict[str, Any]:
    """Each text's value. Codes such as 01 and 1.10, which a number would not print as, stay text."""
    if all(re.fullmatch(r"0|-?[1-9][0-9]{0,17}", text) for text in texts):
        return {text: int(text) for text in texts}
    if all(text.lower() in ("true", "false") for text in texts):
        return {text: text.lower() == "true" for text in texts}
    if all(
        re.fullmatch(r"-?[0-9]+(\.[0-9]+)?", text) and str(float(text)) in (text, f"{text}.0")
        for text in texts
    ):
        return {text: float(text) for text in texts}
    return {text: text for text in texts}
