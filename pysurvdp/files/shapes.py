"""The outlines of areas, from a GeoDataFrame, a table with WKT, or a local file."""

import os
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pysurvdp.errors import SurveyError, listing
from pysurvdp.files.file import File, local_file, quoted
from pysurvdp.files.formats import read_file
from pysurvdp.files.headers import Wanted, folded

if TYPE_CHECKING:
    from geopandas import GeoDataFrame

_SHAPE_FILES = frozenset(
    ["shp", "gpkg", "geojson", "topojson", "json", "fgb", "gdb", "kml", "gml", "tab", "zip", "geoparquet"]
)
_TABLE_FILES = frozenset(["csv", "tsv", "txt", "xlsx"])
_TEXT_GEOMETRIES = ("geometry", "wkt")
_POLYGONAL = ("Polygon", "MultiPolygon", "GeometryCollection")
_LONGEST_SHAPEFILE_NAME = 10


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


def _geopandas() -> Any:
    try:
        import geopandas
    except ImportError as error:
        raise SurveyError('Shapes need geopandas. Install it with: pip install "pysurvdp[geo]"') from error
    return geopandas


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
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="pyogrio")
            if extension in ("parquet", "geoparquet", "pq"):
                return geopandas.read_parquet(path)
            if extension in ("feather", "arrow"):
                return geopandas.read_feather(path)
            layer = _layer(file, geopandas.list_layers(path))
            return geopandas.read_file(path, layer=layer, encoding=file.encoding)
    except (SurveyError, MemoryError):
        raise
    except Exception as error:  # Each driver has its own errors for a damaged file.
        cause = str(error).strip().rstrip(".")[:200] or type(error).__name__
        raise SurveyError(
            f"Cannot read {quoted(file)} as shapes ({cause}). Give a whole GeoPackage, GeoJSON or GeoParquet "
            "file, or a shapefile with its .shx and .dbf beside it."
        ) from error


def _layer(file: File, layers: pd.DataFrame) -> str | None:
    names = layers.loc[layers["geometry_type"].notna(), "name"].tolist()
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
    return next(iter(typed + written), None)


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
