"""The package as a user gets it: installed outside the checkout, with its kernels compiled once."""

import os
import subprocess
import sys

import pytest

import pysurvdp as sdp
from tests.test_documents import ROOT, examples

SMALL_JOB = """
import pysurvdp as sdp
sample, counties = map(sdp.datasets.load, ("api_sample", "api_counties"))
print(sdp.fit("api00", sample, area="county", population=counties, model="bootstrap").predict().summary())
"""


def run(*command, **options):
    result = subprocess.run([sys.executable, *map(str, command)], capture_output=True, text=True, **options)
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.long)])
def test_a_job_runs_once_installed(source, tmp_path):
    """From git it is the README's, which takes far longer to compile."""
    if source == "wheel":
        run("-m", "build", "--wheel", "--no-isolation", "--outdir", tmp_path, ROOT)
    requirement = next(tmp_path.glob("*.whl")) if source == "wheel" else f"git+{ROOT.as_uri()}"
    site = tmp_path / "site"
    run("-m", "pip", "install", "--no-deps", "--no-build-isolation", "--target", site, requirement)
    for name in ("py.typed", "design/r_survey.R", "data/README.md"):
        assert (site / "pysurvdp" / name).is_file()
    code = next(code for language, code in examples((ROOT / "README.md").read_text()) if language == "python")
    code = SMALL_JOB if source == "wheel" else code
    code += "\nprint(sdp.__file__)"
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"PYTHONPATH": str(site), "NUMBA_DEBUG_CACHE": "1"}
    first, second = (run("-c", code, cwd=tmp_path, env=environment) for _ in range(2))
    assert "Alameda" in first and str(site / "pysurvdp" / "__init__.py") in first
    assert "data saved" in first
    assert "data loaded" in second and "data saved" not in second


def test_importing_the_package_loads_no_heavy_library():
    assert (
        run("-c", "import sys, pysurvdp; print({'numpy', 'numba', 'pandas'} & set(sys.modules))").strip()
        == "set()"
    )


def test_every_public_name_exists_and_is_in_the_manual():
    manual = (ROOT / "docs" / "api.md").read_text()
    assert [name for name in sdp.__all__ if not hasattr(sdp, name) or name not in manual] == []
