"""Cells from margins. `rpkg/tests/testthat/test-rake.R` sets them against survey's rake."""

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pysurvdp as sdp
from pysurvdp.cli import main

pytestmark = pytest.mark.filterwarnings("error::pysurvdp.DataWarning")

SEX = pd.DataFrame({"sex": ["f", "m"], "N": [600, 400]})
AGE = pd.DataFrame({"age": ["old", "young"], "N": [300, 700]})


def units(counts):
    cells = pd.MultiIndex.from_product([SEX.sex, AGE.age], names=["sex", "age"])
    return cells.repeat(counts).to_frame(index=False)


def odds_ratio(cells):
    a, b, c, d = cells.N
    return a * d / (b * c)


def margin(table, *columns):
    return table.value_counts(list(columns)).reset_index(name="N")


def assert_met(cells, margins, **tolerance):
    for table in margins:
        labels = list(table.columns.drop("N"))
        found = table.merge(cells.groupby(labels).N.sum().rename("found").reset_index(), how="left")
        assert_allclose(found.found, found.N, **tolerance)


@pytest.fixture(scope="module")
def california():
    tables = [sdp.datasets.load(name) for name in ("apistrat", "api_population")]
    sample, schools = (table.assign(band=table.meals // 20) for table in tables)
    return sample, schools, [margin(schools, "county", name) for name in ("stype", "band")]


def test_the_cells_have_the_margins_and_the_weighted_odds_ratio():
    sample = units([8, 4, 2, 6]).assign(w=[3] * 8 + [1] * 12)
    cells = sdp.rake([SEX, AGE], like=sample, weights="w")
    assert list(cells) == ["sex", "age", "N"]
    assert odds_ratio(cells) == pytest.approx(24 * 6 / (4 * 2))
    assert_met(cells, [SEX, AGE])
    respelled = AGE.rename(columns={"age": "Age", "N": "Freq"})[::-1]
    assert_allclose(sdp.rake([SEX.set_index("sex").N, respelled], sample, "w").N, cells.N)


def test_margins_are_met_that_the_samples_own_cells_could_not_meet():
    cells = sdp.rake([SEX, AGE], units([30, 0, 0, 30]))
    assert_met(cells, [SEX, AGE])
    assert cells.N.min() > 0 and odds_ratio(cells) > 100


@pytest.mark.parametrize("areas", [None, ["a"], ["a", "b"]])
def test_areas_without_a_sample_take_the_association_of_the_rest(areas):
    sample = units([400, 200, 100, 300])
    sample = sample.assign(area=np.resize(areas, len(sample))) if areas else sample
    names = pd.DataFrame({"area": [*"ab", *map(str, range(300))]})
    margins = [names.merge(table.assign(N=table.N * 50), how="cross") for table in (SEX, AGE)]
    cells = sdp.rake(margins, sample)
    assert_allclose(cells.groupby("area")[["N"]].apply(odds_ratio), 6, rtol=0.05)


def test_many_areas_of_two_units_do_not_overstate_the_association():
    sample = units([400, 200, 100, 300]).sample(frac=1, random_state=1).assign(area=np.arange(1000) // 2)
    areas = pd.DataFrame({"area": range(500)})
    cells = sdp.rake([areas.merge(table, how="cross") for table in (SEX, AGE)], sample)
    assert odds_ratio(cells.groupby(["sex", "age"]).sum()) == pytest.approx(6, rel=0.05)


def test_a_label_that_the_sample_lacks_is_spread_as_the_others_are():
    ages = pd.DataFrame({"age": ["child", "old", "young"], "N": [200, 400, 400]})
    cells = sdp.rake([SEX.assign(N=500), ages], units([30, 10, 10, 30]))
    assert_allclose(cells.N[cells.age == "child"], 100)


@pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")
def test_real_cells_hold_their_sample_and_fit_without_a_warning(california):
    sample, schools, margins = california
    cells = sdp.rake(margins, sample, "pw")
    assert_met(cells, margins, atol=0.01)
    both = cells.merge(margin(sample, "county", "stype", "band"), on=["county", "stype", "band"])
    assert both.N_y.sum() == len(sample) and (both.N_x >= both.N_y).all()
    exact = sdp.rake(margins, schools).set_index(["county", "stype", "band"]).N
    truth = schools.value_counts(["county", "stype", "band"]).reindex(exact.index, fill_value=0)
    assert (exact - truth).abs().max() < 0.5
    fit = sdp.fit(
        "awards ~ stype + (1 | band)", sample, area="county", population=cells, weights="pw", draws=100, rng=1
    )
    assert fit.predict("share:yes").summary().N.tolist() == schools.groupby("county").size().tolist()


@settings(max_examples=15, derandomize=True, deadline=None)
@given(st.integers(0, 10**6), st.sampled_from(["a b c", "ab ac", "ab bc ac", "ab c"]), st.integers(1, 60))
def test_the_margins_of_any_population_are_met_in_any_order(seed, shape, n):
    rng = np.random.default_rng(seed)
    people = pd.DataFrame(rng.binomial(2, rng.uniform(0.2, 0.8, (300, 1)), (300, 3)), columns=[*"abc"])
    margins = [margin(people, *columns) for columns in shape.split()]
    cells = sdp.rake(margins, people[:n])
    assert_met(cells, margins, atol=0.5)
    other = sdp.rake(margins[::-1], people[:n][::-1]).sort_values([*"abc"])
    assert_allclose(other.N, cells.N, atol=0.5)


def test_rounded_margins_follow_the_first_with_a_warning():
    with pytest.warns(sdp.DataWarning, match="only to within 0.10%"):
        cells = sdp.rake([SEX, AGE.assign(N=[300, 701])], units([8, 4, 2, 6]))
    assert_met(cells, [SEX])


def test_units_in_no_cell_are_named():
    both = pd.DataFrame({"sex": ["f", "f", "m"], "age": ["old", "young", "young"], "N": [300, 300, 400]})
    with pytest.warns(sdp.DataWarning, match="no units like those in the sample's row 12"):
        assert_allclose(sdp.rake([both], units([8, 4, 1, 6])).N, both.N)


@pytest.mark.parametrize(("column", "label"), [("own", "Total"), ("own", "All persons"), ("area", "England")])
def test_rows_that_total_others_are_left_out(column, label):
    rng = np.random.default_rng(1)
    people = units([900, 700, 1100, 800]).assign(area=rng.choice([*"abcdef"], 3500))
    margins, published = [margin(people, "area", name) for name in ("sex", "age")], []
    for table in margins:
        summed, kept = table.columns[:2][:: 1 if column == "area" else -1]
        published.append(
            pd.concat([table, table.groupby(kept).N.sum().reset_index().assign(**{summed: label})])
        )
    with pytest.warns(sdp.DataWarning, match=label):
        found = sdp.rake(published, people[::20])
    assert_allclose(found.N, sdp.rake(margins, people[::20]).N)


def test_units_without_a_label_are_left_out():
    sample = units([8, 4, 1, 6])
    with pytest.warns(sdp.DataWarning, match="missing in the sample's row 19"):
        found = sdp.rake([SEX, AGE], pd.concat([sample, pd.DataFrame({"sex": ["f"]})], ignore_index=True))
    assert odds_ratio(found) == pytest.approx(12)


def pair(first, second, sizes):
    return pd.DataFrame({first: [0, 0, 1, 1], second: [0, 1, 0, 1], "N": sizes})


@pytest.mark.parametrize(
    ("margins", "message"),
    [
        ([SEX, AGE.assign(N=[310, 700])], r"totals disagree: 1,000 in margin 1 \(sex\), but 1,010"),
        ([SEX, AGE.assign(N=[0.3, 0.7])], "If they are shares"),
        ([pair("a", "b", [1, 2, 3, 4]), pair("a", "c", [3, 4, 1, 2])], "totals disagree for a '0'"),
        ([SEX, SEX.assign(sex=["f", "male"])], "margin 2 has units with sex 'male'"),
        ([pair(*"ab", [9, 1, 1, 9]), pair(*"bc", [9, 1, 1, 9]), pair(*"ac", [1, 9, 9, 1])], "no table has"),
        ([pair(*"ab", [9, 0, 0, 9]), pair(*"bc", [9, 0, 0, 9]), pair(*"ac", [0, 9, 9, 0])], "leave no cell"),
        ([SEX, AGE.rename(columns={"age": "band"})], "sample has no column 'band'"),
        ([SEX, AGE.assign(age=["old", "new"])], "lacks these sampled values of 'age': 'young'"),
        ([SEX, AGE.assign(age="old")], "repeated"),
        ([SEX.assign(sex=["f", "Total"])], "looks like a total, but its size is 400"),
        ([SEX.assign(N=[-1, 5])], "negative"),
        ([SEX.assign(N=[None, 5])], "empty"),
        ([SEX.assign(N=0)], "some units"),
        ([SEX.drop(columns="N")], "no column 'N'"),
        (SEX, "list of tables"),
        ([], "list of tables"),
    ],
)
def test_bad_margins(margins, message):
    with pytest.raises(sdp.SurveyError, match=message):
        sdp.rake(margins, units([1, 1, 1, 1]).assign(a=0, b=0, c=0))


def test_the_command_keeps_codes_and_describing_columns(tmp_path):
    areas = pd.DataFrame({"area": ["01", "02"], "name": ["North", "South"], "N": [450, 550]})
    sample = units([8, 4, 2, 6]).assign(area=[1, 2] * 10, w=np.arange(1, 21))
    paths = [str(tmp_path / f"{name}.csv") for name in ("areas", "sex", "sample", "cells")]
    for table, path in zip([areas, SEX, sample], paths, strict=False):
        table.to_csv(path, index=False)
    options = ["rake", *paths[:2], "--like", paths[2], "--weights", "w", "--out"]
    assert CliRunner().invoke(main, [*options, paths[3]]).exit_code == 0
    expected = sdp.rake([areas, SEX], sample, "w")
    pd.testing.assert_frame_equal(pd.read_csv(paths[3], dtype={"area": str}), expected)
    assert CliRunner().invoke(main, [*options, paths[0]]).exit_code == 2
