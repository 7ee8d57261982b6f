"""One population under a Dirichlet process or its baseline alone (Nandram and Yin 2016; Yin 2016, chapter 2).

Each baseline is a pair of functions: one draws its parameters from weighted values, and one turns those
draws into the location, scale and law of a new value.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Floats, group_sums
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.survey import Survey
from pysurvdp.kernels.prediction import baseline as kinds
from pysurvdp.kernels.samplers.baseline_posteriors import (
    LOCATION,
    SHARE,
    SIGMA,
    UPPER_LOCATION,
    leave_one_out_log_likelihood,
    run_baseline_chain,
)
from pysurvdp.models.chains import Advance, concentrations, run_chains
from pysurvdp.models.papers import nested_error
from pysurvdp.models.papers.grid import draw_from_density
from pysurvdp.models.posterior import BaselineDraws, Posterior, UrnDraws
from pysurvdp.models.specification import Specification

MOST_KERNEL_CENTRES = 5000

Parameters = dict[str, Floats]
Law = tuple[Floats | float, Floats, BaselineDraws]


@dataclass(frozen=True)
class _Values:
    values: Floats
    weights: Floats

    @property
    def size(self) -> float:
        return float(self.weights.sum())

    def mean(self, of: Floats) -> float:
        return float(self.weights @ of) / self.size

    def standardised(self) -> tuple[Floats, float, float]:
        centre = self.mean(self.values)
        unit = np.sqrt(self.mean((self.values - centre) ** 2))
        return (self.values - centre) / unit, centre, float(unit)

    def merged(self) -> "_Values":
        """Equal values as one."""
        values, place = np.unique(self.values, return_inverse=True)
        return _Values(values, group_sums(place, self.weights, len(values)))


@dataclass(frozen=True)
class _Family:
    draw: Callable[[_Values, Sampling, Generator], Parameters]
    law: Callable[[Parameters, _Values], Law]
    least_distinct: int = 2


def sample(survey: Survey, specification: Specification, sampling: Sampling, rng: Generator) -> Posterior:
    family, data = FAMILIES[specification.baseline], _fitted_values(survey, specification)
    if survey.distinct[0] < family.least_distinct or data.size < family.least_distinct - 0.75:
        raise SurveyError(
            f"Baseline {specification.baseline!r} needs at least {family.least_distinct} distinct values of "
            f"{survey.response!r} for a proper posterior, and the sample has {min(survey.distinct[0], data.size):.3g}"
            f"{' after weighting' if survey.design_weights.size else ''}. Model 'bootstrap' needs only one."
        )
    if specification.prior is None:
        parameters = family.draw(data, sampling, rng)
    else:
        problem = nested_error.pose(survey, specification)
        draws = nested_error.run(problem, sampling, rng)
        mu = problem.centre + problem.unit * draws.theta
        parameters = {"mu": mu, "sigma2": draws.variances["sigma2"] * problem.unit**2}
    if specification.stack[0]:
        parameters["alpha"] = concentrations(survey.sampled, survey.distinct, sampling.draws, rng)[:, 0]
    return Posterior(parameters)


def urns(survey: Survey, specification: Specification, posterior: Posterior) -> UrnDraws:
    data = _fitted_values(survey, specification)
    location, scale, baseline = FAMILIES[specification.baseline].law(posterior.parameters, data)
    alpha = posterior.parameters.get("alpha", np.inf)
    heavy_tails = "the baseline rests on three values or fewer" if data.size <= 3 else ""
    if specification.baseline == "lognormal":
        heavy_tails = nested_error.LOGNORMAL_TAILS
    if (
        specification.baseline == "gamma"
        and np.quantile(posterior.parameters["shape"], 0.001) * data.size <= 2
    ):
        heavy_tails = "the sample is too small for so skewed a gamma baseline"
    column = (np.reshape(draws, (-1, 1)).astype(float, copy=False) for draws in (location, scale, alpha))
    return UrnDraws(next(column), next(column), next(column), baseline, heavy_tails=heavy_tails)


def _fitted_values(survey: Survey, specification: Specification) -> _Values:
    data = survey.observations(distinct=specification.stack[0])
    return _Values(data.values, data.weights)


def _draw_normal(data: _Values, sampling: Sampling, rng: Generator) -> Parameters:
    """Prior 1/σ² (Nandram and Yin 2016, equation 3): σ² ~ Σw(y − ȳ)²/χ²(n − 1), and μ | σ² ~ N(ȳ, σ²/n)."""
    _, centre, unit = data.standardised()
    variance = data.size * unit**2 / rng.chisquare(data.size - 1, sampling.draws)
    return {"mu": rng.normal(centre, np.sqrt(variance / data.size)), "sigma2": variance}


def _draw_gamma(data: _Values, sampling: Sampling, rng: Generator) -> Parameters:
    """Mean μ and shape η, with prior 1/(μ(1 + η)²). Given η, μ is inverse gamma, and integrates out."""
    size, mean = data.size, data.mean(data.values)
    relative = data.values / mean
    log_ratio = data.mean(
        np.log(relative) - (relative - 1)
    )  # the second part has mean 0, and keeps the digits

    def log_density(x: Floats) -> Floats:
        shape = np.exp(x)
        # log Γ(kη) − k log Γ(η) − kη log k, by Stirling's series where its terms would cancel.
        exact = special.gammaln(size * shape) - size * special.gammaln(shape) - size * shape * np.log(size)
        series = ((size - 1) * (x - np.log(2 * np.pi)) - np.log(size)) / 2 - (size - 1 / size) / (12 * shape)
        return np.where(shape < 1e3, exact, series) + size * shape * log_ratio + x - 2 * np.logaddexp(0, x)

    shape = np.exp(draw_from_density(log_density, -20, 80, sampling.draws, rng))
    with np.errstate(divide="ignore", over="ignore"):
        mu = np.minimum(size * shape / rng.standard_gamma(size * shape), 1e100) * mean
    return {"mu": mu, "shape": shape}


def _draw_inverse_gaussian(data: _Values, sampling: Sampling, rng: Generator) -> Parameters:
    """Mean μ and shape φ = λ/μ, with prior 1/(μ(1 + φ)²). Given φ, μ is generalised inverse Gaussian.

    With λ itself as the shape this prior gives no proper posterior: the likelihood levels off as μ grows.
    """
    size, mean, inverse = data.size, data.mean(data.values), data.mean(1 / data.values)
    root = np.sqrt(mean * inverse)
    excess = data.mean((data.values - mean) ** 2 / data.values) / mean / (root + 1)  # root − 1

    def log_density(x: Floats) -> Floats:
        return (
            size / 2 * x
            - size * np.exp(x) * excess
            + _log_kve(size / 2, size * np.exp(x) * root)
            + x
            - 2 * np.logaddexp(0, x)
        )

    shape = np.exp(draw_from_density(log_density, -250, 80, sampling.draws, rng))
    ratio = np.exp(_draw_log_gig(size / 2, size * shape * root, rng))
    return {"mu": ratio * np.sqrt(mean / inverse), "shape": shape}


def _draw_log_gig(order: float, tight: Floats, rng: Generator) -> Floats:
    """A draw from the density exp(order t − tight cosh t) for each `tight`.

    It is log-concave, so it lies under a flat top with exponential tails. SciPy's `geninvgauss` takes one
    parameter at a time, and loses its digits where the law is all but normal.
    """
    radius = np.hypot(order, tight)

    def drop(distance: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return order * (np.expm1(distance) - distance) + 2 * (tight * np.sinh(distance / 2)) ** 2 / (
                radius + order
            )

    left = right = 2 * np.arcsinh(np.sqrt(0.5 / radius))
    while (short := drop(-left) < 1).any():
        left = np.where(short, 1.3 * left, left)
    out, count = np.full(len(tight), np.nan), len(tight)
    while (waiting := np.isnan(out)).any():
        reach = np.where(rng.random(count) * (left + right) < left, -left, right)
        along = rng.random(count) * (1 + np.exp(-1))
        tail = np.where(along > 1, 1 + rng.standard_exponential(count), 0.0)
        distance = reach * np.where(along > 1, tail, along)
        out = np.where(waiting & (drop(distance) - tail < rng.standard_exponential(count)), distance, out)
    return np.arcsinh(order / tight) + out


def _log_kve(order: float, x: Floats) -> Floats:
    """log(K(x) eˣ) for the Bessel function K, by Debye's expansion where that overflows or the order is high."""
    radius = np.hypot(order, x)
    t = order / radius
    debye = np.log(np.pi / 2 / radius) / 2 - order**2 / (radius + x) + order * np.arcsinh(order / x)
    debye += np.log1p(-(3 - 5 * t**2) / (24 * radius) + (81 - 462 * t**2 + 385 * t**4) / (1152 * radius**2))
    exact = np.log(special.kve(order, x))
    return np.where(np.isfinite(exact) & (order < 50), exact, debye)


def _run_baseline_chains(
    data: _Values, coordinates: int, sampling: Sampling, rng: Generator
) -> tuple[Floats, float, float]:
    counts, data = np.unique(data.values, return_counts=True)[1].astype(float), data.merged()
    values, centre, unit = data.standardised()
    out, weights = np.empty((sampling.draws, coordinates)), np.array(data.weights)

    def start_chain(stream: Generator) -> Advance:
        state = stream.normal(size=coordinates) * [0.1, 0.1, 1.0, 1.0][:coordinates]
        return lambda start, stop, thin, stream: run_baseline_chain(
            values, weights, counts, state, thin, out[start:stop], stream
        )

    run_chains(start_chain, sampling, rng, warmup=200, thin=2, cost=1500.0 * len(values))
    return out, centre, unit


def _draw_skew_normal(data: _Values, sampling: Sampling, rng: Generator) -> Parameters:
    out, centre, unit = _run_baseline_chains(data, 3, sampling, rng)
    return {
        "mu": centre + unit * out[:, LOCATION],
        "sigma2": (unit * out[:, SIGMA]) ** 2,
        "skew": out[:, SHARE],
    }


def _draw_mixture(data: _Values, sampling: Sampling, rng: Generator) -> Parameters:
    out, centre, unit = _run_baseline_chains(data, 4, sampling, rng)
    means = {"mu_lower": centre + unit * out[:, LOCATION], "mu_upper": centre + unit * out[:, UPPER_LOCATION]}
    return means | {"sigma2": (unit * out[:, SIGMA]) ** 2, "upper_share": out[:, SHARE]}


def _draw_kernel(data: _Values, sampling: Sampling, rng: Generator) -> Parameters:
    """The bandwidth h, from the leave-one-out likelihood and the prior 1/(1 + h)² in standard deviations."""
    if len(np.unique(data.values)) < len(data.values):
        raise SurveyError(
            "Equal responses would shrink the kernel's bandwidth to 0. Use it under model 'dp'."
        )
    if len(data.values) > MOST_KERNEL_CENTRES:
        raise SurveyError(
            f"The kernel baseline takes at most {MOST_KERNEL_CENTRES:,} distinct values, not {len(data.values):,}. "
            "With so many, model 'bootstrap' gives much the same."
        )
    (values, _, unit), weights = data.standardised(), np.array(data.weights)

    def log_density(x: Floats) -> Floats:
        fits = [leave_one_out_log_likelihood(values, weights, bandwidth) for bandwidth in np.exp(x)]
        return np.array(fits) + x - 2 * np.logaddexp(0, x)

    return {
        "bandwidth": unit * np.exp(draw_from_density(log_density, -20, 8, sampling.draws, rng, points=41))
    }


def _normal_law(draws: Parameters, _: _Values, link: int = kinds.IDENTITY) -> Law:
    return draws["mu"], np.sqrt(draws["sigma2"]), BaselineDraws(link=link)


def _skew_normal_law(draws: Parameters, _: _Values) -> Law:
    slant = draws["skew"] / np.sqrt(np.maximum(1 - draws["skew"] ** 2, 1e-16))
    return draws["mu"], np.sqrt(draws["sigma2"]), BaselineDraws(kinds.SKEW_NORMAL, slant[:, None].__getitem__)


def _mixture_law(draws: Parameters, _: _Values) -> Law:
    sd, share = np.sqrt(draws["sigma2"]), draws["upper_share"]
    shape = np.column_stack([0 * sd, (draws["mu_upper"] - draws["mu_lower"]) / sd, 1 - share, share])
    return draws["mu_lower"], sd, BaselineDraws(kinds.MIXTURE, shape.__getitem__)


def _kernel_law(draws: Parameters, data: _Values) -> Law:
    centre, bandwidth = data.mean(data.values), draws["bandwidth"]

    def shape(rows: slice) -> Floats:
        centres = (data.values - centre) / bandwidth[rows, None]
        return np.hstack([centres, np.broadcast_to(data.weights / data.size, centres.shape)])

    return centre, bandwidth, BaselineDraws(kinds.MIXTURE, shape)


FAMILIES = {
    "normal": _Family(_draw_normal, _normal_law),
    "lognormal": _Family(
        lambda data, sampling, rng: _draw_normal(_Values(np.log(data.values), data.weights), sampling, rng),
        lambda draws, data: _normal_law(draws, data, kinds.EXP),
    ),
    "gamma": _Family(
        _draw_gamma,
        lambda draws, _: (
            0.0,
            draws["mu"] / draws["shape"],
            BaselineDraws(kinds.GAMMA, draws["shape"][:, None].__getitem__),
        ),
    ),
    "inverse_gaussian": _Family(
        _draw_inverse_gaussian,
        lambda draws, _: (
            0.0,
            draws["mu"],
            BaselineDraws(kinds.INVERSE_GAUSSIAN, draws["shape"][:, None].__getitem__),
        ),
    ),
    "mixture": _Family(_draw_mixture, _mixture_law, least_distinct=3),
    "skew_normal": _Family(_draw_skew_normal, _skew_normal_law),
    "kernel": _Family(_draw_kernel, _kernel_law),
}
