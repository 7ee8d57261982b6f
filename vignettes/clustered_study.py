# %% [markdown]
# # Do the intervals hold for clustered samples?
#
# 1, 2, 4 or 8 clusters are drawn in rotation from the areas of a real population, with equal chances or
# systematically by size, and then up to 12 units of each. A fit gets the weights, the sample's cluster labels and each
# area's size. Its 95% intervals for the mean, the median, the 85th percentile and the share below the population's 20th
# percentile are set beside the truth. docs/evidence.md has the full run's figures; the default is a quick look.

# %%
import argparse
import warnings

import alarms
import numpy as np
import pandas as pd
import populations
from sample_designs import forty_clusters, with_replicates

import pysurvdp as sdp
from pysurvdp.assessment.studies.designs import StudyDesign

PARTS = ["development", "consulted", "papers", "random", "across", "replicated", "answers"]
parser = argparse.ArgumentParser()
parser.add_argument("--replicates", type=int, default=1)
parser.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS[:1])
parser.add_argument("--draws", type=int, default=1000)
parser.add_argument("--jobs", type=int, default=-1)
parser.add_argument("--seed", type=int, default=1)
options = parser.parse_args()
FULL = options.replicates >= 100
AGAINST_IGNORING = {"clusters": {}, "ignored": {"clusters": None, "strata": None}}
TWO_STAGES = {"psu": "cluster", "clusters": [1, 2, 4, 8], "n": 12}
warnings.simplefilter("ignore", sdp.DataWarning)


def study(population, models, statistics=None, **design):
    """Coverage and the interval score by model, grouping and statistic."""
    line = population["y"].quantile(0.2, interpolation="higher")
    found = sdp.study(
        "y",
        population,
        area="area",
        models=models,
        statistics=statistics or ["mean", "median", "q85", f"below:{line}"],
        by=[["area"], []],
        replicates=options.replicates,
        draws=options.draws if options.replicates > 1 else 100,
        chains=1,
        rng=options.seed,
        n_jobs=options.jobs if options.replicates > 1 else 1,
        **design,
    )
    found = alarms.count(found).summary(["grouping", "statistic"])
    found["statistic"] = found["statistic"].str.partition(":")[0]
    return found.set_index(["model", "grouping", "statistic"])[["coverage", "coverage_se", "interval_score"]]


def both_designs(tables, models, statistics=None):
    cells = {
        (name, selection): study(table, models, statistics, selection=selection, **TWO_STAGES)
        for name, table in tables.items()
        for selection in (("equal", "size") if options.replicates > 1 else ("size",))
    }
    return pd.concat(cells, names=["population", "design"])


def show(title, cells, model="clusters"):
    """Prints a study, and returns the areas' mean and least coverage, the whole's, and the relative score."""
    areas, whole = (cells.xs(grouping, level="grouping") for grouping in ("area", "overall"))
    own, rows = areas.xs(model, level="model"), ["population", "design"]
    table = own["coverage"].unstack(sort=False)
    table["whole"] = whole.xs(model, level="model")["coverage"].groupby(rows).mean()
    score = np.nan
    if "ignored" in cells.index.unique("model"):
        ignored = areas.xs("ignored", level="model")
        logs = np.log(own["interval_score"] / ignored["interval_score"])
        table["ignored"] = ignored["coverage"].groupby(rows).mean()
        table["whole ignored"] = whole.xs("ignored", level="model")["coverage"].groupby(rows).mean()
        table["score"], score = np.exp(logs.groupby(rows).mean()), np.exp(logs.mean())
    found = own["coverage"].mean(), own["coverage"].min(), table["whole"].mean(), score
    print(f"\n{title}\n{table.to_string(float_format='{:.3f}'.format)}")
    print("Areas {:.3f}, worst {:.3f}, whole population {:.3f}, score {:.3f}.".format(*found), end=" ")
    print(f"The areas' largest standard error is {own['coverage_se'].max():.3f}.", flush=True)
    alarms.show()
    return found


# %% [markdown]
# ## The four populations that the method was designed on, and three more

# %%
for part, tables in (("development", populations.clustered), ("consulted", populations.clustered_consulted)):
    if part in options.parts:
        coverage, worst, whole, score = show(part, both_designs(tables(), AGAINST_IGNORING))
        assert coverage > 0.88 and score < 1
        if FULL and part == "development":
            assert 0.94 <= coverage <= 0.97 and worst >= 0.90 and whole >= 0.92 and score <= 0.55

# %% [markdown]
# ## One of the papers' models

# %%
if "papers" in options.parts:
    cells = both_designs(populations.clustered(), ["dpnormal"], ["mean"])
    assert show("dpnormal", cells, "dpnormal")[0] >= (0.92 if FULL else 0.85)

# %% [markdown]
# ## What it costs where the clusters mean nothing: their labels are shuffled within each area

# %%
if "random" in options.parts:
    rng, cells = np.random.default_rng(options.seed), {}
    for name, table in populations.clustered().items():
        shuffled = table.assign(cluster=table.groupby("area")["cluster"].transform(rng.permutation))
        cells[name, "size"] = study(shuffled, AGAINST_IGNORING, selection="size", **TWO_STAGES)
    assert show("Random labels", pd.concat(cells, names=["population", "design"]))[3] <= (
        1.05 if FULL else 1.3
    )

# %% [markdown]
# ## Clusters that cut across the areas: 40 of them in all, with up to 30 units each


# %%
if "across" in options.parts:
    models = {
        "clusters": {"weights": "weight", "clusters": "cluster"},
        "ignored": {"weights": "weight"},
        "dpnormal": {"weights": "weight", "clusters": "cluster", "model": "dpnormal"},
    }
    tables = populations.crossed()
    cells = {(name, "equal"): study(table, models, design=forty_clusters) for name, table in tables.items()}
    cells = pd.concat(cells, names=["population", "design"])
    show("Across areas: dpnormal", cells, "dpnormal")
    assert show("Across areas", cells)[2] >= (0.92 if FULL else 0.8)

# %% [markdown]
# ## Replicate weights in place of the labels: a jackknife with equal chances, and Fay's method by size


# %%
def replicated_study(population, selection, method):
    stages = StudyDesign(("area",), fraction=None, function=None, selection=selection, **TWO_STAGES)
    draw = stages.sampler(population, population.columns)

    def design(_, rng):
        sample = draw(rng).rename(columns={"design_weight": "weight"})
        return with_replicates(sample.assign(stratum=sample["area"]), method).drop(columns="cluster")

    names = design(population, np.random.default_rng(0)).filter(regex=r"^r\d").columns
    settings = {"weights": "weight", "replicate_weights": list(names), "replicate_method": method}
    settings["fay"] = 0.5 if method == "fay" else None
    return study(population.drop(columns="cluster"), {"replicates": settings}, design=design)


if "replicated" in options.parts:
    cells = {
        (name, f"{selection}, {method}"): replicated_study(table, selection, method)
        for name, table in populations.clustered().items()
        for selection, method in (("equal", "jkn"), ("size", "fay"))
    }
    found = show("Replicate weights", pd.concat(cells, names=["population", "design"]), "replicates")
    assert options.replicates < 40 or (found[0] >= 0.93 and found[2] >= 0.92)

# %% [markdown]
# ## `fit_categorical`, with the response cut into three answers at its 20th and 60th percentiles


# %%
def answers_coverage(population, draw, **design):
    """Of the three shares, in the areas and in the whole population."""
    y = population["y"]
    population = population.assign(y=1 * (y > y.quantile(0.2)) + (y > y.quantile(0.6)))
    sizes, known = population.groupby("area").size(), pd.get_dummies(population["y"])
    truths, held = (known.groupby(population["area"]).mean().to_numpy().ravel(), known.mean().to_numpy()), []
    settings = {"area": "area", "population": sizes, "weights": "weight", "draws": 200, "chains": 1}
    for seed in range(options.seed, options.seed + options.replicates):
        with warnings.catch_warnings(action="ignore", category=sdp.ConvergenceWarning):
            fit = sdp.fit_categorical(
                "y", draw(population, np.random.default_rng(seed)), rng=seed, **settings | design
            )
        tables = fit.predict().summary(), fit.predict(by=[]).summary()
        held.append(
            [
                ((t["lower"] <= true) & (true <= t["upper"])).mean()
                for t, true in zip(tables, truths, strict=True)
            ]
        )
    return np.mean(held, axis=0)


def by_size(population, rng):
    stages = StudyDesign(("area",), fraction=None, function=None, selection="size", **TWO_STAGES)
    return stages.sampler(population, population.columns)(rng).rename(columns={"design_weight": "weight"})


if "answers" in options.parts:
    nested, crossed = populations.clustered(), populations.crossed()
    for name, table, draw in (
        ("api00, by size", nested["api00"], by_size),
        ("gcse, by size", nested["gcse"], by_size),
        ("gcse, across areas", crossed["gcse"], forty_clusters),
    ):
        named, ignored = answers_coverage(table, draw, clusters="cluster"), answers_coverage(table, draw)
        print(
            f"{name}: areas and whole {named.round(3)}; with the clusters ignored {ignored.round(3)}",
            flush=True,
        )
        assert options.replicates < 40 or named.min() >= 0.9
