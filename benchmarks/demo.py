"""The demo command, on the California schools, against importing pandas, numba and scipy.special.

Each is a fresh process, timed from start to exit, with compiled code and bytecode cached; medians of 5.
"""

import sys
import sysconfig
from functools import partial
from pathlib import Path

from harness import figure, median_seconds, run_process, start

ARGUMENTS = (
    "estimate data/api_sample.csv --response api00 --area county --population data/api_counties.csv "
    "--stat mean --stat q85 --stat q95 --seed 1"
)


def main() -> None:
    options = start(__doc__)
    demo, imports = median_seconds(
        partial(run_process, [Path(sysconfig.get_path("scripts"), "pysurvdp"), *ARGUMENTS.split()]),
        partial(run_process, [sys.executable, "-c", "import pandas, numba, scipy.special"]),
        repeats=1 if options.quick else 5,
    )
    figure("Demo command", ("demo", demo), ("imports", imports), most=4)


if __name__ == "__main__":
    main()
