"""`load`, and the registry of the kinds of fit."""

import io
import os
from importlib import import_module
from typing import BinaryIO

from pysurvdp.atomic import Path
from pysurvdp.errors import SurveyError
from pysurvdp.results.fits.fit import Fit
from pysurvdp.results.fits.fitted import fitted_of
from pysurvdp.results.storage.archive import plain_errors, read_archive, write_archive

KINDS = {
    "areas": "pysurvdp.results.fits.areas.FittedAreas",
    "continuous": "pysurvdp.results.fits.continuous.FittedContinuous",
    "categorical": "pysurvdp.results.fits.categorical.FittedCategorical",
    "probit": "pysurvdp.results.fits.probit.FittedProbit",
}
"""The class of each `Fitted.kind`. It is imported when a file needs it, and with it only its own kernels."""


def load(path: Path) -> Fit:
    """The fit that `Fit.save` or the command line's `--save` wrote to `path`. It predicts as the original did."""
    if not isinstance(path, str | os.PathLike):
        raise SurveyError(f"load takes the path of a saved fit, not {type(path).__name__}.")
    name = f"'{os.fspath(path)}'"
    try:
        with open(os.path.expanduser(path), "rb") as file:
            fit = _read(file if file.seekable() else io.BytesIO(file.read()), name)
    except SurveyError:
        raise
    except (OSError, ValueError) as error:
        cause = str(getattr(error, "strerror", None) or error).lower()
        raise SurveyError(f"Cannot read {name}: {cause}. Give the path of a saved fit.") from error
    fitted = fitted_of(fit)
    fitted.remember(fitted.notes, path)
    return fit


def dumps(fit: Fit) -> bytes:
    """The bytes of the file that `save` writes."""
    file, fitted = io.BytesIO(), fitted_of(fit)
    write_archive(fitted.kind, fitted.state(), file)
    return file.getvalue()


def loads(content: bytes) -> Fit:
    return _read(io.BytesIO(content), "The stored fit")


def _read(file: BinaryIO, name: str) -> Fit:
    kind, state = read_archive(file, name, KINDS)
    module, _, cls = KINDS[kind].rpartition(".")
    with plain_errors(name, ours=True):
        return Fit(getattr(import_module(module), cls).from_state(state))
