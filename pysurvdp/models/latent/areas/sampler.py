"""The sampler of every area-level model.

Row r has the true value g⁻¹(ηᵣ), where g is the scale and ηᵣ = xᵣ′β + its effects. Its estimate yᵣ has
g(yᵣ) ~ N(ηᵣ, vᵣ), as in Fay and Herriot (1979). A sweep draws

1. the effects' hyperparameters, with β and all Gaussian effects integrated out;
2. β and those effects jointly (`GaussianField`);
3. under `t`, each area's relative precision λ ~ Gamma(5/2, rate 1 + effect²/2σ²), whose prior Gamma(2, 1) makes
   the effect a t with 4 degrees of freedom and variance σ²; under `dpm`, the `MixtureEffects`;
4. where the standard errors are estimates, the vᵣ (`EstimatedVariances`).

One pilot chain learns the hyperparameters' posterior roughly, and the chains proper start far out in it. Where a sweep
is only steps 1 and 2, with one or two hyperparameters, their posterior is worked out on a lattice instead, and the
draws are independent. Last, `recentre` takes out the bias that estimated standard errors bring.
"""

import copy
import dataclasses
import math
from collections.abc import Iterator
from functools import partial
from typing import Self

import numpy as np
from numpy.random import Generator

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError
from pysurvdp.inputs.arguments import Sampling
from pysurvdp.inputs.direct_estimates import DirectEstimates
from pysurvdp.limits import check_draws
from pysurvdp.models.chains import Advance, AutoThin, KeptDraws, run_chains
from pysurvdp.models.latent import priors
from pysurvdp.models.latent.areas.field import GaussianField
from pysurvdp.models.latent.areas.hyperparameters import Hyperparameters, Values
from pysurvdp.models.latent.areas.recentring import recentre
from pysurvdp.models.latent.areas.sampling_errors import EstimatedVariances, observations
from pysurvdp.models.latent.areas.scales import SCALES
from pysurvdp.models.latent.structures import Autoregression
from pysurvdp.models.latent.terms import estimates_terms
from pysurvdp.runtime import run_tasks

_PILOT_STAGES = (25, 25, 50, 100, 150)
"""The sweeps between one fitting of the hyperparameters' t and the next."""
_PARTS = 8
"""The tasks that share a lattice's draws. It is fixed, so that the threads do not change the result."""
_MOST_NODE_MASS = 0.06
"""A lattice with a heavier node is made finer. In two dimensions this is a spacing of 0.6 posterior sds."""
_MOST_DOUBLES = 25_000_000
"""More draws of the rows than this are kept in single precision."""


def sample_areas(data: DirectEstimates, model: str, sampling: Sampling, rng: Generator) -> dict[str, Floats]:
    """The posterior, as arrays shaped (chain, draw, ...). `mu` holds the rows' true values."""
    check_draws(sampling.draws, len(data.estimates), "rows")
    if data.columns:
        from pysurvdp.models.latent.index.between import estimates_index

        covariates = np.column_stack(
            [data.covariates[:, : -len(data.columns)], estimates_index(data, rng)[0]]
        )
        found = sample_areas(
            dataclasses.replace(data, covariates=covariates, columns=()), model, sampling, rng
        )
        return found | {"beta": found["beta"][..., :-1], "index_slope": found["beta"][..., -1]}
    pilot, kept = _AreaChain(data, model), KeptDraws(sampling)
    on_lattice = pilot.is_gaussian and len(pilot.hyperparameters) <= 2
    stages = _PILOT_STAGES[: 3 if on_lattice else None]

    def learn(stream: Generator) -> Iterator[int]:
        for sweeps in stages:
            for _ in range(sweeps):
                pilot.sweep(1, stream)
                yield 1
            for block in pilot.blocks:
                block.learn()

    def start(stream: Generator) -> Advance:
        chain = pilot.dispersed(stream)
        chain.sweep(1, stream)
        return kept.follow(chain.sweep, chain.state)

    def watched(row: int) -> Floats:
        return np.concatenate([np.ravel(draws[row]) for name, draws in kept.rows.items() if name != "mu"])

    run_tasks([learn], rng, steps=sum(stages), label="Warming up", progress=sampling.progress)
    if sampling.draws * len(data.estimates) > _MOST_DOUBLES and _single_precision_suffices(data):
        pilot.precision = np.float32
    if on_lattice:
        _compose(pilot, kept, rng)
    else:
        thin = AutoThin(1, 16, watched) if model == "dpm" else 1 + (model == "t" and data.estimated_sds)
        run_chains(start, sampling, rng, warmup=100, thin=thin, cost=3 * pilot.cost)
    if data.estimated_sds:
        recentre(data, pilot.observed.with_errors(), pilot.doubt, kept.rows["mu"], kept.rows["beta"], rng)
    kept.rows["mu"][:, data.sds == 0] = data.estimates[data.sds == 0]
    return {name: kept.by_chain()[name] for name in pilot.state()}


def _compose(pilot: "_AreaChain", kept: KeptDraws, rng: Generator) -> None:
    """Independent draws: a node of the hyperparameters' lattice, then the field. A node's draws share its factor."""
    sampling, nodes = kept.sampling, list[tuple[Values, float]]()
    size = 200 if len(pilot.hyperparameters) == 1 else np.clip(2e8 / pilot.cost, 300, 1000)

    def explore(stream: Generator) -> Iterator[int]:
        for node in pilot.hyperparameters.lattice(pilot.log_marginal, size, stream):
            nodes.append(node)
            yield 0

    def draw(part: int, stream: Generator) -> Iterator[int]:
        chain = pilot.dispersed(stream)
        advance = kept.follow(lambda _, rng: chain.draw_field(rng), chain.state)
        for node in np.unique(chosen)[part::_PARTS]:
            chain.hyperparameters.values = nodes[node][0]
            chain.log_marginal(nodes[node][0])
            for row in np.flatnonzero(chosen == node).tolist():
                advance(row, row + 1, 1, stream)
                yield 1

    while True:
        run_tasks([explore], rng, steps=0, label="", progress=False)
        densities = np.array([density for _, density in nodes])
        weights = np.exp(densities - np.logaddexp.reduce(densities))
        if not weights.max() > _MOST_NODE_MASS:
            break
        nodes, size = [], 3 * size  # The pilot took the posterior for wider than it is.
    chosen = rng.choice(len(nodes), sampling.draws, p=weights / weights.sum())
    tasks = [partial(draw, part) for part in range(_PARTS)]
    run_tasks(tasks, rng, steps=sampling.draws, label="Fitting", progress=sampling.progress)


def _single_precision_suffices(data: DirectEstimates) -> bool:
    """Whether rounding stays below a hundredth of every standard error, and nothing overflows."""
    sizes = np.abs(data.estimates)
    return not ((data.sds < 1e-5 * sizes).any() or (data.sds < 1e-25).any() or (sizes > 1e15).any())


class _AreaChain:
    def __init__(self, data: DirectEstimates, model: str) -> None:
        self._data, self._heavy_tailed = data, model == "t"
        self.observed = observed = observations(data)
        self._covariates, self._to_coefficients = _orthonormal(data.covariates, observed.rows)
        self._variances = EstimatedVariances(data, observed.with_errors()) if data.estimated_sds else None
        self.doubt = self._variances.doubt if self._variances else 0.0
        terms = estimates_terms(data, priors.of_estimates(self.doubt, own_effects=model != "dpm"))
        self._terms = list(terms.terms.values())
        self._field = GaussianField(self._covariates, self._terms)
        self.hyperparameters = Hyperparameters(terms.priors)
        self._mixture = None
        if model == "dpm":
            if self._terms and observed.exact.any():  # Each step of a sweep would pin the other.
                raise SurveyError(
                    "Model 'dpm' cannot hold rows exact beside neighbours, periods or groups. Use 'normal' or 't'."
                )
            from pysurvdp.models.latent.areas.mixture import MixtureEffects

            areas, rows = int(data.row_area.max()) + 1, observed.rows
            self._mixture = MixtureEffects(data.row_area[rows], areas, self._covariates[rows])
        self.is_gaussian = model == "normal" and self._variances is None
        self.precision: type = np.float64
        self._values, self._weights = np.zeros((2, len(data.estimates)))
        self._values[observed.rows] = observed.values
        self._weights[observed.rows] = observed.precisions(observed.unit_variances)
        self._field.observe(self._values, self._weights)
        self._means, self._beta = self._values, np.zeros(self._covariates.shape[1])

    @property
    def blocks(self) -> list[Hyperparameters]:
        others = (part.hyperparameters for part in (self._mixture, self._variances) if part is not None)
        return [self.hyperparameters, *others]

    @property
    def cost(self) -> float:
        return self._field.cost

    def dispersed(self, rng: Generator) -> Self:
        other = copy.copy(self)
        other._field, other._terms, other._weights = self._field.twin(), self._terms[:], self._weights.copy()
        other._field.observe(other._values, other._weights)
        other.hyperparameters = self.hyperparameters.dispersed(rng)
        other._mixture = self._mixture and self._mixture.dispersed(rng)
        other._variances = self._variances and self._variances.dispersed(rng)
        return other

    def sweep(self, count: int, rng: Generator) -> None:
        field, rows, area = self._field, self.observed.rows, self._data.row_area
        for _ in range(count):
            if not self.is_gaussian:
                offsets = 0.0 if self._mixture is None else self._mixture.effects[area]
                field.observe(self._values - offsets, None if self._variances is None else self._weights)
            self.hyperparameters.move(self.log_marginal, rng, changed=not self.is_gaussian)
            self.draw_field(rng)
            if self._heavy_tailed:
                self._draw_relative_precisions(rng)
            if self._mixture is not None:
                others = self._means - self._covariates @ self._beta
                left = (self._values - others)[rows]
                self._beta = self._mixture.draw(left, self._weights[rows], self._beta, rng)
                self._means = others + self._covariates @ self._beta + self._mixture.effects[area]
            if self._variances is not None:
                noisy = rows[~self.observed.exact]
                self._weights[noisy] = self._variances.draw((self._values - self._means)[noisy], rng)

    def draw_field(self, rng: Generator) -> None:
        self._means, self._beta = self._field.draw(rng), self._field.coefficients

    def log_marginal(self, values: Values) -> float:
        total = 0.0
        for number, term in enumerate(self._terms):
            structure, variance, log_determinant = term.structure, term.variance(values), 0.0
            if isinstance(structure, Autoregression) and term.persistence:
                structure, log_determinant = structure.at(values[term.persistence])
            self._field.set_prior(number, structure, variance)
            total += (log_determinant - term.structure.rank * math.log(variance)) / 2
        return total + self._field.integrate()

    def _draw_relative_precisions(self, rng: Generator) -> None:
        own = self._terms[0]
        rates = 1 + self._field.effects(0) ** 2 / (2 * own.variance(self.hyperparameters.values))
        structure = dataclasses.replace(
            own.structure, own_weights=rng.standard_gamma(2.5, len(rates)) / rates
        )
        self._terms[0] = dataclasses.replace(own, structure=structure)

    def state(self) -> dict[str, np.ndarray]:
        centre, unit = self.observed.centre, self.observed.unit
        beta = unit * (self._to_coefficients @ self._beta)
        beta[0] += centre
        found = {"beta": beta}
        for block in self.blocks:
            for name, value in block.values.items():
                found[name] = np.asarray(value * unit if name.startswith("sigma") else value)
        if self._mixture is not None:
            found["gamma"] = np.asarray(self._mixture.concentration)
            found["components"] = np.asarray(float(self._mixture.components))
        means = SCALES[self._data.transform].back(centre + unit * self._means)
        return found | {"mu": means.astype(self.precision, copy=False)}


def _orthonormal(covariates: Floats, rows: np.ndarray) -> tuple[Floats, Floats]:
    """The intercept and covariates as columns that are orthogonal in `rows`, and the map from their β to the user's."""
    centres, width = covariates[rows].mean(axis=0), covariates.shape[1] + 1
    centred = np.column_stack([np.ones(len(covariates)), covariates - centres])
    change = np.linalg.inv(np.linalg.qr(centred[rows], mode="r")) * np.sqrt(len(rows))
    uncentre = np.eye(width)
    uncentre[0, 1:] = -centres
    return centred @ change, uncentre @ change
