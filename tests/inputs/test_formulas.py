import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pysurvdp.errors import DataWarning, SurveyError
from pysurvdp.inputs.formula.formulas import Formula, parse_formula
from pysurvdp.inputs.formula.matrices import design_matrices

SAMPLE = pd.DataFrame(
    {"x": [1.5, 2.0, 4.0, 8.0, 3.0, 7.1], "g": list("babcca"), "year": [2020, 2021] * 3, "y": range(6)}
)
POPULATION = pd.DataFrame({"x": [2.0, 5.0], "g": ["c", "b"], "year": [2021.0, 2021.0]})


def design(terms, sample=SAMPLE, population=POPULATION):
    return design_matrices(parse_formula(f"y ~ {terms}"), sample, population)[:3]


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("log(y) + 1", Formula("log(y) + 1", "1", ())),
        ("y ~ 1", Formula("y", "1", ())),
        ("y ~ x - x", Formula("y", "1", ())),
        ("`a ~ b`~ `c d` * log(sch.wide)", Formula("a ~ b", "`c d` * log(sch.wide)", ("c d", "sch.wide"))),
        ("y ~ class + log + C", Formula("y", "class + log + C", ("class", "log", "C"))),
    ],
)
def test_parsing(text, expected):
    assert parse_formula(text) == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("log(y) ~ x", "one column"),
        ("y + z ~ x", "one column"),
        ("~ x", "one column"),
        ("y ~", "nothing after"),
        ("y ~ x - 1", "intercept"),
        ("y ~ 0 + x", "intercept"),
        ("y ~ x + y", "both sides"),
        ("y ~ x + (1 | g)", "cannot hold '|'"),
        ("y ~ .", "Only fit and fit_areas"),
        ("y ~ x z", "Cannot read"),
        ("y ~ log(x", "Cannot read"),
        ("y ~ 'x'", "backticks"),
        ("y ~ print(x)", r"cannot use print\(\)"),
        ("y ~ np.load('f')", "cannot use"),
        ("y ~ I(x.sum())", "cannot use"),
        ("y ~ I((x).T)", "cannot hold"),
        ("y ~ {x}", "cannot hold"),
        ("y ~ C(x > 1)", "column's name"),
        ("y ~ x + x^2", r"I\(x\^2\)"),
        ("y ~ log(x)**2", "would be ignored"),
    ],
)
def test_bad_formulas_are_refused(text, message):
    with pytest.raises(SurveyError, match=message):
        parse_formula(text)


def test_the_population_is_coded_like_the_sample():
    names, sample, population = design("g + scale(x) + factor(year)")
    assert names == ["g[T.b]", "g[T.c]", "scale(x)", "C(year)[T.2021]"]
    z = (POPULATION.x - SAMPLE.x.mean()) / SAMPLE.x.std()
    np.testing.assert_allclose(population, [[0, 1, z[0], 1], [1, 0, z[1], 1]])
    np.testing.assert_array_equal(sample[:, 0], SAMPLE.g == "b")


def test_transforms():
    names, _, population = design("I(x^2) + np.log(x) + C(g, Treatment('c'))")
    assert names[2:] == ["C(g, Treatment('c'))[T.a]", "C(g, Treatment('c'))[T.b]"]
    np.testing.assert_allclose(population, [[4, np.log(2), 0, 0], [25, np.log(5), 0, 1]])
    assert design("bs(x, df=3)")[2].shape == (2, 3)
    np.testing.assert_array_equal(design("I(x > 3)")[2], [[0], [1]])
    assert design("1")[1].shape == (6, 0)


def test_declared_order_sets_the_reference_and_unused_levels_go():
    sample = SAMPLE.assign(g=pd.Categorical(SAMPLE.g, list("zcba")), year=pd.Categorical(SAMPLE.year))
    names, _, population = design("g + year", sample)
    assert names == ["g[T.b]", "g[T.a]", "year[T.2021]"]
    np.testing.assert_array_equal(population, [[0, 0, 1], [1, 0, 1]])


@pytest.mark.parametrize(
    ("terms", "sample", "population", "message"),
    [
        ("z", {"z": np.nan}, {"z": 1}, "'z' is empty in the sample"),
        ("x", {}, {"x": [1, np.inf]}, "'x' of the population has infinite"),
        ("log(x)", {}, {"x": [1, 0]}, r"'log\(x\)' is undefined.*row 1 of the population"),
        ("z", {"z": range(6)}, {}, "population has no column 'z'"),
        ("x", {}, {"x": ["1", "?"]}, "'x' holds numbers in the sample but text in the population"),
        ("bs(x, df=3)", {}, {"x": [1, 9]}, "spline.*sample's range.*lower_bound"),
        ("log(g)", {}, {}, "Cannot work out"),
    ],
)
def test_bad_covariates_are_named(terms, sample, population, message):
    with pytest.raises(SurveyError, match=message):
        design(terms, SAMPLE.assign(**sample), POPULATION.assign(**population))


def test_brackets_can_still_be_crossed_and_splines_widened():
    assert design("(x + year)^2")[0] == ["x", "year", "x:year"]
    for remedy in ("lower_bound=0, upper_bound=10", "extrapolation='clip'"):
        assert design(f"bs(x, df=3, {remedy})", population=POPULATION.assign(x=[1, 9]))[2].shape == (2, 3)


def test_codes_match_the_other_tables_numbers():
    padded, numbers = SAMPLE.assign(z=["01", "02", "10"] * 2), POPULATION.assign(z=[10, 2])
    for terms in ("z", "as.factor(z)"):
        names, _, population = design(terms, padded, numbers)
        assert [name.partition("[")[2] for name in names] == ["T.02]", "T.10]"]
        np.testing.assert_array_equal(population, [[0, 1], [1, 0]])
    np.testing.assert_array_equal(design("I(z)", padded, numbers)[2], [[10], [2]])
    factor = SAMPLE.assign(z=pd.Categorical(["1", "2", "10"] * 2, ["10", "2", "1"]))
    assert design("z", factor, numbers)[0] == ["z[T.2]", "z[T.1]"]


def test_many_padded_values_are_numbers_with_a_warning():
    table = pd.DataFrame({"age": [f"{age:02}" for age in range(20)]})
    with pytest.warns(DataWarning, match=r"leading zeros.*C\(age\)"):
        np.testing.assert_array_equal(design("age", table, table)[1][:, 0], range(20))


def test_a_stray_word_does_not_make_a_factor():
    table = pd.DataFrame({"x": [*map(str, range(20)), "n/a"] * 2})
    with pytest.raises(SurveyError, match="numbers as text beside 'n/a'"):
        design("x", table, table)
    assert len(design("C(x)", table, table)[0]) == 20


@settings(derandomize=True, max_examples=25, deadline=None)
@given(st.text(st.characters(exclude_characters="`", codec="utf-8"), min_size=2), st.permutations(range(6)))
def test_names_levels_and_row_order_change_nothing(word, order):
    def renamed(table):
        return table.assign(g=table.g + word).rename(columns={"x": word + "!"})

    _, sample, population = design("poly(x, 2) + g")
    names, moved, same = design(f"poly(`{word}!`, 2) + g", renamed(SAMPLE).iloc[order], renamed(POPULATION))
    assert word in names[0]
    np.testing.assert_array_equal(moved, sample[order])
    np.testing.assert_array_equal(same, population)


def test_rs_own_functions():
    table = pd.DataFrame({"x": [1.0, 2, 2, 3, 5, 8, 13], "g": list("abcabca"), "k": [1, 2, 3, 3, 2, 1, 1]})

    def terms(text, population=table):
        return design_matrices(parse_formula(f"y ~ {text}"), table, population).population

    np.testing.assert_array_equal(
        terms("ifelse(g %in% c('a', 'c'), x, -1)")[:, 0], table["x"].where(table["g"] != "b", -1)
    )
    np.testing.assert_array_equal(
        terms("ifelse(x > 4, 'high', ifelse(x > 1, 'mid', 'low'))").T,
        [table["x"] == 1, table["x"].between(2, 4)],
    )
    np.testing.assert_array_equal(terms("relevel(g, ref = 'b')").T, [table["g"] == "a", table["g"] == "c"])
    np.testing.assert_array_equal(terms("relevel(factor(k), '3')").T, [table["k"] == 1, table["k"] == 2])
    # The natural spline with the knots 1, 3 and 13, as a truncated power series.
    x = np.linspace(-5, 20, 7)
    cubes = [(np.maximum(x - knot, 0) ** 3 - np.maximum(x - 13, 0) ** 3) / (13 - knot) for knot in (1, 3)]
    both = np.column_stack([np.ones(7), x, cubes[0] - cubes[1], terms("ns(x, df = 2)", table.assign(x=x))])
    assert np.linalg.matrix_rank(both) == 3 and np.linalg.matrix_rank(both[:, [0, 3, 4]]) == 3
    with pytest.raises(SurveyError, match="%in% takes a column"):
        terms("I(x + 1 %in% c(2))")
    np.testing.assert_array_equal(terms("I(x %in% 2:5):k")[:, -1], table["x"].between(2, 5) * table["k"])
    with pytest.raises(SurveyError, match=r"inside I\(\)"):
        terms("g %in% c('a', 'c')")
