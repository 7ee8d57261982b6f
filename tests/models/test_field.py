"""The sparse structures and both Gaussian fields, against dense algebra on covariances."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from pysurvdp.kernels.samplers.whitened_field import log_marginals, set_likelihood
from pysurvdp.models.latent import priors
from pysurvdp.models.latent.areas.field import GaussianField
from pysurvdp.models.latent.field import JointField, field_mean
from pysurvdp.models.latent.structures import Autoregression, besag, independent, random_walk
from pysurvdp.models.latent.terms import Term, Terms
from tests.models.area_worlds import besag_covariance, grid_pairs, walk_covariance

graphs = st.sets(st.tuples(st.integers(0, 11), st.integers(0, 11)).filter(lambda p: p[0] < p[1]), min_size=1)


@given(graphs)
@settings(max_examples=40)
def test_each_component_is_scaled_and_an_island_has_variance_one(links):
    pairs = np.array(sorted(links))
    precision = besag(12, pairs).precision().toarray()
    np.testing.assert_allclose(np.linalg.pinv(precision, 1e-10), besag_covariance(12, pairs), atol=1e-9)


def test_an_autoregression_has_its_correlation_across_gaps():
    series, times = np.array([0, 0, 0, 1, 2, 2]), np.array([0, 1, 3.5, 1, 0, 3.5])
    expected = (series[:, None] == series) * 0.8 ** np.abs(times[:, None] - times)
    structure, log_determinant = Autoregression.of(series, times).at(0.8)
    np.testing.assert_allclose(np.linalg.inv(structure.precision().toarray()), expected, atol=1e-12)
    assert log_determinant == pytest.approx(-np.linalg.slogdet(expected)[1])


class Panel:
    """A 7 by 7 grid, a pair with no data and an island, in uneven periods. The grid has wide supernodes."""

    def __init__(self):
        rng, times = np.random.default_rng(0), np.array([0.0, 1, 2, 5])
        pairs = np.vstack([grid_pairs(7, 7), [49, 50]])
        area, period = np.divmod(np.flatnonzero(rng.random(52 * 4) < 0.8), 4)
        self.x = np.column_stack([np.ones(len(area)), rng.normal(size=len(area))])
        self.y = rng.normal(size=len(area))
        self.weights = rng.gamma(2, size=len(area)) * ~np.isin(area, [3, 49, 50]) * (period != 2)
        lags = np.abs(times[period][:, None] - times[period])
        self.terms = [
            (area, independent(52)),
            (area, besag(52, pairs)),
            (period, random_walk(times)),
            (np.arange(len(area)), Autoregression.of(area, times[period]).at(0.6)[0]),
        ]
        self.covariances = np.array(
            [
                area[:, None] == area,
                besag_covariance(52, pairs)[np.ix_(area, area)],
                walk_covariance(times)[np.ix_(period, period)],
                (area[:, None] == area) * 0.6**lags,
            ]
        )
        self.field = GaussianField(self.x, [Term(structure, index, "sd") for index, structure in self.terms])
        self.times, self.lags = times[period], lags
        self.field.observe(self.y, self.weights)

    def ours(self, variances):
        for term, variance in enumerate(variances):
            self.field.set_prior(term, self.terms[term][1], variance)
        return self.field.integrate() - np.log(variances) @ [each.rank for _, each in self.terms] / 2

    def dense(self, variances):
        """The restricted likelihood, and the mean and covariance of universal kriging."""
        prior, seen = np.tensordot(variances, self.covariances, 1), self.weights > 0
        x, y = self.x[seen], self.y[seen]
        inverse = np.linalg.inv(prior[np.ix_(seen, seen)] + np.diag(1 / self.weights[seen]))
        spread, gain = np.linalg.inv(x.T @ inverse @ x), prior[:, seen] @ inverse
        beta = spread @ x.T @ inverse @ y
        residual, left = y - x @ beta, self.x - gain @ x
        twice = np.linalg.slogdet(inverse)[1] + np.linalg.slogdet(spread)[1] - residual @ inverse @ residual
        return twice / 2, self.x @ beta + gain @ residual, prior - gain @ prior[seen] + left @ spread @ left.T


def test_the_marginal_likelihood_is_the_restricted_one():
    panel, points = Panel(), [[1, 1, 1, 1], [0.2, 3, 0.5, 0.1], [1e-9, 2, 1e-9, 1], [5, 1e-9, 40, 1e-6]]
    gaps = [panel.ours(point) - panel.dense(point)[0] for point in points]
    assert np.ptp(gaps) < 1e-6


def test_the_draws_have_the_mean_and_covariance_of_kriging():
    panel, variances, rng, count = Panel(), [0.2, 3, 0.5, 0.4], np.random.default_rng(1), 6000
    panel.ours(variances)
    _, mean, covariance = panel.dense(variances)
    draws = np.array([panel.field.draw(rng).copy() for _ in range(count)])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    assert np.abs(white.mean(axis=1)).max() < 4.5 / np.sqrt(count)
    errors = (np.cov(white) - np.eye(len(mean))) / np.sqrt((1 + np.eye(len(mean))) / count)
    assert np.abs(errors).max() < 5.2
    spatial = panel.field.effects(1)
    np.testing.assert_allclose([spatial[:49].sum(), spatial[49:51].sum()], 0, atol=1e-10)


def test_the_whitened_field_has_the_marginal_likelihood_and_mean_of_dense_algebra():
    panel, prior_sd = Panel(), np.array([2.0, 0.5])
    (area, own), (_, spatial), (period, walk), (row, _) = panel.terms
    terms = Terms(
        {
            "area": Term(own, area, "sigma", "phi", complement=True),
            "neighbours": Term(spatial, area, "sigma", "phi"),
            "trend": Term(walk, period, "trend"),
            "change": Term(Autoregression.of(area, panel.times), row, "change", persistence="rho"),
        },
        {"sigma": priors.odds_sd(1), "phi": priors.uniform_root, "trend": priors.half_normal(1)}
        | {"change": priors.gamma(2, 0.25), "rho": priors.uniform},
    )
    joint = JointField(terms, terms.effects_of(row, np.empty((len(row), 0), int)), panel.x, prior_sd)
    set_likelihood(joint.field, joint.rows, panel.weights, panel.weights * panel.y)
    points = np.array([[0, 0, 0, 0, 0], [-1, 1.5, 0.5, -2, 1], [1, -1, -1.5, 1, -0.5], [-2, 0.5, 1, 2, 2.0]])
    ours, dense, seen = np.empty(4), [], panel.weights > 0
    log_marginals(joint.field, points, ours, np.empty(len(joint.field.linear)))
    for h, level in zip(points, special.ndtr(points), strict=True):
        square, phi = level[0] / (1 - level[0]), level[1] ** 2
        sds = stats.halfnorm.ppf(level[2]), stats.gamma.ppf(level[3], 2, scale=0.25)
        prior = np.tensordot([square * (1 - phi), square * phi, sds[0] ** 2], panel.covariances[:3], 1)
        prior += (
            sds[1] ** 2 * panel.covariances[0] * level[4] ** panel.lags + panel.x * prior_sd**2 @ panel.x.T
        )
        covariance = prior[np.ix_(seen, seen)] + np.diag(1 / panel.weights[seen])
        dense.append(stats.multivariate_normal.logpdf(panel.y[seen], cov=covariance) - h @ h / 2)
        mean = field_mean(joint.field, h)
        fitted = mean[joint.rows.effects].sum(axis=1) + panel.x @ mean[joint.coefficients]
        # Tying one effect of each centred group down changes its prior precision by a part in 10,000.
        np.testing.assert_allclose(
            fitted, prior[:, seen] @ np.linalg.solve(covariance, panel.y[seen]), atol=1e-3
        )
    assert np.ptp(ours - dense) < 2e-3 < np.ptp(dense)
