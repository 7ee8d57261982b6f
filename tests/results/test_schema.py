import dataclasses
from importlib import import_module

import pytest

from pysurvdp.inputs.cluster_sample import AnswersDesign, ClusterSample
from pysurvdp.inputs.direct_estimates import DirectEstimates
from pysurvdp.inputs.population.census import Census
from pysurvdp.inputs.responses.answers import Questions
from pysurvdp.inputs.responses.response import Scale
from pysurvdp.inputs.survey import Survey
from pysurvdp.inputs.weights import DesignEffects
from pysurvdp.prediction.groups.cells import Cells
from pysurvdp.prediction.groups.grouping import Grouping
from pysurvdp.results.fits.fitted import fitted_of
from pysurvdp.results.storage import archive, saving, schema
from tests.results.small_fits import small_fit
from tests.results.test_saving import FIXTURES


@pytest.mark.parametrize(
    ("record", "saved"),
    [
        (Survey, [*schema.SURVEY, "options", "design_effects", "scale", "census"]),
        (Census, schema.CENSUS),
        (Grouping, [*schema.GROUPING, "cells"]),
        (Cells, [*schema.CELLS, "scatter"]),
        (Scale, schema.SCALE),
        (DesignEffects, schema.DESIGN_EFFECTS),
        (ClusterSample, [*schema.CLUSTER_SAMPLE, "questions", "design"]),
        (AnswersDesign, schema.ANSWERS_DESIGN),
        (DirectEstimates, schema.DIRECT_ESTIMATES),
        (Questions, schema.QUESTIONS),
    ],
)
def test_every_field_is_in_the_schema(record, saved):
    assert {field.name for field in dataclasses.fields(record)} - {"coding"} == set(saved)


@pytest.mark.parametrize("name", sorted(path.stem for path in (FIXTURES / "version_1").glob("*.sdp")))
def test_a_migrated_file_has_the_keys_of_a_new_one(name):
    with (FIXTURES / "version_1" / f"{name}.sdp").open("rb") as file:
        _, old = archive.read_archive(file, name, saving.KINDS)
    new = fitted_of(small_fit(name)).state()
    assert set(old.settings) == set(new.settings) and set(old.tables) == set(new.tables)
    draws = ("posterior/", "extra/", "latent/")
    assert {key for key in set(old.arrays) ^ set(new.arrays) if not key.startswith(draws)} == set()


@pytest.mark.parametrize("kind", saving.KINDS)
def test_the_registry_names_each_kinds_class(kind):
    module, _, name = saving.KINDS[kind].rpartition(".")
    assert getattr(import_module(module), name).kind == kind
