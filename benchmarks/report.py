"""A report with maps for 3,000 areas: its size, and its time against that of its fit and prediction.

The survey is the national job's, with the default model and draws, and the mean, the 85th percentile and a share. The
shapes are simulated, with about 150 points each, and are read from a GeoPackage. Times are CPU seconds of one run,
after a small job has loaded the libraries and the compiled code.
"""

import tempfile
import time
from pathlib import Path

import geopandas
import numpy as np
import shapely
import surveys
from harness import figure, start

import pysurvdp as sdp


def shapes(areas: int) -> geopandas.GeoDataFrame:
    """Voronoi cells of a country 40 degrees wide, with winding borders."""
    points = np.random.default_rng(1).uniform([-120, 30], [-80, 48], (areas, 2))
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.multipoints(points)))
    cells = shapely.segmentize(shapely.clip_by_rect(cells, -120, 30, -80, 48), 0.014)
    winding = shapely.transform(cells, lambda xy: xy + 0.015 * np.sin(40 * xy[:, ::-1]))
    return geopandas.GeoDataFrame({"area": range(areas)}, geometry=winding, crs=4326)


def measure(areas: int, folder: Path) -> tuple[float, float, float]:
    survey = surveys.national(areas)
    shapes(areas).to_file(folder / "areas.gpkg")
    began = time.process_time()
    fit = sdp.fit("y", survey.sample, area="area", population=survey.population, rng=1)
    estimates = fit.predict(["mean", "q85", "above:30"])
    between = time.process_time()
    estimates.report(folder / "report.html", shapes=folder / "areas.gpkg")
    return between - began, time.process_time() - between, (folder / "report.html").stat().st_size / 1e6


def main() -> None:
    quick = start(__doc__).quick
    with tempfile.TemporaryDirectory() as name:
        measure(20, Path(name))
        fitting, reporting, size = measure(100 if quick else 3000, Path(name))
    figure("Report time", ("report", reporting), ("fit and prediction", fitting), most=1)
    figure("Report size", ("report", size), ("limit", 5), "MB", most=1)


if __name__ == "__main__":
    main()
