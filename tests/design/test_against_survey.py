"""Both engines against R's survey, called as an R user would: svydesign and svyby on the raw columns."""

import subprocess
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pysurvdp as sdp
from tests.design.samples import CALIFORNIA, THREE_STAGES, three_stage_sample
from tests.r_support import require_r, require_rpy2

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.DataWarning")


@dataclass
class Case:
    table: pd.DataFrame
    response: str
    by: str | None
    design: dict
    in_r: dict = field(default_factory=dict)

    def direct(self, **options):
        options = {"statistics": ["mean", "total"], **self.design, **options}
        return sdp.direct(self.response, self.table, by=self.by, **options)

    def r_call(self, name):
        design = self.design | self.in_r
        formulas = {
            argument: "~" + "+".join(np.atleast_1d(design[key])) if key in design else "NULL"
            for argument, key in zip(
                ["ids", "strata", "weights", "fpc"], ["clusters", "strata", "weights", "fpc"], strict=True
            )
        }
        arguments = ", ".join(f"{key} = {value}" for key, value in formulas.items())
        lonely = design.get("lonely_psu", "fail")
        return f'run("{name}", ~{self.response}, ~{self.by or "all"}, "{lonely}", {arguments})'


def _cases():
    cases = {}
    for name, design in CALIFORNIA.items():
        table = sdp.datasets.load(name)
        for response, by in [("api00", None), ("enroll", "stype"), ("api00", "county")]:
            cases[f"{name}-{response}-{by}"] = Case(table, response, by, design)
    for seed in range(3):
        cases[f"three-stages-{seed}"] = Case(three_stage_sample(seed), "y", "area", THREE_STAGES)
    table, weighted = three_stage_sample(3), THREE_STAGES | {"weights": "w"}
    replaced = {key: value for key, value in weighted.items() if key != "fpc"}
    cases["weighted"] = Case(table, "y", "area", weighted)
    cases["with-replacement"] = Case(table, "y", "area", replaced)
    cases["first-fpc-only"] = Case(
        table, "y", "area", weighted | {"fpc": ["N1"]}, {"fpc": ["N1", "endless2", "endless3"]}
    )
    cases["fractions"] = Case(table, "y", "area", replaced | {"clusters": ["psu"], "fpc": ["f1"]})
    cases["rows-as-last-stage"] = Case(
        table, "y", "area", THREE_STAGES | {"clusters": ["psu", "ssu"]}, THREE_STAGES
    )
    cases["zero-weights"] = Case(table.assign(w=table.w.where(table.w > 6, 0)), "y", "area", weighted)
    for rule in ("remove", "certainty", "adjust", "average"):
        table = three_stage_sample(4, psus=(3, 1, 4, 1), fewest=2 if rule == "average" else 1)
        cases[f"lonely-{rule}"] = Case(table, "y", "area", THREE_STAGES | {"lonely_psu": rule})
    table = sdp.datasets.load("apistrat")
    table.loc[0, ["stype", "fpc", "pw"]] = "certain", 1, 1
    for rule in ("fail", "average"):
        design = CALIFORNIA["apistrat"] | {"lonely_psu": rule}
        cases[f"one-certain-psu-{rule}"] = Case(table, "api00", "awards", design)
    return cases


CASES = _cases()
SCRIPT = """
suppressMessages(library(survey))

# Does "adjust" still centre a lonely PSU at 0, as before version 4.4?
options(survey.lonely.psu = "adjust")
probe <- svydesign(~1, strata = ~h, weights = ~w, data = data.frame(h = c(1, 1, 2), w = 1))
centres_at_zero <- SE(svytotal(~w, probe)) > 0.5

# The current rule, from an older survey: a lonely PSU's distance from the mean PSU total is added to "remove".
adjusted <- function(f) function(y, design, ...) {
  found <- f(y, design, ...)
  design <- design[!is.na(design$variables[[all.vars(y)]]), ]
  z <- design$variables[[all.vars(y)]] * weights(design)
  if (attr(found, "statistic") == "mean") z <- (z - coef(found) * weights(design)) / sum(weights(design))
  first <- function(x) tapply(x[, 1], design$strata[, 1], head, 1)
  n <- first(design$fpc$sampsize)
  distances <- tapply(z, design$strata[, 1], sum) - sum(z) / sum(n)
  added <- sum(((1 - n / first(design$fpc$popsize)) * distances^2)[n == 1])
  attr(found, "deff") <- attr(found, "deff") * (1 + added / vcov(found))
  attr(found, "var") <- vcov(found) + added
  found
}

run <- function(name, y, by, lonely, ids, ...) {
  estimators <- c(mean = svymean, total = svytotal)
  if (lonely == "adjust" && centres_at_zero) {
    estimators <- lapply(estimators, adjusted)
    lonely <- "remove"
  }
  options(survey.lonely.psu = lonely, survey.use_rcpp = FALSE)
  data <- read.csv(paste0(name, ".csv"))
  data$all <- "all"
  design <- svydesign(ids = if (is.null(ids)) ~1 else ids, data = data, nest = TRUE, ...)
  found <- lapply(estimators, function(f) {
    x <- svyby(y, by, design, f, na.rm = anyNA(data[all.vars(y)]), deff = TRUE)
    data.frame(domain = x[[1]], estimate = coef(x), sd = SE(x), lower = confint(x)[, 1],
               upper = confint(x)[, 2], deff = deff(x))
  })
  write.csv(rbind(cbind(statistic = "mean", found$mean), cbind(statistic = "total", found$total)),
            paste0(name, ".out"), row.names = FALSE)
}
"""


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    require_r("survey")
    folder = tmp_path_factory.mktemp("survey")
    for name, case in CASES.items():
        case.table.to_csv(folder / f"{name}.csv", index=False)
    calls = "".join(case.r_call(name) + "\n" for name, case in CASES.items())
    (folder / "run.R").write_text(SCRIPT + calls + Path(__file__).with_name("derived_figures.R").read_text())
    done = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return folder


@pytest.fixture(scope="module")
def survey_results(folder):
    return {name: pd.read_csv(folder / f"{name}.out").set_index(["domain", "statistic"]) for name in CASES}


@pytest.mark.parametrize("name", CASES)
def test_native_equals_survey(name, survey_results):
    case = CASES[name]
    ours = case.direct().assign(all="all").set_index([case.by or "all", "statistic"])
    assert len(ours) == len(survey_results[name])
    theirs = survey_results[name].loc[ours.index]
    assert_allclose(ours.estimate, theirs.estimate, rtol=1e-10)

    # Where survey's standard error is 0 but for rounding, ours is NaN.
    positive = (theirs.sd > 1e-9).to_numpy()
    assert positive.mean() > 0.4
    assert ours[~positive][["sd", "lower", "upper", "deff"]].isna().all(axis=None)
    ours, theirs = ours[positive], theirs[positive]
    assert_allclose(ours.sd, theirs.sd, rtol=1e-10)
    assert_allclose(ours.deff, theirs.deff.where(np.isfinite(theirs.deff) & (ours.n > 1)), rtol=1e-10)

    # survey also gives an interval for a mean that rests on one of apiclus2's districts.
    if name == "apiclus2-api00-county":
        districts = case.table.groupby("county").dnum.nunique()
        alone = np.array([districts[county] == 1 and kind == "mean" for county, kind in ours.index])
        assert alone.any() and ours[alone][["lower", "upper"]].isna().all(axis=None)
        ours, theirs = ours[~alone], theirs[~alone]
    assert_allclose(ours[["lower", "upper"]], theirs[["lower", "upper"]], rtol=1e-10)


@pytest.mark.parametrize("name", [name for name in CASES if not name.endswith(("None", "-1", "-2"))])
def test_the_engines_give_one_table(name):
    require_rpy2()
    case, options = CASES[name], {"df": "domain"}
    if case.by == "area":
        options["statistics"] = ["mean", "total", "q30", "gini", "below:90%median"]
    pd.testing.assert_frame_equal(case.direct(engine="r", **options), case.direct(**options), rtol=1e-10)


TWO_STAGES = CALIFORNIA["apiclus2"]
ACS = {"weights": "w", "replicate_weights": "r.1-r.12", "replicate_method": "acs"}
TYPED = TWO_STAGES | {"weights": "typed", "calibration": "stype"}
AGAINST = {"by": "stype", "reference": "E"}
PLAUSIBLE = {"response": ["pv1", "pv2", "pv3"]}
TOTALS = {"by": "awards", "statistics": "total"}
DERIVED = {
    "where": TWO_STAGES | TOTALS | {"where": "api00 > 700 & stype != 'M'", "df": "design"},
    "where_undefined": TWO_STAGES | {"where": "kind != 'E'"},
    "missing_labels": TWO_STAGES | {"by": "kind"},
    "poststratified": TYPED | TOTALS | {"where": "api00 > 600"},
    "regression": TWO_STAGES | {"weights": "base", "calibration": "~ stype + api99", "by": "awards"},
    "negative": TWO_STAGES | {"weights": "stretched", "calibration": "stype + api99"},
    "weight_in_replicates_only": ACS | {"by": "awards"},
    "total_in_replicates_only": ACS | {"statistics": "total"},
    "differences": TWO_STAGES | AGAINST,
    "ratios_of_totals": TWO_STAGES | AGAINST | {"ratio": True, "statistics": "total"},
    "replicated_ratios": ACS | AGAINST | {"ratio": True},
    "calibrated_differences": TYPED | AGAINST,
    "differences_within": TWO_STAGES | {"by": ["stype", "awards"], "reference": {"awards": "No"}},
    "plausible": TWO_STAGES | PLAUSIBLE | {"by": "stype"},
    "plausible_df": TWO_STAGES | PLAUSIBLE | {"statistics": "total", "df": "design"},
    "plausible_replicated": ACS | PLAUSIBLE,
    "plausible_levels": TWO_STAGES | {"response": ["level1", "level2", "level3"]},
    "plausible_differences": TWO_STAGES | PLAUSIBLE | AGAINST,
}


@pytest.mark.parametrize("name", DERIVED)
def test_subsets_calibration_comparisons_and_plausible_values_equal_surveys(name, folder):
    theirs = pd.read_csv(folder / f"{name}.out")
    ours = sdp.direct(**{"response": "api00", "data": folder / "schools.csv"} | DERIVED[name])
    assert theirs.notna().all(axis=None)
    assert_allclose(ours[theirs.columns], theirs, rtol=1e-9)


@pytest.mark.parametrize("name", ["where", "poststratified", "differences"])
def test_the_engines_agree_on_what_is_derived(name, folder):
    require_rpy2()
    options = {"response": "api00", "data": folder / "schools.csv"} | DERIVED[name]
    pd.testing.assert_frame_equal(sdp.direct(engine="r", **options), sdp.direct(**options), rtol=1e-10)
