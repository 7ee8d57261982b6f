"""The five intervals for one population's mean (Nandram and Yin 2016), with the papers' misprints corrected."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError
from pysurvdp.files.file import Codes
from pysurvdp.inputs.arguments import Seed, check_count, check_level, check_sampling, check_seed, stream
from pysurvdp.inputs.options import FitOptions
from pysurvdp.inputs.reading import read_survey
from pysurvdp.kernels.partitions.concentration import concentration_grid
from pysurvdp.results.fits.continuous import FittedContinuous
from pysurvdp.results.fits.unit_model import UnitModel


def mean_intervals(
    y: Any, N: int, *, level: float = 0.95, draws: int = 10_000, rng: Seed = None, missing: Codes = None
) -> pd.DataFrame:
    """The mean of a population of `N` from the simple random sample `y`, in five ways.

    The rows are dbi (design-based), ebi (empirical Bayes, at the parameters' modes), emi (the exact
    posterior moments), abi (normal given the parameters) and fbi (the full Dirichlet-process posterior).
    ebi is there for comparison: it is too short, and far too short for data without ties.

    `level` is the intervals' probability. `draws`, `rng` and `missing` are as in `fit`.
    """
    level, sampling, seed = check_level(level), check_sampling(draws, 1), check_seed(rng)
    if np.ndim(y) != 1:
        raise SurveyError("y must be one list, array or Series of responses.")
    options = FitOptions(model="dp", missing=missing)
    survey = read_survey("y", pd.DataFrame({"y": y}), check_count(N, "N"), options)
    values, size = survey.values, int(survey.sizes[0])
    distinct = np.unique(values)
    n, k = len(values), len(distinct)
    if k < 4:
        raise SurveyError(
            f"The posterior has a variance only with 4 or more distinct values of y; there are {k}."
        )
    mean, variance, unsampled = values.mean(), values.var(ddof=1), 1 - n / size
    centre, squares = distinct.mean(), distinct.var() * k

    def given(alpha: Any, gap: Any, gap_squared: Any, sigma2: Any) -> tuple[Floats, Floats]:
        """Binder's (1982) mean and variance given α, with gap = μ − ȳ. Both are linear in the other arguments."""
        rest, phi = unsampled * alpha / (alpha + n), 1 / (alpha + n + 1)
        fresh = phi * gap_squared + (1 - phi) * sigma2 / n
        spread = (n - 1) * phi * unsampled * variance / n + rest * fresh
        return mean + rest * gap, (1 - rest) * spread

    mode, alpha, weights = concentration_grid(n, k)
    gap, sigma2 = centre - mean, squares / (k - 3)
    means, variances = given(alpha, gap, gap**2 + sigma2 / k, sigma2)
    variances = variances + (unsampled * alpha / (alpha + n)) ** 2 * sigma2 / k
    expected = mean + weights @ (means - mean)
    moments = {
        "dbi": (mean, unsampled * variance / n),
        "ebi": given(np.exp(mode), gap, gap**2, squares / (k + 1)),
        "emi": (expected, weights @ (variances + (means - expected) ** 2)),
    }
    z = special.ndtri((1 + level) / 2)
    rows = {name: [m, np.sqrt(v), m - z * np.sqrt(v), m + z * np.sqrt(v)] for name, (m, v) in moments.items()}

    fit = FittedContinuous(UnitModel.of(survey, options, sampling, seed))
    gaps = fit.posterior["mu"][0] - mean
    means, variances = given(fit.posterior["alpha"][0], gaps, gaps**2, fit.posterior["sigma2"][0])
    sampled = {"abi": stream(seed, "abi").normal(means, np.sqrt(variances)), "fbi": fit.predict().draws[:, 0]}
    for name, found in sampled.items():
        deviations = found - found[0]
        rows[name] = [
            found[0] + deviations.mean(),
            deviations.std(ddof=1),
            *np.quantile(found, [(1 - level) / 2, (1 + level) / 2]),
        ]
    return pd.DataFrame.from_dict(
        rows, orient="index", columns=["estimate", "sd", "lower", "upper"]
    ).rename_axis("method")
