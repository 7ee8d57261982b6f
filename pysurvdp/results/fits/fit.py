"""`Fit`: the public face of a fitted model. The rest of the package works with `fitted.Fitted`."""

from collections.abc import Iterable
from typing import Any

import pandas as pd

from pysurvdp.arrays import Floats
from pysurvdp.atomic import Path, atomic_write, check_writable
from pysurvdp.results.estimates.estimates import Estimates
from pysurvdp.results.fits.fitted import Fitted
from pysurvdp.results.storage.archive import write_archive
from pysurvdp.results.tables.printing import fit_html, fit_text


class Fit:
    """A fitted model: `predict`, `posterior`, `parameters`, `to_arviz` and `save`.

    Every fit has `area`. Those of `fit` and `fit_areas` also have `response`, `areas` and `time`, that of `fit` has
    `answers`, and those of `fit_categorical` and `fit_probit` have `questions`.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted
        self.model: str = fitted.model
        """The model's name."""
        self.posterior: dict[str, Floats] = fitted.posterior
        """Arrays shaped (chain, draw, ...)."""
        self.seed: int = fitted.seed
        """The whole number that repeats this fit when passed as `rng`."""
        # The kind's own method brings its signature and docstring to help() and to R.
        vars(self)["predict"] = fitted.predict

    def predict(self, *args: Any, **kwargs: Any) -> Estimates:
        """Posterior draws of population quantities. `help(fit.predict)` gives the arguments that this fit takes."""
        return self._fitted.predict(*args, **kwargs)

    def parameters(self, names: str | Iterable[str] | None = None, *, geweke: bool = False) -> pd.DataFrame:
        """Each parameter's mean, sd, percentiles, R-hat and effective sizes; with `geweke`, Geweke's test.

        `names` picks entries of `posterior`; the default is all of them.
        """
        return self._fitted.parameters(names, geweke=geweke)

    def covariates(self) -> pd.DataFrame:
        """A row for each `covariate` of `fit` or `fit_areas`, the most useful first.

        `survey` is its weighted mean, or the share of the `level` that agrees least, and `population` the same there.
        `z` tests their difference within areas. Then come the shares missing, the share of the variance that it
        `explained` on the model's scale, and a `note` if the tables disagree or it was left out.
        """
        return self._fitted.covariates()

    def residuals(self) -> pd.DataFrame:
        """A row for each sampled unit with a response, in the sample's order and with its index.

        `fitted` is the mean of the model's replicates of the unit; for words, the chance of its own answer. The
        quantile `residual` is standard normal if the model is true. `fit_areas` has a row for each of its table's,
        in that order, with its `shrinkage` too: 0 keeps the direct estimate, and 1 rests on the other areas alone.
        """
        return self._fitted.residuals()

    def to_arviz(self) -> Any:
        """The posterior for ArviZ: an `xarray.DataTree`, or the `InferenceData` that ArviZ before 1.0 needs."""
        try:
            from pysurvdp.results.fits.inference_data import for_arviz
        except ImportError as error:
            raise ImportError("to_arviz() needs xarray: install pysurvdp with its 'arviz' extra.") from error
        return for_arviz(self.posterior, self._fitted.axes())

    def save(self, path: Path) -> None:
        """Write the fit to `path`, which `load` reads. The file holds the sample's values and the population table."""
        check_writable(path, inputs=self._fitted.inputs)
        with atomic_write(path) as file:
            write_archive(self._fitted.kind, self._fitted.state(), file)

    def __getattr__(self, name: str) -> Any:
        if not name.startswith("_") and name in self._fitted.public:
            return getattr(self._fitted, name)
        raise AttributeError(f"This fit has no attribute {name!r}", name=name, obj=self)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *self._fitted.public]

    def __repr__(self) -> str:
        return fit_text(self._fitted)

    def _repr_html_(self) -> str:
        return fit_html(self._fitted)
