"""Formulas mean what they mean in R, and their size is limited."""

import numpy as np
import pandas as pd
import pytest
from scipy.interpolate import CubicSpline

from pysurvdp.errors import SurveyError
from pysurvdp.inputs.formula.formulas import parse_formula
from pysurvdp.inputs.formula.matrices import design_matrices

TABLE = pd.DataFrame(
    {
        "a": [0.5, 2, 2, 4, 0.25, 8],
        "b": [4.0, 4, 2, 16, 2, 0.5],
        "flag": [True, False, True, True, False, False],
        "g": pd.Categorical(list("121122")),
    }
)


def design(terms, table=TABLE):
    names, sample, population = design_matrices(parse_formula(f"y ~ {terms}"), table, table.copy())[:3]
    np.testing.assert_array_equal(sample, population)
    return names, sample


@pytest.mark.parametrize(
    ("terms", "in_r"),
    [
        ("I((a > 1) + (b > 2))", [1, 2, 1, 2, 0, 1]),
        ("I((a > 1) - (b > 2))", [-1, 0, 1, 0, 0, 1]),
        ("I(-(a > 1))", [0, -1, -1, -1, 0, -1]),
        ("exp(a > 1)", [1, np.e, np.e, np.e, 1, np.e]),
        ("I(a > 1 & b > 2)", [0, 1, 0, 1, 0, 0]),
        ("I(!a > 1 | b > 2 & flag)", [1, 0, 0, 1, 1, 0]),
        ("I(a & flag)", [1, 0, 1, 1, 0, 0]),
        ("I(a > 1 & log(a - 1) > 0)", [0, 0, 0, 1, 0, 1]),
        ("I((g == 1) + (a == '2') + (g != '2'))", [2, 1, 3, 2, 0, 0]),
        ("log(a, 2)", [-1, 1, 1, 2, -2, 3]),
        ("log(a, base=4)", [-0.5, 0.5, 0.5, 1, -1, 1.5]),
        ("log(a, b)", [-0.5, 0.5, 1, 0.5, -2, -3]),
        ("pmax(a, 1, b)", [4, 4, 2, 16, 2, 8]),
        ("minimum(a, 3, b)", [0.5, 2, 2, 3, 0.25, 0.5]),
        ("I(-a^2 * 2^-1)", [-0.125, -2, -2, -8, -0.03125, -32]),
        ("scale(a, center=2, scale=FALSE)", [-1.5, 0, 0, 2, -1.75, 6]),
    ],
)
def test_values_are_rs(terms, in_r):
    np.testing.assert_allclose(design(terms)[1][:, 0], in_r, rtol=1e-14)


def test_names_show_the_formula_and_nested_transforms_remember_the_sample():
    terms = "I((a > 1) & (b > 2)) + log(a, b) + b + I(scale(a)^2)"
    names, sample = design(terms)
    assert names == ["I((a > 1) & (b > 2))", "log(a, b)", "b", "I(scale(a) ** 2)"]
    np.testing.assert_array_equal(sample[:, 2], TABLE.b)
    _, _, two = design_matrices(parse_formula(f"y ~ {terms}"), TABLE, TABLE[:2])[:3]
    np.testing.assert_array_equal(two, sample[:2])


@pytest.mark.parametrize(("logical", "values"), [("flag", TABLE.flag), ("I(b > 2)", TABLE.b > 2)])
def test_a_logical_without_its_margin_has_a_slope_for_each_level(logical, values):
    names, sample = design(f"a:{logical}")
    assert names == [f"a:{logical}[False]", f"a:{logical}[True]"]
    np.testing.assert_array_equal(sample.T, [TABLE.a * ~values, TABLE.a * values])
    assert design(f"a * {logical}")[0] == ["a", logical, f"a:{logical}"]


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("sqrt(a, b)", "one argument"),
        ("I(a, b)", "one argument"),
        ("log(a, 2, b)", "Cannot work out"),
        ("I(1 < a < 3)", "chained"),
        ("I(a - a[1])", "pick elements"),
        ("scale(a, b)", "first argument"),
        ("poly(a, 1.5)", "whole number"),
        ("I(log(a - 1) > 0)", "undefined"),
        ("I(a * (-8)^(1/3))", "undefined"),
        ("I(a + 9^9^9^9)", "infinite"),
        ("I(g + 1)", "only be compared"),
    ],
)
def test_what_r_would_not_compute_is_refused(terms, message):
    with pytest.raises(SurveyError, match=message):
        design(terms)


def test_a_natural_spline_shares_the_intercept():
    table = pd.DataFrame({"x": np.linspace(0, 3, 31), "z": np.cos(np.arange(31))})
    names, basis = design("cr(x, df=4)", table)
    assert names == [f"cr(x, df=4)[{column}]" for column in (2, 3, 4)]
    np.testing.assert_allclose(
        basis, CubicSpline(range(4), np.eye(4), bc_type="natural")(table.x)[:, 1:], atol=1e-12
    )
    for terms, width in {"z:cr(x, 4)": 4, "z * cr(x, 4)": 7, "cr(x, 4, constraints='center')": 4}.items():
        assert len(design(terms, table)[0]) == width


@pytest.mark.parametrize(
    "terms",
    [
        "bs(x, df=1000000)",
        "bs(x, degree=10^6)",
        "cr(x, 1e6)",
        "poly(x, 1000)",
        "I(2 * poly(x, 10^9))",
        "bs(x, df=40):cr(x, df=40)",
        "C(x)",
        "g:h",
        "*".join(f"I(x > {i})" for i in range(40)),
    ],
    ids=lambda terms: terms[:30],
)
def test_too_many_coefficients_are_refused_before_any_is_made(terms, monkeypatch):
    monkeypatch.setattr("formulaic.model_matrix", None)
    x = np.arange(1600)
    with pytest.raises(SurveyError, match="more than 1,000 coefficients"):
        design(terms, pd.DataFrame({"x": x, "g": pd.Categorical(x % 40), "h": pd.Categorical(x // 40)}))


def test_the_limit_counts_exactly(monkeypatch):
    x = np.arange(60)
    table = pd.DataFrame({"x": np.sqrt(x), "g": pd.Categorical(x % 3), "h": x % 4})
    terms = "g * C(h) + g:poly(x, 2)"
    monkeypatch.setattr("pysurvdp.inputs.formula.expansion.MOST_COEFFICIENTS", 18)
    assert len(design(terms, table)[0]) == 17
    monkeypatch.setattr("pysurvdp.inputs.formula.expansion.MOST_COEFFICIENTS", 17)
    with pytest.raises(SurveyError, match="more than 17"):
        design(terms, table)
    with pytest.raises(SurveyError, match="crosses too many"):
        parse_formula("y ~ (a + b + c)^40")
