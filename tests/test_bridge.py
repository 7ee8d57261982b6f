"""The Python end of the bridge, with requests laid out byte by byte as R lays them out. No R is needed."""

import inspect
import re
import struct
import warnings
from pathlib import Path
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pysurvdp as sdp
from pysurvdp import bridge
from pysurvdp.bridge.columns import read_array, read_column, write_array, write_column
from pysurvdp.bridge.values import from_r, to_r

RPKG = Path(__file__).parents[1] / "rpkg"
NA_INTEGER = -(2**31)
NA_REAL = bytes.fromhex("a20700000000f07f")


def integers(kind, *values, **fields):
    return {"type": kind, "data": struct.pack(f"<{len(values)}i", *values), **fields}


def request(name, on=None, **arguments):
    return to_r({"name": name, "arguments": arguments, "on": on, "forked": False})


def failure(reply):
    assert "value" not in reply
    return from_r(reply["error"])


def test_each_kind_of_na_is_missing():
    nodes = [
        integers("integer", 7, NA_INTEGER),
        integers("logical", 1, NA_INTEGER),
        integers("text", 1, NA_INTEGER, levels=b"NA\0"),
        integers("factor", 2, NA_INTEGER, levels=b"z\0a\0"),
        integers("long", 1, NA_INTEGER, levels=b"9007199254740993\0"),
        {"type": "double", "data": struct.pack("<d", 0.1) + NA_REAL},
        {"type": "date", "data": struct.pack("<d", 1) + NA_REAL},
    ]
    with warnings.catch_warnings(action="error"):
        found = [from_r(node) for node in nodes]
    expected = [7, True, "NA", "a", 2**53 + 1, 0.1, pd.Timestamp("1970-01-02")]
    assert found == [[value, None] for value in expected]


def test_a_factor_keeps_its_order_and_unused_levels():
    found = read_column(integers("ordered", 3, 1, levels="ž\0b\0a\0".encode()))
    assert found.tolist() == ["a", "ž"]
    assert found.dtype == pd.CategoricalDtype(["ž", "b", "a"], ordered=True)


@pytest.mark.parametrize(
    ("value", "kind", "back"),
    [
        (2**31 - 1, "integer", 2**31 - 1),
        (-(2**31), "double", -(2**31)),
        (2**53, "double", 2**53),
        (2**53 + 1, "text", "9007199254740993"),
        (2**70, "text", str(2**70)),
        ("a\0b", "text", "a\\0b"),
    ],
)
def test_what_r_cannot_hold_is_not_corrupted(value, kind, back):
    node = to_r(value)
    assert (node["type"], from_r(node)) == (kind, back)


TEXT = st.text(st.characters(codec="utf-8", exclude_characters="\0"))


@given(
    st.one_of(*(st.lists(st.none() | kind) for kind in (st.booleans(), st.integers(-(2**53), 2**53), TEXT)))
)
def test_columns_survive_the_round_trip(values):
    found = read_column(write_column(pd.Series(values, dtype=object)))
    assert [None if pd.isna(value) else value for value in found] == values


@given(st.lists(st.floats()))
def test_doubles_keep_every_bit(values):
    np.testing.assert_array_equal(read_column(write_column(pd.Series(values, dtype=float))), values)


def test_arrays_are_in_r_order():
    values = np.arange(6.0).reshape(2, 3)
    node = write_array(values)
    assert struct.unpack("<6d", node["data"]) == (0, 3, 1, 4, 2, 5)
    np.testing.assert_array_equal(read_array(node), values)


def test_a_named_index_becomes_a_column():
    table = pd.DataFrame({"x": [1]}, index=pd.Index(["dbi"], name="method"))
    assert to_r(table)["names"] == b"method\0x\0"
    assert to_r(table.rename_axis(None))["names"] == b"x\0"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "nothing"}, "Unknown data set 'nothing'"),
        ({"name": "apisrs", "rows": 3}, "Unknown argument 'rows'. Choose from 'name'."),
        ({}, "The call is missing a required argument: 'name'."),
    ],
)
def test_bad_input_comes_back_as_a_plain_message(arguments, message):
    error = failure(
        bridge.call(to_r({"name": "datasets.load", "arguments": arguments, "on": None, "forked": True}))
    )
    assert error["message"].startswith(message)
    assert "SurveyError" in error["classes"]


def test_only_public_names_can_be_called():
    for name in ("runtime.thread_count", "datasets.pd.set_option", "__dir__"):
        assert "is not public" in failure(bridge.call(request(name)))["message"]


def test_new_arguments_and_repeated_warnings_pass_through(monkeypatch):
    def direct(*, novelty):
        for _ in range(2):
            sdp.errors.warn("Mind this.", sdp.MomentWarning)
        raise sdp.SurveyError(repr(novelty))

    monkeypatch.setattr(sdp, "direct", direct)
    with warnings.catch_warnings(action="ignore"):
        reply = bridge.call(request("direct", novelty=[4000.0, 0.5]))
    assert failure(reply)["message"] == "c(4000, 0.5)"
    found = [from_r(node) for node in reply["warnings"]]
    assert [(each["message"], each["classes"][0]) for each in found] == [("Mind this.", "MomentWarning")] * 2


def test_the_r_package_matches_this_version():
    assert f"\nVersion: {sdp.__version__}\n" in (RPKG / "DESCRIPTION").read_text()
    assert f"\nprotocol <- {bridge.PROTOCOL}L " in (RPKG / "R" / "core.R").read_text()


def test_r_covers_the_public_api():
    from pysurvdp.assessment.studies.outcome import Study

    in_r = {
        "fit": "survdp",
        "load": "load_fit",
        "save": "save_fit",
        "write": "write_estimates",
        "simulate": "simulate_population",
        "datasets": "survdp_data",
        "plots": "plot",
        "to_arviz": "as_draws",
    }
    methods = [n for kind in (sdp.Fit, sdp.Estimates, Study) for n, v in vars(kind).items() if callable(v)]
    types = re.compile(r"_.*|.*Error|.*Warning|Fit|Estimates|Study")
    wanted = {in_r.get(name, name) for name in [*sdp.__all__, *methods] if not types.fullmatch(name)}
    offered = re.findall(r"^(?:export|S3method)\((?:\w+::)?([\w.]+)", (RPKG / "NAMESPACE").read_text(), re.M)
    assert wanted - set(offered) == set()


def test_a_fit_keeps_the_warnings_of_r_and_of_python(tmp_path):
    sample = {"y": [1.0, 2, 4, 8, 16, np.nan]}
    arguments = {"formula": "y", "data": sample, "population": 100, "draws": 50, "rng": 1}
    sent = {
        "name": "fit",
        "arguments": arguments,
        "on": None,
        "forked": False,
        "notes": ["Said by R.", "Twice."],
    }
    with mock.patch("pysurvdp.bridge.to_r", lambda value: value):
        reply = bridge.call(to_r(sent))
    reply["value"].save(tmp_path / "fit.sdp")
    (own,) = (found["message"] for found in reply["warnings"])
    printed = repr(sdp.load(tmp_path / "fit.sdp"))
    assert "Said by R." in printed and own in printed


@pytest.mark.parametrize(
    ("python", "r"),
    [
        (
            "Give missing=[7, 9] (--missing 7), or missing=[] if none.",
            "Give missing = c(7, 9), or missing = character() if none.",
        ),
        (
            "The model's 'a=[1] None' needs domains=['it', \"it's\"].",
            "The model's 'a=[1] None' needs domains = c('it', \"it's\").",
        ),
        (
            "Give a DataFrame for mu[Alameda], or partial=True.",
            "Give a data frame for mu[Alameda], or partial = TRUE.",
        ),
    ],
)
def test_messages_reach_r_in_its_own_words(python, r):
    from pysurvdp.bridge.messages import in_r_words

    assert in_r_words(python) == r


@pytest.mark.parametrize(
    "name", ["fit", "fit_areas", "fit_categorical", "direct", "compare_direct", "check", "compare", "study"]
)
def test_every_argument_is_in_its_r_help_page(name):
    page = (
        (RPKG / "man" / f"{'survdp' if name == 'fit' else name}.Rd").read_text().partition("\\arguments")[2]
    )
    wanted = set(inspect.signature(getattr(sdp, name)).parameters) - {
        "engine",
        "design",
    }  # These are Python's alone.
    assert (
        wanted
        - set(re.findall(r"\\(?:code|item)\{(?:\w+, )?(\w+)", page))
        - set(re.findall(r"\\item\{(\w+),", page))
        == set()
    )
