"""Run the benchmarks, all or those named, each in a fresh process.

Every figure is a ratio of two measurements from one run. A missed target is reported; the exit status is 1 only
if a benchmark breaks or a peer's answers disagree with ours. The peers' environment is made on first use.
`dpm` needs JAGS; `categorical` needs R with rjags, and `r_overhead` R with reticulate.
"""

import os
import platform
import re
import shutil
import subprocess
import sys
from pathlib import Path

from harness import FOLDER, ROOT, common_options, run_process
from peer_environment import peer_python

BENCHMARKS = (
    "standard",
    "ebp",
    "poverty",
    "dpm",
    "first_run",
    "demo",
    "threads",
    "national",
    "urn",
    "census",
    "areas",
    "report",
    "figures",
    "rates",
    "choices",
    "clusters",
    "whole_jobs",
)
STANDALONE = ("categorical", "models", "r_overhead")
"""These take none of our options, and exit with status 1 for a missed target too."""
WITH_PEERS = {"standard", "ebp", "poverty", "first_run", "areas", "rates", "choices", "whole_jobs"}
VERSIONS = """
import platform, sys
from importlib.metadata import version
print(", ".join([f"Python {platform.python_version()}", *(f"{name} {version(name)}" for name in sys.argv[1:])]))
"""


def hardware() -> str:
    details = Path("/proc/cpuinfo")
    model = re.search(r"model name\s*: (.*)", details.read_text()) if details.exists() else None
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 1e9
    return (
        f"{model[1] if model else platform.processor()}, {os.cpu_count()} cores, {memory:.0f} GB, "
        f"{platform.system()} {platform.machine()}; load average {os.getloadavg()[0]:.1f}"
    )


def print_setting(names: list[str], base: str | None) -> None:
    print(f"Hardware: {hardware()}")
    ours = ("pysurvdp", "numpy", "numba", "scipy", "pandas")
    print("Ours:", run_process([sys.executable, "-c", VERSIONS, *ours]).strip())
    if WITH_PEERS.intersection(names):
        peers = ("pymc", "nutpie", "pytensor", "numpy", "numba", "svy-sae", "jax", "gpboost")
        print("Peers:", run_process([peer_python(base), "-c", VERSIONS, *peers]).strip())
    if {"dpm", "categorical"}.intersection(names):
        greeting = run_process(["jags", os.devnull]) if shutil.which("jags") else ""
        found = re.search(r"JAGS [\d.]+", greeting)
        print(found[0] if found else "JAGS is not installed.")


def run_benchmark(name: str, arguments: list[str]) -> tuple[int, list[str]]:
    """Pass on what a benchmark prints, and return that with its exit status."""
    print(f"\n## {name}\n")
    command, lines = [sys.executable, "-u", str(FOLDER / f"{name}.py"), *arguments], []
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=ROOT, text=True, **pipes) as process:
        for line in process.stdout:
            print(line, end="")
            lines.append(line.rstrip())
    return process.returncode, lines


def only_missed(lines: list[str]) -> bool:
    """Whether a standalone benchmark that failed got as far as its verdict on the target, with sound answers."""
    text = "\n".join(lines)
    broke = re.search(r"^Traceback|disagree|ratio nan", text, re.IGNORECASE | re.MULTILINE)
    differences = map(float, re.findall(r"largest difference (\S+) errors", text))
    return bool(lines) and not broke and all(z < 4 for z in differences) and "target" in lines[-1].lower()


def main() -> int:
    known = [*BENCHMARKS, *(name for name in STANDALONE if (FOLDER / f"{name}.py").exists())]
    parser = common_options(__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(known))
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in known]:
        parser.error(f"unknown benchmark {', '.join(unknown)}; choose from {', '.join(known)}")
    names = options.names or (list(BENCHMARKS) if options.quick else known)
    sys.stdout.reconfigure(line_buffering=True)
    print_setting(names, options.peer_python)
    summary, failed = [], []
    for name in names:
        status, lines = run_benchmark(name, ["--quick"] if options.quick and name in BENCHMARKS else [])
        summary += [line for line in lines if line.startswith("* ")]
        if name in STANDALONE and (status == 0 or (status == 1 and only_missed(lines))):
            summary.append(f"* {name}, with its figures above: {'missed' if status else 'met'}")
        elif status:
            failed.append(name)
    print("\n## Summary" + (" of a quick run, at reduced sizes" if options.quick else ""), end="\n\n")
    print("\n".join(summary))
    if failed:
        print(f"\nBroken, or in disagreement with a peer: {', '.join(failed)}")
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
