"""The threshold model against quadrature, simulation-based calibration, JAGS and lme4."""

import dataclasses
import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pysurvdp as sdp
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.models.latent.threshold import model as threshold
from pysurvdp.models.specification import specify
from pysurvdp.results.fits.continuous import FittedContinuous
from pysurvdp.results.fits.unit_model import UnitModel
from tests.models import effect_worlds, oracles
from tests.models.calibration import least_p
from tests.r_support import require_r


def calibration_ranks(case, answers, worlds, monkeypatch):
    rng, table = np.random.default_rng([worlds, answers]), effect_worlds.population(case)
    # The average that centres the thresholds follows the data, which a prior drawn beforehand cannot.
    centring = np.arange(1.0, answers) / np.arange(answers).sum()
    monkeypatch.setattr(threshold, "threshold_weights", lambda _: centring)
    survey, units = effect_worlds.survey_of(table.assign(y=table.index % answers), case, as_answers=True)
    x, period = table["x"] - table["x"][units].mean(), np.searchsorted(effect_worlds.YEARS, table["year"])
    found = []
    while len(found) < worlds:
        truth, places, groups = effect_worlds.effects(table, case, False, rng)
        cuts = np.cumsum([0, *np.exp(rng.normal(0, 1.5, answers - 2))])
        truth |= {
            "theta": rng.normal(0, 2.5),
            "beta": rng.normal(0, 2.5),
            "thresholds": cuts - cuts @ centring,
        }
        truth["mu"] = truth["theta"] + (places[:, 0] if case == "crossed" else places.ravel())
        centre = truth["theta"] + truth["beta"] * x + places[table["area"], period] + groups
        y = np.searchsorted(truth["thresholds"], rng.normal(centre))
        if np.ptp(y[units]) == 0:  # Choosing worlds by their data keeps the ranks uniform.
            continue
        world = dataclasses.replace(survey, values=y[units].astype(float))
        model = UnitModel.fit(
            world, specify(world, world.options), Sampling(1, 120, False), int(rng.integers(2**31))
        )
        draws = {name: values[2::3] for name, values in model.posterior.parameters.items()}
        shares = FittedContinuous(model).predict("share:1", by="area").draws[2::3]
        draws |= {"unsampled share": shares[:, 1], "share": shares[:, 3]}
        truth |= {
            "unsampled share": np.mean(y[table["area"] == 1] == 1),
            "share": np.mean(y[table["area"] == 3] == 1),
        }
        found.append(effect_worlds.ranks_by_name(draws, truth, rng))
    return pd.DataFrame(found)


@pytest.mark.parametrize(
    ("case", "answers", "worlds"),
    [
        ("crossed", 4, 60),
        ("space and time", 2, 40),
        *(
            pytest.param(case, k, 400, marks=pytest.mark.long)
            for case in effect_worlds.PLACES
            for k in (2, 4)
        ),
    ],
)
@pytest.mark.filterwarnings("ignore:The 95% interval")
def test_the_sampler_is_calibrated(case, answers, worlds, monkeypatch):
    table = calibration_ranks(case, answers, worlds, monkeypatch)
    print(case, answers, table.shape, least_p(table), ((table - 0.5).abs() < 0.45).to_numpy().mean())
    assert least_p(table)[0] > 0.002


@pytest.mark.parametrize(("yes", "no"), [(1, 999), (7, 3)])
def test_one_population_against_quadrature(yes, no):
    sample, size = pd.DataFrame({"y": ["yes"] * yes + ["no"] * no}), 5000
    fit = sdp.fit("y", sample, population=size, draws=20_000, rng=1)
    grid, rng = np.linspace(-8, 8, 8001), np.random.default_rng(1)
    log_density = (
        yes * special.log_ndtr(grid) + no * special.log_ndtr(-grid) + stats.norm.logpdf(grid, 0, 2.5)
    )
    theta = rng.choice(grid, 100_000, p=special.softmax(log_density))
    counts = yes + rng.binomial(size - yes - no, special.ndtr(theta))
    ours = {"theta": fit.posterior["theta"], "count": fit.predict("count:yes").draws}
    oracles.assert_same_law(ours, {"theta": theta, "count": counts})


def test_weights_centre_the_rate_on_the_weighted_one():
    sample = pd.DataFrame({"y": np.repeat([1, 0], 500), "w": np.repeat([100.0, 300.0], 500)})
    found = sdp.fit("y", sample, population=200_000, weights="w", rng=1).predict().summary().iloc[0]
    assert found["estimate"] == pytest.approx(0.25, abs=0.002)
    assert found["sd"] == pytest.approx(np.sqrt(0.25 * 0.75 / 800), rel=0.06)  # Kish's size is 800.


def simulated(areas, each, centre, sd, slope=0.0, cuts=(0.0,)):
    rng = np.random.default_rng(4)
    area, size = np.repeat(np.arange(areas), each), areas * each
    sample = pd.DataFrame({"area": area, "x": rng.integers(0, 2, size), "g": rng.integers(0, 4, size)})
    latent = centre + rng.normal(0, sd, areas)[area] + slope * sample["x"] + 0.2 * (sample["g"] - 1.5)
    cells = pd.MultiIndex.from_product([range(areas), [0, 1], range(4)], names=["area", "x", "g"])
    return sample.assign(y=np.searchsorted(cuts, rng.normal(latent))), cells.to_frame(index=False).assign(
        N=5000
    )


@pytest.mark.filterwarnings("error::pysurvdp.ConvergenceWarning")
@pytest.mark.parametrize(
    "settings",
    [(40, 150, -3.25, 0.3), (30, 30, -7, 0.3, 14), (30, 60, -7, 0.3, 7), (30, 30, -1, 2.0)],
    ids=["one in 1000", "separation", "half separation", "areas of one answer"],
)
def test_awkward_samples_converge_to_proper_intervals(settings):
    sample, cells = simulated(*settings)
    found = (
        sdp.fit("y ~ x + (1 | g)", sample, area="area", population=cells, rng=1)
        .predict(by=["area"])
        .summary()
    )
    assert (found["lower"] < found["upper"]).all() and found["lower"].min() >= 0 and found["upper"].max() <= 1
    assert found["estimate"].mean() == pytest.approx(sample["y"].mean(), rel=0.2)


JAGS = """
library(rjags)
sample <- read.csv("sample.csv")
code <- "model {
  for (i in 1:n) {
    eta[i] <- mu[area[i]] + beta * x[i] + effect[g[i]]
    p[i, 1] <- phi(-share * gap - eta[i])
    p[i, 3] <- phi(eta[i] - (1 - share) * gap)
    p[i, 2] <- max(1 - p[i, 1] - p[i, 3], 0)
    y[i] ~ dcat(p[i, ])
  }
  for (a in 1:5) { own[a] ~ dnorm(0, 1); mu[a] <- theta + sigma * own[a] * pow(4, -0.15 * (a - 3)) }
  for (j in 1:4) { level[j] ~ dnorm(0, 1); effect[j] <- sigma_group * level[j] }
  theta ~ dnorm(0, 0.16); beta ~ dnorm(0, 0.16); sigma ~ dgamma(2.5, 4); sigma_group ~ dgamma(2, 4)
  log_gap ~ dnorm(0, 1 / 2.25); gap <- ordered * exp(log_gap)
}"
data <- list(n = nrow(sample), area = sample$area + 1, g = sample$g + 1, x = sample$x - mean(sample$x),
             y = 1 + sample$y * (2 - ORDERED), ordered = ORDERED, share = SHARE)
model <- jags.model(textConnection(code), data, list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = 1), quiet = TRUE)
draws <- coda.samples(model, c("theta", "beta", "sigma", "sigma_group", "gap", "mu"), 15000, progress.bar = "none")
write.csv(as.matrix(draws), "draws.csv", row.names = FALSE)
"""


@pytest.mark.parametrize("cuts", [(0.0,), pytest.param((-0.4, 0.7), marks=pytest.mark.long)], ids=len)
def test_against_jags(cuts, tmp_path):
    require_r("rjags")
    sample, cells = simulated(5, 8, -0.3, 0.6, 0.8, cuts)
    cells["N"] *= 4 ** cells["area"]
    options = {"area": "area", "population": cells, "model": "threshold", "draws": 20_000, "rng": 1}
    posterior = sdp.fit("y ~ x + (1 | g)", sample, **options).posterior
    ours = {name: posterior[name] for name in ("theta", "beta", "sigma", "sigma_group")}
    ours["mu[1]"], share = posterior["mu"][..., 0], 0.0
    if len(cuts) > 1:
        ours["gap"] = np.diff(posterior["thresholds"])
        share = -posterior["thresholds"][0, 0, 0] / ours["gap"][0, 0, 0]
    sample.to_csv(tmp_path / "sample.csv", index=False)
    (tmp_path / "fit.R").write_text(JAGS.replace("ORDERED", str(len(cuts) - 1)).replace("SHARE", str(share)))
    subprocess.run(["Rscript", "fit.R"], cwd=tmp_path, check=True, capture_output=True)
    jags = pd.read_csv(tmp_path / "draws.csv")
    oracles.assert_same_law({name: jags[name] for name in ours}, ours)  # JAGS's are the autocorrelated ones.


GLMER = """
cells <- read.csv("cells.csv")
fit <- lme4::glmer(cbind(yes, n - yes) ~ x + (1 | area) + (1 | g), cells, binomial("probit"))
writeLines(format(c(coef(summary(fit))["x", 1:2], sqrt(lme4::VarCorr(fit)$area), fitted(fit)), digits = 9), "found.txt")
"""


@pytest.mark.long
def test_a_large_sample_against_glmer(tmp_path):
    require_r("lme4")
    sample, cells = simulated(200, 400, -0.8, 0.4, 0.5)
    fit = sdp.fit("y ~ x + (1 | g)", sample, area="area", population=cells, rng=1)
    counts = sample.groupby(["area", "x", "g"])["y"].agg(yes="sum", n="size").reset_index()
    counts.to_csv(tmp_path / "cells.csv", index=False)
    subprocess.run(["Rscript", "-e", GLMER], cwd=tmp_path, check=True, capture_output=True)
    slope, error, sigma, *chances = np.loadtxt(tmp_path / "found.txt")
    shares = (counts["yes"] + (5000 - counts["n"]) * chances).groupby(counts["area"]).sum() / 40_000
    ours, beta = fit.predict().summary(), fit.posterior["beta"]
    gaps = (ours["estimate"] - shares).abs() / ours["sd"]
    print(beta.mean(), slope, beta.std(), error, fit.posterior["sigma"].mean(), sigma, gaps.max())
    assert abs(beta.mean() - slope) < 0.1 * error and beta.std() == pytest.approx(error, rel=0.05)
    assert fit.posterior["sigma"].mean() == pytest.approx(sigma, rel=0.02) and gaps.max() < 0.15
