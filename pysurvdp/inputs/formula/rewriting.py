"""A formula's right side, made safe to evaluate.

formulaic evaluates parts of a formula as Python. So it never sees the user's text: it gets a rewritten
formula made of numbers, operators, listed functions and placeholders for every column name and string.
"""

import re
from dataclasses import dataclass, field
from typing import Any

from pysurvdp.errors import SurveyError
from pysurvdp.inputs.formula.expansion import check_terms
from pysurvdp.inputs.formula.expressions import MATHS, TRANSFORMS, Call, translate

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

_LONGEST_RANGE = 200
NAME = r"[^\W\d][\w.]*"
TOKEN = re.compile(
    rf"""`(?P<quoted>[^`]+)` | (?P<text>'[^']*'|"[^"]*")
    | (?:splines::)?(?P<function>{NAME})\s*\( | (?P<keyword>{NAME})\s*=(?!=) | (?P<name>{NAME})
    | (?<=%in%)\s*(?P<range>[0-9]{{1,9}}\s*:\s*[0-9]{{1,9}})
    | (?P<plain>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)? | \*\* | [<>=!]= | [-+*/:^(),<>&\[\]])
    | (?P<other>%in%|\S)""",
    re.VERBOSE,
)


@dataclass
class Rewritten:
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


def rewrite(terms: str) -> Rewritten:
    result = Rewritten()
    pieces: list[str] = []
    opened: list[str] = []  # The function of each open bracket; empty for one that only groups.
    after_group = False
    call_start = 0
    for token in TOKEN.finditer(terms):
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
        elif kind == "range" and in_call:
            start, stop = sorted(map(int, word.split(":")))
            if stop - start > _LONGEST_RANGE:
                raise SurveyError(
                    f"The range {word} in {terms!r} is too long. Compare with >= and <= instead."
                )
            pieces.append(f"c({', '.join(map(str, range(start, stop + 1)))})")
        elif word == "%in%" and not in_call:
            raise SurveyError(f"Put the comparison in {terms!r} inside I(), as in I(x %in% c('a', 'b')).")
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


def term_products(rewritten: Rewritten, terms: str) -> list[list[str]]:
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
