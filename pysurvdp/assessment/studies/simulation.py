"""`simulate`: a population drawn from a continuous model, with given parameters or from a fit."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.random import Generator

from pysurvdp.arrays import Floats, Ints, group_starts
from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.text_cells import check_values
from pysurvdp.inputs.arguments import (
    Columns,
    Seed,
    check_choice,
    check_columns,
    check_seed,
    real_number,
    stream,
)
from pysurvdp.inputs.labels.matching import code_labels
from pysurvdp.inputs.population.table import load_population
from pysurvdp.inputs.tables import numeric_column
from pysurvdp.kernels.partitions.collapsed_gibbs import seat_newcomers
from pysurvdp.kernels.prediction.units import Contents
from pysurvdp.limits import MOST_CELLS, MOST_ROWS
from pysurvdp.models.papers import one_level
from pysurvdp.models.registry import find_model
from pysurvdp.prediction.groups.census_groups import whole_census
from pysurvdp.results.fits.fit import Fit
from pysurvdp.results.fits.fitted import unit_model_of
from pysurvdp.results.fits.predictive import fill, new_units
from pysurvdp.results.fits.unit_model import UnitModel

MARK = "simulated"
_ONE_LEVEL = {
    "normal": ("mu", "sigma2"),
    "lognormal": ("mu", "sigma2"),
    "gamma": ("mu", "shape"),
    "inverse_gaussian": ("mu", "shape"),
    "mixture": ("mu_lower", "mu_upper", "sigma2", "upper_share"),
    "skew_normal": ("mu", "sigma2", "skew"),
}
_RANGES = {"rho": (0, 1), "upper_share": (0, 1), "skew": (-1, 1), "area_shape": (2, math.inf)}
_POSITIVE = ("sigma2", "shape", "alpha", "gamma", "area_gamma")


def simulate(
    model: str | Fit,
    population: Any = None,
    *,
    area: Columns = None,
    size: str | None = None,
    baseline: str | None = None,
    parameters: Mapping[str, Any] | None = None,
    response: str | None = None,
    rng: Seed = None,
) -> pd.DataFrame:
    """One simulated population: a row per unit, with its response and a column `simulated` that is always True.

    Parameters
    ----------
    model
        A model's name; or a fit, whose whole population is then drawn anew from one of its posterior draws.
    population, area, size, baseline
        As in `fit`. The population's other columns are kept.
    parameters
        The model's parameters above the areas, named as in a fit's `posterior`, such as
        {"theta": 0, "sigma2": 1, "rho": 0.3, "alpha": 5}. At three levels "rho" is a pair, sub-areas first. With
        areas and the normal baseline, "beta" may map numeric columns of the population to their slopes.
    response
        The new column's name: "y", or the fit's response.
    rng
        A seed or Generator.
    """
    generator = stream(check_seed(rng), "simulate")
    if not isinstance(response, str | None):
        raise SurveyError(f"response must be the new column's name, not {response!r}.")
    if not isinstance(model, str):
        fit = unit_model_of(model, "model must be a name or a continuous fit")
        given = {"population": population, "area": area, "size": size, "baseline": baseline}
        given["parameters"] = parameters
        if extra := [name for name, value in given.items() if value is not None]:
            raise SurveyError(f"A fit brings its own population and model. Leave out {listing(extra)}.")
        return _from_fit(fit, response or fit.survey.response, generator)
    areas = check_columns(area, "area")
    if len(areas) > 2:
        raise SurveyError(f"area takes one column or two, outermost first, not {listing(areas)}.")
    if population is None:
        raise SurveyError("Give the population: its size, each area's size, or a table.")
    entry = find_model(model, len(areas) + 1)
    name = entry.name
    family = check_choice("normal" if baseline is None else baseline, entry.modules, "baseline")
    stack = entry.stack
    if not stack or family == "kernel":
        raise SurveyError(
            f"{'kernel' if stack else name!r} takes its shape from a sample, not from parameters. Fit it, and "
            "pass the fit to simulate."
        )
    if not isinstance(parameters, Mapping | None):
        raise SurveyError(f"parameters must map names to numbers, not {type(parameters).__name__}.")
    values = dict(parameters or {})
    slopes = _read_slopes(values.pop("beta", {})) if areas and family == "normal" else {}
    checked = _check_parameters(values, name, stack, family)
    frame = load_population(population, area=areas, size=size, covariates=list(slopes))
    leaves, leaf = code_labels(frame.table, areas, role="population")
    offsets = np.zeros(len(leaf))
    for column, slope in sorted(slopes.items()):
        offsets += slope * numeric_column(frame.table, column, role="population")
        check_values(frame.table, f"Covariate {column!r} of the population", {"missing": np.isnan(offsets)})
    units = _Units(frame.table, frame.sizes, leaf, response or "y", [*areas, *slopes])
    parent = code_labels(leaves, areas[:1], role="population", quiet=True)[1]
    own = checked if not areas else _draw_leaves(checked, stack, family, parent, generator)
    law = one_level.FAMILIES[family].law
    location, scale, baselines = law(own, None)  # type: ignore[arg-type]
    location, scale, alpha = (
        part * np.ones(len(leaves)) for part in (location, scale, own.get("alpha", np.inf))
    )
    no_atoms, out = np.zeros(len(leaves), dtype=np.int64), np.empty(len(units.row))
    urns = Contents(location, scale, alpha, no_atoms, no_atoms, np.zeros(0), np.zeros(1), True)
    fill(urns, baselines, 0, group_starts(leaf[units.row], len(leaves)), offsets[units.row], out, generator)
    return units.table(out)


class _Units:
    """The population table's rows, once for each of their units, by leaf and then in an order set by content."""

    def __init__(self, frame: pd.DataFrame, sizes: Ints, leaf: Ints, response: str, keys: list[str]) -> None:
        if response in (*keys, MARK) or MARK in keys:
            raise SurveyError(
                f"The response {response!r}, {MARK!r} and the model's columns need different names."
            )
        self.frame, self.response = frame.drop(columns=[response, MARK], errors="ignore"), response
        most = min(MOST_ROWS, MOST_CELLS // (self.frame.shape[1] + 2))
        if sizes.sum() > most:
            raise SurveyError(
                f"A simulated population has a row per unit, and {sizes.sum():,} are above the limit of {most:,}. "
                "Use smaller sizes. `predict` gives the statistics of a population of any size."
            )
        contents = np.zeros(len(leaf), dtype=np.uint64)
        if self.frame.shape[1]:
            plain = self.frame.astype({name: str for name, kind in self.frame.dtypes.items() if kind == "O"})
            contents = pd.util.hash_pandas_object(plain, index=False).to_numpy()
        order = np.lexsort([contents, leaf])
        self.row: Ints = np.repeat(order, sizes[order])

    def table(self, values: Floats) -> pd.DataFrame:
        """The units with their responses, back in the order of the population table."""
        if not np.isfinite(values).all():
            raise SurveyError("The simulated responses overflow. Use parameters nearer to 1.")
        order = np.argsort(self.row, kind="stable")
        table = self.frame.iloc[self.row[order]].reset_index(drop=True)
        table[self.response], table[MARK] = values[order], True
        return table


def _from_fit(fit: UnitModel, response: str, rng: Generator) -> pd.DataFrame:
    survey = fit.survey
    if survey.means_only:
        raise SurveyError(
            f"This fit knows only each area's means of {listing(survey.coefficients)}, not its units' own values. "
            "Fit it with covariate cells or a census."
        )
    survey = whole_census(survey, "simulate")
    leaf = survey.cell_leaf[survey.row_cell]
    units = _Units(survey.frame, survey.row_size, leaf, response, list(survey.area))
    cell = survey.row_cell[units.row]
    draw = int(rng.integers(fit.sampling.draws))
    values = new_units(
        fit, leaf[units.row], survey.cell_covariates[cell], survey.cell_levels[cell], [draw], rng
    )[0]
    table, scale = units.table(values), survey.scale
    if fit.urns.baseline.stepped and scale.kind != "numbers":
        codes = np.searchsorted(scale.values, table[response])
        table[response] = pd.Categorical.from_codes(
            codes, list(scale.labels), ordered=scale.kind != "unordered"
        )
    return table


def _read_slopes(beta: Any) -> dict[str, float]:
    if not isinstance(beta, Mapping) or not all(isinstance(column, str) for column in beta):
        raise SurveyError(f"beta must map columns of the population to their slopes, not {beta!r}.")
    return {column: _number(slope, f"beta[{column}]", -math.inf, math.inf) for column, slope in beta.items()}


def _check_parameters(
    given: dict[str, Any], model: str, stack: tuple[bool, ...], family: str
) -> dict[str, Floats]:
    above = ("theta", "shape", "area_shape") if family == "gamma" else ("theta", "sigma2", "rho")
    concentrations = ("alpha", "area_gamma", "gamma") if len(stack) == 3 else ("alpha", "gamma")
    needed = [
        *(_ONE_LEVEL[family] if len(stack) == 1 else above),
        *(name for name, dp in zip(concentrations, stack, strict=False) if dp),
    ]
    if set(given) != set(needed):
        raise SurveyError(
            f"Model {model!r} with the {family} baseline takes the parameters {listing(needed)}, but "
            f"{listing(given) or 'none'} {'was' if len(given) < 2 else 'were'} given."
        )
    positive = [*_POSITIVE, *(("mu", "theta") if family in ("gamma", "inverse_gaussian") else ())]
    checked = {}
    for name in needed:
        items = [given[name]]
        if name == "rho" and len(stack) == 3:
            if np.array(given[name], dtype=object).shape != (2,):
                raise SurveyError("At three levels rho is a pair: the sub-areas', then the areas'.")
            items = list(given[name])
        low, high = _RANGES.get(name, (0 if name in positive else -math.inf, math.inf))
        checked[name] = np.array([_number(item, name, low, high, closed=name == "rho") for item in items])
    return checked


def _number(value: Any, name: str, low: float, high: float, *, closed: bool = False) -> float:
    """A number strictly between `low` and `high`, or if `closed` also `low` itself."""
    if low < real_number(value) < high or (closed and real_number(value) == low):
        return float(value)
    ends = [f" {'of at least' if closed else 'above'} {low}"] * (low > -math.inf)
    ends += [f" below {high}"] * (high < math.inf)
    raise SurveyError(f"Parameter {name!r} must be a finite number{' and'.join(ends)}, not {value!r}.")


def _draw_leaves(
    given: dict[str, Floats], stack: tuple[bool, ...], family: str, parent: Ints, rng: Generator
) -> dict[str, Floats]:
    """The parameters with each leaf's `mu`, drawn from the levels above it."""
    areas = int(parent.max()) + 1
    if family == "gamma":
        mu = (given["area_shape"] - 1) * given["theta"] / rng.standard_gamma(given["area_shape"], areas)
        return given | {"mu": _merge(mu, given.get("gamma"), rng)}
    sd = np.sqrt(given["sigma2"] * given["rho"] / (1 - given["rho"]))
    mu = _merge(rng.normal(given["theta"], sd[-1], areas), given.get("gamma"), rng)
    if len(stack) == 3:
        parts = np.split(rng.normal(mu[parent], sd[0]), group_starts(parent, areas)[1:-1])
        mu = np.concatenate([_merge(part, given.get("area_gamma"), rng) for part in parts])
    return given | {"mu": mu}


def _merge(effects: Floats, concentration: Floats | None, rng: Generator) -> Floats:
    """Independent effects, made into draws from a Dirichlet process if there is a concentration."""
    if concentration is None:
        return effects
    seated = np.array(effects[None])
    seat_newcomers(seated, 0, concentration, rng)
    return seated[0]
