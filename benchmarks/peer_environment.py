"""The peers' own virtual environment, made on first use and again when its requirements change."""

import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from harness import FOLDER, ROOT, run_process

ENVIRONMENT = ROOT / ".venv-peers"
REQUIREMENTS = FOLDER / "peers" / "requirements.txt"


def peer_python(base: str | None) -> Path:
    """The environment's interpreter. `base` is the Python to make it with, if it is not there yet."""
    python, installed = ENVIRONMENT / "bin" / "python", ENVIRONMENT / "requirements.txt"
    if not python.exists():
        usable = next(filter(_is_recent, [base] if base else _candidates()), None)
        if usable is None:
            found = f"{base} is not one" if base else "none is on PATH or in pyenv"
            sys.exit(f"The peers need a Python of 3.12 or later, and {found}. Name one with --peer-python.")
        run_process([usable, "-m", "venv", "--clear", ENVIRONMENT])
    if not installed.exists() or installed.read_text() != REQUIREMENTS.read_text():
        print(f"Installing the peers in {ENVIRONMENT.name}, which takes a few minutes.", file=sys.stderr)
        run_process([python, "-m", "pip", "install", "--requirement", REQUIREMENTS])
        shutil.copy(REQUIREMENTS, installed)
    return python


def _candidates() -> Iterator[str]:
    yield sys.executable
    yield from filter(None, map(shutil.which, ("python3.12", "python3.13", "python3.14", "python3")))
    if shutil.which("pyenv"):
        root = Path(run_process(["pyenv", "root"]).strip())
        yield from map(str, sorted(root.glob("versions/3.*/bin/python")))


def _is_recent(python: str) -> bool:
    """A pyenv shim may be on PATH and yet refuse to run."""
    test = [python, "-c", "import sys; sys.exit(sys.version_info < (3, 12))"]
    return bool(shutil.which(python)) and subprocess.run(test, capture_output=True).returncode == 0
