"""The effect terms of an area-level model, and their priors, on a scale where the estimates have sd 1 at most."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pysurvdp.arrays import Ints
from pysurvdp.inputs.direct_estimates import DirectEstimates
from pysurvdp.inputs.labels.matching import code_labels
from pysurvdp.models.latent.areas.hyperparameters import Quantile, Values, chi, half_normal
from pysurvdp.models.latent.structures import Autoregression, Structure, besag, independent, random_walk

_SD_SCALE = 2.0
SD_PRIOR = half_normal(_SD_SCALE)


@dataclass(frozen=True)
class AreaTerm:
    index: Ints
    """Each row's effect."""
    structure: Structure
    variance: Callable[[Values], float]
    series: Autoregression | None = None
    """If given, the structure follows `rho_time`."""

    def prior(self, values: Values) -> tuple[Structure, float, float]:
        """The structure, the variance, and the log determinant of their precision up to a constant."""
        variance = self.variance(values)
        log_determinant = -self.structure.rank * math.log(variance)
        if self.series is None:
            return self.structure, variance, log_determinant
        rho = values["rho_time"]
        return self.series.at(rho), variance, log_determinant + self.series.log_determinant(rho)


def effect_terms(
    data: DirectEstimates, model: str, doubt: float
) -> tuple[list[AreaTerm], dict[str, Quantile]]:
    """The Gaussian terms and their hyperparameters' priors. Unless the model is `dpm`, the first is the areas' own.

    With neighbours, the areas' variance σ² is split as in BYM2 (Riebler et al. 2016): the share φ follows the map.

    Errors of uncertain variance can pass for the areas' effects, and an sd near 0 would then make every interval too
    short. So the priors of `sigma` and `sigma_change` are multiplied by sd^(2 × `doubt`), for a doubt from 0 to 1.
    """
    terms: list[AreaTerm] = []
    priors: dict[str, Quantile] = {}
    guarded = chi(1 + 2 * doubt, _SD_SCALE)

    def add(name: str, index: Ints, structure: Structure, series: Autoregression | None = None) -> None:
        priors[name] = guarded if name in ("sigma", "sigma_change") else SD_PRIOR
        terms.append(AreaTerm(index, structure, lambda values: values[name] ** 2, series))

    area, count = data.row_area, int(data.row_area.max()) + 1
    if not len(data.pairs):
        if model != "dpm":
            add("sigma", area, independent(count))
    elif model == "dpm":
        add("sigma_neighbours", area, besag(count, data.pairs))
    else:
        priors |= {"sigma": guarded, "phi": lambda level: level**2}
        terms.append(AreaTerm(area, independent(count), lambda at: at["sigma"] ** 2 * (1 - at["phi"])))
        terms.append(AreaTerm(area, besag(count, data.pairs), lambda at: at["sigma"] ** 2 * at["phi"]))
    if len(data.positions) > 1:
        add("sigma_trend", data.row_period, random_walk(data.positions))
        series = Autoregression(area, data.positions[data.row_period])
        add("sigma_change", np.arange(len(area)), series.at(0.5), series)
        priors["rho_time"] = lambda level: level
    for group in data.groups:
        levels, level = code_labels(data.table, group, role="data", quiet=True)
        add(f"sigma_of_{':'.join(group)}", level, independent(len(levels)))
    return terms, priors
