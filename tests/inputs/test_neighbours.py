import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysurvdp as sdp
from pysurvdp.inputs.space_time.neighbours import read_neighbours

pytestmark = pytest.mark.filterwarnings("error::pysurvdp.SurveyWarning")

LABELS = ["01", "02", "03", "04", "05"]
AREAS = pd.DataFrame({"town": LABELS})
EXPECTED = [[0, 1], [1, 2], [1, 3], [2, 3]]
LISTS = {"01": ["02"], "02": ["01", "03", "04"], "03": ["02", "04"], "04": ["02", "03"], "05": []}
"""05 is an island."""
MATRIX = pd.DataFrame([[int(b in LISTS[a]) for b in LABELS] for a in LABELS], LABELS, LABELS)
GAL = "0 5 towns town\n" + "".join(f"{a} {len(b)}\n{' '.join(b)}\n" for a, b in LISTS.items())


def shapes():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    # 04 has two rows, and touches 02 only at a corner.
    boxes = [(0, 0, 1, 1), (1, 0, 2, 1), (2, 0, 3, 1), (2, 1, 3, 2), (9, 9, 10, 10), (3, 1, 4, 2)]
    table = {"TOWN": [*LABELS, "04"]}
    return geopandas.GeoDataFrame(table, geometry=[shapely.box(*box) for box in boxes], crs="EPSG:3857")


def graph(kind):
    libpysal = pytest.importorskip("libpysal")
    weights = libpysal.weights.W(LISTS, silence_warnings=True)
    return weights if kind == "W" else libpysal.graph.Graph.from_W(weights)


FORMS = {
    "one_direction": lambda: pd.DataFrame({"a": [1, 3, 2, 3, 5], "b": [2, 2, 4, 4, None], "km": 9}),
    "both_directions": lambda: [(a, b) for a in LISTS for b in LISTS[a] or [a]],
    "array": lambda: np.array([[1, 2], [2, 3], [2, 4], [4, 3], [5, 5]]),
    "dict": lambda: LISTS,
    "dict_of_weights": lambda: {a: MATRIX[a].to_dict() for a in LABELS},
    "series": lambda: pd.Series(LISTS),
    "column_of_lists": lambda: pd.Series(LISTS).reset_index(),
    "matrix": lambda: MATRIX,
    "matrix_in_another_order": lambda: MATRIX.iloc[::-1, [2, 0, 1, 4, 3]] / 3,
    "matrix_with_a_column_of_labels": lambda: MATRIX.reset_index(),
    "matrix_among_other_columns": lambda: MATRIX.assign(size=7, town=LABELS),
    "matrix_with_only_a_header": lambda: MATRIX.reset_index(drop=True).astype(bool),
    "libpysal_weights": lambda: graph("W"),
    "libpysal_graph": lambda: graph("Graph"),
    "shapes": shapes,
    "wkt": lambda: pd.DataFrame(shapes().to_wkt()),
}
FILES = {
    "pairs.csv": lambda path: path.write_text("town,other\n01,02\n03,02\n02,04\n03,04\n05,\n"),
    "no_header.csv": lambda path: path.write_text("01,02\n03,02\n02,04\n03,04\n05,05\n"),
    "matrix.csv": MATRIX.to_csv,
    "bare_matrix.csv": lambda path: MATRIX.to_csv(path, index=False),
    "matrix.xlsx": MATRIX.to_excel,
    "towns.gal": lambda path: path.write_text(GAL),
    "towns.gpkg": lambda path: shapes().to_file(path),
    "towns.parquet": lambda path: shapes().to_parquet(path),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_pairs(form):
    assert read_neighbours(FORMS[form](), AREAS).tolist() == EXPECTED


@pytest.mark.parametrize("name", FILES)
def test_every_file_gives_the_same_pairs(name, tmp_path):
    FILES[name](tmp_path / name)
    assert read_neighbours(tmp_path / name, AREAS).tolist() == EXPECTED


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4))))
@settings(max_examples=25)
def test_order_direction_and_repeats_do_not_matter(links):
    links = [*links, (4, 0), *((at, at) for at in range(5))]
    expected = sorted({tuple(sorted(link)) for link in links if link[0] != link[1]})
    found = read_neighbours([(LABELS[a], b + 1) for a, b in links], AREAS)
    assert list(map(tuple, found.tolist())) == expected


def test_areas_of_two_columns_go_by_the_inner_label_or_by_both():
    areas = pd.DataFrame({"state": ["A", "A", "B"], "county": ["Lee", "Clay", "Lee"]})
    assert read_neighbours({"Clay": [("A", "Lee"), "B / Lee"]}, areas).tolist() == [[0, 1], [1, 2]]
    with pytest.raises(sdp.SurveyError, match=r"match no area.*'Lee'"):
        read_neighbours({"Clay": ["Lee"]}, areas)


def test_areas_that_are_left_out_get_a_warning():
    with pytest.warns(sdp.DataWarning, match="leave out '04', '05'"):
        assert read_neighbours({"01": "02", "02": {"03"}}, AREAS).tolist() == [[0, 1], [1, 2]]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"01": ["02", "Oz"], "Ys": ["Oz"]}, "match no area in 'town': 'Ys', 'Oz'"),
        ({"01": ["01"]}, "no pair"),
        (MATRIX.to_numpy(), "needs the areas' labels"),
        (pd.DataFrame(MATRIX.to_numpy()), "match no area in 'town': '0'"),
        (MATRIX.set_axis(list("abcde"), axis=1), "labelled differently"),
        (-MATRIX, "negative"),
        (1 - np.eye(5) + MATRIX, "as distances would"),
        (pd.DataFrame({"a": LABELS}), "two columns"),
        (pd.DataFrame({"a": ["01", None], "b": ["02", "03"]}), "empty in row 1"),
        (7, "must be a table"),
        ("nowhere.gal", "no file"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_neighbours_are_named(source, message):
    with pytest.raises(sdp.SurveyError, match=message):
        read_neighbours(source, AREAS)


@pytest.mark.parametrize("text", ["", "five\n", GAL[:-8], GAL.replace("0 5", "0 6"), "1\n01 -1\n"])
def test_a_damaged_gal_file_is_refused(text, tmp_path):
    (tmp_path / "bad.gal").write_text(text)
    with pytest.raises(sdp.SurveyError, match="as a GAL file"):
        read_neighbours(tmp_path / "bad.gal", AREAS)
