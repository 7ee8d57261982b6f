"""The example data. `data/README.md` in the source gives each set's origin and credit."""

from pathlib import Path

import pandas as pd

from pysurvdp.errors import SurveyError, listing

__all__ = ["load", "names", "path"]

_INSTALLED = Path(__file__).with_name("data")
_FOLDER = _INSTALLED if _INSTALLED.is_dir() else Path(__file__).parents[1] / "data"


def names() -> list[str]:
    """The names that `load` takes."""
    return sorted(file.stem for file in _FOLDER.glob("*.csv"))


def path(name: str) -> Path:
    """The CSV file of the example data set of this `name`."""
    if name not in names():
        raise SurveyError(f"Unknown data set {name!r}. Choose from {listing(names(), 30)}.")
    return _FOLDER / f"{name}.csv"


def load(name: str) -> pd.DataFrame:
    """The example data set of this `name`, as a DataFrame."""
    return pd.read_csv(path(name))
