"""Ways of sampling that several studies share. Each takes a population and a Generator, and returns the sample."""

import numpy as np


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
