"""Populations simulated from the priors of the categorical and probit models, in plain NumPy, as oracles.

A world is a dict of arrays whose first axis runs over independent simulations. Its `answers` are 0 or 1,
shaped (simulation, person, question).
"""

import numpy as np
import pandas as pd
from scipy import stats

from pysurvdp.results.fits.diagnostics import convergence


def dirichlet(parameters, rng):
    parameters = np.maximum(parameters, 1e-290)
    logs = np.log(rng.gamma(parameters + 1)) - rng.exponential(size=parameters.shape) / parameters
    weights = np.exp(logs - logs.max(axis=-1, keepdims=True))
    return weights / weights.sum(axis=-1, keepdims=True)


def three_stage_worlds(people, prior, count, rng):
    """Two questions. `people` has the columns psu and ssu, each numbered from 0."""
    p = dirichlet(np.broadcast_to(prior.p, (count, 4)), rng)
    kappa = rng.gamma(prior.kappa[0], 1 / prior.kappa[1], count)
    mean = prior.eta_mean[1] / rng.gamma(prior.eta_mean[0], size=count)
    shape = rng.gamma(prior.eta_shape[0], 1 / prior.eta_shape[1], count)
    psus, ssus = people.psu.max() + 1, people.ssu.max() + 1
    eta = np.maximum(rng.gamma(shape[:, None], (mean / shape)[:, None], (count, psus)), 1e-200)
    gamma = dirichlet(np.repeat((kappa[:, None] * p)[:, None], psus, axis=1), rng)
    theta = dirichlet(np.repeat((eta[:, :, None] * gamma)[:, :, None], ssus, axis=2), rng)
    chances = theta[:, people.psu, people.ssu]
    cell = (chances.cumsum(axis=2)[:, :, :3] < rng.random((count, len(people), 1))).sum(axis=2)
    answers = np.stack([cell // 2, cell % 2], axis=2)
    parameters = {"p": p, "kappa": kappa, "eta_mean": mean, "eta_shape": shape}
    return parameters | {"answers": answers, "chances": chances, "gamma": gamma, "eta": eta}


def probit_worlds(people, prior, count, rng, *, shared):
    """a ~ x, b ~ 1 and c ~ 1. `people` has the columns psu, numbered from 0, and x, already standardised."""
    psus = people.psu.max() + 1
    b = rng.normal(0, prior.b_sd, (count, 4))
    omega = stats.invwishart(prior.omega_df, prior.omega_scale * np.eye(4)).rvs(count, rng).reshape(-1, 4, 4)
    beta = b[:, None] + rng.normal(size=(count, psus, 4)) @ np.linalg.cholesky(omega).swapaxes(1, 2)
    needed = count * (1 if shared else psus)
    pairs = rng.uniform(-1, 1, (2 * needed + 50, 3))
    pairs = pairs[1 + 2 * pairs.prod(axis=1) > (pairs**2).sum(axis=1)][:needed].reshape(count, -1, 3)
    matrices = np.ones((*pairs.shape[:2], 3, 3))
    matrices[..., [0, 0, 1], [1, 2, 2]] = matrices[..., [1, 2, 2], [0, 0, 1]] = pairs
    roots = np.linalg.cholesky(matrices)[:, 0 * people.psu if shared else people.psu]
    own = beta[:, people.psu]
    mean = np.stack([own[..., 0] + own[..., 1] * people.x.to_numpy(), own[..., 2], own[..., 3]], axis=2)
    answers = (mean + np.einsum("spqr,spr->spq", roots, rng.normal(size=mean.shape)) > 0).astype(int)
    correlation = pairs[:, 0] if shared else pairs
    return {"b": b, "omega": omega, "beta": beta, "correlation": correlation, "answers": answers}


def rejection_sample(simulate, observed, batches):
    """The worlds whose first people gave the `observed` answers, in which NaN matches anything."""
    kept = []
    for _ in range(batches):
        worlds = simulate()
        agree = ((worlds["answers"][:, : len(observed)] == observed) | np.isnan(observed)).all(axis=(1, 2))
        kept.append({name: values[agree] for name, values in worlds.items()})
    return {name: np.concatenate([part[name] for part in kept]) for name in kept[0]}


def as_sample(people, answers):
    questions = pd.DataFrame(answers, columns=list("abc")[: answers.shape[1]], index=people.index)
    return pd.concat([people, questions], axis=1)


def hide_at_random(answers, rng):
    """Hide the second answer more often after a first answer of 1, and some others regardless."""
    hidden = rng.random(answers.shape) < 0.15
    hidden[:, 1] = rng.random(len(answers)) < np.where(~hidden[:, 0] & (answers[:, 0] == 1), 0.45, 0.15)
    hidden[0] = False
    return np.where(hidden, np.nan, answers)


def assert_same_law(draws, oracle, name, chains=4):
    """The two agree in the chance of lying below each of the oracle's deciles, within 4.5 standard errors."""
    draws = np.round(draws, 10).reshape(chains, -1)
    for cut in np.unique(np.quantile(np.round(oracle, 10), [0.1, 0.3, 0.5, 0.7, 0.9], method="lower")):
        expected, below = (np.round(oracle, 10) <= cut).mean(), draws <= cut
        effective = np.nan_to_num(convergence(1.0 * below[:, :, None], tail=False)["ess_bulk"][0], nan=1e3)
        error = np.sqrt(max(expected * (1 - expected), 1e-3) * (1 / effective + 1 / len(oracle)))
        assert abs(below.mean() - expected) < 4.5 * error, (name, cut, below.mean(), expected)


def rank(truth, draws, rng):
    """Uniform on (0, 1) if the truth and the draws have one law. Ties are broken at random."""
    truth, draws = float(f"{truth:.11e}"), np.array([float(f"{value:.11e}") for value in draws])
    return ((draws < truth).sum() + rng.random() * ((draws == truth).sum() + 1)) / (len(draws) + 1)


def assert_calibrated(ranks):
    """Simulation-based calibration (Talts et al. 2018), with a 0.5% chance of a false alarm in all."""
    table = pd.DataFrame(ranks)
    p_values = table.apply(
        lambda u: min(stats.kstest(u, "uniform").pvalue, stats.kstest(abs(2 * u - 1), "uniform").pvalue)
    )
    print(f"{len(table)} replicates, {len(p_values)} quantities, least p-value {p_values.min():.4f}")
    assert p_values.min() > 0.005 / (2 * len(p_values)), p_values.to_dict()
