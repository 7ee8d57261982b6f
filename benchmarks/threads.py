"""Two threads against one, set by PYSURVDP_THREADS, on simulated data.

The jobs are the standard one, and a tenth of the national one. Times are medians of 7 runs of fit, predict and
summary, after an untimed one. The last figure is the most that this machine gives: work with no serial part.
"""

import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import job
import numpy as np
import surveys
from harness import figure, median_seconds, start

MODELS = ("normal", "adaptive", "dpnormal")


def on_threads(run: Callable[[], object], threads: int) -> None:
    os.environ["PYSURVDP_THREADS"] = str(threads)
    run()


def pure_work(threads: int) -> None:
    with ThreadPoolExecutor(threads) as pool:
        list(pool.map(lambda rng: rng.beta(2.0, 3.0, 100_000).sum(), np.random.default_rng(1).spawn(40)))


def main() -> None:
    options = start(__doc__)
    survey, repeats = surveys.standard(quick=options.quick), 1 if options.quick else 7
    regional = partial(job.run, surveys.national(20 if options.quick else 300), groupings=[["area"], []])
    jobs = {f"standard job, {model}": partial(job.run, survey, model) for model in MODELS}
    jobs |= {f"a tenth of the national job, {model}": partial(regional, model) for model in (*MODELS, "dpdp")}
    cases = [(name, partial(on_threads, run), 1.7) for name, run in jobs.items()]
    for name, action, target in [*cases, ("the machine's ceiling", pure_work, None)]:
        one, two = median_seconds(partial(action, 1), partial(action, 2), repeats=repeats)
        figure(f"Two cores, {name}", ("one thread", one), ("two threads", two), least=target)


if __name__ == "__main__":
    main()
