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
    from pysurvdp.assessment.check.check import check as check
    from pysurvdp.assessment.comparison.compare import compare as compare
    from pysurvdp.assessment.comparison.compare import cpo as cpo
    from pysurvdp.assessment.comparison.direct import compare_direct as compare_direct
    from pysurvdp.assessment.studies.simulation import simulate as simulate
    from pysurvdp.assessment.studies.study import study as study
    from pysurvdp.design.direct import direct as direct
    from pysurvdp.design.raking import rake as rake
    from pysurvdp.files.file import File as File
    from pysurvdp.inputs.population.equal_clusters import equal_clusters as equal_clusters
    from pysurvdp.models.answers.categorical import CategoricalPrior as CategoricalPrior
    from pysurvdp.models.answers.probit import ProbitPrior as ProbitPrior
    from pysurvdp.models.prior import Prior as Prior
    from pysurvdp.results.estimates.estimates import Estimates as Estimates
    from pysurvdp.results.estimates.pooling import pool as pool
    from pysurvdp.results.fits.areas import fit_areas as fit_areas
    from pysurvdp.results.fits.categorical import fit_categorical as fit_categorical
    from pysurvdp.results.fits.fit import Fit as Fit
    from pysurvdp.results.fits.fitting import baseline_sensitivity as baseline_sensitivity
    from pysurvdp.results.fits.fitting import fit as fit
    from pysurvdp.results.fits.intervals import mean_intervals as mean_intervals
    from pysurvdp.results.fits.probit import fit_probit as fit_probit
    from pysurvdp.results.storage.saving import load as load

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
    "pool": "results.estimates.pooling",
    "rake": "design.raking",
    "simulate": "assessment.studies.simulation",
    "study": "assessment.studies.study",
}

__all__ = ["ConvergenceWarning", "DataWarning", "MomentWarning", "SurveyError", "SurveyWarning"]
__all__ += ["__version__", "datasets", "plots"]
__all__ += list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"pysurvdp.{_HOMES[name]}"), name)
    if name in __all__:
        return import_module(f"pysurvdp.{name}")
    raise AttributeError(f"module 'pysurvdp' has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)
