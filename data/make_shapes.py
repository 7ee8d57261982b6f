"""Remakes api_shapes.csv, the outlines of California's counties.

Needs npm, which fetches the package us-atlas, and the `geo` extra.
"""

import subprocess
import tarfile
import tempfile
from pathlib import Path

import geopandas

PACKAGE = "us-atlas@3.0.1"
CALIFORNIA = "06"


def counties() -> geopandas.GeoDataFrame:
    with tempfile.TemporaryDirectory() as folder:
        subprocess.run(["npm", "pack", "--silent", PACKAGE], cwd=folder, check=True, capture_output=True)
        with tarfile.open(next(Path(folder).glob("*.tgz"))) as archive:
            topology = Path(folder, "counties.json")
            topology.write_bytes(archive.extractfile("package/counties-10m.json").read())
        return geopandas.read_file(topology, layer="counties")


def main() -> None:
    shapes = counties()
    shapes = shapes[shapes["id"].str.startswith(CALIFORNIA)].sort_values("name")
    table = shapes[["name", "id"]].set_axis(["county", "fips"], axis=1)
    outlines = shapes.geometry.make_valid(method="structure", keep_collapsed=False)
    table["crs"] = "EPSG:4269"
    table["geometry"] = outlines.set_precision(0.001).to_wkt(rounding_precision=3)
    table.to_csv(Path(__file__).with_name("api_shapes.csv"), index=False, lineterminator="\n")


if __name__ == "__main__":
    main()
