"""Yes/no and ordered responses, terms (1 | group), and tables that fall short of the sample."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysurvdp as sdp
from pysurvdp.inputs.formula.formulas import parse_formula
from pysurvdp.inputs.responses.response import read_response
from pysurvdp.prediction.groups.grouping import group_population
from tests.surveys import read_survey

NAN = np.nan


def ordered(values, categories):
    return pd.Categorical(values, categories, ordered=True)


@pytest.mark.parametrize(
    ("given", "options", "labels", "values"),
    [
        (["yes", "no", None], {}, ("no", "yes"), [1, 0, NAN]),
        (pd.Categorical(["Y", "N"], ["Y", "N", "unused"]), {}, ("N", "Y"), [1, 0]),
        (["Trump", "Clinton"], {}, ("Clinton", "Trump"), [1, 0]),
        ([True, False, None], {}, ("False", "True"), [1, 0, NAN]),
        ([1.0, 0.0, NAN], {}, ("0", "1"), [1, 0, NAN]),
        ([1, 2] * 6, {}, ("1", "2"), [1, 2] * 6),
        ([1, 2, 5], {}, (), [1, 2, 5]),
        ([1, 2, 5], {"as_answers": True}, ("1", "2", "5"), [1, 2, 5]),
        ([1, 2, 5], {"order": [5, 2, 1]}, ("5", "2", "1"), [2, 1, 0]),
        (ordered(["good", "poor"], ["poor", "fair", "good"]), {}, ("poor", "fair", "good"), [2, 0]),
        (ordered([10, 30], [10, 20, 30]), {}, ("10", "20", "30"), [10, 30]),
        (["Good", "poor ", "fair"], {"order": ["poor", "fair", "good"]}, ("poor", "fair", "good"), [2, 0, 1]),
    ],
)
def test_answers_get_their_order_and_numbers(given, options, labels, values):
    found, scale = read_response(pd.DataFrame({"y": given}), "y", **options)
    assert scale.labels == labels
    np.testing.assert_array_equal(found, values)


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        (list("abcde"), {}, "5 different answers among 5"),
        (["1", "2", "oops"], {}, "text values.*oops"),
        (["poor", "good", "fine"], {"order": ["poor", "good"]}, "not in its order.*'fine'.*row 2"),
        (["a", "b"], {"order": "ab"}, "order must list"),
        (["a", "b"], {"order": ["a", "A"]}, "different answers"),
        (range(50), {"as_answers": True}, "limit is 30"),
    ],
)
def test_bad_answers_are_named(given, options, words):
    with pytest.raises(sdp.SurveyError, match=words):
        read_response(pd.DataFrame({"y": given}), "y", **options)


def test_value_labels_name_the_answers_and_keep_their_codes(tmp_path):
    table = pd.DataFrame({"y": [1, 2, 2, 1, 2]})
    table.to_stata(tmp_path / "s.dta", write_index=False, value_labels={"y": {1: "Yes", 2: "No"}})
    survey = read_survey("y", tmp_path / "s.dta", population=50)
    assert (survey.scale.labels, survey.scale.values) == (("Yes", "No"), (1, 2))
    assert [survey.scale.find(answer) for answer in ("yes", "1", "no", "0")] == [0, 0, 1, -1]


@pytest.mark.parametrize(
    ("text", "terms", "groups"),
    [
        ("y ~ (1 | a)", "1", [("a",)]),
        ("y ~ (1|a) + x + (1 | `b + c`:a) + I(z | w)", "x + I(z | w)", [("a",), ("b + c", "a")]),
        ("y ~ 1 + (1 | a/b) + (1 || b:a)", "1", [("a",), ("a", "b")]),
        ("y ~ (x + z):w + (1 | a) - x:w", "(x + z):w - x:w", [("a",)]),
    ],
)
def test_group_terms_are_split_off(text, terms, groups):
    formula = parse_formula(text, with_groups=True)
    assert (" ".join(formula.terms.split()), list(formula.groups)) == (terms, groups)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("y ~ (0 | a)", "Cannot read"),
        ("y ~ (1 - x | a)", "Cannot read"),
        ("y ~ (1 | log(a))", "Cannot read"),
        ("y ~ (1 | a:)", "Cannot read"),
        ("y ~ x - (1 | a)", r"Add a group as \+"),
        ("y ~ x * (1 | a)", r"Add a group as \+"),
        ("y ~ (1 | y)", "both sides"),
    ],
)
def test_bad_group_terms_are_named(text, words):
    with pytest.raises(sdp.SurveyError, match=words):
        parse_formula(text, with_groups=True)


CELLS = pd.MultiIndex.from_product([list("ab"), list("uvw"), ["01", "02"]], names=["area", "g", "h"])
CELLS = CELLS.to_frame(index=False).assign(N=10, region=lambda table: table["area"].str.upper())
SAMPLE = (
    CELLS.loc[CELLS.index.repeat(2), ["area", "g", "h"]].assign(y=["yes", "no"] * 12).reset_index(drop=True)
)


def cells_of(survey):
    """Each cell's area and levels, with its sizes in the sample and the population."""
    names = np.concatenate(survey.group_levels)
    return pd.DataFrame(names[survey.cell_levels]).assign(
        area=survey.cell_leaf,
        n=np.bincount(survey.unit_cell, minlength=len(survey.cell_leaf)),
        N=np.bincount(survey.row_cell, survey.row_size),
    )


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.permutations(range(24)), st.permutations(range(12)))
def test_levels_do_not_depend_on_the_order_of_rows_or_the_spelling_of_codes(units, rows):
    formula = "y ~ (1 | g) + (1 | g:h) + (1 | area)"
    sample = SAMPLE.iloc[list(units)].astype({"h": int})
    found = read_survey(formula, sample, population=CELLS.iloc[list(rows)], area="area")
    expected = read_survey(formula, SAMPLE, population=CELLS, area="area")
    assert found.groups == ("g", "g:h") and found.group_levels[1][:2] == ("u:01", "u:02")
    pd.testing.assert_frame_equal(cells_of(found), cells_of(expected))
    np.testing.assert_array_equal(found.unit_levels, expected.unit_levels)


@pytest.mark.filterwarnings("ignore:The population's sizes are added up")
def test_a_finer_table_is_summed():
    survey = read_survey("y ~ (1 | g)", SAMPLE, population=CELLS, area="area")
    assert cells_of(survey)[["n", "N"]].drop_duplicates().to_numpy().tolist() == [[4, 20]]


@pytest.mark.parametrize("formula", ["y ~ (1 | g) + (1 | h)", "y ~ g + h"])
def test_cells_that_are_missing_or_too_small_are_raised_to_their_sample(formula):
    table = CELLS.assign(N=np.where(CELLS.index == 7, 1, 10)).drop(2)
    with pytest.warns(sdp.DataWarning, match="lacks 2 of the 12 sampled cells.*adds 3"):
        survey = read_survey(formula, SAMPLE, population=table, area="area")
    grouping = group_population(survey, ["region", "g", "h"])
    assert grouping.sizes.tolist() == [10, 10, 2, 10, 10, 10, 10, 2, 10, 10, 10, 10]
    assert (grouping.sampled == 2).all()


def test_many_short_cells_mean_that_the_tables_disagree():
    with pytest.raises(sdp.SurveyError, match=r"lacks 4 of the 12 .*the tables disagree"):
        read_survey("y ~ (1 | g:h)", SAMPLE, population=CELLS.drop([1, 2, 7, 10]), area="area")
