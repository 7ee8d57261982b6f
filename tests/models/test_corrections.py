"""The corrections of docs/corrections.md that no model's own tests hold. Each test also sees its check fail without."""

import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from vignettes.switches import WITHOUT, after

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")


def with_and_without(correction, measure):
    kept = measure()
    with WITHOUT[correction]():
        return kept, measure()


def fit(formula, sample, population=None, draws=400, **options):
    """The samples here are simulated. By default each of their areas has a million units."""
    population = dict.fromkeys(sample["area"].unique(), 10**6) if population is None else population
    return sdp.fit(
        formula, sample, area="area", population=population, draws=draws, chains=1, rng=1, **options
    )


def test_on_two_degrees_of_freedom_sigma_has_the_plain_posterior_times_its_square():
    table = pd.DataFrame({"area": range(20), "y": np.random.default_rng(1).normal(0, 1.2, 20), "sd": 1.0})
    options = {"area": "area", "sd": "sd", "df": 2, "draws": 600, "chains": 1, "rng": 1}
    kept, plain = with_and_without(
        "prior against a small sigma", lambda: sdp.fit_areas("y", table, **options).posterior["sigma"]
    )
    assert kept.mean() == pytest.approx(np.average(plain, weights=plain**2), rel=0.12)
    assert plain.mean() < 0.8 * kept.mean()


def test_an_unsampled_area_is_like_those_at_its_level():
    """Means and spreads rise with the areas' mean x, beyond its slope within them. Area 30 is a twin of area 29."""
    rng, levels = np.random.default_rng(1), np.linspace(-1, 1, 30)[[*range(30), 29]]
    area = np.repeat(np.arange(31), 60)
    x = levels[area] + np.tile(np.linspace(-2, 2, 60), 31)
    units = pd.DataFrame({"area": area, "x": x, "y": rng.normal(x + levels[area], np.exp(levels[area] / 2))})

    def gaps():
        """Between the twins, as shares of the gap between the richer ones and the average."""
        found = fit("y ~ x", units[area < 30][::2], units[["area", "x"]], draws=200).posterior
        mu, spreads = found["mu"][0].mean(axis=0), np.log(found["area_sigma2"][0]).mean(axis=0)
        return np.array(
            [(v[25:30].mean() - v[30]) / (v[25:30].mean() - v[:30].mean()) for v in (mu, spreads)]
        )

    kept, dropped = with_and_without("level trends", gaps)
    assert (np.abs(kept) < 0.5).all() and (dropped > 0.7).all(), (kept, dropped)


def test_an_unsampled_area_with_unusual_covariates_is_less_certain():
    """Each x is ±1. Area 20 has a typical mix. In area 21 every x is 1, so the errors of 20 slopes add up."""
    rng, area = np.random.default_rng(1), np.repeat(np.arange(22), 40)
    x = pd.DataFrame(rng.choice([-1.0, 1.0], (len(area), 20))).add_prefix("x")
    x[area == 21] = 1.0
    units = x.assign(area=area, y=rng.normal(x @ np.resize([0.4, -0.4], 20)))

    def variances():
        mu = fit("y ~ .", units[area < 20][::4], units.drop(columns="y")).posterior["mu"][0]
        return mu[:, 20:].var(axis=0)

    kept, dropped = with_and_without("index's error", variances)
    # Each slope has the variance σ²/200, and σ² is about a quarter of the scores' variance.
    assert kept - dropped == pytest.approx([0, 20 * 0.25 / 200], abs=0.015)


def test_a_large_samples_mean_has_its_usual_variance_when_alpha_is_n():
    """That is where most is at stake: (1/2 + 1/4) σ²/n would be left without the baselines' shift."""
    area, n, draws = np.repeat(np.arange(10), 200), 200, 400
    sample = pd.DataFrame({"area": area, "y": np.random.default_rng(1).normal(area / 5)})

    def variance():
        with after("draw_concentration", lambda found: (np.full(draws, float(n)), found[1]))():
            sds = fit("y", sample, draws=draws).predict().summary()["sd"]
        return np.mean(sds**2 * n / sample.groupby("area")["y"].var())

    assert with_and_without("baselines' shift", variance) == pytest.approx((1, 0.75), abs=0.1)


def test_under_thresholds_a_small_unsampled_area_is_less_certain_than_a_large_one():
    rng, sizes = np.random.default_rng(1), [*np.geomspace(100, 100_000, 12).round().astype(int), 100, 100_000]
    area = np.repeat(np.arange(12), 30)
    sample = pd.DataFrame({"area": area, "y": 1 * (rng.normal(rng.normal(0, 0.5, 12)[area]) > 0)})

    def ratio():
        found = fit("y", sample, dict(enumerate(sizes)), draws=1000).posterior
        small, large = (found["mu"][0, :, 12:] - found["theta"][0, :, None]).std(axis=0)
        return small / large

    assert with_and_without("size power", ratio) == pytest.approx((1000**0.15, 1), rel=0.15)


def test_the_ratio_biases_of_many_areas_do_not_add_up():
    """Heavy clusters have high responses, so the weighted mean of an area's four is too low, but not that of all."""
    rng, psu = np.random.default_rng(1), np.repeat(np.arange(2400), 2)
    effects = rng.normal(0, 1, 2400)[psu]
    sample = pd.DataFrame(
        {"area": psu // 4, "psu": psu, "y": rng.normal(effects, 0.5), "w": np.exp(0.4 * effects)}
    )
    truth = np.average(sample["y"], weights=sample["w"])

    def error():
        found = fit("y", sample, draws=100, weights="w", clusters="psu", model="normal")
        draws = found.predict(by=[]).draws
        return (draws.mean() - truth) / draws.std()

    kept, dropped = with_and_without("size bias", error)
    assert abs(kept) < 2 and dropped < -4, (kept, dropped)


@pytest.mark.parametrize("correction", WITHOUT)
def test_a_switch_finds_its_correction(correction):
    with WITHOUT[correction]() as patched:
        assert patched
