"""The reference is made from the docstrings, so they must cover all that is public."""

import inspect
import pkgutil
import re
from pathlib import Path

import pytest

import pysurvdp as sdp
from pysurvdp.assessment.studies.outcome import Study
from pysurvdp.results.storage.saving import KINDS

REFERENCE = (Path(__file__).parents[1] / "docs/reference.md").read_text()
FITS = [pkgutil.resolve_name(path) for path in KINDS.values()]


def public_callables():
    found = {name: getattr(sdp, name) for name in sdp.__all__}
    for module in ("plots", "datasets"):
        found |= {f"{module}.{name}": getattr(found[module], name) for name in found[module].__all__}
    for owner in (found.pop("Fit"), found.pop("Estimates"), Study):  # Users do not construct these.
        found |= {f"{owner.__name__}.{name}": value for name, value in vars(owner).items() if name[0] != "_"}
    found |= {f"{kind.kind}.predict": kind.predict for kind in FITS}
    del found["Fit.predict"]
    return {
        name: value
        for name, value in found.items()
        if inspect.isfunction(value) or (inspect.isclass(value) and not issubclass(value, Exception))
    }


def undescribed(function):
    """The arguments that neither head an entry of the docstring nor stand in backticks in it."""
    text = inspect.getdoc(function)
    entries = ", ".join(re.findall(r"^(\w+(?:, \w+)*)\n    ", text, re.M)).split(", ")
    described = {"self", *entries, *re.findall(r"`(\w+)`", text)}
    return [name for name in inspect.signature(function).parameters if name not in described]


@pytest.mark.parametrize("name", public_callables())
def test_a_docstring_describes_every_argument(name):
    assert undescribed(public_callables()[name]) == []


def test_a_word_of_the_prose_describes_nothing():
    def function(data, level, rng):
        """The data's intervals at this `level`.

        rng
            A seed.
        """

    assert undescribed(function) == ["data"]


def test_the_reference_has_every_public_name():
    listed = set(re.findall(r"^\.\. auto\w+:: (?:pysurvdp\.)?([\w.]+)", REFERENCE, re.M))
    predictions = {f"{path.removeprefix('pysurvdp.')}.predict" for path in KINDS.values()}
    assert {*sdp.__all__, *predictions} - listed == {"__version__"}
    assert [name for kind in FITS for name in kind.public if f"| `{name}` |" not in REFERENCE] == []
