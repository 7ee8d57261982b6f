"""The prior of the continuous models."""

import math
from dataclasses import dataclass

from pysurvdp.errors import SurveyError
from pysurvdp.inputs.arguments import real_number


@dataclass(frozen=True)
class Prior:
    """θ ~ Cauchy(location, scale), and v = σ²/scale² has the density 1/(1 + v)².

    By default `location` and `scale` are the sample's mean and standard deviation; Prior(0, 1) is the papers' prior.
    """

    location: float
    scale: float

    def __post_init__(self) -> None:
        values = (self.location, self.scale)
        if not all(math.isfinite(real_number(value)) for value in values) or self.scale <= 0:
            raise SurveyError(f"A Prior needs a finite location and a positive scale, not {values!r}.")
        object.__setattr__(self, "location", float(self.location))
        object.__setattr__(self, "scale", float(self.scale))
