"""Repeated informative samples of California's schools, for the weighted models of answers. Run with -s."""

import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.errors import recording
from vignettes.sample_designs import by_answer, by_district

REPLICATES = 500
QUESTIONS = {"awards": lambda s: s["awards"] == "yes", "top": lambda s: s["api00"] >= 850}


def ten_a_county(schools, rng):
    sample = schools.sample(frac=1, random_state=rng).groupby("county").head(10)
    return sample.assign(
        w=sample["county"].map(schools["county"].value_counts() / sample["county"].value_counts())
    )


CASES = {
    "by answer, one stage": (by_answer, [], None),
    "by answer, two stages": (by_answer, ["county"], None),
    "by answer, probit": (by_answer, ["county"], "y ~ stype"),
    "by district, two stages": (by_district, ["district"], None),
    "by district, three stages": (by_district, ["county", "district"], None),
    "by district, probit": (by_district, ["district"], "y"),
    "ten a county, two stages": (ten_a_county, ["county"], None),
}


FLOORS = {("by answer, probit", "awards"): 0.891, ("by district, probit", "awards"): 0.889}
"""The shortfalls that docs/evidence.md states, less two standard errors."""


def score(schools, design, area, formula, weights, replicates):
    """The whole population's error, sd and coverage, and the outermost areas' coverage and squared error."""
    keys = [*area, *["stype"] * ("stype" in (formula or ""))]
    sizes = schools.groupby(keys).size().reset_index(name="N") if keys else len(schools)
    truth, found = schools["y"].mean(), []
    for seed in range(replicates):
        sample = design(schools, np.random.default_rng(seed))
        with recording(silent=True):
            fit = (sdp.fit_probit if formula else sdp.fit_categorical)(
                formula or "y",
                sample,
                area=area,
                population=sizes,
                weights=weights,
                draws=300,
                chains=1,
                rng=seed,
            )
            areas = fit.predict({"y": True}).summary()
            draws = fit.predict({"y": True}, by=[]).draws[:, 0]
        own = schools.groupby(area[0])["y"].mean().to_numpy() if area else truth
        lower, upper = np.quantile(draws, [0.025, 0.975])
        held = (areas["lower"] - 1e-9 <= own) & (own <= areas["upper"] + 1e-9)
        error = ((areas["estimate"] - own) ** 2).mean()
        found.append([draws.mean() - truth, draws.std(), lower <= truth <= upper, held.mean(), error])
    table = pd.DataFrame(found, columns=["bias", "sd", "coverage", "area_coverage", "area_mse"], dtype=float)
    return pd.Series({**table.mean(), "rmse": np.sqrt((table["bias"] ** 2).mean())})


def population(question):
    schools = sdp.datasets.load("api_population")
    district = schools.groupby(["county", "dnum"]).ngroup()
    return schools[["county", "stype"]].assign(y=QUESTIONS[question](schools), district=district)


@pytest.mark.long
@pytest.mark.parametrize("question", QUESTIONS)
@pytest.mark.parametrize("case", CASES)
def test_weighted_intervals_hold_the_true_shares(case, question):
    found = score(population(question), *CASES[case], "w", REPLICATES)
    print(f"\n{case}, {question}: {found.round(4).to_dict()}")
    assert found["area_coverage"] > 0.9
    assert found["coverage"] >= FLOORS.get((case, question), 0.92)
