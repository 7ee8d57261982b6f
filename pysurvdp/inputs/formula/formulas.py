"""Formulas such as ``y ~ x1 + log(x2)``, and their design matrices.

formulaic evaluates parts of a formula as Python. So it never sees the user's text: it gets a rewritten
formula made of numbers, operators, listed functions and placeholders for every column name and string.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.text_cells import in_role
from pysurvdp.inputs.formula.covariate_coding import CodedCovariate, code_covariate
from pysurvdp.inputs.formula.expansion import check_coefficients, check_terms
from pysurvdp.inputs.formula.expressions import MATHS, TRANSFORMS, Call, functions, translate
from pysurvdp.inputs.formula.group_terms import Group, Slope, group_text, split_groups

_SYNONYMS = {"factor": "C", "as.factor": "C", "contr.treatment": "Treatment"}
_SYNONYMS |= {"pmax": "maximum", "pmin": "minimum"} | {f"np.{name}": name for name in MATHS}
_LOGIC = {"&": "and", "|": "or", "!": "not", "%in%": "in"}
_KEYWORDS = (
    "base",
    "center",
    "constraints",
    "degree",
    "df",
    "extrapolation",
    "knots",
    "lower_bound",
    "raw",
    "ref",
    "reference",
    "scale",
    "upper_bound",
)
_CONSTANTS = {"True": "True", "False": "False", "TRUE": "True", "FALSE": "False"}

_CHUNK = 2**12
_NAME = r"[^\W\d][\w.]*"
_SIDES = re.compile(rf"\s*(?:`([^`]+)`|({_NAME}))\s*~(.*)", re.DOTALL)
_TOKEN = re.compile(
    rf"""`(?P<quoted>[^`]+)` | (?P<text>'[^']*'|"[^"]*")
    | (?:splines::)?(?P<function>{_NAME})\s*\( | (?P<keyword>{_NAME})\s*=(?!=) | (?P<name>{_NAME})
    | (?P<plain>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)? | \*\* | [<>=!]= | [-+*/:^(),<>&\[\]])
    | (?P<other>%in%|\S)""",
    re.VERBOSE,
)


@dataclass(frozen=True)
class Formula:
    response: str
    terms: str
    """The covariates as the user wrote them; "1" if there are none."""
    columns: tuple[str, ...]
    """The data columns that those use."""
    groups: tuple[Group, ...] = ()
    """The terms (1 | group)."""
    dot: str = ""
    """The covariates as the user wrote them, if they hold a "." for all other columns. `terms` are the rest."""
    without: tuple[str, ...] = ()
    """The columns that the dot does not take: those that are subtracted, or are a term by themselves."""
    slopes: tuple[Slope, ...] = ()
    """Those that vary. Each is among the `terms` too."""

    @property
    def group_columns(self) -> tuple[str, ...]:
        groups = (*self.groups, *(group for _, group in self.slopes))
        return tuple(dict.fromkeys(column for group in groups for column in group))

    @property
    def right_side(self) -> str:
        fixed = [self.dot or self.terms] if self.dot or self.columns or not self.groups else []
        pooled = [
            *(("1", group) for group in self.groups),
            *((f"0 + {x}", group) for x, group in self.slopes),
        ]
        return " + ".join([*fixed, *(f"({left} | {group_text(group)})" for left, group in pooled)])


@dataclass
class _Rewritten:
    """A right side in which column i is called _c{i}_ and string i is called _s{i}_."""

    code: str = ""
    columns: list[str] = field(default_factory=list)
    strings: list[str] = field(default_factory=list)
    computed: set[str] = field(default_factory=set)
    """The columns that a function other than C() takes."""
    calls: dict[str, Call] = field(default_factory=dict)
    """The outermost calls, by their code."""

    def restore(self, text: str) -> str:
        """Put the user's words back into one of formulaic's names or messages."""
        if self.calls:
            codes = "|".join(map(re.escape, sorted(self.calls, key=len, reverse=True)))
            text = re.sub(codes, lambda found: self.calls[found[0]].label, text)
        words = {f"_c{i}_": column for i, column in enumerate(self.columns)}
        words |= {f"_s{i}_": repr(string) for i, string in enumerate(self.strings)}
        return re.sub(r"_[cs]\d+_", lambda found: words.get(found[0], found[0]), text)


def parse_formula(text: str, *, with_groups: bool = False, with_dot: bool = False) -> Formula:
    """Read "response ~ terms". Text without a tilde is a column's name, taken literally."""
    if not isinstance(text, str):
        raise SurveyError(f"A formula must be text, such as 'y' or 'y ~ x', not {type(text).__name__}.")
    if "~" not in text:
        return Formula(text, "1", ())
    sides = _SIDES.fullmatch(text)
    if sides is None:
        raise SurveyError(
            f"The left side of {text!r} must be one column. Put an odd name in backticks, and make a "
            "transformed response a column of its own."
        )
    response, (terms, groups, slopes) = sides[1] or sides[2], split_groups(sides[3].strip())
    if (groups or slopes) and not with_groups:
        raise SurveyError(
            f"Only fit and fit_areas take a term (1 | group), as {text!r} has. Make it a covariate, C(group)."
        )
    columns: tuple[str, ...] = ()
    without: tuple[str, ...] = ()
    dot, terms = _split_dot(terms, text, allowed=with_groups or with_dot)
    if terms != "1":
        rewritten = _rewrite(terms)
        products = [":".join(product) for product in _products(rewritten, dot or terms)]
        aliases = {column: f"_c{i}_" for i, column in enumerate(rewritten.columns)}
        columns = tuple(column for column, alias in aliases.items() if alias in " ".join(products))
        alone = {*products, *(code.removeprefix("C(").removesuffix(")") for code in products)}
        without = tuple(
            column for column, alias in aliases.items() if column not in columns or alias in alone
        )
    without = (*without, *(group[0] for group in groups if len(group) == 1)) if dot else ()
    formula = Formula(response, terms if columns else "1", columns, groups, dot, without, slopes)
    if response in (*columns, *formula.group_columns):
        raise SurveyError(f"{response!r} is on both sides of {text!r}. Take it off the right side.")
    return formula


def _split_dot(terms: str, text: str, *, allowed: bool) -> tuple[str, str]:
    """The terms if they hold a dot, or else nothing; and the terms with 1 in the dot's place."""
    dots = [token for token in _TOKEN.finditer(terms) if token[0] == "."]
    dots = [dot for dot in dots if not terms[dot.end() : dot.end() + 1].isalpha()]
    if not dots:
        return "", terms
    if not allowed:
        raise SurveyError(f"Only fit and fit_areas take a '.', as {text!r} has. Name each covariate.")
    before, after = terms[: dots[0].start()], terms[dots[0].end() :]
    marks = [token[0][-1] for token in _TOKEN.finditer(before)]
    alone = marks[-1:] in ([], ["+"]) and after.lstrip()[:1] in ("", "+", "-")
    if len(dots) > 1 or not alone or marks.count("(") != marks.count(")"):
        raise SurveyError(
            f"In {text!r}, the '.' must be a term by itself, as in 'y ~ .', 'y ~ . - a' or 'y ~ . + a:b'."
        )
    return terms, f"{before}1{after}"


def own_effects(area: tuple[str, ...], time: str | None) -> list[Group]:
    """The columns of each effect that the model has anyway."""
    return [area[:1], area, *([(time,), (*area, time)] if time else [])]


def without_places(formula: Formula, area: tuple[str, ...], time: str | None) -> Formula:
    """The formula without the terms (1 | group) that the model has anyway: those of the areas and periods."""
    own = list(map(set, own_effects(area, time)))
    return replace(formula, groups=tuple(group for group in formula.groups if set(group) not in own))


class CodedTerms(NamedTuple):
    """The written-out terms, without the intercept."""

    names: list[str]
    sample: Floats
    population: Floats
    """Coded as the sample is."""
    sources: tuple[tuple[str, ...], ...] = ()
    """The columns that each term uses."""
    dropped: tuple[tuple[str, str], ...] = ()
    """The terms that the sample cannot tell from the others, each with the reason."""
    factors: tuple[str, ...] = ()
    """The columns whose values are levels."""


def design_matrices(
    formula: Formula, sample: pd.DataFrame, population: pd.DataFrame, *, complete: bool = False
) -> CodedTerms:
    """A term is at the sample's mean where a value of it is unknown, unless the tables must be `complete`.

    A column that is missing in some of the sample gets a term missing(column).
    """
    if not formula.columns:
        return CodedTerms([], np.empty((len(sample), 0)), np.empty((len(population), 0)))
    from formulaic import model_matrix

    rewritten = _rewrite(formula.terms)
    tables = {"sample": sample, "population": population}
    coded: dict[str, dict[str, Any]] = {role: {} for role in tables}
    found = {column: _code_column(rewritten, tables, column) for column in formula.columns}
    for column in formula.columns:
        alias = f"_c{rewritten.columns.index(column)}_"
        coded["sample"][alias], coded["population"][alias] = found[column].values
        for (role, table), unknown in zip(tables.items(), found[column].unknown, strict=True):
            if complete and unknown.any():
                raise SurveyError(
                    f"Covariate {column!r} is missing, or has a level that the sample lacks, in "
                    f"{in_role(table, unknown, role)}. Give each a sampled value, or leave it out of the formula."
                )
    frames = {role: pd.DataFrame(columns, copy=False) for role, columns in coded.items()}
    code = _checked_code(rewritten, formula.terms, sample, frames)
    context: dict[str, Any] = functions()
    context |= {f"_s{i}_": string for i, string in enumerate(rewritten.strings)}
    # Transforms such as scale() learn sums, whose last digits depend on the rows' order.
    ordered = frames["sample"].sort_values(list(frames["sample"].columns), ignore_index=True)
    try:
        with np.errstate(all="ignore"):
            spec = model_matrix(code, ordered, context=context, na_action="ignore").model_spec
            matrices = {role: _matrix(spec, frame, context) for role, frame in frames.items()}
    except Exception as error:  # A transform may raise anything at the arguments that a user gives it.
        if "extrapolation" in str(error) and "beyond" in str(error):
            raise SurveyError(
                f"A spline in {formula.terms!r} meets values beyond its bounds, which are by default the "
                "sample's range. Give lower_bound and upper_bound that hold the population's values, or "
                "extrapolation='clip'."
            ) from error
        raise SurveyError(f"Cannot work out {formula.terms!r}: {rewritten.restore(str(error))}") from error
    # Numbers are held as floats, but a level of C(year) should read 2020, not 2020.0.
    names = [rewritten.restore(re.sub(r"(\)\[T?\.?-?\d+)\.0\]", r"\1]", n)) for n in spec.column_names[1:]]
    sources, single = [], []
    for term, places in spec.term_indices.items():
        used = tuple(column for i, column in enumerate(rewritten.columns) if f"_c{i}_" in str(term))
        sources += [used] * (len(places) if used else 0)
        single += [(rewritten.restore(str(term)), "constant in the sample")] * (not places)
    matrices = dict(zip(tables, _at_means(list(matrices.values()), sources, found), strict=True))
    for role, matrix in matrices.items():
        for name, values in () if np.isfinite(matrix).all() else zip(names, matrix.T, strict=True):
            if (bad := ~np.isfinite(values)).any():
                raise SurveyError(
                    f"The term {name!r} is undefined or infinite in {in_role(tables[role], bad, role)}. "
                    "Correct the values, or change the formula."
                )
    gappy, pair = [column for column in found if found[column].missing[0].any()], list(matrices.values())
    if gappy:
        pair = [
            np.column_stack([x, *(found[name].missing[side] for name in gappy)])
            for side, x in enumerate(pair)
        ]
    written, names = len(names), names + [f"missing({column})" for column in gappy]
    sources += [(column,) for column in gappy]
    reasons = _redundant(names, pair[0])
    kept = [term for term in range(len(names)) if term not in reasons]
    if dropped := (*single, *((names[term], reasons[term]) for term in sorted(reasons) if term < written)):
        named = ", ".join(f"{name!r} ({reason})" for name, reason in dropped[:20])
        warn(f"The model drops {named}{' and more terms' * (len(dropped) > 20)}.")
    own, theirs = (np.ascontiguousarray(x[:, kept] if reasons else x) for x in pair)
    factors = tuple(column for column in found if found[column].is_factor)
    return CodedTerms(
        [names[at] for at in kept], own, theirs, tuple(sources[at] for at in kept), dropped, factors
    )


def _matrix(spec: Any, frame: pd.DataFrame, context: dict[str, Any]) -> Floats:
    """The terms without the intercept. Plain columns of numbers are their own terms, and need no formulaic."""
    names = list(spec.column_names[1:])
    if not all(name in frame and frame[name].dtype == float for name in names):
        return spec.get_model_matrix(frame, context=context).to_numpy(dtype=float)[:, 1:]
    columns, matrix = [frame[name].to_numpy() for name in names], np.empty((len(frame), len(names)))
    for start in range(0, len(frame) if names else 0, _CHUNK):
        matrix[start : start + _CHUNK] = np.array([column[start : start + _CHUNK] for column in columns]).T
    return matrix


def _at_means(
    pair: list[Floats], sources: Sequence[tuple[str, ...]], coded: dict[str, CodedCovariate]
) -> list[Floats]:
    """Both tables' terms, each at its mean in the rest of the sample where one of its columns is unknown."""
    if gappy := {column for column in coded if any(map(np.any, coded[column].unknown))}:
        pair = [np.array(x) for x in pair]
    for term, columns in enumerate(sources):
        if gappy.intersection(columns):
            lost = [np.any([coded[column].unknown[side] for column in columns], axis=0) for side in (0, 1)]
            mean = np.sort(pair[0][~lost[0], term]).sum() / max((~lost[0]).sum(), 1)
            pair[0][lost[0], term] = pair[1][lost[1], term] = mean
    return pair


def as_coded(formula: Formula, sample: pd.DataFrame, population: pd.DataFrame, column: str) -> Any:
    """A column of the sample as `design_matrices` takes it beside this population: floats, or categories."""
    found = _code_column(_rewrite(formula.terms), {"sample": sample, "population": population}, column)
    return pd.Series(found.values[0]).mask(found.missing[0]).array


def _code_column(rewritten: _Rewritten, tables: dict[str, pd.DataFrame], column: str) -> CodedCovariate:
    factor = f"C(_c{rewritten.columns.index(column)}_" in rewritten.code
    return code_covariate(tables, column, factor=factor, computed=column in rewritten.computed)


def _rewrite(terms: str) -> _Rewritten:
    result = _Rewritten()
    pieces: list[str] = []
    opened: list[str] = []  # The function of each open bracket; empty for one that only groups.
    after_group = False
    call_start = 0
    for token in _TOKEN.finditer(terms):
        kind = str(token.lastgroup)
        word = token[kind]
        if kind == "plain" and word in ("^", "**") and not any(opened) and not after_group:
            raise SurveyError(
                f"In {terms!r}, {word} crosses terms and would be ignored. Write a power as I(x^2)."
            )
        after_group = False
        in_call = any(opened)
        if token[0] == "(":
            opened.append("")
        elif token[0] == ")" and opened:
            after_group = not opened.pop()
        if kind == "function":
            if _SYNONYMS.get(word, word) not in MATHS + TRANSFORMS + ("c",) * in_call:
                raise SurveyError(
                    f"A formula cannot use {word}(). It can use {', '.join(TRANSFORMS + MATHS)}; "
                    "make anything else a column of its own."
                )
            if not in_call:
                call_start = len(pieces)
            opened.append(_SYNONYMS.get(word, word))
            pieces.append(opened[-1] + "(")
        elif kind == "keyword" and word in _KEYWORDS:
            pieces.append(word + "=")
        elif kind == "name" and word in _CONSTANTS:
            pieces.append(_CONSTANTS[word])
        elif kind in ("name", "quoted"):
            if word not in result.columns:
                result.columns.append(word)
            if set(opened) - {"", "C", "relevel"}:
                result.computed.add(word)
            pieces.append(f"_c{result.columns.index(word)}_")
        elif kind == "text":
            pieces.append(f"_s{len(result.strings)}_")
            result.strings.append(word[1:-1])
        elif in_call and word in _LOGIC:
            pieces.append(_LOGIC[word])
        elif kind == "plain":
            pieces.append("**" if word == "^" else word)
        else:
            raise SurveyError(
                f"A formula cannot hold {token[0]!r}, as {terms!r} does. Name each covariate, with an odd "
                "name in backticks. Add a group as + (1 | group); areas go in the argument area."
            )
        if in_call and not any(opened):
            call = _read_call(" ".join(pieces[call_start:]), terms)
            result.calls[call.code] = call
            pieces[call_start:] = [call.code]
    result.code = " ".join(pieces)
    return result


def _read_call(code: str, terms: str) -> Call:
    if re.search(r"\bC\((?! _c\d+_ [,)])", code):
        raise SurveyError(f"C() takes a column's name first, which it does not in {terms!r}.")
    try:
        return translate(code)
    except (SurveyError, SyntaxError, RecursionError, MemoryError) as error:
        reason = str(error) if isinstance(error, SurveyError) else "bad syntax"
        raise SurveyError(f"Cannot read the formula's right side, {terms!r}: {reason}.") from error


def _checked_code(
    rewritten: _Rewritten, terms: str, sample: pd.DataFrame, frames: dict[str, pd.DataFrame]
) -> str:
    """The code to evaluate, once its size is known to be within the limits.

    A logical is a factor, as in R. That differs from 0 and 1 only in an interaction whose margin is absent.
    """
    products = _products(rewritten, terms)
    margins = {frozenset(product) for product in [[], *products]}
    widths, spanning, recoded = {}, set(), {}
    logicals = {
        f"_c{i}_"
        for i, column in enumerate(rewritten.columns)
        if column in sample and pd.api.types.infer_dtype(sample[column]) == "boolean"
    }
    for code in {code for product in products for code in product}:
        call = rewritten.calls.get(code, Call(code, code, 1, code, logical=False, spans_constant=False))
        values = frames["sample"].get(call.alias or "")
        widths[code] = call.width
        if values is not None and (code.startswith("C(") or values.dtype == "category"):
            widths[code] = values.nunique()
        elif (call.logical or call.alias in logicals) and any(
            frozenset(product) - {code} not in margins for product in products if code in product
        ):
            widths[code], recoded[code] = 2, f"_logical({code})"
            rewritten.calls[recoded[code]] = call
        elif not call.spans_constant:
            continue
        spanning.add(code)
    check_coefficients(products, widths, spanning, max(map(len, frames.values())), terms)
    if not recoded:
        return rewritten.code
    return " + ".join(":".join(recoded.get(code, code) for code in product) for product in products)


def _products(rewritten: _Rewritten, terms: str) -> list[list[str]]:
    """The variables of each term that remains after any subtraction, without the intercept."""
    import formulaic

    if not rewritten.code:
        raise SurveyError("The formula has nothing after '~'. Write 'y ~ 1' for no covariates.")
    try:
        check_terms(rewritten.code, terms)
        parsed: Any = formulaic.Formula(rewritten.code)
        products = [[factor.expr for factor in term.factors] for term in parsed]
    except SurveyError:
        raise
    except Exception as error:  # formulaic's parser also lets SyntaxError and others through.
        reason = rewritten.restore(str(error).splitlines()[0]) if str(error) else "bad syntax"
        raise SurveyError(f"Cannot read the formula's right side, {terms!r}: {reason}") from error
    if ["1"] not in products:
        raise SurveyError(f"The model needs its intercept: take the '0' or '- 1' out of {terms!r}.")
    products.remove(["1"])
    for code in map(":".join, products):
        if not re.search(r"_c\d+_", code):
            raise SurveyError(
                f"The term {rewritten.restore(code)} uses no column. Quote a column's name with backticks."
            )
    return products


def check_enough_rows(names: Sequence[str], rows: int, remedy: str = "") -> None:
    """For a model that does not shrink its coefficients."""
    if rows <= len(names):
        raise SurveyError(
            f"The formula has {len(names) + 1} coefficients but the sample only {rows} rows. "
            f"Leave out some of {listing(names)}{remedy}."
        )


def _redundant(names: list[str], x: Floats) -> dict[int, str]:
    """The terms that are constant, or that earlier ones add up to. Terms beyond the number of rows stay."""
    from scipy import linalg

    varies = np.ptp(x, axis=0) > 1e-13 * np.abs(x).max(axis=0)
    reasons = dict.fromkeys(np.flatnonzero(~varies).tolist(), "constant in the sample")
    centred, kept = (
        (x - x.mean(axis=0))[:, varies] / np.ptp(x, axis=0)[varies],
        np.flatnonzero(varies).tolist(),
    )
    triangle = np.asarray(np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r"))
    while (dependent := np.flatnonzero(np.abs(np.diag(triangle)[: len(x) - 1]) < 1e-7)).size:
        first = dependent[0]
        weights = np.linalg.solve(triangle[:first, :first], triangle[:first, first])
        others = [names[term] for term, weight in zip(kept, weights, strict=False) if abs(weight) > 1e-6]
        reasons[kept.pop(first)] = f"collinear with {listing(others, 4)} in the sample"
        triangle = linalg.qr_delete(np.eye(len(triangle)), triangle, first, which="col")[1]
    return reasons
