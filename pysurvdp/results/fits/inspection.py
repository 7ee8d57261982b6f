"""The tables by which a fit is inspected: its covariates, and its residuals."""

from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.random import Generator
from scipy import special

from pysurvdp.arrays import Floats, distinct_rows
from pysurvdp.inputs.direct_estimates import DirectEstimates
from pysurvdp.results.fits.predictive import replicate_units
from pysurvdp.results.fits.unit_model import UnitModel

_LEAST_REPLICATES, _MOST_REPLICATES, _MOST_VALUES = 100, 2000, 10_000_000
"""They bound the time. With 2,000 replicates a residual can reach 3.5."""


def covariate_table(
    agreement: pd.DataFrame,
    sources: Sequence[Sequence[str]],
    explained: Floats,
    left_out: Sequence[tuple[str, str]],
) -> pd.DataFrame:
    """A term's share of the variance is divided equally among the columns that it comes from."""
    shares: dict[str, float] = Counter()  # type: ignore[assignment]
    for columns, share in zip(sources, explained, strict=False):
        for column in columns:
            shares[column] += share / len(columns)
    table = agreement.rename(columns={"doubt": "note"})
    table.insert(table.shape[1] - 1, "explained", [float(shares[name]) for name in table["covariate"]])
    rows = table.sort_values("explained", ascending=False, kind="stable").to_dict("records")
    rows += [{"covariate": name, "level": "", "note": f"left out: {reason}"} for name, reason in left_out]
    return pd.DataFrame(rows, columns=table.columns)


def unit_residuals(model: UnitModel, rng: Generator) -> pd.DataFrame:
    """Randomised quantile residuals (Dunn and Smyth 1996), from each response's rank among its own replicates."""
    survey = model.survey
    count = int(np.clip(_MOST_VALUES // len(survey.values), _LEAST_REPLICATES, _MOST_REPLICATES))
    drawn = replicate_units(model, count, rng)
    tied = np.isclose(drawn, survey.values, rtol=1e-9, atol=0)
    below = ((drawn < survey.values) & ~tied).sum(axis=0)
    ranks = below + rng.random(len(survey.values)) * (tied.sum(axis=0) + 1)
    means = (tied if survey.scale.worded else drawn).mean(axis=0)
    fitted = np.median(drawn, axis=0) if model.urns.heavy_tails else means
    # Units that the model cannot tell apart share their replicates.
    alike = distinct_rows(
        survey.leaf, *survey.covariates.T, *survey.unit_levels.T, survey.values * survey.scale.worded
    )[1]
    fitted = (np.bincount(alike, fitted) / np.bincount(alike))[alike]
    table = pd.DataFrame(
        {"fitted": fitted, "residual": special.ndtri(ranks / (len(drawn) + 1))}, survey.units.index
    )
    return survey.in_given_order(table)


def area_scores(model: UnitModel) -> Floats:
    """The sampled areas' standardised effects, sorted in each draw and then averaged; empty if the model has none."""
    survey, parameters = model.survey, model.posterior.parameters
    if not survey.area or (draws := parameters.get("mu")) is None:
        return np.zeros(0)
    draws = draws.reshape(len(draws), len(survey.leaves), -1)[:, survey.sampled > 0, 0]
    draws = draws - draws.mean(axis=1, keepdims=True)
    return np.sort(draws / np.maximum(draws.std(axis=1, keepdims=True), 1e-300), axis=1).mean(axis=0)


def row_residuals(data: DirectEstimates, posterior: Mapping[str, Floats]) -> pd.DataFrame:
    """With normal errors of variance v, whether known or estimated, a row's estimate follows its direct one
    at the rate Var(μ | data)/v. The rest is its shrinkage B, and y − μ̂ has the variance Bv."""
    from pysurvdp.models.latent.areas.sampling_errors import EstimatedVariances, observations
    from pysurvdp.models.latent.areas.scales import SCALES

    draws = posterior["mu"].reshape(-1, len(data.estimates))
    seen, (residual, shrinkage) = observations(data), np.full((2, draws.shape[1]), np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        scaled = (SCALES[data.transform].forward(draws[:, seen.rows].astype(float)) - seen.centre) / seen.unit
        variances = seen.unit_variances.copy()
        if data.estimated_sds:
            law, squares = (
                EstimatedVariances(data, seen.with_errors()),
                ((seen.values - scaled) ** 2).mean(axis=0),
            )
            at = {
                name: float(np.median(x))
                for name, x in posterior.items()
                if name.startswith(("variance_", "df_"))
            }
            variances[~seen.exact] = law.expected(at, squares[~seen.exact])
        noise = 1 / seen.precisions(variances)
        shrinkage[~data.observed], own = 1.0, np.clip(1 - scaled.var(axis=0) / noise, 0, 1) * ~seen.exact
        shrinkage[seen.rows] = own
        residual[seen.rows] = np.where(
            own > 0, (seen.values - scaled.mean(axis=0)) / np.sqrt(own * noise), np.nan
        )
    found = {"fitted": draws.mean(axis=0), "residual": residual, "shrinkage": shrinkage}
    return data.table[data.keys].assign(**found).set_axis(data.given_row).sort_index()
