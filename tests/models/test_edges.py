"""Awkward samples give finite draws or a clear refusal, and the draws follow the response's units."""

import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.models.registry import BASELINES
from pysurvdp.models.specification import STACKS

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning", "error::RuntimeWarning")

AREA = np.repeat(np.arange(24), 4)
Z = np.random.default_rng(0).normal(size=96)
POPULATION = pd.DataFrame({"outer": np.arange(26) // 2, "area": range(26), "N": 1000})
MODELS = [("area", "dpdp", None), ("area", "dpm", "gamma"), (["outer", "area"], "ndpdp", None)]
MODELS += [(None, "dp", baseline) for baseline in BASELINES]


def fit(y, area, model, baseline=None, labels=AREA, draws=40, **options):
    sample = pd.DataFrame(
        {"y": y, "area": labels, "outer": np.array(labels) // 2, "w": np.exp(2 * Z[: len(y)])}
    )
    options |= {
        "area": area,
        "population": POPULATION if area else 10_000,
        "model": model,
        "baseline": baseline,
    }
    return sdp.fit("y", sample, draws=draws, chains=2, rng=1, **options)


@pytest.mark.parametrize(("area", "model", "baseline"), MODELS)
def test_awkward_samples_give_finite_draws(area, model, baseline):
    cases = {
        "three units in two areas": ([1.0, 2, 5], {"labels": [0, 0, 2]}),
        "one pair, and single units": (9 + Z[:7], {"labels": [0, 0, 1, 2, 3, 4, 5]}),
        "a huge outlier": (np.append(9 + Z[1:], 1e12), {}),
        "nearly constant": (1 + (1e-4 if model == "dpm" else 1e-13) * Z, {}),
        "a hundred powers of ten": (np.exp(40 * Z), {}),
        "tiny units": (1e-95 * np.exp(Z), {}),
        "very unequal weights": (9 + Z, {"weights": "w"}),
    }
    if area or baseline in BASELINES[:2]:
        cases |= {
            str(prior): (9 + Z, {"prior": sdp.Prior(*prior)}) for prior in [(1e9, 1), (0, 1e-12), (0, 1e12)]
        }
    for case, (y, options) in cases.items():
        for name, draws in fit(y, area, model, baseline, **options).posterior.items():
            assert np.isfinite(draws).all(), (case, name)
            assert np.ptp(draws) > 0, (case, name)


@pytest.mark.parametrize(
    ("y", "area", "model", "options", "message"),
    [
        (Z[:6], "area", "normal", {"labels": range(6)}, "No area has two distinct values"),
        (AREA, "area", "dpm", {}, "No area has two distinct values"),
        (AREA, ["outer", "area"], "nnn", {}, "No area has two distinct values"),
        (Z[:3], "area", "dpdp", {"labels": [4, 4, 4]}, "Only one area has responses"),
        (np.ones(96), None, "dp", {}, "needs at least 2 distinct values"),
        (AREA % 2, None, "dp", {"baseline": "mixture"}, "needs at least 3 distinct values"),
        (AREA, None, "normal", {"baseline": "kernel"}, "Use it under model 'dp'"),
        (1 + 1e-7 * Z, "area", "normal", {"baseline": "gamma"}, "too little for the gamma baseline"),
        (Z, "area", "normal", {"prior": sdp.Prior(0, 1e-200)}, "Give it in the response's units"),
        (
            9 + Z,
            "area",
            "dpm",
            {"baseline": "gamma", "prior": sdp.Prior(1e200, 1)},
            "in the response's units",
        ),
        (Z, "area", "dpm", {"baseline": "gamma"}, "Baselines that work here: 'normal'"),
        (Z, "area", "dpm", {"baseline": "kernel"}, "Choose from 'normal', 'lognormal', 'gamma'"),
        (Z, "area", "nnn", {}, "not offered with one area column"),
        (Z, "area", "bayes", {}, "Unknown model 'bayes'.*'dpnormal'"),
        (Z, "area", "bootstrap", {"prior": sdp.Prior(0, 1)}, "takes no prior"),
        (9 + Z, None, "dp", {"baseline": "gamma", "prior": sdp.Prior(0, 1)}, "has a fixed prior"),
    ],
)
def test_refusals_name_the_cause(y, area, model, options, message):
    with pytest.raises(sdp.SurveyError, match=message):
        fit(y, area, model, **options)


@pytest.mark.parametrize(
    ("area", "alias", "model"),
    [("area", "DPG", "dpnormal"), ("area", "Scott-Smith", "normal"), (["outer", "area"], "normal", "nnn")],
)
def test_aliases(area, alias, model):
    assert fit(Z, area, alias).model == model


@pytest.mark.parametrize(
    ("levels", "model"), [(levels, model) for levels in (2, 3) for model in STACKS[levels]]
)
def test_keys_shapes_and_units(levels, model):
    """Scaling by a power of two is exact, so the chains are the same."""
    area, stack = ["outer", "area"][1 - levels :], STACKS[levels][model]
    first, second = (fit(Z * unit, area, model).posterior for unit in (1, 2.0**30))
    shapes = {"theta": (), "sigma2": (), "rho": (2,) if levels == 3 else (), "mu": (26,)}
    shapes |= ({"alpha": (26,)} if stack[0] else {}) | ({"gamma": ()} if stack[-1] else {})
    if levels == 3:
        shapes |= {"area_mu": (13,)} | ({"area_gamma": (13,)} if stack[1] else {})
    assert {name: draws.shape for name, draws in first.items()} == {
        name: (2, 20, *x) for name, x in shapes.items()
    }
    for name, draws in first.items():
        power = {"theta": 1, "mu": 1, "area_mu": 1, "sigma2": 2}.get(name, 0)
        np.testing.assert_allclose(second[name], draws * 2.0 ** (30 * power), rtol=1e-12)


def test_a_mixture_of_far_components_converges():
    """No unit is in doubt, so the upper share is Beta(1 + 16, 1 + 80)."""
    fitted = fit(Z + 1000 * (AREA < 4), None, "dp", "mixture", draws=2000)
    assert fitted.parameters()["ess_bulk"].min() > 1000
    assert fitted.posterior["upper_share"].mean() == pytest.approx(17 / 98, abs=0.005)


def test_the_bootstrap_lends_whole_samples():
    """Each sub-area's units are all equal, so a borrower's mean names its donor."""
    sample = pd.DataFrame({"outer": [0, 0, 1], "area": [0, 1, 0], "y": [1.0, 2, 3]})
    population = pd.DataFrame({"outer": [0, 0, 0, 1, 2, 2], "area": [0, 1, 2, 0, 0, 1], "N": 10})
    with pytest.warns(sdp.DataWarning, match="borrow the sample"):
        fitted = sdp.fit("y", sample, area=["outer", "area"], population=population, model="bootstrap", rng=1)
    draws = fitted.predict(by=["outer", "area"]).draws.round(9)
    for column, shares in ((2, [0.5, 0.5, 0]), (4, [0.25, 0.25, 0.5])):
        assert [np.mean(draws[:, column] == y) for y in (1, 2, 3)] == pytest.approx(shares, abs=0.032)
    np.testing.assert_array_equal(draws[:, 4] == 3, draws[:, 5] == 3)


@pytest.mark.parametrize("model", ["normal", "dpm", "bootstrap"])
def test_a_model_without_log_size_refuses_it(model):
    sample = pd.DataFrame({"town": ["a", "b"] * 3, "y": np.arange(6.0)})
    with pytest.raises(sdp.SurveyError, match="log_size needs areas, and the adaptive"):
        sdp.fit("y", sample, population={"a": 9, "b": 20}, area="town", model=model, log_size=True)
