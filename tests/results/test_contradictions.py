"""Predictions set against their own sample, and direct estimates that count people."""

import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.errors import recording
from pysurvdp.results.estimates.predicted import predicted_of
from tests.output.pages import Page

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")

RNG, ROW = np.random.default_rng(5), np.arange(12_000)
CENSUS = pd.DataFrame(
    {
        "area": ROW % 6,
        "group": RNG.choice(["many", "few"], len(ROW), p=[0.85, 0.15]),
        "people": RNG.integers(0, 7, len(ROW)),
        "label": RNG.integers(1, 4, len(ROW)),
        "street": ROW % 300,
        "line": 8 + ROW % 2,
    }
)
Y = RNG.normal(10 + ROW % 6 / 5 - 2 * (CENSUS["group"] == "few") - 0.25 * CENSUS["people"])
SAMPLE = CENSUS.assign(y=Y).sample(600, random_state=1)


def fitted(formula="y", sample=SAMPLE, **options):
    return sdp.fit(formula, sample, population=CENSUS, area="area", draws=100, chains=1, rng=1, **options)


@pytest.fixture(scope="module")
def plain():
    return fitted()


def objections(fit, *statistics, **options):
    with recording(silent=True) as said:
        estimates = fit.predict(list(statistics), **options)
    assert set(said) <= set(predicted_of(estimates).notes)
    return said


@pytest.mark.parametrize(
    "statistic", ["mean", "total", "median", "at_least:9", "below:line", "below:90%median"]
)
def test_a_group_that_the_model_lacks_is_named_with_its_remedy(plain, statistic):
    (said,) = objections(plain, statistic, by=["area", "group"])
    assert all(words in said for words in (repr(statistic), "group 'few'", "domains=['group']"))


def test_the_warning_has_both_figures(plain):
    with pytest.warns(sdp.DataWarning, match="contradicts") as caught:
        table = sdp.compare_direct(plain, by="group").set_index("group")
    model, direct = table.loc["few", ["estimate", "direct_estimate"]]
    assert f"the model gives {model:.1f} and the sample {direct:.1f}" in str(caught[0].message)


def test_the_remedies_and_columns_that_do_not_matter_draw_no_warning(plain):
    statistics = "mean", "q85", "gini", "poverty_gap:9"
    assert not objections(plain, *statistics, by=["area", "label"], weights="label")
    assert not objections(fitted("y ~ people", domains="group"), *statistics, by="group", weights="people")


def test_a_weight_that_the_response_follows_is_named(plain):
    (said,) = objections(plain, "below:9", weights="people")
    assert "the whole population. Add 'people' to the formula" in said


def test_what_the_sample_cannot_test_is_named(plain):
    (said,) = objections(plain, "mean", by="street")
    assert "lacks 'street'" in said and "cannot test" in said
    said = objections(fitted(sample=SAMPLE[SAMPLE["label"] == 1]), "mean", weights="label")
    assert "lacks the weight 'label'" in said[-1]


def test_an_unbalanced_sample_objects_only_if_its_weights_claim_to_stand_for_the_population():
    sample = CENSUS.assign(y=Y, weight=20).groupby("group").sample(300, random_state=1)
    assert not objections(fitted("y ~ group", sample), "mean", "median", by=[])
    assert "whole population" in objections(fitted("y ~ group", sample, weights="weight"), "mean", by=[])[0]


def test_the_report_opens_with_the_warning_and_claims_no_gain(plain, tmp_path):
    with pytest.warns(sdp.DataWarning, match="contradicts"):
        estimates = plain.predict(by=["area", "group"])
    text = Page(estimates, tmp_path).text
    assert text.index("the model gives") < text.index("Findings") and text.count("contradicts") == 1
    assert "Beside direct estimates" not in text
    text = Page(estimates, tmp_path, least_n=20).text
    assert "contradicts" in text and "the model gives" not in text


@pytest.mark.filterwarnings("ignore::pysurvdp.DataWarning")
@pytest.mark.parametrize("design", [{}, {"data": SAMPLE}, {"data": SAMPLE.assign(w=20), "weights": "w"}])
def test_both_sides_of_a_comparison_count_people(plain, design):
    table = sdp.compare_direct(plain, population_weights="people", **design)
    areas = SAMPLE.assign(total=SAMPLE["y"] * SAMPLE["people"], n=SAMPLE["people"] > 0).groupby("area")
    sums = areas[["total", "people", "n"]].sum()
    assert np.allclose(table["direct_estimate"], sums["total"] / sums["people"])
    assert table["n"].tolist() == table["direct_n"].tolist() == sums["n"].tolist()
    assert table["N"].tolist() == CENSUS.groupby("area")["people"].sum().tolist()


def test_a_check_counts_people():
    settings = {"by": [], "trials": 4, "clusters": [], "n_jobs": 1}
    few = CENSUS.assign(few=0.5 * (CENSUS["group"] == "few"))
    fit = sdp.fit(
        "y", few.assign(y=Y).loc[SAMPLE.index], population=few, area="area", draws=100, chains=1, rng=1
    )
    assert sdp.check(fit, population_weights="few", **settings)["relative_error"].item() > 3
    assert sdp.check(fit, **settings)["relative_error"].item() < 2
