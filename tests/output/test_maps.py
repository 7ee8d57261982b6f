import geopandas
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from shapely import MultiPolygon, Polygon, box

import pysurvdp as sdp
from pysurvdp.output.maps import plan_map
from pysurvdp.results.tables.scales import Classes
from tests.output.pages import squares
from tests.results.small_fits import TOWNS, estimates_of, predict, small_fit

pytestmark = pytest.mark.filterwarnings("error")


def around(centres, sds=0.01, **settings):
    draws = np.random.default_rng(1).normal(centres, sds, (1000, len(centres)))
    return estimates_of(draws[:, :, None], **settings)


def colours_at(ax, points):
    """The pixels that a reader sees."""
    canvas = FigureCanvasAgg(ax.figure)
    canvas.draw()
    pixels = np.asarray(canvas.buffer_rgba())[::-1] / 255
    return [to_hex(pixels[int(y), int(x)]) for x, y in ax.transData.transform(points)]


def legend(ax):
    entries = zip(ax.get_legend().legend_handles, ax.get_legend().get_texts(), strict=True)
    return {text.get_text(): to_hex(patch.get_facecolor()) for patch, text in entries}


def holds(label, value):
    ends = [float(word.replace(",", "").rstrip("%")) for word in label.split() if word[-1] in "0123456789%"]
    if len(ends) == 2:
        return ends[0] <= value < ends[1]
    return value < ends[0] if label.startswith("Under") else value >= ends[0] - 0.01 * abs(value)


def test_each_area_has_the_colour_that_the_legend_gives_its_value():
    values = np.array([3.0, 1e6, 14, 9, 22, 17, 5, 30, 12])
    order = np.random.default_rng(2).permutation(9)
    ax = sdp.plots.map(around(values), squares(order, "area"))
    seen = colours_at(ax, [(i % 3 + 0.5, i // 3 + 0.5) for i in range(9)])
    meaning = {colour: label for label, colour in legend(ax).items()}
    assert all(
        holds(meaning[colour], value)
        for colour, value in zip(seen, around(values).summary()["estimate"][order], strict=True)
    )
    assert len(set(seen)) >= 5


def test_a_ratio_of_derived_shares_is_mapped_as_a_plain_number():
    shares = around([0.1, 0.2, 0.4, 0.8], 1e-4, statistics=["below:1"])
    ratios = shares.derive(rest="1 - `below:1`").relative_to(2, ratio=True)
    ax = sdp.plots.map(ratios, squares([0, 1, 3], "area"), "below:1")
    meaning = {colour: label for label, colour in legend(ax).items()}
    seen = [meaning[colour] for colour in colours_at(ax, [(0.5, 0.5), (2.5, 0.5)])]
    assert holds(seen[0], 0.25) and holds(seen[1], 2.0) and "%" not in "".join(seen)
    assert "relative to 2" in ax.get_title("left") + ax.get_title()


def test_holes_and_islands_are_drawn_whichever_way_their_rings_run():
    ring = Polygon(box(0, 0, 3, 3).exterior.coords, [box(1, 1, 2, 2).exterior.coords])
    outlines = [box(1, 1, 2, 2), MultiPolygon([ring, box(4, 0, 5, 1)])]
    ax = sdp.plots.map(around([1, 2]), geopandas.GeoDataFrame({"area": [0, 1]}, geometry=outlines))
    high, low = legend(ax).values()
    assert colours_at(ax, [(1.5, 1.5), (0.5, 0.5), (4.5, 0.5), (4.5, 2)]) == [low, high, high, "#ffffff"]


def test_uncertainty_and_exceedance():
    estimates, shapes = around([0, 10, 20, 30], [8, 0.1, 1, 4]), squares(range(4), "area")

    def classes(**settings):
        shading = plan_map(estimates, shapes, **settings)[1]
        return [{key.colour: key.label for key in shading.keys}[colour] for colour in shading.colours]

    assert all(map(holds, classes(show="sd"), estimates.summary()["sd"]))
    assert classes(show="exceedance", threshold=20) == ["0% to 5%", "0% to 5%", "25% to 75%", "95% to 100%"]
    assert classes(show="exceedance") == ["0% to 5%", "0% to 5%", "95% to 100%", "95% to 100%"]


def test_unsampled_and_withheld_areas_are_marked():
    estimates = predict(small_fit("three_levels"))
    shading = plan_map(estimates, squares(), "below:21")[1]
    assert list(shading.hatched) == [town == "Esk" for town in TOWNS]
    assert shading.keys[-1].label == "No sample" and "%" in shading.keys[0].label
    assert any(collection.get_hatch() for collection in sdp.plots.map(estimates, squares()).collections)
    shading = plan_map(estimates, squares(), least_n=9)[1]
    assert [
        town for town, colour in zip(TOWNS, shading.colours, strict=True) if colour == shading.keys[-1].colour
    ] == ["Ashby", "Esk"]
    assert shading.keys[-1].label == "Withheld"


def test_labels_match_as_a_samples_do_and_the_rest_are_listed():
    estimates = around([1, 2, 3, 4], labels=[1001, "St. Kilda", "gone", "twice"])
    shapes = squares(["01001", "ST. KILDA", "extra", None, "twice", "twice"], "Area")
    with pytest.warns(sdp.DataWarning) as caught:
        outlines, shading = plan_map(estimates, shapes)
    assert list(outlines.shape_group) == [0, 1, -1, -1, 3, 3] and shading.keys[-1].label == "No estimate"
    for warning, words in zip(
        caught, ["1 area without a shape: 'gone'", "2 shapes: 'extra'", "label 'twice'"], strict=True
    ):
        assert words in str(warning.message)


def test_another_grouping_column_is_fixed_by_where():
    estimates = predict(small_fit("three_levels"), by=["town", "ward"])
    with pytest.raises(sdp.SurveyError, match=r"no column 'ward'.*where="):
        sdp.plots.map(estimates, squares())
    shading = plan_map(estimates, squares(), where={"ward": "3"})[1]
    assert list(shading.hatched) == [town in ("Ashby", "Esk") for town in TOWNS] and "ward 3" in shading.title


def test_degrees_are_projected_even_across_the_date_line():
    shapes = geopandas.GeoDataFrame(
        {"area": [0, 1]}, geometry=[box(179, 60, 180, 61), box(-180, 60, -179, 61)], crs=4326
    )
    left, bottom, right, top = plan_map(around([1, 2]), shapes)[0].bounds
    assert (right - left, top - bottom) == pytest.approx((111_600, 111_800), rel=0.01)


@pytest.mark.parametrize("form", ["degrees", "no_system", "mercator", "uncut"])
def test_an_area_on_both_sides_of_the_antimeridian_keeps_the_map_small(form):
    cut = MultiPolygon([box(179, -17, 180, -16), box(-180, -17, -179, -16)])
    outlines = [box(178, -17, 179, -16), box(-179, -17, 179, -16) if form == "uncut" else cut]
    shapes = geopandas.GeoDataFrame(
        {"area": [0, 1]}, geometry=outlines, crs=None if form == "no_system" else 4326
    )
    left, bottom, right, top = plan_map(
        around([1, 2]), shapes.to_crs(3857) if form == "mercator" else shapes
    )[0].bounds
    assert (right - left, top - bottom) == pytest.approx((321_000, 111_500), rel=0.01)


def test_refusals():
    estimates, shapes = around([0.1, 0.2], statistics=["below:1"]), squares(range(2), "area")
    for arguments, settings_, cause in [
        ((estimates, squares(["x", "y"], "area")), {}, "No shape matches.*'x'"),
        ((estimates, shapes), {"show": "colour"}, "exceedance"),
        ((estimates, shapes), {"threshold": 0.1}, "belongs with"),
        ((estimates, shapes), {"show": "exceedance", "threshold": 20}, "proportion"),
        ((around([1, 2], statistics=["total"]), shapes), {"show": "exceedance"}, "Give a threshold"),
        ((predict(small_fit("one_level")), shapes), {}, "by area"),
        ((pd.DataFrame(), shapes), {}, "takes the Estimates"),
    ]:
        with pytest.raises(sdp.SurveyError, match=cause):
            sdp.plots.map(*arguments, **settings_)


@settings(max_examples=100, derandomize=True, deadline=None)
@given(st.lists(st.floats(-1e6, 1e6).map(lambda value: round(value, 5)), min_size=1, max_size=30))
def test_a_legend_is_true_of_any_values(values):
    classes = Classes.of_values(np.array(values), False, "YlGnBu")
    assert len(set(classes.labels)) == len(classes.colours)
    assert all(
        holds(classes.labels[at], value) for at, value in zip(classes.place(values), values, strict=True)
    )


def test_a_map_of_many_areas_is_small_in_a_report():
    from pysurvdp.output import drawing, maps, outlines, page

    shapes = squares(range(3000), "area", across=60)
    found = outlines.match_outlines(shapes.set_geometry(shapes.rotate(20, (0, 0))), shapes[["area"]])
    colours = np.random.default_rng(1).choice(["#f2fabc", "#6fc7bd", "#225da8"], 3000)
    ax = drawing.bare_axes(*maps.size_within(found, 6))
    maps.draw(ax, found, maps.Shading("", "", colours, np.zeros(3000, dtype=bool), []))
    assert len(page.Picture.of(ax, "").source) < 250_000
