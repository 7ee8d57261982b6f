"""`y ~ .`: which columns it takes, and how it codes them."""

import datetime
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysurvdp as sdp
from pysurvdp import DataWarning, SurveyError
from pysurvdp.inputs.direct_estimates import read_direct_estimates
from pysurvdp.inputs.formula.columns import Column, slot_shares, slot_sums
from pysurvdp.inputs.formula.formulas import parse_formula
from pysurvdp.inputs.population import census as on_disk
from pysurvdp.results.fits.fitted import fitted_of
from tests.surveys import read_survey


def simulated(size=600):
    rng = np.random.default_rng(0)
    table = pd.DataFrame(
        {
            "id": np.arange(size),
            "area": np.arange(size) % 12,
            "x": rng.lognormal(size=size),
            "sex": rng.choice(["Female", "Male"], size),
            "rooms": rng.integers(1, 6, size).astype(float),
        }
    )
    table.loc[rng.random(size) < 0.1, "rooms"] = np.nan
    return table.assign(y=np.log(table.x) + (table.sex == "Male") + rng.normal(size=size))


TABLE = simulated()
CENSUS, SAMPLE = TABLE.drop(columns="y"), TABLE[TABLE.area > 0].sample(150, random_state=1)
MEANS = CENSUS.groupby("area", as_index=False).agg(x=("x", "mean"), N=("x", "size"))


def survey(formula="y ~ .", sample=SAMPLE, census=CENSUS, **options):
    return read_survey(formula, sample, population=census, **{"area": "area", "id": "id"} | options)


def with_column(values, census=None):
    own = pd.Series(values, index=TABLE.index)
    return survey("y ~ .", SAMPLE.assign(z=own), CENSUS.assign(z=own if census is None else census))


@pytest.mark.parametrize(
    ("terms", "coefficients"),
    [
        (".", ("rooms", "sex", "x")),
        (". - x - ROOMS", ("sex",)),
        (". - (x + rooms)", ("sex",)),
        (". + log(x):sex - rooms", ("log(x):sex[Female]", "log(x):sex[Male]", "sex", "x")),
        ("x + . + (1 | sex)", ("x", "rooms")),
    ],
)
def test_the_dot_takes_the_columns_that_nothing_else_names(terms, coefficients):
    found = survey(f"y ~ {terms}")
    assert found.coefficients == coefficients and found.terms == terms
    written = len(coefficients) - len(found.columns)
    np.testing.assert_allclose(found.covariates[:, :written].std(axis=0), 1)
    assert (found.covariate_scales[written:] == 1).all() and not found.covariate_centres[written:].any()


@pytest.mark.parametrize("terms", [".^2", ".:x", "(. + x)", ". + .", "x - .", "log(.)", "x * ."])
def test_a_dot_within_a_term_is_refused(terms):
    with pytest.raises(SurveyError, match="must be a term by itself"):
        parse_formula(f"y ~ {terms}", with_groups=True)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ . - room", {}, "subtracts 'room', which is no column"),
        ("y ~ . - x - sex - rooms", {}, "finds no covariate"),
        ("y ~ .", {"model": "dpnormal"}, "cannot take a '.'. Write out"),
        (
            "y ~ .",
            {
                "population": MEANS,
                "id": None,
            },
            "means of 'x' are not enough",
        ),
    ],
)
def test_refusals_name_the_remedy(formula, options, message):
    with pytest.raises(SurveyError, match=message):
        sdp.fit(formula, SAMPLE, **{"population": CENSUS, "area": "area", "id": "id"} | options)


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        (1, "constant"),
        ("a", "constant"),
        (np.nan, "empty"),
        ("house " + TABLE.id.astype(str), "identifier or free text"),
        (TABLE.id + 1000, "an identifier"),
        (np.exp(-TABLE.y), "function of the response"),
        (TABLE.y.round(1), "function of the response"),
        ("county " + TABLE.area.astype(str), "another name for area"),
        (TABLE.area + 101, "another name for area"),
        ([[1, 2]] * len(TABLE), "neither numbers nor labels"),
    ],
)
def test_what_cannot_serve_is_left_out_with_its_reason(values, reason):
    ((name, given),) = with_column(values).left_out
    assert name == "z" and reason in given


@pytest.mark.parametrize(
    "values", [np.sqrt(TABLE.area), 1000 * TABLE.area**2, TABLE.y > 0, np.where(TABLE.x > 1, 1, np.nan)]
)
def test_figures_of_areas_and_flags_stay(values):
    assert with_column(values).columns[-1].name == "z"


def test_numbers_against_words_are_left_out_with_a_warning():
    with pytest.warns(DataWarning, match="leaves out 'z'"):
        assert with_column(TABLE.rooms, census=TABLE.sex).left_out[0][0] == "z"


DAYS = pd.Timestamp("2020-01-01") + pd.to_timedelta(TABLE.id % 7, unit="D")
GRADE = pd.Categorical.from_codes(TABLE.id % 3, ["low", "middle", "high"], ordered=True)


@pytest.mark.parametrize(
    ("own", "theirs", "knots", "levels"),
    [
        (DAYS, DAYS.dt.strftime("%Y-%m-%d"), 18262 + np.arange(7), ()),
        (DAYS.dt.date, DAYS.dt.tz_localize(datetime.UTC), 18262 + np.arange(7), ()),
        (TABLE.x > 1, np.where(TABLE.x > 1, "Yes", "No"), (0, 1), ()),
        (TABLE.rooms, TABLE.rooms.astype(str), (1, 2, 3, 4, 5), ()),
        (GRADE, np.char.upper(np.asarray(GRADE, dtype=str)), (0, 1, 2), ()),
        (pd.Categorical(TABLE.id % 3 + 9), TABLE.id % 3 + 9.0, (), ("9", "10", "11")),
        (TABLE.id % 3, "0" + (TABLE.id % 3).astype(str), (), ("00", "01", "02")),
        (TABLE.sex.where(TABLE.x > 1, TABLE.sex.str.lower()), TABLE.sex, (), ("Female", "Male")),
    ],
)
def test_both_tables_are_coded_alike(own, theirs, knots, levels):
    found = with_column(own, theirs)
    assert found.columns[-1].knots == tuple(knots) and found.columns[-1].levels == levels
    np.testing.assert_array_equal(found.covariates, found.cell_covariates[found.unit_cell])


def test_positions_stay_within_the_slots():
    numbers, text = Column("a", knots=(1.0, 2.0, 6.0)), Column("b", levels=("a", "b"))
    assert numbers.positions(pd.Series([-np.inf, 1.5, 3, 1e9, np.nan])).tolist() == [0, 0.5, 1.25, 2, 3]
    assert text.positions(pd.Series(["b", " A", "c", None, ""])).tolist() == [1, 0, 2, 3, 3]


@settings(derandomize=True, max_examples=20, deadline=None)
@given(
    st.lists(st.tuples(st.floats(-2, 8) | st.just(np.nan), st.integers(0, 2), st.integers(0, 9)), min_size=1)
)
def test_slot_sums_add_up_the_shares(rows):
    column, (values, group, sizes) = (
        Column("a", knots=(1.0, 2.0, 6.0)),
        map(np.array, zip(*rows, strict=True)),
    )
    positions = column.positions(pd.Series(values))
    shares = slot_shares((column,), positions[:, None]).toarray()
    expected = (np.eye(3)[group] * sizes[:, None]).T @ shares
    np.testing.assert_array_equal(slot_sums(column, positions, group, 3, sizes), expected)


def test_a_census_its_cells_and_its_file_give_the_same_areas(tmp_path, monkeypatch):
    held = survey("y ~ . + log(x)")
    men = held.leaf_slots[:, held.columns[0].slots + 1]
    np.testing.assert_allclose(men, (CENSUS.sex == "Male").groupby(CENSUS.area).mean())
    shuffled = survey("y ~ . + log(x)", SAMPLE[::-1].iloc[:, ::-1], CENSUS[::-1])
    np.testing.assert_array_equal(shuffled.leaf_slots, held.leaf_slots)
    np.testing.assert_array_equal(shuffled.covariates, held.covariates)

    cells = CENSUS.value_counts(["area", "sex", "rooms"], dropna=False).reset_index(name="N")
    counted = survey(census=cells, id=None)
    np.testing.assert_array_equal(counted.leaf_slots, held.leaf_slots[:, : counted.leaf_slots.shape[1]])

    monkeypatch.setattr(on_disk, "MOST_HELD_ROWS", 10)
    CENSUS.rename(columns={"sex": "SEX"}).to_parquet(tmp_path / "census.parquet", row_group_size=200)
    read = survey("y ~ . + log(x)", census=tmp_path / "census.parquet")
    assert read.census is not None and read.columns == held.columns
    np.testing.assert_array_equal(read.leaf_slots, held.leaf_slots)
    rows = (read.census.covariates(CENSUS) - read.covariate_centres) / read.covariate_scales
    np.testing.assert_allclose(rows, held.cell_covariates[held.row_cell])


def test_an_area_that_the_population_lacks_has_its_samples_shares():
    found = survey("y ~ . - x - rooms", census=CENSUS[CENSUS.area != 3], partial=True)
    assert found.leaf_slots[3, 1] == (SAMPLE.sex[SAMPLE.area == 3] == "Male").mean()


def test_a_fit_names_and_saves_its_columns(tmp_path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", sdp.ConvergenceWarning)
        fit = sdp.fit(
            "y ~ .", SAMPLE.assign(k=1), population=CENSUS.assign(k=1), area="area", draws=40, rng=1
        )
    fit.save(tmp_path / "fit.sdp")
    loaded = sdp.load(tmp_path / "fit.sdp")
    assert fitted_of(loaded).survey.columns == fitted_of(fit).survey.columns
    assert "'rooms', 'sex', 'x'" in str(loaded) and "'k' (constant in the sample)" in str(loaded)
    np.testing.assert_array_equal(loaded.predict().draws, fit.predict().draws)


def test_among_direct_estimates_the_dot_takes_nothing_of_the_survey():
    found = sdp.direct("y", SAMPLE, by="area")
    found = found.assign(
        top=found.upper.round(3), spread=found.sd**2, relative=100 * found.sd / found.estimate
    )
    for table in (found.merge(MEANS), found.merge(MEANS, how="right")):
        data = read_direct_estimates("estimate ~ .", table, area="area", sd="sd", size="N")
        assert data.coefficients == ("x",) and data.covariates.shape == (len(table), 1)
        assert {"lower", "upper", "top", "spread", "relative"} <= set(dict(data.left_out))
