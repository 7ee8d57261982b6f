import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysurvdp as sdp
from pysurvdp.assessment.comparison import compare as comparison
from pysurvdp.assessment.comparison import evidence, ordinates
from pysurvdp.assessment.comparison.compare import cpo
from pysurvdp.assessment.comparison.likelihood import Likelihood
from pysurvdp.assessment.comparison.validation import crps, deal_folds
from pysurvdp.models.specification import STACKS
from pysurvdp.results.fits.fitted import fitted_of
from pysurvdp.results.fits.unit_model import UnitModel
from tests.assessment import exact
from tests.assessment.samples import census, sample_of

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")

TINY = pd.DataFrame(
    {
        "area": list("aaaaabbbc"),
        "block": [1, 1, 1, 2, 3, 1, 1, 2, 1],
        "x": [0.0, 0, 1, 2, 1, 0, 2, 1, 2],
        "y": [2.0, 2.0, 3.1, 4.9, 2.7, 5.2, 6.8, 4.1, 6.0],
    }
)
TINY_FRAME = pd.concat([TINY, TINY, TINY.assign(area="d")])
PRIOR = sdp.Prior(exact.LOCATION, exact.SCALE)
POPULATION = census()
SAMPLE = sample_of(POPULATION)


def tiny_fit(model, baseline="normal", formula="y", sample=TINY, draws=4000):
    area = ["area"] if model in STACKS[2] else ["area", "block"]
    settings = {"model": model, "baseline": baseline, "prior": PRIOR, "draws": draws, "rng": 1}
    return sdp.fit(formula, sample, area=area, population=TINY_FRAME, **settings)


def fit(model="normal", sample=SAMPLE, formula="y", area="area", **settings):
    return sdp.fit(
        formula, sample, area=area, population=POPULATION, model=model, draws=1000, rng=1, **settings
    )


CASES = [
    *((model, "normal", "y") for model in (*STACKS[2], *STACKS[3])),
    ("dpm", "lognormal", "y"),
    ("normal", "gamma", "y"),
    ("dpdp", "gamma", "y"),
    ("dpdp", "normal", "y ~ x"),
    ("nnn", "normal", "y ~ x"),
]


@pytest.mark.filterwarnings("ignore:The ordinates of row 5")
@pytest.mark.parametrize(("model", "baseline", "formula"), CASES)
def test_marginal_likelihood_and_cpo_match_enumeration(model, baseline, formula):
    """CPO is the ratio of the marginal likelihoods with and without the unit."""
    stack, result = (STACKS[2] | STACKS[3])[model], tiny_fit(model, baseline, formula)
    z = None if formula == "y" else (TINY["x"] - TINY["x"].mean()) / TINY["x"].std(ddof=0)
    whole = exact.log_marginal(TINY, stack, baseline, z)
    row = sdp.compare([result], measures="marginal").iloc[0]
    assert row["log_marginal_se"] <= 0.02
    assert row["log_marginal"] == pytest.approx(whole, abs=4 * row["log_marginal_se"] + 0.005)
    found = cpo(result)
    assert list(found.index[found["tied"]]) == ([0, 1] if stack[0] else [])
    for unit in (0, 3, 8):
        without = exact.log_marginal(TINY.drop(unit), stack, baseline, z)
        assert found["log_cpo"][unit] == pytest.approx(whole - without, abs=0.06)


def test_seating_items_in_turn_gives_each_partition_its_prior():
    odds = evidence._new_cluster_odds(5)
    for blocks in exact.partitions(5):
        chance = 1.0
        for seated in range(1, 5):
            fresh = odds[seated, blocks[:seated].max() + 1]
            chance *= ((blocks[:seated] == blocks[seated]).sum() or fresh) / (seated + fresh)
        assert chance == pytest.approx(exact.probability(blocks), rel=1e-6)


def test_many_particles_leave_the_estimate_unbiased(monkeypatch):
    monkeypatch.setattr(evidence._Target, "choose_particles", lambda self, rng: (5, 1.0))
    monkeypatch.setattr(evidence, "TARGET_ERROR", 0.004)
    found = sdp.compare([tiny_fit("ndpdp")], measures="marginal")["log_marginal"].item()
    assert found == pytest.approx(exact.log_marginal(TINY, (False, True, True)), abs=0.02)


@pytest.mark.parametrize(
    ("model", "baseline"), [("ndpdp", "normal"), ("dpdp", "gamma"), ("dpnormal", "normal")]
)
def test_predictions_match_a_refit_without_the_unit(model, baseline):
    """A unit that is not tied, in a leaf with other units; the refit's own draws give its predictive law."""
    found, value = cpo(tiny_fit(model, baseline)).loc[2], TINY["y"][2]
    draws = tiny_fit(model, baseline, sample=TINY.drop(2), draws=20_000).posterior
    mu = draws["mu"][..., 0]
    if baseline == "gamma":
        law = stats.gamma(draws["shape"], scale=mu / draws["shape"])
    else:
        law = stats.norm(mu, np.sqrt(draws["sigma2"]))
    new = draws["alpha"][..., 0] / (draws["alpha"][..., 0] + 4) if "alpha" in draws else 1.0
    others = TINY["y"][[0, 1, 3, 4]]
    below = np.mean(new * law.cdf(value) + (1 - new) * (others < value).mean())
    assert found["cpo"] == pytest.approx(np.mean(new * law.pdf(value)), rel=0.04)
    assert found["tail_probability"] == pytest.approx(2 * min(below, 1 - below), abs=0.02)
    assert found["expected"] == pytest.approx(np.mean(new * mu + (1 - new) * others.mean()), abs=0.04)


def test_a_copied_residual_moves_to_the_units_own_covariates():
    found, rest = cpo(tiny_fit("dpnormal", formula="y ~ x")).loc[3], TINY.drop(3)
    draws = tiny_fit("dpnormal", formula="y ~ x", sample=rest, draws=20_000).posterior
    mu, beta, alpha = (draws[name][..., 0] for name in ("mu", "beta", "alpha"))
    x, others, new = TINY["x"][3], rest[rest["area"] == "a"], alpha / (alpha + 4)
    fresh, copied = mu + beta * (x - rest["x"].mean()), others["y"].mean() + beta * (x - others["x"].mean())
    assert found["expected"] == pytest.approx(np.mean(new * fresh + (1 - new) * copied), abs=0.08)


@pytest.mark.parametrize("baseline", ["normal", "lognormal", "gamma"])
def test_the_likelihoods_default_prior_is_the_samplers(baseline):
    default = fitted_of(fit("dpnormal", SAMPLE.assign(y=SAMPLE["y"].round()), baseline=baseline)).unit_model
    again = Likelihood(default, 0).refit(default.survey, default.seed)
    same_run = UnitModel.fit(default.survey, default.specification, again.sampling, default.seed)
    np.testing.assert_allclose(again.posterior.parameters["theta"], same_run.posterior.parameters["theta"])


@pytest.mark.parametrize("model", ["normal", "dpdp"])
def test_a_gross_outlier_gets_its_exact_ordinate(model, monkeypatch):
    sample = pd.concat([TINY, TINY.assign(y=TINY["y"] + 0.35)], ignore_index=True)
    sample.loc[3, "y"] = 30.0
    whole, without = (exact.log_marginal(rows, STACKS[2][model]) for rows in (sample, sample.drop(3)))
    result = tiny_fit(model, sample=sample)
    assert cpo(result)["log_cpo"][3] == pytest.approx(whole - without, abs=0.12)
    monkeypatch.setattr(ordinates, "MOST_REFITS", 0)
    with pytest.warns(sdp.DataWarning, match="few effective draws"):
        assert cpo(result)["log_cpo"][3] > whole - without + 1


def test_outliers_are_the_same_in_any_units():
    sample = SAMPLE.assign(y=SAMPLE["y"].mask(SAMPLE.index == 3, 40.0))
    found, rescaled = (cpo(fit(sample=sample.assign(y=unit * sample["y"]))) for unit in (1, 1024))
    assert list(found.index[found["outlier"]]) == [3]
    assert sdp.compare([fit(sample=sample)], measures="cpo")["outlier_share"].item() == 1 / len(sample)
    np.testing.assert_allclose(rescaled["tail_probability"], found["tail_probability"], rtol=1e-6)
    np.testing.assert_allclose(1024 * rescaled["cpo"], found["cpo"], rtol=1e-6)


@pytest.mark.parametrize(("baseline", "formula"), [("normal", "y ~ x"), ("lognormal", "y"), ("gamma", "y")])
def test_dic_and_the_sums_of_cpo_follow_their_definitions(baseline, formula):
    result = fit("dpm", formula=formula, baseline=baseline)
    area, y = SAMPLE.groupby("area").ngroup().to_numpy(), SAMPLE["y"].to_numpy()

    def deviance(mu, sigma2=None, shape=None, beta=0.0, **_):
        mu = mu[..., area] + beta * (SAMPLE["x"] - SAMPLE["x"].mean()).to_numpy()
        if baseline == "gamma":
            return -2 * stats.gamma.logpdf(y, shape[..., None], scale=mu / shape[..., None]).sum(axis=-1)
        sd = np.sqrt(sigma2)[..., None]
        law = stats.norm(mu, sd) if baseline == "normal" else stats.lognorm(sd, scale=np.exp(mu))
        return -2 * law.logpdf(y).sum(axis=-1)

    means = {name: draws.mean(axis=(0, 1)) for name, draws in result.posterior.items()}
    row, units = sdp.compare([result], measures=["dic", "cpo"]).iloc[0], cpo(result)
    assert row["dic"] == pytest.approx(2 * deviance(**result.posterior).mean() - deviance(**means))
    assert row["lpml"] == pytest.approx(np.log(units["cpo"]).sum())
    assert row["cv_divergence"] == pytest.approx((units["y"] - units["expected"]).abs().mean(), nan_ok=True)
    assert ("no mean" in row["note"]) == (baseline == "lognormal")


def test_crps_is_the_unbiased_form_and_shrugs_off_one_wild_draw():
    draws, values = np.random.default_rng(0).normal(size=(30, 3)), np.array([-4.0, 0.2, 1.0])
    pairs = np.abs(draws[:, None] - draws).sum(axis=(0, 1)) / (30 * 29)
    expected = np.abs(draws - values).mean(axis=0) - pairs / 2
    np.testing.assert_allclose(crps(draws, values), expected)
    draws[draws.argmax(axis=0), range(3)] = np.inf
    np.testing.assert_allclose(crps(draws, values), expected)


@pytest.mark.parametrize("weights", [None, "w"])
def test_leaving_one_out_gives_the_bootstraps_exact_score(weights):
    sample = SAMPLE[:12]
    result = sdp.fit("y", sample, population=10**9, model="bootstrap", weights=weights, rng=1)
    y, w, scores = sample["y"].to_numpy(), sample["w"].to_numpy() ** bool(weights), []
    for unit in range(12):
        p = np.where(np.arange(12) == unit, 0, w) / (w.sum() - w[unit])
        scores.append(p @ np.abs(y - y[unit]) - p @ np.abs(y[:, None] - y) @ p / 2)
    row = sdp.compare([result], measures="crps", folds=99, draws=2000).iloc[0]
    assert row["crps"] == pytest.approx(np.average(scores, weights=w), rel=0.025)
    if weights is None:
        assert row["crps_se"] == pytest.approx(stats.sem(scores), rel=0.06)


def test_a_weighted_score_has_the_standard_error_of_a_weighted_mean(monkeypatch):
    result = fit(weights="w")
    monkeypatch.setattr(
        comparison, "cross_validate", lambda *_, **__: {"normal": fitted_of(result).survey.values}
    )
    found = sdp.compare([result], measures="crps")[["crps", "crps_se"]]
    np.testing.assert_allclose(found, sdp.direct("y", SAMPLE, weights="w")[["estimate", "sd"]])


def test_each_areas_units_are_spread_evenly_over_the_folds():
    survey = fitted_of(fit()).survey
    counts = pd.crosstab(survey.leaf, deal_folds(survey, 3, np.random.default_rng(0)))
    assert counts.isin([2, 3]).all(axis=None) and list(counts.sum()) == [16, 16, 16]


def test_folds_are_shared_across_depths_and_do_not_depend_on_the_rows_or_the_workers():
    def table(sample, **settings):
        fits = {
            "flat": fit("dp", sample, area=None),
            "areas": fit(sample=SAMPLE),
            "blocks": fit("nnn", sample, area=["area", "block"]),
            "x": fit("normal", sample, "y ~ x"),
        }
        return sdp.compare(fits, measures="crps", folds=4, draws=200, **settings)

    found = table(SAMPLE, n_jobs=1)
    pd.testing.assert_frame_equal(
        table(SAMPLE[::-1].reset_index(drop=True), n_jobs=2), found, check_exact=True
    )
    assert found["crps"].idxmin() == "x"
    np.testing.assert_allclose(found["crps_difference"], found["crps"] - found["crps"].min(), atol=1e-12)
    # Paired by unit, two like models differ far more precisely than either is known.
    pair = sdp.compare([fit(), fit(baseline="gamma")], measures="crps", folds=4, draws=400)
    assert 0 < pair["crps_difference_se"].max() < pair["crps_se"].min() / 3


def test_invalid_comparisons_are_empty_with_the_reason():
    sample = SAMPLE.assign(y=SAMPLE["y"].round())
    fits = {model: fit(model, sample) for model in ("bootstrap", "normal", "dpm", "dpnormal", "dpdp")}
    fits |= {"weighted": fit(sample=sample, weights="w"), "flat": fit("normal", sample, area=None)}
    fits |= {"x": fit("dpnormal", sample, "y ~ x")}
    likelihood = ["log_marginal", "log_bayes_factor", "lpml", "dic"]
    for reference, kept in ((None, ["normal", "dpm"]), ("dpnormal", ["dpnormal", "dpdp"])):
        table = sdp.compare(fits, measures=["marginal", "cpo", "dic"], reference=reference)
        assert table.loc[kept, likelihood].notna().all(axis=None)
        assert table.drop(kept)[likelihood].isna().all(axis=None)
        assert list(table.index[table["note"] == ""]) == kept
        logs = table.loc[kept, "log_marginal"]
        assert list(table.loc[kept, "log_bayes_factor"]) == [0, logs.iloc[1] - logs.iloc[0]]
        errors = table.loc[kept, "log_marginal_se"]
        assert list(table.loc[kept, "log_bayes_factor_se"]) == pytest.approx([0, np.sqrt(errors @ errors)])
        assert table["cv_divergence"].notna().sum() == 5
    assert "tie other responses" in table.loc["x", "note"]
    assert "weighted likelihood" in table.loc["weighted", "note"]


def test_a_refused_fold_leaves_the_score_empty():
    sample = SAMPLE.iloc[[0, 1, 2, 8]]
    with pytest.warns(sdp.DataWarning):
        fits = [fit(sample=sample), fit("bootstrap", sample)]
    table = sdp.compare(fits, measures="crps", draws=20)
    assert list(table["crps"].isna()) == [True, False]
    assert "Only one area" in table.loc["normal", "note"]


def test_labels_say_what_differs():
    fits = [fit(), fit(baseline="gamma"), fit("dpm", formula="y ~ x"), fit()]
    labels = ["normal #1", "normal (gamma)", "dpm (~ x)", "normal #4"]
    assert list(sdp.compare(fits, measures="dic").index) == labels


@pytest.mark.parametrize(
    "other",
    [SAMPLE[1:], SAMPLE.assign(y=SAMPLE["y"] + 1), SAMPLE.assign(area=SAMPLE["area"].to_numpy()[::-1])],
)
def test_other_samples_are_refused(other):
    with pytest.raises(sdp.SurveyError, match="different samples"):
        sdp.compare([fit(), fit(sample=other)])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: sdp.compare([]), "at least one fit"),
        (lambda: sdp.compare(["normal"]), "not str"),
        (lambda: sdp.compare([fit()], folds=1), "folds"),
        (lambda: sdp.compare([fit()], measures="aic"), "Unknown measure"),
        (lambda: sdp.compare([fit()], reference="dpm"), "no model 'dpm'"),
        (lambda: sdp.compare([fit("bootstrap")], reference="bootstrap"), "cannot be the reference"),
        (lambda: cpo(fit("bootstrap")), "no likelihood"),
        (lambda: cpo(fit(), cutoff=5), "cutoff"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(sdp.SurveyError, match=message):
        call()
