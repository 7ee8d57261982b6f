"""For tests that need R: they skip without it, or fail if PYSURVDP_REQUIRE_R=1.

Call `require_r()` before running `Rscript`, and `require_rpy2()` before `engine="r"`, in a test or a fixture.
"""

import os
import shutil
import subprocess
import sys
from functools import cache

import pytest

from pysurvdp.errors import SurveyError


def require_r(*packages):
    """Go on only if Rscript and these R packages are installed."""
    if shutil.which("Rscript") is None:
        _give_up("R is not installed")
    for package in packages:
        if not _installed(package):
            _give_up(f"the R package {package} is not installed")


def require_reticulate():
    """Go on only if R's reticulate can start this Python. Version 1.28 cannot start 3.12 or later."""
    require_r("reticulate")
    environment = os.environ | {"RETICULATE_PYTHON": sys.executable}
    if subprocess.run(
        ["Rscript", "-e", "reticulate::py_config()"], env=environment, capture_output=True
    ).returncode:
        _give_up("this reticulate cannot start this Python")


def require_rpy2():
    """Go on only if rpy2 can call R's survey package."""
    from pysurvdp.design.r_survey import require_survey

    try:
        require_survey()
    except SurveyError as error:
        _give_up(str(error))


@cache
def _installed(package):
    check = "quit(status = !nzchar(system.file(package = commandArgs(TRUE))))"
    return subprocess.run(["Rscript", "-e", check, package], capture_output=True).returncode == 0


def _give_up(reason):
    if os.environ.get("PYSURVDP_REQUIRE_R") == "1":
        pytest.fail(f"PYSURVDP_REQUIRE_R=1, but this test cannot run: {reason}", pytrace=False)
    pytest.skip(reason)
