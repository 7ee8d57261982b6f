"""Formulas such as ``y ~ x1 + log(x2) + (1 | group)``, read into their parts."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.formula.group_terms import Group, Slope, group_text, split_groups
from pysurvdp.inputs.formula.rewriting import NAME, TOKEN, rewrite, term_products

_SIDES = re.compile(rf"\s*(?:`([^`]+)`|({NAME}))\s*~(.*)", re.DOTALL)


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
    def used(self) -> list[str]:
        """The columns of all the written terms."""
        return list(dict.fromkeys([*self.columns, *self.group_columns]))

    @property
    def right_side(self) -> str:
        fixed = [self.dot or self.terms] if self.dot or self.columns or not self.groups else []
        pooled = [
            *(("1", group) for group in self.groups),
            *((f"0 + {x}", group) for x, group in self.slopes),
        ]
        return " + ".join([*fixed, *(f"({left} | {group_text(group)})" for left, group in pooled)])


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
        rewritten = rewrite(terms)
        products = [":".join(product) for product in term_products(rewritten, dot or terms)]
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
    dots = [token for token in TOKEN.finditer(terms) if token[0] == "."]
    dots = [dot for dot in dots if not terms[dot.end() : dot.end() + 1].isalpha()]
    if not dots:
        return "", terms
    if not allowed:
        raise SurveyError(f"Only fit and fit_areas take a '.', as {text!r} has. Name each covariate.")
    before, after = terms[: dots[0].start()], terms[dots[0].end() :]
    marks = [token[0][-1] for token in TOKEN.finditer(before)]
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


def check_enough_rows(names: Sequence[str], rows: int, remedy: str = "") -> None:
    """For a model that does not shrink its coefficients."""
    if rows <= len(names):
        raise SurveyError(
            f"The formula has {len(names) + 1} coefficients but the sample only {rows} rows. "
            f"Leave out some of {listing(names)}{remedy}."
        )
