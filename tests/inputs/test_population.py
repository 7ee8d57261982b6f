import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp import DataWarning, SurveyError
from pysurvdp.inputs.population.table import load_population
from tests.files.saved_forms import write

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(params=["file", "frame"])
def load(request, tmp_path):
    def read(lines, area=("a",), size=None, covariates=()):
        path = write(tmp_path / "p.csv", lines.replace("/", "\n"))
        source = path if request.param == "file" else pd.read_csv(path)
        return load_population(source, area=area, size=size, covariates=covariates)

    return read


@pytest.mark.parametrize(
    "label", ["Total", "TOTAL:", "Grand total", "All areas", "Insgesamt", "Total USA", ""]
)
def test_a_total_is_left_out(label, load):
    for lines in (f"a,N/1,3/2,4/{label},7", f"a,N/{label},7/1,3/2,4"):
        with pytest.warns(DataWarning, match="totals, in (line|row)"):
            assert load(lines).sizes.tolist() == [3, 4]


@pytest.mark.parametrize("total", ["x,Total", "x,", "x Total,", "x,x total", "x,All", "Total x,Total"])
@pytest.mark.parametrize("grand", ["Total,", ",", "Total,Total"])
def test_subtotals_at_three_levels(total, grand, load):
    with pytest.warns(DataWarning, match="totals"):
        population = load(f"a,b,N/x,p,3/x,q,4/{total},7/y,p,5/y,Total,5/{grand},12", area=["a", "b"])
    assert population.sizes.tolist() == [3, 4, 5]


def test_totals_over_a_covariate(load):
    with pytest.warns(DataWarning, match="totals"):
        population = load("a,x,N/p,1,3/p,2,4/p,Total,7", covariates=["x"])
    assert population.table["x"].tolist() == [1, 2]


def test_doubtful_totals_are_reported(load):
    with pytest.warns(DataWarning, match="sum of all the others"):
        assert len(load("a,N/p,3/q,4/r,5/s,6/California,18").sizes) == 5
    with pytest.warns(DataWarning, match="'Total USA' .* taken as an area"):
        assert len(load("a,N/p,300/q,400/Total USA,750").sizes) == 3
    assert len(load("a,N/Allen,7/All Saints,9/National City,3/Totalan,19").sizes) == 4


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("a,N/p,3/q,4/Total,8", "size is 8 .* sum to 7"),
        ("a,N/p,3/q,4/,8", "empty in (line 4|row 2)"),
        ("a,id/p,1/p,2/Total,/q,3", "called 'Total'"),
        ("a,N/p,3/p ,4", "repeated for 'p'"),
        ("a,N/p,3/q,", "missing for 'q'"),
        ("a,N/p,3/q,-1", "negative for 'q'"),
        ("a,N/p,3/q,1.234", "fractional for 'q'.*--thousands"),
        ("a,N", "no rows"),
        ("a,n,Population/p,3,30/q,4,40", "'n', 'Population'.*--size"),
    ],
)
def test_bad_populations_are_refused(lines, message, load):
    with pytest.raises(SurveyError, match=message):
        load(lines)


@pytest.mark.parametrize("name", ["Population", "size", "schools"])
def test_sizes_under_another_name_are_not_a_census(name, load):
    with pytest.raises(SurveyError, match=f"--size.*'{name}'"):
        load(f"a,{name}/p,3/q,4")
    assert load(f"a,{name}/p,3/q,4", size=name.upper()).sizes.tolist() == [3, 4]


def test_small_n_is_taken_with_a_warning(load):
    with pytest.warns(DataWarning, match="'n' is taken"):
        assert load("a,n/p,3/q,4").sizes.tolist() == [3, 4]
    assert load("a,n/p,3/q,4", size="n").sizes.tolist() == [3, 4]
    assert load("a,n,N/p,1,3/q,2,4").sizes.tolist() == [3, 4]


def test_census(load):
    assert load("a,x/p,1/p,2/q,1").census
    assert load("a,n/p,1/p,2/q,1", covariates=["n"]).census
    with pytest.warns(DataWarning, match="census.*'count'"):
        assert load("a,x,count/p,1,30/p,2,40", covariates=["x"]).census


def test_sizes_keyed_by_label():
    sizes = pd.DataFrame({"b": [1, 2], "a": ["x", "y"], "N": [3, 4]}).set_index(["b", "a"])["N"]
    for source in (sizes, {("x", 1): 3, ("y", 2): 4}):
        population = load_population(source, area=["a", "b"], size=None)
        assert population.table.to_dict("list") == {"a": ["x", "y"], "b": [1, 2]}
        assert population.sizes.tolist() == [3, 4]
    assert load_population(1e6, area=[], size=None).sizes.tolist() == [10**6]
    for source in (True, {}, 0, 2.5, float("nan"), None):
        with pytest.raises(SurveyError):
            load_population(source, area=[], size=None)


@pytest.mark.parametrize("population", [pd.DataFrame({"town": ["a", "b"], "N": 9}), {"a": 9, "b": 9}])
def test_a_population_without_periods_is_told_that_it_needs_them(population):
    sample = pd.DataFrame({"town": ["a", "b"], "year": [1, 2], "y": [1.5, 2.5]})
    with pytest.raises(sdp.SurveyError, match="With time, the population") as error:
        sdp.fit("y", sample, population=population, area="town", time="year")
    assert "population_area" not in str(error.value)
