"""Ways of sampling that several studies share. Each takes a population and a Generator, and returns the sample."""

import numpy as np
import pandas as pd
from scipy.linalg import hadamard


def favour_high_scores(population, rng):
    """About 30 schools an area, each taken independently."""
    odds = 2 ** (population["y"] / 150)
    chance = np.minimum(30 * odds / odds.groupby(population["area"]).transform("sum"), 1)
    return population.assign(weight=1 / chance)[rng.random(len(population)) < chance]


def more_yeses(population, rng):
    """About 30 units an area, with a yes three times as likely to be drawn as a no."""
    relative = 1.0 + 2 * population["y"]
    chances = np.minimum(30 * relative / relative.groupby(population["area"]).transform("sum"), 1)
    return population.assign(weight=1 / chances)[rng.random(len(population)) < chances]


def forty_clusters(population, rng):
    """40 clusters in all, whatever their areas, with up to 30 units of each."""
    labels = population["cluster"].unique()
    drawn = population[population["cluster"].isin(rng.choice(labels, 40, replace=False))]
    sizes = drawn.groupby("cluster")["y"].transform("size")
    weighted = drawn.assign(weight=len(labels) / 40 * np.maximum(sizes / 30, 1))
    return weighted.sample(frac=1, random_state=rng).groupby("cluster").head(30)


def by_answer(schools, rng):
    """About 600 schools, with three times the chance for a no."""
    chance = np.where(schools["y"], 1.0, 3.0)
    chance *= 600 / chance.sum()
    return schools.assign(w=1 / chance)[rng.random(len(schools)) < chance]


def by_district(schools, rng):
    """About 100 districts, favouring the large and those with many a yes; then 8 schools or so, favouring a yes."""
    groups = schools.groupby("district")["y"]
    size, share = groups.size().to_numpy(), groups.mean().to_numpy()
    first = np.sqrt(size) * (1 + 2 * share)
    first = np.minimum(100 * first / first.sum(), 1)
    district, favour = schools["district"].to_numpy(), 1.0 + schools["y"].to_numpy()
    second = np.minimum(8 * favour / (size * (1 + share))[district], 1)
    drawn = (rng.random(len(first)) < first)[district] & (rng.random(len(schools)) < second)
    return schools.assign(w=1 / (first[district] * second))[drawn]


def favour_the_old(population, rng):
    """About 2,000 units, whose chance doubles with every 30 years of their age `x`."""
    odds = 2 ** (population["x"] / 30)
    return population[rng.random(len(population)) < 2000 * odds / odds.sum()]


def with_replicates(sample, method, replicates=None):
    """The sample with the weights r1, r2, … of a jackknife ("jkn") or of Fay's method at 0.5 ("fay").

    As an agency would, it merges the strata that have one cluster. For Fay's method it then pairs each stratum's
    clusters, with an odd one joining a pair. It reads the columns stratum, cluster and weight. If there are more pairs
    than Fay's `replicates`, a power of 2, several share a row of signs.
    """
    cluster = sample.groupby(["stratum", "cluster"], observed=True).ngroup().to_numpy()
    stratum = sample.groupby("stratum", observed=True).ngroup().groupby(cluster).first().to_numpy()
    stratum = np.where(np.bincount(stratum)[stratum] > 1, stratum + 1, 0)
    stratum = np.where(np.bincount(stratum)[stratum] > 1, stratum, stratum.max())
    size, place = np.bincount(stratum)[stratum], pd.Series(stratum).groupby(stratum).cumcount().to_numpy()
    if method == "jkn":
        factors = np.where(stratum[:, None] == stratum, size / (size - 1), 1.0) * (1 - np.eye(len(size)))
    else:
        pair = np.unique(stratum * len(size) + np.minimum(place // 2, size // 2 - 1), return_inverse=True)[1]
        count = replicates or 2 ** int(np.log2(pair.max() + 1) + 1)
        factors = 1 + 0.5 * hadamard(count)[1 + pair % (count - 1)] * (-1) ** place[:, None]
    weights = pd.DataFrame(sample[["weight"]].to_numpy() * factors[cluster], index=sample.index)
    return pd.concat([sample, weights.rename(columns=lambda at: f"r{at + 1}")], axis=1)
