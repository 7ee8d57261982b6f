"""`pysurvdp compile` reaches every kernel."""

import os
import subprocess
import sys

CHECK = """
import importlib, pkgutil
import pysurvdp.kernels
from pysurvdp.cli import main
from pysurvdp.kernels.cache import CachedKernel

main(["compile"], standalone_mode=False)
names = (found.name for found in pkgutil.walk_packages(pysurvdp.kernels.__path__, "pysurvdp.kernels."))
members = [each for name in names for each in vars(importlib.import_module(name)).values()]
kernels = {each for each in members if isinstance(each, CachedKernel)}
assert len(kernels) > 20
print(sorted(each.__name__ for each in kernels if each._compiled is None))
"""


def test_no_kernel_is_left_for_a_real_job():
    environment = os.environ | {"PYSURVDP_THREADS": "1"}
    done = subprocess.run([sys.executable, "-c", CHECK], env=environment, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["The kernels are compiled.", "[]"], done.stderr
