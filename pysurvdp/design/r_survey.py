"""Variances from R's survey package, through rpy2.

Only rpy2's low-level interface is used, so converters that the caller has switched on play no part.
"""

import os
import warnings
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from pysurvdp.arrays import Floats
from pysurvdp.design.domains import Domains
from pysurvdp.design.linearisation import Shared
from pysurvdp.errors import SurveyError

_INSTALL_R = "Install R with its survey package (on Debian or Ubuntu: apt install r-base-core r-cran-survey)"
_INSTALL_RPY2 = "pip install 'rpy2==3.5.17' for R before 4.5, or pip install 'pysurvdp[r]' for a later R"


@cache
def start_r() -> Any:
    """rpy2's low-level interface with R running, or an error that says what to install."""
    if find_spec("rpy2") is None:
        raise SurveyError(f"engine='r' needs R and rpy2. {_INSTALL_R}, then {_INSTALL_RPY2}.")
    libraries = os.environ.get("LD_LIBRARY_PATH")
    try:
        home = import_module("rpy2.situation").get_r_home()
        if home and Path(home).is_dir():
            interface = import_module("rpy2.rinterface")
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Environment variable .* redefined by R")
                interface.initr()
            return interface
    except Exception as error:  # a misfit shows as an ImportError, an OSError or an error of cffi's own
        raise SurveyError(
            f"rpy2 could not start R, most likely because their versions do not fit. Run {_INSTALL_RPY2}. "
            f"rpy2 said: {error}"
        ) from error
    finally:
        # rpy2 adds the system's folders, from which a Python worker started later would load the wrong libpython.
        os.environ.pop("LD_LIBRARY_PATH", None)
        os.environ.update({} if libraries is None else {"LD_LIBRARY_PATH": libraries})
    raise SurveyError(f"engine='r' needs R, which was not found. {_INSTALL_R}, or set R_HOME to its folder.")


@cache
def _functions() -> dict[str, Any]:
    interface = start_r()
    source = Path(__file__).with_suffix(".R").read_text(encoding="utf-8")
    # Under the base environment, nothing in the user's R workspace can mask a function.
    functions = interface.baseenv["eval"](interface.parse(source), interface.baseenv)
    return dict(zip(functions.do_slot("names"), functions, strict=True))


def require_survey() -> None:
    """Raise an error that says what to install, unless R's survey package can be called."""
    start_r()
    if not _functions()["has_survey"]()[0]:
        raise SurveyError(
            "engine='r' needs R's survey package, version 4.1 or later. "
            "In R, run install.packages('survey'); on Debian or Ubuntu, apt install r-cran-survey."
        )


def _as_r(value: Any) -> Any:
    """A string as an R string, and numbers as a vector of doubles, row after row."""
    interface = start_r()
    if isinstance(value, interface.Sexp):
        return value
    if isinstance(value, str):
        return interface.StrSexpVector([value])
    return interface.FloatSexpVector.from_memoryview(np.ravel(value).astype(np.float64).data)


def _call(name: str, *arguments: Any) -> Any:
    functions = _functions()
    result = functions["attempt"](functions[name], *map(_as_r, arguments))
    if isinstance(result, start_r().StrSexpVector):
        raise SurveyError(
            f"R's survey package stopped: {result[0]}. Check the design, or use engine='native'."
        )
    return result


class RSurvey:
    """A design and its domains, held in R."""

    def __init__(self, domains: Domains) -> None:
        design = domains.design
        with np.errstate(divide="ignore"):
            sizes = [(stage.sampled / stage.fraction)[stage.row_stratum] for stage in design.stages]
        # survey refuses sizes that are all 1. This little more still counts as taking every unit.
        sizes[0] = np.maximum(sizes[0], 1 + 1e-12)
        # What "adjust" adds depends on survey's version, so the caller adds it by the current rule.
        self._lonely = "remove" if design.lonely_psu == "adjust" else design.lonely_psu
        self._designs = _call(
            "designs",
            design.stages[0].row_stratum,
            [stage.unit for stage in design.stages],
            sizes,
            design.weights,
            domains.used,
            domains.domain,
            domains.count,
        )

    def variance(self, values: Floats, *, total: bool, shared: Shared | None) -> Floats:
        """Each domain's variance of a mean or total, but for `linearisation.lonely_variance`."""
        more = () if shared is None else (shared.scores, shared.slopes)
        found = _call("variances", self._designs, values, "total" if total else "mean", self._lonely, *more)
        return np.array(list(found), dtype=np.float64)
