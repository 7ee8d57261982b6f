"""One small simulated survey, and the many ways in which people save its two tables."""

import csv
import gzip
import io

import numpy as np
import pandas as pd
import pytest

from pysurvdp.inputs.labels.matching import match_labels
from pysurvdp.inputs.population.table import load_population
from pysurvdp.inputs.tables import load_table, numeric_column

AREAS = ["01001", "2", "10", "NA", "São Tomé, Sul"]
SAMPLE = pd.DataFrame(
    {
        "area": ["10", "01001", "NA", "São Tomé, Sul", "10", "NA"],
        "income": [1234.5, -20.25, np.nan, 1234567.0, 0.1, 999.0],
        "rooms": [1, 2, 3, 4, 5, 7],
    }
)
POPULATION = pd.DataFrame(
    {"area": AREAS, "N": [1234, 20, 2500000, 40, 15], "rate": [0.5, 0.25, 1.5, 2.5, 3.0]}
)
TABLES = {"sample": SAMPLE, "population": POPULATION}
RESULT = {
    "labels": ["2", "10", "01001", "NA", "São Tomé, Sul"],
    "sizes": [20, 2500000, 1234, 40, 15],
    "area": [1, 2, 3, 4, 1, 3],
    "income": [1234.5, -20.25, None, 1234567.0, 0.1, 999.0],
    "rooms": [1, 2, 3, 4, 5, 7],
}


def survey(sample=SAMPLE, population=POPULATION):
    """All that a fit takes from the two tables."""
    table = load_table(sample, role="sample", columns=["area", "income", "rooms"], labels=["area"])
    frame = load_population(population, area=["area"], size=None)
    matched = match_labels(table, frame.table, ["area"])
    assert table["income"].dtype.kind == "f" and table["rooms"].dtype.kind in "if"
    return {
        "labels": matched.labels["area"].tolist(),
        "sizes": frame.sizes[np.argsort(matched.population)].tolist(),
        "area": matched.sample.tolist(),
        "income": [None if np.isnan(y) else y for y in numeric_column(table, "income", role="sample")],
        "rooms": table["rooms"].tolist(),
    }


def text(table, delimiter=",", number=str, header=str, label=str, quoting=csv.QUOTE_MINIMAL):
    out = io.StringIO()
    writer = csv.writer(out, delimiter=delimiter, lineterminator="\n", quoting=quoting)
    writer.writerow(map(header, table.columns))
    for row in table.itertuples(index=False):
        writer.writerow(label(v) if isinstance(v, str) else "" if np.isnan(v) else number(v) for v in row)
    return out.getvalue()


def marks(thousands, decimal):
    return lambda value: f"{value:,}".translate(str.maketrans({",": thousands, ".": decimal}))


def with_line(table, position, line):
    lines = text(table).splitlines(keepends=True)
    return "".join([*lines[:position], line, *lines[position:]])


TEXT_FORMS = {
    "clean": text,
    "byte-order mark": lambda t: text(t).encode("utf-8-sig"),
    "utf-16": lambda t: text(t).encode("utf-16"),
    "utf-16 big-endian, unmarked": lambda t: text(t).encode("utf-16-be"),
    "utf-32": lambda t: text(t).encode("utf-32"),
    "unicode text from Excel": lambda t: text(t, "\t").replace("\n", "\r\n").encode("utf-16"),
    "decomposed accents": lambda t: text(t).replace("é", "e\u0301"),
    "gzip": lambda t: gzip.compress(text(t).encode()),
    "tabs": lambda t: text(t, "\t"),
    "bars": lambda t: text(t, "|"),
    "semicolons": lambda t: text(t, ";"),
    "decimal commas": lambda t: text(t, ";", marks("", ",")),
    "quoted decimal commas": lambda t: text(t, ",", marks("", ",")),
    "thousands commas": lambda t: text(t, ",", marks(",", ".")),
    "thousands points": lambda t: text(t, ";", marks(".", ",")),
    "thousands spaces": lambda t: text(t, ";", marks("\u202f", ",")),
    "thousands apostrophes": lambda t: text(t, ";", marks("'", ".")),
    "exponents": lambda t: text(t, number=lambda value: f"{value:.8E}"),
    "declared delimiter": lambda t: "sep=;\n" + text(t, ";"),
    "all quoted": lambda t: text(t, quoting=csv.QUOTE_ALL),
    "title": lambda t: "Survey of incomes, 2024\n\n" + text(t),
    "padded title": lambda t: "Area;;\nExported;2024-01-01;\n;;\n" + text(t, ";"),
    "empty line": lambda t: with_line(t, 3, "\n") + "\n\n",
    "line of spaces": lambda t: with_line(t, 1, "   \n"),
    "bare delimiters": lambda t: with_line(t, 2, ",,\n") + ",,\n",
    "empty last column": lambda t: text(t).replace("\n", ",\n"),
    "delimiter after each data row": lambda t: text(t).replace("\n", ",\n").replace(",\n", "\n", 1),
    "spaces in cells": lambda t: text(t, number=" {} ".format, header=" {} ".format, label=" {}\xa0".format),
    "spaces around quotes": lambda t: text(t, quoting=csv.QUOTE_ALL).replace('","', '" , "'),
    "header in capitals": lambda t: text(t, header=str.upper),
    "windows line ends": lambda t: text(t).replace("\n", "\r\n"),
    "old mac line ends": lambda t: text(t).replace("\n", "\r"),
    "mixed line ends": lambda t: text(t).replace("\n", "\r\n", 2),
    "no last line end": lambda t: text(t).rstrip(),
    "unused trouble": lambda t: text(t.assign(a="1,234", b='say "hi"\nbye', c="#REF!")),
    "unused repeated header": lambda t: text(t.assign(a=1, b=2)).replace("a,b\n", "a,a\n"),
}


def write(path, content):
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return path


def readstat(function):
    return lambda table, path: getattr(pytest.importorskip("pyreadstat"), function)(table, str(path))


def write_excel(table, path):
    pytest.importorskip("openpyxl")
    with pd.ExcelWriter(path, engine="openpyxl") as book:
        pd.DataFrame({"Notes": ["Simulated data"]}).to_excel(book, sheet_name="About", index=False)
        table.to_excel(book, sheet_name="Data", index=False, startrow=2, startcol=1)
        book.sheets["Data"]["A1"] = "A title"


def write_parquet(table, path):
    pytest.importorskip("pyarrow")
    table.set_index("area").to_parquet(path)


BINARY_FORMS = {
    "xlsx": write_excel,
    "parquet": write_parquet,
    "sav": readstat("write_sav"),
    "dta": readstat("write_dta"),
    "xpt": readstat("write_xport"),
    "rds": lambda table, path: pytest.importorskip("rdata").write_rds(path, table.astype({"area": object})),
}
