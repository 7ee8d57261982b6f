"""Posteriors of the one-level baselines that have no closed form (Yin 2016, section 2.4).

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


@kernel
def run_shape_chain(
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
                elif which == 5:
                    x, width = math.log(row[1]), narrow
                else:
                    x, width = row[which - 4], narrow / 2.0 if which == 6 else 2.0 * narrow * row[1]
                slice_step(_log_density, x, width, (state, which, values, weights, counts, row), rng)
            if moves == 8:
                upper, gap = row[2], row[3] - row[0]
                between = upper * (1.0 - upper) * gap * gap
                state[0], state[1] = row[0] + upper * gap, 0.5 * math.log(row[1] ** 2 + between)
                state[2], state[3] = math.log(upper / (1.0 - upper)), math.log(between / row[1] ** 2)


@hot
def _log_density(x: float, context: tuple[Floats, int, Floats, Floats, Floats, Floats]) -> float:
    """Moves 0 to 3 change the state, and moves 4 to 7 the mixture's own parameters."""
    state, which, values, weights, counts, out = context
    log_jacobian = 0.0
    if which >= 4:
        out[which - 4] = math.exp(x) if which == 5 else x
    else:
        state[which] = x
        if len(state) == 3:
            return _skew_normal(state, values, weights, out)
        log_jacobian = _place_components(state, out)
    return log_jacobian + _mixture(values, weights, counts, out)


@hot
def _skew_normal(state: Floats, values: Floats, weights: Floats, out: Floats) -> float:
    """Flat on the location, log σ and δ = tanh(state[2]); the slant is δ/√(1 − δ²) = sinh(state[2])."""
    delta, slant = math.tanh(state[2]), math.sinh(state[2])
    shift = delta * math.sqrt(2.0 / math.pi)
    sigma = math.exp(state[1]) / math.sqrt(1.0 - shift * shift)
    out[0], out[1], out[2] = state[0] - sigma * shift, sigma, delta
    height, log_sigma = -2.0 * math.log(math.cosh(state[2])), math.log(sigma)
    for at in range(len(values)):
        z = (values[at] - out[0]) / sigma
        height += weights[at] * (log_normal_cdf(slant * z) - 0.5 * z * z - log_sigma)
    return height


@hot
def _place_components(state: Floats, out: Floats) -> float:
    """Set (μ₀, σ, π, μ₁), and return the log Jacobian.

    state[2] is logit π, and state[3] the logit of the variance's share that lies between the components.
    """
    log_upper, log_lower = -log1p_exp(-state[2]), -log1p_exp(state[2])
    log_sigma = state[1] - 0.5 * log1p_exp(state[3])
    log_gap = log_sigma + 0.5 * (state[3] - log_upper - log_lower)
    sigma, gap, upper = math.exp(log_sigma), math.exp(log_gap), math.exp(log_upper)
    out[0], out[1], out[2], out[3] = state[0] - upper * gap, sigma, upper, state[0] + (1.0 - upper) * gap
    return log_gap + log_upper + log_lower


@hot
def _mixture(values: Floats, weights: Floats, counts: Floats, out: Floats) -> float:
    """Flat on μ₀ < μ₁, log σ and π, given that neither component is empty."""
    if not (out[0] < out[3] and 0.0 < out[2] < 1.0):
        return -math.inf
    sigma, log_sigma, log_upper, log_lower = out[1], math.log(out[1]), math.log(out[2]), math.log1p(-out[2])
    height = all_lower = all_upper = 0.0
    for at in range(len(values)):
        lower_part = log_lower - 0.5 * ((values[at] - out[0]) / sigma) ** 2
        upper_part = log_upper - 0.5 * ((values[at] - out[3]) / sigma) ** 2
        excess = math.log1p(math.exp(-abs(upper_part - lower_part)))
        height += weights[at] * (max(lower_part, upper_part) + excess - log_sigma)
        all_lower -= counts[at] * (max(upper_part - lower_part, 0.0) + excess)
        all_upper -= counts[at] * (max(lower_part - upper_part, 0.0) + excess)
    both = -math.expm1(max(all_lower, all_upper)) - math.exp(min(all_lower, all_upper))
    return height + math.log(both) if both > 0.0 else -math.inf


@kernel
def leave_one_out_log_likelihood(ordered: Floats, weights: Floats, bandwidth: float) -> float:
    """Σ wᵢ log Σ_{j≠i} wⱼ φ((yᵢ − yⱼ)/h)/h, up to a constant."""
    size, height, factor = len(ordered), 0.0, 0.5 / (bandwidth * bandwidth)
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
        height += weights[at] * (math.log(total / bandwidth) - nearest)
    return height
