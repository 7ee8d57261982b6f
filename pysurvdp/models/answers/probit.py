"""The hierarchical multivariate probit of Schuckers (1999), chapter 4."""

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pysurvdp.arrays import Floats, Ints, group_starts
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.cluster_sample import ClusterSample
from pysurvdp.inputs.responses.answers import DONT_KNOW
from pysurvdp.limits import check_draws
from pysurvdp.models.answers.probit_weights import ProbitWeights, weigh_people
from pysurvdp.models.chains import Advance, AutoThin, KeptDraws, run_chains

if TYPE_CHECKING:
    from pysurvdp.kernels.samplers.multivariate_probit import ProbitData

MOST_COEFFICIENTS = 100
_WARMUP, _STRIDE, _MOST_THIN = 400, 4, 40
"""In sweeps. Judgements, which the check of convergence guards."""


@dataclass(frozen=True, kw_only=True)
class ProbitPrior:
    """The priors of `fit_probit`, for covariates standardised to mean 0 and sd 1 in the sample.

    Parameters
    ----------
    b_sd
        The standard deviation of each mean coefficient's normal prior, which is centred on 0.
    omega_df
        The degrees of freedom of Ω's inverse Wishart prior. With p coefficients they must exceed p − 1,
        and are p + 2 by default.
    omega_scale
        That prior's scale matrix is this times the identity. With the default `omega_df` it is also the
        prior mean of each coefficient's variance between clusters.
    """

    b_sd: float = 2.5
    omega_df: float | None = None
    omega_scale: float = 0.1

    def __post_init__(self) -> None:
        for name in ("b_sd", "omega_scale") + ("omega_df",) * (self.omega_df is not None):
            value = getattr(self, name)
            if not isinstance(value, numbers.Real) or not 1e-6 <= float(value) <= 1e6:
                raise SurveyError(f"The prior's {name} must be a number from 1e-6 to 1e6, not {value!r}.")
            object.__setattr__(self, name, float(value))


def omega_df(prior: ProbitPrior, coefficients: int) -> float:
    return coefficients + 2.0 if prior.omega_df is None else prior.omega_df


def coefficient_owners(terms: Sequence[Sequence[str]]) -> Ints:
    """The question of each coefficient, given each question's terms with its intercept first."""
    return np.repeat(np.arange(len(terms)), [len(names) for names in terms])


def people_rows(sample: ClusterSample) -> Ints:
    """The sample's row for each person who answered something. Saved fits rely on this order."""
    return np.repeat(sample.informative, sample.counts[sample.informative])


def sample_probit(
    sample: ClusterSample,
    x: Floats,
    owner: Ints,
    prior: ProbitPrior,
    sampling: Sampling,
    rng: np.random.Generator,
    *,
    shared: bool,
) -> tuple[dict[str, Floats], dict[str, np.ndarray]]:
    """The parameters' draws in the covariates' own units, and the completed answers.

    `x` holds each cell's covariates, a column for each coefficient.
    """
    from pysurvdp.kernels.samplers.multivariate_probit import ProbitData

    size, questions = len(owner), len(sample.questions.names)
    if size > MOST_COEFFICIENTS:
        raise SurveyError(
            f"The formulas have {size:,} coefficients, above the limit of {MOST_COEFFICIENTS}. "
            "Every one varies between clusters, so use fewer terms."
        )
    if omega_df(prior, size) <= size - 1:
        raise SurveyError(f"With {size} coefficients, the prior's omega_df must be above {size - 1}.")
    people = people_rows(sample)
    answers = sample.answers[people]
    sampled, cluster = np.unique(sample.clusters[sample.cell[people]], return_inverse=True)
    check_draws(sampling.draws, len(sampled) * (size + (not shared) * questions**2), "cluster parameters")
    check_draws(sampling.draws, int((answers == DONT_KNOW).sum()) // 8, "bytes of missing answers")

    raw = x[sample.cell[people]]
    intercept = np.searchsorted(owner, owner)
    slope = intercept != np.arange(size)
    centre = raw.mean(axis=0) * slope
    spread = np.where(slope & (np.ptp(raw, axis=0) > 0), raw.std(axis=0), 1.0)
    standard = (raw - centre) / spread
    starts = group_starts(cluster, len(sampled))
    weights = (
        weigh_people(sample, _common_columns(standard, owner), shared=shared) if sample.weighted else None
    )
    ones = np.ones(len(people))
    rooted = standard if weights is None else standard * np.sqrt(weights.within)[:, None]
    data = ProbitData(
        cluster_people=starts,
        x=standard,
        sign=np.where(answers == DONT_KNOW, 0.0, 2.0 * answers - 1.0),
        owner=owner,
        gram=np.array([part.T @ part for part in np.split(rooted, starts[1:-1])]),
        weighted=weights is not None,
        weight=ones if weights is None else weights.within,
        pair_weight=ones if weights is None else weights.for_correlations,
        b_precision=prior.b_sd**-2,
        omega_df=omega_df(prior, size),
        omega_scale=prior.omega_scale,
    )
    draws = KeptDraws(sampling)

    def start_chain(stream: np.random.Generator) -> Advance:
        chain = _ProbitChain(data, weights, shared, stream)
        return draws.follow(chain.advance, chain.draw)

    def watched(row: int) -> Floats:
        b, precision, correlation = (draws.rows[name][row] for name in ("b", "precision", "correlation"))
        return np.concatenate([b, np.linalg.inv(precision).diagonal(), correlation.mean(axis=0)])

    run_chains(start_chain, sampling, rng, warmup=_WARMUP, thin=AutoThin(_STRIDE, _MOST_THIN, watched))
    kept = draws.by_chain()

    to_own_units = np.diag(1 / spread)
    to_own_units[intercept, np.arange(size)] -= centre / spread
    omega = to_own_units @ np.linalg.inv(kept["precision"]) @ to_own_units.T
    posterior = {
        "b": kept["b"] @ to_own_units.T,
        "omega": (omega + omega.swapaxes(2, 3)) / 2,
        "correlation": kept["correlation"][:, :, 0] if shared else kept["correlation"],
        "beta": kept["beta"] @ to_own_units.T,
    }
    if questions == 1:
        del posterior["correlation"]
    return posterior, {"completed": kept["completed"]}


def _common_columns(x: Floats, owner: Ints) -> Floats:
    """The covariates that every question has, the intercept among them."""
    own = [{column.tobytes() for column in x.T[owner == question]} for question in range(owner[-1] + 1)]
    return x[:, [a for a in np.flatnonzero(owner == 0) if all(x[:, a].tobytes() in each for each in own)]]


class _ProbitChain:
    def __init__(
        self, data: "ProbitData", weights: ProbitWeights | None, shared: bool, rng: np.random.Generator
    ) -> None:
        from pysurvdp.kernels.samplers.multivariate_probit import ProbitState

        clusters, size, questions = len(data.gram), len(data.owner), data.sign.shape[1]
        self.data, self.weights = data, weights
        self.intercepts = np.unique(data.owner, return_index=True)[1]
        self.pairs = np.triu_indices(questions, 1)
        self.unknown = np.nonzero(data.sign == 0)
        b = rng.normal(0, 1 / math.sqrt(size), size)
        correlation = np.full((1 if shared else clusters, questions, questions), rng.uniform(0, 0.6))
        correlation[:, range(questions), range(questions)] = 1.0
        precision = np.eye(size) * rng.uniform(2, 20)
        w = data.sign.copy()
        working = w if weights is None else w.copy()
        self.state = ProbitState(
            w, np.tile(b, (clusters, 1)), b, precision, correlation, working, np.ones(clusters)
        )

    def advance(self, sweeps: int, rng: np.random.Generator) -> None:
        from pysurvdp.kernels.samplers.multivariate_probit import sweep

        if self.weights is None:
            sweep(self.data, self.state, sweeps, rng)
            return
        for done in range(0, sweeps, 4):
            precisions = self.state.precision[self.intercepts, self.intercepts]
            self.state.cluster_weight[:] = self.weights.between(precisions)
            sweep(self.data, self.state, min(4, sweeps - done), rng)

    def draw(self) -> dict[str, np.ndarray]:
        state = self.state
        return {
            "b": state.b,
            "precision": state.precision,
            "correlation": state.correlation[:, *self.pairs],
            "beta": state.beta,
            "completed": np.packbits(state.w[self.unknown] > 0),
        }
