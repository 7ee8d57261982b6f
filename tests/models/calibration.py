"""Simulation-based calibration (Talts et al. 2018): draw a world from the prior, unit by unit, and rank its truth."""

import warnings

import numpy as np
import pandas as pd
from scipy import special, stats

import pysurvdp as sdp

LEVELS = {"normal": "n n", "dpm": "n dp", "dpnormal": "dp n", "dpdp": "dp dp"}
LEVELS |= {a + b + c: f"{a} {b} {c}" for a in ("n", "dp") for b in ("n", "dp") for c in ("n", "dp")}
CASES = [(model, None) for model in LEVELS]
CASES += [("dpm", "unit"), ("ndpdp", "unit"), ("dpnormal", "area"), ("dpdp", "area"), ("dpdpdp", "area")]
"""Each model, and whether its covariate varies by unit or by innermost area."""

SIZE = 12
SAMPLED = {2: [4, 0, *[1, 5, 2, 3] * 5], 3: [4, 0, 3, 1, 5, 2, 0, 0, 0, 2, 4, 1, 3, 3, 1]}
"""n of each innermost area. At three levels, each area has three."""


def urn(kind, size, centre, sd, rng):
    """Draws from a normal, or from a Dirichlet process about it, and the concentration."""
    values, concentration = rng.normal(centre, sd, size), np.exp(rng.logistic())
    for item in range(1, size if kind == "dp" else 0):
        if rng.random() < item / (item + concentration):
            values[item] = values[rng.integers(item)]
    return values, concentration


def world(model, covariate, rng):
    """A population whose first units in each area are the sample, and its parameters."""
    kinds = LEVELS[model].split()
    sampled = np.array(SAMPLED[len(kinds)])
    leaf, place = np.divmod(np.arange(len(sampled) * SIZE), SIZE)
    rho, variance, theta = rng.random(2), np.exp(rng.logistic()), rng.standard_cauchy()
    sd = np.sqrt(variance * rho / (1 - rho))
    mu, gamma = urn(kinds[-1], len(sampled) // (3 if len(kinds) == 3 else 1), theta, sd[1], rng)
    truth = {"theta": theta, "sigma2": variance, "rho": rho[1], "gamma": gamma}
    if len(kinds) == 3:
        below = [urn(kinds[1], 3, centre, sd[0], rng) for centre in mu]
        truth |= {"rho": rho, "area_mu": mu, "area_gamma": np.array([one[1] for one in below])}
        mu = np.concatenate([one[0] for one in below])
    units = [urn(kinds[0], SIZE, centre, np.sqrt(variance), rng) for centre in mu]
    truth |= {"mu": mu, "alpha": np.array([one[1] for one in units]), "beta": rng.standard_cauchy(1)}
    table = pd.DataFrame({"outer": leaf // 3, "area": leaf, "sampled": place < sampled[leaf]})
    table["y"] = np.concatenate([one[0] for one in units])
    if covariate:
        x = np.sin(leaf) + (place % 3 if covariate == "unit" else 0)
        table["x"] = (x - x[table["sampled"]].mean()) / x[table["sampled"]].std()
        table["y"] += truth["beta"] * table["x"]
    return table, truth


def ranks(model, covariate, rng):
    """The truth's randomised rank among the draws, from 0 to 1, for each quantity; None if the sample is refused."""
    table, truth = world(model, covariate, rng)
    sample, area = table[table["sampled"]], ["outer", "area"][-LEVELS[model].count(" ") :]
    if sample.groupby("area")["y"].nunique().max() == 1:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sdp.ConvergenceWarning)
        options = {"model": model, "prior": sdp.Prior(0, 1), "draws": 120, "chains": 1, "rng": rng}
        population = table.drop(columns=["y", "sampled"])
        fit = sdp.fit("y ~ x" if covariate else "y", sample, area=area, population=population, **options)
    pairs = {}
    for name, draws in fit.posterior.items():
        ours, true = draws[0].reshape(120, -1), np.ravel(truth[name])
        # The first area is sampled. The second innermost and the third outer one are not.
        for at in [0, 2 if name.startswith("area") else 1][: len(true)]:
            pairs[f"{name}[{at}]"] = ours[:, at], true[at]
    # The fit to the data tells a posterior from a prior, which parameters alone cannot.
    slopes = fit.posterior["beta"][0] if covariate else np.zeros((120, 1))
    pairs["residual sum of squares"] = tuple(
        ((sample["y"].to_numpy() - mu[..., sample["area"]] - b * np.array(sample.get("x", 0))) ** 2).sum(
            axis=-1
        )
        for mu, b in ((fit.posterior["mu"][0], slopes), (truth["mu"], truth["beta"]))
    )
    draws = fit.predict(["mean", "q75"]).draws.reshape(120, -1, 2)
    for at in (0, len(area)):
        values = np.sort(table["y"][table[area[0]] == at])
        pairs[f"mean[{at}]"] = draws[:, at, 0], values.mean()
        pairs[f"q75[{at}]"] = draws[:, at, 1], values[len(values) * 3 // 4 - 1]
    return {name: _rank(ours[2::3], true, rng) for name, (ours, true) in pairs.items()}


def _rank(draws, truth, rng):
    tied = np.isclose(draws, truth, rtol=1e-12, atol=0)
    return (np.sum((draws < truth) & ~tied) + rng.random() * (tied.sum() + 1)) / (len(draws) + 1)


def calibrate(model, covariate, worlds):
    """Each quantity's ranks, a row per world."""
    rng = np.random.default_rng([worlds, *f"{model} {covariate}".encode()])
    return pd.DataFrame([found for _ in range(worlds) if (found := ranks(model, covariate, rng))])


def least_p(table):
    """The least p-value of each quantity's tests of shift, spread and shape, times the number of tests."""
    z = special.ndtri(table.to_numpy())
    spread = stats.chi2.cdf((z**2).sum(axis=0), len(z))
    shift = 2 * stats.norm.sf(np.abs(z.sum(axis=0)) / np.sqrt(len(z)))
    shape = [stats.kstest(table[name], "uniform").pvalue for name in table]
    p = np.array([shift, 2 * np.minimum(spread, 1 - spread), shape])
    return min(p.min() * p.size, 1.0), table.columns[p.min(axis=0).argmin()]


def summary(model, covariate, table):
    inside = (table - 0.5).abs() < 0.45
    predicted = inside.columns.str.match("mean|q75")
    shares = (inside.loc[:, chosen].to_numpy().mean() for chosen in (~predicted, predicted))
    cells = (
        f"`{model}`",
        covariate or "",
        *table.shape,
        f"{least_p(table)[0]:.2f}",
        *(f"{x:.3f}" for x in shares),
    )
    return f"| {' | '.join(map(str, cells))} |"
