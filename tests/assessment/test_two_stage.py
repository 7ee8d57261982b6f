import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pysurvdp as sdp
from pysurvdp.assessment.studies.designs import WEIGHT, StudyDesign
from pysurvdp.assessment.studies.two_stage import inclusion_probabilities, systematic_sample
from pysurvdp.errors import recording

SIZES = {"a": [40, 20, 3, 3, 2, 2], "b": [9, 8, 1, 6], "c": [5, 5]}
POPULATION = pd.DataFrame(
    [(area, psu) for area, sizes in SIZES.items() for psu, size in enumerate(sizes) for _ in range(size)],
    columns=["area", "psu"],
).assign(y=lambda table: 3.0 * table["psu"] + np.random.default_rng(1).normal(size=len(table)))


def sampler(selection, population=POPULATION, clusters=(3, 2, 1)):
    return StudyDesign(("area",), 4, None, clusters, None, "psu", selection).sampler(
        population, ["area", "psu", "y"]
    )


def test_a_cluster_becomes_certain_once_a_larger_one_is():
    chances = inclusion_probabilities(np.array(SIZES["a"], dtype=float), 3)
    np.testing.assert_allclose(chances, [1, 1, 0.3, 0.3, 0.2, 0.2])


@settings(max_examples=50, derandomize=True)
@given(st.lists(st.integers(1, 1000), min_size=1, max_size=12), st.integers(0, 14))
def test_a_systematic_sample_has_its_size_and_no_cluster_twice(sizes, count):
    chances = inclusion_probabilities(np.array(sizes, dtype=float), count)
    drawn = systematic_sample(chances, np.random.default_rng(count))
    assert len(set(drawn)) == len(drawn) == min(count, len(sizes))
    assert chances.max() <= 1 and chances.sum() == pytest.approx(len(drawn))


@pytest.mark.parametrize("selection", ["equal", "size"])
def test_each_weight_is_the_inverse_of_how_often_its_unit_is_drawn(selection):
    draw, rng, runs = sampler(selection), np.random.default_rng(2), 800
    samples = [draw(rng) for _ in range(runs)]
    assert samples[0].groupby("area")["psu"].nunique().tolist() == [3, 2, 1]
    units = pd.concat(samples).groupby(level=0)[WEIGHT]
    chance = 1 / units.first()
    assert len(chance) == len(POPULATION) and (units.nunique() == 1).all()
    assert (np.abs(units.size() / runs - chance) <= 4 * np.sqrt(chance * (1 - chance) / runs) + 1e-9).all()


def test_the_order_of_the_rows_does_not_matter():
    shuffled = POPULATION.sample(frac=1, random_state=3)
    pd.testing.assert_frame_equal(
        *(sampler("size", t)(np.random.default_rng(4)) for t in (POPULATION, shuffled))
    )


def run(**arguments):
    settings = {"area": "area", "psu": "psu", "clusters": 2, "n": 4, "models": "normal", "draws": 200}
    return sdp.study("y", POPULATION, **settings | arguments, replicates=3, rng=1, n_jobs=1)


def test_the_fits_get_the_design_unless_told_to_ignore_it():
    models = {"clusters": {"model": "normal"}, "ignored": {"model": "normal", "clusters": None}}
    with recording(silent=True):
        result = run(models=models, selection="size")
    width = result.summary([]).set_index("model")["width"]
    assert result.refusals.empty and width["clusters"] > 1.2 * width["ignored"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"clusters": None}, "psu needs clusters"),
        ({"psu": "area"}, "names the area column"),
        ({"psu": "y"}, "is the response"),
        ({"psu": "district"}, "district"),
        ({"psu": None, "selection": "size"}, "Name their column"),
        ({"selection": "pps"}, "Unknown selection"),
        ({"clusters": {"a": 1}}, "clusters needs one entry for 'b'"),
        ({"clusters": [1, 1.5]}, "clusters must be a whole number"),
        ({"clusters": 0}, "nothing would be sampled"),
    ],
)
def test_bad_designs(arguments, message):
    with pytest.raises(sdp.SurveyError, match=message):
        run(**arguments)
