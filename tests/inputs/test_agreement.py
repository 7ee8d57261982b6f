"""Covariates that are missing, redundant, or not alike in the two tables."""

import numpy as np
import pandas as pd
import pytest

from pysurvdp import DataWarning, SurveyError
from pysurvdp.errors import recording
from pysurvdp.inputs.direct_estimates import read_direct_estimates
from pysurvdp.inputs.formula.formulas import parse_formula
from pysurvdp.inputs.formula.matrices import design_matrices
from pysurvdp.inputs.population import census as on_disk
from tests.surveys import read_survey


def simulated(size=6000):
    """Schooling differs between areas, and water between whole clusters."""
    rng, cluster = np.random.default_rng(0), np.arange(size) // 25
    table = pd.DataFrame({"id": np.arange(size), "area": cluster % 8, "psu": cluster})
    table["years"] = np.clip(rng.normal(6 + table.area, 3).round(), 0, 20)
    table["sex"] = rng.choice(["Female", "Male"], size)
    table["water"] = np.where(rng.random(size // 25) < 0.08, "well", "tap")[cluster]
    table["noise"] = rng.normal(size=size)
    table["y"] = table.years / 3 + (table.sex == "Male") - 2 * (table.water == "well") + rng.normal(size=size)
    return table


TABLE = simulated()
CENSUS = TABLE.drop(columns=["y", "psu"])
# The areas with more schooling have the larger samples.
SAMPLE = pd.concat(own.sample(20 + 30 * area, random_state=area) for area, own in TABLE.groupby("area"))


def read(formula="y ~ . - id", sample=SAMPLE, census=CENSUS, **options):
    """The survey, and the warnings but those of units that match no row."""
    with recording(silent=True) as notes:
        survey = read_survey(formula, sample, population=census, area="area", **options)
    return survey, [note for note in notes if "match no remaining" not in note]


def test_a_true_sample_agrees_however_it_is_spread_over_the_areas():
    survey, notes = read(sample=SAMPLE.assign(w=1 + SAMPLE.id % 3), weights="w", id="id")
    table = survey.agreement.set_index("covariate")
    assert not notes and (table.z.abs() < 3).all()
    assert table.survey["years"] == pytest.approx(np.average(SAMPLE.years, weights=1 + SAMPLE.id % 3))
    assert table.population["years"] == pytest.approx(CENSUS.years.mean())
    assert table.population["sex"] == pytest.approx((CENSUS.sex == table.level["sex"]).mean())


def test_z_is_the_mean_gap_from_the_areas_over_its_standard_error():
    gaps = SAMPLE.years - SAMPLE.area.map(CENSUS.groupby("area").years.mean())
    assert read("y ~ years")[0].agreement.z[0] == pytest.approx(gaps.mean() / gaps.sem())


def test_clusters_are_allowed_for():
    rng, alarms = np.random.default_rng(1), np.zeros(2)
    for _ in range(12):
        sample = TABLE[TABLE.psu.isin(rng.choice(240, 30, replace=False))]
        alarms += [
            bool(read("y ~ years + water", sample, clusters=by)[0].agreement.doubt.any())
            for by in ("psu", ())
        ]
    assert alarms[0] == 0 < alarms[1]


@pytest.mark.parametrize("formula", ["y ~ . - id", "y ~ years + sex + noise"])
@pytest.mark.parametrize(
    ("change", "options", "named", "words"),
    [
        ({"years": CENSUS.years // 5 + 1}, {}, "years", "values differ"),
        ({"sex": CENSUS.sex.replace({"Male": "M"})}, {}, "sex", "the share of 'Male'"),
        ({"years": CENSUS.years.mask(CENSUS.id % 200 == 7, 99)}, {}, "years", "alone has 99"),
        ({"noise": CENSUS.noise.to_numpy()[::-1]}, {"id": "id"}, "noise", "linked rows"),
    ],
)
def test_a_covariate_that_disagrees_is_named(formula, change, options, named, words):
    survey, notes = read(formula, census=CENSUS.assign(**change), **options)
    assert survey.agreement.covariate[survey.agreement.doubt != ""].tolist() == [named]
    assert any(f"disagree on {named!r}" in note and words in note for note in notes)


def test_a_disagreement_that_moves_nothing_is_only_tabled():
    survey, notes = read("y ~ noise", census=CENSUS.assign(noise=CENSUS.noise + 0.25))
    assert not notes and survey.agreement.z[0] < -5


def test_labels_match_in_any_case():
    mixed = SAMPLE.assign(sex=SAMPLE.sex.where(SAMPLE.id % 2 == 0, SAMPLE.sex.str.lower()))
    for sample, census in ((SAMPLE, CENSUS.assign(sex=CENSUS.sex.str.upper())), (mixed, CENSUS)):
        survey, notes = read("y ~ sex", sample, census, id="id")
        assert not notes and survey.coefficients == ("sex[T.Male]",)
        np.testing.assert_array_equal(survey.covariates, survey.cell_covariates[survey.unit_cell])


def test_unknown_values_are_at_the_samples_mean():
    sample = pd.DataFrame({"x": [1, np.nan, 4, 16, 64, 4], "g": [*"aab", None, *"bb"]})
    population = pd.DataFrame({"x": [np.nan, 2, 2], "g": ["b", "new", None]})
    coded = design_matrices(parse_formula("y ~ log2(x) + g"), sample, population)
    assert coded.names == ["log2(x)", "g[T.b]", "missing(x)", "missing(g)"]
    np.testing.assert_allclose(coded.sample[[1, 3]], [[2.8, 0, 1, 0], [4, 0.6, 0, 1]])
    np.testing.assert_allclose(coded.population, [[2.8, 1, 1, 0], [1, 0.6, 0, 0], [1, 0.6, 0, 1]])
    with pytest.raises(SurveyError, match=r"'x' is missing.* row 1 of the sample"):
        design_matrices(parse_formula("y ~ x"), sample, population, complete=True)


def test_redundant_terms_are_dropped_with_one_warning():
    more = {"twice": lambda t: 2 * t.years, "one": 1, "same": "a", "man": lambda t: t.sex == "Male"}
    formula = "y ~ years + twice + one + same + sex + man + noise"
    survey, (note,) = read(formula, SAMPLE.assign(**more), CENSUS.assign(**more))
    assert survey.coefficients == ("years", "sex[T.Male]", "noise")
    assert dict(survey.left_out).keys() == {"twice", "one", "same", "man"}
    assert "'twice' (collinear with 'years'" in note and "'one' (constant" in note
    assert read("y ~ one", SAMPLE.assign(**more), CENSUS.assign(**more))[0].coefficients == ()


@pytest.mark.parametrize("formula", ["y ~ years + sex", "y ~ . - noise - water - id"])
def test_no_row_is_lost_in_any_kind_of_population(formula, tmp_path, monkeypatch):
    sample = SAMPLE.assign(
        years=SAMPLE.years.mask(SAMPLE.id % 4 == 0), sex=SAMPLE.sex.mask(SAMPLE.id % 5 == 0)
    )
    spare = CENSUS.index.difference(SAMPLE.index)
    census = CENSUS.copy()
    census.loc[spare[:300], "years"], census.loc[spare[-60:], "sex"] = np.nan, "Other"
    census.to_parquet(tmp_path / "census.parquet", row_group_size=1500)
    cells = census.value_counts(["area", "years", "sex"], dropna=False).reset_index(name="N")
    held, notes = read(formula, sample, census, id="id")
    assert f"'years' in {sample.years.isna().mean():.0%} of the sample and 5% of the population" in notes[0]
    assert ("'Other' of 'sex' (1% of the population)" in notes[-1]) == ("." not in formula)
    monkeypatch.setattr(on_disk, "MOST_HELD_ROWS", 10)
    for population, options in ((cells, {}), (tmp_path / "census.parquet", {"id": "id"})):
        survey, others = read(formula, sample, population, **options)
        assert len(survey.values) == len(SAMPLE) and survey.sizes.sum() == len(CENSUS) and others == notes
        pd.testing.assert_frame_equal(survey.agreement, held.agreement)


def test_a_population_without_any_usable_value_is_refused():
    for column, values in (("sex", CENSUS.sex.str[0]), ("years", np.nan)):
        with pytest.raises(SurveyError, match=f"{column!r} of the population is empty, or has none"):
            read("y ~ years + sex", census=CENSUS.assign(**{column: values}))


def test_a_table_of_means_is_compared_by_its_means():
    means = CENSUS.groupby("area", as_index=False).agg(years=("years", "mean"), N=("id", "size"))
    assert not read("y ~ years", census=means)[1]
    assert "disagree on 'years'" in read("y ~ years", census=means.assign(years=means.years / 2))[1][-1]


def test_areas_with_missing_covariates_are_kept():
    table = pd.DataFrame({"area": range(8), "y": np.arange(8.0), "sd": 1, "x": [1, 5, 2, np.nan, 3, 9, 4, 4]})
    with pytest.warns(DataWarning, match="'x' in 12% of the sample"):
        data = read_direct_estimates("y ~ x", table, area="area", sd="sd")
    assert data.coefficients == ("x", "missing(x)") and data.covariates[3].tolist() == [4, 1]
