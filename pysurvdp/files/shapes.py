"""The outlines of areas, from a GeoDataFrame, a table with WKT, or a local file."""

import os
import re
import warnings
import zipfile
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysurvdp.arrays import Ints
from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.file import File, local_file, optional_module, quoted, reading
from pysurvdp.files.formats import read_file
from pysurvdp.files.headers import Wanted, folded

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_SHAPE_FILES = frozenset(
    ["shp", "gpkg", "geojson", "topojson", "json", "fgb", "gdb", "kml", "gml", "tab", "zip", "geoparquet"]
)
_TABLE_FILES = frozenset(["csv", "tsv", "txt", "xlsx"])
_TEXT_GEOMETRIES = ("geometry", "wkt", "geom", "the_geom")
_POLYGONAL = ("Polygon", "MultiPolygon", "GeometryCollection")
_REMEDY = (
    "Give a whole GeoPackage, GeoJSON or GeoParquet file, or a shapefile with its .shx and .dbf beside it."
)
_LONGEST_SHAPEFILE_NAME = 10
_SNAP_METRES, _SNAP_DEGREES, _SNAP_UNKNOWN = 0.01, 9e-8, 2.0**-26
"""The widest gap between neighbours, by the reference system: the defaults of `poly2nb` in R's spdep."""


def is_shapes(source: Any) -> bool:
    """Whether this is meant as shapes, by its type, its columns or its extension. No file is opened."""
    if isinstance(source, str | os.PathLike):
        return _extension(source) in _SHAPE_FILES
    if isinstance(source, pd.Series):
        return source.dtype.name == "geometry"
    return isinstance(source, pd.DataFrame) and _geometry_column(source) is not None


def read_shapes(source: Any, labels: Sequence[str] = ()) -> "GeoDataFrame":
    """A new GeoDataFrame of polygons, with a row for each of the source's, whose geometry may be missing.

    `source` is a GeoDataFrame; a local file that geopandas reads, whose layer `File(sheet=...)` chooses; or a
    table, in memory or in a file, with WKT in a column `geometry` and perhaps its reference system in a column
    `crs`, which is how R's `sf` arrives. Each of `labels` must be a column or an index level, in any letter case or
    cut short as in a shapefile, and is renamed as asked.
    """
    geopandas = _geopandas()
    name, table = "The table of shapes", source
    if isinstance(source, str | os.PathLike):
        name, table = f"The file of shapes {quoted(source)}", _read(source, labels)
    elif isinstance(source, geopandas.GeoSeries):
        table = source.to_frame("geometry")
    if not isinstance(table, pd.DataFrame):
        raise SurveyError(
            f"The shapes must be a GeoDataFrame, R's sf or a file's path, not {type(source).__name__}."
        )
    if table.empty:
        raise SurveyError(f"{name} is empty.")
    geometry = _geometry(table, name)
    others = pd.DataFrame(table).drop(columns=geometry.name)
    others = others.reset_index([level for level in others.index.names if level and level not in others])
    others = _with_labels(others.reset_index(drop=True), labels, name)
    return geopandas.GeoDataFrame(others, geometry=geometry.reset_index(drop=True).rename("geometry"))


def touching_shapes(geometry: Any) -> tuple[Ints, Ints]:
    """The positions of the shapes of a GeoSeries that touch, but for a gap such as rounding leaves."""
    crs, sides = geometry.crs, [geometry]
    if crs is None:
        snap = _SNAP_UNKNOWN
    elif crs.is_geographic:
        snap, sides = _SNAP_DEGREES, [geometry, geometry.translate(360)]  # Across the antimeridian too.
    else:
        snap = _SNAP_METRES / crs.axis_info[0].unit_conversion_factor
    first, second = np.hstack([geometry.sindex.query(side, "dwithin", distance=snap) for side in sides])
    return np.append(first, second), np.append(second, first)


def _geopandas() -> Any:
    return optional_module("geopandas", "Reading shapes", "geo")


def _extension(path: str | os.PathLike[str]) -> str:
    return os.path.splitext(os.fspath(path).rstrip("/\\"))[1][1:].lower()


def _read(source: str | os.PathLike[str], labels: Sequence[str]) -> pd.DataFrame:
    given = source if isinstance(source, File) else File(source)
    # A geodatabase is a folder, and so may a shapefile's parts be.
    file = given if os.path.isdir(given) else local_file(given)
    extension, path = _extension(file), os.path.abspath(file)
    if extension in _TABLE_FILES:
        text = (*labels, *_TEXT_GEOMETRIES, "crs")
        return read_file(file, Wanted(text, text)).reset_index(drop=True)
    if extension == "vrt":
        raise SurveyError(f"{quoted(file)} only points to other data. Give the file that holds the shapes.")
    geopandas = _geopandas()
    with reading(file, "shapes", _REMEDY), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pyogrio")
        if extension in ("parquet", "geoparquet", "pq"):
            return _read_parquet(path)
        if extension in ("feather", "arrow"):
            return geopandas.read_feather(path)
        if extension == "zip" and (members := _members(path)):
            member = next(iter(members))
            if len(members) > 1:
                member, file = str(_layer(file, list(members))), replace(file, sheet=None)
            path = f"/vsizip/{path}/{members[member]}"
        layers = geopandas.list_layers(path)
        layer = _layer(file, layers.loc[layers["geometry_type"].notna(), "name"].tolist())
        return geopandas.read_file(path, layer=layer, encoding=file.encoding)


def _read_parquet(path: str) -> pd.DataFrame:
    """GeoParquet, or a plain table with WKB or WKT."""
    from pyarrow.parquet import ParquetDataset

    described = b"geo" in (ParquetDataset(path).schema.metadata or {})
    return _geopandas().read_parquet(path) if described else pd.read_parquet(path)


def _members(path: str) -> dict[str, str]:
    """The files of shapes in a zip archive, in whatever folder, by their names if those tell them apart."""
    with zipfile.ZipFile(path) as archive:
        found = (
            re.match(r"(?i)(?!__MACOSX).*?\.(shp|gpkg|geojson|fgb|gdb)(?=/|$)", n) for n in archive.namelist()
        )
        members = sorted({match[0] for match in found if match})
    named = {os.path.splitext(os.path.basename(member))[0]: member for member in members}
    return named if len(named) == len(members) else dict(zip(members, members, strict=True))


def _layer(file: File, names: list[str]) -> str | None:
    if file.sheet is None and len(names) <= 1:
        return names[0] if names else None
    if file.sheet in names:
        return str(file.sheet)
    if str(file.sheet).isdecimal() and 1 <= int(str(file.sheet)) <= len(names):
        return names[int(str(file.sheet)) - 1]
    raise SurveyError(
        f"{quoted(file)} has the layers {listing(names)}. Choose one, as in File(path, sheet={names[0]!r})."
    )


def _geometry_column(table: pd.DataFrame) -> Any:
    if (active := getattr(table, "active_geometry_name", None)) is not None and active in table.columns:
        return active
    typed = [name for name, dtype in table.dtypes.items() if dtype.name == "geometry"]
    written = [name for name in table.columns if folded(str(name)) in _TEXT_GEOMETRIES]
    others = (name for name, values in table.iloc[:1].items() if any(map(_is_polygon, values)))
    return next(iter([*typed, *others, *written]), None)


def _is_polygon(cell: Any) -> bool:
    """Whether it starts as the WKT or WKB of a polygon or multipolygon does."""
    if isinstance(cell, bytes):
        return bool(re.match(rb"\x01[\x03\x06]\0\0|\0\0\0\0[\x03\x06]", cell))
    return isinstance(cell, str) and bool(re.match(r"(MULTI)?POLYGON ?Z? ?\(", cell))


def _geometry(table: pd.DataFrame, name: str) -> Any:
    """The table's polygons as a GeoSeries."""
    geopandas, column = _geopandas(), _geometry_column(table)
    if column is None:
        raise SurveyError(f"{name} has no geometry. Its columns are {listing(table.columns, 40)}.")
    values = table[column]
    if values.dtype.name != "geometry":
        systems = table["crs"].dropna().unique().tolist() if "crs" in table.columns else []
        systems = [system for system in systems if str(system).strip()]
        if len(systems) > 1:
            raise SurveyError(f"{name} has several reference systems in column 'crs'. Convert them to one.")
        cells = values.astype(object).where(values.notna() & (values != ""), None)
        written = any(isinstance(cell, str) for cell in cells)
        try:
            build = geopandas.GeoSeries.from_wkt if written else geopandas.GeoSeries
            if any(isinstance(cell, bytes) for cell in cells):
                build = geopandas.GeoSeries.from_wkb
            values = build(cells, crs=next(iter(systems), None))
        except Exception as error:  # shapely's and pyproj's errors share no class.
            raise SurveyError(
                f"{name} must hold WKT in column {column!r}, and a known reference system or nothing in column "
                f"'crs' ({str(error).strip()[:200]})."
            ) from error
    geometry = geopandas.GeoSeries(values, name=column).copy()
    drawn = ~(geometry.isna() | geometry.is_empty)
    if (wrong := drawn & ~geometry.geom_type.isin(_POLYGONAL)).any():
        raise SurveyError(
            f"{name} holds {listing(geometry.geom_type[wrong].unique())} in {wrong.sum():,} of its "
            f"{len(wrong):,} rows. Give the areas' outlines, as polygons."
        )
    if not drawn.any() or not np.isfinite(geometry.total_bounds).all():
        raise SurveyError(f"{name} has no outlines, or coordinates that are not finite.")
    return geometry


def _with_labels(table: pd.DataFrame, labels: Sequence[str], name: str) -> pd.DataFrame:
    for label in labels:
        if label in table.columns:
            continue
        spellings = (folded(label), folded(label[:_LONGEST_SHAPEFILE_NAME]))
        found = [other for other in table.columns if other not in labels and folded(str(other)) in spellings]
        if len(found) != 1:
            raise SurveyError(
                f"{name} has no column {label!r}, which names the areas. Its columns are "
                f"{listing(table.columns, 40) or 'only the geometry'}. Rename the one with the areas' labels."
            )
        table = table.rename(columns={found[0]: label})
    return table
