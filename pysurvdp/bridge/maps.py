"""A map as plain tables, and a chart's scale, for R to draw with its own graphics."""

from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError, listing
from pysurvdp.results.estimates.estimates import Estimates
from pysurvdp.results.tables.scales import axis_limits

_OPTIONS = ("statistic", "show", "threshold", "level", "where", "labels", "unit", "least_n")


def map_tables(on: Estimates, shapes: Any, **options: Any) -> dict[str, Any]:
    from pysurvdp.output.maps import plan_map

    if unknown := [name for name in options if name not in _OPTIONS]:
        raise SurveyError(f"A map takes no {listing(unknown)}. Choose from {listing(_OPTIONS)}.")
    outlines, shading = plan_map(on, shapes, **options)
    (x, y), ring = outlines.points.T, outlines.point_ring
    ink = np.where(shading.dark, "white", "black")
    return {
        "title": shading.title,
        "measure": shading.measure,
        "bounds": outlines.bounds,
        "points": pd.DataFrame({"x": x, "y": y, "ring": ring, "shape": outlines.ring_shape[ring]}),
        "shapes": pd.DataFrame({"colour": shading.colours, "hatched": shading.hatched, "ink": ink}),
        "keys": pd.DataFrame(shading.keys, columns=["colour", "label", "hatched"]),
    }


def interval_axis(table: pd.DataFrame) -> tuple[float, float]:
    return axis_limits(*table.to_numpy(dtype=float).T)
