"""What the benchmarks share: options, timing, fresh processes, the check of answers, and the printed figures."""

import argparse
import inspect
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

FOLDER = Path(__file__).resolve().parent
ROOT = FOLDER.parent
LARGEST_Z = 5.0


def common_options(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="small sizes, to see that it works")
    parser.add_argument("--peer-python", help="a Python of 3.12 or later to make the peers' environment with")
    return parser


def start(description: str | None) -> argparse.Namespace:
    """Read a benchmark's options, and print its description, which says what the timings include."""
    options = common_options(description).parse_args()
    sys.stdout.reconfigure(line_buffering=True)
    print(inspect.cleandoc(description or ""), end="\n\n")
    if options.quick:
        print("Quick run: the sizes are reduced, so the figures say nothing about the targets.\n")
    return options


def seconds(action: Callable[[], Any]) -> float:
    began = time.perf_counter()
    action()
    return time.perf_counter() - began


def median_seconds(*actions: Callable[[], Any], repeats: int = 5) -> list[float]:
    """Each action's median wall time after one untimed run. They take turns, so that a passing load hits all."""
    rounds = [[seconds(action) for action in actions] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def run_process(command: Sequence[object], **variables: object) -> str:
    """Run a command in the project's root, with bytecode caching on, and return what it prints."""
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONDONTWRITEBYTECODE"}
    environment |= {name: str(value) for name, value in variables.items()}
    words = [str(word) for word in command]
    done = subprocess.run(words, cwd=ROOT, env=environment, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(
            f"{' '.join(words)} ended with status {done.returncode}:\n{done.stdout[-2000:]}{done.stderr[-4000:]}"
        )
    return done.stdout


def run_script(
    python: object, script: str, settings: Mapping[str, Any], **variables: object
) -> dict[str, Any]:
    """Run a script that takes its settings, and prints its last line, as JSON. `process` is the whole wall time."""
    began = time.perf_counter()
    printed = run_process([python, FOLDER / script, json.dumps(settings, default=str)], **variables)
    return json.loads(printed.splitlines()[-1]) | {"process": time.perf_counter() - began}


def figure(
    name: str,
    above: tuple[str, float],
    below: tuple[str, float],
    unit: str = "s",
    *,
    least: float | None = None,
    most: float | None = None,
) -> None:
    """Print two labelled measurements, their ratio, and whether that is at `least` or at `most` its target."""
    ratio = above[1] / below[1]
    if least is not None:
        verdict = f"target at least {least:,g}: {'met' if ratio >= least else 'missed'}"
    elif most is not None:
        verdict = f"target at most {most:,g}: {'met' if ratio <= most else 'missed'}"
    else:
        verdict = "no target"
    sides = " / ".join(f"{label} {number(value)} {unit}" for label, value in (above, below))
    print(f"* {name}: {sides} = {number(ratio)}; {verdict}")


def number(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def effective_draws(draws: np.ndarray) -> np.ndarray:
    """The bulk effective size of each quantity in draws shaped (chain, draw, quantity)."""
    from arviz_stats.base import array_stats

    return array_stats.ess(draws, chain_axis=0, draw_axis=1, method="bulk")


def check_agreement(peer: str, ours: np.ndarray, theirs: np.ndarray) -> None:
    """Stop unless every posterior mean and sd agrees within Monte Carlo error. Draws are (chain, draw, quantity)."""
    from arviz_stats.base import array_stats

    def summary(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # The sd's error comes from the squared deviations, which NUTS mixes more slowly than the draws themselves.
        mean, sd = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
        errors = [
            array_stats.mcse(x, chain_axis=0, draw_axis=1, method="mean")
            for x in (draws, (draws - mean) ** 2)
        ]
        return np.array([mean, sd]), np.array([errors[0], errors[1] / (2 * sd)])

    (own, own_errors), (other, other_errors) = summary(ours), summary(theirs)
    scores = (own - other) / np.hypot(own_errors, other_errors)
    largest = np.abs(scores).max()
    finding = (
        f"{np.size(scores)} posterior means and sds differ by at most {largest:.1f} Monte Carlo standard errors "
        f"(limit {LARGEST_Z:g})"
    )
    conclude(peer, bool(largest <= LARGEST_Z), finding)


def conclude(peer: str, agrees: bool, finding: str) -> None:
    if not agrees:
        sys.exit(f"{peer} DISAGREES with pysurvdp: {finding}.")
    print(f"{peer} agrees: {finding}.")
