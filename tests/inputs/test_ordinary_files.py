"""Ordinary samples and populations: what must be noticed in them, and what must not. All values are simulated."""

import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.errors import recording
from pysurvdp.inputs.responses.apart import codes_apart
from tests.inputs.five_areas import SAMPLE, SIZES, sizes


def mean(data, **options):
    with recording(silent=True) as notes:
        return sdp.direct("y", data, categorical=False, **options)["estimate"].item(), " ".join(notes)


def forms(values, labels, tmp_path):
    """The answers without their labels, and in Stata's file with them."""
    table = pd.DataFrame({"y": values})
    table.to_stata(tmp_path / "answers.dta", write_index=False, value_labels={"y": labels})
    return table, tmp_path / "answers.dta"


def test_a_code_just_below_the_largest_loss_is_noticed():
    incomes = np.concatenate([np.zeros(150), [-9000, -1200, -300], np.arange(1, 48) * 1370])
    table = pd.DataFrame({"y": np.append(incomes, [-10001] * 50)})
    assert "missing=[-10001]" in mean(table)[1]
    assert mean(table, missing=[-10001])[0] == pytest.approx(incomes.mean())


def test_a_rare_third_code_beside_yes_and_no_is_noticed(tmp_path):
    answers = np.repeat([0, 1, 6], [150, 50, 3])
    for source in forms(answers, {0: "negative", 1: "positive", 6: "other"}, tmp_path):
        assert "missing=[6]" in mean(source)[1]
        assert mean(source, missing=[6])[0] == pytest.approx(0.25)


def test_88_among_days_may_mean_none(tmp_path):
    days = np.concatenate([np.tile(np.arange(1, 31), 3), [88] * 120, [77, 77, 99]])
    for source in forms(days, {88: "None", 77: "Don't know", 99: "Refused"}, tmp_path):
        notes = mean(source)[1]
        assert "may mean 0" in notes
        assert "missing=[77, 99]" in notes
    recoded = pd.DataFrame({"y": np.where(days == 88, 0, days)})
    assert mean(recoded, missing=[77, 99])[0] == pytest.approx(3 * 465 / 210)


def test_the_tail_of_a_count_is_no_code():
    """The numbers of siblings and spouses aboard the Titanic."""
    assert not codes_apart(np.repeat([0.0, 1, 2, 3, 4, 5, 8], [891, 319, 42, 20, 22, 6, 9]))
    assert codes_apart(np.repeat([1.0, 2, 3, 4, 5, 8], [200, 319, 420, 200, 120, 9])) == [8]


def test_cells_may_be_divided_by_an_unused_column_of_halves():
    cells = [(area, half, size // 2) for area, size in SIZES.items() for half in (-0.5, 0.5)]
    assert sizes(pd.DataFrame(cells, columns=["area", "male", "N"])) == (SIZES, [])


@pytest.mark.parametrize("extra", ["id", "population of the area", "population of the unit"])
def test_an_ordinary_census_is_no_table_of_counts(extra):
    rng = np.random.default_rng(1)
    census = pd.DataFrame({"area": np.repeat(list(SIZES), 40), "sex": [1, 2] * 100, "id": np.arange(200)})
    census["rooms"], sample = rng.integers(1, 9, 200), SAMPLE
    if extra == "id":
        sample = SAMPLE.assign(id=np.arange(200).reshape(5, 40)[:, :8].ravel())
    elif extra == "population of the area":
        census["population"] = census["area"].map(SIZES)
    else:
        census["population"], sample = rng.integers(100, 9000, 200), SAMPLE.assign(population=500)
    options = {"id": "id"} if extra == "id" else {}
    assert sizes(census, "y ~ sex", sample, **options) == (dict.fromkeys(SIZES, 40), [])


def test_long_codes_held_as_floats_may_have_merged():
    table = pd.DataFrame({"y": [1.0, 2, 4, 8], "code": 10**17 + np.array([1, 1, 2, 2])})
    with recording(silent=True) as notes:
        assert sdp.direct("y", table, by="code")["estimate"].tolist() == [1.5, 6]
    assert not notes
    with pytest.warns(sdp.DataWarning, match="different codes may have become one"):
        sdp.direct("y", table.astype(float), by="code")
