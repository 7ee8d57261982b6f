"""Area-level models from their definitions, by dense covariances, and their simulation-based calibration."""

import dataclasses
from unittest import mock

import numpy as np
import pandas as pd
from scipy.sparse.csgraph import connected_components

import pysurvdp as sdp
from pysurvdp.errors import recording
from pysurvdp.models.latent.areas import sampler
from tests.models.calibration import urn


def grid_pairs(height, width):
    cells = np.arange(height * width).reshape(height, width)
    sides = (cells[:, :-1], cells[:, 1:]), (cells[:-1], cells[1:])
    return np.vstack([np.column_stack([first.ravel(), second.ravel()]) for first, second in sides])


def _scaled(covariance):
    return covariance / np.exp(np.log(np.diag(covariance)).mean())


def besag_covariance(count, pairs):
    adjacent, covariance = np.zeros((count, count)), np.eye(count)
    adjacent[tuple(pairs.T)] = adjacent[tuple(pairs.T[::-1])] = 1
    component = connected_components(adjacent)[1]
    for block in (np.ix_(component == each, component == each) for each in np.unique(component)):
        if len(part := adjacent[block]) > 1:
            covariance[block] = _scaled(np.linalg.pinv(np.diag(part.sum(axis=0)) - part, 1e-10))
    return covariance


def walk_covariance(times):
    centring = np.eye(len(times)) - 1 / len(times)
    return _scaled(centring @ np.minimum(times[:, None], times) @ centring)


AREAS, YEARS = 12, np.array([0, 1, 2, 4])
PAIRS = np.vstack([grid_pairs(3, 3), [9, 10]])
"""A grid, a pair and an island."""


def world(model, neighbours, time, rng):
    """Direct estimates from the prior, and the truth. Area 4 and the third year have none."""
    years = YEARS if time else YEARS[:1]
    area, period = np.divmod(np.arange(AREAS * len(years)), len(years))
    sigma, spatial_sd, trend_sd, change_sd = 2 * np.abs(rng.normal(size=4))
    truth = {"sigma": sigma}

    def normal(covariance):
        return rng.multivariate_normal(np.zeros(len(covariance)), covariance, method="eigh")

    if model == "dpm":
        effects, truth["gamma"] = urn("dp", AREAS, 0, sigma, rng)
    else:
        effects = sigma * (rng.normal(size=AREAS) if model == "normal" else rng.standard_t(4, AREAS) / 2**0.5)
    if neighbours and model == "dpm":
        effects = effects + spatial_sd * normal(besag_covariance(AREAS, PAIRS))
        truth["sigma_neighbours"] = spatial_sd
    elif neighbours:
        truth["phi"] = phi = rng.beta(0.5, 1)
        effects = np.sqrt(1 - phi) * effects + sigma * np.sqrt(phi) * normal(besag_covariance(AREAS, PAIRS))
    # Under a flat prior, the ranks are the same whatever the true coefficients.
    x, truth["beta"] = np.sin(np.arange(len(area))), np.array([3.0, -1.0])
    mu = 3 - x + effects[area]
    if time:
        truth |= {"sigma_trend": trend_sd, "sigma_change": change_sd, "rho_time": rng.random()}
        persistence = truth["rho_time"] ** np.abs(years[:, None] - years)
        mu += trend_sd * normal(walk_covariance(years))[period]
        mu += change_sd * normal(np.kron(np.eye(AREAS), persistence))
    sd = 0.5 + np.arange(len(area)) % 3
    y = np.where((area == 4) | (period == 2), np.nan, rng.normal(mu, sd))
    table = pd.DataFrame({"area": area, "year": 2000 + years[period], "x": x, "y": y, "sd": sd})
    return table, truth | {"mu": mu}


def _on_a_fixed_scale(data, observe=sampler.observations):
    """The priors' scale comes from the data, which calibration cannot allow."""
    found = observe(data)
    return dataclasses.replace(found, values=data.estimates[found.rows], inflation=1.0, centre=0.0, unit=1.0)


def ranks(model, neighbours, time, rng):
    table, truth = world(model, neighbours, time, rng)
    options = {"neighbours": PAIRS if neighbours else None, "time": "year" if time else None, "model": model}
    with mock.patch.object(sampler, "observations", _on_a_fixed_scale), recording(silent=True):
        fit = sdp.fit_areas("y ~ x", table, area="area", sd="sd", draws=200, chains=1, rng=rng, **options)
    found = {name: fit.posterior[name][0, 4::5] for name in truth}
    rows = len(table) // AREAS
    summaries = {
        "first": lambda mu: mu[..., 0],
        "without data": lambda mu: mu[..., 4 * rows],
        "island": lambda mu: mu[..., -1],
        "third row": lambda mu: mu[..., 2],
        "change": lambda mu: mu[..., 3] - mu[..., 0],
        "misfit": lambda mu: np.nansum(((mu - table["y"].to_numpy()) / table["sd"].to_numpy()) ** 2, axis=-1),
    }
    pairs = {name: (summary(found["mu"]), summary(truth["mu"])) for name, summary in summaries.items()}
    pairs |= {f"beta {at}": (found["beta"][:, at], truth["beta"][at]) for at in (0, 1)}
    pairs |= {name: (found[name], value) for name, value in truth.items() if np.ndim(value) == 0}
    return {
        name: ((draws < true).sum() + rng.random()) / (len(draws) + 1)
        for name, (draws, true) in pairs.items()
    }
