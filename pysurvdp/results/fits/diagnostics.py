"""Summaries of parameters' draws, and whether their chains have converged."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.errors import ConvergenceWarning, warn

LARGEST_R_HAT = 1.01
LEAST_EFFECTIVE_DRAWS = 400
"""Both as Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021) advise for four chains."""


def convergence(draws: Floats, *, tail: bool = True) -> dict[str, Floats]:
    """Rank-normalised R-hat and effective sizes of draws shaped (chain, draw, parameter).

    They are NaN for a constant parameter or fewer than four draws a chain. One chain is split in two.
    """
    from arviz_stats.base import array_stats

    result = {name: np.full(draws.shape[2], np.nan) for name in ("r_hat", "ess_bulk", "ess_tail")}
    usable = np.isfinite(draws).all(axis=(0, 1)) & (draws != draws[:1, :1]).any(axis=(0, 1))
    if usable.any() and draws.shape[1] >= 4:
        # ArviZ takes a range below 1e-15 for a constant, whatever the units. A power of 2 keeps ties.
        chosen = np.ldexp(draws[:, :, usable], -np.frexp(np.ptp(draws[:, :, usable], axis=(0, 1)))[1])
        half = chosen.shape[1] // 2
        several = chosen if len(chosen) > 1 else np.stack([chosen[0, :half], chosen[0, -half:]])
        axes = {"chain_axis": 0, "draw_axis": 1}
        with np.errstate(invalid="ignore", divide="ignore"):
            result["r_hat"][usable] = array_stats.rhat(several, **axes)
            result["ess_bulk"][usable] = array_stats.ess(chosen, method="bulk", **axes)
            if tail:
                result["ess_tail"][usable] = array_stats.ess(chosen, method="tail", prob=(0.05, 0.95), **axes)
    return result


def parameter_table(names: list[str], draws: Floats, *, geweke: bool) -> pd.DataFrame:
    """One row per parameter of draws shaped (chain, draw, parameter)."""
    pooled = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    with np.errstate(over="ignore", invalid="ignore"):
        lower, median, upper = np.quantile(pooled, [0.025, 0.5, 0.975], axis=0)
        columns = {"mean": pooled.mean(axis=0), "sd": pooled.std(axis=0, ddof=1)}
    columns |= {"q2.5": lower, "q50": median, "q97.5": upper} | convergence(draws)
    if geweke:
        columns |= _geweke(draws)
    return pd.DataFrame(columns, index=pd.Index(names, name="parameter"))


def warn_unless_converged(parameters: Mapping[str, Floats]) -> None:
    """Warn of scalar parameters, each shaped (chain, draw), whose chains disagree or move too slowly."""
    if not parameters:
        return
    found = convergence(np.stack(list(parameters.values()), axis=2), tail=False)
    doubts = [
        f"{name} (R-hat {r_hat:.3f}, {effective:.0f} effective draws)"
        for name, r_hat, effective in zip(parameters, found["r_hat"], found["ess_bulk"], strict=True)
        if r_hat > LARGEST_R_HAT or effective < LEAST_EFFECTIVE_DRAWS
    ]
    if doubts:
        more = f" and {len(doubts) - 5} more" if len(doubts) > 5 else ""
        warn(
            f"The chains may not have converged for {', '.join(doubts[:5])}{more}. Aim for R-hat under "
            f"{LARGEST_R_HAT} and {LEAST_EFFECTIVE_DRAWS} effective draws: ask for more draws.",
            ConvergenceWarning,
        )


def _geweke(draws: Floats) -> dict[str, Floats]:
    """Geweke's (1992) test that the chains' first tenth and last half have one mean.

    It works on normal scores, since concentrations have no posterior variance.
    """
    from arviz_stats.base import array_stats
    from scipy import stats

    chains, length, count = draws.shape
    z = np.full(count, np.nan)
    varies = (draws != draws[:1, :1]).any(axis=(0, 1))
    if length >= 40 and varies.any():
        ranks = stats.rankdata(draws[:, :, varies].reshape(chains * length, -1), axis=0)
        scores = stats.norm.ppf(ranks / (len(ranks) + 1)).reshape(chains, length, -1)
        parts = scores[:, : length // 10], scores[:, length // 2 :]
        errors = [array_stats.mcse(part, chain_axis=0, draw_axis=1, method="mean") for part in parts]
        with np.errstate(invalid="ignore", divide="ignore"):
            z[varies] = (parts[0].mean(axis=(0, 1)) - parts[1].mean(axis=(0, 1))) / np.hypot(*errors)
    return {"geweke_z": z, "geweke_p": 2 * stats.norm.sf(np.abs(z))}
