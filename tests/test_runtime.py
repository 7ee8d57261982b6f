import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

import pysurvdp as sdp
from pysurvdp.errors import recording, warn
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


INTERRUPTED = """
import signal, time
import numpy as np
from pysurvdp.runtime import run_tasks

def task(_):
    time.sleep(1e-4)
    yield 1

signal.signal(signal.SIGALRM, signal.default_int_handler)
rng, stopped = np.random.default_rng(1), 0
for delay in rng.uniform(1e-4, 8e-3, 800):
    try:
        signal.setitimer(signal.ITIMER_REAL, delay)
        run_tasks([task] * 100, rng, steps=100, label="", progress=False)
        signal.setitimer(signal.ITIMER_REAL, 0)
    except (KeyboardInterrupt, RuntimeError):  # Python's Thread.start can turn the one into the other
        stopped += 1
print(stopped)
"""


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="needs interval timers")
def test_ctrl_c_at_any_moment_hangs_nothing():
    ended = subprocess.run([sys.executable, "-c", INTERRUPTED], capture_output=True, text=True, timeout=120)
    assert ended.returncode == 0, ended.stderr
    assert int(ended.stdout) > 100


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (None, False), (False, False)])
def test_progress_goes_to_standard_error_on_request(progress, shown, capsys):
    run_tasks([lambda _: [2, 3]], np.random.default_rng(1), steps=5, label="Fitting", progress=progress)
    printed = capsys.readouterr()
    assert ("5/5" in printed.err, printed.out) == (shown, "")


def test_a_bad_thread_count_is_named(monkeypatch):
    monkeypatch.setenv("PYSURVDP_THREADS", "many")
    with pytest.raises(sdp.SurveyError, match="PYSURVDP_THREADS"):
        thread_count()


def test_a_tasks_warning_is_recorded():
    def task(_):
        warn("From a thread.")
        yield 1

    with recording(silent=True) as notes:
        run_tasks([task], np.random.default_rng(1), steps=1, label="", progress=False)
    assert notes == ["From a thread."]
