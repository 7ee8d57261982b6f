"""The design matrices of a formula's written-out terms, coded alike in the sample and the population."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.text_cells import in_role
from pysurvdp.inputs.formula.covariate_coding import CodedCovariate, code_covariate
from pysurvdp.inputs.formula.expansion import check_coefficients
from pysurvdp.inputs.formula.expressions import Call, functions
from pysurvdp.inputs.formula.formulas import Formula
from pysurvdp.inputs.formula.rewriting import Rewritten, rewrite, term_products

_CHUNK = 2**12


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

    rewritten = rewrite(formula.terms)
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
    found = _code_column(rewrite(formula.terms), {"sample": sample, "population": population}, column)
    return pd.Series(found.values[0]).mask(found.missing[0]).array


def _code_column(rewritten: Rewritten, tables: dict[str, pd.DataFrame], column: str) -> CodedCovariate:
    factor = f"C(_c{rewritten.columns.index(column)}_" in rewritten.code
    return code_covariate(tables, column, factor=factor, computed=column in rewritten.computed)


def _checked_code(
    rewritten: Rewritten, terms: str, sample: pd.DataFrame, frames: dict[str, pd.DataFrame]
) -> str:
    """The code to evaluate, once its size is known to be within the limits.

    A logical is a factor, as in R. That differs from 0 and 1 only in an interaction whose margin is absent.
    """
    products = term_products(rewritten, terms)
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


def _redundant(names: list[str], x: Floats) -> dict[int, str]:
    """The terms that are constant, or that earlier ones add up to. Terms beyond the number of rows stay."""
    from scipy import linalg

    varies = np.ptp(x, axis=0) > 1e-13 * np.abs(x).max(axis=0)
    reasons = dict.fromkeys(np.flatnonzero(~varies).tolist(), "constant in the sample")
    centred = (x - x.mean(axis=0))[:, varies] / np.ptp(x, axis=0)[varies]
    kept = np.flatnonzero(varies).tolist()
    triangle = np.asarray(np.linalg.qr(centred / np.linalg.norm(centred, axis=0), mode="r"))
    while (dependent := np.flatnonzero(np.abs(np.diag(triangle)[: len(x) - 1]) < 1e-7)).size:
        first = dependent[0]
        weights = np.linalg.solve(triangle[:first, :first], triangle[:first, first])
        others = [names[term] for term, weight in zip(kept, weights, strict=False) if abs(weight) > 1e-6]
        reasons[kept.pop(first)] = f"collinear with {listing(others, 4)} in the sample"
        triangle = linalg.qr_delete(np.eye(len(triangle)), triangle, first, which="col")[1]
    return reasons
