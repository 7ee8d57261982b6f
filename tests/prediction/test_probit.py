import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pysurvdp as sdp
from pysurvdp.prediction.probit import predict_probit
from pysurvdp.results.fits.fitted import fitted_of

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.ConvergenceWarning")


@pytest.fixture(scope="module")
def fit():
    rng = np.random.default_rng(1)
    cells = pd.DataFrame(itertools.product(range(6), [0, 3]), columns=["psu", "x"])
    sample = cells[:10].sample(300, replace=True, random_state=1)
    common = rng.normal(size=300) + 0.2 * sample.x + 0.2 * sample.psu
    sample = sample.assign(**{q: common + rng.normal(size=300) > cut for cut, q in enumerate("abc")})
    population = cells.assign(N=10**9 * (1 + cells.x))
    return sdp.fit_probit(
        ["a ~ x", "b", "c ~ x"], sample, area="psu", population=population, draws=200, rng=1
    )


def exact_share(draw, event, psu):
    """By SciPy, for a sampled cluster or, with psu None, averaged over new ones."""
    asked, signs = list(event), np.array([1 - 2 * answer for answer in event.values()])
    share = 0.0
    for x, weight in ((0, 0.2), (3, 0.8)):
        design = np.array([[1, x, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 1, x]])
        covariance = np.eye(3)
        covariance[[0, 0, 1], [1, 2, 2]] = covariance[[1, 2, 2], [0, 0, 1]] = draw["correlation"][0]
        covariance += design @ draw["omega"][0] @ design.T * (psu is None)
        mean = design @ (draw["b"][0] if psu is None else draw["beta"][0, psu])
        law = stats.multivariate_normal(
            signs * mean[asked], covariance[asked][:, asked] * np.outer(signs, signs)
        )
        share += weight * law.cdf(np.zeros(len(asked)))
    return share


@pytest.mark.parametrize("event", [{1: 0}, {0: 1, 2: 0}, {1: 1, 2: 1}, {0: 1, 1: 1, 2: 0}])
@pytest.mark.parametrize(
    ("quantity", "group", "psu"), [("population", 1, 1), ("probability", 4, 4), ("expected", 2, 2),
                                   ("expected", 5, None), ("superpopulation", 0, None)]
)  # fmt: skip
def test_orthant_probabilities_are_unbiased_and_add_little_noise(fit, event, quantity, group, psu):
    draws = fitted_of(fit)._pooled(fit.posterior | {"completed": fitted_of(fit).latent["completed"]})
    draw = {name: values[[0] * 200] for name, values in draws.items()}
    arguments = (
        fitted_of(fit).sample,
        fitted_of(fit).latent["x"],
        np.array([0, 0, 1, 2, 2]),
        draw,
        event,
        fitted_of(fit).sample.grouping(None),
    )
    shares = predict_probit(*arguments, quantity, progress=False, rng=np.random.default_rng(1))[:, group, 0]
    assert abs(shares.mean() - exact_share(draw, event, psu)) < 4 * shares.std() / np.sqrt(200) + 5e-5
    posterior = fit.predict({"abc"[q]: bool(answer) for q, answer in event.items()}, quantity=quantity)
    assert shares.var() < 0.01 * posterior.draws[:, group].var()


def test_a_new_clusters_correlation_is_that_of_two_questions_among_three(fit):
    """In a uniform 3 × 3 matrix, (1 + r)/2 is Beta(1.5, 1.5). Two centred normals give 1/4 + asin(r)/2π."""
    count = 4000
    draws = {
        "b": np.zeros((count, 5)),
        "omega": np.tile(1e-12 * np.eye(5), (count, 1, 1)),
        "beta": np.zeros((count, 5, 5)),
        "correlation": np.zeros((count, 5, 3)),
    }
    sample, owner = fitted_of(fit).sample, np.array([0, 0, 1, 2, 2])
    arguments = (
        sample,
        fitted_of(fit).latent["x"],
        owner,
        draws,
        {0: 1, 2: 1},
        sample.grouping(None),
        "probability",
    )
    shares = predict_probit(*arguments, progress=False, rng=np.random.default_rng(1))[:, 5, 0]
    correlations = np.sin(2 * np.pi * (shares - 0.25))
    assert stats.kstest((1 + correlations) / 2, stats.beta(1.5, 1.5).cdf).pvalue > 0.001


@pytest.mark.parametrize("quantity", ["population", "superpopulation"])
def test_the_cells_add_up_to_events(fit, quantity):
    cells = fit.predict(by=[], quantity=quantity).draws
    np.testing.assert_allclose(cells.sum(axis=1), 1)
    event = fit.predict({"a": True, "b": [True, False], "c": False}, by=[], quantity=quantity).draws[:, 0]
    assert abs(cells[:, [4, 6]].sum(axis=1).mean() - event.mean()) < 0.003
    assert (fit.predict({"b": [True, False]}, quantity=quantity).draws == 1).all()
