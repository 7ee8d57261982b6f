"""Worlds drawn from the priors of the latent model's terms, by dense algebra that shares no code with the package."""

import numpy as np
import pandas as pd

from pysurvdp.errors import recording
from tests.surveys import read_survey

PAIRS = [(0, 1), (1, 2), (2, 0), (2, 3), (4, 5), (6, 6)]
"""Two components and an island."""
YEARS = np.array([2001, 2002, 2003, 2006])
PLACES = {"crossed": {}, "space and time": {"neighbours": pd.DataFrame(PAIRS), "time": "year"}}


def population(case):
    """Units with a mark on those sampled. Area 1, the year 2003 and level 3 of g have no sample."""
    rng = np.random.default_rng(3)
    area, year = np.divmod(np.arange(7 * 4 * 12) // 12, 4)
    table = pd.DataFrame({"area": area, "year": YEARS[year], "x": rng.integers(0, 2, len(area))})
    table = table.assign(g=rng.integers(0, 4, len(area)), h=rng.integers(0, 3, len(area)))
    return table.assign(
        sampled=(rng.random(len(area)) < 0.45) & (area != 1) & (year != 2) & (table["g"] != 3)
    )


def survey_of(table, case, **options):
    """The survey, and the row of the table that each of its units is."""
    formula = "y ~ x + (1 | g)" + " + (1 | h)" * (case == "crossed")
    sample, census = table[table["sampled"]], table.drop(columns=["y", "sampled"])
    with recording(silent=True):
        survey = read_survey(formula, sample, population=census, area="area", **PLACES[case], **options)
    return survey, survey.units.index.to_numpy()


def intrinsic(size, pairs, weights, rng):
    """A centred draw whose variances have the geometric mean 1."""
    incidence = np.array([np.eye(size)[i] - np.eye(size)[j] for i, j in pairs])
    covariance = np.linalg.pinv(incidence.T @ (weights[:, None] * incidence))
    covariance /= np.exp(np.log(np.diag(covariance)).mean())
    return rng.multivariate_normal(np.zeros(size), covariance, method="eigh")


def effects(table, case, adaptive, rng):
    """The hyperparameters by name, each area's and period's effect, and each unit's sum of the groups' effects."""

    def sd(scale, shape=2):
        return scale * np.exp(rng.logistic() / 2) if adaptive else rng.gamma(shape, 0.25)

    truth = {"sigma": sd(2.0, 2.5), "sigma_group": rng.gamma(2, 0.25, 1 + (case == "crossed"))}
    levels = [rng.normal(0, sigma, size) for sigma, size in zip(truth["sigma_group"], (4, 3), strict=False)]
    truth["group_effect"] = np.concatenate(levels)
    groups = sum(own[table[column]] for own, column in zip(levels, "gh", strict=False))
    if case == "crossed":
        return truth, np.repeat(rng.normal(0, truth["sigma"], (7, 1)), 4, axis=1), groups
    truth |= {"phi": rng.random() ** 2, "sigma_trend": abs(rng.normal()), "sigma_change": sd(0.5)}
    truth |= {"rho_time": rng.random()} | ({"phi_time": rng.random()} if adaptive else {})
    spatial = [
        *intrinsic(4, PAIRS[:4], np.ones(4), rng),
        *intrinsic(2, PAIRS[:1], np.ones(1), rng),
        rng.normal(),
    ]
    area = truth["sigma"] * rng.normal(np.sqrt(truth["phi"]) * np.array(spatial), np.sqrt(1 - truth["phi"]))
    trend = truth["sigma_trend"] * intrinsic(4, [(0, 1), (1, 2), (2, 3)], 1 / np.diff(YEARS), rng)
    share = truth.get("phi_time", 1.0)
    correlation = share * truth["rho_time"] ** np.abs(YEARS[:, None] - YEARS) + (1 - share) * np.eye(4)
    change = truth["sigma_change"] * rng.multivariate_normal(np.zeros(4), correlation, 7)
    return truth, area[:, None] + trend + change, groups


def rank(draws, truth, rng):
    """The truth's place among the draws, from 0 to 1, with ties broken at random."""
    tied = np.isclose(draws, truth, rtol=1e-12, atol=0)
    return (np.sum((draws < truth) & ~tied) + rng.random() * (tied.sum() + 1)) / (len(draws) + 1)


def ranks_by_name(parameters, truth, rng):
    """Of the first and last element of each parameter that has a truth."""
    found = {}
    for name in truth.keys() & parameters.keys():
        draws, true = parameters[name].reshape(len(parameters[name]), -1), np.ravel(truth[name])
        found |= {f"{name}[{at}]": (draws[:, at], true[at]) for at in {0, len(true) - 1}}
    return {name: rank(*found[name], rng) for name in sorted(found)}
