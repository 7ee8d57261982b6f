"""The one record of `fit`'s options.

A new option is a field here, an argument of `fit`, a flag in `cli/estimate.py`, and the code that acts on it. Studies
take it as a setting. If it is plain, that code finds it in `survey.options`, in refits and in a loaded fit too.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self

import numpy as np

from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.file import Codes
from pysurvdp.inputs.arguments import check_choice, check_columns, check_flag, check_name
from pysurvdp.inputs.replicates import ReplicateColumns, check_replicates
from pysurvdp.inputs.responses.response import Scale


def _plain(check: Callable[[Any, str], Any], default: Any) -> Any:
    """An option that is saved. `check(value, name)` makes it a number, a flag, a text, None or a tuple of those.

    A file from before the option gets the default, so that must be what `fit` did without it.
    """
    return field(default=default, metadata={"check": check})


def _weighting(value: object, name: str) -> str:
    return check_choice(value, ("likelihood", "covariate"), name)


def _of_replicates(value: Any, _name: str) -> Any:
    """`check_replicates` checks these together."""
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, Iterable) and not isinstance(value, str):
        return tuple(each.item() if isinstance(each, np.generic) else each for each in value) or None
    return value


@dataclass(frozen=True, kw_only=True)
class FitOptions:
    """All that `fit` takes but the formula, the two tables, the seed and the `Sampling`. Its docstring explains them.

    Two records are equal if their plain options are.
    """

    area: tuple[str, ...] = _plain(check_columns, ())
    population_area: tuple[str, ...] = _plain(check_columns, ())
    time: str | None = _plain(check_name, None)
    size: str | None = _plain(check_name, None)
    id: str | None = _plain(check_name, None)
    partial: bool = _plain(check_flag, False)
    linked: bool = _plain(check_flag, True)
    guess: bool = _plain(check_flag, True)
    weights: str | None = _plain(check_name, None)
    weighting: str = _plain(_weighting, "likelihood")
    clusters: tuple[str, ...] = _plain(check_columns, ())
    strata: tuple[str, ...] = _plain(check_columns, ())
    replicate_weights: tuple[str, ...] = _plain(check_columns, ())
    replicate_method: str | None = _plain(_of_replicates, None)
    replicate_scale: float | tuple[float, ...] | None = _plain(_of_replicates, None)
    fay: float | None = _plain(_of_replicates, None)
    mse: bool | None = _plain(_of_replicates, None)
    domains: tuple[str, ...] = _plain(check_columns, ())

    # Reading checks these, and the survey keeps what they led to.
    missing: Codes = field(default=None, compare=False)
    order: Scale | Sequence[Any] | None = field(default=None, compare=False)
    neighbours: Any = field(default=None, compare=False)

    # `specify` checks these, and the specification keeps them.
    model: Any = field(default=None, compare=False)
    baseline: Any = field(default=None, compare=False)
    prior: Any = field(default=None, compare=False)
    bounds: Any = field(default=None, compare=False)
    log_size: Any = field(default=None, compare=False)

    def __post_init__(self) -> None:
        for each in fields(self):
            if check := each.metadata.get("check"):
                object.__setattr__(self, each.name, check(getattr(self, each.name), each.name))
        if self.id is not None and not self.linked:
            raise SurveyError(
                "id links the sample to the census, and linked says that they are apart. Leave one out."
            )
        if len(self.area) > 2:
            raise SurveyError(f"area takes one column or two, outermost first, not {listing(self.area)}.")

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """The options among a function's arguments."""
        return cls(**{name: arguments[name] for name in OPTIONS if name in arguments})

    def plain(self) -> dict[str, Any]:
        """The plain options that differ from their defaults."""
        found = ((each, getattr(self, each.name)) for each in fields(self) if each.compare)
        return {each.name: value for each, value in found if value != each.default}

    @property
    def replicates(self) -> ReplicateColumns | None:
        return check_replicates(
            self.replicate_weights, self.replicate_method, self.fay, self.replicate_scale, self.mse
        )

    @property
    def places(self) -> tuple[str, ...]:
        """The columns that name a leaf."""
        return self.area if self.time is None else (*self.area, self.time)


OPTIONS = tuple(each.name for each in fields(FitOptions))
