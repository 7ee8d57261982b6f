"""Replicate weights: the variance of θ̂ is Σ_r c_r (θ̂_r − centre)², where θ̂_r uses replicate r's weights."""

import numbers
import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.text_cells import check_values
from pysurvdp.inputs.arguments import Columns, check_choice, check_columns
from pysurvdp.inputs.tables import numeric_column

_SCALES: dict[str, Callable[[int], float] | None] = {
    "jk1": lambda count: (count - 1) / count,
    "jk2": lambda count: 1.0,
    "jkn": None,
    "brr": lambda count: 1 / count,
    "fay": lambda count: 1 / count,
    "bootstrap": lambda count: 1 / (count - 1),
    "sdr": lambda count: 4 / count,
    "successive-difference": lambda count: 4 / count,
    "acs": lambda count: 4 / count,
    "other": None,
}
"""Each method's c_r, from the number of replicates and before Fay's factor."""
_RANGE = re.compile(r"(.*?)([0-9]{1,5})\s*[-:]\s*\1([0-9]{1,5})", re.IGNORECASE)
# In fewer rows than this, a true replicate may be flat, or equal the weights, by chance.
_ENOUGH_ROWS = 20
# No method multiplies a weight by as much: a bootstrap draws a PSU this often once in 10¹⁸ times.
_LARGEST_FACTOR = 20

Scale = float | Iterable[float] | None


@dataclass(frozen=True)
class Replicates:
    weights: Floats
    """Shaped (replicate, row)."""
    scales: Floats
    mse: bool
    """Whether the centre is the full sample's estimate, rather than the replicates' mean."""
    jackknife: bool

    def variance(self, estimates: Floats, full: Floats) -> Floats:
        """From `estimates` shaped (replicate, domain). One that is undefined is left out, as in survey."""
        counted = np.isfinite(estimates) & (self.scales > 0)[:, None]
        deviations = np.where(counted, estimates - full, 0)
        if not self.mse:
            deviations -= counted * deviations.sum(axis=0) / counted.sum(axis=0)
        return np.where(counted.any(axis=0), self.scales @ deviations**2, np.nan)

    def rank(self, chosen: np.ndarray) -> int:
        """The rank of some rows' replicate weights: 1 more than their degrees of freedom."""
        return int(np.linalg.matrix_rank(self.weights[:, chosen], rtol=1e-5)) if len(chosen) else 0


@dataclass(frozen=True)
class ReplicateColumns:
    """Where a table holds its replicate weights, and how they were made."""

    names: tuple[str, ...]
    scales: Floats | None
    """None if they are to be read off a stratified jackknife's weights."""
    mse: bool
    jackknife: bool
    counted: bool = False
    """Whether the scales follow from the number of replicates."""

    def check_beside(self, weights: str | None, **design: object) -> None:
        """They need `weights`, and exclude the other arguments of a `design`."""
        if any(design.values()):
            *others, last = design
            raise SurveyError(
                f"Replicate weights carry the whole design. Leave out {', '.join(others)} and {last}."
            )
        if weights is None or weights.casefold() in map(str.casefold, self.names):
            raise SurveyError(
                "Replicate weights need the full sample's weights too, in a column of their own: give weights."
            )


def check_replicates(
    columns: Columns, method: object, fay: object, scale: Scale, mse: object
) -> ReplicateColumns | None:
    names = check_columns(
        [name for entry in check_columns(columns, "replicate_weights") for name in _expand(entry)],
        "replicate_weights",
    )
    if not names:
        if any(setting is not None for setting in (method, fay, scale, mse)):
            raise SurveyError(
                "replicate_method, replicate_scale, fay and mse need replicate_weights (--replicate-weights)."
            )
        return None
    if len(names) < 2:
        raise SurveyError(
            f"replicate_weights names only {names[0]!r}. List the columns, or give a range such as 'w1-w80'."
        )
    if method is None and scale is None and fay is None:
        raise SurveyError(
            "Say how the replicate weights were made, as the survey's documentation does: set "
            f"replicate_method (--replicate-method) to one of {', '.join(_SCALES)}."
        )
    if mse not in (None, True, False):
        raise SurveyError(f"mse must be True, False or None, not {mse!r}.")
    default = "other" if fay is None else "fay"
    method = check_choice(default if method is None else method, _SCALES, "replicate_method")
    centred = method == "acs" if mse is None else bool(mse)
    scales, counted = _scales(method, len(names), fay, scale), scale is None and method not in ("jk2", "jkn")
    return ReplicateColumns(names, scales, centred, method.startswith("jk"), counted)


def _expand(entry: str) -> list[str]:
    """A name, or the names in a range such as w1-w80 or w01:w80."""
    found = _RANGE.fullmatch(entry.strip())
    if found is None or int(found[2]) >= int(found[3]):
        return [entry]
    return [f"{found[1]}{number:0{len(found[2])}}" for number in range(int(found[2]), int(found[3]) + 1)]


def _scales(method: str, count: int, fay: object, scale: Scale) -> Floats | None:
    if fay is not None and (method not in ("brr", "fay") or scale is not None):
        raise SurveyError("fay belongs to replicate_method 'brr' or 'fay', without a replicate_scale.")
    if scale is not None:
        given = np.atleast_1d(list(scale) if isinstance(scale, Iterable) else scale)
        valid = given.dtype.kind in "iuf" and given.shape in ((1,), (count,))
        if not (valid and np.isfinite(given).all() and (given >= 0).all() and given.any()):
            raise SurveyError(
                f"replicate_scale must be one positive number, or one for each of the {count} replicates."
            )
        return given * np.ones(count)
    if method == "other" or (method == "fay" and fay is None):
        needed = (
            "replicate_scale (--replicate-scale)" if method == "other" else "Fay's factor, as fay (--fay)"
        )
        raise SurveyError(f"replicate_method {method!r} needs {needed}.")
    factor = 0.0 if fay is None else fay
    if not isinstance(factor, numbers.Real | float) or not 0 <= float(factor) < 1:
        raise SurveyError(f"fay must be at least 0 and below 1, such as 0.5, not {fay!r}.")
    rule = _SCALES[method]
    return None if rule is None else np.full(count, rule(count) / (1 - float(factor)) ** 2)


def read_replicates(table: pd.DataFrame, columns: ReplicateColumns, full: Floats) -> Replicates:
    """The checked weights. Some may be negative, as successive differences are after calibration."""
    weights = np.empty((len(columns.names), len(table)))
    for replicate, name in zip(weights, columns.names, strict=True):
        replicate[:] = numeric_column(table, name, role="sample")
        remedy = "Write 0 for a row that a replicate leaves out."
        check_values(table, f"The replicate weight {name!r}", {"empty": np.isnan(replicate)}, remedy)
    _refuse_strays(weights, full, columns.names)
    average, ratio = weights.mean(), weights.mean() / full.mean()
    if 0.8 < average < 1.25 and not 0.5 < ratio < 2:
        warn(
            f"The replicate weights average {average:.3g} and the weights {full.mean():.3g}, so the "
            "replicate weights are taken to be factors, and are multiplied by the weights."
        )
        weights *= full
    elif not 0.5 < ratio < 2:
        warn(
            f"The replicate weights average {ratio:.3g} times the weights, where about 1 is expected. "
            "Check that they belong to these weights."
        )
    copies = [
        name for name, own in zip(columns.names, weights, strict=True) if np.allclose(own, full, atol=0)
    ]
    if columns.counted and len(copies) == 1 and len(full) >= _ENOUGH_ROWS:
        warn(
            f"The replicate weight {copies[0]!r} equals the full sample's weight. If it is no replicate, leave it "
            "out of replicate_weights, whose number sets the variance's scale."
        )
    scales = _jackknife_scales(weights, full, columns.names) if columns.scales is None else columns.scales
    return Replicates(weights, scales, columns.mse, columns.jackknife)


def _refuse_strays(weights: Floats, full: Floats, names: tuple[str, ...]) -> None:
    """Refuse a flag or an identifier that is among the replicate weights because its name is like theirs."""
    sizes = np.abs(weights).mean(axis=1)
    stray = sizes > _LARGEST_FACTOR * max(np.median(sizes), np.abs(full).mean(), 1)
    flat = np.array([len(own := one[one != 0]) >= _ENOUGH_ROWS and np.ptp(own) == 0 for one in weights])
    for index in np.flatnonzero(flat) if flat.mean() < 0.5 else ():
        kept = weights[index] != 0
        # Where the weights are equal a true replicate can be flat too, but it is then of their size.
        stray[index] |= np.ptp(full[kept]) > 0 or sizes[index] / kept.mean() < np.median(sizes) / 2
    if stray.any():
        raise SurveyError(
            f"The replicate weight {listing(np.array(names)[stray])} is unlike the others: it holds a single "
            "value, or far larger ones. If it is a flag or an identifier, leave it out of the replicate weights."
        )


def _jackknife_scales(weights: Floats, full: Floats, names: tuple[str, ...]) -> Floats:
    """(n − 1) / n for each replicate, which drops one of a stratum's n PSUs and scales the rest by n / (n − 1)."""
    scales = np.empty(len(weights))
    for index, replicate in enumerate(weights):
        factors = replicate[full != 0] / full[full != 0]
        changed = factors[(factors != 0) & (np.abs(factors - 1) > 1e-4)]
        if factors.all() or not len(changed) or np.ptp(changed) > 1e-3 or not 1 < changed.mean() < 2.001:
            raise SurveyError(
                f"The size of its stratum cannot be read off the replicate weight {names[index]!r}, as when the "
                "weights were calibrated. Give each replicate's (n - 1) / n as replicate_scale."
            )
        scales[index] = 1 - 1 / np.rint(changed.mean() / (changed.mean() - 1))
    return scales
