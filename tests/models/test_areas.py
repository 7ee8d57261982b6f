"""The area-level sampler, against quadrature, enumeration, metafor, JAGS and calibration."""

import functools
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pysurvdp as sdp
from pysurvdp.models.latent.areas import sampler
from tests.models import area_worlds, calibration, oracles
from tests.r_support import require_r

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.SurveyWarning")


def simulated(count, seed=0):
    """The last area has no estimate."""
    rng = np.random.default_rng(seed)
    x, sd = rng.normal(50, 10, count), np.exp(rng.normal(1, 0.5, count))
    y = rng.normal(100 + 0.4 * x + rng.normal(0, 4, count), sd)
    return pd.DataFrame({"area": range(count), "x": x, "y": np.append(y[:-1], np.nan), "sd": sd})


def prior_scale(table):
    seen = table.dropna(subset="y")
    return 2 * np.sqrt(seen["y"].var(ddof=0) + (seen["sd"] ** 2).median())


def fit(formula, table, **options):
    return sdp.fit_areas(formula, table, **{"area": "area", "sd": "sd", "chains": 1, "rng": 1} | options)


def columns(posterior, names):
    """Named as JAGS names them."""
    flat = {name: posterior[name][0] for name in names}
    scalars = {name: draws for name, draws in flat.items() if draws.ndim == 1}
    vectors = {name: draws for name, draws in flat.items() if draws.ndim == 2}
    return scalars | {f"{name}[{i + 1}]": x for name, draws in vectors.items() for i, x in enumerate(draws.T)}


def exact_draws(table, x, structures, log_priors):
    """Draws of (structure, σ, β, μ) where the effects' covariance is σ² times one of some structures."""
    rng, seen = np.random.default_rng(0), table["y"].notna().to_numpy()
    y, sigmas = table["y"].to_numpy()[seen], (np.arange(200) + 0.5) / 50 * prior_scale(table)
    prior = sigmas[:, None, None] ** 2 * np.array(structures)[:, None]
    inverse = np.linalg.inv(prior[..., seen, :][..., seen] + np.diag(table["sd"][seen] ** 2))
    spread = np.linalg.inv(x[seen].T @ inverse @ x[seen])
    beta = spread @ x[seen].T @ inverse @ y
    residual = y - beta @ x[seen].T
    misfit = np.einsum("...i,...ij,...j", residual, inverse, residual)
    density = (np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(spread)[1] - misfit) / 2
    density += np.array(log_priors)[:, None] + stats.norm.logpdf(sigmas, 0, prior_scale(table))
    chosen = rng.choice(density.size, 20_000, p=special.softmax(density).ravel())
    at = np.unravel_index(chosen, density.shape)

    def normal(covariance):
        values, vectors = np.linalg.eigh(covariance)
        noise = rng.normal(size=(len(chosen), covariance.shape[-1]))
        return np.einsum("dij,dj->di", vectors[at], np.sqrt(values.clip(0))[at] * noise)

    drawn, gain = beta[at] + normal(spread), prior[..., seen] @ inverse
    mu = drawn @ x.T + np.einsum("dij,dj->di", gain[at], y - drawn @ x[seen].T)
    mu += normal(prior - gain @ prior[..., seen, :])
    return at[0], {"sigma": sigmas[at[1]][None], "beta": drawn[None], "mu": mu[None]}


def test_fay_herriot_agrees_with_quadrature():
    table = simulated(9)
    exact = exact_draws(table, np.column_stack([np.ones(9), table["x"]]), [np.eye(9)], [0])[1]
    ours = fit("y ~ x", table, draws=8000).posterior
    oracles.assert_same_law(columns(ours, exact), columns(exact, exact))


def test_the_mixture_agrees_with_enumeration():
    table, partitions = simulated(6, seed=3), [np.array(labels) for labels in oracles.partitions(6)]
    structures = [labels[:, None] == labels for labels in partitions]
    x = np.column_stack([np.ones(6), table["x"]])
    chosen, exact = exact_draws(table, x, structures, list(map(oracles.log_partition_prior, partitions)))
    exact["components"] = np.array([len(set(labels[:-1])) for labels in partitions])[chosen][None]
    ours = fit("y ~ x", table, model="dpm", draws=3000).posterior
    oracles.assert_same_law(columns(ours, exact), columns(exact, exact))


def test_rare_answers_agree_with_the_binomial_model():
    rng = np.random.default_rng(2)
    n = rng.integers(5, 60, 80)
    yes = rng.binomial(n, special.expit(rng.normal(-2.5, 0.8, 80)))
    table = pd.DataFrame({"area": range(80), "y": yes / n, "sd": np.sqrt(yes * (n - yes) / n**3), "n": n})
    eta, centre, sigma = np.linspace(-9, 3, 400), np.linspace(-4, -1, 50), np.linspace(0.06, 2, 50)
    prior = stats.norm.pdf(eta, centre[:, None, None], sigma[:, None]).reshape(-1, 400)
    likelihood = stats.binom.pmf(yes, n, special.expit(eta)[:, None])
    marginal = prior @ likelihood
    density = likelihood * (prior.T @ (special.softmax(np.log(marginal).sum(axis=1))[:, None] / marginal))
    mean = eta @ density
    sd = np.sqrt(eta**2 @ density - mean**2)
    ours = special.logit(fit("y", table, transform="logit", draws=3000).posterior["mu"][0])
    assert (yes == 0).sum() > 10
    assert np.abs((ours.mean(axis=0) - mean) / sd).max() < 0.2
    np.testing.assert_allclose(ours.std(axis=0), sd, rtol=0.12)


IN_R = """
d <- read.csv("many.csv")
write.csv(as.data.frame(metafor::blup(metafor::rma(y, sei = sd, mods = ~x, data = d))), "blup.csv")
run <- function(name, code, data, watched) if (name == commandArgs(TRUE)) {
  seed <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
  model <- rjags::jags.model(textConnection(code), data, seed, quiet = TRUE)
  update(model, 2000, progress.bar = "none")
  draws <- rjags::coda.samples(model, watched, 24000, thin = 3, progress.bar = "none")
  write.csv(as.matrix(draws), paste0(name, ".csv"), row.names = FALSE)
}
d <- read.csv("few.csv")
given <- list(y = d$y, scale = d$scale[1])
run("bym2", "model {
  beta[1] ~ dnorm(100, 1e-8); sigma ~ dnorm(0, 1 / scale^2) T(0,); root ~ dunif(0, 1); phi <- root^2
  for (i in 1:12) { z[i] ~ dnorm(0, 1); own[i] ~ dnorm(0, 1) }
  for (i in 1:12) {
    mu[i] <- beta[1] + sigma * (sqrt(1 - phi) * own[i] + root * inprod(basis[i, ], z))
    y[i] ~ dnorm(mu[i], 1 / sd[i]^2)
  }
}", c(given, list(sd = d$sd, basis = as.matrix(read.csv("basis.csv")))), c("sigma", "phi", "mu"))
stated <- which(!is.na(d$stated))
run("estimated", "model {
  beta[1] ~ dnorm(100, 1e-8); square ~ dgamma(3 / 2, 1 / (2 * scale^2)); sigma <- sqrt(square)
  variance_level ~ dnorm(level, 1 / 1.5^2); variance_slope ~ dnorm(-1, 1 / 0.3^2)
  variance_cv ~ dnorm(0, 1) T(0,); variance_bias ~ dnorm(0, 1 / 1.5^2) T(0,)
  a <- 1 / (variance_cv^2 + 1e-4); u ~ dunif(0, 1); df_share <- pow(30, -u^2)
  for (i in 1:12) { mu[i] ~ dt(beta[1], 2 / square, 4) }
  for (i in 1:11) {
    relative[i] ~ dgamma(a, a); precision[i] <- relative[i] / exp(variance_level + variance_slope * size[i])
    y[i] ~ dnorm(mu[i], precision[i]); df[i] <- 1 + df_share * (n[i] - 2)
  }
  for (j in 1:length(stated)) {
    s2[j] ~ dgamma(df[stated[j]] / 2, (df[stated[j]] + variance_bias) * precision[stated[j]] / 2)
  }
}", c(given["y"], list(scale = d$other_scale[1], n = d$n, size = d$size, level = d$level[1], stated = stated,
                       s2 = d$stated[stated]^2)),
  c("sigma", "mu", "variance_level", "variance_slope", "variance_cv", "variance_bias", "df_share"))
"""


@pytest.fixture(scope="module")
def from_r(tmp_path_factory):
    require_r("metafor", "rjags")
    return functools.cache(lambda model: run_peers(tmp_path_factory.mktemp("areas"), model))


def run_peers(folder, model):
    """Some tables, and what metafor and one model in JAGS make of them."""
    few = simulated(12, seed=4)
    few["y"] += 4 * (few["area"] // 3 - 1) * (few["area"] < 9)
    few["n"], few["stated"] = np.resize([4, 9, 20], 12), few["sd"].mask(few["area"].isin([3, 11]))
    seen = few[:11]
    few["size"] = np.log(few["n"]) - np.log(seen["n"]).mean()
    smoothed = seen["stated"].fillna(np.sqrt((seen["stated"] ** 2 * seen["n"]).mean() / seen["n"]))
    level = np.log((few["stated"] ** 2 * np.exp(few["size"])).median())
    scales = {"scale": prior_scale(few), "other_scale": prior_scale(seen.assign(sd=smoothed))}
    few.assign(level=level, **scales).to_csv(folder / "few.csv")
    simulated(101)[:100].to_csv(folder / "many.csv")
    values, vectors = np.linalg.eigh(area_worlds.besag_covariance(12, area_worlds.PAIRS))
    pd.DataFrame(vectors * np.sqrt(values.clip(0))).to_csv(folder / "basis.csv", index=False)
    (folder / "peers.R").write_text(IN_R)
    done = subprocess.run(["Rscript", "peers.R", model], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return {path.stem: pd.read_csv(path) for path in folder.glob("*.csv")}


def test_fay_herriot_is_close_to_the_blup_of_metafor(from_r):
    ours, blup = fit("y ~ x", from_r("bym2")["many"]).predict().summary(), from_r("bym2")["blup"]
    # The posterior also averages over σ, which the BLUP takes as known.
    assert ((ours["estimate"] - blup["pred"]) / blup["se"]).abs().max() < 0.08
    ratios = ours["sd"] / blup["se"]
    assert ratios.between(0.96, 1.09).all() and ratios.mean() == pytest.approx(1.01, abs=0.015)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("bym2", {"neighbours": area_worlds.PAIRS}),
        pytest.param("estimated", {"sd": "stated", "n": "n", "model": "t"}, marks=pytest.mark.long),
    ],
    ids=["bym2", "t_with_estimated_variances"],
)
def test_against_jags(from_r, name, options, monkeypatch):
    monkeypatch.setattr(
        sampler, "recentre", lambda *_: None
    )  # It follows the posterior that JAGS draws from.
    jags, ours = from_r(name)[name], fit("y", from_r(name)["few"], **options)
    ours = columns(ours.posterior, {column.partition("[")[0] for column in jags})
    # Both are autocorrelated, and only the first is allowed to be.
    oracles.assert_same_law(dict(jags), {column: draws[::4] for column, draws in ours.items()})


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "neighbours", "time", "worlds"),
    [
        ("normal", True, True, 100),
        ("normal", True, False, 200),
        ("t", True, True, 40),
        ("dpm", True, False, 40),
    ],
)
def test_calibration(model, neighbours, time, worlds):
    rng = np.random.default_rng(1)
    table = pd.DataFrame([area_worlds.ranks(model, neighbours, time, rng) for _ in range(worlds)])
    p, worst = calibration.least_p(table)
    print(f"{model}: p = {p:.2f}; 90% intervals cover {((table - 0.5).abs() < 0.45).mean(axis=None):.3f}")
    assert p > 0.002, worst


def test_estimated_variances_restore_the_coverage_that_known_ones_lose():
    rng, count = np.random.default_rng(5), 2000
    n, truth = rng.choice([2, 3, 6], count), rng.normal(0, 1, count)
    variance = 4 * np.exp(rng.normal(0, 0.4, count)) / n
    stated = np.sqrt(variance * rng.chisquare(n - 1) / (n - 1))
    table = pd.DataFrame(
        {"area": range(count), "y": rng.normal(truth, variance**0.5), "sd": stated, "k": n - 1}
    )
    known, estimated = (fit("y", table, draws=600, df=df).predict().summary() for df in (None, "k"))
    covered = [((found["lower"] < truth) & (truth < found["upper"])).mean() for found in (known, estimated)]
    assert covered[0] < 0.9 and 0.93 <= covered[1] <= 0.97
    assert (estimated["estimate"] - truth).std() < 0.9 * (known["estimate"] - truth).std()


@pytest.mark.parametrize("transform", [None, "log"])
def test_skewed_estimates_are_not_pulled_towards_those_with_small_standard_errors(transform, monkeypatch):
    rng, count = np.random.default_rng(7), 600
    truth = rng.lognormal(0, 0.15, count)
    units = truth[:, None] * rng.lognormal(-0.5, 1, (count, 8))
    table = pd.DataFrame({"area": range(count), "y": units.mean(axis=1), "sd": stats.sem(units, axis=1)})

    def bias():
        """On the model's scale, in standard errors of the direct estimates' average."""
        found = fit("y", table, df=7, draws=200, transform=transform).posterior
        means, values = ((np.log(x) if transform else x) for x in (found["mu"][0], table["y"]))
        assert found["beta"].mean() == pytest.approx(means.mean(), abs=0.01)
        return (means.mean() - values.mean()) / stats.sem(values)

    assert abs(bias()) < 1.5
    monkeypatch.setattr(sampler, "recentre", lambda *_: None)
    assert bias() < (-1 if transform else -5)


def test_one_wild_estimate_moves_the_others_by_at_most_their_sd(monkeypatch):
    rng = np.random.default_rng(8)
    table = pd.DataFrame({"area": range(30), "y": [500, *rng.normal(0, 1.4, 29)], "sd": [500, *[1] * 29]})
    found = fit("y", table, df=4, draws=400).predict().summary()
    monkeypatch.setattr(sampler, "recentre", lambda *_: None)
    plain = fit("y", table, df=4, draws=400).predict().summary()
    assert ((found["estimate"] - plain["estimate"]).abs() < 1.2 * plain["sd"]).all()


def test_t_effects_shrink_an_outlying_area_less_and_the_others_more():
    rng = np.random.default_rng(6)
    table = pd.DataFrame({"area": range(60), "y": [12, *rng.normal(0, 1.2, 59)], "sd": 1.0})
    normal, heavy = (fit("y", table, model=m, draws=1000).predict().summary() for m in ("normal", "t"))
    assert normal["estimate"][0] < 9.5 and heavy["estimate"][0] > 11
    assert heavy["sd"][1:].mean() < 0.85 * normal["sd"][1:].mean()
