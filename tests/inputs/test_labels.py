import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pysurvdp import DataWarning, SurveyError
from pysurvdp.errors import recording
from pysurvdp.inputs.labels.matching import code_labels, match_labels

pytestmark = pytest.mark.filterwarnings("error")


def found(sample, population):
    matched = match_labels(pd.DataFrame({"a": sample}), pd.DataFrame({"a": population}), ["a"])
    return matched.labels["a"][matched.sample].tolist()


SEVENS = [[7], [7.0], ["7"], ["7.0"], [" 7"], ["007"], pd.Categorical([7]), pd.array([7], dtype="UInt8")]


@pytest.mark.parametrize("population", SEVENS)
def test_sevens_match_and_keep_the_populations_spelling(population):
    table = pd.DataFrame({"a": population})
    for sample in SEVENS:
        pd.testing.assert_frame_equal(match_labels(pd.DataFrame({"a": sample}), table, ["a"]).labels, table)


@pytest.mark.parametrize(
    ("sample", "label"),
    [
        ("los  angeles", "Los Angeles"),
        ("LosAngeles", "Los Angeles"),
        ("Kern Co.", "Kern Co"),
        (1001, "01001"),
        ("d1", "D 01"),
        ("1e+05", "100000"),
        ("Cote d’Or", "Cote d'Or"),
        (np.float32(0.1), "0.1"),
        (True, "TRUE"),
        (pd.Timestamp("2024-01-02"), "2024-01-02"),
    ],
)
def test_labels_that_are_alike_match(sample, label):
    assert found([sample], ["other", label]) == [label]


@pytest.mark.parametrize(
    ("sample", "label"),
    [
        ("1E5", "100000"),
        ("1 11", "11 1"),
        ("a1.05", "a1.5"),
        (-1, "1"),
        (2**53 + 1, 2.0**53),
        ("a-1", "a1.1"),
    ],
)
def test_different_labels_do_not(sample, label):
    with pytest.raises(SurveyError, match=r"population lacks .*in row 0"):
        found([sample], [label])


@pytest.mark.parametrize(
    ("sample", "population"),
    [(1, ["01", "1"]), ("001", ["01", "1"]), ("AB", ["ab", "Ab"])],
)
def test_ambiguous_labels_are_reported(sample, population):
    with pytest.raises(SurveyError, match="could be any of"):
        found([sample], population)
    with pytest.warns(DataWarning, match="kept apart"):
        assert found(population, population) == population


def test_the_nested_labels_of_the_survey_package_are_different_unless_one_side_is_a_number():
    assert found(["1.10", "1.1"], ["1.1", "1.10"]) == ["1.10", "1.1"]
    with pytest.raises(SurveyError, match="could be any of"):
        found([1.1], ["1.1", "1.10"])


@pytest.mark.parametrize(
    ("sample", "label"),
    [("bouake", "Bouaké"), ("san pedro", "San-Pédro"), ("Lodz", "Łódź"), (1001, "0500000US01001")],
)
def test_accents_punctuation_and_prefixes_match_with_a_warning(sample, label):
    with pytest.warns(DataWarning, match=f"{sample} to {label}"):
        assert found([sample], ["other", label]) == [label]


def test_a_loose_match_must_be_the_only_one_and_a_failed_one_shows_both_spellings():
    assert found(["Pena"], ["Peña", "Pena"]) == ["Pena"]
    with pytest.raises(SurveyError, match="could be any of"):
        found(["Ha"], ["Hà", "Hạ"])
    with pytest.raises(SurveyError, match=r"'Boake'.*such as 'Bouaké'"):
        found(["Boake"], ["Man", "Bouaké"])


def test_several_spellings_in_the_sample_are_reported():
    with pytest.warns(DataWarning, match="'01', '1'"):
        assert found(["01", "1"], [1, 2]) == [1, 1]
    assert found(["a\xa0b", "a b"], ["a b"]) == ["a b", "a b"]
    assert found(["a ", "a", 7, "7.0"], ["a", "7"]) == ["a", "a", "7", "7"]


def test_inner_labels_are_compared_within_their_outer_area():
    population = pd.DataFrame({"a": ["x", "y"], "b": ["01", "1"]})
    sample = pd.DataFrame({"a": ["Y", "x"], "b": [1, 1]})
    assert match_labels(sample, population, ["a", "b"]).sample.tolist() == [1, 0]
    with pytest.warns(DataWarning, match="column 'a'.*kept apart"):
        code_labels(pd.DataFrame({"a": ["x", "X"], "b": [1, 2]}), ["a", "b"], role="population")


@pytest.mark.parametrize("empty", [None, np.nan, "", "  "])
def test_empty_labels_are_refused(empty):
    with pytest.raises(SurveyError, match="sample is empty in row 1"):
        found([1, empty], [1])


def test_natural_order():
    order = ["-3", "1.5", "2", "10", "area 2", "Area 10", "b", "C"]
    assert code_labels(pd.DataFrame({"a": order[::-1]}), ["a"], role="sample")[0]["a"].tolist() == order
    bands = pd.DataFrame({"a": pd.Categorical(["high", "low"], ["low", "high"])})
    assert code_labels(bands, ["a"], role="sample")[1].tolist() == [1, 0]


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    st.lists(st.tuples(st.integers(-20, 120), st.floats(-1e20, 1e20)), min_size=1, max_size=20), st.randoms()
)
def test_numbers_and_text_give_one_order_whatever_the_rows(rows, random):
    rows = [(a, b + 0.0) for a, b in rows]
    shuffled = random.sample(rows, len(rows))
    rank = sorted(set(rows)).index
    sample, population = (pd.DataFrame(part, columns=["a", "b"]) for part in (rows, shuffled))
    for left, right in [(sample, population), (sample, population.map(repr)), (sample.map(repr), population)]:
        with recording(silent=True) as notes:
            matched = match_labels(left, right, ["a", "b"])
        assert all("over 15 digits" in note for note in notes)
        assert matched.sample.tolist() == list(map(rank, rows))
        assert matched.population.tolist() == list(map(rank, shuffled))
