# %% [markdown]
# # Do 95% intervals hold 95% of the time?
#
# Samples of 3, 8, 20 and 50 units rotate over the areas of a real population. Each model's intervals for every
# area's mean and 10th, 50th, 85th and 95th percentile are set beside the truth. The interval score is the width
# plus 40 times any miss, so lower is better. docs/evidence.md has the full run's commands and
# figures; the default is a quick look.

# %%
import argparse
import warnings

import alarms
import numpy as np
import pandas as pd
import populations
from sample_designs import favour_high_scores

import pysurvdp as sdp

parser = argparse.ArgumentParser()
parser.add_argument("--replicates", type=int, default=2)
PARTS = ["development", "few", "normal", "consulted", "held-out", "covariates", "weights"]
parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
parser.add_argument("--seed", type=int, default=1)
options = parser.parse_args()
FULL = options.replicates >= 40
STATISTICS = ["mean", "q10", "median", "q85", "q95"]
warnings.simplefilter("ignore", sdp.DataWarning)


def study(population, formula="y", **settings):
    defaults = {"area": "area", "statistics": STATISTICS, "rng": options.seed, "n_jobs": -1 if FULL else 1}
    sizes = {"replicates": options.replicates, "draws": 1000 if FULL else 200}
    return alarms.count(sdp.study(formula, population, **defaults | sizes | settings))


def show(title, table):
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}", flush=True)
    alarms.show()


def geometric_mean(values):
    return np.exp(np.log(values).mean())


def compare_models(tables, models):
    """Coverage and the score against dpnormal's, by population and statistic, and adaptive's coverage by group."""
    cells, groups = {}, {}
    for name, population in tables.items():
        found = study(population, n=[3, 8, 20, 50], models=models)
        cells[name] = found.summary("statistic").set_index(["model", "statistic"])
        # A second design leaves every fifth area unsampled; the whole population then includes those areas.
        gaps = study(population, n=[3, 8, 20, 50, 0], models="adaptive", by=[["area"], []])
        by_size = found.summary("n").query("model == 'adaptive'").set_index("n")["coverage"]
        groups[name] = by_size.rename(lambda n: f"n = {n}").to_dict() | {
            "unsampled": gaps.summary("n").set_index("n")["coverage"][0],
            "whole": gaps.summary("grouping").set_index("grouping")["coverage"]["overall"],
        }
    table = pd.concat(cells, names=["population"]).swaplevel(0, 1)
    table["score"] = (
        table["interval_score"]
        / table["interval_score"].xs("dpnormal").reindex(table.index.droplevel(0)).array
    )
    overall = table.groupby("model", sort=False).agg(
        coverage=("coverage", "mean"), worst=("coverage", "min"), score=("score", geometric_mean)
    )
    adaptive, groups = table.xs("adaptive"), pd.DataFrame(groups).T
    groups.loc["mean"] = groups.mean()
    show("Each model", overall)
    show("adaptive: coverage", adaptive["coverage"].unstack(sort=False))
    print(f"The largest standard error is {adaptive['coverage_se'].max():.3f}.")
    show(
        "adaptive: interval score, dpnormal = 1", adaptive["score"].groupby("population").agg(geometric_mean)
    )
    show("adaptive: coverage by sample size", groups)
    return overall, groups.loc["mean"]


# %% [markdown]
# ## The five populations that the model was designed on

# %%
if "development" in options.parts:
    overall, groups = compare_models(
        populations.development(), ["adaptive", "dpnormal", "normal", "bootstrap"]
    )
    assert (
        overall.loc["adaptive", "coverage"]
        > overall.loc["dpnormal", "coverage"]
        > overall.loc["normal", "coverage"]
    )
    assert overall.loc["adaptive", "score"] <= (0.58 if FULL else 0.75)
    if FULL:
        assert (
            0.94 <= overall.loc["adaptive", "coverage"] <= 0.97 and overall.loc["adaptive", "worst"] >= 0.90
        )
        assert groups.min() >= 0.92

# %% [markdown]
# ## Few areas: three of those populations' areas sampled at a time, and one not


# %%
def four_areas(population):
    def choose(rng):
        chosen = rng.choice(population["area"].unique(), 4, replace=False)
        return population.assign(area=pd.Index(chosen).get_indexer(population["area"])).query("area >= 0")

    return choose


if "few" in options.parts:
    tables = {
        name: study(four_areas(population), n=[5, 12, 30, 0], by=[["area"], []])
        .summary("n")
        .set_index("n")["coverage"]
        for name, population in populations.development().items()
    }
    table = pd.DataFrame(tables).T.set_axis(["unsampled", "n = 5", "n = 12", "n = 30", "whole"], axis=1)
    table.loc["mean"] = table.mean()
    show("adaptive: coverage with three sampled areas", table)
    assert table.loc["mean"].mean() > (0.92 if FULL else 0.85)

# %% [markdown]
# ## What it costs where the normal model is right

# %%
if "normal" in options.parts:
    found = study(populations.simulated_normal(), n=[3, 8, 20, 50], models=["adaptive", "normal"]).summary(
        "statistic"
    )
    scores = found.groupby("model")["interval_score"].agg(geometric_mean)
    show("Simulated normal data: coverage", found.groupby("model")["coverage"].mean())
    print(f"adaptive's interval score is {scores['adaptive'] / scores['normal']:.3f} of normal's.")
    assert scores["adaptive"] < 1.2 * scores["normal"]

# %% [markdown]
# ## Three that the design was checked on, and three chosen after it was fixed

# %%
for part, tables in (("consulted", populations.consulted), ("held-out", populations.held_out)):
    if part in options.parts:
        overall, _ = compare_models(tables(), ["adaptive", "dpnormal"])
        assert overall.loc["adaptive", "score"] < 1

# %% [markdown]
# ## Covariates and a third level, on a tenth of the schools of all 57 counties

# %%
schools = sdp.datasets.load("api_population")
if "covariates" in options.parts:
    models = {
        "no covariates": {},
        "meals + stype": {"formula": "api00 ~ meals + stype"},
        "county and district": {"area": ["county", "dnum"]},
    }
    found = study(schools, "api00", area="county", fraction=0.1, models=models)
    table = found.summary([]).set_index("model")[["coverage", "coverage_se"]]
    table["rmse of means"] = (
        found.summary("statistic").query("statistic == 'mean'").set_index("model")["rmse"]
    )
    show("adaptive on California's counties", table)
    assert table.loc["meals + stype", "rmse of means"] < 0.75 * table.loc["no covariates", "rmse of means"]
    assert table["coverage"].min() >= (0.92 if FULL else 0.88)

# %% [markdown]
# ## Weights, where a school's chance of being sampled doubles with every 150 points of its score


# %%
if "weights" in options.parts:
    models = {
        f"{model}{label}": {"model": model} | settings
        for model in ("adaptive", "dpnormal")
        for label, settings in (("", {}), (", weighted", {"weights": "weight"}))
    }
    found = study(populations.development()["api00"], design=favour_high_scores, models=models)
    means = found.summary("statistic").query("statistic == 'mean'").set_index("model")
    table = pd.DataFrame({"bias of means": means["bias"], "their coverage": means["coverage"]})
    table["all coverage"] = found.summary([]).set_index("model")["coverage"]
    show("Informative sampling", table)
    left = abs(table.loc["adaptive, weighted", "bias of means"] / table.loc["adaptive", "bias of means"])
    assert left < (0.25 if FULL else 0.5)
    assert table.loc["adaptive, weighted", "all coverage"] >= (0.90 if FULL else 0.85)
