"""Terms laid out as one field for `kernels.samplers.whitened_field`, and proposals for its hyperparameters."""

from dataclasses import replace

import numpy as np
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Floats, Ints
from pysurvdp.kernels.samplers.whitened_field import (
    DIFFERENCE,
    NORMAL_SCORES,
    OWN,
    Blocks,
    Field,
    Links,
    Proposal,
    Rows,
    log_marginals,
)
from pysurvdp.models.latent.elimination import Elimination
from pysurvdp.models.latent.structures import Autoregression, Structure, independent
from pysurvdp.models.latent.terms import Terms

_LARGE = 20_000
"""With more entries in its factor, a field's posterior is sharp, and dear to find by sampling from the prior."""
_DIFFERENCE = 0.05
"""The spacing of the hyperparameters' tables, within which they are straight."""
_PIN = 1e-4
"""The precision that ties down one effect of a group that adds up to 0, so that the prior can be factorised."""


class JointField:
    """The terms' effects, then unknowns with fixed normal priors: `extra` ones, and last the coefficients.

    `effects` is each row's, as `Terms.effects_of` gives them. `prior_sd` is for those last unknowns.
    """

    def __init__(
        self, terms: Terms, effects: Ints, covariates: Floats, prior_sd: Floats, extra: int = 0
    ) -> None:
        self.terms, listed = terms, list(terms.terms.values())
        structures = [term.structure for term in listed]
        structures.append(replace(independent(len(prior_sd)), own_weights=prior_sd**-2.0))
        starts = np.cumsum([0, *(structure.size for structure in structures)])
        own_ends, weights, lags = zip(*map(_links, structures), strict=True)
        ends = np.concatenate([part + start for part, start in zip(own_ends, starts, strict=False)])
        self._shares = {name for term in listed for name in (term.share, term.persistence)}
        values = {
            name: np.vectorize(prior)(special.ndtr(NORMAL_SCORES)) for name, prior in terms.priors.items()
        }
        tables = [(special.logit if name in self._shares else np.log)(x) for name, x in values.items()]
        pairs = effects[:, np.column_stack(np.tril_indices(len(listed), -1))]
        joined, nodes = np.concatenate([ends, pairs.reshape(-1, 2)]), starts[-2] + extra
        order = Elimination(joined[joined[:, 0] != joined[:, 1]], np.full(nodes, -1), covariates.shape[1])
        place = np.append(order.place, np.arange(nodes, order.size))
        self.places = {name: place[starts[i] : starts[i + 1]] for i, name in enumerate(terms.terms)}
        """Where the field keeps each term's effects."""
        self.extra, self.coefficients = place[starts[-2] : nodes], place[nodes:]
        constraints = [
            np.isin(np.arange(order.size), place[start + np.flatnonzero(structure.groups == group)])
            for structure, start in zip(structures, starts, strict=False)
            for group in range(structure.groups.max() + 1)
        ]
        self.rows = Rows(
            _unsigned(place[effects]),
            _unsigned(order.entries(place[pairs])),
            np.array(covariates, order="C"),
            terms.loadings(covariates),
        )
        self.field = Field(
            order.pattern,
            Links(
                _unsigned(place[ends[:, 0]]),
                _unsigned(place[ends[:, 1]]),
                _unsigned(order.entries(place[ends])),
                np.concatenate(weights),
                np.concatenate(lags),
            ),
            _blocks(terms, structures, [len(part) for part in lags]),
            np.array(tables).reshape(-1, len(NORMAL_SCORES)),
            np.array(constraints, dtype=float).reshape(-1, order.size),
            np.zeros(len(order.pattern.rows)),
            np.zeros(order.size),
        )
        counts = np.diff(order.pattern.starts).astype(float)
        self.cost = 3e3 + float(counts @ (0.3 * counts + 15 + len(constraints))) + 30.0 * len(effects)
        """Roughly the nanoseconds of one factorisation and one pass over the rows."""

    def own_field(self) -> Field:
        """A field whose likelihood and coefficients' priors one chain may change."""
        field = self.field
        links = field.links._replace(weight=field.links.weight.copy())
        return field._replace(links=links, precision=field.precision.copy(), linear=field.linear.copy())

    def leaf_sums(self, values: Floats, leaves: int, without: tuple[str, ...] = ()) -> Floats:
        """(draw, leaf): the sum of the effects that a leaf settles, from draws of the field."""
        total = np.zeros((len(values), leaves))
        for name, term in self.terms.terms.items():
            if term.of_leaf is not None and name not in without:
                total += values.take(self.places[name][term.of_leaf], axis=1)
        return total

    def hyperparameters(self, normal_scores: Floats) -> dict[str, Floats]:
        """Their draws by name."""
        found = {
            name: (special.expit if name in self._shares else np.exp)(np.interp(h, NORMAL_SCORES, table))
            for name, table, h in zip(self.terms.priors, self.field.tables, normal_scores.T, strict=True)
        }
        groups = [found.pop(term.sd) for term in self.terms.terms.values() if term.of_leaf is None]
        return found | ({"sigma_group": np.column_stack(groups)} if groups else {})

    def group_effects(self, values: Floats) -> dict[str, Floats]:
        """The draws of the formula's effects, in the order of the survey's levels, if it has any."""
        places = [self.places[name] for name, term in self.terms.terms.items() if term.of_leaf is None]
        return {"group_effect": values.take(np.concatenate(places), axis=1)} if places else {}


def _links(structure: Structure) -> tuple[Ints, Floats, Floats]:
    """The ends, weights and lags of a structure's links. Equal lags come together, which spares the kernel work."""
    own, pairs, lags = (
        structure.own_weights.copy(),
        structure.pairs,
        np.full(len(structure.pairs), DIFFERENCE),
    )
    if isinstance(structure, Autoregression):
        pairs, lags = pairs[:, ::-1], structure.lags
    groups, first = np.unique(structure.groups, return_index=True)
    own[first[groups >= 0]] += _PIN
    nodes, order = np.flatnonzero(own), np.argsort(lags, kind="stable")
    return (
        np.concatenate([np.column_stack([nodes, nodes]), pairs[order]]),
        np.concatenate([own[nodes], structure.pair_weights[order]]),
        np.concatenate([np.full(len(nodes), OWN), lags[order]]),
    )


def _unsigned(indices: Ints) -> np.ndarray:
    return np.array(indices, dtype=np.uint32, order="C")


def _blocks(terms: Terms, structures: list[Structure], links: list[int]) -> Blocks:
    number = {name: index for index, name in enumerate(terms.priors)}

    def numbers(role: str) -> Ints:
        return np.array([*(number.get(getattr(term, role), -1) for term in terms.terms.values()), -1])

    return Blocks(
        _unsigned(np.cumsum([0, *links])),
        np.array([float(structure.rank) for structure in structures]),
        numbers("sd"),
        numbers("share"),
        np.array([*(-1.0 if term.complement else 1.0 for term in terms.terms.values()), 1.0]),
        numbers("persistence"),
    )


def proposal_of(centre: Floats, covariance: Floats) -> Proposal:
    root = np.linalg.cholesky(covariance)
    return Proposal(*(np.array(part, dtype=float, order="C") for part in (centre, root, np.linalg.inv(root))))


def prior_proposal(field: Field) -> Proposal:
    return proposal_of(np.zeros(len(field.tables)), np.eye(len(field.tables)))


def field_mean(field: Field, normal_scores: Floats) -> Floats:
    mean = np.empty(len(field.linear))
    log_marginals(field, normal_scores[None], np.empty(1), mean)
    return mean


def fit_proposal(field: Field, proposal: Proposal, rng: Generator) -> Proposal:
    """The moments of p(h | data) under the field's Gaussian likelihood, by adaptive importance sampling.

    A large field starts at the mode. Each round samples Student's t with 6 degrees of freedom about the last guess, and
    tempers the weights until a quarter of the points count. These numbers are judgements; a poor proposal costs time,
    never correctness.
    """
    count = len(proposal.centre)
    points, powers = 40 + 20 * count, 0.7 ** np.arange(60)
    heights, scratch = np.empty(points), np.empty(len(field.linear))
    if count and not proposal.centre.any() and len(field.precision) > _LARGE:
        proposal = _laplace(field, proposal)
    for _ in range(20 if count else 0):
        standard = rng.standard_t(6, (points, count))
        normal_scores = proposal.centre + standard @ proposal.root.T
        log_marginals(field, normal_scores, heights, scratch)
        if not np.isfinite(heights).any():
            break
        tempered = special.softmax(
            powers[:, None] * (heights + 3.5 * np.log1p(standard**2 / 6).sum(axis=1)), axis=1
        )
        first = np.argmax((tempered**2).sum(axis=1) < 4 / points)
        proposal = blend(proposal, normal_scores, tempered[first], 0.9)
        if first == 0:
            break
    return proposal


def _laplace(field: Field, start: Proposal) -> Proposal:
    """The normal curve at the mode of p(h | data), by Newton's method with finite differences and a line search."""
    count, found, scratch = len(start.centre), start, np.empty(len(field.linear))
    first, second = np.triu_indices(count)
    moves = _DIFFERENCE * np.eye(count)
    around = np.vstack([0 * moves[:1], moves, -moves, moves[first] + moves[second]])

    def heights(points: Floats) -> Floats:
        log_marginals(field, points, out := np.empty(len(points)), scratch)
        return out

    for _ in range(20):
        if not np.isfinite(near := heights(found.centre + around)).all():
            break
        up, down, both = np.split(near[1:] - near[0], [count, 2 * count])
        curvature = np.zeros((count, count))
        curvature[second, first] = (up[first] + up[second] - both) / _DIFFERENCE**2
        sizes, axes = np.linalg.eigh(curvature)
        covariance = axes / np.maximum(np.abs(sizes), 1) @ axes.T  # No wider than the prior.
        step = covariance @ (up - down) / (2 * _DIFFERENCE)
        trials = found.centre + 0.5 ** np.arange(-1, 6)[:, None] * step / max(np.abs(step).max(), 1)
        gains = heights(trials) - near[0]
        found = proposal_of(trials[gains.argmax()] if gains.max() > 0 else found.centre, covariance)
        if gains.max() < 0.3:
            break
    return found


def blend(proposal: Proposal, normal_scores: Floats, weights: Floats, share: float) -> Proposal:
    """A proposal that takes this share of its moments from weighted draws."""
    centre = weights @ normal_scores
    covariance = (weights * (normal_scores - centre).T) @ (normal_scores - centre)
    return proposal_of(
        share * centre + (1 - share) * proposal.centre,
        share * covariance + (1 - share) * proposal.root @ proposal.root.T,
    )
