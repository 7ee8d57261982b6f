"""The kernels' cache, in a small copy of the package: edits are seen, and no fault costs more than a compilation."""

import os
import pty
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import pysurvdp as sdp

JIT = "from pysurvdp.kernels.jit import hot, kernel\n"
CALL = "from pysurvdp.kernels.samplers.outer import outer; print(outer())"


@pytest.fixture
def package(tmp_path):
    root = tmp_path / "pysurvdp"
    for folder in ("kernels/samplers", "kernels/numerics"):
        (root / folder).mkdir(parents=True)
    (root / "__init__.py").touch()
    for name in ("kernels/jit.py", "kernels/cache.py", "atomic.py", "errors.py"):
        shutil.copy(Path(sdp.__file__).parent / name, root / name)
    (root / "constants.py").write_text("VALUE = 1234567\n")
    inner = "from pysurvdp.constants import VALUE\n@hot\ndef inner():\n    return VALUE\n"
    (root / "kernels/numerics/inner.py").write_text(JIT + inner)
    outer = "from ..numerics import inner\n@kernel\ndef outer():\n    return inner.inner()\n"
    (root / "kernels/samplers/outer.py").write_text(JIT + outer)
    return root


def run(package, code=CALL, stderr=subprocess.PIPE, **variables):
    """The kernel's answer, and whether it came from the cache."""
    environment = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"}
    environment |= {"NUMBA_DEBUG_CACHE": "1", "PYTHONDONTWRITEBYTECODE": "1"} | variables
    options = {"cwd": package.parent, "env": environment, "stdout": subprocess.PIPE, "stderr": stderr}
    result = subprocess.run([sys.executable, "-c", code], text=True, **options)
    assert result.returncode == 0 and not result.stderr, result.stderr
    return int(result.stdout.split()[-1]), "data loaded" in result.stdout


def test_an_edit_two_imports_and_two_folders_away_is_seen(package):
    assert [run(package), run(package)] == [(1234567, False), (1234567, True)]
    (package / "constants.py").write_text("VALUE = 22\n")
    assert run(package) == (22, False)


@pytest.mark.parametrize(
    "statement",
    [
        "import math, pysurvdp.constants as constants",
        "from pysurvdp import constants",
        "from pysurvdp.constants import (\n    VALUE,\n)",
        "from pysurvdp.kernels.numerics import (\n    other,\n    inner,\n)",
        "from ... import constants",
        "def late():\n    from pysurvdp.constants import VALUE",
    ],
)
def test_the_fingerprint_follows_every_form_of_import(package, statement, monkeypatch):
    from pysurvdp.kernels import cache

    monkeypatch.setattr(cache, "_PACKAGE", package)
    source = package / "kernels/samplers/outer.py"
    source.write_text(statement + "\n")

    def after_editing(name):
        (package / name).write_text("VALUE = 22\n")
        cache._read_module.cache_clear()
        return cache.fingerprint(source)

    assert cache.fingerprint(source) == after_editing("unrelated.py") != after_editing("constants.py")


def test_a_damaged_cache_is_replaced(package):
    right, wrong = ((number).to_bytes(4, "little") for number in (1234567, 7654321))
    run(package)
    for pattern, damage in [
        ("*.nbi", lambda _: b""),
        ("*.nbc", lambda content: content.replace(right, wrong)),
    ]:
        (path,) = package.rglob(pattern)
        assert damage(path.read_bytes()) != path.read_bytes()
        path.write_bytes(damage(path.read_bytes()))
        assert run(package) == (1234567, False)
    assert run(package) == (1234567, True)


def test_a_cache_that_cannot_be_written_costs_a_compilation(package):
    full_disk = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)); "
    assert [run(package, full_disk + CALL), run(package)] == [(1234567, False)] * 2
    # A file where each cache folder would go stops even the superuser.
    folder = package / "kernels/samplers/__pycache__"
    shutil.rmtree(folder)
    folder.touch()
    nowhere = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(folder))
    assert run(package, **nowhere) == (1234567, False)


def test_only_a_first_run_tells_a_terminal_that_it_is_compiling(package):
    screen, terminal = pty.openpty()
    for _ in range(2):
        run(package, stderr=terminal)
    os.close(terminal)
    assert os.read(screen, 1000).count(b"compiling") == 1
    os.close(screen)
