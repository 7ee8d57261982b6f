"""The two- and three-level models against quadrature and the enumeration of all partitions."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pysurvdp as sdp
from tests.models import oracles

# Five sampled areas, two of them with ties, and two unsampled ones.
VALUES = np.array([2.1, 3.0, 3.0, 2.6, 3.3, 2.4, 5.9, 4.6, 5.2, 5.2, 5.2, 4.1, 6.4, 5.0, 3.6, 7.1])
AREA = np.array([0, 0, 0, 0, 2, 2, 3, 3, 3, 3, 3, 4, 5, 5, 5, 5])
WEIGHTS = np.array([3.0, 1, 1, 6, 1, 2, 8, 1, 2, 2, 2, 5, 1, 1, 4, 2])
SIZES = np.array([60, 30, 25, 90, 12, 40, 50])

# At three levels those are sub-areas. One is unsampled in a sampled area, and the last area has no sample.
PARENT = [0, 0, 0, 1, 1, 2, 3]


def fit(model, *, area="area", values=VALUES, draws=24_000, **options):
    sample = pd.DataFrame({"y": values, "area": AREA, "outer": np.take(PARENT, AREA), "w": WEIGHTS})
    population = pd.DataFrame({"outer": PARENT, "area": range(7), "N": SIZES})
    fitted = sdp.fit(
        "y", sample, area=area, population=population, model=model, draws=draws, rng=1, **options
    )
    return {name: draws.reshape(-1, *draws.shape[2:]) for name, draws in fitted.posterior.items()}


def fitted_units(model):
    """Under a DP on the responses, one unit of each distinct value."""
    ties = pd.DataFrame({"area": AREA, "y": VALUES}).duplicated().to_numpy()
    return ~ties if model.startswith("dp") and model != "dpm" else slice(None)


def effects(name, mu, merges):
    """Each effect, and for each pair their difference and whether they are one."""
    out = {f"{name}{i}": column for i, column in enumerate(mu.T)}
    for i, j in itertools.combinations(range(mu.shape[1]), 2):
        out[f"{name}{i}-{j}"] = gap = mu[:, i] - mu[:, j]
        if merges:
            out[f"{name}{i}={j}"] = np.abs(gap) < 1e-7
    return out


def concentrations(ours):
    rng, exact = np.random.default_rng(2), {}
    for area in range(7):
        own = VALUES[area == AREA]
        exact[f"alpha{area}"] = oracles.log_concentrations(len(own), len(set(own)), oracles.DRAWS, rng)
    oracles.assert_same_law({name: np.log(x) for name, x in zip(exact, ours.T, strict=True)}, exact)


def check_two_levels(ours, exact, merges):
    found = {
        "theta": ours["theta"],
        "log_sigma2": np.log(ours["sigma2"]),
        "logit_rho": special.logit(ours["rho"]),
    }
    if merges:
        found["log_gamma"] = np.log(ours["gamma"])
    wanted = {name: exact[name] for name in found} | {"logit_rho": exact["logit_rho"][:, 1]}
    oracles.assert_same_law(
        found | effects("mu", ours["mu"][:, : exact["mu"].shape[1]], merges),
        wanted | effects("mu", exact["mu"], merges),
    )


@pytest.mark.parametrize(
    ("model", "prior"),
    [
        *itertools.product(["normal", "dpnormal"], [None, (0, 1), (-40, 0.05)]),
        ("dpm", None),
        ("dpdp", (0, 1)),
    ],
)
def test_two_levels(model, prior):
    ours, keep, merges = (
        fit(model, prior=prior and sdp.Prior(*prior)),
        fitted_units(model),
        model in ("dpm", "dpdp"),
    )
    prior = prior or (VALUES.mean(), VALUES.std(ddof=1))
    exact = oracles.gaussian_stack(
        VALUES[keep], AREA[keep], range(7), low=None, top="dp" if merges else "n", prior=prior
    )
    check_two_levels(ours, exact, merges)
    assert ("gamma" in ours, "alpha" in ours) == (merges, model in ("dpnormal", "dpdp"))
    if "alpha" in ours:
        concentrations(ours["alpha"])


@pytest.mark.parametrize("model", ["normal", "dpm"])
def test_a_far_prior_makes_two_modes(model):
    """In one θ is near the data. In the other it obeys the prior, and ρ is all but 1."""
    sample, prior = (
        pd.DataFrame({"y": 90 + VALUES[:6], "area": AREA[:6] // 2}),
        (0, 1e-4 if model == "normal" else 1e-2),
    )
    options = {"model": model, "prior": sdp.Prior(*prior), "draws": 24_000, "rng": 1}
    ours = sdp.fit("y", sample, area="area", population={0: 50, 1: 50}, **options).posterior
    top = "dp" if model == "dpm" else "n"
    exact = oracles.gaussian_stack(
        *(sample[name].to_numpy() for name in sample), range(2), low=None, top=top, prior=prior
    )
    assert 0.1 < np.mean(exact["theta"] < 45) < 0.9
    oracles.assert_same_law(
        {"obeys": ours["theta"] < 45, "logit_rho": special.logit(ours["rho"])},
        {"obeys": exact["theta"] < 45, "logit_rho": exact["logit_rho"][:, 1]},
    )


@pytest.mark.parametrize("model", ["normal", "dpdp"])
def test_lognormal_is_the_normal_model_of_the_logs(model):
    ours, keep = fit(model, values=np.exp(VALUES), baseline="lognormal"), fitted_units(model)
    top, prior = "dp" if model == "dpdp" else "n", (VALUES.mean(), VALUES.std(ddof=1))
    exact = oracles.gaussian_stack(VALUES[keep], AREA[keep], range(6), low=None, top=top, prior=prior)
    check_two_levels(ours, exact, top == "dp")


@pytest.mark.parametrize("model", ["normal", "dpnormal", "dpm"])
def test_weights_are_a_composite_likelihood(model):
    ours, keep = fit(model, weights="w", prior=sdp.Prior(0, 1)), fitted_units(model)
    weights = oracles.composite_weights(AREA, WEIGHTS, SIZES)
    effect, weights = oracles.weighting_effect(VALUES, AREA, weights), weights[keep]
    assert effect > 1
    for area in set(
        AREA
    ):  # Tied units have equal weights here; their distinct values get an effective size anew.
        own = weights[AREA[keep] == area]
        weights[AREA[keep] == area] *= own.sum() / (own**2).sum()
    top = "dp" if model == "dpm" else "n"
    exact = oracles.gaussian_stack(
        VALUES[keep], AREA[keep], range(6), low=None, top=top, prior=(0, 1), weights=weights / effect
    )
    check_two_levels(ours, exact, top == "dp")


def test_heavy_units_at_both_ends_make_the_likelihood_count_for_less():
    """In each area the least and the greatest of 12 values have the weight 4, which Kish's size does not foresee."""
    area, sizes = np.repeat(np.arange(4), 12), np.full(4, 5000)
    errors = np.sort(np.random.default_rng(1).standard_t(3, (4, 12)), axis=1)
    values, weights = errors.ravel() + area / 2, np.tile([4.0, *[1] * 10, 4], 4)
    sample = pd.DataFrame({"y": values, "area": area, "w": weights})
    options = {"model": "normal", "weights": "w", "prior": sdp.Prior(0, 1), "draws": 24_000, "rng": 1}
    ours = sdp.fit("y", sample, area="area", population=dict(enumerate(sizes)), **options).posterior
    weights = oracles.composite_weights(area, weights, sizes)
    effect = oracles.weighting_effect(values, area, weights)
    assert effect > 1.35
    exact = oracles.gaussian_stack(
        values, area, range(4), low=None, top="n", prior=(0, 1), weights=weights / effect
    )
    check_two_levels({name: x.reshape(-1, *x.shape[2:]) for name, x in ours.items()}, exact, False)


@pytest.mark.parametrize(
    ("model", "baseline", "area"),
    [
        ("dpdp", None, "area"),
        ("dpm", "gamma", "area"),
        ("dpdpdp", None, ["outer", "area"]),
        ("dp", "mixture", None),
    ],
)
def test_equal_weights_give_the_unweighted_draws(model, baseline, area):
    sample = pd.DataFrame({"y": VALUES, "area": AREA, "outer": np.take(PARENT, AREA), "w": 7.3})
    population = pd.DataFrame({"outer": PARENT, "area": range(7), "N": SIZES}) if area else 300
    options = {"area": area, "population": population, "model": model, "baseline": baseline, "rng": 3}
    plain, weighted = (sdp.fit("y", sample, weights=weights, **options).posterior for weights in (None, "w"))
    assert plain.keys() == weighted.keys()
    for name in plain:
        np.testing.assert_array_equal(plain[name], weighted[name])


@pytest.mark.parametrize(
    ("model", "low", "top"),
    [("nnn", "n", "n"), ("dpndp", "n", "dp"), ("dpdpn", "dp", "n"), ("ndpdp", "dp", "dp")],
)
def test_three_levels(model, low, top):
    ours, keep = fit(model, area=["outer", "area"], prior=sdp.Prior(0, 1)), fitted_units(model)
    exact = oracles.gaussian_stack(VALUES[keep], AREA[keep], PARENT, low=low, top=top, prior=(0, 1))
    found = {"theta": ours["theta"], "log_sigma2": np.log(ours["sigma2"])}
    if top == "dp":
        found["log_gamma"] = np.log(ours["gamma"])
    wanted = {name: exact[name] for name in found}
    found |= effects("rho", special.logit(ours["rho"]), False)
    wanted |= effects("rho", exact["logit_rho"], False)
    if low == "dp":
        found |= effects("gamma", np.log(ours["area_gamma"]), False)
        wanted |= effects("gamma", exact["log_area_gamma"], False)
    for side, draws in ((found, ours), (wanted, exact)):
        side |= effects("mu", np.hstack([draws["mu"], draws["area_mu"]]), True)
    oracles.assert_same_law(found, wanted)
    if model.startswith("dp"):
        concentrations(ours["alpha"])


@pytest.mark.parametrize(("model", "weights"), [("normal", "w"), ("dpnormal", None), ("dpm", None)])
def test_gamma_baseline(model, weights):
    """Areas 0 to 4, of which area 1 is unsampled."""
    sample = pd.DataFrame({"y": VALUES, "area": AREA, "w": WEIGHTS}).query("area < 5")
    sample["y"] = sample["y"] ** 2 - 3
    sizes, prior = dict(enumerate(SIZES[:5])), sdp.Prior(3, 4) if weights else None
    options = {
        "model": model,
        "baseline": "gamma",
        "weights": weights,
        "prior": prior,
        "draws": 24_000,
        "rng": 1,
    }
    ours = sdp.fit("y", sample, area="area", population=sizes, **options).posterior
    unit = 5.0 if prior else np.hypot(sample["y"].mean(), sample["y"].std())
    sample = sample.drop_duplicates() if model == "dpnormal" else sample
    values, area, w = (sample[name].to_numpy() for name in sample)
    composite = None
    if weights:
        composite = oracles.composite_weights(area, w, SIZES)
        composite /= oracles.weighting_effect(values, area, composite)
    exact = oracles.gamma_stack(values, area, 5, dp=model == "dpm", unit=unit, weights=composite)
    found = {"log_shape": ours["shape"], "log_b": ours["area_shape"] - 2, "log_theta": ours["theta"]}
    found = {
        name: np.log(x)
        for name, x in (found | ({"log_gamma": ours["gamma"]} if model == "dpm" else {})).items()
    }
    wanted = {name: exact[name] for name in found}
    # The oracle's means lie on a grid, where unshared ones may be equal too; so only smooth functions are compared.
    oracles.assert_same_law(
        found | effects("mu", np.log(ours["mu"].reshape(-1, 5)), False),
        wanted | effects("mu", np.log(exact["mu"]), False),
    )
