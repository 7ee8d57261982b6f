"""Draws of the threshold model's field: a pilot chain tunes `kernels.samplers.ordered_probit` for the others."""

import math

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Floats, group_sums
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.kernels.samplers.ordered_probit import AnswerCounts, regress_slopes, run_threshold_chain
from pysurvdp.kernels.samplers.whitened_field import set_likelihood
from pysurvdp.models.chains import Advance, run_chains
from pysurvdp.models.latent.field import JointField, blend, field_mean, fit_proposal, prior_proposal
from pysurvdp.models.latent.priors import GAP_SD
from pysurvdp.runtime import chunks

_STAGES = (40, 80, 200)
"""The pilot's sweeps. The approximation and the proposal are fitted afresh after each stage but the last."""
_REJECTION_RATE = 0.15
"""The target for HMC's trajectories, near Stan's default of 0.2."""
_DRAW_COST = 1.2e5
"""Nanoseconds that a draw may always take: half a second for the default number of draws."""
_MOST_STEPS, _MOST_THINNING = 40.0, 12
"""Limits on the time that a poor approximation may cost. Beyond them the convergence warning speaks."""


def sample_field(
    joint: JointField, counts: AnswerCounts, sampling: Sampling, rng: Generator
) -> tuple[Floats, Floats]:
    """Draws of the hyperparameters' normal scores, and of the field."""
    pilot = _Pilot(joint, counts, rng)
    for sweeps in _STAGES[:-1]:
        pilot.refit(pilot.run(sweeps)[1][sweeps // 4 :])
    normal_scores, values = pilot.run(_STAGES[-1])
    thin = _thinning(np.hstack([normal_scores, values[:, joint.extra], values[:, joint.coefficients]]))
    # The pilot may miss a long tail, as of an sd under rare answers. Where sweeps are cheap, take more.
    thin = max(thin, min(round(_DRAW_COST / pilot.cost), 5))
    proposal = blend(pilot.proposal, normal_scores, np.full(len(normal_scores), 1 / len(normal_scores)), 0.5)
    hyper_draws, value_draws = (np.empty((sampling.draws, part.shape[1])) for part in (normal_scores, values))

    def start_chain(stream: Generator) -> Advance:
        first = stream.integers(len(values))
        state = normal_scores[first].copy(), values[first].copy()

        def advance(start: int, stop: int, thin: int, stream: Generator) -> None:
            out = hyper_draws[start:stop], value_draws[start:stop]
            run_threshold_chain(joint.field, counts, proposal, pilot.steps, *state, thin, *out, stream)

        return advance

    run_chains(start_chain, sampling, rng, warmup=25 * thin, thin=thin, cost=pilot.cost)
    return hyper_draws, value_draws


def _thinning(draws: Floats) -> int:
    """The sweeps after which the slowest column's autocorrelation should be down to 0.45."""
    centred = draws - draws.mean(axis=0)
    squares = np.maximum((centred**2).sum(axis=0), 1e-300)
    # Longer lags show a slow tail, once their noise is taken off.
    kept = max(
        np.max((centred[lag:] * centred[:-lag]).sum(axis=0) / squares - noise, initial=1e-3) ** (1 / lag)
        for lag, noise in ((1, 0.0), (2, 0.05), (5, 0.15))
    )
    return min(math.ceil(math.log(0.45) / math.log(min(kept, 0.999))), _MOST_THINNING)


class _Pilot:
    """One chain that starts at the mode, and adapts the Gaussian approximation, the proposal and the steps."""

    def __init__(self, joint: JointField, counts: AnswerCounts, rng: Generator) -> None:
        self.joint, self.counts, self.rng, self.steps = joint, counts, rng, 4.0
        self.proposal = prior_proposal(joint.field)
        shares = group_sums(counts.answer, counts.weight, len(counts.centring) + 1) + 0.5
        thresholds = special.ndtri(np.cumsum(shares)[:-1] / shares.sum())
        self.values = np.zeros(len(joint.field.linear))
        self.values[joint.extra], self.values[-1] = np.log(np.diff(thresholds)), -thresholds @ counts.centring
        for _ in range(2):
            self._find_mode()
            self.proposal = fit_proposal(joint.field, self.proposal, rng)
        self._find_mode()
        self.normal_scores = self.proposal.centre.copy()

    @property
    def cost(self) -> float:
        return self.joint.cost * (len(self.normal_scores) + self.steps)

    def run(self, sweeps: int) -> tuple[Floats, Floats]:
        normal_scores, values = (
            np.empty((sweeps, len(self.normal_scores))),
            np.empty((sweeps, len(self.values))),
        )
        for start, stop in chunks(sweeps, max(self.cost, 1e9 / sweeps / 2.5)):
            state, out = (self.normal_scores, self.values), (normal_scores[start:stop], values[start:stop])
            rejected = run_threshold_chain(
                self.joint.field, self.counts, self.proposal, self.steps, *state, 1, *out, self.rng
            )
            # Rejections fall with the square of the number of steps.
            change = math.sqrt(max(rejected / _REJECTION_RATE, 0.25)) ** min((stop - start) / 20, 1.0)
            self.steps = min(max(self.steps * change, 1.0), _MOST_STEPS)
        return normal_scores, values

    def refit(self, draws: Floats) -> None:
        """Fit the Gaussian approximation to draws of the field, and the proposal to the Gaussian approximation."""
        if len(np.unique(draws[:, -1])) < 10:
            return
        gaps, held = draws[:, self.joint.extra], draws.copy()
        held[:, self.joint.extra] = gaps.mean(axis=0)
        self._fit_rows(held)
        precision = np.maximum(1 / gaps.var(axis=0), GAP_SD**-2)
        self._set_gaps(precision - GAP_SD**-2, precision * gaps.mean(axis=0))
        self.proposal = fit_proposal(self.joint.field, self.proposal, self.rng)

    def _find_mode(self) -> None:
        """Newton's method at the proposal's centre, with curvatures from small moves."""
        gaps = self.joint.extra
        for _ in range(30):
            slopes = np.array([self._regress(self._around(gap))[2][:, gap] for gap in gaps]).reshape(-1, 2)
            curvature = np.maximum((slopes[:, 0] - slopes[:, 1]) / 0.02, 0.5)
            self._fit_rows(self._around(-1))
            self._set_gaps(curvature, slopes.mean(axis=1) + curvature * self.values[gaps])
            step = field_mean(self.joint.field, self.proposal.centre) - self.values
            # The gaps' steps ignore each other and the rows', so whole ones may overshoot.
            self.values += step * min(0.7 if len(gaps) else 1.0, 1 / max(np.abs(step).max(), 1e-9))
            if np.abs(step).max() < 0.003:
                break

    def _around(self, place: int) -> Floats:
        draws = np.array([self.values, self.values])
        draws[:, place] += [-0.01, 0.01]
        return draws

    def _regress(self, draws: Floats) -> tuple[Floats, Floats, Floats]:
        rows = len(self.counts.rows.covariates)
        found = np.empty(rows), np.empty(rows), np.empty_like(draws)
        regress_slopes(self.counts, draws, *found)
        return found

    def _fit_rows(self, draws: Floats) -> None:
        set_likelihood(self.joint.field, self.counts.rows, *self._regress(draws)[:2])

    def _set_gaps(self, weights: Floats, linear_terms: Floats) -> None:
        field, gaps = self.joint.field, self.joint.extra
        field.precision[field.pattern.starts[gaps]], field.linear[gaps] = weights, linear_terms
