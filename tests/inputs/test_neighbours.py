import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysurvdp as sdp
from pysurvdp.inputs.space_time.neighbours import read_neighbours

pytestmark = pytest.mark.filterwarnings("error::pysurvdp.SurveyWarning", "ignore:The shapes of '05' touch")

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
    return {"W": weights, "WSP": weights.to_WSP(), "Graph": libpysal.graph.Graph.from_W(weights)}[kind]


def every_pair(matrix):
    return matrix.stack().reset_index(name="value")


def side_by_side(lists=LISTS):
    return (
        pd.DataFrame({a: pd.Series(b, dtype=object) for a, b in lists.items()})
        .T.add_prefix("n")
        .reset_index()
    )


def with_names(path, *, indented=False, others=()):
    """The two layouts of the US Census Bureau's list of adjacent counties."""
    lines = [] if indented else ["Name|GEOID|Neighbor Name|Neighbor GEOID|Length"]
    for a, near in {**dict(others), **LISTS}.items():
        for i, b in enumerate([a, *near]):
            own = ["", ""] if indented and i else [f'"Town {a}, EX"', a]
            cells = [*own, f'"Town {b}, EX"', b]
            lines.append("\t".join(cells) if indented else "|".join([*cells, str(70 * (i % 2))]))
    path.write_text("\n".join(lines))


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
    "libpysal_sparse": lambda: graph("WSP"),
    "every_pair_flagged": lambda: every_pair(MATRIX),
    "every_pair_after_its_flag": lambda: every_pair(MATRIX).iloc[:, [2, 0, 1]],
    "every_pair_true_or_false": lambda: every_pair(MATRIX > 0),
    "every_pair_weighted": lambda: every_pair(MATRIX / 3),
    "every_pair_with_a_distance": lambda: every_pair(MATRIX).assign(km=range(25)).iloc[:, [0, 1, 3, 2]],
    "weights_of_one": lambda: pd.DataFrame({"a": [1, 3, 2, 4, 5], "b": [2, 2, 4, 3, 5], "w": 1}),
    "arcgis": lambda: pd.DataFrame(
        {"a": [1, 3, 2, 3, 5], "b": [2, 2, 4, 4, 5], "LENGTH": [7, 8, 0, 9, 0], "NODE_COUNT": [0, 0, 1, 0, 0]}
    ),
    "side_by_side": side_by_side,
    "side_by_side_padded_with_0": lambda: side_by_side().astype(float).fillna(0),
    "side_by_side_after_their_number": lambda: (
        side_by_side().assign(count=[1, 3, 2, 2, 0]).iloc[:, [0, 4, 1, 2, 3]]
    ),
    "side_by_side_by_direction": lambda: side_by_side().set_axis(["town", "north", "east", "west"], axis=1),
    "side_by_side_over_two_rows": lambda: side_by_side({1: [], 2: [1, 3], 3: [2, 4], 4: [3, 2], 5: []}).iloc[
        [0, 1, 2, 3, 3, 4]
    ],
    "side_by_side_one_way": lambda: side_by_side({1: [], 2: [1, 3, 4], 3: [4], 5: []}),
    "shapes": shapes,
    "wkt": lambda: pd.DataFrame(shapes().to_wkt()),
}
FILES = {
    "pairs.csv": lambda path: path.write_text("town,other\n01,02\n03,02\n02,04\n03,04\n05,\n"),
    "no_header.csv": lambda path: path.write_text("01,02\n03,02\n02,04\n03,04\n05,05\n"),
    "matrix.csv": MATRIX.to_csv,
    "bare_matrix.csv": lambda path: MATRIX.to_csv(path, index=False),
    "matrix.xlsx": MATRIX.to_excel,
    "flagged.csv": lambda path: every_pair(MATRIX).to_csv(path),
    "flagged_without_header.csv": lambda path: every_pair(MATRIX).to_csv(path, header=False, index=False),
    "side_by_side.csv": lambda path: side_by_side().to_csv(path, index=False),
    "side_by_side.xlsx": lambda path: side_by_side().to_excel(path, index=False),
    "no_header.xlsx": lambda path: pd.DataFrame([[1, 2], [3, 2], [2, 4], [3, 4], [5, 5]]).to_excel(
        path, index=False, header=False
    ),
    "ragged.txt": lambda path: path.write_text("".join(f"{a} {' '.join(b)}\n" for a, b in LISTS.items())),
    "named.txt": with_names,
    "indented.txt": lambda path: with_names(path, indented=True),
    "geom.parquet": lambda path: shapes().rename_geometry("geom").to_parquet(path),
    "wkb.parquet": lambda path: pd.DataFrame(shapes().rename_geometry("outline").to_wkb()).to_parquet(path),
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


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 4)), max_size=8))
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
        (every_pair(MATRIX).iloc[:, :2], "a list of every pair"),
        (every_pair(MATRIX + 1), "unclear from 'value'"),
        (every_pair(MATRIX).assign(rook=lambda t: t["value"]), "unclear from 'value', 'rook'"),
        (side_by_side(LISTS | {"03": ["02", "Oz"]}), "match no area in 'town': 'Oz'"),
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


def test_a_flag_on_some_pairs_is_heeded_and_an_unclear_column_named():
    pairs = pd.DataFrame({"a": [1, 3, 2, 3, 5], "b": [2, 2, 4, 4, 1], "touch": [1, 1, 1, 1, 0]})
    with pytest.warns(sdp.DataWarning, match="1 pairs .* left out, since 'touch' is 0"):
        assert read_neighbours(pairs, AREAS).tolist() == EXPECTED
    chain = pd.DataFrame({"a": [1, 2, 3, 4], "b": [2, 3, 4, 5], "km": [3, 5, 5, 2]})
    with pytest.warns(sdp.DataWarning, match="not from 'km'"):
        assert read_neighbours(chain, AREAS).tolist() == [[0, 1], [1, 2], [2, 3], [3, 4]]


@pytest.mark.parametrize("indented", [False, True])
def test_a_national_list_serves_a_table_of_some_areas_on_request(indented, tmp_path):
    others = {str(a): [str(a - 1), str(a + 1)] for a in range(11, 60)}
    with_names(path := tmp_path / "nation.txt", indented=indented, others=others)
    with pytest.raises(sdp.SurveyError, match=r"match no area.*'11'.*partial=True"):
        read_neighbours(path, AREAS)
    assert read_neighbours(path, AREAS, partial=True).tolist() == EXPECTED


def test_ids_that_may_be_positions_are_doubted(tmp_path):
    body = "1 1\n2\n2 3\n1 3 4\n3 2\n2 4\n4 2\n2 3\n5 0\n\n"
    path, shuffled = tmp_path / "a.gal", np.array([2, 0, 1, 4, 3])
    for header in ("5\n", "0 5 NA NA\n"):
        path.write_text(header + body)
        with pytest.raises(sdp.SurveyError, match=r"1 to 5 in order.*another order.*row\.names"):
            read_neighbours(path, AREAS, shuffled)
        with pytest.warns(sdp.DataWarning, match="taken as labels"):
            assert read_neighbours(path, AREAS, np.arange(5)).tolist() == EXPECTED
    path.write_text("0 5 towns town\n" + body)
    assert read_neighbours(path, AREAS, shuffled).tolist() == EXPECTED
    lattice, coded = pytest.importorskip("libpysal").weights.lat2W(5, 1), pd.DataFrame({"town": range(5)})
    assert len(read_neighbours(lattice, coded, np.arange(5))) == 4
    with pytest.warns(sdp.DataWarning, match="0 to 4 in order"):
        read_neighbours(lattice, coded, shuffled)
    with pytest.raises(sdp.SurveyError, match="match no area in 'town': '0'"):
        read_neighbours(lattice, AREAS, partial=True)


@pytest.mark.parametrize(
    ("crs", "side", "closed", "open_"),
    [(32633, 1000, 1e-6, 0.02), (2263, 1000, 0.02, 0.04), (4326, 1, 5e-8, 2e-7), (None, 2.51, 1e-14, 1e-7)],
)
def test_gaps_are_closed_as_spdep_closes_them(crs, side, closed, open_):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")

    def pairs(gaps):
        corners = [(side * (at % 4), side * (at // 4), gap) for at, gap in enumerate(gaps)]
        boxes = [shapely.box(x + gap, y + gap, x + side - gap, y + side - gap) for x, y, gap in corners]
        grid = geopandas.GeoDataFrame({"id": range(12)}, geometry=boxes, crs=crs)
        return len(read_neighbours(grid, pd.DataFrame(grid[["id"]])))

    assert pairs([closed / 4] * 12) == 29
    with pytest.warns(sdp.DataWarning, match="shapes of '0' touch no other"):
        assert pairs([open_] + [0] * 11) == 26


def test_shapes_touch_across_the_antimeridian():
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = [shapely.box(179, 0, 180, 1), shapely.box(-180, 0, -179, 1)]
    both = geopandas.GeoDataFrame({"town": LABELS[:2]}, geometry=boxes, crs=4326)
    assert read_neighbours(both, AREAS[:2]).tolist() == [[0, 1]]


def test_flags_may_be_letters_and_a_gap_among_them_is_told():
    table = every_pair(MATRIX)
    table["value"] = np.where(table["value"], "Y", "N")
    expected = read_neighbours(MATRIX, AREAS).tolist()
    assert read_neighbours(table, AREAS).tolist() == expected
    table.loc[2, "value"] = None
    with pytest.warns(sdp.DataWarning, match="'value' is 0 or empty"):
        assert read_neighbours(table, AREAS).tolist() == expected


@pytest.mark.parametrize("mark", [",", "; ", " "])
def test_one_cell_may_list_an_areas_neighbours(mark, tmp_path):
    table = pd.DataFrame({"name": [f"Town {a}, EX" for a in LABELS], "town": LABELS})
    table = table.assign(neighbours=[mark.join(LISTS[a]) for a in LABELS])
    table.to_csv(tmp_path / "towns.csv", index=False)
    for source in (table, tmp_path / "towns.csv"):
        assert read_neighbours(source, AREAS).tolist() == EXPECTED
