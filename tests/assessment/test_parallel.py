import math

import joblib
import pytest

from pysurvdp.assessment.parallel import run_jobs


@pytest.mark.parametrize("backend", ["multiprocessing", "threading", "sequential"])
def test_each_of_joblibs_backends_gives_the_results_in_order(backend):
    with joblib.parallel_config(backend=backend):
        found = run_jobs(math.isqrt, [n * n for n in range(9)], n_jobs=2, label="roots", progress=False)
    assert found == list(range(9))
