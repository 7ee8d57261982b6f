"""Posteriors of the one-level baselines that have no closed form (Yin 2016, section 2.4).

    skew normal:  p(μ, log σ, δ | y) ∝ Π [φ(z) Φ(zδ/√(1 − δ²))/σ]^w,  z = (y − μ)/σ
    mixture:      p(μ₀, log σ, π, μ₁ | y) ∝ Π [(1 − π) N(y; μ₀, σ²) + π N(y; μ₁, σ²)]^w,  less the two terms
                  in which one component holds every value

The skew normal and the two-normal mixture are sampled in coordinates that the data leave nearly
independent: the distribution's mean, its log sd, and then its shape. Components that lie far apart
are the exception, so the mixture is also updated in its own parameters.
"""

import math

from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.kernels.jit import hot, kernel
from pysurvdp.kernels.numerics.slice_sampling import slice_step
from pysurvdp.kernels.numerics.special import log1p_exp, log_normal_cdf

LOCATION, SIGMA, SHARE, UPPER_LOCATION = range(4)
"""The columns of a draw. SHARE is the mixture's π, or the skew normal's δ."""
_MEAN, _LOG_SD, _SHAPE, _SEPARATION = range(4)
"""The state's coordinates, which the slice steps take in turn."""


@kernel
def run_baseline_chain(
    values: Floats, weights: Floats, counts: Floats, state: Floats, thin: int, out: Floats, rng: Generator
) -> None:
    """Fill the rows of `out` with (location, σ, δ) for a state of three numbers, (μ₀, σ, π, μ₁) for one of four.

    Each value stands for `counts` equal ones, whose weights add up to its weight.
    """
    narrow, moves = 3.0 / math.sqrt(weights.sum()), 3 if len(state) == 3 else 8
    for draw in range(len(out)):
        row = out[draw]
        for _ in range(thin):
            for which in range(moves):
                if which < 4:
                    x, width = state[which], narrow if which < 2 else 3.0
                elif which == 4 + SIGMA:
                    x, width = math.log(row[SIGMA]), narrow
                else:
                    x, width = (
                        row[which - 4],
                        narrow / 2.0 if which == 4 + SHARE else 2.0 * narrow * row[SIGMA],
                    )
                slice_step(_log_density, x, width, (state, which, values, weights, counts, row), rng)
            if moves == 8:
                upper, gap = row[SHARE], row[UPPER_LOCATION] - row[LOCATION]
                between = upper * (1.0 - upper) * gap * gap
                state[_MEAN], state[_LOG_SD] = (
                    row[LOCATION] + upper * gap,
                    0.5 * math.log(row[SIGMA] ** 2 + between),
                )
                state[_SHAPE], state[_SEPARATION] = (
                    math.log(upper / (1.0 - upper)),
                    math.log(between / row[SIGMA] ** 2),
                )


@hot
def _log_density(x: float, context: tuple[Floats, int, Floats, Floats, Floats, Floats]) -> float:
    """Moves 0 to 3 change the state, and moves 4 to 7 the mixture's own parameters."""
    state, which, values, weights, counts, out = context
    log_jacobian = 0.0
    if which >= 4:
        out[which - 4] = math.exp(x) if which == 4 + SIGMA else x
    else:
        state[which] = x
        if len(state) == 3:
            return _skew_normal(state, values, weights, out)
        log_jacobian = _place_components(state, out)
    return log_jacobian + _mixture(values, weights, counts, out)


@hot
def _skew_normal(state: Floats, values: Floats, weights: Floats, out: Floats) -> float:
    """Flat on the location, log σ and δ = tanh(state[_SHAPE]). The slant δ/√(1 − δ²) is its sinh."""
    delta, slant = math.tanh(state[_SHAPE]), math.sinh(state[_SHAPE])
    shift = delta * math.sqrt(2.0 / math.pi)
    sigma = math.exp(state[_LOG_SD]) / math.sqrt(1.0 - shift * shift)
    out[LOCATION], out[SIGMA], out[SHARE] = state[_MEAN] - sigma * shift, sigma, delta
    log_p, log_sigma = -2.0 * math.log(math.cosh(state[_SHAPE])), math.log(sigma)
    for at in range(len(values)):
        z = (values[at] - out[LOCATION]) / sigma
        log_p += weights[at] * (log_normal_cdf(slant * z) - 0.5 * z * z - log_sigma)
    return log_p


@hot
def _place_components(state: Floats, out: Floats) -> float:
    """Set (μ₀, σ, π, μ₁), and return the log Jacobian.

    The shape is logit π, and the separation the logit of the variance's share that lies between the components.
    """
    log_upper, log_lower = -log1p_exp(-state[_SHAPE]), -log1p_exp(state[_SHAPE])
    log_sigma = state[_LOG_SD] - 0.5 * log1p_exp(state[_SEPARATION])
    log_gap = log_sigma + 0.5 * (state[_SEPARATION] - log_upper - log_lower)
    sigma, gap, upper = math.exp(log_sigma), math.exp(log_gap), math.exp(log_upper)
    out[LOCATION], out[SIGMA], out[SHARE], out[UPPER_LOCATION] = (
        state[_MEAN] - upper * gap,
        sigma,
        upper,
        state[_MEAN] + (1.0 - upper) * gap,
    )
    return log_gap + log_upper + log_lower


@hot
def _mixture(values: Floats, weights: Floats, counts: Floats, out: Floats) -> float:
    """Flat on μ₀ < μ₁, log σ and π, given that neither component is empty."""
    if not (out[LOCATION] < out[UPPER_LOCATION] and 0.0 < out[SHARE] < 1.0):
        return -math.inf
    sigma, log_sigma, log_upper, log_lower = (
        out[SIGMA],
        math.log(out[SIGMA]),
        math.log(out[SHARE]),
        math.log1p(-out[SHARE]),
    )
    log_p = all_lower = all_upper = 0.0
    for at in range(len(values)):
        lower_part = log_lower - 0.5 * ((values[at] - out[LOCATION]) / sigma) ** 2
        upper_part = log_upper - 0.5 * ((values[at] - out[UPPER_LOCATION]) / sigma) ** 2
        excess = math.log1p(math.exp(-abs(upper_part - lower_part)))
        log_p += weights[at] * (max(lower_part, upper_part) + excess - log_sigma)
        all_lower -= counts[at] * (max(upper_part - lower_part, 0.0) + excess)
        all_upper -= counts[at] * (max(lower_part - upper_part, 0.0) + excess)
    both = -math.expm1(max(all_lower, all_upper)) - math.exp(min(all_lower, all_upper))
    return log_p + math.log(both) if both > 0.0 else -math.inf


@kernel
def leave_one_out_log_likelihood(ordered: Floats, weights: Floats, bandwidth: float) -> float:
    """Σ wᵢ log Σ_{j≠i} wⱼ φ((yᵢ − yⱼ)/h)/h, up to a constant."""
    size, log_p, factor = len(ordered), 0.0, 0.5 / (bandwidth * bandwidth)
    for at in range(size):
        below = ordered[at] - ordered[at - 1] if at > 0 else math.inf
        above = ordered[at + 1] - ordered[at] if at < size - 1 else math.inf
        nearest, total = factor * min(below, above) ** 2, 0.0
        for direction in (-1, 1):
            other = at + direction
            while 0 <= other < size:
                exponent = nearest - factor * (ordered[at] - ordered[other]) ** 2
                if exponent < -40.0:
                    break
                total, other = total + weights[other] * math.exp(exponent), other + direction
        log_p += weights[at] * (math.log(total / bandwidth) - nearest)
    return log_p
