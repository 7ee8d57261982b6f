import sys
import zipfile

import geopandas
import pandas as pd
import pytest
from shapely import Point, box

import pysurvdp as sdp
from pysurvdp.files.shapes import is_shapes, read_shapes


@pytest.fixture
def squares():
    outlines = [box(x, 50, x + 1, 51) for x in range(3)]
    return geopandas.GeoDataFrame({"municipality": ["01", "Ærø", "=3"]}, geometry=outlines, crs=4326)


def assert_same(found, squares):
    assert found["municipality"].tolist() == squares["municipality"].tolist()
    assert found.geometry.geom_equals(squares.geometry).all()
    assert found.crs.is_geographic


@pytest.mark.parametrize("extension", ["gpkg", "geojson", "shp", "parquet", "zip", "csv", "folder"])
@pytest.mark.filterwarnings("ignore:Column names longer", "ignore:Normalized")
def test_every_kind_of_file_gives_the_same_shapes(squares, tmp_path, extension):
    path = tmp_path / f"areas.{extension}"
    if extension == "parquet":
        squares.to_parquet(path)
    elif extension == "csv":
        squares.to_wkt().assign(crs="EPSG:4326").to_csv(path, index=False)
    elif extension in ("zip", "folder"):
        squares.to_file(tmp_path / "parts", driver="ESRI Shapefile")
        if extension == "folder":
            path = tmp_path / "parts"
        else:
            with zipfile.ZipFile(path, "w") as archive:
                for part in (tmp_path / "parts").iterdir():
                    archive.write(part, part.name)
    else:
        squares.to_file(path)
    assert_same(read_shapes(path, ["municipality"]), squares)


def test_labels_may_be_the_index_or_in_another_case_and_the_source_is_left_alone(squares):
    given = squares.rename(columns={"municipality": "MUNICIPALITY"}).rename_geometry("geom")
    given = given.set_index("MUNICIPALITY")
    before = given.copy()
    assert_same(read_shapes(given, ["municipality"]), squares)
    assert_same(read_shapes(given.geometry, ["municipality"]), squares)
    assert given.equals(before)


def test_a_file_of_several_layers_needs_a_choice(squares, tmp_path):
    path = tmp_path / "layers.gpkg"
    squares.iloc[:1].to_file(path, layer="regions")
    squares.to_file(path, layer="towns")
    with pytest.raises(sdp.SurveyError, match="'regions', 'towns'"):
        read_shapes(path)
    for sheet in ("towns", 2):
        assert_same(read_shapes(sdp.File(path, sheet=sheet)), squares)


def test_a_zip_archives_shapes_are_found_in_any_folder(squares, tmp_path):
    def pack(name, shapes):
        shapes.rename(columns={"municipality": "municipali"}).to_file(tmp_path / f"{name}.shp")
        with zipfile.ZipFile(tmp_path / "all.zip", "a") as archive:
            for part in tmp_path.glob(f"{name}.*"):
                archive.write(part, f"2020/maps/{part.name}")
                archive.writestr(f"__MACOSX/2020/maps/._{part.name}", "")
        return tmp_path / "all.zip"

    assert_same(read_shapes(pack("towns", squares), ["municipality"]), squares)
    with pytest.raises(sdp.SurveyError, match="'regions', 'towns'"):
        read_shapes(path := pack("regions", squares[:1]))
    assert_same(read_shapes(sdp.File(path, sheet="towns"), ["municipality"]), squares)


def test_what_is_not_shapes_is_refused(squares, tmp_path):
    (tmp_path / "cut.geojson").write_text(squares.to_json()[:200])
    (tmp_path / "other.vrt").write_text("<OGRVRTDataSource/>")
    for source, cause in [
        (tmp_path / "cut.geojson", "Cannot read"),
        (tmp_path / "other.vrt", "only points"),
        (tmp_path / "absent.gpkg", "no file"),
        (3, "not int"),
        (squares.iloc[:0], "is empty"),
        (pd.DataFrame({"a": [1]}), "no geometry"),
        (pd.DataFrame({"geometry": ["POLYGON ((0 0, 1"]}), "must hold WKT"),
        (squares.to_wkt().assign(crs="nowhere"), "known reference system"),
        (squares.set_geometry([Point(0, 0)] * 3), "'Point' in 3 of its 3 rows"),
    ]:
        with pytest.raises(sdp.SurveyError, match=cause):
            read_shapes(source)
    with pytest.raises(sdp.SurveyError, match=r"no column 'county'.*'municipality'"):
        read_shapes(squares, ["county"])


def test_without_geopandas_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "geopandas", None)
    with pytest.raises(sdp.SurveyError, match=r"pysurvdp\[geo\]"):
        read_shapes(sdp.datasets.load("api_shapes"))


def test_shapes_are_told_from_other_tables(squares):
    assert all(map(is_shapes, [squares, squares.geometry, squares.to_wkt(), "a.GPKG", sdp.File("a.shp")]))
    assert not any(map(is_shapes, [pd.DataFrame({"a": [1], "b": [2]}), "a.gal", "a.csv", {"a": ["b"]}]))


def test_californias_shapes_hold_every_county_and_the_states_area():
    shapes = read_shapes(sdp.datasets.path("api_shapes"), ["county"])
    assert set(shapes["county"]) - set(sdp.datasets.load("api_counties")["county"]) == {"Alpine"}
    assert len(shapes) == 58
    assert shapes.is_valid.all()
    assert shapes.to_crs(3310).area.sum() / 1e6 == pytest.approx(410_000, rel=0.01)
