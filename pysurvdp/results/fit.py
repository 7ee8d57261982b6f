"""What every fitted model offers, whatever its family."""

import itertools
import os
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from pysurvdp._version import __version__
from pysurvdp.arrays import Floats
from pysurvdp.atomic import Path
from pysurvdp.errors import SurveyError, listing
from pysurvdp.inputs.arguments import Seed, check_seed, stream
from pysurvdp.results.diagnostics import parameter_table, warn_unless_converged
from pysurvdp.results.estimates import Estimates

Axes = Mapping[str, Sequence[str]]
"""The axes of a parameter after (chain, draw), in order: each one's name and its labels."""


@dataclass(frozen=True)
class State:
    """All that a fit consists of, as plain data. It is what `save` writes, so its keys are a file format."""

    settings: dict[str, Any]
    """JSON values."""
    tables: dict[str, pd.DataFrame]
    arrays: dict[str, np.ndarray]


@dataclass(frozen=True)
class Description:
    """A fit in plain words, for its printed form and the report."""

    title: str
    facts: dict[str, str]
    """The data in brief, such as {"Sampled units": "620"}."""
    assumptions: list[str]


class Fit(ABC):
    """A fitted model: `predict`, `posterior`, `parameters`, `to_arviz` and `save`."""

    _kind: ClassVar[str]
    """The family's name in a saved file."""
    _inputs: tuple[object, ...] = ()
    """The files that the fit was read from, which no output may replace."""

    def __init__(
        self, model: str, posterior: dict[str, Floats], seed: int, notes: Sequence[str] = ()
    ) -> None:
        self.model = model
        self.posterior = posterior
        """Arrays shaped (chain, draw, ...)."""
        self.seed = seed
        """The whole number that repeats this fit when passed as `rng`."""
        self._notes = tuple(notes)
        for draws in posterior.values():
            draws.flags.writeable = False

    @abstractmethod
    def predict(self, *args: Any, **kwargs: Any) -> Estimates:
        """Posterior draws of population quantities."""

    @abstractmethod
    def _axes(self) -> Mapping[str, Axes]:
        """The axes of each entry of `posterior` that is not a scalar."""

    @abstractmethod
    def _hyperparameters(self) -> Sequence[str]:
        """The entries of `posterior` by which convergence is judged."""

    @abstractmethod
    def _describe(self) -> Description: ...

    @abstractmethod
    def _state(self) -> State: ...

    @classmethod
    @abstractmethod
    def _from_state(cls, state: State) -> Self: ...

    def parameters(self, names: str | Iterable[str] | None = None, *, geweke: bool = False) -> pd.DataFrame:
        """Each parameter's mean, sd, percentiles, R-hat and effective sizes; on request Geweke's test.

        `names` picks entries of `posterior`; the default is all of them.
        """
        chosen = self.posterior if names is None else [names] if isinstance(names, str) else names
        scalars = self._scalars(self._known(list(chosen)))
        draws = np.stack(list(scalars.values()), axis=2) if scalars else np.empty((1, 2, 0))
        return parameter_table(list(scalars), draws, geweke=geweke)

    def to_arviz(self) -> Any:
        """The posterior as an `xarray.DataTree` for ArviZ."""
        try:
            import xarray
        except ImportError as error:
            raise ImportError("to_arviz() needs xarray: install pysurvdp with its 'arviz' extra.") from error
        axes = self._axes()
        arrays = {}
        for name, draws in self.posterior.items():
            labels = {"chain": range(draws.shape[0]), "draw": range(draws.shape[1]), **axes.get(name, {})}
            coords = {axis: list(values) for axis, values in labels.items()}
            arrays[name] = xarray.DataArray(draws.copy(), coords=coords, dims=list(coords))
        attrs = {"inference_library": "pysurvdp", "inference_library_version": __version__}
        return xarray.DataTree.from_dict({"posterior": xarray.Dataset(arrays, attrs=attrs)})

    def save(self, path: Path) -> None:
        """Write the fit to one file, which `load` reads. It holds the sample's values and the population table."""
        from pysurvdp.results.saving import save

        save(self, path)

    def __repr__(self) -> str:
        from pysurvdp.results.printing import fit_text

        return fit_text(self)

    def _repr_html_(self) -> str:
        from pysurvdp.results.printing import fit_html

        return fit_html(self)

    def _known(self, names: list[str]) -> list[str]:
        if unknown := [name for name in names if name not in self.posterior]:
            raise SurveyError(
                f"This fit has no parameter {listing(unknown)}. It has {listing(self.posterior) or 'none'}."
            )
        return names

    def _scalars(self, names: Iterable[str]) -> dict[str, Floats]:
        """Entries of `posterior` element by element, each shaped (chain, draw) and named like mu[Alameda]."""
        axes = self._axes()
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

    def _remember(self, notes: Sequence[str], *sources: object) -> None:
        """Keep the fit's warnings for its report, and its files' paths so that no output replaces them."""
        self._notes = tuple(notes)
        paths = (source for source in sources if isinstance(source, str | os.PathLike))
        self._inputs = tuple(os.path.abspath(os.path.expanduser(path)) for path in paths)

    def _check_convergence(self) -> None:
        warn_unless_converged(self._scalars(self._hyperparameters()))

    def _prediction_stream(self, rng: Seed) -> np.random.Generator:
        return stream(self.seed if rng is None else check_seed(rng), "predict")
