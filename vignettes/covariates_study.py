# %% [markdown]
# # Do the intervals hold when the model builds itself?
#
# Real populations are sampled again and again: 0, 5, 12, 30 or 60 units of each area, and at most half of it.
# docs/evidence.md has the full run's figures; the default is a quick look at one population.

# %%
import argparse
import warnings

import alarms
import numpy as np
import pandas as pd
import populations
from sample_designs import favour_the_old

import pysurvdp as sdp

PARTS = ["dot", "noise", "clusters", "answers", "domains", "random", "choices"]
parser = argparse.ArgumentParser()
parser.add_argument("--replicates", type=int, default=1)
parser.add_argument("--parts", nargs="+", choices=[*PARTS, "all"])
parser.add_argument("--draws", type=int, default=400)
parser.add_argument("--seed", type=int, default=1)
options = parser.parse_args()
warnings.simplefilter("ignore", sdp.SurveyWarning)
warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
pd.set_option("display.float_format", "{:.3f}".format, "display.width", 150, "display.max_columns", 20)
FULL = options.replicates >= 40


def wanted(part):
    return bool({part, "all"} & {*(options.parts or ())})


def study(table, models, statistics=None, **settings):
    """The rows of areas and of groups with 20 units or more. The line of the share is the 25th percentile."""
    if not {"psu", "design"} & settings.keys():
        sizes = table.groupby("area").size()
        settings["n"] = np.minimum(np.resize([0, 5, 12, 30, 60], len(sizes)), sizes // 2).to_dict()
    if statistics is None:
        statistics = ["mean", "median", "q90", f"below:{table['y'].quantile(0.25)}"]
    settings |= {"replicates": options.replicates, "draws": options.draws, "chains": 1, "rng": options.seed}
    found = sdp.study("y", table, area="area", models=models, statistics=statistics or None, **settings)
    assert found.refusals.empty, found.refusals["reason"].iloc[0]
    rows = alarms.count(found).rows.query("N >= 20").astype({"model": str, "statistic": str, "grouping": str})
    rows = rows.assign(statistic=rows["statistic"].str.replace(r"below:.*", "share", regex=True))
    return rows.assign(squared_error=(rows["estimate"] - rows["truth"]) ** 2)


def show(title, tables, base=None):
    """The first model's coverage in each cell; and its RMSE and interval score over those of the `base`."""
    rows = pd.concat(tables, names=["population"]).reset_index("population")
    keys, first = ["model", "grouping", "population", "statistic"], rows["model"].iloc[0]
    cells = rows.groupby(keys, sort=False)[["covered", "squared_error", "interval_score"]].mean()
    table = cells.loc[first, "covered"].unstack(sort=False)
    if base is not None:
        ratios = np.exp(np.log(cells.loc[first] / cells.loc[base]).groupby(keys[1:3]).mean())
        table["rmse ratio"], table["score ratio"] = ratios["squared_error"] ** 0.5, ratios["interval_score"]
        table["its coverage"] = cells.loc[base, "covered"].groupby(keys[1:3]).mean()
    print(f"\n{title}{f', against {base}' * bool(base)}\n{table}", flush=True)
    print(f"Mean coverage {cells.loc[first, 'covered'].groupby('grouping').mean().round(3).to_dict()}")
    alarms.show()
    return cells.loc[first, "covered"]


DOT, NONE = {"formula": "y ~ ."}, {"formula": "y"}

# %% [markdown]
# ## Every column as a covariate

# %%
if wanted("dot") or not options.parts:
    tables = populations.with_covariates()
    tables = tables if options.parts else {"deliveries": tables["deliveries"]}
    found = {name: study(table, {"dot": DOT, "none": NONE}) for name, table in tables.items()}
    assert show("y ~ .", found, "none").min() > (0.9 if FULL else 0.75)

# %% [markdown]
# ## A hundred more columns, of simulated noise

# %%
if wanted("noise"):
    found, names = {}, [f"noise{number}" for number in range(100)]
    for name, table in populations.with_covariates().items():
        noise = pd.DataFrame(np.random.default_rng(0).normal(size=(len(table), 100)), columns=names)
        models = {"noise": DOT, "dot": {"formula": " - ".join(["y ~ .", *names])}}
        found[name] = study(table.join(noise), models)
    assert show("With noise", found, "dot").min() > (0.9 if FULL else 0.75)

# %% [markdown]
# ## Two stages: 1, 2, 4 or 8 clusters of each area, by size, and 12 units of each

# %%
if wanted("clusters"):
    stages = {"psu": "cluster", "clusters": [1, 2, 4, 8], "n": 12, "selection": "size"}
    tables = populations.clustered_with_covariates()
    found = {name: study(table, {"dot": DOT, "none": NONE}, **stages) for name, table in tables.items()}
    assert show("Two stages", found, "none").mean() > (0.93 if FULL else 0.8)

# %% [markdown]
# ## Yes or no: whether the response is in its lowest quarter

# %%
if wanted("answers"):
    tables = {
        name: t.assign(y=1 * (t["y"] <= t["y"].quantile(0.25)))
        for name, t in populations.with_covariates().items()
    }
    found = {
        name: study(tables[name], {"dot": DOT, "none": NONE}, ["mean"])
        for name in ("ames", "loans", "deliveries")
    }
    assert show("Yes or no", found, "none").min() > (0.92 if FULL else 0.75)

# %% [markdown]
# ## Groups within areas: as a domain, as a covariate, and a domain of simulated random labels

# %%
MODELS = {"domain": DOT | {"domains": "group"}, "covariate": DOT}
if wanted("domains"):
    by = [["area", "group"], ["group"]]
    found = {name: study(table, MODELS, by=by) for name, table in populations.with_groups().items()}
    assert show("Domains", found, "covariate").mean() > (0.92 if FULL else 0.8)

if wanted("random"):
    found, models = {}, {"domain": MODELS["domain"], "none": {"formula": "y ~ . - group"}}
    for name, table in populations.with_groups().items():
        labelled = table.assign(group=np.random.default_rng(0).integers(3, size=len(table)))
        found[name] = study(labelled, models, by=[["area", "group"]])
    assert show("Random labels", found, "none").mean() > (0.92 if FULL else 0.8)


# %% [markdown]
# ## Unordered answers, in polls of about 2,000 that favour the old


# %%
if wanted("choices"):
    tables = populations.with_choices()
    found = {name: study(table, {"dot": DOT}, [], design=favour_the_old) for name, table in tables.items()}
    for name, rows in found.items():
        assert show("Unordered answers", {name: rows}).mean() > (0.93 if FULL else 0.8)
