"""With one seed, the R package gives Python's numbers to the last bit.

Each side reads the same CSV files with its own reader, and R writes its results as text, so the comparison
does not rest on the bridge. `rpkg/check.sh` runs the package's own tests.
"""

import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from tests.r_support import require_reticulate

TOWNS = ["Žalec", "Évora", "東京", "Zug", "aarau", "Bern"]
INCOME = "net income"
QUICK = {"draws": 40, "chains": 2, "rng": 2**31 + 5}

PREAMBLE = r"""
library(survdp)
setwd(commandArgs(TRUE))
read <- function(path) read.csv(path, check.names = FALSE, na.strings = "", stringsAsFactors = TRUE, encoding = "UTF-8")
people <- read("people.csv")
cells <- read("cells.csv")
people$vote <- factor(people$vote, c("yes", "no", "blank"))
people$kind <- factor(people$kind, c("urban", "rural"))
towns <- aggregate(N ~ town, cells, sum)
wards <- aggregate(N ~ town + ward, cells, sum)
kinds <- aggregate(N ~ town + kind, cells, sum)
quick <- function(f, ...) f(..., draws = 40, chains = 2, rng = 2^31 + 5)
income <- function(...) quick(survdp, `net income` ~ 1, people, ...)
keep <- function(name, table) tryCatch({
  table <- as.data.frame(suppressWarnings(table))
  text <- lapply(table, function(x) if (is.numeric(x)) sprintf("%a", as.double(x)) else as.character(x))
  lines <- c(paste(names(table), collapse = "\t"), do.call(paste, c(unname(text), sep = "\t")))
  writeLines(enc2utf8(lines), paste0(name, ".tsv"), useBytes = TRUE)
}, error = function(error) writeLines(conditionMessage(error), paste0(name, ".error")))
"""


class Tables:
    """The tables of `PREAMBLE`, as a user of Python would make them."""

    def __init__(self, folder):
        self.folder = folder
        self.people = pd.read_csv(folder / "people.csv")
        self.people["vote"] = pd.Categorical(self.people["vote"], ["yes", "no", "blank"])
        self.people["kind"] = pd.Categorical(self.people["kind"], ["urban", "rural"])
        cells = pd.read_csv(folder / "cells.csv")
        self.towns, self.wards, self.kinds = (
            cells.groupby(["town", *more], as_index=False)["N"].sum() for more in ([], ["ward"], ["kind"])
        )

    def income(self, population, **options):
        return sdp.fit(INCOME, self.people, population=population, **options, **QUICK)


def continuous(model, table, area):
    columns = "c(" + ", ".join(map(repr, area)) + ")"
    return (
        f'predict(income({table}, {columns}, "{model}"), c("mean", "q85", "below:30"))',
        lambda t: t.income(getattr(t, table), area=area, model=model).predict(["mean", "q85", "below:30"]),
    )


def categorical(table, area):
    return (
        f"predict(quick(fit_categorical, ~vote + owner, people, {table}, ~{' + '.join(area)}))",
        lambda t: sdp.fit_categorical(
            ["vote", "owner"], t.people, population=getattr(t, table), area=area, **QUICK
        ).predict(),
    )


def areas(neighbours):
    """The wards stand for periods, and the first town borders on the next two."""
    table = "direct(~`net income`, people, by = ~town + ward)"
    fit = f"quick(fit_areas, estimate ~ 1, {table}, ~town, ~sd, time = ~ward, neighbours = {neighbours})"

    def in_python(t):
        table = sdp.direct(INCOME, t.people, by=["town", "ward"])
        options = {"area": "town", "sd": "sd", "time": "ward", "neighbours": {TOWNS[0]: TOWNS[1:3]}}
        return sdp.fit_areas("estimate", table, **options, **QUICK).predict().differences(2)

    towns = "as.character(people$town[1:5])"
    return f"differences(predict({fit.replace('TOWNS', towns)}), list(ward = 2))", in_python


CASES = {
    **{
        model: continuous(model, "towns", ["town"])
        for model in ("adaptive", "bootstrap", "normal", "dpm", "dpnormal", "dpdp")
    },
    **{f"three_level_{m}": continuous(m, "wards", ["town", "ward"]) for m in ("adaptive", "nnn", "dpdpdp")},
    "one_row_above_2_31": (
        'predict(income(5e9, prior = Prior(30, 10)), "total")',
        lambda t: t.income(5_000_000_000, prior=sdp.Prior(30, 10)).predict("total"),
    ),
    "weighted_poverty_in_some_towns": (
        'predict(income(transform(towns, people = 2.5)[towns$town != "Zug", ], ~town, "normal", partial = TRUE), '
        'c("below:60%median", "gini"), weights = ~people)',
        lambda t: t.income(
            t.towns.assign(people=2.5).query("town != 'Zug'"), area="town", model="normal", partial=True
        ).predict(["below:60%median", "gini"], weights="people"),
    ),
    "gamma_baseline": (
        'predict(income(towns, ~town, "dpnormal", baseline = "gamma"), by = ~1)',
        lambda t: t.income(t.towns, area="town", model="dpnormal", baseline="gamma").predict(by=[]),
    ),
    "covariate_and_weights": (
        'parameters(quick(survdp, `net income` ~ kind, people, kinds, ~town, "normal", weights = ~weight))',
        lambda t: sdp.fit(
            "`net income` ~ kind",
            t.people,
            population=t.kinds,
            area="town",
            model="normal",
            weights="weight",
            **QUICK,
        ).parameters(),
    ),
    "multinomial": (
        'predict(quick(fit_categorical, "vote", people, 3e9), list(vote = c("yes", "blank")))',
        lambda t: sdp.fit_categorical("vote", t.people, population=3 * 10**9, **QUICK).predict(
            {"vote": ["yes", "blank"]}
        ),
    ),
    "two_stage": categorical("towns", ["town"]),
    "three_stage": categorical("wards", ["town", "ward"]),
    "probit": (
        "predict(quick(fit_probit, list(owner ~ kind, car ~ 1), people, kinds, ~town), c(owner = TRUE))",
        lambda t: sdp.fit_probit(
            ["owner ~ kind", "car ~ 1"], t.people, population=t.kinds, area="town", **QUICK
        ).predict({"owner": True}),
    ),
    "areas_with_nb": areas('structure(list(2:3, 1L, 1L, 0L, 0L), class = "nb", region.id = TOWNS)'),
    "areas_with_a_list": areas("setNames(list(TOWNS[2:3], NULL, character()), TOWNS[c(1, 4, 5)])"),
    "areas_with_a_matrix": areas("matrix(1:25 %in% 2:3, 5, dimnames = list(TOWNS, NULL))"),
    "mean_intervals": (
        "mean_intervals(people$`net income`, 2^32, draws = 50, rng = 1)",
        lambda t: sdp.mean_intervals(t.people[INCOME], 2**32, draws=50, rng=1),
    ),
    "direct": (
        "direct(~vote, people, by = ~kind, clusters = ~town, weights = ~weight)",
        lambda t: sdp.direct("vote", t.people, by="kind", clusters="town", weights="weight"),
    ),
    "compare_direct": (
        'compare_direct(income(towns, ~town, "normal"))',
        lambda t: sdp.compare_direct(t.income(t.towns, area="town", model="normal")),
    ),
    "compare": (
        'compare(lapply(c("normal", "dpm"), income, population = towns, area = ~town), measures = "crps", '
        "folds = 2, draws = 40, n_jobs = 1)",
        lambda t: sdp.compare(
            [t.income(t.towns, area="town", model=model) for model in ("normal", "dpm")],
            measures="crps",
            folds=2,
            draws=40,
            n_jobs=1,
        ),
    ),
    "study": (
        'summary(quick(study, weight ~ 1, people, ~town, n = 3, models = "normal", replicates = 2))',
        lambda t: sdp.study(
            "weight", t.people, area="town", n=3, models="normal", replicates=2, **QUICK
        ).summary(),
    ),
    "simulate": (
        'simulate_population("dp", 9, parameters = c(mu = 0, sigma2 = 1, alpha = 2), rng = 1)',
        lambda t: sdp.simulate("dp", 9, parameters={"mu": 0, "sigma2": 1, "alpha": 2}, rng=1),
    ),
    "saved_in_r": (
        'predict(load_fit(save_fit(income(towns, ~town), "r.fit")))',
        lambda t: sdp.load(t.folder / "r.fit").predict(),
    ),
}


@pytest.fixture(scope="module")
def tables(tmp_path_factory):
    """Simulated tables, in a folder where R has left its result for each case."""
    require_reticulate()
    folder, rng, size = tmp_path_factory.mktemp("r"), np.random.default_rng(1), 90
    people = pd.DataFrame(
        {
            "town": np.resize(TOWNS[:5], size),
            "ward": np.resize([1, 2, 10], size),
            "kind": np.resize(["urban", "rural"], size),
            INCOME: rng.gamma(9, 4, size).round() / 2 + 5 * (np.arange(size) % 5),
            "weight": rng.integers(5, 30, size),
            "vote": rng.choice(["yes", "no", "blank", ""], size),
            "owner": rng.choice(["TRUE", "FALSE", ""], size, p=[0.5, 0.4, 0.1]),
            "car": rng.choice(["0", "1", ""], size, p=[0.5, 0.4, 0.1]),
        }
    )
    people.loc[[3, 40], INCOME] = np.nan
    people.to_csv(folder / "people.csv", index=False)
    cells = pd.MultiIndex.from_product(
        [TOWNS, [1, 2, 10], ["rural", "urban"]], names=["town", "ward", "kind"]
    )
    cells.to_frame().assign(N=[3 * 10**9, *rng.integers(20, 60, 35)]).to_csv(
        folder / "cells.csv", index=False
    )
    calls = "".join(f'keep("{name}", {code})\n' for name, (code, _) in CASES.items())
    (folder / "cases.R").write_text(PREAMBLE + calls, encoding="utf-8")
    libraries = os.pathsep.join([str(folder), *filter(None, [os.environ.get("R_LIBS")])])
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable, "R_LIBS": libraries}
    for command in (
        ["R", "CMD", "INSTALL", "--no-docs", f"--library={folder}", Path(__file__).parents[1] / "rpkg"],
        ["Rscript", folder / "cases.R", folder],
    ):
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
    return Tables(folder)


@pytest.mark.parametrize("name", CASES)
def test_r_gives_the_numbers_of_python(tables, name):
    error = tables.folder / f"{name}.error"
    assert not error.exists(), error.read_text()
    found = pd.read_csv(tables.folder / f"{name}.tsv", sep="\t", dtype=str, keep_default_na=False, quoting=3)
    with warnings.catch_warnings(action="ignore", category=sdp.SurveyWarning):
        result = CASES[name][1](tables)
    expected = result.summary() if isinstance(result, sdp.Estimates) else result
    expected = expected.reset_index(drop=expected.index.name is None)
    assert list(found.columns) == list(expected.columns)
    for column, values in expected.items():
        if values.dtype.kind in "iuf":
            numbers = [float.fromhex(text.replace("NA", "nan")) for text in found[column]]
            np.testing.assert_array_equal(numbers, values, err_msg=column)
        else:
            texts = values.astype(str).str.upper() if values.dtype.kind == "b" else values.astype(str)
            assert found[column].tolist() == texts.tolist()
