"""Wherever "auto" approximates, its law is within a Kolmogorov distance of 0.01 of the exact one.

The exact routes, which test_predictor.py holds to the unit-by-unit urn, stand in for it here, since such
small distances take many draws. The cases sit on either side of each rule that allows an approximation.
"""

import numpy as np
import pytest
from scipy import integrate, stats

from pysurvdp.kernels.prediction.transform_moments import table_moments
from tests.prediction.cases import BASELINES, KNOTS, LEVELS, SAMPLE, one_urn
from tests.urn_oracle import distance

_RNG = np.random.default_rng(5)
SAMPLES = {
    "few": SAMPLE,
    "just enough": np.concatenate([SAMPLE, SAMPLE - 0.5]),
    "rounded": np.round(_RNG.lognormal(3.2, 0.25, 60)),
    "outlier": np.append(np.round(_RNG.normal(26, 5, 150)), 62.0),
    "two values": np.repeat([20.0, 30.0], [280, 40]),
}
QUICK = [
    ("normal", 12, 10**6, "few"),
    ("normal", 0, 10**6, "outlier"),
    ("normal", 0, 3000, "two values"),
    ("lognormal", 15, 10**5, "few"),
    ("gamma", np.inf, 120, "few"),
    ("rounded table", 400, 160, "rounded"),
]
SWEEP = [
    (baseline, alpha, len(SAMPLES[sample]) + unsampled, sample)
    for baseline in ("normal", "lognormal", "gamma", "inverse_gaussian", "mixture", "rounded table")
    for alpha, unsampled in ((13, 10**5), (40, 3000), (200, 400), (np.inf, 105), (np.inf, 250))
    for sample in (("rounded",) if alpha == 40 else ("few",))
] + [("normal", 0, len(SAMPLES[sample]) + more, sample) for sample in SAMPLES for more in (600, 3000, 10**7)]


def check_mean(baseline, alpha, size, sample, draws):
    options = {"sample": SAMPLES[sample], "draws": draws}
    found = one_urn(baseline, alpha, size, ["mean"], **options)
    expected = one_urn(baseline, alpha, size, ["mean"], exact=True, seed=2, **options)
    return distance(found[:, 0], expected[:, 0])


@pytest.mark.parametrize("case", QUICK, ids=str)
def test_a_matched_sum(case):
    # Chance alone gives a distance of 0.004 on average, so this also leaves room to spare.
    assert check_mean(*case, draws=100_000) < 0.01


@pytest.mark.long
@pytest.mark.parametrize("case", SWEEP, ids=str)
def test_a_matched_sum_everywhere(case):
    found = check_mean(*case, draws=200_000)
    print(f"distance {found:.4f}")
    assert found < 0.01


@pytest.mark.long
@pytest.mark.parametrize(
    ("baseline", "alpha", "size", "names"),
    [
        ("normal", np.inf, 4400, ["gini", "poverty_gap:25"]),
        ("normal", 2500, 12_000, ["gini", "poverty_gap:25"]),
        ("rounded table", np.inf, 4400, ["gini", "poverty_gap:25"]),
        ("wild lognormal", np.inf, 6000, ["mean"]),
    ],
)
def test_binned_populations(baseline, alpha, size, names):
    found = one_urn(baseline, alpha, size, names, draws=60_000)
    expected = one_urn(baseline, alpha, size, names, draws=60_000, exact=True, seed=2)
    distances = [distance(found[:, i], expected[:, i]) for i in range(len(names))]
    print("distance", *(f"{value:.4f}" for value in distances))
    assert max(distances) < 0.01


@pytest.mark.parametrize(
    ("baseline", "gini"),
    [
        ("normal", 5 / np.sqrt(np.pi) / 26),
        ("lognormal", 2 * stats.norm.cdf(0.6 / np.sqrt(2)) - 1),
        ("gamma", 2 * stats.beta.cdf(0.5, 0.8, 1.8) - 1),
    ],
)
def test_bins_keep_a_huge_populations_gini(baseline, gini):
    assert one_urn(baseline, np.inf, 10**13, ["gini"], draws=4)[:, 0] == pytest.approx(gini, rel=5e-5)


@pytest.mark.parametrize(
    "baseline", [name for name in BASELINES if name not in ("wild lognormal", "rounded table")]
)
def test_each_baselines_moments(baseline):
    location, scale, law, draw = BASELINES[baseline]
    found = law.moments(slice(0, 1), np.array([[location]]), np.array([[scale]]))[0, 0]
    batches = draw(1_000_000, np.random.default_rng(6)).reshape(20, -1)
    each = np.array([batches.mean(1), batches.std(1), stats.skew(batches, 1), stats.kurtosis(batches, 1) + 3])
    assert (np.abs(found - each.mean(1)) < 5 * each.std(1, ddof=1) / np.sqrt(20)).all()


def test_a_tables_moments_against_quadrature():
    location, scale, out = np.array([[0.2, -2.0, 2.5]]), np.array([[0.9, 0.3, 2.0]]), np.empty((1, 3, 4))
    table_moments(KNOTS[None], LEVELS[None], location, scale, out)
    for found, centre, sd in zip(out[0], location[0], scale[0], strict=True):
        z = np.linspace(-9, 9, 200_001)
        values, density = np.interp(centre + sd * z, KNOTS, LEVELS), stats.norm.pdf(z)
        mean = integrate.trapezoid(values * density, z)
        spread = np.sqrt(integrate.trapezoid((values - mean) ** 2 * density, z))
        assert found[:2] == pytest.approx([mean, spread], abs=1e-4 * spread)
