"""A posterior in the form that the installed ArviZ takes."""

from collections.abc import Mapping
from importlib import import_module, metadata
from typing import Any

import xarray

from pysurvdp._version import __version__


class Draws(xarray.Dataset):
    """A group of `InferenceData` that also answers as a DataTree's node, so that one program serves both."""

    __slots__ = ()

    def to_dataset(self) -> xarray.Dataset:
        return xarray.Dataset(self.data_vars, attrs=self.attrs)

    dataset = ds = property(to_dataset)


def for_arviz(posterior: Mapping[str, Any], axes: Mapping[str, Any]) -> Any:
    arrays = {}
    for name, draws in posterior.items():
        labels = {"chain": range(draws.shape[0]), "draw": range(draws.shape[1]), **axes.get(name, {})}
        coords = {axis: list(values) for axis, values in labels.items()}
        arrays[name] = xarray.DataArray(draws.copy(), coords=coords, dims=list(coords))
    attrs = {"inference_library": "pysurvdp", "inference_library_version": __version__}
    if not any(found.version.startswith("0.") for found in metadata.distributions(name="arviz")):
        return xarray.DataTree.from_dict({"posterior": xarray.Dataset(arrays, attrs=attrs)})
    data = import_module("arviz").InferenceData(posterior=Draws(arrays, attrs=attrs))
    data.children = dict(data)  # What arviz.from_datatree reads.
    return data
