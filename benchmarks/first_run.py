"""The very first run of the standard job, compilation included, against PyMC's.

Each is one fresh process, timed from start to exit: imports, reading two CSV files, compiling, fitting,
predicting and summarising. numba's and PyTensor's caches are empty; Python's bytecode cache is on.
The data are simulated.
"""

import sys
import tempfile

import surveys
from harness import figure, run_script, start
from peer_environment import peer_python
from standard import pymc_route


def main() -> None:
    options = start(__doc__)
    python, survey = peer_python(options.peer_python), surveys.standard(quick=options.quick)
    with tempfile.TemporaryDirectory() as empty:
        caches = {"NUMBA_CACHE_DIR": f"{empty}/numba", "PYTENSOR_FLAGS": f"base_compiledir={empty}/pytensor"}
        peer = pymc_route(python, survey, warm_up=False, **caches)["process"]
    for model in ("normal", "adaptive"):
        with survey.on_disk() as folder:
            settings = {"folder": folder, "model": model}
            ours = run_script(sys.executable, "job.py", settings, NUMBA_CACHE_DIR=folder / "numba")["process"]
        figure(f"First run, {model}", ("PyMC", peer), ("ours", ours), least=1)


if __name__ == "__main__":
    main()
