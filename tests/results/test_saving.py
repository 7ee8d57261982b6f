import hashlib
import io
import json
import tracemalloc
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.results.storage import archive, saving
from tests.results.small_fits import KINDS, fit_towns, predict, repeated_summaries, sample, sizes, small_fit

FIXTURES = Path(__file__).with_name("fixtures")


def assert_same(fit, loaded, **settings):
    before, after = predict(fit, **settings), predict(loaded, **settings)
    np.testing.assert_array_equal(after.draws, before.draws)
    pd.testing.assert_frame_equal(after.summary(), before.summary(), check_exact=True)


@pytest.mark.parametrize("kind", KINDS)
def test_a_loaded_fit_predicts_exactly_what_the_original_did(kind, tmp_path):
    fit = small_fit(kind)
    fit.save(tmp_path / "fit.sdp")
    loaded = sdp.load(tmp_path / "fit.sdp")
    assert_same(fit, loaded)
    assert_same(fit, loaded, by=[], rng=5)
    assert repr(loaded) == repr(fit)
    assert saving.dumps(loaded) == (tmp_path / "fit.sdp").read_bytes()


def test_the_population_keeps_its_columns_and_the_order_of_its_categories():
    population = sizes("town", "region")
    population["region"] = pd.Categorical(population["region"], ["south", "north"])
    population["founded"] = pd.to_datetime(["1900-01-01", "1950-06-01"] * 3)
    fit = fit_towns(population=population, model="normal", prior=sdp.Prior(20, 3), rng=2**70)
    loaded = saving.loads(saving.dumps(fit))
    assert_same(fit, loaded, by="founded")
    assert list(loaded.predict(by="region").summary()["region"]) == ["south", "north"]


def test_a_fit_without_areas_or_tables():
    fit = sdp.fit_categorical("votes", sample(), population=360, rng=1)
    assert_same(fit, saving.loads(saving.dumps(fit)))


@pytest.mark.parametrize(
    "path", sorted(FIXTURES.glob("*/*.sdp")), ids=lambda path: f"{path.parent.name}-{path.stem}"
)
def test_the_files_of_each_version_still_predict_the_same(path):
    fit, expected = sdp.load(path), json.loads(path.with_suffix(".json").read_text())
    assert fit.model == expected["model"]
    assert {name: draws.mean() for name, draws in fit.posterior.items()} == pytest.approx(
        expected["posterior_means"]
    )
    labels, figures = repeated_summaries(fit, range(100, 110))
    assert labels.to_dict("list") == expected["rows"]
    error = np.array(expected["sd_between_runs"]) * np.sqrt(1 / len(figures) + 1 / expected["runs"])
    assert (np.abs(figures.mean(axis=0) - expected["estimate_and_sd"]) <= 5.5 * error + 1e-9).all()


def rewritten(changes, *, checksum=False):
    """A saved fit with some members replaced, or removed by None, and on request with their checksums mended."""
    with zipfile.ZipFile(io.BytesIO(saving.dumps(small_fit("one_level")))) as zipped:
        members = {name: zipped.read(name) for name in zipped.namelist()} | changes
    members = {name: content for name, content in members.items() if content is not None}
    if checksum:
        del members["sha256.txt"]
        lines = [f"{hashlib.sha256(members[name]).hexdigest()}  {name}\n" for name in sorted(members)]
        members["sha256.txt"] = "".join(lines)
    file = io.BytesIO()
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED) as zipped:
        for name, content in members.items():
            zipped.writestr(name, content)
    return file.getvalue()


def npy(array):
    file = io.BytesIO()
    np.save(file, array)
    return file.getvalue()


def test_the_format_is_the_documented_one():
    assert_same(small_fit("one_level"), saving.loads(rewritten({}, checksum=True)))


def test_a_newer_file():
    header = json.dumps({"format": "pysurvdp fit", "version": 99, "written_by": "9.0"}).encode()
    with pytest.raises(sdp.SurveyError, match=r"pysurvdp 9\.0 in format 99.*Upgrade"):
        saving.loads(rewritten({"format.json": header, "fit.json": None}))


@pytest.mark.parametrize(
    "content", [b"", b"area,y\n1,2\n", b"PK\x03\x04", npy(np.ones(3)), b"PK\x05\x06" + bytes(18)]
)
def test_a_foreign_file(content):
    with pytest.raises(sdp.SurveyError, match="is not a saved pysurvdp fit"):
        saving.loads(content)


@pytest.mark.parametrize(
    "changes", [{"arrays/00000.npy": npy(np.ones(3))}, {"arrays/00001.npy": None}, {"sha256.txt": None}]
)
def test_an_edited_file(changes):
    with pytest.raises(sdp.SurveyError, match="damaged, cut short or edited"):
        saving.loads(rewritten(changes))


def test_a_file_cut_short():
    content = saving.dumps(small_fit("one_level"))
    for length in range(64, len(content), 211):
        with pytest.raises(sdp.SurveyError, match="cut short"):
            saving.loads(content[:length])


def test_a_changed_byte_is_refused_or_changes_nothing():
    content, refused = saving.dumps(small_fit("one_level")), 0
    for place in range(0, len(content), 29):
        damaged = bytearray(content)
        damaged[place] ^= 0x55
        try:
            assert saving.dumps(saving.loads(bytes(damaged))) == content
        except sdp.SurveyError:
            refused += 1
    assert refused > 0.6 * len(content) / 29


def test_arrays_of_objects_are_never_unpickled():
    with pytest.raises(sdp.SurveyError, match="damaged"):
        saving.loads(rewritten({"arrays/00000.npy": npy(np.array([{}, None]))}, checksum=True))


def test_a_wrong_shape_is_refused_before_memory_is_taken():
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": "<f8", "fortran_order": False, "shape": (10**8,)})
    content = rewritten({"arrays/00000.npy": file.getvalue()}, checksum=True)
    tracemalloc.start()
    try:
        with pytest.raises(sdp.SurveyError, match="damaged"):
            saving.loads(content)
        assert tracemalloc.get_traced_memory()[1] < 5e6
    finally:
        tracemalloc.stop()


def test_a_file_above_the_limit(monkeypatch):
    monkeypatch.setattr(archive, "MOST_UNPACKED_BYTES", 1000)
    with pytest.raises(sdp.SurveyError, match="above the limit of 1,000"):
        saving.loads(saving.dumps(small_fit("one_level")))


def test_bad_paths(tmp_path):
    for path, message in ((tmp_path / "absent", "no such file"), (tmp_path, "directory"), (3, "not int")):
        with pytest.raises(sdp.SurveyError, match=message):
            sdp.load(path)
    with pytest.raises(sdp.SurveyError, match="folder does not exist"):
        small_fit("one_level").save(tmp_path / "absent" / "fit.sdp")


def test_results_do_not_replace_the_file_that_they_came_from(tmp_path):
    path = tmp_path / "fit"
    small_fit("one_level").save(path)
    loaded = sdp.load(path)
    for write in (predict(loaded).write, predict(loaded).report):
        with pytest.raises(sdp.SurveyError, match="it is the input"):
            write(path)
