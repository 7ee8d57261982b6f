"""Bayesian inference from sample surveys.

The names in ``__all__`` are the public API. Everything else, submodules included, is private.
Each name is imported on first use, so that ``import pysurvdp`` loads no heavy library.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from pysurvdp._version import __version__
from pysurvdp.errors import ConvergenceWarning, DataWarning, MomentWarning, SurveyError, SurveyWarning

if TYPE_CHECKING:
    from pysurvdp import datasets, plots
    from pysurvdp.assessment.check.check import check
    from pysurvdp.assessment.comparison.compare import compare, cpo
    from pysurvdp.assessment.comparison.direct import compare_direct
    from pysurvdp.assessment.studies.simulation import simulate
    from pysurvdp.assessment.studies.study import study
    from pysurvdp.design.direct import direct
    from pysurvdp.files.file import File
    from pysurvdp.inputs.population.equal_clusters import equal_clusters
    from pysurvdp.models.answers.categorical import CategoricalPrior
    from pysurvdp.models.answers.probit import ProbitPrior
    from pysurvdp.models.prior import Prior
    from pysurvdp.results.estimates.estimates import Estimates
    from pysurvdp.results.fits.areas import fit_areas
    from pysurvdp.results.fits.categorical import fit_categorical
    from pysurvdp.results.fits.fit import Fit
    from pysurvdp.results.fits.fitting import baseline_sensitivity, fit
    from pysurvdp.results.fits.intervals import mean_intervals
    from pysurvdp.results.fits.probit import fit_probit
    from pysurvdp.results.storage.saving import load

_HOMES = {
    "CategoricalPrior": "models.answers.categorical",
    "Estimates": "results.estimates.estimates",
    "File": "files.file",
    "Fit": "results.fits.fit",
    "Prior": "models.prior",
    "ProbitPrior": "models.answers.probit",
    "baseline_sensitivity": "results.fits.fitting",
    "check": "assessment.check.check",
    "compare": "assessment.comparison.compare",
    "compare_direct": "assessment.comparison.direct",
    "cpo": "assessment.comparison.compare",
    "direct": "design.direct",
    "equal_clusters": "inputs.population.equal_clusters",
    "fit": "results.fits.fitting",
    "fit_areas": "results.fits.areas",
    "fit_categorical": "results.fits.categorical",
    "fit_probit": "results.fits.probit",
    "load": "results.storage.saving",
    "mean_intervals": "results.fits.intervals",
    "simulate": "assessment.studies.simulation",
    "study": "assessment.studies.study",
}

__all__ = [
    "CategoricalPrior",
    "ConvergenceWarning",
    "DataWarning",
    "Estimates",
    "File",
    "Fit",
    "MomentWarning",
    "Prior",
    "ProbitPrior",
    "SurveyError",
    "SurveyWarning",
    "__version__",
    "baseline_sensitivity",
    "check",
    "compare",
    "compare_direct",
    "cpo",
    "datasets",
    "direct",
    "equal_clusters",
    "fit",
    "fit_areas",
    "fit_categorical",
    "fit_probit",
    "load",
    "mean_intervals",
    "plots",
    "simulate",
    "study",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"pysurvdp.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"pysurvdp.{name}")
    raise AttributeError(f"module 'pysurvdp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
