"""Tables of sizes whose rows count some units twice, or that pass for a census. All values are simulated."""

import io
import itertools
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysurvdp as sdp
from pysurvdp.inputs.published.rounding import round_within_areas
from tests.files.saved_forms import write
from tests.inputs.five_areas import SAMPLE, SIZES, lines, read, sample_of, sizes, sizes_by


def table(text):
    return pd.read_csv(io.StringIO(text.replace(" / ", "\n")), dtype={"area": str})


def check(found, pattern="totals", expected=SIZES):
    values, notes = found
    assert values == expected
    assert len(notes) == bool(pattern) and all(re.search(pattern, note) for note in notes), notes


NORTH, SOUTH = "A,1300 / B,2400 / C,3500", "D,4100 / E,5600"


@pytest.mark.parametrize(
    "rows",
    [
        f"Country,16900 / North,7200 / {NORTH} / South,9700 / {SOUTH}",
        f"North,7200 / {NORTH} / South,9700 / {SOUTH}",
        f"{NORTH} / North,7200 / {SOUTH} / South,9700 / Country,16900",
        f"Country,16900 / {NORTH} / North,7200 / {SOUTH} / South,9700",
        f"Total,16900 / North,7200 / {NORTH} / South,9700 / {SOUTH}",
        f"Country,16900 / North,7200 / South,9700 / {NORTH} / {SOUTH}",
        f"{NORTH} / {SOUTH} / North,7200 / South,9700",
        f"{NORTH} / Country,16900 / {SOUTH} / North,7200 / South,9700",
        f"Country,16900 / {NORTH} / {SOUTH}",
        f"{NORTH} / Country,16900 / {SOUTH}",
        f"Country,17000 / {NORTH} / {SOUTH}",
        f"Country,17000 / North,7300 / {NORTH} / South,9600 / {SOUTH}",
        f"Country,16901 / North,7199 / {NORTH} / South,9701 / {SOUTH}",
        f"{NORTH} / {SOUTH} / Total,17000",
        f"{NORTH} / {SOUTH} / Total,16903",
        f"North,7200 / {NORTH} / East,4100 / D,4100 / West,5600 / E,5600",
        f"Country,16900 / North,7200 / {NORTH} / D,4100 / D,4100 / West,5600 / E,5600",
        f"Country,16900 / North,7200 / {NORTH} / {SOUTH}",
        f"North,7200 / {NORTH} / {SOUTH}",
        f"{NORTH} / North total,7200 / {SOUTH} / South total,9700 / Total,16900",
        f"{NORTH} / Subtotal,7200 / {SOUTH} / Subtotal,9700",
        f",7200 / {NORTH} / ,9700 / {SOUTH}",
    ],
    ids=lambda rows: re.sub(r"[ /]+", " ", rows),
)
def test_parents_are_left_out(rows):
    check(sizes(table("area,N / " + rows)))


@pytest.mark.parametrize(
    "codes",
    [
        ["AT", "AT1", "AT11", "AT12", "AT13", "AT2", "AT21", "AT22"],
        ["0", "01", "01001", "01003", "01005", "02", "02013", "02016"],
        ["00000", "01000", "01001", "01003", "01011", "10000", "10001", "10003"],
        [0, 1, 1001, 1003, 1005, 10, 10001, 10003],
        [
            "0100000US",
            "0400000US01",
            *(f"0500000US0100{i}" for i in "135"),
            "0400000US02",
            "0500000US02013",
            "0500000US02016",
        ],
    ],
    ids=["NUTS", "prefixes", "zeros", "numbers", "GEO_ID"],
)
def test_nested_codes_in_any_order(codes):
    population = pd.DataFrame({"area": codes, "N": [16900, 7200, 1300, 2400, 3500, 9700, 4100, 5600]})
    leaves = population.iloc[[2, 3, 4, 6, 7]].set_index("area")["N"].to_dict()
    shuffled = population.iloc[[4, 0, 6, 2, 5, 3, 7, 1]]
    check(sizes(shuffled, sample=sample_of(list(leaves)[::3])), expected=leaves)
    regions = {codes[1]: 7200, codes[5]: 9700}
    check(sizes(shuffled, sample=sample_of([codes[1]])), expected=regions)


@pytest.mark.parametrize(
    ("column", "values"),
    [
        ("SUMLEV", [50, 10, 50, 50, 40, 50, 50, 40]),
        ("type", ["town", "nation", "town", "town", "region", "town", "town", "region"]),
        ("parent", ["North", None, "South", "North", "Country", "North", "South", "Country"]),
        ("code", ["X13", "X", "X21", "X11", "X2", "X12", "X22", "X1"]),
    ],
)
def test_another_column_tells_the_levels(column, values):
    population = table(
        "area,N / C,3500 / Country,16900 / D,4100 / A,1300 / South,9700 / B,2400 / E,5600 / North,7200"
    )
    check(sizes(population.assign(**{column: values}), sample=sample_of("AD")))


def test_levels_in_alphabetical_order():
    rows = f"area,N / {NORTH} / Country,16900 / {SOUTH}"
    check(sizes(table(f"{rows} / North,7200 / South,9700"), sample=sample_of("AD")))
    _, notes = sizes(table(f"{rows} / North,1300 / South,15600"), sample=sample_of("AD"))
    assert re.search("2 times that in row 3", *notes)


def test_the_samples_level_is_kept():
    population = table(f"area,N / Country,16900 / North,7200 / {NORTH} / South,9700 / {SOUTH}")
    for sampled in (["North", "South"], ["North"]):
        check(sizes(population, sample=sample_of(sampled)), expected={"North": 7200, "South": 9700})
    check(sizes(population, sample=sample_of("AE")))


def test_parents_of_areas_that_the_table_lacks_in_part():
    population = table("area,N / EU27_2020,900100 / AT,9100 / AT11,1300 / AT12,2400 / AT21,3500")
    check(sizes(population, sample=sample_of(["AT11"])), expected={"AT11": 1300, "AT12": 2400, "AT21": 3500})


def test_parents_with_two_area_columns():
    population = table(
        "state,area,N / 1,0,7200 / 1,1,1300 / 1,3,2400 / 1,5,3500 / 2,0,9700 / 2,1,4100 / 2,3,5600"
    )
    sample = pd.DataFrame({"state": [1, 1, 2, 2], "area": [1, 3, 1, 3], "y": [1, 2, 4, 3]})
    survey, notes = read(population, sample=sample, area=["state", "area"])
    assert survey.sizes.tolist() == list(SIZES.values()) and len(notes) == 1


def test_parents_in_each_period():
    population = cube(areas={"Country": 16900, "North": 7200} | SIZES, year={2021: 1, 2022: 2})
    survey, notes = read(population, sample=SAMPLE.assign(year=[2021, 2022] * 20), time="year")
    check((sizes_by(survey), notes), expected={area: 3 * size for area, size in SIZES.items()})


def country(rng, regions, districts, typical, unit):
    """A country, its regions and their districts, each above its parts and rounded by itself."""
    rows = []
    for region in range(regions):
        parts = np.ceil(typical * rng.lognormal(0, 1, rng.integers(1, 2 * districts)))
        rows += [(f"r{region}x", parts.sum()), *((f"d{region}-{i}x", size) for i, size in enumerate(parts))]
    rows.insert(0, ("country", sum(size for name, size in rows if name[0] == "r")))
    return pd.DataFrame(rows, columns=["area", "N"]).assign(N=lambda t: unit * np.ceil(t["N"] / unit - 0.5))


@pytest.mark.parametrize(
    "shape", [(50, 60, 25_000, 1), (12, 30, 130_000, 100), (16, 25, 9000, 5), (8, 6, 800, 1)]
)
@pytest.mark.parametrize("step", [1, -1])
def test_a_whole_country_by_its_order_alone(shape, step):
    population = country(np.random.default_rng(3), *shape)[::step]
    leaves = population[population["area"].str.startswith("d")].set_index("area")["N"].to_dict()
    check(sizes(population, sample=sample_of(list(leaves)[::3])), expected=leaves)


@pytest.mark.parametrize(
    ("count", "typical", "unit"), [(5, 20, 100), (8, 30, 10), (60, 40, 1), (700, 6, 1), (400, 9000, 1)]
)
def test_sums_by_coincidence_are_areas(count, typical, unit):
    rng = np.random.default_rng(count)
    for _ in range(8):
        population = dict(enumerate(unit * np.ceil(2 + typical * rng.lognormal(0, 0.8, count)), 1))
        check(sizes(population, sample=sample_of(rng.permutation(count)[: count // 2] + 1)), "", population)


@pytest.mark.parametrize(
    "values", [[100, 200, 300], [100, 200, 300, 400, 500, 600], [50] * 12, [40, 20, 20, 20]]
)
def test_patterned_sizes_are_areas(values):
    population = dict(enumerate(values, 1))
    check(sizes(population, sample=sample_of([2])), "", population)


def test_a_sampled_area_is_no_total():
    population = table(f"area,N / F,16900 / {NORTH} / {SOUTH}")
    check(sizes(population, sample=sample_of("AF")), "taken as an area", SIZES | {"F": 16900})


@pytest.mark.parametrize(
    ("both", "one", "other"),
    [
        (0, 1, 2),
        (9, 1, 2),
        (3, 1, 2),
        ("T", "M", "F"),
        ("T", 1, 2),
        ("_T", "M", "F"),
        ("Both sexes", "Males", "Females"),
        ("Total - gender", "Men+", "Women+"),
        ("Persons", "Males", "Females"),
        ("Insgesamt", "männlich", "weiblich"),
        ("", "GESM", "GESW"),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ sex", "y"])
def test_a_code_for_both(both, one, other, formula, tmp_path):
    pattern = f"{{a}},{both},{{n}}\n{{a}},{one},{{h}}\n{{a}},{other},{{h}}"
    path = write(tmp_path / "p.csv", lines(pattern, "area,sex,N"))
    survey, notes = read(path, formula, SAMPLE.assign(sex=[one, other] * 20))
    check((sizes_by(survey), notes))
    assert sizes_by(survey, "sex") == {one: 8450, other: 8450}


def test_a_rounded_code_for_both():
    population = table(lines("{a},0,{n} / {a},1,{h} / {a},2,{h}", "area,sex,N"))
    population.loc[[0, 6], "N"] += [5, -5]
    check(sizes(population, "y ~ sex"))


@pytest.mark.parametrize("change", [("A,0,1300", "A,,1300"), ("A,0,1300", "A,0,1900"), ("0,5600", "0,5640")])
def test_a_code_for_both_with_a_flaw(change):
    text = lines("{a},0,{n}\n{a},1,{h}\n{a},2,{h}", "area,sex,N").replace(*change)
    check(sizes(table(text), "y ~ sex"))


def test_a_category_that_is_half_of_each_area_is_no_total():
    cells = [
        (a, kind, n // share) for a, n in SIZES.items() for kind, share in zip("pqr", (2, 4, 4), strict=True)
    ]
    population = pd.DataFrame(cells, columns=["area", "kind", "N"])
    check(sizes(population, "y ~ kind", SAMPLE.assign(kind=list("pqrp") * 10)), "")
    check(sizes(population), "added up over 'kind'")


def test_an_area_with_only_a_total_is_refused():
    with pytest.raises(sdp.SurveyError, match="only the total over 'sex' for 'F'"):
        read(table(lines("{a},0,{n} / {a},1,{h} / {a},2,{h}", "area,sex,N") + "F,0,70"), "y ~ sex")


def cube(count="N", areas=SIZES, **dimensions):
    """A long table. Each dimension maps its categories to their shares of an area."""
    rows = [
        (area, *(label for label, _ in cell), round(size * np.prod([share for _, share in cell])))
        for area, size in areas.items()
        for cell in itertools.product(*(shares.items() for shares in dimensions.values()))
    ]
    return pd.DataFrame(rows, columns=["area", *dimensions, count])


HALVES, DECADES = {1: 0.5, 2: 0.5}, dict.fromkeys(range(0, 100, 10), 0.1)


@pytest.mark.parametrize(
    "name", ["OBS_VALUE", "value", "NB", "Observation", "personer", "x", "2022", "Total people"]
)
@pytest.mark.parametrize("dimensions", [{"sex": HALVES, "age": DECADES}, {"sex": HALVES}, {"k": DECADES}])
def test_counts_under_any_name_do_not_pass_for_a_census(name, dimensions):
    population = cube(name, **dimensions)
    assert re.search(f"census.*'{name}'.*--size", *read(population, sample=sample_of("AB"))[1])
    assert sizes(population, size=name)[0] == SIZES


def test_a_sparse_table_of_counts_with_other_columns():
    population = cube("pers", sex=HALVES, age=DECADES).sample(frac=0.7, random_state=1)
    population = population.assign(
        year=2022, status="A", vector=[f"v{i}" for i in range(70)], pers=range(30, 100)
    )
    assert "'pers'" in read(population)[1][0]


def test_a_census_is_no_table_of_counts():
    rng = np.random.default_rng(0)
    census = pd.DataFrame({"area": np.repeat(list(SIZES), 20), "rooms": rng.integers(1, 9, 100)})
    for more in (
        {"unit": np.tile(range(20), 5)},
        {"k": np.tile(range(20), 5)},
        {"sex": rng.integers(1, 3, 100)},
    ):
        assert not read(census.assign(wage=rng.integers(100, 900, 100), **more))[1]


def test_a_long_table_is_summed_and_keeps_its_columns():
    survey, notes = read(cube("OBS_VALUE", sex=HALVES, age=DECADES), size="OBS_VALUE")
    check((sizes_by(survey), notes), "")
    assert sizes_by(survey, "sex") == {1: 8450, 2: 8450}


AGES = {
    "All ages": 1,
    "0 to 14 years": 0.2,
    "15 to 64 years": 0.6,
    "65 years and over": 0.2,
    "18 years and over": 0.7,
}


@pytest.mark.parametrize("formula", ["y", "y ~ sex", "y ~ age", "y ~ sex + age"])
def test_a_table_from_statistics_canada(formula):
    areas = {"Canada": 16900} | SIZES
    population = cube("VALUE", areas, sex={"Both sexes": 1, "Males": 0.4, "Females": 0.6}, age=AGES)
    population = population.assign(
        REF_DATE=2022, UOM="Persons", VECTOR=[f"v{i}" for i in population.index], STATUS=""
    )
    sample = SAMPLE.assign(sex=["Males", "Females"] * 20, age=(list(AGES)[1:4] * 14)[:40])
    check(sizes(population, formula, sample, size="VALUE"))


def test_sdmx_csv_with_labels():
    areas = {"X: Country": 16900} | {f"{area}: Town {area}": size for area, size in SIZES.items()}
    sexes, ages = {"_T: Total": 1, "F: Female": 0.5, "M: Male": 0.5}, {"_T: Total": 1, "Y_LT15: Young": 0.2}
    population = cube("OBS_VALUE", areas, SEX=sexes, AGE=ages).rename(
        columns={"area": "REF_AREA: Reference area"}
    )
    population = population.assign(TIME_PERIOD=2022, UNIT_MULT=3, OBS_VALUE=lambda t: t["OBS_VALUE"] / 1000)
    found, notes = sizes(population, size="OBS_VALUE", population_area="REF_AREA")
    assert found == SIZES and len(notes) == 3 and "multiplied by 1,000" in notes[2]


@pytest.mark.parametrize("header", ["area,N\n,thousands", "area,N\n,in 1000", "area,N\n,('000)"])
def test_sizes_in_thousands(header, tmp_path):
    content = header + "".join(f"\n{area},{size / 1000}" for area, size in SIZES.items())
    found, notes = sizes(write(tmp_path / "p.csv", content))
    assert found == SIZES and "multiplied by 1,000" in notes[-1]


def test_a_total_that_is_called_only_by_its_place():
    check(sizes(cube(AGEGRP={0: 1, 1: 0.2, 2: 0.3, 3: 0.5}, SEX={0: 1, 1: 0.5, 2: 0.5})))
    regions = table(f"part,N / North,7200 / {NORTH} / South,9700 / {SOUTH}").assign(
        area=["North"] * 4 + ["South"] * 3
    )
    found, notes = sizes(regions, sample=sample_of(["North"]))
    assert found == {"North": 7200, "South": 9700} and len(notes) == 2


@pytest.mark.parametrize(
    ("dimensions", "message"),
    [
        ({"TIME_PERIOD": {2021: 0.9, 2022: 1}}, "each 'TIME_PERIOD'.*periods"),
        ({"sex": HALVES, "YEAR": {1: 0.9, 2: 1}}, "each 'YEAR'.*periods"),
        ({"when": {"2021-07-01": 0.9, "2022-07-01": 1}}, "periods"),
        ({"unit": {"NR": 1, "PC": 0.01}}, "each 'unit'.*measures"),
        (
            {"age": {"Y_LT15": 0.2, "Y15-64": 0.6, "Y15-24": 0.1, "Y_GE65": 0.2}},
            "'Y15-24' and 'Y15-64' overlap",
        ),
        ({"age": {"0-17": 0.2, "18+": 0.8, "65+": 0.2}}, "overlap"),
    ],
)
def test_what_cannot_be_added_up_is_refused(dimensions, message):
    with pytest.raises(sdp.SurveyError, match=message):
        read(cube(**dimensions))


def test_namesakes_are_not_added_up():
    with pytest.raises(sdp.SurveyError, match=r"repeated for 'A'.*differ in 'state'"):
        read(table("state,area,N / x,A,1300 / x,B,2400 / x,C,3500 / x,D,4100 / x,E,5600 / z,A,770"))


def test_weighted_cells_are_rounded_so_that_the_areas_totals_hold():
    check(sizes(table(lines("{a},1,{h}.2 / {a},2,{h}.2", "area,sex,N")), "y ~ sex"), "rounded")
    population = cube(sex=HALVES, age=DECADES).assign(N=lambda t: t["N"] + np.tile([0.4, -0.4], 50) + 0.01)
    check(sizes(population, "y ~ sex"), "rounded")


@settings(max_examples=60, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(0, 3), st.integers(0, 2), st.floats(0, 1e6)), min_size=1, max_size=25))
def test_rounding_moves_no_row_or_cell_by_a_unit(rows):
    area, cell, given = map(np.array, zip(*rows, strict=True))
    whole = round_within_areas(given, area, 3 * area + cell)
    assert (whole == np.round(whole)).all() and (whole >= 0).all() and (abs(whole - given) <= 1).all()
    assert (abs(np.bincount(area, whole - given)) <= 0.5 + 1e-6).all()
    assert (abs(np.bincount(3 * area + cell, whole - given)) <= 1 + 1e-6).all()
    assert sorted(round_within_areas(given[::-1], area[::-1], (3 * area + cell)[::-1])) == sorted(whole)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([0.1] * 10, "add up to 1, so they are shares"),
        ([0.49, 0.51] * 5, "add up to 1 in every area, so they are shares"),
        ([48.5, 51.5] * 5, "add up to 100 in every area, so they are percentages"),
        ([12.345, 850] * 5, "fractional.*--thousands"),
    ],
)
def test_shares_are_no_sizes(values, message):
    with pytest.raises(sdp.SurveyError, match=message):
        read(cube(sex=HALVES).assign(N=values), "y ~ sex")


def test_the_area_column_under_another_name():
    population = pd.DataFrame({"GEO": list(SIZES), "area": [9.5] * 5, "N": list(SIZES.values())})
    survey, notes = read(population, population_area="geo")
    check((sizes_by(survey), notes), "")
    assert list(survey.frame.columns) == ["area", "area (population)"]
    assert (
        read(population.loc[population.index.repeat(9), ["GEO"]], population_area="GEO")[0].sizes.sum() == 45
    )
    with pytest.raises(sdp.SurveyError, match=r"no column 'area'.*population_area \(--population-area\)"):
        read(population.drop(columns="area"))
    with pytest.raises(sdp.SurveyError, match="names 2 column"):
        read(population, population_area=["GEO", "area"])


def test_a_trait_that_divides_only_some_cells_is_added_up():
    cells = pd.DataFrame(
        {"area": np.repeat(range(6), 3), "race": ["White", "Black", "Asian"] * 6, "N": range(100, 118)}
    )
    cells = cells.assign(white=cells["race"] == "White").drop(index=2)
    sample = cells.drop(columns="N").assign(y=np.sin(np.arange(17.0)))
    fit = sdp.fit("y ~ white", sample, area="area", population=cells, model="normal", draws=8, rng=1)
    assert fit.areas["N"].tolist() == cells.groupby("area")["N"].sum().tolist()
