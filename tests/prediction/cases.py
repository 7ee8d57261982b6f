"""Urns with known parameters, for the predictor and for the oracle alike."""

import numpy as np
import pandas as pd
from scipy import stats

from pysurvdp.kernels.prediction import baseline as kinds
from pysurvdp.models.posterior import BaselineDraws, UrnDraws
from pysurvdp.prediction.groups.grouping import group_population
from pysurvdp.prediction.predictor import predict_draws
from pysurvdp.prediction.statistics import parse_statistics
from tests import urn_oracle
from tests.surveys import read_survey

SAMPLE = np.array([18.0, 21, 21, 22, 24, 24, 24, 25, 27, 27, 30, 33, 41])
KNOTS = np.array([-9.0, -1.5, -0.6, 0.1, 0.9, 2.0, 3.0, 12.0])
LEVELS = np.array([15.0, 18, 24, 24, 28, 36, 50, 200])
ROWS = 200_000


def _family(family, *shape):
    return BaselineDraws(family, lambda _: np.array([shape], dtype=float))


def _table(step):
    knots, levels = (np.broadcast_to(row, (ROWS, len(row))) for row in (KNOTS, LEVELS))
    return BaselineDraws(link=kinds.TABLE, knots=knots, levels=levels, lattice=(15.0, step, 1.0), grain=step)


def _mixture(count, rng):
    return 20 + 2 * (rng.choice([0.0, 2.0, 9.0], count, p=[0.5, 0.4, 0.1]) + rng.standard_normal(count))


BASELINES = {
    # name: location, scale, the predictor's description, and an independent way to draw from it
    "normal": (26.0, 5.0, BaselineDraws(), lambda n, rng: rng.normal(26, 5, n)),
    "lognormal": (3.1, 0.6, BaselineDraws(link=kinds.EXP), lambda n, rng: rng.lognormal(3.1, 0.6, n)),
    "wild lognormal": (2.0, 2.0, BaselineDraws(link=kinds.EXP), lambda n, rng: rng.lognormal(2, 2, n)),
    "gamma": (0.0, 30.0, _family(kinds.GAMMA, 0.8), lambda n, rng: rng.gamma(0.8, 30, n)),
    "inverse_gaussian": (0.0, 26.0, _family(kinds.INVERSE_GAUSSIAN, 2.0), lambda n, rng: rng.wald(26, 52, n)),
    "skew_normal": (
        18.0,
        9.0,
        _family(kinds.SKEW_NORMAL, 4.0),
        lambda n, rng: stats.skewnorm.rvs(4, 18, 9, size=n, random_state=rng),
    ),
    "mixture": (20.0, 2.0, _family(kinds.MIXTURE, 0, 2, 9, 0.5, 0.4, 0.1), _mixture),
    "table": (0.2, 0.9, _table(0.0), lambda n, rng: np.interp(rng.normal(0.2, 0.9, n), KNOTS, LEVELS)),
    "rounded table": (
        0.2,
        0.9,
        _table(1.0),
        lambda n, rng: np.interp(rng.normal(0.2, 0.9, n), KNOTS, LEVELS).round(),
    ),
}


def predict(survey, model, names, *, by=(), weights=None, draws=4000, exact=False, seed=1):
    """Draws shaped (draw, group × statistic)."""
    grouping, rng = group_population(survey, by, weights), np.random.default_rng(int(seed))
    found = predict_draws(
        survey, model, grouping, parse_statistics(names), draws=draws, exact=exact, rng=rng
    )[0]
    return found.reshape(draws, -1)


def one_urn(baseline, alpha, size, names, *, sample=SAMPLE, **options):
    location, scale, law, _ = BASELINES[baseline]
    model = UrnDraws(*(np.array([[float(value)]]) for value in (location, scale, alpha)), law)
    return predict(read_survey("y", pd.DataFrame({"y": sample}), population=size), model, names, **options)


def one_urn_oracle(baseline, alpha, size, names, *, sample=SAMPLE, draws=2000):
    rng, draw, ones = np.random.default_rng(2), BASELINES[baseline][3], np.ones(len(sample))
    rows = []
    for _ in range(draws):
        rest = urn_oracle.urn(sample, ones, alpha, draw, size - len(sample), rng)
        rows.append(urn_oracle.statistics(names, np.concatenate([sample, rest])))
    return np.array(rows)
