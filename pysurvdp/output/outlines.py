"""Shapes made ready to draw: matched to the groups of some estimates, projected and simplified."""

from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Floats, Ints
from pysurvdp.errors import SurveyError, listing, warn
from pysurvdp.files.shapes import read_shapes
from pysurvdp.inputs.labels.matching import label_names
from pysurvdp.inputs.labels.spelling import label_key, label_text

_RESOLUTION = 2500
"""The steps across a map below which detail is dropped."""
_WIDEST_AZIMUTHAL = 70
"""The degrees from a map's centre beyond which it takes a projection of the whole world."""
_HALF_EQUATOR = 2e7
"""In metres."""


@dataclass(frozen=True)
class Outlines:
    """Closed rings in a plane. Holes run against the ring that they lie in."""

    points: Floats
    """Shaped (point, 2), ring after ring and shape after shape."""
    point_ring: Ints
    ring_shape: Ints
    shape_group: Ints
    """The group that each shape belongs to, or -1."""
    bounds: Floats
    """The least x and y, then the greatest, of the shapes that have a group."""


def match_outlines(source: Any, groups: pd.DataFrame) -> Outlines:
    """The outlines of the groups whose labels these are. Whatever has no partner is listed in a warning."""
    import shapely

    columns = list(groups.columns)
    shapes = read_shapes(source, columns)
    shapes = shapes[~(shapes.geometry.isna() | shapes.geometry.is_empty)]
    labels = pd.DataFrame(shapes[columns])
    shape_group = _match(labels, groups)
    _report_mismatches(labels, groups, shape_group)
    planar = _projected(shapes.geometry, shape_group >= 0)
    bounds = shapely.total_bounds(planar[shape_group >= 0])
    simple = shapely.simplify(planar, (bounds[2:] - bounds[:2]).max() / _RESOLUTION, preserve_topology=False)
    # A shape smaller than the resolution vanishes, though a reader who enlarges the map would look for it.
    planar = np.where(shapely.is_empty(simple), shapely.convex_hull(planar), simple)
    members, member_shape = shapely.get_parts(planar, return_index=True)
    polygons, polygon_member = shapely.get_parts(members, return_index=True)
    rings, ring_polygon = shapely.get_rings(polygons, return_index=True)
    exterior = np.diff(ring_polygon, prepend=-1) > 0
    rings = np.where(shapely.is_ccw(rings) == exterior, rings, shapely.reverse(rings))
    points, point_ring = shapely.get_coordinates(rings, return_index=True)
    return Outlines(points, point_ring, member_shape[polygon_member][ring_polygon], shape_group, bounds)


def _match(labels: pd.DataFrame, groups: pd.DataFrame) -> Ints:
    """Each row's group: that of its own spelling, or else the only one that differs by case, spaces or zeros."""

    def texts(table: pd.DataFrame) -> list[tuple[str, ...]]:
        rows = table.itertuples(index=False)
        return [tuple("" if pd.isna(label) else label_text(label) for label in row) for row in rows]

    spelled = {row: group for group, row in enumerate(texts(groups))}
    alike: dict[Any, int] = {}
    for row, group in spelled.items():
        key = tuple(map(label_key, row))
        alike[key] = -1 if key in alike else group
    rows = texts(labels)
    exact = np.array([spelled.get(row, -1) for row in rows], dtype=np.int64)
    near = np.array([alike.get(tuple(map(label_key, row)), -1) for row in rows], dtype=np.int64)
    return np.where((exact >= 0) | np.isin(near, exact), exact, near)


def _report_mismatches(labels: pd.DataFrame, groups: pd.DataFrame, shape_group: Ints) -> None:
    names, shape_names = np.array(label_names(groups), object), np.array(label_names(labels), object)
    if (shape_group < 0).all():
        raise SurveyError(
            f"No shape matches an area in {listing(groups.columns)}. The shapes have {listing(shape_names, 4)}, "
            f"and the estimates {listing(names, 4)}. Label both alike."
        )
    if len(absent := np.delete(names, shape_group[shape_group >= 0])):
        warn(f"The map leaves out {_count(absent, 'area')} without a shape: {listing(absent, 40)}.")
    if len(spare := list(dict.fromkeys(shape_names[shape_group < 0]))):
        warn(f"The map has no estimate for {_count(spare, 'shape')}: {listing(spare, 40)}.")
    if shared := [name for name, count in Counter(names[shape_group[shape_group >= 0]]).items() if count > 1]:
        warn(
            f"Several shapes have the label {listing(shared)}, and are drawn as parts of one area. If they are "
            "different places, give each its own label."
        )


def _count(items: Any, noun: str) -> str:
    return f"{len(items):,} {noun}" + "s" * (len(items) != 1)


def _is_cut(geometry: Any) -> bool:
    """Whether shapes in a plane lie at both edges of a map of the world, with half of it empty between them."""
    import shapely

    x, y = shapely.get_coordinates(geometry.to_numpy()).T
    gap = np.diff(np.sort(x)).max()
    if geometry.crs is None:
        return bool(gap > 180 and 175 < np.abs(x).max() < 180.01 and np.abs(y).max() <= 90)
    return bool(
        geometry.crs.is_projected and gap * geometry.crs.axis_info[0].unit_conversion_factor > _HALF_EQUATOR
    )


def _projected(geometry: Any, matched: Any) -> np.ndarray:
    """Longitudes and latitudes in an equal-area projection about the matched shapes; a plane as it is, unless cut."""
    import shapely

    if geometry.crs is None or not geometry.crs.is_geographic:
        if not _is_cut(geometry[matched]):
            return geometry.to_numpy()
        geometry = geometry.set_crs(4326) if geometry.crs is None else geometry.to_crs(4326)
    points, shape = shapely.get_coordinates(geometry.to_numpy()[matched], return_index=True)
    # Mean directions serve an area, and a country, that lies across the antimeridian.
    turns = np.radians(points[:, 0])
    longitude = np.degrees(np.arctan2(np.bincount(shape, np.sin(turns)), np.bincount(shape, np.cos(turns))))
    latitude = np.bincount(shape, points[:, 1]) / np.bincount(shape)
    if np.abs(latitude).max() > 90:
        raise SurveyError(
            f"The shapes' reference system, {geometry.crs.name}, is in degrees, but their coordinates are not. "
            "Set the right one."
        )
    east = np.degrees(np.angle(np.exp(1j * np.radians(longitude)).mean()))
    north = (latitude.min() + latitude.max()) / 2
    reach = np.abs((longitude - east + 180) % 360 - 180) * np.cos(np.radians(latitude))
    system = (
        "+proj=eqearth" if reach.max() > _WIDEST_AZIMUTHAL else f"+proj=laea +lon_0={east} +lat_0={north}"
    )
    planar = geometry.to_crs(f"{system} +datum=WGS84").to_numpy()
    return np.where(np.isfinite(shapely.bounds(planar)).all(axis=1), planar, shapely.Polygon())
