"""The calls in a formula, such as ``I((a > 1) + log(b, 2))``, with the meanings that R gives them.

Python parses a call, with ``and``, ``or`` and ``not`` for ``&``, ``|`` and ``!``, which gives R's precedence.
Each operator then becomes a function of this module, since NumPy's differ on logicals, text and NaN.
"""

import ast
import copy
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError

_UNARY = ("abs", "cos", "exp", "log10", "log1p", "log2", "sin", "sqrt")
MATHS = tuple(sorted((*_UNARY, "ifelse", "log", "maximum", "minimum")))
TRANSFORMS = ("C", "I", "Treatment", "bs", "center", "cr", "ns", "poly", "relevel", "scale")
_ARITHMETIC = {"Add": np.add, "Sub": np.subtract, "Mult": np.multiply, "Div": np.divide, "Pow": np.power}
_ORDERINGS = {"Lt": np.less, "LtE": np.less_equal, "Gt": np.greater, "GtE": np.greater_equal}
_BASES = {"bs": ("df", "knots", "degree"), "cr": ("df", "knots"), "ns": ("df", "knots"), "poly": ("degree",)}
"""The settings that fix a basis's number of columns, in their order after the first argument."""


@dataclass(frozen=True)
class Call:
    code: str
    """What formulaic evaluates."""
    label: str
    """What the coefficients' names show."""
    width: int
    """Its number of columns, unless it gives categories."""
    alias: str | None
    """The column that it passes on unchanged, as C() does."""
    logical: bool
    spans_constant: bool


def translate(code: str) -> Call:
    """Check one outermost call, and give it R's meaning. Raises SyntaxError or SurveyError."""
    tree = ast.parse(code, mode="eval").body
    label = ast.unparse(_Symbols().visit(copy.deepcopy(tree))).replace("~", "!").replace(" in ", " %in% ")
    tree = _Vectors().visit(tree)
    inner = tree
    while isinstance(inner, ast.Call) and _name(inner) in ("C", "I", "relevel") and inner.args:
        inner = inner.args[0]
    logical = isinstance(inner, ast.Compare | ast.BoolOp) or isinstance(getattr(inner, "op", None), ast.Not)
    translator = _Translator()
    translated = ast.unparse(translator.visit(tree))
    alias = inner.id if isinstance(inner, ast.Name) else None
    return Call(translated, label, translator.width, alias, logical, translated.startswith("_spanning("))


def functions() -> dict[str, Callable[..., Any]]:
    """What translated code calls, apart from formulaic's transforms."""
    from formulaic.utils.stateful_transforms import stateful_transform

    named: dict[str, Callable[..., Any]] = {name: partial(_apply, getattr(np, name)) for name in _UNARY}
    named |= {f"_{name}": partial(_apply, function) for name, function in _ARITHMETIC.items()}
    named |= {f"_{name}": partial(_compare, function) for name, function in _ORDERINGS.items()}
    return named | {
        "log": _log,
        "ifelse": _if_else,
        "ns": stateful_transform(_natural_spline),
        "_level": lambda values, level: level if _is_text(values) else float(level),
        "_In": lambda values, options: reduce(np.maximum, [_equal(values, each) for each in options]),
        "maximum": lambda *values: reduce(np.maximum, map(_numbers, values)),
        "minimum": lambda *values: reduce(np.minimum, map(_numbers, values)),
        "_USub": partial(_apply, np.negative),
        "_UAdd": _numbers,
        "_Eq": _equal,
        "_NotEq": lambda left, right: 1 - _equal(left, right),
        "_Not": _not,
        "_And": _and,
        "_Or": lambda *values: _not(_and(*map(_not, values))),
        "_logical": _logical,
        "_spanning": _spanning,
    }


def _name(node: ast.Call) -> str:
    return node.func.id if isinstance(node.func, ast.Name) else ""


def _uses_column(node: ast.AST) -> bool:
    return any(isinstance(part, ast.Name) and part.id.startswith("_c") for part in ast.walk(node))


class _Symbols(ast.NodeTransformer):
    """Puts the symbols back for and, or and not."""

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.expr:
        symbol = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return reduce(lambda left, right: ast.BinOp(left, symbol, right), map(self.visit, node.values))

    def visit_Not(self, node: ast.Not) -> ast.AST:
        return ast.Invert()


class _Vectors(ast.NodeTransformer):
    """R's c(a, b) is [a, b]."""

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        return ast.List(node.args) if _name(node) == "c" and not node.keywords else node


class _Translator(ast.NodeTransformer):
    def __init__(self) -> None:
        self.width = 1

    def _operation(self, operator: ast.AST, *operands: ast.expr) -> ast.Call:
        return ast.Call(ast.Name(f"_{type(operator).__name__}"), [self.visit(part) for part in operands], [])

    def visit_BinOp(self, node: ast.BinOp) -> ast.Call:
        return self._operation(node.op, node.left, node.right)

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.Call:
        return self._operation(node.op, node.operand)

    def visit_BoolOp(self, node: ast.BoolOp) -> ast.Call:
        return self._operation(node.op, *node.values)

    def visit_Compare(self, node: ast.Compare) -> ast.Call:
        if len(node.ops) > 1:
            raise SurveyError("comparisons cannot be chained; write a < x & x < b")
        if isinstance(node.ops[0], ast.In) and (
            isinstance(node.left, ast.BinOp | ast.UnaryOp) or not getattr(node.comparators[0], "elts", ())
        ):
            raise SurveyError("%in% takes a column and some values, as in x %in% c('a', 'b')")
        return self._operation(node.ops[0], node.left, node.comparators[0])

    def visit_Subscript(self, node: ast.AST) -> ast.AST:
        raise SurveyError("it cannot pick elements with [ ]")

    def visit_Starred(self, node: ast.AST) -> ast.AST:
        raise SurveyError("'*' needs a value on each side")

    def visit_Call(self, node: ast.Call) -> ast.Call:
        name, keywords = _name(node), [keyword.arg for keyword in node.keywords]
        if name not in MATHS + TRANSFORMS or None in keywords:
            raise SurveyError("an operator or its operand is missing")
        if name in (*_UNARY, "I", "center") and (len(node.args) != 1 or keywords):
            raise SurveyError(f"{name}() takes one argument")
        if name in TRANSFORMS and any(map(_uses_column, [*node.args[1:], *node.keywords])):
            raise SurveyError(f"only the first argument of {name}() can use a column")
        if name == "ifelse" and (len(node.args) != 3 or keywords):
            raise SurveyError("ifelse() takes a condition and two values")
        if name == "relevel":
            return self._relevelled([*node.args, *(each.value for each in node.keywords)], keywords)
        self.generic_visit(node)
        if name in _BASES:
            self.width = max(self.width, _basis_width(node))
        if name == "cr" and len(node.args) < 6 and "constraints" not in keywords:
            return ast.Call(ast.Name("_spanning"), [node], [])
        return node

    def _relevelled(self, parts: list[ast.expr], keywords: list[str | None]) -> ast.Call:
        column = parts[0] if parts else None
        if isinstance(column, ast.Call) and _name(column) == "C" and len(column.args) == 1:
            column = column.args[0]
        if not isinstance(column, ast.Name) or len(parts) != 2 or keywords not in ([], ["ref"]):
            raise SurveyError("relevel() takes a column and its first level, as in relevel(x, ref = 'b')")
        level = ast.Call(ast.Name("_level"), [column, self.visit(parts[1])], [])
        return ast.Call(ast.Name("C"), [column, ast.Call(ast.Name("Treatment"), [level], [])], [])


def _basis_width(node: ast.Call) -> int:
    """The number of columns of a spline or polynomial. Its counts become whole constants in `node`."""
    name = _name(node)
    given = dict(zip(_BASES[name], node.args[1:], strict=False))
    given |= {keyword.arg: keyword.value for keyword in node.keywords if keyword.arg in _BASES[name]}
    counts = {"df": 0, "knots": 0, "degree": 3 if name == "bs" else 1}
    for setting, part in given.items():
        if setting == "knots":
            counts[setting] = len(getattr(part, "elts", ()))
            continue
        try:
            with np.errstate(all="ignore"):
                value = float(eval(ast.unparse(part), {"__builtins__": {}}, functions()))
        except (NameError, TypeError, ValueError, OverflowError):
            value = np.nan
        if not value.is_integer() or value < 0:
            raise SurveyError(f"{setting} in {name}() must be a whole number")
        counts[setting] = int(value)
        node.args = [ast.Constant(int(value)) if other is part else other for other in node.args]
        for keyword in node.keywords:
            if keyword.value is part:
                keyword.value = ast.Constant(int(value))
    return counts["df"] or counts["knots"] + (2 if name == "cr" else counts["degree"])


def _spanning(basis: Any) -> Any:
    """A natural spline's columns add up to 1, so one is dropped wherever a factor's level would be."""
    from formulaic import FactorValues

    return FactorValues(basis, spans_intercept=True, drop_field=1)


def _natural_spline(values: Any, df: int = 1, knots: Any = None, _state: Any = None) -> dict[int, Any]:
    """The curves that R's ns() spans: cubic between the sample's quantiles, and straight beyond its range."""
    from scipy.interpolate import CubicSpline

    x = _numbers(values)
    if "knots" not in _state:
        inner = np.quantile(x, np.arange(1, df) / df) if knots is None else knots
        _state["knots"] = np.unique([x.min(), *np.ravel(inner), x.max()]).tolist()
    ends = _state["knots"]
    curves = CubicSpline(ends, np.eye(len(ends))[:, 1:], bc_type="natural")
    inside = np.clip(x, ends[0], ends[-1])
    return dict(enumerate((curves(inside) + (x - inside)[:, None] * curves(inside, 1)).T, 1))


def _if_else(condition: Any, yes: Any, no: Any) -> Any:
    """Text gives a factor, with every level that either side can have."""
    condition = _numbers(condition)
    if not (_is_text(yes) and _is_text(no)):
        return np.where(np.isnan(condition), np.nan, np.where(condition != 0, _numbers(yes), _numbers(no)))
    levels = {
        level for side in (yes, no) for level in ([side] if isinstance(side, str) else side.cat.categories)
    }
    chosen = np.where(_logical(np.sign(np.abs(condition))) == "True", yes, no)
    return pd.Series(pd.Categorical(chosen, sorted(levels)))


def _logical(values: Any) -> Any:
    if np.isnan(values).any():
        raise ValueError("a comparison is undefined in some rows")
    return pd.Series(pd.Categorical.from_codes(np.asarray(values, dtype=int), pd.Index(["False", "True"])))


def _is_text(values: Any) -> bool:
    return np.asarray(values).dtype.kind in "OUS"


def _numbers(values: Any) -> Any:
    if _is_text(values):
        raise TypeError("text and categories can only be compared, with == or !=")
    return np.asarray(values, dtype=float)[()]


def _apply(function: Callable[..., Any], *values: Any) -> Any:
    return function(*map(_numbers, values))


def _log(values: Any, base: Any = np.e) -> Any:
    exact = {2.0: np.log2, 10.0: np.log10}.get(base) if np.ndim(base) == 0 else None
    return exact(_numbers(values)) if exact else np.log(_numbers(values)) / np.log(_numbers(base))


def _compare(function: Callable[..., Any], left: Any, right: Any) -> Any:
    """1 or 0, and undefined where either side is."""
    left, right = _numbers(left), _numbers(right)
    return np.where(np.isnan(left) | np.isnan(right), np.nan, function(left, right))


def _equal(left: Any, right: Any) -> Any:
    """As `_compare`. Beside a number, text stands for the number that it spells."""
    if _is_text(left) == _is_text(right):
        if _is_text(left):
            return np.asarray(np.asarray(left, dtype=object) == np.asarray(right, dtype=object), dtype=float)
        return _compare(np.equal, left, right)
    text, number = (left, _numbers(right)) if _is_text(left) else (right, _numbers(left))
    spelled = pd.to_numeric(np.atleast_1d(np.asarray(text, dtype=object)), errors="coerce")
    return np.where(np.isnan(number), np.nan, spelled == number)


def _not(values: Any) -> Any:
    return _compare(np.equal, values, 0)


def _and(*values: Any) -> Any:
    """False if any is false, even beside an undefined value."""
    false = reduce(np.logical_or, [_numbers(part) == 0 for part in values])
    return np.where(false, 0.0, reduce(np.multiply, [1 - _not(part) for part in values]))
