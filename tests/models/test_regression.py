"""The normal models with covariates against JAGS and statsmodels' mixed model."""

import subprocess

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pysurvdp as sdp
from tests.models import oracles
from tests.r_support import require_r

JAGS = """
library(rjags)
d <- read.csv("sample.csv")
x <- cbind(d$x, d$z)
scales <- apply(x, 2, function(v) sqrt(mean((v - mean(v))^2)))
code <- "model {
  for (i in 1:length(y)) { y[i] ~ dnorm(mu[leaf[i]] + inprod(x[i, ], b), 1 / sigma2) }
  for (j in 1:12) { mu[j] ~ dnorm(LEAF_LAW) }
  for (a in 1:4) { area_mu[a] ~ dnorm(theta, (1 - rho[2]) / (rho[2] * sigma2)) }
  for (k in 1:2) {
    b[k] ~ dt(0, 1 / scale^2, 1)
    beta[k] <- b[k] / scales[k]
    rho[k] ~ dunif(0, 1)
  }
  theta ~ dt(location, 1 / scale^2, 1)
  u ~ dunif(0, 1)
  sigma2 <- scale^2 * u / (1 - u)
}"
data <- list(y = d$y, leaf = d$area + 1, x = scale(x, scale = scales), scales = scales,
             location = LOCATION, scale = SCALE)
start <- list(.RNG.name = "base::Mersenne-Twister", .RNG.seed = 1)
model <- jags.model(textConnection(code), data, start, quiet = TRUE)
update(model, 2000, progress.bar = "none")
draws <- coda.samples(model, c("theta", "sigma2", "rho", "beta", "mu"), 90000, thin = 6, progress.bar = "none")
write.csv(as.matrix(draws), "draws.csv", row.names = FALSE)
"""


@pytest.mark.parametrize(("area", "prior"), [(["area"], None), (["outer", "area"], (1.0, 0.3))])
def test_against_jags(area, prior, tmp_path):
    """Area 11 is unsampled. So few units leave the Cauchy priors a visible part."""
    require_r("rjags")
    rng = np.random.default_rng(1)
    census = pd.DataFrame({"area": np.repeat(np.arange(12), 5), "x": rng.normal(50, 10, 60)})
    census = census.assign(
        outer=census["area"] // 3, z=rng.normal(0.1 * census["x"] + 0.2 * census["area"], 0.6)
    )
    census["y"] = 0.05 * census["x"] - 0.4 * census["z"] + rng.normal(rng.normal(3, 1, 12)[census["area"]])
    sample = census[(census.index % 5 <= census["area"] % 3) & (census["area"] < 11)]
    sample.to_csv(tmp_path / "sample.csv")
    location, scale = prior or (sample["y"].mean(), sample["y"].std())
    centre = "theta" if len(area) == 1 else "area_mu[trunc((j + 2) / 3)]"
    script = JAGS.replace("LEAF_LAW", f"{centre}, (1 - rho[1]) / (rho[1] * sigma2)")
    (tmp_path / "fit.R").write_text(script.replace("LOCATION", str(location)).replace("SCALE", str(scale)))
    subprocess.run(["Rscript", "fit.R"], cwd=tmp_path, check=True, capture_output=True)
    jags = pd.read_csv(tmp_path / "draws.csv")

    options = {"model": "normal", "prior": prior and sdp.Prior(*prior), "draws": 40_000, "rng": 1}
    fit = sdp.fit("y ~ x + z", sample, area=area, population=census.drop(columns="y"), **options)
    ours = {name: fit.posterior[name] for name in ("theta", "sigma2")}
    for name in ("rho", "beta", "mu"):
        ours |= {f"{name}[{at + 1}]": x for at, x in enumerate(fit.posterior[name].reshape(40_000, -1).T)}

    def unbounded(draws):
        links = {"sig": np.log, "rho": special.logit}
        return {name: links.get(name[:3], np.asarray)(draws[name]) for name in ours}

    # JAGS's draws are the autocorrelated ones.
    oracles.assert_same_law(unbounded(jags), unbounded(ours))


def test_county_means_are_close_to_the_eblup():
    import statsmodels.formula.api as smf

    sample, census = sdp.datasets.load("api_sample"), sdp.datasets.load("api_population")
    formula = "api00 ~ meals + stype"
    fit = sdp.fit(formula, sample, area="county", population=census, model="normal", id="snum", rng=1)
    ours = fit.predict().summary().set_index("county")

    mixed = smf.mixedlm(formula, sample, groups=sample["county"]).fit(method="powell")
    effects = census["county"].map(
        {county: effect.iloc[0] for county, effect in mixed.random_effects.items()}
    )
    predicted = (mixed.predict(census) + effects.fillna(0)).mask(
        census["snum"].isin(sample["snum"]), census["api00"]
    )
    gaps = (ours["estimate"] - predicted.groupby(census["county"]).mean()) / ours["sd"]
    assert gaps.abs().max() < 0.15
    slopes = fit.parameters("beta")
    for name, row in slopes.iterrows():
        assert row["mean"] == pytest.approx(mixed.params[name[5:-1]], abs=0.1 * row["sd"])
        assert row["sd"] == pytest.approx(mixed.bse[name[5:-1]], rel=0.06)
    assert len(slopes) == 3
