"""What only the R engine does, and what it says when it cannot run."""

import os
import subprocess
import sys

import pandas as pd
import pytest

import pysurvdp as sdp
from pysurvdp.design.r_survey import start_r
from tests.design.samples import CALIFORNIA
from tests.r_support import require_r, require_rpy2

pytestmark = pytest.mark.filterwarnings("ignore::pysurvdp.DataWarning")


def run_in_r(code):
    r = start_r()
    return r.baseenv["eval"](r.parse(code), r.globalenv)


@pytest.mark.parametrize(
    "design", [{}, {"fpc": 1}, {"fpc": 5e9}, {"strata": "id", "fpc": 1}, {"clusters": "id", "fpc": [9, 1]}]
)
def test_text_stays_text_and_small_designs_agree(design):
    require_rpy2()
    name = "y`); stop('é') #"
    table = {name: ['"', "NA", '"', "NA", None, "NA"], "by me": ["NA", "東京"] * 3, "id": range(6)}
    found = sdp.direct(name, table, by="by me", engine="r", **design)
    assert list(found["by me"]) == ["NA", "NA", "東京", "東京"]
    pd.testing.assert_frame_equal(found, sdp.direct(name, table, by="by me", **design), rtol=1e-10)


def test_the_options_of_the_r_session_are_neither_used_nor_changed():
    require_rpy2()
    design = {"data": sdp.datasets.load("apiclus2"), **CALIFORNIA["apiclus2"]}
    run_in_r("options(survey.ultimate.cluster = TRUE)")
    try:
        assert sdp.direct("api00", engine="r", **design).sd[0] == pytest.approx(30.0990273768, rel=1e-10)
        assert run_in_r("getOption('survey.ultimate.cluster')")[0]
    finally:
        run_in_r("options(survey.ultimate.cluster = FALSE)")


HOME = "import os\ndef get_r_home(): return os.getcwd()"


@pytest.mark.parametrize(
    ("modules", "message"),
    [
        (None, "needs R and rpy2.*r-cran-survey.*pip install"),
        ({"situation": "def get_r_home(): return None"}, "R, which was not found.*r-base-core"),
        (
            {"situation": HOME, "rinterface": "raise OSError('undefined symbol')"},
            "do not fit.*rpy2==3.5.17.*undefined symbol",
        ),
    ],
)
def test_errors_say_what_to_install(modules, message, tmp_path, monkeypatch):
    start_r.cache_clear()
    loaded = {name: sys.modules.pop(name) for name in list(sys.modules) if name.split(".")[0] == "rpy2"}
    if modules is None:
        sys.modules["rpy2"] = None
    else:
        (tmp_path / "rpy2").mkdir()
        for name, source in {"__init__": "", **modules}.items():
            (tmp_path / "rpy2" / f"{name}.py").write_text(source)
        monkeypatch.syspath_prepend(tmp_path)
    try:
        with pytest.raises(sdp.SurveyError, match=message):
            sdp.direct("y", {"y": [1, 2]}, engine="r")
        assert sdp.direct("y", {"y": [1, 2]}).estimate[0] == 1.5
    finally:
        for name in ("rpy2", "rpy2.situation"):
            sys.modules.pop(name, None)
        sys.modules.update(loaded)


def test_an_r_without_survey_says_what_to_install():
    require_rpy2()
    if run_in_r("dir.exists(file.path(.Library, 'survey'))")[0]:
        pytest.skip("survey is in R's own library, where it cannot be hidden")
    code = (
        "import pysurvdp; from pysurvdp.design.r_survey import start_r; r = start_r();"
        "r.baseenv['eval'](r.parse('.libPaths(character(), include.site = FALSE)'));"
        "pysurvdp.direct('y', {'y': [1, 2]}, engine='r')"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "install.packages('survey')" in done.stderr.splitlines()[-1]


@pytest.mark.parametrize(("required", "outcome"), [("1", pytest.fail.Exception), ("", pytest.skip.Exception)])
def test_without_r_tests_skip_unless_it_is_required(required, outcome, tmp_path, monkeypatch):
    monkeypatch.setenv("PATH", str(tmp_path))
    monkeypatch.setenv("PYSURVDP_REQUIRE_R", required)
    with pytest.raises((pytest.fail.Exception, pytest.skip.Exception), match="R is not installed") as raised:
        require_r()
    assert raised.type is outcome


def test_starting_r_leaves_the_library_path_for_later_workers():
    require_rpy2()
    code = "import os; from pysurvdp.design.r_survey import start_r; start_r(); print(os.getenv('LD_LIBRARY_PATH'))"
    found = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert found.stdout.strip() == str(os.getenv("LD_LIBRARY_PATH"))
