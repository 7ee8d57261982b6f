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
    from pysurvdp.assessment.check import check
    from pysurvdp.assessment.comparison import compare, cpo
    from pysurvdp.assessment.simulation import simulate
    from pysurvdp.assessment.study import study
    from pysurvdp.design.comparison import compare_direct
    from pysurvdp.design.direct import direct
    from pysurvdp.files.file import File
    from pysurvdp.inputs.clusters import equal_clusters
    from pysurvdp.models.answers.categorical import CategoricalPrior
    from pysurvdp.models.answers.probit import ProbitPrior
    from pysurvdp.models.prior import Prior
    from pysurvdp.results.areas import fit_areas
    from pysurvdp.results.categorical import fit_categorical
    from pysurvdp.results.estimates import Estimates
    from pysurvdp.results.fit import Fit
    from pysurvdp.results.fitting import baseline_sensitivity, fit
    from pysurvdp.results.intervals import mean_intervals
    from pysurvdp.results.probit import fit_probit
    from pysurvdp.results.saving import load

_HOMES = {
    "CategoricalPrior": "models.answers.categorical",
    "Estimates": "results.estimates",
    "File": "files.file",
    "Fit": "results.fit",
    "Prior": "models.prior",
    "ProbitPrior": "models.answers.probit",
    "baseline_sensitivity": "results.fitting",
    "check": "assessment.check",
    "compare": "assessment.comparison",
    "compare_direct": "design.comparison",
    "cpo": "assessment.comparison",
    "direct": "design.direct",
    "equal_clusters": "inputs.clusters",
    "fit": "results.fitting",
    "fit_areas": "results.areas",
    "fit_categorical": "results.categorical",
    "fit_probit": "results.probit",
    "load": "results.saving",
    "mean_intervals": "results.intervals",
    "simulate": "assessment.simulation",
    "study": "assessment.study",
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
