import threading

import numpy as np
import pytest

import pysurvdp as sdp
from pysurvdp.runtime import run_tasks, thread_count


def test_one_failure_stops_the_other_tasks(monkeypatch):
    monkeypatch.setenv("PYSURVDP_THREADS", "2")
    started = threading.Event()

    def endless(_):
        while True:
            started.set()
            yield 1

    def failing(_):
        started.wait()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run_tasks([endless, failing], np.random.default_rng(1), steps=1, label="", progress=False)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (None, False), (False, False)])
def test_progress_goes_to_standard_error_on_request(progress, shown, capsys):
    run_tasks([lambda _: [2, 3]], np.random.default_rng(1), steps=5, label="Fitting", progress=progress)
    printed = capsys.readouterr()
    assert ("5/5" in printed.err, printed.out) == (shown, "")


def test_a_bad_thread_count_is_named(monkeypatch):
    monkeypatch.setenv("PYSURVDP_THREADS", "many")
    with pytest.raises(sdp.SurveyError, match="PYSURVDP_THREADS"):
        thread_count()
