"""Each one-level baseline's posterior against quadrature of SciPy's densities."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pysurvdp as sdp
from tests.models import oracles

VALUES = np.array([1.2, 1.9, 1.9, 2.3, 2.8, 3.1, 3.1, 3.1, 3.6, 4.4, 6.5, 7.3, 8.6])
WEIGHTS = np.array([4.0, 1, 1, 2, 3, 2, 2, 2, 1, 5, 2, 3, 1])
logistic = (
    stats.logistic.logpdf
)  # The density of log x if x has the density 1/(1 + x)², and of a uniform's logit.


def around(centre, unit, reach, step):
    return centre + unit * np.sinh(np.arange(-reach, reach + 1e-9, step))


def stretch(x, centre, unit):
    """The log spacing of `around`."""
    return np.log(np.hypot(unit, x - centre))


def likelihood(y, w, log_density):
    return sum(weight * log_density(value) for value, weight in zip(y, w, strict=True))


def normal(y, w, prior=None):
    def log_density(mu, log_variance):
        height = likelihood(y, w, lambda x: stats.norm.logpdf(x, mu, np.exp(log_variance / 2)))
        if prior:
            height += stats.cauchy.logpdf(mu, *prior) + logistic(log_variance, 2 * np.log(prior[1]))
        return height + stretch(mu, y.mean(), y.std())

    axes = around(y.mean(), y.std(), 4, 0.02), np.log(y.var()) + np.arange(-4, 7, 0.1)
    mu, log_variance = oracles.grid_posterior(log_density, *axes)
    return {"mu": mu, "sigma2": np.exp(log_variance)}


def mean_and_shape(density, y, w):
    def log_density(log_mu, log_shape):
        height = likelihood(y, w, lambda x: density(x, np.exp(log_mu), np.exp(log_shape)))
        return height + logistic(log_shape) + stretch(log_mu, np.log(y.mean()), y.std() / y.mean())

    axes = around(np.log(y.mean()), y.std() / y.mean(), 4.5, 0.03), np.arange(-14, 15, 0.1)
    return dict(zip(("mu", "shape"), np.exp(oracles.grid_posterior(log_density, *axes)), strict=True))


def gamma(y, w):
    return mean_and_shape(lambda x, mu, shape: stats.gamma.logpdf(x, shape, scale=mu / shape), y, w)


def inverse_gaussian(y, w):
    return mean_and_shape(lambda x, mu, shape: stats.invgauss.logpdf(x, 1 / shape, scale=mu * shape), y, w)


def skew_normal(y, w):
    def log_density(mu, log_sd, logit):
        skew, sd = 2 * special.expit(logit) - 1, np.exp(log_sd)
        slant = skew / np.sqrt(1 - skew**2)
        return logistic(logit) + likelihood(y, w, lambda x: stats.skewnorm.logpdf(x, slant, mu, sd))

    axes = np.arange(-9, 17, 0.1), np.arange(-0.2, 3, 0.1), np.arange(-11, 15, 0.7)
    mu, log_sd, logit = oracles.grid_posterior(log_density, *axes)
    return {"mu": mu, "sigma2": np.exp(2 * log_sd), "skew": 2 * special.expit(logit) - 1}


def mixture(y, w):
    def log_density(first, second, log_sd, logit):
        share, sd = special.expit(logit), np.exp(log_sd)
        height, all_first, all_second = (
            logistic(logit) + stretch(first, 3, 1) + stretch(second, 7, 1.5),
            1.0,
            1.0,
        )
        for value, weight in zip(y, w, strict=True):
            parts = (1 - share) * stats.norm.pdf(value, first, sd), share * stats.norm.pdf(value, second, sd)
            both = parts[0] + parts[1] + 1e-300
            height = height + weight * np.log(both)
            all_first, all_second = all_first * parts[0] / both, all_second * parts[1] / both
        # The share of each cell that lies on the right side of first < second.
        cell = np.hypot(np.hypot(1, first - 3), np.hypot(1.5, second - 7)) * 0.15
        ordered = np.clip(0.5 + (second - first) / cell, 0, 1)
        return height + np.log(np.maximum((1 - all_first - all_second) * ordered, 1e-300))

    axes = (
        around(3, 1, 3.9, 0.15),
        around(7, 1.5, 3.6, 0.15),
        np.arange(-1.4, 2.8, 0.18),
        np.arange(-6, 6.1, 0.5),
    )
    first, second, log_sd, logit = oracles.grid_posterior(log_density, *axes)
    return {
        "mu_lower": first,
        "mu_upper": second,
        "sigma2": np.exp(2 * log_sd),
        "upper_share": special.expit(logit),
    }


def kernel(y, w):
    sd = np.sqrt(np.cov(y, aweights=w, ddof=0))

    def log_density(log_h):
        near = stats.norm.logpdf(y[:, None, None], y[:, None], np.exp(log_h))
        others = (w * (1 - np.eye(len(y))))[:, :, None]
        return w @ special.logsumexp(near, b=others, axis=1) + logistic(log_h, np.log(sd))

    return {"bandwidth": np.exp(oracles.grid_posterior(log_density, np.arange(-6, 6, 0.02))[0])}


ORACLES = {
    "normal": normal,
    "lognormal": lambda y, w, **prior: normal(np.log(y), w, **prior),
    "gamma": gamma,
    "inverse_gaussian": inverse_gaussian,
    "skew_normal": skew_normal,
    "mixture": mixture,
    "kernel": kernel,
}


def check(exact, sample, **options):
    ours = dict(sdp.fit("y", sample, population=500, draws=20_000, rng=1, **options).posterior)
    if options["model"] == "dp":
        n, k = len(sample), sample["y"].nunique()
        exact["alpha"] = np.exp(oracles.log_concentrations(n, k, oracles.DRAWS, np.random.default_rng(0)))
    positive = {"sigma2", "shape", "bandwidth", "alpha", *(["mu"] if "shape" in exact else [])}
    oracles.assert_same_law(
        *({name: np.log(x) if name in positive else x for name, x in side.items()} for side in (ours, exact))
    )


@pytest.mark.parametrize("baseline", ORACLES)
def test_dp_fits_the_baseline_to_the_distinct_values(baseline):
    y = np.unique(VALUES)
    check(ORACLES[baseline](y, np.ones(len(y))), pd.DataFrame({"y": VALUES}), model="dp", baseline=baseline)


@pytest.mark.parametrize("baseline", ORACLES)
def test_the_baseline_alone_with_weights(baseline):
    sample = pd.DataFrame({"y": VALUES, "w": WEIGHTS})
    sample = sample.drop_duplicates() if baseline == "kernel" else sample
    w = oracles.composite_weights(np.zeros(len(sample), dtype=int), sample["w"].to_numpy(), [500])
    w /= oracles.weighting_effect(sample["y"].to_numpy(), np.zeros(len(sample), dtype=int), w)
    check(
        ORACLES[baseline](sample["y"].to_numpy(), w), sample, model="normal", baseline=baseline, weights="w"
    )


@pytest.mark.parametrize(
    ("model", "baseline", "prior"), [("dp", "normal", (0, 1)), ("normal", "lognormal", (-2, 0.1))]
)
def test_a_proper_prior(model, baseline, prior):
    y = np.unique(VALUES) if model == "dp" else VALUES
    exact = ORACLES[baseline](y, np.ones(len(y)), prior=prior)
    check(exact, pd.DataFrame({"y": VALUES}), model=model, baseline=baseline, prior=sdp.Prior(*prior))


@pytest.mark.parametrize("baseline", ["gamma", "inverse_gaussian"])
@pytest.mark.parametrize(("size", "spread"), [(120, 0.3), (12, 0.01), (30, 2.0)])
def test_large_samples_and_extreme_shapes(baseline, size, spread):
    """These reach the series that stand in for log Γ and the Bessel function."""
    y = np.random.default_rng(4).lognormal(1, spread, size)
    check(ORACLES[baseline](y, np.ones(size)), pd.DataFrame({"y": y}), model="normal", baseline=baseline)


@pytest.mark.parametrize("baseline", ["gamma", "inverse_gaussian"])
@pytest.mark.parametrize("spread", [1e-5, 1e-11])
def test_nearly_constant_values_have_the_normal_limit(baseline, spread):
    """The shape is 1/cv², and its prior falls as 1/shape², which costs two degrees of freedom."""
    y, rng = 1 + spread * np.random.default_rng(4).normal(size=12), np.random.default_rng(5)
    ours = sdp.fit(
        "y", pd.DataFrame({"y": y}), population=99, baseline=baseline, draws=20_000, rng=1
    ).posterior
    variance = 12 * y.var() / rng.chisquare(12 - 1 - 2, oracles.DRAWS)
    oracles.assert_same_law(
        {"mu": (ours["mu"] - y.mean()) / spread, "shape": np.log(ours["shape"])},
        {"mu": rng.normal(0, np.sqrt(variance / 12)) / spread, "shape": -np.log(variance)},
    )
