import errno
import os
import signal
import subprocess
import sys

import pytest

from pysurvdp import SurveyError, atomic
from pysurvdp.atomic import atomic_write, check_writable

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs links, signals and resource limits")


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "out.csv"
    path.write_bytes(b"old")
    return path


def python(script, path, **options):
    command = [sys.executable, "-c", f"import os, sys\nfrom pysurvdp.atomic import *\n{script}", path]
    return subprocess.run(command, **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, **options})


def write(path):
    with atomic_write(path) as file:
        file.write(b"new")


def test_replaces_through_a_link_and_keeps_permissions(old, tmp_path):
    old.chmod(0o640)
    (link := tmp_path / "link.csv").symlink_to(old)
    check_writable(link)
    write(link)
    assert link.is_symlink() and old.read_bytes() == b"new" and old.stat().st_mode & 0o777 == 0o640
    assert set(tmp_path.iterdir()) == {old, link}


def test_a_new_file_has_the_usual_permissions(old, tmp_path):
    with atomic_write(new := tmp_path / "new.csv") as file, file:
        file.write(b"closed by the writer")
    assert new.stat().st_mode == old.stat().st_mode and new.read_bytes() == b"closed by the writer"


def test_an_interruption_leaves_the_old_file_and_no_litter(old, tmp_path):
    with pytest.raises(KeyboardInterrupt), atomic_write(old) as file:
        file.write(b"half")
        raise KeyboardInterrupt
    assert old.read_bytes() == b"old" and list(tmp_path.iterdir()) == [old]


def test_a_kill_leaves_the_old_file(old):
    script = "with atomic_write(sys.argv[1]) as f: f.write(b'half'); f.flush(); os.kill(os.getpid(), 9)"
    assert python(script, old).returncode == -signal.SIGKILL
    assert old.read_bytes() == b"old"


def test_a_full_disk(old, tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(SurveyError, match="disk is full"):
        write(old)
    assert old.read_bytes() == b"old" and list(tmp_path.iterdir()) == [old]


def test_no_room_is_known_before_the_work(old, tmp_path):
    script = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); check_writable(sys.argv[1])"
    assert b"SurveyError: Cannot write" in python(script, old).stderr
    assert list(tmp_path.iterdir()) == [old]


@pytest.mark.parametrize("code", [errno.EROFS, errno.EACCES])
def test_a_read_only_folder(code, old, monkeypatch):
    def refuse(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(atomic, "open", refuse, raising=False)  # Permissions do not bind root.
    with pytest.raises(SurveyError, match="read-only"):
        check_writable(old)


def test_paths_that_cannot_be_written(old, tmp_path):
    for path, message in [
        (tmp_path, "is a folder"),
        (f"{tmp_path}/new/", "is a folder"),
        (tmp_path / "absent" / "out.csv", "does not exist"),
        (old / "out.csv", "does not exist"),
        (tmp_path / ("x" * 300), "too long"),
        ("", "not a file's name"),
        (None, "must be a path"),
    ]:
        for action in (check_writable, write):
            with pytest.raises(SurveyError, match=message):
                action(path)


def test_never_over_an_input(old, tmp_path):
    (tmp_path / "soft.csv").symlink_to(old)
    (tmp_path / "hard.csv").hardlink_to(old)
    for name in ("out.csv", "./out.csv", "soft.csv", "hard.csv"):
        with pytest.raises(SurveyError, match="it is the input"):
            check_writable(f"{tmp_path}/{name}", inputs=[1000, None, old])


def test_standard_output_is_written_in_place(old):
    script = "with atomic_write(sys.argv[1]) as f: f.write(b'new')"
    assert python(script, "/dev/stdout").stdout == b"new"
    with old.open("ab") as log:
        python(script, "/dev/stdout", stdout=log)
    assert old.read_bytes() == b"oldnew"
