"""The adaptive model's further terms: groups, neighbours and time."""

import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.kernels.samplers.replicate_scores import ScoredUnits
from pysurvdp.models.hierarchy import AreaHierarchy
from pysurvdp.models.latent.adaptive.crossed import FurtherTerms
from pysurvdp.models.latent.adaptive.sampler import LatentSample, sample_latent
from tests.models import effect_worlds
from tests.models.calibration import least_p


def calibration_ranks(case, worlds, split=False):
    """For scores from the latent model with random slopes and a variance for each leaf, censored below 0."""
    rng, table = np.random.default_rng(worlds), effect_worlds.population(case)
    survey, rows = effect_worlds.survey_of(table.assign(y=np.sin(table.index)), case)
    hierarchy, sample = AreaHierarchy.of(survey), table.iloc[rows]
    leaf, period = (
        np.searchsorted(hierarchy.leaves, survey.leaf),
        np.searchsorted(effect_worlds.YEARS, sample["year"]),
    )
    units, pivots = (
        ScoredUnits(leaf, np.ones(len(leaf)), rng.normal(size=(len(leaf), 1))),
        rng.normal(size=(6, 1)),
    )
    area, found = hierarchy.parent[leaf], []
    while len(found) < worlds:
        truth, places, groups = effect_worlds.effects(table, case, True, rng)
        within, freedom, spread = (
            np.exp(rng.logistic()),
            2 * 1000 ** rng.random(),
            0.09 * np.exp(rng.logistic()),
        )
        (slope, theta), factors = rng.standard_cauchy(2), rng.normal(1, np.sqrt(spread), 6)
        variances = freedom * within / rng.chisquare(freedom, len(hierarchy.leaves))
        x = pivots[area, 0] + factors[area] * (units.covariates[:, 0] - pivots[area, 0])
        z = rng.normal(
            theta + slope * x + places[sample["area"], period] + groups[rows], np.sqrt(variances[leaf])
        )
        if (
            np.mean(z < 0) > 0.5 or np.abs(z).max() > 20
        ):  # Choosing worlds by their data keeps the ranks uniform.
            continue
        further = FurtherTerms(survey, hierarchy, 1)
        assert further.split == split
        design = LatentSample(
            hierarchy, survey.nested, units, pivots, with_random_slopes=True, further=further
        )
        ends = np.where(z < 0, -1e6, z), np.maximum(z, 0)
        latent = sample_latent(design, *ends, Sampling(1, 39, False), rng, warmup=80, thin=6)
        draws = further.parameters(latent.field) | latent.draws._asdict()
        draws |= {name: latent.draws.variances[name] for name in ("within", "freedom")}
        draws["places"] = (
            further.leaf_sums(latent.field.values)[:, hierarchy.leaves] + latent.draws.leaf_means
        )
        truth |= {"theta": theta, "slopes": slope, "within": within, "freedom": freedom}
        truth |= {"slope_factors": factors, "leaf_variances": variances}
        truth["places"] = theta + (places[:, 0] if case == "crossed" else places.ravel())[hierarchy.leaves]
        found.append(effect_worlds.ranks_by_name(draws, truth, rng))
    return pd.DataFrame(found)


@pytest.mark.parametrize("case", effect_worlds.PLACES)
@pytest.mark.parametrize("worlds", [60, pytest.param(400, marks=pytest.mark.long)])
def test_the_sampler_with_further_terms_is_calibrated(case, worlds):
    table = calibration_ranks(case, worlds)
    print(case, table.shape, least_p(table), ((table - 0.5).abs() < 0.45).to_numpy().mean())
    assert least_p(table)[0] > 0.002


@pytest.mark.parametrize("worlds", [60, pytest.param(400, marks=pytest.mark.long)])
def test_the_sampler_with_a_term_apart_is_calibrated(worlds, monkeypatch):
    monkeypatch.setattr("pysurvdp.models.latent.adaptive.crossed._DEAR", 0)
    monkeypatch.setattr("pysurvdp.models.latent.adaptive.crossed._SAVING", 0)
    table = calibration_ranks("crossed", worlds, split=True)
    print(table.shape, least_p(table), ((table - 0.5).abs() < 0.45).to_numpy().mean())
    assert least_p(table)[0] > 0.002


@pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")
def test_groups_effects_reach_predictions_and_an_unsampled_level_is_uncertain():
    rng = np.random.default_rng(2)
    people = pd.DataFrame({"area": np.repeat(np.arange(6), 300), "job": np.resize(np.arange(10), 1800)})
    people["y"] = np.exp(rng.normal(np.linspace(-1, 1, 10)[people["job"]] + people["area"] / 10, 0.3))
    sample = people[people["job"] != 4].sample(450, random_state=1)
    fit = sdp.fit("y ~ (1 | job)", sample, area="area", population=people[["area", "job"]], draws=200, rng=1)
    found, truth = fit.predict("median", by="job").summary(), people.groupby("job")["y"].median()
    assert ((found["estimate"] - truth).abs() < 3.5 * found["sd"]).all()
    assert (found["cv"].drop(4) < 0.08).all() and found["cv"][4] > 0.3


@pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")
@pytest.mark.parametrize("response", ["y", "high"])
def test_an_unsampled_area_and_period_follow_their_neighbours(response):
    rng = np.random.default_rng(2)
    area, year = np.divmod(np.arange(12 * 5 * 30) // 30, 5)
    sample = pd.DataFrame({"area": area, "year": 2001 + year, "y": rng.normal(area / 4 + year / 2, 1)})
    sample = sample.assign(high=1 * (sample["y"] > 2.4))
    sizes, pairs = sample.value_counts(["area", "year"]) * 20, {a: [a + 1] for a in range(11)}
    options = {"population": sizes, "neighbours": pairs, "time": "year", "draws": 200, "rng": 1}
    fit = sdp.fit(response, sample[(area != 10) & (year != 3)], area="area", **options)
    estimates = fit.predict()
    found = estimates.summary().pivot(index="area", columns="year", values="estimate")
    assert (
        found.loc[10].mean() > found.loc[7].mean()
        and found[2003].mean() < found[2004].mean() < found[2005].mean()
    )
    change = estimates.differences(2001)
    assert len(change) == 12 * 4 and (change.loc[change["year"] == 2005, "probability"] > 0.95).all()


@pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")
def test_a_term_drawn_apart_keeps_the_sum_of_all_effects_as_sharp(monkeypatch):
    """The data fix that sum far better than its parts, so it shows whether the two fields' draws belong together."""
    rng, found = np.random.default_rng(4), []
    people = pd.DataFrame(rng.integers(6, size=(900, 3)), columns=["area", "a", "b"])
    sample = people.assign(y=rng.normal(rng.normal(0, 0.5, (6, 3))[people, [0, 1, 2]].sum(axis=1)))[:600]
    monkeypatch.setattr("pysurvdp.models.latent.adaptive.crossed._SAVING", 0)
    monkeypatch.setattr("pysurvdp.models.latent.adaptive.model.draw_baselines", lambda *given: given[:2])
    for dear in (0, np.inf):
        monkeypatch.setattr("pysurvdp.models.latent.adaptive.crossed._DEAR", dear)
        options = {"area": "area", "population": people, "draws": 800, "chains": 1, "rng": 1}
        drawn = sdp.fit("y ~ (1 | a) + (1 | b)", sample, **options).posterior
        found.append((drawn["mu"].sum(axis=2) + drawn["group_effect"].sum(axis=2)).std())
    # The log of the ratio of two sds, each from 400 effective draws or more, has the standard error 0.05.
    assert abs(np.log(found[0] / found[1])) < 0.2
