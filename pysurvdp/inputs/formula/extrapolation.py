"""The areas whose covariates lie outside the sample's, where a model can only extrapolate."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from pysurvdp.arrays import Bools, Floats, Ints
from pysurvdp.errors import listing, warn
from pysurvdp.inputs.labels.matching import label_names

_LEAST_SHARE = 0.1
"""Of an area's units outside the sample's range, for a warning. A judgement."""
_FALSE_ALARM = 0.01
"""The chance of any warning if the sampled units are like all the others."""
_MOST_TERMS = 20
"""Among more terms, every area has some that set it apart, and the sample's range says little. A judgement."""
_CHUNK = 2**16


@dataclass(frozen=True)
class SampleRange:
    """A unit is outside it if a covariate passes the sample's range, or its leverage the sample's largest."""

    lowest: Floats
    highest: Floats
    centre: Floats
    whitening: Floats
    leverage: float
    chance: float
    """That a unit like the sampled ones is outside: about the share of them that would be if they were left out."""

    @classmethod
    def of(cls, x: Floats) -> Self:
        if not 0 < x.shape[1] <= min(_MOST_TERMS, len(x) / 2):
            return cls(np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, 0)), 0.0, 1.0)
        centre, scale, (lowest, highest) = x.mean(axis=0), x.std(axis=0), (x.min(axis=0), x.max(axis=0))
        whitening = np.linalg.pinv(np.linalg.qr((x - centre) / scale, mode="r")) / scale[:, None]
        leverage = (((x - centre) @ whitening) ** 2).sum(axis=1)
        ends = np.hstack([x == lowest, x == highest])
        alone = (ends & (ends.sum(axis=0) == 1)).any(axis=1)
        # A sampled unit's leverage h would be h/(1 − h) if it were left out.
        largest = float(leverage.max() / max(1 - leverage.max(), 1e-3)) * (1 + 1e-6)
        margin = 1e-6 * scale
        return cls(
            lowest - margin, highest + margin, centre, whitening, largest, (alone.sum() + 2) / (len(x) + 2)
        )

    def outside(self, x: Floats) -> Bools:
        """`x` may have further columns, which do not count."""
        found, terms = np.zeros(len(x), dtype=bool), len(self.centre)
        for start in range(0, len(x) if terms else 0, _CHUNK):
            part = x[start : start + _CHUNK, :terms]
            white = (part - self.centre) @ self.whitening
            beyond = ((part < self.lowest) | (part > self.highest)).any(axis=1)
            found[start : start + _CHUNK] = beyond | (np.einsum("up,up->u", white, white) > self.leverage)
        return found

    def warn_of_areas(self, labels: pd.DataFrame, outside: Floats, sizes: Ints) -> None:
        """Name the areas with a tenth of their units `outside`, if chance does not explain it."""
        from scipy import special

        shares = outside / np.maximum(sizes, 1)
        suspects = np.flatnonzero(shares >= max(_LEAST_SHARE, 3 * self.chance))
        chances = special.betainc(outside[suspects], sizes[suspects] - outside[suspects] + 1, self.chance)
        suspects = suspects[chances < _FALSE_ALARM / len(sizes)]
        if suspects.size:
            suspects = suspects[np.argsort(-shares[suspects], kind="stable")]
            names = zip(label_names(labels.iloc[suspects]), shares[suspects], strict=True)
            named = listing((f"{name} ({share:.0%})" for name, share in names), 10)
            warn(
                f"Many units lie outside the sample's covariates in {named}. "
                "Their estimates rest on extrapolation, and may be wrong by more than their intervals say."
            )
