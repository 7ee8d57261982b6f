"""The package's own view of a fitted model. `Fit` is its public face, and `fitted_of` leads from there to here.

A kind of fit is one subclass of `Fitted`, and one entry of `saving.KINDS`. Other packages ask a fit what it can
do, and never what kind it is.
"""

import inspect
import itertools
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.design.sampled_units import SampledUnits
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.arguments import Seed, check_seed, stream
from pysurvdp.inputs.direct_estimates import DirectEstimates
from pysurvdp.inputs.responses.answers import Allowed
from pysurvdp.prediction.estimand import Estimand
from pysurvdp.results.fits.diagnostics import parameter_table, warn_unless_converged
from pysurvdp.results.fits.unit_model import UnitModel
from pysurvdp.results.storage.schema import State

Axes = Mapping[str, Sequence[str]]
"""The axes of a parameter after (chain, draw), in order: each one's name and its labels."""


@dataclass(frozen=True)
class Description:
    """A fit in plain words, for its printed form and the report."""

    title: str
    facts: dict[str, str]
    """The data in brief, such as {"Sampled units": "620"}."""
    assumptions: list[str]


class Fitted(ABC):
    """A posterior, the data that it came from, and what can be done with them."""

    kind: ClassVar[str]
    """The name in a saved file."""
    public: ClassVar[tuple[str, ...]] = ("area",)
    """The attributes that users see on the `Fit`, besides those of every fit. Each is a promise."""
    compared_by: ClassVar[tuple[str, ...] | None] = None
    """The default `by` of `compare_direct`; None for that of `predict`."""

    area: tuple[str, ...]
    """The area columns, outermost first."""
    time: str | None = None
    """The column of periods, if there is one."""
    subject: str
    """What was measured, for a heading: the response's name, or the questions'."""
    unit_model: UnitModel | None = None
    """The predictive law of single units, if there is one. `compare`, `simulate` and predictive checks need it."""
    direct_estimates: DirectEstimates | None = None
    """What an area-level model was fitted to, which `check` refits it to halves of."""
    inputs: tuple[str, ...] = ()
    """The files that the fit was read from, which no output may replace."""

    def __init__(
        self, model: str, posterior: dict[str, Floats], seed: int, notes: Sequence[str] = ()
    ) -> None:
        self.model, self.posterior, self.seed, self.notes = model, posterior, seed, tuple(notes)
        for draws in posterior.values():
            draws.flags.writeable = False

    @abstractmethod
    def predict(self, *args: Any, **kwargs: Any) -> Any:
        """The `Estimates`. Users call this very method, so its signature and docstring are public.

        The first argument, if positional, is `statistics` or `event`; `by` and `rng` are always taken.
        """

    @abstractmethod
    def estimand(self, name: str, event: Allowed | None = None) -> Estimand:
        """What a statistic's name, or a named event, stands for in this fit."""

    @abstractmethod
    def axes(self) -> Mapping[str, Axes]:
        """The axes of each entry of `posterior` that is not a scalar."""

    @abstractmethod
    def hyperparameters(self) -> Sequence[str]:
        """The entries of `posterior` by which convergence is judged; none if the draws are independent."""

    @abstractmethod
    def describe(self) -> Description: ...

    @abstractmethod
    def state(self) -> State:
        """All that `save` writes; see `schema`."""

    @classmethod
    @abstractmethod
    def from_state(cls, state: State) -> Self: ...

    def sampled_units(self) -> SampledUnits | None:
        """The sample, for direct estimates and plots; None if the fit never saw single units."""
        return None

    def covariates(self) -> pd.DataFrame:
        raise SurveyError(
            f"Only the results of fit and fit_areas list their covariates, not a {self.kind} fit."
        )

    def residuals(self) -> pd.DataFrame:
        raise SurveyError(f"Only the results of fit and fit_areas have residuals, not a {self.kind} fit.")

    def counting(self, population_weights: str | None) -> dict[str, Any]:
        """The arguments with which `predict` counts each unit by that column of the population, if one is named."""
        if population_weights is not None and "weights" not in self.predict_options:
            raise SurveyError(
                f"population_weights does not apply to a fit of the {self.kind} kind. Leave it out."
            )
        return {} if population_weights is None else {"weights": population_weights}

    def unit_weights(self, by: Sequence[str], weights: str) -> Floats:
        """Of a fit that predicts with `weights`: how many times each of the `sampled_units` counts."""
        raise NotImplementedError

    def given_estimates(self, name: str, by: Sequence[str]) -> Floats:
        """Of a fit to `direct_estimates`: three rows with each group's n, direct estimate and sd, or NaN."""
        raise NotImplementedError

    def design_effect(self) -> float | None:
        """The model's own design effect for the whole population, if it has one."""
        return None

    @property
    def predict_options(self) -> tuple[str, ...]:
        """The arguments that `predict` takes."""
        return tuple(inspect.signature(self.predict).parameters)

    def parameters(self, names: str | Iterable[str] | None, *, geweke: bool) -> pd.DataFrame:
        scalars = self.scalars(
            self.posterior if names is None else [names] if isinstance(names, str) else names
        )
        draws = np.stack(list(scalars.values()), axis=2) if scalars else np.empty((1, 2, 0))
        return parameter_table(list(scalars), draws, geweke=geweke)

    def scalars(self, names: Iterable[str]) -> dict[str, Floats]:
        """Entries of `posterior` element by element, each shaped (chain, draw) and named like mu[Alameda]."""
        names, axes = list(names), self.axes()
        if unknown := [name for name in names if name not in self.posterior]:
            raise SurveyError(
                f"This fit has no parameter {listing(unknown)}. It has {listing(self.posterior) or 'none'}."
            )
        scalars = {}
        for name in names:
            draws = self.posterior[name]
            if draws.ndim == 2:
                scalars[name] = draws
                continue
            flat = draws.reshape(*draws.shape[:2], -1)
            for index, labels in enumerate(itertools.product(*axes[name].values())):
                scalars[f"{name}[{', '.join(labels)}]"] = flat[:, :, index]
        return scalars

    def remember(self, notes: Sequence[str], *sources: object) -> None:
        """Keep the fit's warnings for its report, and its files' paths so that no output replaces them."""
        self.notes = tuple(notes)
        paths = (source for source in sources if isinstance(source, str | os.PathLike))
        self.inputs = tuple(os.path.abspath(os.path.expanduser(path)) for path in paths)

    def check_convergence(self) -> None:
        warn_unless_converged(self.scalars(self.hyperparameters()))

    def prediction_stream(self, rng: Seed) -> np.random.Generator:
        return stream(self.seed if rng is None else check_seed(rng), "predict")


def fitted_of(fit: object, need: str = "This takes a fitted model") -> Fitted:
    """What lies behind a user's `Fit`. `need` begins the error for anything else."""
    fitted = getattr(fit, "_fitted", fit)
    if not isinstance(fitted, Fitted):
        raise SurveyError(f"{need}, not {type(fit).__name__}.")
    return fitted


def unit_model_of(fit: object, need: str) -> UnitModel:
    """The predictive law of a fit's units. `need` begins the error if there is none."""
    fitted = fitted_of(fit, need)
    if fitted.unit_model is None:
        raise SurveyError(f"{need}, not a fit of the {fitted.kind} kind.")
    return fitted.unit_model
