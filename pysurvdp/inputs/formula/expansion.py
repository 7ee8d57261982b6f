"""How far a formula expands, worked out before formulaic is asked to expand it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from itertools import combinations
from typing import Any

from pysurvdp.errors import SurveyError
from pysurvdp.limits import MOST_CELLS, MOST_COEFFICIENTS

_MOST_PRODUCTS = 100_000
"""formulaic crosses k terms to the power n by listing all k^n products."""


def check_terms(code: str, terms: str) -> None:
    """Refuse a right side whose crossings make too many terms even to list."""
    from formulaic.parser import DefaultFormulaParser

    def count(node: Any) -> int:
        if not hasattr(node, "operator"):
            return 1
        symbol, counts = node.operator.symbol, [count(part) for part in node.args]
        total = {":": math.prod(counts), "*": math.prod(counts) + sum(counts)}.get(symbol, sum(counts))
        if symbol == "**" and (power := str(getattr(node.args[1], "token", ""))).isdigit():
            if int(power) * math.log(max(counts[0], 2)) > math.log(_MOST_PRODUCTS):
                raise SurveyError(f"The power {power} in {terms!r} crosses too many terms. Lower it.")
            total = sum(math.comb(counts[0], order + 1) for order in range(int(power)))
        if total > 4 * MOST_COEFFICIENTS:  # Room for terms that repeat or are subtracted.
            raise _too_many(terms)
        return total

    count(DefaultFormulaParser().get_ast(code))


def check_coefficients(
    products: Iterable[Sequence[str]], widths: Mapping[str, int], spanning: set[str], rows: int, terms: str
) -> None:
    """Refuse too many coefficients, or too large a matrix of them with `rows` rows.

    Each of `products` lists a term's variables, and `widths` has their numbers of columns. Those of a
    variable in `spanning`, such as a factor, span the constant and so the term without that variable.
    """
    seen: set[frozenset[str]] = {frozenset()}
    total = 1
    for product in products:
        optional = [variable for variable in product if variable in spanning]
        for size in range(len(optional) + 1):
            for dropped in combinations(optional, size):
                if (part := frozenset(product) - set(dropped)) not in seen:
                    seen.add(part)
                    total += math.prod(max(widths[name] - (name in spanning), 1) for name in part)
                if total > MOST_COEFFICIENTS:
                    raise _too_many(terms)
    if rows * total > MOST_CELLS:
        raise SurveyError(
            f"{total:,} coefficients for {rows:,} rows make more than {MOST_CELLS:,} values, the limit. "
            "Use fewer terms, or give the population as counts by area and covariate cell."
        )


def _too_many(terms: str) -> SurveyError:
    return SurveyError(
        f"{terms!r} has more than {MOST_COEFFICIENTS:,} coefficients, the limit. Lower a spline's df or a "
        "polynomial's degree, merge a factor's levels, or cross fewer terms."
    )
